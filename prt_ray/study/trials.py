"""The runs that a study consists of, and which of a run's rows count."""

from dataclasses import dataclass

import numpy as np

from prt_ray.analysis.sample import Sample
from prt_ray.records import FAIL
from prt_ray.store.folder import Folder
from prt_ray.store.run import Run
from prt_ray.study.plan import Experiment


@dataclass(frozen=True, eq=False)
class Trial:
    """One run of a study: a repeat, which ends at its first failure, or a survey, which goes on.

    Its budget and its first failure are counted after the generator's warm-up.
    """

    experiment: Experiment
    repeat: int
    is_survey: bool
    folder: Folder

    @property
    def budget(self) -> int:
        return self.experiment.survey if self.is_survey else self.experiment.extent.budget

    def ending(self, cases: int, has_failed: bool) -> str | None:
        """Why the trial is complete after that many cases past warm-up, or None if it is not."""
        if has_failed and not self.is_survey:
            return "failure limit"
        return "all cases" if cases >= self.budget else None

    def sample(self) -> Sample:
        """The stored rows up to the trial's end. A user may have resumed the run past it."""
        sample = Sample.of(Run(self.folder))
        counted = ~sample["warmup"].astype(bool)
        ends = np.cumsum(counted) >= self.budget
        if not self.is_survey:
            ends |= counted & sample.has_verdict(FAIL)
        return sample.first(int(ends.argmax()) + 1) if ends.any() else sample

    def is_complete(self) -> bool:
        counted = self.sample().after_warmup
        return self.ending(len(counted), bool(len(counted.failures))) is not None
