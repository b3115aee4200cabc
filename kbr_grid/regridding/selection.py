"""Selecting the variables to regrid, and the mesh that each lies on. No value is read."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from kbr_grid.adapters.auxiliary import named_variables
from kbr_grid.adapters.options import Options
from kbr_grid.cf.labels.attributes import keyed_lists, label_of, role_of, text
from kbr_grid.cf.labels.axes import Axes, Labels, NoGridError, quoted
from kbr_grid.cf.mesh.conventions import MESH_DIMS, is_geometry, meshes_of
from kbr_grid.cf.mesh.meshes import Mesh
from kbr_grid.cf.output.provenance import Gridded
from kbr_grid.cf.values.contents import Content, contents_of
from kbr_grid.cf.values.fields import checked_object
from kbr_grid.cf.values.variables import NoQuantityError, quantities
from kbr_grid.core.errors import Argument, InputTypeError, InPython

Labelled = xr.Dataset | xr.DataArray
Selection = dict[Hashable, Mesh | None]
"""The variables to regrid, each with its mesh if it lies on one."""


def named_by(options: Options, obj: Labelled) -> list[Hashable]:
    """Return the variables of `obj` that serve as the mask, the covariates and the samples' error."""
    mask = [options.mask] if isinstance(options.mask, str) else []
    return [*mask, *named_variables(obj, options.covariates, options.sample_error)]


def with_terms_as_data(obj: Gridded) -> tuple[Gridded, list[Hashable]]:
    """Turn the fields that a vertical coordinate's formula names into data variables, so that they are regridded."""
    if isinstance(obj, xr.DataArray):
        return obj, []
    formulas = [keyed_lists(text(variable, "formula_terms")) for variable in obj.variables.values()]
    terms = {name for formula in formulas for names in formula.values() for name in names}
    meshes = meshes_of(obj) if terms else {}
    bounds = {text(variable, "bounds") for variable in obj.variables.values()}
    moved: list[Hashable] = [
        name
        for name, coord in obj.coords.items()
        if name in terms - bounds and name not in obj.dims and (coord.ndim >= 2 or set(coord.dims) & set(meshes))
        if not any(str(dim).endswith(("bnds", "nv", "bounds")) for dim in coord.dims)
    ]
    return obj.reset_coords(moved) if moved else obj, moved


def _axes_of(ds: xr.Dataset, names: Sequence[Hashable], dims: Sequence[Hashable] | None) -> dict[Hashable, Axes]:
    labels = Labels(ds)
    axes_by_name = {}
    for name in names:
        try:
            axes_by_name[name] = labels.axes(label_of(name), ds.variables[name].sizes, ds.variables[name], dims)
        except NoGridError:
            continue
    return axes_by_name


def _all_on_grids(ds: xr.Dataset, options: Options) -> list[Hashable]:
    """Return every variable that holds something for each cell of a grid: classes, flags and masks too."""
    contents = contents_of(ds)
    positions = Labels(ds).geographic
    offered = [name for name in ds.data_vars if contents[name] is not Content.GRID and name not in positions]
    axes_by_name = _axes_of(ds, offered, options.dims)
    planar = {name for axes in axes_by_name.values() for name in axes.planar or ()}
    any_marked = any(axes.marked for axes in axes_by_name.values())
    names = [name for name, axes in axes_by_name.items() if name not in planar and (axes.marked or not any_marked)]
    # If there are no names, `quantities` raises an error that says why.
    return names or quantities(ds, dims=options.dims)


def source_meshes(obj: Labelled, options: Options) -> dict[Hashable, Mesh]:
    """Find the meshes that an object's fields lie on. Stations, and a list of places beside a grid, do not count."""
    meshes = meshes_of(obj, options.geometry)
    dims = [options.dims] if isinstance(options.dims, str) else list(options.dims or ())
    if len(dims) == 1 and dims[0] in meshes:
        return {dims[0]: meshes[dims[0]]}
    meshes = {dim: mesh for dim, mesh in meshes.items() if not mesh.is_stations}
    if dims or not meshes:
        return {}
    if isinstance(obj, xr.Dataset) and options.variables is None:
        elsewhere = [name for name in obj.data_vars if not set(obj.variables[name].dims) & set(meshes)]
        if any(axes.marked for axes in _axes_of(obj, elsewhere, None).values()):
            return {}
    return meshes


