"""`downscale`: coarse fields on a finer grid, with the detail of covariates and the means of their own cells."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Literal

from kbr_grid.adapters.arguments import Bounds
from kbr_grid.adapters.containers import giving_fields
from kbr_grid.adapters.options import Covariates, Options
from kbr_grid.cf.grid.layout import Periodic
from kbr_grid.cf.grid.targets import Resolution
from kbr_grid.cf.output.provenance import Gridded
from kbr_grid.cf.values.masks import Mask
from kbr_grid.cf.values.variables import Variables
from kbr_grid.cf.values.vectors import Vectors

if TYPE_CHECKING:
    from kbr_grid.regridding.targets import Like


@giving_fields
def downscale(
    obj: Gridded,
    like: Like = None,
    variables: Variables = None,
    *,
    resolution: Resolution | None = None,
    covariates: Covariates = None,
    vectors: Vectors = None,
    mask: Mask = None,
    bounds: Bounds | None = None,
    standard_error: bool = False,
    realizations: int | None = None,
    transform: Literal["log"] | None = None,
    seed: int = 0,
    dims: Sequence[Hashable] | None = None,
    periodic: Periodic = None,
    geometry: str | None = None,
    record: bool = True,
) -> Gridded:
    """Put coarse fields on a finer grid, with the detail of covariates such as height or greenness.

    The source's values are taken as means over its cells. The result keeps the mean of each cell that the target
    covers wholly, by true overlaps. How the field follows each covariate is fitted locally, and for each slice. Gaps in
    the source are filled first, and a quantity that cannot be negative, such as rain, stays so.

    Parameters
    ----------
    obj : Dataset, DataArray or DataTree
        The coarse field or fields, on a grid of rows and columns. It is not changed.
    like : Dataset, DataArray, path or str, optional
        The target: an object or a file on a finer grid, in any projection, or one of CDO's grids.
    variables : str or list of str, optional
        Not for a DataArray. By default, every variable on the grid that holds a measured quantity, apart from coarse
        copies of the covariates.
    resolution : float or (dy, dx), optional
        In place of `like`: the spacing of a regular grid that covers the source, in its coordinates' units.
    covariates : str, DataArray, Dataset or a list of them, optional
        Variables of `like`, or fields on its grid. They may vary along the source's other dims, such as time. Where
        one has no value, the estimate does without it.
    vectors : (str, str), list of such pairs, or False, optional
        The components of vector fields, by default found by CF's standard names. Each is downscaled by itself, and
        the pair is rotated to the target's axes, as by `regrid`.
    mask : DataArray, array or str, optional
        True where the field exists. On the target's grid, the source's values are means over the cells inside it. On
        the source's grid, other cells are neither used nor filled; "observed" is every cell that is valid in any slice.
    bounds : (low, high), optional
        Limits for the result, which are met together with the means. Either may be None.
    standard_error : bool, default False
        Dataset only: add ``<name>_standard_error``. It is that of the detail and of filled gaps, and leaves out any
        error of the source's own values.
    realizations : int, optional
        Return this many equally likely fields, along a new first dim ``realization``. Each keeps the means, and has
        the fine texture that the estimate lacks.
    transform : {"log"}, optional
        Model the logarithm of a positive field, so that covariates act as factors. The means that are kept are still
        those of the values.
    seed : int, default 0
        Picks the realizations. A member does not depend on their count, or on chunks.
    dims, periodic, geometry
        As for `fill`.
    record : bool, default True
        Add a line to the attribute ``history``.

    Returns
    -------
    Dataset, DataArray or DataTree
        On the target's coordinates, and NaN outside the source's footprint. It is lazy if `obj`, `like` or a covariate
        is. Each task holds whole slices of the target, and positions are read at once.

    Examples
    --------
    >>> import numpy as np, xarray as xr, kbr_grid
    >>> height = np.random.default_rng(0).uniform(0, 2000, (40, 40))
    >>> terrain = xr.Dataset({"height": (("y", "x"), height)}, {"y": np.arange(40.0), "x": np.arange(40.0)})
    >>> truth = 10 - 0.0065 * terrain["height"]
    >>> coarse = truth.coarsen(y=5, x=5).mean()
    >>> fine = kbr_grid.downscale(coarse, terrain, covariates="height")
    >>> fine.shape, bool(abs(fine - truth).max() < 0.01)
    ((40, 40), True)
    >>> bool(np.allclose(fine.coarsen(y=5, x=5).mean(), coarse))
    True
    """
    options = Options.of(locals())
    from kbr_grid.downscaling.dispatch import Downscaling
    from kbr_grid.regridding.targets import Target

    return Downscaling(Target.of(like, resolution), options)(obj, options.call)[0]
