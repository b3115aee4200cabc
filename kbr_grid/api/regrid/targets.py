"""The target: another object's grid or mesh, points, a file of any of these, a grid of CDO's, or a resolution."""

from __future__ import annotations

import os
from collections.abc import Hashable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from kbr_grid.api.options import Options
from kbr_grid.api.regrid.schemes import BY_AREA, Scheme, named
from kbr_grid.api.regrid.sources import on_meshes, source_meshes
from kbr_grid.cf.axes import Labels
from kbr_grid.cf.cell_bounds import own_cells
from kbr_grid.cf.frames import Frame
from kbr_grid.cf.grid_mapping import is_grid_mapping
from kbr_grid.cf.labels import is_time
from kbr_grid.cf.mesh_conventions import MESH_DIMS, meshes_of
from kbr_grid.cf.mesh_frames import Folding, MeshFrame, described_mesh
from kbr_grid.cf.meshes import Mesh
from kbr_grid.cf.targets import (
    LATITUDE,
    LONGITUDE,
    Resolution,
    around_points,
    at_resolution,
    check_size,
    checked_resolution,
    refuse_target,
    with_covering_bounds,
)
from kbr_grid.core.errors import Argument, InputError, parts_of
from kbr_grid.remap.outlines import extent_of

Like: TypeAlias = xr.Dataset | xr.DataArray | pd.DataFrame | str | os.PathLike[str] | None

LABEL = "the target"
POINT_DIM = "point"


def opened_target(like: str | os.PathLike[str]) -> xr.Dataset | xr.DataArray | Path:
    """What a path or a name stands for. A table stays a path, since the source decides which of its columns count."""
    from kbr_grid.io.formats import existing_path, sniff
    from kbr_grid.io.read import cdo_grids
    from kbr_grid.io.read.opening import open_dataset

    path = Path(like).expanduser()
    if not path.exists() and (grid := cdo_grids.named_grid(os.fspath(like))) is not None:
        return grid
    if "://" in os.fspath(like) or sniff(existing_path(path)) not in ("text", "an Excel workbook", None):
        return open_dataset(like)
    return cdo_grids.described_grid(path) if cdo_grids.is_description(path) else path


def main_mesh(obj: xr.Dataset | xr.DataArray, meshes: dict[Hashable, Mesh], options: Options) -> Mesh:
    """The mesh that most of the model's fields lie on. A grid file's variables do not count against its cells."""
    if isinstance(obj, xr.DataArray):
        return next(iter(meshes.values()))
    found = on_meshes(obj, meshes, options, categories=False)
    in_time = [mesh for name, mesh in found.items() if any(map(is_time, obj.variables[name].dims))]
    of_cells = [mesh for dim, mesh in meshes.items() if "cell" in str(dim).lower()]
    return max(meshes.values(), key=(in_time or of_cells or list(found.values())).count)


def _column(values: pd.Series) -> np.ndarray:
    """A table's column in a type that NetCDF can hold."""
    if isinstance(values.dtype, pd.DatetimeTZDtype):
        return values.dt.tz_convert(None).to_numpy()
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biufmM":
        return values.to_numpy()
    if pd.api.types.is_numeric_dtype(values):
        return values.to_numpy(float, na_value=np.nan) if values.hasnans else np.array(values.tolist())
    return np.array(["" if pd.isna(value) is True else str(value) for value in values], dtype=object)


