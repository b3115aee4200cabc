"""The errors of a background that the kriging of the residual cannot know of.

Kriging learns the residual's size at the step's own samples. Two things make it larger in a gap. The coefficients were
fitted to those samples, which adds pᵀ Cov[β] p in each band. And the other steps may have seen less there. What they
leave open of a band is taken as

    U_k(x) = 1 / (1 / variance_k + Σ_s coverage_s,k(x)² / (2 γ_k(lag_s))),

and its excess over the mean at the step's samples is added. Where those are few or none, the kriging variance means
little, so it has a floor: the σ_k² of the bands that the samples do not cover.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kbr_grid.methods.series.library import Background, Known, Library

FIRST_UNCERTAIN_LEVEL = 2
"""Finer bands have so many values that their coefficients are as good as known."""
COEFFICIENT_FACTOR = 1.0
UNSEEN_FACTOR = 1.0
FLOOR_FACTOR = 1.0
EMPTY_FACTOR = 1.0
_TINY = 1e-20


class Variances(NamedTuple):
    floor: np.ndarray
    added: np.ndarray


def variances(library: Library, target: int, known: Known, background: Background) -> Variances:
    """Two fields, in the library's units squared."""
    pyramid, lags, fit = library.pyramid, library.lags, background.fit
    coverage = library.steps.coverage
    own = coverage[target]
    precisions = 1 / (2 * lags.variogram(target, known.steps) + _TINY)
    floor = np.empty(pyramid.size)
    added = np.zeros(pyramid.size)
    for level, part in enumerate(pyramid.parts[:-1]):
        support = precisions[level] @ coverage[known.steps, part] ** 2
        support += library.nothing.weights[part] / (2 * lags.covariance[level, target, target] + _TINY)
        left_open = 1 / (1 / (lags.variance[level] + _TINY) + support)
        usual = np.average(left_open, weights=own[part]) if own[-1] else np.quantile(left_open, 0.25)
        added[part] = UNSEEN_FACTOR * np.maximum(left_open - usual, 0)
        if level >= FIRST_UNCERTAIN_LEVEL and own[-1]:
            bands = library.bands[background.slots, part]
            added[part] += COEFFICIENT_FACTOR * (fit.covariance[level] @ bands * bands).sum(axis=0)
        uncovered = 1 / (1 + own[part] * 4.0**level)
        floor[part] = fit.variance[level] * uncovered
        added[part] *= 1 - np.minimum(own[part] * 2.0**level, 1)
    floor[-1] = 0 if own[-1] else fit.variance[-1]
    floor *= FLOOR_FACTOR if own[-1] else EMPTY_FACTOR
    return Variances(pyramid.collapsed(floor), np.maximum(pyramid.collapsed(added), 0))
