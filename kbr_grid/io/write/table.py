"""Write values at points as a CSV table in UTF-8, with a row for each point and slice."""

from __future__ import annotations

import math
import re
from collections.abc import Hashable
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from kbr_grid.cf.labels.axes import quoted
from kbr_grid.cf.mesh.conventions import meshes_of
from kbr_grid.core.errors import InputError
from kbr_grid.io.write.streaming import FillIn
from kbr_grid.io.write.writing import in_memory

MAX_ROWS = 100_000_000
ROWS_AT_ONCE = 200_000
# A spreadsheet runs a cell that starts with this pattern as a formula, unless it is just a number.
_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@＝＋－＠]")
_NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?")


def as_text(value: object) -> str:
    """Escape text that a spreadsheet would run as a formula, by a leading apostrophe."""
    words = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    return f"'{words}" if _FORMULA.match(words) and not _NUMBER.fullmatch(words) else words


def _cells(variable: xr.Variable) -> xr.Variable:
    """Format a variable's values for the table. The dates of all rows share one form."""
    values = variable.values
    if values.dtype.kind == "M":
        values = pd.Series(values.ravel()).astype(str).where(~np.isnat(values.ravel()), "").to_numpy(object)
    elif values.dtype.kind in "OSUT":
        values = np.array([as_text(value) for value in values.ravel()], dtype=object)
    elif values.dtype.kind in "iu" and "_FillValue" in variable.attrs:
        values = np.where(values == variable.attrs["_FillValue"], "", values.astype(object))
    return xr.Variable(variable.dims, values.reshape(variable.shape))


def _columns(ds: xr.Dataset) -> tuple[list[Hashable], list[Hashable]]:
    """Return the table's dims, with the points last, and its columns."""
    meshes = meshes_of(ds)
    if not meshes:
        raise InputError(
            "A CSV file holds values at points, and the target is a grid. End the output in .nc, .zarr or .tif."
        )
    describing = {name for mesh in meshes.values() for name in mesh.describing}
    fields = [name for name in ds.data_vars if set(ds[name].dims) & set(meshes) and name not in describing]
    widest = max(fields, key=lambda name: ds[name].ndim)
    dims = sorted(ds[widest].dims, key=lambda dim: dim in meshes)
    if odd := [name for name in fields if not set(ds[name].dims) <= set(dims)]:
        raise InputError(
            f'{quoted(odd)} and "{widest}" have different dims, so they fit into no one table. Write them one by one, '
            "with --var."
        )
    slices = [dim for dim in dims[:-1] if dim in ds.coords]
    points = [name for name, coord in ds.coords.items() if coord.dims == (dims[-1],)]
    return dims, [*slices, *points, *fields]


def write_table(ds: xr.Dataset, hidden: Path, fill_in: FillIn) -> None:
    """Write a CSV table whose columns are the slices' coordinates, the points' own columns and the variables."""
    dims, names = _columns(ds)
    shape = [ds.sizes[dim] for dim in dims]
    if math.prod(shape) > MAX_ROWS:
        raise InputError(
            f"The table would have {math.prod(shape):,} rows, and the limit is {MAX_ROWS:,}. End the output in .nc."
        )
    # A dim without a coordinate is counted, so that the rows can be told apart.
    counted = {dim: np.arange(ds.sizes[dim]) for dim in dims[:-1] if dim not in ds.coords}
    ds = in_memory(ds[names], fill_in).assign_coords(counted)
    sizes = dict(zip(dims, shape, strict=True))
    columns = {as_text(name): _cells(ds.variables[name]).set_dims(sizes).values for name in (*counted, *names)}
    with hidden.open("w", encoding="utf-8", newline="") as file:
        for start in range(0, max(math.prod(shape), 1), ROWS_AT_ONCE):
            rows = np.unravel_index(np.arange(start, min(start + ROWS_AT_ONCE, math.prod(shape))), shape)
            part = pd.DataFrame({name: values[rows] for name, values in columns.items()})
            part.to_csv(file, index=False, header=start == 0, lineterminator="\r\n")
