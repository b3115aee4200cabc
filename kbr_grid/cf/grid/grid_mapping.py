"""What a field's coordinate reference system says of its x and y: that they are degrees, or lengths in a projection.

The system may be a CF grid mapping (CF, section 5.6), or a code or text that a raster library has left in an attribute.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, Literal

import numpy as np
import xarray as xr

from kbr_grid.cf.labels.attributes import grid_mappings, text
from kbr_grid.cf.labels.units import metres_in

SystemKind = Literal["geographic", "rotated", "projected", "unknown"]

_DEFINITIONS = ("crs_wkt", "spatial_ref", "esri_pe_string", "proj4", "proj4text", "proj4_params", "epsg_code")
_DEFINITIONS_ON_A_FIELD = ("crs", "pyproj_srs", "crs_wkt", "esri_pe_string", "proj4", "proj4string")
_KINDS: dict[str, SystemKind] = {"latitude_longitude": "geographic", "rotated_latitude_longitude": "rotated"}


@dataclass(frozen=True, eq=False)
class ReferenceSystem:
    """A coordinate reference system. `stated` is False if the field does not name it, and it only lies beside it."""

    label: str
    kind: SystemKind
    attrs: Mapping[str, Any] = field(default_factory=dict)
    definition: str = ""
    stated: bool = True

    @property
    def length_units(self) -> str:
        """The units of the system's x and y, or "" if it states none."""
        return _parse_definition(self.definition)[1] if self.definition and self.kind == "projected" else ""

    @property
    def is_geostationary(self) -> bool:
        return self.attrs.get("grid_mapping_name") == "geostationary"


@lru_cache(maxsize=64)
def _parse_definition(definition: str) -> tuple[SystemKind, str]:
    """Return the kind and the length units of a system given as WKT, a PROJ string or an authority's code."""
    import pyproj

    try:
        crs = pyproj.CRS.from_user_input(definition.removeprefix("+init="))
    except pyproj.exceptions.CRSError:
        return "unknown", ""
    if crs.is_geographic:
        horizontal = (crs.sub_crs_list or [(crs.is_bound and crs.source_crs) or crs])[0]
        return "rotated" if horizontal.is_derived else "geographic", ""
    if not (crs.is_projected and crs.axis_info):
        return "unknown", ""
    axis = crs.axis_info[0]
    return "projected", axis.unit_name if metres_in(axis.unit_name) else f"{axis.unit_conversion_factor!r} m"


def _definition(attrs: Mapping[Any, Any], keys: Collection[str]) -> str:
    for value in (attrs[key] for key in keys if key in attrs):
        if isinstance(value, int | np.integer):
            return f"EPSG:{value}"
        if hasattr(value, "to_wkt"):  # This is a CRS object of rasterio, pyproj or odc-geo.
            return str(value.to_wkt())
        if isinstance(value, str) and value.strip():
            return value.strip()
    return ""


def is_grid_mapping(variable: xr.Variable) -> bool:
    """Tell whether a variable holds no data, only the attributes of a reference system."""
    if "grid_mapping_name" in variable.attrs and "grid_mapping" not in variable.attrs:
        return variable.ndim < 2
    return variable.ndim < 2 and variable.size == 1 and bool(_definition(variable.attrs, _DEFINITIONS))


def _of_variable(name: Hashable, variable: xr.Variable, stated: bool) -> ReferenceSystem:
    definition = _definition(variable.attrs, _DEFINITIONS)
    mapping_name = text(variable, "grid_mapping_name").lower()
    kind: SystemKind = "unknown"
    if mapping_name:
        kind = _KINDS.get(mapping_name, "projected")
    elif definition:
        kind = _parse_definition(definition)[0]
    return ReferenceSystem(f'"{name}"', kind, variable.attrs, definition, stated)


def _find_unlinked_systems(
    variables: Mapping[Hashable, xr.Variable], dims: Collection[Hashable]
) -> list[ReferenceSystem]:
    """Find the grid mappings that fields on these dims name, or else those that no other field names."""
    on_these_dims: set[Hashable] = set()
    others: set[Hashable] = set()
    for variable in variables.values():
        (on_these_dims if set(dims) <= set(variable.dims) else others).update(grid_mappings(variable))
    mappings = [name for name, variable in variables.items() if is_grid_mapping(variable)]
    names = [name for name in mappings if name in on_these_dims] or [name for name in mappings if name not in others]
    return [_of_variable(name, variables[name], stated=False) for name in names]


def system_of(
    variables: Mapping[Hashable, xr.Variable],
    field: xr.Variable | None,
    dims: Collection[Hashable],
    positions: Collection[Hashable | None],
    global_attrs: Mapping[Any, Any],
) -> ReferenceSystem | None:
    """Find the reference system of a field's `positions`, which lie on `dims`. Return None if there is none.

    A field need not name it: xarray's `where` and arithmetic drop the link, and keep the grid mapping itself.
    """
    named = {} if field is None else grid_mappings(field)
    applying = [name for name, coords in named.items() if not coords or set(coords) & set(positions)]
    for name in applying:
        # A path, as in "/crs", finds the variable that was brought down from another group.
        if (key := name.rsplit("/", 1)[-1]) in variables:
            return _of_variable(key, variables[key], stated=True)
    if named and not applying:
        return None
    if beside := _find_unlinked_systems(variables, dims):
        if len({system.kind for system in beside}) == 1:
            return beside[0]
        return ReferenceSystem(" or ".join(system.label for system in beside), "unknown", stated=False)
    for attrs in ({} if field is None else field.attrs, global_attrs):
        if definition := _definition(attrs, _DEFINITIONS_ON_A_FIELD):
            return ReferenceSystem(
                f'"{definition[:40]}"', _parse_definition(definition)[0], {}, definition, stated=False
            )
    return ReferenceSystem(f'"{applying[0]}"', "unknown") if applying else None
