"""What the members of a series need besides kriging: errors with a given spectrum, and plateaus around any estimate.

Near a plateau, such as the zeros of rain, a member's distance from it is a truncated normal number squared:

    distance = d · max(a + u, 0)² / M₂(a),        M_n(a) = E[max(a + u, 0)ⁿ],        u ~ N(0, 1)

d is the estimate's distance. a is set by √(M₄ / M₂² - 1) = standard error / d. Members then lie exactly on the plateau
at times and are skewed away from it, while their mean is the estimate and, up to a limit, their spread its
standard error.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from kbr_grid.core import hilbert
from kbr_grid.core.space import Space
from kbr_grid.methods.kriging.covariance import Units
from kbr_grid.methods.simulation.errors import level_off
from kbr_grid.methods.simulation.keys import Draw, aligned_batches
from kbr_grid.methods.simulation.unconditional import REACH_RANGE, Structure, draw_fields

BAND_WIDTH = 0.6
"""The band of 2^k cells is drawn as a Gaussian structure whose width is this many times 2^k cells."""
MEAN_WIDTH = 4.0
"""The step's mean is drawn as a structure this many times as wide as the grid."""
MOST_VARIATION = 1.5
"""The ratio of the spread to d levels off at this. In light rain the standard error is many times d, and members with
that spread would be dry too often, with rare false peaks."""
CELLS_AT_ONCE = 100_000
LATENT_RANGE = np.append(np.geomspace(1e6, 4.1, 120), np.linspace(4, -4, 81))
"""The values of a that are tabulated, in the order in which the spread over the mean grows."""
_ISOTROPIC = np.array([1.0, 0.0, 1.0])


def draw_from_bands(
    shares: np.ndarray, cells: np.ndarray, wraps: tuple[bool, bool], draw: Draw, members: range
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield the rows and columns of some of the true `cells`, and (members, cells) values of unit variance there.

    `shares` divide the variance among the bands of 1, 2, 4, ... cells, and last the mean.
    """
    widths = np.append(BAND_WIDTH * 2.0 ** np.arange(shares.size - 1), MEAN_WIDTH * max(cells.shape))
    structures = [
        Structure(k if k < shares.size - 1 else -1, width, share, _ISOTROPIC, REACH_RANGE[0])
        for k, (width, share) in enumerate(zip(widths.tolist(), shares.tolist(), strict=True))
        if share > 0
    ]
    space = Space(period=(float(cells.shape[0] * wraps[0]), float(cells.shape[1] * wraps[1])))
    units = Units(space, 2, 1.0, 1.0, np.empty(0), np.empty(0))
    _, all_rows, all_columns = hilbert.walk(cells)
    for start in range(0, all_rows.size, CELLS_AT_ONCE):
        rows, columns = all_rows[start : start + CELLS_AT_ONCE], all_columns[start : start + CELLS_AT_ONCE]
        positions = np.column_stack([rows, columns]).astype(np.float64)
        batches = list(aligned_batches(members))
        fields = np.hstack(
            [draw_fields(structures, units, positions, draw, batch, fixed_widths=True) for batch in batches]
        )
        first = members.start - batches[0].start
        yield rows, columns, fields.T[first : first + len(members)]


def _moments(a: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return M₂ and the variance M₄ - M₂². Far from the plateau that difference would be lost in rounding."""
    from scipy.special import ndtr

    below, density = ndtr(a), np.exp(-0.5 * a**2) / np.sqrt(2 * np.pi)
    second = (a**2 + 1) * below + a * density
    fourth = (a**4 + 6 * a**2 + 3) * below + (a**3 + 5 * a) * density
    return second, np.where(a > 10, 4 * a**2 + 2, fourth - second**2)


class PlateauLaw(NamedTuple):
    """Turns normal errors into members of a field that has a plateau. The arrays have the shape of the estimate."""

    level: np.ndarray
    """The plateau that is nearer to the estimate."""
    offset: np.ndarray
    """a."""
    scale: np.ndarray
    """d / M₂, which is negative under a ceiling."""
    per_error: np.ndarray
    """What turns an error into u."""

    @classmethod
    def around(cls, estimate: np.ndarray, standard_error: np.ndarray, plateaus: Sequence[float]) -> PlateauLaw:
        """`plateaus` holds the level of at least one."""
        estimate, deviation = estimate.astype(np.float64), np.nan_to_num(standard_error).astype(np.float64)
        level = np.where(estimate < np.mean(plateaus), min(plateaus), max(plateaus))
        distance = estimate - level
        second, variance = _moments(LATENT_RANGE)
        wanted = level_off(np.minimum(deviation / (np.abs(distance) + 1e-30), 1e6), MOST_VARIATION)
        offset = np.interp(-1 / (wanted + 1e-300), -second / np.sqrt(variance), LATENT_RANGE)
        per_error = np.sign(distance) / np.where(deviation > 0, deviation, np.inf)
        return cls(level, offset, distance / _moments(offset)[0], per_error)

    def member(self, errors: np.ndarray) -> np.ndarray:
        return self.level + self.scale * np.maximum(self.offset + self.per_error * errors, 0) ** 2
