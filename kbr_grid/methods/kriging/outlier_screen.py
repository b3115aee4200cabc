"""The screen for outliers: which samples depart from a robust plane through their neighbours.

The plane, with a slope for each covariate too, is fitted by iteratively reweighted least squares with Tukey's
biweight, starting from the median (Beaton and Tukey, 1974):

    w = (1 - (r / (4.685 s))²)²  where that bracket is positive,      s = 1.4826 · median |r|

r are the neighbours' residuals. The screen needs no covariance, so no outlier can have spoilt it. It is generous:
`outliers` clears most of the suspects.
"""

from __future__ import annotations

import numpy as np

from kbr_grid.core.neighbours import nearest_items, offsets
from kbr_grid.core.samples import Samples
from kbr_grid.core.space import Space
from kbr_grid.core.tree import Tree, item_values

NEIGHBOURS = (14, 40)
"""A plane through few neighbours follows the field closely. One through many is not carried off by a clump."""
PER_SLOPE = 4
"""A plane needs this many neighbours for each slope, or it would fit them too well. With too few it is level."""
SUSPICIOUS = 3.5
"""A sample is a suspect if it is this many times s from either plane."""
MAD_TO_SIGMA = 1.4826
BIWEIGHT = 4.685
REWEIGHTINGS = 3
RIDGE = 0.01
"""Keeps the slopes finite where the neighbours lie on a line, or a covariate is constant among them."""
ALL_SCREENED = 12_000
SCREENED_SHARE = 0.12
"""In a larger field, a plane is fitted only at this share of the samples: those farthest from a running median."""
BATCH = 2048
ROUNDING = 1e-6
"""A departure under this share of the value may be that of float32."""


def _middle(table: np.ndarray) -> np.ndarray:
    """Return the median of each row, as a column. Of two middle values it is the upper."""
    half = table.shape[1] // 2
    return np.sort(table, axis=1)[:, half : half + 1]


def _worth_screening(values: np.ndarray) -> np.ndarray:
    if values.size <= ALL_SCREENED:
        return np.arange(values.size)
    from scipy.ndimage import median_filter

    away = np.abs(values - median_filter(values, NEIGHBOURS[-1] + 1, mode="mirror"))
    count = max(ALL_SCREENED, int(SCREENED_SHARE * values.size))
    return np.flatnonzero(away > np.partition(away, -count)[-count] * (1 - ROUNDING))


def _off_plane(terms: np.ndarray, rises: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return whether each sample is off its plane. `terms` and `rises` are the neighbours', less the sample's own."""
    sizes = np.sqrt(np.einsum("pij,pij->pj", terms, terms) / terms.shape[1])
    design = np.concatenate([np.ones((*rises.shape, 1)), terms / np.where(sizes > 0, sizes, 1)[:, None]], axis=2)
    ridge = np.diag([0.0, *[RIDGE] * terms.shape[2]])
    level = _middle(rises)
    rises = rises - level
    residuals = rises
    for _ in range(REWEIGHTINGS):
        away = np.abs(residuals)
        limit = BIWEIGHT * MAD_TO_SIGMA * _middle(away) + np.finfo(float).tiny
        weights = (1 - (np.minimum(away, limit) / limit) ** 2) ** 2 * known
        weighted = (design * weights[:, :, None]).swapaxes(1, 2)
        plane = np.linalg.solve(weighted @ design + ridge, weighted @ rises[:, :, None])
        residuals = rises - (design @ plane)[:, :, 0]
    return (np.abs(level + plane[:, 0]) > SUSPICIOUS * MAD_TO_SIGMA * _middle(np.abs(residuals)))[:, 0]


def neighbours(tree: Tree, places: np.ndarray, space: Space, count: int) -> np.ndarray:
    """Return up to `count` items of the tree for each place, nearest first. Samples that coincide are one item."""
    items = nearest_items(tree, places, space, count)
    return items[:, (items >= 0).all(axis=0)]


def suspects(samples: Samples, tree: Tree, space: Space, dimensions: int) -> np.ndarray:
    """Return True at the samples that might be outliers, and so must be kriged from their neighbours."""
    table = item_values(tree, np.column_stack([samples.values, samples.precisions(), samples.covariates]))
    found = np.zeros(samples.size, bool)
    screened = _worth_screening(samples.values[:, 0])
    for start in range(0, screened.size, BATCH):
        chosen = screened[start : start + BATCH]
        own = samples.pick(chosen)
        near = neighbours(tree, own.positions, space, NEIGHBOURS[-1] + 1)[:, 1:]
        if not near.size:
            break
        starts = near.shape[1] * np.arange(own.size + 1)
        away = offsets(own.positions, starts, tree.centres, near.ravel(), space, dimensions)
        covariates = np.nan_to_num(table[near, 2:] - own.covariates[:, None])
        terms = np.concatenate([away.reshape(*near.shape, dimensions), covariates], axis=2)
        rises = table[near, 0] - own.values
        precisions = table[near, 1] / table[near, 1].max(axis=1, keepdims=True)
        if near.shape[1] < PER_SLOPE * terms.shape[2]:
            terms = terms[:, :, :0]
        for size in NEIGHBOURS:
            if size >= PER_SLOPE * terms.shape[2]:
                found[chosen] |= _off_plane(terms[:, :size], rises[:, :size], precisions[:, :size])
        found[chosen] &= np.abs(rises).max(axis=1) > ROUNDING * np.abs(own.values[:, 0])
    return found
