"""`agent_args`: what the user must say about a network, because its file cannot."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from prt_ray.campaign.settings import Settings
from prt_ray.errors import BadInput

# YAML reads 1e-8 as text.
_Number = Annotated[float, BeforeValidator(lambda x: float(x) if isinstance(x, str) else x)]
_Names = Annotated[list[str], BeforeValidator(lambda x: x.split(",") if isinstance(x, str) else x)]


class AgentArgs(Settings):
    """None stands for a setting that the user did not give. docs/agents.md explains each."""

    activation: str | None = None
    layers: _Names | None = None
    squash: bool | None = None
    rescale: bool | None = None
    gaussian: bool | None = None
    batch_axis: bool | None = None
    output: str | None = None
    inputs: _Names | None = None
    step_input: str | None = None
    state: dict[str, str] | None = None
    initial_state: dict[str, list[_Number]] | None = None
    contact_forces: bool | None = None
    normalize: bool | None = None
    epsilon: Annotated[_Number, Field(ge=0)] | None = None
    clip_obs: Annotated[_Number, Field(gt=0)] | None = None

    @classmethod
    def read(cls, table: Any) -> "AgentArgs":
        if not isinstance(table, dict | None):
            raise BadInput("'agent_args' must be a table, such as {activation: tanh}.")
        try:
            return cls.parse({str(key): value for key, value in (table or {}).items()})
        except BadInput as error:
            raise BadInput(f"In 'agent_args': {error}") from None
