"""Directions are estimated and scored around the circle."""

import numpy as np
import pytest
import xarray as xr

import kbr_grid

FROM = {"standard_name": "wind_from_direction", "units": "degree"}


def around(first, second, period=360):
    return np.abs((np.asarray(first) - np.asarray(second) + period / 2) % period - period / 2)


def wind(middle=0.0, start=0.0, attrs=FROM):
    """A direction that swings 40° to each side of `middle`, and the same with a third of it hidden."""
    y, x = np.mgrid[:24, :30]
    angle = (middle + 25 * np.sin(x / 5) + 15 * np.cos(y / 4) - start) % 360 + start
    truth = xr.DataArray(angle, {"y": np.arange(24.0), "x": np.arange(30.0)}, name="wdir", attrs=attrs)
    return truth, truth.where(np.random.default_rng(0).random(truth.shape) > 1 / 3)


@pytest.mark.parametrize("method", ["auto", "paper"])
@pytest.mark.parametrize(("middle", "start"), [(0, 0), (180, -180), (0, -360)])
def test_a_direction_is_filled_across_its_cut_and_stays_in_its_range(method, middle, start):
    truth, given = wind(middle, start)
    filled = given.kbr.fill(method=method)
    assert around(filled, truth).max() < 5
    assert start <= filled.min() and filled.max() <= start + 360
    np.testing.assert_array_equal(filled.where(given.notnull()), given)


def test_a_lazy_direction_gives_the_same():
    _, given = wind(180, -180)
    lazy = given.chunk(x=11).kbr.fill(theta=1.0)
    assert lazy.chunks == given.chunk(x=11).chunks
    np.testing.assert_allclose(lazy, given.kbr.fill(theta=1.0), atol=1e-6)
    assert float(lazy["wdir_theta"]) == 1.0


def test_any_period_can_be_given_and_false_turns_it_off():
    truth, given = wind(attrs={})
    hours = (given / 15).rename("peak").kbr.fill(circular=24, theta=1.0)
    assert around(hours, truth / 15, 24).max() < 5 / 15
    assert around(given.assign_attrs(FROM).kbr.fill(circular=False, theta=1.0), truth).max() > 90


def test_a_period_is_not_meant_for_the_pressure_beside_a_direction():
    truth, given = wind(attrs={"units": "degrees"})
    pressure = (100_000 + 50 * given["x"] + 0 * given).assign_attrs(units="Pa")
    filled = xr.Dataset({"wdir": given, "pressure": pressure}).kbr.fill(circular=360, theta=1.0)
    assert around(filled["wdir"], truth).max() < 5
    assert abs(filled["pressure"] - (100_000 + 50 * given["x"])).max() < 50  # the rise over one cell


def test_the_errors_of_a_direction_do_not_depend_on_where_its_cut_lies():
    noise = np.random.default_rng(1).normal(0, 4, (24, 30))
    found = []
    for middle in (0, 180):
        given = ((wind(middle)[1] + noise) % 360).assign_attrs(FROM).to_dataset()
        error = given.kbr.fill(standard_error=True)["wdir_standard_error"].where(given["wdir"].isnull())
        found += [float(error.mean()), float(given.kbr.explain()["wdir_held_out_rmse"])]
    np.testing.assert_allclose(found, 4.3, rtol=0.25)


def test_numbers_that_cannot_be_such_angles_are_warned_of():
    _, given = wind()
    with pytest.warns(UserWarning, match="runs from .* to 999"):
        given.where(given["x"] != 3, 999).kbr.fill(theta=1.0)
    with pytest.warns(UserWarning, match="range of radians"):
        np.radians(given).assign_attrs(FROM).kbr.fill(theta=1.0)


def test_compare_treats_every_method_and_every_error_around_the_circle():
    noise = np.random.default_rng(1).normal(0, 3, (24, 30))
    north, south = (((wind(middle)[1] + noise) % 360).assign_attrs(FROM) for middle in (0, 180))
    tables = [given.kbr.compare(theta=1.0) for given in (north, south)]
    for measure in ("rmse", "linf", "r2"):
        np.testing.assert_allclose(tables[0][measure], tables[1][measure], rtol=0.05)
    assert tables[0]["rmse"].max() < 5
    assert tables[0]["r2"].min() > 0.9
    lazy = north.chunk().kbr.compare(theta=1.0)
    xr.testing.assert_allclose(lazy.drop_vars("seconds"), tables[0].drop_vars("seconds"))


@pytest.mark.parametrize(("method", "chunks"), [("auto", None), ("paper", 16)])
def test_stations_of_a_direction_are_gridded_across_north(method, chunks):
    truth, given = wind()
    table = given.to_dataframe().dropna().reset_index()
    gridded = kbr_grid.grid(table, "wdir", like=truth, circular=360, method=method, chunks=chunks)["wdir"]
    assert around(gridded, truth).max() < 5
    assert gridded.min() >= 0 and gridded.max() <= 360


def test_a_landscape_does_not_depend_on_where_the_cut_lies():
    north, south = (wind(middle)[1].kbr.landscape(theta=[1.0, 4.0])["validation_rmse"] for middle in (0, 180))
    np.testing.assert_allclose(north, south, rtol=1e-4)
    assert north.max() < 5
