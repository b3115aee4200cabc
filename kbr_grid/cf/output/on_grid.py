"""A result on the target's grid: the target's coordinates, bounds and grid mapping, and nothing stale of the source."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from kbr_grid.cf.grid.frames import Frame
from kbr_grid.cf.labels.attributes import text
from kbr_grid.cf.labels.axes import quoted
from kbr_grid.core.errors import InputError, InPython

_STALE_ENCODING = (
    *("chunks", "chunksizes", "contiguous", "original_shape", "preferred_chunks", "shards", "source"),
    *("coordinates", "grid_mapping", "cell_measures", "ancillary_variables"),
)
# Attributes that describe the source's grid, or name variables that lie on it.
_STALE_ATTRS = re.compile(
    r"coordinates|grid_mapping|cell_measures|ancillary_variables|_ChunkSizes|featureType|transform|res"
    r"|geospatial_(lat|lon|bounds).*|(northern|southern|eastern|western)most_\w+|(spatial|grid)_resolution"
    r"|GRIB_(N[xy]?|numberOfPoints|grid\w+|[ij](Direction|Scans|Points)\w+|l\w+itudeOf\w+|pl)"
    r"|CDI_grid_\w+|number_of_grid_\w+|uuidOfHGrid|grid_file_uri|on_a_sphere|sphere_radius|is_periodic"
)


class GridMapping(NamedTuple):
    """A grid mapping variable. rioxarray finds one only if it `is_coord`."""

    name: Hashable
    variable: xr.Variable
    is_coord: bool


def fresh_attrs(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    return {key: value for key, value in attrs.items() if not _STALE_ATTRS.fullmatch(str(key))}


def wrap_on_new_grid(source: xr.Variable, dims: Sequence[Hashable], data: Any) -> xr.Variable:
    """Wrap new data with those attrs and that encoding of `source` that still hold on another grid."""
    encoding = {key: value for key, value in source.encoding.items() if key not in _STALE_ENCODING}
    attrs = fresh_attrs(source.attrs)
    if "mesh" in attrs:  # UGRID links a variable to its topology by this attribute.
        attrs = {key: value for key, value in attrs.items() if key not in ("mesh", "location")}
    return xr.Variable(dims, data, attrs, encoding)


def template(sizes: Mapping[Hashable, int], chunks: Mapping[Hashable, Any] | None) -> xr.Variable:
    """Make a placeholder with the result's shape, and its chunks if it is lazy. It takes no memory."""
    shape = tuple(sizes.values())
    if chunks is None:
        return xr.Variable(tuple(sizes), np.broadcast_to(np.float32(0), shape))
    import dask.array as da

    return xr.Variable(tuple(sizes), da.zeros(shape, dtype=np.float32, chunks=tuple(chunks[dim] for dim in sizes)))


def chunks_of(target: Frame) -> dict[Hashable, tuple[int, ...]] | None:
    """Return the chunks of the target's horizontal dims, if it is lazy."""
    dims = target.layout.dims
    lazy = (
        variable
        for variable in (*target.fields, *target.held.values())
        if variable.chunks and set(dims) <= set(variable.dims)
    )
    return next(({dim: variable.chunksizes[dim] for dim in dims} for variable in lazy), None)


def grid_coords(target: Frame) -> dict[Hashable, xr.Variable]:
    """Return the coordinates along the target's horizontal dims."""
    dims = set(target.layout.dims)
    coords = {}
    positions = {*target.layout.positions, *(target.geographic_names or ())}
    for name, variable in target.held.items():
        if name in positions:
            # Positions may be repeated along a time of the target's own, as WRF's are.
            coords[name] = variable.isel({dim: 0 for dim in variable.dims if dim not in dims})
        elif name in target.obj.coords and variable.dims and set(variable.dims) <= dims:
            coords[name] = variable.copy(deep=False)
    return coords


def on_grid(
    target: Frame,
    fields: Mapping[Any, xr.Variable],
    rest: xr.Dataset,
    mapping: GridMapping | None,
    as_array: bool = False,
) -> xr.Dataset:
    """Add `fields` and the target's coordinates, bounds and grid mapping to `rest`, which has no horizontal dim.

    A DataArray holds no bounds, and its grid mapping only as a coordinate: `as_array` prepares for that.
    """
    coords = grid_coords(target)
    extras: dict[Hashable, xr.Variable] = {}
    for coord in coords.values():
        name = text(coord, "bounds")
        if name in target.held and not as_array:
            extras[name] = _with_free_dims(target.held[name], target.layout.dims, rest.sizes)
        else:
            coord.attrs.pop("bounds", None)
            coord.encoding.pop("bounds", None)
    as_coords = {name for name in extras if name in target.obj.coords}
    if mapping is not None:
        extras[mapping.name] = mapping.variable
        as_coords |= {mapping.name} if as_array or mapping.is_coord else set()
        for field in fields.values():
            # xarray writes a coordinate as a grid mapping only if it is named in the encoding.
            (field.encoding if mapping.name in as_coords else field.attrs)["grid_mapping"] = mapping.name
    rest = rest.drop_vars([name for name in extras if name in rest.variables and not rest[name].ndim])
    check_names([*target.layout.dims, *coords, *extras], [*rest.variables, *rest.dims, *fields])
    result = rest.assign_coords(coords | {name: extras[name] for name in as_coords})
    return result.assign({**fields, **{name: variable for name, variable in extras.items() if name not in as_coords}})


def _with_free_dims(bounds: xr.Variable, dims: Sequence[Hashable], taken: Mapping[Hashable, int]) -> xr.Variable:
    """Rename the vertex dim of some bounds if another of that name, such as the time's, has a different length."""
    free = [
        dim if dim in dims or taken.get(dim, size) == size else f"{dim}_{size}" for dim, size in bounds.sizes.items()
    ]
    return xr.Variable(free, bounds.data, bounds.attrs, bounds.encoding)


def check_names(target_names: Sequence[Hashable], source_names: Sequence[Hashable]) -> None:
    if clash := [name for name in dict.fromkeys(target_names) if name in source_names]:
        raise InputError(
            f"The target's grid uses the name {quoted(clash)}, which the data has for something else. "
            "Rename one of them first",
            InPython(", with .rename()"),
            ".",
        )


def mapping_of(frame: Frame, own_grid: bool = True) -> GridMapping | None:
    """Return a frame's grid mapping. If it is for another grid, the attributes specific to this grid are dropped."""
    if frame.mapping is None:
        return None
    variable = frame.held[frame.mapping].copy(deep=False)
    if not own_grid:
        variable.attrs.pop("GeoTransform", None)
    return GridMapping(frame.mapping, variable.isel(dict.fromkeys(variable.dims, 0)), frame.mapping in frame.obj.coords)
