"""Rename the variables that NetCDF would refuse. A table's columns may have any name, such as "%RH"."""

from __future__ import annotations

import re
import unicodedata
import warnings
from collections.abc import Collection, Hashable, Mapping

import xarray as xr

from kbr_grid.core.errors import InputWarning


def _legal_name(name: Hashable) -> str:
    """Apply NetCDF's rules: no control characters or trailing space, no leading punctuation, and composed accents."""
    legal = re.sub(r"[\0-\x1f\x7f]+", " ", unicodedata.normalize("NFC", str(name))).rstrip()
    return legal if re.match(r"\w|[^\0-\x7f]", legal) else f"var_{legal.lstrip()}"


def _new_names(names: Collection[Hashable]) -> dict[Hashable, str]:
    """Map each name that is not legal to one that is legal and that no other variable or dim has."""
    taken = set(names)
    renamed = {}
    for name in names:
        wanted = new = _legal_name(name)
        if wanted == name:
            continue
        number = 1
        while new in taken:
            number += 1
            new = f"{wanted}_{number}"
        if new != wanted:
            message = f'NetCDF does not allow the name "{name}", and "{wanted}" is in use, so it is written as "{new}".'
            warnings.warn(InputWarning(message), stacklevel=2)
        taken.add(new)
        renamed[name] = new
    return renamed


def make_storable(
    result: xr.Dataset, reports: Mapping[Hashable, xr.Dataset]
) -> tuple[xr.Dataset, dict[Hashable, xr.Dataset]]:
    """Give a result, and the keys of its reports, names that NetCDF takes."""
    renamed = _new_names(list(dict.fromkeys([*result.variables, *result.dims])))
    # The attribute "coordinates" separates names by spaces, so a coordinate with a space becomes a data variable.
    if renamed:
        result = result.rename(renamed)
    spaced = [name for name in result.coords if " " in str(name) and name not in result.dims]
    for variable in result.variables.values() if renamed else ():
        for labels, key in ((variable.attrs, "ancillary_variables"), (variable.encoding, "coordinates")):
            if labels.get(key):
                labels[key] = " ".join(renamed.get(name, name) for name in labels[key].split())
    result = result.reset_coords(spaced) if spaced else result
    return result, {renamed.get(name, name): report for name, report in reports.items()}
