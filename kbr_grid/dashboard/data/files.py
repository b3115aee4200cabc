"""Open the files that were named or uploaded: one field file, a table of stations, or several files as one."""

from __future__ import annotations

import contextlib
import subprocess
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr

from kbr_grid.core.errors import InputError, parts_of
from kbr_grid.dashboard.data.joining import joined
from kbr_grid.dashboard.data.opened import Opened
from kbr_grid.dashboard.data.python_text import call, literal
from kbr_grid.dashboard.data.stations import opened_stations
from kbr_grid.io.formats import existing_path, sniff
from kbr_grid.io.limits import FREE_CELLS
from kbr_grid.io.read.opening import open_dataset
from kbr_grid.io.read.truncation import truncated
from kbr_grid.io.read.untrusted import open_upload

OF_OPENING = ("member", "group")
"""The arguments of `open_dataset` that a visitor may be asked for."""
MOST_TABLE_BYTES = 200_000_000
"""Of an upload: a table is read whole, and takes several times its size."""

_TABLES = ("text", "an Excel workbook")
_NETCDF = ("NetCDF3", "NetCDF4")
_TRIAL_SECONDS = 120
_GRIB_TRIAL = """import sys, eccodes
with open(sys.argv[1], "rb") as file:
    while (message := eccodes.codes_grib_new_from_file(file)) is not None:
        if eccodes.codes_get(message, "numberOfPoints") <= int(sys.argv[2]):
            eccodes.codes_get_values(message)
        eccodes.codes_release(message)
"""


@dataclass(frozen=True)
class File:
    """An upload is a stranger's: it has a `name` to show in place of its path, and must not lead to other files."""

    path: Path
    name: str
    is_upload: bool


def _uploaded_grib(file: File) -> xr.Dataset:
    """GRIB cannot point to another file, but a damaged message can crash its decoder: another process tries first."""
    try:
        import eccodes  # noqa: F401
    except (ImportError, RuntimeError):
        raise InputError(f'"{file.name}" is GRIB, which needs an extra: pip install "kbr-grid[grib]".') from None
    command = [sys.executable, "-P", "-c", _GRIB_TRIAL, str(file.path), str(FREE_CELLS)]
    with contextlib.suppress(subprocess.TimeoutExpired):
        if not subprocess.run(command, capture_output=True, timeout=_TRIAL_SECONDS).returncode:
            return open_dataset(file.path, max_cells=FREE_CELLS)
    raise truncated(file.name, "its GRIB messages cannot be decoded")


def _stored(file: File, part: Mapping[str, Any]) -> Opened:
    arguments = {**part, "mask_and_scale": False, "decode_times": False}
    return Opened(open_dataset(file.path, **arguments), call("kbr_grid.open_dataset", file.name, arguments))


def _one(file: File, answers: Mapping[str, Any]) -> Opened:
    kind = sniff(existing_path(file.path), file.name)
    part = {key: value for key, value in answers.items() if key in OF_OPENING}
    of_table = {key: value for key, value in answers.items() if key not in OF_OPENING}
    if kind in _TABLES:
        if file.is_upload and file.path.stat().st_size > MOST_TABLE_BYTES:
            raise InputError(f'"{file.name}" is a table of over {MOST_TABLE_BYTES / 1e6:.0f} MB. Use: kbr-grid grid')
        return opened_stations(file.path, literal(file.name), of_table)
    if not file.is_upload:
        ds = open_dataset(file.name, **part)
    elif kind == "GRIB":
        ds = _uploaded_grib(file)
    elif kind in (*_NETCDF, "zip"):
        ds = open_upload(file.path, name=file.name, **part)
    else:
        remedy = "Open it with: kbr-grid app FILE" if kind == "GeoTIFF" else "Check that it is the right file."
        raise InputError(f'"{file.name}" is not NetCDF, GRIB or a table{f" but {kind}" if kind else ""}. {remedy}')
    code = call("kbr_grid.open_dataset", file.name, part)
    if str(ds.attrs.get("featureType", "grid")).lower() not in ("grid", "swath", ""):
        with ds:
            return opened_stations(ds.load(), code, of_table)
    return Opened(ds, code, stored=partial(_stored, file, part) if kind in _NETCDF else None)


def _opened(file: File, answers: Mapping[str, Any]) -> Opened:
    """Every refusal names the file, and an upload's shows no path of the server."""
    try:
        return _one(file, answers)
    except ValueError as error:
        if not file.is_upload:
            raise
        parts = [part.replace(str(file.path), file.name) if isinstance(part, str) else part for part in parts_of(error)]
        is_named = any(isinstance(part, str) and file.name in part for part in parts)
        raise InputError(*([] if is_named else [f'"{file.name}": ']), *parts) from None


def open_files(files: Sequence[File], answers: Mapping[str, Any]) -> Opened:
    """`answers` are the arguments that an earlier try asked for."""
    if len(files) == 1:
        return _opened(files[0], answers)
    with contextlib.ExitStack() as stack:
        parts = {}
        for file in files:
            if file.name in parts:
                raise InputError(f'Two of the files are named "{file.name}". Rename one.')
            parts[file.name] = opened = _opened(file, answers)
            stack.callback(opened.ds.close)
            if opened.stations:
                raise InputError(f'"{file.name}" holds stations, which open one file at a time. Choose it alone.')
        whole = joined(parts, {key: value for key, value in answers.items() if key in OF_OPENING})
        whole.ds.set_close(stack.pop_all().close)
        return whole
