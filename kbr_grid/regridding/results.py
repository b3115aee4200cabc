"""The result: the new variables on the target's coordinates, with labels that hold there."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field

import xarray as xr

from kbr_grid.adapters.options import Options
from kbr_grid.cf.labels import cell_methods
from kbr_grid.cf.labels.attributes import grid_mappings, keyed_lists, text
from kbr_grid.cf.mesh.conventions import meshes_of
from kbr_grid.cf.mesh.frames import MeshFrame
from kbr_grid.cf.output import provenance
from kbr_grid.cf.output.on_grid import check_names, fresh_attrs, on_grid
from kbr_grid.core.errors import Argument, InputError, InputWarning, InPython
from kbr_grid.pipeline.result import Layer
from kbr_grid.regridding.points import POINT_DIM
from kbr_grid.regridding.remapping import Remapping
from kbr_grid.regridding.selection import Labelled
from kbr_grid.regridding.sources import Source

# The parts of FESOM's, ICON's and MPAS's meshes that a file may list without positions.
_OTHER_MESH_DIMS = ("edg_n", "edge", "vertex", "nEdges", "nVertices")
_METHODS = {"conservative": "mean", "majority": "mode", "nearest": None}


@dataclass
class Results:
    """The new variables by name, each with the source variable that it stands for, and the reports on the fills."""

    selected: list[Hashable]
    """The user's variables that are regridded."""
    variables: dict[Hashable, xr.Variable] = field(default_factory=dict)
    origins: dict[Hashable, Source] = field(default_factory=dict)
    reports: dict[Hashable, dict[str, xr.Variable]] = field(default_factory=dict)

    def add(self, source: Source, variable: xr.Variable, remapping: Remapping) -> None:
        """Add a regridded variable, and bring its `cell_methods` up to date."""
        horizontal = source.horizontal_names
        is_stated = cell_methods.states_horizontal_method(variable, horizontal)
        if remapping.scheme == "conservative" and cell_methods.is_sum_over_area(variable, horizontal):
            method: str | None = "sum"
        elif remapping.scheme is None:
            method = "mean" if is_stated and remapping.averages else None
        else:
            method = _METHODS[remapping.scheme]
        if is_stated or (method and remapping.scheme == "conservative"):
            variable.attrs["cell_methods"] = cell_methods.rewrite_for_new_grid(variable, horizontal, method)
            if not variable.attrs["cell_methods"]:
                del variable.attrs["cell_methods"]
        self.variables[source.name] = variable
        self.origins[source.name] = source

    def add_ancillary(self, source: Source, layer: Layer, data: object) -> None:
        """Add a layer beside a variable that was added. A variable of the user's keeps its name."""
        wanted, ancillary = provenance.ancillary_of(layer, self.variables[source.name], source.name, data)
        ancillary.attrs["comment"] = layer.regridded_comment
        self._add_beside(source, wanted, ancillary)

    def add_coverage(self, source: Source, coverage: xr.Variable) -> None:
        """Add the covered fraction of each cell beside a variable that was added."""
        variable = self.variables[source.name]
        name = f"{source.name}_coverage"
        variable.attrs["ancillary_variables"] = f"{text(variable, 'ancillary_variables')} {name}".strip()
        self._add_beside(source, name, coverage)

    def _add_beside(self, source: Source, wanted: str, ancillary: xr.Variable) -> None:
        name = wanted
        if wanted in self.selected:
            name = wanted.replace(f"{source.name}_", f"{source.name}_kbr_", 1)
            variable = self.variables[source.name]
            links = [name if word == wanted else word for word in text(variable, "ancillary_variables").split()]
            variable.attrs["ancillary_variables"] = " ".join(links)
            message = f'Your own "{wanted}" is kept, and the new one is named "{name}".'
            warnings.warn(InputWarning(message), stacklevel=2)
        self.variables[name] = ancillary
        self.origins[name] = source


