"""Cases as offsets from the nominal one, in units where the box's bounds lie at −1 and 1."""

import numpy as np

from prt_ray.domain import Categorical, Domain, Integer


class Offsets:
    """A dimension of choices has no distance. Its offset spans the choices, from −1 to 1."""

    def __init__(self, domain: Domain) -> None:
        dimensions = list(domain.dimensions.values())
        self.is_free = np.array([isinstance(d, Categorical) for d in dimensions])
        self._is_whole = np.array([isinstance(d, Integer) for d in dimensions])
        # A dimension of choices is treated as the whole numbers that count them.
        ranges: np.ndarray = np.array(
            [
                (0, len(d.choices), 0, len(d.choices))
                if isinstance(d, Categorical)
                else (d.low, d.high, *(d.box or (d.low, d.high)))
                for d in dimensions
            ],
            dtype=float,
        ).T
        self._low, self._high, box_low, box_high = ranges
        self._nominal = np.where(self.is_free, self._high / 2, domain.nominal)
        self._below, self._above = self._nominal - box_low, box_high - self._nominal
        self.lowest, self.highest = self._of(self._low), self._of(self._high)
        self.reach = float(self.distances(np.array([self.lowest, self.highest])).max())
        """The distance of the furthest case."""
        self.of_nominal = np.where(self.is_free, 2 * domain.to_unit(domain.nominal) - 1, 0)

    def distances(self, offsets: np.ndarray) -> np.ndarray:
        return np.abs(offsets[..., ~self.is_free]).max(axis=-1, initial=0)

    def scales(self, radii: np.ndarray) -> np.ndarray:
        """For each radius, the largest offset that it allows in each dimension."""
        return np.where(self.is_free, 1, np.asarray(radii)[..., None])

    def within(self, offsets: np.ndarray, radii: np.ndarray) -> np.ndarray:
        """`offsets`, each clipped to its radius and to the domain."""
        scales = self.scales(radii)
        return offsets.clip(np.maximum(self.lowest, -scales), np.minimum(self.highest, scales))

    def cases(self, offsets: np.ndarray, radii: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nearest playable offsets within `radii`, and their points in the unit cube."""
        # Rounding must not carry a case on the box's surface out of the box.
        offsets = self.within(offsets, radii * (1 - 1e-9))
        room = np.where(offsets < 0, self._below, self._above)
        most = np.floor(radii[:, None] * room + 1e-6)
        steps = np.where(self._is_whole, np.round(offsets * room).clip(-most, most), offsets * room)
        values = self._nominal + steps
        values = np.where(self.is_free, np.minimum(np.floor(values), self._high - 1) + 0.5, values)
        half = self._is_whole / 2
        points = (values - self._low + half) / (self._high - self._low + 2 * half)
        return self._of(values), points.clip(0, 1)

    def _of(self, values: np.ndarray) -> np.ndarray:
        steps = values - self._nominal
        room = np.where(steps < 0, self._below, self._above)
        return np.divide(steps, room, out=np.zeros_like(steps), where=room > 0)
