"""Whether an agent's spaces fit an environment's, and how to say that they do not."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from prt_ray.errors import BadInput


def parts_of(space: spaces.Space) -> dict[Any, spaces.Space]:
    """The parts of a Dict by key; any other space under the key None."""
    return dict(space.spaces) if isinstance(space, spaces.Dict) else {None: space}


def is_image(space: spaces.Space) -> bool:
    """SB3's rule, restated because importing it brings in torch."""
    return (
        isinstance(space, spaces.Box)
        and len(space.shape) == 3
        and space.dtype == np.uint8
        and bool((space.low == 0).all() and (space.high == 255).all())
    )


def describe_space(space: spaces.Space) -> str:
    if isinstance(space, spaces.Dict):
        return "{" + ", ".join(f"{k}: {describe_space(s)}" for k, s in space.items()) + "}"
    return f"Box of shape {space.shape}" if isinstance(space, spaces.Box) else str(space)


def misfit(what: str, expected: str, got: str, env: gym.Env, hint: str = "") -> BadInput:
    name = env.spec.id if env.spec else "the environment"
    return BadInput(
        f"The agent does not fit {name}. Expected {what}: {expected}; got: {got}. Use the "
        f"environment, version and wrappers that it was trained with, or another agent.{hint}"
    )


def check_spaces(observations: spaces.Space, actions: spaces.Space, env: gym.Env) -> None:
    """Raise BadInput unless an agent that was trained on these spaces can act in `env`."""
    expected, got = parts_of(observations), parts_of(env.observation_space)
    if expected.keys() != got.keys() or not all(_can_observe(expected[k], got[k]) for k in got):
        raise misfit(
            "observations",
            describe_space(observations),
            describe_space(env.observation_space),
            env,
            _wrapper_hint(observations, env.observation_space),
        )
    if not _same_form(actions, env.action_space):
        raise misfit("actions", describe_space(actions), describe_space(env.action_space), env)
    if isinstance(actions, spaces.Box) and isinstance(offered := env.action_space, spaces.Box):
        # Other bounds mean that a rescaling wrapper is missing, and every action would be off.
        bounds = [actions.low, actions.high], [offered.low, offered.high]
        if not np.allclose(*bounds, rtol=1e-3):
            raise misfit("action bounds", str(actions), str(offered), env)


def _same_form(expected: spaces.Space, got: spaces.Space) -> bool:
    if isinstance(expected, spaces.Discrete):
        return isinstance(got, spaces.Discrete) and (expected.n, expected.start) == (
            got.n,
            got.start,
        )
    if isinstance(expected, spaces.MultiDiscrete):
        return isinstance(got, spaces.MultiDiscrete) and np.array_equal(expected.nvec, got.nvec)
    return isinstance(got, type(expected)) and expected.shape == got.shape


def _can_observe(expected: spaces.Space, got: spaces.Space) -> bool:
    """Bounds and precision are left out: they change between releases of an environment."""
    if is_image(expected) and is_image(got) and got.shape:
        height, width, channels = got.shape
        return expected.shape in (got.shape, (channels, height, width))
    return _same_form(expected, got)


def _wrapper_hint(expected: spaces.Space, got: spaces.Space) -> str:
    match expected.shape, got.shape:
        case (wanted,), (given,) if wanted == given + 1:
            setting = "env_wrapper: sb3_contrib.common.wrappers.TimeFeatureWrapper"
        case (wanted,), (given,) if wanted > given > 0 and wanted % given == 0:
            setting = f"frame_stack: {wanted // given}"
        case _:
            return ""
    return f" If it was trained with `{setting}`, put that line in a config.yml beside it."
