"""The datasets on offer. A visitor picks among them by title, and never names a path."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr

from kbr_grid import examples
from kbr_grid.dashboard.data.files import File, open_files
from kbr_grid.dashboard.data.opened import Opened
from kbr_grid.dashboard.data.python_text import literal
from kbr_grid.examples.c3s import c3s_anomaly, cached_anomalies

Data = xr.Dataset | xr.DataArray | str | os.PathLike[str] | None


@dataclass(frozen=True, eq=False)
class Source:
    """`open` takes the `answers`: the arguments, such as a zip's member, that the visitor was asked for."""

    title: str
    open: Callable[[Mapping[str, Any]], Opened]
    answers: Mapping[str, Any] = field(default_factory=dict)
    is_example: bool = False
    noise: float = 0.0
    """The level to start with on a complete field."""


def _example(title: str, make: Callable[[], xr.Dataset], call: str, noise: float = 0.0) -> Source:
    return Source(title, lambda _: Opened(make(), f"kbr_grid.examples.{call}"), is_example=True, noise=noise)


def example_sources() -> list[Source]:
    """The offline examples with the paper's noise levels, and every real anomaly that is cached."""
    sources = [
        _example("Convection (simulated)", examples.convection, "convection()", 0.15),
        _example("Anomaly (synthetic)", examples.temperature_anomaly, "temperature_anomaly()", 0.35),
        _example("Cloudy sea (synthetic)", examples.cloudy_sea, "cloudy_sea()"),
    ]
    for year, baseline in cached_anomalies():
        title = f"C3S anomaly {year} ({baseline[0]}–{baseline[1]})"
        make = partial(c3s_anomaly, year=year, baseline=baseline)
        sources.append(_example(title, make, f"c3s_anomaly(year={year}, baseline={baseline})", 0.35))
    return sources


def given_source(data: Data, code: str = "data") -> Source:
    """What the person who started the dashboard gave it. `code` is Python for an object in memory."""
    if isinstance(data, xr.Dataset):
        # A shallow copy, which is closed without closing theirs.
        return Source("Your Dataset", lambda _: Opened(data.copy(), code))
    if isinstance(data, xr.DataArray):
        name = "field" if data.name is None else data.name
        code += f".to_dataset(name={literal(name)})"
        return Source("Your DataArray", lambda _: Opened(data.to_dataset(name=name), code))
    if isinstance(data, str | os.PathLike):
        path = os.fspath(data)
        return Source(Path(path).name, partial(open_files, [File(Path(path).expanduser(), path, is_upload=False)]))
    raise TypeError(f"data must be a Dataset, a DataArray, a file's path or None; got {type(data).__name__}.")


def uploaded_source(files: Sequence[File]) -> Source:
    others = f" and {len(files) - 1} more" if len(files) > 1 else ""
    return Source(f"{min(file.name for file in files)}{others} (uploaded)", partial(open_files, files))
