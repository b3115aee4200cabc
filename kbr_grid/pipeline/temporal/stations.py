"""From a series of stations to a grid: the readings that were missed are estimated, and kriged with their errors.

An estimate that is no better than kriging would count the neighbours twice. So some readings are held out and kriged
with and without the estimates, and the estimates' error variances are divided by a weight that grows with the gain.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kbr_grid.core.draws import Stream, uniform
from kbr_grid.core.errors import Argument, InputWarning
from kbr_grid.core.samples import place, scattered
from kbr_grid.core.space import Space
from kbr_grid.core.threads import threads
from kbr_grid.methods import choice
from kbr_grid.methods.model import Targets
from kbr_grid.methods.settings import Settings
from kbr_grid.methods.temporal.stations import Estimates, Network
from kbr_grid.methods.temporal.timeline import CAUSAL_HISTORY, Clock, Timeline
from kbr_grid.pipeline.problem import Problem
from kbr_grid.pipeline.result import MEMBERS, OUTLIERS, STANDARD_ERROR, Result
from kbr_grid.pipeline.stages.stage import Solver
from kbr_grid.pipeline.tasks import Executor
from kbr_grid.pipeline.temporal.held_out import root_mean_square
from kbr_grid.pipeline.temporal.members import add_common_errors, with_station_memory

HELD_OUT_SHARE = 0.15
FEWEST_TRIED = 5
"""A step with fewer readings has none held out."""
TRIALS = 12
"""The weight of the estimates comes from this many steps: the latest under `causal`, and otherwise spread over all."""
RATIOS = (0.9, 0.98)
"""The weight falls from 1 to 0 as the held-out error with the estimates, over that without, goes through this range."""
TOO_FEW = 3
"""In a step with fewer readings the estimates have the weight 1, whatever the trials say."""
REPORT = ("uses_other_steps", "held_out_rmse", "held_out_rmse_alone")


class _Readings(NamedTuple):
    """Arrays of (steps, stations) in the order of time, or of (stations,) for one step."""

    values: np.ndarray
    sample_error: np.ndarray
    covariates: np.ndarray
    """This has a last axis for the covariates."""

    def pick(self, chosen: int | slice | np.ndarray) -> _Readings:
        return _Readings(*(array[chosen] for array in self))

    def with_estimates(self, estimates: Estimates, weights: np.ndarray) -> _Readings:
        """Put the estimates in where their weights are positive.

        In a step with no reading they are taken as exact, and their errors are added to the map's afterwards.
        """
        used = (weights > 0) & np.isfinite(estimates.values)
        errors = estimates.errors * np.isfinite(self.values).any(axis=1, keepdims=True) / np.sqrt(weights + ~used)
        lowest = np.fmin.reduce(self.covariates, axis=0)
        constant = np.where(lowest == np.fmax.reduce(self.covariates, axis=0), lowest, np.nan)  # A height, for example.
        return _Readings(
            np.where(used, estimates.values, self.values),
            np.where(used, errors, self.sample_error),
            np.where(used[:, :, None] & np.isnan(self.covariates), constant, self.covariates),
        )


class _Window:
    """Some successive steps of one series, from which the readings that they missed are estimated."""

    def __init__(
        self, problem: Problem, settings: Settings, readings: _Readings, times: np.ndarray, clock: Clock
    ) -> None:
        self.points = np.asarray(problem.points, np.float64)
        self.space: Space = problem.grid.space
        self.settings = settings
        self.readings = readings
        self.times = times
        self.seen = np.isfinite(readings.values)
        regular = np.flatnonzero(self.seen.sum(axis=0) > 1)
        self.regular = regular[np.lexsort(self.points[regular].T)]
        self.network: Network | None = None
        if regular.size:
            positions, values = place(self.points[self.regular], self.space), readings.values[:, self.regular]
            self.network = Network(positions, np.ascontiguousarray(values), times, clock)
            if settings.robust:
                self.network = Network(positions, np.where(self.network.suspects(), np.nan, values), times, clock)

    def estimates(self, steps: np.ndarray, wanted: np.ndarray) -> Estimates:
        """Estimate the wanted readings of some steps."""
        tables = np.full((2, *wanted.shape), np.nan)
        if self.network is None:
            return Estimates(tables[0], tables[1], np.zeros(len(wanted)))
        wanted = wanted & np.isin(np.arange(len(wanted)), steps)[:, None]
        estimates = self.network.estimates(wanted[:, self.regular])
        tables[:, :, self.regular] = estimates[:2]
        return Estimates(tables[0], tables[1], estimates.common_errors)

    def _held_out(self, step: int) -> np.ndarray:
        """Choose a share of a step's readings by its time, whatever the other steps and the order of the stations."""
        present = np.flatnonzero(self.seen[step])
        present = present[np.lexsort(self.points[present].T)]
        seed = self.settings.seed + int(np.float64(self.times[step]).view(np.uint64))
        count = int(np.ceil(HELD_OUT_SHARE * present.size)) if present.size >= FEWEST_TRIED else 0
        chosen = present[np.argsort(uniform(seed, Stream.VALIDATION, np.arange(present.size)))[:count]]
        return np.isin(np.arange(len(self.points)), chosen)

    def _kriging_error(self, given: _Readings, truth: _Readings, held: np.ndarray) -> float:
        known = np.isfinite(given.values)
        values, errors, covariates = given.pick(known)
        samples, _ = scattered(self.points[known], values, self.space, errors if errors.any() else None, covariates)
        targets, order = scattered(self.points[held], truth.values[held], self.space, None, truth.covariates[held])
        plain = Settings(seed=self.settings.seed, signed=self.settings.signed, validate=False)
        model = choice.fit(choice.whole_training_set(samples, self.space), plain)
        estimate = model.predict(Targets(place(self.points[held][order], self.space), targets.covariates)).mean[:, 0]
        return root_mean_square(estimate - truth.values[held][order])

    def trials(self, steps: np.ndarray, each: Callable = map) -> np.ndarray:
        """Return (steps, 2): the held-out errors with and without the estimates, or NaN if the readings are too few."""
        held = np.zeros_like(self.seen)
        for step in steps:
            held[step] = self._held_out(step)
        kept = self.readings._replace(values=np.where(held, np.nan, self.readings.values))
        missing = held | ~self.seen
        helped = kept.with_estimates(self.estimates(steps, missing), missing.astype(float))

        def errors(step: int) -> list[float]:
            if not held[step].any():
                return [np.nan, np.nan]
            return [self._kriging_error(one.pick(step), self.readings.pick(step), held[step]) for one in (helped, kept)]

        return np.reshape(list(each(errors, steps)), (-1, 2))

    def complete(self, steps: np.ndarray, trials: np.ndarray) -> tuple[_Readings, np.ndarray, np.ndarray]:
        """Return some steps with their estimates, the weight of those, and the error to add to each step's map."""
        weights = np.where(self.seen.sum(axis=1) < TOO_FEW, 1.0, _weight(trials)) * (self.network is not None)
        estimates = self.estimates(steps, ~self.seen)
        added = np.zeros(len(self.seen))
        for step in steps[~self.seen[steps].any(axis=1)]:
            errors = estimates.errors[step][self.regular]
            if np.isfinite(errors).any():
                added[step] = np.hypot(estimates.common_errors[step], root_mean_square(errors[np.isfinite(errors)]))
        completed = self.readings.with_estimates(estimates, ~self.seen * weights[:, None])
        return completed.pick(steps), weights[steps], added[steps]


