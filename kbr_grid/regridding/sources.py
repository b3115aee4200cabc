"""The variables to regrid, each on a grid of two dims. A mesh is folded into one."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from kbr_grid.adapters.options import Options
from kbr_grid.cf.grid.frames import Frame, with_positions_read
from kbr_grid.cf.grid.layout import find_layout
from kbr_grid.cf.labels.attributes import label_of
from kbr_grid.cf.labels.axes import Labels
from kbr_grid.cf.mesh.frames import Folding, MeshFrame, describe_mesh
from kbr_grid.cf.mesh.meshes import Mesh
from kbr_grid.cf.values.fields import Field
from kbr_grid.cf.values.masks import resolve_mask
from kbr_grid.core.errors import Argument, InputError
from kbr_grid.regridding.selection import (
    Labelled,
    Selection,
    named_by,
)

_ON_CELLS = ("mask", "covariates", "sample_error")


@dataclass(frozen=True, eq=False)
class Source:
    """One variable of `frame.obj`, with the `options` as they apply to that object.

    Under a scheme for categories the field holds the variable as it is, and its mask is not yet applied.
    """

    field: Field
    frame: Frame
    options: Options
    misfit: ValueError | None = None
    """The error that says why the mask is not on this grid. The mask may then be on the target's."""

    @property
    def name(self) -> Hashable:
        return self.field.name

    @property
    def horizontal_names(self) -> tuple[Hashable | None, ...]:
        """The dims and coordinates by which its attributes may refer to the horizontal."""
        positions = self.frame.mesh.positions if isinstance(self.frame, MeshFrame) else self.frame.layout.positions
        return (*self.frame.named_dims, *(positions or ()))


def fold_argument(value: Any, argument: str, obj: Labelled, dims: Sequence[Hashable], folding: Folding) -> Any:
    """Fold an argument that lies on a mesh's cells. A plain array has the last of `dims`, or only the mesh's dim."""
    mesh = folding.mesh
    if isinstance(value, list | tuple) and argument == "covariates":
        return [fold_argument(item, argument, obj, dims, folding) for item in value]
    if isinstance(value, xr.Dataset):
        return xr.Dataset({name: fold_argument(value[name], argument, obj, dims, folding) for name in value})
    if value is None or np.ndim(value) == 0:
        return value
    if not isinstance(value, xr.DataArray):
        array_dims = (mesh.dim,) if np.ndim(value) == 1 else tuple(dims[-np.ndim(value) :])
        value = xr.DataArray(value, dims=array_dims if len(array_dims) == np.ndim(value) else None)
    if set(folding.dims) <= set(value.dims):
        return value
    if value.sizes.get(mesh.dim) != mesh.size:
        sizes = ", ".join(f'{size:,} along "{dim}"' for dim, size in value.sizes.items())
        raise InputError(Argument(argument), f' must have {mesh.size:,} cells along "{mesh.dim}", and has {sizes}.')
    if (
        mesh.dim in value.indexes
        and mesh.dim in obj.indexes
        and not value.indexes[mesh.dim].equals(obj.indexes[mesh.dim])
    ):
        raise InputError(Argument(argument), f' has other labels along "{mesh.dim}". Put its cells in the same order.')
    return folding.folded(value)


def _unconverted_fields(obj: Labelled, names: Sequence[Hashable], options: Options) -> list[Field]:
    """Make fields that keep their type, for the schemes that copy values."""
    fields = []
    for name in names:
        variable = obj.variable if isinstance(obj, xr.DataArray) else obj.variables[name]
        layout = find_layout(obj, name, dims=options.dims, periodic=options.periodic, geometry=options.geometry)
        # These schemes fill nothing, so "observed" has no effect. A mask variable must not be masked by itself.
        is_idle = isinstance(options.mask, str) and options.mask in ("observed", name)
        inside = None if is_idle else resolve_mask(options.mask, obj, variable, layout, name)
        fields.append(Field(name, variable.to_base_variable(), layout, inside))
    return fields


def _fields(obj: Labelled, names: Sequence[Hashable], options: Options, categories: bool) -> list[Field]:
    if categories:
        return _unconverted_fields(obj, names, options)
    variables = None if isinstance(obj, xr.DataArray) else list(names)
    # The barrier is checked later, since its mask may come from a Regridder.
    return replace(options, variables=variables).with_settings(barrier=False).fields(obj)


