"""Compile or load each method once, so that no drag waits for that and the times shown do not include it."""

from __future__ import annotations

import threading
from functools import cache

import numpy as np

from kbr_grid import examples
from kbr_grid.api.fill import fill
from kbr_grid.grids.grid import Grid
from kbr_grid.methods.triangulation import RIVALS, fill_by_triangulation

_locks = {method: threading.Lock() for method in ("paper", "auto", *RIVALS)}


@cache
def _load(method: str) -> None:
    if method in RIVALS:
        fill_by_triangulation(method, np.where(np.eye(4), np.nan, 1.0), Grid(np.arange(4.0), np.arange(4.0)))
        return
    small = examples.convection().thin(4)
    if method == "auto":
        fill(small, frac=0.25, standard_error=True)
        return
    for theta in (2e-5, 1e-3, 5e-2):  # Small, medium and large θ run different kernels.
        fill(small, frac=0.25, theta=theta)


def warm_up(method: str) -> None:
    """Compile or load a method's kernels, or wait for the thread that is doing so."""
    with _locks[method]:
        _load(method)


def warm_up_all() -> None:
    """Warm up every method in the background, while the server waits for its first visitor."""
    threading.Thread(target=lambda: list(map(warm_up, _locks)), name="kbr-grid warm-up", daemon=True).start()
