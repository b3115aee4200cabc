"""Descriptions of what was taken as a field's axes, geometry, time and values. No lazy value is read."""

from __future__ import annotations

import math
from collections.abc import Collection, Hashable

import numpy as np
import xarray as xr

from kbr_grid.cf.grid.layout import Layout
from kbr_grid.cf.labels.attributes import text
from kbr_grid.cf.labels.axes import Labels, quoted
from kbr_grid.cf.labels.units import angle_in
from kbr_grid.cf.values.contents import Content, contents_of
from kbr_grid.cf.values.directions import stated_period
from kbr_grid.cf.values.flags import has_units
from kbr_grid.cf.values.gaps import UNWRITTEN_FLOAT, gap_rules


def _describe_positions(labels: Labels, layout: Layout, axis: int) -> str:
    """Describe one horizontal dim and the variable that gives its cells' positions."""
    dim = layout.dims[axis]
    name = layout.positions[axis]
    if name is None:
        return f'"{dim}" ({layout.grid.shape[axis]} cells, no coordinate)'
    units = text(labels.variables[name], "units")
    facts = [f"{layout.grid.shape[axis]} cells"]
    if layout.grid.curvilinear:
        facts.append(f'placed by "{name}"' + (f" in {units}" if units else ""))
    else:
        line = (layout.grid.y, layout.grid.x)[axis]
        length_units = "" if layout.length_units in ("", "1") else f" {layout.length_units}"
        shown_units = "°" if layout.grid.space.sphere else length_units
        facts.append(("" if name == dim else f'"{name}" ') + f"from {line[0]:.7g} to {line[-1]:.7g}{shown_units}")
    return f'"{dim}" ({", ".join(facts)})'


def _describe_axes(labels: Labels, layout: Layout) -> str:
    words = {"geographic": ("latitude", "longitude"), "rotated": ("rotated latitude", "rotated longitude")}
    y_word, x_word = ("y", "x") if layout.grid.curvilinear else words.get(layout.kind, ("y", "x"))
    return f"{y_word} is {_describe_positions(labels, layout, 0)}, {x_word} is {_describe_positions(labels, layout, 1)}"


def _describe_geometry(layout: Layout) -> str:
    system = layout.system
    projected = system is not None and system.kind == "projected"
    if layout.grid.space.sphere:
        return f"the sphere{', with a rotated pole' if layout.kind == 'rotated' else ''}; distances in km"
    words = f"the plane of the projection {system.label}" if system and projected else "a plane"
    if wraps := [dim for dim, period in zip(layout.dims, layout.grid.space.period, strict=True) if period]:
        words += f", periodic in {quoted(wraps)}"
    units = "the coordinates' own units" if layout.length_units in ("", "1") else layout.length_units
    return f"{words}; distances in {units}{' of scan angle' if projected and angle_in(units) else ''}"


def _label(value: object) -> str:
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, unit="s")).removesuffix(":00").removesuffix("T00:00")
    return f"{value:g}" if isinstance(value, float | np.floating) else str(value).removesuffix(" 00:00:00")


def _describe_steps(labels: Labels, dim: Hashable, size: int) -> str:
    facts = [f"{size:,} step{'' if size == 1 else 's'}"]
    line = labels.variables.get(dim)
    if line is not None and line.dims == (dim,) and line.chunks is None and size:
        ends = dict.fromkeys(_label(end) for end in line.values[[0, -1]])
        units = text(line, "units") if line.dtype.kind in "fiu" else ""
        facts.append(f"{' to '.join(ends)} {units}".rstrip())
    return f'"{dim}" ({", ".join(facts)})'


def _describe_time(labels: Labels, field: xr.Variable, layout: Layout, along: Hashable | None) -> str:
    times: list[str] = []
    others: list[str] = []
    for dim in layout.slice_dims(field):
        (times if labels.is_time(dim) else others).append(_describe_steps(labels, dim, field.sizes[dim]))
    words = " and ".join(times) or "none"
    if others:
        words += f"; slices along {' and '.join(others)}"
    if along in layout.slice_dims(field):
        words += f'; the steps along "{along}" inform each other'
    return words


def _describe_gaps(field: xr.Variable) -> list[str]:
    """Describe what marks a gap besides NaN, in the units of the values."""
    if field.dtype.kind not in "fiu":
        return []
    rules = gap_rules(field)
    marks = []
    if math.isfinite(rules.low):
        marks.append(f"below {rules.low:.6g}")
    if math.isfinite(rules.high):
        marks.append(f"above {rules.high:.6g}")
    inside = {marker for marker in rules.markers if rules.low <= marker <= rules.high} - {UNWRITTEN_FLOAT}
    return marks + [f"at {marker:.6g}" for marker in sorted(inside)]


def _describe_values(field: xr.Variable, name: Hashable | None, circular: float | None) -> str:
    units = text(field, "units")
    label = "the field" if name is None else f'"{name}"'
    words = f"{label} in {units}" if has_units(field) else f"{label}, with no units"
    if period := (stated_period(field) if circular is None else circular):
        words += f", an angle with a period of {period:.6g}"
    if marks := _describe_gaps(field):
        words += f"; gaps also {', '.join(marks)}"
    return words


def describe(
    obj: xr.Dataset | xr.DataArray,
    name: Hashable | None,
    layout: Layout,
    *,
    along: Hashable | None = None,
    circular: float | None = None,
    labels: Labels | None = None,
) -> dict[str, str]:
    """Describe the "axes", "geometry", "time" and "values" of a variable, in one line each."""
    labels = labels or Labels(obj)
    field = obj.variable if isinstance(obj, xr.DataArray) else obj.variables[name]
    return {
        "axes": _describe_axes(labels, layout),
        "geometry": _describe_geometry(layout),
        "time": _describe_time(labels, field, layout, along),
        "values": _describe_values(field, name, circular),
    }


def passed_through(ds: xr.Dataset, rebuilt: Collection[Hashable]) -> str:
    """List the other variables of two or more dims with what each was taken for, or return ""."""
    contents = contents_of(ds)
    positions = Labels(ds).geographic
    left = [name for name in ds.data_vars if name not in rebuilt and name not in positions and ds[name].ndim >= 2]
    return ", ".join(f'"{name}" ({contents[name].value})' for name in left if contents[name] is not Content.GRID)
