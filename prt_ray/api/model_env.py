"""The live environment that a model was trained in, against the one that it is about to play.

It is only read, since its training may go on.
"""

import logging
import re
import sys
from collections.abc import Container, Iterator
from contextlib import closing, redirect_stdout
from pathlib import Path
from typing import Any

import gymnasium as gym
import yaml
from gymnasium.envs.registration import EnvSpec

from prt_ray import subjects
from prt_ray.agents.zoo import ARGS, WITHOUT_EFFECT
from prt_ray.api.parameters import Parameters
from prt_ray.api.terms import warn
from prt_ray.errors import BadInput
from prt_ray.setup import Setup
from prt_ray.text import listed

log = logging.getLogger(__name__)

MAKE_IT = "Give `env` a function that makes the environment as it was in training"
_HARMLESS = WITHOUT_EFFECT | {
    *("TimeLimit", "OrderEnforcing", "PassiveEnvChecker"),
    *("RecordVideo", "HumanRendering", "RenderCollection"),
}


def spec_of(model: Any) -> EnvSpec | None:
    """How the model's environment was made, if that was by `gym.make` and it can still be asked."""
    spec = next(iter(_attribute(model.get_env(), "spec")), None)
    return spec if spec and spec.id in gym.registry else None


def save(spec: EnvSpec, folder: Path, has_wrappers: bool) -> None:
    """Notes the environment beside the model. `has_wrappers` says that the campaign gives those."""
    wrappers = [each.name for each in spec.additional_wrappers if each.name not in _HARMLESS]
    if wrappers and not has_wrappers:
        raise BadInput(
            f"The model was trained with the wrappers {listed(wrappers)}, which cannot be copied "
            f"from a live environment. {MAKE_IT}, or give `wrappers=[]` to go without them."
        )
    try:
        (folder / ARGS).write_text(yaml.safe_dump({"env": spec.id, "env_kwargs": _arguments(spec)}))
    except (yaml.YAMLError, ValueError):
        raise BadInput(
            f"The arguments that the model's {spec.id} was made with cannot be stored. {MAKE_IT}."
        ) from None


def warn_of_differences(model: Any, setup: Setup, fix: str, chosen: Container[str] = ()) -> None:
    """Warns of the wrappers and parameters in which the setup's environment is not the model's.

    `chosen` names what the caller has changed on purpose: arguments, or "wrappers".
    """
    try:
        with redirect_stdout(sys.stderr), closing(_played_env(setup)) as env:
            wrappers, parameters = _wrappers(str(env)), Parameters(env)
    except Exception as error:  # Playing reports an environment that does not work.
        log.info("The model's environment is not compared: %r", error)
        return
    envs = model.get_env()
    lacking = [name for name in _live_wrappers(envs) if name not in {*wrappers, *_HARMLESS}]
    if lacking and "wrappers" not in chosen:
        warn(
            f"The model was trained with the wrappers {listed(lacking)}, which the environment "
            f"that is played lacks. So it is not tested as it was trained. {fix}."
        )
    differences = {
        difference
        for attributes in _live_attributes(envs, parameters.surely_plain)
        for difference in parameters.differences(attributes, chosen)
    }
    if differences:
        warn(
            "The model's environment differs from the one that is played: "
            f"{listed(sorted(differences), 4)}. Unless that is only the state of an episode, the "
            f"model is not tested as it was trained. {fix}."
        )


def _played_env(setup: Setup) -> gym.Env:
    env = setup.make_env(setup.subject)
    return subjects.wrap(env, setup.campaign, setup.code, setup.nominal.wrapper_args)


def _wrappers(text: str) -> list[str]:
    """The wrappers in an environment's text, such as <ClipAction<HopperEnv<Hopper-v5>>>."""
    return re.findall(r"<(\w+)(?=<\w+[< ])", text)


def _live_wrappers(envs: Any) -> list[str]:
    """An environment in another process can only describe itself, and so its text is read."""
    is_open = bool(_attribute(envs, "spec"))
    texts = envs.env_method("__str__") if is_open else []
    return list(dict.fromkeys(name for text in texts for name in _wrappers(text)))


def _live_attributes(envs: Any, names: list[str]) -> Iterator[dict[str, Any]]:
    """Each environment's attributes. Of one in another process, only `names` can be asked for."""
    if own := getattr(envs.unwrapped, "envs", None):
        yield from (vars(env.unwrapped) for env in own)
        return
    answers = {name: values for name in names if (values := _attribute(envs, name))}
    for of_one in zip(*answers.values(), strict=True):
        yield dict(zip(answers, of_one, strict=True))


def _attribute(envs: Any, name: str) -> list[Any]:
    """That of each environment, or of none. Asking for a missing one would end its process."""
    try:
        return envs.get_attr(name) if envs.has_attr(name) else []
    except Exception as error:  # The model has no environment, or has closed its processes.
        log.info("The model's environment cannot be asked for its %s: %r", name, error)
        return []


def _arguments(spec: EnvSpec) -> dict[str, Any]:
    """Those that `gym.make` was given."""
    usual = gym.registry[spec.id]
    given = {
        name: value
        for name, value in spec.kwargs.items()
        if name not in usual.kwargs or repr(usual.kwargs[name]) != repr(value)
    }
    if spec.max_episode_steps != usual.max_episode_steps:
        given["max_episode_steps"] = spec.max_episode_steps or -1
    return given
