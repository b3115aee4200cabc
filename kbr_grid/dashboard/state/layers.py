"""What each map shows, in the result and in each view of the comparison."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from scipy.ndimage import distance_transform_edt

from kbr_grid.dashboard.data.map_grid import MapGrid
from kbr_grid.dashboard.state.comparison import Comparison, Estimate
from kbr_grid.dashboard.state.export import DOWNSCALE
from kbr_grid.dashboard.state.results import MEMBERS
from kbr_grid.dashboard.state.run import MEMBER_DIM, Fields, Index, Run
from kbr_grid.plot.colours import METHOD_NAMES
from kbr_grid.validation.cross_validation import ALONE

if TYPE_CHECKING:
    from kbr_grid.dashboard.state.session import State

VALUES, ERRORS, UNCERTAINTY = "Values", "Errors", "Standard error"
BEFORE, AFTER = "Before", "After"
_METHODS = ("paper", "delaunay", "clough-tocher", "auto")
_SCALE_SAMPLE = 100_000
_STATION_RADIUS = 1 / 100
"""The radius of a station's dot, as a fraction of the grid's longer side. One cell alone would hardly be seen."""


@dataclass(frozen=True)
class Layer:
    """One map. `draw` gives a tidy array, which changes only with `source`. That is None until the work is done."""

    name: str
    title: str
    scale: str
    """The colour scale to use: `VALUES`, `ERRORS` or `UNCERTAINTY`."""
    source: object = None
    grid: MapGrid | None = None
    draw: Callable[[], np.ndarray] = lambda: np.empty((0, 0))
    outside: np.ndarray | None = None
    """The tidy cells that the mask hides."""
    step: int = 1
    """A preview is drawn at every `step`-th pixel."""
    scale_values: Callable[[], np.ndarray] | None = None
    """Gives the values to which an error scale is fitted. No map that depends on θ has them."""
    vector: Callable[[], tuple[np.ndarray, np.ndarray]] | None = None


def _enlarge_stations(values: np.ndarray, grid: MapGrid) -> np.ndarray:
    """Spread each station's value over a dot that looks round on the map."""
    gaps = np.isnan(values)
    if gaps.all():
        return values
    cell = np.array([1, grid.canvas.aspect]) / values.shape
    distance, nearest = distance_transform_edt(gaps, sampling=cell, return_indices=True)
    return np.where(
        distance <= max(_STATION_RADIUS * max(grid.canvas.aspect, 1), *cell), values[tuple(nearest)], np.nan
    )


def _show_samples(comparison: Comparison, values: np.ndarray) -> np.ndarray:
    return (
        _enlarge_stations(values, comparison.quantity.map)
        if comparison.quantity.opened.stations
        else comparison.with_poles(values)
    )


def comparison_layers(view: str, comparison: Comparison | None, estimates: dict[str, Estimate]) -> list[Layer]:
    """List the maps of one view of the comparison."""
    against = "truth" if comparison is None or comparison.has_truth else "held-out"
    blank = Layer(
        "",
        "",
        view,
        grid=comparison.quantity.map if comparison else None,
        outside=comparison.outside if comparison else None,
    )

    def method_layer(method: str, draw: Callable[[Estimate], np.ndarray], words: str = "{}", name: str = "") -> Layer:
        title = METHOD_NAMES[method]
        estimate = estimates.get(method)
        if method == "auto" and comparison and comparison.uses_along:
            title = "auto (kriging, along)" if estimate else "auto, alone for now"
            estimate = estimate or estimates.get(ALONE)
        if draw in (errors, sizes) and against != "truth" and estimate and estimate.validation is None:
            estimate = estimate if comparison and comparison.is_empty else None
        step = estimate.step if estimate else 1
        layer = replace(blank, name=name or METHOD_NAMES[method], title=words.format(title) + " (preview)" * (step > 1))
        if estimate is None:
            return layer
        sets_scale = (method == "delaunay" and view == ERRORS) or draw is standard_error
        values = partial(draw, estimate)
        return replace(layer, source=estimate, draw=values, step=step, scale_values=values if sets_scale else None)

    def errors(estimate: Estimate) -> np.ndarray:
        assert comparison
        return _show_samples(comparison, comparison.errors(estimate))

    def sizes(estimate: Estimate) -> np.ndarray:
        return np.abs(errors(estimate))

    def standard_error(estimate: Estimate) -> np.ndarray:
        return np.asarray(estimate.standard_error)

    def truth() -> np.ndarray:
        assert comparison
        return _show_samples(
            comparison,
            comparison.truth if comparison.has_truth else np.where(comparison.held, comparison.given, np.nan),
        )

    def samples() -> np.ndarray:
        assert comparison
        return _show_samples(comparison, comparison.given)

    if view == ERRORS:
        return [method_layer(method, errors, f"{{}} − {against}") for method in _METHODS]
    if view == UNCERTAINTY:
        return [
            method_layer("auto", standard_error, "Standard error of {}", "Standard error"),
            method_layer("auto", sizes, f"Its real error: |auto − {against}|", "Real error"),
        ]
    first = "Truth" if against == "truth" else "Held out for scoring"
    second = "Cells with stations" if comparison and comparison.quantity.opened.stations else "Samples"
    second += f" ({len(comparison.points):,})" if comparison else ""
    return [
        replace(blank, name="Truth or held out", title=first, source=comparison, draw=truth),
        replace(blank, name="Samples", title=second, source=comparison, draw=samples),
        *(method_layer(method, lambda estimate: estimate.values) for method in _METHODS),
    ]