def _table_points(table: pd.DataFrame | Path, source: Frame, geometry: str | None) -> MeshFrame:
    """Every row of a table as a point, with all its columns as coordinates."""
    from kbr_grid.io.tables.targets import placed_table

    on_earth = source.layout.grid.space.sphere or bool(source.projection or source.geographic_names)
    placed = placed_table(table, prefer_degrees=on_earth and geometry != "plane")
    frame = placed.frame
    if not len(frame):
        raise InputError("The table has no row. Give it one for each point.")
    # Plain x and y are in whatever the source is in.
    follows = not placed.units and source.layout.kind == "geographic"
    sphere = geometry == "sphere" or (geometry is None and (placed.units == "degrees" or follows))
    dim = POINT_DIM
    columns = {str(name).replace("/", "_"): _column(frame.iloc[:, k]) for k, name in enumerate(frame.columns)}
    levels = [frame.index.get_level_values(k) for k in range(frame.index.nlevels)]
    if len(levels) == 1 and levels[0].name not in (None, *frame.columns, *placed.names):
        dim = str(levels[0].name)
    elif len(levels) == 1 and levels[0].name is None and not frame.index.equals(pd.RangeIndex(len(frame))):
        levels = [levels[0].rename(dim)]
    columns = {str(level.name): _column(level.to_series()) for level in levels if level.name is not None} | columns
    coords = {name: xr.Variable(dim, values) for name, values in columns.items()}
    names = tuple(str(name).replace("/", "_") for name in placed.names)
    for k, (name, values) in enumerate(zip(names, (placed.y, placed.x), strict=True)):
        plane = {"units": placed.units} if placed.units else {}
        attrs = {key: value for key, value in (LATITUDE, LONGITUDE)[k].items() if key != "axis"} if sphere else plane
        coords[name] = xr.Variable(dim, values, attrs)
    points = xr.Dataset(coords=coords)
    return _points(points, Mesh(points.variables, dim, sphere, (names[0], names[1])))


def _points(points: xr.Dataset, mesh: Mesh) -> MeshFrame:
    assert mesh.positions is not None
    stated = np.isfinite(points[mesh.positions[0]].values) & np.isfinite(points[mesh.positions[1]].values)
    if mesh.sphere and (np.isnan(mesh.centres[0]) & stated).sum() * 2 > stated.sum():
        raise InputError(
            f'Most of the points\' positions, "{mesh.positions[0]}" and "{mesh.positions[1]}", are not latitude and '
            "longitude. Check that they are not swapped; if they are projected, convert them to degrees."
        )
    return MeshFrame.of_folding(Folding.in_one_row(mesh), points, LABEL, is_points=True)


def _dataset_points(like: xr.Dataset | xr.DataArray, mesh: Mesh) -> MeshFrame:
    """Points with all that lies along their dim alone, such as names and heights, as coordinates."""
    held = like.variables if isinstance(like, xr.Dataset) else like.coords.variables
    along = {name: variable.to_base_variable() for name, variable in held.items() if variable.dims == (mesh.dim,)}
    if mesh.dim in along and isinstance(like.indexes.get(mesh.dim), pd.MultiIndex):
        del along[mesh.dim]
    points = xr.Dataset({name: variable for name, variable in held.items() if is_grid_mapping(variable)}, along)
    return _points(points, mesh)


def _one_point(like: xr.Dataset | xr.DataArray) -> xr.Dataset | xr.DataArray:
    """Scalar positions, as `.sel` leaves them, as a list of one point. Any other object comes back as it is."""
    if like.sizes and Labels(like).positions:
        return like
    scalars = {name: coord.variable.set_dims(POINT_DIM) for name, coord in like.coords.items() if not coord.ndim}
    listed = xr.Dataset(coords=scalars)
    return listed if meshes_of(listed) else like


def _listing(like: xr.Dataset | xr.DataArray, options: Options) -> Mesh | None:
    """The mesh or the points of an object that has no grid."""
    neutral = replace(options, variables=None, dims=None, mask=None, covariates=None, sample_error=None)
    if meshes := source_meshes(like, neutral):
        return main_mesh(like, meshes, neutral)
    meshes = meshes_of(like, options.geometry)
    labels = Labels(like)
    on_grid = [name for name in labels.positions if not set(labels.variables[name].dims) <= set(meshes)]
    has_grid = {labels.roles[name].direction for name in on_grid} == {"y", "x"}
    return None if has_grid or not meshes else next(iter(meshes.values()))


