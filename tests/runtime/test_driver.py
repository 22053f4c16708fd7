"""The driver's side of the runtime, against a relay that follows a script."""

import pickle
import sys
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
from support import TOYS, setup_of

from prt_ray import cli
from prt_ray.errors import RunAborted
from prt_ray.records import PASS, Case, Outcome
from prt_ray.runtime import batches, client, driver
from prt_ray.runtime.client import Client
from prt_ray.runtime.connection import Connection, Placement
from prt_ray.runtime.messages import Update
from prt_ray.runtime.relay_messages import CentralLost, Signal
from prt_ray.setup import CASES
from prt_ray.study import plan

SHORT_OF_MEMORY = CentralLost("the node is running low on memory", for_memory=True)
CRASHED = CentralLost("its process has died", for_memory=False)
FINISHED = pickle.dumps(Update(rows={0: [(Case(0, [0.5, 0.5], []), Outcome(PASS))]}))


class Script:
    """Gives `answers` in turn, on a clock of its own, and keeps each request with its time."""

    def __init__(self, answers):
        self._answers, self.requests, self.now = iter(answers), [], 1.0
        self._is_asked = False

    def send(self, request):
        self.requests.append((self.now, request))
        self._is_asked = True

    def receive(self, seconds):
        self.now += seconds
        is_asked, self._is_asked = self._is_asked, False
        return next(self._answers) if is_asked else None

    is_head_silent = False


@pytest.fixture
def play(monkeypatch):
    def play(script, **settings):
        monkeypatch.setattr(driver, "Client", lambda *_: script)
        monkeypatch.setattr(driver, "time", SimpleNamespace(monotonic=lambda: script.now))
        setup = setup_of(f"{TOYS}:Corner", agent=f"{TOYS}:agent", **settings)
        runtime, updates = driver.Runtime(Connection(Placement(1)), [setup]), []
        batches.play(runtime, np.full((1, 2), 0.5), lambda _, update: updates.append(update))
        return setup, updates

    return play


def test_the_actors_get_neither_the_case_file_nor_a_request_for_logs(play, tmp_path):
    (tmp_path / "cases.csv").write_text("a,b\n0.5,0.5\n")
    setup, _ = play(script := Script([FINISHED]), from_file=str(tmp_path / "cases.csv"))
    ((_, request),) = script.requests
    assert pickle.loads(request.setups)[0].files.keys() == setup.files.keys() - {CASES}
    assert CASES in setup.files and pickle.loads(request.plan).log_level is None


def test_a_central_actor_that_is_killed_for_memory_restarts_after_growing_pauses(play):
    _, updates = play(script := Script([*12 * [SHORT_OF_MEMORY], FINISHED]))
    pauses = np.diff([now for now, _ in script.requests]).round()
    assert pauses[:4].tolist() == [2, 4, 8, 16] and max(pauses) == driver.LONGEST_PAUSE_S
    assert "memory is short" in updates[0].waiting and "Memory ran short" in updates[-1].notices[0]


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (SHORT_OF_MEMORY, "Memory has been short for 10m"),
        (pickle.dumps(Update(memory_kills=1)), "Memory has been short for 10m"),
        (CRASHED, "keeps dying. Ray says: its process has died"),
        (None, "has not started the central actor in 120 s"),
    ],
    ids=["central actor killed", "workers killed", "crashes", "silence"],
)
def test_losses_without_any_result_end_the_run_in_the_end(play, answer, message):
    with pytest.raises(RunAborted, match=message):
        play(Script(2000 * [answer]))


@pytest.mark.parametrize(
    ("signal", "message"),
    [(Signal.HEAD_ANSWERS, "head of the Ray cluster has not answered"), (Signal.NODE_LOST, "up")],
)
def test_a_silent_head_or_a_lost_node_ends_the_run(monkeypatch, signal, message):
    def start(_, pipe, exits):
        exits.enter_context(pipe)
        pipe.send(Signal.JOINED)
        pipe.send(signal)

    monkeypatch.setattr(Client, "_start_thread", start)
    monkeypatch.setattr(client, "HEAD_PATIENCE_S", 0.05)
    joined = Client(mock.Mock(is_borrowed=True, is_private=False), [])
    with pytest.raises(RunAborted, match=message):
        for _ in range(100):
            joined.receive(0.01)
    joined.close()


def test_a_relay_that_never_joins_ends_the_run(monkeypatch):
    monkeypatch.setattr(Client, "_start_thread", lambda _, pipe, exits: exits.enter_context(pipe))
    monkeypatch.setattr(client, "START_UP_PATIENCE_S", 0.05)
    with pytest.raises(RunAborted, match="could not be joined"):
        Client(mock.Mock(is_borrowed=True, is_private=False), [])


def test_an_aborted_study_prints_the_command_that_goes_on(monkeypatch):
    def lose_head(*_):
        raise RunAborted("The head is lost.")

    monkeypatch.setattr(plan, "read_study", lose_head)
    monkeypatch.setattr(sys, "argv", ["prt-ray", "study", "cartpole", "--out", "my study"])
    with pytest.raises(RunAborted, match="go on with: prt-ray study cartpole --out 'my study'"):
        cli.app(standalone_mode=False)
