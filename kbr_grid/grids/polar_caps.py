"""The polar caps, in which vectors are handled on the axes of the polar stereographic map and not as east and north.

Those axes lie at ±longitude to east, and have no singularity at their own pole.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from kbr_grid.grids.grid import Grid
from kbr_grid.grids.ordering import is_lazy

CAP_LATITUDES = (65.0, 75.0)
"""The weight of the polar frame rises from 0 to 1 between these latitudes."""


def cap_weight(lat: Any, latitudes: tuple[float, float] = CAP_LATITUDES) -> Any:
    """Rise smoothly from 0 to 1 between two latitudes, in both hemispheres. A cell with no position gets 0."""
    start, stop = latitudes
    ramp = np.clip((np.abs(np.nan_to_num(lat)) - start) / (stop - start), 0, 1)
    return ramp * ramp * (3 - 2 * ramp)


def reaches_a_cap(grid: Grid) -> bool:
    """Tell whether any cell may lie in a cap. Lazy positions are not read to find out."""
    return grid.space.sphere and (is_lazy(grid.y) or bool((np.abs(grid.y) > CAP_LATITUDES[0]).any()))


def cell_positions(grid: Grid) -> tuple[Any, Any]:
    """Return the cells' y and x, in shapes that broadcast to the grid's."""
    return (grid.y, grid.x) if grid.curvilinear else (grid.y[:, None], grid.x[None])


def polar_angle(lat: Any, lon: Any, angle: Any) -> Any:
    """Compute the angle from the axes of the nearer pole's map to components that lie at `angle` to east."""
    return np.nan_to_num(np.sign(lat) * np.radians(lon)) + (0.0 if angle is None else angle)
