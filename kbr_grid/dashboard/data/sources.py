"""The datasets on offer. A visitor picks among them by title, and never names a path."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr

from kbr_grid import examples
from kbr_grid.dashboard.data.files import File, grid_arguments, open_files, open_with_target
from kbr_grid.dashboard.data.open_dataset import OpenDataset
from kbr_grid.dashboard.data.python_text import literal
from kbr_grid.examples.c3s import c3s_anomaly, cached_anomalies

Data = xr.Dataset | xr.DataArray | str | os.PathLike[str] | None


@dataclass(frozen=True, eq=False)
class Source:
    """A dataset on offer. `open` takes the `answers`: arguments, such as a zip's member, that the visitor gave."""

    title: str
    stem: str
    """A short name, for the address of an example and for the names of saved files."""
    open: Callable[[Mapping[str, Any]], OpenDataset]
    answers: Mapping[str, Any] = field(default_factory=dict)
    is_example: bool = False
    noise: float = 0.0
    """The noise level of the first experiment on a complete field."""
    without_target: Source | None = None
    """The source as it was before a target grid was added."""


def _example(title: str, stem: str, make: Callable[[], xr.Dataset], call: str, noise: float = 0.0) -> Source:
    return Source(title, stem, lambda _: OpenDataset(make(), f"kbr_grid.examples.{call}"), is_example=True, noise=noise)


def example_sources() -> list[Source]:
    """List the offline examples with the paper's noise levels, and every real anomaly that is cached."""
    sources = [
        _example("Convection (simulated)", "convection", examples.convection, "convection()", 0.15),
        _example("Anomaly (synthetic)", "anomaly", examples.temperature_anomaly, "temperature_anomaly()", 0.35),
        _example("Cloudy sea (synthetic)", "cloudy_sea", examples.cloudy_sea, "cloudy_sea()"),
    ]
    for year, baseline in cached_anomalies():
        title = f"C3S anomaly {year} ({baseline[0]}–{baseline[1]})"
        make = partial(c3s_anomaly, year=year, baseline=baseline)
        stem = f"c3s_{year}_{baseline[0]}-{baseline[1]}"
        sources.append(_example(title, stem, make, f"c3s_anomaly(year={year}, baseline={baseline})", 0.35))
    return sources


def given_source(data: Data, code: str = "data") -> Source:
    """Wrap the data that the dashboard was started with. `code` is the Python expression for an object in memory."""
    if isinstance(data, str | os.PathLike):
        path = Path(data)
        return Source(path.name, path.stem, partial(open_files, [File(path.expanduser(), os.fspath(data), False)]))
    if isinstance(data, xr.DataArray):
        name = "field" if data.name is None else data.name
        title, ds, code = "Your DataArray", data.to_dataset(name=name), f"{code}.to_dataset(name={literal(name)})"
    elif isinstance(data, xr.Dataset):
        title, ds = "Your Dataset", data
    else:
        raise TypeError(f"data must be a Dataset, a DataArray, a file's path or None; got {type(data).__name__}.")
    stem = Path(data.encoding.get("source", "")).stem

    def open_copy(answers: Mapping[str, Any], original: object = data) -> OpenDataset:
        # Closing a shallow copy leaves the caller's file open. `original` keeps the target of `given` alive.
        return OpenDataset(ds.copy(), code, arguments=grid_arguments(answers))

    return Source(title, stem, open_copy)


def uploaded_source(files: Sequence[File]) -> Source:
    """Make one source of the files that were dropped together."""
    first = min(file.name for file in files)
    others = f" and {len(files) - 1} more" if len(files) > 1 else ""
    return Source(f"{first}{others} (uploaded)", Path(first).stem, partial(open_files, files))


def add_target(source: Source, file: File) -> Source:
    """Give a source a target grid, in place of any that was added before."""
    base = source.without_target or source
    opener = partial(open_with_target, base.open, file)
    return replace(source, title=f"{base.title} + {file.name}", open=opener, without_target=base)
