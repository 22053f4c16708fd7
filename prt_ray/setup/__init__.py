"""From a campaign's settings to all that another machine needs to play it."""

from prt_ray.setup.base import AGENT, CASES, CODE, Setup
from prt_ray.setup.gathering import KeepsDomain, gather, gather_subject, with_agent, with_generator

__all__ = [
    "AGENT",
    "CASES",
    "CODE",
    "KeepsDomain",
    "Setup",
    "gather",
    "gather_subject",
    "with_agent",
    "with_generator",
]
