"""Write a regular grid as a compressed GeoTIFF, north up, with a band for each variable and slice."""

from __future__ import annotations

import importlib
import math
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from kbr_grid.cf.grid.frames import Frame
from kbr_grid.cf.labels.attributes import decode_variable, text
from kbr_grid.cf.labels.axes import NoGridError, quoted
from kbr_grid.core.errors import InputError
from kbr_grid.io.write.record import RECORD_ATTRIBUTE
from kbr_grid.io.write.streaming import FillIn, Region

MAX_BANDS = 65535  # TIFF counts the bands in 16 bits.
TILE = 256
# Coordinates count as evenly spaced within this fraction of a step, which allows for single precision.
_SPACING_TOLERANCE = 0.01
_TAGS = ("standard_name", "long_name", "units", "flag_values", "flag_masks", "flag_meanings")
_FILE_TAGS = ("title", "history", RECORD_ATTRIBUTE)
_REMEDY = "Use --resolution or a regular target, or end the output in .nc."


def rasterio_module() -> Any:
    try:
        return importlib.import_module("rasterio")
    except ImportError as error:
        raise ImportError(
            'Writing GeoTIFF needs the extra "geotiff". Install it: pip install "kbr-grid[geotiff]", or pip install '
            '".[geotiff]" in a clone.'
        ) from error


def _frame(ds: xr.Dataset) -> Frame:
    try:
        frame = Frame.of(ds, "the result")
    except NoGridError:
        raise InputError(
            f"A GeoTIFF holds a regular grid, and the target is a list of points or cells. {_REMEDY}"
        ) from None
    if frame.layout.grid.curvilinear or frame.layout.kind == "rotated":
        kind = "has a rotated pole" if frame.layout.kind == "rotated" else "is curvilinear"
        raise InputError(f"A GeoTIFF holds a regular grid, and the target {kind}. {_REMEDY}")
    return frame


def _axis(frame: Frame, axis: int) -> tuple[np.ndarray, float, float]:
    """Return the order that sorts an axis, the lower edge of its first cell, and its step."""
    layout = frame.layout
    dim = layout.dims[axis]
    values = np.arange(frame.obj.sizes[dim], dtype=np.float64)
    if layout.positions[axis] is not None:
        values = decode_variable(frame.held[layout.positions[axis]]).values.astype(np.float64) * frame.unit_of(axis)
    if layout.grid.space.sphere and axis == 1:
        values = np.unwrap(values, period=360)
    order = np.argsort(values)
    values = values[order]
    offsets = frame.offsets(axis)
    if values.size == 1 and offsets is None:
        raise InputError(f'The target has one cell along "{dim}" and no bounds, so its pixels have no size. {_REMEDY}')
    step = np.ptp(offsets) if offsets is not None and values.size == 1 else np.ptp(values) / (values.size - 1)
    if not np.abs(values - values[0] - step * np.arange(values.size)).max() <= _SPACING_TOLERANCE * step:
        raise InputError(f'A GeoTIFF holds a regular grid, and the target\'s "{dim}" is unevenly spaced. {_REMEDY}')
    return order, float(values[0] - step / 2), float(step)


def _within_180(columns: np.ndarray, west: float, width: float) -> tuple[np.ndarray, float]:
    """Move longitudes to between 180°W and 180°E, since a GIS does not wrap them. Return the columns and west edge.

    A full circle is cut at the date line. A region that crosses the date line must run on beyond 180°E.
    """
    slack = _SPACING_TOLERANCE * width
    circle = round(360 / width)
    if columns.size >= circle and abs(circle * width - 360) <= slack:
        first = math.ceil((-180 - slack - (west + width / 2)) / width)
        return np.roll(columns[:circle], -first), west + first * width
    return columns, west - 360 * math.floor((west + width / 2 + 180 + slack) / 360)


def _reference_system(frame: Frame) -> tuple[str | None, float]:
    """Return the reference system as WKT or a code, and the factor from the coordinates to its units."""
    system = frame.layout.system
    if frame.layout.kind == "geographic":
        return (system.definition if system and system.kind == "geographic" else "") or "EPSG:4326", 1.0
    projection = frame.projected_by()
    return (None, 1.0) if projection is None else (projection.crs.to_wkt(), projection.scale)


def _common_type(fields: list[xr.Variable]) -> tuple[np.dtype, float | None]:
    """Choose one type and one no-data value for all bands. Classes that were read as floats become integers again."""

    def stored(field: xr.Variable) -> tuple[np.dtype, Any]:
        encoding = field.encoding
        is_packed = (
            encoding.get("scale_factor", 1) != 1 or encoding.get("add_offset", 0) != 0 or "_Unsigned" in encoding
        )
        if np.dtype(encoding.get("dtype", float)).kind in "iu" and "_FillValue" in encoding and not is_packed:
            return np.dtype(encoding["dtype"]), encoding["_FillValue"]
        return np.dtype(np.uint8 if field.dtype.kind == "b" else field.dtype), field.attrs.get("_FillValue")

    types, fills = zip(*map(stored, fields), strict=True)
    if all(dtype.kind in "iu" for dtype in types) and len({None if fill is None else int(fill) for fill in fills}) == 1:
        return np.result_type(*types), fills[0]
    return np.result_type(np.float32, *(field.dtype for field in fields)), math.nan


