"""Solving each component of a vector alone, in frames in which a smooth field has smooth components.

Components along a curvilinear grid jump at its folds, and eastward and northward ones are singular at a pole. So the
components are solved in the grid's own frame, and towards the poles also on the axes of the polar stereographic map,
and the two estimates are blended as `polar_caps` says.

A vector can be rotated only if both its components are known. A cell that has one is first completed by solving the
other in the frame in which it was given.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from kbr_grid.core.vectors import rotate, rotate_errors
from kbr_grid.grids.ordering import is_lazy
from kbr_grid.grids.polar_caps import cap_weight, cell_positions, polar_angle, reaches_a_cap
from kbr_grid.grids.poles import gather_poles, pole_rows, spread_poles
from kbr_grid.methods.settings import Settings
from kbr_grid.pipeline.result import ESTIMATE, MEMBERS, Layer, Result
from kbr_grid.pipeline.stages.stage import Solver
from kbr_grid.pipeline.tasks import Executor
from kbr_grid.pipeline.vectors.problem import Results, VectorProblem

TAPER_LATITUDE = 20.0
"""The frames of the two caps disagree at the equator, so their samples fade to 0 from this latitude towards it."""


def _rotate_results(results: Results, angle: Any) -> Results:
    if angle is None:
        return results
    first: dict[Layer, Any] = {}
    second: dict[Layer, Any] = {}
    for layer, x in results[0].layers.items():
        y = results[1].layers[layer]
        if layer.kind == "flag":
            first[layer] = second[layer] = x | y
        else:
            first[layer], second[layer] = (rotate if layer.kind == "value" else rotate_errors)(x, y, angle)
    return results[0].updated(first), results[1].updated(second)


def _rotate_problem(pair: VectorProblem, angle: Any) -> VectorProblem:
    """Rotate the samples and their known errors."""
    pair = pair.with_values(*rotate(*pair.values, angle))
    first, second = pair.components
    if angle is None or first.sample_error is None:
        return pair
    errors = rotate_errors(first.sample_error, second.sample_error, angle)
    return replace(pair, components=(replace(first, sample_error=errors[0]), replace(second, sample_error=errors[1])))


def _turn_pole_rows(pair: VectorProblem, x: Any, y: Any, sign: int, turn: Any = rotate) -> tuple[Any, Any]:
    """Rotate each cell on a pole into the frame of its row's first cell, or with a `sign` of -1 back."""
    grid = pair.first.grid
    angle = polar_angle(*cell_positions(grid), pair.angle)
    rows = pole_rows(grid)
    south, north = int(0 in rows), int(grid.y[-1] == 90 and grid.y.size > (0 in rows))
    pieces = []
    for part, on_pole in (
        (slice(south), True),
        (slice(south, grid.y.size - north), False),
        (slice(grid.y.size - north, None), True),
    ):
        if grid.y[part].size:
            pieces.append(
                turn(x[..., part, :], y[..., part, :], sign * (angle[part] - angle[part, :1]) if on_pole else None)
            )
    joined: list[Any] = [np.concatenate(parts, axis=-2) for parts in zip(*pieces, strict=True)]
    return (joined[0].rechunk(x.chunks), joined[1].rechunk(y.chunks)) if is_lazy(x) else (joined[0], joined[1])


def gather_pole_vectors(pair: VectorProblem) -> VectorProblem:
    """Merge each row of cells on a pole into its first cell, which gets the mean vector."""
    first = pair.first
    if not (first.on_grid and pole_rows(first.grid) and first.values.size):
        return pair
    (x, domain), (y, _) = (
        gather_poles(part, first.domain, first.grid) for part in _turn_pole_rows(pair, *pair.values, 1)
    )
    return pair.with_values(x, y, domain=domain)


def spread_pole_vectors(pair: VectorProblem, results: Results) -> Results:
    """Give every cell on a pole the vector of its row's first cell, in its own frame."""
    grid = pair.first.grid
    if not (pair.first.on_grid and pole_rows(grid) and pair.first.values.size):
        return results
    first: dict[Layer, Any] = {}
    second: dict[Layer, Any] = {}
    for layer in results[0].layers:
        x, y = (spread_poles(result.layers[layer], grid) for result in results)
        if layer.kind != "flag":
            x, y = _turn_pole_rows(pair, x, y, -1, rotate if layer.kind == "value" else rotate_errors)
        first[layer], second[layer] = x, y
    return results[0].updated(first), results[1].updated(second)


