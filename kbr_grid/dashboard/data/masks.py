"""The masks on offer for a variable: the values of other variables, a flag for land, and "observed"."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from kbr_grid.cf.grid.layout import Layout
from kbr_grid.cf.labels.attributes import text
from kbr_grid.cf.values.packing import Packing, numbers_in
from kbr_grid.dashboard.data.open_dataset import OpenDataset
from kbr_grid.dashboard.data.python_text import isel, literal

NO_MASK, OBSERVED = "None: fill everywhere", "observed: in any slice"
MAX_MASK_VALUES = 4
"""A variable with more values than this is not taken for a mask."""

Selection = Mapping[Hashable, int | slice]


@dataclass(frozen=True, eq=False)
class MaskChoice:
    """A test of one variable, such as `== 1`. `code` is Python for the variable if it is not in the dataset."""

    variable: xr.DataArray
    test: Callable[[xr.DataArray], xr.DataArray]
    test_code: str
    """Python for the test, with {} in place of the variable."""
    code: str = ""
    is_boolean: bool = False
    """Whether the variable's name can be passed as the mask."""

    def _applicable(self, selection: Selection) -> Selection:
        return {dim: index for dim, index in selection.items() if dim in self.variable.dims}

    def of(self, selection: Selection) -> xr.DataArray:
        """Read the mask for a selection of the dataset."""
        return self.test(self.variable.isel(self._applicable(selection)).compute())

    def python(self, data: str, selection: Selection) -> str:
        """Write the mask as Python, where `data` is the code for the whole dataset."""
        if self.is_boolean:
            return literal(self.variable.name)
        variable = self.code or f"{data}[{literal(self.variable.name)}]"
        return self.test_code.format(variable + isel(self._applicable(selection)))


def _meanings(variable: xr.Variable, key: str) -> list[tuple[Any, str]]:
    numbers, words = numbers_in(variable.attrs.get(key)), text(variable, "flag_meanings").split()
    return list(zip(numbers, words, strict=True)) if len(numbers) == len(words) else []


def _is_land(meaning: str) -> bool:
    words = set(meaning.lower().replace("-", "_").split("_"))
    return "land" in words and not words & {"no", "not", "non", "near", "free", "ice", "contamination"}


def _equal(variable: xr.DataArray, value: float, is_boolean: bool) -> MaskChoice:
    return MaskChoice(variable, lambda values: values == value, f"{{}} == {value!r}", is_boolean=is_boolean)


def _unequal(variable: xr.DataArray, value: float, code: str = "") -> MaskChoice:
    return MaskChoice(variable, lambda values: values != value, f"{{}} != {value!r}", code)


def _bit_unset(variable: xr.DataArray, bit: int) -> MaskChoice:
    return MaskChoice(variable, lambda values: values // bit % 2 == 0, f"{{}} // {bit} % 2 == 0")


def find_variable_masks(
    ds: xr.Dataset, first: xr.Dataset, name: Hashable, layout: Layout
) -> Iterator[tuple[str, MaskChoice]]:
    """Yield the masks that other variables offer, with their labels. `first` is one slice of `ds`, in memory."""
    for other, candidate in first.variables.items():
        if other in (name, *layout.positions) or set(candidate.dims) != set(layout.dims):
            continue
        if candidate.dtype.kind not in "bfiu":
            continue
        for bit, meaning in _meanings(candidate, "flag_masks"):
            if _is_land(meaning) and int(bit) > 0 and int(bit).bit_count() == 1:
                yield f"{other}: not {meaning}", _bit_unset(ds[other], int(bit))
        values = np.unique(candidate.values[np.isfinite(candidate.values)])
        meanings = dict(_meanings(candidate, "flag_values"))
        if values.size > MAX_MASK_VALUES:
            for value in (value for value, meaning in meanings.items() if _is_land(meaning) and value in values):
                yield f"{other}: not {meanings[value]}", _unequal(ds[other], value.item())
            continue
        for value in values[::-1].tolist():
            plain = int(value) if value == int(value) and not isinstance(value, bool) else value
            label = f"{other} == {plain}" + (f" ({meanings[value]})" if value in meanings else "")
            is_boolean = plain == 1 and set(values.tolist()) <= {0, 1} and ds[other].ndim == 2
            yield label, _equal(ds[other], plain, is_boolean and isinstance(other, str) and other != "observed")


def find_flag_masks(opened: OpenDataset, name: Hashable, layout: Layout) -> Iterator[tuple[str, MaskChoice]]:
    """Yield a mask for each land flag among the variable's own values, as in satellite products, from slice 0."""
    holder = opened.stored() if opened.stored else opened
    try:
        if name not in holder.ds or not set(layout.dims) <= set(holder.ds[name].dims):
            return
        field = holder.ds[name]
        start = {dim: 0 for dim in field.dims if dim not in layout.dims}
        for flag, meaning in _meanings(field.variable, "flag_values"):
            if not _is_land(meaning):
                continue
            # The attributes are dropped, or a scale factor among them would be applied to the mask.
            first = field.isel(start).compute().reset_coords(drop=True).drop_attrs(deep=False)
            packing = Packing.of(field.variable)
            is_unpacked = packing.packed and not opened.stored
            wanted = packing.unpacked(np.array([flag]))[0] if is_unpacked else flag
            near = first.values[np.abs(first.values - wanted) <= (abs(packing.scale) / 4 if is_unpacked else 0)]
            if near.size:
                code = f"{holder.code}[{literal(name)}]{isel(start)}.reset_coords(drop=True).drop_attrs(deep=False)"
                yield f"not {meaning} (flag {flag})", _unequal(first, near[0].item(), code)
    finally:
        if holder is not opened:
            holder.ds.close()
