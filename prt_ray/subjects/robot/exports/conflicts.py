"""Finding where two exports of one training state different values."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from prt_ray.subjects.robot.exports.export import Export, Value
from prt_ray.text import count

_RELATIVE_ROUNDING = 0.0051
"""Unitree's exporter keeps three significant digits."""
_ROUNDING = dict.fromkeys(("default_angles", "action_offset", "action_scale"), 0.0051)
_ROUNDING |= {"kp": 0.051, "kd": 0.051, "scale": 0.00051}
"""Published files give angles and action scales to two decimals, gains to one, and scales to 3."""
_LONGEST_SHOWN = 150


def between(first: Export, further: Export) -> Iterator[str]:
    """A warning for each setting that both state differently, before `first` is filled in."""
    # A graph that takes the raw state has the observation's and the action's processing inside it.
    is_raw = bool(first.agent_args or further.agent_args)
    pairs = {"the policy's period (timestep × substeps)": (first.step_s, further.step_s)}
    for ours, theirs in ((first.robot, further.robot), (first.commands, further.commands)):
        pairs |= {key: (ours[key], theirs.get(key)) for key in ours}
    for key, (taken, other) in pairs.items():
        if taken and other and _differ(key, taken, other):
            yield _warning(key, taken, other)

    for key, values in first.by_joint.items():
        others = further.by_joint.get(key, {})
        joints = [n for n in values if n in others and _differ(key, values[n], others[n])]
        if joints and not (is_raw and key.startswith(("action", "target"))):
            more = f" and {count(len(joints) - 1, 'other joint')}" if joints[1:] else ""
            yield _warning(f"{key} of {joints[0]}{more}", values[joints[0]], others[joints[0]])
    if not is_raw:
        takes_further = first.is_clearer_in(further)
        yield from _in_observation(*((further, first) if takes_further else (first, further)))


def _in_observation(taken: Export, other: Export) -> Iterator[str]:
    ours, theirs = taken.observation, other.observation
    if not (ours and theirs):
        return
    if len(ours.value) != len(theirs.value):
        lengths = [Value(len(each.value), each.source) for each in (ours, theirs)]
        yield _warning("the number of observed terms", *lengths)
        return
    for number, function in enumerate(other.own_functions, 1):
        if function and not ours.value[number - 1].is_guess:
            yield (
                f"The training computed the observation's entry {number} with the task's own "
                f"function {function} ({theirs.source}). The draft takes the usual term."
            )
    usual: dict[str, Any] = {"scale": 1}
    if not (taken.stacks_whole or other.stacks_whole):
        usual["history"] = 1
    for number, entries in enumerate(zip(ours.value, theirs.value, strict=True), 1):
        has_terms = all("term" in entry.value and not entry.is_guess for entry in entries)
        for key, default in (usual | ({"term": ""} if has_terms else {})).items():
            one, another = (
                whole._replace(value=entry.value.get(key, default))
                for whole, entry in zip((ours, theirs), entries, strict=True)
            )
            if _differ(key, one, another):
                yield _warning(f"the {key} of the observation's entry {number}", one, another)


def _differ(key: str, one: Value, other: Value) -> bool:
    if one.is_guess or other.is_guess or one.value == other.value:
        return False
    try:
        ours, theirs = np.broadcast_arrays(np.array(one.value, float), np.array(other.value, float))
    except ValueError:  # They are names, or lists of different lengths.
        return True
    return not np.allclose(ours, theirs, _RELATIVE_ROUNDING, _ROUNDING.get(key, 0))


def _warning(setting: str, taken: Value, other: Value) -> str:
    return (
        f"The exports disagree on {setting}. The draft takes {_shown(taken)}, and not "
        f"{_shown(other)}."
    )


def _shown(given: Value) -> str:
    text = f"{given.value:g}" if isinstance(given.value, float) else str(given.value)
    return f"{text[:_LONGEST_SHOWN]}{'…' * (len(text) > _LONGEST_SHOWN)} ({given.source})"
