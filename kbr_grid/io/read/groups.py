"""Open NetCDF and Zarr: the group that holds the data, and the groups beside it."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import xarray as xr

from kbr_grid.core.errors import Argument, InputError
from kbr_grid.io.formats import sniff
from kbr_grid.io.limits import check_declared
from kbr_grid.io.read.references import Gathered, fields_in
from kbr_grid.io.read.stores import Groups, decoded, open_groups

# Numbers stay exactly as they are stored. Characters are joined, since xarray splits them again when it writes.
_AS_STORED = dict.fromkeys(("mask_and_scale", "decode_times", "decode_timedelta", "decode_coords"), False)


def _choose(groups: Groups, group: str | None, name: str) -> str:
    filled = {key: fields_in(ds) for key, ds in groups.items() if fields_in(ds)}
    filled = filled or {key: list(map(str, ds.data_vars)) for key, ds in groups.items() if ds.data_vars}
    choices = tuple(key.strip("/") or "/" for key in filled)
    listed = ", ".join(f'"{key.strip("/") or "/"}" ({", ".join(names[:4])})' for key, names in filled.items())
    if group is not None:
        key = "/" + group.strip("/")
        if key not in groups:
            remedy = Argument("group", choices=choices)
            raise InputError(f'"{name}" has no group "{group}". For ', remedy, f", choose from {listed or '/'}.")
        return key
    if "/" in filled or len(filled) < 2:
        return next(iter(filled), "/")
    remedy = Argument("group", choices[0], choices)
    raise InputError(f'"{name}" has data in several groups: {listed}. Pick one with ', remedy, ".")


def _unused(groups: Groups, chosen: str, gathered: Gathered) -> dict[str, list[str]]:
    """The other groups that hold anything more, each with the variables that were not taken from it."""
    unused = {}
    for key, ds in groups.items():
        names = [str(name) for name in ds.variables if (key, name) not in gathered.names]
        if key != chosen and (names or (ds.attrs and key != "/")):
            unused[key] = names
    return unused


def open_group(
    path: Path, kind: str, name: str, group: str | None, max_cells: float | None, options: dict[str, Any]
) -> xr.Dataset:
    """The group that was asked for, or the only one with data. Its encoding lists any "other_groups"."""
    groups, close = open_groups(path, kind, name)
    try:
        chosen = _choose(groups, group, name)
        gathered = Gathered(groups, chosen)
        check_declared([gathered.group], path, name, max_cells)
        ds = decoded(gathered.group, options)
    except BaseException:
        close()
        raise
    ds = ds.set_coords([label for label in gathered.coordinates if label in ds.variables])
    ds.attrs = groups["/"].attrs | ds.attrs
    if unused := _unused(groups, chosen, gathered):
        ds.encoding["other_groups"] = unused
    ds.set_close(close)
    return ds


@dataclass
class OtherGroups:
    """What a file holds beside the group that was opened."""

    copies: dict[str, xr.Dataset] = field(default_factory=dict)
    """Groups by their paths, as they are stored, and each with the coordinates that it uses from others."""
    left_out: list[str] = field(default_factory=list)
    """The paths of what cannot be copied."""


def _is_writable(variable: xr.Variable) -> bool:
    """xarray writes no compound type, and no type of variable length but text."""
    return variable.dtype.kind != "V" and not variable.encoding.get("ragged")


@contextlib.contextmanager
def other_groups(ds: xr.Dataset, path: Path, max_cells: float | None = None) -> Iterator[OtherGroups]:
    """The rest of the file that `ds` was opened from, for a result that has `ds` in its root."""
    unused: dict[str, list[str]] = ds.encoding.get("other_groups", {})
    others = OtherGroups(left_out=[f"/{name}" for name in unused.get("/", [])])
    keys = [key for key in unused if key != "/"]
    kind = sniff(path) if keys else None
    if kind not in ("NetCDF4", "Zarr"):
        others.left_out += keys
        yield others
        return
    groups, close = open_groups(path, kind, str(path))
    try:
        for key in keys:
            whole = Gathered(groups, key).group
            try:
                check_declared([whole], path, str(path), max_cells)
            except InputError:
                others.left_out.append(key)
                continue
            odd = [name for name, variable in whole.variables.items() if not _is_writable(variable)]
            others.left_out += [f"{key}/{name}" for name in odd]
            others.copies[key] = decoded(whole, _AS_STORED | {"drop_variables": odd})
        yield others
    finally:
        close()
