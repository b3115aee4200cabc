"""Taking vectors from the source's axes to the target's, through a linear operator for scalars.

The components are rotated into a frame that both grids share, regridded, and rotated onto the target's axes. That
frame is east and north, or the grids' own if they have the same coordinates. Towards a pole it gives way to the axes of
the polar stereographic map, in which a flow across the pole is uniform.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from kbr_grid.cf.grid.vector_frames import frame_axis_angle, warn_of_assumed_frame
from kbr_grid.cf.values.vectors import VectorPair
from kbr_grid.core.vectors import rotate, rotate_errors
from kbr_grid.grids.polar_caps import cap_weight, cell_positions, polar_angle, reaches_a_cap
from kbr_grid.regridding.remapping import Remapping
from kbr_grid.regridding.sources import Source

Regrid = Callable[[Any], Any]


@dataclass(frozen=True, eq=False)
class Rotation:
    """The tidy angles from the shared frame to the source's components and to the result's. None stands for 0."""

    remapping: Remapping
    source_angle: Any
    target_angle: Any
    along_grid: bool | None
    """Whether the result's components lie along the target's axes, or None if no grid's axes differ from east."""

    @classmethod
    def of(cls, source: Source, remapping: Remapping, pair: VectorPair) -> Rotation:
        """Find the angles, and warn if the source's frame has to be assumed."""
        source_axis, target_axis = frame_axis_angle(source.frame), frame_axis_angle(remapping.target)
        if source_axis is not None:
            warn_of_assumed_frame(pair)
        if remapping.pair.same_frame and source.frame.layout.kind != "geographic":
            angle = None if pair.along_grid or source_axis is None else -source_axis
            return cls(remapping, angle, None, None if source_axis is None else True)
        is_turned = source_axis is not None or target_axis is not None
        along_grid = target_axis is not None if is_turned else None
        return cls(remapping, source_axis if pair.along_grid else None, target_axis, along_grid)

    @property
    def turns(self) -> bool:
        return self.source_angle is not None or self.target_angle is not None

    @property
    def has_caps(self) -> bool:
        return reaches_a_cap(self.remapping.pair.target)

    def _turn_onto_target(self, x: Any, y: Any, turn: Callable[..., tuple[Any, Any]]) -> tuple[Any, Any]:
        return turn(x, y, None if self.target_angle is None else -self.target_angle)

    def regrid_errors(self, x: Any, y: Any, operator: Regrid) -> tuple[Any, Any]:
        """Regrid the standard errors of two components."""
        x, y = map(operator, rotate_errors(x, y, self.source_angle))
        return self._turn_onto_target(x, y, rotate_errors)

    def regrid_values(self, x: Any, y: Any, operator: Regrid) -> tuple[Any, Any]:
        """Regrid two components."""
        east, north = map(operator, rotate(x, y, self.source_angle))
        if self.has_caps:
            grids = self.remapping.pair
            polar = map(operator, rotate(x, y, polar_angle(*cell_positions(grids.source), self.source_angle)))
            lat, lon = cell_positions(grids.target)
            weight = cap_weight(lat).astype(east.dtype)
            in_caps = rotate(next(polar), next(polar), -polar_angle(lat, lon, None))
            east, north = (part + weight * (other - part) for part, other in zip((east, north), in_caps, strict=True))
        return self._turn_onto_target(east, north, rotate)
