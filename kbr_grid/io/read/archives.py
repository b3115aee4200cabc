"""Open zip archives, such as those that the Climate Data Store delivers."""

from __future__ import annotations

import atexit
import contextlib
import math
import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Hashable
from functools import partial
from pathlib import Path, PurePosixPath

import xarray as xr

from kbr_grid.core.errors import Argument, InputError
from kbr_grid.io.formats import sniff
from kbr_grid.io.limits import size_in_words
from kbr_grid.io.read.truncation import truncation_error

# Any archive may unpack to FREE_BYTES. Beyond that, it may grow MAX_RATIO times, up to MAX_BYTES.
FREE_BYTES = 250_000_000
MAX_RATIO = 100
MAX_BYTES = 50_000_000_000
MAX_MEMBERS = 1000
# Up to this size the data are read at once and the unpacked files deleted.
IN_MEMORY_BYTES = 250_000_000
_READABLE = ("NetCDF3", "NetCDF4", "GRIB", "GeoTIFF")


def _list_members(archive: zipfile.ZipFile, name: str, member: str | None) -> list[zipfile.ZipInfo]:
    members = []
    for info in archive.infolist():
        parts = PurePosixPath(info.filename.replace("\\", "/")).parts
        if ".." in parts or re.match(r"[/\\]|[A-Za-z]:", info.filename):
            raise ValueError(
                f'"{name}" is an unsafe zip: its member {info.filename!r} would unpack outside its folder. '
                "Get the data from a source that you trust."
            )
        if parts and not info.is_dir() and parts[0] != "__MACOSX" and not parts[-1].startswith("."):
            members.append(info)
    if member is None:
        return members
    if not (named := [info for info in members if member in (info.filename, PurePosixPath(info.filename).name)]):
        choices = tuple(info.filename for info in members)
        listed = ", ".join(f'"{choice}"' for choice in choices[:20])
        remedy = Argument("member", choices=choices)
        raise InputError(f'"{name}" has no member "{member}". For ', remedy, f", choose from {listed}.")
    return named


def _check_size(members: list[zipfile.ZipInfo], path: Path, name: str, max_bytes: int) -> None:
    """Refuse an archive that is too large. Declared sizes can be trusted, since zipfile stops inflating at them."""
    remedy = "If you trust it, unzip it yourself and open the files."
    if len(members) > MAX_MEMBERS:
        raise ValueError(f'"{name}" has {len(members):,} members, over the limit of {MAX_MEMBERS:,}. {remedy}')
    total, stored = sum(info.file_size for info in members), path.stat().st_size
    if total > (limit := min(max_bytes, max(FREE_BYTES, MAX_RATIO * stored))):
        raise ValueError(
            f'"{name}" is a zip of {size_in_words(stored)} that unpacks to {size_in_words(total)}, too large for '
            f"the limit of {size_in_words(limit)}. {remedy}"
        )
    if any(info.flag_bits & 1 or info.compress_type not in (0, zipfile.ZIP_DEFLATED) for info in members):
        raise ValueError(f'"{name}" is encrypted, or packed by a method other than deflate. {remedy}')
    if total > (free := shutil.disk_usage(tempfile.gettempdir()).free):
        raise ValueError(
            f'"{name}" unpacks to {size_in_words(total)}, and the temporary folder has {size_in_words(free)} free. '
            "Set TMPDIR to a folder with more room."
        )


def _unpack(path: Path, folder: Path, name: str, member: str | None, max_bytes: int) -> dict[str, Path]:
    """Unpack the members that hold data. They are stored under numbers, so no name in the archive becomes a path."""
    files = {}
    try:
        with zipfile.ZipFile(path) as archive:
            members = _list_members(archive, name, member)
            _check_size(members, path, name, max_bytes)
            for number, info in enumerate(members):
                with archive.open(info) as source, (folder / str(number)).open("wb") as target:
                    shutil.copyfileobj(source, target)
                is_named_as_data = re.search(r"\.(nc4?|gri?b2?|tiff?)$", info.filename, re.IGNORECASE)
                if is_named_as_data or (info.file_size and sniff(folder / str(number)) in _READABLE):
                    files[info.filename] = folder / str(number)
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError):
        raise truncation_error(name, "it starts as a zip but cannot be unpacked") from None
    if not files:
        held = ", ".join(f'"{info.filename}"' for info in members[:5]) or "nothing"
        raise ValueError(f'"{name}" is a zip with no NetCDF, GRIB or GeoTIFF file: it holds {held}. Unzip it first.')
    return files


