"""Whether an agent's spaces fit an environment's, and how to say that they do not."""

import math
from collections.abc import Iterator
from typing import Any, TypeVar

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from prt_ray.errors import BadInput

_Wrapper = TypeVar("_Wrapper", bound=gym.Wrapper)
_OLD_ANT_SHAPES = (111,), (112,)
"""Without a time feature, and with one."""


def parts_of(space: spaces.Space) -> dict[Any, spaces.Space]:
    """The parts of a Dict by key; any other space under the key None."""
    return dict(space.spaces) if isinstance(space, spaces.Dict) else {None: space}


def wrappers_of(env: gym.Env) -> Iterator[gym.Wrapper]:
    """The outermost first."""
    while isinstance(env, gym.Wrapper):
        yield env
        env = env.env


def find_wrapper(env: gym.Env, kind: type[_Wrapper]) -> _Wrapper | None:
    """The outermost of this kind."""
    return next((wrapper for wrapper in wrappers_of(env) if isinstance(wrapper, kind)), None)


def as_declared(observation: Any, space: spaces.Space, batch: bool = False) -> Any:
    """An observation with the keys, shape and dtype of its space, as a VecEnv's buffer gives it."""
    if isinstance(space, spaces.Dict):
        return {key: as_declared(observation[key], part, batch) for key, part in space.items()}
    values = np.asarray(observation, space.dtype)
    if batch or values.shape == space.shape or space.shape is None:
        return values
    buffer = np.empty(space.shape, space.dtype)
    buffer[...] = values
    return buffer


def action_bounds(env: gym.Env) -> spaces.Box | None:
    """The bounds of continuous actions, which Gymnasium's ClipAction hides; None for others."""
    space = env.action_space
    for wrapper in wrappers_of(env):
        if isinstance(wrapper, gym.wrappers.ClipAction) and wrapper.action_space is space:
            space = wrapper.env.action_space
    return space if isinstance(space, spaces.Box) else None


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
            wrapper_hint(observations.shape, env),
        )
    if not _same_form(actions, env.action_space):
        raise misfit("actions", describe_space(actions), describe_space(env.action_space), env)
    if isinstance(actions, spaces.Box) and (offered := action_bounds(env)):
        _check_bounds(actions, offered, env)


def _check_bounds(trained: spaces.Box, offered: spaces.Box, env: gym.Env) -> None:
    """Other bounds mean that a rescaling wrapper is missing, and every action would be off."""
    # SB3 trains only with finite bounds, so its user made some up where there are none.
    pairs = (trained.low, offered.low), (trained.high, offered.high)
    if all((np.isclose(own, other, rtol=1e-3) | np.isinf(other)).all() for own, other in pairs):
        return
    clips = any(isinstance(wrapper, gym.wrappers.ClipAction) for wrapper in wrappers_of(env))
    if clips and (trained.low <= offered.low).all() and (trained.high >= offered.high).all():
        return
    hint = ""
    if np.ptp(trained.low) == np.ptp(trained.high) == 0:
        bounds = f"min_action: {trained.low.flat[0]:g}, max_action: {trained.high.flat[0]:g}"
        hint = _put_in_config(f"env_wrapper: {{gymnasium.wrappers.RescaleAction: {{{bounds}}}}}")
    expected, got = (" ".join(str(box).split()) for box in (trained, offered))
    raise misfit("action bounds", expected, got, env, hint)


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


def wrapper_hint(expected: tuple[int, ...] | None, env: gym.Env) -> str:
    """A sentence on the wrapper that would give the observations of `env` the expected shape."""
    stacked = math.prod(getattr(wrapper, "n_stack", 1) for wrapper in wrappers_of(env))
    is_ant = env.spec and env.spec.name == "Ant"
    if (
        is_ant
        and expected in _OLD_ANT_SHAPES
        and env.observation_space.shape not in _OLD_ANT_SHAPES
    ):
        return (
            " If it was trained on Ant-v3, whose observations hold contact forces, put "
            "`env: Ant-v3` in an args.yml beside it, and use `--env Ant-v4`."
        )
    match expected, env.observation_space.shape:
        case (wanted,), (given,) if wanted == given + stacked:
            setting = "env_wrapper: sb3_contrib.common.wrappers.TimeFeatureWrapper"
        case (wanted,), (given,) if wanted > given > 0 and wanted % given == 0:
            setting = f"frame_stack: {stacked * wanted // given}"
        case (frames, wanted), (given,) if wanted == given:
            wrapper = f"gymnasium.wrappers.FrameStackObservation: {{stack_size: {frames}}}"
            setting = f"env_wrapper: {{{wrapper}}}"
        case (_,), None:
            setting = "env_wrapper: gymnasium.wrappers.FlattenObservation"
        case _:
            return ""
    return _put_in_config(setting)


def _put_in_config(setting: str) -> str:
    return f" If it was trained with `{setting}`, put that line in a config.yml beside it."
