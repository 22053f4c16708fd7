"""What agents that come from files share: the way from the environment to the network."""

from collections.abc import Iterable, Mapping
from typing import Any, ClassVar

import gymnasium as gym

from prt_ray.agents import contact_forces, earlier_faults
from prt_ray.agents.base import Agent
from prt_ray.agents.horizon import TrainedHorizon, campaign_timer_note, played_steps
from prt_ray.agents.normaliser import NORMALISER, Normaliser, read_normaliser
from prt_ray.agents.spaces import as_declared, find_wrapper
from prt_ray.agents.trained import Training, training
from prt_ray.agents.wrappers import Normalise, TimeFeature
from prt_ray.agents.zoo import CONFIG, ZooConfig
from prt_ray.errors import BadInput

_ARGS_OF_ALL = {"normalize", "epsilon", "clip_obs", "contact_forces"}


class SavedAgent(Agent):
    """A model with its config.yml and normaliser.

    A format's class is built as `Class(model, files, trust, behave_as)`, from the model's bytes and
    all that `gather` found. It sets `kind`, and passes each observation through `_prepare`.
    """

    kind: str
    """The model in a word or two, such as "PPO"."""
    takes: ClassVar[set[str]] = set()
    """The `agent_args` that this format reads, beside those that all do."""
    always_casts: ClassVar[bool] = False
    """Whether observations take their space's dtype even when there is no normaliser."""

    def __init__(self, files: Mapping[str, bytes], trust: bool, behave_as: str | None) -> None:
        super().__init__()
        self._as_0_1_0 = behave_as == "0.1.0"
        self._config = ZooConfig.read(files.get(CONFIG, b""))
        self._args = self._config.agent_args
        # 0.1.0 let a time feature count down the registered horizon in every case.
        trained = Training() if self._as_0_1_0 else training(files)
        self._horizon = trained.max_steps
        spec = gym.registry.get(str(trained.env_id))
        self._registered_horizon = spec.max_episode_steps if spec else None
        self._saw_no_forces = contact_forces.saw_none(files)
        self._wrappers = self._config.wrappers(trust)
        self._stack = self._config.frame_stack()
        self._normaliser: Normaliser | None = None
        if NORMALISER in files:
            self._normaliser = read_normaliser(files[NORMALISER], self._args)
        if self._normaliser and self._args.normalize is False:
            raise BadInput(
                "The agent has a normaliser, but agent_args.normalize is false. Remove that "
                "setting, or add `--vecnormalize none`."
            )
        self._space: gym.Space | None = None
        self.notes += self._config.misspellings()
        given = self._args.model_dump(exclude_none=True).keys()
        if unused := sorted(given - self.takes - _ARGS_OF_ALL):
            self.note(f"This kind of agent does not use the agent_args {', '.join(unused)}.")

    @property
    def description(self) -> str:  # type: ignore[override]
        extras = {"normaliser": self._normaliser, "wrappers": self._wrappers or self._stack}
        present = " and ".join(name for name, extra in extras.items() if extra)
        return f"{self.kind} with its {present}" if present else self.kind

    def wrap(self, env: gym.Env) -> gym.Env:
        if self._saw_no_forces:
            env = contact_forces.hidden(env)
        if self._wrappers:
            env = TrainedHorizon(env, self._horizon or self._registered_horizon)
        for wrapper in self._wrappers:
            env = wrapper(env)
        if not self._stack:
            return env
        if not self._normaliser:
            return self._stack(env)
        # The Zoo stacks normalised frames, and others normalise the stack. The shapes tell which.
        if self._normaliser.fits(env.observation_space):
            as_vec_env = not self._as_0_1_0
            return self._stack(Normalise(env, self._normaliser, as_vec_env, keep_dtype=as_vec_env))
        stacked = self._stack(env)
        self._normaliser.check(stacked, env)
        return Normalise(stacked, self._normaliser)

    def check(self, env: gym.Env) -> None:
        super().check(env)
        if self._args.normalize and not self._normaliser:
            raise BadInput(
                "agent_args.normalize is true, but the agent has no normaliser. Name its file with "
                "`--vecnormalize PATH`."
            )
        # 0.1.0 passed observations on as they came.
        if (self.always_casts or self._normaliser) and not self._as_0_1_0:
            self._space = env.observation_space
        if self._normaliser and not self._stack:
            self._normaliser.check(env)
        if self._normaliser and self._normaliser.note:
            self.note(self._normaliser.note)
        if self._saw_no_forces and self._args.contact_forces is None:
            self.note(contact_forces.NOTE)
        if note := campaign_timer_note(env, self._horizon or self._registered_horizon):
            self.note(note)
        steps, timer = played_steps(env), find_wrapper(env, TimeFeature)
        is_stated = self._horizon or self._config.limits_time
        if timer and steps and steps != timer.horizon and not is_stated:
            self.note(
                f"The agent's time feature counts down from {timer.horizon} steps, but episodes "
                f"have {steps}. If it was trained with {steps}, put "
                f"`env_kwargs: {{max_episode_steps: {steps}}}` in its config.yml."
            )

    def earlier_fault(self, env: gym.Env) -> str | None:
        fault = earlier_faults.wrong_horizon(env, self._wrappers, self._horizon)
        return fault or earlier_faults.shown_forces(env)

    def clipped(self, observation: Any) -> list[str]:
        return self._normaliser.clipped(observation) if self._normaliser else []

    def changed_constants(self, observations: Iterable[Any]) -> list[str]:
        if not (self._normaliser and self._normaliser.has_constants):
            return []
        found = map(self._normaliser.changed_constants, map(self._prepare, observations))
        return list(dict.fromkeys(name for names in found for name in names))

    def _prepare(self, observation: Any, batch: bool = False) -> Any:
        """An observation of the wrapped environment, or a batch of them, as the network's input."""
        if self._space is not None:
            observation = as_declared(observation, self._space, batch)
        # With stacked frames, the normaliser is one of the wrappers.
        if self._normaliser and not self._stack:
            return self._normaliser(observation)
        return observation
