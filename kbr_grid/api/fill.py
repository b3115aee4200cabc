"""`fill`: rebuild the gaps of gridded fields."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Literal

import xarray as xr

from kbr_grid.adapters.arguments import Bounds
from kbr_grid.adapters.containers import giving_fields
from kbr_grid.adapters.filling import fill_fields, report_datasets
from kbr_grid.adapters.options import Circular, Covariates, Method, Options, SampleError
from kbr_grid.cf.grid.layout import Periodic
from kbr_grid.cf.output.provenance import Gridded
from kbr_grid.cf.values.masks import Mask
from kbr_grid.cf.values.variables import Variables
from kbr_grid.cf.values.vectors import Vectors


def fill_with_report(obj: Gridded, options: Options) -> tuple[Gridded, dict[Hashable, xr.Dataset]]:
    """Return the result of `fill`, and for each variable the report over its slice dims. They share one graph."""
    result, reports = fill_fields(obj, options, whole_report=True)
    return result, {field.name: report for field, report in report_datasets(obj, reports).items()}


@giving_fields
def fill(
    obj: Gridded,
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
    standard_error: bool = False,
    along: Hashable | None = None,
    causal: bool = False,
    covariates: Covariates = None,
    sample_error: SampleError = None,
    robust: bool = False,
    barrier: bool = False,
    realizations: int | None = None,
    transform: Literal["log"] | None = None,
    circular: Circular = None,
    vectors: Vectors = None,
    record: bool = True,
    progress: bool | None = None,
) -> Gridded:
    """Fill the gaps of gridded fields.

    The default method, "auto", is local kriging with a covariance that is fitted to each horizontal slice. The
    method "paper" is kinetic-based regularization, exactly as published.

    Parameters
    ----------
    obj : Dataset, DataArray or DataTree
        The field or fields. It is not changed. A gap is NaN, ±inf, a fill value, a flag value or a value outside
        the valid range. A DataTree is filled group by group. Units of pint are kept.
    variables : str or list of str, optional
        Not for a DataArray. By default, every gridded variable that holds a measured quantity. The rest, such as
        masks, classes, counts of observations, error estimates and covariates, pass through.
    frac : float, default 1
        Keep only this fraction of the samples, as `sample` does, to try the method on a known field.
    noise : float, default 0
        Multiply the samples by ``1 + noise * e``, with ``e`` normal of standard deviation 1/3, as `sample` does.
        It adds noise, and does not describe the input's: that is `sample_error`.
    seed : int, default 0
        Picks those draws, the samples that are held out, and the realizations.
    denoise : bool, optional
        Whether the estimate replaces the measured cells too. By default, only if ``noise > 0``.
    method : {"auto", "paper"}, optional
        The default is "auto", or "paper" if `theta` or `order` is given.
    theta : float, optional
        The variance of the paper's kernel: km² on the sphere, else the coordinates' units squared, or cells²
        without coordinates. By default it is chosen for each slice.
    order : {0, 1, 2}, optional
        The highest moment that the paper's method matches; 2 by default.
    mask : DataArray, array or str, optional
        True where the field exists. Other cells are not used, and come back as NaN. A string names a variable;
        "observed" is every cell that is valid in at least one slice. Without a mask, land is filled too.
    max_distance : float, optional
        Leave empty the cells farther than this from any sample: km on the sphere, else the coordinates' units.
    bounds : (low, high), optional
        Limits for the estimate; either may be None.
    dims : (str, str), optional
        The horizontal dims. By default they are found from the metadata.
    periodic : str or list of str, optional
        The dims that wrap. A full circle of longitude wraps by itself.
    geometry : {"plane", "sphere"}, optional
        For files whose labels mislead.
    standard_error : bool, default False
        Dataset only: add ``<name>_standard_error`` for each variable. If you have a variable of that name, it is
        kept, and the new one is ``<name>_kbr_standard_error``.
    along : str, optional
        A dim, such as "time", whose other steps, earlier and later, inform each step. Its coordinate gives the
        lags: dates or numbers, uneven or unsorted. A step with no sample is filled too. Other dims stay independent.
        `frac` and `noise` then draw anew for each step.
    causal : bool, default False
        With `along`, estimate each step from itself and the 48 steps before it only. Later steps then change no bit of
        it, so the result can train a forecast or be extended day by day. ``mask="observed"`` then means the cells
        that were seen in those steps.
    covariates : str, DataArray, Dataset or a list of them, optional
        Fields that are known in the gaps too, such as height. They are on the same grid, with or without the other
        dims. A variable of `obj` that is named here is not itself filled. Where a covariate is missing, the estimate
        does without it.
    sample_error : float, str, DataArray or array, optional
        Each sample's known standard deviation, in the variable's units, or converted if it states others. Noise that
        it does not explain is still fitted.
    robust : bool, default False
        Samples that their neighbours contradict lose their weight. They come back unchanged unless `denoise`.
        A Dataset gains the flag variable ``<name>_outlier``.
    barrier : bool, default False
        Measure distances around the cells outside `mask`, so that nothing crosses land. A basin with no sample stays
        empty, with a warning.
    realizations : int, optional
        Return this many equally likely fields in place of the estimate, along a new first dim "realization". Each
        keeps the measured cells unless `denoise`, and has realistic detail in the gaps. Compute anything from each
        member, and the spread of the answers is its error bar. A member depends on `seed`, but not on the count or
        the chunks. Standard errors and outlier flags do not gain the dim.
    transform : {"log"}, optional
        Model the logarithm of a positive, skewed field such as chlorophyll. The estimate is then the median, and the
        mean of the members is the mean. Values and standard errors stay in the variable's units.
    circular : float or False, optional
        The period of an angle, such as 360. By default it is found from CF's names of directions; False turns that
        off. Among several variables it holds for those that are angles by their name or units, if any is.
    vectors : (str, str), list of such pairs, or False, optional
        The eastward (or x) and northward (or y) components of a wind or a current, which are then filled as one
        field: across the poles, and under "auto" with each component informing the other. By default pairs are found
        from CF's standard names; False turns that off. The result's components point as the input's do.
    record : bool, default True
        False leaves out the θ coordinate and the line of ``history``, so that results merge and concatenate freely.
    progress : bool, optional
        Whether work in memory shows a bar once it has taken two seconds. By default it does so on a terminal and in
        a notebook. For a lazy result, use dask's own bar.

    Returns
    -------
    Dataset, DataArray or DataTree
        Like `obj`, with a line of ``history`` and a coordinate ``<name>_theta`` over the slice dims. Under "auto",
        θ only summarises the covariance, and is no value for `theta`. If `obj` is lazy, so is the result, with the
        same chunks and one member in each.

    See Also
    --------
    explain : What was chosen, and the error on held-out samples.
    compare : The methods' errors side by side.

    Notes
    -----
    `along`, `covariates`, `sample_error`, `robust`, `barrier` and `realizations` need kriging, and are an error under
    the paper's method.

    Examples
    --------
    >>> import numpy as np, xarray as xr, kbr_grid
    >>> y, x = np.mgrid[:30, :30]
    >>> field = xr.DataArray(2.0 * y + x, dims=("y", "x"), name="height")
    >>> field[10, 20] = np.nan
    >>> filled = kbr_grid.fill(field, theta=2.0)
    >>> round(float(filled[10, 20]), 2), float(filled["height_theta"])
    (40.0, 2.0)
    """
    return fill_fields(obj, Options.of(locals()).with_settings(validate=False))[0]
