"""The pool, on a Ray whose workers never appear."""

import asyncio
from unittest import mock

import pytest

from prt_ray.errors import RunAborted
from prt_ray.runtime import nodes, pool
from prt_ray.runtime.messages import PoolPlan


@pytest.mark.parametrize(("is_private", "ending"), [(True, RunAborted), (False, TimeoutError)])
def test_only_a_cluster_is_waited_for_without_end(monkeypatch, is_private, ending):
    worker = mock.Mock()
    worker.options().remote().whereabouts.remote = lambda: asyncio.Event().wait()
    monkeypatch.setattr(pool, "_RemoteWorker", worker)
    monkeypatch.setattr(pool, "ray", mock.Mock())
    monkeypatch.setattr(pool, "LOOK_S", 0.01)
    monkeypatch.setattr(pool, "START_UP_PATIENCE_S", 0.015)
    monkeypatch.setattr(nodes, "own_node_id", lambda: "home")
    monkeypatch.setattr(nodes, "live_nodes", lambda: [nodes.Node("home", "home", 1)])
    plan, tasks = PoolPlan(1, is_private, False, [None], None), []
    backlog, dispatcher = mock.Mock(useful_workers=1), mock.Mock(workers=[])

    def spawn(work):
        tasks.append(asyncio.create_task(work))

    running = pool.Pool(None, plan, backlog, dispatcher, mock.Mock(), spawn).run()
    with pytest.raises(ending, match="no worker" if is_private else None):
        asyncio.run(asyncio.wait_for(running, 60 if is_private else 0.3))
