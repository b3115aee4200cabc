"""Random numbers that depend only on a seed and a cell's index, and so not on chunks or on the order of work."""

from __future__ import annotations

from enum import IntEnum

import numpy as np

VALIDATION_SHARE = 0.2


class Stream(IntEnum):
    """Independent sequences for one seed."""

    KEEP = 1
    NOISE_RADIUS = 2
    NOISE_ANGLE = 3
    VALIDATION = 4
    TUNING = 5


def _scramble(state: np.ndarray) -> np.ndarray:
    """Apply the SplitMix64 finaliser in place."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state ^= state >> np.uint64(shift)
        state *= np.uint64(factor)
    state ^= state >> np.uint64(31)
    return state


def uniform(seed: int, stream: Stream, index: np.ndarray) -> np.ndarray:
    """Return one number in [0, 1) for each index.

    A cell's index is `row * columns + column` with both axes ascending.
    """
    key = _scramble(_scramble(np.array([int(seed) % 2**64], dtype=np.uint64)) + np.uint64(stream))[0]
    state = np.array(index, dtype=np.uint64, ndmin=1)
    state *= np.uint64(0x9E3779B97F4A7C15)
    state += key
    return (_scramble(state) >> np.uint64(11)) * 2.0**-53


def normal(seed: int, index: np.ndarray) -> np.ndarray:
    """Return one standard normal number for each index."""
    radius = np.sqrt(-2 * np.log1p(-uniform(seed, Stream.NOISE_RADIUS, index)))
    return radius * np.cos(2 * np.pi * uniform(seed, Stream.NOISE_ANGLE, index))


def is_validation(seed: int, index: np.ndarray) -> np.ndarray:
    """Return True for the samples that the paper's 80:20 split holds out."""
    return uniform(seed, Stream.VALIDATION, index) < VALIDATION_SHARE
