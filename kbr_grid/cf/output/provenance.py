"""The provenance of a result: its history, its θ, its ancillary variables and its report."""

from __future__ import annotations

import re
import warnings
from collections.abc import Hashable, Mapping
from copy import deepcopy
from itertools import count, product
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from kbr_grid._version import __version__
from kbr_grid.cf.grid.layout import Layout
from kbr_grid.cf.labels.attributes import text
from kbr_grid.core.errors import InputWarning
from kbr_grid.pipeline.result import ANCILLARY_LAYERS, Layer

Gridded = TypeVar("Gridded", xr.Dataset, xr.DataArray)

_SWITCHES = ("standard_error", "causal", "robust", "barrier", "coverage")
_DEFAULTS = {"frac": 1.0, "noise": 0.0, "seed": 0} | dict.fromkeys(_SWITCHES, False)
"""The defaults other than None. The history leaves out an argument that has its default."""
_SOURCE = "kbr-grid"
"""The `source` of the variables that we add. A later call may replace those, and no others."""
_ENCODING_OF_ANY_TYPE = ("coordinates", "grid_mapping", "zlib", "complevel", "shuffle", "chunksizes", "chunks")


def _is_brief(item: Any) -> bool:
    return isinstance(item, xr.DataArray | xr.Dataset) or not np.ndim(item)


def _format_argument(value: Any) -> str:
    if getattr(value, "shape", None) == ():
        return repr(np.asarray(value).item())
    if isinstance(value, xr.DataArray) and value.name is not None:
        return f"<DataArray {value.name!r}>"
    if isinstance(value, list | tuple) and len(value) <= 50 and all(map(_is_brief, value)):
        items = ", ".join(map(_format_argument, value))
        return f"({items})" if isinstance(value, tuple) and len(value) > 1 else f"[{items}]"
    return repr(value) if value is None or np.isscalar(value) else f"<{type(value).__name__}>"


def with_history(attrs: Mapping[Any, Any], function: str, arguments: Mapping[str, Any]) -> dict[Any, Any]:
    """Append a line of history to the attrs, with the call, less its defaults, and the version.

    The line has no date, so that the same call gives an identical result.
    """
    shown = [
        f"{key}={_format_argument(value)}"
        for key, value in arguments.items()
        if value is not None and not (np.isscalar(value) and key in _DEFAULTS and value == _DEFAULTS[key])
    ]
    line = f"kbr_grid.{function}({', '.join(shown)}) [kbr-grid {__version__}]"
    earlier = attrs.get("history", "")
    earlier = "\n".join(map(str, earlier)) if isinstance(earlier, list | tuple) else str(earlier).rstrip("\n")
    return {**attrs, "history": f"{earlier}\n{line}" if earlier else line}


def theta_name(name: Hashable | None) -> str:
    """Return the name of the coordinate that holds a variable's θ."""
    return "theta" if name is None else f"{name}_theta"


def label_attrs(long_name: str, units: str) -> dict[str, str]:
    """Build attrs with a long name, and with units if they are known."""
    return {"long_name": long_name, "units": units} if units else {"long_name": long_name}


def report_variables(
    report: Mapping[str, Any], long_names: Mapping[str, str], dims: tuple[Hashable, ...], layout: Layout, units: str
) -> dict[str, xr.Variable]:
    """Label a report over the slice dims, for a field in these units."""
    entry_units = {
        "theta": layout.theta_units,
        "d_typ": "1" if layout.length_units == "cells" else layout.length_units,
        "held_out_rmse": units,
        "held_out_rmse_alone": units,
        "noise": units,
        "bearing": "degree",
    }
    return {
        key: xr.Variable(dims, value, label_attrs(long_names.get(key, key), entry_units.get(key, "")))
        for key, value in report.items()
    }


def _with_word(words: str, word: str) -> str:
    return words if word in words.split() else f"{words} {word}".strip()


def _without_word(words: str, word: str) -> str:
    return " ".join(other for other in words.split() if other != word)


def link_theta(variable: xr.Variable, name: Hashable | None, record: bool = True) -> None:
    """Name θ among a new variable's coordinates, where xarray would otherwise write the file's old list.

    Without `record`, an earlier θ is taken off that list.
    """
    listed = variable.encoding.get("coordinates")
    if not isinstance(listed, str) or " " in theta_name(name):
        return
    variable.encoding["coordinates"] = (_with_word if record else _without_word)(listed, theta_name(name))
    if not variable.encoding["coordinates"]:
        del variable.encoding["coordinates"]


