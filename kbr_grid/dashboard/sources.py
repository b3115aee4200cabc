"""The datasets on offer. A visitor picks among them by title, and never names a path."""

from __future__ import annotations

import json
import os
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import xarray as xr

from kbr_grid import examples
from kbr_grid.examples.c3s import c3s_anomaly, cached_anomalies
from kbr_grid.io.read.opening import open_dataset
from kbr_grid.io.read.untrusted import open_upload

Data = xr.Dataset | xr.DataArray | str | os.PathLike[str] | None

FILE_LOCK = threading.RLock()
"""Held to open, read, write or close a file: the netCDF library serves one thread at a time."""


@dataclass(frozen=True, eq=False)
class Source:
    """`code` is Python that gives what `open` returns. `noise` is the level to start with on a complete field."""

    title: str
    open: Callable[[], xr.Dataset]
    code: str
    noise: float = 0.0


def literal(value: object) -> str:
    """A value as Python source."""
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str) and value.isprintable() else repr(value)


def keywords(arguments: dict[str, object]) -> list[str]:
    return [f"{key}={literal(value)}" for key, value in arguments.items()]


def example_sources() -> list[Source]:
    """The offline examples with the paper's noise levels, and every real anomaly that is cached."""
    sources = [
        Source("Convection (simulated)", examples.convection, "kbr_grid.examples.convection()", 0.15),
        Source("Anomaly (synthetic)", examples.temperature_anomaly, "kbr_grid.examples.temperature_anomaly()", 0.35),
    ]
    for year, baseline in cached_anomalies():
        title = f"C3S anomaly {year} ({baseline[0]}–{baseline[1]})"
        code = f"kbr_grid.examples.c3s_anomaly(year={year}, baseline={baseline})"
        sources.append(Source(title, partial(c3s_anomaly, year=year, baseline=baseline), code, 0.35))
    return sources


def given_source(data: Data) -> Source:
    """What the person who started the dashboard gave it."""
    if isinstance(data, xr.Dataset):
        return Source("Your Dataset", data.copy, "ds")  # a shallow copy, which is closed without closing theirs
    if isinstance(data, xr.DataArray):
        name = "field" if data.name is None else data.name
        return Source("Your DataArray", partial(data.to_dataset, name=name), f"da.to_dataset(name={literal(name)})")
    if isinstance(data, str | os.PathLike):
        path = os.fspath(data)
        return Source(Path(path).name, partial(open_dataset, path), f"kbr_grid.open_dataset({literal(path)})")
    raise TypeError(f"data must be a Dataset, a DataArray, a file's path or None; got {type(data).__name__}.")


def uploaded_source(path: Path, name: str, part: dict[str, str]) -> Source:
    """`part` holds the zip member or the group to open, where the file has several."""
    code = f"kbr_grid.open_dataset({', '.join([literal(name), *keywords({**part})])})"
    return Source(f"{name} (uploaded)", partial(open_upload, path, name=name, **part), code)
