"""Weights that CDO or ESMF made. The result is S f, as those tools compute it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from kbr_grid.cf.grid.frames import Frame
from kbr_grid.cf.mesh.conventions import meshes_of
from kbr_grid.cf.mesh.frames import Folding, MeshFrame
from kbr_grid.io.weight_files import WeightFile
from kbr_grid.regridding.points import LABEL
from kbr_grid.regridding.remapping import Remapping
from kbr_grid.regridding.schemes import BY_AREA, FOR_CATEGORIES, Scheme
from kbr_grid.regridding.weights.fixed import FixedWeights
from kbr_grid.regridding.weights.groups import (
    in_tidy_order,
    plan_of,
    rows_sum_to_one,
)
from kbr_grid.regridding.weights.masks import ANY_VARIABLE, TIDY_DIMS
from kbr_grid.remap.apply import tiles
from kbr_grid.remap.apply.values import area_mean
from kbr_grid.remap.operator import normalise_rows
from kbr_grid.remap.schemes.conservative import ONE, Areas


def _scheme_of(attrs: Mapping[Any, Any]) -> Scheme:
    method = str(attrs.get("ESMF_regrid_method", attrs.get("map_method", ""))).lower()
    words: dict[str, Scheme] = {"largest": "majority", "conserv": "conservative", "nearest": "nearest"}
    return next((scheme for word, scheme in words.items() if word in method), None)


def _foreign_frame(grid: xr.Dataset, label: str, is_source: bool) -> Frame:
    if "cell" not in grid.dims:
        return Frame.of(grid, label, geometry="sphere")
    mesh = meshes_of(grid)["cell"]
    return MeshFrame.of_folding(Folding(mesh, mesh.in_rows) if is_source else Folding.in_one_row(mesh), grid, label)


def _areas_by_geometry(source: Frame, target: Frame, valid: np.ndarray) -> Areas:
    """Compute the areas anew, since CDO calls a target cell wholly covered even where the source ends within it."""
    remapping = Remapping.of(source, target, "conservative", as_they_stand=False, is_own=False)
    areas = remapping.areas
    assert areas is not None
    unmasked = np.nan_to_num(tiles.apply_plan(valid.astype(np.float64), remapping.plan, area_mean, 0.0))
    return Areas(areas.source, areas.target, (np.multiply(*areas.covered) * unmasked, ONE))


def with_verbatim_rule(remapping: Remapping, matrix: csr_array) -> Remapping:
    """Mark weights that our schemes would renormalise or clip, so that they are applied as they are.

    Rows do not sum to 1 under the normalisation "destarea", nor under ESMF's "nearestdtos". Second-order and patch
    weights have negative entries.
    """
    if remapping.scheme in FOR_CATEGORIES:
        return remapping
    if not rows_sum_to_one(matrix):
        return replace(remapping, verbatim="sum")
    return replace(remapping, verbatim="mean" if (matrix.data < 0).any() else None)


def foreign_weights(file: WeightFile) -> FixedWeights:
    """Read the weights of another tool, which has already left the masked cells out of them."""
    source = _foreign_frame(file.grid("a"), "the source", is_source=True)
    target = _foreign_frame(file.grid("b"), LABEL, is_source=False)
    scheme = _scheme_of(file.root.attrs)
    matrix = file.matrix()
    matrix.eliminate_zeros()
    matrix = normalise_rows(matrix) if scheme == "majority" or rows_sum_to_one(matrix) else matrix
    scheme = None if scheme == "nearest" and np.diff(matrix.indptr).max() > 1 else scheme
    valid = np.ones(source.layout.grid.shape, bool)
    if "mask_a" in file.root:
        valid = in_tidy_order(file.root["mask_a"].values != 0, source)
    masks = (
        {} if file.root.get("mask_a", xr.DataArray(1)).all() else {ANY_VARIABLE: xr.DataArray(valid, dims=TIDY_DIMS)}
    )
    areas = partial(_areas_by_geometry, source, target, valid) if scheme in BY_AREA else None
    plan = plan_of(xr.Dataset(), source, target, matrix)
    return FixedWeights(with_verbatim_rule(Remapping(source, target, scheme, plan, areas), matrix), masks)