def _weight(trials: np.ndarray) -> float:
    trials = trials[np.isfinite(trials).all(axis=1)]
    if not trials.size:
        return 1.0
    helped, alone = (root_mean_square(column) for column in trials.T)
    return float(np.interp(helped / alone, RATIOS, (1, 0))) if alone else 0.0


def _complete_series(
    problem: Problem, settings: Settings, readings: _Readings, timeline: Timeline
) -> tuple[_Readings, np.ndarray]:
    """Return one series with its estimates, and a table with the columns of `REPORT` and last the error to add."""
    steps, seen = np.arange(timeline.times.size), np.isfinite(readings.values)
    trials = np.full((steps.size, 2), np.nan)
    if seen.any() and seen.sum(axis=0).max() < 2:
        message = " changes nothing: no place has a value in more than one step. To join the steps, pass "
        warnings.warn(InputWarning(Argument("along"), message, Argument("pool"), "."), stacklevel=1)
    if settings.causal:
        history, parts = CAUSAL_HISTORY - TRIALS, []
        for step in steps.tolist():
            past = slice(max(step - history, 0), step + 1)
            window = _Window(
                problem, settings, readings.pick(past), timeline.times[past], timeline.clock(step, history)
            )
            last = np.array([step - past.start])
            if window.network is not None:
                trials[step] = window.trials(last)[0]
            parts.append(window.complete(last, trials[max(step - TRIALS + 1, 0) : step + 1]))
        by_step, *columns = zip(*parts, strict=True)
        completed = _Readings(*map(np.concatenate, zip(*by_step, strict=True)))
        weights, added = map(np.concatenate, columns)
    else:
        window = _Window(problem, settings, readings, timeline.times, timeline.whole_clock)
        able = steps[(seen.sum(axis=1) >= FEWEST_TRIED) & (window.network is not None)]
        judged = able[:: -(-able.size // TRIALS) or 1]
        tried = able if settings.validate else judged
        with threads(tried.size) as each:
            trials[tried] = window.trials(tried, each)
        completed, weights, added = window.complete(steps, trials[judged])
    return completed, np.column_stack([weights > 0, np.where(weights > 0, *trials.T), trials[:, 1], added])


def _sample_errors(problem: Problem, seen: np.ndarray) -> np.ndarray:
    """Return each reading's known error. One that is not stated is the median of those in its slice."""
    errors = np.zeros(seen.shape) + (0 if problem.sample_error is None else problem.sample_error)
    for index in np.ndindex(seen.shape[:-1]):
        own = errors[index]
        stated = own[seen[index] & np.isfinite(own)]
        own[~np.isfinite(own)] = np.median(stated) if stated.size else 0
    return errors


def solve_station_series(problem: Problem, settings: Settings, executor: Executor, inner: Solver) -> Result:
    """Solve a problem at stations whose slices are the steps of a series."""
    assert problem.steps is not None
    axis, times, cycles, circle = problem.steps
    order = np.argsort(times)
    timeline = Timeline(times[order], cycles, circle, settings.causal)
    if settings.realizations:
        problem = with_station_memory(problem, timeline, order)
    seen = np.isfinite(problem.values)
    values = np.where(seen, problem.values, np.nan).astype(np.float64)
    errors = _sample_errors(problem, seen)
    layers = np.empty((*values.shape, len(problem.covariates)))
    for k, layer in enumerate(problem.covariates):
        layers[..., k] = layer

    table = np.empty((*problem.slices, len(REPORT) + 1))
    arrays = [np.moveaxis(array, axis, len(problem.slices) - 1) for array in (values, errors, layers, table)]
    for other in np.ndindex(arrays[0].shape[:-2]):
        readings = _Readings(*(array[other][order] for array in arrays[:3]))
        completed, columns = _complete_series(problem, settings, readings, timeline)
        for array, part in zip(arrays, (*completed, columns), strict=True):
            array[other][order] = part
    sample_error = errors if problem.sample_error is not None or errors.any() else None
    problem = replace(problem, values=values, sample_error=sample_error, covariates=tuple(np.moveaxis(layers, -1, 0)))
    result = inner(problem, replace(settings, validate=False), executor)
    report = {name: table[..., k] for k, name in enumerate(REPORT)}
    result = result.updated(samples=seen.sum(axis=-1).astype(float), **report)
    if result.outliers is not None:
        flags = result.outliers & seen
        count = flags.sum(axis=-1).astype(float)
        result = result.updated({OUTLIERS: flags}, outliers=count, samples=result.report["samples"] - count)
    if result.standard_error is not None:
        result = result.updated({STANDARD_ERROR: np.hypot(result.standard_error, table[..., -1, None, None])})
    if settings.realizations:
        result = result.updated({MEMBERS: add_common_errors(result.layers[MEMBERS], table[..., -1], problem, settings)})
    return result
