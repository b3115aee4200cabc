"""Recognise a file that gives the grid of the result: a terrain for stations, or a finer grid for a coarse field."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from kbr_grid.cf.grid.layout import Layout, find_layout
from kbr_grid.cf.values.variables import is_quantity
from kbr_grid.core.errors import InputError, parts_of
from kbr_grid.dashboard.data.open_dataset import OpenDataset, Target, is_height
from kbr_grid.dashboard.data.stations import open_stations

_MAX_SPACING_RATIO = 0.8
"""A grid counts as finer than another if its spacing is at most this fraction of the other's."""


def _measure_spacing(layout: Layout) -> float:
    """Measure the median length of the cells' diagonals."""
    points = layout.grid.space.embed(layout.grid.points())
    return float(np.nanmedian(np.linalg.norm(points[1:, 1:] - points[:-1, :-1], axis=-1)))


def find_target(parts: Mapping[str, OpenDataset]) -> str | None:
    """Name the file that is the target grid among several that were dropped together, if there is one.

    Beside stations it is the only gridded file. Among gridded files it is the only one that shares no variable with
    the others and lies on a finer grid.
    """
    gridded = {name: opened for name, opened in parts.items() if not opened.stations}
    if len(gridded) < len(parts):
        return next(iter(gridded)) if len(gridded) == 1 else None
    names = {file: {key for key in one.ds.data_vars if is_quantity(one.ds, key)} for file, one in gridded.items()}
    for file, opened in gridded.items():
        others = [other for other in gridded if other != file]
        if any(names[file] & names[other] for other in others) or not names[others[0]]:
            continue
        source = gridded[others[0]]
        coarse = source.find_layout(source.find_variables()[0])
        fine = find_layout(opened.ds, **opened.layout_arguments)
        if fine.length_units == coarse.length_units and _measure_spacing(fine) <= _MAX_SPACING_RATIO * _measure_spacing(
            coarse
        ):
            return file
    return None


def make_target(name: str, opened: OpenDataset) -> Target:
    """Describe a file as a target grid. Its covariates are the quantities that have no other dim, heights first."""
    if opened.stations:
        raise InputError(f'"{name}" holds stations. The target must be a gridded file, such as a terrain.')
    ds = opened.ds
    try:
        dims = find_layout(ds).dims
    except ValueError as error:
        raise InputError(f'The grid of "{name}" cannot be used. ', *parts_of(error)) from None
    fields = [key for key, variable in ds.data_vars.items() if set(variable.dims) == set(dims) and is_quantity(ds, key)]
    return Target(name, ds, opened.code, dims, sorted(fields, key=lambda key: not is_height(key, ds.variables[key])))


def attach_target(opened: OpenDataset, target: Target) -> OpenDataset:
    """Give a dataset its target. Stations are read again, onto the target's grid."""
    if stations := opened.stations:
        return open_stations(stations.table, stations.code, stations.arguments, target)
    return replace(opened, target=target)
