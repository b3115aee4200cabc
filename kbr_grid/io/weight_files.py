"""Files of regridding weights: ESMF's layout, which we write, and SCRIP's, which CDO writes.

Both list entries of a sparse matrix from the source's cells to the target's, counted from 1 in their stored order.
"""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from kbr_grid.core.errors import InputError
from kbr_grid.io.formats import existing_path, sniff
from kbr_grid.io.netcdf_lock import NETCDF_LOCK, netcdf_store
from kbr_grid.io.read.opening import open_dataset
from kbr_grid.io.write.streaming import FillIn
from kbr_grid.io.write.writing import write
from kbr_grid.remap.operator import compact, rows_of_entries

FORMAT_ATTRIBUTE = "kbr_grid_weights_format"
FORMAT = 1
"""The version of what we store beside ESMF's variables. Checksums and corners are optional in it."""
_GROUPS_ATTRIBUTE = "kbr_grid_groups"

_SCRIP_AS_ESMF = {"remap_matrix": "S", "dst_address": "row", "src_address": "col"}
for _scrip, _side in (("src", "a"), ("dst", "b")):
    _SCRIP_AS_ESMF |= {
        f"{_scrip}_grid_center_lat": f"yc_{_side}",
        f"{_scrip}_grid_center_lon": f"xc_{_side}",
        f"{_scrip}_grid_corner_lat": f"yv_{_side}",
        f"{_scrip}_grid_corner_lon": f"xv_{_side}",
        f"{_scrip}_grid_imask": f"mask_{_side}",
    }
_CORNERS = ("xv_a", "yv_a", "xv_b", "yv_b")
_DIMS = {"a": "src_grid_dims", "b": "dst_grid_dims"}
# Degrees that went through radians are rounded to this many decimals, so that 10 can be selected as 10.
_DECIMALS = 10
_VALUES_PER_CHUNK = 2**16


def _damaged_error(name: str, fault: str) -> InputError:
    return InputError(f'The weights in "{name}" are damaged: {fault}. Delete the file, and make them again.')


@dataclass(frozen=True)
class WeightFile:
    """A file's variables under ESMF's names, where "a" is the source and "b" the target, and any groups of ours."""

    name: str
    root: xr.Dataset
    groups: dict[str, xr.Dataset]

    def damaged(self, fault: str) -> InputError:
        return _damaged_error(self.name, fault)

    def size(self, side: str) -> int:
        return self.root[f"yc_{side}"].size

    def matrix(self) -> csr_array:
        """Return S as a sparse matrix, whose entries keep their order within each row."""
        weights, rows, cells = (self.root[name].values.ravel() for name in ("S", "row", "col"))
        if not weights.size == rows.size == cells.size or not np.isfinite(weights).all():
            raise self.damaged("S is not one finite number for each row and col")
        if weights.size and not weights.any():
            raise self.damaged("S is all zeros")
        for name, numbers, side in (("row", rows, "b"), ("col", cells, "a")):
            if not ((numbers >= 1) & (numbers <= self.size(side))).all():
                raise self.damaged(f"{name} names cells that the grid does not have")
        order = slice(None) if (np.diff(rows) >= 0).all() else np.argsort(rows, kind="stable")
        starts = np.cumsum(np.bincount(rows.astype(np.int64), minlength=self.size("b") + 1))
        entries = (weights[order].astype(np.float64), cells[order].astype(np.int64) - 1, starts)
        return compact(csr_array(entries, shape=(self.size("b"), self.size("a"))))

    def _degrees(self, name: str) -> np.ndarray:
        variable = self.root[name]
        values = variable.values.astype(np.float64)
        return np.round(np.degrees(values), _DECIMALS) if "rad" in str(variable.attrs.get("units")) else values

    def grid(self, side: str) -> xr.Dataset:
        """Rebuild one of the two grids from its centres and corners."""
        shape = [self.size(side)]
        if _DIMS[side] in self.root:
            shape = [int(size) for size in self.root[_DIMS[side]].values.ravel()[::-1]]
        if len(shape) > 2 or np.prod(shape) != self.size(side):
            raise self.damaged(f"{_DIMS[side]} does not fit the grid's {self.size(side):,} cells")
        lat, lon = (self._degrees(f"{axis}c_{side}").reshape(shape) for axis in "yx")
        north = {"standard_name": "latitude", "units": "degrees_north"}
        east = {"standard_name": "longitude", "units": "degrees_east"}
        if len(shape) == 2 and (lat == lat[:, :1]).all() and (lon == lon[:1]).all():
            # CDO stores longitudes from 0 to 360, wherever the grid starts.
            along = np.unwrap(lon[0], period=360)
            along = np.round(along - 360 * (along.max() > 360), _DECIMALS)
            return xr.Dataset(coords={"lat": ("lat", lat[:, 0], north), "lon": ("lon", along, east)})
        dims = ("y", "x") if len(shape) == 2 else ("cell",)
        grid = xr.Dataset(coords={"lat": (dims, lat, north), "lon": (dims, lon, east)})
        for name, axis in (("lat", "y"), ("lon", "x")):
            if f"yv_{side}" in self.root and f"xv_{side}" in self.root:
                grid[f"{name}_bnds"] = ((*dims, "vertices"), self._degrees(f"{axis}v_{side}").reshape(*shape, -1))
                grid[name].attrs["bounds"] = f"{name}_bnds"
        return grid


