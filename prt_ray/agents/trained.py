"""What an agent's files say about the environment that it was trained in."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym

from prt_ray import limits
from prt_ray.agents import contact_forces
from prt_ray.agents.errors import reading
from prt_ray.agents.zoo import ARGS, CONFIG, ENV_KWARGS, read_settings
from prt_ray.errors import BadInput

_MOST_ARGUMENT_BYTES = 100_000


@dataclass(frozen=True)
class Training:
    """The environment of an agent's training. What its files do not say is None or empty.

    An RL Zoo run made with `--env Hopper-v5 --env-kwargs frame_skip:2 max_episode_steps:50` gives
    `Training("Hopper-v5", {"frame_skip": 2}, 50)`.
    """

    env_id: str | None = None
    env_args: dict[str, Any] = field(default_factory=dict)
    """Its arguments, without `render_mode` and `max_episode_steps`."""
    max_steps: int | None = None
    """The length of an episode, where that was not the environment's own."""
    notes: list[str] = field(default_factory=list)
    """Sentences for the user, such as where two files disagree."""
    saw_no_contact_forces: bool = False
    """Whether it was an old Ant or Humanoid in which they always read 0."""


def training(files: Mapping[str, bytes]) -> Training:
    """Read it from the files that `gather` found."""
    config, args, kwargs = (
        read_settings(files.get(name, b""), f"The agent's {name}")
        for name in (CONFIG, ARGS, ENV_KWARGS)
    )
    # As in the Zoo, the command line's arguments (args.yml) replace the hyperparameters' whole.
    stated = {ARGS: args.get("env_kwargs"), ENV_KWARGS: kwargs, CONFIG: config.get("env_kwargs")}
    sources = [(name, plain) for name, value in stated.items() if (plain := _plain(value, name))]
    (source, env_args), *others = sources or [(ARGS, {})]
    notes = [
        f"The agent's {source} gives the environment's arguments as {env_args}, but its {name} "
        f"gives {other}. Those in {source} are taken as the training's."
        for name, other in others
        if other != env_args
    ]
    steps = env_args.pop("max_episode_steps", None)
    if steps is not None:
        steps = _horizon(steps, source)
    env_id, packages = args.get("env"), args.get("gym_packages")
    if not (isinstance(env_id, str) and env_id):
        return Training(None, env_args, steps, notes)
    # Importing them would run code that the agent's files chose.
    if isinstance(packages, list) and packages and env_id not in gym.registry:
        notes.append(
            f"The agent's {ARGS} says that a package registers {env_id}. To import it, add "
            f"`--env {str(packages[0])[:80]}:{env_id}`."
        )
    return Training(env_id, env_args, steps, notes, contact_forces.saw_none(files))


def _plain(arguments: Any, name: str) -> dict[str, Any]:
    with reading(f"The env_kwargs in the agent's {name}", "Write them as plain values."):
        arguments = dict(arguments or {})
        # Measured as it is written out, since YAML's aliases can expand without bound.
        size = 0
        for piece in json.JSONEncoder().iterencode(arguments):
            if (size := size + len(piece)) > _MOST_ARGUMENT_BYTES:
                raise ValueError("they are too long")
    return {key: value for key, value in arguments.items() if key != "render_mode"}


def _horizon(steps: Any, name: str) -> int:
    if steps == -1:  # Gymnasium's way to ask for no limit.
        return limits.STEPS
    if not isinstance(steps, int | float) or not 1 <= steps <= limits.STEPS or steps % 1:
        raise BadInput(
            f"The max_episode_steps in the agent's {name} is {steps!r}. Make it a whole number "
            f"from 1 to {limits.STEPS:,}, or -1 for no limit."
        )
    return int(steps)
