"""A run in words, with the next command to type."""

from typing import Any

from prt_ray import commands, limits
from prt_ray.generators import default_lag
from prt_ray.reporting.statements import about_nearest, about_rate
from prt_ray.store.run import DEAD, FINISHED, RUNNING
from prt_ray.store.status import Status
from prt_ray.text import count, duration, share

LEAST_ROUNDS = 10
NEARLY_ALL, FEWEST_TO_BLAME = 0.9, 20
WIDEN = 4
"""How far the search reaches that is suggested after a run with no failure."""


def title(status: Status) -> str:
    cases = (
        "cases from a file"
        if status.generator == "file"
        else f"{status.generator}, seed {status.seed}"
    )
    return f"{status.run} ({status.subject}, {cases})"


def counts(status: Status) -> str:
    is_partial = status.planned and status.planned != status.cases
    cases = (
        f"{status.cases:,} of {status.planned:,} cases"
        if is_partial
        else count(status.cases, "case")
    )
    trouble = [(status.errors, "error"), (status.timeouts, "time-out")]
    troubles = [count(number, noun) for number, noun in trouble if number]
    return ", ".join([cases, count(status.failures, "failure"), *troubles])


def failure_line(failure: dict[str, Any]) -> str:
    return (
        f"case {failure['case_id']}: {failure['reason']} after {count(failure['steps'], 'step')}, "
        f"return {failure['episode_return']:,.1f}"
    )


def summary(status: Status, address: str | None, with_notices: bool) -> str:
    activity = status.activity
    state = status.state.capitalize()
    if status.state == DEAD:
        state += " (its process was killed; what is stored is sound)"
    elif status.why and status.why != "all cases":
        state += f" ({status.why})"
    pace = [duration(activity.elapsed_s)]
    pace += [f"{activity.cases_per_s:,.1f} cases/s"] if activity.cases_per_s else []
    pace += [count(activity.workers, "worker")] if status.state == RUNNING else []
    pace += [f"{duration(activity.remaining_s)} left"] if activity.remaining_s else []
    pace += [activity.waiting] if activity.waiting else []
    lines = [f"{state}: {title(status)}", f"{counts(status)} ({', '.join(pace)})"]
    if status.mean_return is not None:
        lines.append(f"The mean return is {status.mean_return:,.1f}.")
    lines += filter(None, [status.oracle, status.about_box])
    if status.failures:
        lines.append(f"The first failure is case {status.first_failure}. The latest:")
        lines += [f"  {failure_line(failure)}" for failure in status.latest_failures]
    lines += [*about_nearest(status), *about_rate(status)]
    if status.errors or status.timeouts:
        lines.append("Errors and time-outs are neither passes nor failures; see their 'reason'.")
    if _nearly_all_fail(status) and not status.control:
        lines.append(
            "Nearly every case fails. Before you blame the agent, check that it has the "
            "normaliser, wrappers and environment version that it was trained with."
        )
    lines += status.about_control
    if status.control and status.control.failures and status.passes and not status.failures:
        lines.append("So the agent does fail, although none of this run's cases shows it.")
    lines += [f"Note: {notice}" for notice in status.notices if with_notices]
    return "\n".join([*lines, "", *next_steps(status, address)])


def _nearly_all_fail(status: Status) -> bool:
    cases, failures = status.in_box["cases"], status.in_box["failures"]
    return status.generator != "file" and cases >= FEWEST_TO_BLAME and failures > NEARLY_ALL * cases


def next_steps(status: Status, address: str | None) -> list[str]:
    run = status.run
    if status.state == RUNNING:
        return ["Follow it:", f"  {commands.status(run, watch=True)}"]
    if not status.can_resume:
        return ["Going on would not help. Correct the cause, and launch again."]
    if status.state != FINISHED:
        return ["Go on with:", f"  {commands.resume(run, address)}"]
    if status.nearest_failure and status.first_failure is not None:
        is_sought = status.widen or status.generator == "nearest"
        shown = status.nearest_failure["case_id"] if is_sought else status.first_failure
        return [
            *_unmeasured(status, address),
            "Next, find the cause:",
            f"  {commands.replay(run, shown, 'failure.mp4')}",
            f"  {commands.triage(run, address)}",
            f"  {commands.report(run)}",
            *_shortening(status, address),
        ]
    total = status.cases + status.unplayed
    if status.listed and status.cases < status.listed:
        return [
            f"No failures so far, but {status.listed - status.cases:,} of the {status.listed:,} "
            "listed cases were not played. Go on with:",
            f"  {commands.resume(run, address, total if total != status.planned else None)}",
        ]
    if status.generator == "file":
        judged = "" if status.passes == status.cases else " that could be judged"
        return [f"The agent failed none of the file's cases{judged}."]
    more = min(10 * total, limits.CASES) if status.planned == status.cases else None
    (first, command), *others = _ways_to_look_further(status, more, address).items()
    steps = [f"No failures found. To look further, {first}:", f"  {command}"]
    for way, command in others:
        steps += [f"or {way}:", f"  {command}"]
    return steps


def _ways_to_look_further(status: Status, cases: int | None, address: str | None) -> dict[str, str]:
    """Each way in words with its command, the most promising first."""
    run, ways = status.run, {}
    if status.has_untried_corners:
        # With the run's own seed, every second case would repeat one of PRT's.
        corners = commands.try_corners(run, status.seed + 1, status.corner_settings, address)
        ways["try the corners of the box"] = corners
    if status.wider_box and (widen := WIDEN * (status.widen or 1)) <= limits.WIDEN:
        ways["seek the nearest failure beyond the box"] = commands.seek_nearest(run, widen, address)
    ways["play more cases"] = commands.resume(run, address, cases)
    if status.wider_box and not status.widen:
        ways["search a wider box"] = commands.relaunch(run, status.wider_box, address=address)
    return ways


def _unmeasured(status: Status, address: str | None) -> list[str]:
    case_id = status.rate_basis.unmeasured_case if status.rate_basis else None
    if case_id is None:
        return []
    return [
        "Watch a failure that the rate may leave out:",
        f"  {commands.replay(status.run, case_id, 'unmeasured.mp4')}",
        "More cases may measure its share:",
        f"  {commands.resume(status.run, address, min(2 * status.cases, limits.CASES))}",
    ]


def _shortening(status: Status, address: str | None) -> list[str]:
    if not (shorter := status.shorter_episodes):
        return []
    seed = status.seed + 1 if status.generator != "file" else None
    setting = f"max_steps={shorter.max_steps}"
    return [
        f"All {status.failures:,} failures came within {count(shorter.longest_failure, 'step')}. "
        f"With {setting}, these cases would play {shorter.gain:.1f} times as fast. That misses any "
        f"later failure, which is up to {share(shorter.most_missed, 2)} of them (95% bound):",
        f"  {commands.relaunch(status.run, [setting], seed, address)}",
    ]


def lag_advice(status: Status) -> str | None:
    """If a generator's default lag leaves most of the running workers' lanes empty."""
    lanes = (status.lanes or 0) * status.activity.workers
    if not status.lag or status.lag != default_lag(status.generator):
        return None
    # A search needs to hear results many times in its run.
    suited = min(lanes, (status.planned or limits.CASES) // LEAST_ROUNDS, limits.LAG)
    if suited < 2 * status.lag:
        return None
    return (
        f"At its lag of {status.lag}, {status.generator} keeps at most {status.lag} of the "
        f"{lanes:,} lanes here busy. --set lag={suited} suits this run: it plays more episodes a "
        "second, but may need more cases for a failure. docs/performance.md has the figures."
    )
