"""The regions in which cases fail. Each has densities to learn it and to measure it."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from prt_ray.generators.importance.densities import (
    FLAT,
    TOWARDS_CORNERS,
    TOWARDS_ENDS,
    Density,
    Mixture,
    Tilt,
    features,
)
from prt_ray.generators.importance.fitting import effective_count, span_of, without_outlier
from prt_ray.generators.logistic import SPARE_LOG_ODDS, Region

MOST_REGIONS = 6
FITTING_STEPS = 3
FIRST_CEILING, CEILINGS = 0.6, (0.1, 0.97)
"""The chance of failing deep inside a region: the first guess, and its bounds."""
LEAST_CLAIM = 0.2
"""A region learns from a failure only if it gives it this share of the best region's chance.
Otherwise a spare region would grow into a blurred copy of a large one."""
SAME_DIRECTION = 0.6
"""Two regions are one if the cosine between their coefficients is larger than this."""
LEAST_EFFECTIVE = 8
"""A region counts as measured once its weights are worth this many equal failures."""
LEAST_WEIGHTED = 5
"""With fewer weighted failures, a tilt's strength comes from the model alone."""
FRINGE_RATE = 0.01
"""A region's fringe is drawn so widely that, if it held the whole rate, this share would fail."""
STRENGTHS = 2 ** np.linspace(-3, 0.25, 14)
"""The strengths to try, as shares of the one that reaches the model's edge."""


class Found(NamedTuple):
    """What is known of one region."""

    failures: int = 0
    idle: int = 0
    """How many cases ago it last failed one."""
    is_known: bool = False
    """Whether it has enough failures to show which dimensions matter."""
    is_measured: bool = False
    learning: Density | None = None
    measuring: Density | None = None
    fringe: Density | None = None
    """Weaker than `measuring`, for rare failures well outside the region's edge."""
    span: Density | None = None


