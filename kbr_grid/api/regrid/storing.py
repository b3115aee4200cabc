"""Fixed weights as Datasets, for a file or a pickle, and from the files of other tools.

| Group | What it holds |
|---|---|
| The root | ESMF's variables, for other tools. A mask that is the same for all slices is worked into S |
| source, target | The two grids |
| masks | The masks |
| operator | Our own matrices, unless S is all of them, and the cells' areas |

Cells are counted in their stored order, so that nothing depends on how a later version tidies them.
"""

from __future__ import annotations

import json
import math
import os
import zlib
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from kbr_grid._version import __version__
from kbr_grid.api.regrid.fixed import ANY_VARIABLE, TIDY_DIMS, FixedWeights, to_stored
from kbr_grid.api.regrid.remapping import Remapping
from kbr_grid.api.regrid.schemes import BY_AREA, Scheme, checked_scheme
from kbr_grid.api.regrid.targets import LABEL
from kbr_grid.cf.descriptions import description_of, frame_of
from kbr_grid.cf.frames import Frame
from kbr_grid.cf.mesh_conventions import meshes_of
from kbr_grid.cf.mesh_frames import Folding, MeshFrame
from kbr_grid.cf.on_grid import mapping_of
from kbr_grid.cf.same_grid import stored_positions
from kbr_grid.core.errors import InputError
from kbr_grid.io.weight_files import WeightFile, entries_of, read_weights, write_weights
from kbr_grid.remap import tiles
from kbr_grid.remap.conservative import ONE, Areas, Factors
from kbr_grid.remap.operator import KINDS, Weights, normalised
from kbr_grid.remap.plans import Plan, SeparablePlan, SparsePlan, ready
from kbr_grid.remap.stored_order import masked_matrix, renumbered
from kbr_grid.remap.values import area_mean

Groups = dict[str, xr.Dataset]

_METHODS = {
    None: "Interpolation and averaging",
    "conservative": "Conservative remapping",
    "nearest": "Nearest neighbor",
    "majority": "Largest area fraction",
}
_AREAS = ("source", "target", "covered")
_CELL = "stored_cell"
_MOST_CELLS = 2**31 - 1  # ESMF counts in 32 bits


def _in_stored_order(tidy: np.ndarray, frame: Frame) -> np.ndarray:
    return to_stored(frame).values(tidy.reshape(*tidy.shape[:-2], -1))


def _in_tidy_order(stored: np.ndarray, frame: Frame) -> np.ndarray:
    return to_stored(frame).reversed().values(stored).reshape(*stored.shape[:-1], *frame.layout.grid.shape)


def _matrix_variables(name: str, weights: Weights) -> dict[str, xr.Variable]:
    variables = {}
    for kind, matrix in list(weights._asdict().items())[: 1 if weights.is_single else None]:
        own = f"{name}_{kind}"
        variables[own] = xr.Variable(f"n_{own}", matrix.data, {"columns": matrix.shape[1]})
        variables[f"{own}_cells"] = xr.Variable(f"n_{own}", matrix.indices)
        variables[f"{own}_starts"] = xr.Variable(f"n_{own}_starts", matrix.indptr)
    return variables


def _weights_of(name: str, group: xr.Dataset) -> Weights | None:
    matrices = []
    for own in (f"{name}_{kind}" for kind in Weights._fields if f"{name}_{kind}" in group):
        data, cells, starts = (group[key].values for key in (own, f"{own}_cells", f"{own}_starts"))
        matrices.append(csr_array((data, cells, starts), shape=(starts.size - 1, int(group[own].attrs["columns"]))))
        matrices[-1].check_format(full_check=True)
    if not matrices:
        return None
    return Weights.single(matrices[0]) if len(matrices) == 1 else Weights(*matrices)


def _operator_group(remapping: Remapping, with_matrices: bool) -> xr.Dataset:
    plan = remapping.plan
    variables: dict[str, xr.Variable] = {}
    attrs: dict[str, Any] = {"as_they_stand": int(remapping.as_they_stand)}
    if isinstance(plan, SeparablePlan):
        variables |= _matrix_variables("y", plan.weights[0]) | _matrix_variables("x", plan.weights[1])
        variables |= {} if plan.circle is None else _matrix_variables("circle", plan.circle)
        attrs["poles"] = json.dumps(plan.poles)
    elif with_matrices:
        stored = partial(renumbered, source=to_stored(remapping.source), target=to_stored(remapping.target))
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
            variables[name] = xr.Variable(f"n_{name}", _in_stored_order(np.multiply(*factors), frame))
    return xr.Dataset({"present": ((), np.int8(1))} | variables, attrs=attrs)


