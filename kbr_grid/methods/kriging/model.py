"""`auto` on scattered points, which may come in clusters or along tracks.

A ladder spans a few dozen spacings, and the way from one track to the next may be thousands. So such samples are also
merged into ever coarser sets, each with a model of its own. A query takes the finest one that has a sample near it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kbr_grid.core.draws import Stream, uniform
from kbr_grid.core.samples import Samples, place, scattered
from kbr_grid.core.space import EARTH_RADIUS_KM, FLAT, Space
from kbr_grid.core.tree import Tree, build, nearest, spacing
from kbr_grid.methods.kriging import predict as auto
from kbr_grid.methods.kriging.tuning import Asked, tune

# All in units of a set's d_typ.
TWINS = 0.01
"""Samples this close are one site. Left out one by one, each would be foretold by the others."""
MERGED = 3.0
"""The root mean square radius of the groups that make the next coarser set."""
HANDOVER = (4.0, 10.0)
"""Between these distances from its nearest sample, a query passes to the coarser set."""
DEEP_SHARE = 0.15
"""There is a coarser set if this share of the places between samples would be handed over in full."""


class _Level(NamedTuple):
    samples: Samples
    tuning: auto.Tuning


def _merged(samples: Samples, radius: float) -> Samples:
    """The mean of each largest group, among the tree's, whose root mean square radius is at most `radius`."""
    tree = build(samples._replace(mass=np.ones_like(samples.mass)), leaf=1)
    start, stop, _ = tree.links[tree.spread[tree.size :] <= radius**2].T
    inside = np.cumsum(np.bincount(start + 1, minlength=tree.size + 1) - np.bincount(stop, minlength=tree.size + 1))
    starts = np.flatnonzero(inside[:-1] == 0)
    mass = np.add.reduceat(samples.mass, starts)
    positions, values = (
        np.add.reduceat(part * samples.mass[:, None], starts) / mass[:, None]
        for part in (samples.positions, samples.values)
    )
    return Samples(samples.keys[starts], positions, mass, np.zeros_like(mass), values)


def _between(samples: Samples, space: Space, seed: int) -> np.ndarray:
    """Places like those that will be asked for: the middles of random pairs of samples."""
    pairs = (uniform(seed, Stream.TUNING, np.arange(400)) * samples.keys.size).astype(int).reshape(2, -1)
    middles = samples.positions[pairs].mean(axis=0)
    return (
        middles * EARTH_RADIUS_KM / (np.linalg.norm(middles, axis=1, keepdims=True) + 1e-30)
        if space.sphere
        else middles
    )


def _handed_over(tree: Tree, queries: np.ndarray, space: Space, d_typ: float) -> np.ndarray:
    return np.interp(nearest(tree, queries, space)[:, 0], np.multiply(HANDOVER, d_typ), (0, 1))


class Nested:
    """The tuned models of distinct, finite samples, the finest first."""

    def __init__(self, samples: Samples, space: Space, dimensions: int, seed: int) -> None:
        self.space, self.levels = space, list[_Level]()
        samples = _merged(samples, TWINS * spacing(build(samples), space))
        places = _between(samples, space, seed)
        left, squares = np.ones(len(places)), 0.0
        while left.any():
            tree = build(samples)
            d_typ = spacing(tree, space)
            tuning, error = tune(samples, Asked.anywhere(tree.size), space, dimensions, d_typ, seed)
            self.levels.append(_Level(samples, tuning))
            passed, coarser = left * _handed_over(tree, places, space, d_typ), _merged(samples, MERGED * d_typ)
            if np.mean(passed == 1) < DEEP_SHARE or not 1 < coarser.keys.size < tree.size:
                passed[:] = 0
            squares += np.mean(left - passed) * error**2
            left, samples = passed, coarser._replace(mass=np.ones_like(coarser.mass))
        self.held_out_rmse = float(np.sqrt(squares))
        self.tuning = self.levels[0].tuning

    def predict(
        self, queries: np.ndarray, standard_error: bool = False, reading: bool = True
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """As `auto.predict`."""
        left, estimate, doubt = np.ones(len(queries)), np.zeros(len(queries)), np.zeros(len(queries))
        for samples, tuning in self.levels:
            share = left.copy()
            if tuning is not self.levels[-1].tuning:
                share *= 1 - _handed_over(build(samples), queries, self.space, tuning.frame.d_typ)
            left, own = left - share, np.flatnonzero(share)
            values, spread = auto.predict(tuning, samples, queries[own], standard_error, reading)
            estimate[own] += share[own] * values
            if spread is not None:
                doubt[own] += share[own] * spread
        return estimate, doubt if standard_error else None


class AutoModel:
    """`Nested` as the regressor sees it."""

    def __init__(self, points: np.ndarray, values: np.ndarray, seed: int) -> None:
        self._nested = Nested(scattered(points, values, FLAT)[0], FLAT, points.shape[1], seed)
        self._lowest = 0.0 if values.min() >= 0 else -np.inf
        tuning = self._nested.tuning
        self.theta, self.held_out_rmse = tuning.theta, self._nested.held_out_rmse
        self.report = {"d_typ": tuning.frame.d_typ, **tuning.report()}

    def predict(self, queries: np.ndarray, standard_error: bool = False) -> tuple[np.ndarray, np.ndarray | None]:
        """The estimate, and if asked the standard error of a new reading."""
        estimate, doubt = self._nested.predict(place(queries, FLAT), standard_error)
        return np.maximum(estimate, self._lowest), doubt
