"""Converting a labelled pair of components to its `VectorProblem`, and labelling its results."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from kbr_grid.adapters.degrade import degrade_field
from kbr_grid.adapters.gridded import field_problem, restore_layer
from kbr_grid.adapters.options import Options
from kbr_grid.adapters.progress import progress_bar
from kbr_grid.cf.grid.vector_frames import check_colocated, component_angle
from kbr_grid.cf.labels.axes import quoted
from kbr_grid.cf.values.fields import Field
from kbr_grid.cf.values.vectors import VectorPair, find_pairs, scalars_unless_named
from kbr_grid.core.errors import Argument, InputError
from kbr_grid.pipeline.result import Layer, Result
from kbr_grid.pipeline.vectors.problem import Results, VectorProblem


def select_pairs(
    obj: xr.Dataset | xr.DataArray, periods: Mapping[Any, float | None], options: Options
) -> list[VectorPair]:
    """Find the pairs among the variables being worked on, which are the keys of `periods`. Angles are in no pair."""
    is_transformed = options.settings.transform is not None
    among = [name for name, period in periods.items() if not period and not is_transformed]
    pairs = find_pairs(obj, options.vectors, among)
    for pair in pairs:
        if absent := [name for name in pair.names if name not in periods]:
            raise InputError(
                Argument("vectors"),
                f" names {quoted(absent)}, which is not among the variables being rebuilt. Name both components in ",
                Argument("variables"),
                ".",
            )
        if any(name not in among for name in pair.names):
            raise InputError(
                Argument("transform" if is_transformed else "circular"),
                f" cannot apply to the components {pair.label}, which must keep their signs and add as vectors. "
                "Rebuild the other variables in a call of their own.",
            )
    return pairs


@dataclass(frozen=True, eq=False)
class VectorField:
    """Two fields on the same cells, with the same order of dims, chunks and mask, whose poles are not merged."""

    pair: VectorPair
    fields: tuple[Field, Field]
    dims: tuple[tuple[Hashable, ...], ...]
    """The order in which the user keeps each component's dims."""

    @classmethod
    def of(cls, obj: xr.Dataset, pair: VectorPair, first: Field, second: Field) -> VectorField:
        """Align two fields. A cell is inside the mask if it is so for either component."""
        check_colocated(obj, pair, [first.layout, second.layout])
        dims = first.variable.dims
        variables = [first.variable, second.variable.transpose(*dims)]
        if chunks := variables[0].chunksizes or variables[1].chunksizes:
            variables = [variable.chunk(chunks) for variable in variables]
        inside = first.inside
        if inside is not None and second.inside is not None:
            inside = xr.Variable(dims, inside.data | second.inside.transpose(*dims).data)
        x, y = (
            replace(field, variable=variable, layout=first.layout, inside=inside, merges_poles=False)
            for field, variable in zip((first, second), variables, strict=True)
        )
        return cls(pair, (x, y), (dims, second.variable.dims))

    def degrade(self, options: Options) -> VectorField:
        """Apply `frac` and `noise`. Both components lose the same cells, and each vector keeps its direction."""
        x, y = (degrade_field(field, options.degradation, options.along) for field in self.fields)
        return replace(self, fields=(x, y))

    def problem(self, obj: xr.Dataset, options: Options, angle: Any) -> VectorProblem:
        """Return the problem, for components at this `component_angle`."""
        x, y = (field_problem(obj, field, options, None) for field in self.fields)
        return VectorProblem((x, y), angle)

    def reorder(self, component: int, data: Any) -> Any:
        """Put an array with the dims of the aligned fields, after any others, in a component's own order."""
        aligned = self.fields[component].variable.dims
        extra = data.ndim - len(aligned)
        return data.transpose([*range(extra), *(extra + aligned.index(dim) for dim in self.dims[component])])


def solve_vectors_with_bar(problem: VectorProblem, options: Options, label: str) -> Results:
    """Solve a pair, with a progress bar for work in memory if the options want one."""
    from kbr_grid.pipeline.solve import solve_vectors

    with progress_bar(label, options.progress if problem.first.chunks is None else False) as progress:
        return solve_vectors(problem, options.settings, progress)


def find_vector_fields(
    obj: xr.Dataset | xr.DataArray, fields: Sequence[Field], periods: Mapping[Any, float | None], options: Options
) -> list[VectorField]:
    """Find the pairs that can be filled together. Staggered ones are an error if named, and else stay scalars."""
    by_name = {field.name: field for field in fields}
    vector_fields = []
    for pair in select_pairs(obj, {name: periods[name] for name in by_name}, options):
        assert isinstance(obj, xr.Dataset)
        with scalars_unless_named(pair.names, pair.named):
            vector_fields.append(VectorField.of(obj, pair, by_name[pair.x], by_name[pair.y]))
    return vector_fields


def fill_vector_field(obj: xr.Dataset, vector: VectorField, options: Options) -> dict[Hashable, Result]:
    """Fill a pair, and return each component's result in the user's own order."""
    vector = vector.degrade(options)
    angle = component_angle(obj, vector.fields[0].layout, vector.pair)
    results = solve_vectors_with_bar(vector.problem(obj, options, angle), options, vector.pair.label)

    def restore(component: int) -> Result:
        def restore_one(layer: Layer, tidy: Any) -> Any:
            return vector.reorder(component, restore_layer(vector.fields[component], options, layer, tidy))

        result = results[component].map(restore_one)
        return result.updated(**reorder_report(vector, component, result.report))

    return {name: restore(component) for component, name in enumerate(vector.pair.names)}


def reorder_report(vector: VectorField, component: int, report: Mapping[str, Any]) -> dict[str, Any]:
    """Put the entries of a report in the order of a component's own slice dims."""
    aligned = vector.fields[component].slice_dims
    axes = [aligned.index(dim) for dim in vector.dims[component] if dim in aligned]
    return {name: np.transpose(column, axes) for name, column in report.items()}
