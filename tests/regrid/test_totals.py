"""The conservative scheme keeps a variable's total, whatever its values are, or says that it does not."""

import model_grids as grids
import numpy as np
import pytest
import xarray as xr

from kbr_grid import Regridder, regrid
from kbr_grid.cli import main

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SHAPE = (6, 12)


def plane(**fields):
    ds = xr.Dataset(coords={"y": np.arange(6) + 0.5, "x": np.arange(12) + 0.5})
    for name in "yx":
        ds[f"{name}_bnds"] = ((name, "nv"), ds[name].values[:, None] + [-0.5, 0.5])
        ds[name].attrs["bounds"] = f"{name}_bnds"
    return ds.assign({name: (("y", "x"), *field) for name, field in fields.items()})


def random(seed):
    return np.random.default_rng(seed).uniform(0.01, 1, SHAPE)


def coarse(ds, **arguments):
    return regrid(ds, resolution=3, scheme="conservative", **arguments)


@pytest.mark.parametrize("lazy", [False, True])
def test_means_over_an_area_type_are_weighted_by_its_fraction(lazy):
    land = np.where(np.arange(12) < 3, 0, random(0))
    ds = plane(
        sftlf=(100 * land, {"units": "%"}),
        ice=(random(1), {"cell_methods": "area: mean where sea"}),
        gpp=(random(2), {"cell_methods": "area: mean where land time: mean"}),
        thickness=(random(3), {"cell_methods": "area: time: mean where sea_ice (comment: mask=ice)"}),
        spread=(random(4), {"cell_methods": "area: mean where land over all_area_types"}),
    )
    result = coarse(ds.chunk(x=6) if lazy else ds).compute()

    def totals(ds):
        sea = 100 - ds["sftlf"]
        fields = (ds["gpp"] * ds["sftlf"], ds["ice"] * sea, ds["thickness"] * ds["ice"] * sea, ds["spread"])
        return [field.values.mean() for field in fields]

    np.testing.assert_allclose(totals(result), totals(ds), rtol=1e-12)
    with pytest.warns(UserWarning, match="no area fraction of land"):
        coarse(ds["gpp"])


@pytest.mark.parametrize("units", ["kg/gridcell/yr", "kg gridcell-1 yr-1", "people per pixel", "t / grid box"])
def test_units_for_each_grid_cell_are_summed(units):
    result = coarse(plane(f=(random(0), {"units": units})))["f"]
    assert result.sum() == pytest.approx(random(0).sum(), rel=1e-12)
    assert result.attrs["cell_methods"] == "area: sum"


@pytest.mark.parametrize("units", ["kg/yr", "Tg C yr-1", "km2", "persons", "pg/cell"])
def test_units_that_may_be_totals_get_a_warning_until_the_method_is_stated(units):
    with pytest.warns(UserWarning, match="area: sum"):
        coarse(plane(f=(random(0), {"units": units})))
    coarse(plane(f=(random(0), {"units": units, "cell_methods": "area: mean"})))


@pytest.mark.parametrize("units", ["kg m-2 s-1", "kg/kg", "cells/L", "m2 s-2", "m2 s-1", "m", "mm/day", "K"])
def test_densities_are_averaged_in_silence(units):
    assert coarse(plane(f=(random(0), {"units": units})))["f"].mean() == pytest.approx(random(0).mean())


@pytest.mark.parametrize("lazy", [False, True])
def test_filling_the_empty_cells_of_a_total_gets_one_warning(lazy):
    people = np.where(np.arange(12) % 6 < 2, np.nan, random(0))
    ds = plane(people=(people, {"cell_methods": "area: sum"}))
    ds = ds.expand_dims(time=2).chunk(time=1) if lazy else ds
    with pytest.warns(UserWarning, match='adds to its sum.*mask="observed"') as caught:
        coarse(ds, theta=1.0).compute()
    assert len(caught) == 1
    assert coarse(ds, mask="observed")["people"].sum().values == pytest.approx(ds["people"].sum().values, rel=1e-12)


