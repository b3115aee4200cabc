"""Interpolating scattered observations onto a grid."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from kbr_grid.adapters.along import check_station_along, station_steps
from kbr_grid.adapters.arguments import Degradation
from kbr_grid.adapters.degrade import factors
from kbr_grid.adapters.gridded import ancillary_variables, main_variable, solve_with_bar
from kbr_grid.adapters.members import check_members_fit, check_name_is_free, draws_for, member_coords, members_template
from kbr_grid.adapters.options import Options
from kbr_grid.adapters.reports import labelled_report
from kbr_grid.adapters.vectors import solve_vectors_with_bar
from kbr_grid.cf.grid.frames import Frame
from kbr_grid.cf.grid.layout import Layout
from kbr_grid.cf.grid.targets import check_fits_in_memory
from kbr_grid.cf.labels.attributes import text
from kbr_grid.cf.mesh.frames import MeshFrame
from kbr_grid.cf.output import provenance
from kbr_grid.cf.output.on_grid import (
    chunks_of,
    fresh_attrs,
    grid_coords,
    mapping_of,
    on_grid,
    template,
    wrap_on_new_grid,
)
from kbr_grid.cf.output.vector_labels import label_direction
from kbr_grid.cf.points.observations import Observations, Stations
from kbr_grid.cf.points.pooling import slice_axes
from kbr_grid.cf.values.masks import Mask, resolve_mask
from kbr_grid.cf.values.signs import is_signed
from kbr_grid.core.errors import Argument, InputError, InPython
from kbr_grid.io.tables.text.names import listed
from kbr_grid.pipeline.circle import Circle
from kbr_grid.pipeline.members import Draws
from kbr_grid.pipeline.problem import Problem
from kbr_grid.pipeline.result import MEMBERS, OUTLIERS, Layer, Result
from kbr_grid.pipeline.vectors.problem import VectorProblem
from kbr_grid.regridding.results import on_mesh
from kbr_grid.stations.covariates import build_station_auxiliaries, target_covariates
from kbr_grid.stations.inputs import StationInputs
from kbr_grid.stations.rows import merged_stations
from kbr_grid.stations.summary import reading_of
from kbr_grid.stations.target import StationTarget
from kbr_grid.stations.vectors import find_station_pairs

Chunks: TypeAlias = Literal["auto"] | int | tuple[int, int] | None

LAZY_FROM = 2**24
"""With chunks="auto", a result of more values than this is lazy."""
SIDE = 1024
"""A chunk of such a lazy result has this many cells along each side."""
_FLAG = np.dtype(np.int8)


class Gridded(NamedTuple):
    """The result of `grid`. If it is lazy, the dataset and the reports share one graph."""

    dataset: xr.Dataset
    reports: dict[Hashable, xr.Dataset]
    """The report on each variable."""
    reading: dict[str, str]
    """A description of what was taken as the "position", the "geometry", the "time" and the "values"."""


class StationVariable(NamedTuple):
    """One variable, both as the rows that were read and as merged stations."""

    name: Hashable
    source: xr.Variable
    stations: Stations


def _result_chunks(
    sizes: dict[Hashable, int], target: Frame, chunks: Chunks, members: int
) -> dict[Hashable, Any] | None:
    """Choose the chunks of the result, or return None if it is held in memory."""
    dims = target.layout.dims
    horizontal: Mapping[Hashable, Any] | None = chunks_of(target)
    if chunks is not None and not isinstance(chunks, str):
        horizontal = dict(zip(dims, np.broadcast_to(chunks, 2).tolist(), strict=True))
    elif horizontal is None and chunks == "auto" and members * math.prod(sizes.values()) > LAZY_FROM:
        horizontal = dict.fromkeys(dims, SIDE)
    elif chunks not in (None, "auto"):
        raise InputError(Argument("chunks"), f' must be "auto", a number of cells or (rows, columns); got {chunks!r}.')
    if horizontal is None:
        check_fits_in_memory(list(sizes.values()), 'Pass chunks="auto" for a lazy result, or choose a coarser target.')
        return None
    return {**dict.fromkeys(sizes, 1), **horizontal}


def _resolve_mask(
    mask: Mask, target: Frame, coords: Mapping[Hashable, xr.Variable], shape: xr.Variable, name: Hashable
) -> xr.Variable | None:
    """Return the mask on the result's dims. It is lazy only if both the mask and the result are."""
    if isinstance(mask, str):
        if mask not in target.held:
            choices = [key for key, variable in target.held.items() if variable.ndim >= 2]
            raise InputError(
                Argument("mask", mask, choices=tuple(map(str, choices))),
                f" names no variable of the target (it has {listed(choices) or 'none'}). Pass ",
                Argument("like"),
                " with a mask on it",
                InPython(", or a DataArray on the target's grid"),
                ".",
            )
        mask = target.obj[mask]
    shape = shape if getattr(mask, "chunks", None) else template(shape.sizes, None)
    return resolve_mask(mask, xr.Dataset(coords={**coords, **grid_coords(target)}), shape, target.layout, name)


