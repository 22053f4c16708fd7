"""The elastic pool: starting workers, checking each against the run, and replacing the lost."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Callable, Coroutine
from typing import Any

import ray
from ray.exceptions import RayError

from prt_ray import commands, limits
from prt_ray.errors import BadInput, RunAborted, describe
from prt_ray.rollout.self_check import SelfCheck
from prt_ray.runtime import logs, losses, nodes
from prt_ray.runtime.backlog import Backlog
from prt_ray.runtime.cores import usable_cores
from prt_ray.runtime.dispatch import Dispatcher, WorkerHandle
from prt_ray.runtime.messages import STARTING_WORKERS, PoolPlan
from prt_ray.runtime.processes import START_UP_PATIENCE_S
from prt_ray.runtime.worker import Whereabouts, Worker, try_import

LOOK_S = 0.5
MOST_FAILED_STARTS = 5
PATIENCE_S = 30.0
"""How long a cluster whose nodes are all left out gets to bring one that fits."""
START_UP_S = 5.0
"""A worker that takes longer to appear is taken to be waiting for a core."""
STARTS_A_CORE = 4
"""On one machine, more workers starting at once would outlast Ray's patience with each."""
LONGEST_MEMORY_PAUSE_S = 60.0
_RemoteWorker: Any = ray.remote(Worker)
_OPT_IN = (
    "Match the run's versions, kind of CPU and PYTHONHASHSEED, and any file that your code reads. "
    "Or accept it with --set allow_mixed=true, or in a triage with --allow-mixed."
)

logger = logging.getLogger(__name__)


