"""What the chart through time shows: one cell's samples and estimates, or the mean over an area."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from kbr_grid.dashboard.data.map_grid import MapGrid
from kbr_grid.dashboard.state.results import MEMBERS, STEPS
from kbr_grid.dashboard.state.run import MEMBER_DIM

if TYPE_CHECKING:
    from kbr_grid.dashboard.state.session import State

BAND = 2
"""The band reaches this many standard errors to each side, and so should hold 95% of the true values."""


@dataclass(frozen=True, eq=False)
class Trace:
    """Values at the `steps` of a dim. `dotted` is the truth of an experiment, or the member on show."""

    dim: Hashable
    steps: range
    estimate: np.ndarray
    standard_error: np.ndarray
    caption: str
    samples: np.ndarray | None = None
    dotted: np.ndarray | None = None


def _describe_cell(state: State, grid: MapGrid, cell: int, uses_along: bool) -> str:
    units = f", in {state.quantity.units}" if state.quantity.units else ""
    how = "with along" if uses_along else "on each step alone"
    return f"At {grid.describe(cell)}{units}. Dots: samples. Line and band: auto {how}, ± {BAND} standard errors."


def trace_comparison(state: State) -> Trace | str:
    """Trace the chosen cell of the comparison, or say why there is nothing to show."""
    comparison, series = state.comparison, state.series
    if not (comparison and series) or state.cell < 0:
        return (
            "" if not comparison else "auto is filling the steps." if comparison.series else "This field has one slice."
        )
    stack, filled = series.load(), series.filled
    row, column = divmod(state.cell, comparison.given.shape[1])
    estimate, error, samples, truth = (
        values[:, row, column] for values in (filled.estimate, filled.standard_error, stack.given, stack.truth)
    )
    caption = _describe_cell(state, state.quantity.map, state.cell, comparison.uses_along)
    caption += " Dotted: truth." if comparison.has_truth else ""
    return Trace(series.dim, series.steps, estimate, error, caption, samples, truth if comparison.has_truth else None)


def _trace_area(state: State) -> Trace | str:
    """Trace the members' mean over the box. A single slice gets only a sentence."""
    results, quantity = state.results, state.quantity
    run, means, area = results.runs.get(MEMBERS), results.area_mean, results.area
    if run is None or means is None or area is None:
        return "The members for the error band are being drawn." if state.busy else ""
    members = means.transpose(MEMBER_DIM, ...).values.reshape(means.sizes[MEMBER_DIM], -1)
    mean = members.mean(axis=0)
    spread = members.std(axis=0, ddof=1) if len(members) > 1 else mean * np.nan
    now = run.index(state.position).get(run.steps[0], 0) if run.steps else 0
    digits = int(np.clip(1 - np.floor(np.log10(BAND * spread[now])), 0, 12)) if spread[now] > 1e-12 else 3
    weights = "cells are weighted by area" if area.by_latitude else "all cells count equally"
    caption = (
        f"Mean over the box: {mean[now]:.{digits}f} ± {BAND * spread[now]:.{digits}f} {quantity.units} in this slice. "
        f"The range is {BAND} standard deviations of {len(members)} members, and {weights}. Drag to draw a new box."
    )
    if not run.steps:
        return caption
    dotted = members[state.member - 1] if 0 < state.member <= len(members) else None
    caption += "" if dotted is None else " Dotted: this member."
    return Trace(run.steps[0], run.steps[1], mean, spread, caption, None, dotted)


def trace_result(state: State) -> Trace | str:
    """Trace the area mean or the chosen cell of the result, or say why there is nothing to show."""
    if state.box:
        return _trace_area(state)
    run, name = state.results.runs.get(STEPS), state.quantity.name
    if state.point is None:
        return "Click a cell to see it through time, or press Area mean."
    if run is None or run.after is None or run.steps is None:
        return "The steps are being filled." if state.busy else ""
    before, after = run.before, run.after
    if (cell := after.grid.canvas.cell_at(*state.point)) is None:
        return "Click a cell inside the result."

    def at_cell(values: np.ndarray, index: int) -> np.ndarray:
        return values[(slice(None), *divmod(index, values.shape[-1]))]

    estimate, error = (at_cell(after.tidy(key, {}), cell) for key in (name, after.standard_error_name(name)))
    input_cell = before.grid.canvas.cell_at(*state.point)
    samples = None if input_cell is None else at_cell(before.tidy(name, {}), input_cell)
    caption = _describe_cell(state, after.grid, cell, run.request.choices.along is not None)
    return Trace(run.steps[0], run.steps[1], estimate, error, caption, samples)
