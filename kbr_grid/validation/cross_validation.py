"""The work of `compare` on one gridded field: each method's estimate, time and scores.

A field that `frac` or `noise` degraded is scored against the original. Any other is scored on held-out samples.
"""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from kbr_grid.adapters.angles import on_circle, tidy_of
from kbr_grid.adapters.arguments import Bounds
from kbr_grid.adapters.degrade import degrade_field
from kbr_grid.adapters.gridded import field_problem
from kbr_grid.adapters.options import Options
from kbr_grid.adapters.progress import progress_bar
from kbr_grid.adapters.vectors import VectorField
from kbr_grid.cf.labels.axes import quoted
from kbr_grid.cf.output.provenance import label_attrs
from kbr_grid.cf.values.fields import Field
from kbr_grid.core import angles, scoring
from kbr_grid.core.errors import InputError
from kbr_grid.core.space import Space
from kbr_grid.grids.grid import Grid
from kbr_grid.grids.ordering import is_lazy
from kbr_grid.methods.settings import Settings
from kbr_grid.methods.triangulation import RIVALS, fill_by_triangulation
from kbr_grid.pipeline.circle import Circle
from kbr_grid.pipeline.problem import Problem
from kbr_grid.validation.experiments import part, run, slice_of
from kbr_grid.validation.scores import Scores, pool_scores, score_slice
from kbr_grid.validation.vectors import ComponentProblem, component_problems

METHODS = ("auto", "paper", *RIVALS)
ALONE = "auto-alone"
"""With `along` or named `vectors`, this is "auto" on each step and each component by itself."""
COLUMNS = {
    "l1": "mean absolute error",
    "rmse": "root mean square error",
    "linf": "largest absolute error",
    "r2": "coefficient of determination",
    "seconds": "time to make the estimate, once compiled",
    "empty": "cells left empty",
}
# Slices are timed one at a time, and each kind of work first runs once untimed, to load the compiled code.
_timing_lock = threading.Lock()
_warmed_up: set[Hashable] = set()


def methods_of(options: Options) -> tuple[str, ...]:
    """List the methods that are compared, in the order of the result."""
    return METHODS if options.along is None and not options.vectors else (METHODS[0], ALONE, *METHODS[1:])


def rival_estimate(
    method: str, values: np.ndarray, domain: np.ndarray | None, grid: Grid, bounds: Bounds, circle: Circle | None
) -> np.ndarray:
    """Interpolate one tidy slice by a triangulation method, within the same `bounds` as our methods."""
    if circle is None:
        estimate = fill_by_triangulation(method, values, grid, domain)
        estimate = estimate if bounds == (None, None) else np.clip(estimate, *bounds)
    else:
        cosine, sine = (
            fill_by_triangulation(method, one, grid, domain) for one in angles.components(values, circle.period)
        )
        estimate = circle.direction(cosine, sine, bounds)
    return np.where(np.isnan(values), estimate, values)


