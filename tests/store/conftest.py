import uuid
from types import SimpleNamespace

import pytest
from s3_server import BUCKET, s3_server

from prt_ray.store import outage


@pytest.fixture(scope="module")
def running_s3():
    with s3_server() as server:
        yield server


@pytest.fixture
def s3(running_s3, monkeypatch):
    monkeypatch.setattr(outage, "_impatient_until", 0.0)
    yield running_s3
    running_s3.intercept = None


@pytest.fixture
def bucket(s3):
    """A new address on the S3 server."""
    return f"s3://{BUCKET}/{uuid.uuid4().hex}"


@pytest.fixture(params=["disk", "s3"])
def location(request, tmp_path):
    return str(tmp_path / "run") if request.param == "disk" else request.getfixturevalue("bucket")


@pytest.fixture
def clock(monkeypatch):
    """Makes an outage's pauses pass at once."""
    now = SimpleNamespace(s=0.0)

    def sleep(seconds):
        now.s += 10 * seconds

    monkeypatch.setattr(outage, "time", SimpleNamespace(monotonic=lambda: now.s, sleep=sleep))
    return now
