"""`compare`: our two methods and the two triangulations, scored on the same cells."""

from __future__ import annotations

import threading
import time
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from kbr_grid.api.arguments import Bounds, Degradation, checked_settings
from kbr_grid.api.degrade import degraded
from kbr_grid.api.experiments import cases_of, part, run, slice_of
from kbr_grid.cf.axes import quoted
from kbr_grid.cf.fields import Field, fields_of
from kbr_grid.cf.layout import Periodic
from kbr_grid.cf.masks import Mask
from kbr_grid.cf.provenance import described, with_history
from kbr_grid.cf.variables import Variables
from kbr_grid.core import scoring
from kbr_grid.core.space import Space
from kbr_grid.grids.grid import Grid
from kbr_grid.methods.settings import Settings
from kbr_grid.methods.triangulation import RIVALS, triangulated

METHODS = ("auto", "paper", *RIVALS)

_COLUMNS = {
    "l1": "mean absolute error",
    "rmse": "root mean square error",
    "linf": "largest absolute error",
    "r2": "coefficient of determination",
    "seconds": "time to make the estimate, once compiled",
    "empty": "cells left empty",
}
# Slices are timed one at a time, and each kind of work runs once untimed, to load what is compiled.
_stopwatch = threading.Lock()
_warm: set[Hashable] = set()


def _estimate(method: str, values: np.ndarray, domain: np.ndarray | None, grid: Grid, settings: Settings) -> np.ndarray:
    from kbr_grid.engine.gridded import rebuild

    if method in RIVALS:
        return triangulated(method, values, grid, domain)
    if np.isnan(values).all():
        return values
    own = replace(settings, method="auto", theta=None, order=2) if method == "auto" else settings
    return rebuild(values, domain, grid, own).estimate


def _estimates(
    values: np.ndarray, domain: np.ndarray | None, grid: Grid, settings: Settings
) -> tuple[np.ndarray, np.ndarray]:
    """Each method's estimate and time. The rivals are held to the same `bounds` and `max_distance` as ours."""
    estimates, seconds = np.empty((len(METHODS), *values.shape), values.dtype), np.empty(len(METHODS))
    with _stopwatch:
        for number, method in enumerate(METHODS):
            start = time.perf_counter()
            estimates[number] = _estimate(method, values, domain, grid, settings)
            seconds[number] = time.perf_counter() - start
    rivals, gaps = estimates[-len(RIVALS) :], np.isnan(values)
    if settings.bounds != (None, None):
        rivals[:, gaps] = np.clip(rivals[:, gaps], *settings.bounds)
    if settings.max_distance is not None:
        rivals[:, np.isnan(estimates[METHODS.index("paper")])] = np.nan
    return estimates, seconds


def compare_slice(
    truth: np.ndarray | None,
    given: np.ndarray,
    domain: np.ndarray | None,
    y: np.ndarray,
    x: np.ndarray,
    space: Space,
    settings: Settings,
) -> dict[str, Any]:
    """Every method on one tidy slice, scored against `truth`, or on held-out samples if there is none."""
    grid = Grid(y, x, space)
    kind = (given.shape, given.dtype, space, grid.curvilinear, domain is None, replace(settings, seed=0))
    if truth is None:
        truth, cells = given, scoring.held_out_cells(given, domain, settings.seed)
        trials = _estimates(np.where(cells, np.nan, given), domain, grid, settings)[0]
        estimates, seconds = _estimates(given, domain, grid, settings)
    else:
        cells = scoring.truth_cells(truth, given)
        if kind not in _warm and not np.isnan(given).all():
            _estimates(given, domain, grid, settings)
            _warm.add(kind)
        trials, seconds = _estimates(given, domain, grid, settings)
        estimates = trials
    cells = cells & ~np.isnan(trials).any(axis=0)
    wanted = np.isfinite(grid.points()).all(axis=-1) & (True if domain is None else domain)
    empty = (np.isnan(estimates) & wanted).sum(axis=(1, 2))
    rows = [
        {**scoring.scores(trial[cells], truth[cells]), "seconds": took, "empty": left}
        for trial, took, left in zip(trials, seconds, empty, strict=True)
    ]
    return {"estimate": estimates, "scored": cells, "rows": rows}


def _table(slices: Sequence[list[dict[str, float]]]) -> dict[str, np.ndarray]:
    rows = [
        {**scoring.pooled(parts), **{key: sum(one[key] for one in parts) for key in ("seconds", "empty")}}
        for parts in zip(*slices, strict=True)
    ]
    return {key: np.array([row[key] for row in rows]) for key in _COLUMNS}


