"""Algorithm 1 for scattered points in any dimension, in float64.

The first moment is met exactly while the shift is under S, the larger of 7 kernel widths and 4 spacings. The spacing
is d_typ or the query's mean distance to its five nearest samples, whichever is larger, so that samples between dense
clusters still count as neighbours. Beyond S a quadratic penalty holds the shift back. The weights are always
positive and sum to 1: a wide gap gets linear interpolation between its shores, and a point outside the samples' hull
gets the value at about the nearest point of the hull. A sample is never outside the hull, so its own prediction
(Step 4) is allowed a far longer shift, and order 2 reproduces planes right up to the walls.

From 5 dimensions on, S is 2 widths or 1.5 spacings in both. There a large share of all points lies near or outside the
hull, whose faces join samples that are far apart, and a long shift would trade near samples for those.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

from kbr_grid.core.tree import typical_spacing
from kbr_grid.methods.kinetic.points_loops import weighted_sums

LEAF_SIZE = 20  # A leaf of the tree holds up to this many samples per dimension.
# From this many dimensions on, the shorter shift and the lower cutoff apply.
MANY_DIMENSIONS = 5


class PointTree:
    """Samples' positions in a k-d tree, ready for estimates at any θ.

    Weights under exp(-18) of the largest are dropped, or exp(-13) in many dimensions, where the number of neighbours
    grows steeply with that cutoff. A `rough` tree cuts at exp(-7), which is enough to compare one θ with another.
    """

    def __init__(self, points: np.ndarray, d_typ: float, rough: bool = False) -> None:
        dims = points.shape[1]
        # S is given in widths and in spacings, for a query and for a sample's own prediction.
        if dims < MANY_DIMENSIONS:
            self.free_shift, self.own_shift, self.cutoff = (7.0, 4.0), (1e6, 1e6), 18.0
        else:
            self.free_shift, self.own_shift, self.cutoff = (2.0, 1.5), (2.0, 1.5), 13.0
        if rough and dims > 2:
            self.cutoff = 7.0

        # The loops work in units of d_typ, rounded to a power of two so that scaling is exact.
        self.unit = float(2.0 ** np.round(np.log2(d_typ))) if d_typ > 0 else 1.0
        self.d_typ = d_typ / self.unit
        points = np.asarray(points, dtype=np.float64) / self.unit
        self.rows = cKDTree(points, compact_nodes=False).indices
        points = points[self.rows]

        # Halving SciPy's order gives its tree again, here as a heap: node n has children 2n and 2n + 1.
        edges = np.array([0, len(points)])
        while np.diff(edges).max() > LEAF_SIZE * dims:
            edges = np.sort(np.concatenate([edges, (edges[:-1] + edges[1:]) // 2]))
        boxes = np.zeros((2 * (len(edges) - 1), 2, dims))
        for side, extreme in enumerate((np.minimum, np.maximum)):
            level = extreme.reduceat(points, edges[:-1])
            while len(level):
                boxes[len(level) : 2 * len(level), side] = level
                level = extreme(level[:-1:2], level[1::2])
        self.tree = (np.ascontiguousarray(points.T), edges, boxes)

    def corrected(self, values: np.ndarray, theta: float, order: int) -> np.ndarray:
        """Compute ψ in the tree's order (Steps 3 to 5).

        For order 2 it is 2φ less the prediction at the samples, and otherwise it is φ.
        """
        phi = np.asarray(values, dtype=np.float64).reshape(len(values), -1)[self.rows]
        if order < 2:
            return phi
        return 2 * phi - self._sums(phi, self.tree[0].T, theta, True, self.own_shift)

    def predict(self, psi: np.ndarray, queries: np.ndarray, theta: float, order: int) -> np.ndarray:
        """Compute Σ P ψ at the queries (Steps 1, 2 and 6), with shape (queries, columns of ψ)."""
        queries = np.clip(queries, -1e100 * self.unit, 1e100 * self.unit) / self.unit
        return self._sums(psi, queries, theta, bool(order), self.free_shift)

    def _sums(
        self, values: np.ndarray, queries: np.ndarray, theta: float, shifted: bool, limit: tuple[float, float]
    ) -> np.ndarray:
        out = np.empty((len(queries), values.shape[1]))
        theta = min(max(float(theta) / self.unit / self.unit, 1e-100), 1e100)
        weighted_sums(
            self.tree, values, np.ascontiguousarray(queries), theta, shifted, self.d_typ, limit, self.cutoff, out
        )
        return out


def estimate(points: np.ndarray, values: np.ndarray, queries: np.ndarray, theta: float, order: int = 2) -> np.ndarray:
    """Run Algorithm 1 at the queries (m, D), from finite samples at `points` (n, D) with `values` (n,) or (n, k)."""
    cloud = PointTree(points, typical_spacing(points))
    out = cloud.predict(cloud.corrected(values, theta, order), np.asarray(queries, dtype=np.float64), theta, order)
    return out if np.ndim(values) == 2 else out[:, 0]
