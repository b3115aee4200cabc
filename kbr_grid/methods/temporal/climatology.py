"""A summary of any number of steps in bounded memory: the mean of each band, for each bin of the timeline.

    mean_k(x) = Σ_s w_s,k(x) · band_s,k(x) / Σ_s w_s,k(x),    w = the step's share in the bin · coverage²

A mean of the values themselves would show the edge of every cloud, because the steps differ by smooth offsets. A mean
of bands does not. The sums can be added and subtracted, so the steps near a target can be taken out again.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kbr_grid.methods.temporal.steps import Steps

GRAIN = 256
"""Weights are whole multiples of 1 / GRAIN, so that their sums and differences are exact."""


class Bin(NamedTuple):
    sums: np.ndarray
    """float64, in the field's own units."""
    weights: np.ndarray
    squares: np.ndarray


Climatology = dict[int, Bin]
"""The bins that hold any step."""


def climatology_of(steps: Steps, bands: np.ndarray) -> Climatology:
    """Of these steps, whose `bands_alone` are given."""
    total: Climatology = {}
    for step, shares in enumerate(steps.timeline.shares()):
        own = bands[step].astype(np.float64) * steps.scale
        own[-1] += steps.offset
        for number in np.flatnonzero(shares * steps.shares[step]).tolist():
            weights = np.ceil(steps.coverage[step] ** 2 * np.float32(shares[number] * GRAIN)) / GRAIN
            total = added(total, {number: Bin(weights * own, weights, weights * own**2)})
    return total


def added(first: Climatology, second: Climatology) -> Climatology:
    both = first.keys() & second.keys()
    return first | second | {k: Bin(*map(np.add, first[k], second[k])) for k in both}


def without(whole: Climatology, part: Climatology) -> Climatology:
    """What is left of `whole`, in the order of the bins."""
    rest = added(whole, {number: Bin(*map(np.negative, own)) for number, own in part.items()})
    return {
        number: Bin(own.sums * (own.weights > 0), own.weights, own.squares * (own.weights > 0))
        for number, own in sorted(rest.items())
        if own.weights[-1]
    }


def less(whole: Climatology, bands: np.ndarray) -> Climatology:
    """As if one field, with these bands, had been taken off every step."""
    return {
        number: Bin(
            own.sums - own.weights * bands, own.weights, own.squares - bands * (2 * own.sums - own.weights * bands)
        )
        for number, own in whole.items()
    }
