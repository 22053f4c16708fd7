"""What one episode is played under: a case, and the values that the campaign holds fixed."""

from collections.abc import Container, Mapping
from dataclasses import dataclass, replace
from typing import Any

from prt_ray.campaign.settings import Campaign
from prt_ray.domain import Domain
from prt_ray.subjects.base import Subject
from prt_ray.subjects.built_in import own_variables

START, SEED = "start", "seed"


@dataclass(frozen=True)
class Conditions:
    own: dict[str, Any]
    """What the subject applies itself. This is the case that its `reset` gets."""
    varied: dict[str, Any]
    """What wrappers apply for it, by the keys of [vary]."""
    seed: int
    is_own_start: bool = False
    """Whether the environment's own reset starts the episode, and not the case."""

    def changed(self, values: Mapping[str, Any]) -> "Conditions":
        """With other values for some of its keys."""
        own = {key: values.get(key, value) for key, value in self.own.items()}
        varied = {key: values.get(key, value) for key, value in self.varied.items()}
        return replace(self, own=own, varied=varied, seed=int(values.get(SEED, self.seed)))

    def without(self, keys: Container[str]) -> "Conditions":
        own = {key: value for key, value in self.own.items() if key not in keys}
        varied = {key: value for key, value in self.varied.items() if key not in keys}
        return replace(self, own=own, varied=varied)

    def under(self, table: str) -> dict[str, Any]:
        """The values of `table.NAME`, by name."""
        start = f"{table}."
        return {k.removeprefix(start): v for k, v in self.varied.items() if k.startswith(start)}

    @property
    def wrapper_args(self) -> dict[str, dict[str, Any]]:
        found: dict[str, dict[str, Any]] = {}
        for key, value in self.under("wrappers").items():
            name, _, argument = key.partition(".")
            found.setdefault(name, {})[argument] = value
        return found


class Variation:
    """Splits the cases of `domain` into conditions."""

    def __init__(self, campaign: Campaign, subject: Subject, domain: Domain) -> None:
        self._seed = campaign.exec_seed
        self._fixed = {
            key: given[0] if isinstance(given, list) else given
            for key, given in campaign.vary.items()
            if key not in (*domain.names, START) and not (key == SEED and given is False)
        }
        self._start: dict[str, Any] = {}
        if campaign.vary.get(START) is False and subject.domain:
            own = Domain(subject.domain)
            self._start = own.decode(own.nominal.tolist())
        self._own = [*subject.domain, *own_variables(subject)]
        self._is_plain = set(domain.names) <= set(self._own) and not campaign.vary

    def conditions(self, case: dict[str, Any]) -> Conditions:
        if self._is_plain:
            return Conditions(case, {}, self._seed)
        values = self._start | self._fixed | case
        own = {name: values.pop(name) for name in self._own if name in values}
        return Conditions(own, values, int(values.get(SEED, self._seed)))
