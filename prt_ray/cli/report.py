"""The report and diff commands."""

import json
from dataclasses import asdict
from typing import Annotated

import typer

from prt_ray.cli import options as o
from prt_ray.text import count, listed


def report(run: o.RunFolder) -> None:
    """Write RUN/report.html: what failed, where, and what to try next."""
    from prt_ray.display.terminal import say
    from prt_ray.reporting.page import write_report
    from prt_ray.store.run import REPORT, Run

    say("\n".join([*write_report(Run(run)), "", f"Wrote {run.rstrip('/')}/{REPORT}"]))


def diff(
    run_a: Annotated[str, typer.Argument(metavar="RUN_A", help="The earlier agent's run.")],
    run_b: Annotated[str, typer.Argument(metavar="RUN_B", help="The later agent's run.")],
    check: Annotated[
        bool,
        typer.Option(
            "--check",
            help="Exit with 1 if a case newly fails, and with 3 if B lacks results for A's cases.",
        ),
    ] = False,
    as_json: o.Json = False,
) -> None:
    """Compare two runs on the cases that they share."""
    from prt_ray.display.terminal import say, warn
    from prt_ray.reporting import diff as analysis
    from prt_ray.reporting import gate
    from prt_ray.store.run import Run

    a, b = Run(run_a), Run(run_b)
    found = analysis.compare(a, b)
    if as_json:
        print(json.dumps(asdict(found)))
    else:
        say(f"A is {run_a}, and B is {run_b}. They share {count(found.shared, 'case')}.")
        for label, pairs in (
            ("fixed", found.fixed_cases),
            ("newly failing", found.newly_failing_cases),
            ("still failing", found.still_failing_cases),
        ):
            ids = f"  (in B: {listed([str(b) for _, b in pairs])})" if pairs else ""
            say(f"  {label:14}{len(pairs):>8,}{ids}")
        say(f"  {'still passing':14}{found.still_passing:>8,}")
        if found.unjudged:
            say(f"  {'not judged':14}{found.unjudged:>8,}  (an error or a time-out in either)")
        way = "less" if found.fixed > found.newly_failing else "more"
        verdict = f"B fails {way} often" if found.p_value < 0.05 else "No difference beyond chance"
        say(f"{verdict} on these cases (exact paired test, p = {found.p_value:.2g}).")
    for warning in found.warnings:
        warn(f"Warning: {warning}")
    if found.gap:
        warn(f"{found.gap} {analysis.pairing_advice(a, b)}")
    if check:
        gate.check_diff(found)
        if found.gap:
            warn(analysis.NOTHING_TO_CHECK)
