"""The work of `compare` on one field: each method's estimate, its time and its scores."""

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
from kbr_grid.adapters.degrade import degraded
from kbr_grid.adapters.gridded import field_problem
from kbr_grid.adapters.options import Options
from kbr_grid.adapters.progress import progress_bar
from kbr_grid.adapters.vectors import VectorField
from kbr_grid.cf.labels.axes import quoted
from kbr_grid.cf.output.provenance import described
from kbr_grid.cf.values.fields import Field
from kbr_grid.core import angles, scoring
from kbr_grid.core.errors import InputError
from kbr_grid.core.space import Space
from kbr_grid.grids.grid import Grid
from kbr_grid.grids.ordering import is_lazy
from kbr_grid.methods.settings import Settings
from kbr_grid.methods.triangulation import RIVALS, triangulated
from kbr_grid.pipeline.circle import Circle
from kbr_grid.pipeline.problem import Problem
from kbr_grid.validation.experiments import part, run, slice_of
from kbr_grid.validation.scores import Scores, pooled_scores, score_slice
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
# Slices are timed one at a time, and each kind of work runs once untimed, to load what is compiled.
_stopwatch = threading.Lock()
_warm: set[Hashable] = set()


def methods_of(options: Options) -> tuple[str, ...]:
    """The methods that are compared, in the order of the result."""
    return METHODS if options.along is None and not options.vectors else (METHODS[0], ALONE, *METHODS[1:])


def rival_estimate(
    method: str, values: np.ndarray, domain: np.ndarray | None, grid: Grid, bounds: Bounds, circle: Circle | None
) -> np.ndarray:
    """A triangulation of one tidy slice, within the same `bounds` as our methods."""
    if circle is None:
        estimate = triangulated(method, values, grid, domain)
        estimate = estimate if bounds == (None, None) else np.clip(estimate, *bounds)
    else:
        cosine, sine = (triangulated(method, one, grid, domain) for one in angles.components(values, circle.period))
        estimate = circle.direction(cosine, sine, bounds)
    return np.where(np.isnan(values), estimate, values)


@dataclass(frozen=True, eq=False)
class _Rules:
    """What the methods are held to on one slice. Only "auto" gets what is `known`."""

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
        """The estimate and the time of each of `METHODS`. The rivals are held to the same `max_distance` as ours."""
        estimates = np.empty((len(METHODS), *values.shape), values.dtype)
        seconds = np.empty(len(METHODS))
        with _stopwatch:
            for number, method in enumerate(METHODS):
                start = time.perf_counter()
                estimates[number] = self._estimate(method, values)
                seconds[number] = time.perf_counter() - start
        if self.paper.max_distance is not None:
            estimates[-len(RIVALS) :, np.isnan(estimates[METHODS.index("paper")])] = np.nan
        return estimates, seconds

    def warm_up(self, values: np.ndarray) -> None:
        """Run each kind of work once, so that its time is not that of loading."""
        settings = (replace(one, seed=0) for one in (self.auto, self.paper))
        grid = self.grid
        kind = (values.shape, values.dtype, grid.space, grid.curvilinear, self.domain is None, *settings, *self.known)
        if kind not in _warm and not np.isnan(values).all():
            self.estimates(values)
            _warm.add(kind)


class _Series(NamedTuple):
    """The estimate of all slices at once, from all samples and from those not held out, and its time for each slice."""

    estimate: Any
    trial: Any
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
    """Every method on one tidy slice, scored against the "truth", or on the "held" samples if there is none."""
    given = arrays["given"]
    known = {key: arrays[key] for key in ("sample_error", "covariates") if key in arrays} | {"signed": signed}
    circle = Circle(period, float(arrays["start"])) if period else None
    rules = _Rules(arrays["domain"], Grid(arrays["y"], arrays["x"], space), auto, paper, known, circle)
    if arrays["truth"] is None:
        truth = given
        cells = arrays["held"]
        trials = rules.estimates(np.where(cells, np.nan, given))[0]
        estimates, seconds = rules.estimates(given)
    else:
        truth = arrays["truth"]
        cells = scoring.truth_cells(truth, given)
        rules.warm_up(given)
        estimates, seconds = rules.estimates(given)
        trials = estimates
    order = [METHODS.index("auto" if method == ALONE else method) for method in methods]
    estimates, trials, seconds = estimates[order], trials[order], seconds[order]
    for method, took in seconds_at_once.items():
        row = methods.index(method)
        estimates[row], trials[row], seconds[row] = arrays[method], arrays[f"trial_{method}"], took

    cells, errors, scores = score_slice(trials, truth, cells, period)
    wanted = np.isfinite(rules.grid.points()).all(axis=-1) & (True if rules.domain is None else rules.domain)
    empty = (np.isnan(estimates) & wanted).sum(axis=(1, 2))
    rows = [own | {"seconds": took, "empty": left} for own, took, left in zip(scores, seconds, empty, strict=True)]
    return {"estimate": estimates, "error": errors, "scored": cells, "rows": rows}


