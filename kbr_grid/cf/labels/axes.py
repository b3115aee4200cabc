"""Finding the two horizontal dims of a field, and the variables that give its cells' positions."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import xarray as xr

from kbr_grid.cf.labels.attributes import Role, grid_mappings, is_time, role_of, text
from kbr_grid.core.errors import Argument, InputError, InPython

Pair = tuple[Hashable, Hashable]

_ROW_FIRST = {"z": 0, "y": 1, "x": 3}
_ANGULAR = ("degrees", "named", "rotated")
_LISTS_OF_CELLS = re.compile(
    r"n?_?(?:cells?|nodes?|edges?|faces?|elem(?:ent)?s?|points?|stations?|sites?|obs)(?:_\d+)?|nvertices|nele|ncol"
    r"|nod2d?|nodes_2d|n?mesh\w*(?:node|edge|face)s?|values|gridcell|lndgrid|landpoints?|rgrid|npoin"
)
"""The names that ICON, MPAS, UGRID, FESOM, FVCOM, CAM-SE, CLM and cfgrib give to the dim of an unstructured mesh."""
_MESH_GRID_TYPES = re.compile(r"unstructured\w*|\w*reduced\w*|healpix")
_REGRID = InPython("kbr_grid.regrid()", "kbr-grid regrid")
_GRID = InPython("kbr_grid.grid()", "kbr-grid grid")


class NoGridError(InputError):
    """The horizontal dims cannot be told from the metadata."""


class ListOfCellsError(NoGridError):
    """A field is on a mesh or at points, and not on a grid."""


def quoted(names: Iterable[Hashable]) -> str:
    """Join names for a message, as they would be typed in Python."""
    return ", ".join(f'"{name}"' if isinstance(name, str) else repr(name) for name in names)


@dataclass(frozen=True)
class Axes:
    """What the metadata offers for one field. Every pair is in (y, x) order.

    `lines` are the 1-D coordinates of `dims` (None where there is none) and `roles` are theirs. `geographic` and
    `planar` are 2-D positions. `marked` is False if the dims were found only by ruling out the others.
    """

    dims: Pair
    lines: tuple[Hashable | None, Hashable | None]
    roles: tuple[Role, Role]
    geographic: Pair | None
    planar: Pair | None
    marked: bool


class Labels:
    """The variables of a Dataset or DataArray that may say where its cells are."""

    def __init__(self, obj: xr.Dataset | xr.DataArray) -> None:
        self.coords = set(obj.coords)
        self.variables: Mapping[Hashable, xr.Variable] = (
            obj.variables if isinstance(obj, xr.Dataset) else obj.coords.variables
        )
        self.roles = {name: role_of(name, variable) for name, variable in self.variables.items() if variable.ndim}
        self.positions = [
            name
            for name, role in self.roles.items()
            if role.direction in ("y", "x") and (name in self.coords or role.kind != "plain")
        ]
        self.geographic = [name for name in self.positions if self.roles[name].kind in ("degrees", "named")]

    @cached_property
    def mapping_variables(self) -> dict[Hashable, xr.Variable]:
        """The variables that may be a grid mapping, or that name one. Most fields of a large Dataset are neither."""
        links = {name: grid_mappings(variable) for name, variable in self.variables.items()}
        named = {path.rsplit("/", 1)[-1] for paths in links.values() for path in paths}
        return {
            name: variable
            for name, variable in self.variables.items()
            if variable.ndim < 2 or links[name] or name in named
        }

    @staticmethod
    def listed_by(field: xr.Variable) -> list[str]:
        """Return the coordinates that a field names as its own.

        A path, as in "/geolocation/lat", gives its last part.
        """
        words = text(field, "coordinates").replace(",", " ").split()
        words += [name for names in grid_mappings(field).values() for name in names]
        return [word.rsplit("/", 1)[-1] for word in words]

    def line(self, dim: Hashable) -> tuple[Hashable | None, Role]:
        """Return the 1-D coordinate that best describes a dim, and the dim's role."""
        coordinate = dim if dim in self.variables and self.variables[dim].dims == (dim,) else None
        role = self.roles[dim] if coordinate is not None else Role(role_of(dim).direction)
        # This is CF's compression by gathering.
        if coordinate is not None and "compress" in self.variables[coordinate].attrs:
            return coordinate, Role("points")
        if role.kind != "plain" or role.direction in ("slice", "z"):
            return coordinate, role
        beside = [name for name in self.positions if name != dim and self.variables[name].dims == (dim,)]
        if len({self.roles[name].direction for name in beside}) > 1:
            return coordinate, role if role.direction != "unknown" else Role("points")
        beside = [name for name in beside if coordinate is None or self.roles[name].kind != "plain"]
        return (beside[0], self.roles[beside[0]]) if beside else (coordinate, role)

    def is_time(self, dim: Hashable) -> bool:
        """Tell whether a dim runs along time."""
        return is_time(dim, self.variables.get(dim))

    def sheet_dims(self, name: Hashable) -> tuple[Hashable, ...]:
        """Return the dims that a 2-D position spans. It may have more, as WRF's have a time."""
        variable = self.variables[name]
        dims = list(variable.dims)
        if len(dims) > 2:
            dims = [dim for dim in dims if self.line(dim)[1].direction not in ("slice", "z")]
        if len(dims) > 2:
            dims = [dim for dim in dims if variable.sizes[dim] > 1]
        return tuple(dims[-2:])

    def _rank(self, name: Hashable) -> tuple[bool, bool]:
        """Rank a candidate position. Coordinates beat data variables, and usual names beat others (XLAT_M, CLAT)."""
        return name not in self.coords, role_of(name).kind == "plain"

    def rivals(self, name: Hashable) -> list[Hashable]:
        """List the other latitudes, or longitudes, that fit the same dims equally well."""
        return [
            other
            for other in self.geographic
            if other != name and self.roles[other].direction == self.roles[name].direction
            if self._rank(other) == self._rank(name) and set(self.sheet_dims(other)) == set(self.sheet_dims(name))
        ]

    def sheets(self, dims: Iterable[Hashable], listed: Sequence[str], geographic: bool) -> Pair | None:
        """Find 2-D positions on two of these dims, preferring those `listed` by the field, and then coordinates."""
        within = set(dims)
        kinds = ("degrees", "named") if geographic else ("projected", "plain")
        candidates = [
            name
            for name in self.positions
            if self.roles[name].kind in kinds and len(on := self.sheet_dims(name)) == 2 and within.issuperset(on)
        ]
        candidates.sort(key=lambda name: (name not in listed, *self._rank(name), str(name)))
        for y in (name for name in candidates if self.roles[name].direction == "y"):
            for x in (name for name in candidates if self.roles[name].direction == "x"):
                if set(self.sheet_dims(y)) == set(self.sheet_dims(x)):
                    return y, x
        return None

    def axes(
        self, label: str, sizes: Mapping[Hashable, int], field: xr.Variable | None, dims: Sequence[Hashable] | None
    ) -> Axes:
        """Find the axes of a field with these sizes. `dims` is the user's choice, if any."""
        lines = {dim: self.line(dim) for dim in sizes}
        roles = {dim: role for dim, (_, role) in lines.items()}
        listed = self.listed_by(field) if field is not None else []
        marked = True
        if dims is not None:
            pair = _check_given_dims(label, sizes, dims)
        elif sheets := self.sheets(sizes, listed, True) or self.sheets(sizes, listed, False):
            pair = sorted(self.sheet_dims(sheets[0]), key=str)
        elif marked_dims := _marked_dims(roles):
            pair = marked_dims
        else:
            _refuse_lists_of_cells(label, roles, field)
            # Sorted by name, so that a transpose does not change which of them is y.
            pair = sorted(_by_elimination(label, sizes, roles), key=str)
            marked = False
        y, x = sorted(pair, key=lambda dim: _ROW_FIRST.get(roles[dim].direction, 2))
        geographic = self.sheets((y, x), listed, True)
        if geographic and roles[y].kind in _ANGULAR and not (geographic[0] in listed or geographic[0] in self.coords):
            geographic = None
        planar = self.sheets((y, x), listed, False)
        return Axes((y, x), (lines[y][0], lines[x][0]), (roles[y], roles[x]), geographic, planar, marked)


