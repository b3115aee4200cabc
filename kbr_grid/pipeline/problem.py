"""The input of `solve`: the samples, what else is known about them, and the cells to estimate."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from kbr_grid.grids.grid import Grid
from kbr_grid.grids.ordering import is_lazy
from kbr_grid.pipeline.circle import Circle
from kbr_grid.pipeline.members import Draws
from kbr_grid.pipeline.tasks import Chunks


class Steps(NamedTuple):
    """The slice axis along which the slices form a series, and the distinct times of its steps, in any order."""

    axis: int
    times: np.ndarray
    cycles: tuple[float, ...] = ()
    """The periods that the series might show, in the units of the times."""
    circle: float = 0.0
    """For a climatology, the length after which time wraps round. Otherwise 0."""


@dataclass(frozen=True, eq=False)
class Problem:
    """One variable to estimate on `grid`, from samples in the grid's own cells or at stations.

    All arrays are in tidy order, and are NumPy or dask arrays. Their leading axes count the slices.
    """

    values: Any
    """The samples, with NaN at the gaps: (*slices, rows, columns), or (*slices, stations) if `points` is given."""
    grid: Grid
    domain: Any = None
    """True at the cells to estimate. It broadcasts to `shape`, and None stands for every cell."""
    sample_error: Any = None
    """The known standard deviation of each sample. It broadcasts to `values`."""
    covariates: tuple[Any, ...] = ()
    """Each covariate at the samples. They broadcast to `values`."""
    steps: Steps | None = None
    circle: Circle | None = None
    """The range of the values, if they are angles."""
    label: str = "the field"
    """The name of the variable in warnings."""
    warns: bool = True
    """False for a repeated estimate, such as a fold of cross-validation, whose samples need no second warning."""
    signed: bool | None = None
    """Whether the quantity can be negative, or None if its labels do not tell."""
    draws: Draws = field(default_factory=Draws)
    """The source of the random numbers for `realizations`."""

    points: np.ndarray | None = None
    """The (y, x) positions of the stations, in the grid's coordinates."""
    target_covariates: tuple[Any, ...] = ()
    """For stations: each covariate at the cells. They broadcast to `shape`."""
    target_chunks: Chunks | None = None
    """For stations: the chunks of a lazy result. Gridded samples give the result their own chunks."""

    @property
    def on_grid(self) -> bool:
        """Whether the samples lie in the cells of the grid, and not at stations."""
        return self.points is None

    @property
    def slices(self) -> tuple[int, ...]:
        """The sizes of the slice axes."""
        return tuple(self.values.shape[: -2 if self.on_grid else -1])

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the estimate."""
        return (*self.slices, *self.grid.shape)

    @property
    def chunks(self) -> Chunks | None:
        """The chunks of the estimate, or None if it is computed in memory."""
        if not self.on_grid:
            return self.target_chunks
        return self.values.chunks if is_lazy(self.values) and self.values.size else None

    def load(self) -> Problem:
        """Return the problem with all its arrays in memory."""
        return replace(
            self,
            values=np.asarray(self.values),
            grid=Grid(np.asarray(self.grid.y), np.asarray(self.grid.x), self.grid.space),
            domain=None if self.domain is None else np.asarray(self.domain),
            sample_error=None if self.sample_error is None else np.asarray(self.sample_error),
            covariates=tuple(map(np.asarray, self.covariates)),
            target_covariates=tuple(map(np.asarray, self.target_covariates)),
        )
