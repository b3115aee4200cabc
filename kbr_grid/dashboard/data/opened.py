"""A dataset that the page has open, and the Python that gives it."""

from __future__ import annotations

import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import xarray as xr

FILE_LOCK = threading.RLock()
"""Held to open, read, write or close a file: the netCDF library serves one thread at a time."""


@dataclass(frozen=True, eq=False)
class Stations:
    """What `grid` needs to read the stations again. `code` is Python for `table`."""

    table: Any
    code: str
    arguments: Mapping[str, Any]
    resolution: float
    """That of the page's own grid."""


@dataclass(frozen=True, eq=False)
class Opened:
    """`code` is Python that gives `ds`; for `stations`, `ds` has each in its nearest cell and there is no such code."""

    ds: xr.Dataset
    code: str = ""
    stations: Stations | None = None
    stored: Callable[[], Opened] | None = None
    """Opens the numbers as the file stores them, with the flags that `open_dataset` turns into gaps."""
