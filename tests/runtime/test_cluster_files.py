"""The files in cluster/, against their linters and schemas. Nothing here starts a cluster."""

import json
import os
import re
import resource
import shutil
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import jsonschema
import kubernetes_validate
import pytest
import yaml
from support import ROOT

CLUSTER = ROOT / "cluster"
KUBERNETES = "1.33"


def documents(name):
    return list(yaml.safe_load_all((CLUSTER / name).read_text()))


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
    "ray": """
        echo "$(ulimit -S -n) $OMP_NUM_THREADS ${#RAY_AUTH_TOKEN} $*" >>started
        for word; do
          case $word in --temp-dir=*) echo head:6379 >"${word#*=}/ray_current_cluster" ;; esac
        done
        until [ -e done ]; do sleep 0.1; done""",
    "prt-ray": 'until [ "$(wc -l <started)" = 2 ]; do sleep 0.1; done; touch done; exit 7',
}


def test_the_slurm_job_starts_each_node_with_raised_limits_and_ends_as_prt_ray_does(tmp_path):
    for name, text in SLURM_STAND_INS.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / name).chmod(0o755)
    (tmp_path / "cluster").symlink_to(CLUSTER)
    slurm = {"SLURM_JOB_NUM_NODES": "2", "SLURM_CPUS_ON_NODE": "8", "SLURMD_NODENAME": "head"}
    done = subprocess.run(
        ["bash", "-c", "ulimit -S -n 256; exec bash cluster/slurm.sbatch run cartpole"],
        cwd=tmp_path,
        env=slurm | {"PATH": f"{tmp_path}:{os.defpath}", "HOME": tmp_path, "OMP_NUM_THREADS": "8"},
        timeout=120,
    )
    head, node = (tmp_path / "started").read_text().splitlines()
    shutil.rmtree(re.search(r"--temp-dir=(/tmp/ray-\w+)", head)[1])
    assert done.returncode == 7
    settings = f"{min(resource.getrlimit(resource.RLIMIT_NOFILE)[1], 65_536)} 1 64"
    assert head.startswith(f"{settings} start --block --head ")
    assert node == f"{settings} start --block --address=head:6379 --num-cpus=8"


def test_slurm_reads_the_request_for_all_memory():
    """It stops reading directives at the first command."""
    directives = (CLUSTER / "slurm.sbatch").read_text().partition("\nset -e")[0].splitlines()
    assert {"#SBATCH --exclusive", "#SBATCH --mem=0"} <= set(directives)


@pytest.mark.parametrize("name", ["Dockerfile", "slurm.sbatch"])
def test_the_token_is_on_and_usage_reports_are_off(name):
    text = (CLUSTER / name).read_text()
    assert "RAY_AUTH_MODE=token" in text
    assert "RAY_USAGE_STATS_ENABLED=0" in text
    assert "RAY_USAGE_STATS_REPORT_URL=http://127.0.0.1:" in text


@pytest.mark.parametrize("name", ["autoscaler.yaml", "slurm.sbatch"])
def test_the_head_starts_no_dashboard(name):
    assert re.search(
        r"ray start .*--head .*--include-dashboard=false", (CLUSTER / name).read_text()
    )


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
