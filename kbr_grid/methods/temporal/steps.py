"""One step of a series with its gaps filled, in the compact form in which it serves as a predictor of the others."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kbr_grid.methods.temporal.frames import Frame
from kbr_grid.methods.temporal.pyramid import Pyramid, pyramid_of
from kbr_grid.methods.temporal.screening import sample_weights

CODE_MAX = 255
"""Coverage is stored in one byte, as CODE_MAX · √coverage, rounded up."""
SLOPE_LEVELS = 3
"""The covariates' slopes within a step are fitted on this many of the finest bands, which have the most values."""
SLOPE_VALUES = 2000
"""They are fitted to at most this many values of each band."""
PACKED_FROM = 400_000
"""The bands of a step are kept in 16 bits if they have this many values."""
PACKING_ERROR = 4.0
"""Summed over the bands, that moves a cell by less than this many units of the last place."""
SINGLE_ERROR = 1e-5
"""In single precision, a cell is moved by less than this share of the field's size."""
SUBSAMPLE = 200
"""A step keeps this many of its samples exactly, by which floors and plateaus are recognised."""


class Samples(NamedTuple):
    """One step as the user gave it. Each array is (rows, columns)."""

    time: float
    values: np.ndarray
    sample_error: np.ndarray | None = None
    covariates: Sequence[np.ndarray] = ()

    def within(self, frame: Frame) -> Samples:
        """Return a copy of the part that lies in a frame."""
        error = None if self.sample_error is None else frame.cut(self.sample_error)
        return Samples(self.time, frame.cut_samples(self.values), error, [frame.cut(one) for one in self.covariates])


class Bands(NamedTuple):
    """A complete field, as mean + scale · collapse(row). The scale keeps any units within the range of float32."""

    row: np.ndarray
    mean: float
    scale: float
    size: float
    """Half the range of the field, or more. It equals the scale unless the row holds integers."""

    @classmethod
    def of(cls, pyramid: Pyramid, scaled: np.ndarray, offset: float, scale: float) -> Bands:
        """Split the field offset + scale · scaled into bands."""
        row = pyramid.bands(scaled)
        mean = offset + scale * float(row[-1])
        row[-1] = 0
        return cls(row, mean, scale, scale)

    def pack(self) -> Bands:
        """Return a large field in 16-bit integers, which halves the memory of a window of steps."""
        if self.row.size < PACKED_FROM or self.row.dtype == np.int16:
            return self
        quantum = float(np.abs(self.row).max()) / np.iinfo(np.int16).max or 1.0
        return self._replace(row=np.rint(self.row / quantum).astype(np.int16), scale=self.scale * quantum)

    @property
    def rounding(self) -> float:
        """The largest error that storing the bands may have given a cell."""
        return PACKING_ERROR * self.scale if self.row.dtype == np.int16 else SINGLE_ERROR * self.size


class Step(NamedTuple):
    """A step whose gaps have been filled, either from itself or with the help of other steps."""

    time: float
    shape: tuple[int, ...]
    bands: Bands
    codes: np.ndarray
    """A row of the coverage by real samples, in one byte each."""
    share: float
    """The mean weight of the cells. It is 0 for a step with no sample."""
    extremes: tuple[float, float]
    """The lowest and the highest sample."""
    subsample: np.ndarray
    covariates: tuple[Bands, ...]
    slopes: np.ndarray
    """The change of the field for one unit of each covariate, within this step."""

    @property
    def pyramid(self) -> Pyramid:
        return pyramid_of(self.shape)

    def coverage(self) -> np.ndarray:
        """Return the row of the coverage in full precision."""
        return self.pyramid.means(decode(self.codes[self.pyramid.parts[0]]))


def decode(codes: np.ndarray) -> np.ndarray:
    """Return the coverage that these codes stand for."""
    return np.square(codes / np.float32(CODE_MAX))


def spread_cells(present: np.ndarray, most: int) -> np.ndarray:
    """Return the indices of at most `most` true entries, evenly spread."""
    cells = np.flatnonzero(present)
    return cells if cells.size <= most else cells[np.arange(most) * cells.size // most]


def _standardise(field: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, float, float]:
    """Return a field scaled to lie from -1 to 1 with 0 in its gaps, its offset and its scale."""
    if not known.any():
        return np.zeros(field.shape, np.float32), np.nan, 0.0
    samples = field[known].astype(np.float64)
    lowest, highest = float(samples.min()), float(samples.max())
    offset, scale = lowest / 2 + highest / 2, highest / 2 - lowest / 2
    scaled = np.zeros(field.shape, np.float32)
    scaled[known] = (samples - offset) / (scale or 1.0)
    return scaled, offset, scale


def _covariate_bands(pyramid: Pyramid, covariate: np.ndarray) -> Bands:
    known = np.isfinite(covariate)
    scaled, offset, scale = _standardise(covariate, known)
    return Bands.of(pyramid, scaled if known.all() else pyramid.fill(scaled, pyramid.means(known)), offset, scale)


def _covariate_slopes(
    pyramid: Pyramid, scaled: np.ndarray, coverage: np.ndarray, covariates: Sequence[Bands]
) -> np.ndarray:
    """Fit the slopes by least squares on the finest bands, with a ridge that matters only if the samples are few."""
    cells = np.concatenate(
        [p.start + spread_cells(coverage[p] > 0, SLOPE_VALUES) for p in pyramid.parts[:SLOPE_LEVELS]]
    )
    rows = [*(covariate.row for covariate in covariates), pyramid.bands(scaled)]
    table = np.array([pyramid.bands_under_gaps(row, coverage)[cells] for row in rows], np.float64)
    products = (table * coverage[cells]) @ table.T
    ridge = np.diag([np.mean(np.square(row, dtype=np.float64)) for row in rows[:-1]])
    return np.linalg.lstsq(products[:-1, :-1] + ridge, products[-1, :-1], rcond=1e-6)[0]


def prepare_step(samples: Samples, robust: bool = False) -> Step:
    """Fill a step from its own samples and covariates."""
    values = samples.values
    pyramid = pyramid_of(values.shape)
    weights = sample_weights(values, samples.sample_error, robust)
    covariates = tuple(_covariate_bands(pyramid, covariate) for covariate in samples.covariates)
    coverage = pyramid.means(weights)
    scaled, offset, scale = _standardise(values, weights > 0)
    explained = np.zeros(values.shape, np.float32)
    slopes = np.full(len(covariates), np.nan)
    if scale and covariates:
        for k, slope in enumerate(_covariate_slopes(pyramid, scaled, coverage, covariates).tolist()):
            explained += slope * pyramid.collapse(covariates[k].row)
            slopes[k] = slope * scale / covariates[k].scale if covariates[k].scale else np.nan
    if scale and weights.min() < 1:
        scaled = explained + pyramid.fill(scaled - explained, coverage)
    counted = values[weights > 0]
    return Step(
        samples.time,
        values.shape,
        Bands.of(pyramid, scaled, offset, scale).pack(),
        np.ceil(np.sqrt(np.minimum(coverage, 1)) * CODE_MAX).astype(np.uint8),
        float(weights.mean(dtype=np.float64)),
        (float(counted.min(initial=np.inf)), float(counted.max(initial=-np.inf))),
        counted[:: counted.size // SUBSAMPLE + 1].astype(np.float64),
        covariates,
        slopes,
    )
