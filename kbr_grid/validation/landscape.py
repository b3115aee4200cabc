"""The energy landscape of Ganguly and others (arXiv 2503.04857): the error of Algorithm 1 against θ, for each order.

RMSE(θ, order) = √( mean over the scored cells of (estimate − value)² )
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from kbr_grid.core import angles, draws, scoring
from kbr_grid.core.space import Space
from kbr_grid.grids.grid import Grid
from kbr_grid.methods.settings import Settings
from kbr_grid.pipeline.circle import Circle
from kbr_grid.validation.experiments import slice_of

COLDEST, HOTTEST = 1 / 64, 64.0
"""The range of θ/d_typ²: from where the nearest sample decides, to where the field is blurred away."""
STEPS = 25
"""The number of values of θ that are tried by default."""
MOST_SLICES = 8
"""The errors are pooled over at most this many slices."""
MOST_CELLS = 60_000
"""The errors are measured on at most this many cells, over all slices."""


def theta_axis(*d_typ: float) -> np.ndarray:
    """Return the values of θ to try on samples with this typical spacing, or with any of several."""
    return np.geomspace(COLDEST * min(d_typ) ** 2, HOTTEST * max(d_typ) ** 2, STEPS)


def _within(points: np.ndarray, queries: np.ndarray, space: Space, distance: float) -> np.ndarray:
    from scipy.spatial import KDTree

    tree = KDTree(space.embed(points))
    shifts = [
        (dy, dx) for dy in {-space.period[0], 0, space.period[0]} for dx in {-space.period[1], 0, space.period[1]}
    ]
    return np.min([tree.query(space.embed(queries + shift))[0] for shift in shifts], axis=0) <= space.chord(distance)


def _squared_errors(
    given: np.ndarray,
    used: np.ndarray,
    truth: np.ndarray,
    scored: np.ndarray,
    grid: Grid,
    thetas: Sequence[float] | np.ndarray,
    orders: Sequence[int],
    settings: Settings,
    most: int,
    period: float | None,
) -> tuple[np.ndarray, int]:
    """Estimate a tidy slice's `scored` cells from its `used` ones.

    Return the sums of squared errors over (order, θ), and the number of cells. At most `most` cells count, drawn by
    `settings.seed`. The settings' `bounds` and `max_distance` apply too. With a `period`, the values are angles.
    """
    from kbr_grid.methods.kinetic.surface import estimate

    positions = grid.points()
    has_position = np.isfinite(positions).all(axis=-1)
    points, values, cells = (
        positions[used & has_position],
        given[used & has_position],
        np.flatnonzero(scored & has_position),
    )
    positions = positions.reshape(-1, 2)
    sums = np.zeros((len(orders), len(thetas)))
    if len(points) and settings.max_distance is not None:
        cells = cells[_within(points, positions[cells], grid.space, settings.max_distance)]
    if not len(points) or not len(cells):
        return sums, 0
    if len(cells) > most:
        priority = draws.uniform(settings.seed, draws.Stream.TUNING, cells)
        cells = np.sort(cells[np.argpartition(priority, most)[:most]])
    queries, expected = positions[cells], truth.ravel()[cells].astype(np.float64)
    values = values.astype(np.float64)
    circle = Circle.around(values, period, "the field") if period else None

    def errors(theta: float, order: int) -> np.ndarray:
        if circle is None:
            estimates = estimate(points, values, queries, theta, order, grid.space)
            return (estimates if settings.bounds == (None, None) else np.clip(estimates, *settings.bounds)) - expected
        parts = angles.components(values, circle.period)
        cosine, sine = (estimate(points, one, queries, theta, order, grid.space) for one in parts)
        return angles.difference(circle.direction(cosine, sine, settings.bounds), expected, circle.period)

    for row, order in enumerate(orders):
        for column, theta in enumerate(thetas):
            sums[row, column] = np.sum(errors(float(theta), order) ** 2)
    return sums, len(cells)


def _rmse(parts: list[tuple[np.ndarray, int]]) -> np.ndarray:
    return np.sqrt(np.sum([sums for sums, _ in parts], axis=0) / (sum(count for _, count in parts) or np.nan))


def _spacing(slices: Sequence[np.ndarray], grid: Grid) -> float:
    """Return d_typ, as the median over the slices that have one."""
    from kbr_grid.core.tree import typical_spacing

    positions = grid.points()
    samples = [positions[~np.isnan(given) & np.isfinite(positions).all(axis=-1)] for given in slices]
    spacings = [typical_spacing(points, grid.space) for points in samples if len(points) > 1]
    if not spacings:
        raise ValueError("A landscape needs at least two samples in a slice. Raise frac, or choose another slice.")
    return float(np.median(spacings))


def measure_landscapes(
    cases: list[tuple[list[np.ndarray], list[np.ndarray]]],
    y: np.ndarray,
    x: np.ndarray,
    space: Space,
    thetas: Sequence[float] | np.ndarray | None,
    orders: list[int],
    settings: Settings,
    periods: Sequence[float | None],
) -> dict[str, np.ndarray]:
    """Return the errors of each case, which is a pair: its slices as given, and its true slices if it was degraded."""
    grid = Grid(y, x, space)
    d_typ = np.array([_spacing(givens, grid) for givens, _ in cases])
    thetas = theta_axis(*d_typ) if thetas is None else np.array(thetas)
    validation, against_truth = np.full((2, len(cases), len(orders), len(thetas)), np.nan)
    for number, (givens, truths) in enumerate(cases):
        rest = (grid, thetas, orders, settings, MOST_CELLS // len(givens), periods[number])
        splits = [(given, scoring.validation_cells(~np.isnan(given), settings.seed)) for given in givens]
        parts = [_squared_errors(given, ~np.isnan(given) & ~held, given, held, *rest) for given, held in splits]
        validation[number] = _rmse(parts)
        if truths:
            pairs = zip(givens, truths, strict=True)
            against_truth[number] = _rmse(
                [
                    _squared_errors(one, ~np.isnan(one), true, scoring.truth_cells(true, one), *rest)
                    for one, true in pairs
                ]
            )
    return {"theta": thetas, "d_typ": d_typ, "validation_rmse": validation, "truth_rmse": against_truth}


def select_slices(values: Any) -> list[Any]:
    """Return the evenly spaced slices that the errors are pooled over."""
    count = int(np.prod(values.shape[:-2]))
    indices = list(np.ndindex(values.shape[:-2]))
    return [slice_of(values, indices[at]) for at in np.linspace(0, count - 1, min(count, MOST_SLICES)).astype(int)]
