"""Regular grids as CDO names and describes them."""

from __future__ import annotations

import math
import re
from pathlib import Path

import numpy as np
import xarray as xr

from kbr_grid.cf.grid.grid_mapping import ReferenceSystem
from kbr_grid.cf.grid.projections import Projection
from kbr_grid.cf.grid.targets import LATITUDE, LONGITUDE, check_size
from kbr_grid.core.errors import InputError

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
_TOKEN = re.compile(r"""\"(?P<quoted>[^"]*)"|'(?P<single>[^'\n]*)'|[#!].*|(?P<key>\w+)[ \t]*=|(?P<word>[^\s,"#!]+)""")
"""A description is a namelist: keys, and values that spaces or commas separate, in any number of lines."""
_SYNONYMS = {"nlon": "xsize", "nlat": "ysize"}
_REGULAR_TYPES = ("lonlat", "gaussian", "projection")
_FIRST_POINT = ("longitudeOfFirstGridPointInDegrees", "latitudeOfFirstGridPointInDegrees")
_HEAD_BYTES = 65536  # A description names its type within this many bytes.
_MAX_DESCRIPTION_BYTES = 200_000_000
_MAX_GAUSSIAN_ROWS = 32000
_LAYOUT_KEYS = re.compile(
    r"grid(type|size)|datatype|scanningMode|uvRelativeToGrid|numLPE|np|nvertex|uuid"
    r"|[xy](size|first|last|inc|vals|bounds|\w*name|units)"
)
_PLACING_KEYS = re.compile(r"pole|rotat|proj|grid_mapping_name|origin")
"""These keys would move the grid, and so must not be ignored."""
_DECIMALS = 12  # Coordinates are rounded to this many decimals, so that 0.1 × 3 can be selected as 0.3.


def _even_axis(first: float, step: float, size: int) -> np.ndarray:
    return np.round(first + step * np.arange(size), _DECIMALS)


