"""Unstructured meshes: where the cells along one dim lie, and what shape the file gives them."""

from __future__ import annotations

import math
import warnings
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import xarray as xr

from kbr_grid.cf.labels.attributes import decode_variable, is_time, text
from kbr_grid.cf.labels.units import degrees_in, metres_in
from kbr_grid.core.errors import InputError, InputWarning
from kbr_grid.grids.positions import mask_invalid_positions
from kbr_grid.remap.geometry.cells import NO_CORNER, Polygons, Rings, latitude_and_longitude, onto_surface, vectors
from kbr_grid.remap.geometry.folding import in_rows
from kbr_grid.remap.geometry.outlines import in_cyclic_order, lie_around

Names = tuple[Hashable, Hashable]
"""The variables of y and x."""

# This is a right angle in radians, with room for single-precision rounding.
_QUARTER_TURN = math.pi / 2 + 1e-6


def numbers_of(variable: xr.Variable) -> np.ndarray:
    """Load and unpack a variable of the grid, dropping any time dim along which concatenated files repeat it."""
    variable = decode_variable(variable.to_base_variable())
    if variable.ndim > 1:
        variable = variable.isel({dim: 0 for dim in variable.dims if is_time(dim)})
    return variable.compute(scheduler="synchronous").values.astype(np.float64)


@dataclass(frozen=True)
class Connectivity:
    """A variable that lists the `nodes` of each face along `face_dim`, counting from `start` if that is stated."""

    name: Hashable
    face_dim: Hashable
    nodes: Names
    start: int | None
    counts: Hashable | None = None
    """The variable with each face's number of nodes, if the rest of its list is not marked as missing."""


