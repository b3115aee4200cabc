"""`compare` and `explain` for a table of stations, which are scored by cross-validation."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from itertools import count, product
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from kbr_grid.adapters.arguments import Degradation, checked_frac, checked_noise, checked_settings, one_or_many
from kbr_grid.adapters.auxiliary import Covariate
from kbr_grid.adapters.gridded import solve_with_bar
from kbr_grid.adapters.options import Options
from kbr_grid.adapters.progress import progress_bar
from kbr_grid.adapters.reports import labelled_report
from kbr_grid.cf.grid.targets import LATITUDE, LONGITUDE
from kbr_grid.cf.labels.attributes import text
from kbr_grid.cf.output.provenance import with_history
from kbr_grid.core.errors import Argument, InputError
from kbr_grid.io.tables.text.names import listed
from kbr_grid.methods.triangulation import RIVALS
from kbr_grid.pipeline.problem import Problem
from kbr_grid.pipeline.vectors.problem import VectorProblem
from kbr_grid.stations.covariates import target_covariates
from kbr_grid.stations.gridding import StationVariable, sort_observations, station_problem
from kbr_grid.stations.inputs import StationInputs, read_inputs
from kbr_grid.stations.summary import reading_of
from kbr_grid.stations.vectors import find_station_pairs
from kbr_grid.validation.cross_validation import ALONE, comparison_dataset, methods_of, pooled_table
from kbr_grid.validation.scores import score_slice
from kbr_grid.validation.station_folds import (
    DESCRIPTION,
    at_own_stations,
    component_at_stations,
    cross_validate,
    deal_folds,
    rmse_of_slices,
)
from kbr_grid.validation.vectors import ComponentProblem

STATION_DIM = "station"
_ONLY_FOR_GRIDS = ("dims", "periodic", "denoise")
_SHARED_WITH_PAPER = ("theta", "order", "seed", "max_distance", "bounds")


class _Case(NamedTuple):
    """One variable, ready for cross-validation."""

    problem: Problem
    measured: np.ndarray
    """The values before `frac` and `noise` degraded them."""
    covariates: list[Covariate]
    folds: list[np.ndarray]
    cells: np.ndarray | None
    """The row and the column of each station on the target, which are needed only under `barrier`."""
    component: ComponentProblem | None = None
    """The pair that the variable belongs to, if any."""


def _read(table: Any, arguments: Mapping[str, Any]) -> StationInputs:
    for name in _ONLY_FOR_GRIDS:
        if arguments.get(name) is not None:
            raise InputError(Argument(name), " is for gridded fields, and these are stations. Leave it out.")
    if arguments["variables"] is not None and arguments["values"] is not None:
        raise InputError(Argument("variables"), " and ", Argument("values"), " mean the same for a table. Give one.")
    if arguments["mask"] is not None and arguments["like"] is None:
        raise InputError(Argument("mask"), " lies on a target grid. Give that grid with ", Argument("like"), ".")
    values = arguments["values"] if arguments["variables"] is None else arguments["variables"]
    return read_inputs(table, {**arguments, "values": values, "variables": None}, needs_target=False)


def _covariate_columns(variable: StationVariable, covariates: object) -> dict[Hashable, xr.Variable]:
    """Return the covariates of a call that has no target grid, which must be columns of the table."""
    names = [] if covariates is None else covariates if isinstance(covariates, list | tuple) else [covariates]
    columns = variable.stations.covariates
    for name in names:
        if not isinstance(name, Hashable) or name not in columns:
            shown = f'"{name}"' if isinstance(name, str) else f"a {type(name).__name__}"
            raise InputError(
                Argument("covariates"),
                f' has {shown}, which is no column of the table beside "{variable.name}". Name a column, or pass ',
                Argument("like"),
                " with a grid that holds the covariate, to have it read off at the stations.",
            )
    return {name: columns[name] for name in names}


def _build_scalar_case(
    inputs: StationInputs, variable: StationVariable, coords: Mapping[Hashable, xr.Variable], options: Options
) -> _Case:
    target = inputs.target
    if options.call.get("like") is not None:
        problem = station_problem(variable, target, coords, options)[0]
        covariates = target_covariates(options.covariates, target)
    else:
        columns = _covariate_columns(variable, options.covariates)
        problem = station_problem(variable, target, coords, replace(options, covariates=None))[0]
        problem = replace(problem, covariates=tuple(column.values for column in columns.values()))
        covariates = [Covariate(str(name), name, text(column, "units"), name) for name, column in columns.items()]
    problem = replace(problem, target_chunks=None)
    measured = variable.stations.values.values
    folds = deal_folds(replace(problem, values=measured), options.settings.seed)
    cells = target.cells_of(variable.stations.points) if options.settings.barrier else None
    return _Case(problem, measured, covariates, folds, cells)


def _build_case(
    inputs: StationInputs,
    variable: StationVariable,
    variables: list[StationVariable],
    coords: Mapping[Hashable, xr.Variable],
    options: Options,
) -> _Case:
    """Prepare one of the table's `variables`, together with the other component if it is part of a vector."""
    case = _build_scalar_case(inputs, variable, coords, options)
    by_name = {one.name: one for one in variables}
    for pair, angle, station_angle, _ in find_station_pairs(variables, inputs.target, options):
        if variable.name in pair.names:
            first, second = (_build_scalar_case(inputs, by_name[name], coords, options).problem for name in pair.names)
            problem = VectorProblem((first, second), angle, station_angle)
            return case._replace(component=ComponentProblem(problem, pair.names.index(variable.name)))
    return case


