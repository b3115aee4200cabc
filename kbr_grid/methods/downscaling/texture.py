"""Random detail below the coarse cells' size, for the members of a downscaled field.

A power-law field with the fitted exponent α is a sum of Gaussian structures with the widths w = 1, 1/2, 1/4, ... coarse
cells and sills in proportion to w^α. For such a field s, the error s - K M s of its own downscaling has the texture
that the estimate lacks, and no mean over any coarse cell (Journel and Huijbregts, 1978, ch. 7).
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from kbr_grid.core.space import Space
from kbr_grid.methods.downscaling.model import DownscaledSlice
from kbr_grid.methods.kriging.covariance import Units
from kbr_grid.methods.simulation.keys import PER_HASH, Draw
from kbr_grid.methods.simulation.unconditional import Structure, draw_fields

NARROWEST = 0.4
"""The narrowest structure is at least this many fine cells wide."""
REACH = 3.0
"""A structure's kernel is cut off at this many widths."""
POINTS_AT_ONCE = 2**15
_ISOTROPIC = np.array([1.0, 0.0, 1.0])


def _draw_power_law(model: DownscaledSlice, draw: Draw, members: range) -> np.ndarray:
    """Return (members, valid cells). Positions are the coarse grid's rows and columns."""
    spline = model.spline
    octaves = range(int(math.log2(model.refinement.ratio / NARROWEST)) + 1)
    structures = [Structure(k, 0.5**k, 0.5 ** (k * model.subdivision.exponent), _ISOTROPIC, REACH) for k in octaves]
    rows, columns = (float(size * wraps) for size, wraps in zip(model.means.shape, spline.closed, strict=True))
    units = Units(Space(period=(rows, columns)), 2, 1.0, 1.0, np.empty(0), np.empty(0))
    row, column = np.nonzero(model.valid)
    fields = np.empty((len(members), row.size), np.float32)
    for start in range(0, row.size, POINTS_AT_ONCE):
        part = slice(start, start + POINTS_AT_ONCE)
        y, x = (row[part], column[part]) if spline.rows.ndim == 1 else [(row[part], column[part])] * 2
        positions = np.stack([spline.rows[y], spline.columns[x]], axis=-1).astype(np.float64)
        fields[:, part] = draw_fields(structures, units, positions, draw, members).T
    return fields


def draw_textures(model: DownscaledSlice, draw: Draw, members: range) -> Iterator[np.ndarray]:
    """Yield a fine field of unit variance for each member of a batch, which starts at a multiple of `PER_HASH`."""
    whole = range(members.start, math.ceil(members.stop / PER_HASH) * PER_HASH)
    for values in _draw_power_law(model, draw, whole)[: len(members)]:
        texture = np.zeros(model.valid.shape)
        texture[model.valid] = values
        texture -= model.krige(model.overlaps.average(texture, model.valid))
        texture /= texture[model.valid].std() or 1.0
        yield texture
