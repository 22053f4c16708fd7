"""Agents: finding their files, loading them without running their pickles, and acting."""

from collections.abc import Mapping

from prt_ray.agents.base import Agent
from prt_ray.agents.files import bundled, gather, recorded
from prt_ray.agents.formats import FORMATS
from prt_ray.agents.function import FunctionAgent
from prt_ray.agents.lanes import BatchPolicy, Policy
from prt_ray.agents.trained import Training, training
from prt_ray.errors import BadInput

__all__ = [
    "Agent",
    "BatchPolicy",
    "FunctionAgent",
    "Policy",
    "Training",
    "bundled",
    "gather",
    "load",
    "recorded",
    "training",
]


def load(files: Mapping[str, bytes], trust: bool = False, behave_as: str | None = None) -> Agent:
    """The agent in the files that `gather` found.

    Only `trust` lets it run code of its own. `behave_as` is a release whose results to repeat.
    """
    for format in FORMATS:
        if format.file in files:
            return format.agent_class()(files[format.file], files, trust, behave_as)
    expected = ", ".join(format.file for format in FORMATS)
    raise BadInput(f"The agent has none of the files {expected}. Give its path again.")
