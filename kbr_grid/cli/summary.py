"""The few lines that end a run."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import xarray as xr

from kbr_grid.cf.variables import with_gaps

ENTRIES = ("filled", "samples", "theta", "held_out_rmse")


def _short(value: float) -> str:
    return f"{value:.3g}" if not 1e3 <= abs(value) < 1e9 else f"{float(f'{value:.3g}'):,.0f}"


def _typical(label: str, entry: xr.DataArray | None) -> list[str]:
    """The value, or the median and the range over the slices; nothing where no slice has one."""
    if entry is None:
        return []
    values = entry.values[np.isfinite(entry.values)]
    if not values.size:
        return []
    units = str(entry.attrs.get("units", "1"))
    low, middle, high = map(_short, np.percentile(values, [0, 50, 100]))
    text = f"{label} {middle}" + ("" if units == "1" else f" {units}")
    return [text if low == high else f"{text} (median; {low} to {high})"]


def report_line(name: Hashable, report: xr.Dataset, shape: str | None) -> str:
    """Cells filled, θ and held-out error of one variable. `shape` describes the new grid, if there is one."""
    if "filled" not in report or "samples" not in report:
        return f"  {name}: {shape} cells"
    filled, samples, slices = int(report["filled"].sum()), int(report["samples"].sum()), report["samples"].size
    parts = [f"{shape} cells filled" if shape else f"{filled:,} cells filled"]
    parts[0] += f" from {samples:,} samples" + (f" in {slices:,} slices" if slices > 1 else "")
    chosen = _typical("θ", report.get("theta")) + _typical("held-out error (RMSE)", report.get("held_out_rmse"))
    parts += chosen or ([] if filled or not samples else ["it has no gaps, so no θ and no held-out error"])
    if empty := int((report["samples"] == 0).sum()):
        parts.append(f"{empty:,} of {slices:,} slices had no sample and stay empty")
    return f"  {name}: {'; '.join(parts)}"


def mask_hint(field: xr.DataArray, horizontal: tuple[Hashable, ...]) -> str | None:
    """Where some cells never have a value they may be land, and have just been filled with sea."""
    slice_dims = [dim for dim in field.dims if dim not in horizontal]
    never = int(with_gaps(field).isnull().all(slice_dims).sum())
    if not never:
        return None
    if all(field.sizes[dim] == 1 for dim in slice_dims):
        return (
            f"  {field.name}: every gap counted, land too if there is any. Spare it with --mask NAME; with several "
            'slices, --mask observed (mask="observed" in Python) spares the cells that are empty in all.'
        )
    return (
        f"  {field.name}: {never:,} cells are empty in every slice of the input. If they are land or lie outside the "
        'field, leave them empty with --mask observed (mask="observed" in Python) or --mask NAME.'
    )
