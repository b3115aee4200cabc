"""A list of points as the target of `grid`. It is treated as a curvilinear grid of one row."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from kbr_grid.adapters.options import Options
from kbr_grid.cf.grid.frames import Frame
from kbr_grid.cf.labels.axes import NoGridError
from kbr_grid.cf.mesh.conventions import meshes_of
from kbr_grid.cf.mesh.frames import MeshFrame
from kbr_grid.cf.values.pint_arrays import without_pint
from kbr_grid.core.errors import Argument, InputError
from kbr_grid.regridding.targets import Target


def is_list_of_points(like: object) -> bool:
    """Return whether a target is a table, the path of one, or an object that has points or a mesh and no grid."""
    if not isinstance(like, xr.Dataset | xr.DataArray):
        return isinstance(like, pd.DataFrame | str | os.PathLike)
    if not meshes_of(like):
        return False
    try:
        Frame.of(like, "the target")
    except NoGridError:
        return True
    return False


def point_frame(like: Any, stations: Frame, options: Options) -> MeshFrame:
    """Return the frame of the points, with their numeric columns as variables that can serve as covariates or a mask.

    `stations` is a frame in the stations' coordinates. It decides what plain x and y mean.
    """
    if options.settings.barrier:
        raise InputError(
            Argument("barrier"),
            " needs a mask on a grid, and the target is a list of points. Grid the stations first, and then read "
            "that map at the points with regrid.",
        )
    is_labelled = isinstance(like, xr.Dataset | xr.DataArray)
    like = without_pint(like) if is_labelled else like if isinstance(like, pd.DataFrame) else Path(like).expanduser()
    frame = Target(like, None).frame(stations, options, None)
    assert isinstance(frame, MeshFrame)
    holder = like if isinstance(like, xr.Dataset) else frame.description
    columns = {
        name: frame.folding.variable(variable.to_base_variable())
        for name, variable in holder.variables.items()
        if frame.mesh.dim in variable.dims and variable.dtype.kind in "bfiu" and name not in frame.held
    }
    assert isinstance(frame.obj, xr.Dataset)
    return replace(frame, obj=frame.obj.assign(columns))
