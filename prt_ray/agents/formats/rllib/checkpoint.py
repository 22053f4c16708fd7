"""What a packed RLlib checkpoint holds, read without torch and without running its pickles."""

import json
import re
from typing import Any

import numpy as np
from gymnasium import spaces

from prt_ray.agents import pickles
from prt_ray.agents.archives import open_zip, read_member
from prt_ray.agents.errors import reading
from prt_ray.agents.record import Summary
from prt_ray.errors import BadInput

MODULE, WEIGHTS = "rllib_module.pkl", "rllib_weights.pkl"
TO_MODULE, FROM_MODULE = "env_to_module.pkl", "module_to_env.pkl"
RECORD = "record.json"

EXPORT = (
    "Trace its network with `torch.jit.trace` where RLlib is installed, and give that file. "
    "docs/rllib.md has the lines."
)
_DEFAULT_MODULE = re.compile(r"(?:Default)?(PPO|APPO|SAC|DQN)TorchRLModule")
_FILTER, _FLATTEN = "MeanStdFilter", "FlattenObservations"
_RESCALE = "NormalizeAndClipActions"
# They only move data between episodes, batches and tensors.
_PLUMBING = {
    *("AddObservationsFromEpisodesToBatch", "AddStatesFromEpisodesToBatch", "BatchIndividualItems"),
    *("AddTimeDimToBatchAndZeroPad", "NumpyToTensor", "TensorToNumpy", "GetActions"),
    *("UnBatchToIndividualItems", "RemoveSingleTsTimeRankFromBatch", "ListifyDataForVectorEnv"),
}


class Checkpoint:
    """One module with its connectors. It refuses what is not RLlib's default.

    A module that was saved alone has no connectors, so what they would tell is None.
    """

    def __init__(self, data: bytes, what: str = "The RLlib checkpoint") -> None:
        self._what = what
        with reading(what, "Copy the whole folder that `algorithm.save` wrote."):
            self._archive = open_zip(data)
            kind, arguments = self._constructor(MODULE)
            self.algorithm = self._algorithm(kind, arguments.get("catalog_class"))
            self.observation_space = pickles.as_space(arguments["observation_space"])
            self.action_space = pickles.as_space(arguments["action_space"])
            config = arguments["model_config"]
            self.model_config: dict[str, Any] = config if isinstance(config, dict) else config.state
            self._connectors = self._read_connectors()
            self._require_vectors()

    def weights(self) -> dict[str, np.ndarray]:
        with reading(f"{self._what}'s weights"):
            saved = pickles.as_dict(pickles.read(read_member(self._archive, WEIGHTS)))
            return {name: pickles.as_array(value) for name, value in saved.items()}

    @property
    def record(self) -> Summary | None:
        if RECORD not in self._archive.namelist():
            return None
        with reading(f"{self._what}'s record"):
            return Summary(**json.loads(read_member(self._archive, RECORD)))

    @property
    def has_connectors(self) -> bool:
        return TO_MODULE in self._archive.namelist()

    @property
    def normalises(self) -> bool:
        return _FILTER in self._connectors

    @property
    def flattens(self) -> bool:
        """Whether observations became float32 vectors before anything else was done to them."""
        return next(iter(self._connectors), None) == _FLATTEN

    @property
    def dropped_keys(self) -> list[str]:
        return self._connectors.get(_FLATTEN, {}).get("keys_to_remove") or []

    @property
    def rescales(self) -> bool:
        return bool(self._connectors.get(_RESCALE, {}).get("normalize_actions"))

    @property
    def clips(self) -> bool:
        return bool(self._connectors.get(_RESCALE, {}).get("clip_actions"))

    def _constructor(self, member: str) -> tuple[Any, dict[str, Any]]:
        """The class of one part of the checkpoint, and its keyword arguments."""
        saved = pickles.read(read_member(self._archive, member))
        return saved["class"], saved["ctor_args_and_kwargs"][1]

    def _algorithm(self, module: Any, catalog: Any) -> str:
        default = _DEFAULT_MODULE.fullmatch(_name(module))
        if not (default and _is_rllibs(module)):
            raise BadInput(f"{self._what} has the custom module {_name(module)}. {EXPORT}")
        if catalog and not _is_rllibs(catalog):
            raise BadInput(f"{self._what} has the custom catalog {_name(catalog)}. {EXPORT}")
        return default[1]

    def _read_connectors(self) -> dict[str, dict[str, Any]]:
        """The arguments of those that change an observation or an action, in their order."""
        found: dict[str, dict[str, Any]] = {}
        for member in (TO_MODULE, FROM_MODULE) if self.has_connectors else ():
            for kind, _, arguments in self._constructor(member)[1]["connectors"]:
                name = _name(kind)
                if _is_rllibs(kind) and name in _PLUMBING:
                    continue
                is_known = _is_rllibs(kind) and name in (_FILTER, _FLATTEN, _RESCALE)
                if not is_known or name in found:
                    raise BadInput(
                        f"{self._what} has the connector {name}, which prt-ray cannot repeat. Do "
                        "what it does in a wrapper of the campaign, and give the module's folder "
                        "alone: copy learner_group/learner/rl_module/default_policy out of it."
                    )
                found[name] = arguments
        return found

    def _require_vectors(self) -> None:
        space = self.observation_space
        if not (isinstance(space, spaces.Box) and len(space.shape) == 1):
            raise BadInput(f"{self._what} observes {space}, and not a vector. {EXPORT}")
        if not isinstance(self.action_space, spaces.Box | spaces.Discrete | spaces.MultiDiscrete):
            raise BadInput(f"{self._what} has the actions {self.action_space}. {EXPORT}")


def _name(kind: Any) -> str:
    return str(getattr(kind, "__name__", type(kind).__name__))[:80]


def _is_rllibs(kind: Any) -> bool:
    return str(getattr(kind, "module", "")).startswith("ray.rllib.")
