"""Who is blamed for a lost worker. The workers here are scripts, so that each loss is exact."""

import asyncio
from collections import Counter

import numpy as np
import pytest
from ray.exceptions import ActorDiedError, ActorUnavailableError, OutOfMemoryError, RayActorError

from prt_ray.errors import RunHopeless
from prt_ray.records import PASS, Outcome
from prt_ray.rollout.deadline import Hang
from prt_ray.rollout.runner import Way
from prt_ray.runtime import dispatch
from prt_ray.runtime.backlog import Backlog
from prt_ray.runtime.dispatch import Dispatcher, WorkerHandle
from prt_ray.runtime.logs import Collector
from prt_ray.runtime.messages import Job, Reply
from prt_ray.runtime.worker import Whereabouts

CASES, PID, SIZE = 60, 77, 200 * 2**20
NODE_LOST = RayActorError(error_msg="The actor died because its node has died. Node Id: 0a")


def memory_kill(own_gigabytes, other_gigabytes):
    users = sorted([(own_gigabytes, PID), (other_gigabytes, 5)], reverse=True)
    return OutOfMemoryError(
        "1 worker(s) were killed due to the node running low on memory.\n"
        "Top 10 memory users: PID\tMEM(GB)\tCOMMAND\n"
        + "".join(f"{pid}\t{gigabytes:.2f}\tray::Worker\n" for gigabytes, pid in users)
    )


class Method:
    def __init__(self, function):
        self._function = function

    def remote(self, *arguments):
        call = asyncio.ensure_future(self._function(*arguments))
        call.add_done_callback(lambda _: call.cancelled() or call.exception())  # may go unawaited
        return call


class Actor:
    """`fate(how, case_id)` gives the error with which playing that case ends it, if any."""

    def __init__(self, fate, plays, error=None):
        self._fate, self._plays, self._error = fate, plays, error
        self.play, self.play_alone = Method(self._play), Method(self._play_alone)
        self.whereabouts = Method(lambda: self._play([], 0))

    async def _play(self, orders, seconds, how=None):
        await asyncio.sleep(0)
        for (_, case_id), _, way, *_ in orders:
            if not self._error:
                self._plays.append(
                    (played := how or ("plain" if way is Way.PLAIN else "usual"), case_id)
                )
                self._error = self._fate(played, case_id)
        if isinstance(self._error, RunHopeless):
            return Reply([], [], self._error)
        if self._error:
            raise self._error
        return Reply([(order[0], Outcome(PASS, duration_s=0.05)) for order in orders], [])

    async def _play_alone(self, order):
        return await self._play([order], 0, "alone")


def play(fate, workers=4, dead_on_arrival=range(0), timeout_s=1000):
    """The reasons of the cases that did not pass, and each play as (how, case_id)."""
    backlog, plays, started = Backlog(), [], 0
    backlog.open(0, Job(0, None, 0, CASES))
    backlog.extend_list(0, np.zeros((CASES, 1)))
    backlog.add(0, backlog.jobs[0].source.take(CASES))

    async def run():
        done = asyncio.get_running_loop().create_future()
        finish = lambda _: backlog.jobs or done.done() or done.set_result(None)  # noqa: E731
        dispatcher = Dispatcher(backlog, [timeout_s], Collector("test"), finish)

        async def keep_worker():
            nonlocal started
            while (started := started + 1) < 200:
                actor = Actor(fate, plays, ActorDiedError() if started in dead_on_arrival else None)
                where = Whereabouts("node", "host", PID, "record", "output")
                await dispatcher.serve(WorkerHandle(actor, where, 1, SIZE))
            raise AssertionError("the run never ends")

        slots = [asyncio.create_task(keep_worker()) for _ in range(workers)]
        for ended in (await asyncio.wait([done, *slots], return_when=asyncio.FIRST_COMPLETED))[0]:
            ended.result()

    asyncio.run(run())
    rows = backlog.collect()[0]
    assert [case.case_id for case, _ in rows] == list(range(CASES))
    return {case.case_id: got.reason for case, got in rows if got.verdict != PASS}, plays


def dying(error, times=1000):
    """Case 20 meets `error` the first `times` times that it is played."""
    errors = iter([error] * times)
    return lambda how, case_id: next(errors, None) if case_id == 20 else None


def test_after_one_loss_no_case_is_isolated():
    reasons, plays = play(dying(ActorDiedError(), times=1))
    assert not reasons and {how for how, _ in plays} == {"usual"}


@pytest.mark.parametrize("workers", [1, 4])
@pytest.mark.parametrize("error", [ActorDiedError(), memory_kill(9.5, 0.3)])
def test_a_case_that_always_kills_is_replayed_then_isolated_and_alone_blamed(error, workers):
    reasons, plays = play(dying(error), workers)
    assert reasons == {20: "killed its worker"}
    assert [how for how, case_id in plays if case_id == 20] == 2 * ["usual"] + 3 * ["alone"]


def test_dealing_goes_on_while_suspects_are_isolated():
    _, plays = play(lambda how, case_id: ActorDiedError() if case_id == 0 else None)
    alone = [index for index, (how, _) in enumerate(plays) if how == "alone"]
    assert "usual" in {how for how, _ in plays[alone[0] : alone[-1]]}


@pytest.mark.parametrize(
    "error",
    [
        pytest.param(NODE_LOST, id="node lost"),
        pytest.param(ActorUnavailableError("cut off", None), id="unreachable"),
        pytest.param(memory_kill(0.2, 9.5), id="another process's spike"),
        pytest.param(memory_kill(0.3, 0.1), id="the largest, but as large as ever"),
        pytest.param(memory_kill(3.1, 2.9), id="one of too many large workers"),
    ],
)
def test_losses_with_another_cause_never_count_against_a_case(error):
    reasons, plays = play(dying(error, times=20))
    assert not reasons and {how for how, _ in plays} == {"usual"}


def test_workers_that_were_dead_before_they_got_a_case_cast_no_blame():
    assert not play(lambda *_: None, workers=1, dead_on_arrival=range(1, 20))[0]


@pytest.mark.parametrize("hangs_in_lockstep", [False, True])
def test_a_hang_in_compiled_code_is_timed_out_from_the_record(monkeypatch, hangs_in_lockstep):
    records = []

    def fate(how, case_id):
        if case_id == 20:
            key = "" if hangs_in_lockstep and how == "usual" else "(0, 20)"
            records.append(Hang(key, "its stacks"))
            return ActorDiedError()
        return None

    async def read(node_id, reader, path):
        return records[-1]

    monkeypatch.setattr(dispatch.nodes, "read", read)
    reasons, plays = play(fate, timeout_s=1e-9)
    assert reasons == {20: "no result within 1e-09 s"}
    assert Counter(how for how, case_id in plays if case_id == 20) == Counter(
        usual=1, plain=hangs_in_lockstep
    )


def test_a_worker_that_finds_the_run_hopeless_ends_it():
    with pytest.raises(RunHopeless, match="lockstep differs"):
        play(dying(RunHopeless("lockstep differs")))
