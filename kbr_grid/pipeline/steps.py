"""The steps of a fill as functions of plain blocks, which threads and dask call alike."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from kbr_grid.grids.grid import Grid
from kbr_grid.grids.tile_data import TileData
from kbr_grid.grids.tiles import Window
from kbr_grid.pipeline import report
from kbr_grid.pipeline.setup import Setup
from kbr_grid.pipeline.slice_fit import SliceFit, fit_slice
from kbr_grid.pipeline.summary import TileSummary, summarise
from kbr_grid.pipeline.tile import Filled, fill_tile


def stacked(layer: np.ndarray, slices: tuple[int, ...]) -> np.ndarray:
    """An array that broadcasts to these slices, as (slices, rows, columns), or with one slice for all."""
    shape = layer.shape[-2:]
    if math.prod(layer.shape[:-2]) == 1:
        return layer.reshape(1, *shape)
    return np.broadcast_to(layer, (*slices, *shape)).reshape(-1, *shape)


def piece(
    setup: Setup, window: Window, values: np.ndarray, known: Sequence[np.ndarray], y: np.ndarray, x: np.ndarray
) -> TileData:
    """A window's values, with any leading axes, its sample error and covariates if any, and its coordinates."""
    values = np.asarray(values)
    layers = [stacked(np.asarray(layer), values.shape[:-2]) for layer in known]
    error = layers.pop(0) if setup.has_sample_error else None
    grid = Grid(np.asarray(y, np.float64), np.asarray(x, np.float64), setup.space)
    return TileData(window, values.reshape(-1, *values.shape[-2:]), grid, error, tuple(layers))


def cut(window: Window, source: TileData) -> TileData:
    return source.cut(window)


def first_pass(setup: Setup, slices: tuple[int, ...], own: TileData, domain: np.ndarray | None) -> list[TileSummary]:
    return summarise(setup, own, None if domain is None else stacked(domain, slices))


def surveys(setup: Setup, tiles: Sequence[Sequence[TileSummary]]) -> list[SliceFit]:
    return [fit_slice(setup, summaries) for summaries in zip(*tiles, strict=True)]


def second_pass(
    setup: Setup,
    slices: tuple[int, ...],
    made: Sequence[SliceFit],
    own: TileData,
    halo: Sequence[TileData],
    domain: np.ndarray | None,
) -> Filled:
    return fill_tile(setup, made, [own, *halo], None if domain is None else stacked(domain, slices))


def table(setup: Setup, slices: tuple[int, ...], made: Sequence[SliceFit]) -> np.ndarray:
    """The report of some slices, but for the cells filled, along a last axis."""
    rows = [report.row(one.model, one.samples, setup.settings, setup.covariates) for one in made]
    return np.array(rows).reshape(*slices, -1)
