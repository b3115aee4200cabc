"""Spatial bands of fields with gaps, and a quick smooth fill.

The Laplacian pyramid (Burt and Adelson, 1983) halves a field again and again with the kernel (1, 3, 3, 1) / 8:

    m_0 = z,    m_{k+1} = reduce(m_k),    band_k = m_k - expand(m_{k+1}).

The last level is one cell, the mean, and is its own band. With gaps, m_k = reduce^k(weight · z) / coverage_k, where
coverage_k = reduce^k(weight). Distances are counted in cells. All the levels of a field are kept end to end in one
float32 array, which is called a row.
"""

from __future__ import annotations

from functools import lru_cache
from itertools import pairwise

import numpy as np

from kbr_grid.core.jit import inlined, inner, jit
from kbr_grid.core.simd import LANES, load_alternate, load_from, store_alternately, store_from

SWEEPS = 4
"""The number of relaxation sweeps at each level of `Pyramid.fill`."""
STIFFNESS = 2.0
"""The weight of the squared curvature beside the squared slope, in cells²."""

_THREE = np.float32(3.0)
_TINY = np.float32(1e-30)


@inner
def _reduce_levels(row: np.ndarray, coverage: np.ndarray, layout: np.ndarray, line: np.ndarray) -> None:
    """Compute every m_k from m_0 in place, repeating the edges. `layout` has each level's start, height and width."""
    for level in range(len(layout) - 1):
        start, height, width = layout[level, 0], layout[level, 1], layout[level, 2]
        half = layout[level + 1, 2]
        for i in range(layout[level + 1, 1]):
            a, b = start + max(2 * i - 1, 0) * width, start + 2 * i * width
            c, d = start + min(2 * i + 1, height - 1) * width, start + min(2 * i + 2, height - 1) * width
            for j in range(0, width - LANES + 1, LANES):
                outer = load_from(row, a + j) * load_from(coverage, a + j)
                outer += load_from(row, d + j) * load_from(coverage, d + j)
                middle = load_from(row, b + j) * load_from(coverage, b + j)
                middle += load_from(row, c + j) * load_from(coverage, c + j)
                store_from(line, j + 1, outer + 3 * middle)
            for j in range(width - width % LANES, width):
                rim = row[a + j] * coverage[a + j] + row[d + j] * coverage[d + j]
                line[j + 1] = rim + _THREE * (row[b + j] * coverage[b + j] + row[c + j] * coverage[c + j])
            line[0] = line[1]
            line[width + 1] = line[width + 2] = line[width]
            first = layout[level + 1, 0] + i * half
            for j in range(0, half - LANES + 1, LANES):
                totals = 3 * (load_alternate(line, 2 * j + 1) + load_alternate(line, 2 * j + 2))
                totals += load_alternate(line, 2 * j) + load_alternate(line, 2 * j + 3)
                store_from(row, first + j, totals / (64 * (load_from(coverage, first + j) + _TINY)))
            for j in range(half - half % LANES, half):
                total = line[2 * j] + line[2 * j + 3] + _THREE * (line[2 * j + 1] + line[2 * j + 2])
                row[first + j] = total / (np.float32(64) * (coverage[first + j] + _TINY))


@inlined
def _widen(row: np.ndarray, start: int, half: int, line: np.ndarray) -> None:
    """Interpolate `half` cells of a row to twice as many, times 4."""
    for j in range(0, half - LANES + 1, LANES):
        middle, before, after = load_from(row, start + j), load_from(row, start + j - 1), load_from(row, start + j + 1)
        store_alternately(line, 2 * j, 3 * middle + before, 3 * middle + after)
    for j in range(half - half % LANES, half):
        line[2 * j] = _THREE * row[start + j] + row[start + j - 1]
        line[2 * j + 1] = _THREE * row[start + j] + row[start + min(j + 1, half - 1)]
    line[0], line[2 * half - 1] = 4 * row[start], 4 * row[start + half - 1]