def _masked_fields(
    obj: Labelled, names: Sequence[Hashable], options: Options, categories: bool
) -> Iterator[tuple[Field, Options, ValueError | None]]:
    """Yield each field with the mask applied. If the mask is not on its grid, yield it unmasked, with the reason."""
    unmasked = replace(options, mask=None)
    try:
        masked = [(field, options, None) for field in _fields(obj, names, options, categories)]
    except ValueError as misfit:
        if options.mask is None:
            raise
        yield from ((field, unmasked, misfit) for field in _fields(obj, names, unmasked, categories))
    else:
        yield from masked


def _with_grids_read(obj: Labelled, names: Sequence[Hashable], options: Options) -> tuple[Labelled, Options]:
    variables = obj.variables if isinstance(obj, xr.Dataset) else obj.coords.variables
    if not any(variable.chunks for variable in variables.values()) and not getattr(options.mask, "chunks", None):
        return obj, options
    labels = Labels(obj)
    positions: list[Hashable | None] = []
    for name in names:
        variable = obj.variable if isinstance(obj, xr.DataArray) else obj.variables[name]
        axes = labels.axes(label_of(name), variable.sizes, variable, options.dims)
        positions += [*axes.lines, *(axes.geographic or ()), *(axes.planar or ())]
    mask = options.mask
    if isinstance(mask, xr.DataArray):
        # Only its positions may tell a mask on the target from one on a source of the same shape.
        mask = with_positions_read(mask, [name for name in positions if name in mask.coords])
    return with_positions_read(obj, positions), replace(options, mask=mask)  # type: ignore[type-var]


def _on_grids(obj: Labelled, names: Sequence[Hashable], options: Options, categories: bool) -> Iterator[Source]:
    obj, options = _with_grids_read(obj, names, options)
    for field, field_options, misfit in _masked_fields(obj, names, options, categories):
        yield Source(field, Frame(obj, field.layout, field.label, field.name), field_options, misfit)


def _on_mesh(
    obj: Labelled, mesh: Mesh, names: Sequence[Hashable], options: Options, categories: bool
) -> Iterator[Source]:
    if options.periodic or options.settings.barrier:
        raise InputError(
            Argument("periodic" if options.periodic else "barrier"),
            f' needs the rows and columns of a grid, and "{mesh.dim}" lists the cells of a mesh. Leave it out.',
        )
    folding = Folding(mesh, mesh.in_rows)
    variables = obj.variables if isinstance(obj, xr.Dataset) else obj.coords.variables
    needed = [name for name in named_by(options, obj) if name in variables]
    folded = folding.folded(obj, needed if isinstance(obj, xr.DataArray) else [*names, *needed])  # type: ignore[type-var]
    dims = obj.dims if isinstance(obj, xr.DataArray) else obj.variables[names[0]].dims
    arguments = {key: fold_argument(getattr(options, key), key, obj, dims, folding) for key in _ON_CELLS[1:]}
    unfolded = None
    try:
        mask = fold_argument(options.mask, "mask", obj, dims, folding)
    except InputError as error:
        mask = None
        unfolded = error
    options = replace(options, dims=folding.dims, geometry=folding.geometry, mask=mask, **arguments)
    description = describe_mesh(obj, mesh)
    for field, field_options, misfit in _masked_fields(folded, names, options, categories):
        frame = MeshFrame(folded, field.layout, field.label, field.name, folding=folding, description=description)
        yield Source(field, frame, field_options, unfolded or misfit)


def sources_of(obj: Labelled, selection: Selection, options: Options, categories: bool) -> list[Source]:
    """Return the selected variables, in their order."""
    sources: list[Source] = []
    for mesh in dict.fromkeys(selection.values()):
        names = [name for name, its_mesh in selection.items() if its_mesh is mesh]
        sources += (
            _on_grids(obj, names, options, categories)
            if mesh is None
            else _on_mesh(obj, mesh, names, options, categories)
        )
    return sorted(sources, key=lambda source: list(selection).index(source.name))
