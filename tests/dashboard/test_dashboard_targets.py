"""Results on a second file's grid, for stations with a terrain and for downscaling; and vectors with their arrows."""

import numpy as np
import pytest
import xarray as xr
from pages import AFTER, BEFORE, download, image, line, run_line, send

import kbr_grid
from kbr_grid.dashboard.state.controls import COMPARISON


@pytest.fixture
def page(small, mountains, monkeypatch):
    monkeypatch.chdir(mountains[0])
    page = kbr_grid.explore(small.thin(3))
    yield page
    page.close()


def read(folder, *names):
    return {name: (folder / name).read_bytes() for name in names}


def rmse(page, truth):
    return np.sqrt(np.mean((image(page, AFTER) - truth.values) ** 2))


def test_stations_dropped_with_a_terrain_are_gridded_with_height(page, mountains):
    folder, truth = mountains
    state = send(page, read(folder, "terrain.nc", "stations.csv"))
    assert not state.message and (state.variable, state.covariates) == ("tmax", "elevation")
    expected = kbr_grid.grid("stations.csv", "tmax", like="terrain.nc", covariates="elevation")["tmax"]
    name, saved = download(page)
    for values in (image(page, AFTER), saved["tmax"], run_line(page)["tmax"]):
        np.testing.assert_allclose(values, expected, rtol=1e-5)
    assert name == "stations_tmax_auto_on_terrain.nc"
    with_height = rmse(page, truth)
    state.mode = COMPARISON
    rows = state.settle().scoreboard().rows
    assert rows["auto"]["rmse"] < 0.5 * rows["paper"]["rmse"]
    state.param.update(mode="result", covariates=None)
    state.settle()
    assert with_height < 0.2 * rmse(page, truth)


def test_a_table_opens_on_a_measurement_and_takes_its_terrain_later(page, mountains):
    folder, truth = mountains
    state = send(page, read(folder, "stations.csv"))
    assert state.param.variable.objects == ["tmax", "elevation"] and page.downloads.uploader.prompt == "Add a terrain"
    send(page, {"table.csv": (folder / "stations.csv").read_bytes()}, uploader=page.downloads.uploader)
    assert "must be a gridded file" in state.message and state.quantity.opened.target is None
    send(page, read(folder, "terrain.nc"), uploader=page.downloads.uploader)
    assert not state.message and rmse(page, truth) < 0.3 and 'like=kbr_grid.open_dataset("terrain.nc")' in line(page)


def test_a_coarse_field_dropped_with_a_finer_grid_is_downscaled(page, mountains):
    folder, truth = mountains
    truth.coarsen(lat=5, lon=5).mean().to_dataset().to_netcdf("coarse.nc")
    state = send(page, read(folder, "coarse.nc", "terrain.nc"))
    assert not state.message and len(np.unique(image(page, BEFORE))) <= 12 * 16
    for result in (download(page)[1], run_line(page)):
        np.testing.assert_allclose(result["tmax"], image(page, AFTER), rtol=1e-5)
    downscaled = rmse(page, truth)
    state.scheme = None
    assert not state.settle().message and ".regrid(" in line(page) and downscaled < 0.3 * rmse(page, truth)
    state.onto_target = False
    assert not state.settle().message and ".fill(" in line(page) and image(page, AFTER).shape == (12, 16)


def test_a_vector_pair_is_filled_as_one_and_its_arrows_point_along_the_flow():
    y, x = np.mgrid[-1:1:24j, -1:1:24j]
    gap = np.where(np.hypot(x - 0.4, y) < 0.25, np.nan, 0)
    wind = xr.Dataset(
        {
            "u": (("y", "x"), gap - y, {"standard_name": "x_wind", "units": "m s-1"}),
            "v": (("y", "x"), gap + x, {"standard_name": "y_wind", "units": "m s-1"}),
        },
        {"y": y[:, 0], "x": x[0]},
    )
    page = kbr_grid.explore(wind)
    assert not page.state.message and 'vectors=("u", "v")' in line(page)
    np.testing.assert_allclose(download(page)[1]["v"], run_line(page)["v"], rtol=1e-5)
    before, after = (page.maps.maps[number].arrows.data for number in (BEFORE, AFTER))
    tails, tips = (after["x"][start::6] + 1j * after["y"][start::6] for start in (0, 1))
    assert len(before["x"]) < len(after["x"]) and len(tails) == 24 * 24
    np.testing.assert_allclose(np.angle((tips - tails) / (tips + tails)), np.pi / 2, atol=0.1)
    page.state.vectors = None
    page.state.settle()
    assert "vectors" not in line(page) and not len(page.maps.maps[AFTER].arrows.data["x"])
