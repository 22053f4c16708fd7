"""Measure how often the control tells a broken set-up, and how often it blames a sound one.

    python scripts/broken_setups.py breaks AGENT...    # twelve breaks for each MuJoCo agent
    python scripts/broken_setups.py sound AGENT...     # ten seeds for each

An AGENT is an RL Zoo folder, PATH@ENV, or the name of a built-in subject for its bundled agent.
What a break costs is measured on other seeds than the control's. Ray is not used.
"""

import sys
from collections import Counter
from pathlib import Path
from statistics import fmean
from typing import Any

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

import breaks
from in_process import control_of
from support import setup_of

from prt_ray import BadInput
from prt_ray.rollout.loaded import LoadedSetup, Request
from prt_ray.rollout.self_check import self_check
from prt_ray.setup import Setup
from prt_ray.subjects import BUILT_IN

SEEDS, MEASURED_EPISODES = 10, 40
COSTLY = 1 / 3
UNREACHABLE_RETURN = -1e9


def setup_for(agent: str, **settings: Any) -> Setup:
    if agent in BUILT_IN:
        return setup_of(agent, **settings)
    path, _, env = agent.partition("@")
    settings |= {"agent": path, "env": env or None, "subject": "gymnasium"}
    try:
        return setup_of(**settings)
    except BadInput:  # It has no oracle, as HalfCheetah has none.
        return setup_of(**settings, min_return=UNREACHABLE_RETURN)


def try_breaks(agents: list[str]) -> None:
    told: Counter[tuple[bool, bool]] = Counter()
    for agent in agents:
        for how in breaks.BREAKS:
            setup = setup_for(agent, **breaks.settings(how))
            assert setup.trained, f"{agent} does not record its training's return"
            runner = self_check(LoadedSetup(setup))[0]
            control = control_of(setup, runner).control
            others = runner.play(Request(i, [10**6 + i]) for i in range(MEASURED_EPISODES))
            mean = fmean(outcome.episode_return or 0.0 for outcome in others.values())
            cost = (setup.trained.mean - mean) / abs(setup.trained.mean)
            told[cost >= COSTLY, control.suspect] += 1
            verdict = "told" if control.suspect else "MISSED" if cost >= COSTLY else "not told"
            print(f"{agent}, {how}: costs {cost:.0%}, {verdict} in {control.episodes}", flush=True)
    for is_costly, kind in ((True, "a third or more"), (False, "less")):
        total = told[is_costly, True] + told[is_costly, False]
        print(f"Of {total} breaks that cost {kind}, {told[is_costly, True]} were told.")


def try_sound(agents: list[str]) -> None:
    alarms = 0
    for agent in agents:
        setups = [setup_for(agent, exec_seed=1000 * seed) for seed in range(SEEDS)]
        found = [control_of(setup).control for setup in setups]
        alarms += (own := sum(control.suspect for control in found))
        failing = sum(c.failures for c in found) / sum(c.episodes for c in found)
        print(
            f"{agent}: {own} alarms, {fmean(c.episodes for c in found):.0f} episodes each, "
            f"{failing:.0%} fail, return {fmean(c.mean_return for c in found):.0f} "
            f"against {found[0].trained_return}",
            flush=True,
        )
    print(f"{alarms} alarms in {SEEDS * len(agents)} controls.")


if __name__ == "__main__":
    if len(sys.argv) < 3 or sys.argv[1] not in ("breaks", "sound"):
        sys.exit(__doc__)
    (try_breaks if sys.argv[1] == "breaks" else try_sound)(sys.argv[2:])