def _gaussian_latitudes(rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Compute Gaussian latitudes from north to south, and the edges that make the cells' areas equal their weights."""
    from scipy.special import roots_legendre

    if rows > _MAX_GAUSSIAN_ROWS:
        raise InputError(
            f"A Gaussian grid may have up to {_MAX_GAUSSIAN_ROWS:,} rows, not {rows:,}. Choose a coarser one."
        )
    sines, weights = roots_legendre(rows)
    edges = np.concatenate([[1], 1 - np.cumsum(weights[:-1]), [-1]])
    return np.degrees(np.arcsin(sines[::-1])), np.degrees(np.arcsin(edges))


def _geographic(lat: np.ndarray, lon: np.ndarray) -> xr.Dataset:
    no_fill = {"_FillValue": None}
    coords = {"lat": xr.Variable("lat", lat, LATITUDE, no_fill), "lon": xr.Variable("lon", lon, LONGITUDE, no_fill)}
    return xr.Dataset(coords=coords)


def _with_bounds(grid: xr.Dataset, name: str, bounds: np.ndarray) -> xr.Dataset:
    grid[f"{name}_bnds"] = ((name, "bnds"), bounds.reshape(-1, 2))
    grid[name].attrs["bounds"] = f"{name}_bnds"
    return grid


def _check_shape(rows: float, columns: float, name: str) -> tuple[int, int]:
    if not (rows >= 1 and columns >= 1):
        raise InputError(f'The grid "{name}" has no cells. Give it at least one along each axis.')
    check_size(rows, columns)
    return int(rows), int(columns)


def _steps_in(span: float, step: float) -> float:
    return float(np.floor(span / step + 0.5)) if step > 0 else 0


def _spectral_grid(truncation: int, points_per_wave: int, name: str) -> xr.Dataset:
    """Build the Gaussian grid of a spectral truncation: linear, quadratic or cubic for 2, 3 or 4 points per wave."""
    rows = math.ceil((points_per_wave * truncation + 1) / 2)
    rows += rows % 2
    # A cubic grid has the columns of an octahedral grid's longest row.
    rows, columns = _check_shape(rows, 2 * rows + (16 if points_per_wave == 4 else 0), name)
    lat, edges = _gaussian_latitudes(rows)
    return _with_bounds(
        _geographic(lat, _even_axis(0, 360 / columns, columns)), "lat", np.stack([edges[:-1], edges[1:]], 1)
    )


def named_grid(name: str) -> xr.Dataset | None:
    """Build the grid for a name such as r360x180, global_0.5, F128, t63grid or lon=10_lat=50, or return None."""
    word = name.lower()
    if match := re.fullmatch(r"r(\d+)[x/_](\d+)", word):
        rows, columns = _check_shape(int(match[2]), int(match[1]), name)
        # An odd number of rows lies on the poles, and an even number between them.
        on_poles = rows % 2 == 1 and rows > 1
        lat = _even_axis(-90, 180 / (rows - 1), rows) if on_poles else _even_axis(90 / rows - 90, 180 / rows, rows)
        return _geographic(lat, _even_axis(0, 360 / columns, columns))
    if match := re.fullmatch(rf"(global|zonal)(?:_({_NUMBER}))?", word):
        step = float(match[2] or 1)
        rows, columns = _check_shape(_steps_in(180, step), _steps_in(360, step), name)
        lat = _even_axis(step / 2 - 90, step, rows)
        if match[1] == "zonal":
            return _with_bounds(_geographic(lat, np.zeros(1)), "lon", np.array([-180.0, 180.0]))
        return _geographic(lat, _even_axis(step / 2 - 180, step, columns))
    if match := re.fullmatch(r"[fn](\d+)", word):
        rows, columns = _check_shape(2 * int(match[1]), 4 * int(match[1]), name)
        return _geographic(_gaussian_latitudes(rows)[0], _even_axis(0, 360 / columns, columns))
    if match := re.fullmatch(r"t([lc]?)(\d+)grid", word):
        return _spectral_grid(int(match[2]), {"l": 2, "": 3, "c": 4}[match[1]], name)
    if re.fullmatch(r"hp[zr]?\d+(_\w+)?", word):
        raise InputError(
            f'"{name}" is a HEALPix grid, which kbr-grid does not build. As the target, use a file that holds the '
            "latitude and longitude of each of its cells."
        )
    if match := re.fullmatch(rf"lon=({_NUMBER})[_/x]lat=({_NUMBER})", word):
        return _geographic(np.array([float(match[2])]), np.array([float(match[1])]))
    return None


def is_description(path: Path) -> bool:
    with path.open("rb") as file:
        return re.search(rb"(?im)^[ \t]*gridtype[ \t]*=", file.read(_HEAD_BYTES)) is not None


class _Description:
    """The "key = values" of a description's grid. Values may go on over several lines."""

    def __init__(self, path: Path) -> None:
        self.path = path
        if path.stat().st_size > _MAX_DESCRIPTION_BYTES:
            raise self.error("is too large for the description of a regular grid")
        grids: list[dict[str, list[str]]] = [{}]
        values: list[str] = []
        for token in _TOKEN.finditer(path.read_text(encoding="utf-8", errors="replace")):
            if token.lastgroup == "key":
                key = _SYNONYMS.get(token["key"], token["key"])
                if key == "gridtype" and key in grids[-1]:
                    grids.append({})
                values = grids[-1][key] = []
            elif token.lastgroup is not None:
                values.append(token[token.lastgroup])
        entries = [{key: " ".join(values) for key, values in grid.items()} for grid in grids]
        for grid in entries:
            if grid.get("gridtype") == "latlon":
                grid["gridtype"] = "lonlat"
        # `cdo griddes` lists a projected grid twice: by its latitudes and longitudes, and then by its own axes.
        regular = [grid for grid in entries if grid.get("gridtype") in _REGULAR_TYPES]
        self.entries = (regular or entries)[0]

    def error(self, fault: str) -> InputError:
        return InputError(f'"{self.path}" {fault}. Correct it, or use a NetCDF file on that grid as the target.')

    def numbers(self, key: str, count: int | None = None) -> np.ndarray:
        if key not in self.entries:
            raise self.error(f"has no {key}")
        try:
            values = np.array(self.entries[key].replace(",", " ").split(), dtype=np.float64)
        except ValueError:
            raise self.error(f"has something else than numbers in {key}") from None
        if count not in (None, values.size) or not np.isfinite(values).all():
            raise self.error(f"has {values.size:,} values in {key}, where {count:,} finite ones belong")
        return values

    def axis(self, axis: str, size: int) -> np.ndarray:
        if f"{axis}vals" in self.entries:
            return self.numbers(f"{axis}vals", size)
        is_gaussian = self.entries["gridtype"] == "gaussian"
        if is_gaussian and axis == "y":
            lat = _gaussian_latitudes(size)[0]
            return lat[::-1] if "yfirst" in self.entries and self.numbers("yfirst", 1)[0] < 0 else lat
        if f"{axis}last" in self.entries and f"{axis}inc" not in self.entries:
            first, last = (self.numbers(f"{axis}{end}", 1)[0] for end in ("first", "last"))
            return _even_axis(first, (last - first) / max(size - 1, 1), size)
        if is_gaussian and "xinc" not in self.entries:
            return _even_axis(self.numbers("xfirst", 1)[0] if "xfirst" in self.entries else 0, 360 / size, size)
        return _even_axis(self.numbers(f"{axis}first", 1)[0], self.numbers(f"{axis}inc", 1)[0] if size > 1 else 0, size)

    def mapping(self) -> dict[str, object]:
        """Return the attributes of the grid mapping, which are none for plain latitude and longitude."""
        attrs: dict[str, object] = {}
        for key, value in self.entries.items():
            if key != "grid_mapping" and not _LAYOUT_KEYS.fullmatch(key):
                words = [word.rstrip("f") for word in value.replace(",", " ").split()]
                is_numeric = bool(words) and all(re.fullmatch(_NUMBER, word.lower()) for word in words)
                attrs[key] = np.array(words, dtype=np.float64).squeeze()[()] if is_numeric else value
        if "proj_params" in attrs:
            attrs["proj4_params"] = attrs.pop("proj_params")
        if "xnpole" in attrs or "ynpole" in attrs:
            if attrs.get("angle", 0) != 0:
                raise self.error("turns its rotated grid about the pole by an angle, which is not read")
            return {
                "grid_mapping_name": "rotated_latitude_longitude",
                "grid_north_pole_longitude": self.numbers("xnpole", 1)[0],
                "grid_north_pole_latitude": self.numbers("ynpole", 1)[0],
            }
        if self.entries["gridtype"] != "projection":
            is_plain = attrs.get("grid_mapping_name") == "latitude_longitude"
            if unread_keys := [key for key in attrs if _PLACING_KEYS.search(key.lower()) and not is_plain]:
                raise self.error(f"has {unread_keys[0]}, which is read only with gridtype = projection")
            return {}
        if any(key in attrs for key in _FIRST_POINT) and not {"false_easting", "false_northing"} & set(attrs):
            attrs |= self._false_origin(attrs)
        return attrs

    def _false_origin(self, attrs: dict[str, object]) -> dict[str, object]:
        """Return the false easting and northing that put x = y = 0 at GRIB's first grid point, as CDO does."""
        lon, lat = (self.numbers(key, 1) for key in _FIRST_POINT)
        system = ReferenceSystem(f'in "{self.path}"', "projected", attrs)
        y, x = Projection(system, self.entries.get("xunits", "m"), "the target").from_earth(lat, lon)
        return {"false_easting": -float(x[0]), "false_northing": -float(y[0])}


def described_grid(path: Path) -> xr.Dataset:
    """Read a lonlat, gaussian or projection grid from a description file, as `cdo griddes` writes it."""
    description = _Description(path)
    entries = description.entries
    kind = entries.get("gridtype")
    if "healpix" in (kind, entries.get("grid_mapping_name")):
        raise description.error("describes a HEALPix grid, whose cell numbers are not decoded")
    if kind not in _REGULAR_TYPES:
        raise description.error(
            f"describes a grid of the type {kind}, and only lonlat, gaussian and projection are read"
        )
    sizes = _check_shape(description.numbers("ysize", 1)[0], description.numbers("xsize", 1)[0], str(path))
    mapping = description.mapping()
    is_rotated = mapping.get("grid_mapping_name") == "rotated_latitude_longitude"
    grid = xr.Dataset()
    for axis, size, word, geographic in zip("yx", sizes, ("latitude", "longitude"), (LATITUDE, LONGITUDE), strict=True):
        name = word[:3]
        attrs = dict(geographic)
        if kind == "projection" or is_rotated:
            name = f"r{name}" if is_rotated else axis
            standard_name = f"grid_{word}" if is_rotated else f"projection_{axis}_coordinate"
            attrs = {"standard_name": standard_name, "units": "degrees" if is_rotated else "m", "axis": axis.upper()}
        if kind == "projection" or entries.get(f"{axis}units", "").startswith("rad"):
            attrs["units"] = entries.get(f"{axis}units", attrs["units"])
        name = entries.get(f"{axis}name", name)
        grid.coords[name] = xr.Variable(name, description.axis(axis, size), attrs, {"_FillValue": None})
        if f"{axis}bounds" in entries:
            grid = _with_bounds(grid, name, description.numbers(f"{axis}bounds", 2 * size))
    if mapping:
        grid[entries.get("grid_mapping", "crs")] = ((), np.int32(0), mapping)
    return grid
