"""The report of one run."""

import json
import re
from collections import Counter
from pathlib import Path
from typing import Any

from prt_ray.analysis import figures
from prt_ray.analysis.association import Association, associations
from prt_ray.analysis.html import render
from prt_ray.analysis.sample import Sample
from prt_ray.analysis.statistics import rate_interval
from prt_ray.generators import may_learn
from prt_ray.records import FAIL, PASS
from prt_ray.store.run import FINISHED, REPORT, Run
from prt_ray.store.status import Status, read_status
from prt_ray.text import command, count
from prt_ray.triage.results import Triage

MOST_NAMED = 6
MOST_LISTED = 10


def write_report(run: Run) -> list[str]:
    """Write the page, and return its finding in plain words."""
    status, sample, triage = read_status(run), Sample.of(run), Triage.of(run)
    found = associations(sample)
    telling = [it for it in found if it.matters]
    finding = _finding(run, status, sample, found, triage)
    planes = figures.planes(sample, found) if len(sample.failures) + len(sample.passes) else []
    has_failures = bool(len(sample.failures))
    page = render(
        Path(__file__).with_name("report.html"),
        status=status,
        finding=finding,
        rate=_rate(run, status, sample),
        timeline=has_failures and figures.failures_over_time(sample),
        lengths=has_failures and figures.failure_lengths(sample),
        scatters=[figures.scatter(sample, plane) for plane in planes],
        maps=[figures.return_map(sample, (x, y)) for x, y in planes if y is not None],
        telling=telling,
        is_tested=bool(found),
        is_adaptive=may_learn(status.generator),
        reasons=_reasons(sample),
        first_failures=sample.failures.table.slice(0, MOST_LISTED).to_pylist(),
        triage=triage,
        prior=_prior(telling),
        manifest=run.manifest,
        settings=_settings(run),
        domain=run.domain,
        command=lambda verb, *words: command(verb, str(run), *words),
    )
    run.save(REPORT, page)
    return finding


def _finding(
    run: Run, status: Status, sample: Sample, found: list[Association], triage: Triage | None
) -> list[str]:
    failures, judged = sample.failures, len(sample.failures) + len(sample.passes)
    if not judged:
        said = ["No case has been judged, so nothing is known about the agent."]
    elif not len(failures):
        said = [f"The agent passed all {count(judged, 'case')} that were judged."]
        said.append("That does not show that it never fails: more cases or a wider box may tell.")
    else:
        first = failures["case_id"][0]
        said = [
            f"The agent failed {len(failures):,} of {count(judged, 'case')}, first at case {first}."
        ]
        if names := [it.name for it in found if it.matters]:
            more = f" and {len(names) - MOST_NAMED} more" if len(names) > MOST_NAMED else ""
            said.append(f"Failure goes with {', '.join(names[:MOST_NAMED])}{more}.")
        elif found:
            said.append("No dimension goes with failure beyond chance.")
        said += triage.findings if triage else []
    if unjudged := len(sample) - judged:
        said.append(
            f"{count(unjudged, 'case')} ended in an error or a time-out, and count as neither."
        )
    if triage and triage.effort.cases != len(sample):
        said.append(f"Triage saw only the first {count(triage.effort.cases, 'case')}.")
    if status.state != FINISHED:
        said.append(f"The run is not finished ({status.state}).")
    return said + status.notices


def _rate(run: Run, status: Status, sample: Sample) -> str:
    failures, judged = len(sample.failures), len(sample.failures) + len(sample.passes)
    if status.generator != "random" or not judged:
        cause = {
            "file": "these cases came from a file, and nothing says how they were chosen",
            "sobol": "Sobol cases are spread evenly but are not independent",
            "random": "no case was judged",
        }.get(status.generator, f"{status.generator} seeks failures out, so their share is biased")
        return (
            f"No failure rate is given: {cause}. A rate needs independent uniform cases, "
            "which --generator random plays."
        )
    low, high = rate_interval(failures, judged, failures == status.max_failures)
    among = "valid " * bool(run.manifest["has_validity_filter"]) + "uniform cases"
    among += " that could be judged" * (judged < len(sample))
    shares = [f"{100 * share:.3g}%" for share in (failures / judged, low, high)]
    return "The failure rate among {} is {} (exact 95% interval {} to {}).".format(among, *shares)


def _reasons(sample: Sample) -> list[tuple[tuple[str, str], int]]:
    table = sample.where(~sample.has_verdict(PASS)).table
    counts = Counter(zip(table["verdict"].to_pylist(), table["reason"].to_pylist(), strict=True))
    return sorted(counts.most_common(MOST_LISTED), key=lambda it: it[0][0] != FAIL)


def _prior(telling: list[Association]) -> str:
    """As lines of a campaign file."""

    def quoted(value: Any) -> str:
        return json.dumps(float(value) if isinstance(value, bool) else value, ensure_ascii=False)

    keys = [
        it.name if re.fullmatch(r"[\w-]+", it.name, re.A) else quoted(it.name) for it in telling
    ]
    pairs = zip(keys, telling, strict=True)
    return "\n".join(f"domain.{key}.prior = {quoted(it.prior)}" for key, it in pairs)


def _settings(run: Run) -> dict[str, str]:
    given = {key: it for key, it in run.manifest["campaign"].items() if it not in (None, [], {})}
    return {key: it if isinstance(it, str) else json.dumps(it) for key, it in given.items()}
