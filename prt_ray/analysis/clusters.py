"""Grouping failures by where they start and how they end."""

import numpy as np
from scipy import spatial
from scipy.cluster import hierarchy

from prt_ray.analysis.association import associations
from prt_ray.analysis.reasons import Reasons
from prt_ray.analysis.sample import Sample
from prt_ray.domain import NEAR_COPY

LEAST_GAP = 0.2
"""Clusters lie at least this far apart: in the start, or in log10 of the steps halved."""
MOST_REASONS, MOST_PLACES = 8, 6
MOST_LINKED = 2000
FEW_DIMENSIONS = 4


def cluster(sample: Sample) -> np.ndarray:
    """A cluster for each of the sample's failures, numbered from 0 with the largest first."""
    failures = sample.failures
    if not len(failures):
        return np.empty(0, int)
    # In many dimensions, those that do not matter would drown those that do.
    telling = np.flatnonzero(sample.domain.quantities).tolist()
    if len(telling) > FEW_DIMENSIONS:
        telling = [found.index for found in associations(sample) if found.matters]
    start = failures.unit[:, telling]
    length = np.log10(failures["steps"].astype(float)) / 2
    features = np.column_stack([start / np.sqrt(max(1, start.shape[1])), length])
    reasons = Reasons(failures["reason"])
    groups = np.array([reasons.group(reason) for reason in failures["reason"]], dtype=object)
    endings = np.minimum(_by_size(groups), MOST_REASONS - 1)
    labels = np.empty(len(failures), int)
    for ending in np.unique(endings):
        labels[endings == ending] = ending * (MOST_PLACES + 1) + _places(
            features[endings == ending]
        )
    return _by_size(labels)


def count_distinct(unit: np.ndarray) -> int:
    """How many of these points, in order, are no near-copy of an earlier one."""
    limit = NEAR_COPY**2 * unit.shape[1]
    return sum(
        not (np.square(unit[:i] - point).sum(axis=1) <= limit).any() for i, point in enumerate(unit)
    )


def _places(features: np.ndarray) -> np.ndarray:
    """Single linkage, which keeps a region of any shape whole, cut only at clear gaps."""
    if len(features) == 1:
        return np.ones(1, int)
    linked = features[:: -(-len(features) // MOST_LINKED)]
    tree = hierarchy.linkage(linked, "single")
    gaps = tree[:, 2]
    # Where failures are sparse, ordinary neighbours lie far apart too.
    cut = max(LEAST_GAP, 2 * np.median(gaps) if len(gaps) > 3 else 0)
    if len(gaps) >= MOST_PLACES:
        cut = max(cut, gaps[-MOST_PLACES])
    return hierarchy.fcluster(tree, cut, "distance")[spatial.KDTree(linked).query(features)[1]]


def _by_size(labels: np.ndarray) -> np.ndarray:
    _, first, inverse, sizes = np.unique(labels, True, True, True)
    return np.argsort(np.lexsort((first, -sizes)))[inverse]
