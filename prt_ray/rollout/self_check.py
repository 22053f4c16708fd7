"""What a worker finds out before it plays: is the subject sound, and is lockstep faithful here?"""

import copy
import hashlib
import logging
import pickle
import sys
import time
from collections import deque
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np

from prt_ray import limits
from prt_ray.records import Outcome
from prt_ray.rollout import input_check, lanes, outside_files
from prt_ray.rollout.case_env import CaseEnv
from prt_ray.rollout.deadline import Overdue, deadline
from prt_ray.rollout.effects import effect_notes
from prt_ray.rollout.loaded import LoadedSetup, Request
from prt_ray.rollout.lockstep import LockstepLoop
from prt_ray.rollout.plain import PlainLoop
from prt_ray.rollout.runner import EpisodeRunner
from prt_ray.rollout.shared_state import SharedState
from prt_ray.rollout.trials import trial_notes
from prt_ray.setup import Setup
from prt_ray.subjects.built_in import BuiltInSubject
from prt_ray.subjects.lanes import Lanes
from prt_ray.text import listed
from prt_ray.versions import differences, library_versions

log = logging.getLogger(__name__)

PROBES = 3
STEPS_TO_SHOW_RANDOMNESS = 200
LONGEST_SECOND_LOADING_S = 10.0
"""Code that loads more slowly may hold a large model, so it is not loaded twice."""

