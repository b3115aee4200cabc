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

from kbr_grid.adapters.options import Options
from kbr_grid.cf.grid.frames import Frame
from kbr_grid.cf.grid.grid_mapping import is_grid_mapping
from kbr_grid.cf.grid.targets import (
    Resolution,
    around_points,
    at_resolution,
    check_size,
    checked_resolution,
    refuse_target,
    with_covering_bounds,
)
from kbr_grid.cf.labels.attributes import is_time
from kbr_grid.cf.labels.axes import Labels
from kbr_grid.cf.mesh.conventions import MESH_DIMS, meshes_of
from kbr_grid.cf.mesh.frames import Folding, MeshFrame, describe_mesh
from kbr_grid.cf.mesh.meshes import Mesh
from kbr_grid.core.errors import Argument, InputError, parts_of
from kbr_grid.regridding.grids.cell_bounds import own_cells
from kbr_grid.regridding.points import LABEL, dataset_points, one_point, table_points
from kbr_grid.regridding.schemes import BY_AREA, Scheme, name_scheme
from kbr_grid.regridding.selection import on_meshes, refuse_healpix, source_meshes
from kbr_grid.remap.geometry.outlines import extent_of

Like: TypeAlias = xr.Dataset | xr.DataArray | pd.DataFrame | str | os.PathLike[str] | None


def open_target(like: str | os.PathLike[str]) -> xr.Dataset | xr.DataArray | Path:
    """Open the target that a path or a name stands for. A table stays a path, since the source decides its columns."""
    from kbr_grid.io.formats import existing_path, sniff
    from kbr_grid.io.read import cdo_grids
    from kbr_grid.io.read.opening import open_dataset

    path = Path(like).expanduser()
    if not path.exists() and (grid := cdo_grids.named_grid(os.fspath(like))) is not None:
        return grid
    if not path.exists() and not path.suffix and path.name == os.fspath(like):
        raise FileNotFoundError(
            f'"{like}" is neither a file nor one of the grid names of CDO that are known here: r360x180, global_0.5, '
            'F128, t63grid, zonal_2, lon=10_lat=50 and their like. For another, write a file with "cdo -f nc '
            'const,0,NAME grid.nc", and name that.'
        )
    if "://" in os.fspath(like) or sniff(existing_path(path)) not in ("text", "an Excel workbook", None):
        return open_dataset(like)
    return cdo_grids.described_grid(path) if cdo_grids.is_description(path) else path


def main_mesh(obj: xr.Dataset | xr.DataArray, meshes: dict[Hashable, Mesh], options: Options) -> Mesh:
    """Return the mesh that most of the model's fields lie on.

    A grid file's variables do not count against its cells.
    """
    if isinstance(obj, xr.DataArray):
        return next(iter(meshes.values()))
    selection = on_meshes(obj, meshes, options, categories=False)
    in_time = [mesh for name, mesh in selection.items() if any(map(is_time, obj.variables[name].dims))]
    of_cells = [mesh for dim, mesh in meshes.items() if "cell" in str(dim).lower()]
    return max(meshes.values(), key=(in_time or of_cells or list(selection.values())).count)


def _find_mesh(like: xr.Dataset | xr.DataArray, options: Options) -> Mesh | None:
    """Find the mesh or the points of an object that has no grid."""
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
            return cls(open_target(like), None)
        if steps is None and not isinstance(like, xr.Dataset | xr.DataArray | pd.DataFrame):
            refuse_target(like, "a Dataset, a DataArray, a DataFrame of points, a file or one of CDO's grid names")
        return cls(like, steps)

    def frame(self, source: Frame, options: Options, scheme: Scheme) -> Frame:
        """Return the target's frame for this source."""
        if self.steps is not None:
            return _at_resolution(source, self.steps, scheme)
        try:
            frame = self._given(source, options, scheme)
        except ValueError as error:
            raise InputError("The target's grid cannot be used. ", *parts_of(error)) from None
        if scheme in BY_AREA and isinstance(frame, MeshFrame) and frame.is_points:
            raise InputError(
                name_scheme(scheme),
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
            return table_points(like, source, options.geometry)
        assert like is not None
        refuse_healpix(like)
        like = one_point(like)
        if (mesh := _find_mesh(like, options)) is None:
            dims = options.dims if options.dims and set(options.dims) <= set(like.dims) else None
            return Frame.of(like, LABEL, dims, geometry=options.geometry)
        if not mesh.sphere and not mesh.units and source.layout.kind == "geographic" and options.geometry is None:
            mesh = replace(mesh, sphere=not any(map(is_grid_mapping, mesh.variables.values())))
        # Centres alone are taken for cells only where cells are needed, and if their dim is named as a model's.
        is_inferred = scheme in BY_AREA and MESH_DIMS.fullmatch(str(mesh.dim).lower())
        if mesh.is_stations or not (mesh.states_cells or mesh.rings or is_inferred):
            return dataset_points(like, mesh)
        return MeshFrame.of_folding(Folding.in_one_row(mesh), describe_mesh(like, mesh), LABEL)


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