@inner
def _add_expanded(row: np.ndarray, layout: np.ndarray, levels: np.ndarray, sign: float, lines: np.ndarray) -> None:
    """Add sign · expand(the next coarser level) to each of these levels in turn. `expand` interpolates linearly."""
    scale = np.float32(sign / 16)
    for turn in range(len(levels)):
        level = levels[turn]
        width = layout[level, 2]
        start, height, half = layout[level + 1, 0], layout[level + 1, 1], layout[level + 1, 2]
        for i in range(layout[level, 1]):
            other = min(max(i // 2 + 2 * (i % 2) - 1, 0), height - 1)
            near, far = lines[i // 2 % 2], lines[other % 2]
            if i % 2 or not i:
                _widen(row, start + other * half, half, far)
            first = layout[level, 0] + i * width
            for j in range(0, width - LANES + 1, LANES):
                expanded = 3 * load_from(near, j) + load_from(far, j)
                store_from(row, first + j, load_from(row, first + j) + scale * expanded)
            for j in range(width - width % LANES, width):
                row[first + j] += scale * (_THREE * near[j] + far[j])


@jit(fastmath=True)
def _relax(field: np.ndarray, samples: np.ndarray, coverage: np.ndarray, side: float) -> None:
    """Make damped Jacobi sweeps towards a spline in tension, (L + STIFFNESS · L²) u = 0, held to the samples.

    Each cell spans `side` cells of the finest level, and is held in full if that many of them were seen.
    """
    height, width = field.shape
    hold = np.empty((height, width), np.float32)
    for i in range(height):
        for j in range(width):
            hold[i, j] = min(coverage[i, j] * np.float32(side), np.float32(1))
            field[i, j] += hold[i, j] * (samples[i, j] - field[i, j])
    padded = np.empty((height + 2, width + 2), np.float32)
    source = np.empty((height, width), np.float32)
    step = np.float32(1.8 / (8 + 64 * STIFFNESS))  # The divisor is the operator's largest eigenvalue.
    for half_sweep in range(2 * SWEEPS):
        given = source if half_sweep % 2 else field
        for i in range(height + 2):
            row = given[min(max(i - 1, 0), height - 1)]
            for j in range(width):
                padded[i, j + 1] = row[j]
            padded[i, 0] = row[0]
            padded[i, width + 1] = row[width - 1]
        for i in range(height):
            for j in range(width):
                around = padded[i, j + 1] + padded[i + 2, j + 1] + padded[i + 1, j] + padded[i + 1, j + 2]
                bend = np.float32(4) * padded[i + 1, j + 1] - around
                if half_sweep % 2:
                    free = field[i, j] - step * bend
                    field[i, j] = free + hold[i, j] * (samples[i, j] - free)
                else:
                    source[i, j] = field[i, j] + np.float32(STIFFNESS) * bend


class Pyramid:
    """The levels of one shape of field. `pyramid_of` shares one instance among all the steps."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = (shape[0], shape[1])
        self.shapes = [self.shape]
        while len(self.shapes) < 2 or self.shapes[-1] != (1, 1):
            height, width = self.shapes[-1]
            self.shapes.append(((height + 1) // 2, (width + 1) // 2))
        self.sizes = np.prod(self.shapes, axis=1)
        self.parts = [slice(*pair) for pair in pairwise([0, *np.cumsum(self.sizes).tolist()])]
        self.size = int(self.sizes.sum())
        self.layout = np.array([(part.start, *shape) for part, shape in zip(self.parts, self.shapes, strict=True)])
        self._ones = np.ones(self.size, np.float32)
        self._upwards = np.arange(len(self.shapes) - 1)
        self._downwards = self._upwards[::-1].copy()

    def _lines(self) -> np.ndarray:
        """Return room for two padded lines of the finest level. Threads share a pyramid, so it keeps none."""
        return np.empty((2, self.shape[1] + 4), np.float32)

    def level(self, row: np.ndarray, level: int) -> np.ndarray:
        """Return a 2-D view of one level of a row."""
        return row[self.parts[level]].reshape(self.shapes[level])

    def means(self, field: np.ndarray, coverage: np.ndarray | None = None) -> np.ndarray:
        """Return the row of the m_k of a field. Of a field of weights, that is its coverage."""
        row = np.empty(self.size, np.float32)
        row[self.parts[0]] = field.ravel()
        _reduce_levels(row, self._ones if coverage is None else coverage, self.layout, self._lines()[0])
        return row

    def bands(self, field: np.ndarray) -> np.ndarray:
        """Return the row of the bands of a complete field."""
        row = self.means(field)
        _add_expanded(row, self.layout, self._upwards, -1.0, self._lines())
        return row

    def accumulate(self, bands: np.ndarray) -> np.ndarray:
        """Return the row of the m_k that has these bands."""
        row = bands.astype(np.float32)
        _add_expanded(row, self.layout, self._downwards, 1.0, self._lines())
        return row

    def collapse(self, bands: np.ndarray) -> np.ndarray:
        """Return the field that has these bands."""
        return self.level(self.accumulate(bands), 0)

    def bands_under_gaps(self, bands: np.ndarray, coverage: np.ndarray) -> np.ndarray:
        """Return the bands that a complete field would show if it were seen only as far as `coverage` says."""
        row, lines = self.accumulate(bands), self._lines()
        _reduce_levels(row, coverage, self.layout, lines[0])
        _add_expanded(row, self.layout, self._upwards, -1.0, lines)
        return row

    def expand(self, field: np.ndarray, level: int, to: int = 0) -> np.ndarray:
        """Interpolate a field from one level to a finer one."""
        layout = self.layout[to:] - [self.parts[to].start, 0, 0]
        row = np.zeros(self.size - self.parts[to].start, np.float32)
        row[layout[level - to, 0] :][: field.size] = field.ravel()
        if level > to:
            _add_expanded(row, layout, np.arange(level - to)[::-1].copy(), 1.0, self._lines())
        return row[: self.sizes[to]].reshape(self.shapes[to])

    def fill(self, field: np.ndarray, coverage: np.ndarray) -> np.ndarray:
        """Fill the gaps of a field from coarse to fine, by pull-push (Gortler et al., 1996) with relaxation.

        The numbers in the gaps are not used, but must be finite.
        """
        means = self.means(field, coverage)
        row = np.zeros(self.size, np.float32)
        row[-1] = means[-1]
        for level in self._downwards.tolist():
            _add_expanded(row, self.layout, self._upwards[level : level + 1], 1.0, self._lines())
            _relax(self.level(row, level), self.level(means, level), self.level(coverage, level), 2.0**level)
        return self.level(row, 0)


@lru_cache(maxsize=8)
def pyramid_of(shape: tuple[int, ...]) -> Pyramid:
    """Return the pyramid for fields of this shape."""
    return Pyramid(shape)
