"""`fill`: rebuild the gaps of gridded fields."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import xarray as xr

from kbr_grid.api.arguments import Bounds
from kbr_grid.api.degrade import degraded
from kbr_grid.api.options import Circular, Covariates, Method, Options, SampleError
from kbr_grid.api.rebuilding import rebuild_field
from kbr_grid.cf import provenance
from kbr_grid.cf.fields import Field
from kbr_grid.cf.labels import text
from kbr_grid.cf.layout import Periodic
from kbr_grid.cf.masks import Mask
from kbr_grid.cf.provenance import Gridded
from kbr_grid.cf.variables import Variables


def _filled(
    obj: Gridded, options: Options, whole_report: bool = False
) -> tuple[Gridded, list[tuple[Field, dict[str, xr.Variable]]]]:
    from kbr_grid.engine.gridded import REPORT

    settings = options.settings
    if settings.standard_error and isinstance(obj, xr.DataArray):
        raise ValueError(
            "standard_error=True adds a second variable, so it needs a Dataset. "
            f"Call it on .to_dataset({'name=...' if obj.name is None else ''})."
        )

    results: dict[Hashable, xr.Variable] = {}
    thetas, reports = {}, []
    for whole in options.fields(obj):
        field = degraded(whole, options.degradation)
        name, layout = field.name, field.layout
        rebuilt = rebuild_field(obj, field, options)
        estimate = field.restore(rebuilt.estimate, keep_samples=not settings.denoise)
        results[name] = result = field.variable.copy(deep=False, data=estimate)
        provenance.link_theta(result, name)
        if settings.standard_error:
            results.update([provenance.standard_error_of(result, name, field.restore(rebuilt.standard_error))])
        entries = rebuilt.report if whole_report else {"theta": rebuilt.report["theta"]}
        report = provenance.report_variables(entries, REPORT, field.slice_dims, layout, text(result, "units"))
        thetas[_free_theta_name(obj, name, REPORT["theta"])] = report["theta"]
        reports.append((field, report))
    return provenance.assembled(obj, results, thetas, "fill", options.call), reports


def _free_theta_name(obj: xr.Dataset | xr.DataArray, name: Hashable | None, long_name: str) -> str:
    """The name for θ. It may replace an earlier θ of ours, but nothing of the user's, such as a polar angle."""
    wanted = provenance.theta_name(name)
    earlier = obj.variables.get(wanted) if isinstance(obj, xr.Dataset) else obj.coords.variables.get(wanted)
    stripped = earlier is not None and not earlier.attrs and name is not None and wanted in obj.coords
    if wanted in obj.dims or not (earlier is None or stripped or text(earlier, "long_name") == long_name):
        raise ValueError(
            f'The result records θ as "{wanted}", and that name is in use. '
            f"{'Name the field' if name is None else 'Rename one of the two'} first, with .rename()."
        )
    return wanted


def fill_with_report(obj: Gridded, options: Options) -> tuple[Gridded, dict[Hashable, xr.Dataset]]:
    """The result of `fill`, and for each variable the engine's report over its slice dims. They share one graph."""
    result, reports = _filled(obj, options, whole_report=True)
    datasets = {}
    for field, report in reports:
        stale = {provenance.theta_name(other.name) for other, _ in reports} | set(report)
        coords = {
            name: coord
            for name, coord in obj.coords.variables.items()
            if set(coord.dims) <= set(field.slice_dims) and name not in stale
        }
        datasets[field.name] = xr.Dataset(report, coords)
    return result, datasets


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
    """Fill the gaps of gridded fields, one horizontal slice at a time.

    Parameters
    ----------
    obj : Dataset or DataArray
        The field or fields. It is not changed. A gap is NaN, ±inf, a fill value, a flag value or a value outside
        the valid range.
    variables : str or list of str, optional
        Dataset only. By default, every gridded variable that holds a measured quantity. The rest pass through.
    frac, noise, seed : float, float, int
        Degrade the input first, as `sample` does, to try the method on a known field. They do not describe the
        input. `seed` also picks the samples that are held out.
    denoise : bool, optional
        Whether the estimate replaces the measured cells too. By default, only if ``noise > 0``.
    method : {"auto", "paper"}, optional
        "auto" is the best that we can do, chosen on held-out samples. "paper" is Algorithm 1 of the paper. The
        default is "auto", or "paper" if `theta` or `order` is given.
    theta : float, optional
        The kernel's variance: km² on the sphere, else the coordinates' units squared, or cells² without
        coordinates. By default it is chosen for each slice.
    order : {0, 1, 2}, optional
        The highest moment matched; 2 by default.
    mask : DataArray, array or str, optional
        True where the field exists. Other cells are not used, and come back as NaN. A string names a variable;
        "observed" is every cell that is valid in at least one slice.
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
        Dataset only: add ``<name>_standard_error`` for each variable.

    Returns
    -------
    Dataset or DataArray
        Like `obj`, with a line of ``history`` and a coordinate ``<name>_theta`` over the slice dims. If `obj` is
        lazy, so is the result, with the same chunks.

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
    return _filled(obj, Options.of(locals()))[0]
