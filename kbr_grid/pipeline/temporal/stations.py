"""From a series of stations to a grid: the readings that were missed are estimated, and kriged with their errors."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kbr_grid.core.draws import Stream, uniform
from kbr_grid.core.errors import Argument, InputWarning
from kbr_grid.core.samples import place
from kbr_grid.core.threads import threads
from kbr_grid.grids.grid import Grid
from kbr_grid.methods.settings import Settings
from kbr_grid.methods.temporal import model_selection
from kbr_grid.methods.temporal.model_selection import Points
from kbr_grid.methods.temporal.stations import Estimates, Network
from kbr_grid.methods.temporal.timeline import Timeline
from kbr_grid.pipeline.problem import Problem
from kbr_grid.pipeline.result import OUTLIERS, STANDARD_ERROR, Result
from kbr_grid.pipeline.stages.stage import Solver
from kbr_grid.pipeline.tasks import Executor

HELD_OUT_SHARE = 0.15
FEWEST_TRIED = 5
"""A step with fewer readings is not tried."""
TRIALS = 12
"""The steps that decide whether the estimates are used."""
LEAST_GAIN = 0.95
"""An estimate that is no better than kriging would count the neighbours twice, so it must gain at least this."""
TOO_FEW = 3
"""A step with fewer readings takes the estimates whatever the trials say."""


class _Series(NamedTuple):
    """Arrays of (steps, stations), in the order of time."""

    values: np.ndarray
    sample_error: np.ndarray
    covariates: np.ndarray
    """With a last axis for the covariates."""

    def with_estimates(self, estimates: Estimates, where: np.ndarray) -> _Series:
        """The estimates of a step with no reading are taken as they are: their errors are added afterwards."""
        where = where & np.isfinite(estimates.values)
        errors = estimates.errors * np.isfinite(self.values).any(axis=1, keepdims=True)
        lowest = np.fmin.reduce(self.covariates, axis=0)
        lasting = np.where(lowest == np.fmax.reduce(self.covariates, axis=0), lowest, np.nan)  # such as a height
        return _Series(
            np.where(where, estimates.values, self.values),
            np.where(where, errors, self.sample_error),
            np.where(where[:, :, None] & np.isnan(self.covariates), lasting, self.covariates),
        )

    def at(self, points: np.ndarray, step: int, chosen: np.ndarray) -> Points:
        error = self.sample_error[step] if self.sample_error[step, chosen].any() else None
        return Points(points, self.values[step], error, self.covariates[step]).pick(np.flatnonzero(chosen))


def _estimator(
    points: np.ndarray, values: np.ndarray, timeline: Timeline, grid: Grid, robust: bool
) -> Callable[[np.ndarray], Estimates] | None:
    """A function from the wanted cells of `values` to their `Estimates`, or None if no station has two readings."""
    regular = np.flatnonzero(np.isfinite(values).sum(axis=0) > 1)
    if not regular.size:
        return None
    regular = regular[np.lexsort(points[regular].T)]
    positions = place(points[regular], grid.space)
    network = Network(positions, values[:, regular], timeline)
    if robust:
        network = Network(positions, np.where(network.suspects(), np.nan, values[:, regular]), timeline)

    def estimates(wanted: np.ndarray) -> Estimates:
        found = network.estimates(wanted[:, regular])
        tables = np.full((2, *wanted.shape), np.nan)
        tables[:, :, regular] = found[:2]
        return Estimates(tables[0], tables[1], found.common_errors)

    return estimates


def _held_out(points: np.ndarray, seen: np.ndarray, seed: int) -> np.ndarray:
    """A share of each step's readings, whatever the order of the stations."""
    ranks = np.argsort(np.lexsort(points.T))
    draws = np.where(seen, uniform(seed, Stream.VALIDATION, np.arange(len(seen))[:, None] * len(points) + ranks), 2)
    counts = np.ceil(HELD_OUT_SHARE * seen.sum(axis=1)) * (seen.sum(axis=1) >= FEWEST_TRIED)
    return np.argsort(np.argsort(draws, axis=1), axis=1) < counts[:, None]


