"""The second pass over a field: each tile is estimated from its halo and from the fits of its slices."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from kbr_grid.core import hilbert
from kbr_grid.grids import stencils
from kbr_grid.grids.tile_data import HaloSamples, TileData
from kbr_grid.methods.model import Cells, Targets
from kbr_grid.methods.simulation.keys import Draw
from kbr_grid.pipeline.estimate import Estimate, estimate_at
from kbr_grid.pipeline.members import draw_at_cells
from kbr_grid.pipeline.setup import Setup
from kbr_grid.pipeline.slice_fit import SliceFit
from kbr_grid.pipeline.summary import digest, groups


class Filled(NamedTuple):
    """A tile's results, as (slices, rows, columns), and for each slice the number of gaps that were filled."""

    estimate: np.ndarray
    standard_error: np.ndarray | None
    filled: np.ndarray


def _targets_and_samples(
    setup: Setup, fits: Sequence[SliceFit], tiles: Sequence[TileData], slices: list[int], wanted: np.ndarray
) -> tuple[Targets, HaloSamples]:
    """Return the wanted cells and the samples around them, for slices that share both."""
    own = tiles[0]
    chosen = [fits[index] for index in slices]
    around = HaloSamples(
        tiles,
        slices,
        moments=[one.moments for one in chosen if one.moments is not None],
        blocks=[one.blocks for one in chosen if one.blocks is not None],
        block=setup.block,
        halo=setup.halo if setup.tiles > 1 else np.inf,
        shape=setup.shape,
    )
    _, rows, columns = hilbert.walk(wanted, *own.window.corner)
    targets = Targets(
        Cells(own.grid, rows, columns),
        own.covariates_at(rows, columns, slices[0]),
        isolated=stencils.are_isolated(wanted, around.seen[0]),
        threads=setup.threads,
    )
    return targets, around


def _estimate_together(
    setup: Setup, fits: Sequence[SliceFit], tiles: Sequence[TileData], slices: list[int], wanted: np.ndarray
) -> Estimate:
    """Estimate slices that share their samples' places, their wanted cells and their weights."""
    targets, around = _targets_and_samples(setup, fits, tiles, slices, wanted)
    model = fits[slices[0]].model
    assert model is not None
    return estimate_at(model, targets, setup.settings, lambda: around.tree, setup.space, around)


def _error_of_samples(own: TileData, index: int, fit: SliceFit, out: np.ndarray) -> None:
    """Write the standard errors of the samples that come back unchanged: the fitted noise, and any known error."""
    assert fit.model is not None
    rows, columns = np.nonzero(np.isfinite(own.values[index]))
    noise = fit.model.noise(own.values[index][rows, columns])
    known = own.error_at(rows, columns, index)
    out[rows, columns] = noise if known is None else np.hypot(noise, known)


def fill_tile(setup: Setup, fits: Sequence[SliceFit], tiles: Sequence[TileData], domain: np.ndarray | None) -> Filled:
    """Estimate the wanted cells of the first of `tiles`. The others are the parts of its halo."""
    settings, own = setup.settings, tiles[0]
    wanted = own.wanted(domain, settings.denoise)
    estimate = own.values.copy()
    estimate[... if settings.denoise else np.isinf(estimate)] = np.nan
    error = np.full_like(estimate, np.nan) if settings.standard_error else None

    def kind(index: int) -> Hashable:
        """Return a key that is equal for slices that can share their weights."""
        model = fits[index].model
        if model is None or not wanted[index].any():
            return None
        return index if model.sharing is None else (fits[index].mask, model.sharing, digest(wanted[index]))

    for slices in groups(map(kind, range(len(fits)))):
        result = _estimate_together(setup, fits, tiles, slices, wanted[slices[0]])
        assert isinstance(result.targets.where, Cells)
        cells = result.targets.where.rows.astype(np.intp) * estimate.shape[2] + result.targets.where.columns
        for index, column in zip(slices, result.mean.T, strict=True):
            estimate[index].reshape(-1)[cells] = column.astype(estimate.dtype)
        if error is not None and result.standard_error is not None:
            error[slices[0]].put(cells, result.standard_error)
    if error is not None and not settings.denoise:
        for index, fit in enumerate(fits):
            if fit.model is not None:
                _error_of_samples(own, index, fit, error[index])
    filled = np.count_nonzero(np.isfinite(estimate) & ~np.isfinite(own.values), axis=(1, 2))
    return Filled(estimate, error, filled)


def simulate_tile(
    setup: Setup,
    members: range,
    draws: Sequence[Draw],
    fits: Sequence[SliceFit],
    tiles: Sequence[TileData],
    domain: np.ndarray | None,
    filled: Filled,
) -> np.ndarray:
    """Return some members of a filled tile, as (members, slices, rows, columns). Each slice has one of the `draws`."""
    assert filled.standard_error is not None
    wanted = tiles[0].wanted(domain, setup.settings.denoise) & np.isfinite(filled.estimate)
    out = np.repeat(filled.estimate[None], len(members), axis=0)
    for index, (fit, draw) in enumerate(zip(fits, draws, strict=True)):
        if fit.model is not None and wanted[index].any():
            targets, around = _targets_and_samples(setup, fits, tiles, [index], wanted[index])
            assert isinstance(targets.where, Cells)
            layers = filled.estimate[index], filled.standard_error[index]
            values = draw_at_cells(fit.model, targets, layers, setup.settings, draw, members, around)
            out[:, index, targets.where.rows, targets.where.columns] = values
    return out
