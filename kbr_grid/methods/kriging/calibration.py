"""Holding samples out as the targets lie, to measure the error and to make the standard errors honest.

A sample is held out for each of some targets. If the target lies among samples, the sample alone is left out. If it
lies at a depth δ in a gap, so is every sample in a disc of radius `HOLE` · δ, whose rim is δ from the sample.

The kriging variance is then multiplied by a factor f for each class of depth, such that

    |error| ≤ 1.96 · √(f · variance + noise)

holds for 95% of the held-out samples. The factor leans towards 1 where the evidence is thin.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kbr_grid.core.draws import Stream, normal, uniform
from kbr_grid.core.neighbours import ExclusionZones
from kbr_grid.core.space import EARTH_RADIUS_KM
from kbr_grid.core.tree import build, group_starts, spacing
from kbr_grid.methods.kriging.covariance import Covariance
from kbr_grid.methods.kriging.neighbourhood.search import Search
from kbr_grid.methods.kriging.solve.predict import krige
from kbr_grid.methods.model import Targets

HELD_OUT = 1000
"""At most this many samples are held out."""
AMONG_SAMPLES = 1.5
"""A target lies among the samples up to this depth, in units of d_typ."""
TIGHT = 1 / 16
"""A cluster whose radius is under this share of the targets' median depth is held out like one sample."""
HOLE = 2.5
DEEPEST = 0.35
"""δ is at most this share of the samples' root mean square radius, so that some always lie outside the disc."""
DEPTHS = np.array([1.0, 3.0, 9.0])
"""The middles of the classes of depth, in units of d_typ. Between them the factor is interpolated."""
NORMAL_95 = 1.96
PRIOR_EVIDENCE = 20.0
"""A factor of 1 weighs as much as this many independent errors."""
MARGIN = 1.15
"""Every factor is multiplied by this, because the covariance was fitted with the held-out samples included."""
DEEP_GAP_FACTOR = (3.0, 2.0)
"""At the first number times the last depth, the factor is multiplied by the second. A field holds too few gaps that
wide to measure it, and such a gap often has samples on one side only."""
FACTOR_RANGE = (0.1, 100.0)


class Calibration(NamedTuple):
    factors: np.ndarray
    """The factor on the kriging variance at each of `DEPTHS`."""
    held_out_rmse: float
    """The root mean square error at the held-out samples, in the model's units."""
    along_contours: float
    """The mean weight, at the held-out samples, of the anisotropies along the contours."""

    def factor_at(self, depths: np.ndarray) -> np.ndarray:
        """Interpolate the factor at these depths, which are in units of d_typ."""
        anchors = np.append(DEPTHS, DEEP_GAP_FACTOR[0] * DEPTHS[-1])
        factors = np.append(self.factors, DEEP_GAP_FACTOR[1] * self.factors[-1])
        return np.exp(np.interp(np.log(depths + 1e-9), np.log(anchors), np.log(factors)))


def _between_samples(search: Search, seed: int) -> np.ndarray:
    """Return the midpoints of random pairs of samples, which stand in for targets that are not yet known."""
    draws = uniform(seed, Stream.TUNING, np.arange(2 * HELD_OUT)).reshape(2, -1)
    middles = search.samples.positions[(draws * search.samples.size).astype(np.intp)].mean(axis=0)
    if search.units.space.sphere:
        middles *= EARTH_RADIUS_KM / (np.linalg.norm(middles, axis=1, keepdims=True) + 1e-30)
    return middles


def _clusters(search: Search, depth: float) -> tuple[float, float]:
    """Return the spacing and the width of the tight clusters that matter at this depth, or else of single samples."""
    d_typ = search.units.d_typ
    if TIGHT * depth > d_typ:
        clusters = search.samples.means(group_starts(search.tree, TIGHT * depth))
        apart = spacing(build(clusters), search.units.space)
        if AMONG_SAMPLES * apart > depth:
            return apart, 4 * TIGHT * depth
    return d_typ, 1e-6 * d_typ


def _holes(search: Search, centres: np.ndarray, depths: np.ndarray, seed: int) -> ExclusionZones:
    """Return discs, shifted in random directions, in which these positions lie at these depths."""
    units = search.units
    direction = normal(seed, np.arange(centres.size)).reshape(centres.shape)
    if units.space.sphere:
        direction -= centres * (direction * centres).sum(axis=1, keepdims=True) / EARTH_RADIUS_KM**2
    else:
        direction[:, units.dimensions :] = 0
    direction /= np.linalg.norm(direction, axis=1, keepdims=True)
    apart, width = _clusters(search, float(np.median(depths)))
    depths = np.minimum(depths, DEEPEST * search.tree.extent) * (depths > AMONG_SAMPLES * apart)
    return ExclusionZones(centres + (HOLE - 1) * depths[:, None] * direction, np.maximum(HOLE * depths, width))


def _factor(squares: np.ndarray, variance: np.ndarray, noise: np.ndarray, independent: float) -> float:
    """Return the factor for one class of depth. Where noise hides the estimate's error, a sample is weak evidence."""
    if not squares.size:
        return MARGIN
    wanted = np.quantile((squares / NORMAL_95**2 - noise) / variance, 0.95)
    own_share = variance / (variance + noise)
    evidence = min(squares.size, independent) * np.mean(own_share**2) * np.mean(own_share)
    return float(np.clip(wanted, *FACTOR_RANGE) ** (evidence / (evidence + PRIOR_EVIDENCE)) * MARGIN)


def calibrate(search: Search, covariance: Covariance, places: np.ndarray | None, seed: int) -> Calibration:
    """Calibrate the variance for targets that lie as `places` do, or by default between the samples."""
    samples, units = search.samples, search.units
    places = _between_samples(search, seed) if places is None else places
    depths = search.depths(places) if len(places) else np.zeros(1)
    singles = np.flatnonzero(samples.spread <= (units.d_typ / 10) ** 2)  # the rest are block means
    in_gaps = np.mean(depths > AMONG_SAMPLES * units.d_typ) > 0.1
    count = min(HELD_OUT, singles.size * (4 if in_gaps else 1))
    draws = uniform(seed, Stream.TUNING, np.arange(2 * count)).reshape(2, -1)
    held = samples.pick(singles[((np.arange(count) + draws[0]) * singles.size / count).astype(np.intp)])
    holes = _holes(search, held.positions, depths[(draws[1] * depths.size).astype(np.intp)], seed)
    prediction = krige(search, covariance, Targets(held.positions, held.covariates), True, holes)

    reached = np.isfinite(prediction.mean)
    if not reached.any():
        return Calibration(np.full(DEPTHS.size, MARGIN), np.nan, np.nan)
    squares = (prediction.mean - held.values[:, 0] / units.value) ** 2
    noise = (covariance.nugget + covariance.relative_nugget * prediction.mean**2) / held.counts
    noise += held.error_variance.sum(axis=1) / units.value / units.value
    classes = np.searchsorted(np.sqrt(DEPTHS[1:] * DEPTHS[:-1]), prediction.depth)
    factors = []
    for k, depth in enumerate(DEPTHS):
        own = reached & (classes == k)
        factors.append(_factor(squares[own], prediction.variance[own], noise[own], singles.size / depth**2))
    return Calibration(
        np.array(factors), float(np.sqrt(squares[reached].mean())), float(prediction.along_contours[reached].mean())
    )
