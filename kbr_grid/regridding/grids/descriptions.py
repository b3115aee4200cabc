"""Grid descriptions: small Datasets in memory that define a grid fully, and from which its frame is rebuilt."""

from __future__ import annotations

import json
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from kbr_grid.cf.grid.frames import Frame, Labelled, in_memory
from kbr_grid.cf.grid.layout import find_layout
from kbr_grid.cf.labels.attributes import is_time, text
from kbr_grid.cf.mesh.conventions import meshes_of, vertices_of
from kbr_grid.cf.mesh.frames import Folding, MeshFrame, describe_mesh
from kbr_grid.cf.mesh.meshes import Mesh
from kbr_grid.cf.output.on_grid import GridMapping, grid_coords, mapping_of
from kbr_grid.core.errors import InputError

_READING = "kbr_grid_reading"
"""The attribute that says, in JSON, how the variables were read as a grid."""
_PLACEHOLDER = "kbr_grid_cells"
_KEPT_ENCODING = ("dtype", "_FillValue", "units", "calendar")


def _detach(variable: xr.Variable) -> xr.Variable:
    """Load a variable, and drop the encoding that ties it to its file."""
    read = in_memory(variable)
    attrs = {**variable.attrs, **{key: variable.encoding[key] for key in ("bounds",) if key in variable.encoding}}
    attrs.pop("coordinates", None)
    is_packed = {"scale_factor", "add_offset"} & set(variable.encoding)
    encoding = {key: variable.encoding[key] for key in _KEPT_ENCODING if key in variable.encoding and not is_packed}
    return xr.Variable(read.dims, read.values, attrs, encoding if variable.dtype.kind in "fiuM" else {})


def _grid_variables(frame: Frame) -> tuple[dict[Hashable, xr.Variable], dict[Hashable, xr.Variable]]:
    """Return a structured grid's coordinates, and its bounds."""
    coords = grid_coords(frame)
    names: list[Hashable] = [name for coord in coords.values() if (name := text(coord, "bounds"))]
    names += [f"{name}_b" for name in coords]
    for pair in (frame.geographic_names, frame.layout.positions if frame.layout.grid.curvilinear else None):
        names += (pair and vertices_of(frame.held, pair, frame.layout.dims)) or ()
    bounds = {name: frame.held[name] for name in names if name in frame.held}
    dims = frame.layout.dims
    return coords, {
        name: variable.isel({dim: 0 for dim in variable.dims if dim not in dims and is_time(dim)})
        for name, variable in bounds.items()
    }


def description_of(frame: Frame, mapping: GridMapping | None = None) -> xr.Dataset:
    """Collect all that describes a frame's grid in a Dataset. If `mapping` is given, it replaces the grid mapping."""
    layout = frame.layout
    reading: dict[str, Any] = {"geometry": {"geographic": "sphere", "rotated": None}.get(layout.kind, "plane")}
    if isinstance(frame, MeshFrame):
        coords = dict(frame.description.coords.variables)
        others = dict(frame.description.data_vars.variables)
        attrs = dict(frame.description.attrs)
        reading |= {"dim": frame.mesh.dim, "points": frame.mesh.positions if frame.is_points else None}
    else:
        coords, others = _grid_variables(frame)
        attrs = {}
        reading["sizes"] = [[dim, frame.obj.sizes[dim]] for dim in layout.dims]
        reading["periodic"] = [dim for dim, period in zip(layout.dims, layout.grid.space.period, strict=True) if period]
        reading["positions"] = [name for name in (*layout.positions, *(frame.geographic_names or ())) if name]
        coords |= {name: others.pop(name) for name in list(others) if name in frame.obj.coords}
    if mapping := mapping or mapping_of(frame):
        others.pop(mapping.name, None)
        (coords if mapping.is_coord else others)[mapping.name] = mapping.variable
        reading["grid_mapping"] = mapping.name
    elif definition := frame.projection.get("crs_wkt"):
        reading["crs_wkt"] = definition
    return xr.Dataset(
        {name: _detach(variable) for name, variable in others.items()},
        {name: _detach(variable) for name, variable in coords.items()},
        attrs | {_READING: json.dumps(reading, default=str)},
    )