@dataclass(frozen=True, eq=False)
class Target:
    """The target as it was given: an object, the path of a table, or the `steps` of a regular grid."""

    like: xr.Dataset | xr.DataArray | pd.DataFrame | Path | None
    steps: tuple[float, float] | None

    @classmethod
    def of(cls, like: Like, resolution: Resolution | None) -> Target:
        steps = checked_resolution(like, resolution)
        if isinstance(like, str | os.PathLike):
            return cls(opened_target(like), None)
        if steps is None and not isinstance(like, xr.Dataset | xr.DataArray | pd.DataFrame):
            refuse_target(like, "a Dataset, a DataArray, a DataFrame of points, a file or one of CDO's grid names")
        return cls(like, steps)

    def frame(self, source: Frame, options: Options, scheme: Scheme) -> Frame:
        """The target's frame for this source."""
        if self.steps is not None:
            return _at_resolution(source, self.steps, scheme)
        try:
            frame = self._given(source, options, scheme)
        except ValueError as error:
            raise InputError("The target's grid cannot be used. ", *parts_of(error)) from None
        if scheme in BY_AREA and isinstance(frame, MeshFrame) and frame.is_points:
            raise InputError(
                named(scheme),
                " needs cells, and the target is a list of points, which have no area. Use ",
                Argument("scheme", "nearest"),
                " for the value of the cell at each point, or the default scheme to interpolate.",
            )
        if not isinstance(frame, MeshFrame):
            check_size(*frame.layout.grid.shape)
        return frame

    def _given(self, source: Frame, options: Options, scheme: Scheme) -> Frame:
        like = self.like
        if isinstance(like, pd.DataFrame | Path):
            return _table_points(like, source, options.geometry)
        assert like is not None
        like = _one_point(like)
        if (mesh := _listing(like, options)) is None:
            dims = options.dims if options.dims and set(options.dims) <= set(like.dims) else None
            return Frame.of(like, LABEL, dims, geometry=options.geometry)
        if not mesh.sphere and not mesh.units and source.layout.kind == "geographic" and options.geometry is None:
            mesh = replace(mesh, sphere=not any(map(is_grid_mapping, mesh.variables.values())))
        # Centres alone are taken for cells only where cells are needed, and if their dim is named as a model's.
        is_inferred = scheme in BY_AREA and MESH_DIMS.fullmatch(str(mesh.dim).lower())
        if mesh.is_stations or not (mesh.states_cells or mesh.rings or is_inferred):
            return _dataset_points(like, mesh)
        return MeshFrame.of_folding(Folding.in_one_row(mesh), described_mesh(like, mesh), LABEL)


def _at_resolution(source: Frame, steps: tuple[float, float], scheme: Scheme) -> Frame:
    layout = source.layout
    sphere = layout.grid.space.sphere
    geometry = "sphere" if sphere else "plane"
    if not layout.grid.curvilinear:
        return Frame.of(at_resolution(source, steps, covering=scheme in BY_AREA), LABEL, layout.dims, geometry=geometry)
    placed = np.isfinite(layout.grid.y)
    y = layout.grid.y[placed]
    x = layout.grid.x[placed]
    if scheme in BY_AREA or isinstance(source, MeshFrame):
        y, x = extent_of(own_cells(source), y, x)
    names = layout.positions
    if isinstance(source, MeshFrame) or source.is_unprojected:
        names = ("lat", "lon") if sphere else ("y", "x")
    attrs = [{"axis": axis} | ({"units": layout.length_units} if layout.length_units else {}) for axis in "YX"]
    grid = around_points(y, x, steps, sphere, names, attrs)
    if scheme in BY_AREA:
        grid = with_covering_bounds(grid, steps, y, sphere)
    return Frame.of(grid, LABEL, names, geometry=geometry)