def checked_dims(dims: Sequence[Hashable]) -> Pair:
    """Return the user's `dims`, if they are two different names."""
    if isinstance(dims, str) or not isinstance(dims, Sequence) or len(dims) != 2 or dims[0] == dims[1]:
        raise InputError(
            "dims must name the two horizontal dims, such as ", Argument("dims", ("y", "x")), f"; got {dims!r}."
        )
    return dims[0], dims[1]


def _check_given_dims(label: str, sizes: Mapping[Hashable, int], dims: Sequence[Hashable]) -> list[Hashable]:
    if absent := [dim for dim in checked_dims(dims) if dim not in sizes]:
        choice = Argument("dims", choices=tuple(map(str, sizes)))
        raise NoGridError(f"{label} has no dim {quoted(absent)}. Pass two of {quoted(sizes)} as ", choice, ".")
    return list(dims)


def _marked_dims(roles: Mapping[Hashable, Role]) -> list[Hashable] | None:
    pair = []
    for direction in ("y", "x"):
        candidates = [dim for dim, role in roles.items() if role.direction == direction]
        # xESMF keeps the edges of the cells along "lat" in a dim "lat_b".
        candidates = [dim for dim in candidates if dim not in [f"{other}_b" for other in candidates]]
        if len(candidates) > 1:
            candidates = [dim for dim in candidates if roles[dim].kind != "plain"]
        if len(candidates) != 1:
            return None
        pair += candidates
    return pair