@dataclass(frozen=True, eq=False)
class _SliceSetup:
    """The grid, domain and settings of the methods on one slice. Only "auto" gets the auxiliary data in `known`."""

    domain: np.ndarray | None
    grid: Grid
    auto: Settings
    paper: Settings
    known: Mapping[str, Any]
    circle: Circle | None

    def _estimate(self, method: str, values: np.ndarray) -> np.ndarray:
        from kbr_grid.pipeline.solve import solve

        if method in RIVALS:
            return rival_estimate(method, values, self.domain, self.grid, self.paper.bounds, self.circle)
        if np.isnan(values).all():
            return values
        settings, known = (self.auto, self.known) if method == "auto" else (self.paper, {})
        return solve(Problem(values, self.grid, self.domain, circle=self.circle, **known), settings).estimate

    def estimates(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Run and time each of `METHODS`. The triangulations are limited by the same `max_distance` as our methods."""
        estimates = np.empty((len(METHODS), *values.shape), values.dtype)
        seconds = np.empty(len(METHODS))
        with _timing_lock:
            for number, method in enumerate(METHODS):
                start = time.perf_counter()
                estimates[number] = self._estimate(method, values)
                seconds[number] = time.perf_counter() - start
        if self.paper.max_distance is not None:
            estimates[-len(RIVALS) :, np.isnan(estimates[METHODS.index("paper")])] = np.nan
        return estimates, seconds

    def warm_up(self, values: np.ndarray) -> None:
        """Run each kind of work once, so that its measured time does not include loading compiled code."""
        settings = (replace(one, seed=0) for one in (self.auto, self.paper))
        grid = self.grid
        kind = (values.shape, values.dtype, grid.space, grid.curvilinear, self.domain is None, *settings, *self.known)
        if kind not in _warmed_up and not np.isnan(values).all():
            self.estimates(values)
            _warmed_up.add(kind)


class _JointEstimate(NamedTuple):
    """The estimate of all slices at once, the estimate that is scored, and the time per slice."""

    estimate: Any
    scored_estimate: Any
    seconds: float


def _compare_slice(
    arrays: Mapping[str, Any],
    *,
    space: Space,
    auto: Settings,
    paper: Settings,
    period: float | None,
    signed: bool | None,
    methods: Sequence[str],
    seconds_at_once: Mapping[str, float],
) -> dict[str, Any]:
    """Run every method on one tidy slice, and score it against the "truth", or else on the "held" samples."""
    given = arrays["given"]
    known = {key: arrays[key] for key in ("sample_error", "covariates") if key in arrays} | {"signed": signed}
    circle = Circle(period, float(arrays["start"])) if period else None
    setup = _SliceSetup(arrays["domain"], Grid(arrays["y"], arrays["x"], space), auto, paper, known, circle)
    if arrays["truth"] is None:
        truth = given
        cells = arrays["held"]
        scored_estimates = setup.estimates(np.where(cells, np.nan, given))[0]
        estimates, seconds = setup.estimates(given)
    else:
        truth = arrays["truth"]
        cells = scoring.truth_cells(truth, given)
        setup.warm_up(given)
        estimates, seconds = setup.estimates(given)
        scored_estimates = estimates
    order = [METHODS.index("auto" if method == ALONE else method) for method in methods]
    estimates, scored_estimates, seconds = estimates[order], scored_estimates[order], seconds[order]
    for method, duration in seconds_at_once.items():
        row = methods.index(method)
        estimates[row], scored_estimates[row], seconds[row] = arrays[method], arrays[f"trial_{method}"], duration

    cells, errors, scores = score_slice(scored_estimates, truth, cells, period)
    wanted = np.isfinite(setup.grid.points()).all(axis=-1) & (True if setup.domain is None else setup.domain)
    empty = (np.isnan(estimates) & wanted).sum(axis=(1, 2))
    rows = [
        score | {"seconds": duration, "empty": empty_count}
        for score, duration, empty_count in zip(scores, seconds, empty, strict=True)
    ]
    return {"estimate": estimates, "error": errors, "scored": cells, "rows": rows}


def pooled_table(slices: Sequence[list[Scores]], period: float | None) -> dict[str, np.ndarray]:
    rows = [
        pool_scores(parts, period) | {key: sum(one[key] for one in parts) for key in ("seconds", "empty")}
        for parts in zip(*slices, strict=True)
    ]
    return {key: np.array([row[key] for row in rows]) for key in COLUMNS}


def _held_out_slice(given: np.ndarray, domain: np.ndarray | None, seed: int) -> dict[str, np.ndarray]:
    return {"held": scoring.held_out_cells(given, domain, seed)}


def _draw_held_out(given: Any, domain: Any, seed: int, axis: int | None, lazy: bool) -> Any:
    """Flag the held-out samples, in the shape of `given`.

    Each step along `axis` has its own draw. Otherwise a held-out cell would be missing in every step.
    """
    slices = []
    for index in np.ndindex(given.shape[:-2]):
        step_seed = seed if axis is None else seed + index[axis]
        slices.append(run(_held_out_slice, lazy, slice_of(given, index), slice_of(domain, index), seed=step_seed))
    return np.stack([part(one, "held", given.shape[-2:], bool) for one in slices]).reshape(given.shape)


def _solve_jointly(problem: Problem | ComponentProblem, settings: Settings, held_out: Any) -> _JointEstimate:
    """Solve all slices at once. Lazy slices are computed in the graph of `fill`, where they cannot be timed."""
    from kbr_grid.pipeline.solve import solve

    def estimate_without(hidden: Any) -> Any:
        if isinstance(problem, ComponentProblem):
            return (problem if hidden is None else problem.hide(hidden)).solve(settings).estimate
        values = given if hidden is None else np.where(hidden, given.dtype.type(np.nan), given)
        return solve(replace(problem, values=values), settings).estimate

    given = (problem.problem if isinstance(problem, ComponentProblem) else problem).values
    kind: Hashable = (isinstance(problem, Problem), settings.method, given.dtype)
    validation_estimate = None
    if held_out is not None:
        validation_estimate = estimate_without(held_out)
    elif not is_lazy(given) and kind not in _warmed_up:
        estimate_without(None)
        _warmed_up.add(kind)
    start = time.perf_counter()
    estimate = estimate_without(None)
    seconds = np.nan if is_lazy(given) else (time.perf_counter() - start) / math.prod(given.shape[:-2])
    return _JointEstimate(estimate, estimate if validation_estimate is None else validation_estimate, seconds)


def compare_field(
    obj: xr.Dataset | xr.DataArray,
    whole: Field,
    options: Options,
    paper: Settings,
    lazy: bool,
    vector: VectorField | None = None,
) -> dict[str, Any]:
    """Compare the methods on a field. Return `COLUMNS`, the estimates, their errors and the scored cells.

    The maps are in the user's order. `options` are those of "auto", with `circular` as it holds for this field. If the
    field is a component of `vector`, "auto" and "paper" fill that pair.
    """
    at_once: dict[str, tuple[Problem | ComponentProblem, Settings]] = {}
    if vector is None:
        whole, circle = on_circle(whole, options.circular)
        field = degrade_field(whole, options.degradation, options.along)
        problem, truth = field_problem(obj, field, options, circle), tidy_of(whole, circle)[0]
        if options.along is not None:
            at_once["auto"] = problem, options.settings
    else:
        assert isinstance(obj, xr.Dataset)
        component, truth, field = component_problems(obj, vector, vector.pair.names.index(whole.name), options)
        problem, circle = component.problem, None
        at_once = {"auto": (component, options.settings), "paper": (component.without_knowledge(), paper)}
    grid = field.layout.grid
    given, domain = problem.values, problem.domain
    layers = {"given": given, "domain": domain, "truth": None}
    if options.degradation:
        layers["truth"] = truth
    else:
        axis = None if options.along is None else field.slice_dims.index(options.along)
        layers["held"] = _draw_held_out(given, domain, options.settings.seed, axis, lazy)
    if problem.sample_error is not None:
        layers["sample_error"] = problem.sample_error
    seconds = {}
    for method, problem_and_settings in at_once.items():
        layers[method], layers[f"trial_{method}"], seconds[method] = _solve_jointly(
            *problem_and_settings, layers.get("held")
        )

    period = circle.period if circle else None
    work = partial(
        _compare_slice, space=grid.space, auto=options.settings, paper=paper, period=period, signed=problem.signed
    )
    indices = list(np.ndindex(given.shape[:-2]))
    results = []
    with progress_bar(field.label, False if lazy else options.progress) as progress:
        for index in indices:
            arrays = {key: slice_of(layer, index) for key, layer in layers.items()}
            arrays |= {"y": grid.y, "x": grid.x, "start": circle.start if circle else None}
            if problem.covariates:
                arrays["covariates"] = [slice_of(layer, index) for layer in problem.covariates]
            results.append(run(work, lazy, arrays, methods=methods_of(options), seconds_at_once=seconds))
            if progress:
                progress(len(results), len(indices))
    table = run(pooled_table, lazy, [result["rows"] for result in results], period=period)
    return _label_results(field, methods_of(options), results, table, given, options.settings.denoise)


def _label_results(
    field: Field, methods: Sequence[str], results: Sequence[Any], table: Any, given: Any, denoise: bool
) -> dict[str, Any]:
    count = len(methods)
    shape = field.layout.grid.shape

    def of_each_method(key: str) -> Any:
        stack = np.stack([part(result, key, (count, *shape), given.dtype) for result in results], axis=1)
        return stack.reshape(count, *given.shape)

    estimates = [
        field.restore(estimate, keep_samples=method in RIVALS or not denoise)
        for method, estimate in zip(methods, of_each_method("estimate"), strict=True)
    ]
    errors = [field.layout.restore_data(error, field.variable) for error in of_each_method("error")]
    scored = np.stack([part(result, "scored", shape, bool) for result in results]).reshape(given.shape)
    return {
        **{key: part(table, key, (count,), np.int64 if key == "empty" else np.float64) for key in COLUMNS},
        "estimate": np.stack(estimates),
        "error": np.stack(errors),
        "scored": field.layout.restore_data(scored, field.variable),
    }


def _result_names(sweeps: Mapping[str, Any]) -> set[str]:
    return {"method", "estimator", "estimate", "error", "scored", *COLUMNS, *sweeps}


def check_free_dims(dims: Sequence[Hashable], sweeps: Mapping[str, Any]) -> None:
    """Refuse a field with a dim whose name the result of `compare` needs."""
    if clash := [dim for dim in dims if dim in _result_names(sweeps)]:
        raise InputError(f"The result of compare needs the name {quoted(clash)}. Rename that dim first.")


def comparison_dataset(
    results: Sequence[Mapping[str, Any]],
    methods: Sequence[str],
    sweeps: Mapping[str, list[Any]],
    dims: tuple[Hashable, ...],
    coords: Mapping[Hashable, xr.Variable],
    units: str,
    attrs: Mapping[str, str],
) -> xr.Dataset:
    """Assemble the result of `compare` from the results of its cases, whose maps have these `dims`.

    `sweeps` lists the labels of each dim that the cases run through, in their order.
    """
    check_free_dims(dims, sweeps)

    def gather(key: str, case_dims: tuple[Hashable, ...], long_name: str, units: str) -> xr.Variable:
        shape = (*map(len, sweeps.values()), *results[0][key].shape)
        data = np.stack([result[key] for result in results]).reshape(shape)
        variable = xr.Variable((*sweeps, *case_dims), data, label_attrs(long_name, units))
        return variable.transpose("method", ...) if "method" in case_dims else variable

    column_units = dict.fromkeys(("l1", "rmse", "linf"), units) | {"r2": "1", "seconds": "s"}
    data = {key: gather(key, ("method",), name, column_units.get(key, "")) for key, name in COLUMNS.items()}
    data["estimate"] = gather("estimate", ("method", *dims), "estimate", units)
    data["error"] = gather("error", ("method", *dims), "error on the scored cells", units)
    data["scored"] = gather("scored", dims, "cells on which every method is scored", "")
    kept = {
        name: coord.copy(deep=False)
        for name, coord in coords.items()
        if set(coord.dims) <= set(dims) and name not in _result_names(sweeps)
    }
    labels = {"method": list(methods), "estimator": ("method", list(methods))}
    return xr.Dataset(data, {**labels, **sweeps, **kept}, dict(attrs)).set_xindex("estimator")