class Regions:
    """A case fails if any region fails it. A spare region takes the failures that fit no other."""

    def __init__(self, dimensions: int) -> None:
        self.found = [Found()] * MOST_REGIONS
        self._dimensions, self._known_from = dimensions, 10 + dimensions / 2
        self._regions: dict[int, Region] = {}
        """By their places in the mixture."""
        self._ceilings: dict[int, float] = {}

    def fit(self, points: np.ndarray, failed: np.ndarray, weights: np.ndarray) -> None:
        """Continue from the last fit, and bring `found` up to date."""
        self.found = [Found()] * MOST_REGIONS
        if not failed.any():
            return
        self._add_spare()
        design = _design(points)
        for _ in range(FITTING_STEPS):
            self._improve(design, failed)
        failures = np.flatnonzero(failed)
        rate = max(weights[failed].sum() / len(failed), 1e-300)
        owners = self._without_copies(self._owners(design[failures]))
        self._regions = {place: self._regions[place] for place in np.unique(owners).tolist()}
        for place, region in self._regions.items():
            own = failures[owners == place]
            # Beside another region, a single failure may be luck. Following it up will tell.
            if len(own) > 1 or len(self._regions) == 1:
                found = self._describe(region, design[own], weights[own], rate)
                inside = own[weights[own] > 0]  # Under `widen`, the others may lie beyond the box.
                span = span_of(points[inside]) if len(inside) >= LEAST_WEIGHTED else None
                self.found[place] = found._replace(idle=len(failed) - int(own[-1]), span=span)

    def explain(self, failures: np.ndarray) -> np.ndarray:
        """Which of these points lie in a known region."""
        is_known = np.array([region.is_known for region in self.found])
        if not is_known.any():
            return np.zeros(len(failures), bool)
        return is_known[self._owners(_design(failures))]

    def _add_spare(self) -> None:
        free = [place for place in range(MOST_REGIONS) if place not in self._regions]
        if free:
            self._regions[free[0]] = Region(3, self._dimensions, SPARE_LOG_ODDS)
            self._ceilings[free[0]] = FIRST_CEILING

    def _improve(self, design: np.ndarray, failed: np.ndarray) -> None:
        """One step of expectation maximisation."""
        ceilings = np.array([[self._ceilings[place]] for place in self._regions])
        inside = expit(self._scores(design).clip(-30))
        chances = ceilings * inside
        any_chance = -np.expm1(np.log1p(-chances).sum(axis=0))
        has_claim = chances >= LEAST_CLAIM * chances.max(axis=0)
        blames = failed * np.where(has_claim, chances / any_chance, chances)
        members = blames + (1 - blames) * (inside - chances) / (1 - chances)
        for (place, region), labels, blame in zip(
            self._regions.items(), members, blames, strict=True
        ):
            ceiling = (blame.sum() + 2 * FIRST_CEILING) / (labels.sum() + 2)
            self._ceilings[place] = float(np.clip(ceiling, *CEILINGS))
            region.improve(design, labels)

    def _scores(self, design: np.ndarray) -> np.ndarray:
        return np.array([region.scores(design) for region in self._regions.values()])

    def _owners(self, design: np.ndarray) -> np.ndarray:
        """The place of the region that best explains each failure."""
        return np.array(list(self._regions))[self._scores(design).argmax(axis=0)]

    def _without_copies(self, owners: np.ndarray) -> np.ndarray:
        """`owners`, where a new region has yielded to a larger one that lies the same way."""
        directions = {place: _direction(region) for place, region in self._regions.items()}
        for place in sorted(directions, key=lambda place: (owners == place).sum()):
            for other in directions:
                is_new = (owners == place).sum() < min((owners == other).sum(), self._known_from)
                if is_new and directions[place] @ directions[other] > SAME_DIRECTION:
                    owners = np.where(owners == place, other, owners)
        return owners

    def _describe(
        self, region: Region, design: np.ndarray, weights: np.ndarray, rate: float
    ) -> Found:
        is_known = len(weights) >= self._known_from
        scores, weights = region.scores(design[weights > 0]), weights[weights > 0]
        flat = Tilt(region, FLAT)
        to_edge = flat.strength_for(0, 30)
        if has_weights := len(weights) >= LEAST_WEIGHTED:
            # The model's own scale is far off where failing is a matter of chance.
            weights = without_outlier(weights)
            best = flat.steadiest(min(to_edge, 6) * STRENGTHS, scores, weights)
            measuring, bold = np.array([0.75, 1.0]) * best, np.array([1.5, 2.5]) * best
        else:
            measuring, bold = np.minimum([0.5, 0.7], to_edge), np.array([1.2, 4])
        fringe = min(flat.strength_for(0, max(np.log(FRINGE_RATE / rate), 1)), 0.8 * measuring[0])

        # Corners fail most often, but say nothing of the slope inside. The others bridge the gap.
        corners, ends = Tilt(region, TOWARDS_CORNERS), Tilt(region, TOWARDS_ENDS)
        inwards: list[Density] = [
            corners.at(corners.strength_for(-1, 8)),
            ends.at(ends.strength_for(-1, 10)),
            _tilted(flat, bold.clip(max=to_edge)),
        ]
        shares = np.array([0.2, 0.4, 0.4] if is_known else [0.6, 0.3, 0.1])
        return Found(
            failures=len(design),
            is_known=is_known,
            is_measured=is_known and has_weights and effective_count(weights) >= LEAST_EFFECTIVE,
            learning=Mixture(inwards, shares),
            measuring=_tilted(flat, measuring),
            fringe=flat.at(fringe) if is_known else None,
        )


def _design(points: np.ndarray) -> np.ndarray:
    return np.column_stack([features(points).reshape(len(points), -1), np.ones(len(points))])


def _tilted(tilt: Tilt, strengths: np.ndarray) -> Mixture:
    return Mixture([tilt.at(strength) for strength in strengths], np.ones(len(strengths)))


def _direction(region: Region) -> np.ndarray:
    """Where the region lies, as a unit vector. Slopes and steep rises point the same way."""
    slopes, humps, rises = region.coefficients
    direction = np.concatenate([slopes + 0.5 * rises, 0.3 * humps])
    return direction / max(np.linalg.norm(direction), 1e-300)
