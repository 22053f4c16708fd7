"""Real runs and triages, played in this process by the plain loop, for tests that need no Ray."""

import itertools
from pathlib import Path

from support import TOYS, setup_of

from prt_ray.generators import sources
from prt_ray.rollout.loaded import LoadedSetup, Request
from prt_ray.rollout.plain import PlainLoop
from prt_ray.rollout.runner import Way
from prt_ray.rollout.self_check import self_check
from prt_ray.rollout.trials import DiagnosisLoop, trial_notes
from prt_ray.setup import with_agent
from prt_ray.store.folder import Folder
from prt_ray.store.run import FINISHED, Run
from prt_ray.store.writer import Writer
from prt_ray.triaging import scenes
from prt_ray.triaging.examine import examine
from prt_ray.triaging.recording import record
from prt_ray.workflows.control import Rounds

PUZZLES = Path(__file__).with_name("puzzles.py")


def stored_run(folder, subject, cases, given=None, facts=None, setup=None, **settings):
    """A finished run of `subject`, on the generator's cases or on the array `given`."""
    setup = setup or setup_of(subject, **{"agent": f"{TOYS}:agent", "cases": cases} | settings)
    source = (
        sources.generated(setup.campaign, setup.domain, setup.validity, sources.History())
        if given is None
        else sources.ListedSource(given)
    )
    loop = PlainLoop(LoadedSetup(setup))
    writer = Writer.create(Folder(folder), setup, facts=facts)
    while writer.tally.cases < cases:
        for case in source.take(1):
            source.tell(outcome := loop.play(Request(0, case.values, source.summarise)))
            writer.append([(case, outcome)])
    writer.close(FINISHED, "all cases")
    return Run(folder)


def control_of(setup, runner=None):
    """The control's finding, as a launch of `setup` would have it."""
    runner, rounds = runner or self_check(LoadedSetup(setup))[0], Rounds(setup)
    while requests := rounds.next_requests().tolist():
        outcomes = runner.play(itertools.starmap(Request, enumerate(requests)), Way.CONTROL)
        rounds.add([outcomes[key] for key in range(len(requests))])
    return rounds.finding()


def diagnosed(loaded, force=False):
    """The remedy that a launch would seek if the trial fails. With `force`, also if it passes."""
    if not (force or loaded.subject.needs_diagnosis(trial_notes(loaded))):
        return None
    diagnosis = loaded.subject.diagnosis(loaded.nominal, loaded.setup.domain)
    loop = DiagnosisLoop(loaded)
    while requests := diagnosis.next_requests().tolist():
        diagnosis.add([loop.play(Request(0, request)) for request in requests])
    return diagnosis.remedy()


def triaged(run, budget=20_000, second_agent=None):
    setups = [run.setup()]
    if second_agent:
        setups.append(with_agent(setups[0], second_agent, None))
    loops = [PlainLoop(LoadedSetup(setup)) for setup in setups]

    def play(doing, cases, agent, plain):
        return [loops[agent].play(Request(0, case)) for case in cases.tolist()]

    found = examine(run, setups[0], play, budget, second_agent)
    found.save(run)
    scenes.save(run, list(record(setups[0], found)))
    return found
