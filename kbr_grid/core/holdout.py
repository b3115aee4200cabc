"""Choosing held-out samples that look like the cells asked for."""

from __future__ import annotations

import numpy as np

from kbr_grid.core.draws import Stream, uniform
from kbr_grid.core.tree import typical_spacing

SCATTERED_SHARE = 0.1
"""At most this share of the samples is held out one by one: more would make the rest look sparser than they are."""
CLOUDED_SHARE = 0.25
MOVES = 8


def _clouds(seen: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return the wanted cells in gaps too wide to be an accident of random sampling."""
    from scipy.ndimage import distance_transform_edt

    if not wanted.any() or np.count_nonzero(seen) < 2:
        return np.zeros_like(seen)
    radius = 1.8 * typical_spacing(np.argwhere(seen))
    core = wanted & (distance_transform_edt(~seen) > radius)
    return wanted & (distance_transform_edt(~core) <= radius) if core.any() else core


def _moved(seen: np.ndarray, cloud: np.ndarray, seed: int) -> np.ndarray:
    """Return the samples under the field's own clouds, after those are moved to where they hide a fair share."""
    draws = uniform(seed, Stream.TUNING, np.arange(3 * MOVES)).reshape(MOVES, 3)
    quota = CLOUDED_SHARE * int(seen.sum())
    moves = [seen & np.roll(cloud, (draw[:2] * seen.shape).astype(int), axis=(0, 1)) for draw in draws]
    hidden = np.array([np.count_nonzero(move) for move in moves])
    held = moves[np.abs(np.log((hidden + 1) / quota)).argmin()]
    if np.count_nonzero(held) > 1.5 * quota:  # keep alternate bands, wide enough to hold whole clouds
        axis = int(np.argmax(seen.shape))
        band = (2.5 * np.arange(seen.shape[axis]) / seen.shape[axis] + draws[0, 2]) % 1
        held &= np.expand_dims(band < 1.5 * quota / np.count_nonzero(held), 1 - axis)
    return held


def under_clouds(seen: np.ndarray, wanted: np.ndarray, seed: int) -> tuple[np.ndarray, float]:
    """Return cloud-shaped groups of samples to hold out, and the share of the wanted cells that lie in clouds."""
    cloud = _clouds(seen, wanted & ~seen)
    share = int(cloud.sum()) / max(int(wanted.sum()), 1)
    return (_moved(seen, cloud, seed), share) if share > 0.02 else (np.zeros_like(seen), 0.0)


def gap_like(seen: np.ndarray, wanted: np.ndarray, seed: int) -> np.ndarray:
    """Choose the samples to hold out of a 2-D field: scattered ones for sparse sampling, cloud-shaped ones for
    clouds.
    """
    held, share = under_clouds(seen, wanted & ~seen, seed)
    rate = SCATTERED_SHARE
    if share > 0.5 and held.any():
        rate = min(rate, np.count_nonzero(held) / np.count_nonzero(seen) * (1 - share) / share)
    index = np.flatnonzero(seen)
    draws = uniform(seed, Stream.VALIDATION, index)
    held.flat[index[draws < rate]] = True
    if index.size > 1 and np.count_nonzero(held) in (0, index.size):
        held[:] = False
        held.flat[index[draws.argmin()]] = True
    return held
