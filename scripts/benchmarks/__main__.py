"""Run the benchmarks, and print each ratio's median and range over the repeats."""

import argparse
from collections.abc import Callable
from functools import partial
from statistics import median

from benchmarks import (
    Ratio,
    Repeat,
    generation,
    lost_workers,
    mujoco_rollouts,
    robots,
    rollouts,
    runtime,
    start_up,
)

BENCHMARKS: dict[str, Callable[[], Repeat]] = {
    **{name: partial(mujoco_rollouts.against_physics, name) for name in mujoco_rollouts.ROBOTS},
    "g1": robots.g1,
    "h1": robots.h1,
    "formats": mujoco_rollouts.formats,
    "lag": rollouts.lag,
    "two-workers": rollouts.two_workers,
    **{name: partial(rollouts.small, name) for name in rollouts.SMALL},
    "one-case": start_up.one_case,
    "first-fall": start_up.first_fall,
    "guards": start_up.guards,
    "first-launch": start_up.first_launch,
    "worker-memory": start_up.worker_memory,
    "prt": generation.against_numpy,
    "growth": generation.growth,
    "blocks": generation.blocks,
    "corners": generation.corners,
    "actors": runtime.sleeping_actors,
    "lost-workers": lost_workers.one_every_ten_seconds,
    "memory": runtime.long_run,
    "resume": runtime.resume,
}


def report(repeats: list[list[Ratio]]) -> None:
    for same in zip(*repeats, strict=True):
        ratios = [ratio.ours / ratio.baseline for ratio in same]
        ours = median(ratio.ours for ratio in same)
        baseline = median(ratio.baseline for ratio in same)
        print(
            f"{same[0].name}: {median(ratios):.3g}× ({min(ratios):.3g} to {max(ratios):.3g}, "
            f"n = {len(same)}); {ours:,.5g} against {baseline:,.5g} {same[0].unit}",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser("scripts/benchmark", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(BENCHMARKS))
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(BENCHMARKS):
        parser.error(f"unknown: {', '.join(unknown)}. Choose from {', '.join(BENCHMARKS)}.")
    for name in arguments.names or BENCHMARKS:
        try:
            repeat = BENCHMARKS[name]()
        except FileNotFoundError as error:
            print(f"{name}: not run. {error}")
            continue
        report([repeat() for _ in range(arguments.repeats)])
