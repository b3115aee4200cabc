"""Every real file goes through the command and out to CF NetCDF that reopens with the accessor's values."""

import warnings

import pytest
import xarray as xr
from compliance_checker.base import BaseCheck
from compliance_checker.cf.cf_base import CFBaseCheck
from compliance_checker.suite import CheckSuite

import kbr_grid
from kbr_grid.cli import main

# With a θ of about one cell, since the files are on trial here and not the tuning.
GRIDDED = {
    "alboran_sst.nc": 4,
    "brightness_projected.nc": 1e9,
    "era5_europe.nc": 500,
    "era5_global_old_layout.nc": 500,
    "era5_uk.grib": 500,
    "era5_vietnam_new_layout.nc": 500,
    "era5land_iberia.nc": 100,
    "heaton_simulated.nc": 1,
    "imerg_groups.nc4": 100,
    "melting.nc": 1,
    "model_360_day.nc": 2e4,
    "oisst_global.nc": 4e4,
    "rain_curvilinear.nc": 16,
    "rayleigh_benard.nc": 0.004,
    "sic97_dem.nc": 1e6,
    "ssmis_flags.nc": 1e6,
    "waves_curvilinear.nc": 0.25,
}


@pytest.fixture(autouse=True)
def offline(monkeypatch):
    """The checker uses its own table of standard names, and does not download the version that a file cites."""
    monkeypatch.setattr(CFBaseCheck, "_find_cf_standard_name_table", lambda self, ds: False)


def cf_errors(path):
    """What the IOOS compliance checker ranks as errors."""
    suite = CheckSuite()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        suite.load_all_available_checkers()
        with suite.load_dataset(str(path)) as ds:
            results, _ = suite.run_all(ds, ["cf:1.11"])["cf:1.11"]
    failed = [
        one for one in results if (one.value[0] < one.value[1] if isinstance(one.value, tuple) else not one.value)
    ]
    return {message for result in failed if result.weight == BaseCheck.HIGH for message in result.msgs}


def input_errors(path, tmp_path):
    """The checker reads neither GRIB nor groups, so those are judged as plain xarray would save them."""
    if path.suffix == ".nc":
        return cf_errors(path)
    options = {"indexpath": ""} if path.suffix == ".grib" else {"group": "Grid"}
    xr.load_dataset(path, **options).to_netcdf(tmp_path / "plain.nc")
    return cf_errors(tmp_path / "plain.nc")


@pytest.mark.parametrize("name", GRIDDED)
def test_fill(shared, tmp_path, name):
    variable = "wind_speed" if name.startswith("ssmis") else None
    flags = ["--theta", str(GRIDDED[name]), "--order", "0", *(["--var", variable] if variable else [])]
    assert main(["fill", str(shared / name), "-o", str(tmp_path / "out.nc"), *flags]) == 0
    with kbr_grid.open_dataset(shared / name) as ds:
        expected = ds.kbr.fill(variable, theta=GRIDDED[name], order=0)
        xr.testing.assert_equal(xr.load_dataset(tmp_path / "out.nc"), expected)
    assert cf_errors(tmp_path / "out.nc") <= input_errors(shared / name, tmp_path)


@pytest.mark.parametrize(
    ("line", "source"),
    [
        ("fill {}/oisst_global.nc --var sst --standard-error", "oisst_global.nc"),
        ("regrid {}/model_360_day.nc --resolution 4", "model_360_day.nc"),
        ("regrid {}/brightness_projected.nc --resolution 100000", "brightness_projected.nc"),
        ("grid {0}/sic97_train.csv --like {0}/sic97_dem.nc", "sic97_dem.nc"),
        ("grid {}/pressure_stations.csv --columns lat,lon,pressure --resolution 1", None),
    ],
)
def test_other_results_add_no_cf_error(shared, tmp_path, line, source):
    assert main([*(word.format(shared) for word in line.split()), "-o", str(tmp_path / "out.nc")]) == 0
    assert cf_errors(tmp_path / "out.nc") <= (cf_errors(shared / source) if source else set())


def test_the_checker_sees_errors(tmp_path):
    xr.Dataset({"t": ("x", [1.0], {"standard_name": "no_such_name"})}).to_netcdf(tmp_path / "bad.nc")
    assert any("no_such_name" in message for message in cf_errors(tmp_path / "bad.nc"))
