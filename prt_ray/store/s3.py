"""Storage on S3, where each write is one conditional request that lands whole or not at all."""

import base64
import hashlib
import logging
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit

import pyarrow as pa

from prt_ray.addresses import split_keys
from prt_ray.errors import did_you_mean
from prt_ray.store.s3_client import Refusal, client_for
from prt_ray.store.storage import Guard, Storage, Stored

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
MOST_CONFLICTS = 5
_CONDITION_FAILED = 412
_NOT_UNDERSTOOD = {400, 405, 501}

logger = logging.getLogger(__name__)


class S3(Storage):
    """The objects under s3://[KEY:SECRET@]BUCKET/FOLDER[?OPTION=VALUE]."""

    def __init__(self, location: str) -> None:
        location, keys = split_keys(location)
        address = urlsplit(location, allow_fragments=False)
        options = dict(parse_qsl(address.query))
        if unknown := sorted(set(options) - set(_OPTIONS)):
            raise ValueError(f"no option '{unknown[0]}'. {did_you_mean(unknown[0], _OPTIONS)}")
        if keys:
            options |= {"key": unquote(keys[0]), "secret": unquote(keys[1])}
        self._server = client_for(options)
        self._bucket = address.netloc
        self._prefix = f"{unquote(address.path).strip('/')}/".lstrip("/")
        self._versions: dict[str, str | None] = {}

    def names(self, subfolder: str, start: str) -> list[str]:
        prefix = self._prefix + f"{subfolder}/".lstrip("/")
        # SeaweedFS lists nothing after the prefix itself.
        after = {"StartAfter": prefix + start} if start else {}
        keys = self._keys(Prefix=prefix, Delimiter="/", **after)
        found = {key.removeprefix(prefix).rstrip("/") for key in keys}
        # Some clients mark a folder with an empty object, and some servers ignore StartAfter.
        return sorted(name for name in found if name > start)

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
        raise OSError(f"{name} keeps changing while it is written")

    def swap(self, name: str, data: bytes, version: Any) -> bool:
        refused, mishandled = self._server.refused_conditions, set()
        for form, condition in _conditions(version).items():
            if form in refused:
                continue
            try:
                self._put(name, data, **condition)
                break
            except (Refusal, FileNotFoundError) as error:
                status = error.status if isinstance(error, Refusal) else _CONDITION_FAILED
                if status != _CONDITION_FAILED and status not in _NOT_UNDERSTOOD:
                    raise
            if (found := self._version(name)) != version:
                self._versions[name] = found
                return False
            mishandled.add(form)
        else:
            self._put(name, data)
        if mishandled:
            logger.info("The server mishandles these conditions: %s", ", ".join(sorted(mishandled)))
            refused |= mishandled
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
        self._versions[name] = answer.get("ETag")

    def _version(self, name: str) -> str | None:
        with suppress(FileNotFoundError):
            return self._call("head_object", name)["ETag"]
        return None

    def _keys(self, **query: str) -> Iterator[str]:
        operation = "list_objects_v2"
        while True:
            page = self._server.call(operation, Bucket=self._bucket, **query)
            keys = [entry["Key"] for entry in page.get("Contents", ())]
            keys += [entry["Prefix"] for entry in page.get("CommonPrefixes", ())]
            yield from keys
            if not page.get("IsTruncated"):
                return
            if token := page.get("NextContinuationToken"):
                query["ContinuationToken"] = token
            else:  # An older server answers as if it had been asked for the first version.
                operation = "list_objects"
                query.pop("StartAfter", None)
                query["Marker"] = page.get("NextMarker") or max(keys)


def _conditions(version: str | None) -> dict[str, dict[str, str]]:
    """The ways to ask that an object be at `version`, in the order in which to try them."""
    if version is None:
        # Twice, since a rival's lock can come and go between a refusal and the look that follows.
        return {"If-None-Match": {"IfNoneMatch": "*"}, "If-None-Match again": {"IfNoneMatch": "*"}}
    # Ceph, and so DigitalOcean Spaces, compares the quotes too.
    tag = version.strip('"')
    return {"quoted If-Match": {"IfMatch": f'"{tag}"'}, "bare If-Match": {"IfMatch": tag}}
