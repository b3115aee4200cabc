"""A latent Gaussian field for a quantity that lies on a floor or a ceiling over whole regions, such as rain.

    value = floor + (y + threshold)^(1 / power) where y > 0, and the floor elsewhere; at most the ceiling

This is the truncated power-normal model (Bárdossy and Plate, 1992). The power is the one that makes the values above
the floor most like the upper tail of a normal distribution. The threshold stands for the least amount that is reported,
such as a radar's 0.1 mm/h. A sample on the floor says only that y ≤ 0. It is given a mirror image of the wet side: at a
distance d from the nearest wet sample, -y is proportional to the mean y of the wet samples at a distance d from the
nearest dry one. A ceiling is treated in the same way, with a power of 1.

So members have exact zeros, rain areas with ragged edges, and errors that grow with the intensity.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kbr_grid.core.samples import Samples
from kbr_grid.core.space import Space
from kbr_grid.core.tree import build, nearest
from kbr_grid.methods.kriging.plateaus import Plateaus

POWERS = np.linspace(0.3, 1.0, 15)
"""The powers that are tried."""
DISTANCES = 2.0 ** np.arange(-1, 3.1, 0.5)
"""The distances from a plateau's edge, in units of d_typ, at which the mirror image is known. It is level beyond."""
MIRROR_DEPTH = 0.4
"""The mirror image is flattened by this factor. It is smoother than a true latent field, so at its full depth too few
gaps on the dry side would turn wet. On synthetic and radar rain, the wet fraction is then unbiased."""
DETECTED = 0.9
"""The threshold lies at this share of the least sample above the floor."""
QUANTILES = 200


def _distances(samples: Samples, chosen: np.ndarray, others: np.ndarray, space: Space) -> np.ndarray:
    """Return the distance from each of the chosen samples to the nearest of the others."""
    if not (chosen.any() and others.any()):
        return np.full(np.count_nonzero(chosen), np.inf)
    return nearest(build(samples.pick(others)), samples.positions[chosen], space)[:, 0]


def _fit_power(excess: np.ndarray) -> float:
    """Choose the power that straightens the normal quantile plot of the positive values among `excess`."""
    from scipy.special import ndtri

    wet = excess[excess > 0]
    if not wet.size or not np.ptp(wet):
        return 1.0
    shares = (np.arange(min(QUANTILES, wet.size)) + 0.5) / min(QUANTILES, wet.size)
    normal = ndtri(1 - wet.size / excess.size * (1 - shares))
    quantiles = np.quantile(wet, shares)
    if not np.ptp(quantiles):
        return 1.0
    return float(POWERS[np.argmax([np.corrcoef(normal, (quantiles / wet.max()) ** power)[0, 1] for power in POWERS])])


def _tabulate_rise(distances: np.ndarray, rises: np.ndarray) -> np.ndarray:
    """Return the mean of `rises` at each of `DISTANCES`, made to grow with the distance."""
    classes = np.searchsorted(np.sqrt(DISTANCES[1:] * DISTANCES[:-1]), distances)
    counts = np.bincount(classes, minlength=DISTANCES.size)
    means = np.bincount(classes, rises, DISTANCES.size)[counts > 0] / counts[counts > 0]
    return np.maximum.accumulate(np.interp(DISTANCES, DISTANCES[counts > 0], means))


class LatentTransform(NamedTuple):
    """The map between a field's values and the latent field y."""

    plateaus: Plateaus
    origin: float
    """The value at y = 0: the floor if there is one."""
    power: float
    threshold: float
    space: Space
    d_typ: float
    depths: tuple[np.ndarray, ...] = ()
    """For the floor and the ceiling: how far y lies beyond it at each of `DISTANCES` from its edge."""

    @classmethod
    def fit(cls, samples: Samples, plateaus: Plateaus, space: Space, d_typ: float) -> LatentTransform:
        values = samples.values[:, 0]
        has_floor, has_ceiling = np.isfinite(plateaus)
        origin = plateaus.floor if has_floor else plateaus.ceiling
        single = samples.spread <= (d_typ / 10) ** 2
        power = _fit_power(values[single] - origin) if has_floor and not has_ceiling else 1.0
        excess = values[single & (values > origin)] - origin
        threshold = (DETECTED * excess.min()) ** power if excess.size else 0.0
        transform = cls(plateaus, origin, power, threshold, space, d_typ)
        depths = []
        for level in plateaus:
            off = values != level
            if not np.isfinite(level) or not off.any():
                depths.append(np.zeros(DISTANCES.size))
                continue
            chosen = off & single if (off & single).any() else off
            rises = np.abs(transform._raise(values[chosen]) - transform._raise(np.array(level)))
            depths.append(MIRROR_DEPTH * _tabulate_rise(_distances(samples, chosen, ~off, space) / d_typ, rises))
        return transform._replace(depths=tuple(depths))

    def _raise(self, values: np.ndarray) -> np.ndarray:
        excess = values - self.origin
        return np.minimum(excess, 0) + np.maximum(np.maximum(excess, 0) ** self.power - self.threshold, 0)

    def to_latent(self, samples: Samples) -> Samples:
        """Return the samples of y. A known error becomes half the range of y that the value ± that error spans."""
        values = samples.values[:, 0]
        latent = self._raise(values)
        for level, sign, depths in zip(self.plateaus, (-1, 1), self.depths, strict=True):
            on_level = values == level
            distances = _distances(samples, on_level, ~on_level, self.space) / self.d_typ
            latent[on_level] += sign * np.interp(distances, DISTANCES, depths)
        error = np.sqrt(samples.error_variance)
        latent_error = (self._raise(samples.values[:, :1] + error) - self._raise(samples.values[:, :1] - error)) / 2
        return samples._replace(values=latent[:, None], error_variance=latent_error**2)

    def from_latent(self, latent: np.ndarray) -> np.ndarray:
        excess = np.where(latent > 0, (np.abs(latent) + self.threshold) ** (1 / self.power), latent)
        return np.clip(self.origin + excess, *self.plateaus)
