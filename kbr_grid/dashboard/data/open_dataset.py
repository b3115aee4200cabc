"""A dataset that the page has open, with the Python that opens it."""

from __future__ import annotations

import re
import threading
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import xarray as xr

from kbr_grid.cf.grid.layout import Layout, find_layout
from kbr_grid.cf.labels.attributes import text
from kbr_grid.cf.values.variables import quantities

FILE_LOCK = threading.RLock()
"""Held to open, read, write or close a file, because the netCDF library serves one thread at a time."""

_HEIGHT = re.compile(
    r"(station|surface)?[ _]?(elev(ation)?|alt(itude)?|height|hgt|orog(raphy)?|dem|z)([ _(\[]+(m|ft)\W*)?"
)


def is_height(name: Hashable, variable: xr.Variable) -> bool:
    """Tell whether a variable is the height of the ground, which describes a place and is seldom the field to fill."""
    return any(_HEIGHT.fullmatch(label.lower()) for label in (str(name), text(variable, "standard_name")))


@dataclass(frozen=True, eq=False)
class Stations:
    """The arguments with which `grid` reads the stations again. `code` is Python for `table`."""

    table: Any
    code: str
    arguments: Mapping[str, Any]
    resolution: float
    """The default spacing of the grid around the stations."""
    columns: list[Hashable]
    """The columns that can be gridded, with measurements before heights."""


@dataclass(frozen=True, eq=False)
class Target:
    """A second file whose grid the result is put on, such as a terrain. `covariates` are its 2-D quantities."""

    name: str
    ds: xr.Dataset
    code: str
    dims: tuple[Hashable, Hashable]
    covariates: list[Hashable]


@dataclass(frozen=True, eq=False)
class OpenDataset:
    """An open dataset. `code` is Python for `ds`. For `stations` it is empty, and `ds` has each station in a cell."""

    ds: xr.Dataset
    code: str = ""
    stations: Stations | None = None
    stored: Callable[[], OpenDataset] | None = None
    """Opens the numbers as the file stores them, with the flags that `open_dataset` turns into gaps."""
    target: Target | None = None
    arguments: Mapping[str, Any] = field(default_factory=dict)
    """The `dims`, `geometry` and `variables` that the visitor gave because the file's labels are unclear."""

    @property
    def layout_arguments(self) -> dict[str, Any]:
        """The visitor's `dims` and `geometry`, as keywords of `fill`."""
        return {key: value for key, value in self.arguments.items() if key != "variables"}

    def find_variables(self) -> list[Hashable]:
        """List the variables that can be filled."""
        if self.stations:
            return self.stations.columns
        return quantities(self.ds, self.arguments.get("variables"), dims=self.arguments.get("dims"))

    def find_layout(self, name: Hashable) -> Layout:
        return find_layout(self.ds, name, **self.layout_arguments)
