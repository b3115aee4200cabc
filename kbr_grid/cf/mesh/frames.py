"""A mesh as a curvilinear grid: its one dim is folded into rows and columns, so that all else can treat it as one."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import xarray as xr

from kbr_grid.cf.grid.frames import Frame, Labelled
from kbr_grid.cf.grid.grid_mapping import is_grid_mapping
from kbr_grid.cf.grid.layout import find_layout
from kbr_grid.cf.labels.attributes import is_time
from kbr_grid.cf.mesh.meshes import Mesh
from kbr_grid.grids.ordering import is_lazy


@dataclass(frozen=True, eq=False)
class Folding:
    """A mesh's cells arranged in rows and columns. `numbers` holds each cell's index, and -1 for padding."""

    mesh: Mesh
    numbers: np.ndarray

    @classmethod
    def in_one_row(cls, mesh: Mesh) -> Folding:
        return cls(mesh, np.arange(mesh.size)[None])

    @property
    def dims(self) -> tuple[str, str]:
        return f"{self.mesh.dim} (rows)", f"{self.mesh.dim} (columns)"

    @property
    def geometry(self) -> str:
        return "sphere" if self.mesh.sphere else "plane"

    def _positions(self) -> dict[Hashable, xr.Variable]:
        mesh = self.mesh
        attrs = [{"standard_name": f"projection_{axis}_coordinate", "units": mesh.units} for axis in "yx"]
        if mesh.sphere:
            attrs = [{"units": "degrees_north"}, {"units": "degrees_east"}]
        arrays = (np.where(self.numbers >= 0, centres[self.numbers], np.nan) for centres in mesh.centres)
        return {
            f"{mesh.dim} ({axis})": xr.Variable(self.dims, array, about)
            for axis, array, about in zip("yx", arrays, attrs, strict=True)
        }

    def variable(self, variable: xr.Variable) -> xr.Variable:
        """Fold a variable's mesh dim into rows and columns. The padding repeats a value."""
        if self.mesh.dim not in variable.dims:
            return variable
        axis = variable.get_axis_num(self.mesh.dim)
        take = partial(np.take, indices=self.numbers, axis=axis)
        data = variable.data
        if is_lazy(data):
            if data.numblocks[axis] > 1:
                data = data.rechunk({other: -1 if other == axis else "auto" for other in range(data.ndim)})
            chunks = (*data.chunks[:axis], *((size,) for size in self.numbers.shape), *data.chunks[axis + 1 :])
            meta = np.empty((0,) * len(chunks), data.dtype)
            data = data.map_blocks(take, new_axis=axis + 1, chunks=chunks, meta=meta)
        else:
            data = take(data)
        dims = (*variable.dims[:axis], *self.dims, *variable.dims[axis + 1 :])
        return xr.Variable(dims, data, variable.attrs, variable.encoding)

    def folded(self, obj: Labelled, names: Iterable[Hashable] = ()) -> Labelled:
        """Fold a DataArray, or the named variables of a Dataset. Coordinates that are not on the mesh are kept."""
        dim = self.mesh.dim
        coords = {name: entry for name, entry in obj.coords.variables.items() if dim not in entry.dims}
        coords |= self._positions()
        variables = {name: self.variable(self._variables_of(obj)[name]) for name in names}
        if isinstance(obj, xr.DataArray):
            result = xr.DataArray(self.variable(obj.variable), coords | variables, name=obj.name)
            result.encoding = obj.encoding
            return result
        mappings = {name: entry for name, entry in obj.data_vars.variables.items() if is_grid_mapping(entry)}
        as_coords = {name: entry for name, entry in variables.items() if name in obj.coords}
        as_data = {name: entry for name, entry in variables.items() if name not in obj.coords}
        return xr.Dataset(mappings | as_data, coords | as_coords, obj.attrs)

    @staticmethod
    def _variables_of(obj: xr.Dataset | xr.DataArray) -> dict[Hashable, xr.Variable]:
        return dict(obj.variables if isinstance(obj, xr.Dataset) else obj.coords.variables)


@dataclass(frozen=True, eq=False)
class MeshFrame(Frame):
    """The frame of a folded mesh. `description` holds the variables that a result on the mesh carries."""

    folding: Folding = field(kw_only=True)
    description: xr.Dataset = field(kw_only=True)
    is_points: bool = field(default=False, kw_only=True)
    """Whether these are places without an extent, and no cells."""

    @classmethod
    def of_folding(cls, folding: Folding, description: xr.Dataset, label: str, is_points: bool = False) -> MeshFrame:
        """Return the frame of a mesh without any field."""
        obj = folding.folded(description)
        layout = find_layout(obj, dims=folding.dims, geometry=folding.geometry)
        return cls(obj, layout, label, folding=folding, description=description, is_points=is_points)

    @property
    def mesh(self) -> Mesh:
        return self.folding.mesh

    @property
    def named_dims(self) -> tuple[Hashable, ...]:
        return (self.mesh.dim,)

    @property
    def stored_shape(self) -> tuple[int, ...]:
        return (self.mesh.size,)

    def stored_numbers(self) -> np.ndarray:
        return self.layout.tidy(xr.Variable(self.folding.dims, self.folding.numbers))

    def tidy_numbers(self) -> np.ndarray:
        stored = self.stored_numbers().ravel()
        numbers = np.empty(self.mesh.size, np.int64)
        numbers[stored[stored >= 0]] = np.flatnonzero(stored >= 0)
        return numbers


def describe_mesh(obj: xr.Dataset | xr.DataArray, mesh: Mesh) -> xr.Dataset:
    """Return the variables that make up a mesh, with its dim's own coordinate and any grid mapping.

    Lazy ones stay lazy.
    """
    entry = obj.variables if isinstance(obj, xr.Dataset) else obj.coords.variables
    variables = {name: mesh.variables[name] for name in mesh.describing}
    variables |= {name: variable for name, variable in entry.items() if name == mesh.dim or is_grid_mapping(variable)}
    description = xr.Dataset({name: _without_time(variable) for name, variable in variables.items()})
    description.attrs = {
        key: obj.attrs[key] for key in ("on_a_sphere", "is_periodic", "uuidOfHGrid") if key in obj.attrs
    }
    return description.set_coords([name for name in variables if name in obj.coords or name in (mesh.positions or ())])


def _without_time(variable: xr.Variable) -> xr.Variable:
    """Drop the time dim along which concatenated files repeat a variable of the mesh."""
    return variable.isel({dim: 0 for dim in variable.dims if variable.ndim > 1 and is_time(dim)})
