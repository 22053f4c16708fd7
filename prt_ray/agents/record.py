"""The episodes that an agent's files recorded in training."""

import io
import logging
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from prt_ray import limits
from prt_ray.agents.archives import open_zip, read_member
from prt_ray.agents.errors import reading
from prt_ray.agents.formats.sb3.checkpoint import Checkpoint
from prt_ray.errors import BadInput
from prt_ray.records import TrainedReturn

log = logging.getLogger(__name__)

EVALUATIONS = "evaluations.npz"
FURTHEST_EVALUATION = 0.1
"""An evaluation counts if it lies within this share of the checkpoint's steps of training."""


@dataclass(frozen=True)
class Record:
    returns: list[float]
    lengths: list[int]
    source: str

    @property
    def mean(self) -> float:
        return float(np.mean(self.returns))

    def trained_return(self, usual_limit: int | None) -> TrainedReturn:
        """`usual_limit` is the horizon to assume where the lengths do not show one."""
        episodes, longest = len(self.returns), max(self.lengths, default=0)
        shows_limit = self.lengths.count(longest) >= max(2, len(self.lengths) / 2)
        horizon = _horizon(longest, shows_limit, usual_limit)
        deviation = float(np.std(self.returns, ddof=1)) if episodes > 1 else abs(self.mean)
        error, steps = deviation / math.sqrt(episodes), float(np.mean(self.lengths))
        return TrainedReturn(self.mean, error, self.source, steps, horizon)


@dataclass(frozen=True)
class Summary:
    """Episodes of which the files keep only the mean and the extremes."""

    episodes: int
    mean: float
    lowest: float
    highest: float
    steps: float
    longest: int

    def trained_return(self, usual_limit: int | None) -> TrainedReturn:
        """`usual_limit` is the horizon to assume where the lengths do not show one."""
        # The largest variance that values between these extremes can have (Bhatia and Davis).
        variance = max(0.0, (self.highest - self.mean) * (self.mean - self.lowest))
        shows_limit = self.steps == self.longest
        horizon = _horizon(self.longest, shows_limit, usual_limit)
        error, source = math.sqrt(variance / self.episodes), f"its last {self.episodes:,} episodes"
        return TrainedReturn(self.mean, error, source, self.steps, horizon)


def _horizon(longest: int, shows_limit: bool, usual_limit: int | None) -> int | None:
    return longest if shows_limit else usual_limit and max(longest, usual_limit)


def best_record(checkpoint: Checkpoint, folder: Path) -> Record | None:
    """The last episodes of training, or an evaluation in `folder`, whichever scored more.

    The first kind holds the noise of exploration, so it can lie far below what the agent can do.
    """
    returns, lengths = checkpoint.episode_returns, checkpoint.episode_lengths
    found = [
        Record(returns, lengths, f"its last {len(returns):,} episodes"),
        _evaluation(folder / EVALUATIONS, checkpoint.trained_steps),
    ]
    usable = [r for r in found if r and r.returns and r.lengths and np.isfinite(r.returns).all()]
    return max(usable, key=lambda record: record.mean, default=None)


def _evaluation(path: Path, trained_steps: int) -> Record | None:
    """The one that SB3's EvalCallback made nearest to the checkpoint."""
    if not path.is_file():
        return None
    try:
        with reading(str(path)):
            archive = open_zip(limits.read_file(path, limits.CHECKPOINT_BYTES, "evaluation"))
            steps, returns, lengths = (
                np.load(io.BytesIO(read_member(archive, f"{name}.npy")))
                for name in ("timesteps", "results", "ep_lengths")
            )
            nearest = int(abs(steps - trained_steps).argmin())
            if abs(steps[nearest] - trained_steps) > FURTHEST_EVALUATION * trained_steps:
                return None
            return Record(
                returns[nearest].ravel().astype(float).tolist(),
                lengths[nearest].ravel().astype(int).tolist(),
                f"its evaluation at step {int(steps[nearest]):,}",
            )
    except BadInput as error:
        log.info("The control goes without the evaluations: %s", error)
        return None