def _ancillary_holder(variable: xr.Variable) -> dict[Any, Any]:
    return variable.encoding if "ancillary_variables" in variable.encoding else variable.attrs


def ancillary_of(layer: Layer, variable: xr.Variable, name: Hashable, data: Any) -> tuple[str, xr.Variable]:
    """Return the name and the variable of a layer that accompanies a new variable, which is linked to it in place.

    The data of a flag layer are true or above 0 where the flag is set, and false, 0 or NaN elsewhere.
    """
    is_flag = layer.kind == "flag"
    long_name = layer.long_name.format(text(variable, "long_name") or name)
    attrs: dict[str, Any] = label_attrs(long_name, "" if is_flag else text(variable, "units")) | deepcopy(
        dict(layer.attrs)
    )
    if layer.standard_name_modifier and len(text(variable, "standard_name").split()) == 1:
        attrs["standard_name"] = f"{text(variable, 'standard_name')} {layer.standard_name_modifier}"
    attrs |= {key: variable.attrs[key] for key in ("grid_mapping", "coordinates") if key in variable.attrs}
    attrs["source"] = _SOURCE
    kept = _ENCODING_OF_ANY_TYPE if is_flag else variable.encoding.keys() - {"ancillary_variables"}
    encoding = {key: value for key, value in variable.encoding.items() if key in kept}
    layer_name = f"{name}_{layer.name}"
    _ancillary_holder(variable)["ancillary_variables"] = _with_word(text(variable, "ancillary_variables"), layer_name)
    return layer_name, xr.Variable(variable.dims, (data > 0).astype(np.int8) if is_flag else data, attrs, encoding)


def _is_ours(ds: xr.Dataset, name: Hashable) -> bool:
    variable = ds.variables[name]
    if text(variable, "source") == _SOURCE:
        return True
    # Release 0.1.0 set no source. Its standard errors are known by their long name, and by the line of history.
    if any(text(other, "source") == _SOURCE for other in ds.variables.values()) or "standard_name" in variable.attrs:
        return False
    recorded = re.search(r"kbr_grid\.\w+\(.*standard_error=True", str(ds.attrs.get("history", "")))
    return bool(recorded) and text(variable, "long_name").startswith("standard error of ")


def _avoid_name_clashes(ds: xr.Dataset, variables: Mapping[Any, xr.Variable]) -> dict[Any, xr.Variable]:
    """Rename each new standard error or flag whose name one of the user's variables already has."""
    result = dict(variables)
    for name, ending in product(variables, (layer.name for layer in ANCILLARY_LAYERS)):
        wanted = f"{name}_{ending}"
        if wanted not in variables or wanted not in ds.variables or text(variables[wanted], "source") != _SOURCE:
            continue
        candidates = (f"{name}_{'kbr_' * repeats}{ending}" for repeats in count())
        free = next(other for other in candidates if other not in ds.variables or _is_ours(ds, other))
        if free == wanted:
            continue
        result[free] = result.pop(wanted)
        links = text(variables[name], "ancillary_variables")
        if wanted not in text(ds.variables[name], "ancillary_variables").split():
            links = _without_word(links, wanted)
        _ancillary_holder(variables[name])["ancillary_variables"] = _with_word(links, free)
        warnings.warn(InputWarning(f'Your own "{wanted}" is kept, and the new one is named "{free}".'), stacklevel=2)
    return result


def assemble_result(
    obj: Gridded,
    variables: Mapping[Any, xr.Variable],
    coords: Mapping[str, xr.Variable],
    function: str,
    arguments: Mapping[str, Any],
    record: bool = True,
) -> Gridded:
    """Return a copy of `obj` with these variables and coordinates, and a new line of history.

    A DataArray takes the variable that has its name. A standard error or an outlier flag never replaces a variable of
    the user's. Without `record` there is no history.
    """
    if isinstance(obj, xr.Dataset):
        result = obj.assign({**_avoid_name_clashes(obj, variables), **coords}).set_coords(list(coords))
    else:
        # Built directly, since `assign_coords` would spend longer on aligning than a small fill takes.
        variable = variables[obj.name]
        new_dims = xr.Coordinates({name: coord for name, coord in coords.items() if coord.dims == (name,)})
        merged = xr.Coordinates(
            {**obj.coords.variables, **coords, **new_dims.variables}, indexes={**obj.xindexes, **new_dims.xindexes}
        )
        result = xr.DataArray(variable.data, merged, variable.dims, attrs=variable.attrs)
        result.name = obj.name
        result.encoding = variable.encoding
    if record:
        result.attrs = with_history(result.attrs, function, arguments)
    return result
