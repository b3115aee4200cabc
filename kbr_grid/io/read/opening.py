"""Provide `open_dataset`, which opens every supported format."""

from __future__ import annotations

import os
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr
from xarray.backends import BackendEntrypoint

from kbr_grid.core.errors import Argument, InputError, InputTypeError, InPython, Part

_GRID = InPython("kbr_grid.grid or the command kbr-grid grid", elsewhere="kbr-grid grid")
_REMEDIES: dict[str | None, tuple[Part, ...]] = {
    "text": ("If it is a table of stations, use ", _GRID, "; if it is an error page, download it again."),
    "a folder": ("Name a file in it.",),
    "a gzip archive": ("Unpack it with gunzip first.",),
    "HDF4": ("Convert it to NetCDF first, for example with gdal_translate.",),
    "an Excel workbook": ("If it is a table of stations, use ", _GRID, "."),
    None: ("Check that it is the right file, and download it again if so.",),
}


def open_file(
    path: Path, name: str, *, group: str | None, max_cells: float | None, options: dict[str, Any]
) -> xr.Dataset:
    """Open any format but zip, lazily and without dask. Messages call the file `name`."""
    from kbr_grid.io import formats
    from kbr_grid.io.read import groups, rasters, repairs, truncation

    kind = formats.sniff(path, name)
    if kind in ("NetCDF3", "NetCDF4"):
        truncation.check_whole(path, kind, name)
    if kind in ("NetCDF3", "NetCDF4", "Zarr"):
        ds = groups.open_group(path, kind, name, group, max_cells, options)
    elif kind in ("GRIB", "GeoTIFF"):
        if group is not None:
            raise InputError(f'"{name}" is {kind}, which has no groups. Leave out ', Argument("group", group), ".")
        ds = (rasters.open_grib if kind == "GRIB" else rasters.open_geotiff)(path, name, max_cells, options)
    else:
        instead = f" but {kind}" if kind else ""
        remedy = _REMEDIES.get(kind, _REMEDIES[None])
        raise InputError(f'"{name}" is not NetCDF, Zarr, GRIB or GeoTIFF{instead}. ', *remedy)
    if options.get("mask_and_scale") is False or options.get("decode_cf") is False:
        return ds
    repaired = repairs.without_expver(repairs.without_flags(ds))
    repaired.encoding = ds.encoding
    repaired.set_close(ds.close)
    return repaired


def open_file_or_zip(
    path: Path,
    name: str,
    member: str | None,
    open_one: Callable[[Path, str], xr.Dataset],
    max_bytes: int | None = None,
) -> xr.Dataset:
    """Apply `open_one` to the file, or to each member if it is a zip."""
    from kbr_grid.io import formats
    from kbr_grid.io.read import archives

    if formats.sniff(path, name) == "zip":
        return archives.open_zip(path, name, member, open_one, max_bytes or archives.MAX_BYTES)
    if member is not None:
        raise InputError(f'"{name}" is not a zip, so it has no members. Leave out ', Argument("member", member), ".")
    return open_one(path, name)


class _Backend(BackendEntrypoint):
    """Our reader as a backend of xarray, so that `chunks` and `cache` keep their usual meaning."""

    open_dataset_parameters = ("filename_or_obj", "drop_variables")

    def open_dataset(self, filename_or_obj: Any, *, drop_variables: Any = None, **how: Any) -> xr.Dataset:
        open_one = partial(open_file, group=how["group"], max_cells=how["max_cells"], options=how["options"])
        ds = open_file_or_zip(Path(filename_or_obj), how["name"], how["member"], open_one)
        ds.encoding["source"] = filename_or_obj
        return ds


def open_dataset(
    path: str | os.PathLike[str],
    *,
    group: str | None = None,
    member: str | None = None,
    chunks: Any = None,
    max_cells: float | None = None,
    **kwargs: Any,
) -> xr.Dataset:
    """Open NetCDF, Zarr, GRIB, GeoTIFF or a zip of them, whatever the file is named.

    Beyond `xarray.open_dataset`, this finds data that lie in a group, turns flag values and values outside the valid
    range into NaN, joins the old ``expver`` dim of ERA5, leaves times that cannot be decoded as numbers, and refuses
    truncated files.

    Parameters
    ----------
    path : str or path
        A file or a Zarr store. A URL goes to xarray unchanged, without these additions.
    group : str, optional
        The group to open, if several hold data.
    member : str, optional
        The member of a zip to open, if they do not fit into one Dataset.
    chunks : int, dict or "auto", optional
        As in xarray: the chunks of a dask-backed result.
    max_cells : int, optional
        The most cells that the file may declare. By default 500 million, or 1000 for each byte on disk if that is more.
    **kwargs
        Passed to `xarray.open_dataset`, except ``engine``: the content decides that.

    Returns
    -------
    xarray.Dataset
        Its values are read when they are used.

    Raises
    ------
    ValueError
        If the file is damaged, of another format, over a limit or ambiguous. The message names the remedy.
    ImportError
        If GRIB or GeoTIFF needs an extra that is not installed.

    Examples
    --------
    >>> import tempfile, kbr_grid
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     kbr_grid.examples.convection().to_netcdf(f"{folder}/run.nc", group="snapshot")
    ...     with kbr_grid.open_dataset(f"{folder}/run.nc") as ds:
    ...         print(ds["temperature"].shape)
    (240, 240)
    """
    from kbr_grid.io.formats import existing_path

    if not isinstance(path, str | os.PathLike):
        raise InputTypeError(f"path must be a str or a path, not {type(path).__name__}. Save the data to a file first.")
    if isinstance(path, str) and re.match(r"[a-z][a-z0-9+]+://", path):
        kwargs |= {"group": group} if group else {}
        return xr.open_dataset(path, chunks=chunks, **kwargs)
    kwargs.pop("engine", None)
    outer = {key: kwargs.pop(key) for key in ("cache", "inline_array") if key in kwargs}
    how = {"name": os.fspath(path), "group": group, "member": member, "max_cells": max_cells, "options": kwargs}
    # Workers and later reads may have another working folder.
    absolute = str(existing_path(path).resolve())
    return xr.open_dataset(absolute, engine=_Backend, chunks=chunks, backend_kwargs=how, **outer)
