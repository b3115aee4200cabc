"""The report of a `Result` as variables, with names, long names and units."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import xarray as xr

from kbr_grid.adapters.auxiliary import Covariate
from kbr_grid.cf.grid.layout import Layout
from kbr_grid.cf.labels.units import is_bare
from kbr_grid.cf.output import provenance
from kbr_grid.pipeline.report import LONG_NAMES
from kbr_grid.pipeline.vectors.problem import REPORT as OF_VECTORS

EFFECT = "_effect"
"""The ending of the entry that holds a covariate's effect."""
_IN_FIELD_UNITS = ("held_out_rmse", "held_out_rmse_alone", "noise")


def _slope_units(units: str, per: str) -> str:
    """Return the units of a slope, or "" if those of either side are not known."""
    if not units or not per:
        return ""
    if is_bare(per):
        return units
    return f"{units}/{per}" if per.isalpha() else f"{units}/({per})"


def labelled_report(
    report: Mapping[str, Any],
    covariates: Sequence[Covariate],
    dims: tuple[Hashable, ...],
    layout: Layout,
    units: str,
    transform: str | None = None,
) -> dict[str, xr.Variable]:
    """Label a report over the slice dims, for a field in these units. A covariate's effect is `<its name>_effect`.

    Under a `transform`, errors and effects are those of the natural logarithm, and their labels say so.
    """
    long_names, field = LONG_NAMES | OF_VECTORS, "the field"
    if transform:
        units, field = "1", "the field's natural logarithm"
        long_names |= {key: f"{LONG_NAMES[key]}, for {field}" for key in _IN_FIELD_UNITS if key in LONG_NAMES}
    variables = provenance.report_variables(report, long_names, dims, layout, units)
    for number, covariate in enumerate(covariates):
        if (effect := variables.pop(f"covariate_effect_{number}", None)) is not None:
            long_name = f"change of {field} for one unit of {covariate.label}"
            effect.attrs = provenance.label_attrs(long_name, _slope_units(units, covariate.units))
            variables[covariate.label + EFFECT] = effect
    return variables
