"""A Ray of prt-ray's own: on loopback, behind a token, and gone when the driver is.

Ray has no public way to start one, so this file and head.py use its private interface. Nothing else
does. A new Ray series must pass the loopback test before pyproject.toml admits it.
"""

import os
import secrets
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from unittest import mock

from prt_ray import commands
from prt_ray.errors import RunAborted
from prt_ray.runtime import fork_server
from prt_ray.runtime.hashing import HASH_SEED, hash_seed

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
LONGEST_TEMP_PATH = 18
"""Ray's sockets lie some 85 bytes below the temporary folder, and a socket's path holds 107."""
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


class PrivateRay:
    """Starts in the background when it is made. `close` ends it and removes its files."""

    def __init__(self, cores: int, variables: Mapping[str, str]) -> None:
        self.token = secrets.token_hex(32)
        self._address = ""
        usual = tempfile.gettempdir()
        try:
            self._folder = folder = tempfile.mkdtemp(
                "", "prt-", usual if len(usual) <= LONGEST_TEMP_PATH else "/tmp"
            )
            self._log = tempfile.TemporaryFile("w+")  # noqa: SIM115
        except OSError as error:
            raise RunAborted(f"Ray needs a temporary folder: {error}. Set TMPDIR.") from None
        own = {"TMPDIR": folder, HASH_SEED: hash_seed()}
        self._head = subprocess.Popen(
            # -P: a file in the user's folder must not hide a library.
            [sys.executable, "-P", "-m", "prt_ray.runtime.head", str(cores), folder],
            env={**_environment(self.token), **variables, **ONE_THREAD, **own},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            text=True,
            start_new_session=True,  # Ctrl-C must reach only the driver, which saves first
        )

    @property
    def is_alive(self) -> bool:
        return self._head.poll() is None

    def wait_for_address(self) -> str:
        assert self._head.stdout
        self._address = self._address or self._head.stdout.readline().strip()
        if self._address:
            return self._address
        self._log.seek(0)
        last_line = self._log.read().strip().rpartition("\n")[2]
        raise RunAborted(f"Ray did not start: {last_line} Try: {commands.doctor()}")

    def preload(self, modules: list[str]) -> None:
        self.wait_for_address()
        fork_server.preload(self._folder, modules)

    def close(self) -> None:
        with self._log:
            self._head.communicate()


@contextmanager
def client_settings(token: str) -> Iterator[None]:
    """Set this process up to join the private Ray that has `token`, and undo that afterwards."""
    # Imported first, so that a later session of the caller's does not inherit these settings.
    import ray
    from ray._private import ray_constants

    def reread_environment() -> None:
        ray._raylet.Config.initialize("")
        ray._raylet.AuthenticationTokenLoader.instance().reset_cache()

    with ExitStack() as undo:
        undo.callback(reread_environment)
        undo.enter_context(mock.patch.dict(os.environ, _environment(token), clear=True))
        reread_environment()
        undo.enter_context(
            mock.patch.multiple(
                ray_constants, ENABLE_RAY_CLUSTER=False, RAY_ENABLE_UV_RUN_RUNTIME_ENV=False
            )
        )
        yield


def _environment(token: str) -> dict[str, str]:
    kept = {key: text for key, text in os.environ.items() if not key.startswith(CLUSTER_VARIABLES)}
    return kept | {
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # on Linux too, this keeps Ray on loopback
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": token,
    }
