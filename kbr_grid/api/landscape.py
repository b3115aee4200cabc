"""`landscape`: the error of the paper's method against θ, for each order."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from kbr_grid.adapters import arguments
from kbr_grid.adapters.angles import tidy_of
from kbr_grid.adapters.arguments import Bounds
from kbr_grid.adapters.degrade import degraded
from kbr_grid.adapters.options import Circular
from kbr_grid.cf.grid.layout import Periodic
from kbr_grid.cf.output.provenance import described, with_history
from kbr_grid.cf.values.directions import circular_of_each, period_of
from kbr_grid.cf.values.fields import Field, fields_of
from kbr_grid.cf.values.masks import Mask
from kbr_grid.cf.values.variables import Variables
from kbr_grid.core import angles, draws, scoring
from kbr_grid.core.space import Space
from kbr_grid.grids.grid import Grid
from kbr_grid.methods.settings import Settings
from kbr_grid.pipeline.circle import Circle
from kbr_grid.validation.experiments import cases_of, part, run, slice_of

# θ/d_typ² from the cold end, where the nearest sample decides, to the hot one, where the field is blurred away.
COLDEST, HOTTEST, STEPS = 1 / 64, 64.0, 25
MOST_SLICES = 8
MOST_CELLS = 60_000


def theta_axis(*d_typ: float) -> np.ndarray:
    """The θ to try on samples with this typical spacing, or with any of several."""
    return np.geomspace(COLDEST * min(d_typ) ** 2, HOTTEST * max(d_typ) ** 2, STEPS)


def _within(points: np.ndarray, queries: np.ndarray, space: Space, distance: float) -> np.ndarray:
    from scipy.spatial import KDTree

    tree = KDTree(space.embed(points))
    shifts = [
        (dy, dx) for dy in {-space.period[0], 0, space.period[0]} for dx in {-space.period[1], 0, space.period[1]}
    ]
    return np.min([tree.query(space.embed(queries + shift))[0] for shift in shifts], axis=0) <= space.chord(distance)


def squared_errors(
    given: np.ndarray,
    used: np.ndarray,
    truth: np.ndarray,
    scored: np.ndarray,
    grid: Grid,
    thetas: Sequence[float] | np.ndarray,
    orders: Sequence[int],
    settings: Settings,
    most: int = 5000,
    period: float | None = None,
) -> tuple[np.ndarray, int]:
    """Estimate a tidy slice's `scored` cells from its `used` ones: the sums over (order, θ), and the cells' count.

    At most `most` cells count, drawn by `settings.seed`. Its `bounds` and `max_distance` apply too.
    With a `period`, the values are angles.
    """
    from kbr_grid.methods.kinetic.surface import estimate

    positions = grid.points()
    placed = np.isfinite(positions).all(axis=-1)
    points, values, cells = positions[used & placed], given[used & placed], np.flatnonzero(scored & placed)
    positions = positions.reshape(-1, 2)
    sums = np.zeros((len(orders), len(thetas)))
    if len(points) and settings.max_distance is not None:
        cells = cells[_within(points, positions[cells], grid.space, settings.max_distance)]
    if not len(points) or not len(cells):
        return sums, 0
    if len(cells) > most:
        luck = draws.uniform(settings.seed, draws.Stream.TUNING, cells)
        cells = np.sort(cells[np.argpartition(luck, most)[:most]])
    queries, right = positions[cells], truth.ravel()[cells].astype(np.float64)
    values = values.astype(np.float64)
    circle = Circle.around(values, period, "the field") if period else None

    def errors(theta: float, order: int) -> np.ndarray:
        if circle is None:
            found = estimate(points, values, queries, theta, order, grid.space)
            return (found if settings.bounds == (None, None) else np.clip(found, *settings.bounds)) - right
        parts = angles.components(values, circle.period)
        cosine, sine = (estimate(points, one, queries, theta, order, grid.space) for one in parts)
        return angles.difference(circle.direction(cosine, sine, settings.bounds), right, circle.period)

    for row, order in enumerate(orders):
        for column, theta in enumerate(thetas):
            sums[row, column] = np.sum(errors(float(theta), order) ** 2)
    return sums, len(cells)


def _rmse(parts: list[tuple[np.ndarray, int]]) -> np.ndarray:
    return np.sqrt(np.sum([sums for sums, _ in parts], axis=0) / (sum(count for _, count in parts) or np.nan))


def _spacing(slices: Sequence[np.ndarray], grid: Grid) -> float:
    """d_typ, as the median over the slices that have one."""
    from kbr_grid.core.tree import typical_spacing

    positions = grid.points()
    samples = [positions[~np.isnan(given) & np.isfinite(positions).all(axis=-1)] for given in slices]
    spacings = [typical_spacing(points, grid.space) for points in samples if len(points) > 1]
    if not spacings:
        raise ValueError("A landscape needs at least two samples in a slice. Raise frac, or choose another slice.")
    return float(np.median(spacings))


def _landscapes(
    cases: list[tuple[list[np.ndarray], list[np.ndarray]]],
    y: np.ndarray,
    x: np.ndarray,
    space: Space,
    thetas: Sequence[float] | np.ndarray | None,
    orders: list[int],
    settings: Settings,
    periods: Sequence[float | None],
) -> dict[str, np.ndarray]:
    """Each case is its slices as given and, if it was degraded, as they truly are."""
    grid = Grid(y, x, space)
    d_typ = np.array([_spacing(givens, grid) for givens, _ in cases])
    thetas = theta_axis(*d_typ) if thetas is None else np.array(thetas)
    validation, against_truth = np.full((2, len(cases), len(orders), len(thetas)), np.nan)
    for number, (givens, truths) in enumerate(cases):
        rest = (grid, thetas, orders, settings, MOST_CELLS // len(givens), periods[number])
        splits = [(given, scoring.validation_cells(~np.isnan(given), settings.seed)) for given in givens]
        parts = [squared_errors(given, ~np.isnan(given) & ~held, given, held, *rest) for given, held in splits]
        validation[number] = _rmse(parts)
        if truths:
            pairs = zip(givens, truths, strict=True)
            against_truth[number] = _rmse(
                [
                    squared_errors(one, ~np.isnan(one), true, scoring.truth_cells(true, one), *rest)
                    for one, true in pairs
                ]
            )
    return {"theta": thetas, "d_typ": d_typ, "validation_rmse": validation, "truth_rmse": against_truth}


def _some_slices(values: Any) -> list[Any]:
    count = int(np.prod(values.shape[:-2]))
    indices = list(np.ndindex(values.shape[:-2]))
    return [slice_of(values, indices[at]) for at in np.linspace(0, count - 1, min(count, MOST_SLICES)).astype(int)]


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
    """The paper's energy landscape: the error of Algorithm 1 against θ, for each order.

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
        return _some_slices(tidy_of(field, Circle(period) if period else None)[0])

    slices = [(slices_of(degraded(field, how)), slices_of(field) if how else []) for field, how in cases]
    grid, count = layout.grid, len(thetas) if thetas else STEPS
    constants: dict[str, Any] = {"space": grid.space, "thetas": thetas, "orders": orders, "settings": settings}
    constants["periods"] = [periods[field.name] for field, _ in cases]
    result = run(_landscapes, cases.lazy, slices, grid.y, grid.x, **constants)

    long_names = {"validation_rmse": "RMSE on held-out samples"}
    if any(cases.degradations):
        long_names["truth_rmse"] = "RMSE against the truth"
    data = {
        key: (
            (*cases.coords, "order", "theta"),
            part(result, key, (len(slices), len(orders), count)).reshape((*cases.shape, len(orders), count)),
            described(long_name, cases.units),
        )
        for key, long_name in long_names.items()
    }
    axis = np.array(thetas) if thetas else part(result, "theta", (count,))
    d_typ = part(result, "d_typ", (len(slices),)).reshape(cases.shape)
    length = "1" if layout.length_units == "cells" else layout.length_units
    tried = {"theta": xr.Variable("theta", axis, described("variance of the kernel", layout.theta_units))}
    # The default θ depend on the samples, so while those are lazy they cannot be an index.
    errors = xr.Dataset(data, xr.Coordinates(tried, indexes={} if cases.lazy and not thetas else None))
    errors = errors.assign_coords(
        order=("order", orders, described("highest moment matched", "")),
        relative_theta=((*cases.coords, "theta"), axis / d_typ[..., None] ** 2, described("theta / d_typ^2", "1")),
        d_typ=(tuple(cases.coords), d_typ, described("typical spacing of the samples", length)),
    ).assign_coords(cases.coords)
    called = {"variables": variables, "frac": frac, "noise": noise, "seed": seed, "theta": theta, "order": order}
    called |= {"max_distance": max_distance, "bounds": bounds, **where, "circular": circular}
    errors.attrs = with_history({}, "landscape", called)
    return errors
