"""Getting a Ray to work on: a private one on loopback, a cluster, or the caller's own session.

Joining a cluster calls only Ray's public interface, since its users seldom choose its version.
"""

import json
import logging
import os
import re
import signal
import socket
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self, TextIO, cast

import psutil

from prt_ray import commands, limits
from prt_ray.errors import BadInput, RunAborted, describe
from prt_ray.runtime import environment
from prt_ray.runtime.cores import usable_cores
from prt_ray.runtime.private import PrivateRay, client_environment, client_settings

logger = logging.getLogger(__name__)

QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",  # under `uv run`, Ray would upload the working folder
    "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "0",
}
JOB_VARIABLE = "RAY_JOB_CONFIG_JSON_ENV_VAR"
"""`ray job submit` sets it for the job's command, and RAY_ADDRESS too."""


@dataclass(frozen=True)
class Placement:
    """Where to run, and on how many workers. It changes no result.

    Without `workers`, each core gets one. `address` is "auto" or "HOST:PORT" for a cluster.
    """

    workers: int | None = None
    address: str | None = None

    def __post_init__(self) -> None:
        if self.workers is not None and not 1 <= self.workers <= limits.WORKERS:
            raise BadInput(f"--workers must be from 1 to {limits.WORKERS:,}, not {self.workers}.")


class Connection:
    """The Ray for one command. It is the first of these that exists:

    1. the session that this process has already (`is_borrowed`), which is left running;
    2. the cluster at the placement's address;
    3. the cluster whose job this process is;
    4. a private Ray (`is_private`).

    Entering starts a private Ray in the background, `join` connects this process, and leaving
    undoes both. An entered connection can be pickled, so that another process joins the same Ray.

        with Connection(Placement(workers=2)) as connection:
            connection.join()
    """

    def __init__(self, placement: Placement) -> None:
        self.placement = placement
        ray = sys.modules.get("ray")
        self.is_borrowed = bool(ray and ray.is_initialized())
        if self.is_borrowed and placement.address not in (None, "auto"):
            raise BadInput("Ray is already connected. Leave out the address, or shut Ray down.")
        self._address = placement.address or _job_address()
        self.is_private = not (self.is_borrowed or self._address)
        self._is_joined = self.is_borrowed
        self._private: PrivateRay | None = None
        self._token = ""
        self._actors_variables: dict[str, str] = {}
        self._exits = ExitStack()

    def __enter__(self) -> Self:
        if self.is_borrowed:
            logger.info("Using the Ray session that is already connected.")
        elif self._address and not self.is_private:
            logger.info("Joining the Ray cluster at %s.", self._address)
            _require_reachable(self._address)
            _require_node()
        else:
            logger.info("Starting a private Ray, since there is no --address and no Ray job.")
            self._start_private()
        return self

    def __exit__(self, *_: object) -> None:
        self._exits.close()
        self._private, self._is_joined = None, self.is_borrowed

    def __getstate__(self) -> dict[str, Any]:
        """The copy can join, and owns nothing."""
        self._wait_until_started()
        return vars(self) | {"_is_joined": False, "_private": None, "_exits": ExitStack()}

    @property
    def client_environment(self) -> dict[str, str]:
        """The environment to start a process with, if it is to join."""
        return (client_environment(self._token) if self.is_private else dict(os.environ)) | QUIET

    @contextmanager
    def started_early(self) -> Iterator[Self]:
        """Let a private Ray start while the caller is still importing. Entering then finds it."""
        with self._exits:
            if self.is_private:
                self._start_private()
            yield self

    def preload(self, modules: list[str]) -> None:
        """Have a private Ray import `modules` once, for all the workers that it will start."""
        if self._private:
            self._private.preload(modules)

    def join(self) -> None:
        """Raises BadInput if a cluster refuses, and RunAborted if a private Ray does not start."""
        if self._is_joined:
            return
        # This also undoes what Ray itself sets.
        self._exits.enter_context(environment.replaced_by(os.environ | QUIET))
        if self.is_private:
            self._exits.enter_context(client_settings(self._token))
        import ray

        self._wait_until_started()
        variables = self._actors_variables
        self._exits.enter_context(redirect_stdout(cast(TextIO, _WithoutRayMessages(sys.stdout))))
        self._exits.callback(_keeping_sigterm_handler()(ray.shutdown))
        try:
            with warnings.catch_warnings(action="ignore"), _keeping_sigterm_handler():
                ray.init(
                    self._address,
                    job_config=_job_config(),
                    runtime_env={"env_vars": variables} if variables else None,
                    log_to_driver=False,
                    logging_level=logging.CRITICAL,
                )
        except Exception as error:
            logger.debug("Ray could not be joined.", exc_info=True)
            raise self._explain(error) from None
        self._is_joined = True

    def require_alive(self) -> None:
        """Raises RunAborted if the private Ray has died."""
        if self._private and not self._private.is_alive:
            raise RunAborted("The private Ray has died. Check the machine's memory and disk.")

    def _start_private(self) -> None:
        if not self._private:
            self._private = PrivateRay(self.placement.workers or usable_cores(), QUIET)
            self._token = self._private.token
            self._exits.callback(self._private.close)

    def _wait_until_started(self) -> None:
        if self._private:
            started = self._private.wait_until_started()
            self._address, self._actors_variables = started.address, started.variables

    def _explain(self, error: Exception) -> Exception:
        cluster = f"The cluster at {self._address}"
        if self.is_private:
            return RunAborted(f"Ray did not start: {describe(error)} Try: {commands.doctor()}")
        if "authenticat" in f"{type(error).__name__} {error}".lower():
            return BadInput(
                f"{cluster} needs its authentication token, and this machine has none or another. "
                "Copy the head's token to a file, and set RAY_AUTH_TOKEN_PATH to that file and "
                "RAY_AUTH_MODE to token. For a cluster without a token, set RAY_AUTH_MODE=disabled."
            )
        if len(found := re.findall(r"Ray: (\S+)\s+Python: (\S+)", str(error))) == 2:
            (its_ray, its_python), (our_ray, our_python) = found
            return BadInput(
                f"{cluster} runs Ray {its_ray} on Python {its_python}, and prt-ray runs Ray "
                f"{our_ray} on Python {our_python}. Install prt-ray in the Python that runs the "
                f"cluster, on every node, with: pip install . 'ray=={its_ray}'"
            )
        return BadInput(
            f"Cannot join the cluster at {self._address}: {describe(error).rstrip('.')}. Run "
            "prt-ray on one of its nodes, with the same versions of Python and Ray."
        )