@contextmanager
def _fold_counter(name: Hashable, folds: int, options: Options) -> Iterator[Callable[[], object]]:
    """Yield a function that moves the progress bar on by one of this many folds."""
    finished = count(1)
    with progress_bar(f'"{name}"', options.progress) as progress:
        yield lambda: progress and progress(next(finished), folds)


def _compare_case(name: Hashable, case: _Case, options: Options, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return the scores, estimates, errors and scored stations of one case, as `compare_field` does for a grid."""
    paper = checked_settings(method="paper", **{key: arguments[key] for key in _SHARED_WITH_PAPER})
    plain = replace(case.problem, covariates=(), target_covariates=(), sample_error=None)
    auto_variants = {
        "auto": (case.problem, options.settings),
        ALONE: (case.problem, replace(options.settings, along=False)),
    }
    components = {"auto": case.component, "paper": case.component and case.component.without_knowledge()}
    methods = methods_of(options)
    with _fold_counter(name, len(methods) * len(case.folds), options) as advance:
        runs = [
            cross_validate(
                method,
                *auto_variants.get(method, (plain, paper)),
                case.folds,
                case.cells,
                advance,
                components.get(method),
            )
            for method in methods
        ]
    estimates = np.stack([estimate for estimate, _ in runs])
    if paper.max_distance is not None:
        estimates[-len(RIVALS) :, np.isnan(estimates[methods.index("paper")])] = np.nan
    period = case.problem.circle.period if case.problem.circle else None
    has_value = np.isfinite(case.measured)
    scored, errors, scores = score_slice(estimates, case.measured, has_value, period)
    rows = [
        row | {"seconds": seconds, "empty": float(np.sum(np.isnan(estimate) & has_value))}
        for row, (_, seconds), estimate in zip(scores, runs, estimates, strict=True)
    ]
    table = pooled_table([rows], period)
    table["empty"] = table["empty"].astype(np.int64)
    return table | {"estimate": estimates, "error": errors, "scored": scored}


def _station_coords(inputs: StationInputs, points: np.ndarray) -> dict[Hashable, xr.Variable]:
    if inputs.target.in_degrees:
        labels = {"lat": LATITUDE, "lon": LONGITUDE}
    else:
        units = inputs.target.layout.length_units
        labels = {name: {"units": units} if units else {} for name in "yx"}
    return {
        name: xr.Variable(STATION_DIM, column, {key: value for key, value in attrs.items() if key != "axis"})
        for (name, attrs), column in zip(labels.items(), points.T, strict=True)
    }


def _read_for_comparison(table: Any, arguments: Mapping[str, Any]) -> StationInputs:
    """Read the table with the options of "auto". The sweeps and the paper's arguments are checked later."""
    return _read(table, {**arguments, "frac": 1.0, "noise": 0.0, "theta": None, "order": None})


def compare_stations(table: Any, arguments: Mapping[str, Any]) -> xr.Dataset:
    """Return the result of `compare` for a table of stations."""
    inputs = _read_for_comparison(table, arguments)
    rest, variables, _ = sort_observations(inputs)
    return _compare(inputs, rest, variables, variables, arguments)


def compare_each_variable(table: Any, arguments: Mapping[str, Any]) -> Iterator[tuple[Hashable, xr.Dataset]]:
    """Yield each variable's name with its own result of `compare`. The table is read once."""
    inputs = _read_for_comparison(table, arguments)
    rest, variables, _ = sort_observations(inputs)
    for variable in variables:
        yield variable.name, _compare(inputs, rest, [variable], variables, arguments)


def _compare(
    inputs: StationInputs,
    rest: xr.Dataset,
    variables: list[StationVariable],
    all_variables: list[StationVariable],
    arguments: Mapping[str, Any],
) -> xr.Dataset:
    """Score some of the variables of a table."""
    names = [variable.name for variable in variables]
    if len({(one.stations.values.dims, one.stations.points.tobytes()) for one in variables}) > 1:
        raise InputError(
            f"{listed(names)} do not share their stations and dims. Choose among them with ", Argument("variables"), "."
        )
    fracs, many_fracs = one_or_many("frac", arguments["frac"], checked_frac)
    noises, many_noises = one_or_many("noise", arguments["noise"], checked_noise)
    sweeps = (("variable", names, len(names) > 1), ("frac", fracs, many_fracs), ("noise", noises, many_noises))
    coords = dict(rest.coords.variables)
    results = []
    for variable, frac, noise in product(variables, fracs, noises):
        options = replace(inputs.options, degradation=Degradation(frac, noise, inputs.options.settings.seed))
        results.append(
            _compare_case(
                variable.name, _build_case(inputs, variable, all_variables, coords, options), options, arguments
            )
        )
    stations = variables[0].stations
    units = {text(variable.source, "units") for variable in variables}
    attrs = {"scored_on": "held-out samples", "cross_validation": DESCRIPTION}
    if inputs.options.record:
        attrs = with_history(attrs, "compare", {name: arguments[name] for name in inputs.options.call})
    return comparison_dataset(
        results,
        methods_of(inputs.options),
        {dim: list(values) for dim, values, many in sweeps if many},
        (*stations.values.dims[:-1], STATION_DIM),
        coords | _station_coords(inputs, stations.points),
        units.pop() if len(units) == 1 else "",
        attrs,
    )


def explain_stations(table: Any, arguments: Mapping[str, Any]) -> xr.Dataset:
    """Return the result of `explain` for a table of stations."""
    inputs = _read(table, arguments)
    options = inputs.options.with_settings(validate=False)
    has_target = arguments["like"] is not None or arguments["resolution"] is not None
    rest, variables, place_counts = sort_observations(inputs)
    coords = dict(rest.coords.variables)
    entries: dict[str, xr.Variable] = {}
    for variable in variables:
        case = _build_case(inputs, variable, variables, coords, options)
        on_target = has_target and len(case.problem.target_covariates) == len(case.problem.covariates)
        problem = case.problem if on_target else at_own_stations(case.problem)
        if case.component is None:
            report = dict(solve_with_bar(problem, options, f'"{variable.name}"').report)
        else:
            component = case.component if on_target else component_at_stations(case.component)
            report = dict(component.solve(options.settings).report)
        if not on_target:
            report["filled"] = np.full(problem.slices, np.nan)
        runs = {"held_out_rmse": options.settings}
        if options.settings.along:
            runs["held_out_rmse_alone"] = replace(options.settings, along=False)
        with _fold_counter(variable.name, len(runs) * len(case.folds), options) as advance:
            for key, settings in runs.items():
                estimate, _ = cross_validate(
                    settings.method,
                    case.problem,
                    settings,
                    case.folds,
                    case.cells,
                    advance,
                    case.component if key == "held_out_rmse" else None,
                )
                report[key] = rmse_of_slices(estimate, case.problem, case.measured, settings)
        dims, units = variable.stations.values.dims[:-1], text(variable.source, "units")
        labelled = labelled_report(
            report, case.covariates, dims, inputs.target.layout, units, options.settings.transform
        )
        entries |= {f"{variable.name}_{key}": entry for key, entry in labelled.items()}
    described = options if arguments["like"] is not None else replace(options, covariates=None)
    attrs = reading_of(inputs.groups, place_counts, inputs.target, rest, inputs.request, described)
    attrs = {topic.replace(" ", "_"): words for topic, words in attrs.items()} | {"cross_validation": DESCRIPTION}
    used_dims = {dim for entry in entries.values() for dim in entry.dims}
    return xr.Dataset(
        entries,
        {name: coord for name, coord in coords.items() if set(coord.dims) <= used_dims},
        with_history(attrs, "explain", options.call) if options.record else attrs,
    )
