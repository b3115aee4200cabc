"""Matching two lists of coordinate labels along one dim, in whatever order they are stored."""

from __future__ import annotations

import numpy as np

_STEP_TOLERANCE = 0.02
"""Numeric labels match within this fraction of a step, which covers rounding to a few decimals or to float32."""
_RELATIVE_TOLERANCE = 1e-6
"""Labels that have no step, such as a single one, match within this relative tolerance."""


def _matching_tolerance(positions: np.ndarray) -> float:
    steps = np.diff(np.unique(positions[np.isfinite(positions)]))
    return (
        _STEP_TOLERANCE * float(np.median(steps))
        if steps.size
        else _RELATIVE_TOLERANCE * float(np.abs(positions).max())
    )


def matching_order(ours: np.ndarray, theirs: np.ndarray, longitudes: bool) -> np.ndarray | None:
    """Find the index that sorts `theirs` into the order of `ours`, or return None if their labels differ.

    The two arrays must have the same length.
    """
    if ours.dtype.kind in "fiu" and theirs.dtype.kind in "fiu":
        ours = ours.astype(np.float64)
        theirs = theirs.astype(np.float64)
        tolerance = _matching_tolerance(ours)
        if longitudes:
            ours = (ours + tolerance) % 360
            theirs = (theirs + tolerance) % 360
        same = np.allclose(np.sort(ours), np.sort(theirs), rtol=0, atol=tolerance, equal_nan=True)
    elif ours.dtype.kind == theirs.dtype.kind and ours.dtype.kind in "mM":
        same = np.array_equal(np.sort(ours), np.sort(theirs))  # The time units may differ.
    else:
        same = set(ours.tolist()) == set(theirs.tolist())
    if not same:
        return None
    index = np.empty(ours.size, dtype=np.intp)
    index[np.argsort(ours, kind="stable")] = np.argsort(theirs, kind="stable")
    return index
