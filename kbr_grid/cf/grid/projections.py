"""Converting between a projection's or a rotated pole's coordinates and true latitude and longitude, by pyproj."""

from __future__ import annotations

import numpy as np

from kbr_grid.cf.grid.grid_mapping import ReferenceSystem
from kbr_grid.cf.labels.units import angle_in, metres_in
from kbr_grid.core.errors import InputError


def _metres_per_unit(system: ReferenceSystem, units: str) -> float | None:
    """Return the length in the projection of one unit of x and y, or None if they state none."""
    if system.is_geostationary and not metres_in(units):
        # The projection's metres are the scan angle in radians times the satellite's height.
        degrees = angle_in(units)
        return float(system.attrs["perspective_point_height"]) * (float(np.radians(degrees)) if degrees else 1.0)
    return metres_in(units)


def _finite(y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    placed = np.isfinite(y) & np.isfinite(x)
    return np.where(placed, y, np.nan), np.where(placed, x, np.nan)


class Projection:
    """A transformation for coordinates in these `units`, or with None in rotated degrees. `label` names the grid."""

    def __init__(self, system: ReferenceSystem, units: str | None, label: str) -> None:
        import pyproj

        subject = f"The grid mapping {system.label} of {label}"
        try:
            metres = None if units is None else _metres_per_unit(system, units)
            attrs = dict(system.attrs)
            # CF gives these two in the coordinates' units, and pyproj takes them for metres.
            attrs |= {key: attrs[key] * (metres or 1.0) for key in ("false_easting", "false_northing") if key in attrs}
            self.crs = pyproj.CRS.from_user_input(system.definition) if system.definition else pyproj.CRS.from_cf(attrs)
            self._transformer = pyproj.Transformer.from_crs(self.crs, "EPSG:4326", always_xy=True)
            if metres and not self.crs.is_projected:
                raise ValueError(f"it is no projection, but the coordinates are in {units}")
            if units not in (None, "", "1") and not metres and self.crs.is_projected:
                raise ValueError(f'the coordinates are in "{units}", which is no known length')
        except (pyproj.exceptions.ProjError, KeyError, TypeError, ValueError) as error:
            remedy = "Correct it, or add 2-D latitude and longitude as coordinates."
            raise InputError(f"{subject} cannot be used ({error}). {remedy}") from None
        self.scale = metres / self.crs.axis_info[0].unit_conversion_factor if metres else 1.0
        """The factor that converts the coordinates to the units of `crs`."""

    def to_earth(self, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Convert y and x to latitude and longitude, which are NaN off the Earth."""
        lon, lat = self._transformer.transform(x * self.scale, y * self.scale)
        return _finite(lat, lon)

    def from_earth(self, lat: np.ndarray, lon: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Project latitude and longitude to y and x, which are NaN where the projection does not reach."""
        x, y = self._transformer.transform(lon, lat, direction="INVERSE")
        return _finite(np.asarray(y) / self.scale, np.asarray(x) / self.scale)
