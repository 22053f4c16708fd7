"""Campaigns on a real Ray cluster, whose worker nodes can see neither the inputs nor the run."""

import json
import re
import sys
import time
from datetime import UTC, datetime

import pytest
from netns import PATIENCE_S, QUICK_HEALTH_CHECKS, RAY, Cluster, why_impossible
from support import PRT_RAY, ROOT, TOYS, cli, results, stored, toy, wait_for

import prt_ray
from prt_ray.store.run import Run
from prt_ray.store.status import read_status

CORNER = [*toy("Corner"), "--generator", "random"]  # PRT would load its compiler at each start
DRIFTING = [f"{TOYS.with_name('cluster_toys.py')}:Drifting", "--agent", f"{TOYS}:agent"]

OWN_MODULE = """
from gymnasium.envs.classic_control import PendulumEnv

class Light(PendulumEnv):
    def __init__(self):
        super().__init__(g=2.0)
"""
FROM_MEMORY = """
import sys
sys.path.insert(0, {runs!r})
import gymnasium as gym, prt_ray
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

gym.register("Light-v0", "mine:Light", max_episode_steps=10)
model = PPO("MlpPolicy", VecNormalize(make_vec_env(lambda: gym.make("Light-v0"))), n_steps=64)
place = dict(address={address!r}, workers=1, out={runs!r} + "/live")
results = prt_ray.launch(agent=model.learn(64), min_return=-999, cases=4, control=False, **place)
assert results["verdict"].to_pylist() == ["pass"] * 4 and prt_ray.replay(results, 3)["matches"]
"""


@pytest.fixture(scope="class")
def runs(tmp_path_factory):
    return tmp_path_factory.mktemp("runs")


@pytest.fixture(scope="class")
def cluster(request, runs, tmp_path_factory):
    if reason := why_impossible():
        pytest.skip(reason)
    logs = tmp_path_factory.mktemp("logs")
    cluster = Cluster(logs, private=[runs, TOYS.parent], variables=request.cls.ray_variables)
    try:
        cluster.start_head()
        yield cluster
    finally:
        cluster.close()


def _finished(row):
    return row["finished_at"].replace(tzinfo=UTC)


class Campaign:
    """One that goes on until it is stopped, so that no test has to race it."""

    def __init__(self, cluster, run, *words, **variables):
        self.run, self._log = run, run.with_suffix(".log")
        endless = ["--cases", 1_000_000, "--set", "subject_args.sleep=0.02"]
        command = [*PRT_RAY, "launch", *words, *endless, "--address", cluster.address, "--out", run]
        with self._log.open("w") as log:
            self._driver = cluster.head.start(*command, "--json", stderr=log, **variables)

    @property
    def said(self):
        return self._log.read_text()

    @property
    def workers(self):
        return read_status(Run(str(self.run))).activity.workers

    @property
    def manifest(self):
        return json.loads((self.run / "manifest.json").read_text())

    def nodes(self, since=None):
        """The nodes that have played a stored case."""
        rows = prt_ray.open_run(self.run).to_pylist() if stored(self.run) else []
        return {row["node"] for row in rows if not since or _finished(row) > since}

    def wait_for(self, condition):
        def holds():
            time.sleep(0.4)  # a look costs CPU that the cluster needs
            assert self._driver.poll() is None, self.said
            return condition()

        wait_for(holds, PATIENCE_S)

    def wait_for_exit(self):
        return self._driver.wait(PATIENCE_S)

    def stop(self):
        cli("stop", self.run)
        result = self._driver.communicate(timeout=PATIENCE_S)[0]
        assert self._driver.returncode == 130, self.said
        assert json.loads(result)["state"] == "stopped", "Ray must not write to stdout"


