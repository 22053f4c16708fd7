"""Making runs, and reading them."""

import os
from collections.abc import Callable
from functools import partial
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import gymnasium as gym
import pyarrow as pa

from prt_ray import commands, scratch
from prt_ray.analysis.sample import Sample
from prt_ray.api import arguments, model_env, models
from prt_ray.api.arguments import Location, RunGiven, run_location
from prt_ray.api.calls import as_json, public
from prt_ray.api.objects import Objects
from prt_ray.api.terms import in_python, warn
from prt_ray.campaign.code import PICKLE
from prt_ray.campaign.settings import NAMED_BY_ENV
from prt_ray.display.campaign import CampaignDisplay
from prt_ray.display.summary import summary
from prt_ray.errors import BadInput, CheckFailed
from prt_ray.reporting import gate
from prt_ray.rollout.training_env import TrainingEnv
from prt_ray.runtime.connection import Connection
from prt_ray.store.run import Run
from prt_ray.store.status import Status, read_status
from prt_ray.subjects import BUILT_IN
from prt_ray.subjects.base import Subject
from prt_ray.workflows import launch as workflow
from prt_ray.workflows.plan import Plan
from prt_ray.workflows.session import Watcher


@public
def launch(
    campaign: RunGiven | Subject | type[Subject] | None = None,
    *,
    agent: Any = None,
    out: Location | None = None,
    workers: int | None = None,
    address: str | None = None,
    check: bool = False,
    progress: bool | None = None,
    **settings: Any,
) -> pa.Table:
    """Run a campaign and return its results, as `open_run` does.

    A Ray session that is already running is used, and left running. It raises BadInput if a setting
    or file cannot be used, and RunAborted if the run cannot finish.

    Args:
        campaign: a TOML file, an earlier run, a subject's name or a Subject.
        agent: a path, a Stable-Baselines3 model, or a function from observation to action.
        check: whether to raise CheckFailed if a case fails, or if `max_rate` is not met.
        progress: whether to show it. By default it is shown in a notebook or a terminal.
        settings: a campaign file's, with `lam` for `lambda`. `env` may be a function that makes
            the environment, and `vecnormalize` a VecNormalize.

    Example:
        results = prt_ray.launch(env="Hopper-v5", agent="model.zip", vary={"push": [0, 1]})
    """
    arguments.require_switches(check=check, progress=progress)
    connection = Connection(arguments.placement(workers, address))
    folder = None if out is None else arguments.location(out, "out")
    objects = Objects()
    with scratch.folder() as saved_in:
        plan = _plan(campaign, agent, arguments.settings_table(settings), objects, Path(saved_in))
        play = partial(workflow.launch, plan, folder, connection, objects=objects.files)
        return _conduct(play, address, check, progress)


@public
def resume(
    run: RunGiven,
    *,
    workers: int | None = None,
    address: str | None = None,
    check: bool = False,
    progress: bool | None = None,
    **settings: Any,
) -> pa.Table:
    """Go on with a stopped run, or extend a finished one, and return all of its results.

    The arguments are those of `launch`. `cases` is the new total.

    Example:
        results = prt_ray.resume("runs/first", cases=10_000)
    """
    arguments.require_switches(check=check, progress=progress)
    connection = Connection(arguments.placement(workers, address))
    changes = arguments.settings_table(settings)
    play = partial(workflow.resume, run_location(run), changes, connection)
    return _conduct(play, address, check, progress)


@public
def status(run: RunGiven) -> dict[str, Any]:
    """How a run is doing, or how it ended: the dict that `prt-ray status --json` prints.

    Example:
        prt_ray.status("runs/first")["rate"]
    """
    return as_json(read_status(Run(run_location(run))).to_json())


@public
def open_run(run: RunGiven) -> pa.Table:
    """A run's results so far, in `case_id` order. The schema's metadata holds `run`, its folder.

    It runs none of the run's code, and works while the run is being written.

    Example:
        failures = prt_ray.open_run("runs/first").to_pandas().query("verdict == 'fail'")
    """
    stored = Run(run_location(run))
    return stored.results().replace_schema_metadata({"run": str(stored)})