def frame_of(description: xr.Dataset, label: str, is_source: bool) -> Frame:
    """Rebuild a frame from the Dataset that `description_of` made."""
    reading = json.loads(description.attrs[_READING])
    geometry = reading["geometry"]
    if "dim" in reading:
        description = description.copy()
        del description.attrs[_READING]
        if reading["points"]:
            mesh = Mesh(description.variables, reading["dim"], geometry == "sphere", tuple(reading["points"]))
        else:
            mesh = meshes_of(description, geometry)[reading["dim"]]
        folding = Folding(mesh, mesh.in_rows) if is_source else Folding.in_one_row(mesh)
        return MeshFrame.of_folding(folding, description, label, is_points=bool(reading["points"]))
    dims, shape = zip(*reading["sizes"], strict=True)
    attrs = {key: reading[key] for key in ("grid_mapping", "crs_wkt") if key in reading}
    attrs["coordinates"] = " ".join(reading["positions"])
    obj = description.assign({_PLACEHOLDER: xr.Variable(dims, np.broadcast_to(np.int8(0), shape), attrs)})
    layout = find_layout(obj, _PLACEHOLDER, dims=dims, periodic=reading["periodic"] or None, geometry=geometry)
    return Frame(obj, layout, label, _PLACEHOLDER)


def check_uuid(obj: Labelled, grid: xr.Dataset) -> None:
    """Refuse ICON output whose grid identifier differs from that of the grid file."""
    data_uuid = obj.attrs.get("uuidOfHGrid")
    grid_uuid = grid.attrs.get("uuidOfHGrid")
    if data_uuid and grid_uuid and data_uuid != grid_uuid:
        raise InputError(
            f"The data are on another grid: their uuidOfHGrid is {data_uuid}, and the grid's is {grid_uuid}. "
            "Use the grid that the model ran on."
        )


def with_dims_of(obj: Labelled, sizes: Mapping[Hashable, int]) -> Labelled:
    """Rename the horizontal dims of data that hold no positions to the names that a grid uses.

    Models name a dim otherwise in the two files, as ICON's "cell" and "ncells", so a dim is also matched by its size.
    """
    renamed: dict[Hashable, Hashable] = {}
    for dim, size in sizes.items():
        free = [candidate for candidate in obj.dims if candidate not in (*sizes, *renamed) and not is_time(candidate)]
        alike = [candidate for candidate in free if obj.sizes[candidate] == size]
        if dim not in obj.dims and len(alike) == 1:
            renamed[alike[0]] = dim
    result = obj.rename(renamed)
    shared = [dim for dim in sizes if dim in result.dims]
    if not shared or any(result.sizes[dim] != sizes[dim] for dim in shared):
        grid, data = (", ".join(f'{size:,} along "{dim}"' for dim, size in each.items()) for each in (sizes, obj.sizes))
        raise InputError(
            f"The data are on another grid: its cells are {grid}, and the data have {data}. Use the grid that the "
            "model ran on."
        )
    return result


def meshes_of_file(grid: xr.Dataset, name: str) -> tuple[xr.Dataset, dict[Hashable, int]]:
    """Load the description of the meshes in a model's grid file. Also return the sizes of their dims."""
    meshes = meshes_of(grid)
    if not meshes:
        raise InputError(f'"{name}" describes no mesh: no dim has a latitude and a longitude. Name the grid file.')
    parts = [describe_mesh(grid, mesh) for mesh in meshes.values()]
    variables = {name: variable for part in parts for name, variable in part.variables.items()}
    whole = xr.Dataset(variables, attrs=parts[0].attrs).set_coords([name for part in parts for name in part.coords])
    return whole.compute(), {dim: mesh.size for dim, mesh in meshes.items()}


def with_meshes(ds: xr.Dataset, grid: xr.Dataset, sizes: Mapping[Hashable, int]) -> xr.Dataset:
    """Add the result of `meshes_of_file` to data whose mesh is in a separate file."""
    check_uuid(ds, grid)
    ds = with_dims_of(ds, sizes)
    clashing = [dim for dim, size in grid.sizes.items() if ds.sizes.get(dim, size) != size]
    grid = grid.rename_dims({dim: f"{dim}_of_grid" for dim in clashing})
    merged = ds.drop_vars([name for name in grid.variables if name in ds.variables])
    return merged.assign_coords(grid.coords.variables).assign(grid.data_vars.variables).assign_attrs(grid.attrs)
