"""Warn once about a variable's values: at once if they are in memory, and while they are computed if they are lazy."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from kbr_grid.core.errors import InputWarning

Check = Callable[[np.ndarray, tuple[int, ...]], InputWarning | None]
"""A function that takes a block of values and the index of its first element, and returns a warning if one is due."""


@dataclass(frozen=True)
class _Watcher:
    check: Check
    state: dict[str, object]

    def __call__(self, block: np.ndarray, block_info: Any = None) -> np.ndarray:
        start = (0,) * block.ndim if block_info is None else tuple(low for low, _ in block_info[0]["array-location"])
        warning = None if self.state or not block.size else self.check(block, start)
        # setdefault is atomic, so only one of several threads warns.
        if warning is not None and self.state.setdefault("warning", warning) is warning:
            warnings.warn(warning, stacklevel=2)
        return block


def watch(variable: xr.Variable, check: Check, state: dict[str, object] | None = None) -> xr.Variable:
    """Return the same values, which pass through `check` until it has given one warning.

    Variables that are watched with the same `state`, an empty dict, give one warning between them.
    """
    watcher = _Watcher(check, {} if state is None else state)
    if variable.chunks is None:
        watcher(variable.values)
        return variable
    data: Any = variable.data
    return variable.copy(deep=False, data=data.map_blocks(watcher, meta=np.empty((0,) * data.ndim, data.dtype)))
