"""What is tested: the table of built-in subjects, and the way from a campaign to its subject."""

import copy
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import gymnasium as gym

from prt_ray import limits
from prt_ray.campaign.code import PICKLE, Code
from prt_ray.campaign.settings import Campaign
from prt_ray.errors import BadInput, did_you_mean
from prt_ray.subjects import env_ids
from prt_ray.subjects.any_env import AnyEnv
from prt_ray.subjects.base import Subject
from prt_ray.subjects.box2d import HOW_TO_INSTALL
from prt_ray.subjects.built_in import BuiltInSubject
from prt_ray.subjects.cartpole import CartPole
from prt_ray.subjects.humanoid import Humanoid, HumanoidV5, WideHumanoid
from prt_ray.subjects.lunar_lander import LunarLander
from prt_ray.subjects.mountain_car import MountainCar
from prt_ray.subjects.mujoco_env import ResetNoise
from prt_ray.subjects.mujoco_env.reset_noise import reset_noise
from prt_ray.subjects.robot import Robot

BUILT_IN: dict[str, type[BuiltInSubject]] = {
    "humanoid": Humanoid,
    "humanoid-wide": WideHumanoid,
    "humanoid-v5": HumanoidV5,
    "cartpole": CartPole,
    "lunar-lander": LunarLander,
    "mountain-car": MountainCar,
    "mujoco": ResetNoise,
    "gymnasium": AnyEnv,
    "robot": Robot,
}
_FAMILIES = {"CartPole": "cartpole", "LunarLander": "lunar-lander", "MountainCar": "mountain-car"}
_HORIZON = "max_episode_steps"


def choose(campaign: Campaign, code: Code) -> str:
    """The subject for a campaign that names only an environment, or nothing."""
    if campaign.robot:
        return "robot"
    if campaign.env in (None, "Humanoid-v4"):
        return "humanoid"
    env_id, family = str(campaign.env), env_ids.family(str(campaign.env))
    if ":" not in env_id and (name := _FAMILIES.get(family.removesuffix("Continuous"))):
        return name
    if campaign.behave_as:
        return "mujoco"  # 0.1.0 had no other
    subject = AnyEnv()
    subject.env_id = env_id
    with make_env(subject, campaign, code) as env:
        noise = reset_noise(env)
    # Noise on only some of the state gives no width for the rest.
    has_offsets = noise is not None and (noise.all() or not noise.any() or campaign.width)
    return "mujoco" if has_offsets else "gymnasium"


def build(campaign: Campaign, code: Code) -> Subject:
    """A new instance of the campaign's subject."""
    name = str(campaign.subject)
    if campaign.robot and (name != "robot" or campaign.env or campaign.env_args):
        raise BadInput(
            "A campaign with [robot] is its own subject and environment. Remove 'subject', 'env' "
            "and 'env_args', or remove [robot]."
        )
    subject = custom(campaign, code) if ":" in name else _built_in(name, campaign)
    if campaign.env and campaign.env != subject.env_id:
        subject.env_id, subject.bundled_agent = campaign.env, None
    makes_own_env = type(subject).make_env is not Subject.make_env
    horizon = None if makes_own_env else _horizon(campaign)
    subject.max_steps = campaign.max_steps or horizon or subject.max_steps
    if not subject.env_id and not makes_own_env:
        raise BadInput(f"The subject {name} has no environment. Give it an env_id, or use --env.")
    if campaign.width and not (isinstance(subject, BuiltInSubject) and subject.takes_width):
        raise BadInput(
            f"'width' is for MuJoCo offsets, which {name} does not have. "
            "Set a dimension's bounds, as in --set domain.NAME.high=2."
        )
    if isinstance(subject, BuiltInSubject):
        subject.code = code
        subject.configure(campaign, partial(make_env, subject, campaign, code))
    return subject


