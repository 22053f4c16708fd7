"""Storage on S3, where each write is one conditional request that lands whole or not at all."""

import base64
import hashlib
import logging
import os
import time
from collections.abc import Iterator
from contextlib import suppress
from email.utils import parsedate_to_datetime
from functools import cache
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit

import botocore.session
import pyarrow as pa
from botocore import UNSIGNED, exceptions
from botocore.config import Config

from prt_ray.errors import describe, did_you_mean
from prt_ray.store.storage import Guard, Storage, Stored, Unavailable

# As pyarrow names them. The last five are accepted and have no effect.
_OPTIONS = (
    "region",
    "scheme",
    "endpoint_override",
    "tls_ca_file_path",
    "tls_verify_certificates",
    "tls_ca_dir_path",
    "allow_bucket_creation",
    "allow_bucket_deletion",
    "allow_delayed_open",
    "smart_defaults",
)
_TRANSIENT_CODES = {"RequestTimeout", "ConditionalRequestConflict", "OperationAborted"}
_LOST_CONNECTION = (
    exceptions.ConnectionError,
    exceptions.HTTPClientError,
    exceptions.IncompleteReadError,
    exceptions.CredentialRetrievalError,
)
MOST_CONFLICTS = 5

logger = logging.getLogger(__name__)


class _Conflict(OSError):
    """The object is not at the version that a write asked for."""


class _Unsupported(OSError):
    """The server does not implement a request."""


class _Server:
    """One client for all folders that share an endpoint and credentials."""

    def __init__(self, options: dict[str, str]) -> None:
        endpoint = options.get("endpoint_override")
        if endpoint and "://" not in endpoint:
            endpoint = f"{options.get('scheme', 'https')}://{endpoint}"
        session = botocore.session.Session()
        if "key" in options:
            session.set_credentials(options["key"], options["secret"])
        config = Config(
            retries={"total_max_attempts": 1},  # store/outage.py retries, and says that it does
            connect_timeout=10,
            read_timeout=30,
            max_pool_connections=32,
            signature_version=None if session.get_credentials() else UNSIGNED,
            # Many S3-compatible servers refuse the newer checksums.
            request_checksum_calculation="when_required",
            response_checksum_validation="when_required",
        )
        is_verified = options.get("tls_verify_certificates", "").lower() not in ("0", "false")
        self._client = session.create_client(
            "s3",
            options.get("region") or os.environ.get("AWS_REGION"),
            endpoint_url=endpoint,
            verify=options.get("tls_ca_file_path") if is_verified else False,
            config=config,
        )
        self.has_conditions = True
        self.clock_offset_s = 0.0
        self._has_answered = False

    def call(self, operation: str, **arguments: Any) -> dict[str, Any]:
        try:
            answer = getattr(self._client, operation)(**arguments)
            self._has_answered = True
            if date := answer["ResponseMetadata"]["HTTPHeaders"].get("date"):
                self.clock_offset_s = parsedate_to_datetime(date).timestamp() - time.time()
            return answer | {"Body": answer["Body"].read()} if "Body" in answer else answer
        except exceptions.ClientError as error:
            self._has_answered = True
            raise _as_os_error(error.response) from None
        except exceptions.BotoCoreError as error:
            # A server that has never answered is more likely a wrong address than an outage.
            may_return = self._has_answered and isinstance(error, _LOST_CONNECTION)
            raise (Unavailable if may_return else OSError)(describe(error)) from None


@cache
def _server(options: frozenset[tuple[str, str]], environment: frozenset[Any]) -> _Server:
    """`environment` is only a key: a client reads the AWS variables when it is made."""
    try:
        return _Server(dict(options))
    except exceptions.BotoCoreError as error:
        raise OSError(str(error)) from None


def _as_os_error(response: dict[str, Any]) -> OSError:
    status, error = response["ResponseMetadata"]["HTTPStatusCode"], response.get("Error", {})
    code = error.get("Code")
    text = f"S3 answered {status} {error.get('Message') or code or ''}".rstrip(". ")
    if status == 501:
        return _Unsupported(text)
    if status >= 500 or status in (408, 429) or code in _TRANSIENT_CODES:
        return Unavailable(text)
    if status == 404 and code != "NoSuchBucket":
        return FileNotFoundError(text)
    return _Conflict(text) if status == 412 else OSError(text)


