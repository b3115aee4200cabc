"""Open NetCDF and Zarr: find the group that holds the data, and decode the times that can be decoded."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Hashable, Iterator
from pathlib import Path, PurePosixPath
from typing import Any

import xarray as xr
from xarray.backends import NetCDF4DataStore, ZarrStore

from kbr_grid.io.limits import FREE_AXIS_CELLS, check_declared
from kbr_grid.io.read.truncation import truncated
from kbr_grid.io.tables.columns import role


def _is_position(name: Hashable) -> bool:
    return role(name) in ("latitude", "longitude")


def _fields(ds: xr.Dataset) -> list[str]:
    return [
        str(name)
        for name, variable in ds.data_vars.items()
        if variable.dtype.kind in "fiu" and sum(size > 2 for size in variable.shape) >= 2 and not _is_position(name)
    ]


def _choose(groups: dict[str, xr.Dataset], group: str | None, name: str) -> str:
    filled = {key: _fields(ds) for key, ds in groups.items() if _fields(ds)}
    filled = filled or {key: list(map(str, ds.data_vars)) for key, ds in groups.items() if ds.data_vars}
    listed = ", ".join(f'"{key.strip("/") or "/"}" ({", ".join(names[:4])})' for key, names in filled.items())
    if group is not None:
        if (key := "/" + group.strip("/")) not in groups:
            raise ValueError(f'"{name}" has no group "{group}". Choose from {listed or "/"}.')
        return key
    if "/" in filled or len(filled) < 2:
        return next(iter(filled), "/")
    raise ValueError(
        f'"{name}" has data in several groups: {listed}. Pick one with group="{next(iter(filled)).strip("/")}".'
    )


def _undecodable(raw: xr.Dataset) -> list[Hashable]:
    """Times such as "months since 1960", which stay numbers with their units, and their bounds."""
    names = []
    for name, variable in raw.variables.items():
        if "since" not in str(variable.attrs.get("units")):
            continue
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                decoded = xr.decode_cf(xr.Dataset({"times": variable.to_base_variable()}), decode_coords=False)
                if variable.ndim < 2 and variable.size <= FREE_AXIS_CELLS:
                    decoded.load()
        except (ValueError, OverflowError, TypeError):
            names += [name, *filter(None, [variable.attrs.get("bounds")])]
    return names


def _lent(groups: dict[str, xr.Dataset], chosen: str) -> dict[str, list[Hashable]]:
    """Coordinates that a group lacks: its ancestors' axes, and latitude and longitude kept in a group apart."""
    own, lent = groups[chosen], dict[str, list[Hashable]]()
    ancestors = [str(parent) for parent in PurePosixPath(chosen).parents]
    known = {role(name) if _is_position(name) else name for name in own.variables}
    for key in dict.fromkeys([*ancestors, *groups]):
        for name, variable in groups[key].variables.items():
            what = role(name) if _is_position(name) else name
            fits = variable.ndim and all(own.sizes.get(dim) == size for dim, size in variable.sizes.items())
            if key in ancestors:
                wanted = variable.dims == (name,) or _is_position(name)
            else:
                wanted = _is_position(name) and not _fields(groups[key])
            if fits and wanted and what not in known:
                known.add(what)
                lent.setdefault(key, []).append(name)
    return lent


def _walk(store: Any, key: str = "/") -> Iterator[tuple[str, Any]]:
    """The store of every group. They share one handle: netCDF can crash when a second one is closed."""
    yield key, store
    children = store.ds.groups if isinstance(store, NetCDF4DataStore) else store.zarr_group.group_keys()
    for child in list(children):
        yield from _walk(store.get_child_store(child), str(PurePosixPath(key) / child))


def _raw(store: Any) -> xr.Dataset:
    """A group with nothing read. Even without decoding, xarray's own opening reads all text and every axis."""
    variables, attrs = store.load()
    axes = {name: variable for name, variable in variables.items() if variable.dims == (name,)}
    others = {name: variable for name, variable in variables.items() if name not in axes}
    return xr.Dataset(others, xr.Coordinates(axes, indexes={}), attrs)


def _decoded(store: Any, raw: xr.Dataset, options: dict[str, Any]) -> xr.Dataset:
    # A wave period in "seconds" is a quantity, not a time.
    defaults: dict[str, Any] = {"decode_timedelta": xr.coders.CFTimedeltaCoder(decode_via_units=False)}
    if left_raw := _undecodable(raw):
        defaults["decode_times"] = dict.fromkeys(left_raw, False)
    ds = xr.open_dataset(store, engine="store", cache=False, **(defaults | options))
    for name in set(left_raw) & set(ds.variables):
        # xarray lends a time's units to its bounds in order to decode them.
        for key in {"units", "calendar"} - set(raw.variables[name].attrs):
            ds.variables[name].attrs.pop(key, None)
    return ds


@contextlib.contextmanager
def _library_errors(name: str, kind: str) -> Iterator[None]:
    try:
        yield
    except PermissionError:
        raise
    except (OSError, RuntimeError) as error:
        raise truncated(name, f"the library says {getattr(error, 'strerror', None) or error}") from None
    except (KeyError, ValueError, TypeError, AttributeError) as error:
        raise ValueError(f'"{name}" is not {kind} that xarray can read ({error}). Convert it to CF NetCDF.') from None


def open_group(
    path: Path, kind: str, name: str, group: str | None, max_cells: float | None, options: dict[str, Any]
) -> xr.Dataset:
    """The group that was asked for, or the only one with data."""
    with contextlib.ExitStack() as on_failure:
        with _library_errors(name, kind):
            root = ZarrStore.open_group(path, consolidated=False) if kind == "Zarr" else NetCDF4DataStore.open(path)
            on_failure.callback(root.close)
            stores = dict(_walk(root))
            groups = {key: _raw(store) for key, store in stores.items()}
        chosen = _choose(groups, group, name)
        lent = _lent(groups, chosen)
        check_declared([groups[key] for key in (chosen, *lent)], path, name, max_cells)
        ds = _decoded(stores[chosen], groups[chosen], options)
        for key, names in lent.items():
            lender = _decoded(stores[key], groups[key], options)
            ds = ds.assign_coords({name: lender.variables[name] for name in names if name in lender.variables})
        ds.attrs = groups["/"].attrs | ds.attrs
        ds.set_close(root.close)
        on_failure.pop_all()
    return ds
