"""Save and load the weights of a `Regridder`.

| Group | What it holds |
|---|---|
| The root | ESMF's variables, for other tools. A mask that is the same for all slices is worked into S |
| source, target | The two grids |
| masks | The masks |
| operator | Our own matrices, unless S is all of them, and the cells' areas |
"""

from __future__ import annotations

import math
import os
import warnings
import zlib
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from kbr_grid._version import __version__
from kbr_grid.cf.grid.frames import Frame
from kbr_grid.core.errors import InputError, InputWarning
from kbr_grid.io.weight_files import entries_of, read_weights, write_weights
from kbr_grid.regridding.grids.same_grid import stored_positions
from kbr_grid.regridding.weights.corners import stored_corners
from kbr_grid.regridding.weights.fixed import FixedWeights, to_stored
from kbr_grid.regridding.weights.foreign import foreign_weights, with_verbatim_rule
from kbr_grid.regridding.weights.groups import (
    as_groups,
    from_groups,
    in_stored_order,
)
from kbr_grid.regridding.weights.masks import ANY_VARIABLE
from kbr_grid.remap.apply import tiles
from kbr_grid.remap.apply.stored_order import masked_matrix, renumber
from kbr_grid.remap.operator import KINDS
from kbr_grid.remap.plans import SparsePlan
from kbr_grid.remap.schemes.conservative import Factors

_METHODS = {
    None: "Interpolation and averaging",
    "conservative": "Conservative remapping",
    "nearest": "Nearest neighbor",
    "majority": "Largest area fraction",
}
_MAX_CELLS = 2**31 - 1  # ESMF counts cells in 32 bits.


def _checksum(variables: Mapping[Any, xr.Variable], names: Iterable[Hashable] = ("S", "row", "col")) -> str:
    return " ".join(f"{zlib.crc32(np.ascontiguousarray(variables[name].values).data):08x}" for name in names)


def _groups_checksum(groups: Mapping[str, xr.Dataset]) -> str:
    """Compute a checksum of our matrices, areas and masks. HDF5's passes a small array that is wholly zeroed."""
    checked = [groups[name] for name in ("operator", "masks") if name in groups]
    return " ".join(_checksum(group.variables, sorted(group.data_vars, key=str)) for group in checked)


def _plain_mask(mask: xr.DataArray | None) -> np.ndarray | None:
    """Flatten a mask if it is the same for all slices, and else return None."""
    return None if mask is None or mask.ndim > 2 else mask.values.ravel()


def _esmf_grid(frame: Frame, side: str, mask: np.ndarray | None, areas: Factors | None) -> dict[str, xr.Variable]:
    positions = stored_positions(frame)
    dim = f"n_{side}"
    units = {"units": "degrees" if positions.space.sphere else frame.layout.length_units}
    inside = np.ones(positions.y.size, bool) if mask is None else to_stored(frame).values(mask)
    corners = stored_corners(frame, positions)
    prefix = "src" if side == "a" else "dst"
    variables = {
        f"{prefix}_grid_dims": xr.Variable(f"{prefix}_grid_rank", np.array(frame.stored_shape[::-1], np.int32)),
        f"yc_{side}": xr.Variable(dim, positions.y[0], units),
        f"xc_{side}": xr.Variable(dim, positions.x[0], units),
        f"yv_{side}": xr.Variable((dim, f"nv_{side}"), corners[0], units),
        f"xv_{side}": xr.Variable((dim, f"nv_{side}"), corners[1], units),
        f"mask_{side}": xr.Variable(dim, inside.astype(np.int32)),
    }
    # ESMF writes zeros for a scheme that does not work by area, and NCO needs the variable.
    area = np.zeros(inside.size) if areas is None else in_stored_order(np.multiply(*areas), frame)
    variables[f"area_{side}"] = xr.Variable(dim, area)
    return variables


