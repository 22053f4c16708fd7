"""The report of one run, as a page."""

import json
import re
from itertools import compress
from pathlib import Path
from typing import Any

from prt_ray import commands
from prt_ray.analysis import figures, shares
from prt_ray.analysis.association import Association, associations
from prt_ray.analysis.figures import Picture
from prt_ray.analysis.html import render
from prt_ray.analysis.reasons import Reasons
from prt_ray.analysis.sample import Sample
from prt_ray.domain import Domain
from prt_ray.generators import may_learn
from prt_ray.records import ERROR, FAIL, TIMEOUT
from prt_ray.reporting import scenes as of_scenes
from prt_ray.reporting.convergence import convergence
from prt_ray.reporting.findings import findings, leading_rate, rate
from prt_ray.store.run import REPORT, Run
from prt_ray.store.status import read_status
from prt_ray.subjects.vary.physics import with_defaults
from prt_ray.text import count
from prt_ray.triaging import scenes
from prt_ray.triaging.findings import counts, lengths, rules
from prt_ray.triaging.results import Triage

MOST_LISTED, MOST_PLOTTED = 10, 12


def write_report(run: Run) -> list[str]:
    """Write the page, and return its finding in plain words."""
    status, sample = read_status(run), Sample.of(run)
    triage, found = Triage.of(run, sample), associations(sample)
    telling = [association for association in found if association.matters]
    finding = findings(run, status, sample, found, triage)
    opening = rules(triage) if triage else []
    has_rule = bool(triage and triage.headline)
    if opening and telling and not has_rule:
        opening.insert(1, _strongest(sample, telling[0]))
    recorded = scenes.load(run, triage.examples) if triage else {}
    planes = figures.planes(sample, found) if len(sample.judged) else []
    has_failures = bool(len(sample.failures))
    campaign = run.manifest.campaign
    page = render(
        Path(__file__).with_name("report.html"),
        status=status,
        finding=finding,
        rules=opening,
        has_rule=has_rule,
        film=of_scenes.first_film(triage, recorded) if triage and triage.clusters else None,
        scenes=recorded,
        frames_of=of_scenes.frames,
        traces_of=of_scenes.traces,
        shares=_shares(sample, telling, triage, _disturbances(campaign, run.domain)),
        extremes=lambda association: shares.extremes(sample, association.index),
        training_call=f"prt_ray.training_env({json.dumps(str(run), ensure_ascii=False)})",
        doubts=leading_rate(status)[1:],
        rate=rate(run, status, sample),
        convergence=convergence(run, status),
        timeline=has_failures and figures.failures_over_time(sample),
        lengths=has_failures and figures.failure_lengths(sample),
        returns=bool(len(sample.judged)) and not planes and figures.returns(sample),
        scatters=[figures.scatter(sample, plane) for plane in planes],
        maps=[figures.return_map(sample, (x, y)) for x, y in planes if y is not None],
        telling=telling,
        is_tested=bool(found),
        is_adaptive=may_learn(status.generator),
        reasons=_reasons(sample),
        first_failures=sample.failures.first(MOST_LISTED).table.to_pylist(),
        triage=triage,
        prior=_prior(telling),
        manifest=run.manifest,
        settings=_settings(campaign),
        domain=run.domain,
        commands=commands,
        count=count,
        counts_of=counts,
        lengths_of=lengths,
    )
    run.save(REPORT, page)
    # That no rule was sought is no finding to open with.
    said = [*opening, *finding] if triage and triage.sought_rules else [*finding, *opening]
    return [*status.about_control, *said] if status.is_suspect else said


def _strongest(sample: Sample, association: Association) -> str:
    least, most = shares.extremes(sample, association.index)
    return (
        f"Failure goes most with {association.name}. Of the run's own cases, it fails in {most}, "
        f"against {least}."
    )


def _disturbances(campaign: dict[str, Any], domain: Domain) -> list[str]:
    """The dimensions that come from the campaign's [vary], but for seeds."""
    varied = with_defaults(campaign.get("vary", {}), steps=None)
    return [name for name in compress(domain.names, domain.quantities) if name in varied]


def _shares(
    sample: Sample, telling: list[Association], triage: Triage | None, disturbances: list[str]
) -> list[Picture]:
    """The plots of the rules' dimensions, others that go with failure, and every disturbance."""
    if not len(sample.judged):
        return []
    held = triage.survey.rules if triage and triage.survey else []
    in_rules = [name for rule in held for name in rule.conditions]
    named = [association.name for association in telling]
    mattering = list(dict.fromkeys([*in_rules, *named]))[:MOST_PLOTTED]

    def remark(name: str) -> str:
        if name in in_rules:
            return "It is part of a tested rule."
        if name in named:
            return "It goes with failure."
        if not len(sample.failures):
            return "No case failed."
        if not len(sample.passes):
            return "No case passed."
        return "It was not found to go with failure: a slope may be chance, or another's effect."

    return [
        shares.failing_share(sample, sample.domain.names.index(name), remark(name))
        for name in dict.fromkeys([*mattering, *disturbances])
    ]


def _reasons(sample: Sample) -> list[tuple[str, str, int]]:
    """Rows of a verdict, a reason and a count, which add up to all cases that did not pass."""
    rows = []
    for verdict in (FAIL, ERROR, TIMEOUT):
        reasons = sample.where(sample.has_verdict(verdict))["reason"]
        counted = Reasons(reasons).counted(reasons)
        rows += [(verdict, reason, cases) for reason, cases in counted[:MOST_LISTED]]
        if rest := counted[MOST_LISTED:]:
            rows.append((verdict, count(len(rest), "other reason"), sum(n for _, n in rest)))
    return rows


def _prior(telling: list[Association]) -> str:
    """As lines of a campaign file."""

    def quoted(value: Any) -> str:
        return json.dumps(float(value) if isinstance(value, bool) else value, ensure_ascii=False)

    def key(name: str) -> str:
        return name if re.fullmatch(r"[\w-]+", name, re.A) else quoted(name)

    return "\n".join(f"domain.{key(found.name)}.prior = {quoted(found.prior)}" for found in telling)


def _settings(campaign: dict[str, Any]) -> dict[str, str]:
    return {
        key: value if isinstance(value, str) else json.dumps(value)
        for key, value in campaign.items()
        if value not in (None, [], {})
    }
