"""From a stored run's failures to their cause."""

from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from prt_ray import commands, limits, scratch
from prt_ray.api import arguments, model_env, models
from prt_ray.api.arguments import Location, RunGiven, run_location
from prt_ray.api.calls import as_json, public
from prt_ray.api.objects import Objects
from prt_ray.api.terms import in_python, warn
from prt_ray.display.analyses import show_filming, show_triage, triage_summary
from prt_ray.display.progress import Progress
from prt_ray.errors import CheckFailed
from prt_ray.reporting import diff as pairing
from prt_ray.reporting import gate
from prt_ray.reporting.page import write_report
from prt_ray.store.run import REPORT, Run
from prt_ray.triaging import workflow as triaging
from prt_ray.triaging.rules.survey import Survey
from prt_ray.workflows import replay as replaying

_IN_RUNS_ENV = (
    "A second agent plays in the run's environment. To compare the two in their own, `launch` the "
    "run again with this `agent` and `env`, and `diff` the runs"
)


@public
def replay(
    run: RunGiven,
    case_id: int,
    *,
    video: Location | None = None,
    shrunk: bool = False,
    progress: bool | None = None,
) -> dict[str, Any]:
    """Play one case again in this process: the dict that `prt-ray replay --json` prints.

    It warns if the episode differs from the run's. It runs any code in the run.

    Args:
        video: a new .mp4 or .gif file to film it into.
        shrunk: whether to play what `triage` shrank the case to.

    Example:
        assert prt_ray.replay("runs/first", 17, video="fall.mp4")["matches"]
    """
    arguments.require_switches(shrunk=shrunk, progress=progress)
    folder, case_id = run_location(run), arguments.whole(case_id, "case_id")
    film = None if video is None else Path(arguments.location(video, "video"))
    with Progress(progress, in_python) as shown:
        found = replaying.replay(folder, case_id, shrunk, film, partial(show_filming, shown, film))
    if not found.matches:
        cause = found.cause or (
            "The command line plays it in a fresh process, with the workers' PYTHONHASHSEED."
        )
        warn(f"Case {case_id} differs from the run. {cause}")
    if found.video_matches is False:
        warn(replaying.OTHER_EPISODE.capitalize())
    return as_json(asdict(found))


@public
def triage(
    run: RunGiven,
    *,
    agent: Any = None,
    vecnormalize: Any = None,
    trust_agent: bool = False,
    budget: int = limits.TRIAGE_BUDGET,
    allow_mixed: bool = False,
    workers: int | None = None,
    address: str | None = None,
    progress: bool | None = None,
) -> dict[str, Any]:
    """Confirm, cluster and shrink a run's failures, and find tested rules for where they lie.

    It stores what it finds in the run, and returns the tables `failures` and `shrunk`, the `rules`
    and the `safe_box` as plain data, and a `summary` in words.

    Args:
        agent: a second agent, given as to `launch`. What it passes is avoidable.
        budget: the most episodes to play.

    Example:
        print(prt_ray.triage("runs/first")["summary"])
    """
    arguments.require_switches(trust_agent=trust_agent, allow_mixed=allow_mixed, progress=progress)
    stored, placement = Run(run_location(run)), arguments.placement(workers, address)
    budget, objects = arguments.whole(budget, "budget"), Objects()
    with (
        scratch.folder() as saved_in,
        Progress(progress, in_python) as shown,
    ):
        saved = models.saved_agent(agent, vecnormalize, Path(saved_in))
        if (model := models.model_of(agent)) and model.get_env():
            model_env.warn_of_differences(model, stored.setup(), _IN_RUNS_ENV)
        normaliser = saved["vecnormalize"]
        second = triaging.SecondAgent(
            objects.reference("agent", saved["agent"]),
            None if normaliser is None else arguments.location(normaliser, "vecnormalize"),
            trust_agent or saved.get("trust_agent", False),
            objects.files,
        )
        watch = partial(show_triage, shown, str(stored))
        found = triaging.triage(stored, budget, second, placement, watch, allow_mixed)
    survey = as_json(asdict(found.survey or Survey()))
    return {
        "failures": found.failures,
        "shrunk": found.shrunk,
        "rules": survey["rules"],
        "safe_box": survey["safe"],
        "summary": in_python("\n".join(triage_summary(found)).strip()),
    }


@public
def report(run: RunGiven) -> str:
    """Write the run's report.html, and return its path.

    Example:
        IPython.display.IFrame(prt_ray.report("runs/first"), "100%", 800)
    """
    stored = Run(run_location(run))
    write_report(stored)
    return f"{str(stored).rstrip('/')}/{REPORT}"


@public
def diff(run_a: RunGiven, run_b: RunGiven, *, check: bool = False) -> dict[str, Any]:
    """Compare two runs on the cases that they share: the dict that `prt-ray diff --json` prints.

    Args:
        run_a, run_b: those of the earlier agent and of the later one.
        check: whether to raise CheckFailed if a case newly fails.

    Example:
        prt_ray.diff("runs/old", "runs/new")["newly_failing"]
    """
    arguments.require_switches(check=check)
    a, b = Run(run_location(run_a, "run_a")), Run(run_location(run_b, "run_b"))
    found = pairing.compare(a, b)
    for warning in found.warnings:
        warn(warning)
    if found.gap:
        warn(f"{found.gap} {pairing.pairing_advice(a, b)}")
    if check:
        try:
            gate.check_diff(found)
        except CheckFailed as failure:
            command = commands.replay(b, found.newly_failing_cases[0][1], "failure.mp4")
            raise CheckFailed(f"{in_python(str(failure))} Watch one:\n  {command}") from None
        if found.gap:
            warn(pairing.NOTHING_TO_CHECK)
    return as_json(asdict(found))
