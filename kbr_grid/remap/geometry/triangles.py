"""The Delaunay triangulation of a mesh's centres, which is used to interpolate and to infer cells.

On the sphere they are the faces of the centres' convex hull (Brown, 1979). A point p in the triangle (a, b, c) of
`vectors` has the barycentric weights

    (w_a, w_b, w_c) ∝ (p · (b × c), p · (c × a), p · (a × b)).

Its triangle is found by a walk from the nearest centre, always across the side that faces the most negative weight.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import ConvexHull, Delaunay, QhullError, cKDTree

from kbr_grid.core.errors import InputError
from kbr_grid.remap.geometry.cells import NO_CORNER, Polygons, onto_surface
from kbr_grid.remap.geometry.locating import dot

# A triangle spans a hole or a bay if its circle's radius is over this many times the distance from each of its corners
# to their sixth neighbour. Among points thrown at random, about one triangle in a million is so large.
WIDEST_TRIANGLE = 2.0
NEIGHBOURS = 6
# A barycentric weight this far below zero is rounding error, and the point lies on the side.
ON_SIDE = 1e-7
LONGEST_WALK = 200


@dataclass(frozen=True, eq=False)
class Triangulation:
    """Triangles whose `corners` index `centres`. `across[t, k]` is the triangle opposite corner k of t, or -1."""

    centres: np.ndarray
    corners: np.ndarray
    across: np.ndarray
    sphere: bool
    is_closed: bool
    """Whether the triangles cover the whole sphere."""

    @classmethod
    def of(cls, centres: np.ndarray, sphere: bool) -> Triangulation:
        """Triangulate (n, 3) `vectors`, which are NaN for a cell that has no position."""
        placed = np.flatnonzero(np.isfinite(centres).all(axis=1))
        points = centres[placed]
        middle = points.mean(axis=0)
        try:
            if not sphere:
                qhull = Delaunay(points[:, :2] - middle[:2])
            elif np.linalg.norm(middle) > 0.5 and (points @ middle > 0).all():
                # The hull of a small region is too flat for double precision. This projection keeps circles.
                qhull = Delaunay(_stereographic(points, middle))
            else:
                qhull = ConvexHull(points)
        except QhullError:
            raise InputError(
                "The mesh's centres lie on one line, or are fewer than three, so it has no cells. Check its positions."
            ) from None
        across = qhull.neighbors
        corners = placed[qhull.simplices]
        if isinstance(qhull, Delaunay):
            return cls(centres, corners, across, sphere, False)
        # A face that has the sphere's centre on its outer side closes the hull over an empty hemisphere.
        real = qhull.equations[:, 3] < -ON_SIDE
        number = np.where(real, np.cumsum(real) - 1, -1)
        return cls(centres, corners[real], number[across[real]], sphere, bool(real.all()))

    @cached_property
    def _nearest(self) -> tuple[cKDTree, np.ndarray, np.ndarray]:
        """A k-d tree of the centres that are corners, their numbers, and one triangle that touches each."""
        used, first = np.unique(self.corners, return_index=True)
        return cKDTree(self.centres[used], balanced_tree=False), used, first // 3

    def _barycentric(self, triangle: np.ndarray, points: np.ndarray) -> np.ndarray:
        offsets = self.centres[self.corners[triangle]] - points[:, None]
        weights = dot(points[:, None], np.cross(offsets[:, [1, 2, 0]], offsets[:, [2, 0, 1]]))
        total = weights.sum(axis=1, keepdims=True)
        return np.divide(weights, total, out=np.full(weights.shape, -1.0), where=total != 0)

    def locate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Find the three surrounding centres of each point, and their weights, which are 0 outside the triangles."""
        tree, _, triangle_at = self._nearest
        triangle = triangle_at[tree.query(points)[1]]
        weights = np.zeros((len(points), 3))
        walking = np.arange(len(points))
        for _ in range(LONGEST_WALK):
            barycentric = self._barycentric(triangle[walking], points[walking])
            arrived = barycentric.min(axis=1) >= -ON_SIDE
            weights[walking[arrived]] = np.where(barycentric[arrived] > ON_SIDE, barycentric[arrived], 0)
            beyond = self.across[triangle[walking], barycentric.argmin(axis=1)]
            goes_on = ~arrived & (beyond >= 0)
            walking = walking[goes_on]
            triangle[walking] = beyond[goes_on]
            if not walking.size:
                break
        return self.corners[triangle], weights

    def cells(self) -> Polygons:
        """Build Voronoi cells if the centres cover the sphere, and otherwise median dual cells.

        The median dual leaves out the triangles that span a hole.
        """
        tree, used, _ = self._nearest
        spacing = np.zeros(len(self.centres))
        spacing[used] = tree.query(self.centres[used], k=[min(NEIGHBOURS + 1, used.size)])[0][:, 0]
        a, b, c = (self.centres[column] for column in self.corners.T)
        normal = np.cross(b - a, c - a)
        sides = np.sqrt(dot(b - a, b - a) * dot(c - b, c - b) * dot(a - c, a - c))
        # The radius of a triangle's circle is the product of its sides over four times its area.
        small = sides <= 2 * np.sqrt(dot(normal, normal)) * WIDEST_TRIANGLE * spacing[self.corners].max(axis=1)
        if self.is_closed and small.all():
            return self._voronoi(onto_surface(normal * np.sign(dot(normal, a))[:, None], sphere=True))
        return median_dual(self.centres, self.corners[small], self.sphere)

    def _voronoi(self, circumcentres: np.ndarray) -> Polygons:
        centre = self.corners.ravel()
        triangle = np.arange(centre.size) // 3
        up = self.centres[centre]
        east = np.cross(np.eye(3)[np.abs(up).argmin(axis=1)], up)
        # The triangles are put in order by their centroids, since two of them may share a circumcentre.
        towards = self.centres[self.corners].sum(axis=1)[triangle]
        order = np.lexsort((np.arctan2(dot(towards, np.cross(up, east)), dot(towards, east)), centre))
        counts = np.bincount(centre, minlength=len(self.centres))
        corners = np.full((counts.size, counts.max()), NO_CORNER)
        corners[np.arange(counts.max()) < counts[:, None]] = triangle[order]
        return Polygons.of(circumcentres, corners, sphere=True)


