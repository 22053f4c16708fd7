"""The files in cluster/, against their linters and schemas. Nothing here starts a cluster."""

import json
import os
import re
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
    assert config["head_node_type"] in config["available_node_types"]


def test_the_kubernetes_objects_fit_their_schemas():
    """No package has KubeRay's own schema, so of the RayJob only the pods are checked."""
    job, policy = documents("rayjob.yaml")
    cluster = job["spec"]["rayClusterSpec"]
    groups = [cluster["headGroupSpec"], *cluster["workerGroupSpecs"]]
    pods = [{"apiVersion": "v1", "kind": "Pod", **group["template"]} for group in groups]
    for resource in (*pods, policy, *documents("runs-volume.yaml")):
        assert kubernetes_validate.validate(resource, KUBERNETES, strict=True) == KUBERNETES
    for pod in pods:
        assert pod["metadata"]["labels"] == policy["spec"]["podSelector"]["matchLabels"]


def test_the_kuberay_job_has_a_token_and_writes_to_the_lasting_volume():
    job, [claim] = documents("rayjob.yaml")[0]["spec"], documents("runs-volume.yaml")
    cluster = job["rayClusterSpec"]
    assert cluster["authOptions"] == {"mode": "token"}
    assert cluster["rayVersion"].split(".")[:2] == metadata.version("ray").split(".")[:2]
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
