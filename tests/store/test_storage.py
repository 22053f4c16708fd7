"""The contract of `Storage`, on each kind, and what is particular to S3."""

import http.client
import logging
import os
import signal
import time
from urllib.parse import parse_qsl, urlencode

import pytest
from pyarrow import fs

from prt_ray import BadInput
from prt_ray.store import outage, s3_client
from prt_ray.store.filesystem import Disk, FileSystem
from prt_ray.store.folder import Folder
from prt_ray.store.s3 import S3
from prt_ray.store.storage import Unavailable


@pytest.fixture(params=["disk", "pyarrow", "s3"])
def connect(request, tmp_path):
    """Makes another client of one storage."""
    if request.param == "s3":
        address = request.getfixturevalue("bucket")
        return lambda: S3(address)
    if request.param == "disk":
        return lambda: Disk(tmp_path / "a")
    return lambda: FileSystem(fs.LocalFileSystem(), str(tmp_path / "a"))


def test_files_are_written_listed_read_and_removed(connect):
    storage = connect()
    assert storage.names("", "") == [] and not storage.exists("top")
    for name in ("top", "sub/b", "sub/a é+%", "sub/c"):
        storage.write(name, name.encode(), True, None)
    storage.write("top", b"again", False, lambda: None)
    assert storage.names("", "") == ["sub", "top"]
    assert storage.names("sub", "") == ["a é+%", "b", "c"] and storage.names("sub", "b") == ["c"]
    assert storage.read("top").data == storage.open("top").read() == b"again"
    assert abs(storage.now() - storage.read("top").written_at) < 60
    storage.remove("top")
    with pytest.raises(FileNotFoundError):
        storage.read("top")
    storage.clear()
    assert storage.names("", "") == []


def test_a_swap_needs_the_current_version(connect):
    storage = connect()
    assert storage.swap("a", b"1", None) and not storage.swap("a", b"2", None)
    version = storage.read("a").version
    assert storage.swap("a", b"3", version) and not storage.swap("a", b"4", version)
    assert storage.read("a").data == b"3" and storage.names("", "") == ["a"]


@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError, OSError])
def test_an_interrupted_write_leaves_the_old_file(connect, error):
    def interrupt():
        raise error

    storage = connect()
    storage.write("a", b"old", True, None)
    with pytest.raises(error):
        storage.write("a", b"new", True, interrupt)
    assert storage.read("a").data == b"old" and storage.names("", "") == ["a"]


@pytest.mark.parametrize("exists", [False, True])
def test_a_write_delayed_after_its_guard_does_not_replace_a_later_writers(connect, exists):
    paused, successor, passed = connect(), connect(), []

    def guard():
        if passed:
            raise LookupError("taken over")
        passed.append(True)
        successor.cancel_writes()
        successor.write("a", b"later", True, lambda: None)

    paused.write("a" if exists else "b", b"old", True, None)
    with pytest.raises(LookupError):
        paused.write("a", b"stale", True, guard)
    assert successor.read("a").data == b"later"


@pytest.mark.parametrize("sent", [0, 0.5])
def test_a_signal_in_the_middle_of_an_upload_publishes_nothing(bucket, monkeypatch, sent):
    folder, send = Folder(bucket), http.client.HTTPConnection.send
    folder.write("manifest.json", b"old")

    def interrupted(connection, data):
        body = data.read() if hasattr(data, "read") else data
        if not body.startswith(b"new"):
            return send(connection, body)
        send(connection, body[: int(sent * len(body))])
        return signal.raise_signal(signal.SIGINT)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(http.client.HTTPConnection, "send", interrupted)
        folder.write("manifest.json", b"new" * 100_000)
    time.sleep(0.2)  # for the server to see the connection end
    assert folder.read("manifest.json") == b"old"


