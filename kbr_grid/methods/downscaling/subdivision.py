"""Area-to-point kriging of the four quarters of each coarse cell, from the means of the 7 × 7 cells around it.

The field is an intrinsic random function with a quadratic drift and the generalised covariance

    K(h) = ± |A h|^α,

averaged over cells (Kyriakidis, 2004, Geographical Analysis 36; Chilès and Delfiner, 2012, ch. 4). The quarters' mean
is then the cell's own. The exponent α says how smooth the field is. It is fitted to the ratios of mean squared
differences of several orders and lags. The stretching A follows the local structure tensor, so that fronts and rain
bands stay sharp, as far as that proves better one scale up. Lengths are in coarse cells.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

RADIUS = 3
"""A cell's quarters depend on the cells up to this many rows and columns away."""
MARGIN = 4
"""Results extend this many coarse cells beyond the grid, so that a spline through them has no edge on it."""
POINTS = 8
"""Means over a cell are taken over this many points a side."""
EXPONENTS = (0.5, 0.75, 1.0, 1.25, 1.5, 1.75, 2.1, 2.5, 3.0, 3.5, 4.1, 5.0)
"""The values that α may take. An even one would make K a polynomial, which the drift cancels."""
USUAL_EXPONENT = 1.5
FEWEST_DIFFERENCES = 20
"""With fewer third differences than this, α is `USUAL_EXPONENT`."""
DIRECTIONS = 12
STRETCHES = (1.0, 1.25, 1.6, 2.0, 2.5, 3.2)
"""The ratios of the long to the short axis of A."""
STRETCH_POWER = 0.3
"""The ratio is that of the structure tensor's eigenvalues to at most this power. 0.5 would trust the tensor fully."""
VALIDATION_CELLS = 40_000
"""The power is validated on up to four placements of the blocks, as long as they hold no more cells than this."""
TENSOR_WIDTH = 1.5
SMOOTHING_PASSES = 12
"""Missing cells take the nearest value, and are then relaxed this many times towards their neighbours' mean."""
CELLS_AT_ONCE = 2**15
PREDICTOR_ORDER = 3
THIRD = (-1, 3, -3, 1)
THIRD_AT_LAG_2 = (-1, 0, 3, 0, -3, 0, 1)
FIFTH = (-1, 5, -10, 10, -5, 1)
_SIDE = 2 * RADIUS + 1

Closed = tuple[bool, bool]
"""Whether the rows and the columns wrap around."""
Predictors = tuple[tuple[float, ...], tuple[float, ...]]
"""For y and x, the weights that predict the step to the next cell from the steps before it."""


def filter_modes(closed: Closed) -> list[str]:
    """Return the modes with which `scipy.ndimage` filters a grid."""
    return ["wrap" if wraps else "reflect" for wraps in closed]


def complete(values: np.ndarray, closed: Closed) -> np.ndarray:
    """Continue a field smoothly into its missing cells. At least one cell must have a value."""
    missing = np.isnan(values)
    if not missing.any():
        return values
    values = values[tuple(ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True))]
    for _ in range(SMOOTHING_PASSES):
        values[missing] = ndimage.uniform_filter(values, 3, mode=filter_modes(closed))[missing]
    return values


def extend(values: np.ndarray, closed: Closed, width: int, predictors: Predictors = ((), ())) -> np.ndarray:
    """Add cells on every side: around a closed axis, or else by predicting each step from the last few.

    An axis without a predictor repeats its edge.
    """
    for wraps, predictor in zip(closed, predictors, strict=True):
        if wraps:
            values = np.pad(values, ((width, width), (0, 0)), "wrap")
        else:
            before, after = (_continue(side, predictor, width) for side in (values[::-1], values))
            values = np.concatenate([before[::-1], values, after])
        values = values.T
    return values


def _continue(values: np.ndarray, predictor: tuple[float, ...], width: int) -> np.ndarray:
    rows = list(values[-len(predictor) - 1 :])
    for _ in range(width):
        rows.append(rows[-1] + sum(weight * (rows[-1 - k] - rows[-2 - k]) for k, weight in enumerate(predictor)))
    return np.array(rows[-width:])