@dataclass(frozen=True, eq=False)
class Mesh:
    """The cells along `dim`, among the `variables` of a Dataset. Nothing is read until it is asked for.

    Their centres are `positions`, or else the means of their nodes. Their shapes come from CF's `vertices`, or from
    `faces`: at the `location` "node" they are the cells around the faces' nodes.
    """

    variables: Mapping[Hashable, xr.Variable]
    dim: Hashable
    sphere: bool
    positions: Names | None
    vertices: Names | None = None
    faces: Connectivity | None = None
    location: Literal["face", "node"] = "face"
    topology: Hashable | None = None
    """UGRID's variable that describes the mesh."""
    bare_radians: bool = False
    """Whether this model writes radians and need not say so."""
    is_stations: bool = False
    """Whether the file says, or the dim's name suggests, that these are observations and not cells."""

    @property
    def states_cells(self) -> bool:
        return self.vertices is not None or self.faces is not None

    @property
    def size(self) -> int:
        name = self.faces.name if self.positions is None and self.faces else self._placing[0]
        return self.variables[name].sizes[self.dim]

    @property
    def _placing(self) -> Names:
        """The variables whose units are the mesh's."""
        if self.positions is not None:
            return self.positions
        assert self.faces is not None
        return self.faces.nodes

    @property
    def units(self) -> str:
        """The units of x and y on a plane."""
        return "" if self.sphere else text(self.variables[self._placing[1]], "units")

    @property
    def describing(self) -> list[Hashable]:
        """The variables that make up the mesh."""
        names: list[Hashable | None] = [*(self.positions or ()), *(self.vertices or ()), self.topology]
        if self.faces is not None:
            names += [self.faces.name, *self.faces.nodes, self.faces.counts]
        if self.topology is not None:
            attrs = self.variables[self.topology].attrs
            listing = [key for key in attrs if str(key).endswith(("_coordinates", "_connectivity"))]
            names += [name for key in listing for name in str(attrs[key]).split()]
        names += [text(self.variables[name], "bounds") for name in names if name in self.variables]
        return [name for name in dict.fromkeys(names) if name in self.variables]

    def _read(self, names: Names, described_by: Names | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Read a pair of positions in degrees, or in the units of x. Bounds without units take their centres'."""
        y, x = (numbers_of(self.variables[name]) for name in names)
        y_units, x_units = (
            text(self.variables[name], "units") or text(self.variables[other], "units")
            for name, other in zip(names, described_by or names, strict=True)
        )
        if not self.sphere:
            y_metres = metres_in(y_units)
            x_metres = metres_in(x_units)
            return mask_invalid_positions(y * (y_metres / x_metres if y_metres and x_metres else 1), x, sphere=False)
        if self.bare_radians and not y_units and not (np.abs(y[np.abs(y) <= 90]) > _QUARTER_TURN).any():
            return mask_invalid_positions(np.degrees(y), np.degrees(x), sphere=True)
        return mask_invalid_positions(y * degrees_in(y_units), x * degrees_in(x_units), sphere=True)

    def _face_nodes(self, faces: Connectivity) -> tuple[np.ndarray, np.ndarray]:
        """Return the nodes as `vectors`, and their numbers for each face."""
        nodes = vectors(*self._read(faces.nodes), self.sphere)
        listed = numbers_of(self.variables[faces.name].transpose(faces.face_dim, ...))
        # An index that equals the number of nodes shows that the list counts from 1.
        start = int(np.nanmax(listed) == len(nodes)) if faces.start is None else faces.start
        listed -= start
        exists = listed >= 0
        if faces.counts is not None:
            exists &= np.arange(listed.shape[1]) < numbers_of(self.variables[faces.counts])[:, None]
        if (listed[exists] >= len(nodes)).any():
            raise InputError(
                f'"{faces.name}" lists node {listed[exists].max() + start:.0f}, but "{faces.nodes[0]}" has only '
                f"{len(nodes)}, counted from {start}. Correct its start_index; or if the mesh was cut, use the "
                "whole one, with a mask."
            )
        return nodes, np.where(exists, listed, NO_CORNER).astype(np.int64)

    @cached_property
    def centres(self) -> tuple[np.ndarray, np.ndarray]:
        """The cells' y and x, in degrees on the sphere. They are NaN for a cell that has no position."""
        if self.positions is not None:
            y, x = self._read(self.positions)
        else:
            assert self.faces is not None
            nodes, corners = self._face_nodes(self.faces)
            middle = onto_surface(np.where(corners[..., None] >= 0, nodes[corners], 0).sum(axis=1), self.sphere)
            y, x = latitude_and_longitude(middle) if self.sphere else (middle[:, 1], middle[:, 0])
        if np.isnan(y).all():
            raise InputError(
                f'"{self._placing[0]}" and "{self._placing[1]}" give no place along "{self.dim}" a position. '
                "Check their values and units, and that latitude and longitude are not swapped."
            )
        return y, x

    def _stated_cells(self) -> Polygons | None:
        """Return the cells as the file gives them, if it does."""
        if self.vertices is not None and (self.faces is None or self.location == "face"):
            flipped = self.variables[self.vertices[0]].dims[-1] == self.dim
            y, x = (numbers.T if flipped else numbers for numbers in self._read(self.vertices, self.positions))
            return Polygons.of_vertices(vectors(y, x, self.sphere), self.sphere)
        if self.faces is None:
            return None
        nodes, corners = self._face_nodes(self.faces)
        polygons = Polygons.of(nodes, corners, self.sphere)
        if self.location == "node":
            from kbr_grid.remap.geometry.triangles import median_dual

            return median_dual(nodes, polygons.corners, self.sphere)
        return polygons if polygons.owner.size else None

    @cached_property
    def rings(self) -> Rings | None:
        """The cells, if the centres are those of a reduced grid."""
        from kbr_grid.remap.geometry.rings import rings_of

        return rings_of(*self.centres) if self.sphere and not np.isnan(self.centres[0]).any() else None

    @cached_property
    def cells(self) -> Polygons | Rings:
        """The cells as the file gives them, or else as their centres suggest."""
        stated = self._stated_cells()
        if stated is not None and lie_around(stated, *self.centres):
            return in_cyclic_order(stated)
        if stated is not None:
            message = (
                f'The vertices of the cells along "{self.dim}" do not lie around their centres, so the cells are '
                "inferred from the centres. Check the vertices' units, and that they are those of this mesh."
            )
            warnings.warn(InputWarning(message), stacklevel=2)
        from kbr_grid.remap.geometry.triangles import Triangulation

        return self.rings or Triangulation.of(vectors(*self.centres, self.sphere), self.sphere).cells()

    @cached_property
    def in_rows(self) -> np.ndarray:
        """The cells' numbers in a 2-D array in which neighbours lie near each other. Its last row may end in -1."""
        return in_rows(*self.centres, self.sphere)