def _solve_each(pair: VectorProblem, settings: Settings, executor: Executor, inner: Solver, stream: str) -> Results:
    first, second = (
        inner(
            replace(problem, draws=problem.draws.stream(f"{stream} {k}")), settings, executor.part(k / 2, (k + 1) / 2)
        )
        for k, problem in enumerate(pair.components)
    )
    return first, second


def _restrict(pair: VectorProblem, settings: Settings, cells: Any) -> VectorProblem:
    """Make a second solve of the same samples, which repeats no warning and wants only some of the cells."""
    domain = pair.first.domain
    if not (settings.barrier or settings.along):  # There the domain also shapes the estimate.
        domain = cells if domain is None else domain & cells
    return pair.with_values(*pair.values, domain=domain, warns=False)


def _blend(base: Result, other: Result, weight: Any) -> Result:
    """Give `other` this weight wherever it has an estimate. The report is that of `base`."""
    weight = np.where(np.isnan(other.estimate), 0, weight).astype(base.estimate.dtype)

    def mix(of_base: Any, of_other: Any, keep: Any, take: Any) -> Any:
        return np.where(weight == 0, of_base, np.where(weight == 1, of_other, keep * of_base + take * of_other))

    estimate = mix(base.estimate, other.estimate, 1 - weight, weight)

    def blend_layer(layer: Layer, array: Any) -> Any:
        if layer is ESTIMATE:
            return estimate
        if layer.kind == "flag":
            return np.where(weight > 0.5, other.layers[layer], array) if array.shape == weight.shape else array
        if layer is MEMBERS:
            # The two sets of errors are independent, so it is their variances that are blended.
            errors = array - base.estimate, other.layers[layer] - other.estimate
            return estimate + mix(*errors, np.sqrt(1 - weight), np.sqrt(weight))
        return mix(array, other.layers[layer], 1 - weight, weight)

    return base.map(blend_layer)


def _find_halves(pair: VectorProblem) -> Any:
    """Mark the cells that have exactly one component."""
    return np.isnan(pair.values[0]) != np.isnan(pair.values[1]) if pair.first.on_grid else np.False_


def _complete(pair: VectorProblem, results: Results) -> VectorProblem:
    """Give each cell that has one component the estimate of the other."""
    if not pair.first.on_grid:
        return pair
    halves = _find_halves(pair)
    x, y = (np.where(halves & np.isnan(v), r.estimate, v) for v, r in zip(pair.values, results, strict=True))
    return pair.with_values(x, y)


def _solve_in_grid_frame(pair: VectorProblem, settings: Settings, executor: Executor, inner: Solver) -> Results:
    if pair.angle is None and pair.sample_angle is None:
        return _solve_each(pair, settings, executor, inner, "grid")
    halves = _find_halves(pair)
    as_given = None
    if is_lazy(halves) or halves.any():
        unvalidated = replace(settings, validate=False)
        as_given = _solve_each(_restrict(pair, settings, halves), unvalidated, executor.part(0, 0.3), inner, "given")
        executor = executor.part(0.3, 1)
    rotated = _rotate_problem(pair if as_given is None else _complete(pair, as_given), pair.sample_angle)
    results = _solve_each(rotated, settings, executor, inner, "grid")
    results = _rotate_results(results, None if pair.angle is None else -pair.angle)
    if as_given is None:
        return results
    return _blend(results[0], as_given[0], halves), _blend(results[1], as_given[1], halves)


def solve_in_smooth_frames(pair: VectorProblem, settings: Settings, executor: Executor, inner: Solver) -> Results:
    """Solve each component from its own samples. The results are in the frame of `pair.angle`."""
    first = pair.first
    if not reaches_a_cap(first.grid):
        return _solve_in_grid_frame(pair, settings, executor, inner)
    results = _solve_in_grid_frame(pair, settings, executor.part(0, 0.7), inner)
    lat, lon = cell_positions(first.grid)
    sample_lat, sample_lon = (lat, lon) if first.points is None else first.points.T
    taper = cap_weight(sample_lat, (0, TAPER_LATITUDE)).astype(first.values.dtype)
    polar = _rotate_problem(_complete(pair, results), polar_angle(sample_lat, sample_lon, pair.sample_angle))
    polar = polar.with_values(polar.values[0] * taper, polar.values[1] * taper)
    weight = cap_weight(lat)
    polar = _restrict(polar, settings, np.broadcast_to(weight > 0, first.grid.shape))
    caps = _solve_each(polar, replace(settings, validate=False), executor.part(0.7, 1), inner, "polar")
    caps = _rotate_results(caps, -polar_angle(lat, lon, pair.angle))
    weight = np.where(_find_halves(pair), 0, weight)
    return _blend(results[0], caps[0], weight), _blend(results[1], caps[1], weight)
