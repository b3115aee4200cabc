"""A file's 2-D positions, as arrays of degrees or lengths. Lazy positions are not read."""

from __future__ import annotations

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from kbr_grid.cf.labels.attributes import decode_variable, text
from kbr_grid.cf.labels.units import degrees_in
from kbr_grid.core.errors import Argument, InputError, InPython
from kbr_grid.grids.ordering import is_lazy
from kbr_grid.grids.positions import first_step, mask_invalid_positions


def _refuse_moving(name: Hashable, over: Hashable) -> None:
    raise InputError(
        f'The positions in "{name}" change along "{over}". Take one step at a time',
        InPython(f", with .isel({over}=0) and so on"),
        ".",
    )


def _array(name: Hashable, variable: xr.Variable, dims: tuple[Hashable, Hashable], lazy: bool) -> Any:
    others = [dim for dim in variable.dims if dim not in dims]
    data = decode_variable(variable).transpose(*others, *dims).data
    data = (data if lazy else np.asarray(data)).astype(np.float64)
    return first_step(data, partial(_refuse_moving, name, others[0])) if others else data


def positions(
    sheets: dict[Hashable, xr.Variable], dims: tuple[Hashable, Hashable], sphere: bool, lazy: bool
) -> tuple[Any, Any]:
    """Return (y, x) as float64 in the order of `dims`. Both are NaN where a cell has no position."""
    arrays = [
        _array(name, variable, dims, lazy) * (degrees_in(text(variable, "units")) if sphere else 1.0)
        for name, variable in sheets.items()
    ]
    y, x = mask_invalid_positions(arrays[0], arrays[1], sphere)
    if not is_lazy(y) and np.isnan(y).all():
        names = " and ".join(f'"{name}"' for name in sheets)
        raise InputError(
            f"{names} give no cell a position. If they are not in degrees pass ", Argument("geometry", "plane"), "."
        )
    return y, x
