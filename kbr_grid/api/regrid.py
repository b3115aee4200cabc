"""`regrid`: fields onto another grid, across their gaps and noise."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Literal

import xarray as xr

from kbr_grid.adapters.arguments import Bounds
from kbr_grid.adapters.containers import giving_fields
from kbr_grid.adapters.options import Circular, Covariates, Method, Options, SampleError
from kbr_grid.cf.grid.layout import Periodic
from kbr_grid.cf.grid.targets import Resolution
from kbr_grid.cf.output.provenance import Gridded
from kbr_grid.cf.values.fields import checked_object
from kbr_grid.cf.values.masks import Mask
from kbr_grid.cf.values.variables import Variables
from kbr_grid.cf.values.vectors import Vectors
from kbr_grid.regridding.schemes import Scheme, checked_scheme

if TYPE_CHECKING:
    from kbr_grid.regridding.targets import Like


def regrid_with_report(
    obj: Gridded, options: Options, like: Like = None, resolution: Resolution | None = None, scheme: Scheme = None
) -> tuple[Gridded, dict[Hashable, xr.Dataset]]:
    """Return the result of `regrid`, and the report of each variable that was filled. They share one graph."""
    from kbr_grid.regridding.dispatch import ToTarget, regrid_fields
    from kbr_grid.regridding.targets import Target

    checked_object(obj)
    scheme = checked_scheme(scheme)
    weights = ToTarget(Target.of(like, resolution), options, scheme)
    call = {"like": like, "variables": options.variables, "resolution": resolution, "scheme": scheme, **options.call}
    return regrid_fields(obj, options, scheme, weights, call)


@giving_fields
def regrid(
    obj: Gridded,
    like: Like = None,
    variables: Variables = None,
    *,
    resolution: Resolution | None = None,
    scheme: Scheme = None,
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
    coverage: bool = False,
    record: bool = True,
    progress: bool | None = None,
) -> Gridded:
    """Put fields on another grid, a mesh or points, across their gaps and noise.

    The source is filled as by `fill`, and then regridded by the `scheme`. Every NaN is a gap, land too: for a sea
    field, pass `mask`. To use the same weights again, make a `Regridder`.

    Parameters
    ----------
    obj : Dataset, DataArray or DataTree
        The field or fields, on a grid or on a mesh such as ICON's, MPAS's, FESOM's or UGRID's. It is not changed.
    like : Dataset, DataArray, DataFrame, path or str, optional
        The target. An object or a file on a grid or a mesh, whose coordinates are enough; points, as a DataFrame, a
        Dataset or a CSV file; or one of CDO's grids, by its name, such as "r360x180", or its description file.
    variables : str or list of str, optional
        Not for a DataArray. By default, every variable on the grid that holds a measured quantity, and under
        "nearest" and "majority" also classes, flags and masks. The others on the grid are left out.
    resolution : float or (dy, dx), optional
        In place of `like`: the spacing of a regular grid over the source, in its coordinates' units (degrees on the
        sphere).
    scheme : {"conservative", "nearest", "majority"}, optional
        By default, the source is interpolated where the target is finer, and averaged where it is coarser.
        "conservative" takes the mean over each target cell's covered part by true overlaps, and keeps integrals: use
        it for rain and fluxes. "nearest" and "majority" copy the nearest value or the one that covers most of the
        cell. They keep the type and fill no gap, so they refuse the arguments of the fill.
    frac, noise, seed, denoise, method, theta, order, bounds, along, causal, covariates, sample_error
        As for `fill`. They act on the source's grid; `bounds` holds for the result too.
    robust : bool, default False
        Take the samples that their neighbours contradict for gaps. A Dataset gains ``<name>_outlier``, which flags
        the target's cells that lie on one.
    mask : DataArray, array or str, optional
        True where the field exists. On the source's grid, other cells are not used; "observed" is every cell that
        is valid in at least one slice. A target cell is then NaN if it lies mostly on them, or under "conservative"
        and "majority" wholly. On the target's grid, the whole source is filled and used, and the result is NaN
        outside the mask.
    barrier : bool, default False
        With a mask on the source's grid: neither the fill nor the default scheme mixes cells across masked ones.
    max_distance : float, optional
        Leave empty the target cells farther than this from any sample: km on the sphere, else the source
        coordinates' units.
    standard_error : bool, default False
        Dataset only: add ``<name>_standard_error``, that of the filled source, regridded. It does not include the
        error of interpolating between the source's cells.
    coverage : bool, default False
        Dataset and "conservative" only: add ``<name>_coverage``, the share of each target cell that lies on the
        source, inside the mask. The sum of result × coverage × cell area is the source's total.
    realizations : int, optional
        Regrid this many equally likely fills of the source, along a new first dim "realization". They differ only by
        the source's gaps, and by its noise with `denoise`. For detail below the source's cells, use `downscale`.
    transform : {"log"}, optional
        As for `fill`. The gaps are filled in the logarithm, and the values themselves are regridded.
    vectors : (str, str), list of such pairs, or False, optional
        As for `fill`. The components are rotated onto the target's own axes, and are labelled so: east and north on
        latitude and longitude, or else along x and y. They may be staggered. False regrids each as a scalar.
    dims, periodic, geometry, circular, record, progress
        As for `fill`. Angles are regridded as unit vectors.

    Returns
    -------
    Dataset, DataArray or DataTree
        On the target's coordinates, bounds and grid mapping, and NaN outside the source's footprint. It is lazy if
        `obj` or `like` is, with the chunks of `like` if that has any. Positions and bounds are read at once.

    Examples
    --------
    >>> import numpy as np, xarray as xr, kbr_grid
    >>> y, x = np.arange(6.0), np.arange(8.0)
    >>> field = xr.DataArray(10 * y[:, None] + x**2, coords={"y": y, "x": x})
    >>> fine = kbr_grid.regrid(field, resolution=0.5)
    >>> fine.shape, round(float(fine.sel(y=2.5, x=3.5)), 2)
    ((11, 15), 37.25)
    >>> kbr_grid.regrid(field, resolution=2).values[0]
    array([ 5.5, 11.5, 25.5, 47.5])
    >>> kbr_grid.regrid(field > 30, resolution=2, scheme="majority").values[0]
    array([False, False, False,  True])
    """
    return regrid_with_report(obj, Options.of(locals()).with_settings(validate=False), like, resolution, scheme)[0]
