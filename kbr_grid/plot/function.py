"""`plot`, which recognises the kind of a result and passes it to the function that draws that kind."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from kbr_grid.adapters.arguments import Bounds
from kbr_grid.cf.values.fields import checked_object
from kbr_grid.cf.values.pint_arrays import without_pint
from kbr_grid.core.errors import Argument, InputError

if TYPE_CHECKING:
    from holoviews.core import Dimensioned

_SWEPT = ("frac", "noise")


def _checked_limits(clim: Bounds | None) -> Bounds:
    if clim is None:
        return None, None
    try:
        low, high = (None if end is None else float(end) for end in clim)
    except (TypeError, ValueError):
        low = high = np.nan
    ends = [end for end in (low, high) if end is not None]
    if not np.isfinite(ends).all() or (len(ends) == 2 and ends[0] >= ends[1]):
        raise InputError(Argument("clim"), f" must be (low, high) with low below high, or None for one; got {clim!r}.")
    return low, high


def plot(
    obj: xr.Dataset | xr.DataArray,
    variable: Hashable | None = None,
    *,
    cmap: str | None = None,
    clim: Bounds | None = None,
    dims: Sequence[Hashable] | None = None,
    geometry: str | None = None,
) -> Dimensioned:
    """Draw a result as a HoloViews picture.

    - Of `fill`, `regrid` or `grid`, or of any field: its map, and beside it its standard error if it has one.
    - Of members, from `realizations`: one member, with a slider for them, beside their mean and their spread.
    - Of `compare`: each method's estimate and error; or, if `frac` or `noise` was a list, the scores against it.
    - Of `landscape`: the error against θ, for each order.

    Each other dim gets a slider. A lazy field is read a slice at a time.

    Parameters
    ----------
    obj : Dataset or DataArray
        The result.
    variable : str, optional
        The variable to draw. By default the first that was rebuilt. For a result of `compare`, "estimate" gives the
        maps of a sweep too, and a score, such as "rmse", gives that score alone.
    cmap : str, optional
        The name of a Matplotlib colour map for the values. By default viridis; or red and blue around 0 for an
        anomaly, and a cyclic map for a direction.
    clim : (low, high), optional
        The values at the ends of the colour scale; either may be None. By default the scale ignores far outliers.
        A map with values beyond it gives their range under its title.
    dims, geometry
        As in `fill`.

    Returns
    -------
    holoviews.core.Dimensioned
        It shows as a notebook cell's last line, composes with ``+`` and ``*``, and takes ``.opts``. Save it with
        ``holoviews.save(picture, "map.html")``, or one slice with ``holoviews.save(picture, "map.png",
        backend="matplotlib")``.

    Examples
    --------
    >>> import kbr_grid
    >>> day = kbr_grid.examples.cloudy_sea().isel(time=0)
    >>> picture = day.kbr.fill("sst", mask="sea", standard_error=True).kbr.plot()
    >>> type(picture).__name__, len(picture)
    ('Layout', 2)
    """
    from kbr_grid.plot import curves, maps
    from kbr_grid.plot.backends import load_backends
    from kbr_grid.plot.colours import ColourChoice

    checked_object(obj)
    obj = without_pint(obj)
    choice = ColourChoice(cmap, *_checked_limits(clim))
    if isinstance(obj, xr.DataArray):
        name = "field" if obj.name is None else obj.name
        if variable not in (None, name):
            raise InputError(
                Argument("variable", variable), " is for a Dataset, and this is a DataArray. Leave it out."
            )
        obj, variable = obj.to_dataset(name=name), name
    elif variable is not None and variable not in obj.data_vars:
        choices = tuple(map(str, obj.data_vars))
        raise InputError(
            Argument("variable", variable, choices), f" is not in the dataset. It has {', '.join(choices)}."
        )

    load_backends()
    if curves.is_landscape(obj):
        return curves.landscape_curves(obj, variable)
    if "method" in obj.dims and (variable in curves.SCORES or (variable is None and "rmse" in obj)):
        swept = [dim for dim in _SWEPT if obj.sizes.get(dim, 1) > 1]
        if swept:
            return curves.sweep_curves(obj, swept[0], variable)
        if variable is not None or "estimate" not in obj:
            return curves.score_bars(obj, variable)
    if "method" in obj.dims and "estimate" in obj and variable in (None, "estimate"):
        return maps.comparison_maps(obj, choice, dims, geometry)
    return maps.field_maps(obj, variable, choice, dims, geometry)
