"""`sample`: thin a field out and add noise, without rebuilding it."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

from kbr_grid.adapters.along import check_along
from kbr_grid.adapters.containers import giving_fields
from kbr_grid.adapters.degrade import degrade_field
from kbr_grid.adapters.options import Options
from kbr_grid.cf.grid.layout import Periodic
from kbr_grid.cf.output.provenance import Gridded, assemble_result
from kbr_grid.cf.values.masks import Mask
from kbr_grid.cf.values.variables import Variables


@giving_fields
def sample(
    obj: Gridded,
    variables: Variables = None,
    *,
    frac: float = 1.0,
    noise: float = 0.0,
    seed: int = 0,
    mask: Mask = None,
    dims: Sequence[Hashable] | None = None,
    periodic: Periodic = None,
    geometry: str | None = None,
    along: Hashable | None = None,
    record: bool = True,
) -> Gridded:
    """Keep a random fraction of a field's cells, and multiply them by noise.

    This is the first half of ``fill(frac=..., noise=...)``. The draw depends only on the seed and on a cell's place
    in the grid, so every slice and variable keeps the same cells, whatever the chunks, flips or transposes.

    Parameters
    ----------
    obj : Dataset, DataArray or DataTree
        The field or fields. It is not changed.
    variables : str or list of str, optional
        Not for a DataArray. By default, every gridded variable that holds a measured quantity.
    frac : float, default 1
        The chance that a valid cell is kept.
    noise : float, default 0
        Kept cells are multiplied by ``1 + noise * e``, with ``e`` normal of standard deviation 1/3.
    seed : int, default 0
        Picks the draw.
    mask, dims, periodic, geometry
        As in `fill`.
    along : str, optional
        A slice dim along which each step gets a draw of its own.
    record : bool, default True
        False leaves out the line of ``history``.

    Returns
    -------
    Dataset, DataArray or DataTree
        Like `obj`, with NaN in the cells that were dropped. It is lazy if `obj` is.

    Examples
    --------
    >>> import numpy as np, xarray as xr, kbr_grid
    >>> field = xr.DataArray(np.ones((100, 100)), dims=("y", "x"))
    >>> round(float(kbr_grid.sample(field, frac=0.3).notnull().mean()), 1)
    0.3
    """
    options = Options.of(locals())
    how = options.degradation
    fields = options.fields(obj)
    check_along(fields, along)
    results = {
        field.name: degrade_field(field, how, along).variable if how else field.variable.copy() for field in fields
    }
    return assemble_result(obj, results, {}, "sample", options.call, options.record)
