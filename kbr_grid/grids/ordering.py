"""Sorting one axis from the user's order into ascending (tidy) order, and restoring the user's order."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from kbr_grid.core.errors import Argument, InputError, InPython

_FLOAT32_EPS = float(np.finfo(np.float32).eps)
_REGULAR_TOLERANCE = 1e-3
"""An axis counts as regular if it deviates from even spacing by less than this fraction of a step."""
_ROUNDED_SINGLE = 0.3
_ROUNDED_DOUBLE = 0.02
"""Deviations due to float32 rounding are also accepted, up to these fractions of a step for coordinates stored in
single and in double precision. A double may have been converted from a single.
"""
_SAME_DEGREES = 1e-3
_SAME_STEP_FRACTION = 0.1
"""Two angles are equal if they differ by less than both this many degrees and this fraction of a step."""
_WIDEST_SEAM = 1.5
"""Longitudes go round the globe if their widest step is at most this many times the second widest."""


def is_lazy(array: Any) -> bool:
    """Tell whether an array is a dask array, without importing dask."""
    return hasattr(array, "dask") and hasattr(array, "chunks")


def _along(axis: int, index: Any) -> tuple[Any, ...]:
    return (..., index) if axis == -1 else (..., index, slice(None))


def _spread(line: np.ndarray, axis: int) -> np.ndarray:
    return line if axis == -1 else line[:, None]


def _pick(array: Any, axis: int, index: np.ndarray) -> Any:
    """Index one axis, as a view where that is possible."""
    steps = np.diff(index)
    if (steps == 1).all():
        return array if index.size == array.shape[axis] else array[_along(axis, slice(index[0], index[-1] + 1))]
    if (steps == -1).all():
        return array[_along(axis, slice(index[0], index[-1] - 1 if index[-1] else None, -1))]
    if not is_lazy(array):
        return np.take(array, index, axis=axis)
    if array.numblocks[axis] > 1:
        return array[_along(axis, index)]
    chunks = list(array.chunks)
    chunks[axis] = (index.size,)
    meta = np.empty((0,) * array.ndim, array.dtype)
    return array.map_blocks(partial(np.take, indices=index, axis=axis), chunks=tuple(chunks), meta=meta)


def _merge_duplicates(first: Any, second: Any) -> Any:
    if first.dtype.kind == "b":
        return first | second
    if first.dtype.kind != "f":
        return first
    return np.where(np.isnan(first), second, np.where(np.isnan(second), first, first + (second - first) / 2))


@dataclass(frozen=True, eq=False)
class Order:
    """The permutation between the user's order along an axis and the tidy order.

    `source[i]` is the user's index of tidy cell i. `target[j]` is the tidy index of the user's cell j, or -1 if that
    cell has no position. `repeats` lists the user's cells that duplicate an earlier one.
    """

    source: np.ndarray
    target: np.ndarray
    repeats: list[int] = field(default_factory=list)

    @classmethod
    def straight(cls, size: int, reverse: bool = False) -> Order:
        index = np.arange(size)[:: -1 if reverse else 1]
        return cls(index, index)

    @property
    def lossless(self) -> bool:
        """Whether each of the user's cells maps to a tidy cell of its own."""
        return self.source.size == self.target.size

    def tidy(self, array: Any, axis: int) -> Any:
        result = _pick(array, axis, self.source)
        if self.repeats and not is_lazy(array):
            result = result.copy()
        for repeat in self.repeats:
            place = self.target[repeat]
            here = _along(axis, slice(place, place + 1))
            merged = _merge_duplicates(result[here], array[_along(axis, slice(repeat, repeat + 1))])
            if is_lazy(array):
                result = np.where(_spread(np.arange(self.source.size) == place, axis), merged, result)
            else:
                result[here] = merged
        return result

    def untidy(self, array: Any, axis: int) -> Any:
        placed = self.target >= 0
        if placed.all():
            return _pick(array, axis, self.target)
        empty = np.array(False) if array.dtype.kind == "b" else np.array(np.nan, np.result_type(array.dtype, "f4"))
        return np.where(_spread(placed, axis), _pick(array, axis, self.target * placed), empty)


@dataclass(frozen=True, eq=False)
class LazyOrder:
    """An order that is either kept or reversed, as decided by a lazy boolean once the positions are read."""

    reverse: Any
    lossless = True

    def tidy(self, array: Any, axis: int) -> Any:
        backwards = array[_along(axis, slice(None, None, -1))]
        if is_lazy(array):
            backwards = backwards.rechunk(array.chunks)
        return np.where(self.reverse, backwards, array)

    untidy = tidy


