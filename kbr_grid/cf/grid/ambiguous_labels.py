"""Warnings for labels of a grid that are not understood, where a guess changes the distances between cells.

Each says what was assumed, and how to settle it. `find_layout` gives most of them only if the user has
not passed `geometry`.
"""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import xarray as xr

from kbr_grid.cf.grid.grid_mapping import ReferenceSystem
from kbr_grid.cf.labels.attributes import role_of, text
from kbr_grid.cf.labels.axes import Axes, Labels, quoted
from kbr_grid.cf.labels.units import angle_in, is_bare, is_count, may_be_angle, metres_in
from kbr_grid.core.errors import Argument, InputWarning, InPython, Part
from kbr_grid.grids.positions import check_positions, span_globe_in_radians, within_degrees

_PLANE = Argument("geometry", "plane")
_SPHERE = Argument("geometry", "sphere")


def _warn(*parts: Part) -> None:
    warnings.warn(InputWarning(*parts), stacklevel=2)


def _units(labels: Labels, names: Sequence[Hashable | None]) -> list[str]:
    return ["" if name is None else text(labels.variables[name], "units") for name in names]


def _warn_of_radians(names: Sequence[Hashable | None]) -> None:
    _warn(
        f"{quoted(names)} state no units and are taken as degrees, but as radians they would span the globe. "
        'Give them the units "radians", or pass ',
        _SPHERE,
        " if they are degrees.",
    )


def warn_unless_degrees(labels: Labels, names: Sequence[Hashable | None], lat: Any, lon: Any) -> Any:
    """Return `lat`, after a warning if the positions may not be in degrees."""
    units = _units(labels, names)
    for name, unit in zip(names, units, strict=True):
        if not is_count(unit) and angle_in(unit) is None:
            _warn(
                f'The units of "{name}", "{unit}", are not understood, and are taken as degrees. '
                "Correct them, or pass ",
                _SPHERE,
                " if they are degrees, or ",
                _PLANE,
                " if they are not.",
            )
    if not all(map(is_count, units)):
        return lat
    return check_positions(lat, span_globe_in_radians(lat, lon), partial(_warn_of_radians, tuple(names)))


def warn_of_rival_positions(labels: Labels, axes: Axes, field: xr.Variable | None) -> None:
    """Warn if several 2-D latitudes lie on the same dims, as on an Arakawa grid, and the field names none."""
    if field is None or axes.geographic is None or axes.geographic[0] in labels.listed_by(field):
        return
    chosen = labels.variables[axes.geographic[0]]
    rivals = [
        name
        for name in labels.rivals(axes.geographic[0])
        if chosen.chunks or not chosen.to_base_variable().equals(labels.variables[name])
    ]
    if rivals:
        _warn(
            f"{quoted(axes.geographic)} are taken as the cells' positions, but {quoted(rivals)} would fit too. "
            'Name the right pair in the variable\'s attribute "coordinates", or drop the others.'
        )


def _unused_positions(labels: Labels, axes: Axes, field: xr.Variable | None) -> tuple[Part, ...]:
    """Explain why a field that is treated as planar may have a latitude and longitude that were not found."""
    listed = [] if field is None else labels.listed_by(field)
    if absent := [name for name in listed if name not in labels.variables and role_of(name).kind == "named"]:
        return (f"its coordinates {quoted(absent)} are not there. Add them",)
    if field is not None and {"stagger", "MemoryOrder"} <= set(field.attrs):
        return (
            "WRF's latitude and longitude are not beside it. Add XLAT and XLONG, or XLAT_M and XLONG_M",
            InPython(", or pass the Dataset that holds them"),
        )
    on_grid = [name for name in labels.roles if set(labels.sheet_dims(name)) == set(axes.dims)]
    geographic = [name for name in on_grid if name in labels.geographic]
    angles = [name for name in on_grid if name in labels.coords and may_be_angle(text(labels.variables[name], "units"))]
    if geographic or len(angles) > 1:
        return (
            f"no pair of latitude and longitude is found in {quoted(dict.fromkeys(geographic + angles))}. "
            'Give the pair the units "degrees_north" and "degrees_east"',
        )
    return ()


def _unread_lines(labels: Labels, axes: Axes, system: ReferenceSystem | None) -> tuple[Part, ...]:
    """Explain why 1-D coordinates that are treated as plain numbers may be something else."""
    names = [name for name in axes.lines if name is not None]
    units = _units(labels, axes.lines)
    if len(names) == 2 and all(role.kind == "named" for role in axes.roles):
        return (f"{quoted(names)} go beyond the range of latitude and longitude. Correct them if they are meant so",)
    if any(may_be_angle(unit) and not angle_in(unit) for unit in units):
        return (f'the units {quoted(dict.fromkeys(units))} are not understood. Use "degrees_north" and "degrees_east"',)
    if system is None or [role.direction for role in axes.roles] != ["y", "x"] or len(names) < 2:
        return ()
    if not all(map(is_bare, units)):
        return ()
    if system.kind == "geographic":
        return (f"{quoted(names)} go beyond the degrees that {system.label} says they are. Correct one or the other",)
    if system.kind == "unknown" and within_degrees(*(labels.variables[name].values for name in names)):
        return (
            f"its reference system {system.label} is missing or not understood. Add it, or give {quoted(names)} units",
        )
    return ()


def _mixed_units(units: Sequence[str]) -> bool:
    y_units, x_units = units
    alike = any(size_in(y_units) and size_in(x_units) for size_in in (metres_in, angle_in))
    return y_units != x_units and not alike and not (is_count(y_units) and is_count(x_units))


def warn_of_plane(
    labels: Labels, axes: Axes, field: xr.Variable | None, system: ReferenceSystem | None, projected: bool
) -> None:
    """Warn if a plane was assumed because the labels were not understood, or if its axes have no common unit."""
    units = _units(labels, axes.lines)
    reason = () if projected else _unused_positions(labels, axes, field) or _unread_lines(labels, axes, system)
    if not reason and _mixed_units(units):
        y_units, x_units = (f'in "{unit}"' if unit else "in no units" for unit in units)
        reason = (f"one is {y_units} and the other {x_units}, so a step of 1 counts alike on both. Give them one unit",)
    if reason:
        _warn(
            f"Distances along {quoted(axes.dims)} are measured in plain numbers, because ",
            *reason,
            ", or pass ",
            _PLANE,
            " if plain numbers are right.",
        )


def warn_of_guessed_section(axes: Axes) -> None:
    """Warn that a vertical dim with an unlabelled dim is read as a section. It may be levels over a mesh."""
    directions = [role.direction for role in axes.roles]
    if not axes.marked and directions == ["z", "unknown"] and axes.lines[1] is None:
        _warn(
            f'The dims {quoted(axes.dims)} are taken as a vertical section, with neighbours along "{axes.dims[1]}" '
            "side by side. If it lists the cells of a mesh or stations, add their latitude and longitude and use ",
            InPython("kbr_grid.regrid() or kbr_grid.grid()", "kbr-grid regrid or kbr-grid grid"),
            ". If it is a section, pass ",
            Argument("dims", axes.dims),
            ".",
        )
