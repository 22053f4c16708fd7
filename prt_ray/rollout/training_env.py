"""A run's environment for a trainer, with some episodes starting at or near the run's failures."""

from typing import Any

import gymnasium as gym
import numpy as np

from prt_ray import limits
from prt_ray.domain import Domain, Real, Seed
from prt_ray.rollout.case_env import CaseEnv
from prt_ray.rollout.loaded import LoadedSetup
from prt_ray.setup import Setup
from prt_ray.subjects.vary.conditions import Conditions

EXACT_SHARE = 1 / 8
WIDEST_NOISE = 0.15
"""The largest σ, as a share of the box's width. Each episode draws its own."""
TRIES_FOR_VALID = 20
ROBOT_ACTION_LIMIT = 100.0
"""Trainers need finite bounds. These are too wide to change what a policy does."""


class TrainingEnv(gym.Env, gym.utils.EzPickle):
    """`prt_ray.training_env` states its contract.

    It holds two environments, so that nothing a case changes can leak into an ordinary episode.
    It is no Wrapper, since its own random stream must survive a reset with a failure's seed.
    """

    env: gym.Env
    """The one that plays the present episode."""

    def __init__(
        self, setup: Setup, failures: dict[int, np.ndarray], share: float, seed: int | None
    ) -> None:
        gym.utils.EzPickle.__init__(self, setup, failures, share, seed)
        self._setup, self._share, self._first_seed = setup, share, seed
        self._failures = list(failures.items())
        loaded = LoadedSetup(setup)
        nominal = loaded.nominal
        # A wrapper's argument may have no default to go back to.
        kept = {key: value for key, value in nominal.varied.items() if key.startswith("wrappers.")}
        undisturbed = Conditions(nominal.own, kept, nominal.seed)
        self.env = self._ordinary = loaded.make_env(setup.new_subject(), undisturbed)[0]
        # A described robot has no start of its own, and would get no command without a case.
        self._usual_options = nominal.own if setup.campaign.robot else None
        self._from_case = CaseEnv(loaded)
        self._max_steps, self._steps, self._is_noisy = loaded.max_steps, 0, False
        self.observation_space = self.env.observation_space
        self.action_space = self.env.action_space
        if setup.campaign.robot:
            clip = self.env.get_wrapper_attr("robot").action_limits or (-np.inf, np.inf)
            finite = np.nan_to_num(clip, posinf=ROBOT_ACTION_LIMIT, neginf=-ROBOT_ACTION_LIMIT)
            low, high = finite.astype(np.float32)
            self.action_space = gym.spaces.Box(low, high, self.action_space.shape)
        self.metadata = {"render_modes": []}

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=self._first_seed if seed is None else seed)
        self._first_seed, self._steps = None, 0
        random = self.np_random
        if random.random() >= self._share:
            self.env, self._is_noisy = self._ordinary, False
            own_seed = int(random.integers(2**31))
            first, info = self.env.reset(seed=own_seed, options=options or self._usual_options)
            return self._as_declared(first), info | {"from_failure": False}
        case_id, failure = self._failures[random.integers(len(self._failures))]
        values = (failure if random.random() < EXACT_SHARE else self._near(failure)).tolist()
        conditions = self._setup.conditions(values)
        first = self._from_case.start(conditions, limits.STEPS)
        self.env = self._from_case.env
        self._is_noisy = bool(conditions.varied.get("observation_noise"))
        case = self._setup.domain.decode(values)
        return self._as_declared(first), {"from_failure": True, "case_id": case_id, "case": case}

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        self._steps += 1
        truncated = truncated or self._steps >= self._max_steps
        return self._as_declared(observation), reward, bool(terminated), bool(truncated), info

    def close(self) -> None:
        self._from_case.close()
        self._ordinary.close()

    def __getattr__(self, name: str) -> Any:
        """So that a user's wrapper can read `self.unwrapped.data` and the like."""
        if name.startswith("_") or "env" not in vars(self):
            raise AttributeError(name)
        return self.env.get_wrapper_attr(name)

    def _near(self, failure: np.ndarray) -> np.ndarray:
        domain, is_valid, random = self._setup.domain, self._setup.validity, self.np_random
        widths = _box_widths(domain)
        for _ in range(TRIES_FOR_VALID):
            noise = random.uniform(0, WIDEST_NOISE) * widths * random.normal(size=len(domain))
            moved = domain.from_unit((domain.to_unit(failure) + noise).clip(0, 1))
            case = np.where(widths > 0, moved, failure)
            if not is_valid or is_valid(domain.decode(case.tolist())):
                return case
        return failure

    def _as_declared(self, observation: Any) -> Any:
        """Trainers rely on the space, which a subject's own `reset` or added noise may leave."""
        return _fitted(observation, self.observation_space, self._is_noisy)


def _box_widths(domain: Domain) -> np.ndarray:
    """As a share of each range, which `widen` may have grown. Seeds and choices have none."""
    return np.array(
        [
            np.ptp(d.box or (d.low, d.high)) / (d.high - d.low)
            if isinstance(d, Real) and not isinstance(d, Seed)
            else 0.0
            for d in domain.dimensions.values()
        ]
    )


def _fitted(value: Any, space: gym.Space, is_clipped: bool) -> Any:
    if isinstance(space, gym.spaces.Dict):
        return {key: _fitted(value[key], part, is_clipped) for key, part in space.items()}
    if isinstance(space, gym.spaces.Tuple):
        return tuple(_fitted(*pair, is_clipped) for pair in zip(value, space, strict=True))
    if not isinstance(space, gym.spaces.Box):
        return value
    array = np.asarray(value, space.dtype)
    return array.clip(space.low, space.high) if is_clipped else array
