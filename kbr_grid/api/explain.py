"""`explain`: what `fill` chooses, and how well that did on held-out samples."""

from __future__ import annotations

import os
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Literal

import pandas as pd
import xarray as xr

from kbr_grid.adapters.arguments import Bounds
from kbr_grid.adapters.containers import giving_reports, holds_stations
from kbr_grid.adapters.filling import reports_of
from kbr_grid.adapters.options import Circular, Covariates, Method, Options, SampleError
from kbr_grid.cf.grid.layout import Periodic
from kbr_grid.cf.output.description import describe, passed_through
from kbr_grid.cf.output.provenance import with_history
from kbr_grid.cf.values.masks import Mask
from kbr_grid.cf.values.variables import Variables
from kbr_grid.cf.values.vectors import Vectors

if TYPE_CHECKING:
    from kbr_grid.cf.grid.targets import Resolution
    from kbr_grid.cf.points.pooling import Pool
    from kbr_grid.io.tables.observations import Scattered
    from kbr_grid.io.tables.request import Names
    from kbr_grid.io.tables.sentinels import Missing


@giving_reports
def explain(
    obj: Scattered,
    variables: Variables = None,
    *,
    frac: float = 1.0,
    noise: float = 0.0,
    seed: int = 0,
    denoise: bool | None = None,
    method: Method = None,
    theta: float | None = None,
    order: int | None = None,
    mask: Mask = None,
    max_distance: float | None = None,
    bounds: Bounds | None = None,
    dims: Sequence[Hashable] | None = None,
    periodic: Periodic = None,
    geometry: str | None = None,
    along: Hashable | None = None,
    causal: bool = False,
    covariates: Covariates = None,
    sample_error: SampleError = None,
    robust: bool = False,
    barrier: bool = False,
    transform: Literal["log"] | None = None,
    circular: Circular = None,
    vectors: Vectors = None,
    record: bool = True,
    progress: bool | None = None,
    values: Names = None,
    like: xr.Dataset | xr.DataArray | pd.DataFrame | str | os.PathLike[str] | None = None,
    resolution: Resolution | None = None,
    x: Hashable | None = None,
    y: Hashable | None = None,
    time: Hashable | None = None,
    pool: Pool = None,
    missing: Missing = None,
    columns: str | Sequence[str] | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    date_format: str | None = None,
) -> xr.Dataset:
    """Say what `fill` chooses for each slice, and its error on held-out samples.

    For stations, say the same of `grid`. ``held_out_rmse`` is then the error of tenfold cross-validation.

    Parameters
    ----------
    obj : Dataset, DataArray, DataTree, DataFrame or path
        The field or fields, as in `fill`, or stations, as in `grid`.
    variables, frac, noise, seed, denoise, mask, max_distance, bounds : optional
        As in `fill`.
    method, theta, order : optional
        As in `fill`: the default, "auto", is local kriging, and "paper" is kinetic-based regularization.
    dims, periodic, geometry, circular, vectors, record, progress : optional
        As in `fill`.
    transform : {"log"}, optional
        As for `fill`. The errors, the noise and the covariates' effects are then those of the natural logarithm.
    along, causal, covariates, sample_error, robust, barrier : optional
        As in `fill`.
    values, like, resolution, x, y, time, pool, missing, columns, delimiter, decimal, encoding, date_format : optional
        For stations, as in `grid`. No target is needed, but `like` can supply a mask or covariates.

    Returns
    -------
    Dataset
        Over the slice dims, each with a ``long_name``, and NaN where it does not apply:

        - ``held_out_rmse``, and with `along` also ``held_out_rmse_alone``, the same without the other steps,
          and ``uses_other_steps``. Both errors are NaN if the step's ``gap_depth`` exceeds ``held_out_depth``;
        - ``samples``, ``filled``, and with `robust` the number of ``outliers``;
        - ``<covariate>_effect``, the change of the field for one unit of each covariate;
        - ``theta``, which under "auto" only summarises the covariance, and ``d_typ``, the samples' typical spacing;
        - what kriging has fitted, such as ``noise``, ``elongation`` and ``bearing``;
        - for a vector's components, ``rotational_share`` and ``vector_weight``, the weight of their co-kriging. On
          a grid, their ``held_out_rmse`` is that of each component alone.

        For a Dataset every name starts with its variable's, as in ``sst_theta``. It is lazy if `obj` is.

        Its attributes ``axes``, ``geometry``, ``time`` and ``values`` state how the labels were read, and
        ``passed_through`` lists a Dataset's other variables on the grid. A DataTree gives a tree of such Datasets.

    Examples
    --------
    >>> import kbr_grid
    >>> report = kbr_grid.explain(kbr_grid.examples.convection()["temperature"], frac=0.25, method="paper")
    >>> bool(report["held_out_rmse"] < 0.05), int(report["samples"] + report["filled"])
    (True, 57600)
    """
    arguments = dict(locals())
    if holds_stations(obj, arguments):
        from kbr_grid.validation.stations import explain_stations

        return explain_stations(obj, arguments)
    assert isinstance(obj, xr.Dataset | xr.DataArray)
    options = Options.of(arguments)
    reports = reports_of(obj, options)  # type: ignore[type-var]
    periods = options.circular_of(list(reports))
    entries: dict[str, xr.DataArray] = {}
    attrs: dict[str, str] = {}
    for field, report in reports.items():
        prefix = f"{field.name}_" if isinstance(obj, xr.Dataset) else ""
        entries |= {f"{prefix}{key}": report[key] for key in report}
        description = describe(obj, field.name, field.layout, along=options.along, circular=periods[field.name])
        attrs |= {f"{prefix}{key}": words for key, words in description.items()}
    if isinstance(obj, xr.Dataset) and (left := passed_through(obj, [field.name for field in reports])):
        attrs["passed_through"] = left
    return xr.Dataset(entries, attrs=with_history(attrs, "explain", options.call) if options.record else attrs)