def test_a_target_of_coordinates_and_xesmfs_edges_alone():
    like = xr.Dataset(coords={"y": [1.0, 4], "x": [3.0, 9], "y_b": [0.0, 2, 6], "x_b": [0.0, 6, 12]})
    result = regrid(plane(f=(np.ones(SHAPE), {"cell_methods": "area: sum"})), like, scheme="conservative")
    np.testing.assert_allclose(result["f"], [[12, 12], [24, 24]])


def test_bounds_that_leave_gaps_get_a_warning():
    ds = plane(f=(random(0),))
    curved = grids.turned((40, 170), 2, 12)[0]
    pairs = [(ds, ds.coarsen(x=3).mean()), (ds.thin(y=2), ds), (curved.thin(i=2), curved)]
    for source, like in pairs:
        with pytest.warns(UserWarning, match="leave gaps between its cells"):
            regrid(source, like, scheme="conservative")
    regrid(curved, resolution=4, scheme="conservative")


@pytest.mark.parametrize("lazy", [False, True])
def test_coverage_recovers_the_total_of_each_variable_and_level(lazy):
    ds = plane(a=(np.where(random(0) > 0.4, random(1), np.nan),))
    ds["b"] = xr.concat([ds["a"].fillna(1), ds["a"].where(ds["x"] > 4)], "depth").expand_dims(time=2)
    ds = ds.isel(y=slice(None, None, -1)).transpose("x", ...)
    ds = ds.chunk(time=1) if lazy else ds
    arguments = {"resolution": 5, "scheme": "conservative", "mask": "observed"}
    for result in (regrid(ds, coverage=True, **arguments), Regridder(ds, **arguments)(ds, coverage=True)):
        assert result["b_coverage"].dims == ("x", "depth", "y")
        assert bool(result["b_coverage"].chunks) == lazy
        for name in "ab":
            total = (result[name] * result[f"{name}_coverage"] * 25).sum(["y", "x"])
            np.testing.assert_allclose(total, ds[name].sum(["y", "x"]), rtol=1e-12)
            assert result[name].attrs["ancillary_variables"] == f"{name}_coverage"


def test_coverage_from_the_command_and_where_it_is_refused(tmp_path):
    ds = plane(f=(random(0),), sea=((random(1) > 0.3).astype("i1"),))
    ds.to_netcdf(tmp_path / "in.nc")
    flags = ["--resolution", "3", "--scheme", "conservative", "--mask", "sea", "--coverage"]
    assert main(["regrid", str(tmp_path / "in.nc"), "-o", str(tmp_path / "out.nc"), *flags]) == 0
    written = xr.load_dataset(tmp_path / "out.nc")
    np.testing.assert_allclose(written["f_coverage"], ds["sea"].coarsen(y=3, x=3).mean())
    with pytest.raises(ValueError, match='only scheme="conservative"'):
        regrid(ds, resolution=3, coverage=True)
    with pytest.raises(ValueError, match="needs a Dataset"):
        coarse(ds["f"], coverage=True)


@pytest.mark.parametrize(
    "methods, expected",
    [
        ("area: mean where sea (comment: mask=sftof) time: point", None),
        ("area: mean (weighted (roughly) by x: y) time: mean (comment: a (b) c)", None),
        ("y: x: mean (interval: 1 km interval: 2 km comment: as (b))", "area: mean (comment: as (b))"),
        ("area: mean (interval: 0.1 degree_N) time: sum (interval: 1 hr)", "area: mean time: sum (interval: 1 hr)"),
    ],
)
def test_comments_in_cell_methods_lose_only_the_old_grids_interval(methods, expected):
    result = coarse(plane(f=(random(0), {"cell_methods": methods})))
    assert result["f"].attrs["cell_methods"] == (expected or methods)
