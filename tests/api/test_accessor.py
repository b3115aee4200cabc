import inspect

import pytest
import xarray as xr
from scenes import holed, waves

import kbr_grid


@pytest.mark.parametrize("name", ["fill", "sample", "regrid", "landscape", "compare", "explain"])
@pytest.mark.parametrize("obj", [waves(), waves().to_dataset()], ids=["DataArray", "Dataset"])
def test_each_method_shows_its_functions_arguments_and_help(obj, name):
    method, function = getattr(obj.kbr, name), getattr(kbr_grid, name)
    assert list(inspect.signature(method).parameters) == list(inspect.signature(function).parameters)[1:]
    assert method.__doc__ == function.__doc__


def test_regrid_is_the_function():
    field, target = holed(waves()), waves()[::2, ::2]
    xr.testing.assert_identical(field.kbr.regrid(target, theta=2), kbr_grid.regrid(field, target, theta=2))
