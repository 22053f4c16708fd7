"""What is tested: one subject a file, and the way from a campaign to its subject."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym

from prt_ray.campaign.code import Code
from prt_ray.campaign.settings import Campaign
from prt_ray.errors import BadInput, did_you_mean
from prt_ray.subjects.base import Subject
from prt_ray.subjects.cartpole import CartPole
from prt_ray.subjects.humanoid import Humanoid, HumanoidV5, WideHumanoid
from prt_ray.subjects.lunar_lander import LunarLander
from prt_ray.subjects.mountain_car import MountainCar
from prt_ray.subjects.mujoco_env import MujocoSubject, ResetNoise

BUILT_IN: dict[str, type[Subject]] = {
    "humanoid": Humanoid,
    "humanoid-wide": WideHumanoid,
    "humanoid-v5": HumanoidV5,
    "cartpole": CartPole,
    "lunar-lander": LunarLander,
    "mountain-car": MountainCar,
    "mujoco": ResetNoise,
}
_FAMILIES = {"CartPole": "cartpole", "LunarLander": "lunar-lander", "MountainCar": "mountain-car"}


def name_for_env(env_id: str | None) -> str:
    """The subject to use when the user names only an environment, or nothing."""
    if env_id in (None, "Humanoid-v4"):
        return "humanoid"
    family = str(env_id).partition("-")[0].removesuffix("Continuous")
    return _FAMILIES.get(family, "mujoco")


def build(campaign: Campaign, code: Code) -> Subject:
    name = str(campaign.subject)
    subject = _custom(name, campaign, code) if ":" in name else _built_in(name, campaign)
    if campaign.env and campaign.env != subject.env_id:
        subject.env_id, subject.bundled_agent = campaign.env, None
    subject.max_steps = campaign.max_steps or subject.max_steps
    if not subject.env_id and type(subject).make_env is Subject.make_env:
        raise BadInput(f"The subject {name} has no environment. Give it an env_id, or use --env.")
    if isinstance(subject, MujocoSubject):
        subject.configure(campaign, partial(make_env, subject, campaign, code))
    elif campaign.width:
        raise BadInput(
            f"'width' is for MuJoCo offsets, which {name} does not have. "
            "Set a dimension's bounds, as in --set domain.NAME.high=2."
        )
    return subject


def make_env(subject: Subject, campaign: Campaign, code: Code, **extra: Any) -> gym.Env:
    """The subject's environment, with the campaign's arguments."""
    args = campaign.env_args | extra
    if "xml_file" in args and (own := code.folder / str(args["xml_file"])).is_file():
        args["xml_file"] = str(own)
    if module := str(subject.env_id).rpartition(":")[0]:
        code.module(module)
    try:
        with warnings.catch_warnings(action="ignore"):  # "Humanoid-v4 is out of date"
            env = subject.make_env(**args)
    except Exception as error:
        raise BadInput(
            f"The environment of {subject.env_id or campaign.subject} cannot be made: "
            f"{code.locate(error).rstrip('.')}. Check 'env' and 'env_args'."
        ) from None
    if not isinstance(env, gym.Env):
        raise BadInput(f"make_env returned {type(env).__name__}. Return a gymnasium.Env.")
    return env


def _built_in(name: str, campaign: Campaign) -> Subject:
    if name.endswith(".py"):
        raise BadInput(f"Name the class in that file too, as in {name}:MySubject.")
    if name not in BUILT_IN:
        raise BadInput(
            f"Unknown subject '{name}'. {did_you_mean(name, BUILT_IN)} "
            "A campaign file ends in .toml, and a subject of your own is file.py:Name."
        )
    if campaign.subject_args:
        raise BadInput(f"The subject {name} takes no subject_args. Remove them.")
    return BUILT_IN[name]()


def _custom(reference: str, campaign: Campaign, code: Code) -> Subject:
    found: Callable[..., Any] | Subject = code.resolve(reference)
    try:
        subject = found(**campaign.subject_args) if callable(found) else found
    except Exception as error:
        raise BadInput(
            f"The subject {reference} cannot be made: {code.locate(error)}. "
            "Check its constructor and 'subject_args'."
        ) from None
    if not isinstance(subject, Subject):
        raise BadInput(f"{reference} is not a subject. Derive it from prt_ray.Subject.")
    if type(subject).reset is Subject.reset:
        raise BadInput(f"{reference} does not apply its case. Add reset(self, env, case, seed).")
    return subject
