"""How the target's cells lie on the source's: the part of the source they need, their overlaps and their places."""

from __future__ import annotations

import warnings
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from kbr_grid.core.errors import Argument, InputError, InputWarning, InPython
from kbr_grid.methods.downscaling.conservation import Overlaps
from kbr_grid.methods.downscaling.model import LEAST_SELF_SHARE, Refinement
from kbr_grid.methods.downscaling.spline import Spline
from kbr_grid.methods.downscaling.subdivision import Closed
from kbr_grid.regridding.grids.pairing import pair_grids
from kbr_grid.regridding.remapping import Remapping
from kbr_grid.remap.geometry.axis import AVERAGING_STARTS, Axis
from kbr_grid.remap.geometry.locating import CurvilinearLocator
from kbr_grid.remap.geometry.spans import source_axis
from kbr_grid.remap.operator import Window, normalise_rows
from kbr_grid.remap.plans import SeparablePlan, SparsePlan

CONTEXT = 8
"""The source is used up to this many cells beyond the target."""
WHOLLY_COVERED = 0.99
"""A source cell lies on the target if this share of it does."""
NESTED = 5e-3
"""Axes nest if no edge misses by more than this share of a fine cell, as coordinates in single precision do."""
POINTS_AT_ONCE = 2**17


def _snap_if_nested(shares: csr_array) -> csr_array:
    rounded = shares.copy()
    rounded.data = np.rint(shares.data)
    return normalise_rows(rounded) if np.abs(rounded.data - shares.data).max(initial=0) < NESTED else shares


def _overlaps(remapping: Remapping) -> Overlaps:
    plan, areas = remapping.plan, remapping.areas
    assert areas is not None
    assert isinstance(plan, SeparablePlan | SparsePlan)
    if isinstance(plan, SparsePlan):
        area = np.multiply(*areas.target) * np.multiply(*areas.covered)
        return Overlaps((plan.weights.cover,), (area, np.ones(1)), plan.source_shape, plan.shape)
    factors = tuple(_snap_if_nested(along.cover) for along in plan.weights)
    heights, widths = map(np.multiply, areas.target, areas.covered)
    return Overlaps(factors, (heights, widths), plan.source_shape, plan.shape)


def _index_along(axis: Axis, coordinates: np.ndarray) -> np.ndarray:
    """Convert coordinates to the cells' numbers, with fractions."""
    edges = np.arange(axis.size + 1)
    return np.interp(np.nan_to_num(axis.wrap(coordinates)), axis.edge(edges), edges - 0.5)


def _locate(remapping: Remapping) -> tuple[np.ndarray, np.ndarray, Closed]:
    """Find the source's row and column at each of the target's cells, and whether the source's axes wrap."""
    pair = pair_grids(remapping.source, remapping.target, remapping.as_they_stand, centres_only=True)
    source, target = pair.source, pair.target
    if not source.curvilinear:
        y, x = (source_axis(source, k, pair.source_offsets[k]) for k in (0, 1))
        return _index_along(y, target.y), _index_along(x, target.x), (y.closed, x.closed)
    locator = CurvilinearLocator(source.y, source.x, source.space)
    points = target.points().reshape(-1, 2)
    indices = np.zeros((2, len(points)))
    placed = np.flatnonzero(np.isfinite(points).all(axis=1))
    for part in np.array_split(placed, placed.size // POINTS_AT_ONCE + 1):
        indices[:, part] = locator.locate(source.space.embed(points[part]), precise=False)[:2]
    rows, columns = indices.reshape(2, *target.shape)
    return rows, columns, (locator.y.closed, locator.x.closed)


def _needed(touched: np.ndarray, wraps: bool) -> np.ndarray:
    """Return the run of cells along one axis that holds those `touched`, with some context. It may cross the seam."""
    cells, size = np.flatnonzero(touched), touched.size
    if not wraps:
        return np.arange(max(cells[0] - CONTEXT, 0), min(cells[-1] + CONTEXT + 1, size))
    steps = np.diff(cells, prepend=cells[-1] - size)
    length = size - steps.max() + 1 + 2 * CONTEXT
    return np.arange(size) if length >= size else (cells[steps.argmax()] - CONTEXT + np.arange(length)) % size


def _crop(overlaps: Overlaps, window: Window) -> Overlaps:
    cells = (
        window
        if len(overlaps.factors) == 2
        else [np.add.outer(window[0] * overlaps.coarse_shape[1], window[1]).ravel()]
    )
    factors = tuple(
        factor if np.array_equal(kept, np.arange(factor.shape[1])) else factor[:, kept]
        for factor, kept in zip(overlaps.factors, cells, strict=True)
    )
    return replace(overlaps, factors=factors, coarse_shape=(window[0].size, window[1].size))


def _check_finer(remapping: Remapping, overlaps: Overlaps, ratio: float) -> None:
    areas = remapping.areas
    assert areas is not None
    is_finer = ratio > AVERAGING_STARTS
    if len(overlaps.factors) == 2:
        for shares, coarse, fine in zip(overlaps.factors, areas.source, areas.target, strict=True):
            under = shares @ coarse.ravel()
            is_finer &= np.median(fine.ravel()[under > 0] / under[under > 0]) <= AVERAGING_STARTS
    if not is_finer:
        raise InputError(
            f"The target must be finer than {remapping.source.label}, and its cells are as large or coarser along at "
            "least one axis. To average onto such a grid and keep the means, use ",
            InPython(".kbr.regrid() with ", "kbr-grid regrid with "),
            Argument("scheme", "conservative"),
            ".",
        )


def refine(remapping: Remapping) -> tuple[Window, Refinement]:
    """Return the source's rows and columns that a conservative remapping needs, and how the target lies on them."""
    areas = remapping.areas
    assert areas is not None
    overlaps = _overlaps(remapping)
    everywhere = np.ones(overlaps.fine_shape, bool)
    on_target, source_area = overlaps.integrate(everywhere), np.multiply(*areas.source)
    touched = on_target > 0
    if not touched.any():
        raise InputError(
            f"The target lies wholly outside {remapping.source.label}. Check that their coordinates have the same "
            "units and projection."
        )
    fine_area = overlaps.integrate(np.multiply(*areas.target))[touched] / on_target[touched]
    ratio = float(np.sqrt(np.median(source_area[touched] / fine_area)))
    _check_finer(remapping, overlaps, ratio)
    covered = touched & (on_target >= WHOLLY_COVERED * source_area)
    resolved = overlaps.diagonal(everywhere) >= LEAST_SELF_SHARE * on_target
    if count := np.count_nonzero(covered & ~resolved):
        message = (
            f"{count:,} cells of {remapping.source.label} are narrower than the target's cells that lie on them, so "
            "their means are kept only roughly. Choose a finer target to keep them all."
        )
        warnings.warn(InputWarning(message), stacklevel=2)

    *indices, closed = _locate(remapping)
    window = _needed(touched.sum(axis=1), closed[0]), _needed(touched.sum(axis=0), closed[1])
    for k, (cells, size) in enumerate(zip(window, touched.shape, strict=True)):
        shifted = (indices[k] - cells[0] + 0.5) % size - 0.5 if closed[k] else indices[k] - cells[0]
        indices[k] = shifted.clip(-1, cells.size)
    still_closed = closed[0] and window[0].size == touched.shape[0], closed[1] and window[1].size == touched.shape[1]
    spline = Spline(indices[0], indices[1], still_closed)
    return window, Refinement(_crop(overlaps, window), spline, (covered & resolved)[np.ix_(*window)], ratio)
