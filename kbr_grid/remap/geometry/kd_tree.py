"""The k-d tree. SciPy's spatial package is slow to import, and regular grids do without it."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from scipy.spatial import cKDTree


def search_tree(points: np.ndarray, boxsize: np.ndarray | None = None) -> cKDTree:
    """Build a k-d tree of (n, D) points, favouring build speed. `boxsize` holds the periods of a periodic box."""
    from scipy.spatial import cKDTree

    return cKDTree(points, boxsize=boxsize, balanced_tree=False)
