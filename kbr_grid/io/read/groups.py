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
from kbr_grid.io.read.references import StandaloneGroup, fields_in
from kbr_grid.io.read.stores import Groups, decode_group, open_groups

# Numbers stay exactly as they are stored. Characters are joined, since xarray splits them again when it writes.
_AS_STORED = dict.fromkeys(("mask_and_scale", "decode_times", "decode_timedelta", "decode_coords"), False)


def _choose_group(groups: Groups, group: str | None, name: str) -> str:
    with_data = {key: fields_in(ds) for key, ds in groups.items() if fields_in(ds)}
    with_data = with_data or {key: list(map(str, ds.data_vars)) for key, ds in groups.items() if ds.data_vars}
    choices = tuple(key.strip("/") or "/" for key in with_data)
    listed = ", ".join(f'"{key.strip("/") or "/"}" ({", ".join(names[:4])})' for key, names in with_data.items())
    if group is not None:
        key = "/" + group.strip("/")
        if key not in groups:
            remedy = Argument("group", choices=choices)
            raise InputError(f'"{name}" has no group "{group}". For ', remedy, f", choose from {listed or '/'}.")
        return key
    if "/" in with_data or len(with_data) < 2:
        return next(iter(with_data), "/")
    remedy = Argument("group", choices[0], choices)
    raise InputError(f'"{name}" has data in several groups: {listed}. Pick one with ', remedy, ".")


def _find_unused(groups: Groups, chosen: str, standalone: StandaloneGroup) -> dict[str, list[str]]:
    """List the other groups that hold anything more, each with the variables that the chosen group does not use."""
    unused = {}
    for key, ds in groups.items():
        names = [str(name) for name in ds.variables if (key, name) not in standalone.names]
        if key != chosen and (names or (ds.attrs and key != "/")):
            unused[key] = names
    return unused


def open_group(
    path: Path, kind: str, name: str, group: str | None, max_cells: float | None, options: dict[str, Any]
) -> xr.Dataset:
    """Open the group that was asked for, or the only one with data. Its encoding lists any "other_groups"."""
    groups, close = open_groups(path, kind, name)
    try:
        chosen = _choose_group(groups, group, name)
        standalone = StandaloneGroup(groups, chosen)
        check_declared([standalone.group], path, name, max_cells)
        ds = decode_group(standalone.group, options)
    except BaseException:
        close()
        raise
    ds = ds.set_coords([label for label in standalone.coordinates if label in ds.variables])
    ds.attrs = groups["/"].attrs | ds.attrs
    if unused := _find_unused(groups, chosen, standalone):
        ds.encoding["other_groups"] = unused
    ds.set_close(close)
    return ds


@dataclass
class OtherGroups:
    """What a file holds beside the group that was opened."""

    copies: dict[str, xr.Dataset] = field(default_factory=dict)
    """Groups by their paths, as they are stored, and each with the coordinates that it uses from others."""
    left_out: list[str] = field(default_factory=list)
    """The paths of the groups and variables that cannot be copied."""


def _is_writable(variable: xr.Variable) -> bool:
    """Tell whether xarray can write a variable. It writes no compound types, and of ragged types only text."""
    return variable.dtype.kind != "V" and not variable.encoding.get("ragged")


@contextlib.contextmanager
def other_groups(ds: xr.Dataset, path: Path, max_cells: float | None = None) -> Iterator[OtherGroups]:
    """Yield the rest of the file that `ds` was opened from, for a result that has `ds` in its root."""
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
            whole = StandaloneGroup(groups, key).group
            try:
                check_declared([whole], path, str(path), max_cells)
            except InputError:
                others.left_out.append(key)
                continue
            unwritable = [name for name, variable in whole.variables.items() if not _is_writable(variable)]
            others.left_out += [f"{key}/{name}" for name in unwritable]
            others.copies[key] = decode_group(whole, _AS_STORED | {"drop_variables": unwritable})
        yield others
    finally:
        close()
