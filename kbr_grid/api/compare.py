"""`compare`: our two methods and the two triangulations, scored on the same cells."""

from __future__ import annotations

import os
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Literal

import pandas as pd
import xarray as xr

from kbr_grid.adapters.along import check_along
from kbr_grid.adapters.arguments import Bounds, checked_settings
from kbr_grid.adapters.containers import giving_reports, holds_stations
from kbr_grid.adapters.options import Circular, Covariates, Options, SampleError
from kbr_grid.cf.grid.layout import Periodic
from kbr_grid.cf.output.provenance import with_history
from kbr_grid.cf.values.masks import Mask
from kbr_grid.cf.values.variables import Variables
from kbr_grid.cf.values.vectors import Vectors
from kbr_grid.validation.cross_validation import METHODS, check_free_dims, compare_field, comparison_dataset, methods_of
from kbr_grid.validation.experiments import cases_of
from kbr_grid.validation.vectors import find_scored_vectors

if TYPE_CHECKING:
    from kbr_grid.cf.grid.targets import Resolution
    from kbr_grid.cf.points.pooling import Pool
    from kbr_grid.io.tables.observations import Scattered
    from kbr_grid.io.tables.request import Names
    from kbr_grid.io.tables.sentinels import Missing

__all__ = ["METHODS", "compare"]


def _options(arguments: dict[str, object], frac: float, noise: float) -> Options:
    """Return the options of "auto" for one case of a sweep."""
    return Options.of(arguments | {"frac": frac, "noise": noise, "theta": None, "order": None}).with_settings(
        validate=False
    )


@giving_reports
def compare(
    obj: Scattered,
    variables: Variables = None,
    *,
    frac: float | Sequence[float] = 1.0,
    noise: float | Sequence[float] = 0.0,
    seed: int = 0,
    denoise: bool | None = None,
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
    """Score kriging ("auto"), the paper's method ("paper"), Delaunay and Clough-Tocher on the same cells.

    If `frac` or `noise` degrades the input, the scores are against the input itself, on the cells not sampled.
    Otherwise they are on held-out samples that are shaped like the field's gaps. A cell that any method leaves
    empty is scored for none. Scores are pooled over all slices.

    Stations are scored by tenfold cross-validation: each is estimated from the stations of the other folds. The
    maps of the result then have the dim ``station``.

    Parameters
    ----------
    obj : Dataset, DataArray, DataTree, DataFrame or path
        The field or fields, as in `fill`, or stations, as in `grid`.
    variables : str or list of str, optional
        As in `fill`. Several variables must share their dims, and add the dim ``variable``.
    frac, noise : float or list of float
        As in `fill`. A list adds a dim of that name: the paper's sweeps.
    seed : int, default 0
        Picks the draws, and the samples that are held out.
    denoise : bool, optional
        As in `fill`, for "auto" and "paper". The triangulations always keep the samples.
    theta, order : optional
        Those of "paper". By default θ is searched for.
    mask, max_distance, bounds, dims, periodic, geometry : optional
        As in `fill`. They hold for every method.
    along : str, optional
        "auto" uses the other steps along this dim, and the method "auto-alone" is added, which does not.
    causal, covariates, sample_error, robust, barrier, transform : optional
        As in `fill`. Only "auto" and "auto-alone" use them.
    circular : float or False, optional
        As in `fill`. Every method then works on the cosine and the sine, and errors run the shorter way round.
    vectors : (str, str), list of such pairs, or False, optional
        As in `fill`. "auto" and "paper" fill each pair together, and each component is scored. Naming the pairs adds
        the method "auto-alone", which fills each component by itself.
    record : bool, default True
        False leaves out the line of ``history``.
    progress : bool, optional
        As in `fill`.
    values, like, resolution, x, y, time, pool, missing, columns, delimiter, decimal, encoding, date_format : optional
        For stations, as in `grid`. No target is needed, but `like` can supply a mask or covariates.

    Returns
    -------
    Dataset
        Over ``method``:

        - ``l1``, ``rmse`` and ``linf``, in the variable's units, and ``r2``;
        - ``seconds``, the time of the estimate (NaN for "auto" with `along` on a lazy input);
        - ``empty``, the number of cells left empty;
        - ``estimate``, and ``error``, the estimate less the truth or the held-out sample at the scored cells.

        ``scored`` marks the cells that count, and the attribute ``scored_on`` is "truth" or "held-out samples".
        Pick a method with ``.sel(estimator="auto")``, because xarray takes ``.sel(method=...)`` for its own option.
        The result is lazy if `obj` is; each task then holds a whole slice.

    Examples
    --------
    >>> import kbr_grid
    >>> field = kbr_grid.examples.convection()["temperature"]
    >>> table = kbr_grid.compare(field, frac=0.25, noise=0.35)
    >>> table.attrs["scored_on"]
    'truth'
    >>> bool(table["rmse"].sel(estimator="paper") < table["rmse"].sel(estimator="delaunay"))
    True
    """
    arguments = dict(locals())
    if holds_stations(obj, arguments):
        from kbr_grid.validation.stations import compare_stations

        return compare_stations(obj, arguments)
    assert isinstance(obj, xr.Dataset | xr.DataArray)
    common = _options(arguments, 1.0, 0.0)
    cases = cases_of(common.fields(obj), frac, noise, seed)
    check_along(cases.fields, along)
    periods = common.circular_of(cases.fields)
    pairs = find_scored_vectors(obj, list(cases.fields), periods, common)
    own_dims = cases.fields[0].variable.dims
    check_free_dims(own_dims, cases.coords)

    shared = {name: arguments[name] for name in ("theta", "order", "denoise", "seed", "max_distance", "bounds")}
    results = []
    for field, how in cases:
        options = replace(_options(arguments, how.frac, how.noise), circular=periods[field.name])
        paper = checked_settings(method="paper", noise=how.noise, **shared)
        results.append(compare_field(obj, field, options, paper, cases.lazy, pairs.get(field.name)))

    scored_on = " and ".join(dict.fromkeys("truth" if how else "held-out samples" for how in cases.degradations))
    attrs = {"scored_on": scored_on}
    if common.record:
        attrs = with_history(attrs, "compare", {name: arguments[name] for name in common.call})
    coords = dict(obj.coords.variables)
    return comparison_dataset(results, methods_of(common), cases.coords, own_dims, coords, cases.units, attrs)