class S3(Storage):
    """The objects under s3://[KEY:SECRET@]BUCKET/FOLDER[?OPTION=VALUE]."""

    def __init__(self, location: str) -> None:
        address = urlsplit(location, allow_fragments=False)
        options = dict(parse_qsl(address.query))
        if unknown := sorted(set(options) - set(_OPTIONS)):
            raise ValueError(f"no option '{unknown[0]}'. {did_you_mean(unknown[0], _OPTIONS)}")
        if address.username:
            options |= {"key": unquote(address.username), "secret": unquote(address.password or "")}
        environment = frozenset(pair for pair in os.environ.items() if pair[0].startswith("AWS_"))
        self._server = _server(frozenset(options.items()), environment)
        self._bucket = address.netloc.rpartition("@")[2]
        self._prefix = f"{unquote(address.path).strip('/')}/".lstrip("/")
        self._versions: dict[str, str] = {}

    def names(self, subfolder: str, start: str) -> list[str]:
        prefix = self._prefix + f"{subfolder}/".lstrip("/")
        keys = self._keys(Prefix=prefix, Delimiter="/", StartAfter=prefix + start)
        # Some clients mark a folder with an empty object of its name.
        return sorted({key.removeprefix(prefix).rstrip("/") for key in keys} - {""})

    def exists(self, name: str) -> bool:
        return self._version(name) is not None

    def open(self, name: str) -> Any:
        return pa.BufferReader(self.read(name).data)

    def read(self, name: str) -> Stored:
        answer = self._call("get_object", name)
        return Stored(answer["Body"], answer["ETag"], answer["LastModified"].timestamp())

    def write(self, name: str, data: bytes, durable: bool, guard: Guard | None) -> None:
        if not guard:
            self._put(name, data)
            return
        # The version is known before the guard passes, so a delayed request cannot replace a later
        # writer's object.
        for _ in range(MOST_CONFLICTS):
            guard()
            if self.swap(name, data, self._versions.pop(name, None)):
                return
            if version := self._version(name):
                self._versions[name] = version
        raise OSError(f"{name} keeps changing while it is written")

    def swap(self, name: str, data: bytes, version: Any) -> bool:
        condition = {"IfMatch": version} if version else {"IfNoneMatch": "*"}
        try:
            self._put(name, data, **(condition if self._server.has_conditions else {}))
        except (_Conflict, FileNotFoundError):
            return False
        except _Unsupported as error:
            logger.info("Writing without conditions from now on: %s", error)
            self._server.has_conditions = False
            self._put(name, data)
        return True

    def remove(self, name: str) -> None:
        self._call("delete_object", name)

    def clear(self) -> None:
        for key in list(self._keys(Prefix=self._prefix)):
            self.remove(key.removeprefix(self._prefix))

    def now(self) -> float:
        return time.time() + self._server.clock_offset_s

    def _call(self, operation: str, name: str, **arguments: Any) -> dict[str, Any]:
        key = self._prefix + name
        return self._server.call(operation, Bucket=self._bucket, Key=key, **arguments)

    def _put(self, name: str, data: bytes, **conditions: str) -> None:
        # The server refuses a body that was cut short or changed on its way.
        digest = base64.b64encode(hashlib.md5(data, usedforsecurity=False).digest()).decode()
        answer = self._call("put_object", name, Body=data, ContentMD5=digest, **conditions)
        self._versions[name] = answer["ETag"]

    def _version(self, name: str) -> str | None:
        with suppress(FileNotFoundError):
            return self._call("head_object", name)["ETag"]
        return None

    def _keys(self, **query: str) -> Iterator[str]:
        while True:
            page = self._server.call("list_objects_v2", Bucket=self._bucket, **query)
            yield from (entry["Key"] for entry in page.get("Contents", ()))
            yield from (entry["Prefix"] for entry in page.get("CommonPrefixes", ()))
            if not page.get("IsTruncated"):
                return
            query["ContinuationToken"] = page["NextContinuationToken"]
