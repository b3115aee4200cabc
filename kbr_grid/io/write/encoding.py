"""How a Dataset is laid out in the files that we write."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from kbr_grid.cf.labels.attributes import text
from kbr_grid.cf.output.provenance import theta_name

# These keys of an encoding say what the numbers mean. The others only describe how the input file stored them.
_STORED_NUMBERS = ("dtype", "_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned", "units")
_MEANING = (
    *(*_STORED_NUMBERS, "calendar"),
    *("grid_mapping", "bounds", "climatology", "cell_measures", "formula_terms", "char_dim_name"),
)
_CHUNK_CELLS = 2**20
# CF 1.9 is the first version with 64-bit integers and strings, both of which xarray writes.
_CONVENTIONS = "CF-1.9"
# CF 1.11 is the first version that includes UGRID's meshes.
_MESH_CF_VERSION = (1, 11)


def _attribute(value: Any) -> Any:
    """Convert a value to one that NetCDF can hold. Zarr and GeoTIFF attributes may be booleans, None or nested."""
    if isinstance(value, bool | np.bool_):
        return np.int8(value)
    if isinstance(value, str | bytes | int | float | np.number):
        return value
    if isinstance(value, list | tuple | np.ndarray):
        if all(isinstance(item, str) for item in np.ravel(np.array(value, dtype=object))):
            return np.ravel(value).tolist()
        if all(isinstance(item, int | float | np.number) for item in np.atleast_1d(np.array(value, dtype=object))):
            return np.asarray(value) * 1
    return json.dumps(value, default=str)


def _attributes(attrs: dict[Any, Any]) -> dict[str, Any]:
    return {re.sub(r"[/\x00-\x1f]", "_", str(key)): _attribute(value) for key, value in attrs.items()}


def _chunk_evenly(variable: xr.Variable) -> xr.Variable:
    """Rechunk so that each dask block covers whole chunks of the file, which are then compressed only once."""
    chunks = variable.chunks or ()
    if all(len(set(sizes[:-1])) <= 1 and sizes[-1] <= sizes[0] for sizes in chunks):
        return variable
    return variable.chunk({dim: max(sizes) for dim, sizes in zip(variable.dims, chunks, strict=True)})


def _stored_chunks(variable: xr.Variable) -> tuple[int, ...]:
    """Choose the file's chunk: a dask block, divided from the first dim on until it has about a million cells."""
    chunk = [sizes[0] for sizes in variable.chunks] if variable.chunks else list(variable.shape)
    for axis, size in enumerate(chunk):
        wanted = max(1, _CHUNK_CELLS // math.prod(chunk[axis + 1 :]))
        if size > wanted:
            is_split = size < variable.shape[axis]
            chunk[axis] = next(part for part in range(wanted, 0, -1) if not is_split or size % part == 0)
    return tuple(chunk)


def _encoding(variable: xr.Variable, describes: bool, zarr: bool) -> dict[str, Any]:
    encoding = {key: variable.encoding[key] for key in _MEANING if key in variable.encoding}
    is_packed = bool({"scale_factor", "add_offset"} & set(encoding))
    as_integers = np.issubdtype(encoding.get("dtype", float), np.integer) and (is_packed or variable.dtype.kind == "f")
    if (zarr and is_packed) or (as_integers and not {"_FillValue", "missing_value"} & set(encoding)):
        # Zarr's attributes lose the type of the scale, and without a fill value a NaN would become a number.
        encoding = {key: value for key, value in encoding.items() if key not in _STORED_NUMBERS}
    if "_FillValue" in encoding and "missing_value" in encoding:
        del encoding["missing_value"]
    if describes and "_FillValue" not in variable.attrs and not np.issubdtype(encoding.get("dtype", float), np.integer):
        # CF allows no missing value in axes and bounds, and xarray would add one.
        encoding.pop("missing_value", None)
        encoding["_FillValue"] = None
    if variable.dtype.kind in "OUST" and np.dtype(encoding.get("dtype", "O")).kind in "OUT":
        encoding.pop("dtype", None)
    if variable.ndim and variable.size and variable.dtype.kind in "biufmM":
        chunks = _stored_chunks(variable)
        encoding |= (
            {"chunks": chunks} if zarr else {"chunksizes": chunks, "zlib": True, "complevel": 1, "shuffle": True}
        )
    return encoding


def _keep_enum(variable: xr.Variable, zarr: bool) -> None:
    """Where an enum cannot be written as one, keep the meaning of its values as CF flags.

    Zarr has no enums, and netCDF refuses a value that is no member, as a fill value or an unwritten cell may be.
    """
    dtype = np.dtype(variable.encoding.get("dtype", variable.dtype))
    members = (dtype.metadata or {}).get("enum")
    if not members:
        return
    fill_value = (variable.attrs | variable.encoding).get("_FillValue")
    if zarr or (variable.size and not _holds_only(variable, fill_value, list(members.values()))):
        plain = np.dtype(dtype.str)
        variable.encoding["dtype"] = plain
        if variable.dtype.metadata:
            variable.data = variable.data.view(plain)
        variable.attrs.setdefault("flag_values", _attribute(np.array(list(members.values()), plain)))
        variable.attrs.setdefault("flag_meanings", " ".join("_".join(word.split()) for word in members))
    elif variable.dtype == dtype:
        # xarray looks for the enum in the array's own type, and sees no need to convert.
        variable.data = variable.data.view(dtype)


def _holds_only(variable: xr.Variable, fill_value: float | None, members: list[int]) -> bool:
    """Tell whether every cell is a member of the enum. Only a variable without a fill value must be read."""
    if fill_value is not None:
        return fill_value in members
    return bool(np.isin(variable.data, members).all())


def _named_in_encodings(ds: xr.Dataset) -> set[str]:
    """Return the names of bounds and grid mappings, which belong in no `coordinates` attribute."""
    keys = ("bounds", "climatology", "grid_mapping")
    return {str((v.encoding | v.attrs).get(key)) for v in ds.variables.values() for key in keys}


def _coordinate_lists(ds: xr.Dataset, describing: set[Hashable]) -> dict[Hashable, str | None]:
    """Return each variable's `coordinates` attribute.

    xarray would list every coordinate whose dims fit, such as another variable's θ or height.
    """
    listed = {name: set(str(v.encoding.get("coordinates") or "").split()) for name, v in ds.variables.items()}
    listed_anywhere = set().union(*listed.values())
    theta_owners = {theta_name(name): (name, f"{name}_standard_error") for name in ds.data_vars}
    candidates = {
        str(key): set(ds.variables[key].dims) for key in ds.coords if key not in describing and " " not in str(key)
    }

    def belongs(key: str, name: Hashable) -> bool:
        if key in listed[name]:
            return True
        return name in theta_owners.get(key, (name,)) and not (listed[name] and key in listed_anywhere)

    lists = {}
    for name in ds.data_vars:
        dims = set(ds.variables[name].dims)
        lists[name] = " ".join(key for key in candidates if belongs(key, name) and candidates[key] <= dims) or None
    return lists


def _conventions(ds: xr.Dataset) -> Any:
    """Return the conventions that the Dataset names, with a version of CF that covers a UGRID mesh if it has one."""
    named = ds.attrs.get("Conventions", _CONVENTIONS)
    has_mesh = any(text(variable, "cf_role") == "mesh_topology" for variable in ds.variables.values())
    if not has_mesh or "UGRID" in str(named):
        return named
    version = re.search(r"CF[- ]?(\d+)\.(\d+)", str(named))
    if version and (int(version[1]), int(version[2])) >= _MESH_CF_VERSION:
        return named
    needed = "CF-{}.{}".format(*_MESH_CF_VERSION)
    return str(named).replace(version[0], needed) if version else f"{needed} {named}".strip()


def _needs_loading(variable: xr.Variable) -> bool:
    """Tell whether a variable must be loaded first, because xarray encodes text and times from all their values."""
    return variable.dtype.kind in "OUST" or (variable.dtype.kind in "mM" and variable.ndim < 3)


def _prepare_variable(original: xr.Variable, describes: bool, zarr: bool) -> xr.Variable:
    variable = original.to_base_variable()
    variable = (variable.compute() if _needs_loading(variable) else _chunk_evenly(variable)).copy(deep=False)
    variable.attrs = _attributes(original.attrs)
    variable.encoding = _encoding(variable, describes, zarr)
    _keep_enum(variable, zarr)
    return variable


def _assemble(ds: xr.Dataset, variables: dict[Hashable, xr.Variable]) -> xr.Dataset:
    data_vars = {name: variables[name] for name in ds.data_vars}
    ready = xr.Dataset(data_vars, {name: variables[name] for name in ds.coords}, _attributes(ds.attrs))
    unlimited = ds.encoding.get("unlimited_dims") or ()
    unlimited = [unlimited] if isinstance(unlimited, str) else unlimited
    ready.encoding["unlimited_dims"] = [dim for dim in ready.dims if dim in unlimited]
    return ready


def prepare_dataset(ds: xr.Dataset, zarr: bool) -> xr.Dataset:
    """Return a shallow copy with the chunks, compression and attributes to write."""
    describing = {*ds.dims, *_named_in_encodings(ds)}
    coordinates = _coordinate_lists(ds, describing)
    variables = {}
    for name, original in ds.variables.items():
        variable = _prepare_variable(original, name in describing, zarr)
        if name in ds.data_vars and "coordinates" not in variable.attrs:
            variable.encoding["coordinates"] = None if name in describing else coordinates[name]
        variables[name] = variable
    # xarray would compare every coordinate with every variable. Each θ is already listed where it belongs.
    listed = {key for keys in coordinates.values() for key in (keys or "").split()}
    thetas = [key for key in map(theta_name, ds.data_vars) if key in listed]
    for key in thetas:
        variables[key].encoding["coordinates"] = None
    ready = _assemble(ds.reset_coords(thetas), variables)
    ready.attrs["Conventions"] = _conventions(ready)
    return ready


def prepare_group(group: xr.Dataset, zarr: bool) -> xr.Dataset:
    """Prepare an undecoded group for copying. It gains no attribute."""
    variables = {}
    for name, original in group.variables.items():
        is_large = original.size > _CHUNK_CELLS and name not in group.dims and not _needs_loading(original)
        blocks = dict(zip(original.dims, _stored_chunks(original), strict=True)) if is_large else None
        variables[name] = _prepare_variable(
            original.chunk(blocks) if blocks else original.compute(), describes=True, zarr=zarr
        )
    return _assemble(group, variables)