def mesh_of(variable: xr.Variable, meshes: dict[Hashable, Mesh]) -> Mesh | None:
    return next((meshes[dim] for dim in variable.dims if dim in meshes), None)


def on_meshes(ds: xr.Dataset, meshes: dict[Hashable, Mesh], options: Options, categories: bool) -> Selection:
    """Return the variables that lie on the meshes, and that are regridded unless others are asked for."""
    contents = contents_of(ds)
    passing = {name for mesh in meshes.values() for name in mesh.describing}
    passing |= set() if categories else set(named_by(options, ds))
    selection: Selection = {}
    for name, variable in ds.data_vars.variables.items():
        # A mesh's file is full of numbers that count and index its parts.
        is_index = np.dtype(variable.encoding.get("dtype", variable.dtype)).kind in "iu" and not text(variable, "units")
        is_quantity = contents[name] is Content.QUANTITY and (not is_index or "scale_factor" in variable.encoding)
        wanted = contents[name] is not Content.GRID if categories else is_quantity
        if wanted and name not in passing and not is_geometry(name, variable) and (mesh := mesh_of(variable, meshes)):
            selection[name] = mesh
    return selection


def refuse_healpix(obj: Labelled) -> None:
    """Refuse a HEALPix grid that does not list its cells' positions. With those it is a mesh like any other."""
    variables = (
        obj.variables.values() if isinstance(obj, xr.Dataset) else [obj.variable, *obj.coords.variables.values()]
    )
    keys = ("grid_mapping_name", "grid_name", "GRIB_gridType", "CDI_grid_type")
    is_healpix = any(text(variable, key).lower() == "healpix" for variable in variables for key in keys)
    if is_healpix and not Labels(obj).geographic:
        raise NoGridError(
            "The grid is HEALPix, whose cell numbers kbr-grid does not decode. Add each cell's latitude and longitude "
            "as the coordinates lat and lon, for example with astropy-healpix or healpy's pix2ang. It is then "
            "regridded as a mesh."
        )


def refuse_mesh_without_positions(obj: Labelled) -> None:
    refuse_healpix(obj)
    dims = [dim for dim in obj.dims if MESH_DIMS.fullmatch(str(dim).lower())]
    has_grid = {"y", "x"} <= {role_of(dim).direction for dim in obj.dims}
    if dims and not (has_grid or Labels(obj).positions or meshes_of(obj)):
        raise NoGridError(
            f'The dim "{dims[0]}" lists the cells of a mesh, and nothing here says where they lie. Models keep that '
            "in a file of its own. ",
            InPython(
                "Merge its positions into the Dataset, or use kbr_grid.Regridder(mesh, ...)(data).",
                "Name it with --mesh.",
            ),
        )


def select_variables(obj: Labelled, options: Options, categories: bool, known: Mesh | None = None) -> Selection:
    """Select the variables to regrid, without reading values. `known` is the mesh of data that hold no positions."""
    checked_object(obj)
    meshes = source_meshes(obj, options) if known is None else {known.dim: known}
    if options.dims is None and not meshes:
        refuse_mesh_without_positions(obj)
    if isinstance(obj, xr.DataArray):
        if options.variables is not None:
            raise InputTypeError(Argument("variables"), " is for a Dataset, and this is a DataArray. Leave it out.")
        return {obj.name: mesh_of(obj.variable, meshes)}
    if options.variables is not None:
        return {name: mesh_of(obj.variables[name], meshes) for name in quantities(obj, options.variables)}
    if not meshes:
        if categories:
            return dict.fromkeys(_all_on_grids(obj, options))
        return dict.fromkeys(quantities(obj, dims=options.dims, besides=named_by(options, obj)))
    if selection := on_meshes(obj, meshes, options, categories):
        return selection
    raise NoQuantityError(
        f"No variable along {quoted(meshes)} looks like a measured quantity. Name the ones to regrid with ",
        Argument("variables", choices=tuple(map(str, obj.data_vars))),
        ", or for classes and flags pass ",
        Argument("scheme", "nearest"),
        ".",
    )