def _stereographic(points: np.ndarray, middle: np.ndarray) -> np.ndarray:
    up = middle / np.linalg.norm(middle)
    east = np.cross(np.eye(3)[np.abs(up).argmin()], up)
    east /= np.linalg.norm(east)
    return np.stack([points @ east, points @ np.cross(up, east)], axis=1) / (1 + points @ up)[:, None]


def median_dual(nodes: np.ndarray, faces: np.ndarray, sphere: bool) -> Polygons:
    """Build the median dual cells around a mesh's nodes, as finite-volume models do.

    Each face gives each of its nodes the quadrilateral between the node, the middles of its two sides there, and the
    face's centroid. Rows of `faces` may end in `NO_CORNER`.
    """
    exists = faces != NO_CORNER
    face, place = np.nonzero(exists)
    sides = exists.sum(axis=1)[face]
    node = faces[face, place]
    entry = np.arange(node.size)
    following = entry - place + (place + 1) % sides
    previous = entry - place + (place - 1) % sides
    centroids = onto_surface(np.where(exists[..., None], nodes[faces], 0).sum(axis=1), sphere)
    middles = onto_surface(nodes[node] + nodes[node[following]], sphere)
    first_middle = len(nodes) + len(faces)
    corners = np.stack([node, first_middle + entry, len(nodes) + face, first_middle + previous], axis=1)
    whole = np.isfinite(centroids[face, 0])
    return Polygons(np.concatenate([nodes, centroids, middles]), corners[whole], node[whole], len(nodes), sphere)
