"""What the bases of `solve` share for `realizations`: each slice's random numbers, and the members' tasks.

The members of a tile are drawn in batches, which share each patch's factorisation. Each member is a block of its own.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from kbr_grid.methods.settings import Settings
from kbr_grid.methods.simulation.keys import BATCH, PER_HASH, Draw, key_of
from kbr_grid.pipeline.tasks import Chunks, Index, Output, Task

if TYPE_CHECKING:  # These load numba, which importing the package must not.
    from kbr_grid.grids.tile_data import HaloSamples
    from kbr_grid.methods.model import Model, Targets

BATCH_VALUES = 5_000_000
"""A task draws about this many values at most, which bounds its memory."""


class Draws(NamedTuple):
    """What sets a problem's random numbers apart from those of other variables, and each slice's from the others'."""

    labels: tuple[str, ...] = ()
    """Those of the whole problem, such as the name of its variable."""
    slice_keys: np.ndarray | None = None
    """An integer for each slice, made from its coordinates. By default the slices are numbered."""
    series_keys: Any = 0
    """This and the next four correlate the steps of a series, as in `Draw`. They broadcast to the slices."""
    time: Any = 0.0
    persistent_share: Any = 0.0
    timescale: Any = 1.0
    lasting_share: Any = 0.0

    def stream(self, label: object) -> Draws:
        """Return independent numbers for a problem that is derived from this one, such as one of its components."""
        return self._replace(labels=(*self.labels, str(label)))

    def for_slices(self, slices: tuple[int, ...]) -> np.ndarray:
        """Return `slice_keys`, or their default."""
        given = np.arange(np.prod(slices, dtype=int)).reshape(slices) if self.slice_keys is None else self.slice_keys
        return np.broadcast_to(given, slices)

    def _hash(self, seed: int, keys: np.ndarray) -> np.ndarray:
        hashed = [key_of(seed, *self.labels, key) for key in keys.ravel().tolist()]
        return np.array(hashed, np.int64).reshape(keys.shape)

    def keys(self, seed: int, slices: tuple[int, ...]) -> np.ndarray:
        """Return the key of each slice's `Draw`."""
        return self._hash(seed, self.for_slices(slices))

    def as_series(self, slices: tuple[int, ...], axis: int) -> Draws:
        """Return these draws with keys that the steps along an axis share, and that differ along the other axes."""
        keys = self.for_slices(slices)
        first_step = keys.take([0], axis)
        return self._replace(slice_keys=keys, series_keys=first_step ^ first_step.flat[0])

    def table(self, seed: int, slices: tuple[int, ...]) -> np.ndarray:
        """Return the `Draw` of each slice as an array of records, which tasks can read in blocks."""
        table = np.empty(slices, list(zip(Draw._fields, ("i8", "i8", "f8", "f8", "f8", "f8"), strict=True)))
        series_keys = self.stream("series")._hash(seed, np.asarray(self.series_keys))
        memory = (self.time, self.persistent_share, self.timescale, self.lasting_share)
        columns = (self.keys(seed, slices), series_keys, *memory)
        for name, column in zip(Draw._fields, columns, strict=True):
            table[name] = column
        return table


def draws_of(table: np.ndarray) -> list[Draw]:
    """Return the `Draw` of each slice in a block of `Draws.table`."""
    return [Draw(*record) for record in np.ravel(table).tolist()]


def member_batches(count: int, cells: int, first: int = 0, values: int = BATCH_VALUES) -> list[range]:
    """Divide `count` members, numbered from `first`, among tasks that each draw about `values` values at most."""
    size = int(np.clip(values // max(cells, 1) // PER_HASH * PER_HASH, PER_HASH, BATCH))
    return [range(first, first + count)[start : start + size] for start in range(0, count, size)]


def describe_members(
    tiles: Mapping[Index, Callable[[range], Task]],
    settings: Settings,
    chunks: Chunks,
    dtype: Any,
    values: int = BATCH_VALUES,
) -> Output:
    """Describe the members of an estimate in these chunks, with one member in each block.

    `tiles` gives, for each block of the estimate, the task that draws some members of it, along a new first axis.
    """
    count, first = settings.realizations or 0, settings.first_member
    cells = int(np.prod([max(sizes, default=1) for sizes in chunks]))
    tasks: dict[Index, Task] = {}
    for members in member_batches(count, cells, first, values):
        for index, describe in tiles.items():
            batch = describe(members)
            tasks |= {(member - first, *index): Task(None, _take, batch, k) for k, member in enumerate(members)}
    return Output(tasks, ((1,) * count, *chunks), dtype)


def _take(batch: np.ndarray, member: int) -> np.ndarray:
    """Return a copy of one member, since a view would keep its whole batch in memory."""
    return batch[member].copy()


def draw_at_cells(
    model: Model,
    targets: Targets,
    layers: tuple[np.ndarray, np.ndarray],
    settings: Settings,
    draw: Draw,
    members: range,
    around: HaloSamples | None = None,
) -> np.ndarray:
    """Return (members, targets) values within the bounds. `layers` are the tile's estimate and standard error."""
    from kbr_grid.methods.model import Cells
    from kbr_grid.methods.simulation.members import simulate_members

    cells = targets.where
    assert isinstance(cells, Cells)
    mean, error = (layer[cells.rows, cells.columns].astype(np.float64) for layer in layers)
    values = simulate_members(model, targets, mean, error, draw, members, around)
    return values if settings.bounds == (None, None) else np.clip(values, *settings.bounds)
