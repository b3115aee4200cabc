"""The steps of a fill as functions of plain blocks, which threads and dask call alike."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np

from kbr_grid.engine.survey import Job, Piece, Plan, Summary, plan, summarise
from kbr_grid.engine.tile import Filled, fill_tile
from kbr_grid.grids.grid import Grid
from kbr_grid.grids.tiles import Window
from kbr_grid.methods.choice import REPORT, Choice

COLUMNS = (*REPORT, "samples", "filled")


def _stack(block: np.ndarray) -> np.ndarray:
    return np.asarray(block).reshape(-1, *block.shape[-2:])


def _domain(domain: np.ndarray | None, slices: tuple[int, ...]) -> np.ndarray | None:
    if domain is None or domain.ndim == 2:
        return domain
    return _stack(np.broadcast_to(domain, (*slices, *domain.shape[-2:])))


def piece(job: Job, window: Window, values: np.ndarray, y: np.ndarray, x: np.ndarray) -> Piece:
    """A window's values, with any leading axes, and its coordinates."""
    return Piece(window, _stack(values), Grid(np.asarray(y, np.float64), np.asarray(x, np.float64), job.space))


def cut(window: Window, source: Piece) -> Piece:
    """A copy of part of a piece, so that the rest can be freed."""
    rows, columns = window.within(source.window)
    return Piece(window, source.values[:, rows, columns].copy(), source.grid.window(rows, columns))


def first_pass(job: Job, slices: tuple[int, ...], own: Piece, domain: np.ndarray | None) -> list[Summary]:
    return summarise(job, own, _domain(domain, slices))


def plans(job: Job, tiles: Sequence[Sequence[Summary]]) -> list[Plan]:
    return [plan(job, summaries) for summaries in zip(*tiles, strict=True)]


def second_pass(
    job: Job,
    slices: tuple[int, ...],
    made: Sequence[Plan],
    own: Piece,
    halo: Sequence[Piece],
    domain: np.ndarray | None,
) -> Filled:
    return fill_tile(job, made, [own, *halo], own, _domain(domain, slices))


def table(job: Job, slices: tuple[int, ...], made: Sequence[Plan]) -> np.ndarray:
    """The report of some slices, but for the cells filled, along a last axis."""
    idle = Choice(theta=np.nan if job.settings.theta is None else job.settings.theta)
    rows = [{**(one.choice or idle).report(), "samples": one.samples} for one in made]
    return np.array([[row.get(name, np.nan) for name in COLUMNS[:-1]] for row in rows]).reshape(*slices, -1)


def warn_of_empty(label: str) -> None:
    """Warn in the same words for every batch, so that Python shows it once."""
    warnings.warn(f"{label} has a slice with no sample. Such slices stay empty.", UserWarning, stacklevel=1)
