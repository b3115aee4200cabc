"""One call of `derivatives`: which variables are scalars and which are pairs, and the Dataset of the results."""

from __future__ import annotations

from collections.abc import Hashable

import xarray as xr

from kbr_grid.adapters.options import Options
from kbr_grid.cf.grid.frames import with_positions_read
from kbr_grid.cf.grid.grid_mapping import is_grid_mapping
from kbr_grid.cf.grid.layout import find_layout
from kbr_grid.cf.grid.vector_frames import shared_layout
from kbr_grid.cf.labels.attributes import text
from kbr_grid.cf.labels.axes import Labels, quoted
from kbr_grid.cf.output.provenance import with_history
from kbr_grid.cf.values.fields import Field, checked_object, fields_of
from kbr_grid.cf.values.variables import quantities
from kbr_grid.cf.values.vectors import Vectors, find_pairs
from kbr_grid.core.errors import Argument, InputError, InputTypeError, InPython
from kbr_grid.differentiation.fields import Differentiator, gap_warning

_SCALAR_ENDINGS = ("dx", "dy", "gradient")
_VECTOR_ENDINGS = ("vorticity", "divergence")


def _as_dataset(
    obj: xr.Dataset | xr.DataArray, options: Options, vectors: Vectors
) -> tuple[xr.Dataset, list[Hashable]]:
    """Return the input as a Dataset, and the names of the variables to differentiate."""
    checked_object(obj)
    if isinstance(obj, xr.Dataset):
        return obj, quantities(obj, options.variables, dims=options.dims, mask=options.mask)
    for argument, value in (("variables", options.variables), ("vectors", vectors or None)):
        if value is not None:
            raise InputTypeError(Argument(argument), " is for a Dataset, and this is a DataArray. Leave it out.")
    return obj.drop_vars([obj.name], errors="ignore").coords.to_dataset().assign({obj.name: obj.variable}), [obj.name]


def _grid_description(ds: xr.Dataset) -> xr.Dataset:
    """Return the coordinates of a Dataset, with their bounds, its 2-D positions and its grid mappings."""
    kept = {text(variable, "bounds") for variable in ds.variables.values()} | set(Labels(ds).geographic)
    return ds.drop_vars([name for name in ds.data_vars if name not in kept and not is_grid_mapping(ds.variables[name])])


def differentiate(obj: xr.Dataset | xr.DataArray, options: Options, vectors: Vectors) -> xr.Dataset:
    """Return the derivatives of the chosen variables of `obj`."""
    ds, names = _as_dataset(obj, options, vectors)
    pairs = find_pairs(ds, vectors, among=None if vectors else names)
    components = [name for pair in pairs for name in pair.names]
    scalars = [name for name in names if name not in components]
    where: dict = {"dims": options.dims, "periodic": options.periodic, "geometry": options.geometry}
    for pair in pairs:
        shared_layout(ds, pair, **where)
    positions = [position for name in (*scalars, *components) for position in find_layout(ds, name, **where).positions]
    ds = with_positions_read(ds, [*positions, *Labels(ds).geographic])
    fields = {field.name: field for field in fields_of(ds, [*scalars, *components], mask=options.mask, **where)}

    gaps = gap_warning()
    by_grid: dict[object, Differentiator] = {}

    def differentiator(field: Field) -> Differentiator:
        key = field.layout.dims, field.layout.positions, text(field.variable, "grid_mapping")
        if key not in by_grid:
            by_grid[key] = Differentiator.of(ds, field, options.geometry == "plane", gaps)
        return by_grid[key]

    results: dict[Hashable, xr.Variable] = {}
    for name in scalars:
        prefix = "" if name is None else f"{name}_"
        layers = differentiator(fields[name]).of_scalar(fields[name])
        results |= {prefix + ending: layer for ending, layer in zip(_SCALAR_ENDINGS, layers, strict=True)}
    for pair in pairs:
        prefix = f"{pair.x}_{pair.y}_" if len(pairs) > 1 else ""
        layers = differentiator(fields[pair.x]).of_pair(pair, [fields[name] for name in pair.names])
        results |= {prefix + ending: layer for ending, layer in zip(_VECTOR_ENDINGS, layers, strict=True)}

    grid = _grid_description(ds)
    if taken := [name for name in results if name in grid.variables]:
        raise InputError(
            f"The result needs the name {quoted(taken)}, which a coordinate has. Rename that",
            InPython(" with .rename()"),
            ".",
        )
    result = grid.assign(results)
    attrs = obj.attrs if isinstance(obj, xr.Dataset) else {key: obj.attrs[key] for key in {"history"} & set(obj.attrs)}
    result.attrs = with_history(attrs, "derivatives", options.call) if options.record else dict(attrs)
    return result
