"""Settling a campaign's oracle before any case runs: one that cannot fire would pass everything."""

import ast
import inspect
import itertools
import logging
import math
import textwrap
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import gymnasium as gym

from prt_ray.agents.spaces import wrappers_of
from prt_ray.campaign.settings import Campaign
from prt_ray.errors import BadInput, did_you_mean
from prt_ray.subjects import oracle
from prt_ray.subjects.base import Subject
from prt_ray.subjects.built_in import BuiltInSubject
from prt_ray.subjects.mujoco_env import health
from prt_ray.text import count

log = logging.getLogger(__name__)

TRIAL_STEPS = 2000
SUCCESS_KEYS = ("is_success", "success")


class SettledOracle(NamedTuple):
    fail_when: list[str]
    sentence: str
    notes: list[str]
    by_termination: bool
    """Whether only an episode that terminates can fail."""


class RandomEpisode:
    """One episode of random actions, played only if it is asked what the environment reports."""

    def __init__(self, env: gym.Env) -> None:
        self._env = env

    @cached_property
    def steps(self) -> list[tuple[float, bool, dict[str, Any]]]:
        env, steps = self._env, []
        try:
            env.action_space.seed(0)
            env.reset(seed=0)
            for _ in range(TRIAL_STEPS):
                _, reward, terminated, truncated, info = env.step(env.action_space.sample())
                steps.append((float(reward), bool(terminated), dict(info)))
                if terminated or truncated:
                    break
        except Exception as error:
            log.info("An episode of random actions raised %r", error, exc_info=True)
        return steps

    @property
    def terminated(self) -> bool:
        return bool(self.steps) and self.steps[-1][1]

    @property
    def info(self) -> dict[str, Any]:
        return {key: value for *_, info in self.steps for key, value in info.items()}

    def reports(self, key: str) -> bool:
        return oracle.look_up(self.info, key) is not oracle.MISSING


def settle(subject: Subject, campaign: Campaign, env: gym.Env) -> SettledOracle:
    """`env` is the subject's, inside the campaign's wrappers. Raises BadInput if nothing fails."""
    name, trial = subject.env_id or str(campaign.subject), RandomEpisode(env)
    is_built_in = isinstance(subject, BuiltInSubject)
    is_stock = type(env.unwrapped).__module__.startswith(("gymnasium.", "prt_ray."))
    fail_when, notes = campaign.fail_when, []
    if not fail_when and is_built_in and not is_stock:
        fail_when = [f"not info.{key}" for key in SUCCESS_KEYS if trial.reports(key)][:1]

    can_terminate = not never_terminates(env)
    if fail_when:
        for condition in fail_when:
            notes += _check_condition(condition, name, env, trial, can_terminate)
        causes = [oracle.in_words(condition) for condition in fail_when]
    elif isinstance(subject, BuiltInSubject):
        is_able = subject.fails_when and (can_terminate or not subject.fails_only_by_termination)
        causes = [subject.fails_when] if is_able else []
        if causes and subject.fails_only_by_termination and not (is_stock or trial.terminated):
            notes.append(
                f"{name} did not terminate under random actions. If it never does, no case can "
                "fail: say what a failure is with fail_when or min_return."
            )
    elif type(subject).failure is Subject.failure:
        causes = [oracle.in_words("terminated")] if can_terminate else []
    else:
        causes = [f"{type(subject).__name__}.failure gives a reason"]

    if campaign.min_return is not None:
        causes.append(f"the return is below {campaign.min_return:g}")
    if not causes:
        raise BadInput(_no_oracle(name, env, trial, can_terminate))
    steps = subject.max_steps or (env.spec and env.spec.max_episode_steps)
    horizon = f" An episode has at most {count(steps, 'step')}." if steps else ""
    sentence = f"A case fails if {', or if '.join(causes)}.{horizon}"
    by_termination = campaign.min_return is None and _needs_termination(subject, fail_when)
    return SettledOracle(fail_when, sentence, notes, by_termination)


def _needs_termination(subject: Subject, fail_when: list[str]) -> bool:
    if fail_when:
        return fail_when == ["terminated"]
    if isinstance(subject, BuiltInSubject):
        return subject.fails_only_by_termination
    return type(subject).failure is Subject.failure


