"""Preparing the fields of a Dataset or DataArray for the numerics, and restoring results to the user's order."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from kbr_grid.cf.grid.layout import Layout, Periodic, find_layout
from kbr_grid.cf.labels.axes import Labels, quoted
from kbr_grid.cf.values.gaps import gaps_as_nan
from kbr_grid.cf.values.masks import Mask, resolve_mask
from kbr_grid.cf.values.pint_arrays import without_pint
from kbr_grid.cf.values.variables import Variables, quantities
from kbr_grid.core.errors import Argument, InputTypeError, InPython
from kbr_grid.grids.ordering import is_lazy
from kbr_grid.grids.poles import gather_poles, pole_rows, spread_poles, with_pole_samples

_REREAD_ABOVE_CELLS = 20_000_000
"""A lazy stack of more cells than this is read twice where a summary of it comes first, as for mask="observed"."""


@dataclass(frozen=True, eq=False)
class Field:
    """One variable in the user's own order: floats, NaN at gaps and outside `inside`, which is the resolved mask."""

    name: Hashable | None
    variable: xr.Variable
    layout: Layout
    inside: xr.Variable | None
    merges_poles: bool = True
    """False for a component of a vector, which differs from cell to cell along a row on a pole."""

    @property
    def label(self) -> str:
        return "the field" if self.name is None else f'"{self.name}"'

    @property
    def slice_dims(self) -> tuple[Hashable, ...]:
        return self.layout.slice_dims(self.variable)

    def tidy(self) -> tuple[Any, Any]:
        """Return the tidy values and domain, as a `Problem` takes them."""
        values = self.layout.tidy(self.variable)
        values = values.astype(np.float32) if values.dtype.itemsize < 4 else values
        domain = None if self.inside is None else self.layout.tidy(self.inside)
        if domain is not None:
            domain = domain[(0,) * (domain.ndim - 2)] if set(domain.shape[:-2]) == {1} else domain
        return gather_poles(values, domain, self.layout.grid) if self.merges_poles else (values, domain)

    def restore(self, tidy: Any, keep_samples: bool = False) -> Any:
        """Convert a result in tidy form back to the user's order and type.

        With `keep_samples`, measured cells that were merged on the way get their own values back.
        """
        layout = self.layout
        given = self.variable.data
        if self.merges_poles:
            tidy = spread_poles(tidy, layout.grid)
            if keep_samples and layout.lossless and pole_rows(layout.grid):
                tidy, keep_samples = with_pole_samples(tidy, layout.tidy(self.variable), layout.grid), False
        data = layout.restore_data(tidy, self.variable)
        data = data if data.dtype == given.dtype else data.astype(given.dtype)
        if not layout.lossless or pole_rows(layout.grid):
            if keep_samples:
                data = np.where(np.isnan(given), data, given)
            if self.inside is not None:
                data = np.where(self.inside.data, data, given.dtype.type(np.nan))
        return data.copy() if not (is_lazy(data) or is_lazy(given)) and np.may_share_memory(data, given) else data

    def restore_flags(self, tidy: Any) -> Any:
        """Restore tidy flags on the samples to the user's order. They are false at every gap."""
        return (self.restore(tidy.astype(np.float32)) > 0) & ~np.isnan(self.variable.data)


def checked_object(obj: object) -> None:
    """Refuse anything but a Dataset or a DataArray."""
    if isinstance(obj, xr.DataTree):
        paths = [node.path for node in obj.subtree if node.data_vars] or ["/"]
        raise InputTypeError(
            f"This takes one group of a DataTree at a time, and the tree has {quoted(paths)}.",
            InPython(f' Pass one, as tree["{paths[0]}"].to_dataset().'),
        )
    if not isinstance(obj, xr.Dataset | xr.DataArray):
        raise InputTypeError(
            f"Expected an xarray Dataset or DataArray; got {type(obj).__name__}.",
            InPython(
                " Open a file with kbr_grid.open_dataset(path),"
                ' or wrap an array as xr.DataArray(array, dims=("y", "x")).'
            ),
        )


def read_after(variable: xr.Variable, summary: Any) -> xr.Variable:
    """Read a large lazy stack again after `summary`, so that dask need not keep it in memory until that is done."""
    if variable.chunks is None or variable.size <= _REREAD_ABOVE_CELLS or summary.size == variable.size:
        return variable
    from kbr_grid.pipeline.rereading import read_again

    data: Any = read_again(variable.data, summary)
    return variable.copy(deep=False, data=data)


def _copy_read_tasks(variable: xr.Variable) -> xr.Variable:
    """Copy the read tasks of a large lazy stack, so that computing the mask does not keep all of it in memory.

    With `read_after`, dask's threads would read every slice before they came to the small tasks that arrange the mask.
    """
    if variable.chunks is None or variable.size <= _REREAD_ABOVE_CELLS or variable.ndim == 2:
        return variable
    import dask.array as da

    from kbr_grid.pipeline.rereading import read_again

    data: Any = read_again(variable.data, da.zeros(1))
    return variable.copy(deep=False, data=data)


def fields_of(
    obj: xr.Dataset | xr.DataArray,
    variables: Variables = None,
    *,
    mask: Mask = None,
    dims: Sequence[Hashable] | None = None,
    periodic: Periodic = None,
    geometry: str | None = None,
    besides: Collection[Hashable] = (),
    along: Hashable | None = None,
) -> list[Field]:
    """Return the fields to work on. Each has its own layout, so they may be on different grids.

    The variables in `besides`, such as covariates, are left out unless `variables` asks for them.
    """
    checked_object(obj)
    obj = without_pint(obj)
    sources: dict[Hashable | None, xr.Variable]
    if isinstance(obj, xr.Dataset):
        names = quantities(obj, variables, dims=dims, mask=mask, besides=besides)
        sources = {name: obj.variables[name] for name in names}
    elif variables is None:
        sources = {obj.name: obj.variable}
    else:
        raise InputTypeError(
            Argument("variables", variables), " is for a Dataset, and this is a DataArray. Leave it out."
        )
    fields = []
    labels = Labels(obj)
    for name, source in sources.items():
        layout = find_layout(obj, name, dims=dims, periodic=periodic, geometry=geometry, labels=labels)
        variable = gaps_as_nan(source, name)
        is_observed = isinstance(mask, str) and mask == "observed"
        inside = resolve_mask(mask, obj, _copy_read_tasks(variable) if is_observed else variable, layout, name, along)
        if inside is not None and not is_observed:
            data = np.where(inside.data, variable.data, variable.dtype.type(np.nan))
            variable = variable.copy(deep=False, data=data)
        fields.append(Field(name, variable, layout, inside))
    return fields
