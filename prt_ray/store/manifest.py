"""manifest.json: what a run is, and what was found out about it beside its rows."""

import hashlib
import json
from collections.abc import Mapping
from functools import cached_property
from typing import Any

from pydantic import BaseModel, ConfigDict

from prt_ray.campaign.roles import Role
from prt_ray.campaign.settings import Campaign
from prt_ray.records import Control, TrainedReturn

FORMAT_VERSION = 3
FIRST_GUARDED_FORMAT = 3
"""Earlier formats are from before the control, a seed for each noisy case, and the corrections."""


class Canary(BaseModel):
    """What the first worker got from its trial cases. Every other must get the same."""

    hash: str | None
    """None if they do not repeat."""
    probe_seed: int


class Given(BaseModel):
    """What the user gave of the settings that the agent's files and the subject can fill in."""

    env_args: list[str]
    max_steps: int | None
    width: float | None


class Manifest(BaseModel):
    """A run lacks the fields that are younger than its release, and those get their defaults."""

    model_config = ConfigDict(frozen=True, extra="allow")

    format_version: int
    state: str
    why: str | None = None
    created_at: str = ""
    campaign: dict[str, Any]
    """As it was stored, which `settings_checksum` depends on. `settings` is the parsed form."""
    domain: list[dict[str, Any]]
    inputs: dict[str, str]
    """The checksum of each file in inputs/."""
    outside_files: dict[str, str] = {}
    """The checksum of each file that the user's code read, and that the run does not hold."""
    settings_checksum: str
    versions: dict[str, str]
    canary: Canary | None = None
    given: Given | None = None
    listed_cases: int | None = None
    correction: str | None = None
    """What was wrong in the earlier run that this one plays again, if anything was."""
    agent: str | None = None
    agent_checksum: str | None = None
    lanes: int | None = None
    oracle: str | None = None
    about_box: str | None = None
    fails_by_termination: bool = False
    has_validity_filter: bool = False
    trained: TrainedReturn | None = None
    control: Control | None = None
    about_control: list[str] = []
    notices: list[str]
    mixed: list[str] = []
    can_resume: bool = True
    is_trusted: bool = True
    """False if the run was ended because its results may be wrong. The last notice says why."""

    @cached_property
    def settings(self) -> Campaign:
        """The campaign, made to play as the release that stored it did."""
        return Campaign.parse(self.campaign | settings_of_format(self.format_version))

    @property
    def is_guarded(self) -> bool:
        return self.format_version >= FIRST_GUARDED_FORMAT

    def changed(self, **facts: Any) -> "Manifest":
        return Manifest.model_validate(self.model_dump(exclude_unset=True) | facts)

    def to_json(self) -> dict[str, Any]:
        """Without the fields that were never set, so that an older run keeps its form."""
        return self.model_dump(mode="json", exclude_unset=True)


def settings_of_format(version: int) -> dict[str, Any]:
    """The settings that make this release play as the one that wrote that format did."""
    if version == 1:
        return {"behave_as": "0.1.0"}
    return {"follow_up": False} if version == 2 else {}


def settings_checksum(campaign: Mapping[str, Any], domain: list[dict[str, Any]]) -> str:
    """A checksum of all that may not change when a run resumes."""
    adjustable = Campaign.with_role(Role.ADJUSTABLE)
    fixed = {key: value for key, value in campaign.items() if key not in adjustable}
    return hashlib.sha256(json.dumps([fixed, domain], sort_keys=True).encode()).hexdigest()