def never_terminates(env: gym.Env) -> bool:
    """True only where that is certain."""
    *wrappers, inner = _layers(env)
    if any(not _step_of(wrapper).__module__.startswith("gymnasium.") for wrapper in wrappers):
        return False
    is_robot = _step_of(inner).__module__.startswith("gymnasium.envs.mujoco.")
    if is_robot and not health.can_become_unhealthy(inner):
        return True
    try:
        nodes = list(ast.walk(ast.parse(textwrap.dedent(inspect.getsource(_step_of(inner))))))
    except (OSError, TypeError, SyntaxError):
        return False
    returns = [node.value for node in nodes if isinstance(node, ast.Return)]
    return bool(returns) and all(_says_not_terminated(value, nodes) for value in returns)


def _says_not_terminated(returned: ast.expr | None, nodes: list[ast.AST]) -> bool:
    match returned:
        case ast.Tuple(elts=[_, _, ast.Constant(value=False), _, _]):
            return True
        case ast.Tuple(elts=[_, _, ast.Name(id=name), _, _]):
            stores = [
                node
                for node in nodes
                if isinstance(node, ast.Name) and node.id == name and type(node.ctx) is ast.Store
            ]
            to_false = [
                target
                for node in nodes
                if isinstance(node, ast.Assign) and ast.unparse(node.value) == "False"
                for target in node.targets
            ]
            return bool(stores) and all(store in to_false for store in stores)
    return False


def _check_condition(
    condition: str, name: str, env: gym.Env, trial: RandomEpisode, can_terminate: bool
) -> list[str]:
    key = oracle.info_key(condition)
    if not key:
        if not can_terminate:
            outcome = "no case could fail" if condition == "terminated" else "every case would fail"
            raise BadInput(
                f"{name} never terminates an episode, so with fail_when = '{condition}' {outcome}. "
                + _advice(env, trial, can_terminate)
            )
        return []
    if trial.reports(key):
        return []
    # An environment may set a key only when the event happens, but its code must then spell it.
    if key.rpartition(".")[2] not in _words_in_code(env):
        known = did_you_mean(key, map(str, trial.info)) if trial.info else "Its info is empty."
        raise BadInput(f"fail_when names info['{key}'], which {name} does not report. {known}")
    return [f"{name} did not report info['{key}'] under random actions. A missing key is not true."]


def _no_oracle(name: str, env: gym.Env, trial: RandomEpisode, can_terminate: bool) -> str:
    cause = (
        f"It is not known what counts as a failure in {name}."
        if can_terminate
        else f"{name} never terminates an episode, so nothing would fail."
    )
    return f"{cause} {_advice(env, trial, can_terminate)}"


def _advice(env: gym.Env, trial: RandomEpisode, can_terminate: bool) -> str:
    options = []
    if getattr(env.unwrapped, "_terminate_when_unhealthy", None) is False:
        options.append("let a fall end it with --set env_args.terminate_when_unhealthy=true")
    flags = [key for key, value in trial.info.items() if type(value).__name__.startswith("bool")]
    options += [
        f"use --set fail_when=info.{key} if that marks a failure, or 'fail_when=not info.{key}' "
        "if it marks success"
        for key in flags[:2]
    ]
    if can_terminate:
        options.append(
            "use --set fail_when=terminated if ending early is a failure, or "
            "--set fail_when=truncated if running out of steps is"
        )
    if least := env.spec and env.spec.reward_threshold:
        source = "its registered threshold"
    else:
        total = sum(reward for reward, *_ in trial.steps)
        least, source = (
            math.ceil(total) if math.isfinite(total) else 0,
            "what random actions scored",
        )
    options.append(
        f"give the lowest return that passes, as in --set min_return={least:g} ({source})"
    )
    advice = "; or ".join(options)
    return f"{advice[0].upper()}{advice[1:]}."


def _layers(env: gym.Env) -> list[gym.Env]:
    return [*wrappers_of(env), env.unwrapped]


def _step_of(layer: gym.Env) -> Any:
    return type(layer).step


def _words_in_code(env: gym.Env) -> Iterator[str]:
    """The strings and keyword names in the classes that `env` is made of."""
    for kind in itertools.chain.from_iterable(type(layer).__mro__ for layer in _layers(env)):
        for member in vars(kind).values():
            with suppress(AttributeError):
                yield from _constants(inspect.unwrap(getattr(member, "fget", member)).__code__)


def _constants(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, tuple) or inspect.iscode(value):
        for inner in value if isinstance(value, tuple) else value.co_consts:
            yield from _constants(inner)
