"""The observation statistics of an agent's training, applied with the same arithmetic."""

import base64
import io
import json
import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from prt_ray import limits
from prt_ray.agents import pickles
from prt_ray.agents.archives import open_zip
from prt_ray.agents.args import AgentArgs
from prt_ray.agents.errors import reading
from prt_ray.agents.spaces import describe_space, parts_of, wrapper_hint
from prt_ray.errors import BadInput

NORMALISER = "vecnormalize.pkl"

_EPSILON = 1e-8  # The default of both SB3 and Gymnasium.
_RLLIB_EPSILON = 1e-6
# Running statistics start from a variance of 1 with a weight of 1e-4, which leaves a trace in an
# input that never varies. ARS merges its workers' statistics, and so leaves more.
_PRIOR_TRACE, _LEAST_TRACE = 2e-4, 1e-7
_FAR = 5
"""In standard deviations."""


@dataclass(frozen=True)
class Scale:
    """(observation - mean) / deviation, clipped and as float32."""

    mean: np.ndarray
    deviation: np.ndarray
    clip: float
    dtype: type | None = None
    """What observations were converted to first, if anything."""
    is_constant: np.ndarray | None = None
    """For each input, whether it never varied in training."""

    def __post_init__(self) -> None:
        is_valid = np.isfinite(self.mean).all() and (self.deviation > 0).all() and self.clip > 0
        if self.mean.shape != self.deviation.shape or not is_valid:
            raise ValueError("its means must be finite, each with a variance above zero")

    def __call__(self, observation: Any) -> np.ndarray:
        centred = np.asarray(observation, self.dtype) - self.mean
        # SB3 clips first. Rounding keeps order, so the bits are the same and this is faster.
        return (centred / self.deviation).astype(np.float32).clip(-self.clip, self.clip)

    def clipped(self, observation: Any) -> list[int]:
        """Flat indices. The statistics may also cover a time feature and earlier frames."""
        values = np.atleast_1d(observation)
        entries, covered = values.shape[-1], np.atleast_1d(self.mean).shape[-1]
        frame = entries + 1 if covered % entries else entries
        if covered % frame or values.shape[:-1] != self.mean.shape[:-1]:
            return []
        mean, deviation = (
            np.atleast_1d(part)[..., -frame:][..., :entries] for part in (self.mean, self.deviation)
        )
        return np.flatnonzero(abs(values - mean) / deviation >= self.clip).tolist()

    def changed_constants(self, normalised: np.ndarray) -> list[int]:
        """Flat indices of the inputs that never varied in training, and are now far off."""
        if self.is_constant is None:
            return []
        values = np.asarray(normalised)
        if values.shape != self.mean.shape:  # Frames are stacked above it, the newest last.
            values = values.ravel()[-self.mean.size :]
        is_far = abs(values.ravel()) >= min(_FAR, self.clip)
        return np.flatnonzero(is_far & self.is_constant.ravel()).tolist()


@dataclass(frozen=True)
class Normaliser:
    scales: dict[str | None, Scale]
    """By key for a Dict observation; under None for an array."""
    note: str | None = None
    """What the user should know about it."""
    is_vecnormalize: bool = False

    def __call__(self, observation: Any) -> Any:
        if None in self.scales:
            return self.scales[None](observation)
        return {**observation, **{key: s(observation[key]) for key, s in self.scales.items()}}

    @property
    def has_constants(self) -> bool:
        return any(np.any(scale.is_constant) for scale in self.scales.values())

    def clipped(self, observation: Any) -> list[str]:
        return self._named(Scale.clipped, observation)

    def changed_constants(self, normalised: Any) -> list[str]:
        return self._named(Scale.changed_constants, normalised)

    def _named(self, find: Callable[[Scale, Any], list[int]], observation: Any) -> list[str]:
        parts = observation if isinstance(observation, dict) else {None: observation}
        return [
            f"{key or 'observation'}[{index}]"
            for key, scale in self.scales.items()
            if key in parts
            for index in find(scale, parts[key])
        ]

    def fits(self, space: spaces.Space) -> bool:
        shapes = {key: part.shape for key, part in parts_of(space).items()}
        return all(shapes.get(key) == scale.mean.shape for key, scale in self.scales.items())

    def check(self, env: gym.Env, *inner: gym.Env) -> None:
        """Raise BadInput unless it fits `env`. The hint may also concern an `inner` environment."""
        if self.fits(env.observation_space):
            return
        shapes = ", ".join(
            f"{scale.mean.shape}" + ("" if key is None else f" under '{key}'")
            for key, scale in self.scales.items()
        )
        shape = self.scales[None].mean.shape if None in self.scales else None
        hint = next(filter(None, (wrapper_hint(shape, each) for each in (env, *inner))), "")
        raise BadInput(
            f"The normaliser is for observations of shape {shapes}, but these are "
            f"{describe_space(env.observation_space)}. Give the agent's own with `--vecnormalize "
            "PATH`, or `--vecnormalize none` if it had none, and use the environment that it was "
            f"trained on.{hint}"
        )