class _Bands:
    """The bands that hold one variable, numbered from `first`. The variable's last two dims are the image's."""

    def __init__(self, image: Any, first: int, variable: xr.Variable) -> None:
        self.image = image
        self.numbers = first + np.arange(math.prod(variable.shape[:-2])).reshape(variable.shape[:-2])
        self.shape = variable.shape
        self.fill = variable.attrs.get("_FillValue")

    def __setitem__(self, region: Region, block: np.ndarray) -> None:
        parts = region if isinstance(region, tuple) else (slice(None),) * len(self.shape)
        window = tuple(part.indices(size)[:2] for part, size in zip(parts[-2:], self.shape[-2:], strict=True))
        if self.image.nodata is not None:
            empty = (block != block) | (block == self.fill)
            block = np.where(empty, np.array(self.image.nodata, self.image.dtypes[0]), block)
        bands = self.numbers[parts[:-2]].ravel().tolist()
        self.image.write(block.astype(self.image.dtypes[0]).reshape(-1, *block.shape[-2:]), bands, window=window)


def _band_names(ds: xr.Dataset, name: Hashable, variable: xr.Variable) -> list[str]:
    """Name each band of a variable, as in "t2m time=2020-01-01 00:00:00"."""
    labels = [ds.get_index(dim) if dim in ds.indexes else range(ds.sizes[dim]) for dim in variable.dims[:-2]]
    return [
        " ".join([str(name), *(f"{dim}={line[k]}" for dim, line, k in zip(variable.dims, labels, index, strict=False))])
        for index in np.ndindex(variable.shape[:-2])
    ]


def _as_slice(order: np.ndarray) -> slice | np.ndarray:
    steps = np.diff(order)
    return slice(None) if (steps == 1).all() else slice(None, None, -1) if (steps == -1).all() else order


def write_geotiff(ds: xr.Dataset, hidden: Path, fill_in: FillIn) -> None:
    """Write a GeoTIFF. Each band has its variable's name, units and attributes, and its slice's coordinates."""
    rasterio = rasterio_module()
    frame = _frame(ds)
    dims = frame.layout.dims
    rows, south, height = _axis(frame, 0)
    columns, west, width = _axis(frame, 1)
    if frame.layout.kind == "geographic":
        columns, west = _within_180(columns, west, width)
    order = {dims[0]: _as_slice(rows[::-1]), dims[1]: _as_slice(columns)}
    fields = {
        name: variable.transpose(..., *dims).isel(order)
        for name, variable in ds.data_vars.variables.items()
        if set(dims) <= set(variable.dims)
    }
    if non_numeric := [name for name, field in fields.items() if field.dtype.kind not in "biuf"]:
        raise InputError(
            f"A GeoTIFF holds numbers, and {quoted(non_numeric)} does not. Name the other variables with --var."
        )
    count = sum(math.prod(field.shape[:-2]) for field in fields.values())
    if not 0 < count <= MAX_BANDS:
        raise InputError(
            f"The result has {count:,} slices, and a GeoTIFF holds 1 to {MAX_BANDS:,}. End the output in .nc."
        )
    crs, scale = _reference_system(frame)
    dtype, nodata = _common_type(list(fields.values()))
    north = south + height * rows.size
    profile = {
        "driver": "GTiff",
        "height": rows.size,
        "width": columns.size,
        "count": count,
        "dtype": dtype.name,
        "nodata": nodata,
        "crs": crs,
        "transform": rasterio.Affine(width * scale, 0, west * scale, 0, -height * scale, north * scale),
        "compress": "deflate",
        "predictor": 3 if dtype.kind == "f" else 2,
        "interleave": "band",
        "bigtiff": "if_safer",
    }
    if min(rows.size, columns.size) > TILE:
        profile |= {"tiled": True, "blockxsize": TILE, "blockysize": TILE}
    # GDAL would put what a TIFF cannot hold into a second file, which would not follow the first to its name.
    with rasterio.Env(GDAL_PAM_ENABLED="NO"):
        with rasterio.open(hidden, "w", **profile) as image:
            image.update_tags(**{key: str(ds.attrs[key]) for key in _FILE_TAGS if key in ds.attrs})
            pairs = []
            band = 1
            for name, field in fields.items():
                pairs.append((field.data, _Bands(image, band, field)))
                tags = {key: " ".join(map(str, np.ravel(field.attrs[key]))) for key in _TAGS if key in field.attrs}
                for description in _band_names(ds, name, field):
                    image.set_band_description(band, description)
                    image.set_band_unit(band, text(field, "units"))
                    image.update_tags(band, **tags)
                    band += 1
            fill_in(pairs)
        with rasterio.open(hidden) as written:
            if crs is not None and not written.crs:
                raise InputError("A GeoTIFF cannot hold the target's projection. End the output in .nc.")
