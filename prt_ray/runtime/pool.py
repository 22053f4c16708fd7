"""The elastic pool: starting workers, checking each against the run, and replacing the lost."""

import asyncio
import time
from collections import Counter
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any

import ray
from ray.exceptions import RayError

from prt_ray.errors import BadInput, RunAborted
from prt_ray.rollout.self_check import SelfCheck
from prt_ray.runtime import nodes
from prt_ray.runtime.backlog import Backlog
from prt_ray.runtime.dispatch import Dispatcher, WorkerHandle
from prt_ray.runtime.messages import STARTING_WORKERS, PoolPlan
from prt_ray.runtime.worker import Worker

MOST_FAILED_STARTS = 5
PATIENCE_S = 30.0
"""How long a cluster whose nodes are all left out gets to bring one that fits."""
START_UP_S = 5.0
"""A worker that takes longer to appear is taken to be waiting for a core."""
_RemoteWorker: Any = ray.remote(Worker)
_OPT_IN = "Match the run's versions and kind of CPU, or accept it with --set allow_mixed=true."


class Pool:
    def __init__(
        self,
        setups: Any,
        plan: PoolPlan,
        backlog: Backlog,
        dispatcher: Dispatcher,
        spawn: Callable[[Coroutine[Any, Any, None]], None],
    ) -> None:
        """`setups` is a reference into the object store."""
        self._setups, self._plan, self._spawn = setups, plan, spawn
        self._backlog, self._dispatcher = backlog, dispatcher
        self._home = nodes.own_node_id()
        self._nodes: dict[str, nodes.Node] = {}
        self._left_out: dict[str, Exception] = {}
        self._fitting: set[str] = set()
        self._slots = 0
        self._unplaced_since: dict[Any, float] = {}
        self._references = plan.references
        self._probe_seed = plan.references[0].probe_seed if plan.references else 0
        self._has_references = asyncio.Event()
        self.findings: list[SelfCheck] | None = None
        self.notices: dict[str, None] = {}
        self.mixed: dict[str, None] = {}

    @property
    def waiting(self) -> str | None:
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
            cores = self._count_cores(live)
            refusals = [self._left_out[node.id] for node in live if node.id in self._left_out]
            if refusals and self._plan.is_private:
                raise refusals[0]
            # A cluster that has had a fitting node may only have lost it to pre-emption.
            if cores or not refusals or self._fitting - self._left_out.keys():
                last_usable = time.monotonic()
            elif time.monotonic() - last_usable > PATIENCE_S:
                raise refusals[0]
            # Workers that wait for a core are the demand that Ray's autoscaler sees.
            spare = 0 if self._plan.is_private else max(1, cores // 4)
            wanted = min(self._plan.workers or cores + spare, max(1, self._backlog.useful_workers))
            for _ in range(self._slots, wanted):
                self._slots += 1
                self._spawn(self._keep_worker())
            placed = self._slots - len(self._unplaced_since)
            self._dispatcher.expected_workers = max(1, min(placed, cores))
            await asyncio.sleep(0.5)

    def _count_cores(self, live: list[nodes.Node]) -> int:
        for node in live:
            if node.id not in self._nodes and node.id != self._home:
                self._spawn(self._require_installation(node))
            self._nodes[node.id] = node
        return sum(node.cores for node in live if node.id not in self._left_out)

    async def _require_installation(self, node: nodes.Node) -> None:
        """A worker there would die before it could say where it was."""
        with suppress(RayError):
            if fault := await nodes.try_import(node.id):
                self._leave_out(node.id, BadInput, fault)

    async def _keep_worker(self, is_scout: bool = False) -> None:
        failed_starts: Counter[str | None] = Counter()
        while not (is_scout and self._references):
            actor = _RemoteWorker.options(**self._options(is_scout)).remote()
            node_id = self._home if is_scout or self._plan.is_private else None
            probe_seed = self._probe_seed
            try:
                node_id, host = await self._place(actor, needs_core=not is_scout)
                if node_id != self._home:
                    await self._has_references.wait()
                if node_id not in self._left_out:
                    probe_seed = self._probe_seed
                    found = await actor.prepare.remote(self._setups, probe_seed)
                    failed_starts.clear()
                    if self._admit(node_id, found) and not is_scout:
                        self._fitting.add(node_id)
                        lanes = max(it.lanes for it in found)
                        await self._dispatcher.serve(WorkerHandle(actor, host, lanes))
            except RayError as error:
                # By node, so that one which is broken or going down casts no blame on another.
                failed_starts[node_id] += 1
                if node_id and not self._references and probe_seed == self._probe_seed:
                    self._probe_seed += 1  # a probe case may be what kills it
                if node_id and failed_starts[node_id] >= MOST_FAILED_STARTS:
                    self._give_up_on(node_id, error)
                await asyncio.sleep(0.2 * min(failed_starts.total(), 25))
            finally:
                ray.kill(actor)

    def _options(self, is_scout: bool) -> dict[str, Any]:
        if is_scout:
            return nodes.on_node(self._home)
        avoided = {nodes.NODE_LABEL: f"!in({','.join(self._left_out)})"} if self._left_out else None
        return {"num_cpus": 1, "label_selector": avoided}

    async def _place(self, actor: Any, needs_core: bool) -> tuple[str, str]:
        if needs_core:
            self._unplaced_since[actor] = time.monotonic()
        try:
            return await actor.whereabouts.remote()
        finally:
            self._unplaced_since.pop(actor, None)

    def _admit(self, node_id: str, found: list[SelfCheck] | BadInput) -> bool:
        if isinstance(found, BadInput):
            if not self._references or self._plan.is_private:
                raise found
            self._leave_out(node_id, BadInput, str(found))
            return False
        if not self._references:
            self._references = [it.fingerprint for it in found]
            self._probe_seed = self._references[0].probe_seed
            self._has_references.set()
        if found[0].fingerprint.probe_seed != self._probe_seed:
            return False  # its probes were not the run's; the next worker's will be
        pairs = zip(found, self._references, strict=True)
        differences = {d: None for it, theirs in pairs for d in it.fingerprint.differences(theirs)}
        if differences and not self._plan.allow_mixed:
            self._leave_out(node_id, BadInput, f"it has {', '.join(differences)}. {_OPT_IN}")
            return False
        if differences:
            self.mixed[f"{self._name(node_id)} has {', '.join(differences)}"] = None
        self.findings = self.findings or found
        self.notices.update((notice, None) for it in found for notice in it.notices)
        return True

    def _give_up_on(self, node_id: str, error: RayError) -> None:
        cause = (
            f"its workers died {MOST_FAILED_STARTS} times in a row while loading the campaign and "
            "playing trial cases. Check that the subject does not crash the interpreter, and that "
            "there is memory for one worker a core."
        )
        if not self._references:
            raise RunAborted(f"This machine cannot run the campaign: {cause}") from error
        self._leave_out(node_id, RunAborted, cause)

    def _leave_out(self, node_id: str, kind: type[Exception], cause: str) -> None:
        name = self._name(node_id)
        self._left_out[node_id] = kind(f"No node can run the campaign. On {name}, {cause}")
        if not self._plan.is_private:
            self.notices[f"Left out {name}: {cause}"] = None

    def _name(self, node_id: str) -> str:
        if self._plan.is_private:
            return "this machine"
        known = self._nodes if node_id in self._nodes else {it.id: it for it in nodes.live_nodes()}
        return f"node {known[node_id].name if node_id in known else node_id[:8]}"
