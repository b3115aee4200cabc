"""One field through the engine, with all that the user knows of it. `fill` and `regrid` both go this way."""

from __future__ import annotations

from typing import TYPE_CHECKING

import xarray as xr

from kbr_grid.api.options import Options
from kbr_grid.cf.fields import Field

if TYPE_CHECKING:
    from kbr_grid.engine.gridded import Rebuilt


def rebuild_field(obj: xr.Dataset | xr.DataArray, field: Field, options: Options) -> Rebuilt:
    """The tidy estimate of a field of `obj` that is already degraded. `obj` holds what the options name."""
    from kbr_grid.engine.gridded import rebuild

    return rebuild(*field.tidy(), field.layout.grid, options.settings, field.label)
