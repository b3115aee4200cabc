"""How the conservative scheme keeps the total of a variable, according to what its values are.

With A_ij the overlap of target cell i and source cell j, and A_j the area of the source cell:

    a mean over the cell                F_i = Σ_j A_ij f_j / Σ_j A_ij
    a mean over a fraction φ_j of it    F_i = Σ_j A_ij φ_j f_j / Σ_j A_ij φ_j      ("area: mean where land")
    the total in the cell               F_i = Σ_j A_ij f_j / A_j                   ("area: sum")

The terms are those of CF's `cell_methods` (sections 7.3 and 7.3.3).
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from kbr_grid.cf.grid.alignment import shape_like
from kbr_grid.cf.labels import cell_methods
from kbr_grid.cf.labels.attributes import text
from kbr_grid.cf.values.fields import Field
from kbr_grid.cf.values.gaps import gaps_as_nan
from kbr_grid.cf.values.watching import watch
from kbr_grid.core.errors import Argument, InputWarning
from kbr_grid.regridding.remapping import Remapping
from kbr_grid.regridding.sources import Source
from kbr_grid.remap.apply.values import area_mean, resample, weighted_sum

Regrid = Callable[[Any], Any]
"""A function that regrids a tidy array of the source to one of the target."""

_FRACTION_NAMES = {"land": ("sftlf", "landfrac"), "sea": ("sftof", "ocnfrac"), "sea_ice": ("siconc", "sic")}
"""The names that CMIP and CESM give to the area fractions, for files without standard names."""
_COMPLEMENTS = {"land": "sea", "sea": "land"}
_MIN_FRACTION = 1e-15
"""This takes the place of a fraction of 0, so that a target cell without any of the area type gets the plain mean."""


def _find_fraction(source: Source, area_type: str, stated_name: str = "") -> Hashable | None:
    """Find the variable on the source's grid that holds the fraction of each cell that is of an area type."""
    field = source.field
    candidates = {
        name: variable
        for name, variable in source.frame.held.items()
        if set(field.layout.dims) <= set(variable.dims) <= set(field.variable.dims) and name != field.name
    }
    marked = [
        name for name, variable in candidates.items() if text(variable, "standard_name") == f"{area_type}_area_fraction"
    ]
    usual = [name for name in candidates if str(name).lower() in _FRACTION_NAMES.get(area_type, ())]
    return next((name for name in (stated_name, *marked, *usual) if name in candidates), None)


def _read_fraction(source: Source, name: Hashable) -> xr.Variable:
    fraction = gaps_as_nan(source.frame.held[name].to_base_variable(), name)
    return fraction.astype(np.float64) / (100 if text(fraction, "units").lower() in ("%", "percent") else 1)


def _area_fraction(source: Source, area_type: str, stated_name: str = "") -> xr.Variable | None:
    """Return the fraction of each cell that is of an area type, or None if no variable gives it."""
    if (name := _find_fraction(source, area_type, stated_name)) is not None:
        fraction = _read_fraction(source, name)
        # The concentration of sea ice is itself a fraction of the cell's sea.
        within = cell_methods.averaged_area_type(source.frame.held[name], source.horizontal_names)
        is_nested = within is not None and within[0] in _COMPLEMENTS and area_type not in _COMPLEMENTS
        outer = _area_fraction(source, *within) if within and is_nested else None
        return fraction if outer is None else fraction * outer
    if area_type in _COMPLEMENTS and (name := _find_fraction(source, _COMPLEMENTS[area_type])) is not None:
        return 1 - _read_fraction(source, name).fillna(0)
    return None


def _weighted_by_fraction(mean: Regrid, source: Source, area_type: str, stated_name: str) -> Regrid:
    field = source.field
    fraction = _area_fraction(source, area_type, stated_name)
    if fraction is None:
        # The cells of most ocean models are wholly sea or wholly land.
        if area_type != "sea":
            message = (
                f'{field.label} is a "mean where {area_type}", and no area fraction of {area_type} lies beside it. '
                "Its cells are weighted by their whole areas, which does not keep its total. Add the fraction to the "
                f'Dataset, with the standard_name "{area_type}_area_fraction".'
            )
            warnings.warn(InputWarning(message), stacklevel=2)
        return mean
    fraction = fraction if field.variable.chunks else fraction.compute()
    weights = np.fmax(field.layout.tidy(shape_like(fraction, field.variable, field.layout)), _MIN_FRACTION)

    def weighted_mean(tidy: Any) -> Any:
        return (mean(tidy * weights) / mean(np.where(np.isnan(tidy), np.nan, weights))).astype(tidy.dtype)

    return weighted_mean


def _as_totals(mean: Regrid, remapping: Remapping, shape: xr.Variable) -> Regrid:
    """Return an operator that divides the total in each source cell among the target's cells by area."""
    areas = remapping.areas
    assert areas is not None
    source_area = np.multiply(*areas.source)
    per_area = np.divide(1, source_area, out=np.zeros(source_area.shape), where=source_area > 0)
    target_area = np.multiply(*areas.target)

    def totals(tidy: Any) -> Any:
        density = mean(tidy * per_area)
        if remapping.verbatim != "sum":  # Weights under "sum" already include the covered fraction of the cell.
            valid_fraction = remapping.apply((~np.isnan(tidy)).astype(np.float64), area_mean, shape)
            density = density * valid_fraction * np.multiply(*areas.covered)
        return (density * target_area).astype(tidy.dtype)

    return totals


def linear_operator(remapping: Remapping, shape: xr.Variable) -> Regrid:
    """Return the plain product with conservative weights, or with another tool's that are applied as they are."""
    functions = {None: area_mean, "sum": weighted_sum, "mean": partial(resample, keep_sign=False)}
    return partial(remapping.apply, function=functions[remapping.verbatim], shape=shape)  # type: ignore[arg-type]


def conservative_operator(source: Source, remapping: Remapping, shape: xr.Variable) -> Regrid:
    """Return the operator that keeps this variable's total, and warn if its labels leave that in doubt."""
    field = source.field
    mean = linear_operator(remapping, shape)
    if cell_methods.is_sum_over_area(field.variable, source.horizontal_names):
        return _as_totals(mean, remapping, shape)
    if cell_methods.may_be_sum_over_area(field.variable, source.horizontal_names):
        message = (
            f"By its units or its long name, {field.label} may hold the total of each cell, but it is averaged as a "
            'density. To add the cells up, give it the attribute cell_methods = "area: sum". If it is a density, '
            'give it "area: mean".'
        )
        warnings.warn(InputWarning(message), stacklevel=2)
    area_type = cell_methods.averaged_area_type(field.variable, source.horizontal_names)
    # Another tool's weights that are not normalised give the mean over the whole cell, as that tool does.
    return mean if area_type is None or remapping.verbatim == "sum" else _weighted_by_fraction(mean, source, *area_type)


def _check_gaps(label: str, block: np.ndarray, start: tuple[int, ...]) -> InputWarning | None:
    if not np.isnan(block).any():
        return None
    return InputWarning(
        f"{label} holds the total of each cell, and its empty cells are filled as gaps, which adds to its sum. If they "
        "hold nothing, as the sea holds no people, pass ",
        Argument("mask", "observed"),
        ". If they are gaps, pass a mask that includes them.",
    )


def watch_totals(field: Field) -> Field:
    """Return a field of totals, which warns once if it has no mask and some of its cells are empty."""
    if field.inside is not None:
        return field
    return replace(field, variable=watch(field.variable, partial(_check_gaps, field.label)))
