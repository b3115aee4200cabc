"""The weights of a `Regridder` as groups of plain variables, for a file or a pickle.

Cells are counted in their stored order, so that nothing depends on how a later version tidies them.
"""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from kbr_grid.cf.grid.frames import Frame
from kbr_grid.cf.output.on_grid import mapping_of
from kbr_grid.regridding.grids.descriptions import description_of, frame_of
from kbr_grid.regridding.points import LABEL
from kbr_grid.regridding.remapping import Remapping
from kbr_grid.regridding.schemes import BY_AREA, checked_scheme
from kbr_grid.regridding.weights.fixed import FixedWeights, to_stored
from kbr_grid.regridding.weights.masks import ANY_VARIABLE, TIDY_DIMS
from kbr_grid.remap.apply import tiles
from kbr_grid.remap.apply.stored_order import renumber
from kbr_grid.remap.operator import Weights, normalise_rows
from kbr_grid.remap.plans import Plan, SeparablePlan, SparsePlan, ready
from kbr_grid.remap.schemes.conservative import ONE, Areas, Factors

Groups = dict[str, xr.Dataset]
_AREAS = ("source", "target", "covered")
_CELL = "stored_cell"
_ROW_SUM_TOLERANCE = 1e-6


def in_stored_order(tidy: np.ndarray, frame: Frame) -> np.ndarray:
    return to_stored(frame).values(tidy.reshape(*tidy.shape[:-2], -1))


def in_tidy_order(stored: np.ndarray, frame: Frame) -> np.ndarray:
    return to_stored(frame).reversed().values(stored).reshape(*stored.shape[:-1], *frame.layout.grid.shape)


def _matrix_variables(name: str, weights: Weights) -> dict[str, xr.Variable]:
    variables = {}
    for kind, matrix in list(weights._asdict().items())[: 1 if weights.is_single else None]:
        key = f"{name}_{kind}"
        variables[key] = xr.Variable(f"n_{key}", matrix.data, {"columns": matrix.shape[1]})
        variables[f"{key}_cells"] = xr.Variable(f"n_{key}", matrix.indices)
        variables[f"{key}_starts"] = xr.Variable(f"n_{key}_starts", matrix.indptr)
    return variables


def _weights_of(name: str, group: xr.Dataset) -> Weights | None:
    matrices = []
    for prefix in (f"{name}_{kind}" for kind in Weights._fields if f"{name}_{kind}" in group):
        data, cells, starts = (group[key].values for key in (prefix, f"{prefix}_cells", f"{prefix}_starts"))
        matrices.append(csr_array((data, cells, starts), shape=(starts.size - 1, int(group[prefix].attrs["columns"]))))
        matrices[-1].check_format(full_check=True)
    if not matrices:
        return None
    return Weights.single(matrices[0]) if len(matrices) == 1 else Weights(*matrices)


def _operator_group(remapping: Remapping, with_matrices: bool) -> xr.Dataset:
    plan = remapping.plan
    variables: dict[str, xr.Variable] = {}
    attrs: dict[str, Any] = {"as_they_stand": int(remapping.as_they_stand), "verbatim": remapping.verbatim or "no"}
    if isinstance(plan, SeparablePlan):
        variables |= _matrix_variables("y", plan.weights[0]) | _matrix_variables("x", plan.weights[1])
        variables |= {} if plan.circle is None else _matrix_variables("circle", plan.circle)
        attrs["poles"] = json.dumps(plan.poles)
    elif with_matrices:
        stored = partial(renumber, source=to_stored(remapping.source), target=to_stored(remapping.target))
        variables |= _matrix_variables("whole", tiles.whole_weights(plan).each(stored))
    for name in _AREAS if remapping.areas else ():
        factors = getattr(remapping.areas, name)
        if isinstance(plan, SeparablePlan):
            variables |= {
                f"{name}_{axis}": xr.Variable(f"n_{name}_{axis}", f.ravel())
                for axis, f in zip("yx", factors, strict=True)
            }
        else:
            frame = remapping.source if name == "source" else remapping.target
            variables[name] = xr.Variable(f"n_{name}", in_stored_order(np.multiply(*factors), frame))
    return xr.Dataset({"present": ((), np.int8(1))} | variables, attrs=attrs)