NOT_DETERMINISTIC = (
    "The subject is not deterministic: one case, played twice, gave two results, so failures may "
    "not replay. Draw all randomness from the seed that reset is given: from the environment's "
    "np_random, and not from np.random."
)
RANDOM_AGENT = (
    "The agent is not deterministic: shown the same observations twice, it took different actions, "
    "so failures may not replay. Make it take its likeliest action. If it keeps a memory, write it "
    "as a class, which is made anew for each episode."
)
IGNORES_CASE = (
    "The subject seems to ignore its case: different cases gave the same episode. Apply the case "
    "in reset, after env.reset, and to env.unwrapped."
)
ALL_ALIKE = (
    "Different cases gave the same episode, so this campaign may be playing one episode many "
    "times. Give the campaign's [vary] something that matters here, such as action_delay = [0, 2]."
)
SHARES_STATE = (
    "An episode changes {}, which all episodes would share in lockstep, so they are played one at "
    "a time. The results are right, but come more slowly. Keep such state on self or on the "
    "environment, and draw from env.np_random."
)
RANDOM_WHEN_LOADED = (
    "Your code is not deterministic: loaded twice, it gave two results for one case, so no other "
    "launch or replay will repeat these. Seed whatever it draws while it is imported, and check "
    "that a network's weights are loaded."
)
READS_OUTSIDE = (
    "Your code reads {}, which the run does not hold. So it cannot be replayed elsewhere, or "
    "after that changes. List the file under 'include', and open it relative to __file__."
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
    outside_files: dict[str, str] = field(default_factory=dict)
    """The checksum of each file that the user's code read, and that the setup does not hold."""


def load_and_check(setup: Setup, probe_seed: int = 0) -> tuple[EpisodeRunner, SelfCheck]:
    """`self_check`, and a search for what else than the setup decides the user's code."""
    if not setup.code.has_files:
        return self_check(_load(setup), probe_seed)
    with outside_files.watching() as read:
        loaded, is_random = _load_twice(setup, probe_seed)
        runner, found = self_check(loaded, probe_seed)
    notices = list(found.notices)
    if is_random and found.fingerprint.canary:
        notices.append(RANDOM_WHEN_LOADED)
    if read:
        notices.append(READS_OUTSIDE.format(listed(list(read), 3)))
    return runner, replace(found, notices=notices, outside_files=read)


def _load(setup: Setup) -> LoadedSetup:
    loaded = LoadedSetup(setup)
    if torch := sys.modules.get("torch"):
        torch.set_num_threads(1)  # Sums over several threads round by the number of cores.
    return loaded


def _load_twice(setup: Setup, probe_seed: int) -> tuple[LoadedSetup, bool]:
    """The loaded setup, and whether a case had another result under an earlier loading."""

    def trial(loaded: LoadedSetup) -> list[tuple[Any, ...]]:
        with closing(PlainLoop(loaded)) as loop:
            probes = _probes(loaded, probe_seed)[:1]
            outcomes = [loop.play(p._replace(max_steps=STEPS_TO_SHOW_RANDOMNESS)) for p in probes]
        return [outcome.result for outcome in outcomes if outcome.was_judged]

    started, first = time.perf_counter(), _load(setup)
    if time.perf_counter() - started > LONGEST_SECOND_LOADING_S or not (before := trial(first)):
        return first, False
    try:
        second = _load(replace(setup))
    except Exception as error:
        log.info("The user's code cannot be loaded twice: %r", error, exc_info=True)
        setup.code.activate()
        return first, False
    return second, trial(second) not in ([], before)


def self_check(loaded: LoadedSetup, probe_seed: int = 0) -> tuple[EpisodeRunner, SelfCheck]:
    """The fastest runner that gives the plain loop's bits, and what was found on the way."""
    plain, probes = PlainLoop(loaded), _probes(loaded, probe_seed)
    shared = SharedState(loaded.subject, loaded.setup.code)

    def play(probe: Request) -> Outcome:
        outcome = plain.play(probe, shared)
        shared.finish()
        return outcome

    outcomes = {probe.key: play(probe) for probe in probes}
    sound = [probe for probe in probes if outcomes[probe.key].was_judged]
    repeats = not sound or play(sound[0]).result == outcomes[sound[0].key].result

    notices = [*loaded.agent.notes, *trial_notes(loaded), *input_check.beyond_training(loaded)]
    if not repeats:
        notices.append(RANDOM_AGENT if _is_agent_random(loaded, sound[0]) else NOT_DETERMINISTIC)
    elif sound:
        notices += input_check.changed_constants(loaded)
        notices += effect_notes(loaded, [probe.values for probe in sound])
    results = {outcome.result for outcome in outcomes.values()}
    if len({tuple(probe.values) for probe in sound}) > 1 and len(results) == 1:
        is_own_case = (
            loaded.setup.is_custom and loaded.nominal.own.keys() & loaded.setup.domain.names
        )
        notices.append(IGNORES_CASE if is_own_case else ALL_ALIKE)
    plain.close()

    make_lockstep, whole_s = None, _whole_episode_s(loaded, [outcomes[p.key] for p in sound])
    if obstacle := _obstacle_to_lockstep(loaded, bool(sound), repeats):
        log.info("Lockstep is not used, because %s.", obstacle)
    elif shared.changed:
        notices.append(SHARES_STATE.format(listed(list(shared.changed), 3)))
    else:
        make_lockstep = _faithful_lockstep(loaded, sound, outcomes, whole_s)
        if not make_lockstep and loaded.is_batched:
            notices.append(NOT_FAITHFUL)

    # An error's words may hold an address or a path, which differ between machines.
    hashed = [o.result if o.was_judged else o.verdict for o in outcomes.values()]
    canary = hashlib.sha256(repr(hashed).encode()).hexdigest()[:32] if repeats else None
    episode_s = max((outcomes[probe.key].duration_s for probe in sound), default=0.0)
    runner = EpisodeRunner(loaded, make_lockstep, episode_s, whole_s)
    fingerprint = Fingerprint(library_versions(), canary, probe_seed)
    return runner, SelfCheck(fingerprint, loaded.agent.description, runner.width, notices)


def _probe_steps(loaded: LoadedSetup) -> int | None:
    """One wrong bit shows in the hash at once, but a user's case may first matter late."""
    subject = loaded.subject
    if loaded.setup.is_custom or loaded.campaign.vary or not isinstance(subject, BuiltInSubject):
        return None
    return subject.probe_steps


def _whole_episode_s(loaded: LoadedSetup, judged: list[Outcome]) -> float:
    """About how long the plain loop takes for an episode that is not cut short as a probe is."""
    step_s = min((outcome.duration_s / (outcome.steps or 1) for outcome in judged), default=0.0)
    steps = max((outcome.steps or 1 for outcome in judged), default=0)
    return step_s * (loaded.max_steps if _probe_steps(loaded) else steps)


def _probes(loaded: LoadedSetup, seed: int) -> list[Request]:
    domain, is_valid, found = loaded.setup.domain, loaded.setup.validity, []
    points = np.random.default_rng(seed).random((1000, len(domain)))
    for values in domain.from_unit(points).tolist():
        try:
            if not is_valid or is_valid(domain.decode(values)):
                found.append(values)
        except Exception:
            break  # the generator reports it
        if len(found) == PROBES:
            break
    steps = _probe_steps(loaded) or limits.STEPS
    return [Request(key, values, max_steps=steps) for key, values in enumerate(found)]


def _is_agent_random(loaded: LoadedSetup, probe: Request) -> bool:
    """Whether a second policy, shown an episode's observations, acts unlike the first."""
    case_env, steps = CaseEnv(loaded), []
    try:
        with deadline(loaded.campaign.case_timeout):
            policy, is_over = loaded.agent.policy(), False
            conditions = loaded.setup.conditions(probe.values)
            observation = case_env.start(conditions, STEPS_TO_SHOW_RANDOMNESS)
            while not is_over:
                shown, action = copy.deepcopy(observation), policy(observation)
                steps.append((shown, pickle.dumps(action)))
                observation, _, terminated, truncated, _ = case_env.env.step(action)
                is_over = terminated or truncated
            policy = loaded.agent.policy()
            return any(pickle.dumps(policy(shown)) != action for shown, action in steps)
    except (Overdue, Exception) as error:
        log.info("The check of the agent for randomness raised %r", error, exc_info=True)
        return False
    finally:
        case_env.close()


def _obstacle_to_lockstep(loaded: LoadedSetup, has_result: bool, repeats: bool) -> str | None:
    if not loaded.campaign.lockstep:
        return "the campaign sets lockstep = false"
    if not has_result:
        return "no trial case could be judged"
    if not repeats:
        return "a trial case did not repeat"
    if not (loaded.is_batched or lanes.own_lanes(loaded)):
        return f"{loaded.agent.description} cannot be run on many observations with the same bits"
    return None


def _faithful_lockstep(
    loaded: LoadedSetup, probes: list[Request], expected: dict[int, Outcome], episode_s: float
) -> Callable[[], LockstepLoop] | None:
    policy_for = cache(loaded.agent.lane_policy)  # building one tries every batch size
    for make_lanes in lanes.candidates(loaded, episode_s):

        def make(make_lanes: Callable[[], Lanes] = make_lanes) -> LockstepLoop:
            made = make_lanes()
            return LockstepLoop(loaded, made, policy_for(made.width) if loaded.is_batched else None)

        try:
            with deadline(loaded.campaign.case_timeout * len(probes)):
                loop, waiting, endings = make(), deque(probes), []
                while waiting or loop.is_busy:
                    endings += loop.step(waiting)
        except (Overdue, Exception) as error:
            log.info("Some lanes raised %r on the trial cases.", error, exc_info=True)
            continue
        name = type(loop.lanes).__name__
        if all(got and got.result == expected[probe.key].result for probe, got in endings):
            log.info("Lockstep plays %d episodes at once, in %s.", loop.width, name)
            return make
        log.info("%s are not used, because they differ from the plain loop.", name)
    return None
