"""What the user knows of the samples, as it bears on the background: their errors, outliers and covariates."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np

from kbr_grid.core.jit import jit
from kbr_grid.methods.temporal import regression
from kbr_grid.methods.temporal.pyramid import Pyramid

RADIUS = 3
"""A sample is compared with the median of those within this many cells."""
OUTLYING = 6.0
"""In robust standard deviations."""
MAD_TO_DEVIATION = 1.4826
LEAST_WEIGHT = 1e-3
SLOPE_LEVELS = 3
"""The covariates' slopes are fitted on this many of the finest bands, which have the most independent values."""
SLOPE_VALUES = 500


def error_weights(values: np.ndarray, sample_error: np.ndarray) -> np.ndarray:
    """1 for a sample of the usual error or less, and beyond that the inverse of its variance, in proportion."""
    errors = np.broadcast_to(sample_error, values.shape).astype(np.float64)
    stated = np.isfinite(errors) & np.isfinite(values)
    if not stated.any() or not errors[stated].any():
        return np.ones(values.shape, np.float32)
    steps = np.abs(np.diff(values, axis=-1))
    steps = steps[np.isfinite(steps)]
    usual = np.hypot(np.median(errors[stated]), np.median(steps) if steps.size else 0.0)
    larger = stated & (errors > usual)
    weights = np.ones(values.shape, np.float32)
    weights[larger] = np.maximum((usual / errors[larger]) ** 2, LEAST_WEIGHT)
    return weights


@jit
def _less_local_median(field: np.ndarray) -> np.ndarray:
    """Of the neighbours in the same row, column and diagonals."""
    height, width = field.shape
    out = np.full(field.shape, np.nan)
    near = np.empty(8 * RADIUS + 1)
    for i in range(height):
        for j in range(width):
            if not np.isfinite(field[i, j]):
                continue
            count = 0
            for row in range(max(i - RADIUS, 0), min(i + RADIUS + 1, height)):
                stride = max(abs(row - i), 1)
                reach = stride if row != i else RADIUS
                for column in range(j - reach, j + reach + 1, stride):
                    if 0 <= column < width and np.isfinite(field[row, column]):
                        place = count
                        while place and near[place - 1] > field[row, column]:
                            near[place] = near[place - 1]
                            place -= 1
                        near[place] = field[row, column]
                        count += 1
            out[i, j] = field[i, j] - (near[count // 2] + near[(count - 1) // 2]) / 2
    return out


def outlying_from(sizes: np.ndarray) -> float:
    """The limit for these absolute departures. Those of 0, as on a plateau, tell nothing of their spread."""
    varied = sizes[sizes > 0]
    return OUTLYING * MAD_TO_DEVIATION * float(np.median(varied)) if varied.size else 0.0


def suspects(values: np.ndarray) -> np.ndarray:
    """The samples that stand far out from their neighbours, or much farther than they do in the other steps."""
    detail = np.array([_less_local_median(field.astype(np.float64)) for field in values])
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of cells that are never seen
        lasting = np.nanmedian(detail, axis=0)
    lasting[np.isfinite(detail).sum(axis=0) < 3] = 0
    away = np.abs(detail - lasting)
    size = np.abs(detail)
    return (size > outlying_from(size)) | (np.minimum(away, size) > outlying_from(away))


def _completed(pyramid: Pyramid, covariate: np.ndarray) -> tuple[np.ndarray, float]:
    """A covariate less its mean and over its range, with its gaps filled, and that range."""
    known = np.isfinite(covariate)
    span = float(np.ptp(covariate[known])) if known.any() else 0.0
    if not span:
        return np.zeros(covariate.shape, np.float32), np.inf
    scaled = np.where(known, (covariate - covariate[known].mean(dtype=np.float64)) / span, 0).astype(np.float32)
    for field, own in zip(scaled, known, strict=True):
        if not own.all():
            field[:] = pyramid.filled(field, pyramid.means(own[None])[0])
    return scaled, span


def covariate_part(
    values: np.ndarray, weights: np.ndarray, covariates: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Σ slope · covariate, less its mean, and the slopes, which all the steps share. A covariate may have one step."""
    pyramid = Pyramid(values.shape[1:])
    layers, spans = zip(*(_completed(pyramid, covariate) for covariate in covariates), strict=True)
    seen = weights > 0
    sums = np.zeros((len(layers) + 1, len(layers) + 1))
    scale = float(np.ptp(values[seen])) if seen.any() else 0.0
    for step in np.flatnonzero(seen.any(axis=(1, 2)) & (scale > 0)):
        own = np.where(seen[step], (values[step] - values[step][seen[step]][0]) / scale, 0)
        fields = np.array([*(layer[step % len(layer)] for layer in layers), own], np.float32)
        coverage = pyramid.means(weights[step][None])[0]
        found, _ = regression.products(pyramid, fields, np.arange(len(fields)), coverage, SLOPE_VALUES)
        sums += found[:SLOPE_LEVELS].sum(axis=0)
    slopes = scale * np.linalg.lstsq(sums[:-1, :-1], sums[-1, :-1], rcond=1e-6)[0]
    part = sum(slope * layer for slope, layer in zip(slopes, layers, strict=True))
    return np.broadcast_to(part, values.shape), slopes / np.array(spans)