def _masks_group(fixed: FixedWeights) -> xr.Dataset:
    remapping = fixed.remapping
    masks = [("source", name, mask, remapping.source) for name, mask in fixed.source_masks.items()]
    masks += [] if fixed.target_mask is None else [("target", ANY_VARIABLE, fixed.target_mask, remapping.target)]
    variables = {}
    for k, (side, name, mask, frame) in enumerate(masks):
        stored = _in_stored_order(mask.values, frame).astype(np.int8)
        dims = (*mask.dims[:-2], f"{side}_{_CELL}")
        variables[f"mask_{k}"] = xr.DataArray(stored, mask.coords, dims, attrs={"on": side, "of": json.dumps(name)})
    return xr.Dataset(variables)


def as_groups(fixed: FixedWeights, with_matrices: bool = True) -> Groups:
    """All of the weights. Without `with_matrices`, a sparse matrix that S holds already is left out."""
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


def _plan_of(operator: xr.Dataset, source: Frame, target: Frame, matrix: csr_array | None) -> Plan:
    """`matrix`, in stored order, takes the place of the group's own."""
    y = _weights_of("y", operator)
    x = _weights_of("x", operator)
    plan: Plan
    if matrix is None and y is not None and x is not None:
        plan = SeparablePlan(y, x, json.loads(operator.attrs["poles"]), _weights_of("circle", operator))
    else:
        weights = _weights_of("whole", operator) if matrix is None else _as_weights(matrix)
        if weights is None or weights.sharp.shape != (math.prod(target.stored_shape), math.prod(source.stored_shape)):
            raise ValueError("the matrix does not fit the two grids")
        tidy = partial(renumbered, source=to_stored(source).reversed(), target=to_stored(target).reversed())
        plan = SparsePlan(weights.each(tidy), source.layout.grid.shape, target.layout.grid.shape)
    if (plan.source_shape, plan.shape) != (source.layout.grid.shape, target.layout.grid.shape):
        raise ValueError("the matrices do not fit the two grids")
    return plan


def _as_weights(matrix: csr_array) -> Weights:
    if not (matrix.data < 0).any():
        return Weights.single(matrix)
    positive = normalised(csr_array(matrix.maximum(0)))
    return Weights(matrix, positive, positive)


def from_groups(groups: Mapping[str, xr.Dataset], matrix: csr_array | None = None) -> FixedWeights:
    """The inverse of `as_groups`."""
    operator = groups["operator"]
    source = frame_of(groups["source"], "the source", is_source=True)
    target = frame_of(groups["target"], LABEL, is_source=False)
    scheme = checked_scheme(None if operator.attrs["scheme"] == "default" else operator.attrs["scheme"])

    def factors(name: str) -> Factors:
        if name in operator:
            return _in_tidy_order(operator[name].values, source if name == "source" else target), ONE
        return operator[f"{name}_y"].values[:, None], operator[f"{name}_x"].values

    areas = partial(ready, Areas(*map(factors, _AREAS))) if scheme in BY_AREA else None
    plan = _plan_of(operator, source, target, matrix)
    as_they_stand = bool(operator.attrs["as_they_stand"])
    remapping = Remapping(source, target, scheme, plan, areas, mapping_of(target), None, as_they_stand)
    masks: dict[str, dict[str, xr.DataArray]] = {"source": {}, "target": {}}
    for stored in groups.get("masks", xr.Dataset()).data_vars.values():
        side = stored.attrs["on"]
        tidy = _in_tidy_order(stored.values == 1, source if side == "source" else target)
        masks[side][json.loads(stored.attrs["of"])] = xr.DataArray(tidy, stored.coords, (*stored.dims[:-1], *TIDY_DIMS))
    reading = json.loads(operator.attrs["reading"])
    return FixedWeights(remapping, masks["source"], masks["target"].get(ANY_VARIABLE), reading)


def _checksum(root: Mapping[str, xr.Variable]) -> str:
    return " ".join(f"{zlib.crc32(np.ascontiguousarray(root[name].values).data):08x}" for name in ("S", "row", "col"))


def _plain_mask(mask: xr.DataArray | None) -> np.ndarray | None:
    """A mask that is the same for all slices, flattened."""
    return None if mask is None or mask.ndim > 2 else mask.values.ravel()


def _esmf_grid(frame: Frame, side: str, mask: np.ndarray | None, areas: Factors | None) -> dict[str, xr.Variable]:
    positions = stored_positions(frame)
    dim = f"n_{side}"
    units = {"units": "degrees" if positions.space.sphere else frame.layout.length_units}
    inside = np.ones(positions.y.size, bool) if mask is None else to_stored(frame).values(mask)
    prefix = "src" if side == "a" else "dst"
    variables = {
        f"{prefix}_grid_dims": xr.Variable(f"{prefix}_grid_rank", np.array(frame.stored_shape[::-1], np.int32)),
        f"yc_{side}": xr.Variable(dim, positions.y[0], units),
        f"xc_{side}": xr.Variable(dim, positions.x[0], units),
        f"mask_{side}": xr.Variable(dim, inside.astype(np.int32)),
    }
    if areas is not None:
        variables[f"area_{side}"] = xr.Variable(dim, _in_stored_order(np.multiply(*areas), frame))
    return variables


