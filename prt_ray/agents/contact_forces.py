"""Agents of Ant and Humanoid before version 4, most of which never saw a contact force.

Under mujoco-py 2.0 and later those inputs always read 0. An agent that is shown real forces
there has learnt nothing about them, and its normaliser magnifies them as far as it can.
"""

import logging
import re
from collections.abc import Iterator, Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from prt_ray.agents import archives
from prt_ray.agents.errors import reading
from prt_ray.agents.formats.sb3.checkpoint import Checkpoint
from prt_ray.agents.normaliser import NORMALISER, read_normaliser
from prt_ray.agents.zoo import ARGS, CONFIG, ZooConfig, read_settings
from prt_ray.errors import BadInput

log = logging.getLogger(__name__)

NOTE = (
    "The agent's files show no contact force in its training, as is usual before version 4 of its "
    "environment, so it is shown zeros in their place. If it did see them, add "
    "`--set agent_args.contact_forces=true`; `false` ends this note."
)
_FORCES = 84
"""Six for each body, the world included. They end an observation."""
_FIRST_FORCE = {"ant": 27, "humanoid": 292}
_ROOT_POSITIONS = 2
"""An observation may start with these as well."""
_OLD_ID = re.compile(r"(Ant|Humanoid)-v[23]")
_MODULE = re.compile(r"gymnasium\.envs\.mujoco\.(ant(?=_v[45])|humanoid(?=_v4))_v\d")
_OPTIMISERS = ("policy.optimizer.pth", "actor.optimizer.pth")


class WithoutForces(gym.ObservationWrapper):
    """Ends an observation with version 3's contact forces, all 0, from entry `first` on."""

    def __init__(self, env: gym.Env, first: int) -> None:
        super().__init__(env)
        self.first = first
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (first + _FORCES,), np.float64)

    def observation(self, observation: Any) -> np.ndarray:
        return np.concatenate([observation[: self.first], np.zeros(_FORCES)])


def hidden(env: gym.Env) -> gym.Env:
    """`env` with contact forces that read 0; itself if they do already, or cannot be found."""
    robot: Any = env.unwrapped
    modules = (_MODULE.fullmatch(kind.__module__) for kind in type(robot).__mro__)
    match = next(filter(None, modules), None)
    shape = env.observation_space.shape
    if not match or shape != robot.observation_space.shape:
        return env
    if robot.data.cfrc_ext.size != _FORCES:  # An `xml_file` has made it another robot.
        return env
    shows_root = not robot._exclude_current_positions_from_observation
    first = _FIRST_FORCE[match[1]] + _ROOT_POSITIONS * shows_root
    is_clipped_away = not np.any(getattr(robot, "_contact_force_range", True))
    # A wrapper would cost the subject's fast lanes.
    return env if is_clipped_away and shape == (first + _FORCES,) else WithoutForces(env, first)


def saw_none(files: Mapping[str, bytes]) -> bool:
    """Whether the agent is of such a version, and its files hold no trace of a force."""
    env_id = read_settings(files.get(ARGS, b""), f"The agent's {ARGS}").get("env")
    if not (isinstance(env_id, str) and (match := _OLD_ID.fullmatch(env_id))):
        return False
    stated = ZooConfig.read(files.get(CONFIG, b"")).agent_args.contact_forces
    if stated is not None:
        return not stated
    first = _FIRST_FORCE[match[1].lower()]
    # These entries are forces whether or not the root's position comes first.
    forces = slice(first + _ROOT_POSITIONS, first + _FORCES)
    return not any(np.any(trace[..., forces]) for trace in _traces(files))


def _traces(files: Mapping[str, bytes]) -> Iterator[np.ndarray]:
    """Arrays that are 0, along their last axis, for each input that always read 0."""
    normaliser = read_normaliser(files[NORMALISER]) if NORMALISER in files else None
    if normaliser and None in normaliser.scales:
        yield np.atleast_1d(normaliser.scales[None].mean)
    elif model := files.get("model.zip"):
        checkpoint = Checkpoint(model)
        yield from checkpoint.last_raw_observation.values()
        yield from checkpoint.last_observation.values()
        # A robot may be in the air at its last step, so that alone proves nothing.
        yield from _gradients(model, checkpoint.observation_space.shape)


def _gradients(model: bytes, inputs: tuple[int, ...] | None) -> list[np.ndarray]:
    """The optimiser's running averages for the first layers. An input of 0 gives no gradient."""
    from prt_ray.agents.weights import read_tensors  # It brings in torch.

    try:
        with reading("The optimiser's state"):
            archive = archives.open_zip(model)
            names = (name for name in archive.namelist() if name.endswith(_OPTIMISERS))
            saved = (read_tensors(archives.read_member(archive, name)) for name in names)
            states = (state for optimiser in saved for state in optimiser["state"].values())
            averages = (np.asarray(value) for state in states for value in state.values())
            return [average for average in averages if average.shape[1:] == inputs]
    except BadInput as error:
        log.debug("Acting does not need the optimiser: %s", error)
        return []
