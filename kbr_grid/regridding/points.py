"""Points as the target: the rows of a table, or the places along one dim of a Dataset."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from kbr_grid.cf.grid.frames import Frame
from kbr_grid.cf.grid.grid_mapping import is_grid_mapping
from kbr_grid.cf.grid.targets import (
    LATITUDE,
    LONGITUDE,
)
from kbr_grid.cf.labels.axes import Labels
from kbr_grid.cf.mesh.conventions import meshes_of
from kbr_grid.cf.mesh.frames import Folding, MeshFrame
from kbr_grid.cf.mesh.meshes import Mesh
from kbr_grid.core.errors import InputError, InPython

LABEL = "the target"
POINT_DIM = "point"


def _column(values: pd.Series) -> np.ndarray:
    """Return a table's column in a type that NetCDF can hold."""
    if isinstance(values.dtype, pd.DatetimeTZDtype):
        return values.dt.tz_convert(None).to_numpy()
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biufmM":
        return values.to_numpy()
    if pd.api.types.is_numeric_dtype(values):
        return values.to_numpy(float, na_value=np.nan) if values.hasnans else np.array(values.tolist())
    return np.array(["" if pd.isna(value) is True else str(value) for value in values], dtype=object)


def _points_frame(points: xr.Dataset, mesh: Mesh) -> MeshFrame:
    assert mesh.positions is not None
    stated = np.isfinite(points[mesh.positions[0]].values) & np.isfinite(points[mesh.positions[1]].values)
    if mesh.sphere and (np.isnan(mesh.centres[0]) & stated).sum() * 2 > stated.sum():
        raise InputError(
            f'Most of the points\' positions, "{mesh.positions[0]}" and "{mesh.positions[1]}", are not latitude and '
            "longitude. Check that they are not swapped; if they are projected, convert them to degrees."
        )
    return MeshFrame.of_folding(Folding.in_one_row(mesh), points, LABEL, is_points=True)


def _replace_remedy(error: InputError) -> InputError:
    """Replace the remedy in the table reader's error, since it may name arguments that only `grid` has."""
    if not error.arguments:
        return error
    before = "".join(map(str, error.parts[: error.parts.index(error.arguments[0])]))
    return InputError(
        before.rpartition(". ")[0] or before,
        '. A table of points needs a header, with columns such as "lat" and "lon", or "x" and "y"',
        InPython(". Read it with pandas, and pass the DataFrame with those names", ", best as plain CSV in UTF-8"),
        ".",
    )


def table_points(table: pd.DataFrame | Path, source: Frame, geometry: str | None) -> MeshFrame:
    """Make a point of every row of a table, with all its columns as coordinates."""
    from kbr_grid.io.tables.targets import placed_table
    from kbr_grid.io.tables.text.names import variable_names

    on_earth = source.layout.grid.space.sphere or bool(source.projection or source.geographic_names)
    try:
        placed = placed_table(table, prefer_degrees=on_earth and geometry != "plane")
    except InputError as error:
        raise _replace_remedy(error) from None
    frame = placed.frame
    if not len(frame):
        raise InputError("The table has no row. Give it one for each point.")
    # Plain x and y are in whatever the source is in.
    follows = not placed.units and source.layout.kind == "geographic"
    sphere = geometry == "sphere" or (geometry is None and (placed.units == "degrees" or follows))
    dim = POINT_DIM
    columns = {name: _column(frame.iloc[:, k]) for k, name in enumerate(variable_names(list(frame.columns)))}
    levels = [frame.index.get_level_values(k) for k in range(frame.index.nlevels)]
    if len(levels) == 1 and levels[0].name not in (None, *frame.columns, *placed.names):
        dim = str(levels[0].name)
    elif len(levels) == 1 and levels[0].name is None and not frame.index.equals(pd.RangeIndex(len(frame))):
        levels = [levels[0].rename(dim)]
    columns = {str(level.name): _column(level.to_series()) for level in levels if level.name is not None} | columns
    coords = {name: xr.Variable(dim, values) for name, values in columns.items()}
    names = variable_names(placed.names)
    for k, (name, values) in enumerate(zip(names, (placed.y, placed.x), strict=True)):
        plane = {"units": placed.units} if placed.units else {}
        attrs = {key: value for key, value in (LATITUDE, LONGITUDE)[k].items() if key != "axis"} if sphere else plane
        coords[name] = xr.Variable(dim, values, attrs)
    points = xr.Dataset(coords=coords)
    return _points_frame(points, Mesh(points.variables, dim, sphere, (names[0], names[1])))


def dataset_points(like: xr.Dataset | xr.DataArray, mesh: Mesh) -> MeshFrame:
    """Make points of a Dataset's positions.

    Variables along their dim, such as names and heights, become coordinates.
    """
    variables = like.variables if isinstance(like, xr.Dataset) else like.coords.variables
    along = {name: variable.to_base_variable() for name, variable in variables.items() if variable.dims == (mesh.dim,)}
    if mesh.dim in along and isinstance(like.indexes.get(mesh.dim), pd.MultiIndex):
        del along[mesh.dim]
    points = xr.Dataset({name: variable for name, variable in variables.items() if is_grid_mapping(variable)}, along)
    return _points_frame(points, mesh)


def one_point(like: xr.Dataset | xr.DataArray) -> xr.Dataset | xr.DataArray:
    """Convert scalar positions, as `.sel` leaves them, to a list of one point. Return any other object unchanged."""
    if like.sizes and Labels(like).positions:
        return like
    scalars = {name: coord.variable.set_dims(POINT_DIM) for name, coord in like.coords.items() if not coord.ndim}
    listed = xr.Dataset(coords=scalars)
    return listed if meshes_of(listed) else like
