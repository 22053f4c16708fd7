"""Humanoid, with offsets on its 24 initial positions and 23 velocities."""

from prt_ray.campaign.settings import Campaign
from prt_ray.domain import Real
from prt_ray.errors import BadInput
from prt_ray.subjects.base import Episode
from prt_ray.subjects.built_in import MakeEnv
from prt_ray.subjects.mujoco_env import FREE, HINGE, MujocoSubject, dimension_names

# Written out so that generating cases needs no simulator; a test holds them against the model.
_SIDES = ("right", "left")
_HINGES = [
    *(f"abdomen_{axis}" for axis in "zyx"),
    *(f"{side}_{joint}" for side in _SIDES for joint in ("hip_x", "hip_z", "hip_y", "knee")),
    *(f"{side}_{joint}" for side in _SIDES for joint in ("shoulder1", "shoulder2", "elbow")),
]
NAMES = dimension_names([("root", FREE), *((name, HINGE) for name in _HINGES)])


class Humanoid(MujocoSubject):
    env_id = "Humanoid-v4"
    width: float = 0.01
    bundled_agent: str | None = "humanoid"
    fails_when = "the robot falls, or its torso rises above the healthy height"

    def configure(self, campaign: Campaign, make_env: MakeEnv) -> None:
        super().configure(campaign, make_env)
        if not str(self.env_id).startswith("Humanoid-"):
            raise BadInput(
                f"The subject {campaign.subject} cannot play {self.env_id}. "
                "Leave the subject out, and --env picks the right one."
            )
        self.domain = {name: Real(-self.width, self.width) for name in NAMES}

    def failure(self, episode: Episode) -> str | None:
        # Sinking below the healthy height is the paper's failure, and scripts know it as "fell".
        reason = super().failure(episode)
        return reason and (reason if "above" in reason else "fell")


class WideHumanoid(Humanoid):
    width = 0.033
    default_cases = 700


class HumanoidV5(Humanoid):
    env_id = "Humanoid-v5"
    bundled_agent = None
