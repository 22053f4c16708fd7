"""The progress and the findings of the commands that work on a stored run."""

from pathlib import Path
from typing import TYPE_CHECKING

from prt_ray.display.progress import Progress
from prt_ray.text import count, listed

if TYPE_CHECKING:
    from prt_ray.triaging.results import Triage
    from prt_ray.triaging.workflow import TriageProgress


def show_filming(progress: Progress, video: Path | None, step: int, steps: int | None) -> None:
    line = f"step {step:,}" + (f" of {steps:,}" if steps else "")
    progress.update(f"Filming {video}", line, step, steps)


def show_triage(progress: Progress, run: str, step: "TriageProgress") -> None:
    progress.announce(step.notices)
    spent = f"{step.episodes:,} episodes of a budget of {step.budget:,}"
    line = f"{step.done:,} of {step.total:,}; {spent}"
    progress.update(f"{run}: {step.doing}", line, step.done, step.total, step.waiting)


def triage_summary(found: "Triage") -> list[str]:
    """The rules, and then each cluster with its shrunk case."""
    from prt_ray.triaging.findings import counts, findings, lengths, moves, rules

    lines = [
        *rules(found),
        "",
        f"{count(len(found.failures), 'failure')} in {count(len(found.clusters), 'cluster')}, "
        f"triaged with {found.effort.episodes:,} episodes of a budget of {found.effort.budget:,}.",
        *findings(found),
    ]
    for cluster in found.clusters:
        lines += [
            f"Cluster {cluster.number}: {count(cluster.size, 'failure')}, {counts(cluster)}",
            f"  ends as {listed(cluster.reasons, 3)}, after {lengths(cluster)}",
        ]
        seeds = listed([f"{name} = {value}" for name, value in cluster.seeds.items()])
        if cluster.shrunk and found.domain.quantities.any():
            smallest = moves(cluster) or "the nominal case"
            with_seeds = f", with {seeds}" if seeds else ""
            lines.append(f"  case {cluster.shrunk['case_id']} shrinks to {smallest}{with_seeds}")
        elif cluster.shrunk:
            lines.append(f"  for example case {cluster.shrunk['case_id']}, with {seeds}")
    return lines