def _completed(
    points: np.ndarray, series: _Series, timeline: Timeline, grid: Grid, settings: Settings
) -> tuple[_Series, np.ndarray]:
    """The series with the estimates that are used, and (4, steps): whether, two held-out errors, and an added error."""
    seen = np.isfinite(series.values)
    table = np.zeros((4, len(seen)))
    table[1:3] = np.nan
    estimator = _estimator(points, series.values, timeline, grid, settings.robust)
    if estimator is None:
        if seen.any():
            message = " changes nothing: no place has a value in more than one step. To join the steps, pass "
            warnings.warn(InputWarning(Argument("along"), message, Argument("pool"), "."), stacklevel=1)
        return series, table

    held = _held_out(points, seen, settings.seed)
    able = np.flatnonzero(held.any(axis=1))
    judged = able[:: -(-able.size // TRIALS) or 1]
    tried = able if settings.validate else judged
    kept = series._replace(values=np.where(held, np.nan, series.values))
    helped = kept.with_estimates(
        estimator((held | ~seen) & np.isin(np.arange(len(seen)), tried)[:, None]), held | ~seen
    )

    def errors(step: int) -> list[float]:
        wanted = series.at(points, step, held[step])
        given = (one.at(points, step, np.isfinite(one.values[step])) for one in (helped, kept))
        return [
            model_selection.root_mean_square(model_selection.kriged(one, wanted, grid.space, settings) - wanted.values)
            for one in given
        ]

    with threads(tried.size) as each:
        table[1:3, tried] = np.reshape(list(each(errors, tried)), (-1, 2)).T
    gains = not judged.size or model_selection.root_mean_square(
        table[1, judged]
    ) < LEAST_GAIN * model_selection.root_mean_square(table[2, judged])
    is_used = gains | (seen.sum(axis=1) < TOO_FEW)
    estimates = estimator(~seen)
    table[0] = is_used
    table[1] = np.where(is_used, table[1], table[2])
    for step in np.flatnonzero(~seen.any(axis=1)):
        own = estimates.errors[step]
        table[3, step] = np.hypot(
            estimates.common_errors[step], model_selection.root_mean_square(own[np.isfinite(own)])
        )
    return series.with_estimates(estimates, ~seen & is_used[:, None]), table


def solve_station_series(problem: Problem, settings: Settings, executor: Executor, inner: Solver) -> Result:
    """Solve a problem at stations whose slices are the steps of a series."""
    assert problem.steps is not None
    axis, times, cycles = problem.steps
    order = np.argsort(times)
    timeline = Timeline.of(times[order], cycles)
    points = np.asarray(problem.points, np.float64)
    seen = np.isfinite(problem.values)
    values = np.where(seen, problem.values, np.nan).astype(np.float64)
    errors = np.zeros(values.shape) + (0 if problem.sample_error is None else problem.sample_error)
    stated = errors[seen & np.isfinite(errors)]
    errors[~np.isfinite(errors)] = np.median(stated) if stated.size else 0
    layers = np.empty((*values.shape, len(problem.covariates)))
    for k, layer in enumerate(problem.covariates):
        layers[..., k] = layer

    table = np.empty((*problem.slices, 4))
    arrays = [np.moveaxis(array, axis, len(problem.slices) - 1) for array in (values, errors, layers, table)]
    for other in np.ndindex(arrays[0].shape[:-2]):
        series = _Series(*(array[other][order] for array in arrays[:3]))
        completed, columns = _completed(points, series, timeline, problem.grid, settings)
        for array, part in zip(arrays, (*completed, columns.T), strict=True):
            array[other][order] = part
    sample_error = errors if problem.sample_error is not None or errors.any() else None
    problem = replace(problem, values=values, sample_error=sample_error, covariates=tuple(np.moveaxis(layers, -1, 0)))
    result = inner(problem, replace(settings, validate=False), executor)
    report = {
        name: table[..., k] for k, name in enumerate(("uses_other_steps", "held_out_rmse", "held_out_rmse_alone"))
    }
    result = result.updated(samples=seen.sum(axis=-1).astype(float), **report)
    if result.outliers is not None:
        flags = result.outliers & seen
        count = flags.sum(axis=-1).astype(float)
        result = result.updated({OUTLIERS: flags}, outliers=count, samples=result.report["samples"] - count)
    if result.standard_error is not None:
        result = result.updated({STANDARD_ERROR: np.hypot(result.standard_error, table[..., 3, None, None])})
    return result
