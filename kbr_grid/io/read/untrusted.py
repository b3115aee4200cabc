"""Open an untrusted file so that it cannot make the server read another path or a URL.

Only NetCDF, plain or zipped, is accepted, and it is recognised by its content. Zarr, reference files, VRT and GeoTIFF
can all point elsewhere, so they never reach the library that would follow them.
"""

from __future__ import annotations

import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import xarray as xr

from kbr_grid.core.errors import InputError, parts_of
from kbr_grid.io.formats import sniff
from kbr_grid.io.limits import FREE_CELLS
from kbr_grid.io.read import hdf5_trial
from kbr_grid.io.read.opening import open_file, open_file_or_zip
from kbr_grid.io.read.truncation import check_whole, truncation_error

MAX_UNPACKED_BYTES = 2_000_000_000
_CHECK_TIMEOUT_SECONDS = 60


def _check_self_contained(path: Path, name: str) -> None:
    try:
        # -P keeps the script's folder off the import path, where numbers.py would hide the standard module.
        command = [sys.executable, "-P", hdf5_trial.__file__, str(path)]
        check = subprocess.run(
            command, capture_output=True, text=True, errors="replace", timeout=_CHECK_TIMEOUT_SECONDS
        )
    except subprocess.TimeoutExpired:
        raise truncation_error(name, f"reading its structure takes over {_CHECK_TIMEOUT_SECONDS} s") from None
    if check.returncode:
        raise truncation_error(name, "its structure cannot be read")
    if reason := check.stdout.strip():
        raise ValueError(f'"{name}" holds {reason}, which an upload may not. Save it again as a plain NetCDF file.')


def _open_netcdf(path: Path, name: str, group: str | None) -> xr.Dataset:
    kind = sniff(path, name)
    if kind not in ("NetCDF3", "NetCDF4"):
        raise ValueError(
            f'"{name}" is not NetCDF{f" but {kind}" if kind else ""}. Upload a NetCDF file or a zip of them; '
            "other formats open with: kbr-grid app FILE"
        )
    if kind == "NetCDF4":
        check_whole(path, kind, name)
        _check_self_contained(path, name)
    ds = open_file(path, name, group=group, max_cells=None, options={})
    if (cells := sum(variable.size for variable in ds.variables.values())) > FREE_CELLS:
        ds.close()
        raise ValueError(f'"{name}" declares {cells:,} cells, over the limit of {FREE_CELLS:,}. Upload a part of it.')
    return ds


def open_upload(
    path: str | os.PathLike[str], *, name: str | None = None, group: str | None = None, member: str | None = None
) -> xr.Dataset:
    """Open an upload lazily. Every refusal is a ValueError that calls the file `name` and shows no server path."""
    file = Path(path).resolve()
    name = name or file.name
    try:
        return open_file_or_zip(file, name, member, partial(_open_netcdf, group=group), MAX_UNPACKED_BYTES)
    except ValueError as error:
        parts = (part.replace(str(file), name) if isinstance(part, str) else part for part in parts_of(error))
        raise InputError(*parts) from None
    except Exception as error:
        raise truncation_error(name, f"reading it fails with {type(error).__name__}") from error