def check_format(version: object, name: str) -> None:
    if not (isinstance(version, int | np.integer) and 1 <= version <= FORMAT):
        raise InputError(
            f"{name} has format {version}, and this kbr-grid reads formats up to {FORMAT}. Upgrade kbr-grid, or make "
            "the weights again."
        )


def _load_group(path: Path, group: str) -> xr.Dataset:
    """Read one group, which makes HDF5 verify its checksums. Our own corners are there for other tools only."""
    try:
        with open_dataset(path, group=group) as ds:
            is_ours = FORMAT_ATTRIBUTE in ds.attrs and "S" in ds
            return ds.drop_vars(_CORNERS if is_ours else (), errors="ignore").load()
    except RuntimeError as error:  # The netCDF library raises this for a chunk that fails its checksum.
        raise _damaged_error(
            os.fspath(path), f"a part of the file is unreadable or fails its checksum ({error})"
        ) from None


def read_weights(path: str | os.PathLike[str]) -> WeightFile:
    file = existing_path(path)
    remedy = "Use a file that Regridder.save, cdo gencon or ESMF_RegridWeightGen wrote."
    if sniff(file) not in ("NetCDF3", "NetCDF4"):
        raise InputError(f'"{path}" is not NetCDF, and so holds no weights. {remedy}')
    root = _load_group(file, "/")
    root = root.rename({old: new for old, new in _SCRIP_AS_ESMF.items() if old in root.variables})
    if not {"S", "row", "col"} <= set(root.variables):
        raise InputError(f'"{path}" holds no weights: it has neither S, row and col nor remap_matrix. {remedy}')
    if not {"yc_a", "xc_a", "yc_b", "xc_b"} <= set(root.variables):
        raise InputError(
            f'"{path}" holds weights but not their two grids, as xESMF saves them, so no field can be checked against '
            f"them. {remedy}"
        )
    if root["S"].size != root["row"].size and root["S"].ndim == 2:
        raise InputError(
            f'"{path}" has {root["S"].shape[1]} weights for each pair of cells, as second-order and bicubic schemes '
            "have, and those need the field's gradients. Make first-order ones, with cdo gencon."
        )
    groups = {}
    if FORMAT_ATTRIBUTE in root.attrs:
        check_format(root.attrs[FORMAT_ATTRIBUTE], f'"{path}"')
        groups = {group: _load_group(file, group) for group in str(root.attrs.get(_GROUPS_ATTRIBUTE, "")).split()}
    for group in groups.values():
        group.attrs = {key: value for key, value in group.attrs.items() if key not in root.attrs}
    return WeightFile(os.fspath(path), root, groups)


def entries_of(matrix: csr_array) -> dict[str, xr.Variable]:
    """Return ESMF's variables S, row and col."""
    return {
        "S": xr.Variable("n_s", matrix.data),
        "row": xr.Variable("n_s", rows_of_entries(matrix).astype(np.int32) + 1),
        "col": xr.Variable("n_s", matrix.indices.astype(np.int32) + 1),
    }


def write_weights(
    path: str | os.PathLike[str], root: xr.Dataset, groups: Mapping[str, xr.Dataset], overwrite: bool
) -> None:
    """Write the file whole or not at all. Weights hardly shrink, so they are not compressed."""
    root = root.assign_attrs({FORMAT_ATTRIBUTE: np.int32(FORMAT), _GROUPS_ATTRIBUTE: " ".join(groups)})

    def writer(ds: xr.Dataset, hidden: Path, fill_in: FillIn) -> None:
        store = netcdf_store(hidden, "w")
        try:
            with NETCDF_LOCK:
                _encode(ds).dump_to_store(store)
                for name, group in groups.items():
                    _encode(group).dump_to_store(store.get_child_store(name))
        except RuntimeError as error:
            raise OSError(f'Could not write "{path}" ({error}). If the disk is full, make room.') from error
        finally:
            store.close()

    write(root, path, overwrite=overwrite, writer=writer)


def _encode(ds: xr.Dataset) -> xr.Dataset:
    """Give every array HDF5's Fletcher-32 checksum, and no fill value, as ESMF's variables have none.

    The library renews this checksum when a user edits a variable, so only damage makes it fail.
    """
    ds = ds.copy()
    for variable in ds.variables.values():
        if variable.dtype.kind == "f" and "_FillValue" not in variable.attrs:
            variable.encoding.setdefault("_FillValue", None)
        if variable.dtype.kind in "fiu" and variable.ndim and variable.size:
            rows = max(1, _VALUES_PER_CHUNK * variable.shape[0] // variable.size)
            variable.encoding |= {"fletcher32": True, "chunksizes": (min(rows, variable.shape[0]), *variable.shape[1:])}
    return ds
