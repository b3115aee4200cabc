"""Reading from a variable's labels whether it can be negative. `methods/floors.py` turns that into a floor at zero."""

from __future__ import annotations

import re
from collections.abc import Hashable

import xarray as xr

from kbr_grid.cf.labels.attributes import text

_SIGNED_UNITS = re.compile(r"(deg(ree)?s?|°|º)[\s_]*(c|f|celsius|fahrenheit|centigrade)|celsius|fahrenheit|c|℃|dbz?")
_SIGNED_WORDS = re.compile(
    r"\b(anomal\w*|anom|changes?|differences?|diff|trends?|tendency|bias|departures?|residuals?|log|log10|ln|minus|net"
    r"|temperature|temp|sst|lst|elevation|altitude|eastward|northward|upward|downward)\b"
)
_NON_NEGATIVE_WORDS = re.compile(
    r"\b(precip\w*|prcp|pr|tp|rain\w*|snow\w*|swe|concentration|chl\w*|speed|humidity|fraction|thickness|salinity"
    r"|moisture|runoff|discharge|turbidity|albedo|optical depth|aod|mixing ratio|wave height|biomass)\b"
)
_CONCENTRATION_UNITS = re.compile(r"(m|u|µ|μ|n|milli|micro)(g|gram|mol)s?[\s./]*(m\W*3|l\W*1?)|pp[mbt]v?")


def is_signed(variable: xr.Variable, name: Hashable | None) -> bool | None:
    """Return True for a quantity whose zero is no limit, False for one that cannot be negative, and else None."""
    units = text(variable, "units").strip().lower()
    labels = f"{name or ''} {text(variable, 'standard_name')} {text(variable, 'long_name')}"
    words = re.sub(r"[\W_]+", " ", labels.lower())
    if _SIGNED_UNITS.fullmatch(units) or _SIGNED_WORDS.search(words):
        return True
    if _NON_NEGATIVE_WORDS.search(words) or _CONCENTRATION_UNITS.fullmatch(units):
        return False
    return None