def warn_if_in_job_folder(path: Path | None) -> None:
    """A job with --working-dir runs in a copy of that folder, which nobody gets back."""
    runtime_env = json.loads(os.environ.get(JOB_VARIABLE) or "{}").get("runtime_env") or {}
    if path and runtime_env.get("working_dir") and path.resolve().is_relative_to(Path.cwd()):
        logger.warning(
            "Note: The run is in %s, Ray's copy of --working-dir, which Ray may delete once the "
            "job has ended. Give --out an absolute path or s3://BUCKET/FOLDER.",
            path.resolve(),
        )


def _job_address() -> str | None:
    """RAY_ADDRESS alone is not enough: on a laptop it often says where to submit jobs."""
    return (os.environ.get("RAY_ADDRESS") or "auto") if JOB_VARIABLE in os.environ else None


def _require_reachable(address: str) -> None:
    """Ray itself would go on trying for minutes."""
    if address == "auto" and (address := os.environ.get("RAY_ADDRESS") or "auto") == "auto":
        return
    host, _, port = address.rpartition(":")
    if "://" in address or not host or not port.isdecimal() or int(port) > 65535:
        raise BadInput(
            f"'{address}' is not the address of a Ray head. Run prt-ray on a node of the cluster, "
            "with --address auto or --address HOST:6379, or send it there with 'ray job submit'."
        )
    try:
        socket.create_connection((host.strip("[]"), int(port)), timeout=10).close()
    except (OSError, UnicodeError) as error:
        raise BadInput(
            f"No Ray head answers at {address}: {describe(error)}. Check the address and the head."
        ) from None


def _require_node() -> None:
    """Ray itself would wait a minute for a node to appear."""
    if not any(process.info["name"] == "raylet" for process in psutil.process_iter(["name"])):
        raise BadInput(
            "This machine is not a node of a Ray cluster. Run prt-ray on the head, or join "
            "first with 'ray start --address HOST:6379 --num-cpus 0'."
        )


def _job_config() -> Any:
    from ray.job_config import JobConfig

    class WithoutCurrentFolder(JobConfig):
        """Ray would put the current folder first on workers' paths, where it can hide a library.

        It has no setting for that. A Ray that stopped asking this method would still be joined.
        """

        def _runtime_env_has_working_dir(self) -> bool:
            return True

    return WithoutCurrentFolder()


class _WithoutRayMessages:
    """Standard output is for results, so what Ray's threads say of lost nodes goes to the log."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        if not threading.current_thread().name.startswith("ray_"):
            return self._stream.write(text)
        if text.strip():
            logger.info("Ray says: %s", text.strip())
        return len(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


@contextmanager
def _keeping_sigterm_handler() -> Iterator[None]:
    """Starting and stopping Ray both replace it."""
    handler = signal.getsignal(signal.SIGTERM)
    try:
        yield
    finally:
        if threading.current_thread() is threading.main_thread() and handler is not None:
            signal.signal(signal.SIGTERM, handler)