def save(fixed: FixedWeights, path: str | os.PathLike[str], overwrite: bool) -> None:
    remapping = fixed.remapping
    source = remapping.source
    target = remapping.target
    areas = remapping.areas
    if max(math.prod(source.stored_shape), math.prod(target.stored_shape)) > _MOST_CELLS:
        raise InputError(f"ESMF's layout holds grids of at most {_MOST_CELLS:,} cells. Regrid this one in parts.")
    valid = _plain_mask(fixed.source_masks.get(ANY_VARIABLE))
    wanted = _plain_mask(fixed.target_mask)
    plan = remapping.plan
    weights = tiles.whole_weights(plan, ("sharp",) if remapping.scheme or valid is None else KINDS)
    matrix = masked_matrix(weights, valid, wanted, by_area=remapping.scheme is not None)
    covered = (weights.cover @ (np.ones(matrix.shape[1]) if valid is None else valid)) * (
        1 if wanted is None else wanted
    )
    covered = covered if areas is None else covered * np.multiply(*areas.covered).ravel()

    variables = entries_of(renumbered(matrix, to_stored(source), to_stored(target)))
    variables |= _esmf_grid(source, "a", valid, None if areas is None else areas.source)
    variables |= _esmf_grid(target, "b", wanted, None if areas is None else areas.target)
    variables["frac_b"] = xr.Variable("n_b", to_stored(target).values(covered))
    if areas is not None:
        shared = matrix.T @ (covered * np.multiply(*areas.target).ravel())
        own = np.multiply(*areas.source).ravel()
        share = np.divide(shared, own, out=np.zeros(own.size), where=own > 0)
        variables["frac_a"] = xr.Variable("n_a", to_stored(source).values(share))
    attrs = {
        "title": "kbr-grid regridding weights",
        "source": f"kbr-grid {__version__}",
        "conventions": "NCAR-CSM",
        "map_method": _METHODS[remapping.scheme],
        "normalization": "fracarea",
        "kbr_grid_checksum": _checksum(variables),
    }
    is_all_in_s = isinstance(plan, SparsePlan) and plan.weights.is_single and valid is None and wanted is None
    write_weights(path, xr.Dataset(variables, attrs=attrs), as_groups(fixed, not is_all_in_s), overwrite)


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
    """CDO's own are of no use: it calls a target cell wholly covered even where the source ends within it."""
    own = Remapping.of(source, target, "conservative", as_they_stand=False, is_own=False)
    assert own.areas is not None
    unmasked = np.nan_to_num(tiles.apply_plan(valid.astype(np.float64), own.plan, area_mean, 0.0))
    return Areas(own.areas.source, own.areas.target, (np.multiply(*own.areas.covered) * unmasked, ONE))


def _foreign(file: WeightFile) -> FixedWeights:
    """Weights that another tool made. It has left the masked cells out of them."""
    source = _foreign_frame(file.grid("a"), "the source", is_source=True)
    target = _foreign_frame(file.grid("b"), LABEL, is_source=False)
    scheme = _scheme_of(file.root.attrs)
    matrix = file.matrix()
    matrix.eliminate_zeros()
    matrix = normalised(matrix)
    scheme = None if scheme == "nearest" and np.diff(matrix.indptr).max() > 1 else scheme
    valid = np.ones(source.layout.grid.shape, bool)
    if "mask_a" in file.root:
        valid = _in_tidy_order(file.root["mask_a"].values != 0, source)
    masks = (
        {} if file.root.get("mask_a", xr.DataArray(1)).all() else {ANY_VARIABLE: xr.DataArray(valid, dims=TIDY_DIMS)}
    )
    areas = partial(_areas_by_geometry, source, target, valid) if scheme in BY_AREA else None
    plan = _plan_of(xr.Dataset(), source, target, matrix)
    return FixedWeights(Remapping(source, target, scheme, plan, areas), masks)


def load(path: str | os.PathLike[str]) -> FixedWeights:
    file = read_weights(path)
    if not file.groups:
        return _foreign(file)
    # If somebody has edited S, it is S that they mean.
    is_edited = _checksum(file.root.variables) != file.root.attrs.get("kbr_grid_checksum")  # type: ignore[arg-type]
    has_matrices = any(str(name).endswith("_sharp") for name in file.groups.get("operator", ()))
    matrix = file.matrix() if is_edited or not has_matrices else None
    try:
        return from_groups(file.groups, matrix)
    except (KeyError, ValueError) as error:
        raise file.damaged(f"they cannot be read ({error})") from None
