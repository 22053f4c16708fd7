"""Pictures of an episode, on a machine with no screen too."""

import logging
import os
import subprocess
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from prt_ray.errors import BadInput
from prt_ray.subjects.simulators import root_body, simulation
from prt_ray.subjects.vary.physics import felt_push

log = logging.getLogger(__name__)

PUSH_S = 0.6
"""How long a push's arrow stays, though the push itself takes no time."""
_PROBE = """
import mujoco
model = mujoco.MjModel.from_xml_string("<mujoco/>")
renderer = mujoco.Renderer(model, 16, 16)
renderer.render()
renderer.close()
"""


def mujoco_backend() -> str:
    """A value of MUJOCO_GL that works. Each is tried in a process, since a bad one can crash."""
    usual = ["cgl", "glfw"] if sys.platform == "darwin" else ["egl", "osmesa", "glfw"]
    chosen = os.environ.get("MUJOCO_GL")
    for backend in [chosen] if chosen else usual:
        try:
            subprocess.run(
                [sys.executable, "-P", "-c", _PROBE],
                env=os.environ | {"MUJOCO_GL": backend},
                capture_output=True,
                timeout=60,
                check=True,
            )
        except subprocess.SubprocessError as error:
            log.info("MuJoCo cannot render with %s: %r", backend, getattr(error, "stderr", error))
        else:
            return backend
    cause = f"with MUJOCO_GL={chosen}. Unset it, or install" if chosen else "here. Install"
    raise BadInput(
        f"MuJoCo cannot render {cause} OSMesa or EGL: 'apt-get install libosmesa6' on Debian "
        "and Ubuntu, 'dnf install mesa-libOSMesa' on Fedora."
    )


def draw_offscreen() -> None:
    """For environments that draw with pygame."""
    # Not "dummy", under which highway-env draws nothing.
    os.environ.setdefault("SDL_VIDEODRIVER", "offscreen")
    os.environ.setdefault("SDL_AUDIODRIVER", "dummy")


class Viewfinder:
    """Pictures of one episode. `backend` is a MUJOCO_GL that works, if one is known."""

    def __init__(self, env: Any, varied: Mapping[str, Any], backend: str | None = None) -> None:
        self._varied = varied
        self.steps_per_s = env.metadata.get("render_fps") or 30
        self._model: Any = None
        self._view: Any = None
        if found := simulation(env):
            backend = os.environ["MUJOCO_GL"] = backend or mujoco_backend()
            self._model = found[0]
            has_push = bool(varied.get("push"))
            if _needs_following(env.unwrapped, found[0], has_push):
                from prt_ray.rollout.follow_view import FollowView

                is_free = has_push and _root_freedoms(found[0]) == 6
                direction = varied["push_direction"] if is_free else 0.0
                self._view = FollowView(*found, backend, direction)

    def push(self, step: int) -> tuple[float, float] | None:
        """The speed and the direction of a push that is recent enough to show."""
        varied = self._varied
        since = step - varied["push_step"] if self._model and varied.get("push") else -1
        if 0 <= since <= PUSH_S * self.steps_per_s:
            return felt_push(self._model, varied["push"], varied["push_direction"])
        return None

    def follow(self) -> None:
        """Keep the camera on the robot through a step that gets no picture."""
        if self._view:
            self._view.follow()

    def picture(self, env: Any, step: int) -> np.ndarray:
        picture = self._view.frame(self.push(step)) if self._view else env.render()
        if np.ndim(picture) != 3:
            raise TypeError("render() gave no image")
        return np.ascontiguousarray(picture[..., :3], np.uint8)

    def close(self) -> None:
        if self._view:
            self._view.close()


def _needs_following(env: Any, model: Any, has_push: bool) -> bool:
    """If it has no picture of its own, or only Gymnasium's, whose camera a robot walks out of.

    Another package's picture is kept, since it shows the task, such as a maze and its goal.
    """
    if "rgb_array" not in env.metadata.get("render_modes", ()):
        return True
    is_stock = type(env).render.__module__ == "gymnasium.envs.mujoco.mujoco_env"
    has_chosen_camera = is_stock and (env.camera_id, env.camera_name) != (None, None)
    return is_stock and (has_push or (not has_chosen_camera and _root_freedoms(model) >= 3))


def _root_freedoms(model: Any) -> int:
    """6 for a robot that moves freely, and 3 for one that moves in a plane."""
    return int(model.body_dofnum[root_body(model) or 0])