@pytest.mark.parametrize("status", [429, 500, 503])
def test_ten_minutes_of_refusals_are_ridden_out_aloud(s3, bucket, clock, caplog, status):
    s3.intercept = lambda request: status if clock.s < 610 else None
    with caplog.at_level(logging.WARNING):
        Folder(bucket).write("a", b"1")
    assert Folder(bucket).read("a") == b"1" and clock.s >= 610
    assert len(caplog.messages) >= 10 and f"unavailable: S3 answered {status}" in caplog.text


def test_patience_ends_once_and_not_for_each_write_on_the_way_out(s3, bucket, clock):
    s3.intercept = lambda request: 503
    for _ in range(3):
        with pytest.raises(Unavailable):
            Folder(bucket).write("a", b"1")
    assert outage.PATIENCE_S <= clock.s < outage.PATIENCE_S + 60


def test_a_denial_or_a_wrong_address_is_no_outage(s3, bucket, clock):
    s3.intercept = lambda request: 403
    for address in (bucket, f"{bucket}?scheme=http&endpoint_override=127.0.0.1:1"):
        with pytest.raises(OSError) as raised:
            Folder(address).write("a", b"1")
        assert not isinstance(raised.value, Unavailable) and not clock.s


def test_pyarrows_options_work(s3, bucket):
    endpoint = os.environ["AWS_ENDPOINT_URL"].removeprefix("http://")
    with_keys = bucket.replace("//", "//key:se%2Fcret@")
    folder = Folder(f"{with_keys}?scheme=http&endpoint_override={endpoint}&region=eu-west-1")
    folder.write("a", b"1", guard=lambda: None)
    assert Folder(bucket).read("a") == b"1"
    with pytest.raises(BadInput, match="Did you mean 'region'"):
        Folder(f"{bucket}?regoin=eu-west-1")


def as_ceph(request):
    """It takes the quotes of an ETag for a part of it."""
    if tag := request.get("HTTP_IF_MATCH"):
        request["HTTP_IF_MATCH"] = f'"{tag}"'
        return 412 if tag.startswith('"') else None
    return None


def refusing(answer, *headers):
    return lambda request: answer if request.keys() & headers else None


@pytest.mark.parametrize(
    ("server", "keeps_conditions"),
    [
        (as_ceph, True),
        (refusing(412, "HTTP_IF_NONE_MATCH"), True),
        (refusing(412, "HTTP_IF_MATCH"), False),
        (refusing(501, "HTTP_IF_MATCH", "HTTP_IF_NONE_MATCH"), False),
        (refusing((400, "NotImplemented"), "HTTP_IF_MATCH", "HTTP_IF_NONE_MATCH"), False),
    ],
)
def test_a_server_keeps_the_conditions_that_it_can(s3, bucket, server, keeps_conditions):
    s3_client._client.cache_clear()
    s3.intercept, storage = server, S3(bucket)
    for data in (b"1", b"2", b"3"):
        stale = storage.read("a").version if data != b"1" else None
        s3.requests.clear()
        storage.write("a", data, True, lambda: None)
    assert len(s3.requests) == 1 and storage.read("a").data == b"3"
    assert storage.swap("a", b"late", stale) != keeps_conditions
    s3_client._client.cache_clear()


def test_a_listing_does_not_start_after_its_own_prefix(s3, bucket):
    def as_seaweedfs(request):
        query = dict(parse_qsl(request["QUERY_STRING"]))
        if query.get("start-after") == query["prefix"]:
            request["QUERY_STRING"] = urlencode(query | {"prefix": "nothing"})

    (storage := S3(bucket)).write("a", b"", True, None)
    s3.intercept = as_seaweedfs
    assert storage.names("", "") == ["a"]


def test_a_server_that_knows_only_the_first_way_to_list_is_read_to_the_end(s3, bucket):
    def as_old_ceph(request):
        query = dict(parse_qsl(request["QUERY_STRING"]))
        kept = {key: query[key] for key in query.keys() - {"list-type", "start-after"}}
        request["QUERY_STRING"] = urlencode(kept | {"max-keys": 2})

    storage = S3(bucket)
    for name in "abcde":
        storage.write(name, b"", True, None)
    s3.intercept = as_old_ceph
    assert storage.names("", "a") == list("bcde")
