"""One slice of the comparison: its samples, and each method's estimate and scores, as `compare` gives them."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from kbr_grid.adapters.gridded import field_report
from kbr_grid.api.compare import compare
from kbr_grid.core import scoring
from kbr_grid.core.tree import typical_spacing
from kbr_grid.dashboard.data.quantity import Quantity
from kbr_grid.dashboard.server.warm_up import warm_up
from kbr_grid.dashboard.server.workers import Progress
from kbr_grid.dashboard.state.preview import Preview
from kbr_grid.dashboard.state.slice_stack import Choices, Series, SliceStack, fits_along
from kbr_grid.grids.poles import spread_poles
from kbr_grid.validation.cross_validation import ALONE, rival_estimate
from kbr_grid.validation.landscape import theta_axis
from kbr_grid.validation.scores import Scores, score_slice

LIVE_CELLS = 130_000
"""On a slice with more cells than this, a drag of θ shows a preview."""
PREVIEW_CELLS = 40_000
SWEEPS = {"frac": (0.02, 0.05, 0.1, 0.25, 0.5, 0.8), "noise": (0.0, 0.05, 0.1, 0.2, 0.35, 0.5)}


@dataclass(frozen=True, eq=False)
class Estimate:
    """One method's tidy map. `validation` is the map that is scored: the same, or one made without held-out samples.

    Without `validation` there are no scores. A preview has a `step` above 1: it is constant over blocks of that size.
    """

    values: np.ndarray
    validation: np.ndarray | None
    seconds: float
    step: int = 1
    theta: float = math.nan
    standard_error: np.ndarray | None = None
    report: dict[str, xr.Variable] = field(default_factory=dict)


class Comparison:
    """`given` holds the samples. `truth` is the field before it was degraded, or `given` itself if it was not."""

    def __init__(self, quantity: Quantity, choices: Choices, earlier: Series | None = None) -> None:
        self.quantity = quantity
        self.choices = choices
        self.uses_along = choices.along is not None and fits_along(quantity, choices.along)
        self.series = None
        if quantity.step_dims:
            series = Series(quantity, choices if self.uses_along else replace(choices, along=None))
            self.series = earlier if earlier and earlier.is_like(series) else series
        self.stack = stack = SliceStack(quantity, replace(choices, along=None), choices.position)
        self.grid = stack.field.layout.grid
        self.has_truth = choices.is_experiment
        self.period = stack.circle.period if stack.circle else None
        self.domain = stack.domain
        self.outside = stack.outside
        self.truth = stack.truth
        # With `along`, an experiment draws anew for each step.
        self.given = self.series.load().given[self.index] if self.series and self.uses_along else stack.given

        self.positions = self.grid.points()
        placed = np.isfinite(self.positions).all(axis=-1)
        self.seen = ~np.isnan(self.given) & placed
        self.points = self.positions[self.seen]
        self.d_typ = typical_spacing(self.points, self.grid.space)
        self.is_empty = not self.d_typ
        if self.is_empty and not self.uses_along:
            raise ValueError(
                "This slice has fewer than two samples. Choose another slice or mask, a larger fraction, or along."
            )
        self.d_typ = self.d_typ or typical_spacing(self.positions[placed], self.grid.space)
        if self.has_truth:
            self.held = scoring.validation_cells(self.seen, choices.seed)
            self.scored = scoring.truth_cells(self.truth, self.given)
        else:
            seed = self.series.seed_at(self.index) if self.series else choices.seed
            self.held = self.scored = scoring.held_out_cells(self.given, self.domain, seed)
        self.step = 1 if self.given.size <= LIVE_CELLS else math.ceil(math.sqrt(self.given.size / PREVIEW_CELLS))
        self.thetas = theta_axis(self.d_typ)[:: 1 if self.step == 1 else 2]
        self._preview = Preview(stack, self.given, self.step) if self.step > 1 else None
        self.swept_from = {"frac": choices.frac if choices.frac < 1 else 0.25, "noise": choices.noise}

    @property
    def index(self) -> int:
        """This slice's place in its series."""
        assert self.series
        return self.choices.position[self.series.dim] - self.series.steps.start

    @property
    def alone(self) -> str:
        """The name of the method that is `auto` on this slice alone."""
        return ALONE if self.uses_along else "auto"

    def is_inside(self, cell: int) -> bool:
        return self.outside is None or not self.outside.flat[cell]

    def first_cell(self) -> int:
        """Choose the cell whose kernel is shown first: a gap near the middle that lies next to a sample."""
        inside = np.isfinite(self.positions[..., 0]) & (True if self.domain is None else self.domain)
        beside = np.roll(self.seen, 1, axis=1) & ~self.seen & inside
        rows, columns = np.nonzero(next((cells for cells in (beside, self.seen, inside) if cells.any()), ~inside))
        height, width = self.seen.shape
        nearest = np.argmin(np.hypot(rows - height / 2, columns - width / 2))
        return int(rows[nearest] * width + columns[nearest])

    def with_poles(self, tidy: np.ndarray) -> np.ndarray:
        """Prepare a tidy array for drawing, by copying a pole's value to all the cells of its row."""
        return spread_poles(tidy, self.grid)

    def _without_held_out(self) -> np.ndarray:
        return np.where(self.held, np.nan, self.given)

    def _empty_estimate(self, theta: float = math.nan) -> Estimate:
        return Estimate(self.given, None, math.nan, theta=theta, standard_error=np.full_like(self.given, np.nan))

    def _report(self, entries: Mapping[str, Any]) -> dict[str, xr.Variable]:
        """Label a report. Its held-out errors are dropped, because they are on other samples than the scores."""
        entries = {key: value for key, value in entries.items() if not key.startswith("held_out")}
        return field_report(self.stack.data, self.stack.field, self.stack.options, entries)

    def paper(self, theta: float, order: int) -> Estimate:
        """Run the paper's method. Without a truth, it runs again without the held-out samples."""
        if self.is_empty:
            return self._empty_estimate(theta)
        warm_up("paper")
        start = time.perf_counter()
        values = self.with_poles(self.stack.paper(self.given, theta, order))
        seconds = time.perf_counter() - start
        validation = values if self.has_truth else self.stack.paper(self._without_held_out(), theta, order)
        return Estimate(values, validation, seconds, theta=theta)

    def preview(self, theta: float, order: int) -> Estimate:
        """Run the paper's method on a coarser grid."""
        assert self._preview
        if self.is_empty:
            return self._empty_estimate(theta)
        warm_up("paper")
        return Estimate(self._preview.estimate(theta, order), None, math.nan, self.step, theta)

    def auto(self, progress: Progress | None = None) -> Iterator[Estimate]:
        """Run `auto` on this slice alone. Yield its map, and then its validation map if that takes a second run."""
        if self.is_empty:
            yield self._empty_estimate()
            return
        warm_up("auto")
        start = time.perf_counter()
        filled = self.stack.auto(self.given, True, progress)
        seconds = time.perf_counter() - start
        values = self.with_poles(filled.estimate)
        estimate = Estimate(values, values if self.has_truth else None, seconds)
        estimate = replace(estimate, standard_error=self.with_poles(filled.standard_error))
        yield (estimate := replace(estimate, report=self._report(filled.report)))
        if not self.has_truth:
            yield replace(estimate, validation=self.stack.auto(self._without_held_out(), False, progress).estimate)

    def along(self) -> Estimate | None:
        """Return this step of `auto` with `along`, or None if the series is not filled yet."""
        series = self.series
        if not (self.uses_along and series and (filled := series.filled)):
            return None
        return Estimate(
            self.with_poles(filled.estimate[self.index]),
            None if series.validation is None else series.validation[self.index],
            series.seconds,
            standard_error=self.with_poles(filled.standard_error[self.index]),
            report=self._report({key: value[self.index] for key, value in filled.report.items()}),
        )

    def _interpolate(self, method: str, values: np.ndarray, wanted: np.ndarray | None) -> np.ndarray:
        return rival_estimate(method, values, wanted, self.grid, self.choices.bounds, self.stack.circle)

    def triangulate(self, method: str) -> Estimate:
        """Run Delaunay or Clough-Tocher interpolation, as `compare` does."""
        if self.is_empty:
            return self._empty_estimate()
        warm_up(method)
        start = time.perf_counter()
        values = self._interpolate(method, self.given, self.domain)
        seconds = time.perf_counter() - start
        if self.choices.max_distance:  # As in `compare`, these methods leave the same cells empty as ours.
            values[np.isnan(self.stack.paper(self.given, self.d_typ**2, 0))] = np.nan
        validation = values if self.has_truth else self._interpolate(method, self._without_held_out(), self.held)
        return Estimate(self.with_poles(values), validation, seconds)

    def errors(self, estimate: Estimate) -> np.ndarray:
        """Subtract the truth from an estimate. Without a truth, only the held-out samples have errors."""
        validation = estimate.values if self.has_truth else estimate.validation
        if validation is None:
            return np.full_like(self.given, np.nan)
        cells = ~np.isnan(self.truth) if self.has_truth else self.held
        return self.with_poles(score_slice(validation[None], self.truth, cells, self.period)[1][0])

    def scores(self, estimates: Sequence[Estimate], cells: np.ndarray) -> tuple[np.ndarray, list[Scores]]:
        """Return the `cells` that no estimate leaves empty, and each estimate's scores on them."""
        validations = np.array([one.validation for one in estimates]).reshape(-1, *self.given.shape)
        cells, _, scores = score_slice(validations, self.truth, cells, self.period)
        return cells, [{**row, "seconds": one.seconds} for row, one in zip(scores, estimates, strict=True)]

    def sweep(self, order: int) -> Iterator[tuple[str, float, dict[str, np.ndarray]]]:
        """Yield the points of the paper's sweeps: the argument that was varied, its value, and the methods' scores."""
        shared: dict[str, Any] = replace(self.choices, along=None).arguments("auto")
        shared.update(self.swept_from, **self.quantity.opened.layout_arguments, order=order, mask=self.stack.mask)
        for varied, levels in SWEEPS.items():
            for level in levels:
                arguments: dict[str, Any] = {**shared, varied: level}
                table = compare(self.stack.data, [self.quantity.name], **arguments)
                yield varied, level, {key: table[key].values for key in ("l1", "rmse", "linf", "r2")}
