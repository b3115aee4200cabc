"""The second pass over a field: the estimate on one tile, from its halo and its slices' plans."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kbr_grid.fields.survey import Job, Piece, Plan, beyond, digest, groups
from kbr_grid.geometry.grid import Grid
from kbr_grid.geometry.tiles import cell_size, positions, reach_limits
from kbr_grid.method import auto, curve, lattice, surface
from kbr_grid.method.samples import Samples, merge
from kbr_grid.method.settings import Settings
from kbr_grid.method.tree import Tree, build, item_values, nearest
from kbr_grid.method.weights import Kernel

REACH = 10
"""Samples up to this many σ from a tile get their self-correction."""


class Filled(NamedTuple):
    """A tile's results, as (slices, rows, columns), and for each slice the number of gaps that were filled."""

    estimate: np.ndarray
    standard_error: np.ndarray | None
    filled: np.ndarray


class _Near(NamedTuple):
    """The samples of one piece, and their cells."""

    grid: Grid
    samples: Samples
    rows: np.ndarray
    columns: np.ndarray


def smooth_cells(
    tree: Tree,
    kernel: Kernel,
    tables: tuple[np.ndarray, np.ndarray],
    grid: Grid,
    cells: Sequence[np.ndarray],
    scale: np.ndarray,
) -> np.ndarray:
    """`surface.smooth` at some cells of a grid, through the lattice where the kernel spans many cells."""
    rows, columns = cells

    def evaluate(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        at = positions(grid, rows, columns)
        if not grid.curvilinear or (known := np.isfinite(at).all(axis=1)).all():
            return surface.smooth(tree, kernel, *tables, at)
        out = np.full((len(at), scale.size), np.nan)
        out[known] = surface.smooth(tree, kernel, *tables, at[known])
        return out

    def band(chosen: np.ndarray | slice, part: Grid) -> np.ndarray:
        axes = tuple(np.arange(float(size)) for size in grid.shape) if grid.curvilinear else (grid.y, grid.x)
        dy, dx = cell_size(part)
        width = (kernel.sigma / dy, kernel.sigma / dx)
        return lattice.at_cells(evaluate, rows[chosen], columns[chosen], (axes[0], axes[1]), width, scale)

    if grid.curvilinear or not grid.space.sphere or np.abs(grid.y).max() < 75:
        return band(slice(None), grid)
    # Towards a pole the kernel spans ever more columns, so each band of latitude has its own lattice.
    zones = np.sign(grid.y) * np.digitize(np.abs(grid.y), [70, 80, 85, 87.5, 89])
    out = np.empty((rows.size, scale.size))
    for zone in np.unique(zones):
        chosen = np.flatnonzero((zones == zone)[rows])
        out[chosen] = band(chosen, Grid(grid.y[zones == zone], grid.x, grid.space))
    return out


def _self_corrected(
    job: Job,
    tree: Tree,
    kernel: Kernel,
    phi: np.ndarray,
    near: Sequence[_Near],
    order: np.ndarray,
    tile: Grid,
    scale: np.ndarray,
) -> np.ndarray:
    """The table of ψ = 2φ - Σ P·φ. Samples that the tile's kernels cannot reach keep φ."""
    reach = kernel.sigma * max(REACH, 4 * kernel.gap / 1.2)
    place = np.empty_like(order)
    place[order] = np.arange(order.size)
    psi, start = phi[: tree.size].copy(), 0
    for grid, _, rows, columns in near:
        chosen = np.arange(rows.size)
        if job.tiles > 1 and not grid.curvilinear:
            limit, gap = reach_limits(grid, tile, reach)
            chosen = np.flatnonzero(gap[columns] <= limit[rows])
        items, start = place[start + chosen], start + rows.size
        psi[items] += phi[items] - smooth_cells(tree, kernel, (phi, phi), grid, (rows[chosen], columns[chosen]), scale)
    if start < order.size and reach > job.halo * (min(cell_size(tile)) if tile.curvilinear else 1):
        outline = positions(tile, *(axis.ravel() for axis in np.indices(tile.shape, np.int32)[:, ::4, ::4]))
        blocks = place[start:]
        if not any(job.space.period):
            low, high, at = np.nanmin(outline, axis=0), np.nanmax(outline, axis=0), tree.centres[blocks]
            blocks = blocks[np.linalg.norm(at - np.clip(at, low, high), axis=1) <= reach]
        psi[blocks] += phi[blocks] - surface.smooth(tree, kernel, phi, phi, tree.centres[blocks])
    return item_values(tree, psi)


def _samples_around(
    job: Job, pieces: Sequence[Piece], plans: Sequence[Plan], slices: Sequence[int]
) -> tuple[Samples, np.ndarray, list[_Near]]:
    """The samples of the tile and its halo, among the block means of everything else."""
    first = slice(slices[0], slices[0] + 1)
    near = [_Near(p.grid, *p.samples(p._replace(values=p.values[first]).seen()[0], slices)) for p in pieces]
    parts = [part.samples for part in near]
    if blocks := [own for index in slices if (own := plans[index].blocks) is not None]:
        outside = np.flatnonzero(beyond(blocks[0], parts, job.block))
        values = np.concatenate([own.values.take(outside, axis=0) for own in blocks], axis=1)
        parts.append(blocks[0].pick(outside)._replace(values=values))
    return *merge(parts), near


def limited(estimate: np.ndarray, settings: Settings, lowest: float) -> np.ndarray:
    """The estimate within the user's bounds. Under `auto`, samples with no negative value give none."""
    low, high = settings.bounds
    if settings.method == "auto" and lowest >= 0:
        estimate = np.maximum(estimate, 0.0)
    return estimate if low is None and high is None else np.clip(estimate, low, high)


def tuned(
    tuning: auto.Tuning, samples: Samples, queries: np.ndarray, settings: Settings, paper: np.ndarray | None
) -> tuple[np.ndarray, Any]:
    """`auto`'s estimate as one column, and its standard error if asked for.

    Given the `paper`'s estimate, that is returned instead: its error is `auto`'s plus the distance between the two.
    """
    estimate, doubt = auto.predict(tuning, samples, queries, settings.standard_error, reading=not settings.denoise)
    if paper is None or doubt is None:
        return estimate[:, None], doubt
    return paper, np.hypot(doubt, paper[:, 0] - estimate)


def fill_tile(
    job: Job, plans: Sequence[Plan], pieces: Sequence[Piece], own: Piece, domain: np.ndarray | None
) -> Filled:
    """Estimate the wanted cells of the tile `own`. `pieces` cover it and its halo."""
    settings = job.settings
    wanted = own.wanted(domain, settings.denoise)
    measured = np.isfinite(own.values)
    estimate = np.where(measured & (not settings.denoise), own.values, own.values.dtype.type(np.nan))
    error = np.full_like(estimate, np.nan) if settings.standard_error else None

    def kind(index: int) -> Any:
        """Equal for slices that can share their weights."""
        choice = plans[index].choice
        if choice is None or not wanted[index].any():
            return None
        return index if choice.tuning else (plans[index].mask, choice.theta, digest(wanted[index]))

    for slices in groups(map(kind, range(len(plans)))):
        choice = plans[slices[0]].choice
        assert choice is not None
        samples, order, near = _samples_around(job, pieces, plans, slices)
        tree = build(samples)
        _, rows, columns = curve.walk(wanted[slices[0]], *own.window.corner)
        if settings.max_distance is not None:
            distance = nearest(tree, positions(own.grid, rows, columns), job.space)[:, 0]
            within = distance <= settings.max_distance * (1 + 1e-9)
            rows, columns = rows[within], columns[within]

        cells, found = rows.astype(np.intp) * estimate.shape[2] + columns, None
        if settings.method == "paper":
            scale = np.array([plans[index].scale for index in slices])
            kernel = surface.kernel_for(tree, choice.theta, settings.order, choice.d_typ, job.space)
            phi = psi = item_values(tree, samples.values)
            if settings.order == 2:
                psi = _self_corrected(job, tree, kernel, phi, near, order, own.grid, scale)
            found = smooth_cells(tree, kernel, (psi, phi), own.grid, (rows, columns), scale)
        if choice.tuning is not None:
            found, doubt = tuned(choice.tuning, samples, positions(own.grid, rows, columns), settings, found)
            if error is not None:
                error[slices[0]].put(cells, doubt)
        assert found is not None
        for index, column in zip(slices, found.T, strict=True):
            estimate[index].put(cells, limited(column, settings, plans[index].lowest))
    for index, plan in enumerate(plans):
        if error is not None and plan.choice and plan.choice.tuning and not settings.denoise:
            error[index][measured[index]] = np.sqrt(plan.choice.tuning.noise(own.values[index][measured[index]]))
    filled = [np.count_nonzero(np.isfinite(new) & ~old) for new, old in zip(estimate, measured, strict=True)]
    return Filled(estimate, error, np.array(filled))