def _subsample(values: np.ndarray) -> np.ndarray:
    """Take a fixed random sample of a whole series, so that one scale suits its clear and its cloudy steps."""
    return values.flat[np.random.default_rng(0).integers(values.size, size=_SCALE_SAMPLE)]


def _fill_layer(layer: Layer, run: Run, fields: Fields, name: object, index: Index) -> Layer:
    """Give a layer one slice of a run."""
    pair = run.request.output.vectors if layer.scale == VALUES else None
    return replace(
        layer,
        source=(run, index),
        grid=fields.grid,
        draw=partial(fields.tidy, name, index),
        outside=run.outside(index) if fields.grid is run.before.grid else None,
        vector=partial(fields.vector, pair, index) if pair else None,
    )


def _title_after(state: State) -> str:
    output = state.output
    if state.quantity.opened.stations:
        covariate = state.choices.covariates
        return "After: gridded" + ("" if covariate is None else f" with {covariate}")
    if not output.changes_grid:
        return "After: filled"
    if output.scheme == DOWNSCALE:
        return "After: downscaled"
    return "After: regridded" if state.quantity.is_complete else "After: filled and regridded"


def result_layers(state: State) -> list[Layer]:
    """List the three maps of the result: the input, the estimate or one member, and the standard error."""
    results, quantity, position = state.results, state.quantity, state.position
    before, after = Layer(BEFORE, BEFORE, VALUES), Layer(AFTER, AFTER, VALUES)
    error = Layer(UNCERTAINTY, UNCERTAINTY, UNCERTAINTY)
    if run := results.input:
        before = _fill_layer(before, run, run.before, quantity.name, run.index(position))
        values = before.draw()
        if quantity.opened.stations:
            before = replace(before, title="Before: stations", draw=partial(_enlarge_stations, values, run.before.grid))
        elif not state.output.onto_target:
            cells = values if before.outside is None else values[~before.outside]
            share = np.isnan(cells).mean() if cells.size else 0
            gaps = "no" if not share else "under 1%" if share < 0.01 else f"{share:.0%}"
            before = replace(before, title=f"Before: {gaps} gaps")
    if (run := results.estimate) and run.after:
        index = run.index(position)
        title = _title_after(state) + (", this step alone" if results.is_provisional else "")
        after = _fill_layer(replace(after, title=title), run, run.after, quantity.name, index)
        error_name = run.after.standard_error_name(quantity.name)
        error = _fill_layer(error, run, run.after, error_name, index)
        error = replace(error, scale_values=partial(_subsample, run.after.ds[error_name].values))
    if 0 < state.member <= (count := state.member_count or 0):
        after = Layer(AFTER, f"After: member {state.member} of {count}", VALUES)
        if (run := results.runs.get(MEMBERS)) and run.after:
            after = _fill_layer(
                after, run, run.after, quantity.name, run.index(position) | {MEMBER_DIM: state.member - 1}
            )
    return [before, after, error]
