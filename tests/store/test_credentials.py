"""Credentials are renewed where they can be, and their secrets are never shown or stored."""

import json
import logging
import os
from datetime import UTC, datetime, timedelta

import pytest
from in_process import stored_run
from support import TOYS, cli

import prt_ray
from prt_ray import BadInput, RunAborted
from prt_ray.addresses import without_secrets
from prt_ray.store import outage, s3_client
from prt_ray.store.folder import Folder
from prt_ray.store.run import Run
from prt_ray.store.storage import Expired

SECRET = "hush/hush+hush"


@pytest.fixture
def profile(s3, tmp_path, monkeypatch):
    """A file that is the only source of credentials."""
    path = tmp_path / "credentials"
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_PROFILE", raising=False)
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(path))
    monkeypatch.setenv("AWS_CONFIG_FILE", os.devnull)
    return path


def accepting(key, refusal=(400, "ExpiredToken")):
    return lambda request: None if f"={key}/" in request["HTTP_AUTHORIZATION"] else refusal


def in_minutes(minutes):
    return (datetime.now(UTC) + timedelta(minutes=minutes)).isoformat()


@pytest.mark.parametrize("refusal", [(400, "ExpiredToken"), (403, "InvalidAccessKeyId")])
def test_keys_that_are_renewed_in_their_file_are_taken_up(s3, bucket, profile, clock, refusal):
    def save(key):
        profile.write_text(f"[default]\naws_access_key_id={key}\naws_secret_access_key=x\n")
        return True

    save("first")
    (folder := Folder(bucket)).write("a", b"1")
    s3.intercept = accepting("second", refusal)
    save("second")
    assert folder.read("a") == b"1" and not clock.s
    s3.intercept = accepting("late", refusal)
    with outage.observed_by(lambda why: save("late")):
        assert folder.exists("a")
    s3.intercept = accepting("never", refusal)
    with pytest.raises(Expired, match="no longer valid"):
        folder.exists("a")
    assert s3_client.RENEWAL_PATIENCE_S <= clock.s < outage.PATIENCE_S


def test_a_credential_process_is_asked_again_and_its_last_keys_serve_until_they_expire(
    s3, bucket, profile, clock
):
    answer = profile.with_name("answer.json")
    profile.write_text(f"[default]\ncredential_process=cat {answer}\n")

    def issue(key, minutes):
        keys = {"AccessKeyId": key, "SecretAccessKey": SECRET, "Expiration": in_minutes(minutes)}
        answer.write_text(json.dumps({"Version": 1} | keys))

    issue("first", 5)
    (folder := Folder(bucket)).write("a", b"1")
    issue("second", 5)
    s3.intercept = accepting("second")
    assert folder.read("a") == b"1"
    answer.write_text("Please log in")
    assert folder.read("a") == b"1"
    issue("second", -1)
    with pytest.raises(Expired, match="cannot be refreshed"):
        folder.read("a")
    issue("second", 60)
    assert folder.read("a") == b"1"


@pytest.fixture
def hang(profile, monkeypatch):
    """Makes the profile's credential_process hang until the test ends."""
    answer = profile.with_name("answer.json")
    keys = {"AccessKeyId": "key", "SecretAccessKey": SECRET, "Expiration": in_minutes(5)}
    answer.write_text(json.dumps({"Version": 1} | keys))
    profile.write_text(f"[default]\ncredential_process=cat {answer}\n")
    writers = []

    def begin():
        monkeypatch.setattr(s3_client, "SOURCE_PATIENCE_S", 0.2)
        answer.unlink()
        os.mkfifo(answer)
        writers.append(os.open(answer, os.O_RDWR))

    yield begin
    answer.unlink()
    os.close(*writers)


def test_a_credential_process_that_hangs_at_the_start_is_given_up(bucket, hang):
    hang()
    with pytest.raises(BadInput, match=r"no answer after 0\.2 s\. Try its credential_process"):
        Run(bucket)


def test_a_credential_process_that_hangs_later_is_waited_for_once(
    s3, bucket, hang, clock, monkeypatch
):
    (folder := Folder(bucket)).write("a", b"1")
    hang()
    assert folder.read("a") == b"1"
    monkeypatch.setattr(s3_client, "_in_background", lambda _: pytest.fail("It was asked again."))
    assert folder.read("a") == b"1"
    s3.intercept = accepting("renewed")
    with pytest.raises(Expired, match="no longer valid"):
        folder.read("a")


def test_keys_in_the_environment_that_have_expired_are_not_waited_for(bucket, monkeypatch, clock):
    monkeypatch.setenv("AWS_CREDENTIAL_EXPIRATION", in_minutes(-1))
    with pytest.raises(RunAborted, match=r"environment have expired\. Renew the credentials"):
        Run(bucket)
    assert not clock.s


@pytest.mark.parametrize(
    ("given", "shown"),
    [
        ("s3://key:hush@bucket/run", "s3://bucket/run"),
        ("s3://key:12/hush+/x@bucket/run@2", "s3://bucket/run@2"),
        ("S3://key:hu@sh@bucket", "S3://bucket"),
        ("No file s3:/key:hush@bucket/a.zip.", "No file s3:/bucket/a.zip."),
        (
            "s3://b?endpoint_override=http://me:hush@host:1",
            "s3://b?endpoint_override=http://host:1",
        ),
        ("s3://bucket/run?secret_key=hush&region=x", "s3://bucket/run?secret_key=…&region=x"),
        ("abfs://box@account/run?sv=1&sig=hush", "abfs://box@account/run?sv=1&sig=…"),
        ("hdfs://host:8020/me@site", None),
        ("s3://bucket/12:30@night", None),
        ("runs/a:b@c", None),
    ],
)
def test_an_address_is_shown_without_its_secrets(given, shown):
    assert without_secrets(given) == (shown or given)


def test_no_command_shows_or_stores_the_keys_of_an_address(s3, bucket, profile, caplog):
    address = bucket.replace("//", f"//given:{SECRET}@")
    s3.intercept = accepting("given", 403)
    with caplog.at_level(logging.DEBUG, "prt_ray"):
        run = stored_run(f"{address}/a", f"{TOYS}:Corner", 5, generator="random")
    name = prt_ray.open_run(f"{address}/a").schema.metadata[b"run"].decode()
    assert name == str(run) == f"{bucket}/a" and len(prt_ray.open_run(name)) == 5
    with pytest.raises(BadInput) as refused:
        prt_ray.launch("cartpole", from_file=f"{address}/cases.csv", address=address)
    said = [caplog.text, str(refused.value)]
    for words, code in (
        (["launch", f"{address}/a", "--set", "max_steps=9", f"--out={address}/b", "-v"], 0),
        (["status", f"{address}/a", f"{address}/b"], 2),
    ):
        done = cli(*words, code=code)
        assert f"{bucket}/b" in done.stdout + done.stderr
        said += [done.stdout, done.stderr]
    said.append(Folder(address).read("b/manifest.json").decode())
    assert "hush" not in "".join(said)


def test_a_malformed_token_is_not_shown(bucket, monkeypatch):
    monkeypatch.setenv("AWS_SESSION_TOKEN", f"{SECRET}\r")
    with pytest.raises(BadInput, match="Invalid header") as refused:
        Run(bucket)
    assert "hush" not in str(refused.value)
