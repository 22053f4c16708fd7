"""The observation statistics of a saved VecNormalize, applied with the same arithmetic."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from prt_ray.agents import pickles
from prt_ray.agents.errors import reading
from prt_ray.agents.spaces import describe_space, parts_of
from prt_ray.errors import BadInput


@dataclass(frozen=True)
class _Scale:
    mean: np.ndarray
    deviation: np.ndarray
    clip: float

    def __call__(self, observation: Any) -> np.ndarray:
        scaled = ((observation - self.mean) / self.deviation).astype(np.float32)
        # SB3 clips first. Rounding keeps order, so the bits are the same and this is faster.
        return scaled.clip(-self.clip, self.clip)


@dataclass(frozen=True)
class Normaliser:
    scales: dict[str | None, _Scale]
    """By key for a Dict observation; under None for an array."""

    def __call__(self, observation: Any) -> Any:
        if None in self.scales:
            return self.scales[None](observation)
        return {**observation, **{key: s(observation[key]) for key, s in self.scales.items()}}

    def check(self, space: spaces.Space) -> None:
        """Raise BadInput unless it is for observations of this shape."""
        parts = parts_of(space)
        for key, scale in self.scales.items():
            if key not in parts or parts[key].shape != scale.mean.shape:
                under = "" if key is None else f" under '{key}'"
                raise BadInput(
                    f"The normaliser is for observations of shape {scale.mean.shape}{under}, but "
                    f"these are {describe_space(space)}. Give the agent's own with "
                    "`--vecnormalize PATH`, or `--vecnormalize none` if it had none, and use the "
                    "environment that it was trained on."
                )


def read_normaliser(data: bytes, what: str = "The normaliser") -> Normaliser | None:
    """None if it leaves observations alone, having normalised only rewards."""
    with reading(what, "Give a whole file, as written by `VecNormalize.save`."):
        state = getattr(pickles.read(data), "state", None)
        if not isinstance(state, dict) or "norm_obs" not in state:
            raise ValueError("it holds no VecNormalize")
        if not state["norm_obs"]:
            return None
        statistics = state["obs_rms"]
        by_key = statistics if isinstance(statistics, dict) else {None: statistics}
        keys = (state.get("norm_obs_keys") or by_key) if by_key is statistics else by_key
        return Normaliser({key: _read_scale(by_key[key].state, state) for key in keys})


def _read_scale(moments: dict[str, Any], settings: dict[str, Any]) -> _Scale:
    mean = pickles.as_array(moments["mean"])
    variance = pickles.as_array(moments["var"]) + pickles.as_array(settings["epsilon"]).item()
    clip = float(pickles.as_array(settings["clip_obs"]))
    if mean.shape != variance.shape or not (
        np.isfinite(mean).all() and (variance > 0).all() and clip > 0
    ):
        raise ValueError("its statistics are not valid")
    return _Scale(mean, np.sqrt(variance), clip)
