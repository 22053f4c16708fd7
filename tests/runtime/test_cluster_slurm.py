"""cluster/slurm.sbatch on a real Slurm. Only `scripts/test --slurm` runs these tests."""

import json
import sys

import pytest
from slurm import Slurm, why_impossible
from support import TOYS, cli, results, status, stored, wait_for

import prt_ray

pytestmark = pytest.mark.slurm

ENDLESS = 1_000_000
HOLD_RAYS_USUAL_PORTS = """
import signal, socket
held = [socket.create_server(("", port)) for port in (6379, 8265, 10001, 10002, 10003, 52365)]
signal.pause()
"""


@pytest.fixture
def slurm(tmp_path):
    if reason := why_impossible():
        pytest.fail(reason, pytrace=False)  # These tests were asked for, so a skip would mislead.
    slurm = Slurm(tmp_path)
    try:
        slurm.start(["n1", "n2", "n3", "n4"])
        yield slurm
    finally:
        slurm.close()


class Campaign:
    """One that goes on until it is shortened, so that no test has to race it."""

    def __init__(self, slurm, name, cases=ENDLESS):
        self._slurm, self.run = slurm, slurm.shared / name
        self._file = self.run.with_suffix(".toml")
        self.plan(cases)

    def plan(self, cases, sleep=0.02):
        settings = {"subject": f"{TOYS}:Corner", "agent": f"{TOYS}:agent", "generator": "random"}
        settings |= {"cases": cases, "subject_args.sleep": sleep}
        self._file.write_text("".join(f"{k} = {json.dumps(v)}\n" for k, v in settings.items()))

    def submit(self, *words, **options):
        return self._slurm.submit(self.run, self._file, *words, **options)

    def wait_for_rows(self, job, nodes):
        """Wait until exactly these nodes have played the cases that were stored last."""
        seen = stored(self.run)

        def have_played():
            rows = prt_ray.open_run(self.run)[seen:] if stored(self.run) else None
            return rows and set(rows["node"].to_pylist()[-200:]) == nodes

        job.wait_for(have_played)

    def is_as_if_undisturbed(self):
        calm = self.run.with_suffix(".calm")
        self.plan(stored(self.run), sleep=0)
        cli("launch", self._file, "--workers", 1, "--out", calm)
        return results(self.run).equals(results(calm))


def assert_nothing_is_left(slurm):
    try:
        wait_for(lambda: not slurm.leftovers(), 15)
    finally:
        assert slurm.leftovers() == []


def test_two_jobs_in_a_row_find_free_ports_and_end_as_prt_ray_does(slurm):
    for node in slurm.nodes.values():
        node.start(sys.executable, "-c", HOLD_RAYS_USUAL_PORTS)
    first, second = Campaign(slurm, "first run", 300), Campaign(slurm, "second", 300)
    same_nodes = ["--nodelist=n1,n2"]
    jobs = first.submit(flags=same_nodes), second.submit("--check", flags=same_nodes)
    assert [job.wait_for_end() for job in jobs] == [("COMPLETED", 0), ("FAILED", 1)]
    assert_nothing_is_left(slurm)
    assert status(second.run)["failures"] and results(first.run).equals(results(second.run))
    assert stored(first.run) == 300 and first.is_as_if_undisturbed()


def test_a_cluster_that_fails_to_start_exits_with_3(slurm):
    job = Campaign(slurm, "run").submit(RAY_OVERRIDE_RESOURCES="not JSON")
    assert job.wait_for_end() == ("FAILED", 3) and "Ray did not start on n1" in job.said
    assert_nothing_is_left(slurm)


def test_a_job_requeues_itself_at_each_time_limit_until_the_campaign_is_done(slurm):
    campaign = Campaign(slurm, "run")
    job = campaign.submit()
    for attempt in (1, 2):
        campaign.wait_for_rows(job, {"n1", "n2"})
        job.run_out_of_time()
        job.wait_for(lambda: job["JobState"] == "PENDING")
        assert status(campaign.run)["state"] == "stopped"
        assert_nothing_is_left(slurm)
        cases = stored(campaign.run) + 50
        campaign.plan(cases if attempt == 2 else ENDLESS)
        job.start_again()
    assert job.wait_for_end() == ("COMPLETED", 0) and job["Restarts"] == "2"
    assert_nothing_is_left(slurm)
    assert stored(campaign.run) == cases and campaign.is_as_if_undisturbed()


@pytest.mark.parametrize(
    ("cause", "ending", "state"),
    [
        ("scancel", "CANCELLED", "stopped"),
        ("stop", "FAILED 130", "stopped"),
        ("the last time limit", "FAILED 130", "stopped"),
        ("a killed head", "FAILED 3", "aborted"),
        ("a killed script", "FAILED", "stopped"),
    ],
)
def test_no_other_ending_requeues_the_job_or_leaves_a_process(slurm, cause, ending, state):
    campaign = Campaign(slurm, "run")
    job = campaign.submit(MAX_REQUEUES="0" if cause == "the last time limit" else None)
    campaign.wait_for_rows(job, {"n1", "n2"})
    assert {name for name, _ in slurm.leftovers()} == {"n1", "n2"}
    {
        "scancel": lambda: slurm.run("scancel", job.number),
        "stop": lambda: cli("stop", campaign.run),
        "the last time limit": job.run_out_of_time,
        "a killed head": lambda: slurm.nodes["n1"].kill_program("gcs_server"),
        "a killed script": lambda: slurm.nodes["n1"].kill_program("slurm_script"),
    }[cause]()
    assert "{} {}".format(*job.wait_for_end()).startswith(ending)
    assert_nothing_is_left(slurm)
    assert job["Restarts"] == "0" and "Traceback" not in job.said
    assert status(campaign.run)["state"] == state
    if cause == "stop":
        cases = stored(campaign.run) + 5
        job = slurm.submit(campaign.run, "resume", "--cases", cases)
        job.wait_for_end()
        assert stored(campaign.run) == cases, job.said


def test_a_job_goes_on_without_a_node_and_is_requeued_without_its_head(slurm):
    campaign = Campaign(slurm, "run")
    job = campaign.submit()
    campaign.wait_for_rows(job, {"n1", "n2"})
    slurm.lose("n2")
    job.wait_for(lambda: job["NumNodes"] == "1")
    campaign.wait_for_rows(job, {"n1"})
    slurm.lose("n1")
    campaign.plan(cases := stored(campaign.run) + 50)
    job.start_again()
    assert job.wait_for_end() == ("COMPLETED", 0) and job["BatchHost"] == "n3"
    assert_nothing_is_left(slurm)
    assert stored(campaign.run) == cases and campaign.is_as_if_undisturbed()
