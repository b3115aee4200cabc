"""Samples in an order that depends on their positions alone, with those at one site merged.

So a grid's cells, a table's stations and a regressor's rows give one model if they are the same samples.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kbr_grid.core import hilbert
from kbr_grid.core.samples import Samples
from kbr_grid.core.space import Space
from kbr_grid.core.tree import Tree, build, group_starts, spacing
from kbr_grid.grids.paths import Paths

LEAF = 2
"""The samples in a leaf of the kriging's tree: so few that block means can be of any size."""
SAME_SITE = 0.01
"""Samples within this many d_typ are merged. In cross-validation they would predict each other too well."""
OFF_GRID = np.array([1 + 1e-7, 1, 1 - 1e-7]), 1.0 + 2**0.5 * 1e-3
"""A stretch and a shift that keep the borders of the curve's squares off the lines of latitude and longitude."""


class Sites(NamedTuple):
    samples: Samples
    tree: Tree
    d_typ: float


def _sphere_keys(positions: np.ndarray) -> np.ndarray:
    """Return Hilbert keys on each face of a cube."""
    stretch, shift = OFF_GRID
    stretched = positions * stretch
    rows = np.arange(len(positions))
    axis = np.abs(stretched).argmax(axis=1)
    height = stretched[rows, axis]
    u, v = ((stretched[rows, (axis + turn) % 3] / np.abs(height) + shift) / 2.01 * 2**hilbert.BITS for turn in (1, 2))
    return hilbert.cell_keys(u, v) | (2 * axis + (height < 0)) << 2 * hilbert.BITS


def in_curve_order(samples: Samples, space: Space, turn: float = 0.0) -> Samples:
    """Sort samples on a surface along a Hilbert curve that is rotated by `turn` radians."""
    cosine, sine = np.cos(turn), np.sin(turn)
    rotation = np.array([[cosine, sine, 0], [-sine, cosine, 0], [0, 0, 1]])
    if space.sphere:
        keys = _sphere_keys((samples.positions @ rotation)[:, ::-1] @ rotation if turn else samples.positions)
    else:
        keys = hilbert.point_keys(samples.positions[:, :2] @ rotation[:2, :2] if turn else samples.positions[:, :2])
    return samples._replace(keys=keys).pick(np.argsort(keys))


def sites_of(samples: Samples, space: Space, dimensions: int, paths: Paths | None = None) -> Sites:
    """Sort and merge all the samples of a field. Given `paths`, samples in different cells are never merged."""
    if dimensions == 2:
        samples = in_curve_order(samples, space)
    tree = build(samples, LEAF)
    d_typ = spacing(tree, space)
    starts = group_starts(tree, SAME_SITE * d_typ)
    if starts.size < samples.size and paths is not None:
        starts = np.union1d(starts, 1 + np.flatnonzero(np.diff(paths.nearest_cells(samples.positions))))
    if starts.size < samples.size:
        samples = samples.means(starts)
        tree = build(samples, LEAF)
        d_typ = spacing(tree, space)
    return Sites(samples, tree, d_typ)
