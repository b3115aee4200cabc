"""`fill`: rebuild the gaps of gridded fields."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Sequence
from dataclasses import replace

import xarray as xr

from kbr_grid.adapters.along import check_along
from kbr_grid.adapters.angles import on_circle
from kbr_grid.adapters.arguments import Bounds
from kbr_grid.adapters.containers import giving_fields
from kbr_grid.adapters.degrade import degraded
from kbr_grid.adapters.gridded import field_report, rebuild_field
from kbr_grid.adapters.options import Circular, Covariates, Method, Options, SampleError
from kbr_grid.cf.grid.layout import Periodic
from kbr_grid.cf.labels.attributes import text
from kbr_grid.cf.output import provenance
from kbr_grid.cf.output.provenance import Gridded
from kbr_grid.cf.values.fields import Field
from kbr_grid.cf.values.flags import holds_classes
from kbr_grid.cf.values.masks import Mask
from kbr_grid.cf.values.variables import Variables
from kbr_grid.core.errors import Argument, InputError, InputWarning, InPython


def _check_standard_error(obj: xr.Dataset | xr.DataArray, fields: list[Field]) -> None:
    if isinstance(obj, xr.DataArray):
        raise InputError(
            Argument("standard_error", True),
            " adds a second variable, so it needs a Dataset.",
            InPython(f" Call it on .to_dataset({'name=...' if obj.name is None else ''})."),
        )
    names = [field.name for field in fields]
    if both := [name for name in names if f"{name}_standard_error" in names]:
        raise InputError(
            f'"{both[0]}_standard_error" is to be rebuilt, and is also the name for the standard error of "{both[0]}". '
            "Leave it out of ",
            Argument("variables"),
            ", or rename it.",
        )


def _warn_of_classes(obj: xr.Dataset | xr.DataArray, field: Field) -> None:
    if holds_classes(obj.variable if isinstance(obj, xr.DataArray) else obj.variables[field.name]):
        warning = InputWarning(
            f"The values of {field.label} are classes or flags, and an estimate between two of them is neither. "
            "For a variable that is a quantity, delete its flag attributes."
        )
        warnings.warn(warning, stacklevel=2)


def _is_earlier_theta(obj: xr.Dataset | xr.DataArray, name: Hashable | None, long_name: str) -> bool:
    """Whether the name for a variable's θ is held by one of ours, as against the user's, such as a polar angle."""
    wanted = provenance.theta_name(name)
    earlier = obj.variables.get(wanted) if isinstance(obj, xr.Dataset) else obj.coords.variables.get(wanted)
    if earlier is None or wanted in obj.dims:
        return False
    lost_its_attrs = not earlier.attrs and name is not None and wanted in obj.coords
    return lost_its_attrs or text(earlier, "long_name") == long_name


def _check_theta_name(obj: xr.Dataset | xr.DataArray, name: Hashable | None) -> None:
    wanted = provenance.theta_name(name)
    if wanted in obj.dims or wanted in (obj.variables if isinstance(obj, xr.Dataset) else obj.coords):
        raise InputError(
            f'The result records θ as "{wanted}", and that name is in use. '
            f"{'Name the field' if name is None else 'Rename one of the two'} first",
            InPython(", with .rename()"),
            ", or pass ",
            Argument("record", False),
            ".",
        )


def _filled(
    obj: Gridded, options: Options, whole_report: bool = False
) -> tuple[Gridded, list[tuple[Field, dict[str, xr.Variable]]]]:
    from kbr_grid.pipeline.gridded import REPORT

    settings = options.settings
    fields = options.fields(obj)
    check_along(fields, options.along)
    circular = options.circular_of(fields)
    if settings.standard_error:
        _check_standard_error(obj, fields)

    results: dict[Hashable, xr.Variable] = {}
    thetas = {}
    stale_thetas = []
    reports = []
    for whole in fields:
        name = whole.name
        _warn_of_classes(obj, whole)
        had_theta = _is_earlier_theta(obj, name, REPORT["theta"])
        if options.record and not had_theta:
            _check_theta_name(obj, name)

        field, circle = on_circle(whole, circular[name])
        field = degraded(field, options.degradation, options.along)
        rebuilt = rebuild_field(obj, field, options, circle)
        estimate = field.restore(rebuilt.estimate, keep_samples=not settings.denoise)
        results[name] = result = field.variable.copy(deep=False, data=estimate)
        if options.record or had_theta:
            provenance.link_theta(result, name, options.record)
        if settings.standard_error:
            results.update([provenance.standard_error_of(result, name, field.restore(rebuilt.standard_error))])
        if settings.robust and isinstance(obj, xr.Dataset):
            results.update([provenance.outlier_flags_of(result, name, field.restore_flags(rebuilt.outliers))])

        entries = rebuilt.report if whole_report else {"theta": rebuilt.report["theta"]}
        report = field_report(obj, field, options, entries)
        reports.append((field, report))
        if options.record:
            thetas[provenance.theta_name(name)] = report["theta"]
        elif had_theta:
            stale_thetas.append(provenance.theta_name(name))
    filled = provenance.assembled(obj, results, thetas, "fill", options.call, options.record)
    return filled.drop_vars(stale_thetas) if stale_thetas else filled, reports


def _as_datasets(
    obj: xr.Dataset | xr.DataArray, reports: list[tuple[Field, dict[str, xr.Variable]]]
) -> dict[Field, xr.Dataset]:
    thetas = {provenance.theta_name(field.name) for field, _ in reports}
    datasets = {}
    for field, report in reports:
        coords = {
            name: coord
            for name, coord in obj.coords.variables.items()
            if set(coord.dims) <= set(field.slice_dims) and name not in thetas and name not in report
        }
        datasets[field] = xr.Dataset(report, coords)
    return datasets


def fill_with_report(obj: Gridded, options: Options) -> tuple[Gridded, dict[Hashable, xr.Dataset]]:
    """The result of `fill`, and for each variable the engine's report over its slice dims. They share one graph."""
    result, reports = _filled(obj, options, whole_report=True)
    return result, {field.name: report for field, report in _as_datasets(obj, reports).items()}


def reports_of(obj: Gridded, options: Options) -> dict[Field, xr.Dataset]:
    """Each field that `fill` would rebuild, with the engine's report over its slice dims."""
    return _as_datasets(obj, _filled(obj, replace(options, record=False), whole_report=True)[1])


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
    covariates: Covariates = None,
    sample_error: SampleError = None,
    robust: bool = False,
    barrier: bool = False,
    circular: Circular = None,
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
        Picks those draws, and the samples that are held out.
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
    circular : float or False, optional
        The period of an angle, such as 360. By default it is found from CF's names of directions; False turns that
        off. Among several variables it holds for those that are angles by their name or units, if any is.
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
        same chunks.

    See Also
    --------
    explain : What was chosen, and the error on held-out samples.
    compare : The methods' errors side by side.

    Notes
    -----
    `along`, `covariates`, `sample_error`, `robust` and `barrier` are terms of the kriging system, and an error under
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
    return _filled(obj, Options.of(locals()).with_settings(validate=False))[0]