class Pool:
    """Keeps as many workers as the cluster and the backlog can use, and hands each to dispatch."""

    def __init__(
        self,
        setups: Any,
        plan: PoolPlan,
        backlog: Backlog,
        dispatcher: Dispatcher,
        log: logs.Collector,
        spawn: Callable[[Coroutine[Any, Any, None]], None],
    ) -> None:
        """`setups` is a reference into the object store."""
        self._setups, self._plan, self._spawn = setups, plan, spawn
        self._backlog, self._dispatcher, self._log = backlog, dispatcher, log
        self._home = nodes.own_node_id()
        self._nodes: dict[str, nodes.Node] = {}
        self._left_out: dict[str, Exception] = {}
        self._fitting: set[str] = set()
        self._slots = 0
        self._unplaced_since: dict[Any, float] = {}
        self._starts = asyncio.Semaphore(
            STARTS_A_CORE * usable_cores() if plan.is_private else 2 * limits.WORKERS
        )
        self._stalled_s = 0.0
        self._paused_for_memory = 0
        known = [reference for reference in plan.references if reference]
        self._references = known if all(plan.references) else None
        self._probe_seed = known[0].probe_seed if known else 0
        self._has_references = asyncio.Event()
        self.findings: list[SelfCheck] | None = None
        self.notices: dict[str, None] = {}
        self.mixed: dict[str, None] = {}
        self.memory_kills = 0

    @property
    def waiting(self) -> str | None:
        if self._paused_for_memory:
            return "memory is short, so Ray has killed workers; they start again after a pause"
        ready, now = len(self._dispatcher.workers), time.monotonic()
        short = sum(now - since > START_UP_S for since in self._unplaced_since.values())
        if short and not self._plan.is_private and (self._plan.workers or not ready):
            cores = "1 more core" if short == 1 else f"{short:,} more cores"
            return f"waiting for the cluster to free or add {cores}"
        return None if ready else STARTING_WORKERS

    async def run(self) -> None:
        if self._references:
            self._has_references.set()
        elif not self._plan.is_private:
            # The driver's machine defines the run, and may have no core to give a worker.
            self._spawn(self._keep_worker(is_scout=True))
        last_usable = time.monotonic()
        live: list[nodes.Node] = []
        while True:
            if not (live and self._plan.is_private):  # a private Ray never gains a node
                live = await asyncio.to_thread(nodes.live_nodes)
            self._note_nodes(live)
            cores = sum(node.cores for node in live if node.id not in self._left_out)
            reasons = [self._left_out[node.id] for node in live if node.id in self._left_out]
            if reasons and self._plan.is_private:
                raise reasons[0]
            # A cluster that has had a fitting node may only have lost it to pre-emption.
            if cores or not reasons or self._fitting - self._left_out.keys():
                last_usable = time.monotonic()
            elif time.monotonic() - last_usable > PATIENCE_S:
                raise reasons[0]
            # Workers that wait for a core are the demand that Ray's autoscaler sees.
            spare = 0 if self._plan.is_private else max(1, cores // 4)
            wanted = min(self._plan.workers or cores + spare, max(1, self._backlog.useful_workers))
            for _ in range(self._slots, wanted):
                self._slots += 1
                self._spawn(self._keep_worker())
            placed = self._slots - len(self._unplaced_since)
            self._dispatcher.expected_workers = max(1, min(placed, cores))
            self._require_workers_to_appear()
            await asyncio.sleep(LOOK_S)

    def _require_workers_to_appear(self) -> None:
        """A private Ray has a core for each, so one that never appears has died as it started."""
        is_stalled = self._plan.is_private and self._unplaced_since and not self._dispatcher.workers
        self._stalled_s = self._stalled_s + LOOK_S if is_stalled else 0.0
        if self._stalled_s > START_UP_PATIENCE_S:
            raise RunAborted(
                f"Ray has started no worker in {START_UP_PATIENCE_S:g} s. Check the machine's "
                f"memory and its limit on processes, and try: {commands.doctor()}"
            )

    def _note_nodes(self, live: list[nodes.Node]) -> None:
        for node in live:
            if node.id not in self._nodes and node.id != self._home:
                self._spawn(self._require_installation(node))
            self._nodes[node.id] = node

    async def _require_installation(self, node: nodes.Node) -> None:
        """A worker there would die before it could say where it was."""
        try:
            if fault := await try_import(node.id):
                self._leave_out(node.id, BadInput, fault)
        except RayError as error:
            logger.info("Cannot tell whether %s has prt-ray: %s", node.name, describe(error))

    async def _keep_worker(self, is_scout: bool = False) -> None:
        """Keep one worker alive. A scout only finds the references, and plays no case."""
        failed_starts: Counter[str | None] = Counter()
        memory_pause_s = 1.0
        while not (is_scout and self._references):
            node_id = self._home if is_scout or self._plan.is_private else None
            started, probe_seed = time.monotonic(), self._probe_seed
            actor, where, worker, loss = None, None, None, None
            try:
                async with self._starts:
                    options = self._options(is_scout)
                    actor = _RemoteWorker.options(**options).remote(self._plan.log_level)
                    where = await self._place(actor, needs_core=not is_scout)
                node_id = where.node_id
                if node_id != self._home:
                    await self._has_references.wait()
                if node_id not in self._left_out:
                    probe_seed = self._probe_seed
                    worker = await self._prepare(actor, where, probe_seed)
                    failed_starts.clear()
                    if worker and not is_scout:
                        self._fitting.add(node_id)
                        loss = await self._dispatcher.serve(worker)
            except RayError as error:
                logger.info("Lost %s before it could play: %s", where or "a worker", loss := error)
                if not losses.is_memory_kill(error):
                    # By node, so that one which is broken or going down casts no blame on another.
                    failed_starts[node_id] += 1
                is_new = not (self._references or any(self._plan.references))
                if node_id and is_new and probe_seed == self._probe_seed:
                    self._probe_seed += 1  # a probe case may be what kills it
            finally:
                if actor:
                    ray.kill(actor)
            if loss and where and self._plan.log_level and not losses.is_unreachable(loss):
                await self._log_last_words(where)
            if loss and losses.is_memory_kill(loss):
                # A new shortage, or one that ended with this worker, needs no long pause.
                if time.monotonic() - started > 2 * LONGEST_MEMORY_PAUSE_S or (
                    worker and losses.took_the_memory(loss, worker.where.pid, worker.bytes_at_start)
                ):
                    memory_pause_s = 1.0
                memory_pause_s = min(2 * memory_pause_s, LONGEST_MEMORY_PAUSE_S)
                await self._pause_for_memory(node_id, memory_pause_s)
            elif node_id and failed_starts[node_id] >= MOST_FAILED_STARTS:
                self._give_up_on(node_id)
            await asyncio.sleep(0.2 * min(failed_starts.total(), 25))

    async def _prepare(
        self, actor: Any, where: Whereabouts, probe_seed: int
    ) -> WorkerHandle | None:
        """None if the worker does not fit the run."""
        found = await actor.prepare.remote(self._setups, probe_seed)
        size, lines = await actor.report.remote()
        self._log.add(lines)
        if not self._admit(where.node_id, found):
            return None
        lanes = max(check.lanes for check in found)
        logger.debug("Admitted %s: %d lanes, %d MiB.", where, lanes, size // limits.MIB)
        return WorkerHandle(actor, where, lanes, size)

    async def _log_last_words(self, where: Whereabouts) -> None:
        output = await nodes.read(where.node_id, logs.last_words, where.output)
        self._log.add(logs.printed(str(where), output or ""))

    async def _pause_for_memory(self, node_id: str | None, seconds: float) -> None:
        name = self._name(node_id) if node_id else "a node"
        notice = (
            f"Memory ran short on {name}, so Ray killed workers. Their cases are played again. "
            "If this goes on, free some memory or give fewer --workers."
        )
        self.notices[notice] = None
        self.memory_kills += 1
        self._paused_for_memory += 1
        await asyncio.sleep(seconds)
        self._paused_for_memory -= 1

    def _options(self, is_scout: bool) -> dict[str, Any]:
        if is_scout:
            return nodes.on_node(self._home)
        avoided = {nodes.NODE_LABEL: f"!in({','.join(self._left_out)})"} if self._left_out else None
        return {"num_cpus": 1, "label_selector": avoided}

    async def _place(self, actor: Any, needs_core: bool) -> Whereabouts:
        if needs_core:
            self._unplaced_since[actor] = time.monotonic()
        try:
            return await actor.whereabouts.remote()
        finally:
            self._unplaced_since.pop(actor, None)
            self._stalled_s = 0.0

    def _admit(self, node_id: str, found: list[SelfCheck] | BadInput) -> bool:
        if isinstance(found, BadInput):
            if not self._references or self._plan.is_private:
                raise found
            self._leave_out(node_id, BadInput, str(found))
            return False
        if not self._references:
            given = zip(self._plan.references, found, strict=True)
            self._references = [known or check.fingerprint for known, check in given]
            self._probe_seed = found[0].fingerprint.probe_seed
            self._has_references.set()
        if found[0].fingerprint.probe_seed != self._probe_seed:
            logger.info("A worker played other trial cases than the run's, and is replaced.")
            return False
        pairs = zip(found, self._references, strict=True)
        differences = dict.fromkeys(
            text for check, theirs in pairs for text in check.fingerprint.differences(theirs)
        )
        if differences and not self._plan.allow_mixed:
            self._leave_out(node_id, BadInput, f"it has {', '.join(differences)}. {_OPT_IN}")
            return False
        if differences:
            self.mixed[f"{self._name(node_id)} has {', '.join(differences)}"] = None
        self.findings = self.findings or found
        self.notices.update((notice, None) for check in found for notice in check.notices)
        return True

    def _give_up_on(self, node_id: str) -> None:
        cause = (
            f"its workers died {MOST_FAILED_STARTS} times in a row while loading the campaign and "
            "playing trial cases. Check that the subject does not crash or hang the interpreter, "
            "and that there is memory for one worker a core. --verbose shows their last words."
        )
        if not self._references:
            raise RunAborted(f"This machine cannot run the campaign: {cause}")
        self._leave_out(node_id, RunAborted, cause)

    def _leave_out(self, node_id: str, kind: type[Exception], cause: str) -> None:
        name = self._name(node_id)
        self._left_out[node_id] = kind(f"No node can run the campaign. On {name}, {cause}")
        if not self._plan.is_private:
            self.notices[f"Left out {name}: {cause}"] = None

    def _name(self, node_id: str) -> str:
        if self._plan.is_private:
            return "this machine"
        if node_id not in self._nodes:
            self._note_nodes(nodes.live_nodes())
        return f"node {self._nodes[node_id].name if node_id in self._nodes else node_id[:8]}"
