"""Weights that were made beforehand, with their masks, and how later fields are matched with them."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from kbr_grid.adapters.options import Options
from kbr_grid.cf.grid.frames import Frame
from kbr_grid.cf.labels.axes import Labels, quoted
from kbr_grid.cf.mesh.conventions import meshes_of
from kbr_grid.cf.mesh.frames import Folding, MeshFrame, describe_mesh
from kbr_grid.cf.mesh.meshes import Mesh
from kbr_grid.cf.output.on_grid import mapping_of
from kbr_grid.cf.output.provenance import Gridded
from kbr_grid.cf.values.fields import checked_object
from kbr_grid.cf.values.masks import Mask
from kbr_grid.core.errors import Argument, InputError
from kbr_grid.regridding.dispatch import Reports, detach, grid_key, new_remappings, regrid_fields
from kbr_grid.regridding.grids.descriptions import check_uuid, with_dims_of
from kbr_grid.regridding.grids.same_grid import same_stored_cells, same_tidy_cells
from kbr_grid.regridding.remapping import Remapping
from kbr_grid.regridding.schemes import FOR_CATEGORIES, Scheme
from kbr_grid.regridding.selection import Labelled, refuse_mesh_without_positions, select_variables, source_meshes
from kbr_grid.regridding.sources import Source
from kbr_grid.regridding.target_masks import mask_for_target
from kbr_grid.regridding.targets import Target, main_mesh
from kbr_grid.regridding.weights.masks import (
    ANY_VARIABLE,
    kept_masks,
    on_frame,
    with_mask,
)
from kbr_grid.remap.apply import tiles
from kbr_grid.remap.apply.stored_order import Numbering, renumber
from kbr_grid.remap.plans import SparsePlan
from kbr_grid.remap.schemes.conservative import ONE, Areas, Factors


def to_stored(frame: Frame) -> Numbering:
    """Return the renumbering from a frame's tidy order to its stored order."""
    return Numbering(frame.tidy_numbers(), frame.stored_numbers().ravel())


def _between(old: Frame, new: Frame) -> Numbering:
    """Return the renumbering from one frame's tidy order to that of another that stores the same cells."""
    if old is new:
        same = np.arange(np.prod(old.layout.grid.shape))
        return Numbering(same, same)
    old_numbering = to_stored(old)
    new_numbering = to_stored(new)
    return Numbering(
        np.append(old_numbering.old, -1)[new_numbering.new], np.append(new_numbering.old, -1)[old_numbering.new]
    )


def _reorder_cells(tidy: np.ndarray, numbering: Numbering, frame: Frame) -> np.ndarray:
    flat = np.asarray(tidy).reshape(*tidy.shape[:-2], -1)
    return numbering.values(flat).reshape(*tidy.shape[:-2], *frame.layout.grid.shape)


@dataclass(frozen=True, eq=False)
class FixedWeights:
    """A remapping with the masks on its two grids, and the arguments by which its source was read.

    `source_masks` has one mask for `ANY_VARIABLE`, or one for each variable's name.
    """

    remapping: Remapping
    source_masks: dict[str, xr.DataArray] = field(default_factory=dict)
    target_mask: xr.DataArray | None = None
    reading: dict[str, Any] = field(default_factory=dict)
    """`dims`, `periodic` and `geometry`, and the name of the `mask`."""
    _reordered: list[FixedWeights] = field(default_factory=list, init=False)

    @classmethod
    def of(cls, source: Labelled, target: Target, options: Options, scheme: Scheme) -> FixedWeights:
        frame = main_frame(source, options)
        (remapping,) = new_remappings([frame], target, options, scheme)
        reading = {key: getattr(options, key) for key in ("dims", "periodic", "geometry")}
        reading["mask"] = options.mask if isinstance(options.mask, str) else None
        masks = kept_masks(source, remapping, options)
        return cls(detach(remapping.with_all_weights()), *masks, reading)

    def in_order_of(self, source: Frame, target: Frame) -> FixedWeights:
        """Renumber the weights for frames that store the same cells in another tidy order."""
        old = self.remapping
        source_numbering = _between(old.source, source)
        target_numbering = _between(old.target, target)
        weights = tiles.whole_weights(old.plan).each(
            partial(renumber, source=source_numbering, target=target_numbering)
        )
        plan = SparsePlan(weights, source.layout.grid.shape, target.layout.grid.shape)

        def factors(given: Factors, numbering: Numbering, frame: Frame) -> Factors:
            return _reorder_cells(np.multiply(*given), numbering, frame), ONE

        def mask(given: xr.DataArray, numbering: Numbering, frame: Frame) -> xr.DataArray:
            return xr.DataArray(_reorder_cells(given.values, numbering, frame), given.coords, given.dims)

        def areas() -> Areas:
            assert old.areas is not None
            return Areas(
                factors(old.areas.source, source_numbering, source),
                factors(old.areas.target, target_numbering, target),
                factors(old.areas.covered, target_numbering, target),
            )

        return FixedWeights(
            replace(old, source=source, target=target, plan=plan, find_areas=None if old.find_areas is None else areas),
            {name: mask(given, source_numbering, source) for name, given in self.source_masks.items()},
            None if self.target_mask is None else mask(self.target_mask, target_numbering, target),
            self.reading,
        )

    def with_target(self, target: Frame) -> FixedWeights | None:
        """Adopt the names and labels of a frame on the target's cells. Return None if it has other cells."""
        old = self.remapping
        if same_tidy_cells(old.target, target):
            fixed = self
        elif same_stored_cells(old.target, target):
            fixed = self.in_order_of(old.source, target)
        else:
            return None
        remapping = replace(fixed.remapping, target=target, mapping=mapping_of(target) or old.mapping)
        return replace(fixed, remapping=remapping)

    def _for(self, frame: Frame) -> FixedWeights:
        """Return the weights in the tidy order of a field's frame."""
        for candidate in (self, *self._reordered):
            if same_tidy_cells(candidate.remapping.source, frame):
                return candidate
        source = self.remapping.source
        if not same_stored_cells(source, frame):
            raise InputError(
                f"{frame.label[0].upper()}{frame.label[1:]} is on another grid than the weights were made for: it has "
                f"{describe(frame)}, and they take {describe(source)}. Make weights for its grid, or name the "
                "variables that they suit with ",
                Argument("variables"),
                ".",
            )
        reordered = self.in_order_of(frame, self.remapping.target)
        self._reordered[:] = [reordered]
        return reordered

    def _source_mask(self, name: Hashable) -> xr.DataArray | None:
        masks = self.source_masks
        if not masks or name == self.reading.get("mask"):
            return None
        if ANY_VARIABLE not in masks and str(name) not in masks:
            raise InputError(
                f'The weights have an "observed" mask for each of {quoted(masks)}, and none for "{name}". Make them '
                "from a source that holds it, or with one mask for all."
            )
        return masks.get(ANY_VARIABLE, masks.get(str(name)))

    def match(self, sources: list[Source], mask: Mask) -> list[tuple[Source, Remapping, Mask]]:
        """Pair each source with its weights and masks. A `mask` of the call replaces the masks that are kept."""
        by_grid: dict[tuple[object, ...], FixedWeights] = {}
        matched: list[tuple[Source, Remapping, Mask]] = []
        for source in sources:
            if grid_key(source.frame) not in by_grid:
                by_grid[grid_key(source.frame)] = self._for(source.frame)
            fixed = by_grid[grid_key(source.frame)]
            target = fixed.remapping.target
            if mask is not None:
                wanted = mask_for_target(mask, source, target)
            else:
                wanted = None if fixed.target_mask is None else on_frame(fixed.target_mask, target)
                if (inside := fixed._source_mask(source.name)) is not None:
                    source = with_mask(source, on_frame(inside, source.frame), fixed.remapping.scheme)
            matched.append((source, fixed.remapping, wanted))
        return matched


