"""The input of `solve_vectors`: the problems of two components, and the axes that they point along."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kbr_grid.pipeline.problem import Problem
from kbr_grid.pipeline.result import Result

Results = tuple[Result, Result]

REPORT = {
    "rotational_share": "share of the variance between nearby samples that is rotational and not divergent",
    "vector_weight": "mean weight of the co-kriging of both components, beside the kriging of each alone",
}
"""The entries that the report on a component gains under `auto`, with their long names."""


@dataclass(frozen=True, eq=False)
class VectorProblem:
    """Two problems with the same grid, domain and stations. A row of cells on a pole is not yet merged into one.

    The angles are in radians, anticlockwise from the grid's own frame to the first component. That frame is east and
    north in the grid's latitude and longitude, or +x and +y on a plane. None stands for 0 everywhere.
    """

    components: tuple[Problem, Problem]
    angle: Any = None
    """The (rows, columns) angle of the components at the cells."""
    station_angle: Any = None
    """For stations: the angle of the components that each one measures."""

    @property
    def first(self) -> Problem:
        return self.components[0]

    @property
    def sample_angle(self) -> Any:
        return self.angle if self.first.on_grid else self.station_angle

    @property
    def values(self) -> tuple[Any, Any]:
        return self.components[0].values, self.components[1].values

    def with_values(self, first: Any, second: Any, **changes: Any) -> VectorProblem:
        """Return the problem with other samples, and with the same `changes` to both components."""
        one, other = self.components
        return replace(
            self, components=(replace(one, values=first, **changes), replace(other, values=second, **changes))
        )

    def load(self) -> VectorProblem:
        """Return the problem with all its arrays in memory."""
        angle = None if self.angle is None else np.asarray(self.angle)
        return VectorProblem((self.components[0].load(), self.components[1].load()), angle, self.station_angle)
