"""What was taken as a field's axes, geometry, time and values, in words. No lazy value is read."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import xarray as xr

from kbr_grid.cf.axes import Labels
from kbr_grid.cf.labels import text
from kbr_grid.cf.layout import Layout


def _positions(labels: Labels, layout: Layout, axis: int) -> str:
    """One horizontal dim, and what places its cells."""
    dim = layout.dims[axis]
    name = layout.positions[axis]
    if name is None:
        return f'"{dim}" ({layout.grid.shape[axis]} cells, no coordinate)'
    units = text(labels.variables[name], "units")
    facts = [f"{layout.grid.shape[axis]} cells"]
    if layout.grid.curvilinear:
        facts.append(f'2-D "{name}"' + (f" in {units}" if units else ""))
    else:
        line = (layout.grid.y, layout.grid.x)[axis]
        shown_units = "°" if layout.grid.space.sphere else f" {layout.length_units}".rstrip()
        facts.append(("" if name == dim else f'"{name}" ') + f"from {line[0]:.7g} to {line[-1]:.7g}{shown_units}")
    return f'"{dim}" ({", ".join(facts)})'


def _axes(labels: Labels, layout: Layout) -> str:
    words = {"geographic": ("latitude", "longitude"), "rotated": ("rotated latitude", "rotated longitude")}
    y_word, x_word = ("y", "x") if layout.grid.curvilinear else words.get(layout.kind, ("y", "x"))
    return f"{y_word} is {_positions(labels, layout, 0)}, {x_word} is {_positions(labels, layout, 1)}"


def _geometry(layout: Layout) -> str:
    if layout.grid.space.sphere:
        return f"the sphere{', with a rotated pole' if layout.kind == 'rotated' else ''}; distances in km"
    wraps = [f'"{dim}"' for dim, period in zip(layout.dims, layout.grid.space.period, strict=True) if period]
    plane = f"a plane, periodic in {' and '.join(wraps)}" if wraps else "a plane"
    return f"{plane}; distances in {layout.length_units or 'the units of the coordinates, which state none'}"


def _label(value: object) -> str:
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, unit="s")).removesuffix(":00").removesuffix("T00:00")
    return f"{value:g}" if isinstance(value, float | np.floating) else str(value).removesuffix(" 00:00:00")


def _steps(labels: Labels, dim: Hashable, size: int) -> str:
    facts = [f"{size:,} step{'' if size == 1 else 's'}"]
    line = labels.variables.get(dim)
    if line is not None and line.dims == (dim,) and line.chunks is None and size:
        ends = dict.fromkeys(_label(end) for end in line.values[[0, -1]])
        units = text(line, "units") if line.dtype.kind in "fiu" else ""
        facts.append(f"{' to '.join(ends)} {units}".rstrip())
    return f'"{dim}" ({", ".join(facts)})'


def _time(labels: Labels, field: xr.Variable, layout: Layout) -> str:
    times: list[str] = []
    others: list[str] = []
    for dim in layout.slice_dims(field):
        (times if labels.is_time(dim) else others).append(_steps(labels, dim, field.sizes[dim]))
    said = " and ".join(times) or "none"
    return f"{said}; slices along {' and '.join(others)}" if others else said


def _values(field: xr.Variable, name: Hashable | None) -> str:
    units = text(field, "units")
    label = "the field" if name is None else f'"{name}"'
    return f"{label} in {units}" if units else f"{label}, with no units"


def describe(obj: xr.Dataset | xr.DataArray, name: Hashable | None, layout: Layout) -> dict[str, str]:
    """One line each on the "axes", "geometry", "time" and "values" of a Dataset's variable, or of a DataArray."""
    labels = Labels(obj)
    field = obj.variable if isinstance(obj, xr.DataArray) else obj.variables[name]
    return {
        "axes": _axes(labels, layout),
        "geometry": _geometry(layout),
        "time": _time(labels, field, layout),
        "values": _values(field, name),
    }
