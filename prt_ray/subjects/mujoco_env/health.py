"""The bounds within which Gymnasium's MuJoCo robots count as healthy."""

from collections.abc import Iterator
from typing import Any

from prt_ray.subjects.base import Episode

UNHEALTHY = "became unhealthy"
# Where the height and the torso's angle stand in qpos.
_PLACES = {"Humanoid": (2, None), "Ant": (2, None), "Hopper": (1, 2), "Walker2d": (1, 2)}
_POLES = {
    "InvertedPendulum": "pole angle beyond 0.2",
    "InvertedDoublePendulum": "tip height below 1",
}


def margin(episode: Episode) -> float | None:
    """The least distance of the height, and of the torso's angle, from an unhealthy value."""
    robot = episode.env.unwrapped
    family = type(robot).__name__.removesuffix("Env")
    if family not in _PLACES or not hasattr(robot, "_exclude_current_positions_from_observation"):
        return None
    hidden = _PLACES[family][0] * robot._exclude_current_positions_from_observation
    distances = []
    for _, index, (low, high) in _bounds(robot, family):
        values = episode.observations[:, index - hidden]
        distances += [values.min() - low, high - values.max()]
    return float(min(distances)) if distances else None


def reason(robot: Any) -> str:
    """Why the robot's episode ended, with the bound that it lies beyond where that is known."""
    bound = _crossed_bound(robot)
    return f"{UNHEALTHY}: {bound}" if bound else UNHEALTHY


def _crossed_bound(robot: Any) -> str | None:
    stock = [kind for kind in type(robot).__mro__ if kind.__module__.startswith("gymnasium.envs.")]
    family = stock[0].__name__.removesuffix("Env") if stock else ""
    if family in _POLES and type(robot) is stock[0]:
        return _POLES[family]
    if family not in _PLACES:
        return None
    values = [(name, robot.data.qpos[index], ends) for name, index, ends in _bounds(robot, family)]
    if family == "Hopper":
        state = robot.state_vector()[2:]
        values += [("a joint's state", value, robot._healthy_state_range) for value in state]
    for name, value, (low, high) in values:
        if not low < value < high:
            return f"{name} below {low:g}" if value <= low else f"{name} above {high:g}"
    return None


def can_become_unhealthy(robot: Any) -> bool:
    family = type(robot).__name__.removesuffix("Env")
    if not getattr(robot, "_terminate_when_unhealthy", True):
        return False
    if family not in _PLACES:
        return True
    # Hopper's third bound, on its joints' states, only catches a simulation that blows up.
    ends = [end for *_, pair in _bounds(robot, family) for end in pair]
    return not ends or any(abs(end) < float("inf") for end in ends)


def _bounds(robot: Any, family: str) -> Iterator[tuple[str, int, tuple[float, float]]]:
    for index, name, key in zip(
        _PLACES[family], ("height", "torso angle"), ("z", "angle"), strict=True
    ):
        if index is not None and hasattr(robot, f"_healthy_{key}_range"):
            yield name, index, getattr(robot, f"_healthy_{key}_range")
