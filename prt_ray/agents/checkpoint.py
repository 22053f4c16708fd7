"""What a Stable-Baselines3 (SB3) zip holds, read without torch and without running its pickles."""

import base64
import io
import json
import zipfile
from typing import Any

from prt_ray import limits
from prt_ray.agents import pickles
from prt_ray.agents.errors import reading
from prt_ray.errors import BadInput

_MEMBERS = 10_000

# A zip does not name its algorithm. One of its settings, or its policy's package, gives it away.
_ALGORITHMS = {
    "ARS": "n_delta",
    "TRPO": "cg_max_steps",
    "RecurrentPPO": "recurrent",
    "PPO": "n_epochs",
    "A2C": "gae_lambda",
    "QR-DQN": "qrdqn",
    "DQN": "exploration_fraction",
    "TQC": "top_quantiles_to_drop_per_net",
    "SAC": "target_entropy",
    "TD3": "target_policy_noise",
}


def open_archive(data: bytes) -> zipfile.ZipFile:
    """A zip that is within the limits when unpacked."""
    archive = zipfile.ZipFile(io.BytesIO(data))
    members = archive.infolist()
    unpacked = sum(member.file_size for member in members)
    if unpacked > limits.UNPACKED_CHECKPOINT_BYTES or len(members) > _MEMBERS:
        raise BadInput(
            f"The checkpoint unpacks to {unpacked // limits.MIB} MiB in {len(members)} files, over "
            f"the limit of {limits.UNPACKED_CHECKPOINT_BYTES // limits.MIB} MiB or {_MEMBERS} "
            "files. Save the model alone, without its replay buffer."
        )
    # Python unpacks the other methods without bound, whatever size they declare.
    if any(m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members):
        raise BadInput("The checkpoint has an unusual compression. Pack it as an ordinary zip.")
    return archive


def read_member(archive: zipfile.ZipFile, name: str) -> bytes:
    """No more bytes than the member declares; `ZipFile.read` would unpack them all first."""
    with archive.open(name) as member:
        return member.read(archive.getinfo(name).file_size + 1)


def is_checkpoint(archive: zipfile.ZipFile) -> bool:
    return {"data", "policy.pth"} <= set(archive.namelist())


class Checkpoint:
    def __init__(self, data: bytes, what: str = "The checkpoint") -> None:
        self._what = what
        with reading(what, "Give a whole zip, as written by SB3's `model.save`."):
            self._archive = open_archive(data)
            if not is_checkpoint(self._archive):
                raise ValueError("it lacks `data` or `policy.pth`")
            self._settings: dict[str, Any] = dict(json.loads(read_member(self._archive, "data")))
            self.observation_space = pickles.as_space(self.setting("observation_space"))
            self.action_space = pickles.as_space(self.setting("action_space"))

    def weights(self) -> bytes:
        return read_member(self._archive, "policy.pth")

    def pickled(self, name: str) -> bytes | None:
        """The pickle of a setting; None if it is plain JSON."""
        value = self._settings.get(name)
        if isinstance(value, dict) and ":serialized:" in value:
            return base64.b64decode(value[":serialized:"])
        return None

    def setting(self, name: str) -> Any:
        """An attribute of the saved model, as `pickles.read` gives it; None if it has none."""
        with reading(f"{self._what}'s {name}"):
            data = self.pickled(name)
            return self._settings.get(name) if data is None else pickles.read(data)

    @property
    def algorithm(self) -> str:
        module = getattr(self.setting("policy_class"), "module", "")
        signs = {*self._settings, *module.split(".")}
        name = next((name for name, sign in _ALGORITHMS.items() if sign in signs), "SB3 agent")
        # SB3's DDPG is TD3 with the smoothing of its target clipped away.
        return "DDPG" if name == "TD3" and self._settings.get("target_noise_clip") == 0 else name

    @property
    def was_normalised(self) -> bool | None:
        """Whether it was trained under VecNormalize; None if the zip does not tell."""
        if "learning_starts" in self._settings:
            return None  # Off-policy algorithms keep an "original" observation in any case.
        if self._settings.get("_last_original_obs") is not None:
            return True
        has_run = self._settings.get("_last_obs") is not None
        return False if has_run and "_last_original_obs" in self._settings else None
