"""The files in cluster/, against their linters and schemas. Nothing here starts a cluster."""

import json
import os
import re
import resource
import signal
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import jsonschema
import kubernetes_validate
import psutil
import pytest
import yaml
from support import ROOT

CLUSTER = ROOT / "cluster"
KUBERNETES = "1.33"


def documents(name):
    return list(yaml.safe_load_all((CLUSTER / name).read_text()))


def test_the_image_is_tagged_with_this_release():
    texts = [path.read_text() for path in (*CLUSTER.iterdir(), ROOT / "docs/cluster.md")]
    tags = re.findall(r"REGISTRY/prt-ray:(\S+)", "".join(texts))
    assert set(tags) == {metadata.version("prt-ray")}


@pytest.mark.parametrize(
    ("linter", "name"),
    [
        ("hadolint", "Dockerfile"),
        ("shellcheck", "slurm.sbatch"),
        ("shellcheck", "launch-or-resume"),
        ("shellcheck", "../scripts/setup"),
        ("shellcheck", "../scripts/test"),
    ],
)
def test_the_linter_finds_nothing(linter, name):
    command = [Path(sys.executable).with_name(linter), CLUSTER / name]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_image_copies_just_what_the_build_is_given():
    copies = re.findall(r"^COPY (.+) \S+$", (CLUSTER / "Dockerfile").read_text(), re.MULTILINE)
    given = re.findall(r"^!(.+)", (CLUSTER / "Dockerfile.dockerignore").read_text(), re.MULTILINE)
    assert sorted(" ".join(copies).split()) == given
    assert [name for name in given if not (ROOT / name).exists()] == []


def test_the_image_names_the_home_of_the_user_that_runs_ray():
    """Ray's cluster launcher reads it from the image's variables, to mount the token there."""
    text = (CLUSTER / "Dockerfile").read_text()
    uid, user = re.search(r"useradd --create-home --uid (\d+) (\w+)", text).groups()
    assert f"\nENV HOME=/home/{user} " in text and f"\nUSER {uid}\n" in text


SLURM_STAND_INS = {
    # A site that passes no limits on to other nodes.
    "srun": 'while [ "${1#--}" != "$1" ]; do shift; done; ulimit -S -n 256; exec "$@"',
    "squeue": 'echo "${STATE:-RUNNING}"',
    "scontrol": """
        case $1$2 in
          showhostnames) printf 'head\\nother\\n' ;;
          shownode) echo "  NodeAddr=127.0.0.1 NodeHostName=$3" ;;
          *) echo "$*" >requeued ;;
        esac""",
    "ray": """
        [ -z "$BROKEN" ] || exit 1
        (setsid sleep 600 & echo $! $$ >>processes)
        for word; do
          case $word in --temp-dir=*)
            mkdir "${word#*=}"; echo 127.0.0.1:1 >"${word#*=}/ray_current_cluster" ;;
          esac
        done
        echo "$(ulimit -S -n) $OMP_NUM_THREADS ${#RAY_AUTH_TOKEN} $*" >>started
        exec sleep 600""",
    "prt-ray": """
        if [ "$1" = status ]; then echo "\\"why\\": \\"$WHY\\""; exit; fi
        until [ "$(cat started | wc -l)" = 2 ]; do sleep 0.05; done
        trap 'exit "${CODE:-130}"' TERM
        [ -n "$SIGNAL" ] || exit "$CODE"
        kill -s "$SIGNAL" $PPID
        for _ in $(seq 3000); do sleep 0.05; done""",
}


def slurm_job(folder, *words, **variables):
    """Run the recipe on two nodes, with stand-ins for Slurm, Ray and prt-ray."""
    for name, text in SLURM_STAND_INS.items():
        (folder / name).write_text(f"#!/bin/sh\n{text}\n")
        (folder / name).chmod(0o755)
    (folder / "cluster").symlink_to(CLUSTER)
    slurm = {"SLURM_JOB_NUM_NODES": "2", "SLURM_CPUS_ON_NODE": "8", "SLURMD_NODENAME": "head"}
    slurm |= {"SLURM_JOB_ID": "7", "SLURM_JOB_NODELIST": "head,other", "OMP_NUM_THREADS": "8"}
    path = f"{folder}:{Path(sys.executable).parent}:{os.defpath}"
    # The output ends only when the last process that the job started has.
    return subprocess.run(
        ["bash", "-c", 'ulimit -S -n 256; exec bash cluster/slurm.sbatch "$@"', "job", *words],
        cwd=folder,
        env=slurm | {"PATH": path, "HOME": folder} | variables,
        capture_output=True,
        text=True,
        timeout=120,
    )


def test_the_slurm_job_gives_each_node_its_address_free_ports_and_raised_limits(tmp_path):
    assert slurm_job(tmp_path, "run", CODE="1").returncode == 1
    head, node = (tmp_path / "started").read_text().splitlines()
    settings = f"{min(resource.getrlimit(resource.RLIMIT_NOFILE)[1], 65_536)} 1 64"
    assert head.startswith(f"{settings} start --block --head --include-dashboard=false ")
    assert node.startswith(f"{settings} start --block --address=127.0.0.1:1 ")
    shared = {"--node-ip-address=127.0.0.1", "--num-cpus=8", "--max-worker-port=0"}
    assert shared <= set(node.split()) and shared | {"--port=0"} <= set(head.split())


