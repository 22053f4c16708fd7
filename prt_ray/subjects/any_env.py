"""Any Gymnasium environment, from its own `reset`: a case is a seed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym

from prt_ray.campaign.settings import Campaign
from prt_ray.subjects.base import Episode
from prt_ray.subjects.built_in import BuiltInSubject, MakeEnv
from prt_ray.subjects.mujoco_env import health

PENALTY = -100
"""What Gymnasium's environments pay for a crash or a fall."""


class KnownOracle(NamedTuple):
    fails_when: str
    failure: Callable[[Episode], str | None]
    max_steps: int | None = None
    """For an environment that has no limit of its own."""


def _penalised(reason: str) -> Callable[[Episode], str | None]:
    return lambda episode: reason if episode.terminated and episode.rewards[-1] == PENALTY else None


def _unfinished(reason: str) -> Callable[[Episode], str | None]:
    return lambda episode: None if episode.terminated else reason


def _frozen_lake(episode: Episode) -> str | None:
    lake = episode.env.unwrapped
    reasons = {b"G": None, b"H": "fell into a hole"}
    return reasons.get(bytes(lake.desc.flat[lake.s]), "never reached the goal")


def _cliff(episode: Episode) -> str | None:
    if (episode.rewards == PENALTY).any():
        return "fell off the cliff"
    return None if episode.terminated else "never reached the goal"


def _unhealthy(episode: Episode) -> str | None:
    return health.reason(episode.env.unwrapped) if episode.terminated else None


_UNHEALTHY = KnownOracle("the environment ends the episode as unhealthy", _unhealthy)
_TERMINATES = KnownOracle(
    "the environment terminates the episode",
    lambda episode: "terminated" if episode.terminated else None,
)
_CLIFF = KnownOracle("the agent falls off the cliff or does not reach the goal", _cliff, 200)
_BLACKJACK = KnownOracle(
    "the hand is lost", lambda episode: "lost" if episode.rewards[-1] < 0 else None
)
_ORACLES = {
    "AcrobotEnv": KnownOracle("the tip does not reach the line", _unfinished("never swung up")),
    "BipedalWalker": KnownOracle("the walker falls (being slow passes)", _penalised("fell")),
    "BlackjackEnv": _BLACKJACK,
    "BlackJackJaxEnv": _BLACKJACK,
    "CarRacing": KnownOracle(
        "the car leaves the playfield (being slow passes)", _penalised("left the playfield")
    ),
    "CartPoleEnv": _TERMINATES,
    "CartPoleJaxEnv": _TERMINATES,
    "CliffWalkingEnv": _CLIFF,
    "CliffWalkingJaxEnv": _CLIFF,
    "FrozenLakeEnv": KnownOracle("the agent does not reach the goal", _frozen_lake),
    "LunarLander": KnownOracle("the lander crashes or leaves the screen", _penalised("crashed")),
    "TaxiEnv": KnownOracle("the passenger is not delivered", _unfinished("never delivered")),
    **dict.fromkeys(
        ("MountainCarEnv", "Continuous_MountainCarEnv"),
        KnownOracle("the car does not reach the flag", _unfinished("never reached the flag")),
    ),
}


def known_oracle(env: gym.Env) -> KnownOracle | None:
    """The oracle of one of Gymnasium's own environments, or of one built on its `MujocoEnv`."""
    kind = type(env.unwrapped)
    if kind.__module__.startswith("gymnasium.envs.mujoco."):
        return _UNHEALTHY
    if kind.__module__.startswith("gymnasium.envs."):
        return _ORACLES.get(kind.__name__)
    is_mujoco = any(base.__module__.startswith("gymnasium.envs.mujoco.") for base in kind.__mro__)
    return _TERMINATES if is_mujoco else None


class AnyEnv(BuiltInSubject):
    """It has no dimensions of its own. Where no oracle is known, the campaign must give one."""

    probe_steps = None  # a seed may first matter late
    fails_when = ""
    _oracle: KnownOracle | None = None

    def configure(self, campaign: Campaign, make_env: MakeEnv) -> None:
        with make_env() as env:
            self._oracle = oracle = known_oracle(env)
        if oracle:
            self.fails_when, self.max_steps = oracle.fails_when, self.max_steps or oracle.max_steps
            self.fails_only_by_termination = oracle in (_UNHEALTHY, _TERMINATES)

    def reset(self, env: Any, case: dict[str, Any], seed: int) -> Any:
        return env.reset(seed=seed)[0]

    def failure(self, episode: Episode) -> str | None:
        return self._oracle.failure(episode) if self._oracle else None
