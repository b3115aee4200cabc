"""The default scheme's weights along one axis: interpolation where the target is finer, means where it is coarser.

Interpolation at x is Lagrange's, on up to four nodes x_i:

    w_i = Π_{j≠i} (x_j - x) / (x_j - x_i),    so that Σ w_i = 1 and Σ w_i (x_i - x)^k = 0 for k = 1, 2, 3.

For a target cell r times as wide as the source's, the value is (1 - s) · interpolation + s · mean over the cell, where
the averaging fraction s rises linearly from 0 at r = 1.05 to 1 at r = 1.95.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

# A stencil holds cell indices and their weights, both of shape (points, taps).
Stencil = tuple[np.ndarray, np.ndarray]

# This tolerance, in cells, allows for coordinates stored in single precision.
SLACK = 2e-3
# A cubic through very uneven nodes amplifies noise; beyond this sum of |weights| a straight line takes over.
LARGEST_GAIN = 2.0
# The ratios of cell widths between which a mean takes over. They lie a little inside 1 and 2, so that rounding does not
# blur a grid of the same spacing, nor leave a trace of aliasing on one of twice the spacing.
AVERAGING_STARTS = 1.05
AVERAGING_RANGE = 0.9
# A point this close to a node, in cells, lies on it.
ON_NODE = 1e-7
# This is the relative rounding error of a coordinate in single precision.
SINGLE_PRECISION = 1e-7


def averaging_fraction(ratio: np.ndarray) -> np.ndarray:
    """Compute the weight of the cell average in a target's value: 0 at the source's spacing, 1 at twice that."""
    return np.clip((ratio - AVERAGING_STARTS) / AVERAGING_RANGE, 0.0, 1.0)


def moment_weights(offsets: np.ndarray) -> np.ndarray:
    """Compute Lagrange weights on k nodes at `offsets` from a point. They sum to 1, and k - 1 moments vanish."""
    weights = np.ones_like(offsets)
    for i in range(offsets.shape[1]):
        for j in range(offsets.shape[1]):
            if i != j:
                weights[:, i] *= offsets[:, j] / (offsets[:, j] - offsets[:, i])
    return weights


@dataclass(frozen=True, eq=False)
class Axis:
    """The source's cells along one axis.

    `nodes` ascend. The cells meet halfway between them, and together cover `start` to `stop`. On a `closed` axis the
    first cell follows the last. `turn` is the length after which a coordinate means the same place, or 0. A `latitude`
    weighs its cells by their area.

    Stencils count cells past the ends of a closed axis; take their indices modulo `size`.
    """

    nodes: np.ndarray
    start: float
    stop: float
    closed: bool = False
    turn: float = 0.0
    latitude: bool = False

    @classmethod
    def of_indices(cls, size: int, closed: bool = False) -> Axis:
        return cls(np.arange(size, dtype=np.float64), -0.5, size - 0.5, closed, float(size) if closed else 0.0)

    @property
    def size(self) -> int:
        return int(self.nodes.size)

    def wrap(self, x: np.ndarray) -> np.ndarray:
        """Shift periodic coordinates by whole periods, so that they lie nearest to the cells."""
        if not self.turn:
            return x
        return x - self.turn * np.round((x - (self.start + self.stop) / 2) / self.turn)

    def node(self, k: np.ndarray) -> np.ndarray:
        if self.closed:
            return self.nodes[k % self.size] + self.turn * (k // self.size)
        return self.nodes[np.clip(k, 0, self.size - 1)]

    def edge(self, k: np.ndarray) -> np.ndarray:
        """Return the lower edge of cell k."""
        middle = (self.node(k - 1) + self.node(k)) / 2
        return middle if self.closed else np.where(k <= 0, self.start, np.where(k >= self.size, self.stop, middle))

    def below(self, x: np.ndarray) -> np.ndarray:
        """Find the lower of the two nodes that bracket x. Beyond the ends, use the two outermost nodes."""
        if not self.closed:
            return np.clip(np.searchsorted(self.nodes, x, side="right") - 1, 0, max(self.size - 2, 0))
        turns = np.floor((x - self.nodes[0]) / self.turn)
        return np.searchsorted(self.nodes, x - turns * self.turn, side="right") - 1 + self.size * turns.astype(int)

    def cell(self, x: np.ndarray) -> np.ndarray:
        k = self.below(x)
        return k if self.size == 1 and not self.closed else k + (x > self.edge(k + 1))

    def spacing(self, x: np.ndarray) -> np.ndarray:
        """Return the width of the source's cells at x."""
        if self.size == 1:
            return np.full(x.shape, self.stop - self.start)
        k = self.cell(x)
        steps = 2 if self.closed else np.where((k == 0) | (k == self.size - 1), 1, 2)
        return (self.node(k + 1) - self.node(k - 1)) / steps

    def covers(self, x: np.ndarray) -> np.ndarray:
        slack = SLACK * self.spacing(x) + SINGLE_PRECISION * np.abs(x)
        return self.closed | ((x >= self.start - slack) & (x <= self.stop + slack))

    def _fraction(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        k = self.below(x)
        if self.size == 1 and not self.closed:
            return k, np.zeros(x.shape)
        t = (x - self.node(k)) / (self.node(k + 1) - self.node(k))
        # A target that lies on a node must not feel that node's neighbours, which may be land.
        return k, np.where(np.abs(t - np.round(t)) < ON_NODE, np.round(t), t)

    def nearest(self, x: np.ndarray) -> Stencil:
        """Build the stencil of the cell that holds x. On an edge, the two cells get half each."""
        k, t = self._fraction(x)
        upper = np.where(np.abs(t - 0.5) < SLACK, 0.5, t > 0.5)
        return k[:, None] + np.arange(2), np.stack([1 - upper, upper], axis=1)

    def linear(self, x: np.ndarray) -> Stencil:
        """Build the stencil of linear interpolation, whose weights are never negative."""
        k, t = self._fraction(x)
        t = np.clip(t, 0, 1)
        return k[:, None] + np.arange(2), np.stack([1 - t, t], axis=1)

    def cubic(self, x: np.ndarray) -> Stencil:
        """Build the cubic stencil, which is quadratic in the outermost intervals and linear beyond them."""
        k, t = self._fraction(x)
        cells = k[:, None] + np.arange(-1, 3)
        offsets = self.node(cells) - x[:, None]
        line = np.stack([0 * t, 1 - t, t, 0 * t], axis=1)
        weights = line.copy()
        between = (t > 0) & (t < 1)
        before = self.closed | (k > 0)
        after = self.closed | (k + 2 < self.size)
        for use, taps in ((before & after, slice(4)), (before & ~after, slice(3)), (~before & after, slice(1, 4))):
            weights[use & between, taps] = moment_weights(offsets[use & between, taps])
        excess = np.maximum(np.abs(weights).sum(axis=1, keepdims=True) - 1, 1e-12)
        return cells, line + (weights - line) * np.minimum((LARGEST_GAIN - 1) / excess, 1)

    def smooth(self, x: np.ndarray) -> Stencil:
        """Build the stencil of the line through the means of adjacent cells.

        It keeps a slope and cancels a checkerboard.
        """
        if self.size < 3 and not self.closed:
            cells = np.broadcast_to(np.arange(3), (x.size, 3))
            return cells, (cells < self.size) / self.size
        k = self.cell(x) if self.closed else np.clip(self.cell(x), 1, self.size - 2)
        t = (x - self.edge(k)) / (self.edge(k + 1) - self.edge(k))
        return k[:, None] + np.arange(-1, 2), np.stack([(1 - t) / 2, 0 * t + 0.5, t / 2], axis=1)

    def blend(self, x: np.ndarray, averaging: np.ndarray) -> Stencil:
        """Blend the `cubic` stencil into the `smooth` one as `averaging` goes from 0 to 1, on three or four cells."""
        if (averaging == 1).all():
            return self.smooth(x)
        cells, weights = self.cubic(x)
        if not averaging.any():
            return cells, weights
        weights *= 1 - averaging[:, None]
        smooth_cells, smooth = self.smooth(x)
        weights[np.arange(x.size)[:, None], smooth_cells - cells[:, :1]] += averaging[:, None] * smooth
        return cells, weights

    def overlaps(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Cut intervals at the cells' edges, and return each segment's interval, cell, midpoint and length."""
        if not self.closed:
            low = np.clip(low, self.start, self.stop)
            high = np.clip(high, self.start, self.stop)
        first = self.cell(low)
        count = self.cell(high) - first + 1
        owner = np.repeat(np.arange(low.size), count)
        k = first[owner] + np.arange(owner.size) - (np.cumsum(count) - count)[owner]
        left = np.maximum(low[owner], self.edge(k))
        right = np.minimum(high[owner], self.edge(k + 1))
        keep = right - left > 1e-9 * (high - low)[owner]
        return owner[keep], k[keep], ((left + right) / 2)[keep], (right - left)[keep]


@dataclass(frozen=True, eq=False)
class Spans:
    """The target's cells along one axis: their coordinates, and the intervals that they stand for."""

    centre: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def __getitem__(self, part: slice) -> Spans:
        return Spans(self.centre[part], self.low[part], self.high[part])