def _masks_group(fixed: FixedWeights) -> xr.Dataset:
    remapping = fixed.remapping
    masks = [("source", name, mask, remapping.source) for name, mask in fixed.source_masks.items()]
    masks += [] if fixed.target_mask is None else [("target", ANY_VARIABLE, fixed.target_mask, remapping.target)]
    variables = {}
    for k, (side, name, mask, frame) in enumerate(masks):
        stored = in_stored_order(mask.values, frame).astype(np.int8)
        dims = (*mask.dims[:-2], f"{side}_{_CELL}")
        variables[f"mask_{k}"] = xr.DataArray(stored, mask.coords, dims, attrs={"on": side, "of": json.dumps(name)})
    return xr.Dataset(variables)


def as_groups(fixed: FixedWeights, with_matrices: bool = True) -> Groups:
    """Store all of the weights. Without `with_matrices`, a sparse matrix that S holds already is left out."""
    remapping = fixed.remapping
    operator = _operator_group(remapping, with_matrices)
    operator.attrs |= {"scheme": remapping.scheme or "default", "reading": json.dumps(fixed.reading, default=list)}
    groups = {
        "source": description_of(remapping.source),
        "target": description_of(remapping.target, remapping.mapping),
        "operator": operator,
    }
    masks = _masks_group(fixed)
    return groups | ({"masks": masks} if masks.data_vars else {})


def plan_of(operator: xr.Dataset, source: Frame, target: Frame, matrix: csr_array | None) -> Plan:
    """Rebuild the plan from the group "operator", or from `matrix` if it is given, which is in stored order."""
    y = _weights_of("y", operator)
    x = _weights_of("x", operator)
    plan: Plan
    if matrix is None and y is not None and x is not None:
        plan = SeparablePlan(y, x, json.loads(operator.attrs["poles"]), _weights_of("circle", operator))
    else:
        weights = _weights_of("whole", operator) if matrix is None else _as_weights(matrix)
        if weights is None or weights.sharp.shape != (math.prod(target.stored_shape), math.prod(source.stored_shape)):
            raise ValueError("the matrix does not fit the two grids")
        tidy = partial(renumber, source=to_stored(source).reversed(), target=to_stored(target).reversed())
        plan = SparsePlan(weights.each(tidy), source.layout.grid.shape, target.layout.grid.shape)
    if (plan.source_shape, plan.shape) != (source.layout.grid.shape, target.layout.grid.shape):
        raise ValueError("the matrices do not fit the two grids")
    return plan


def rows_sum_to_one(matrix: csr_array) -> bool:
    """Tell whether every row that has entries is a weighted mean, to the rounding of single precision."""
    return bool((np.abs(matrix.sum(axis=1) - 1)[np.diff(matrix.indptr) > 0] < _ROW_SUM_TOLERANCE).all())


def _as_weights(matrix: csr_array) -> Weights:
    """Complete a matrix with the weights that serve beside missing cells and for coverage, which must be means."""
    if not (matrix.data < 0).any() and rows_sum_to_one(matrix):
        return Weights.single(matrix)
    positive = normalise_rows(csr_array(matrix.maximum(0)))
    return Weights(matrix, positive, positive)


def from_groups(groups: Mapping[str, xr.Dataset], matrix: csr_array | None = None) -> FixedWeights:
    """Rebuild the weights that `as_groups` stored. If `matrix` is given, it replaces the stored matrices."""
    operator = groups["operator"]
    source = frame_of(groups["source"], "the source", is_source=True)
    target = frame_of(groups["target"], LABEL, is_source=False)
    scheme = checked_scheme(None if operator.attrs["scheme"] == "default" else operator.attrs["scheme"])

    def factors(name: str) -> Factors:
        if name in operator:
            return in_tidy_order(operator[name].values, source if name == "source" else target), ONE
        return operator[f"{name}_y"].values[:, None], operator[f"{name}_x"].values

    areas = partial(ready, Areas(*map(factors, _AREAS))) if scheme in BY_AREA else None
    plan = plan_of(operator, source, target, matrix)
    as_they_stand = bool(operator.attrs["as_they_stand"])
    verbatim = None if operator.attrs.get("verbatim", "no") == "no" else operator.attrs["verbatim"]
    remapping = Remapping(source, target, scheme, plan, areas, mapping_of(target), None, as_they_stand, verbatim)
    masks: dict[str, dict[str, xr.DataArray]] = {"source": {}, "target": {}}
    for stored in groups.get("masks", xr.Dataset()).data_vars.values():
        side = stored.attrs["on"]
        tidy = in_tidy_order(stored.values == 1, source if side == "source" else target)
        masks[side][json.loads(stored.attrs["of"])] = xr.DataArray(tidy, stored.coords, (*stored.dims[:-1], *TIDY_DIMS))
    reading = json.loads(operator.attrs["reading"])
    return FixedWeights(remapping, masks["source"], masks["target"].get(ANY_VARIABLE), reading)
