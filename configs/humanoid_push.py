"""Humanoid with another body mass, on another floor, and shoved as it runs.

The observation would show the masses and the push. Neither varied in training, so the agent's
normaliser would blow any change up, and it would fall from what it sees and not from what happens
to its body. Both are therefore hidden from it.
"""

from typing import Any

import gymnasium as gym
import mujoco
import numpy as np

from prt_ray import Episode, Integer, Real, Subject

PUSH_STEPS = 10  # 0.15 s
HEALTHY_HEIGHTS = (1.0, 2.0)
INERTIAS, TORSO_FORCES = slice(45, 185), slice(298, 304)  # in the observation


class Push(gym.Wrapper):
    """Applies `force` to the torso for PUSH_STEPS steps, from step `start` on."""

    force = np.zeros(2)
    start = 0

    def step(self, action: Any) -> Any:
        robot: Any = self.unwrapped
        is_pushed = 0 <= round(robot.data.time / robot.dt) - self.start < PUSH_STEPS
        robot.data.body("torso").xfrc_applied[:2] = self.force * is_pushed
        observation, *rest = super().step(action)
        if is_pushed:
            observation[TORSO_FORCES] = 0
        return observation, *rest


class HiddenMass(gym.ObservationWrapper):
    """Shows the inertias of the stock body, when the real one is `mass` times as heavy."""

    mass = 1.0

    def observation(self, observation: np.ndarray) -> np.ndarray:
        observation[INERTIAS] /= self.mass
        return observation


class PushedHumanoid(Subject):
    env_id = "Humanoid-v4"
    bundled_agent = "humanoid"
    max_steps = 250

    # Forces are in newtons. Mass and friction are multiples of the stock model's.
    domain = {
        "push_forward": Real(-50.0, 50.0),
        "push_left": Real(-50.0, 50.0),
        "push_step": Integer(50, 100),
        "mass": Real(0.92, 1.08),
        "friction": Real(0.7, 1.3),
    }

    def make_env(self, **env_args: Any) -> gym.Env:
        return Push(HiddenMass(super().make_env(**env_args)))

    def reset(self, env: Any, case: dict[str, Any], seed: int) -> Any:
        """Each episode has a new environment (see `reuse_env`), so the factors never pile up."""
        env.force = np.array([case["push_forward"], case["push_left"]])
        env.start = case["push_step"]
        env.set_wrapper_attr("mass", case["mass"])
        robot = env.unwrapped
        robot.model.body_mass *= case["mass"]
        robot.model.body_inertia *= case["mass"]
        # A contact takes the higher friction of its two sides, so the floor's alone would not do.
        robot.model.geom_friction[:, 0] *= case["friction"]
        mujoco.mj_setConst(robot.model, robot.data)
        return env.reset(seed=seed)[0]

    def failure(self, episode: Episode) -> str | None:
        return "fell" if episode.terminated else None

    def margin(self, episode: Episode) -> float:
        """The torso's least distance from an unhealthy height, once the push has begun."""
        heights = episode.observations[min(episode.case["push_step"], episode.steps) :, 0]
        low, high = HEALTHY_HEIGHTS
        return float(min(heights.min() - low, high - heights.max()))