def prepare_source(obj: Gridded, options: Options, fixed: FixedWeights) -> tuple[Gridded, Options, Mesh | None]:
    """Read an object in the way that the weights' source was read. Also return the mesh, if it holds no positions."""
    checked_object(obj)
    source = fixed.remapping.source
    options = replace(
        options,
        periodic=options.periodic or fixed.reading.get("periodic"),
        geometry=options.geometry or fixed.reading.get("geometry"),
    )
    if not isinstance(source, MeshFrame):
        return obj, replace(options, dims=options.dims or fixed.reading.get("dims")), None
    check_uuid(obj, source.description)
    meshes = meshes_of(obj)
    if not (meshes or Labels(obj).geographic):
        return with_dims_of(obj, {source.mesh.dim: source.mesh.size}), options, source.mesh
    # A mesh may have several kinds of cells, and the weights are for one of them.
    matching_dims = [dim for dim in meshes if obj.sizes[dim] == source.mesh.size]
    return (
        obj,
        replace(options, dims=matching_dims) if len(matching_dims) == 1 and options.variables is None else options,
        None,
    )


def with_fixed_weights(obj: Gridded, options: Options, fixed: FixedWeights) -> tuple[Gridded, Reports]:
    """Regrid with these weights, and return the result with the reports on the fills."""
    obj, options, known = prepare_source(obj, options, fixed)
    scheme = fixed.remapping.scheme
    mask_name = fixed.reading.get("mask") if options.mask is None else None
    if isinstance(obj, xr.Dataset) and options.variables is None and scheme not in FOR_CATEGORIES:
        # The variable that the mask was taken from is no quantity.
        obj = obj.drop_vars([mask_name]) if mask_name in obj.data_vars and len(obj.data_vars) > 1 else obj
    call = {"scheme": scheme, **options.call}
    return regrid_fields(obj, options, scheme, partial(fixed.match, mask=options.mask), call, known)


def describe(frame: Frame) -> str:
    """Describe a grid in a few words."""
    grid = frame.layout.grid
    y, x = (f"{np.nanmin(values):.6g} to {np.nanmax(values):.6g}" for values in (grid.y, grid.x))
    shape = " × ".join(f"{size:,}" for size in frame.stored_shape)
    words = ("latitude", "longitude") if frame.layout.kind == "geographic" else ("y", "x")
    projection = frame.projection.get("grid_mapping_name")
    return f"{shape} cells ({words[0]} {y}, {words[1]} {x}{f', {projection}' if projection else ''})"


def main_frame(obj: Labelled, options: Options) -> Frame:
    """Return the frame of an object's main grid or mesh. It need hold no field, and no value is read."""
    checked_object(obj)
    named = [] if options.variables is None else list(select_variables(obj, options, categories=True).items())
    meshes = source_meshes(obj, options)
    if meshes:
        mesh = (named and named[0][1]) or main_mesh(obj, meshes, options)
        return MeshFrame.of_folding(Folding(mesh, mesh.in_rows), describe_mesh(obj, mesh), "the source")
    dims = options.dims
    if dims is None:
        refuse_mesh_without_positions(obj)
    if named:
        first = obj[named[0][0]].variable
        dims = Labels(obj).axes(f'"{named[0][0]}"', first.sizes, first, dims).dims
    return Frame.of(obj, "the source", dims, options.periodic, options.geometry)