def _passed_through(obj: Labelled, results: Results) -> xr.Dataset:
    """Collect the variables that pass through, because they neither lie on a source's grid nor describe one."""
    whole = obj.coords.to_dataset() if isinstance(obj, xr.DataArray) else obj
    sources = list(results.origins.values())
    horizontal = {dim for source in sources for dim in source.frame.named_dims}
    stale = set(results.variables)
    for source in sources:
        stale |= {source.frame.mapping, *grid_mappings(source.field.variable)}
        stale |= {f"{name}_b" for name in (*source.frame.layout.positions, *(source.frame.geographic_names or ()))}
    if any(isinstance(source.frame, MeshFrame) for source in sources):
        for mesh in (mesh for mesh in meshes_of(obj).values() if not mesh.is_stations):
            horizontal.add(mesh.dim)
            stale |= set(mesh.describing)
        horizontal |= {dim for dim in whole.dims if str(dim) in _OTHER_MESH_DIMS}
    return whole.drop_vars(
        [name for name, entry in whole.variables.items() if horizontal & {*entry.dims} or name in stale]
    )


def _with_thetas(rest: xr.Dataset, results: Results, target_dims: Sequence[Hashable], record: bool) -> xr.Dataset:
    """Record θ, replacing one from an earlier call, or drop that without `record`. The user's variables are kept."""
    thetas = {provenance.theta_name(name): report["theta"] for name, report in results.reports.items()}

    def is_ours(name: str) -> bool:
        earlier = rest.variables[name]
        is_stripped = not earlier.attrs and name != provenance.theta_name(None)
        is_labelled = text(earlier, "long_name") == text(thetas[name], "long_name")
        return name in rest.coords and name not in rest.dims and (is_stripped or is_labelled)

    rest = rest.drop_vars([name for name in thetas if name in rest.variables and is_ours(name)])
    if not record:
        return rest
    if taken := [name for name in thetas if name in (*rest.variables, *rest.dims, *target_dims)]:
        raise InputError(
            f'The result records θ as "{taken[0]}", and that name is in use. Rename it',
            InPython(" with .rename()"),
            ", or pass ",
            Argument("record", False),
            ".",
        )
    return rest.assign_coords(thetas)


def on_mesh(
    target: MeshFrame,
    fields: Mapping[Hashable, xr.Variable],
    rest: xr.Dataset,
    as_array: bool,
    names: Sequence[Hashable],
) -> xr.Dataset:
    """Add the fields to `rest` along the target's one dim, with all that describes the mesh or the points."""
    description = target.description
    mesh = target.mesh
    dim = mesh.dim
    taken = {*rest.variables, *rest.dims, *names, *(other for variable in fields.values() for other in variable.dims)}
    if target.is_points:
        # A table's own time or temperature stays beside the result's, under another name.
        if dim in taken:
            description = description.drop_indexes(dim, errors="ignore").rename_dims({dim: POINT_DIM})
            dim = POINT_DIM
        for name in [name for name in description.variables if name in taken]:
            new = f"point_{name}"
            while new in taken or new in description.variables:
                new = f"point_{new}"
            description = description.rename_vars({name: new})
    if as_array:
        description = xr.Dataset(coords={k: v for k, v in description.coords.variables.items() if set(v.dims) <= {dim}})
        for coord in description.variables.values():
            coord.attrs = {key: value for key, value in coord.attrs.items() if key != "bounds"}
    clashing = [
        other for other, size in description.sizes.items() if other != dim and rest.sizes.get(other, size) != size
    ]
    description = description.rename_dims({other: f"{other}_{description.sizes[other]}" for other in clashing})
    check_names([dim, *description.variables], list(taken))

    links = {} if target.mapping not in description.variables else {"grid_mapping": target.mapping}
    if mesh.topology in description.variables:
        is_edge = mesh.faces is not None and mesh.faces.name == text(
            mesh.variables[mesh.topology], "edge_node_connectivity"
        )
        links |= {"mesh": mesh.topology, "location": "edge" if is_edge else mesh.location}
    rows, columns = target.folding.dims
    flat = {}
    for name, variable in fields.items():
        row = variable.isel({rows: 0})
        dims = [dim if other == columns else other for other in row.dims]
        flat[name] = xr.Variable(dims, row.data, row.attrs | links, row.encoding)
    return rest.assign_coords(description.coords.variables).assign({**flat, **description.data_vars.variables})


