"""Open GRIB and GeoTIFF files, which need optional packages."""

from __future__ import annotations

import importlib
import warnings
from pathlib import Path
from types import ModuleType
from typing import Any

import xarray as xr

from kbr_grid.io.limits import check_cells
from kbr_grid.io.netcdf_lock import NETCDF_LOCK
from kbr_grid.io.read.truncation import truncation_error


def _extra(module: str, extra: str, name: str, kind: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except (ImportError, RuntimeError) as error:
        raise ImportError(
            f'"{name}" is {kind}, which needs the extra "{extra}". Install it: pip install "kbr-grid[{extra}]", '
            f'or pip install ".[{extra}]" in a clone.'
        ) from error


def _check_messages(path: Path, name: str, max_cells: float | None) -> None:
    """Walk the messages' headers. cfgrib skips a broken message, and makes coordinates for any declared grid."""
    import eccodes

    cells = 0
    with path.open("rb") as file:
        try:
            while (message := eccodes.codes_grib_new_from_file(file)) is not None:
                cells += eccodes.codes_get(message, "numberOfPoints")
                eccodes.codes_release(message)
        except eccodes.CodesInternalError as error:
            raise truncation_error(name, f"a GRIB message is not whole ({error})") from None
    check_cells(cells, "in its GRIB messages", path, name, max_cells)


def _side_by_side(parts: list[xr.Dataset]) -> xr.Dataset:
    """Merge fields on different levels, steps or grids. A name that is already taken gets the part's number."""
    whole = parts[0]
    for number, part in enumerate(parts[1:], start=2):
        taken = [name for name in part.variables if name in whole.variables]
        clashes = {n for n in taken if n in part.data_vars or not part.variables[n].equals(whole.variables[n])}
        clashes |= {dim for dim, size in part.sizes.items() if whole.sizes.get(dim, size) != size}
        clashes |= {name for name in taken if clashes & set(part.variables[name].dims)}
        part = part.rename({name: f"{name}_{number}" for name in clashes})
        for field in part.data_vars.values():
            field.encoding["coordinates"] = " ".join(map(str, field.coords))
        whole = xr.merge([whole, part], compat="override", join="exact", combine_attrs="override")
    return whole


def open_grib(path: Path, name: str, max_cells: float | None, options: dict[str, Any]) -> xr.Dataset:
    """Open every field of a GRIB file, without the index file that cfgrib leaves by default."""
    cfgrib = _extra("cfgrib", "grib", name, "GRIB")
    _check_messages(path, name, max_cells)
    backend = {"indexpath": "", "errors": "raise"} | options.get("backend_kwargs", {})
    options = {key: value for key, value in options.items() if key != "backend_kwargs"}
    # Warning filters belong to the whole process, so two threads must not change them at once.
    with NETCDF_LOCK, warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        try:
            return xr.open_dataset(path, engine="cfgrib", cache=False, backend_kwargs=backend, **options)
        except cfgrib.DatasetBuildError:
            return _side_by_side(cfgrib.open_datasets(str(path), backend_kwargs=backend, **options))


def _check_blocks(path: Path, name: str, max_cells: float | None) -> None:
    import rasterio

    try:
        with rasterio.open(path, driver="GTiff") as image:
            shape = f"{image.count} × {image.height:,} × {image.width:,}"
            check_cells(image.count * image.height * image.width, shape, path, name, max_cells)
            check_cells(max(image.shape), "along one axis", path, name, max_cells, eager=True)
            image.read(image.count, window=((image.height - 1, image.height), (image.width - 1, image.width)))
    except rasterio.RasterioIOError:
        raise truncation_error(name, "its last pixels cannot be read") from None


def holds_plain_integers(path: Path) -> bool:
    """Tell whether a GeoTIFF holds integers with no scale, offset or gaps. xarray reads even those as floats."""
    try:
        import rasterio

        with warnings.catch_warnings(action="ignore"), rasterio.open(path, driver="GTiff") as image:
            is_unscaled = set(image.scales) == {1} and set(image.offsets) == {0}
            has_no_gaps = all(flags == [rasterio.enums.MaskFlags.all_valid] for flags in image.mask_flag_enums)
            return is_unscaled and has_no_gaps and image.dtypes[0].startswith(("int", "uint"))
    except (ImportError, OSError):  # Opening the file reports these.
        return False


def open_geotiff(path: Path, name: str, max_cells: float | None, options: dict[str, Any]) -> xr.Dataset:
    """Open the bands as "band_data", with the projection in "spatial_ref" and CF attributes on x and y."""
    _extra("rioxarray", "geotiff", name, "GeoTIFF")
    _check_blocks(path, name, max_cells)
    ds = xr.open_dataset(path, engine="rasterio", cache=False, **options)
    if ds.rio.crs is not None and {"x", "y"} <= set(ds.indexes):
        described = ds.rio.write_coordinate_system()
        for axis in ("x", "y"):
            ds[axis].attrs.update(described[axis].attrs)
    return ds
