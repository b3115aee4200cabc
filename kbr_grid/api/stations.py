"""Scattered observations onto a grid."""

from __future__ import annotations

import math
import warnings
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from kbr_grid.api.arguments import Degradation
from kbr_grid.api.degrade import factors
from kbr_grid.api.options import Options
from kbr_grid.cf import provenance
from kbr_grid.cf.frames import Frame, unit_factor
from kbr_grid.cf.labels import text
from kbr_grid.cf.layout import Layout
from kbr_grid.cf.masks import Mask, resolved_mask
from kbr_grid.cf.observations import Observations, merged, places, times
from kbr_grid.cf.on_grid import chunks_of, fresh_attrs, grid_coords, mapping_of, moved, on_grid, template
from kbr_grid.cf.targets import around_points, check_fits_in_memory, check_size
from kbr_grid.grids.grid import Grid

# With chunks="auto", a result of more values than this is lazy, in chunks of this side.
LAZY_FROM, SIDE = 2**24, 1024


def _in_degrees(seen: Observations, like: Frame | None, geometry: str | None) -> bool:
    """Whether the positions are latitude and longitude. Plain x and y are in whatever the target is in."""
    if geometry not in (None, "plane", "sphere"):
        raise ValueError(f'geometry must be "plane", "sphere" or None (found from the names); got {geometry!r}.')
    if geometry is None and like is not None and like.layout.kind == "rotated" and not seen.units:
        raise ValueError(
            "The target has a rotated pole, and the stations' positions are not named as latitude and longitude. "
            'Pass geometry="sphere" if that is what they are, or geometry="plane" if they are rotated too.'
        )
    follows = not seen.units and like is not None and like.layout.kind == "geographic"
    degrees = geometry == "sphere" or (geometry is None and (seen.units == "degrees" or follows))
    if degrees and (np.abs(seen.y).max() > 90 or np.abs(seen.x).max() > 720):
        remedy = (
            "The target is in degrees, so convert them, or grid them with resolution= first."
            if follows
            else 'If they are swapped, name them with x="NAME" and y="NAME"; if projected, pass geometry="plane".'
        )
        raise ValueError(
            f"The stations' positions are not latitude and longitude: y runs from {seen.y.min():g} to "
            f"{seen.y.max():g}, and x from {seen.x.min():g} to {seen.x.max():g}. {remedy}"
        )
    return degrees


def _around(seen: Observations, steps: tuple[float, float], degrees: bool) -> Frame:
    names = seen.names or (("lat", "lon") if degrees else ("y", "x"))
    attrs = [{"axis": axis} | ({"units": seen.units} if seen.units not in ("", "degrees") else {}) for axis in "YX"]
    like = around_points(seen.y, seen.x, steps, degrees, names, attrs)
    return Frame.of(like, "the target", dims=names, geometry="sphere" if degrees else "plane")


def _like(like: xr.Dataset | xr.DataArray, geometry: str | None) -> Frame:
    try:
        target = Frame.of(like, "the target", geometry=geometry if geometry == "plane" else None)
    except ValueError as error:
        raise ValueError(f"The target's grid cannot be used. {error}") from None
    check_size(*target.layout.grid.shape)
    if geometry == "sphere" and not (target.layout.grid.space.sphere or target.sheets or target.projection):
        return Frame.of(like, "the target", geometry=geometry)
    return target


def _warn_if_elsewhere(points: np.ndarray, grid: Grid) -> None:
    """Stations in other units than the target's would give a smooth and meaningless field."""
    some = grid.window(*(slice(None, None, math.ceil(size / 64)) for size in grid.shape))
    cells, stations = grid.space.embed(some.points().reshape(-1, 2)), grid.space.embed(points)
    cells = cells[np.isfinite(cells).all(axis=1)]
    if len(cells) < 2 or len(stations) < 2:
        return
    ours, theirs = (float(np.linalg.norm(np.ptp(cloud, axis=0))) for cloud in (cells, stations))
    apart = np.maximum(stations.min(axis=0) - cells.max(axis=0), cells.min(axis=0) - stations.max(axis=0))
    if apart.max() > min(ours, theirs) or (theirs < ours / 200 and not grid.space.sphere):
        warnings.warn(
            "The stations lie far from most of the target's cells. Check that both have the same units and "
            "projection, and that x and y are not swapped.",
            stacklevel=5,
        )


def _chunks(sizes: dict[Hashable, int], target: Frame, chunks: Any) -> dict[Hashable, Any] | None:
    dims = target.layout.dims
    horizontal: Any = chunks_of(target)
    if chunks is not None and not isinstance(chunks, str):
        horizontal = dict(zip(dims, np.broadcast_to(chunks, 2).tolist(), strict=True))
    elif horizontal is None and chunks == "auto" and math.prod(sizes.values()) > LAZY_FROM:
        horizontal = dict.fromkeys(dims, SIDE)
    elif chunks not in (None, "auto"):
        raise ValueError(f'chunks must be "auto", a number of cells or (rows, columns); got {chunks!r}.')
    if horizontal is None:
        check_fits_in_memory(list(sizes.values()), 'Pass chunks="auto" for a lazy result, or choose a coarser target.')
        return None
    return dict.fromkeys(sizes, 1) | horizontal


