"""What the members of a series need besides kriging: errors with a given spectrum, and plateaus around any estimate.

A member on a plateau is max(μ + σ · u, 0), where u is standard normal. Its mean is σ · g(μ / σ), with

    g(a) = a · Φ(a) + φ(a),

so μ is set to σ · g⁻¹(estimate / σ). Members then have exact zeros, and their mean is still the estimate.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from kbr_grid.core import hilbert
from kbr_grid.core.space import Space
from kbr_grid.methods.kriging.covariance import Units
from kbr_grid.methods.simulation.keys import Draw, aligned_batches
from kbr_grid.methods.simulation.unconditional import REACH_RANGE, Structure, draw_fields

BAND_WIDTH = 0.6
"""The band of 2^k cells is drawn as a Gaussian structure whose width is this many times 2^k cells."""
MEAN_WIDTH = 4.0
"""The step's mean is drawn as a structure this many times as wide as the grid."""
CELLS_AT_ONCE = 100_000
LATENT_RANGE = np.linspace(-5.0, 5.0, 201)
"""The values of μ / σ at which g is tabulated."""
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


def censor(estimate: np.ndarray, standard_error: np.ndarray, plateaus: Sequence[float]) -> np.ndarray:
    """Return μ: the centre of members that, once they are cut off at the plateaus, have the estimate as their mean."""
    from scipy.special import ndtr

    means = LATENT_RANGE * ndtr(LATENT_RANGE) + np.exp(-0.5 * LATENT_RANGE**2) / np.sqrt(2 * np.pi)
    centre, deviation = estimate.astype(np.float64), np.nan_to_num(standard_error).astype(np.float64)
    for level, inward in zip(plateaus, (1, -1), strict=True):
        if np.isfinite(level):
            distance = inward * (estimate - level) / np.where(deviation > 0, deviation, 1)
            centre += inward * deviation * np.interp(distance, means, LATENT_RANGE - means)
    return centre
