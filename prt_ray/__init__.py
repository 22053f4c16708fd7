"""Find the initial states where a trained reinforcement-learning agent fails.

The names below are the whole public Python interface; docs/python.md describes them.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from prt_ray.api.analyses import diff, replay, report, triage
    from prt_ray.api.runs import launch, open_run, resume, status, training_env
    from prt_ray.api.sampler import PrtSampler
    from prt_ray.domain import Categorical, Integer, Real
    from prt_ray.errors import BadInput, CheckFailed, RunAborted
    from prt_ray.generators.plugin import Generator
    from prt_ray.subjects.base import Episode, Subject

__all__ = [
    "BadInput",
    "Categorical",
    "CheckFailed",
    "Episode",
    "Generator",
    "Integer",
    "PrtSampler",
    "Real",
    "RunAborted",
    "Subject",
    "diff",
    "launch",
    "open_run",
    "replay",
    "report",
    "resume",
    "status",
    "training_env",
    "triage",
]

_MODULES = (
    *("errors", "domain", "subjects.base", "generators.plugin"),
    *("api.sampler", "api.runs", "api.analyses"),
)


def __getattr__(name: str) -> Any:
    """Import on first use, so that the command line starts fast."""
    for module in _MODULES if name in __all__ else ():
        if found := getattr(importlib.import_module(f"{__name__}.{module}"), name, None):
            return found
    raise AttributeError(f"module 'prt_ray' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
