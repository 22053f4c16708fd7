"""A Ray of prt-ray's own: on loopback, behind a token, and gone when the driver is."""

import logging
import os
import secrets
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress

import psutil

from prt_ray import commands, scratch
from prt_ray.errors import RunAborted
from prt_ray.runtime import environment, fork_server, processes
from prt_ray.runtime.started import Started

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
RAY_SETTINGS = {
    "RAY_enable_metrics_collection": "0",  # Its port would ask for no token.
    # Joining would wait for the workers that Ray starts ahead, and for ever if one of them died.
    "RAY_enable_worker_prestart": "0",
    "RAY_prestart_worker_first_driver": "0",
}
LONGEST_TEMP_PATH = 18
"""Ray's sockets lie some 85 bytes below the temporary folder, and a socket's path holds 107."""
ADDRESS_PATIENCE_S = 2.5 * processes.START_UP_PATIENCE_S
"""Longer than the head's two attempts."""
CLOSING_S = 10.0
CLUSTER_VARIABLES = (
    "RAY_ADDRESS",
    "RAY_AUTH_",
    "RAY_ENABLE_K8S_",
    "RAY_GCS_SERVER_PORT",
    "RAY_JOB_CONFIG_",
    "RAY_OVERRIDE_",
    "RAY_REDIS_",
    "RAY_RUNTIME_ENV_",
    "RAY_enable_autoscaler_",
    "RAY_external_storage_",
    "RAY_gcs_storage",
)
"""How the variables begin that a cluster's node sets, and that would tie a private Ray to it."""

logger = logging.getLogger(__name__)


class PrivateRay:
    """Starts in the background when it is made. `close` ends it and removes its files."""

    def __init__(self, cores: int, variables: Mapping[str, str]) -> None:
        self.token = secrets.token_hex(32)
        self._started: Started | None = None
        with ExitStack() as exits:
            try:
                usual = tempfile.gettempdir()
                parent = usual if len(os.fsencode(usual)) <= LONGEST_TEMP_PATH else "/tmp"
                self._folder = exits.enter_context(scratch.folder(parent=parent))
                self._log = exits.enter_context(tempfile.TemporaryFile("a+", errors="replace"))
            except OSError as error:
                raise RunAborted(f"Ray needs a temporary folder: {error}. Set TMPDIR.") from None
            own = {"TMPDIR": usual, environment.HASH_SEED: environment.hash_seed()}
            self._head = self._start_head(cores, {**variables, **ONE_THREAD, **RAY_SETTINGS, **own})
            exits.callback(self._end_head)
            self.close = exits.pop_all().close

    @property
    def is_alive(self) -> bool:
        return processes.is_alive(self._head)

    def wait_until_started(self) -> Started:
        if self._started:
            return self._started
        processes.wait_until(
            lambda: Started.read(self._folder) or not self.is_alive, ADDRESS_PATIENCE_S
        )
        self._started = started = Started.read(self._folder)
        self._log.seek(0)
        if said := self._log.read().strip():
            logger.info("While it started, the private Ray said:\n%s", said)
        if not started:
            cause = said.rpartition("\n")[2] or "It was killed, or does not answer."
            raise RunAborted(f"Ray did not start: {cause} Try: {commands.doctor()}")
        logger.info("The private Ray has started %s.", started.way)
        if started.open_ports:
            logger.warning(
                "Note: This version of Ray listens beyond loopback, on %s, where only its token "
                "protects it. A version that prt-ray was tested on does not.",
                ", ".join(started.open_ports),
            )
        return started

    def preload(self, modules: list[str]) -> None:
        self.wait_until_started()
        fork_server.preload(self._folder, modules)

    def _start_head(self, cores: int, variables: Mapping[str, str]) -> psutil.Popen:
        variables = {**client_environment(self.token), **variables}
        # Unmarked, since it must outlive the marked processes to remove the folders.
        variables.pop(environment.MARK, None)
        arguments = [environment.own_mark(), str(cores), self._folder]
        try:
            return psutil.Popen(
                # -P: a file in the user's folder must not hide a library.
                [sys.executable, "-P", "-m", "prt_ray.runtime.head", *arguments],
                env=variables,
                stdin=subprocess.DEVNULL,
                stdout=self._log,
                stderr=self._log,
                start_new_session=True,  # Ctrl-C must reach only the driver, which saves first
            )
        except OSError as error:
            raise RunAborted(f"Ray did not start: {error}. Try: {commands.doctor()}") from None

    def _end_head(self) -> None:
        with suppress(psutil.NoSuchProcess):
            self._head.terminate()
        processes.wait_until(lambda: not self.is_alive, CLOSING_S)
        # The head may have been killed. Until it is waited for, no other session can get its id.
        processes.kill_session(self._head.pid)
        with suppress(psutil.TimeoutExpired):
            self._head.wait(CLOSING_S)


def client_environment(token: str) -> dict[str, str]:
    """The whole environment of a process that joins the private Ray which has `token`."""
    kept = {key: text for key, text in os.environ.items() if not key.startswith(CLUSTER_VARIABLES)}
    return kept | {
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # on Linux too, this keeps Ray on loopback
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": token,
    }


@contextmanager
def client_settings(token: str) -> Iterator[None]:
    """Set this process up to join the private Ray that has `token`, and undo that afterwards."""
    # Ray reads its settings once. No command imports it too early, but a test may.
    is_too_late = "ray" in sys.modules and os.environ.get("RAY_AUTH_TOKEN") != token
    settings = _told_to_ray if is_too_late else environment.replaced_by
    with settings(client_environment(token)):
        yield


@contextmanager
def _told_to_ray(variables: Mapping[str, str]) -> Iterator[None]:
    """Replace the environment, and have Ray read it again. That takes its private interface."""
    import ray
    from ray._private import ray_constants

    def reread() -> None:
        ray._raylet.Config.initialize("")
        ray._raylet.AuthenticationTokenLoader.instance().reset_cache()

    with ExitStack() as undo:
        undo.callback(reread)
        undo.enter_context(environment.replaced_by(variables))
        reread()
        for name in ("ENABLE_RAY_CLUSTER", "RAY_ENABLE_UV_RUN_RUNTIME_ENV"):
            undo.callback(setattr, ray_constants, name, getattr(ray_constants, name))
            setattr(ray_constants, name, False)
        yield
