"""One field through the engine, with all that the user knows of it. `fill` and `regrid` both go this way."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from kbr_grid.adapters.along import rebuild_along
from kbr_grid.adapters.angles import Circle, rebuild_angles, tidy_of
from kbr_grid.adapters.auxiliary import covariates_of, known_of
from kbr_grid.adapters.options import Options
from kbr_grid.adapters.progress import progress_bar
from kbr_grid.adapters.reports import labelled_report
from kbr_grid.cf.labels.attributes import text
from kbr_grid.cf.values.fields import Field
from kbr_grid.grids.ordering import is_lazy
from kbr_grid.methods.settings import Settings

if TYPE_CHECKING:
    from kbr_grid.pipeline.gridded import Rebuilt


def rebuild_tidy(
    obj: xr.Dataset | xr.DataArray,
    field: Field,
    options: Options,
    values: Any,
    domain: Any,
    known: Mapping[str, Any],
    circle: Circle | None = None,
) -> Rebuilt:
    """The estimate from tidy `values` that stand for those of the field. `known` holds the engine's keywords."""
    from kbr_grid.pipeline.gridded import rebuild

    def of_numbers(numbers: Any, settings: Settings, **keywords: Any) -> Rebuilt:
        if options.along is not None:
            return rebuild_along(obj, field, options, numbers, domain, settings, **keywords)
        return rebuild(numbers, domain, field.layout.grid, settings, field.label, **keywords)

    rebuilt = rebuild_angles(of_numbers, values, options.settings, known, circle)
    if circle is None or options.settings.denoise:
        return rebuilt
    # The way through the components rounds a sample, and turns 360° into 0°.
    return replace(rebuilt, estimate=np.where(np.isnan(values), rebuilt.estimate, values))


def rebuild_field(
    obj: xr.Dataset | xr.DataArray, field: Field, options: Options, circle: Circle | None = None
) -> Rebuilt:
    """The tidy estimate of a field of `obj` that is already degraded. `obj` holds what the options name.

    The field is taken as plain numbers, unless `circle` gives the range of an angle.
    """
    values, domain = tidy_of(field, circle)
    known = known_of(obj, field, values, options.covariates, options.sample_error)
    with progress_bar(field.label, False if is_lazy(values) else options.progress) as progress:
        if progress:
            known["progress"] = progress
        return rebuild_tidy(obj, field, options, values, domain, known, circle)


def field_report(
    obj: xr.Dataset | xr.DataArray, field: Field, options: Options, report: Mapping[str, Any]
) -> dict[str, xr.Variable]:
    """Entries of the report of `rebuild_field`, as variables over the field's slice dims."""
    covariates = covariates_of(field, options.covariates, obj)
    return labelled_report(report, covariates, field.slice_dims, field.layout, text(field.variable, "units"))
