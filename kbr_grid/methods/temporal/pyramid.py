"""Spatial bands of fields with gaps, and a quick smooth fill.

The Laplacian pyramid (Burt and Adelson, 1983) halves a field again and again with the kernel (1, 3, 3, 1) / 8:

    m_0 = z,    m_{k+1} = reduce(m_k),    band_k = m_k - expand(m_{k+1}).

The last level is one cell, the mean, and is its own band. With gaps, m_k = reduce^k(seen · z) / coverage_k, where
coverage_k = reduce^k(seen). Distances are counted in cells. Arrays are float32, and stacks are (fields, rows, columns).
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from kbr_grid.core.jit import inlined, jit

SWEEPS = 4
"""The relaxation sweeps at each level of `Pyramid.filled`."""
STIFFNESS = 2.0
"""The weight of the squared curvature beside the squared slope, in cells²."""

_QUARTER = np.float32(0.25)
_EIGHTH = np.float32(0.125)
_THREE = np.float32(3.0)
_TINY = np.float32(1e-30)


@jit(fastmath=True)
def _reduce(stack: np.ndarray, chosen: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """reduce(weights · stack[chosen]). The edges are repeated."""
    _, height, width = stack.shape
    out = np.empty((chosen.size, (height + 1) // 2, (width + 1) // 2), np.float32)
    line = np.empty(width + 3, np.float32)
    for place, field in enumerate(chosen):
        for i in range(out.shape[1]):
            a = max(2 * i - 1, 0)
            b = 2 * i
            c = min(2 * i + 1, height - 1)
            d = min(2 * i + 2, height - 1)
            for j in range(width):
                outer = stack[field, a, j] * weights[a, j] + stack[field, d, j] * weights[d, j]
                middle = stack[field, b, j] * weights[b, j] + stack[field, c, j] * weights[c, j]
                line[j + 1] = (outer + _THREE * middle) * _EIGHTH
            line[0] = line[1]
            line[width + 1] = line[width]
            line[width + 2] = line[width]
            for j in range(out.shape[2]):
                middle = line[2 * j + 1] + line[2 * j + 2]
                out[place, i, j] = (line[2 * j] + line[2 * j + 3] + _THREE * middle) * _EIGHTH
    return out


@inlined
def _second_parent(index: int, size: int) -> int:
    """The coarse cell that has a quarter of the weight at this fine one."""
    return min(max(index // 2 + 2 * (index % 2) - 1, 0), size - 1)


@jit(fastmath=True)
def _plus_expanded(fine: np.ndarray, coarse: np.ndarray, sign: float) -> np.ndarray:
    """fine + sign · expand(coarse), where `expand` interpolates linearly."""
    count, height, width = fine.shape
    half = coarse.shape[2]
    out = np.empty((count, height, width), np.float32)
    line = np.empty(half + 2, np.float32)
    wide = np.empty(2 * half, np.float32)
    scale = np.float32(sign) * _QUARTER * _QUARTER
    for field in range(count):
        for i in range(height):
            near = i // 2
            far = _second_parent(i, coarse.shape[1])
            for j in range(half):
                line[j + 1] = (_THREE * coarse[field, near, j] + coarse[field, far, j]) * scale
            line[0] = line[1]
            line[half + 1] = line[half]
            for j in range(half):
                wide[2 * j] = _THREE * line[j + 1] + line[j]
                wide[2 * j + 1] = _THREE * line[j + 1] + line[j + 2]
            for j in range(width):
                out[field, i, j] = fine[field, i, j] + wide[j]
    return out


@jit(fastmath=True)
def _relax(field: np.ndarray, samples: np.ndarray, hold: np.ndarray) -> None:
    """Damped Jacobi sweeps towards a spline in tension, (L + STIFFNESS · L²) u = 0, held to the samples by `hold`."""
    height, width = field.shape
    padded = np.empty((height + 2, width + 2), np.float32)
    source = np.empty((height, width), np.float32)
    step = np.float32(1.8 / (8 + 64 * STIFFNESS))  # the operator's largest eigenvalue is the divisor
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


@jit(fastmath=True)
def _band_at(fine: np.ndarray, chosen: np.ndarray, coarse: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """(fields, cells): fine[chosen] - expand(coarse) at some flat cells."""
    width = fine.shape[2]
    _, half_height, half = coarse.shape
    parents = np.empty((cells.size, 4), np.uint32)
    for place, cell in enumerate(cells):
        i = cell // width
        j = cell % width
        far_row = _second_parent(i, half_height)
        far_column = _second_parent(j, half)
        parents[place, 0] = i // 2 * half + j // 2
        parents[place, 1] = i // 2 * half + far_column
        parents[place, 2] = far_row * half + j // 2
        parents[place, 3] = far_row * half + far_column
    out = np.empty((chosen.size, cells.size), np.float32)
    for row, field in enumerate(chosen):
        own = fine[field].ravel()
        wide = coarse[row].ravel()
        for place in range(cells.size):
            sides = wide[parents[place, 1]] + wide[parents[place, 2]]
            expanded = _THREE * (_THREE * wide[parents[place, 0]] + sides) + wide[parents[place, 3]]
            out[row, place] = own[np.uint32(cells[place])] - expanded * (_QUARTER * _QUARTER)
    return out


class Pyramid:
    """The levels of one shape of field. All the levels of a field are kept end to end, in a row of `size` numbers."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shapes = [(shape[0], shape[1])]
        while len(self.shapes) < 2 or self.shapes[-1] != (1, 1):
            height, width = self.shapes[-1]
            self.shapes.append(((height + 1) // 2, (width + 1) // 2))
        self.sizes = np.prod(self.shapes, axis=1)
        self.parts = [slice(*pair) for pair in pairwise([0, *np.cumsum(self.sizes).tolist()])]
        self.size = int(self.sizes.sum())
        self._ones = [np.ones(shape, np.float32) for shape in self.shapes]

    def levels(self, row: np.ndarray) -> list[np.ndarray]:
        """Views of one row, each as a stack of one field."""
        return [row[part].reshape(1, *shape) for part, shape in zip(self.parts, self.shapes, strict=True)]

    def _means(self, stack: np.ndarray) -> list[np.ndarray]:
        levels = [np.ascontiguousarray(stack, np.float32)]
        for ones in self._ones[:-1]:
            levels.append(_reduce(levels[-1], np.arange(len(stack)), ones))
        return levels

    def means(self, stack: np.ndarray) -> np.ndarray:
        """The rows of m_k of complete fields. For masks, this is their coverage."""
        return _rows(self._means(stack))

    def bands(self, stack: np.ndarray) -> np.ndarray:
        """The rows of the bands of complete fields."""
        levels = self._means(stack)
        return _rows([*(_plus_expanded(fine, coarse, -1.0) for fine, coarse in pairwise(levels)), levels[-1]])

    def collapsed(self, row: np.ndarray) -> np.ndarray:
        """One field from its bands."""
        *finer, stack = self.levels(row.astype(np.float32, copy=False))
        for band in reversed(finer):
            stack = _plus_expanded(band, stack, 1.0)
        return stack[0]

    def _means_where_seen(self, stack: np.ndarray, chosen: np.ndarray, coverage: np.ndarray) -> list[np.ndarray]:
        levels = [stack]
        for fine, coarse in pairwise(self.levels(coverage)):
            sums = _reduce(levels[-1], chosen, fine[0])
            sums /= np.maximum(coarse, _TINY)
            levels.append(sums)
            chosen = np.arange(chosen.size)
        return levels

    def bands_where_seen(
        self, stack: np.ndarray, chosen: np.ndarray, coverage: np.ndarray, cells: list[np.ndarray]
    ) -> Iterator[np.ndarray]:
        """For each level but the last, (fields, cells): the band of `stack[chosen]`, all under the same gaps."""
        for (fine, coarse), own in zip(pairwise(self._means_where_seen(stack, chosen, coverage)), cells, strict=True):
            yield _band_at(fine, chosen, coarse, own)
            chosen = np.arange(chosen.size)

    def filled(self, field: np.ndarray, coverage: np.ndarray) -> np.ndarray:
        """A field with its gaps filled from coarse to fine: pull-push (Gortler et al., 1996), with relaxation.

        The numbers in the gaps are not used, but must be finite.
        """
        *finer, stack = self._means_where_seen(field[None], np.arange(1), coverage)
        covered = self.levels(coverage)
        for level, samples in reversed(list(enumerate(finer))):
            hold = np.minimum(covered[level] * np.float32(2.0**level), 1)
            stack = _plus_expanded(np.zeros_like(samples), stack, 1.0)
            stack += hold * (samples - stack)
            _relax(stack[0], samples[0], hold[0])
        return stack[0]


def _rows(levels: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([level.reshape(len(level), level.shape[1] * level.shape[2]) for level in levels], axis=1)
