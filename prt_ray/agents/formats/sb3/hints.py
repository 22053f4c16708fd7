"""Signs in a checkpoint that it was trained on something other than what it is about to play.

None of them is proof, so each gives a note, or None where there is no sign.
"""

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from prt_ray.agents.base import GIVE_STATISTICS
from prt_ray.agents.formats.sb3.checkpoint import Checkpoint
from prt_ray.agents.horizon import played_steps
from prt_ray.agents.normaliser import Normaliser
from prt_ray.agents.spaces import is_image, parts_of, wrappers_of

# Some environments overstep their own bounds a little, as a share of their width.
_OVERSTEP = 0.1
_FEWEST_FULL_EPISODES = 3


def needless_normaliser(checkpoint: Checkpoint, normaliser: Normaliser) -> str | None:
    if checkpoint.was_normalised is not False or not normaliser.is_vecnormalize:
        return None
    return (
        "The agent is played with a normaliser, but its zip shows that it was last trained without "
        "VecNormalize. If that is so, add `--vecnormalize none`."
    )


def lost_normaliser(checkpoint: Checkpoint, env: gym.Env) -> str | None:
    if checkpoint.was_normalised:
        return (
            "The agent was trained under VecNormalize, but is played without a normaliser. Unless "
            "only its rewards were normalised, name the file with `--vecnormalize PATH`."
        )
    if any(isinstance(w, gym.wrappers.NormalizeObservation) for w in wrappers_of(env)):
        return None
    trained, seen = parts_of(checkpoint.observation_space), checkpoint.last_observation
    for key, space in parts_of(env.observation_space).items():
        box = trained[key]
        if not (isinstance(box, spaces.Box) and isinstance(space, spaces.Box)) or is_image(space):
            continue
        # The old gym package gave many environments no bounds, which Gymnasium has added since.
        if checkpoint.is_from_gymnasium and _seems_transformed(box, space):
            return (
                f"The agent was trained on observations of {box}, which is not the environment's "
                "own space. A wrapper such as Gymnasium's NormalizeObservation may have normalised "
                f"them, and the checkpoint does not hold its statistics. If so: {GIVE_STATISTICS}."
            )
        if key in seen and seen[key].shape[1:] == space.shape and _is_outside(seen[key], space):
            return (
                "The agent's last observation in training lies outside the environment's bounds, "
                "so it may have been normalised. If so, name the saved VecNormalize or statistics "
                "with `--vecnormalize PATH`."
            )
    return None


def _seems_transformed(trained: spaces.Box, offered: spaces.Box) -> bool:
    """Normalising and rescaling wrappers give every entry the same bounds, and mostly float32."""
    low, high = trained.low.flat[0], trained.high.flat[0]
    if (trained.low != low).any() or (trained.high != high).any() or not low < 0 < high:
        return False
    if not (np.allclose(offered.low, low) and np.allclose(offered.high, high)):
        return True
    return np.isinf(high) and (trained.dtype, offered.dtype) == (np.float32, np.float64)


def _is_outside(observations: np.ndarray, space: spaces.Box) -> bool:
    low, high = space.low.astype(float), space.high.astype(float)
    with np.errstate(over="ignore"):
        slack = _OVERSTEP * (high - low)
        return bool(((observations < low - slack) | (observations > high + slack)).any())


def other_horizon(checkpoint: Checkpoint, env: gym.Env) -> str | None:
    """A zip keeps the lengths of its last episodes, and many at the longest show a limit."""
    lengths = checkpoint.episode_lengths
    if not (lengths and env.spec and (steps := played_steps(env))):
        return None
    longest = max(lengths)
    was_limit = lengths.count(longest) >= max(_FEWEST_FULL_EPISODES, len(lengths) / 2)
    # Shorter episodes are worth a note only if the campaign did not choose them.
    is_default = steps == gym.registry.get(env.spec.id, env.spec).max_episode_steps
    if not was_limit or longest == steps or (longest > steps and not is_default):
        return None
    return (
        f"The agent's last training episodes seem to have been cut off at {longest} steps, but "
        f"these have up to {steps}. To test it over the same horizon, add "
        f"`--set max_steps={longest}`."
    )
