"""Getting a Ray to work on: a private one on loopback, a cluster, or the caller's own session."""

import logging
import os
import secrets
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import warnings
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, Self
from unittest import mock

from prt_ray import limits
from prt_ray.errors import BadInput, RunAborted, describe
from prt_ray.runtime.cores import usable_cores

QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",  # under `uv run`, Ray would upload the working folder
    "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "0",
}
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
LONGEST_TEMP_PATH = 18
"""Ray's sockets lie some 85 bytes below the temporary folder, and a socket's path holds 107."""


@dataclass(frozen=True)
class Placement:
    """Where to run. It changes no result."""

    workers: int | None = None
    address: str | None = None

    def __post_init__(self) -> None:
        if self.workers is not None and not 1 <= self.workers <= limits.WORKERS:
            raise BadInput(f"--workers must be from 1 to {limits.WORKERS:,}, not {self.workers}.")


class Connection:
    """Entering starts a private Ray in the background, if one is needed; `join` waits for it."""

    def __init__(self, placement: Placement) -> None:
        self.placement = placement
        ray = sys.modules.get("ray")
        self._is_borrowed = bool(ray and ray.is_initialized())
        self.is_private = not (self._is_borrowed or placement.address)
        self._exits = ExitStack()
        self._head: subprocess.Popen[str] | None = None
        self._token = secrets.token_hex(32)
        self._is_joined = self._is_borrowed
        if self._is_borrowed and placement.address not in (None, "auto"):
            raise BadInput("Ray is already connected. Leave out the address, or shut Ray down.")

    def __enter__(self) -> Self:
        if self.is_private:
            self._start_head()
        elif not self._is_borrowed:
            _require_reachable(str(self.placement.address))
        return self

    def __exit__(self, *_: object) -> None:
        self._exits.close()

    def join(self) -> None:
        if self._is_joined:
            return
        settings = QUIET | (self._private_settings() if self.is_private else {})
        # This also undoes what Ray itself sets.
        self._exits.enter_context(mock.patch.dict(os.environ, settings))
        import ray
        from ray._private import ray_constants, services

        # Ray itself would wait a minute for a node to appear.
        if not self.is_private and not services.find_node_ids():
            raise BadInput(
                "This machine is not a node of a Ray cluster. Run prt-ray on the head, or join "
                "first with 'ray start --address HOST:6379 --num-cpus 0'."
            )
        # Ray read these when it was imported, which may have been before the settings above.
        ray._raylet.AuthenticationTokenLoader.instance().reset_cache()
        self._exits.callback(ray._raylet.AuthenticationTokenLoader.instance().reset_cache)
        self._exits.enter_context(
            mock.patch.multiple(
                ray_constants,
                ENABLE_RAY_CLUSTER=not self.is_private and _cluster_mode(),
                RAY_ENABLE_UV_RUN_RUNTIME_ENV=False,
            )
        )
        # Ray would report each lost node or worker on stdout, which is for results.
        self._exits.enter_context(mock.patch("ray._private.worker._worker_logs_enabled", False))
        address = self._head_address() if self.is_private else self.placement.address
        self._exits.callback(_keeping_handlers(ray.shutdown))
        # Ray would put the current folder first on workers' paths, where it could hide a library.
        no_cwd = mock.patch("ray.job_config.JobConfig._runtime_env_has_working_dir", lambda _: True)
        try:
            with warnings.catch_warnings(action="ignore"), no_cwd:
                _keeping_handlers(ray.init)(
                    address, log_to_driver=False, logging_level=logging.CRITICAL
                )
        except Exception as error:
            raise self._explain(error) from None
        self._is_joined = True

    def require_alive(self) -> None:
        if self._head and self._head.poll() is not None:
            raise RunAborted("The private Ray has died. Check the machine's memory and disk.")

    def _private_settings(self) -> dict[str, str]:
        return {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0", "RAY_AUTH_TOKEN": self._token}

    def _start_head(self) -> None:
        cores = self.placement.workers or usable_cores()
        usual = tempfile.gettempdir()
        try:
            folder = tempfile.mkdtemp(
                "", "prt-", usual if len(usual) <= LONGEST_TEMP_PATH else "/tmp"
            )
            self._log = self._exits.enter_context(tempfile.TemporaryFile("w+"))  # noqa: SIM115
        except OSError as error:
            raise RunAborted(f"Ray needs a temporary folder: {error}. Set TMPDIR.") from None
        inherited = {key: value for key, value in os.environ.items() if key != "RAY_ADDRESS"}
        self._head = subprocess.Popen(
            # -P: a file in the user's folder must not hide a library.
            [sys.executable, "-P", "-m", "prt_ray.runtime.head", str(cores), folder],
            env=inherited | QUIET | ONE_THREAD | self._private_settings() | {"TMPDIR": folder},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            text=True,
            start_new_session=True,  # Ctrl-C must reach only the driver, which saves first
        )
        self._exits.callback(self._head.communicate)

    def _head_address(self) -> str:
        assert self._head and self._head.stdout
        if address := self._head.stdout.readline().strip():
            return address
        self._log.seek(0)
        last_words = self._log.read().strip().rpartition("\n")[2]
        raise RunAborted(f"Ray did not start: {last_words} Try 'prt-ray doctor'.")

    def _explain(self, error: Exception) -> Exception:
        address = self.placement.address
        if self.is_private:
            return RunAborted(f"Ray did not start: {describe(error)} Try 'prt-ray doctor'.")
        if "authentication" in f"{type(error).__name__} {error}".lower():
            return BadInput(
                f"The cluster at {address} needs its authentication token, and this machine has "
                "none or another. Copy the head's token to a file, and set RAY_AUTH_TOKEN_PATH."
            )
        return BadInput(
            f"Cannot join the cluster at {address}: {describe(error).rstrip('.')}. Run prt-ray on "
            "one of its nodes, with the same versions of Python and Ray."
        )


def _cluster_mode() -> bool:
    default = "1" if sys.platform == "linux" else "0"
    return os.environ.get("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", default).lower() in ("1", "true")


def _require_reachable(address: str) -> None:
    """Ray itself would go on trying for minutes."""
    if address == "auto" and (address := os.environ.get("RAY_ADDRESS") or "auto") == "auto":
        return
    host, _, port = address.rpartition(":")
    if "://" in address or not host or not port.isdigit() or int(port) > 65535:
        raise BadInput(
            f"'{address}' is not the address of a Ray head. Run prt-ray on a node of the cluster, "
            "with --address auto or --address HOST:6379."
        )
    try:
        socket.create_connection((host.strip("[]"), int(port)), timeout=10).close()
    except (OSError, UnicodeError) as error:
        raise BadInput(
            f"No Ray head answers at {address}: {describe(error)}. Check the address and the head."
        ) from None


def _keeping_handlers(function: Any) -> Any:
    """Starting and stopping Ray both replace the SIGTERM handler."""

    def call(*args: Any, **kwargs: Any) -> None:
        handler = signal.getsignal(signal.SIGTERM)
        try:
            function(*args, **kwargs)
        finally:
            if threading.current_thread() is threading.main_thread() and handler is not None:
                signal.signal(signal.SIGTERM, handler)

    return call