def make_env(subject: Subject, campaign: Campaign, code: Code, **extra: Any) -> gym.Env:
    """The subject's environment, with the campaign's arguments."""
    args = copy.deepcopy(campaign.env_args) | extra  # an environment may change what it is given
    if "xml_file" in args and (own := code.folder / str(args["xml_file"])).is_file():
        args["xml_file"] = str(own)
    if campaign.max_steps and type(subject).make_env is Subject.make_env:
        args.pop(_HORIZON, None)
    try:
        # Gymnasium warns of every old version, such as Humanoid-v4.
        with warnings.catch_warnings(action="ignore"), _registered(str(subject.env_id), code):
            env = subject.make_env(**args)
    except BadInput:
        raise
    except Exception as error:
        if isinstance(error, gym.error.DependencyNotInstalled) and "Box2D" in str(error):
            raise BadInput(f"{subject.env_id or campaign.subject}: {HOW_TO_INSTALL}") from None
        fix = "Check 'env' and 'env_args', and that its package supports your library versions."
        if isinstance(error, gym.error.UnregisteredEnv):
            fix = "Check 'env'. If a module of yours registers it, write --env MODULE:ID."
        raise BadInput(
            f"The environment of {subject.env_id or campaign.subject} cannot be made: "
            f"{code.locate(error).rstrip('.')}. {fix}"
        ) from None
    if not isinstance(env, gym.Env):
        raise BadInput(f"make_env returned {type(env).__name__}. Return a gymnasium.Env.")
    return env


@contextmanager
def _registered(env_id: str, code: Code) -> Iterator[None]:
    """Lets Gymnasium find an environment of the user's own."""
    where, _, name = env_id.rpartition(":")
    if where == PICKLE:
        spec = code.env_spec  # Loading it registers the environments that it builds on.
        with env_ids.keeping_registrations():
            gym.registry[name] = spec
            try:
                yield
            finally:
                if spec.version is None:  # A function's name must not pass for a registered id.
                    del gym.registry[name]
        return
    if where:
        # Many people never register their environment, so its class may stand for an id.
        kind: Any = getattr(code.module(where), name, None)
        if gym.Env in getattr(kind, "__mro__", ()):
            gym.register(name, kind)
    yield


def wrap(
    env: gym.Env, campaign: Campaign, code: Code, varied: dict[str, dict[str, Any]] | None = None
) -> gym.Env:
    """`env` inside the campaign's wrappers. `varied` holds further arguments, by class name."""
    for wrapper in campaign.wrappers:
        args = copy.deepcopy(wrapper.args) | (varied or {}).get(wrapper.class_name, {})
        apply = code.resolve(wrapper.reference)
        try:
            env = apply(env, **args)
        except Exception as error:
            raise BadInput(
                f"The wrapper {wrapper.name} cannot be applied: {code.locate(error)}. "
                "Check its args."
            ) from None
    return env


def _horizon(campaign: Campaign) -> int | None:
    """The step limit among the `env_args`, where Gymnasium takes -1 for none."""
    steps = campaign.env_args.get(_HORIZON)
    if steps is None:
        return None
    if type(steps) is not int or not (steps == -1 or 1 <= steps <= limits.STEPS):
        raise BadInput(
            f"env_args.{_HORIZON} cannot be {steps!r}. Give a whole number from 1 to "
            f"{limits.STEPS:,}, or -1 for no limit."
        )
    return limits.STEPS if steps == -1 else steps


def _built_in(name: str, campaign: Campaign) -> Subject:
    if name.endswith(".py"):
        raise BadInput(f"Name the class in that file too, as in {name}:MySubject.")
    if name in gym.registry:
        raise BadInput(f"{name} is an environment, and not a subject. Name it with --env {name}.")
    if name not in BUILT_IN:
        raise BadInput(
            f"Unknown subject '{name}'. {did_you_mean(name, BUILT_IN)} A campaign file ends in "
            ".toml, a subject of your own is file.py:Name, and an environment follows --env."
        )
    if campaign.subject_args:
        raise BadInput(f"The subject {name} takes no subject_args. Remove them.")
    return BUILT_IN[name]()


def custom(campaign: Campaign, code: Code) -> Subject:
    """A new instance of the user's subject, as their code leaves it."""
    reference = str(campaign.subject)
    found: Callable[..., Any] | Subject = code.resolve(reference)
    try:
        subject = found(**copy.deepcopy(campaign.subject_args)) if callable(found) else found
    except Exception as error:
        raise BadInput(
            f"The subject {reference} cannot be made: {code.locate(error)}. "
            "Check its constructor and 'subject_args'. If it is your agent, name it with --agent."
        ) from None
    if not isinstance(subject, Subject):
        raise BadInput(
            f"{reference} is not a subject. Derive it from prt_ray.Subject, "
            "or name an agent with --agent and an environment with --env."
        )
    if type(subject).reset is Subject.reset:
        raise BadInput(f"{reference} does not apply its case. Add reset(self, env, case, seed).")
    if subject is found:
        # An instance in a module is the same object each time, and each lane needs its own.
        with suppress(Exception):
            subject = copy.deepcopy(found)
    return subject