def _inside(mask: Mask, target: Frame, coords: dict[Any, xr.Variable], shape: xr.Variable, name: Hashable) -> Any:
    """The mask on the result's dims. It is lazy only if both it and the result are."""
    if isinstance(mask, str):
        if mask not in target.held:
            choices = ", ".join(f'"{key}"' for key, held in target.held.items() if held.ndim >= 2) or "none"
            raise ValueError(
                f'mask="{mask}" names no variable of the target (it has {choices}). '
                "Pass like= with a mask on it, or a DataArray on the target's grid."
            )
        mask = target.obj[mask]
    shape = shape if getattr(mask, "chunks", None) else template(shape.sizes, None)
    return resolved_mask(mask, xr.Dataset(coords=coords | grid_coords(target)), shape, target.layout, name)


def _domain(inside: xr.Variable | None, target: Frame, shape: xr.Variable) -> Any:
    """The cells to estimate, as (rows, columns) or (slices, rows, columns). A lazy mask is applied afterwards."""
    if inside is None or inside.chunks:
        return None
    tidy = target.layout.tidy(inside)
    if math.prod(tidy.shape[:-2]) == 1:
        return tidy[(0,) * (tidy.ndim - 2)]
    return np.broadcast_to(tidy, (*shape.shape[:-2], *tidy.shape[-2:])).reshape(-1, *tidy.shape[-2:])


def _restored(tidy: Any, layout: Layout, shape: xr.Variable, inside: xr.Variable | None, dtype: np.dtype) -> Any:
    data = layout.restore_data(tidy.reshape(*shape.shape[:-2], *layout.grid.shape).astype(dtype), shape)
    return data if inside is None else np.where(inside.data, data, dtype.type(np.nan))


def _degraded(values: np.ndarray, how: Degradation) -> np.ndarray:
    """The same draw for every slice, by each place's rank in (y, x) order."""
    count = values.shape[-1]
    return values * factors(np.zeros(1, int), np.arange(count), count, how, values.dtype) if how else values


def grid_observations(
    seen: Observations,
    like: xr.Dataset | xr.DataArray | None,
    steps: tuple[float, float] | None,
    options: Options,
    chunks: Any = None,
) -> tuple[xr.Dataset, dict[Hashable, xr.Dataset]]:
    """The observations on the grid of `like`, or on one with these `steps`, and each variable's report."""
    from kbr_grid.engine.gridded import REPORT
    from kbr_grid.engine.stations import rebuild_from_points

    how, settings = options.degradation, options.settings
    mask, geometry = options.mask, options.geometry
    target = None if like is None else _like(like, geometry)
    degrees = _in_degrees(seen, target, geometry)
    if target is None:
        assert steps is not None
        target = _around(seen, steps, degrees)
    layout = target.layout
    if degrees:
        layout = replace(layout, grid=target.on_earth("the stations, which are in degrees"), length_units="km")
    elif layout.grid.space.sphere:
        raise ValueError(
            f"The stations' positions are in {seen.units}, and the target is in degrees. Convert them to latitude "
            "and longitude, or grid them with resolution= first."
        )
    factor = 1.0 if degrees or seen.units == "degrees" else unit_factor(seen.units, layout.length_units)
    points, place = places(seen.y * factor, seen.x * factor, degrees)
    _warn_if_elsewhere(points, layout.grid)

    when = times(seen)
    rest = seen.rest if when is None else seen.rest.assign_coords({when[0].dims[0]: when[0]})
    coords = dict(rest.coords.variables)
    results, thetas, reports = {}, {}, {}
    for name, rows in seen.variables.items():
        values = merged(rows, seen.dim, place, when)
        slices = dict(zip(values.dims[:-1], values.shape[:-1], strict=True))
        sizes = slices | {dim: target.obj.sizes[dim] for dim in layout.dims}
        shape = template(sizes, _chunks(sizes, target, chunks))
        inside = _inside(mask, target, coords, shape, name)
        rebuilt = rebuild_from_points(
            points,
            _degraded(values.values.reshape(-1, len(points)), how),
            _domain(inside, target, shape),
            layout.grid,
            settings,
            layout.tidy(shape).chunks[-2:] if shape.chunks else None,
        )
        results[name] = result = moved(rows, shape.dims, _restored(rebuilt.estimate, layout, shape, inside, rows.dtype))
        if settings.standard_error:
            error = _restored(rebuilt.standard_error, layout, shape, inside, rows.dtype)
            results.update([provenance.standard_error_of(result, name, error)])
        table = {key: column.reshape(tuple(slices.values())) for key, column in rebuilt.report.items()}
        report = provenance.report_variables(table, REPORT, tuple(slices), layout, text(result, "units"))
        thetas[provenance.theta_name(name)] = report["theta"]
        reports[name] = xr.Dataset(report, {dim: coords[dim] for dim in slices if dim in coords and dim not in report})

    dataset = on_grid(target, results, rest.assign_coords(thetas), mapping_of(target))
    dataset.attrs = provenance.with_history({"Conventions": "CF-1.8"} | fresh_attrs(rest.attrs), "grid", options.call)
    return dataset, reports
