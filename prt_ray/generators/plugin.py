"""A user's own generator: the public interface, and its adapters to the built-in ones."""

import copy
import inspect
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from prt_ray.campaign.code import Code
from prt_ray.campaign.settings import Campaign
from prt_ray.domain import Dimension, Domain
from prt_ray.errors import BadInput, did_you_mean
from prt_ray.generators.base import Learner, Proposal, Sampler
from prt_ray.records import FAIL, Outcome

NOT_REPEATABLE = (
    "The generator {} gave different cases from the same seed and results, so its run could not "
    "be repeated or resumed. Draw every random number from the rng that it is given, keep all its "
    "state on self, and launch again."
)


class Result(NamedTuple):
    """How a case ended. After an error or a time-out, the last three fields may be None."""

    verdict: str
    """One of "pass", "fail", "error" and "timeout"."""
    reason: str | None
    steps: int | None
    episode_return: float | None
    margin: float | None
    """Lower is nearer to failing. None if the subject has no margin."""

    @property
    def failed(self) -> bool:
        return self.verdict == FAIL


class Generator:
    """A method of your own that chooses cases: `--generator file.py:Name`.

    It is built as `Name(domain, rng, **generator_args)`. `domain` maps each name to its dimension,
    in order, without seeds, which are drawn for you. `rng` is a NumPy generator seeded by the
    campaign. Take all randomness from it and keep all state on `self`, since a run resumes by
    repeating every call.

        class Corners(Generator):
            def ask(self):
                return self.rng.integers(0, 2, len(self.domain))
    """

    def __init__(self, domain: Mapping[str, Dimension], rng: np.random.Generator) -> None:
        self.domain, self.rng = domain, rng

    def ask(self) -> ArrayLike:
        """The next case: one number for each dimension, from 0 (its low end) to 1 (its high)."""
        raise NotImplementedError

    def tell(self, point: np.ndarray, result: Result) -> None:
        """Take the result of a point that `ask` gave. Leave this out if you need no results.

        Results come in the order of asking, and up to `lag` points are waiting for theirs. A point
        that the subject's `is_valid` rejects is never played, and gets no result.
        """


class PlugIn:
    """A user's class, where a built-in generator has its `Method`."""

    def __init__(self, campaign: Campaign, code: Code | None) -> None:
        self.name, self._arguments, self._code = campaign.generator, campaign.generator_args, code
        self._class: Any = None
        self.learns = True  # the safe guess, where the class must not be imported
        if code:
            self._class = code.resolve(self.name)
            self._require_interface()
            self.learns = getattr(self._class, "tell", Generator.tell) is not Generator.tell

    def build(self, domain: Domain, campaign: Campaign) -> Sampler | Learner:
        with self.calling("__init__"):
            rng = np.random.default_rng(campaign.seed)
            instance = self._class(dict(domain.dimensions), rng, **copy.deepcopy(self._arguments))
        return (_PlugInLearner if self.learns else _PlugInSampler)(self, instance, len(domain))

    @contextmanager
    def calling(self, method: str) -> Iterator[None]:
        """Turn an exception in the user's `method` into a message that names its line."""
        assert self._code
        try:
            yield
        except (Exception, SystemExit) as error:
            raise BadInput(
                f"The generator {self.name} raised {self._code.locate(error)} in {method}. "
                "Correct it, and launch again."
            ) from None

    def _require_interface(self) -> None:
        ask = getattr(self._class, "ask", Generator.ask)
        if not inspect.isclass(self._class) or ask is Generator.ask:
            raise BadInput(
                f"The generator {self.name} is not a class with an ask method. "
                "Subclass prt_ray.Generator, and define ask(self)."
            )
        signature = inspect.signature(self._class)
        parameters = list(signature.parameters.values())
        if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
            known = [parameter.name for parameter in parameters[2:]]
            if unknown := [key for key in self._arguments if key not in known]:
                fix = did_you_mean(unknown[0], known) if known else "Add it to its __init__."
                raise BadInput(f"The generator {self.name} has no parameter '{unknown[0]}'. {fix}")
        try:
            signature.bind("domain", "rng", **self._arguments)
        except TypeError as error:
            raise BadInput(
                f"The generator {self.name} cannot be built: {error}. Its __init__ must take "
                "(self, domain, rng), then its own parameters, which "
                "--set generator_args.NAME=VALUE gives."
            ) from None


class _Adapter:
    def __init__(self, plugin: PlugIn, instance: Generator, dimensions: int) -> None:
        self._plugin, self._instance, self._dimensions = plugin, instance, dimensions

    def _ask(self) -> np.ndarray:
        with self._plugin.calling("ask"):
            answer = self._instance.ask()
        try:
            # A copy, since the user's class may reuse its array.
            point = np.array(np.asarray(answer, dtype=float), ndmin=1)
        except (TypeError, ValueError, RuntimeError, OverflowError):
            point = np.empty(0)
        if answer is None or point.shape != (self._dimensions,):
            given = f"shape {point.shape}" if np.ndim(point) > 1 else repr(answer)[:80]
            raise BadInput(
                f"The generator {self._plugin.name} returned {given} from ask. Return one point: "
                f"a list or array of length {self._dimensions}, with a number for each dimension."
            )
        if len(outside := point[~((point >= 0) & (point <= 1))]):
            raise BadInput(
                f"The generator {self._plugin.name} returned the value {outside[0]} from ask. "
                "Each value must lie from 0 (the dimension's low end) to 1 (its high end), "
                "so scale or clip it."
            )
        return point


class _PlugInSampler(_Adapter, Sampler):
    def draw(self, count: int) -> np.ndarray:
        return np.array([self._ask() for _ in range(count)]).reshape(count, self._dimensions)

    def restore(self, history: np.ndarray) -> None:
        if not np.array_equal(self.draw(len(history)), history):
            raise BadInput(NOT_REPEATABLE.format(self._plugin.name))


class _PlugInLearner(_Adapter, Learner):
    def propose(self) -> Proposal:
        return Proposal(self._ask())

    def learn(self, proposal: Proposal, outcome: Outcome) -> None:
        # Not the outcome itself: its timing differs between runs, and is not there on a resume.
        result = Result(*(getattr(outcome, name) for name in Result._fields))
        with self._plugin.calling("tell"):
            self._instance.tell(proposal.point.copy(), result)
