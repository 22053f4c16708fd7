"""A campaign's oracle: the subject's own or `fail_when`, and `min_return` besides."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from prt_ray.campaign.settings import Campaign
from prt_ray.subjects.base import Episode, Subject
from prt_ray.subjects.built_in import BuiltInSubject

MISSING = object()


def failure(subject: Subject, campaign: Campaign, episode: Episode) -> str | bool | None:
    """Why the episode is a failure; nothing true if it passes."""
    reason: str | bool | None
    if campaign.fail_when:
        reason = next((said for said in campaign.fail_when if _holds(said, episode)), None)
        if reason == "terminated" and isinstance(subject, BuiltInSubject):
            reason = subject.failure(episode) or reason  # it may know more, such as the bound
    else:
        reason = subject.failure(episode)
    least = campaign.min_return
    if not reason and least is not None and episode.episode_return < least:
        return f"return below {least:g}"
    return reason


def info_key(condition: str) -> str | None:
    """The KEY of "info.KEY" or "not info.KEY"."""
    return condition.partition("info.")[2] or None


def look_up(info: Any, key: str) -> Any:
    """`info[key]`, or MISSING. Dots may reach into nested tables."""
    if not isinstance(info, Mapping):
        return MISSING
    first, dot, rest = key.partition(".")
    return look_up(info.get(first), rest) if dot and key not in info else info.get(key, MISSING)


def in_words(condition: str) -> str:
    if key := info_key(condition):
        truth = "is not true" if condition.startswith("not ") else "is true"
        return f"info['{key}'] {truth} at the last step"
    if condition == "terminated":
        return "the environment terminates the episode"
    return "the episode is cut off before it terminates"


def _holds(condition: str, episode: Episode) -> bool:
    if key := info_key(condition):
        value = look_up(episode.info, key)
        return (value is not MISSING and bool(np.any(value))) != condition.startswith("not ")
    return episode.terminated == (condition == "terminated")