def _snap_to_regular(values: np.ndarray, regular: np.ndarray, stored: np.ndarray) -> np.ndarray:
    """Return the `regular` axis if `values` differ from it only by the rounding of `stored`, and else `values`."""
    step = regular[1] - regular[0]
    rounding = 4 * _FLOAT32_EPS * float(np.nanmax(np.abs(stored)))
    single = stored.dtype.kind == "f" and stored.dtype.itemsize <= 4
    tolerance = max(_REGULAR_TOLERANCE * step, min(rounding, (_ROUNDED_SINGLE if single else _ROUNDED_DOUBLE) * step))
    return regular if np.abs(values - regular).max() <= tolerance else values


def _regularise(values: np.ndarray, stored: np.ndarray) -> np.ndarray:
    return (
        values if values.size < 3 else _snap_to_regular(values, np.linspace(values[0], values[-1], values.size), stored)
    )


def _finite_indices(values: np.ndarray, name: str) -> np.ndarray:
    placed = np.flatnonzero(np.isfinite(values))
    if not placed.size:
        raise InputError(f'The coordinate "{name}" holds no position. Assign it, or drop it to measure in cells.')
    return placed


def _duplicate_error(name: str, value: float) -> InputError:
    return InputError(
        f'The coordinate "{name}" holds {value:g} more than once. Keep one of each',
        InPython(f' with .drop_duplicates("{name}")'),
        ", or assign the right positions.",
    )


def ascending(stored: np.ndarray, name: str) -> tuple[np.ndarray, Order]:
    """Sort coordinates into strictly ascending float64 positions, and return these with their `Order`."""
    values = stored.astype(np.float64)
    placed = _finite_indices(values, name)
    source = placed[np.argsort(values[placed], kind="stable")]
    positions = values[source]
    if (same := np.flatnonzero(np.diff(positions) == 0)).size:
        raise _duplicate_error(name, positions[same[0]])
    target = np.full(values.size, -1)
    target[source] = np.arange(source.size)
    return _regularise(positions, stored), Order(source, target)


def latitudes(stored: np.ndarray, name: str) -> tuple[np.ndarray, Order]:
    """Sort latitudes as `ascending` does, and snap a row that misses a pole by rounding onto the pole."""
    positions, order = ascending(stored, name)
    tolerance = min(_SAME_DEGREES, _SAME_STEP_FRACTION * np.diff(positions).min(initial=1.0))
    if np.abs(positions).max() > 90 + tolerance:
        raise InputError(
            f'"{name}" is taken for latitude, but runs from {positions[0]:g} to {positions[-1]:g}. '
            "If it is not in degrees pass ",
            Argument("geometry", "plane"),
            "; if the axes are swapped, correct their attributes.",
        )
    return np.where(np.abs(positions) >= 90 - tolerance, np.copysign(90.0, positions), positions), order


def longitudes(stored: np.ndarray, name: str) -> tuple[np.ndarray, Order, bool]:
    """Sort and unwrap longitudes, and drop duplicates. Also return their `Order` and whether they circle the globe.

    A region starts at its western edge, wherever the file has its seam. A full circle starts at 0°.
    """
    values = stored.astype(np.float64)
    placed = _finite_indices(values, name)
    steps = np.diff(np.unique(values[placed]))
    tolerance = min(_SAME_DEGREES, _SAME_STEP_FRACTION * float(np.median(steps))) if steps.size else _SAME_DEGREES
    wrapped_values = (values + tolerance) % 360 - tolerance
    eastward = placed[np.argsort(wrapped_values[placed], kind="stable")]
    spacing = np.diff(wrapped_values[eastward])
    another_turn = np.abs(np.diff(values[eastward])) > 180
    is_first = np.concatenate([[True], (spacing > 0) & ~(another_turn & (spacing <= tolerance))])
    source = eastward[is_first]
    if 2 * source.size < placed.size:
        raise _duplicate_error(name, values[eastward[~is_first][0]])

    gaps = np.diff(wrapped_values[source], prepend=wrapped_values[source[-1]] - 360)
    circle = gaps.size > 2 and bool(gaps.max() <= _WIDEST_SEAM * np.sort(gaps)[-2])
    start = 0 if circle else int(gaps.argmax())
    target = np.full(values.size, -1)
    target[eastward] = (np.cumsum(is_first) - 1 - start) % source.size
    source = np.roll(source, -start)

    turns = np.round((wrapped_values[source] - values[source]) / 360) + (np.arange(source.size) >= source.size - start)
    positions = values[source] + 360 * (turns if circle else turns - turns[0])
    if circle:
        positions = _snap_to_regular(positions, positions[0] + np.arange(source.size) * (360 / source.size), stored)
    else:
        wrapped = positions[-1] > 360 and turns[0] != turns[-1]
        positions = _regularise(positions - 360 * wrapped, stored)
    return positions, Order(source, target, eastward[~is_first].tolist()), circle
