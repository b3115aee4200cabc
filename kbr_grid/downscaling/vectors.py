"""Vector components are downscaled in a frame that both grids share, and then rotated onto the target's axes.

That frame is the one that `regrid` uses. For a target in one polar cap it is that of the polar stereographic map.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from kbr_grid.adapters.options import Options
from kbr_grid.adapters.vectors import VectorField, select_pairs
from kbr_grid.cf.grid.layout import Layout
from kbr_grid.cf.labels.attributes import text
from kbr_grid.cf.output.vector_labels import label_direction
from kbr_grid.cf.values.vectors import VectorPair
from kbr_grid.core.vectors import rotate, rotate_errors
from kbr_grid.grids.polar_caps import cell_positions, polar_angle
from kbr_grid.regridding.vectors.pairs import Matched, warn_of_lone_component
from kbr_grid.regridding.vectors.rotation import Rotation


def _turn(layout: Layout, variables: Sequence[xr.Variable], angle: Any, turn: Any = rotate) -> list[xr.Variable]:
    """Rotate two variables with the same dims by a tidy angle."""
    if angle is None:
        return list(variables)
    parts = turn(*map(layout.tidy, variables), angle)
    return [
        variable.copy(deep=False, data=layout.restore_data(part, variable))
        for variable, part in zip(variables, parts, strict=True)
    ]


@dataclass(frozen=True, eq=False)
class PendingRotation:
    """What is left to do to a pair once it is on the target: `angle` takes it from the shared frame to the result's."""

    pair: VectorPair
    layout: Layout
    angle: Any
    along_grid: bool | None

    def turn_onto_target(self, variables: dict[Hashable, xr.Variable]) -> None:
        """Rotate and label the components among some variables, and their standard errors."""
        components = [variables[name] for name in self.pair.names]
        errors = [name for component in components for name in text(component, "ancillary_variables").split()]
        if errors:
            turned = _turn(self.layout, [variables[name] for name in errors], self.angle, rotate_errors)
            variables.update(zip(errors, turned, strict=True))
        for k, component in enumerate(_turn(self.layout, components, self.angle)):
            if self.along_grid is not None:
                label_direction(component, k, self.along_grid)
            variables[self.pair.names[k]] = component


def _angles(rotation: Rotation) -> tuple[Any, Any]:
    """Return the angles from the shared frame to the source's components and to the result's."""
    grids = rotation.remapping.pair
    if not (rotation.has_caps and np.nanmin(grids.target.y) * np.nanmax(grids.target.y) > 0):
        return rotation.source_angle, rotation.target_angle
    hemisphere = np.sign(np.nanmax(grids.target.y))
    source, target = (
        polar_angle(hemisphere, cell_positions(grid)[1], angle)
        for grid, angle in ((grids.source, rotation.source_angle), (grids.target, rotation.target_angle))
    )
    return source, target


def turn_to_shared_frame(
    obj: xr.Dataset | xr.DataArray, matched: Sequence[Matched], options: Options
) -> tuple[list[Matched], list[PendingRotation]]:
    """Return the variables with each pair in its shared frame, and the rotations that their results need."""
    by_name = {entry[0].name: entry for entry in matched}
    pairs = select_pairs(obj, dict.fromkeys(by_name), options)
    if options.vectors is None:
        for name in by_name.keys() - {name for pair in pairs for name in pair.names}:
            warn_of_lone_component(*by_name[name][:2])
    pending = []
    for pair in pairs:
        assert isinstance(obj, xr.Dataset)
        (first, remapping, _), (second, _, _) = (by_name[name] for name in pair.names)
        rotation = Rotation.of(first, remapping, pair)
        source_angle, target_angle = _angles(rotation)
        if source_angle is not None or target_angle is not None:
            fields = VectorField.of(obj, pair, first.field, second.field).fields
            turned = _turn(first.field.layout, [field.variable for field in fields], source_angle)
            for field, variable in zip(fields, turned, strict=True):
                source, *rest = by_name[field.name]
                by_name[field.name] = (replace(source, field=replace(field, variable=variable)), *rest)  # type: ignore[assignment]
        angle = None if target_angle is None else -target_angle
        pending.append(PendingRotation(pair, remapping.target.layout, angle, rotation.along_grid))
    return list(by_name.values()), pending
