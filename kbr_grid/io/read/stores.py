"""Open the groups of a NetCDF file or a Zarr store without decoding them, and have xarray decode one."""

from __future__ import annotations

import contextlib
import os
import warnings
from collections.abc import Callable, Hashable, Iterator
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import AbstractDataStore, BackendArray, NetCDF4DataStore, ZarrStore
from xarray.core import indexing

from kbr_grid.core.errors import InputError
from kbr_grid.io.changes import InputChangedError
from kbr_grid.io.limits import FREE_AXIS_CELLS
from kbr_grid.io.netcdf_lock import NETCDF_LOCK, netcdf_store
from kbr_grid.io.read.truncation import truncation_error

Groups = dict[str, xr.Dataset]
"""Each group under its path, such as "/" or "/day/quality": undecoded, without indexes, and with nothing read."""


class _CheckedArray(BackendArray):
    """A stored variable whose file is checked after each read."""

    def __init__(self, stored: xr.Variable, check: Callable[[], None]) -> None:
        self.stored = stored
        self.check = check
        self.shape = stored.shape
        self.dtype = stored.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        try:
            return self.stored[key].values
        finally:
            self.check()


def _check_not_shorter(path: Path, name: str, inode: int, size: int) -> None:
    """Refuse a file that has shrunk.

    It may grow, as under a running model, and may be removed or renamed while open.
    """
    with contextlib.suppress(FileNotFoundError):
        status = path.stat()
        if status.st_ino == inode and status.st_size < size:
            raise InputChangedError.of(name, "was cut short")


def _check_present(folder: Path, name: str) -> None:
    if not folder.is_dir():
        raise InputChangedError.of(name, "vanished")


def _walk(store: NetCDF4DataStore | ZarrStore, key: str = "/") -> Iterator[tuple[str, AbstractDataStore]]:
    """Yield the store of every group. All share one file handle, since netCDF can crash when a second one is closed."""
    yield key, store
    children = store.ds.groups if isinstance(store, NetCDF4DataStore) else store.zarr_group.group_keys()
    for child in list(children):
        yield from _walk(store.get_child_store(child), str(PurePosixPath(key) / child))


def lazy_dataset(variables: dict[Hashable, xr.Variable], attrs: dict[Any, Any], encoding: dict[Any, Any]) -> xr.Dataset:
    """Make a Dataset of stored variables without reading any.

    xarray's own opening would read all text and every axis.
    """
    axes = {name: variable for name, variable in variables.items() if variable.dims == (name,)}
    others = {name: variable for name, variable in variables.items() if name not in axes}
    ds = xr.Dataset(others, xr.Coordinates(axes, indexes={}), attrs)
    ds.encoding = {**encoding, "order": list(variables)}
    return ds


def stored_variables(group: xr.Dataset) -> dict[Hashable, xr.Variable]:
    """Return the variables of a Dataset from `lazy_dataset`, in the file's order."""
    return {name: group.variables[name] for name in group.encoding["order"]}


def _is_ragged(store: NetCDF4DataStore, name: str) -> bool:
    """Tell whether each cell holds a list of numbers. xarray gives such a variable the type of one number."""
    import netCDF4

    variable = store.ds.variables[name]
    return isinstance(variable.datatype, netCDF4.VLType) and variable.dtype is not str


def _group(store: AbstractDataStore, key: str, path: Path, name: str, status: os.stat_result) -> xr.Dataset:
    stored, attrs = store.load()
    variables = {}
    for label, variable in stored.items():
        if isinstance(store, ZarrStore):
            check = partial(_check_present, path / key.strip("/") / label, name)
        else:
            check = partial(_check_not_shorter, path, name, status.st_ino, status.st_size)
        data = indexing.LazilyIndexedArray(_CheckedArray(variable, check))
        variables[label] = xr.Variable(variable.dims, data, variable.attrs, variable.encoding)
        if isinstance(store, NetCDF4DataStore) and _is_ragged(store, label):
            variables[label].encoding["ragged"] = True
    return lazy_dataset(variables, dict(attrs), store.get_encoding())


@contextlib.contextmanager
def _library_errors(name: str, kind: str) -> Iterator[None]:
    try:
        yield
    except PermissionError:
        raise
    except (OSError, RuntimeError) as error:
        raise truncation_error(name, f"the library says {getattr(error, 'strerror', None) or error}") from None
    except (KeyError, ValueError, TypeError, AttributeError) as error:
        raise InputError(f'"{name}" is not {kind} that xarray can read ({error}). Convert it to CF NetCDF.') from None


def open_groups(path: Path, kind: str, name: str) -> tuple[Groups, Callable[[], None]]:
    """Return every group of a file, and the function that closes the file."""
    with NETCDF_LOCK, _library_errors(name, kind), contextlib.ExitStack() as on_failure:
        status = path.stat()
        root = ZarrStore.open_group(path, consolidated=False) if kind == "Zarr" else netcdf_store(path, "r")
        on_failure.callback(root.close)
        groups = {key: _group(store, key, path, name, status) for key, store in _walk(root)}
        on_failure.pop_all()
    return groups, root.close


class _GroupStore(AbstractDataStore):
    """A Dataset from `lazy_dataset`, as a data store that xarray can decode."""

    def __init__(self, group: xr.Dataset) -> None:
        self.group = group

    def get_variables(self) -> dict[Hashable, xr.Variable]:
        return {name: variable.copy(deep=False) for name, variable in stored_variables(self.group).items()}

    def get_attrs(self) -> dict[Any, Any]:
        return dict(self.group.attrs)

    def get_encoding(self) -> dict[Any, Any]:
        return {key: value for key, value in self.group.encoding.items() if key != "order"}


def _find_undecodable_times(group: xr.Dataset) -> list[Hashable]:
    """List the times that xarray cannot decode, such as "months since 1960", and their bounds."""
    names = []
    for name, variable in group.variables.items():
        if "since" not in str(variable.attrs.get("units")):
            continue
        try:
            # Warning filters belong to the whole process, so two threads must not change them at once.
            with NETCDF_LOCK, warnings.catch_warnings():
                warnings.simplefilter("ignore")
                times = xr.decode_cf(xr.Dataset({"times": variable.to_base_variable()}), decode_coords=False)
                if variable.ndim < 2 and variable.size <= FREE_AXIS_CELLS:
                    times.load()
        except (ValueError, OverflowError, TypeError):
            names += [name, *filter(None, [variable.attrs.get("bounds")])]
    return names


def decode_group(group: xr.Dataset, options: dict[str, Any]) -> xr.Dataset:
    """Decode a group as `xarray.open_dataset` would. Times that cannot be decoded stay numbers with their units."""
    # A wave period in "seconds" is a quantity, not a time.
    defaults: dict[str, Any] = {"decode_timedelta": xr.coders.CFTimedeltaCoder(decode_via_units=False)}
    if left_raw := _find_undecodable_times(group):
        defaults["decode_times"] = dict.fromkeys(left_raw, False)
    # The engine is given by its class, since a name would make xarray import every installed backend.
    engine = xr.backends.StoreBackendEntrypoint
    ds = xr.open_dataset(_GroupStore(group), engine=engine, cache=False, **(defaults | options))
    for name in set(left_raw) & set(ds.variables):
        # xarray lends a time's units to its bounds in order to decode them.
        for key in {"units", "calendar"} - set(group.variables[name].attrs):
            ds.variables[name].attrs.pop(key, None)
    return ds
