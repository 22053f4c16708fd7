"""What a run shows, in plain words."""

import numpy as np

from prt_ray.analysis.association import Association
from prt_ray.analysis.sample import Sample
from prt_ray.reporting.statements import about_nearest, about_rate, why_no_rate
from prt_ray.store.run import FINISHED, Run
from prt_ray.store.status import Status
from prt_ray.text import count, listed
from prt_ray.triaging import findings as of_triage
from prt_ray.triaging.results import Triage

MOST_NAMED = 6


def findings(
    run: Run, status: Status, sample: Sample, found: list[Association], triage: Triage | None
) -> list[str]:
    """The headline first, and then all that qualifies it."""
    failures, judged = sample.failures, sample.judged
    if not len(judged):
        said = ["No case has been judged, so nothing is known about the agent."]
    elif not len(failures):
        said = [f"The agent passed all {count(len(judged), 'case')} that were judged."]
        said.append("That does not show that it never fails: more cases or a wider box may tell.")
    else:
        share = f"{len(failures):,} of {count(len(judged), 'case')}"
        said = [f"The agent failed {share}, first at case {failures['case_id'][0]}."]
    if nearest := about_nearest(status):
        said = [*nearest, said[0]]  # Such a run's share of failures says little.
    said = [*leading_rate(status), *said]
    if status.mean_return is not None:
        said.append(f"The mean return is {status.mean_return:,.1f}.")
    said += filter(None, [status.oracle, status.about_box])
    if not status.is_suspect:  # Otherwise the control comes before all else.
        said += status.about_control
    if (distinct := _count_different(judged)) < len(judged):
        failing = f", and {_count_different(failures):,} of those fail" * bool(len(failures))
        said.append(f"Some cases were played more than once: {distinct:,} are different{failing}.")
    if len(failures):
        said += _dimensions(sample, found)
        said += of_triage.findings(triage) if triage else []
    if unjudged := len(sample) - len(judged):
        said.append(
            f"{count(unjudged, 'case')} ended in an error or a time-out, and count as neither."
        )
    if triage and triage.effort.cases != len(sample):
        said.append(f"Triage saw only the first {count(triage.effort.cases, 'case')}.")
    if status.state != FINISHED:
        said.append(f"The run is not finished ({status.state}).")
    elif status.planned and len(sample) < status.planned:
        said.append(f"The run ended before its {count(status.planned, 'case')} ({status.why}).")
    return said + status.notices


def leading_rate(status: Status) -> list[str]:
    """The rate and why it is suspect, where the share of failing cases would be taken for it."""
    if not (status.rate and status.generator == "importance"):
        return []
    return about_rate(status)[: 1 + status.rate.suspect]


def rate(run: Run, status: Status, sample: Sample) -> str:
    """What `findings` does not say of the failure rate, or why the cases allow none."""
    if not status.rate:
        return why_no_rate(status)
    said = " ".join(about_rate(status)[len(leading_rate(status)) :])
    if sample.domain.quantities.all():
        seed = run.manifest.settings.exec_seed
        said += f" All cases use the seed {seed}, and another seed may give another rate."
    return said


def _dimensions(sample: Sample, found: list[Association]) -> list[str]:
    if names := [association.name for association in found if association.matters]:
        return [f"Failure goes with {listed(names, MOST_NAMED)}."]
    if found:
        return [
            "No dimension goes with failure beyond chance, once the others are allowed for. "
            "With few different failures, one that matters can be missed."
        ]
    if not len(sample.passes):
        return ["No case passed, so check that the agent and the environment belong together."]
    return []


def _count_different(sample: Sample) -> int:
    # Cases nearly always differ in their first value, and one column sorts much faster than all.
    first = np.unique(sample[sample.domain.columns[0]])
    return len(first if len(first) == len(sample) else np.unique(sample.cases, axis=0))
