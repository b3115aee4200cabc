"""K-fold cross-validation of stations (Hastie, Tibshirani and Friedman, 2009, section 7.10).

The stations are assigned at random to `FOLDS` folds. Each fold is estimated from all the others, by a model that is
fitted without it. A station is held out in every slice at once, so the scores apply to places that have no record.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from kbr_grid.core import angles
from kbr_grid.core.draws import Stream, uniform
from kbr_grid.grids.grid import Grid
from kbr_grid.methods.settings import Settings
from kbr_grid.methods.triangulation import RIVALS
from kbr_grid.pipeline.problem import Problem
from kbr_grid.validation.cross_validation import rival_estimate
from kbr_grid.validation.vectors import ComponentProblem

FOLDS = 10
DESCRIPTION = f"the stations are split into {FOLDS} folds, and each fold is estimated from the others"


def deal_folds(problem: Problem, seed: int) -> list[np.ndarray]:
    """Return the stations of each fold. The folds depend on the positions and the seed, not on the order of rows."""
    assert problem.points is not None
    measured = np.flatnonzero(np.isfinite(problem.values).reshape(-1, len(problem.points)).any(axis=0))
    by_position = measured[np.lexsort(problem.points[measured].T)]
    shuffled = by_position[np.argsort(uniform(seed, Stream.VALIDATION, np.arange(measured.size)))]
    return [shuffled[k::FOLDS] for k in range(min(FOLDS, measured.size))]


def at_own_stations(problem: Problem, stations: Any = slice(None)) -> Problem:
    """Return the problem with some of its own stations as the target, which are laid out as a grid of one row."""
    assert problem.points is not None
    y, x = problem.points[stations].T
    covariates = tuple(layer[..., None, stations] for layer in problem.covariates)
    return replace(problem, grid=Grid(y[None], x[None], problem.grid.space), domain=None, target_covariates=covariates)


def component_at_stations(component: ComponentProblem, stations: Any = slice(None)) -> ComponentProblem:
    """Apply `at_own_stations` to a pair. The result's components point along the same axes as the measured ones."""
    pair = component.pair
    first, second = (at_own_stations(one, stations) for one in pair.components)
    angle = None if pair.station_angle is None else pair.station_angle[None, stations]
    return component._replace(pair=replace(pair, components=(first, second), angle=angle))


def _estimate_fold(
    method: str, problem: Problem, settings: Settings, fold: np.ndarray, cells: Any, component: ComponentProblem | None
) -> np.ndarray:
    """Return the estimate at the stations of one fold, as (*slices, stations of the fold)."""
    from kbr_grid.pipeline.solve import solve

    if method in RIVALS:
        grid = at_own_stations(problem).grid
        wanted = np.isin(np.arange(grid.shape[1]), fold)[None]
        estimate = np.empty((*problem.slices, fold.size))
        for index in np.ndindex(problem.slices):
            row = rival_estimate(method, problem.values[index][None], wanted, grid, settings.bounds, problem.circle)
            estimate[index] = row[0, fold]
        return estimate
    if component is not None and not settings.barrier:
        training = component.hide(np.isin(np.arange(problem.values.shape[-1]), fold))
        training = training._replace(pair=training.pair.with_values(*training.pair.values, warns=False))
        return component_at_stations(training, fold).solve(settings).estimate[..., 0, :]
    if not settings.barrier:
        return solve(at_own_stations(problem, fold), settings).estimate[..., 0, :]
    # Paths around a barrier exist only on the target's grid, so each station is read from the cell that holds it.
    rows, columns = cells[:, fold]
    estimate = solve(problem, settings).estimate
    return np.where(rows >= 0, estimate[..., rows, columns], np.nan)


def cross_validate(
    method: str,
    problem: Problem,
    settings: Settings,
    folds: list[np.ndarray],
    cells: Any,
    advance: Callable[[], object],
    component: ComponentProblem | None = None,
) -> tuple[np.ndarray, float]:
    """Return each station's estimate from the other folds, as (*slices, stations), and the seconds that all took.

    `cells` holds the row and the column of each station on the problem's grid, and is needed only under `barrier`.
    `advance` is called after each fold. If the problem is a `component` of a vector, both are held out and solved.
    """
    problem = replace(problem, warns=False)
    settings = replace(settings, validate=False)
    estimate = np.full(problem.values.shape, np.nan)
    seconds = []
    for fold in folds:
        training = np.array(problem.values, np.float64)
        training[..., fold] = np.nan
        start = time.perf_counter()
        estimate[..., fold] = _estimate_fold(
            method, replace(problem, values=training), settings, fold, cells, component
        )
        seconds.append(time.perf_counter() - start)
        advance()
    # The median leaves out the time that the first fold spends on loading compiled code.
    return estimate, float(np.median(seconds)) * len(folds) if folds else 0.0


def rmse_of_slices(estimate: np.ndarray, problem: Problem, measured: np.ndarray, settings: Settings) -> np.ndarray:
    """Return the root mean square error of each slice, over the stations that have a value and an estimate.

    Under `transform="log"` it is the error of the logarithm, like the rest of the report.
    """
    if settings.transform == "log":
        estimate, measured = np.log(estimate), np.log(measured)
    period = problem.circle.period if problem.circle else None
    errors = angles.difference(estimate, measured, period) if period else estimate - measured
    count = np.isfinite(errors).sum(axis=-1)
    return np.sqrt(np.nansum(errors**2, axis=-1) / np.where(count, count, np.nan))