@pytest.mark.parametrize(
    ("variables", "code", "requeued"),
    [
        ({"SIGNAL": "USR1"}, 130, "7"),
        ({"SIGNAL": "USR1", "SLURM_ARRAY_JOB_ID": "7", "SLURM_ARRAY_TASK_ID": "2"}, 130, "7_2"),
        ({"SIGNAL": "USR1", "SLURM_RESTART_COUNT": "10"}, 130, None),
        ({"SIGNAL": "USR1", "WHY": "asked to stop"}, 130, None),
        ({"SIGNAL": "USR1", "STATE": "COMPLETING"}, 130, None),
        ({"SIGNAL": "USR1", "CODE": "0"}, 0, None),
        ({"SIGNAL": "TERM"}, 130, None),
        ({"SIGNAL": "KILL"}, -signal.SIGKILL, None),
    ],
)
def test_the_slurm_job_always_ends_its_ray_and_requeues_only_for_time(
    tmp_path, variables, code, requeued
):
    assert slurm_job(tmp_path, "run", **variables).returncode == code
    note = tmp_path / "requeued"
    assert (note.read_text().split()[1] if note.exists() else None) == requeued
    processes = (tmp_path / "processes").read_text().split()
    assert len(processes) == 4 and not any(psutil.pid_exists(int(pid)) for pid in processes)
    assert not Path(re.search(r"/tmp/ray-\w+", (tmp_path / "started").read_text())[0]).exists()


@pytest.mark.parametrize(
    ("words", "variables", "code", "message"),
    [
        (["run"], {"BROKEN": "1"}, 3, "Ray did not start on head"),
        (["run"], {"PATH": os.defpath}, 3, "prt-ray is not on the job's PATH"),
        (["run"], {"MAX_REQUEUES": "many"}, 2, "Give a whole number"),
        (["--cases", "5"], {}, 2, "Give the run's folder first"),
    ],
)
def test_a_slurm_job_that_cannot_start_never_exits_with_1(
    tmp_path, words, variables, code, message
):
    done = slurm_job(tmp_path, *words, **variables)
    assert done.returncode == code and message in done.stderr


def test_slurm_reads_the_requests_for_all_memory_and_for_a_warning():
    """It stops reading directives at the first command."""
    directives = (CLUSTER / "slurm.sbatch").read_text().partition("\nset -")[0].splitlines()
    assert {f"#SBATCH --{flag}" for flag in ("exclusive", "mem=0", "signal=B:USR1@120")} <= set(
        directives
    )


@pytest.mark.parametrize("name", ["Dockerfile", "slurm.sbatch"])
def test_the_token_is_on_and_usage_reports_are_off(name):
    text = (CLUSTER / name).read_text()
    assert "RAY_AUTH_MODE=token" in text
    assert "RAY_USAGE_STATS_ENABLED=0" in text
    assert "RAY_USAGE_STATS_REPORT_URL=http://127.0.0.1:" in text


def test_the_autoscalers_head_starts_no_dashboard():
    text = (CLUSTER / "autoscaler.yaml").read_text()
    assert re.search(r"ray start .*--head .*--include-dashboard=false", text)


def test_the_autoscaler_file_fits_rays_schema():
    schema = metadata.distribution("ray").locate_file("ray/autoscaler/ray-schema.json")
    [config] = documents("autoscaler.yaml")
    jsonschema.validate(config, json.loads(schema.read_text()))
    assert config["auth_mode"] == "token"
    assert "--ulimit nofile=65536:65536" in config["docker"]["run_options"]
    assert config["head_node_type"] in config["available_node_types"]


def test_the_kubernetes_objects_fit_their_schemas():
    """No package has KubeRay's own schema, so of the RayJob only the pods are checked."""
    job, policy = documents("rayjob.yaml")
    cluster = job["spec"]["rayClusterSpec"]
    groups = [cluster["headGroupSpec"], *cluster["workerGroupSpecs"]]
    pods = [{"apiVersion": "v1", "kind": "Pod", **group["template"]} for group in groups]
    for manifest in (*pods, policy, *documents("runs-volume.yaml")):
        assert kubernetes_validate.validate(manifest, KUBERNETES, strict=True) == KUBERNETES
    for pod in pods:
        assert pod["metadata"]["labels"] == policy["spec"]["podSelector"]["matchLabels"]


def test_the_kuberay_job_has_a_token_and_writes_to_the_lasting_volume():
    job, [claim] = documents("rayjob.yaml")[0]["spec"], documents("runs-volume.yaml")
    cluster = job["rayClusterSpec"]
    assert cluster["authOptions"] == {"mode": "token"}
    assert f"\nray=={cluster['rayVersion']}\n" in (ROOT / "requirements.txt").read_text()
    head = cluster["headGroupSpec"]["template"]["spec"]
    [volume], [mount] = head["volumes"], head["containers"][0]["volumeMounts"]
    assert volume["persistentVolumeClaim"]["claimName"] == claim["metadata"]["name"]
    assert job["entrypoint"].startswith(f"launch-or-resume {mount['mountPath']}/")


@pytest.mark.parametrize(("workers", "more"), [("", ""), ("64", "--workers|64|")])
def test_a_repeated_job_keeps_its_arguments_and_resumes_its_run(tmp_path, workers, more):
    stand_in = tmp_path / "prt-ray"
    stand_in.write_text('#!/bin/sh\nprintf "%s|" "$@"')
    stand_in.chmod(0o755)
    said = subprocess.check_output(
        [CLUSTER / "launch-or-resume", "my run", "cartpole", "--check"],
        env={"PATH": f"{tmp_path}:{os.environ['PATH']}", "WORKERS": workers},
        text=True,
    )
    assert said == f"launch|cartpole|--check|--out|my run|--resume|--address|auto|{more}"
