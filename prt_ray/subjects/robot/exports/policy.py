"""What a policy's own file tells about it."""

import os
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

from prt_ray import agents
from prt_ray.agents.errors import NeedsTrust, reading
from prt_ray.errors import BadInput


class BadPolicy(BadInput):
    """The policy's own file is at fault, and no export."""


class Policy:
    def __init__(self, agent: str) -> None:
        self.path = Path(agent).expanduser()
        self.is_function = ":" in self.path.name and not os.path.exists(self.path)
        self.folder = self.path if self.path.is_dir() else self.path.parent
        self.refusal: str | None = None
        """Why it was not loaded, and will not be by a launch that does not trust it."""

    def load(self, agent_args: Mapping[str, Any]) -> Any:
        return agents.load(agents.gather(self.path, None, agent_args))

    def sizes(self, agent_args: Mapping[str, Any]) -> tuple[int, int] | None:
        """How many inputs and actions it has, if that can be found out."""
        try:
            return None if self.is_function else self.load(agent_args).sizes()
        except NeedsTrust as error:
            self.refusal = str(error)
            return None

    @cached_property
    def onnx(self) -> Any:
        """Its ModelProto, or None if it has another format."""
        try:
            files = {} if self.is_function else agents.gather(self.path, None)
            if "model.onnx" not in files:
                return None
            import onnx

            with reading(f"The ONNX file {self.path}", "Copy or export it again."):
                return onnx.load_model_from_string(files["model.onnx"])
        except BadInput as error:
            raise BadPolicy(str(error)) from None

    @cached_property
    def metadata(self) -> dict[str, str]:
        entries = self.onnx.metadata_props if self.onnx else ()
        return {entry.key: entry.value for entry in entries if isinstance(entry.value, str)}
