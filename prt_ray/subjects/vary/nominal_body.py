"""Showing an agent the body that it was trained on, while the simulated one has other masses."""

import copy
from typing import Any

import gymnasium as gym
import numpy as np

from prt_ray.errors import BadInput
from prt_ray.subjects.simulators import simulation

_POSE = ("xpos", "xmat", "xipos", "ximat", "xanchor", "xaxis")


class NominalBody(gym.ObservationWrapper):
    """Shows the masses and inertias (MuJoCo's `cinert`) of the unchanged model in the same pose.

    Make it before the model is changed.
    """

    def __init__(self, env: gym.Env) -> None:
        import mujoco

        super().__init__(env)
        found = simulation(env)
        if not (found and hasattr(env.unwrapped, "_get_obs") and env.observation_space.shape):
            raise BadInput(
                "show_nominal_body needs one of Gymnasium's MuJoCo environments, or one built like "
                "them. Remove it."
            )
        self._model, self._data = found
        self._nominal = copy.copy(self._model)
        self._scratch = mujoco.MjData(self._nominal)

    def observation(self, observation: Any) -> Any:
        import mujoco

        if np.array_equal(self._model.body_mass, self._nominal.body_mass):
            return observation
        robot: Any = self.env.unwrapped
        data, scratch = self._data, self._scratch
        for name in _POSE:
            getattr(scratch, name)[:] = getattr(data, name)
        mujoco.mj_comPos(self._nominal, scratch)
        real, inertias = robot._get_obs(), data.cinert.copy()
        data.cinert[:] = scratch.cinert
        nominal = robot._get_obs()
        data.cinert[:] = inertias
        return np.where(real == nominal, observation, nominal).astype(observation.dtype)
