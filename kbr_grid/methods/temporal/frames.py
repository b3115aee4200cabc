"""The parts of a grid in which backgrounds are made.

A frame is the bounding box of the domain, so masked margins change nothing. Along an axis that wraps, it is extended
round both ends instead, and the two copies of the overlap are blended. Under `barrier`, basins that do not touch get a
frame each.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kbr_grid.grids.grid import Grid

WRAP_MARGIN = 48
"""A frame reaches this many cells round each end of an axis that wraps, or half of the axis if that is less."""
MOST_FRAMES = 6
"""The smallest basins share the last frame."""


class Span(NamedTuple):
    """A frame along one axis."""

    cells: np.ndarray
    margin: int = 0
    """The number of cells at each end that repeat those of the other end."""

    def fold(self, field: np.ndarray) -> np.ndarray:
        """Blend the repeated cells of the first axis into one copy."""
        margin = self.margin
        if not margin:
            return field
        rising = np.sin(np.pi / 2 * (np.arange(2 * margin)[:, None] + 0.5) / (2 * margin)) ** 2
        overlap = field[-2 * margin :] + rising * (field[: 2 * margin] - field[-2 * margin :])
        return np.concatenate([overlap[margin:], field[2 * margin : -2 * margin], overlap[:margin]])

    @property
    def part(self) -> slice:
        """The cells of the axis that the span holds, each once."""
        return slice(int(self.cells[self.margin]), int(self.cells[-1 - self.margin]) + 1)


class Frame(NamedTuple):
    """A box of the grid, and optionally the basins within it that count."""

    rows: Span
    columns: Span
    basins: np.ndarray | None = None
    """True at the cells of the grid that belong to the frame, or None if all in the box do."""

    @property
    def size(self) -> int:
        return self.rows.cells.size * self.columns.cells.size

    def cut(self, field: np.ndarray) -> np.ndarray:
        """Return a copy of the frame's box of a field."""
        return field.take(self.rows.cells, axis=0).take(self.columns.cells, axis=1)

    def cut_samples(self, values: np.ndarray) -> np.ndarray:
        """Return the frame's samples, with NaN at the gaps and in other basins."""
        values = self.cut(values)
        values[~np.isfinite(values) if self.basins is None else ~(np.isfinite(values) & self.cut(self.basins))] = np.nan
        return values

    def paste(self, field: np.ndarray, onto: np.ndarray) -> None:
        """Write a field of the frame into its cells of a field of the whole grid."""
        box = self.rows.part, self.columns.part
        folded = self.columns.fold(self.rows.fold(field).T).T
        np.copyto(onto[box], folded, where=True if self.basins is None else self.basins[box])


def wrapping_axes(grid: Grid) -> tuple[bool, bool]:
    """Tell whether the rows and the columns of a grid go all the way round."""
    if not grid.space.sphere:
        return bool(grid.space.period[0]), bool(grid.space.period[1])
    if grid.curvilinear or grid.x.size < 2:
        return False, False
    return False, bool(grid.x[-1] - grid.x[0] + 1.5 * np.diff(grid.x).max() >= 360)


def _span(occupied: np.ndarray, wraps: bool) -> Span:
    cells = np.flatnonzero(occupied | ~occupied.any())
    if wraps and occupied[0] and occupied[-1]:
        margin = min(WRAP_MARGIN, occupied.size // 2)
        return Span(np.arange(-margin, occupied.size + margin) % occupied.size, margin)
    return Span(np.arange(cells[0], cells[-1] + 1))


def frame_around(cells: np.ndarray, wraps: tuple[bool, bool]) -> Frame:
    """Return the frame that holds the true cells."""
    rows, columns = (_span(np.asarray(cells.any(axis=1 - axis)), wraps[axis]) for axis in (0, 1))
    return Frame(rows, columns)


def find_frames(domain: np.ndarray, wraps: tuple[bool, bool], barrier: bool) -> list[Frame]:
    """Return the frames of a domain that all the steps share, from the largest basin to the smallest."""
    from scipy.ndimage import label

    labels, count = label(domain) if barrier else (domain, 1)
    if count < 2:
        return [frame_around(domain, wraps)]
    ranked = 1 + np.argsort(-np.bincount(labels.ravel())[1:], kind="stable")
    groups = [np.isin(labels, some) for some in np.split(ranked, np.arange(1, min(count, MOST_FRAMES)))]
    return [frame_around(basins, wraps)._replace(basins=basins) for basins in groups]
