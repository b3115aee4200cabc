"""The `.kbr` accessor. Each method is a function of the same name, with the object as its first argument."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any

import xarray as xr

from kbr_grid.adapters.containers import check_keywords, giving_fields
from kbr_grid.api.compare import compare
from kbr_grid.api.derivatives import derivatives
from kbr_grid.api.downscale import downscale
from kbr_grid.api.explain import explain
from kbr_grid.api.fill import fill
from kbr_grid.api.landscape import landscape
from kbr_grid.api.regrid import regrid
from kbr_grid.api.sample import sample
from kbr_grid.plot import plot


def _method(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return the function as a method, with its signature and documentation."""

    @wraps(function)
    def method(self: KbrAccessor, /, *args: Any, **kwargs: Any) -> Any:
        check_keywords(function, kwargs)
        return function(self._obj, *args, **kwargs)

    return method


@xr.register_datatree_accessor("kbr")
@xr.register_dataset_accessor("kbr")
@xr.register_dataarray_accessor("kbr")
class KbrAccessor:
    """Rebuild sparse, noisy or cloudy 2-D fields: ``ds.kbr.fill()`` is ``kbr_grid.fill(ds)``, and so on."""

    def __init__(self, obj: xr.Dataset | xr.DataArray | xr.DataTree) -> None:
        self._obj = obj

    fill = _method(fill)
    sample = _method(sample)
    regrid = _method(giving_fields(regrid))
    downscale = _method(downscale)
    derivatives = _method(derivatives)
    landscape = _method(landscape)
    compare = _method(compare)
    explain = _method(explain)
    plot = _method(plot)
