"""What a Stable-Baselines3 (SB3) zip holds, read without torch and without running its pickles."""

import base64
import json
import logging
import re
from functools import cached_property
from typing import Any

import numpy as np

from prt_ray.agents import pickles
from prt_ray.agents.archives import folder_with, open_zip, read_member
from prt_ray.agents.errors import reading
from prt_ray.errors import BadInput

log = logging.getLogger(__name__)

Observations = dict[str | None, np.ndarray]
"""One row for each training environment: by key for a Dict, and else under None."""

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
    "CrossQ": "crossq",
    "SAC": "target_entropy",
    "TD3": "target_policy_noise",
}


class Checkpoint:
    """The zip that `model.save` writes, also if it was packed again inside a folder."""

    MEMBERS = ("data", "policy.pth")

    def __init__(self, data: bytes, what: str = "The checkpoint") -> None:
        self._what = what
        with reading(what, "Give a whole zip, as written by SB3's `model.save`."):
            self._archive = open_zip(data)
            folder = folder_with(self._archive.namelist(), *self.MEMBERS)
            if folder is None:
                raise ValueError("it lacks `data` or `policy.pth`")
            self._folder = folder
            self._settings: dict[str, Any] = dict(json.loads(self._member("data")))
            self.observation_space = pickles.as_space(self.setting("observation_space"))
            self.action_space = pickles.as_space(self.setting("action_space"))

    def _member(self, name: str) -> bytes:
        return read_member(self._archive, self._folder + name)

    def weights(self) -> bytes:
        return self._member("policy.pth")

    def packed_normaliser(self) -> bytes | None:
        """A normaliser that its owner has added to the zip."""
        pattern = re.escape(self._folder) + r"\w*vec_?norm\w*\.pkl"
        names = [name for name in self._archive.namelist() if re.fullmatch(pattern, name, re.I)]
        return read_member(self._archive, names[0]) if len(names) == 1 else None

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
    def is_from_gymnasium(self) -> bool:
        return self.setting("observation_space").module.startswith("gymnasium")

    @property
    def was_normalised(self) -> bool | None:
        """Whether it was trained under VecNormalize; None if the zip does not tell."""
        if "learning_starts" in self._settings:
            # Off-policy algorithms keep an "original" observation in any case, but only
            # VecNormalize gives it another dtype than the one that the agent saw.
            raw, seen = self.last_raw_observation, self.last_observation
            return any(raw[key].dtype != seen[key].dtype for key in raw if key in seen) or None
        if self._settings.get("_last_original_obs") is not None:
            return True
        has_run = self._settings.get("_last_obs") is not None
        return False if has_run and "_last_original_obs" in self._settings else None

    @cached_property
    def last_observation(self) -> Observations:
        """As the agent saw it. It is empty if the zip does not hold it."""
        return self._observations("_last_obs")

    @cached_property
    def last_raw_observation(self) -> Observations:
        return self._observations("_last_original_obs")

    def _observations(self, name: str) -> Observations:
        try:
            with reading(name):
                saved = self.setting(name)
                if saved is None:
                    return {}
                is_dict = type(saved).__name__ in ("dict", "OrderedDict")
                parts = pickles.as_dict(saved) if is_dict else {None: saved}
                return {key: pickles.as_array(part) for key, part in parts.items()}
        except BadInput as error:
            log.debug("Acting does not need the last observation: %s", error)
            return {}

    @property
    def trained_steps(self) -> int:
        steps = self._settings.get("num_timesteps")
        return steps if isinstance(steps, int) else 0

    @property
    def episode_lengths(self) -> list[int]:
        """Those of the last episodes in training, if a Monitor recorded them."""
        return [int(length) for length in self._last_episodes("l") if np.isfinite(length)]

    @property
    def episode_returns(self) -> list[float]:
        """Those of the same episodes."""
        return self._last_episodes("r")

    def _last_episodes(self, key: str) -> list[float]:
        try:
            with reading("ep_info_buffer"):
                saved = self.setting("ep_info_buffer") or []
                episodes = saved if isinstance(saved, list) else saved.entries.values()
                return [float(pickles.as_array(episode[key])) for episode in episodes]
        except BadInput as error:
            log.debug("Acting does not need the last episodes: %s", error)
            return []