def pooled_table(slices: Sequence[list[Scores]], period: float | None) -> dict[str, np.ndarray]:
    rows = [
        pooled_scores(parts, period) | {key: sum(one[key] for one in parts) for key in ("seconds", "empty")}
        for parts in zip(*slices, strict=True)
    ]
    return {key: np.array([row[key] for row in rows]) for key in COLUMNS}


def _held_out_slice(given: np.ndarray, domain: np.ndarray | None, seed: int) -> dict[str, np.ndarray]:
    return {"held": scoring.held_out_cells(given, domain, seed)}


def _held_out(given: Any, domain: Any, seed: int, axis: int | None, lazy: bool) -> Any:
    """The samples to hide, in the shape of `given`. Each step along `axis` has its own, or none could help another."""
    slices = []
    for index in np.ndindex(given.shape[:-2]):
        own_seed = seed if axis is None else seed + index[axis]
        slices.append(run(_held_out_slice, lazy, slice_of(given, index), slice_of(domain, index), seed=own_seed))
    return np.stack([part(one, "held", given.shape[-2:], bool) for one in slices]).reshape(given.shape)


def _series(problem: Problem | ComponentProblem, settings: Settings, held: Any) -> _Series:
    """Solve all slices at once. Lazy ones are worked in the graph of `fill`, where their time cannot be measured."""
    from kbr_grid.pipeline.solve import solve

    def estimate_without(hidden: Any) -> Any:
        if isinstance(problem, ComponentProblem):
            return (problem if hidden is None else problem.hide(hidden)).solve(settings).estimate
        values = given if hidden is None else np.where(hidden, given.dtype.type(np.nan), given)
        return solve(replace(problem, values=values), settings).estimate

    given = (problem.own if isinstance(problem, ComponentProblem) else problem).values
    kind: Hashable = (isinstance(problem, Problem), settings.method, given.dtype)
    trial = None
    if held is not None:
        trial = estimate_without(held)
    elif not is_lazy(given) and kind not in _warm:
        estimate_without(None)
        _warm.add(kind)
    start = time.perf_counter()
    estimate = estimate_without(None)
    seconds = np.nan if is_lazy(given) else (time.perf_counter() - start) / math.prod(given.shape[:-2])
    return _Series(estimate, estimate if trial is None else trial, seconds)


def contest(
    obj: xr.Dataset | xr.DataArray,
    whole: Field,
    options: Options,
    paper: Settings,
    lazy: bool,
    vector: VectorField | None = None,
) -> dict[str, Any]:
    """`COLUMNS` over the methods; and the estimates, their errors and the scored cells, in the user's order.

    `options` are those of "auto", with `circular` as it holds for this field. If the field is a component of
    `vector`, "auto" and "paper" fill that pair.
    """
    at_once: dict[str, tuple[Problem | ComponentProblem, Settings]] = {}
    if vector is None:
        whole, circle = on_circle(whole, options.circular)
        field = degraded(whole, options.degradation, options.along)
        problem, truth = field_problem(obj, field, options, circle), tidy_of(whole, circle)[0]
        if options.along is not None:
            at_once["auto"] = problem, options.settings
    else:
        assert isinstance(obj, xr.Dataset)
        component, truth, field = component_problems(obj, vector, vector.pair.names.index(whole.name), options)
        problem, circle = component.own, None
        at_once = {"auto": (component, options.settings), "paper": (component.without_knowledge(), paper)}
    grid = field.layout.grid
    given, domain = problem.values, problem.domain
    layers = {"given": given, "domain": domain, "truth": None}
    if options.degradation:
        layers["truth"] = truth
    else:
        axis = None if options.along is None else field.slice_dims.index(options.along)
        layers["held"] = _held_out(given, domain, options.settings.seed, axis, lazy)
    if problem.sample_error is not None:
        layers["sample_error"] = problem.sample_error
    seconds = {}
    for method, entrant in at_once.items():
        layers[method], layers[f"trial_{method}"], seconds[method] = _series(*entrant, layers.get("held"))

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
    return _labelled(field, methods_of(options), results, table, given, options.settings.denoise)


def _labelled(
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

    def gather(key: str, own_dims: tuple[Hashable, ...], long_name: str, units: str) -> xr.Variable:
        shape = (*map(len, sweeps.values()), *results[0][key].shape)
        data = np.stack([result[key] for result in results]).reshape(shape)
        variable = xr.Variable((*sweeps, *own_dims), data, described(long_name, units))
        return variable.transpose("method", ...) if "method" in own_dims else variable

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
