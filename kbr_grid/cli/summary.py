"""The few lines that end a run."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Hashable, Iterable, Mapping

import numpy as np
import xarray as xr

from kbr_grid.adapters.reports import EFFECT
from kbr_grid.cf.output.description import describe
from kbr_grid.cf.values.directions import circular_of_each
from kbr_grid.cli.inputs import Grids, layout_of, uses_paper
from kbr_grid.cli.messages import say_if_new

_ENTRIES = ("filled", "samples", "theta", "held_out_rmse", "held_out_rmse_alone", "outliers")
_TOPICS = ("axes", "geometry", "time", "values")
METHODS = {
    "auto": "local kriging with a fitted covariance, which is not the paper's method",
    "paper": "the paper's kinetic-based regularization",
}


def entries_of(report: xr.Dataset) -> xr.Dataset:
    """The part of a report that the summary prints."""
    return report[[key for key in report if key in _ENTRIES or str(key).endswith(EFFECT)]]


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


def _outliers(report: xr.Dataset) -> list[str]:
    if "outliers" not in report or not np.isfinite(report["outliers"]).any():
        return []
    count = int(report["outliers"].sum())
    return [f"{count:,} {'outlier' if count == 1 else 'outliers'}"]


def _effects(report: xr.Dataset) -> list[str]:
    names = {str(key).removesuffix(EFFECT): report[key] for key in report if str(key).endswith(EFFECT)}
    said = (_typical(f"effect of {name}", effect) or [f"{name} is not used"] for name, effect in names.items())
    return [words[0] for words in said]


def report_line(name: Hashable, report: xr.Dataset, shape: str | None) -> str:
    """Cells filled, θ and held-out error of one variable. `shape` describes the new grid, if there is one."""
    if "filled" not in report or "samples" not in report:
        return f"  {name}: {shape} cells"
    filled = int(report["filled"].sum())
    samples = int(report["samples"].sum())
    slices = report["samples"].size
    parts = [f"{shape} cells filled" if shape else f"{filled:,} cells filled"]
    parts[0] += f" from {samples:,} samples" + (f" in {slices:,} slices" if slices > 1 else "")
    chosen = [
        *_typical("θ", report.get("theta")),
        *_typical("held-out error (RMSE)", report.get("held_out_rmse")),
        *_typical("without the other steps", report.get("held_out_rmse_alone")),
    ]
    parts += chosen or ([] if filled or not samples else ["it has no gaps, so no θ and no held-out error"])
    parts += _effects(report) if chosen else []
    parts += _outliers(report)
    unsampled = report["samples"] == 0
    if bridged := int((unsampled & (report["filled"] > 0)).sum()):
        parts.append(f"{bridged:,} of {slices:,} slices had no sample and come from the other steps")
    if empty := int(unsampled.sum()) - bridged:
        parts.append(f"{empty:,} of {slices:,} slices had no sample and stay empty")
    return f"  {name}: {'; '.join(parts)}"


def _say_descriptions(descriptions: Mapping[Hashable, Mapping[str, str]]) -> None:
    """A line for each topic. Where variables differ, it says which is which."""
    for topic in _TOPICS:
        names: dict[str, list[str]] = {}
        for name, description in descriptions.items():
            if topic in description:
                names.setdefault(description[topic], []).append(str(name))
        is_plain = len(names) == 1 or topic == "values"
        said: Iterable[str] = names if is_plain else (f"for {', '.join(own)}: {line}" for line, own in names.items())
        if names:
            say_if_new(topic, f"  {topic}: {'; '.join(said)}")


def say_taken(ds: xr.Dataset, grids: Grids, options: Namespace) -> None:
    """What was taken as the axes, the geometry, the time and the values, unless the last input had the same."""
    descriptions = {}
    circular = circular_of_each({name: ds.variables[name] for name in grids}, options.circular)
    for name, horizontal in grids.items():
        if len(horizontal) == 2:
            descriptions[name] = describe(
                ds, name, layout_of(ds, name, options), along=options.along, circular=circular[name]
            )
        else:
            descriptions[name] = {"axes": f'a list of {ds.sizes[horizontal[0]]:,} cells along "{horizontal[0]}"'}
    _say_descriptions(descriptions)


def say_method(reports: Mapping[Hashable, xr.Dataset], options: Namespace) -> None:
    """Which method filled the gaps, and what its θ means."""
    if not any("theta" in report and np.isfinite(report["theta"]).any() for report in reports.values()):
        return
    if uses_paper(options):
        say_if_new("method", f"  method: paper, {METHODS['paper']}; θ is the variance of its kernel")
    else:
        say_if_new("method", f"  method: auto, {METHODS['auto']}; θ only summarises that covariance")
