"""Which variables are angles."""

from __future__ import annotations

import math

import xarray as xr

from kbr_grid.cf.labels import text

_FULL_CIRCLE = 360.0
_DIRECTION_ENDINGS = ("_from_direction", "_to_direction", "_azimuth_angle", "_orientation", "platform_course")
"""CF's standard names for a bearing end so, or go on with a qualifier such as `_at_variance_spectral_density...`."""


def period_of(variable: xr.Variable, circular: float | None) -> float | None:
    """The period of a variable that is an angle, or None. `circular` is the user's word: False says that it is not."""
    if circular is not None:
        return circular or None
    name = text(variable, "standard_name")
    is_bearing = name.startswith("direction_of_") or any(
        name.endswith(ending) or f"{ending}_at_" in name for ending in _DIRECTION_ENDINGS
    )
    if not is_bearing:
        return None
    return 2 * math.pi if text(variable, "units").lower().startswith("rad") else _FULL_CIRCLE