def _domain(inside: xr.Variable | None, target: Frame, barrier: bool) -> Any:
    """Return the tidy cells to estimate.

    A lazy mask is applied afterwards, unless the distances depend on it.
    """
    if inside is None or (inside.chunks and not barrier):
        return None
    return target.layout.tidy(inside.compute())


def _restore(tidy: Any, layout: Layout, shape: xr.Variable, inside: xr.Variable | None, dtype: np.dtype) -> Any:
    data = layout.restore_data(tidy.reshape(*shape.shape[:-2], *layout.grid.shape).astype(dtype), shape)
    return data if inside is None else np.where(inside.data, data, dtype.type(np.nan))


def _degrade(values: xr.Variable, degradation: Degradation, along: Hashable | None) -> np.ndarray:
    """Apply `frac` and `noise`. The slices of a step share one draw, indexed by each place's rank in (y, x) order."""
    if not degradation:
        return values.values
    *slices, count = values.shape
    steps = np.indices(slices)[values.dims.index(along)].ravel() if along in values.dims[:-1] else np.zeros(1, int)
    draws = factors(steps, np.arange(count), count, degradation, values.dtype)
    return (values.values.reshape(-1, count) * draws).reshape(values.shape)


def _flagged_block(outliers: np.ndarray, rows: np.ndarray, columns: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Flag the cells of a (slices, rows, columns) block that hold an outlier. `cells` locates each station."""
    flags = np.zeros((len(outliers), rows.size, columns.size), bool)
    slices, stations = np.nonzero(outliers)
    row = cells[0, stations] - rows[0]
    column = cells[1, stations] - columns[0]
    in_block = (row >= 0) & (row < rows.size) & (column >= 0) & (column < columns.size)
    flags[slices[in_block], row[in_block], column[in_block]] = True
    return flags


def _flagged_cells(outliers: Any, points: np.ndarray, target: StationTarget, shape: xr.Variable) -> Any:
    """Flag the tidy cells that hold a station that is an outlier."""
    grid = target.layout.grid
    outliers = outliers.reshape(-1, len(points))
    cells = target.cells_of(points)
    if not shape.chunks:
        return _flagged_block(outliers, np.arange(grid.shape[0]), np.arange(grid.shape[1]), cells)
    import dask.array as da

    rows, columns = (da.arange(sum(sizes), chunks=(sizes,)) for sizes in target.layout.tidy(shape).chunks[-2:])
    operands = (da.asarray(outliers).rechunk((1, -1)), "sn", rows, "y", columns, "x")
    block = partial(_flagged_block, cells=cells)
    return da.blockwise(block, "syx", *operands, concatenate=True, meta=np.empty((0, 0, 0), bool))


def station_problem(
    variable: StationVariable,
    target: StationTarget,
    coords: Mapping[Hashable, xr.Variable],
    options: Options,
    chunks: Chunks = None,
) -> tuple[Problem, xr.Variable, xr.Variable | None]:
    """Return the problem of one variable, the template of its result, and the mask on that template."""
    name, source, stations = variable
    slices = dict(zip(stations.values.dims[:-1], stations.values.shape[:-1], strict=True))
    sizes = slices | {dim: target.frame.obj.sizes[dim] for dim in target.layout.dims}
    count = options.settings.realizations
    shape = template(sizes, _result_chunks(sizes, target.frame, chunks, count or 1))
    check_members_fit(shape, count, np.float64, InPython('Pass chunks="auto" for a lazy result', "Use a lazy result"))
    inside = _resolve_mask(options.mask, target.frame, coords, shape, name)
    problem = Problem(
        _degrade(stations.values, options.degradation, options.along),
        target.layout.grid,
        _domain(inside, target.frame, options.settings.barrier),
        steps=station_steps(coords, slices, options.along),
        circle=Circle.around(source.values, stations.period, f'"{name}"') if stations.period else None,
        label="The table",
        signed=is_signed(source, name),
        draws=draws_for(name, slices, coords) if options.settings.realizations else Draws(),
        points=stations.points,
        target_chunks=target.layout.tidy(shape).chunks if shape.chunks else None,
        **build_station_auxiliaries(stations, options.covariates, target, coords, shape),
    )
    return problem, shape, inside


class _Component(NamedTuple):
    """The tidy result of one component of a vector. `along_grid` is None if its labels stay as they are."""

    result: Result
    number: int
    along_grid: bool | None


def _solve_pairs(
    variables: Sequence[StationVariable],
    target: StationTarget,
    coords: Mapping[Hashable, xr.Variable],
    options: Options,
    chunks: Chunks,
) -> dict[Hashable, _Component]:
    """Solve every pair among the variables, and return its components by name."""
    by_name = {variable.name: variable for variable in variables}
    components: dict[Hashable, _Component] = {}
    for pair, angle, station_angle, along_grid in find_station_pairs(variables, target, options):
        first, second = (station_problem(by_name[name], target, coords, options, chunks)[0] for name in pair.names)
        results = solve_vectors_with_bar(VectorProblem((first, second), angle, station_angle), options, pair.label)
        components |= {name: _Component(results[k], k, along_grid) for k, name in enumerate(pair.names)}
    return components


def _grid_variable(
    variable: StationVariable,
    target: StationTarget,
    coords: Mapping[Hashable, xr.Variable],
    options: Options,
    chunks: Chunks,
    component: _Component | None,
) -> tuple[dict[Hashable, xr.Variable], dict[str, xr.Variable]]:
    """Grid one variable, with its standard error and outliers if they are asked for, and return its report too."""
    name, source, stations = variable
    layout = target.layout
    problem, shape, inside = station_problem(variable, target, coords, options, chunks)

    def restore(layer: Layer, tidy: Any) -> Any:
        if layer.kind == "flag":
            return _restore(_flagged_cells(tidy, stations.points, target, shape), layout, shape, None, _FLAG)
        return _restore(
            tidy, layout, members_template(shape, len(tidy)) if layer is MEMBERS else shape, inside, source.dtype
        )

    result = (component.result if component else solve_with_bar(problem, options, f'"{name}"')).map(restore)
    estimate = wrap_on_new_grid(source, shape.dims, result.estimate)
    if component and component.along_grid is not None:
        label_direction(estimate, component.number, component.along_grid)
    ancillaries = ancillary_variables(estimate, name, result)
    variables = {name: main_variable(estimate, result)} | ancillaries
    if (flags := variables.get(f"{name}_{OUTLIERS.name}")) is not None:
        flags.attrs["long_name"] = f"cells that hold {flags.attrs['long_name']}"
    covariates = target_covariates(options.covariates, target)
    units, transform = text(estimate, "units"), options.settings.transform
    return variables, labelled_report(result.report, covariates, shape.dims[:-2], layout, units, transform)


def _check_names(groups: Sequence[Observations], rest: xr.Dataset, options: Options) -> None:
    """Refuse a variable whose name the result needs for a coordinate or an added layer."""
    values = [name for rows in groups for name in rows.variables]
    reserved: list[Hashable] = list(rest.coords)
    reserved += [f"{name}_standard_error" for name in values if options.settings.standard_error]
    reserved += [f"{name}_outlier" for name in values if options.settings.robust]
    reserved += [provenance.theta_name(name) for name in values if options.record]
    if clash := [name for name in values if name in reserved]:
        raise InputError(
            f"The result needs the name {listed(clash)} for something else. Rename it, or leave it out of ",
            Argument("values"),
            ".",
        )


def sort_observations(inputs: StationInputs) -> tuple[xr.Dataset, list[StationVariable], list[int]]:
    """Return the coordinates of the slices, each variable at its stations, and each group's number of places."""
    groups, target, request, options = inputs
    places = [target.places(rows) for rows in groups]
    axes = slice_axes(groups, [place for _, place in places], request.pooling, request.time is not None)
    rest = groups[0].rest.assign_coords(
        {axis.coordinate.dims[0]: axis.coordinate for group_entry in axes for axis in group_entry}
    )
    check_name_is_free(rest, options.settings.realizations)
    rest = rest.assign_coords(member_coords(options.settings.realizations))
    sorted_into = [axis.coordinate.dims[0] for group_entry in axes for axis in group_entry]
    shared = [
        dim for rows in groups for group_entry in rows.variables.values() for dim in group_entry.dims if dim != rows.dim
    ]
    check_station_along([*sorted_into, *shared], options.along)
    variables = [
        StationVariable(name, rows.variables[name], stations)
        for rows, group_places, group_axes in zip(groups, places, axes, strict=True)
        for name, stations in merged_stations(rows, group_places, group_axes, request, options)
    ]
    return rest, variables, [len(points) for points, _ in places]


def grid_observations(inputs: StationInputs, chunks: Chunks = None) -> Gridded:
    """Estimate the observations on the target."""
    groups, target, request, options = inputs
    rest, variables, place_counts = sort_observations(inputs)
    _check_names(groups, rest, options)
    coords = dict(rest.coords.variables)
    results: dict[Hashable, xr.Variable] = {}
    thetas = {}
    reports = {}
    components = _solve_pairs(variables, target, coords, options, chunks)
    for variable in variables:
        layers, report = _grid_variable(variable, target, coords, options, chunks, components.get(variable.name))
        results |= layers
        thetas[provenance.theta_name(variable.name)] = report["theta"]
        slice_dims = [dim for dim in report["theta"].dims if dim in coords and dim not in report]
        reports[variable.name] = xr.Dataset(report, {dim: coords[dim] for dim in slice_dims})

    rest = rest.assign_coords(thetas if options.record else {})
    if isinstance(target.frame, MeshFrame):
        dataset = on_mesh(target.frame, results, rest, False, list(results))
    else:
        dataset = on_grid(target.frame, results, rest, mapping_of(target.frame))
    dataset.attrs = {"Conventions": "CF-1.8"} | fresh_attrs(rest.attrs)
    if options.record:
        dataset.attrs = provenance.with_history(dataset.attrs, "grid", options.call)
    return Gridded(dataset, reports, reading_of(groups, place_counts, target, dataset, request, options))