def _main_field(ds: xr.Dataset) -> xr.DataArray:
    return max(ds.data_vars.values(), key=lambda field: (field.ndim, field.size), default=xr.DataArray())


def _same_grid(one: xr.Dataset, other: xr.Dataset) -> bool:
    dims = _main_field(one).dims[-2:]
    return dims == _main_field(other).dims[-2:] and all(one[dim].variable.equals(other[dim].variable) for dim in dims)


def _joined_bytes(datasets: list[xr.Dataset]) -> int:
    """Compute the size after an outer join, which can be far more than the sum of the members' sizes."""
    labels: dict[Hashable, set[Hashable]] = {}
    for ds in datasets:
        for dim, index in ds.indexes.items():
            labels.setdefault(dim, set()).update(index)
    return sum(
        field.dtype.itemsize * math.prod(len(labels.get(dim, ())) or size for dim, size in field.sizes.items())
        for ds in datasets
        for field in ds.data_vars.values()
    )


def _combine(parts: dict[str, xr.Dataset], name: str) -> xr.Dataset:
    """Combine members that share a grid, and differ in their variables or their times, into one Dataset."""
    first, *others = datasets = list(parts.values())
    if not others:
        return first
    cause = "are on different grids"
    if all(_same_grid(first, other) for other in others):
        cause = "disagree with each other"
        with contextlib.suppress(ValueError):
            if all(set(other.data_vars) == set(first.data_vars) for other in others):
                joined = xr.combine_by_coords(
                    datasets, "no_conflicts", "minimal", "different", join="exact", combine_attrs="override"
                )
                assert isinstance(joined, xr.Dataset)
                return joined
        with contextlib.suppress(ValueError):
            if _joined_bytes(datasets) <= max(FREE_BYTES, 4 * sum(ds.nbytes for ds in datasets)):
                return xr.merge(datasets, compat="no_conflicts", join="outer", combine_attrs="override")
    listed = "; ".join(
        f'"{member}" ({", ".join(map(str, ds.data_vars))}: '
        f"{' × '.join(f'{size} {dim}' for dim, size in _main_field(ds).sizes.items())})"
        for member, ds in parts.items()
    )
    remedy = Argument("member", next(iter(parts)), tuple(parts))
    raise InputError(f'The members of the zip "{name}" {cause}: {listed}. Pick one with ', remedy, ".")


def open_zip(
    path: Path, name: str, member: str | None, open_member: Callable[[Path, str], xr.Dataset], max_bytes: int
) -> xr.Dataset:
    """Open a zip. A small one is read into memory, and a large one stays unpacked until the Dataset is closed."""
    with contextlib.ExitStack() as stack:
        folder = Path(tempfile.mkdtemp(prefix="kbr-grid-"))
        stack.callback(shutil.rmtree, folder, ignore_errors=True)
        parts = {
            inner: stack.enter_context(open_member(file, f"{name}/{inner}"))
            for inner, file in _unpack(path, folder, name, member, max_bytes).items()
        }
        if sum(ds.nbytes for ds in parts.values()) <= IN_MEMORY_BYTES:
            return _combine({inner: ds.compute() for inner, ds in parts.items()}, name)
        opened = list(parts.values())
        if len(parts) > 1:
            # Without dask, joining would read the members whole.
            parts = {inner: ds.chunk(_slice_chunks(ds)) for inner, ds in parts.items()}
        ds = _combine(parts, name).copy()
        stack.pop_all()
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    ds.set_close(partial(_release, opened, folder))
    return ds


def _release(opened: list[xr.Dataset], folder: Path) -> None:
    for ds in opened:
        ds.close()
    shutil.rmtree(folder, ignore_errors=True)


def _slice_chunks(ds: xr.Dataset) -> dict[str, int]:
    field = _main_field(ds)
    return {str(dim): 1 for dim in field.dims[:-2]} | {str(dim): 2048 for dim in field.dims[-2:]}
