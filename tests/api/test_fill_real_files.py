"""Other people's files, through `open_dataset`, `fill` and `to_netcdf`."""

import numpy as np
import pytest
import xarray as xr
from scenes import assert_close

import kbr_grid
from kbr_grid.cf.grid.layout import find_layout
from kbr_grid.cf.values.variables import quantities

# Each file's kind of grid, and how many quantities it holds.
FILES = {
    "alboran_sst.nc": ("geographic", 1),
    "brightness_projected.nc": ("plane", 1),
    "era5_europe.nc": ("geographic", 1),
    "era5_global_old_layout.nc": ("geographic", 1),
    "era5_uk.grib": ("geographic", 1),
    "era5_vietnam_new_layout.nc": ("geographic", 1),
    "era5land_iberia.nc": ("geographic", 3),
    "geo_em_d01_polarstereo.nc": ("geographic", 1),
    "heaton_simulated.nc": ("geographic", 2),
    "imerg_groups.nc4": ("geographic", 1),
    "melting.nc": ("plane", 1),
    "model_360_day.nc": ("geographic", 1),
    "oisst_global.nc": ("geographic", 3),
    "rain_curvilinear.nc": ("geographic", 1),
    "rayleigh_benard.nc": ("plane", 1),
    "sic97_dem.nc": ("plane", 1),
    "ssmis_flags.nc": ("geographic", 4),
    "waves_curvilinear.nc": ("geographic", 1),
}


def smaller(ds):
    """Two slices, and every fourth row and column of a large grid."""
    horizontal = find_layout(ds).dims
    cut = {dim: slice(2) for dim in ds[quantities(ds)[0]].dims if dim not in horizontal}
    return ds.isel(cut | {dim: slice(None, None, 4) for dim in horizontal if ds.sizes[dim] > 500})


@pytest.mark.parametrize("name", FILES)
def test_a_real_file_is_filled_and_reopens_the_same(name, shared, tmp_path):
    with kbr_grid.open_dataset(shared / name) as opened:
        ds = smaller(opened).load()
    names = quantities(ds)
    assert (find_layout(ds).kind, len(names)) == FILES[name]
    filled, sampled = ds.kbr.fill(method="paper", frac=0.7), ds.kbr.sample(frac=0.7)
    filled.to_netcdf(tmp_path / "out.nc")
    reopened = xr.load_dataset(tmp_path / "out.nc")
    for key in names:
        assert reopened[key].dims == ds[key].dims
        assert_close(reopened[key], filled[key], 0)
        assert filled[key].notnull().all()
        assert_close(filled[key].where(sampled[key].notnull()), sampled[key], 0)
        assert (filled[key] - ds[key]).std() < 0.5 * ds[key].std()
    for key in set(ds.variables) - set(names):
        assert filled[key].variable.identical(ds[key].variable)


def test_the_papers_experiment_on_a_chunked_file(shared, no_compute):
    with xr.open_dataset(shared / "era5_europe.nc", chunks={"latitude": 64, "longitude": 100}) as ds:
        departure = ds - ds.mean("longitude")
        with no_compute():
            filled = departure.kbr.fill(frac=0.25, noise=0.35)
        assert filled.chunks == departure.chunks
        assert (filled - departure)["t2m"].std().compute() < 0.25 * departure["t2m"].std().compute()


def test_no_cloud_is_left_and_no_value_is_on_land(shared):
    ds = xr.load_dataset(shared / "alboran_sst.nc")
    filled = ds.kbr.fill(mask=ds["mask"] == 1)["SST"]
    assert (filled.notnull() == (ds["mask"] == 1)).all()
    assert ds["SST"].min() - 1 < filled.min() < filled.max() < ds["SST"].max() + 1


@pytest.mark.parametrize("decode", [True, False])
def test_flags_are_gaps_under_plain_xarray(decode, shared):
    with xr.open_dataset(shared / "ssmis_flags.nc", decode_cf=False) as raw:
        flagged = raw["wind_speed"].values > 250
    with xr.open_dataset(shared / "ssmis_flags.nc", decode_cf=decode) as ds:
        sampled = ds.kbr.sample()
    np.testing.assert_array_equal(sampled["wind_speed"].isnull(), flagged)
    assert float(sampled["wind_speed"].max()) == pytest.approx(33)
    assert float(sampled["atmosphere_cloud_liquid_water_content"].min()) == pytest.approx(-0.05)
