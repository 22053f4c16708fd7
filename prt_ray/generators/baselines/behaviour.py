"""The two measures that place an episode in MAP-Elites' grid."""

from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium import spaces

if TYPE_CHECKING:
    from prt_ray.subjects.base import Episode, Subject


def behaviour(subject: "Subject", episode: "Episode") -> np.ndarray:
    """The subject's own measures, or else the counts of left and right actions."""
    own = subject.behaviour(episode)
    if own is None:
        return _count_by_side(episode.env.action_space, episode.actions).astype(np.float32)
    measures = np.array(own, np.float32)
    if measures.shape != (2,) or not np.isfinite(measures).all():
        raise ValueError(f"the subject's behaviour returned {own!r}; return two finite numbers")
    return measures


def _count_by_side(space: spaces.Space, actions: Any) -> np.ndarray:
    """How many entries of `actions` lie below the middle of their range, and how many above."""
    middle: Any
    match space:
        case spaces.Dict() | spaces.Tuple():
            keys: Any = space.keys() if isinstance(space, spaces.Dict) else range(len(space))
            return np.sum(
                [_count_by_side(space[k], [one[k] for one in actions]) for k in keys], axis=0
            )
        case spaces.Box():
            bounded = space.bounded_below & space.bounded_above
            middle = np.where(bounded, space.low, 0) / 2 + np.where(bounded, space.high, 0) / 2
        case spaces.Discrete():
            middle = space.start + (space.n - 1) / 2
        case spaces.MultiDiscrete():
            middle = space.start + (space.nvec - 1) / 2
        case spaces.MultiBinary():
            middle = 0.5
        case _:  # texts and graphs have no middle, so the episode's length is the only measure
            return np.array([len(actions), 0])
    offsets = np.reshape(actions, (len(actions), -1)) - np.ravel(middle)
    return np.array([(offsets < 0).sum(), (offsets > 0).sum()])
