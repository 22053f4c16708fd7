"""What a worker finds out before it plays: is the subject sound, and is lockstep faithful here?"""

import hashlib
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from prt_ray import limits
from prt_ray.records import Outcome
from prt_ray.rollout import lanes
from prt_ray.rollout.deadline import Overdue, deadline
from prt_ray.rollout.loaded import LoadedSetup, Request
from prt_ray.rollout.lockstep import LockstepLoop
from prt_ray.rollout.plain import PlainLoop
from prt_ray.rollout.runner import EpisodeRunner
from prt_ray.subjects.lunar_lander import LunarLander
from prt_ray.versions import differences, library_versions

# One wrong bit shows in the hash at once. A user's subject is played whole, since its case may
# first matter late in an episode, and so is the lander, since its lanes judge the landing.
BUILT_IN_PROBE_STEPS = 100

NOT_DETERMINISTIC = (
    "The subject is not deterministic: one case, played twice, gave two results, so failures may "
    "not replay. Draw all randomness from the seed that reset is given."
)
IGNORES_CASE = (
    "The subject seems to ignore its case: different cases gave the same episode. Apply the case "
    "in reset, after env.reset, and to env.unwrapped."
)
NOT_FAITHFUL = "Lockstep differs from the plain loop on this machine, so the plain loop is used."


@dataclass(frozen=True)
class Fingerprint:
    """Two machines with the same fingerprint can share a run."""

    versions: dict[str, str]
    canary: str | None
    """A hash of the probe episodes; None if they do not repeat."""
    probe_seed: int

    def differences(self, reference: "Fingerprint") -> list[str]:
        found = differences(self.versions, reference.versions)
        if reference.canary and self.canary != reference.canary:
            found.append("a canary episode with another hash")
        return found


@dataclass(frozen=True)
class SelfCheck:
    fingerprint: Fingerprint
    agent: str
    lanes: int
    notices: list[str] = field(default_factory=list)


def self_check(loaded: LoadedSetup, probe_seed: int = 0) -> tuple[EpisodeRunner, SelfCheck]:
    """The fastest runner that gives the plain loop's bits, and what was found on the way."""
    plain, probes = PlainLoop(loaded), _probes(loaded, probe_seed)
    outcomes = {probe.key: plain.play(probe) for probe in probes}
    results = [outcome.result for outcome in outcomes.values()]
    sound = [probe for probe in probes if outcomes[probe.key].was_judged]
    repeats = not sound or plain.play(sound[0]).result == outcomes[sound[0].key].result
    plain.close()

    notices = [] if repeats else [NOT_DETERMINISTIC]
    if len({tuple(probe.values) for probe in sound}) > 1 and len(set(results)) == 1:
        notices.append(IGNORES_CASE)
    make_lockstep = None
    if loaded.campaign.lockstep and sound and repeats and loaded.agent.batch_policy(1):
        make_lockstep = _faithful_lockstep(loaded, sound, outcomes)
        if not make_lockstep:
            notices.append(NOT_FAITHFUL)

    # An error's words may hold an address or a path, which differ between machines.
    hashed = [o.result if o.was_judged else o.verdict for o in outcomes.values()]
    canary = hashlib.sha256(repr(hashed).encode()).hexdigest()[:32] if repeats else None
    runner = EpisodeRunner(loaded, make_lockstep)
    fingerprint = Fingerprint(library_versions(), canary, probe_seed)
    return runner, SelfCheck(fingerprint, loaded.agent.description, runner.width, notices)


def _is_probed_whole(loaded: LoadedSetup) -> bool:
    return loaded.setup.is_custom or isinstance(loaded.subject, LunarLander)


def _probes(loaded: LoadedSetup, seed: int) -> list[Request]:
    domain, found = loaded.setup.domain, []
    steps = limits.STEPS if _is_probed_whole(loaded) else BUILT_IN_PROBE_STEPS
    for values in domain.from_unit(
        np.random.default_rng(seed).random((1000, len(domain)))
    ).tolist():
        try:
            if loaded.subject.is_valid(domain.decode(values)):
                found.append(values)
        except Exception:
            break  # the generator reports it
        if len(found) == 3:
            break
    return [Request(key, values, max_steps=steps) for key, values in enumerate(found)]


def _faithful_lockstep(
    loaded: LoadedSetup, probes: list[Request], expected: dict[int, Outcome]
) -> Callable[[], LockstepLoop] | None:
    step_s = min(expected[p.key].duration_s / (expected[p.key].steps or 1) for p in probes)
    steps = max(expected[probe.key].steps or 1 for probe in probes)
    episode_s = step_s * (steps if _is_probed_whole(loaded) else loaded.max_steps)
    policy_for = cache(loaded.agent.batch_policy)  # building one tries every batch size
    for make_lanes in lanes.candidates(loaded, episode_s):

        def make(make_lanes: Callable[[], lanes.Lanes] = make_lanes) -> LockstepLoop:
            made = make_lanes()
            policy = policy_for(made.width)
            assert policy
            return LockstepLoop(loaded, made, policy)

        try:
            with deadline(loaded.campaign.case_timeout * len(probes)):
                loop, waiting, endings = make(), deque(probes), []
                while waiting or loop.is_busy:
                    endings += loop.step(waiting)
        except (Overdue, Exception):
            continue
        if all(got and got.result == expected[probe.key].result for probe, got in endings):
            return make
    return None
