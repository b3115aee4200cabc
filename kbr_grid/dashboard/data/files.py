"""Open named or uploaded files: a gridded file, a table of stations, a series, or data with a target grid."""

from __future__ import annotations

import contextlib
import subprocess
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr

from kbr_grid.core.errors import InputError, parts_of
from kbr_grid.dashboard.data.joining import join_files
from kbr_grid.dashboard.data.open_dataset import OpenDataset
from kbr_grid.dashboard.data.python_text import call, literal
from kbr_grid.dashboard.data.stations import open_stations
from kbr_grid.dashboard.data.targets import attach_target, find_target, make_target
from kbr_grid.io.formats import existing_path, sniff
from kbr_grid.io.limits import FREE_CELLS
from kbr_grid.io.read.opening import open_dataset
from kbr_grid.io.read.truncation import truncation_error
from kbr_grid.io.read.untrusted import open_upload

OPENING_ARGUMENTS = ("member", "group")
"""The arguments of `open_dataset` that a visitor may be asked for."""
GRID_ARGUMENTS = ("dims", "geometry", "variables")
"""The arguments of `fill` that a visitor may be asked for, if a file's labels are unclear."""
MAX_TABLE_BYTES = 200_000_000
"""The limit for an uploaded table, which is read whole and takes several times its size in memory."""

_TABLES = ("text", "an Excel workbook")
_NETCDF = ("NetCDF3", "NetCDF4")
_GRIB_CHECK_SECONDS = 120
_GRIB_CHECK = """import sys, eccodes
with open(sys.argv[1], "rb") as file:
    while (message := eccodes.codes_grib_new_from_file(file)) is not None:
        if eccodes.codes_get(message, "numberOfPoints") <= int(sys.argv[2]):
            eccodes.codes_get_values(message)
        eccodes.codes_release(message)
"""


@dataclass(frozen=True)
class File:
    """A file to open. An upload is untrusted: its `name` is shown instead of its path, and it may not link to files."""

    path: Path
    name: str
    is_upload: bool


def _open_uploaded_grib(file: File) -> xr.Dataset:
    """Open an uploaded GRIB file. A damaged message can crash the decoder, so a subprocess decodes it first."""
    try:
        import eccodes  # noqa: F401
    except (ImportError, RuntimeError):
        raise InputError(f'"{file.name}" is GRIB, which needs an extra: pip install "kbr-grid[grib]".') from None
    command = [sys.executable, "-P", "-c", _GRIB_CHECK, str(file.path), str(FREE_CELLS)]
    with contextlib.suppress(subprocess.TimeoutExpired):
        if not subprocess.run(command, capture_output=True, timeout=_GRIB_CHECK_SECONDS).returncode:
            return open_dataset(file.path, max_cells=FREE_CELLS)
    raise truncation_error(file.name, "its GRIB messages cannot be decoded")


def grid_arguments(answers: Mapping[str, Any]) -> dict[str, Any]:
    """Select the answers that say how to read a grid."""
    return {key: value for key, value in answers.items() if key in GRID_ARGUMENTS}


def _open_stored(file: File, part: Mapping[str, Any]) -> OpenDataset:
    arguments = {**part, "mask_and_scale": False, "decode_times": False}
    return OpenDataset(open_dataset(file.path, **arguments), call("kbr_grid.open_dataset", file.name, arguments))


def _open_by_format(file: File, answers: Mapping[str, Any]) -> OpenDataset:
    """Open one file with the reader for its format, which is told from its first bytes."""
    kind = sniff(existing_path(file.path), file.name)
    part = {key: value for key, value in answers.items() if key in OPENING_ARGUMENTS}
    table_arguments = {
        key: value for key, value in answers.items() if key not in (*OPENING_ARGUMENTS, "dims", "variables")
    }
    if kind in _TABLES:
        if file.is_upload and file.path.stat().st_size > MAX_TABLE_BYTES:
            raise InputError(f'"{file.name}" is a table of over {MAX_TABLE_BYTES / 1e6:.0f} MB. Use: kbr-grid grid')
        return open_stations(file.path, literal(file.name), table_arguments)
    if not file.is_upload:
        ds = open_dataset(file.name, **part)
    elif kind == "GRIB":
        ds = _open_uploaded_grib(file)
    elif kind in (*_NETCDF, "zip"):
        ds = open_upload(file.path, name=file.name, **part)
    else:
        remedy = "Open it with: kbr-grid app FILE" if kind == "GeoTIFF" else "Check that it is the right file."
        raise InputError(f'"{file.name}" is not NetCDF, GRIB or a table{f" but {kind}" if kind else ""}. {remedy}')
    code = call("kbr_grid.open_dataset", file.name, part)
    if str(ds.attrs.get("featureType", "grid")).lower() not in ("grid", "swath", ""):
        with ds:
            return open_stations(ds.load(), code, table_arguments)
    stored = partial(_open_stored, file, part) if kind in _NETCDF else None
    return OpenDataset(ds, code, stored=stored, arguments=grid_arguments(answers))


def _open_file(file: File, answers: Mapping[str, Any]) -> OpenDataset:
    """Open one file. An error about an upload gives the file's name, and no path on the server."""
    try:
        return _open_by_format(file, answers)
    except ValueError as error:
        if not file.is_upload:
            raise
        parts = [part.replace(str(file.path), file.name) if isinstance(part, str) else part for part in parts_of(error)]
        is_named = any(isinstance(part, str) and file.name in part for part in parts)
        raise InputError(*([] if is_named else [f'"{file.name}": ']), *parts) from None


def open_files(files: Sequence[File], answers: Mapping[str, Any]) -> OpenDataset:
    """Open files as one dataset. `answers` holds the arguments that an earlier attempt asked for."""
    if len(files) == 1:
        return _open_file(files[0], answers)
    with contextlib.ExitStack() as stack:
        parts = {}
        for file in files:
            if file.name in parts:
                raise InputError(f'Two of the files are named "{file.name}". Rename one.')
            parts[file.name] = opened = _open_file(file, answers)
            stack.callback(opened.ds.close)
        target_name = find_target(parts)
        target = None if target_name is None else make_target(target_name, parts.pop(target_name))
        tables = [name for name, opened in parts.items() if opened.stations]
        if tables and len(parts) > 1:
            raise InputError(
                f'"{tables[0]}" holds stations. Drop it alone, or with one file that holds the terrain or the grid.'
            )
        part = {key: value for key, value in answers.items() if key in OPENING_ARGUMENTS}
        whole = join_files(parts, part) if len(parts) > 1 else next(iter(parts.values()))
        whole = replace(whole, ds=whole.ds.copy(), arguments={} if tables else grid_arguments(answers))
        whole = attach_target(whole, target) if target else whole
        whole.ds.set_close(stack.pop_all().close)
        return whole


def open_with_target(
    open_data: Callable[[Mapping[str, Any]], OpenDataset], file: File, answers: Mapping[str, Any]
) -> OpenDataset:
    """Open a dataset, and a file that was added later as its target grid."""
    with contextlib.ExitStack() as stack:
        data = open_data(answers)
        stack.callback(data.ds.close)
        grid = _open_file(file, {})
        stack.callback(grid.ds.close)
        whole = attach_target(replace(data, ds=data.ds.copy()), make_target(file.name, grid))
        whole.ds.set_close(stack.pop_all().close)
        return whole
