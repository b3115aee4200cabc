"""`derivatives`: the gradients of scalars, and the vorticity and divergence of vector fields."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import xarray as xr

from kbr_grid.adapters.containers import giving_reports
from kbr_grid.adapters.options import Options
from kbr_grid.cf.grid.layout import Periodic
from kbr_grid.cf.values.masks import Mask
from kbr_grid.cf.values.variables import Variables
from kbr_grid.cf.values.vectors import Vectors


@giving_reports
def derivatives(
    obj: xr.Dataset | xr.DataArray,
    variables: Variables = None,
    *,
    vectors: Vectors = None,
    mask: Mask = None,
    dims: Sequence[Hashable] | None = None,
    periodic: Periodic = None,
    geometry: str | None = None,
    record: bool = True,
) -> xr.Dataset:
    """Take the horizontal derivatives of complete fields, with the true metric of their grid.

    The differences are of the second order. They are centred, also across the seam and the poles, and one-sided at an
    edge or a coast. Nothing is filled or smoothed: in and beside a gap the result is NaN, with one warning.

    Parameters
    ----------
    obj : Dataset, DataArray or DataTree
        The field or fields. Other dims, such as time or ``realization``, pass through. It is not changed.
    variables : str or list of str, optional
        Not for a DataArray. By default, every variable on the grid that holds a measured quantity.
    vectors : (str, str), list of such pairs, or False, optional
        The components of vector fields, eastward or x first. By default they are found by CF's standard names. With
        False, every variable is a scalar.
    mask : DataArray, array or str, optional
        True where the field exists; "observed" is every cell that is valid in at least one slice. Differences are
        one-sided beside the other cells. By default, those are the cells that `fill` has left empty, or in a series
        the cells that are missing at every step (judged on eight). Any other NaN is a gap.
    dims, periodic, geometry
        As for `fill`. With ``geometry="plane"`` the coordinates are used as they stand, without a projection's scale.
    record : bool, default True
        Add a line to the attribute ``history``.

    Returns
    -------
    Dataset or DataTree
        For a scalar, ``<name>_dx``, ``<name>_dy`` and the magnitude ``<name>_gradient``. For a pair, ``vorticity`` and
        ``divergence``, with a prefix such as ``u10_v10_`` if there are several pairs. They are per metre on the sphere
        or a projection, and else per unit of the coordinates. x and y are the axes of a projected or rotated grid, and
        east and north on a grid that is given by latitude and longitude. The result is lazy if `obj` is, but 2-D
        positions are read at once.

    Examples
    --------
    >>> import numpy as np, xarray as xr, kbr_grid
    >>> y, x = xr.DataArray(np.arange(5.0), dims="y"), xr.DataArray(np.arange(6.0), dims="x")
    >>> u, v, height = xr.broadcast(-y, x, 3 * x + y**2)
    >>> ds = xr.Dataset({"u": u, "v": v, "height": height}, {"y": y, "x": x})
    >>> point = kbr_grid.derivatives(ds, vectors=("u", "v")).sel(y=2, x=0)
    >>> {name: round(float(value), 6) for name, value in point.items()}
    {'height_dx': 3.0, 'height_dy': 4.0, 'height_gradient': 5.0, 'vorticity': 2.0, 'divergence': 0.0}
    """
    options = Options.of(locals())
    from kbr_grid.differentiation.dispatch import differentiate

    return differentiate(obj, options, vectors)