def on_target_grid(
    remapping: Remapping,
    fields: Mapping[Hashable, xr.Variable],
    rest: xr.Dataset,
    as_array: bool,
    names: Sequence[Hashable] = (),
) -> xr.Dataset:
    """Add the fields to `rest`, with all that describes the target. `names` are the names that the fields will have."""
    if isinstance(remapping.target, MeshFrame):
        return on_mesh(remapping.target, fields, rest, as_array, names)
    return on_grid(remapping.target, fields, rest, remapping.mapping, as_array)


def _link_coordinates(
    result: xr.Dataset, results: Results, rest: xr.Dataset, keys: Mapping[Hashable, Hashable]
) -> None:
    """Make each variable list its own scalar coordinates, such as its height, and no other variable's."""
    describing = {text(entry, key) for entry in result.variables.values() for key in ("bounds", "grid_mapping")}
    new = [name for name in result.coords if name not in (*rest.variables, *result.dims, *describing)]
    for name, source in results.origins.items():
        given = source.field.variable
        variable = result.variables[keys[name]]
        ancillary = [word for word in text(given, "ancillary_variables").split() if word in results.variables]
        if ancillary and name == source.name:
            new_links = text(variable, "ancillary_variables").split()
            variable.attrs["ancillary_variables"] = " ".join(dict.fromkeys([*ancillary, *new_links]))
        if listed := text(given, "coordinates").split():
            names = [word for word in (*listed, provenance.theta_name(source.name)) if word in rest.variables]
            words = [str(word) for word in dict.fromkeys([*names, *new]) if " " not in str(word)]
            # None keeps xarray from listing every coordinate that fits.
            variable.encoding["coordinates"] = " ".join(words) or None


def _without_dangling_terms(result: xr.Dataset) -> xr.Dataset:
    """Remove a vertical coordinate's formula if some of its terms are not in the result."""
    for name, variable in list(result.variables.items()):
        terms = {term for names in keyed_lists(text(variable, "formula_terms")).values() for term in names}
        if terms - set(result.variables):
            variable = variable.copy(deep=False)
            variable.attrs.pop("formula_terms", None)
            variable.encoding.pop("formula_terms", None)
            result = (
                result.assign_coords({name: variable}) if name in result.coords else result.assign({name: variable})
            )
    return result


def assemble_regridded(
    obj: Labelled, results: Results, remapping: Remapping, options: Options, call: Mapping[str, object]
) -> tuple[Labelled, dict[Hashable, xr.Dataset]]:
    """Assemble the result in the form of `obj`. Also return the report on each variable that was filled."""
    target = remapping.target
    as_array = isinstance(obj, xr.DataArray)
    passing = _passed_through(obj, results)
    rest = _with_thetas(passing, results, target.layout.dims, options.record)
    # A DataArray may have no name, or that of one of the target's coordinates.
    keys = {name: object() if as_array else name for name in results.variables}
    fields = {keys[name]: variable for name, variable in results.variables.items()}
    dataset = on_target_grid(remapping, fields, rest, as_array, list(results.variables))
    _link_coordinates(dataset, results, rest, keys)
    dataset = _without_dangling_terms(dataset)

    result: Labelled
    if isinstance(obj, xr.DataArray):
        result = dataset[keys[obj.name]]
        result.name = obj.name
    else:
        result = dataset
        result.attrs = fresh_attrs(obj.attrs)
        if isinstance(target, MeshFrame):
            result.attrs |= target.description.attrs
        unlimited = {dim for dim in obj.encoding.get("unlimited_dims", ()) if dim in rest.dims or dim in result.dims}
        result.encoding = {"unlimited_dims": unlimited - set(target.named_dims)}
    if options.record:
        result.attrs = provenance.with_history(result.attrs, "regrid", call)
    thetas = {provenance.theta_name(name) for name in results.reports}
    reports = {}
    for name, report in results.reports.items():
        slice_dims = set(report["theta"].dims)
        coords = {key: entry for key, entry in passing.coords.variables.items() if set(entry.dims) <= slice_dims}
        reports[name] = xr.Dataset(
            report, {key: entry for key, entry in coords.items() if key not in (*report, *thetas)}
        )
    return result, reports
