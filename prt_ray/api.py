"""The Python interface, for notebooks and scripts."""

import os
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np
import pyarrow as pa

from prt_ray import commands
from prt_ray.analysis.sample import Sample
from prt_ray.campaign.code import PICKLE
from prt_ray.campaign.collector import is_own_module
from prt_ray.campaign.settings import Campaign
from prt_ray.domain import Dimension, Domain, Prior
from prt_ray.errors import BadInput, describe
from prt_ray.generators import sources
from prt_ray.rollout.training_env import TrainingEnv
from prt_ray.runtime.connection import Connection, Placement
from prt_ray.store.run import Run
from prt_ray.subjects.base import Subject
from prt_ray.workflows import launch as workflow

Location = str | os.PathLike[str]


def launch(
    campaign: Location | Subject | type[Subject] | None = None,
    *,
    agent: Location | Callable[[Any], Any] | None = None,
    out: Location | None = None,
    workers: int | None = None,
    address: str | None = None,
    **settings: Any,
) -> pa.Table:
    """Run a campaign and return its results, as `open_run` does.

    `campaign` is a TOML file, a subject's name or a Subject. `settings` are a campaign file's, with
    `lam` for `lambda`. A Ray session that is already running is used, and left running.

    It raises BadInput if a setting or file cannot be used, and RunAborted if the run cannot finish.

    Example:
        results = prt_ray.launch(env="Hopper-v5", agent="model.zip", vary={"push": [0, 1]})
    """
    settings = {"lambda" if key == "lam" else key: value for key, value in settings.items()}
    settings = _plain(settings)
    objects = {}
    roles = {"subject": campaign, "agent": agent, "generator": settings.get("generator")}
    for role, given in roles.items():
        if given is not None and not isinstance(given, str | os.PathLike):
            objects[f"{role}.pkl"], settings[role] = _pickled(given), f"{PICKLE}:{role}"
    if isinstance(agent, str | os.PathLike):
        settings["agent"] = os.fspath(agent)
    source = os.fspath(campaign) if isinstance(campaign, str | os.PathLike) else None
    status = workflow.launch(
        workflow.campaign_from(source, settings),
        None if out is None else os.fspath(out),
        Connection(Placement(workers, address)),
        lambda status: None,
        objects,
    )
    for notice in [*status.notices, *(status.about_control if status.is_suspect else [])]:
        print(f"prt-ray: {notice}", file=sys.stderr)
    if status.why == workflow.INTERRUPTED:
        raise KeyboardInterrupt(f"Go on with: {commands.resume(status.run)}")
    return open_run(status.run)


def open_run(run: Location) -> pa.Table:
    """A run's results so far, in `case_id` order. The schema's metadata holds `run`, its folder.

    It runs none of the run's code, and works while the run is being written.

    Example:
        failures = prt_ray.open_run("runs/first").to_pandas().query("verdict == 'fail'")
    """
    stored = Run(run)
    return stored.results().replace_schema_metadata({"run": str(stored)})


def training_env(run: Location, share: float = 0.5, seed: int | None = None) -> gym.Env:
    """The run's environment for any trainer, with some episodes starting at or near its failures.

    Observations are as the run's agent gets them, but before its normaliser. Episodes have the
    run's step limit. The info of `reset` holds `from_failure`, and if that is true, the failure's
    `case_id` and the `case` that is played. It runs the run's code, as `replay` does.

    Args:
        share: of the episodes that start at or near a failure, disturbances included. The rest
            start from the environment's own `reset`, undisturbed.
        seed: for the first `reset`, unless that is given one.

    Example:
        envs = make_vec_env(lambda: prt_ray.training_env("runs/first", share=0.8), n_envs=16)
    """
    if not (isinstance(share, Real) and 0 <= share <= 1):
        raise BadInput(f"share cannot be {share!r}. Give a number from 0 to 1.")
    if seed is not None and not (isinstance(seed, Integral) and seed >= 0):
        raise BadInput(f"seed cannot be {seed!r}. Give a whole number of 0 or more.")
    stored = Run(run)
    found = Sample.of(stored).failures
    if share and not len(found):
        raise BadInput(
            f"{stored} has no failures to start from. Find some first, for example with "
            "--generator nearest --set widen=4."
        )
    failures = dict(zip(found["case_id"].tolist(), found.cases, strict=True))
    return TrainingEnv(stored.setup(), failures, float(share), None if seed is None else int(seed))


class PrtSampler:
    """Prior Random Testing alone, with neither Ray nor a simulator.

    The arguments decide the whole sequence, however it is split into calls of `sample`.

    Args:
        domain: named dimensions, or a number of them for the unit cube.
        prior, lam: as in `Real`, for all dimensions at once.

    Example:
        sampler = PrtSampler({"mass": Real(1, 2, prior="high"), "gear": Integer(1, 5)}, seed=1)
        cases = sampler.sample(100)  # of shape (100, 2)
    """

    def __init__(
        self,
        domain: int | Mapping[str, Dimension],
        *,
        seed: int = 0,
        prior: Prior = None,
        lam: float | None = None,
    ) -> None:
        campaign = Campaign.parse(_plain({"seed": seed, "prior": prior, "lambda": lam}))
        box = Domain.unit_cube(domain) if isinstance(domain, int | np.integer) else Domain(domain)
        self._domain = campaign.adjusted(box)
        self._source = sources.generated(campaign, self._domain, None, sources.History())

    def sample(self, count: int) -> np.ndarray:
        """The next `count` cases, one a row, as `launch` would play them."""
        cases = self._source.take(count) if count > 0 else []
        return np.array([case.values for case in cases]).reshape(-1, len(self._domain))


def _plain(value: Any) -> Any:
    """As a campaign file would give it."""
    if isinstance(value, Mapping):
        # Arguments are for the user's code, and reach it as they are.
        return {
            key: dict(item) if _holds_arguments(key, item) else _plain(item)
            for key, item in value.items()
        }
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(item) for item in value]
    if isinstance(value, np.generic):
        return value.item()
    return str(value) if isinstance(value, Path) else value


def _holds_arguments(key: Any, value: Any) -> bool:
    return str(key).endswith("args") and isinstance(value, Mapping)


def _pickled(thing: Any) -> bytes:
    """With the code of the caller's own modules inside, since workers cannot import those."""
    registered = cloudpickle.list_registry_pickle_by_value()
    own = [
        module
        for name, module in list(sys.modules.items())
        if name not in registered and is_own_module(module)
    ]
    try:
        for module in own:
            with suppress(ValueError):  # imported under another name than its own
                cloudpickle.register_pickle_by_value(module)
        return cloudpickle.dumps(thing)
    except Exception as error:
        raise BadInput(
            f"{thing!r} cannot be sent to workers: {describe(error)}. "
            "Put it in a file, and name it as 'file.py:Name'."
        ) from None
    finally:
        for name in cloudpickle.list_registry_pickle_by_value() - registered:
            cloudpickle.unregister_pickle_by_value(sys.modules[name])
