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
    series: Draw | None = None
    """For one step of a series: how its numbers are correlated with those of other steps. Its `key` is not used."""

    def stream(self, label: object) -> Draws:
        """Return independent numbers for a problem that is derived from this one, such as one of its components."""
        series = None if self.series is None else self.series.stream(label)
        return self._replace(labels=(*self.labels, str(label)), series=series)

    def keys(self, seed: int, slices: tuple[int, ...]) -> np.ndarray:
        """Return the key of each slice's `Draw`."""
        given = np.arange(np.prod(slices, dtype=int)).reshape(slices) if self.slice_keys is None else self.slice_keys
        keys = [key_of(seed, *self.labels, key) for key in np.broadcast_to(given, slices).ravel().tolist()]
        return np.array(keys, np.int64).reshape(slices)


def draws_of(keys: np.ndarray, series: Draw | None) -> list[Draw]:
    """Return the `Draw` of each slice in a block of `Draws.keys`."""
    return [(series or Draw(0))._replace(key=key) for key in np.ravel(keys).tolist()]


def member_batches(count: int, cells: int) -> list[range]:
    """Divide the members among tasks that each draw them at this many cells."""
    size = int(np.clip(BATCH_VALUES // max(cells, 1) // PER_HASH * PER_HASH, PER_HASH, BATCH))
    return [range(start, min(start + size, count)) for start in range(0, count, size)]


def describe_members(
    tiles: Mapping[Index, Callable[[range], Task]], count: int, chunks: Chunks, dtype: Any, cells: int | None = None
) -> Output:
    """Describe the members of an estimate in these chunks, with one member in each block.

    `tiles` gives, for each block of the estimate, the task that draws some members of it, along a new first axis.
    """
    cells = int(np.prod([max(sizes, default=1) for sizes in chunks])) if cells is None else cells
    tasks = {}
    for members in member_batches(count, cells):
        for index, describe in tiles.items():
            batch = describe(members)
            tasks |= {(member, *index): Task(None, _take, batch, k) for k, member in enumerate(members)}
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