class TestFaults:
    ray_variables = QUICK_HEALTH_CHECKS

    def test_nodes_that_die_join_and_come_back_change_no_result(self, cluster, runs):
        campaign = Campaign(cluster, runs / "shaken", *CORNER, "--workers", 3)
        campaign.wait_for(lambda: "waiting for the cluster to free or add 3 more" in campaign.said)
        demand = "{'CPU': 1.0}: 3+ pending tasks/actors"
        campaign.wait_for(lambda: demand in cluster.head.run(RAY, "status"))

        # The head has no core, so the central actor takes none if both of these get work.
        doomed, flaky = cluster.add_node("doomed"), cluster.add_node("flaky")
        campaign.wait_for(lambda: campaign.nodes() == {"doomed", "flaky"})
        flaky.run("test", "-e", TOYS, "-o", "-e", campaign.run, code=1)

        doomed.kill()
        cluster.add_node("late")
        campaign.wait_for(lambda: "late" in campaign.nodes())

        campaign.wait_for(lambda: campaign.workers == 2)
        cluster.cut_off(flaky)
        campaign.wait_for(lambda: campaign.workers == 1)
        reconnected = datetime.now(UTC)
        cluster.reconnect(flaky)
        campaign.wait_for(lambda: campaign.nodes(since=reconnected) == {"flaky", "late"})

        campaign.stop()
        cases = stored(campaign.run) + 20
        cluster.head.prt_ray("resume", campaign.run, "--cases", cases, "--address", "auto")
        cli("launch", *CORNER, "--cases", cases, "--workers", 1, "--out", runs / "calm")
        shaken = results(campaign.run)
        assert shaken["case_id"].to_pylist() == list(range(cases))
        assert set(shaken["verdict"].to_pylist()) == {"pass", "fail"}
        assert shaken.equals(results(runs / "calm"))

    @pytest.mark.parametrize(
        "variables",
        [
            {"RAY_AUTH_TOKEN": None},
            {"RAY_AUTH_TOKEN": "0" * 64},
            {"RAY_AUTH_TOKEN": None, "RAY_AUTH_MODE": "disabled"},
            {"RAY_AUTH_TOKEN": None, "RAY_AUTH_TOKEN_PATH": "/no/such/token"},
        ],
        ids=["none", "wrong", "switched off", "missing file"],
    )
    def test_a_client_without_the_token_is_refused(self, cluster, runs, variables):
        words = ["launch", *toy("Corner"), "--address", cluster.address, "--out", runs / "refused"]
        said = cluster.head.prt_ray(*words, code=2, **variables)
        assert "token" in said and "RAY_AUTH_TOKEN_PATH" in said
        assert not (runs / "refused").exists()

    def test_a_driver_outside_the_cluster_is_told_where_to_run(self, cluster):
        said = cluster.add_machine("laptop").prt_ray("doctor", "--address", cluster.address, code=2)
        assert "This machine is not a node" in said

    def test_losing_the_head_saves_the_run_and_ends_with_3(self, cluster, runs):
        """The last of its class, since it ends the cluster."""
        if not cluster.has_nodes:
            cluster.add_node("only")
        # After this long without a head, Ray's compiled code ends the process that has joined.
        soon = {"RAY_gcs_rpc_server_reconnect_timeout_s": "3"}
        campaign = Campaign(cluster, runs / "headless", *CORNER, "--workers", 1, **soon)
        campaign.wait_for(lambda: stored(campaign.run))
        cluster.head.kill_program("gcs_server")
        assert campaign.wait_for_exit() == 3, campaign.said
        assert "The head of the Ray cluster" in campaign.said and "GCS" not in campaign.said
        assert f"prt-ray resume {campaign.run} --address {cluster.address}" in campaign.said
        assert campaign.manifest["state"] == "aborted"
        shown = max(map(int, re.findall(r"(\d+) of 1000000", campaign.said.replace(",", ""))))
        assert stored(campaign.run) >= shown


@pytest.fixture(scope="class")
def odd_nodes(cluster, tmp_path_factory):
    old = tmp_path_factory.mktemp("site") / "mujoco-3.0.0.dist-info"
    old.mkdir()
    (old / "METADATA").write_text("Name: mujoco\nVersion: 3.0.0\n")
    cluster.add_node("sound")
    cluster.add_node("old", PYTHONPATH=str(old.parent))
    cluster.add_node("drifting", DRIFT="1e-12")
    cluster.add_node("bare", hidden=[ROOT / "prt_ray"])


@pytest.mark.usefixtures("odd_nodes")
class TestMixedCluster:
    ray_variables = {}

    def test_nodes_that_differ_are_left_out_with_the_reason(self, cluster, runs):
        campaign = Campaign(cluster, runs / "strict", *DRIFTING, "--generator", "random")
        campaign.wait_for(lambda: campaign.said.count("Left out") == 3 and campaign.nodes())
        campaign.stop()
        assert "node old (10.0.0.3): it has mujoco 3.0.0 instead of" in campaign.said
        assert "node drifting (10.0.0.4): it has a canary episode with another" in campaign.said
        assert "node bare (10.0.0.5): it cannot import prt-ray" in campaign.said
        assert "--set allow_mixed=true" in campaign.said
        assert campaign.nodes() == {"sound"}
        assert campaign.manifest["mixed"] == []

    def test_on_request_they_get_work_and_the_manifest_says_so(self, cluster, runs):
        words = [*DRIFTING, "--generator", "random", "--set", "allow_mixed=true"]
        campaign = Campaign(cluster, runs / "mixed", *words)
        campaign.wait_for(lambda: campaign.nodes() == {"sound", "old", "drifting"})
        campaign.stop()
        drifting, old = sorted(campaign.manifest["mixed"])
        assert drifting == "node drifting (10.0.0.4) has a canary episode with another hash"
        assert old.startswith("node old (10.0.0.3) has mujoco 3.0.0 instead of")
        assert "Results may differ between machines" in campaign.said

    def test_a_model_and_an_environment_from_the_callers_memory_reach_the_nodes(
        self, cluster, runs
    ):
        (runs / "mine.py").write_text(OWN_MODULE)
        script = FROM_MEMORY.format(runs=str(runs), address=cluster.address)
        cluster.head.run(sys.executable, "-c", script)
        assert set(prt_ray.open_run(runs / "live")["node"].to_pylist()) <= {"sound", "drifting"}

    def test_doctor_names_each_node_that_would_be_left_out(self, cluster):
        said = cluster.head.prt_ray("doctor", "--address", cluster.address, code=3)
        bare, old = [line for line in said.splitlines() if line.startswith("PROBLEM")]
        assert "bare (10.0.0.5)" in bare and "cannot import prt-ray" in bare
        assert "old (10.0.0.3)" in old and "mujoco 3.0.0 instead of" in old
        assert "4 on 5 nodes" in said
