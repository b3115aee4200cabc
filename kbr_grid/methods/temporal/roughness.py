"""How much of a background to use, given that a very smooth field is kriged almost exactly without one.

A background is never perfectly smooth, so it can add more error than it takes away. Some samples are left out and
interpolated from others about as far away as the step's gaps are deep, once as they are and once less the background.
Each takes the best of a few Gaussian kernels. The factor on the background falls from 1 to 0 as the ratio of the two
mean squared errors grows. It is averaged over the depths, and a depth that cannot be tested gives 1.
"""

from __future__ import annotations

import numpy as np

from kbr_grid.methods.temporal.steps import spread_cells

CENTRES = 48
"""This many samples are left out for each class of depth."""
REACH = 2
"""The samples are thinned to one in each block of the depth's size. The neighbours lie within this many blocks."""
FEWEST_NEIGHBOURS = 8
FEWEST_CENTRES = 8
LEAST_SHARE = 0.02
"""A class of depth is tested if it has this share of the expected squared error."""
KERNELS = ((1.5, 3e-2), (2.0, 1e-5), (4.0, 1e-11))
"""The width in blocks and the nugget of each kernel, for rough, smooth and very smooth fields."""
RATIOS = (1.1, 2.0)
"""The factor falls from 1 to 0 as the ratio of the mean squared errors goes through this range."""
_TINY = 1e-30


def _error_ratio(
    values: np.ndarray, background: np.ndarray, rows: np.ndarray, columns: np.ndarray, level: int
) -> float:
    """Return the ratio for samples about 2^level cells apart, or NaN if too few have neighbours at that distance."""
    kept = np.full(((values.shape[0] >> level) + 2 * REACH + 1, (values.shape[1] >> level) + 2 * REACH + 1), -1)
    kept[(rows >> level) + REACH, (columns >> level) + REACH] = np.arange(rows.size)
    down, across = np.indices((2 * REACH + 1,) * 2).reshape(2, -1) - REACH
    near = kept.ravel()[spread_cells(kept.ravel() >= 0, 4 * CENTRES)[:, None] + down * kept.shape[1] + across]
    near = near[spread_cells((near >= 0).sum(axis=1) > FEWEST_NEIGHBOURS, CENTRES)]
    if len(near) < FEWEST_CENTRES:
        return np.nan
    present, y, x, centre = near >= 0, rows[near], columns[near], down.size // 2
    squares = (y[:, :, None] - y[:, None]) ** 2 + (x[:, :, None] - x[:, None]) ** 2
    widths, nuggets = np.array(KERNELS).T[:, :, None, None, None]
    identity = np.eye(down.size)
    kernels = np.exp(-0.5 * squares / (2.0**level * widths) ** 2) + 1 + nuggets * identity
    kernels = np.where(present[:, :, None] & present[:, None], kernels, identity)
    # The centre's row of the inverse gives its leave-one-out error (Dubrule, 1983).
    weights = np.linalg.solve(kernels, np.broadcast_to(identity[centre, :, None], (*kernels.shape[:-1], 1)))[..., 0]
    weights /= weights[..., centre, None]
    tables = np.array([values[y, x] - background[y, x], values[y, x]])
    tables -= (tables * present).sum(axis=-1, keepdims=True) / present.sum(axis=-1, keepdims=True)
    helped, alone = ((weights * tables[:, None]).sum(axis=-1) ** 2).mean(axis=-1).min(axis=-1)
    return float((helped + _TINY) / (alone + _TINY))


def background_factor(values: np.ndarray, background: np.ndarray, seen: np.ndarray, depths: np.ndarray) -> float:
    """Return the factor from 0 to 1 on a background, for wanted cells at these depths. Both fields are of order 1."""
    depths = np.maximum(depths, 1)
    shares = np.bincount(np.rint(np.log2(depths)).astype(int), depths**2)
    shares[shares < LEAST_SHARE * shares.sum()] = 0
    rows, columns = np.nonzero(seen)
    factors = np.ones(shares.size + 1)
    for level in np.flatnonzero(shares)[::-1].tolist():
        ratio = _error_ratio(values, background, rows, columns, level)
        # Among sparse samples the shallowest depths cannot be tested, and go by the next.
        factors[level] = factors[level + 1] if np.isnan(ratio) else np.interp(ratio, RATIOS, (1, 0))
    return float(np.average(factors[:-1], weights=shares))