@public
def training_env(run: RunGiven, share: float = 0.5, seed: int | None = None) -> gym.Env:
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
    stored = Run(run_location(run))
    found = Sample.of(stored).failures
    if share and not len(found):
        raise BadInput(
            f"{stored} has no failures to start from. Find some first, for example with "
            '`generator="nearest", widen=4`.'
        )
    failures = dict(zip(found["case_id"].tolist(), found.cases, strict=True))
    return TrainingEnv(stored.setup(), failures, float(share), None if seed is None else int(seed))


def _plan(
    campaign: Any, agent: Any, settings: dict[str, Any], objects: Objects, folder: Path
) -> Plan:
    """The campaign, with each live object stored in `objects` or saved in `folder`."""
    source = None
    if isinstance(campaign, str | os.PathLike | pa.Table):
        source = run_location(campaign, "campaign")
    elif models.model_of(campaign):
        raise BadInput("The first argument is the campaign. Give the model as `agent=model`.")
    elif campaign is not None:
        settings["subject"] = campaign
    settings = models.saved_agent(agent, settings.pop("vecnormalize", None), folder) | settings
    subject, env = settings.get("subject"), settings.get("env")
    for role in ("subject", "agent", "generator"):
        settings[role] = objects.reference(role, settings.get(role))
    if env is not None:
        settings["env"] = objects.env(env)
    plan = workflow.campaign_from(source, settings)
    named = plan.campaign.env or getattr(subject, "env_id", None)
    model = models.model_of(agent)
    has_live_env = bool(model and model.get_env())
    if has_live_env and not callable(env):
        named = _follow_training(model, plan, folder) or named
    # A campaign file, a subject or a model may name an environment that only this process knows.
    if named and (sent := objects.env(named)) != named:
        plan = workflow.campaign_from(source, settings | {"env": sent})
    if has_live_env:
        chosen = set(plan.campaign.env_args)
        if _names_wrappers(plan) and not plan.campaign.wrappers:
            chosen.add("wrappers")
        setup, _ = plan.gather(objects.files)
        model_env.warn_of_differences(model, setup, model_env.MAKE_IT, chosen)
    return plan


def _names_wrappers(plan: Plan) -> bool:
    """Whether the caller has said which to apply. An earlier run lists every setting."""
    given = plan.given if plan.earlier else plan.campaign.model_fields_set
    return "wrappers" in given or bool(plan.campaign.wrappers)


def _follow_training(model: Any, plan: Plan, folder: Path) -> str | None:
    """Has the campaign play a model's own environment. Returns its id, if the campaign has none."""
    campaign, spec = plan.campaign, model_env.spec_of(model)
    is_built_in = campaign.subject in (None, *BUILT_IN) and not campaign.robot
    where, _, env_id = (campaign.env or "").rpartition(":")
    if not is_built_in or (where == PICKLE and env_id not in gym.registry):
        return None  # The user's own code makes the environment.
    is_open = not campaign.env and campaign.subject in (None, *NAMED_BY_ENV)
    if not spec:
        unknown = "The model's environment is closed, or was not made by `gym.make`"
        if is_open:
            raise BadInput(f"{unknown}, so it cannot be made again. {model_env.MAKE_IT}.")
        warn(
            f"{unknown}, so any wrappers and arguments of it are not applied. {model_env.MAKE_IT}."
        )
        return None
    model_env.save(spec, folder, _names_wrappers(plan))
    return spec.id if is_open else None


def _conduct(
    play: Callable[[Watcher], Status], address: str | None, check: bool, progress: bool | None
) -> pa.Table:
    """Plays a campaign to its end, and judges it."""
    with CampaignDisplay(progress, in_python) as display:
        ended = display.follow(play, address)
    said = summary(ended, address, with_notices=False)
    display.mention(said)
    if not display.is_shown:
        display.warn_if_suspect(ended)
    if ended.why == workflow.INTERRUPTED:
        raise KeyboardInterrupt(in_python(f"Go on with: {commands.resume(ended.run, address)}"))
    if check:
        try:
            gate.check(ended, address)
        except CheckFailed as failure:
            # The summary keeps its commands, since a gate's log is read after its process is gone.
            raise CheckFailed(f"{in_python(str(failure))}\n{said}") from None
    elif unmet := gate.unmet_rate(ended):
        warn(unmet)
    return open_run(ended.run)
