"""`landscape`: the error of the paper's method against θ, for each order."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from kbr_grid.adapters import arguments
from kbr_grid.adapters.angles import tidy_of
from kbr_grid.adapters.arguments import Bounds
from kbr_grid.adapters.degrade import degrade_field
from kbr_grid.adapters.options import Circular
from kbr_grid.cf.grid.layout import Periodic
from kbr_grid.cf.output.provenance import label_attrs, with_history
from kbr_grid.cf.values.directions import circular_of_each, period_of
from kbr_grid.cf.values.fields import Field, fields_of
from kbr_grid.cf.values.masks import Mask
from kbr_grid.cf.values.variables import Variables
from kbr_grid.pipeline.circle import Circle
from kbr_grid.validation.experiments import cases_of, part, run
from kbr_grid.validation.landscape import STEPS, measure_landscapes, select_slices


def landscape(
    obj: xr.Dataset | xr.DataArray,
    variables: Variables = None,
    *,
    frac: float | Sequence[float] = 1.0,
    noise: float | Sequence[float] = 0.0,
    seed: int = 0,
    theta: float | Sequence[float] | None = None,
    order: int | Sequence[int] | None = None,
    mask: Mask = None,
    max_distance: float | None = None,
    bounds: Bounds | None = None,
    dims: Sequence[Hashable] | None = None,
    periodic: Periodic = None,
    geometry: str | None = None,
    circular: Circular = None,
) -> xr.Dataset:
    """Measure the paper's energy landscape: the error of Algorithm 1 against θ, for each order.

    It is about the paper's method only, and not the default "auto", which is kriging and has no θ to choose.
    Errors are pooled over at most 8 evenly spaced slices, and at most 60,000 cells in all, drawn at random.

    Parameters
    ----------
    obj : Dataset or DataArray
        The field or fields, as in `fill`.
    variables : str or list of str, optional
        As in `fill`. Several variables must share their dims, and add the dim ``variable``.
    frac, noise : float or list of float
        As in `fill`. A list adds a dim of that name.
    theta : float or list of float, optional
        The values to try. By default 25, from 1/64 to 64 times d_typ², the samples' squared typical spacing.
    order : int or list of int, optional
        The orders to try. By default 0, 1 and 2.
    seed, mask, max_distance, bounds, dims, periodic, geometry, circular : optional
        As in `fill`.

    Returns
    -------
    Dataset
        Over ``(order, theta)``, in the variable's units: ``validation_rmse`` on the fifth of the samples that is
        held out, noise and all; and, if the input was degraded, ``truth_rmse`` of the estimate from all samples on
        the cells not sampled. ``relative_theta`` is θ/d_typ². It is lazy if `obj` is, and so are the default
        θ, which depend on the samples: call ``.compute()`` before selecting by θ.

    Examples
    --------
    >>> import kbr_grid
    >>> field = kbr_grid.examples.convection()["temperature"][::2, ::2]
    >>> errors = kbr_grid.landscape(field, frac=0.25, noise=0.35, order=2)["truth_rmse"].sel(order=2)
    >>> bool(errors.min() < errors[0]), bool(errors.min() < errors[-1])
    (True, True)
    """
    settings = arguments.checked_settings(seed=seed, max_distance=max_distance, bounds=bounds)
    thetas = None if theta is None else arguments.one_or_many("theta", theta, arguments.checked_theta)[0]
    orders = [0, 1, 2] if order is None else arguments.one_or_many("order", order, arguments.checked_order)[0]
    where: dict[str, Any] = {"mask": mask, "dims": dims, "periodic": periodic, "geometry": geometry}
    cases = cases_of(fields_of(obj, variables, **where), frac, noise, seed)
    layout = cases.fields[0].layout
    asked = circular_of_each(
        {field.name: field.variable for field in cases.fields}, arguments.checked_circular(circular)
    )
    periods = {field.name: period_of(field.variable, asked[field.name], field.name) for field in cases.fields}

    def slices_of(field: Field) -> list[Any]:
        period = periods[field.name]
        return select_slices(tidy_of(field, Circle(period) if period else None)[0])

    slices = [(slices_of(degrade_field(field, how)), slices_of(field) if how else []) for field, how in cases]
    grid, count = layout.grid, len(thetas) if thetas else STEPS
    constants: dict[str, Any] = {"space": grid.space, "thetas": thetas, "orders": orders, "settings": settings}
    constants["periods"] = [periods[field.name] for field, _ in cases]
    result = run(measure_landscapes, cases.lazy, slices, grid.y, grid.x, **constants)

    long_names = {"validation_rmse": "RMSE on held-out samples"}
    if any(cases.degradations):
        long_names["truth_rmse"] = "RMSE against the truth"
    data = {
        key: (
            (*cases.coords, "order", "theta"),
            part(result, key, (len(slices), len(orders), count)).reshape((*cases.shape, len(orders), count)),
            label_attrs(long_name, cases.units),
        )
        for key, long_name in long_names.items()
    }
    axis = np.array(thetas) if thetas else part(result, "theta", (count,))
    d_typ = part(result, "d_typ", (len(slices),)).reshape(cases.shape)
    length = "1" if layout.length_units == "cells" else layout.length_units
    tried = {"theta": xr.Variable("theta", axis, label_attrs("variance of the kernel", layout.theta_units))}
    # The default θ depend on the samples, so while those are lazy they cannot be an index.
    errors = xr.Dataset(data, xr.Coordinates(tried, indexes={} if cases.lazy and not thetas else None))
    errors = errors.assign_coords(
        order=("order", orders, label_attrs("highest moment matched", "")),
        relative_theta=((*cases.coords, "theta"), axis / d_typ[..., None] ** 2, label_attrs("theta / d_typ^2", "1")),
        d_typ=(tuple(cases.coords), d_typ, label_attrs("typical spacing of the samples", length)),
    ).assign_coords(cases.coords)
    called = {"variables": variables, "frac": frac, "noise": noise, "seed": seed, "theta": theta, "order": order}
    called |= {"max_distance": max_distance, "bounds": bounds, **where, "circular": circular}
    errors.attrs = with_history({}, "landscape", called)
    return errors
