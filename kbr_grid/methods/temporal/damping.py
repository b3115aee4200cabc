"""How much of the kriged residual is dropped, far from a step's few samples.

Ordinary kriging carries the samples' mean residual to any distance. That is right if the whole step is warmer than its
background, and wrong if a few samples in one corner happen to be. The bands tell the two apart. With σ_k² the
residual's variance in band k, and n_k the independent values that the samples have of it, the share that is dropped is

    chance / (shared + chance),    shared = Σ σ_k² over the bands in which the samples reach the cell,
                                   chance = Σ σ_k² / n_k over the others.

It is all but 0 for a step with thousands of samples.
"""

from __future__ import annotations

import numpy as np

from kbr_grid.methods.temporal.pyramid import Pyramid

INDEPENDENCE = 0.03
"""The share of a band's values that count. A gap is estimated from those on its near rim only."""
_TINY = 1e-20


def dropped_share(pyramid: Pyramid, coverage: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """A field from 0 to 1, for a step with this coverage and these σ_k². It is 0 at the samples."""
    if not coverage[-1]:
        return np.zeros(pyramid.shapes[0], np.float32)
    shared = np.empty(pyramid.size)
    chance = np.empty(pyramid.size)
    for level, part in enumerate(pyramid.parts):
        reached = np.minimum(coverage[part] * 4.0**level, 1)
        shared[part] = variance[level] * reached
        chance[part] = variance[level] * (1 - reached) / (1 + INDEPENDENCE * reached.sum())
    by_chance = pyramid.collapsed(chance) * (pyramid.levels(coverage)[0][0] == 0)
    return by_chance / (pyramid.collapsed(shared) + by_chance + _TINY)
