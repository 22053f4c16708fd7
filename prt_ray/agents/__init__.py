"""Agents: finding their files, loading them without running their pickles, and acting."""

from collections.abc import Mapping

from prt_ray.agents.base import Agent, BatchPolicy, Policy
from prt_ray.agents.files import ONNX_MODEL, SB3_MODEL, bundled, gather
from prt_ray.agents.function import FunctionAgent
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
    "training",
]


def load(files: Mapping[str, bytes], trust: bool = False) -> Agent:
    """The agent in the files that `gather` found. Only `trust` lets it run code of its own."""
    # Each loader imports a runtime that takes seconds, so only the one needed is imported.
    if SB3_MODEL in files:
        from prt_ray.agents.sb3 import SB3Agent

        return SB3Agent(files, trust)
    if ONNX_MODEL in files:
        from prt_ray.agents.onnx import OnnxAgent

        return OnnxAgent(files, trust)
    raise BadInput(f"The agent has neither {SB3_MODEL} nor {ONNX_MODEL}. Give its path again.")
