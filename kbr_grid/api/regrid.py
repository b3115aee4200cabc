"""`regrid`: fields onto another grid, across their gaps and noise."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from kbr_grid.api.arguments import Bounds
from kbr_grid.api.degrade import degraded
from kbr_grid.api.options import Circular, Covariates, Method, Options, SampleError
from kbr_grid.cf import provenance
from kbr_grid.cf.axes import Labels
from kbr_grid.cf.fields import Field, checked_object
from kbr_grid.cf.frames import Frame, meet, with_positions_read
from kbr_grid.cf.labels import text
from kbr_grid.cf.layout import Periodic
from kbr_grid.cf.masks import Mask, resolved_mask
from kbr_grid.cf.on_grid import chunks_of, fresh_attrs, grid_coords, mapping_of, moved, on_grid
from kbr_grid.cf.provenance import Gridded
from kbr_grid.cf.targets import Resolution, at_resolution, check_size, checked_target
from kbr_grid.cf.variables import Variables

_CARRIED = "carried over from the source's cells; the error of interpolating between them is not included"


def _sources(obj: Any, options: Options) -> tuple[Any, list[Field], Any]:
    """The object with its positions in memory, its fields, and the reason if the mask is not on their grid."""
    mask, unmasked = options.mask, replace(options, mask=None)
    found = unmasked.fields(obj)
    positions = [name for field in found for name in field.layout.positions]
    obj = with_positions_read(obj, positions)
    if isinstance(mask, xr.DataArray):
        # Only its positions may tell a mask on the target from one on a source of the same shape.
        mask = with_positions_read(mask, [name for name in positions if name in mask.coords])
    try:
        return obj, replace(options, mask=mask).fields(obj), None
    except ValueError as misfit:
        return obj, unmasked.fields(obj), misfit


def _target(source: Frame, like: Any, steps: tuple[float, float] | None, options: Options) -> Frame:
    dims, geometry = options.dims, options.geometry
    if steps is not None:
        like, layout = at_resolution(source, steps), source.layout
        dims = layout.positions if layout.grid.curvilinear else layout.dims
        geometry = "sphere" if layout.grid.space.sphere else "plane"
    try:
        target = Frame.of(like, "the target", dims if dims and set(dims) <= set(like.dims) else None, geometry=geometry)
    except ValueError as error:
        raise ValueError(f"The target's grid cannot be used. {error}") from None
    check_size(*target.layout.grid.shape)
    return target


def _target_mask(mask: Any, misfit: ValueError, obj: Any, target: Frame, shape: xr.Variable, name: Any) -> Any:
    """A mask that is not on the source's grid, on the target's."""
    coords = {dim: obj.coords[dim].variable for dim in shape.dims if dim in obj.coords} | grid_coords(target)
    if isinstance(mask, str):
        if mask not in target.held or mask in Labels(obj).variables:
            raise misfit
        mask = target.obj[mask]
    try:
        inside = resolved_mask(mask, xr.Dataset(coords=coords), shape, target.layout, name)
    except ValueError as error:
        raise ValueError(
            f"The mask suits neither grid. For the source's: {misfit}\nFor the target's: {error}"
        ) from None
    return None if inside is None else inside.data


def regrid_with_report(
    obj: Gridded, options: Options, like: xr.Dataset | xr.DataArray | None = None, resolution: Resolution | None = None
) -> tuple[Gridded, dict[Hashable, xr.Dataset]]:
    """The result of `regrid`, and for each variable the report on filling its source. They share one graph."""
    from kbr_grid.api.regrid_field import Crossing
    from kbr_grid.engine.gridded import REPORT

    checked_object(obj)
    steps, settings = checked_target(like, resolution), options.settings
    if settings.standard_error and isinstance(obj, xr.DataArray):
        raise ValueError("standard_error=True adds a second variable, so it needs a Dataset. Call .to_dataset() first.")

    obj, fields, misfit = _sources(obj, options)
    frames = [Frame(obj, field.layout, field.label, field.name) for field in fields]
    target = _target(frames[0], like, steps, options)
    crossings: dict[Any, Crossing] = {}
    results: dict[Any, xr.Variable] = {}
    reports = {}
    for field, frame in zip(fields, frames, strict=True):
        grid = (field.layout.dims, field.layout.positions, frame.mapping)
        if grid not in crossings:
            own = steps is not None and field.layout.kind == fields[0].layout.kind
            crossings[grid] = Crossing(
                meet(frame, target, own or options.geometry == "plane"), target, settings.max_distance
            )
        if chunks_of(target) and not field.variable.chunks:
            field = replace(field, variable=field.variable.chunk())
        name, shape = field.name, crossings[grid].template(field)
        inside = None if misfit is None else _target_mask(options.mask, misfit, obj, target, shape, name)
        *arrays, report = crossings[grid].rebuild(obj, degraded(field, options.degradation), options, shape)
        if inside is not None:
            arrays = [None if data is None else np.where(inside, data, data.dtype.type(np.nan)) for data in arrays]
        results[name] = result = moved(field.variable, shape.dims, arrays[0])
        if settings.standard_error:
            error_name, error = provenance.standard_error_of(result, name, arrays[1])
            error.attrs["comment"] = _CARRIED
            results[error_name] = error
        reports[name] = provenance.report_variables(
            report, REPORT, field.slice_dims, field.layout, text(result, "units")
        )

    # A target that names no projection, and was taken to share the source's, gets the source's.
    inherits = steps is not None or target.layout.kind != "geographic"
    inherits &= next(iter(crossings.values())).same_frame and not (steps and fields[0].layout.grid.curvilinear)
    mapping = mapping_of(target) or (mapping_of(frames[0], own_grid=False) if inherits else None)
    call = {"like": like, "variables": options.variables, "resolution": resolution, **options.call}
    return _assembled(obj, frames, target, mapping, results, reports, call)


def _assembled(
    obj: Any,
    frames: list[Frame],
    target: Frame,
    mapping: tuple[Hashable, xr.Variable] | None,
    results: dict[Any, xr.Variable],
    reports: dict[Any, dict[str, xr.Variable]],
    call: dict[str, Any],
) -> tuple[Any, dict[Hashable, xr.Dataset]]:
    as_array = isinstance(obj, xr.DataArray)
    whole = obj.coords.to_dataset() if as_array else obj
    horizontal = {dim for frame in frames for dim in frame.layout.dims}
    thetas = {provenance.theta_name(name): report["theta"] for name, report in reports.items()}
    stale = {frame.mapping for frame in frames} | {*results}
    rest = whole.drop_vars([key for key, held in whole.variables.items() if horizontal & {*held.dims} or key in stale])
    if taken := [name for name in thetas if name in rest.dims or name in target.layout.dims]:
        raise ValueError(f'The result records θ as "{taken[0]}", and that name is in use. Rename it with .rename().')
    plain = {key: held for key, held in rest.coords.variables.items() if key not in thetas}
    rest = rest.assign_coords(thetas)
    rest.encoding = {key: value for key, value in rest.encoding.items() if key == "unlimited_dims"}
    result: Any
    if as_array:
        key = object()
        result = on_grid(target, {key: results[obj.name]}, rest, mapping, as_array=True)[key]
        result.name = obj.name
    else:
        result = on_grid(target, results, rest, mapping)
        rest.encoding["unlimited_dims"] = {dim for dim in rest.encoding.get("unlimited_dims", ()) if dim in rest.dims}
        result.attrs, result.encoding = fresh_attrs(obj.attrs), rest.encoding
    result.attrs = provenance.with_history(result.attrs, "regrid", call)
    return result, {
        name: xr.Dataset(
            report,
            {key: held for key, held in plain.items() if {*held.dims} <= {*report["theta"].dims} and key not in report},
        )
        for name, report in reports.items()
    }


def regrid(
    obj: Gridded,
    like: xr.Dataset | xr.DataArray | None = None,
    variables: Variables = None,
    *,
    resolution: Resolution | None = None,
    frac: float = 1.0,
    noise: float = 0.0,
    seed: int = 0,
    denoise: bool | None = None,
    method: Method = None,
    theta: float | None = None,
    order: int | None = None,
    mask: Mask = None,
    max_distance: float | None = None,
    bounds: Bounds | None = None,
    dims: Sequence[Hashable] | None = None,
    periodic: Periodic = None,
    geometry: str | None = None,
    standard_error: bool = False,
    along: Hashable | None = None,
    covariates: Covariates = None,
    sample_error: SampleError = None,
    robust: bool = False,
    barrier: bool = False,
    circular: Circular = None,
    record: bool = True,
    progress: bool | None = None,
) -> Gridded:
    """Put gridded fields on another grid, across their gaps and noise.

    The source is filled as by `fill`. It is then averaged where the target is coarser, and interpolated where it is
    finer. This is not conservative remapping. Every NaN is a gap, land too: for a sea field, pass `mask`.

    Parameters
    ----------
    obj : Dataset or DataArray
        The field or fields. It is not changed.
    like : Dataset or DataArray, optional
        An object on the target grid: regular, uneven or curvilinear. Its coordinates are enough.
    variables : str or list of str, optional
        Dataset only. By default, every gridded variable that holds a measured quantity. Other variables on the
        source's grid, such as masks and flags, are left out.
    resolution : float or (dy, dx), optional
        In place of `like`: the spacing of a regular grid over the source, in its coordinates' units (degrees on the
        sphere).
    frac, noise, seed, denoise, method, theta, order, bounds, dims, periodic, geometry
        As for `fill`. They act on the source's grid; `bounds` holds for the result too.
    mask : DataArray, array or str, optional
        True where the field exists. On the source's grid, other cells are not used, and a target cell that lies
        mostly on them is NaN; "observed" is every cell that is valid in at least one slice. On the target's grid,
        the whole source is filled and used, and the result is NaN outside the mask.
    max_distance : float, optional
        Leave empty the target cells farther than this from any sample: km on the sphere, else the source
        coordinates' units.
    standard_error : bool, default False
        Dataset only: add ``<name>_standard_error``, that of the filled source carried to the target. It does not
        include the error of interpolating between the source's cells.

    Returns
    -------
    Dataset or DataArray
        On the target's coordinates, bounds and grid mapping, and NaN outside the source's footprint. It is lazy if
        `obj` or `like` is, with the chunks of `like` if that has any. 2-D positions are read at once.

    Examples
    --------
    >>> import numpy as np, xarray as xr, kbr_grid
    >>> y, x = np.arange(6.0), np.arange(8.0)
    >>> field = xr.DataArray(10 * y[:, None] + x**2, coords={"y": y, "x": x})
    >>> fine = kbr_grid.regrid(field, resolution=0.5)
    >>> fine.shape, round(float(fine.sel(y=2.5, x=3.5)), 2)
    ((11, 15), 37.25)
    >>> kbr_grid.regrid(field, resolution=2).values[0]
    array([ 5.5, 11.5, 25.5, 47.5])
    """
    return regrid_with_report(obj, Options.of(locals()), like, resolution)[0]
