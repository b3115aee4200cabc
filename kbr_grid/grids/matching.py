"""Whether two lists of labels along one dim are the same, in whatever order."""

from __future__ import annotations

import numpy as np

_SLACK = 0.02
"""Numbers match within this share of a step, which covers rounding to a few decimals or to single precision."""
_SLACK_OF_ONE = 1e-6
"""Where there is no step, they match within this share of their size."""


def _slack(positions: np.ndarray) -> float:
    steps = np.diff(np.unique(positions[np.isfinite(positions)]))
    return _SLACK * float(np.median(steps)) if steps.size else _SLACK_OF_ONE * float(np.abs(positions).max())


def matching_order(ours: np.ndarray, theirs: np.ndarray, longitudes: bool) -> np.ndarray | None:
    """The index that puts their labels in our order, or None if they are other labels. Both are of one length."""
    if ours.dtype.kind in "fiu" and theirs.dtype.kind in "fiu":
        ours = ours.astype(np.float64)
        theirs = theirs.astype(np.float64)
        slack = _slack(ours)
        if longitudes:
            ours = (ours + slack) % 360
            theirs = (theirs + slack) % 360
        same = np.allclose(np.sort(ours), np.sort(theirs), rtol=0, atol=slack, equal_nan=True)
    elif ours.dtype.kind == theirs.dtype.kind and ours.dtype.kind in "mM":
        same = np.array_equal(np.sort(ours), np.sort(theirs))  # whatever their resolutions
    else:
        same = set(ours.tolist()) == set(theirs.tolist())
    if not same:
        return None
    index = np.empty(ours.size, dtype=np.intp)
    index[np.argsort(ours, kind="stable")] = np.argsort(theirs, kind="stable")
    return index
