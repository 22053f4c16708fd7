"""The base of every table of settings."""

import re
from collections.abc import Mapping
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from prt_ray.errors import BadInput, did_you_mean


class Settings(BaseModel):
    """A table of settings that names its mistakes."""

    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False, extra="forbid")

    @classmethod
    def known(cls) -> list[str]:
        return [field.alias or name for name, field in cls.model_fields.items()]

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: Any) -> Any:
        for key in table if isinstance(table, Mapping) else ():
            if key not in cls.known():
                raise ValueError(f"Unknown setting '{key}'. {did_you_mean(key, cls.known())}")
        return table

    @classmethod
    def parse(cls, table: Mapping[str, Any]) -> Self:
        try:
            return cls.model_validate(dict(table))
        except ValidationError as error:
            raise BadInput(_explain(error.errors()[0])) from None

    def to_json(self) -> dict[str, Any]:
        return self.model_dump(mode="json", by_alias=True)

    def changed(self, **changes: Any) -> Self:
        return self.parse(self.to_json() | changes)


def _explain(error: Any) -> str:
    where = ".".join(str(part) for part in error["loc"] if part not in ("str", "float"))
    cause = error["msg"].removeprefix("Value error, ").replace("Input should", "it must")
    if cause.startswith("Unknown setting"):
        return f"In '{where}': {cause}" if where else cause
    if error["type"] == "missing":
        return f"The setting '{where}' is missing. Add it."
    cause = re.sub(r"valid dictionary.*", "table", cause).replace("valid ", "")
    cause = cause.replace("a integer", "an integer")
    return f"The setting '{where}' cannot be {repr(error['input'])[:80]}: {cause}."