def _with_dims(label: str, dims: Iterable[Hashable]) -> str:
    return f"{label} has dims ({', '.join(map(str, dims))})"


def _is_on_mesh(field: xr.Variable | None) -> bool:
    if field is None:
        return False
    grid_type = text(field, "CDI_grid_type") or text(field, "grid_type") or text(field, "GRIB_gridType")
    return bool((text(field, "mesh") and text(field, "location")) or _MESH_GRID_TYPES.fullmatch(grid_type))


def _refuse_lists_of_cells(label: str, roles: Mapping[Hashable, Role], field: xr.Variable | None) -> None:
    """Refuse a dim that lists a mesh's cells. Consecutive cells are not neighbours, so it cannot be an axis."""
    lists = [dim for dim, role in roles.items() if role.direction == "points"]
    if not any(role.direction in ("y", "x") for role in roles.values()):
        unknown = [dim for dim, role in roles.items() if role.direction == "unknown"]
        named = [dim for dim in unknown if _LISTS_OF_CELLS.fullmatch(str(dim).lower())]
        lists = lists or named or (unknown[-1:] if _is_on_mesh(field) else [])
    if lists:
        raise ListOfCellsError(
            f"{_with_dims(label, roles)}, and {quoted(lists)} lists scattered points or the cells of a mesh. "
            "Put a mesh on a grid with ",
            _REGRID,
            ", which also bridges its gaps, and stations with ",
            _GRID,
            ". Or name two dims of a grid with ",
            Argument("dims", choices=tuple(map(str, roles))),
            ".",
        )


def _by_elimination(label: str, sizes: Mapping[Hashable, int], roles: Mapping[Hashable, Role]) -> list[Hashable]:
    shown = _with_dims(label, sizes)
    if len(sizes) < 2:
        raise NoGridError(
            f"{shown}, but a field needs two horizontal dims. For scattered points use ",
            _GRID,
            ", and for a mesh ",
            _REGRID,
            ".",
        )
    left = [dim for dim, role in roles.items() if role.direction != "slice"]
    if len(left) > 2:
        left = [dim for dim in left if sizes[dim] > 1]
    if len(left) > 2:
        section = [dim for dim in left if roles[dim].direction != "unknown"]
        is_section = sorted(roles[dim].direction for dim in section) in (["x", "z"], ["y", "z"])
        left = section if is_section else [dim for dim in left if roles[dim].direction != "z"]
    # An axis in degrees and one in other units, as in a zonal mean, have no common distance, so `dims` must name them.
    if len(left) == 2 and not any(roles[dim].kind in _ANGULAR for dim in left):
        return left
    known = [dim for dim, role in roles.items() if role.direction in ("y", "x")]
    cause = "none is marked as horizontal" if not known else f"only {quoted(known)} is marked as horizontal"
    if len(known) > 1:
        cause = "the two horizontal ones cannot be told"
    guess = left[-2:] if len(left) >= 2 else list(sizes)[-2:]
    example = Argument("dims", tuple(guess), tuple(map(str, sizes)))
    raise NoGridError(f"{shown}, and {cause}. Name the two that are, such as ", example, ".")
