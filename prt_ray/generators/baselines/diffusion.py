"""A denoising diffusion model of points in the unit cube."""

import numpy as np

from prt_ray.generators.baselines.network import Network

STEPS = 50
HIDDEN = (64, 64)
BATCH = 64
CENTRE, DEVIATION = 0.5, 12**-0.5  # of a uniform coordinate

# The cosine schedule: after t steps, a point is SIGNAL[t] × itself + NOISE[t] × Gaussian noise.
_ANGLES = np.linspace(0, np.pi / 2, STEPS + 1)
SIGNAL, NOISE = np.cos(_ANGLES), np.sin(_ANGLES)
_PHASES = _ANGLES[:, None] * [1, 2, 4, 8]
STEP_EMBEDDING = np.hstack([np.sin(_PHASES), np.cos(_PHASES)])


class Diffusion:
    """Learns a distribution of points with `train`, and draws from it with `sample`.

    The network predicts the "velocity": SIGNAL × the noise − NOISE × the clean point.
    Predicting the noise itself would need a network as wide as the domain, just to copy its input.
    """

    def __init__(self, dimensions: int, random: np.random.Generator) -> None:
        self._dimensions, self._random = dimensions, random
        self._network = Network([dimensions + STEP_EMBEDDING.shape[1], *HIDDEN, dimensions], random)

    def train(self, points: np.ndarray, batches: int, rate: float) -> None:
        """The rate falls from `rate` to nothing, so that the last batch leaves no bias."""
        standard = (points - CENTRE) / DEVIATION
        for done in range(batches):
            clean = standard[self._random.integers(len(points), size=BATCH)]
            noise = self._random.standard_normal(clean.shape)
            steps = self._random.integers(1, STEPS + 1, BATCH)
            signal, level = SIGNAL[steps, None], NOISE[steps, None]
            inputs = np.hstack([signal * clean + level * noise, STEP_EMBEDDING[steps]])
            self._network.train(inputs, signal * noise - level * clean, rate * (1 - done / batches))

    def sample(self, count: int) -> np.ndarray:
        """Points from pure noise. Some fall outside the cube."""
        points = self._random.standard_normal((count, self._dimensions))
        for step in range(STEPS, 0, -1):
            velocity = self._network(np.hstack([points, STEP_EMBEDDING[np.full(count, step)]]))
            noise = NOISE[step] * points + SIGNAL[step] * velocity
            kept = SIGNAL[step] / SIGNAL[step - 1]
            clean = SIGNAL[step] * points - NOISE[step] * velocity
            # The mean of the step before, given both estimates, and then that step's own noise.
            points = SIGNAL[step - 1] * clean + kept * NOISE[step - 1] ** 2 / NOISE[step] * noise
            if step > 1:
                points += np.sqrt(1 - kept**2) * self._random.standard_normal(points.shape)
        return CENTRE + DEVIATION * points