def _fit_predictor(values: np.ndarray) -> tuple[float, ...]:
    """Fit an autoregression to the steps along the first axis, by Burg's method, which makes it stable.

    It continues a plane exactly and a smooth field closely, and leaves a rough one nearly level.
    """
    forward = backward = np.diff(values, axis=0)
    weights = np.empty(0)
    for _ in range(PREDICTOR_ORDER):
        forward, backward = forward[1:], backward[:-1]
        power = np.nansum(forward * forward + backward * backward)
        if not power > 0:
            break
        reflection = 2 * np.nansum(forward * backward) / power
        weights = np.append(weights - reflection * weights[::-1], reflection)
        forward, backward = forward - reflection * backward, backward - reflection * forward
    return tuple(weights)


def differences(values: np.ndarray, kernel: tuple[int, ...] = THIRD) -> np.ndarray:
    """Return differences along y and x, as (2, rows, columns). They are NaN near an edge or a missing cell."""
    return np.array([ndimage.correlate1d(values, kernel, axis, mode="constant", cval=np.nan) for axis in (0, 1)])


def _covariances(exponent: float, direction: int = 0, stretch: float = 1.0, reach: int = _SIDE) -> np.ndarray:
    """Return K at the lags between points, up to `reach` cells. Its sign suits filters that cancel the drift."""
    lags = np.arange(1 - reach * POINTS, reach * POINTS) / POINTS
    angle = np.pi * direction / DIRECTIONS
    across = lags[:, None] * np.sin(angle) + lags * np.cos(angle)
    along = lags[:, None] * np.cos(angle) - lags * np.sin(angle)
    return (-1) ** int(exponent // 2 + 1) * (across**2 * stretch + along**2 / stretch) ** (exponent / 2)


def _cell_means(array: np.ndarray) -> np.ndarray:
    """Average over the points of a cell. Entry (i, j) is for the cell whose first point is (i, j)."""
    for axis in (0, 1):
        array = sliding_window_view(array, POINTS, axis).mean(axis=-1)
    return array


@cache
def _variance_of(kernel: tuple[int, ...], exponent: float) -> float:
    """Return the variance of a difference of cell means under the model."""
    between_cells = _cell_means(_cell_means(_covariances(exponent)))[::POINTS, ::POINTS][_SIDE - 1]
    offsets = np.arange(len(kernel))
    return float(kernel @ between_cells[_SIDE - 1 + offsets[:, None] - offsets] @ kernel)


def _solve_points(exponent: float, direction: int, stretch: float) -> tuple[np.ndarray, float]:
    """Return the weights of the window's cells for each point of its middle cell, and their mean error variance."""
    to_point = _cell_means(_covariances(exponent, direction, stretch))
    between = _cell_means(to_point)[::POINTS, ::POINTS]
    row, column = np.indices((_SIDE, _SIDE)).reshape(2, -1) - RADIUS
    y, x = np.indices((POINTS, POINTS)).reshape(2, -1)
    zero = _SIDE * POINTS - 1
    cells = between[_SIDE - 1 + row[:, None] - row, _SIDE - 1 + column[:, None] - column]
    targets = to_point[zero + POINTS * row[:, None] - y, zero + POINTS * column[:, None] - x]

    def drift(y: np.ndarray, x: np.ndarray, spread: float) -> np.ndarray:
        return np.stack([np.ones(y.size), y, x, y * x, y * y + spread, x * x + spread])

    inner = (np.arange(POINTS) + 0.5) / POINTS - 0.5
    of_cells = drift(row, column, inner.var())
    system = np.block([[cells, of_cells.T], [of_cells, np.zeros((len(of_cells),) * 2)]])
    right = np.vstack([targets, drift(inner[y], inner[x], 0.0)])
    solution = np.linalg.solve(system, right)
    return solution[: row.size], float(-(solution * right).sum(axis=0).mean())


@cache
def _quarter_weights(exponent: float, direction: int, stretch: float) -> np.ndarray:
    weights = _solve_points(exponent, direction, stretch)[0]
    return weights.reshape(-1, 2, POINTS // 2, 2, POINTS // 2).mean(axis=(2, 4)).reshape(-1, 4)


@cache
def error_per_third_difference(exponent: float) -> float:
    """Return the error variance at a point, as a multiple of the variance of the cells' third differences."""
    return _solve_points(exponent, 0, 1.0)[1] / _variance_of(THIRD, exponent)


def fit_exponent(values: np.ndarray) -> float:
    """Fit α to a field that is NaN where it was not measured."""
    third = differences(values) ** 2
    estimates = []
    for kernel in (THIRD_AT_LAG_2, FIFTH):
        other = differences(values, kernel) ** 2
        both = np.isfinite(third + other)
        if both.sum() >= FEWEST_DIFFERENCES and third[both].any():
            ratios = np.array(
                [_variance_of(kernel, exponent) / _variance_of(THIRD, exponent) for exponent in EXPONENTS]
            )
            estimates.append(np.argmin(np.abs(ratios - other[both].sum() / third[both].sum())))
    return EXPONENTS[math.ceil(np.mean(estimates))] if estimates else USUAL_EXPONENT


def _classify(values: np.ndarray, closed: Closed, power: float) -> np.ndarray:
    """Number each cell's stretch and direction, from the structure tensor of a complete field."""
    dy, dx = (slope[1:-1, 1:-1] for slope in np.gradient(extend(values, closed, 1)))
    difference, mixed, total = (
        ndimage.gaussian_filter(term, TENSOR_WIDTH, mode=filter_modes(closed))
        for term in (dx * dx - dy * dy, 2 * dx * dy, dx * dx + dy * dy)
    )
    excess = np.hypot(difference, mixed)
    ratio = np.divide(
        total + excess, np.maximum(total - excess, 1e-6 * total), out=np.ones_like(total), where=total > 0
    )
    stretch = np.searchsorted(np.convolve(STRETCHES, [0.5, 0.5], "valid"), ratio**power)
    direction = np.rint(np.arctan2(mixed, difference) / (2 * np.pi) * DIRECTIONS).astype(int) % DIRECTIONS
    return extend(np.where(stretch > 0, stretch * DIRECTIONS + direction, 0), closed, MARGIN).astype(np.int16)


def _validate_stretching(values: np.ndarray, measured: np.ndarray, exponent: float) -> float:
    """Return the share of `STRETCH_POWER` that best predicts the cells from their means over blocks of 2 × 2."""
    flat: Closed = (False, False)
    inner = np.s_[2 * MARGIN : -2 * MARGIN, 2 * MARGIN : -2 * MARGIN]
    gain = size = 0.0
    for top, left in [(0, 0), (1, 1), (0, 1), (1, 0)][: max(VALIDATION_CELLS // values.size, 1)]:
        height, width = (values.shape[0] - top) // 2, (values.shape[1] - left) // 2
        if min(height, width) <= RADIUS:
            continue
        part = np.s_[top : top + 2 * height, left : left + 2 * width]
        blocks = values[part].reshape(height, 2, width, 2).mean(axis=(1, 3))
        predictors = _fit_predictor(blocks), _fit_predictor(blocks.T)
        plain, stretched = (
            Subdivision(flat, exponent, predictors, _classify(blocks, flat, power))(blocks)[inner]
            for power in (0.0, STRETCH_POWER)
        )
        change = (stretched - plain) * measured[part]
        gain += (change * (values[part] - plain)).sum()
        size += (change * change).sum()
    return float(np.clip(gain / size, 0, 1)) if size > 0 else 0.0


@dataclass(frozen=True, eq=False)
class Subdivision:
    """The kriging that suits one field. It is linear, so it can be applied to others on the same cells."""

    closed: Closed
    exponent: float
    predictors: Predictors
    classes: np.ndarray

    @classmethod
    def fit(cls, values: np.ndarray, measured: np.ndarray, closed: Closed) -> Subdivision:
        """Fit the model to a complete field, whose cells are `measured` or else estimates."""
        known = np.where(measured, values, np.nan)
        exponent = fit_exponent(known)
        classes = _classify(values, closed, STRETCH_POWER * _validate_stretching(values, measured, exponent))
        return cls(closed, exponent, (_fit_predictor(known), _fit_predictor(known.T)), classes)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Return the means over the quarters of a complete field's cells, and of `MARGIN` more cells on each side."""
        windows = sliding_window_view(extend(values, self.closed, MARGIN + RADIUS, self.predictors), (_SIDE, _SIDE))
        height, width = self.classes.shape
        quarters = np.empty((height, 2, width, 2))
        order = np.argsort(self.classes, axis=None, kind="stable")
        for number, cells in enumerate(np.split(order, np.cumsum(np.bincount(self.classes.ravel()))[:-1])):
            stretch, direction = divmod(number, DIRECTIONS)
            for start in range(0, cells.size, CELLS_AT_ONCE):
                row, column = np.divmod(cells[start : start + CELLS_AT_ONCE], width)
                weights = _quarter_weights(self.exponent, direction, STRETCHES[stretch])
                quarters[row, :, column, :] = (windows[row, column].reshape(row.size, -1) @ weights).reshape(-1, 2, 2)
        return quarters.reshape(2 * height, 2 * width)
