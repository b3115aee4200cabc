"""One component of a vector field in `compare`. Both components are filled together, and one is scored."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from kbr_grid.adapters.options import Options
from kbr_grid.adapters.vectors import VectorField, find_vector_fields
from kbr_grid.cf.grid.vector_frames import component_angle
from kbr_grid.cf.values.fields import Field
from kbr_grid.cf.values.vectors import find_pairs
from kbr_grid.methods.settings import Settings
from kbr_grid.pipeline.problem import Problem
from kbr_grid.pipeline.result import Result
from kbr_grid.pipeline.vectors.problem import VectorProblem


class ComponentProblem(NamedTuple):
    """The problem of a pair, and the number of the component that is scored."""

    pair: VectorProblem
    number: int

    @property
    def problem(self) -> Problem:
        return self.pair.components[self.number]

    def hide(self, cells: Any) -> ComponentProblem:
        """Hide both components at these samples, as a gap would."""
        x, y = (np.where(cells, values.dtype.type(np.nan), values) for values in self.pair.values)
        return self._replace(pair=self.pair.with_values(x, y))

    def without_knowledge(self) -> ComponentProblem:
        """Drop the time steps, the covariates and the sample errors, which only "auto" can use."""
        changes = {"steps": None, "covariates": (), "target_covariates": (), "sample_error": None}
        return self._replace(pair=self.pair.with_values(*self.pair.values, **changes))

    def solve(self, settings: Settings) -> Result:
        from kbr_grid.pipeline.solve import solve_vectors

        return solve_vectors(self.pair, settings)[self.number]


def find_scored_vectors(
    obj: xr.Dataset | xr.DataArray, fields: list[Field], periods: dict[Any, float | None], options: Options
) -> dict[Any, VectorField]:
    """Find the pair of each field that is a component. Of a named pair, one component may be scored by itself."""
    if named := [name for pair in find_pairs(obj, options.vectors or False) for name in pair.names]:
        fields = replace(options, variables=named).fields(obj)
        periods = {name: periods.get(name) for name in named}
    return {name: vector for vector in find_vector_fields(obj, fields, periods, options) for name in vector.pair.names}


def component_problems(
    obj: xr.Dataset, vector: VectorField, number: int, options: Options
) -> tuple[ComponentProblem, Any, Field]:
    """Return a component's degraded problem, its tidy values before that, and its degraded field. Poles are merged."""
    from kbr_grid.pipeline.vectors.frames import gather_pole_vectors

    angle = component_angle(obj, vector.fields[0].layout, vector.pair)
    degraded = vector.degrade(options)
    given, truth = (gather_pole_vectors(field_pair.problem(obj, options, angle)) for field_pair in (degraded, vector))
    return ComponentProblem(given, number), truth.values[number], degraded.fields[number]