def read_normaliser(
    data: bytes, args: AgentArgs | None = None, what: str = "The normaliser"
) -> Normaliser | None:
    """A VecNormalize, a MeanStdFilter or bare statistics. None if it normalised only rewards."""
    fix = (
        "Give a whole file, as written by `VecNormalize.save`, or else the `mean` and `var` in a "
        "pickle, .npz or JSON file."
    )
    with reading(what, fix):
        state = _read_fields(data)
        if "norm_obs" in state:
            return _of_vecnormalize(state) if state["norm_obs"] else None
        if None in state:  # RLlib keeps a filter for each agent, and a lone one has no name.
            return _of_mean_std_filter(state[None])
        if {"mean", "var"} <= state.keys():
            return _of_statistics(state, args or AgentArgs())
        raise ValueError("it holds neither a VecNormalize nor a `mean` and a `var`")


def _read_fields(data: bytes) -> dict[Any, Any]:
    if data.startswith(b"PK"):
        open_zip(data)
        return dict(np.load(io.BytesIO(data), allow_pickle=False))
    if data.lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"{"):
        return json.loads(data)
    if data.lstrip().startswith((b"`", b"//", b"[")):
        raise ValueError("as JSON, it must start with {")
    saved = pickles.read(data)
    fields = saved if isinstance(saved, dict) else getattr(saved, "state", None)
    return fields if isinstance(fields, dict) else {}


def _of_vecnormalize(state: dict[str, Any]) -> Normaliser:
    statistics = state["obs_rms"]
    by_key = statistics if isinstance(statistics, dict) else {None: statistics}
    keys = (state.get("norm_obs_keys") or by_key) if by_key is statistics else by_key
    epsilon, clip = (float(_array(state[name])) for name in ("epsilon", "clip_obs"))
    scales = {key: _scale(by_key[key].state, epsilon, clip) for key in keys}
    note = None
    if any(_count(by_key[key].state) < 1 for key in keys):
        note = (
            "The normaliser has never seen an observation, so it cannot be the one from training. "
            "Save the training environment's VecNormalize after `learn`, not a new one."
        )
    return Normaliser(scales, note, is_vecnormalize=True)


def _of_mean_std_filter(state: dict[str, Any]) -> Normaliser:
    """RLlib's filter, frozen. It adds epsilon to the deviation, which it rounds to float32."""
    if len(state["running_stats"]) != 1:
        raise ValueError("it normalises each part of the observation by itself")
    (moments,) = state["running_stats"]
    count, mean = moments["num_pushes"], _serialised_array(moments["mean_array"])
    if count < 2:
        raise ValueError("it has seen no observations")
    # Earlier releases call the sum of squares `std_array`.
    squares = _serialised_array(moments.get("sum_sq_diff_array") or moments["std_array"])
    variance = (squares / (count - 1)).astype(np.float32)
    deviation = np.sqrt(np.maximum(0, variance)) + _RLLIB_EPSILON
    scale = Scale(
        mean if state["de_mean_to_zero"] else np.zeros_like(mean),
        deviation if state["de_std_to_one"] else np.ones_like(mean),
        state["clip_by_value"] or math.inf,
        is_constant=variance == 0 if state["de_mean_to_zero"] else None,
    )
    return Normaliser({None: scale})


def _serialised_array(text: str) -> np.ndarray:
    unpacked = zlib.decompressobj().decompress(base64.b64decode(text), limits.CHECKPOINT_BYTES)
    return np.load(io.BytesIO(unpacked), allow_pickle=False)


def _of_statistics(moments: dict[str, Any], args: AgentArgs) -> Normaliser:
    epsilon = _EPSILON if args.epsilon is None else args.epsilon
    scale = _scale(moments, epsilon, args.clip_obs or math.inf)
    if args.clip_obs:
        return Normaliser({None: scale})
    return Normaliser(
        {None: scale},
        f"The statistics are applied as (observation - mean) / sqrt(var + {epsilon:g}), with no "
        "clipping. If training clipped the result, as VecNormalize and CleanRL do at 10, add "
        "`--set agent_args.clip_obs=10`.",
    )


def _scale(moments: dict[str, Any], epsilon: float, clip: float) -> Scale:
    mean, variance = _array(moments["mean"]), _array(moments["var"])
    count = _count(moments)
    trace = max(_PRIOR_TRACE / count, _LEAST_TRACE) if count >= 1 else 0
    with np.errstate(invalid="ignore"):  # Scale refuses the result.
        deviation = np.sqrt(variance + epsilon)
    return Scale(mean, deviation, clip, is_constant=variance <= trace * (1 + mean**2))


def _count(moments: dict[str, Any]) -> float:
    """How many observations the statistics cover. Acting does not need it, so any value passes."""
    try:
        return float(_array(moments["count"]).max())
    except (KeyError, ValueError):
        return math.inf


def _array(value: Any) -> np.ndarray:
    if isinstance(value, str | None):
        raise ValueError(f"it has {value!r:.40} in place of a number")
    if isinstance(value, list):
        return np.array([_array(item) for item in value], float)
    return value if isinstance(value, np.ndarray) else pickles.as_array(value)