def save(fixed: FixedWeights, path: str | os.PathLike[str], overwrite: bool) -> None:
    remapping = fixed.remapping
    source = remapping.source
    target = remapping.target
    areas = remapping.areas
    if max(math.prod(source.stored_shape), math.prod(target.stored_shape)) > _MAX_CELLS:
        raise InputError(f"ESMF's layout holds grids of at most {_MAX_CELLS:,} cells. Regrid this one in parts.")
    valid = _plain_mask(fixed.source_masks.get(ANY_VARIABLE))
    wanted = _plain_mask(fixed.target_mask)
    plan = remapping.plan
    weights = tiles.whole_weights(plan, ("sharp",) if remapping.scheme or valid is None else KINDS)
    if remapping.verbatim:
        weights = tiles.whole_weights(plan)
        matrix = weights.sharp
    else:
        matrix = masked_matrix(weights, valid, wanted, by_area=remapping.scheme is not None)
    covered = (weights.cover @ (np.ones(matrix.shape[1]) if valid is None else valid)) * (
        1 if wanted is None else wanted
    )
    covered = covered if areas is None else covered * np.multiply(*areas.covered).ravel()

    variables = entries_of(renumber(matrix, to_stored(source), to_stored(target)))
    variables |= _esmf_grid(source, "a", valid, None if areas is None else areas.source)
    variables |= _esmf_grid(target, "b", wanted, None if areas is None else areas.target)
    variables["frac_b"] = xr.Variable("n_b", to_stored(target).values(covered))
    variables["frac_a"] = xr.Variable("n_a", np.zeros(variables["mask_a"].size))
    if areas is not None:
        shared = matrix.T @ ((1 if remapping.verbatim == "sum" else covered) * np.multiply(*areas.target).ravel())
        source_area = np.multiply(*areas.source).ravel()
        fraction = np.divide(shared, source_area, out=np.zeros(source_area.size), where=source_area > 0)
        variables["frac_a"] = xr.Variable("n_a", to_stored(source).values(fraction))
    is_all_in_s = isinstance(plan, SparsePlan) and plan.weights.is_single and valid is None and wanted is None
    groups = as_groups(fixed, not is_all_in_s)
    attrs = {
        "title": "kbr-grid regridding weights",
        "source": f"kbr-grid {__version__}",
        "conventions": "NCAR-CSM",
        "map_method": _METHODS[remapping.scheme],
        "normalization": "destarea" if remapping.verbatim == "sum" else "fracarea",
        "kbr_grid_checksum": _checksum(variables),
        "kbr_grid_groups_checksum": _groups_checksum(groups),
    }
    write_weights(path, xr.Dataset(variables, attrs=attrs), groups, overwrite)


def load(path: str | os.PathLike[str]) -> FixedWeights:
    file = read_weights(path)
    if not file.groups:
        return foreign_weights(file)
    if file.root.attrs.get("kbr_grid_groups_checksum") not in (None, _groups_checksum(file.groups)):
        raise file.damaged("their matrices, areas or masks fail their checksum")
    # A user who has edited S means it to replace our own matrices.
    is_edited = _checksum(file.root.variables) != file.root.attrs.get("kbr_grid_checksum")
    has_matrices = any(str(name).endswith("_sharp") for name in file.groups.get("operator", ()))
    matrix = file.matrix() if is_edited or not has_matrices else None
    try:
        fixed = from_groups(file.groups, matrix)
    except (KeyError, ValueError) as error:
        raise file.damaged(f"they cannot be read ({error})") from None
    if is_edited:
        assert matrix is not None
        fixed = replace(fixed, remapping=with_verbatim_rule(fixed.remapping, matrix))
        message = (
            f'The matrix S in "{file.name}" fails its checksum: it has changed since it was saved, and is applied as '
            "it now stands. Unless you edited it, the file is damaged: delete it, and make the weights again."
        )
        warnings.warn(InputWarning(message), stacklevel=2)
    return fixed
