"""The flags for what else is known give the numbers of the functions, and the summary speaks of them."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scenes import holed, waves

import kbr_grid


def synthetic():
    height = waves().copy(data=np.random.default_rng(1).uniform(0, 1000, (30, 40)))
    temperature = holed(20 + waves() - 0.0065 * height, 0.7).assign_attrs(units="K")
    direction = holed(30 * waves() % 360).assign_attrs(units="degrees")
    sigma = xr.full_like(height, 0.05).assign_attrs(units="K")
    return xr.Dataset({"t": temperature, "height": height, "sigma": sigma, "angle": direction})


@pytest.fixture
def run(cli):
    ds = synthetic()
    ds[["t", "height", "sigma"]].to_netcdf("in.nc")
    ds[["t"]].to_netcdf("bare.nc")
    ds[["t", "angle"]].to_netcdf("angle.nc")
    ds[["height"]].isel(y=slice(None, None, -1)).to_netcdf("terrain.nc")
    ds[["t", "height"]].to_dataframe().dropna().to_csv("stations.csv")

    def run(line):
        code, said, errors = cli(line)
        assert (code, errors) == (0, "")
        return said

    return run


@pytest.mark.parametrize(
    "flags",
    ["in.nc --covariates height --sample-error sigma", "bare.nc --covariates-file terrain.nc --sample-error 0.05"],
)
def test_fill_with_a_covariate_and_an_error(run, flags):
    said = run(f"fill {flags} -o out.nc --no-record")
    result = xr.load_dataset("out.nc")
    xr.testing.assert_allclose(
        result["t"], synthetic().kbr.fill("t", covariates="height", sample_error=0.05, record=False)["t"]
    )
    assert "effect of height -0.0065 K/m" in said
    assert "history" not in result.attrs


@pytest.mark.parametrize(
    ("flags", "source"),
    [("--covariates height", "from the table"), ("--value t --covariates-file terrain.nc", "read off the target")],
)
def test_grid_with_a_covariate(run, flags, source):
    said = run(f"grid stations.csv -o out.nc --like terrain.nc {flags}")
    result = xr.load_dataset("out.nc")
    assert list(result.data_vars) == ["t"]
    assert abs(result["t"] - (20 + waves() - 0.0065 * synthetic()["height"])).max() < 0.1
    assert "effect of height -0.0065" in said
    assert f'covariates: "height" at the stations {source}' in said


def test_a_period_reaches_the_angle_and_the_summary(run):
    said = run("fill angle.nc -o out.nc --circular 360")
    error = (xr.load_dataset("out.nc")["angle"] - 30 * waves() + 180) % 360 - 180
    assert abs(error).max() < 2
    assert 'values: "t" in K; "angle" in degrees, an angle with a period of 360' in said


def test_compare_with_a_covariate(run):
    said = run("compare bare.nc --covariates-file terrain.nc --theta 4")
    printed = {words[0]: words[2] for words in map(str.split, said.splitlines()[2:6])}
    expected = kbr_grid.compare(synthetic(), "t", covariates="height", theta=4)["rmse"]
    np.testing.assert_allclose([float(printed[name]) for name in expected["method"].values], expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("grid stations.csv -o out.xlsx --resolution 2", "does not write .xlsx"),
        ("grid stations.csv -o out.nc --resolution 2 --covariates height", "Pass --like with a grid that holds it"),
        ("fill in.nc -o out.nc --barrier", "Give one with --mask"),
        ("fill in.nc -o out.nc --sample-error -1", "--sample-error is a standard deviation"),
        ("fill in.nc -o out.nc --covariates slope", "--covariates slope names no variable"),
        ("fill in.nc -o out.nc --robust --theta 4", "use --method auto"),
    ],
)
def test_errors_name_flags_and_write_nothing(run, cli, line, words):
    code, _, errors = cli(line)
    assert code == 1 and words in errors
    assert not list(Path().glob("*out*"))
