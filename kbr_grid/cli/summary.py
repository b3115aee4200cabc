"""Write the summary of a result: what was filled, how well, and how the input was understood."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Hashable, Iterator, Mapping

import numpy as np
import xarray as xr

from kbr_grid.adapters.reports import EFFECT
from kbr_grid.cf.labels.axes import Labels
from kbr_grid.cf.output.description import describe
from kbr_grid.cf.values.directions import circular_of_each
from kbr_grid.cli.inputs import Grids, layout_of, uses_paper
from kbr_grid.cli.messages import say_if_new
from kbr_grid.io.series.steps import listed

_ENTRIES = ("filled", "samples", "theta", "held_out_rmse", "held_out_rmse_alone", "outliers", "vector_weight")
_TOPICS = ("axes", "geometry", "time", "values")
METHODS = {
    "auto": "local kriging with a fitted covariance (the default)",
    "paper": "kinetic-based regularization (Ganguly and others)",
}


def entries_of(report: xr.Dataset) -> xr.Dataset:
    """Return the part of a report that the summary prints."""
    return report[[key for key in report if key in _ENTRIES or str(key).endswith(EFFECT)]]


def _round_for_display(value: float) -> str:
    return f"{value:.3g}" if not 1e3 <= abs(value) < 1e9 else f"{float(f'{value:.3g}'):,.0f}"


def _describe_entry(label: str, entry: xr.DataArray | None) -> list[str]:
    """Describe an entry by its value, or by its median and range over the slices. Return [] if it has no value."""
    if entry is None:
        return []
    values = entry.values[np.isfinite(entry.values)]
    if not values.size:
        return []
    units = str(entry.attrs.get("units", "1"))
    low, middle, high = map(_round_for_display, np.percentile(values, [0, 50, 100]))
    text = f"{label} {middle}" + ("" if units == "1" else f" {units}")
    return [text if low == high else f"{text} (median; range {low} to {high})"]


def _describe_outliers(report: xr.Dataset) -> list[str]:
    if "outliers" not in report or not np.isfinite(report["outliers"]).any():
        return []
    return [_count(int(report["outliers"].sum()), "outlier")]


def _describe_effects(report: xr.Dataset) -> list[str]:
    names = {str(key).removesuffix(EFFECT): report[key] for key in report if str(key).endswith(EFFECT)}
    said = (_describe_entry(f"effect of {name}", effect) or [f"{name} was not used"] for name, effect in names.items())
    return [words[0] for words in said]


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def report_line(name: Hashable, report: xr.Dataset, shape: str | None, with_theta: bool = False) -> str:
    """Say what was filled in one variable, and how well. `shape` gives the size of the target, if there is one."""
    if "filled" not in report or "samples" not in report:
        return f"  {name}: {shape}"
    filled = int(report["filled"].sum())
    samples = int(report["samples"].sum())
    slices = report["samples"].size
    if not slices:
        return f"  {name}: nothing was filled, because the input has no steps"
    cells = f"{shape} estimated" if shape else f"{_count(filled, 'cell')} filled"
    parts = [f"{cells} from {_count(samples, 'sample')}" + (f" in {slices:,} slices" if slices > 1 else "")]
    error = _describe_entry("held-out error (RMSE)", report.get("held_out_rmse"))
    is_fitted = bool(error) or ("theta" in report and bool(np.isfinite(report["theta"]).any()))
    parts += error + _describe_entry("without the other steps", report.get("held_out_rmse_alone"))
    if samples and not (shape or filled or is_fitted):
        parts.append("the input has no gaps, or none inside the mask")
    elif filled and not error:
        parts.append("the error was not measured")
    parts += _describe_entry("θ", report.get("theta")) if with_theta else []
    parts += _describe_entry("co-kriged with the other component at a weight of", report.get("vector_weight"))
    parts += _describe_effects(report) if is_fitted or "theta" not in report else []
    parts += _describe_outliers(report)
    unsampled = report["samples"] == 0
    if bridged := int((unsampled & (report["filled"] > 0)).sum()):
        parts.append(f"slices with no sample, filled from the other steps: {bridged:,} of {slices:,}")
    if empty := int(unsampled.sum()) - bridged:
        parts.append(f"slices with no sample, left empty: {empty:,} of {slices:,}")
    return f"  {name}: {'; '.join(parts)}"


def _say_descriptions(descriptions: Mapping[Hashable, Mapping[str, str]]) -> None:
    """Print a line for each topic. Where the variables differ, name those that each description holds for."""
    for topic in _TOPICS:
        names: dict[str, list[str]] = {}
        for name, description in descriptions.items():
            if topic in description:
                names.setdefault(description[topic], []).append(str(name))
        is_plain = len(names) == 1 or topic == "values"
        lines = [line if is_plain else f"for {listed(variables)}: {line}" for line, variables in names.items()]
        if lines:
            say_if_new(topic, f"  {topic}: {'; '.join(lines)}")


def say_taken(ds: xr.Dataset, grids: Grids, options: Namespace) -> None:
    """Say what was taken as the axes, the geometry, the time and the values, unless the last input had the same."""
    descriptions = {}
    labels = Labels(ds)
    circular = circular_of_each({name: ds.variables[name] for name in grids}, options.circular)
    for name, horizontal in grids.items():
        if len(horizontal) == 2:
            descriptions[name] = describe(
                ds,
                name,
                layout_of(ds, name, options, labels),
                along=None if getattr(options, "causal", None) else options.along,
                circular=circular[name],
                labels=labels,
            )
        else:
            descriptions[name] = {"axes": f'a list of {ds.sizes[horizontal[0]]:,} cells along "{horizontal[0]}"'}
    _say_descriptions(descriptions)


def _has_values(reports: Mapping[Hashable, xr.Dataset], entry: str) -> bool:
    return any(entry in report and np.isfinite(report[entry]).any() for report in reports.values())


def _explain_held_out_error(reports: Mapping[Hashable, xr.Dataset], options: Namespace) -> Iterator[str]:
    yield "found by hiding some samples and predicting them (cross-validation)"
    if options.command != "grid" and uses_paper(options):
        yield "paper hides single samples, so wide gaps have a larger error, which kbr-grid compare measures"
    if getattr(options, "transform", None):
        yield "it is that of the logarithm, so 0.1 is about 10%"
    if options.command != "grid" and _has_values(reports, "vector_weight"):
        yield "it is that of each component alone, and kbr-grid compare scores the pair"
    if options.command in ("regrid", "downscale"):
        yield "it is that of filling the input's gaps, before the change of grid"


def say_method(reports: Mapping[Hashable, xr.Dataset], options: Namespace) -> None:
    """Say which method filled the gaps, and explain the figures in the variables' lines."""
    if not _has_values(reports, "theta"):
        return
    method = "paper" if uses_paper(options) else "auto"
    notes = [f"{method}, {METHODS[method]}"]
    if method == "paper":
        notes.append("θ is the variance of its kernel")
    if getattr(options, "transform", None):
        notes.append("the logarithm was modelled")
    if members := getattr(options, "realizations", None):
        notes.append(f'the result holds {_count(members, "equally likely field")}, along the dim "realization"')
    if getattr(options, "causal", None):
        notes.append("each step was filled from its own samples and from earlier steps only")
    denoise = getattr(options, "denoise", False)
    if denoise or (denoise is None and options.noise):
        notes.append("measured cells were replaced by estimates too")
    say_if_new("method", f"  method: {'; '.join(notes)}")
    if _has_values(reports, "held_out_rmse"):
        say_if_new("held-out", f"  held-out error: {'; '.join(_explain_held_out_error(reports, options))}")