def _case(whole: Field, how: Degradation, settings: Settings, lazy: bool) -> dict[str, Any]:
    """The table's columns over the methods; and the estimates and scored cells, in the user's order."""
    field, grid, count = degraded(whole, how), whole.layout.grid, len(METHODS)
    truth = whole.tidy()[0] if how else None
    given, domain = field.tidy()
    results = [
        run(
            compare_slice,
            lazy,
            *(slice_of(array, index) for array in (truth, given, domain)),
            grid.y,
            grid.x,
            space=grid.space,
            settings=settings,
        )
        for index in np.ndindex(given.shape[:-2])
    ]
    table = run(_table, lazy, [result["rows"] for result in results])
    estimates = np.stack([part(result, "estimate", (count, *grid.shape), given.dtype) for result in results], axis=1)
    scored = np.stack([part(result, "scored", grid.shape, bool) for result in results]).reshape(given.shape)
    restored = [
        field.restore(estimate.reshape(given.shape), keep_samples=method in RIVALS or not settings.denoise)
        for method, estimate in zip(METHODS, estimates, strict=True)
    ]
    return {
        **{key: part(table, key, (count,), np.int64 if key == "empty" else np.float64) for key in _COLUMNS},
        "estimate": np.stack(restored),
        "scored": field.layout.restore_data(scored, field.variable),
    }


def compare(
    obj: xr.Dataset | xr.DataArray,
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
) -> xr.Dataset:
    """Score "auto", "paper", Delaunay and Clough-Tocher on the same cells.

    If `frac` or `noise` degrades the input, the scores are against the input itself, on the cells not sampled.
    Otherwise they are on held-out samples that are shaped like the field's gaps. A cell that any method leaves
    empty is scored for none. Scores are pooled over all slices.

    Parameters
    ----------
    obj, variables
        As in `fill`. Several variables must share their dims, and add the dim ``variable``.
    frac, noise : float or list of float
        As in `fill`. A list adds a dim of that name: the paper's sweeps.
    theta, order
        Those of "paper". By default θ is searched for.
    seed, denoise, mask, max_distance, bounds, dims, periodic, geometry
        As in `fill`.

    Returns
    -------
    Dataset
        Over ``method``: ``estimate``; ``l1``, ``rmse`` and ``linf`` in the variable's units; ``r2``; ``seconds``;
        and ``empty``, the number of cells left empty. ``scored`` marks the cells that count, and the attribute
        ``scored_on`` is "truth" or "held-out samples". It is lazy if `obj` is; each task then holds a whole slice.
        Pick a method with ``.sel({"method": "auto"})``: xarray takes ``.sel(method=...)`` for its own option.

    Examples
    --------
    >>> import kbr_grid
    >>> field = kbr_grid.examples.convection()["temperature"]
    >>> table = kbr_grid.compare(field, frac=0.25, noise=0.35)
    >>> table.attrs["scored_on"]
    'truth'
    >>> bool(table["rmse"].sel({"method": "paper"}) < table["rmse"].sel({"method": "delaunay"}))
    True
    """
    shared: dict[str, Any] = {"seed": seed, "denoise": denoise, "theta": theta, "order": order}
    shared |= {"max_distance": max_distance, "bounds": bounds}
    where: dict[str, Any] = {"mask": mask, "dims": dims, "periodic": periodic, "geometry": geometry}
    cases = cases_of(fields_of(obj, variables, **where), frac, noise, seed)
    own_dims = cases.fields[0].variable.dims
    new_names = {"method", "estimate", "scored", *_COLUMNS, *cases.coords}
    if clash := [dim for dim in own_dims if dim in new_names]:
        raise ValueError(f"The result of compare needs the name {quoted(clash)}. Rename that dim first.")
    results = [
        _case(field, how, checked_settings(method="paper", noise=how.noise, **shared), cases.lazy)
        for field, how in cases
    ]

    def gathered(key: str, own: tuple[Hashable, ...], attrs: dict[str, str]) -> xr.Variable:
        data = np.stack([result[key] for result in results]).reshape(cases.shape + results[0][key].shape)
        variable = xr.Variable((*cases.coords, *own), data, attrs)
        return variable.transpose("method", ...) if "method" in own else variable

    units = dict.fromkeys(("l1", "rmse", "linf"), cases.units) | {"r2": "1", "seconds": "s"}
    data = {key: gathered(key, ("method",), described(name, units.get(key, ""))) for key, name in _COLUMNS.items()}
    data["estimate"] = gathered("estimate", ("method", *own_dims), described("estimate", cases.units))
    data["scored"] = gathered("scored", own_dims, described("cells on which every method is scored", ""))
    coords = {
        name: coord.copy(deep=False)
        for name, coord in obj.coords.variables.items()
        if set(coord.dims) <= set(own_dims) and name not in new_names
    }
    scored_on = " and ".join(dict.fromkeys("truth" if how else "held-out samples" for how in cases.degradations))
    arguments = {"variables": variables, "frac": frac, "noise": noise, **shared, **where}
    attrs = with_history({"scored_on": scored_on}, "compare", arguments)
    return xr.Dataset(data, {"method": list(METHODS), **cases.coords, **coords}, attrs)
