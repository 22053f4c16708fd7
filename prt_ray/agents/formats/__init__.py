"""The table of the file formats that an agent can come in.

A new format is one file here, with a subclass of `SavedAgent`, and one row in `FORMATS`. A row
names its code as text, since each runtime takes seconds to import and only one is needed.
"""

import pkgutil
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from prt_ray.agents.formats.signature import Signature

if TYPE_CHECKING:
    from prt_ray.agents.saved import SavedAgent

_ONNX_START = re.compile(rb"\x08[\x03-\x1f][\x12\x1a\x22\x28\x32\x3a]")
_OLD_TORCH_START = b"\x80\x02\x8a\x0a\x6c\xfc\x9c\x46"


@dataclass(frozen=True)
class Format:
    file: str
    """The model's name among the files that `gather` returns and a run stores."""
    agent: str
    """Its agent class, as `module:Class` in this package."""
    matches: Callable[[Signature], bool]
    completion: str | None = None
    """For a model in several files: a `module:function` from its path and bytes to one file."""

    @property
    def module(self) -> str:
        return f"{__name__}.{self.agent.partition(':')[0]}"

    def agent_class(self) -> Callable[..., "SavedAgent"]:
        return pkgutil.resolve_name(f"{__name__}.{self.agent}")

    def complete(self, path: Path, data: bytes) -> bytes:
        if not self.completion:
            return data
        return pkgutil.resolve_name(f"{__name__}.{self.completion}")(path, data)


SB3 = Format("model.zip", "sb3.agent:SB3Agent", lambda file: file.holds("data", "policy.pth"))
RLLIB = Format("model.rllib", "rllib.agent:RLlibAgent", lambda file: file.holds("rllib_module.pkl"))
FORMATS = [
    SB3,
    RLLIB,
    Format(
        "model.onnx",
        "onnx:OnnxAgent",
        lambda file: file.suffix == ".onnx" or bool(_ONNX_START.match(file.head)),
        completion="onnx_graph:with_external_data",
    ),
    Format(
        "model.pt",
        "torchscript:TorchScriptAgent",
        lambda file: file.holds("data.pkl", "constants.pkl"),
    ),
    Format(
        "model.pth",
        "state_dict:StateDictAgent",
        lambda file: file.holds("data.pkl", "version") or file.head.startswith(_OLD_TORCH_START),
    ),
]


def format_of(file: Signature) -> Format | None:
    return next((format for format in FORMATS if format.matches(file)), None)
