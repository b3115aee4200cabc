import inspect
import re
from pathlib import Path

import pytest
import xarray as xr
from scenes import holed, waves

import kbr_grid

REFERENCE = (Path(__file__).parents[2] / "docs" / "reference.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", ["fill", "sample", "regrid", "landscape", "compare", "explain"])
@pytest.mark.parametrize("obj", [waves(), waves().to_dataset()], ids=["DataArray", "Dataset"])
def test_each_method_shows_its_functions_arguments_and_help(obj, name):
    method, function = getattr(obj.kbr, name), getattr(kbr_grid, name)
    assert list(inspect.signature(method).parameters) == list(inspect.signature(function).parameters)[1:]
    assert method.__doc__ == function.__doc__


def test_regrid_is_the_function():
    field, target = holed(waves()), waves()[::2, ::2]
    xr.testing.assert_identical(field.kbr.regrid(target, theta=2), kbr_grid.regrid(field, target, theta=2))


def test_the_reference_lists_every_public_name():
    assert [name for name in kbr_grid.__all__ if f"`{name}`" not in REFERENCE] == []


def test_the_references_examples_run():
    names = {}
    for code in re.findall(r"```python\n(.*?)```", REFERENCE, re.DOTALL):
        exec(code, names)
    assert names["filled"]["temperature_anomaly"].notnull().all()
    assert "method" not in names["ours"].dims
