import pickle
import warnings

import numpy as np
import pytest
import xarray as xr
from scenes import globe, holed, waves

from kbr_grid import KineticRegressor
from kbr_grid.grids import tiles
from kbr_grid.grids.grid import Grid
from kbr_grid.methods.settings import Settings
from kbr_grid.pipeline import tiled
from kbr_grid.pipeline.problem import Problem
from kbr_grid.pipeline.solve import solve

ROBUST = Settings(robust=True, validate=False)
Y, X = np.mgrid[:64, :72].astype(float)
GRID = Grid(Y[:, 0], X[0])


def noise(seed=0, shape=Y.shape):
    return np.random.default_rng(seed).normal(size=shape)


def chance(share, seed, shape=Y.shape):
    return np.random.default_rng(seed).random(shape) < share


def sea():
    return 290 + 2 * np.sin(Y / 9) * np.cos(X / 7) + 0.05 * noise()


def flagged(values, **known):
    return solve(Problem(values, GRID, **known), ROBUST).outliers


def rmse(error):
    return np.sqrt(np.mean(np.square(error)))


def network(count=300, seed=0):
    points = np.random.default_rng(seed).random((count, 2)) * 60
    return points, np.sin(points[:, 0] / 9) * np.cos(points[:, 1] / 7) + 0.03 * noise(seed, count)


def contamination(kind):
    added = np.zeros(Y.shape)
    if kind == "pixels":
        added[chance(0.01, 1)] = -5
    elif kind == "clumps":
        added[10:13, 20:23] = added[40:42, 50:53] = added[:2, :2] = -4
    else:
        added[30, 30] = {"code": -9999, "absurd": 1e30}[kind]
    return added


@pytest.mark.parametrize("kind", ["pixels", "clumps", "code", "absurd"])
def test_contamination_is_found_and_costs_little(kind):
    added = contamination(kind)
    seen = chance(0.6, 2) | (added != 0)
    result = solve(Problem(np.where(seen, sea() + added, np.nan), GRID), ROBUST)
    clean = solve(Problem(np.where(seen, sea(), np.nan), GRID), Settings(validate=False))
    assert np.array_equal(result.outliers, added != 0)
    assert rmse((result.estimate - sea())[~seen]) < 1.1 * rmse((clean.estimate - sea())[~seen])
    assert np.array_equal(result.estimate[seen], (sea() + added)[seen])
    assert result.report["outliers"] == np.count_nonzero(added)
    assert result.report["samples"] + result.report["outliers"] == seen.sum()
    assert result.report["filled"] == (~seen).sum()


def test_an_outlier_is_replaced_by_denoise_and_else_has_its_departure_for_an_error():
    added = contamination("pixels")
    bad = added != 0
    denoised = solve(Problem(sea() + added, GRID), Settings(robust=True, denoise=True))
    assert np.abs(denoised.estimate - sea()).max() < 0.3
    kept = solve(Problem(sea() + added, GRID), Settings(robust=True, standard_error=True))
    np.testing.assert_allclose(kept.standard_error[bad], 5, atol=0.3)
    assert kept.standard_error[~bad].max() < 0.2


def showers():
    rng = np.random.default_rng(3)
    cores = zip(*(rng.random((2, 25)) * 64), rng.uniform(1, 3, 25), rng.exponential(10, 25), strict=True)
    rain = sum(peak * np.exp(-((Y - y) ** 2 + (X - x) ** 2) / (2 * width**2)) for y, x, width, peak in cores)
    return np.maximum(rain - 0.3, 0)


FEATURES = {
    "front": lambda: sea() + 8 * (30 + 12 * np.sin(X / 6) < Y),
    "peninsula": lambda: sea() + 8 * ((Y < 15) | ((np.abs(X - 30) < 3) & (Y < 45))),
    "rain": showers,
    "flat with rounding": lambda: np.round(0.15 * noise()),
    "constant": lambda: np.full(Y.shape, 3.0),
    "plane": lambda: (0.1 * Y + 0.3 * X).astype(np.float32),
}


@pytest.mark.parametrize("share", [1.0, 0.3])
@pytest.mark.parametrize("name", FEATURES)
def test_features_are_not_flagged(name, share):
    assert not flagged(np.where(chance(share, 4), FEATURES[name](), np.nan)).any()


def test_a_filament_and_a_narrow_peak_are_not_flagged():
    peak = 10 * np.exp(-((Y - 45) ** 2 + (X - 30) ** 2) / 2)
    assert not flagged(sea() + 5 * (Y == 20) + peak).any()


def test_a_code_in_rain_and_a_spike_in_a_constant_field_are_flagged():
    for field in (showers(), np.full(Y.shape, 3.0)):
        field[5, 7] = 999
        assert np.argwhere(flagged(field)).tolist() == [[5, 7]]


def test_a_known_error_excuses_a_departure():
    added = contamination("pixels")
    excused = (added != 0) & (Y < 32)
    assert np.array_equal(flagged(sea() + added, sample_error=np.where(excused, 3, 0.05)), (added != 0) & ~excused)


def test_height_explains_a_cold_station_but_not_a_warm_one():
    points, values = network()
    height = 100 * np.abs(noise(5, 300))
    height[[3, 4]] = 2500
    values = values - 0.0065 * height
    values[4] += 16
    assert np.flatnonzero(KineticRegressor(robust=True).fit(points, values).outliers_).tolist() == [3]
    assert np.flatnonzero(KineticRegressor(robust=True).fit(points, values, covariates=height).outliers_).tolist() == [
        4
    ]


@pytest.mark.parametrize("share", [0.7, 0.005])
def test_tiles_find_the_same_outliers_lazily_and_in_memory(monkeypatch, no_compute, share):
    import dask.array as da

    monkeypatch.setattr(tiles, "WHOLE", 1000)
    monkeypatch.setattr(tiled, "READ_TWICE", 1000 if share > 0.5 else 10**9)
    y, x = np.mgrid[:12, :400].astype(float)
    bad = np.zeros((2, *y.shape), bool)
    bad[0, 5, [0, 199]] = bad[1, 6, 200] = True
    monkeypatch.setattr(tiles, "SIDE", 40)
    values = np.where(chance(share, 6, bad.shape) | bad, np.sin(x / 90) + y / 50 + 9 * bad, np.nan).astype("f4")
    grid = Grid(y[:, 0], x[0])
    eager = solve(Problem(values, grid), ROBUST)
    with no_compute():
        lazy = solve(Problem(da.from_array(values, (1, 5, 170)), grid), ROBUST)
    assert lazy.estimate.chunks == lazy.outliers.chunks == ((1, 1), (5, 5, 2), (170, 170, 60))
    estimate, outliers, report = da.compute(lazy.estimate, lazy.outliers, lazy.report)
    assert np.array_equal(eager.outliers, bad)
    assert np.array_equal(outliers, bad)
    np.testing.assert_array_equal(estimate, eager.estimate, strict=True)
    np.testing.assert_equal(report, eager.report)


@pytest.mark.parametrize("curvilinear", [False, True])
def test_the_flag_variable_and_the_count_on_the_sphere(curvilinear):
    field = holed(globe(lat=np.arange(-90.0, 91, 5)), 0.3)
    bad = ([1, 12, 20], [3, 0, 71])
    field.values[bad] = 9
    if curvilinear:
        lat, lon = (axis.variable for axis in xr.broadcast(field.lat, field.lon))
        coords = {"lat": (("j", "i"), lat.data, lat.attrs), "lon": (("j", "i"), lon.data, lon.attrs)}
        field = xr.DataArray(field.values, coords, ("j", "i"), "sst")
    flags = field.to_dataset().kbr.fill(robust=True)["sst_outlier"]
    assert np.array_equal(np.nonzero(flags.values == 1), bad)
    assert field.kbr.explain(robust=True)["outliers"] == 3


@pytest.mark.parametrize("chunks", [None, (32, 72)])
def test_stations_are_judged_in_each_slice(chunks):
    points, values = network()
    table = np.stack([values, values, np.nan * values])
    table[0, :5] = np.nan
    table[0, 7] += 4
    table[1, [20, 30]] = -999
    with pytest.warns(UserWarning, match="no sample"):
        result = solve(Problem(table, GRID, points=points, target_chunks=chunks and ((1, 1, 1), *chunks)), ROBUST)
        estimate = np.asarray(result.estimate)
    assert np.argwhere(np.asarray(result.outliers)).tolist() == [[0, 7], [1, 20], [1, 30]]
    assert np.asarray(result.report["outliers"]).tolist() == [1, 2, 0]
    assert rmse(estimate[:2] - np.sin(Y / 9) * np.cos(X / 7)) < 0.15


@pytest.mark.parametrize("dimensions", [1, 2, 3])
def test_the_regressor_leaves_out_rows_and_survives_pickling(dimensions):
    points = np.random.default_rng(0).random((400, dimensions))
    points[1] = points[0]  # of two readings at one place, only one is wrong
    values = np.sin(3 * points).sum(axis=1) + 0.01 * noise(1, 400)
    values[[1, 50]] += 6
    model = KineticRegressor(robust=True).fit(points, values)
    assert np.flatnonzero(model.outliers_).tolist() == [1, 50]
    assert model.report_["outliers"] == 2
    np.testing.assert_allclose(model.predict(points[[1, 50]]), values[[1, 50]] - 6, atol=0.1)
    again = pickle.loads(pickle.dumps(model))
    assert again.robust
    assert np.array_equal(again.outliers_, model.outliers_)
    assert np.array_equal(again.predict(points), model.predict(points))


def test_a_pickle_from_before_robust_has_it_off():
    state = KineticRegressor().__getstate__()
    del state["robust"]
    model = KineticRegressor.__new__(KineticRegressor)
    model.__setstate__(state)
    assert model.get_params()["robust"] is False


@pytest.mark.parametrize("arguments", [{"robust": "yes"}, {"robust": True, "theta": 1.0}])
def test_the_regressor_refuses(arguments):
    with pytest.raises(ValueError, match="robust"):
        KineticRegressor(**arguments).fit(*network())


@pytest.mark.parametrize("count", [1, 2, 9, 12, 20])
def test_few_samples_are_kept(count):
    assert not KineticRegressor(robust=True).fit(*network(count)).outliers_.any()


def test_a_lagoon_is_no_outlier_behind_a_barrier_but_a_code_in_it_is():
    water = np.ones(Y.shape, bool)
    water[19:24, 29:34] = False
    water[20:23, 30:33] = True
    values = np.where(water, sea(), np.nan)
    values[20:23, 30:33] += 6
    values[20, 30] = -999
    values[50, 50] -= 5
    assert flagged(values).sum() == 10
    found = solve(Problem(values, GRID, water), Settings(robust=True, barrier=True)).outliers
    assert np.argwhere(found).tolist() == [[20, 30], [50, 50]]


def test_real_rain_cores_are_not_flagged(shared):
    (rain,) = xr.load_dataset(shared / "rain_curvilinear.nc").data_vars.values()
    values = rain.values[[9, 9, 12, 14, 14, 14, 22, 22]]  # the heaviest hours, each in one or more draws
    values = np.where(chance(0.25, 0, values.shape), values, np.nan)
    grid = Grid(*map(np.arange, map(float, values.shape[1:])))
    heavy = values > np.nanquantile(values, 0.98)
    assert not solve(Problem(values, grid), ROBUST).outliers[heavy].any()


def pointers(call):
    """The warnings of a call that point to `robust`."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return [str(one.message) for one in caught if "robust=True" in str(one.message)]


def labelled(values):
    return holed(xr.DataArray(values, {"y": Y[:, 0], "x": X[0]}, ("y", "x"), "sst"), 0.1)


@pytest.mark.parametrize("kind", ["pixels", "code", "absurd"])
def test_gross_outliers_get_one_warning_unless_robust_is_on_or_cannot_be(kind):
    field = labelled(sea() + contamination(kind))
    assert len(pointers(field.kbr.fill)) == 1
    assert not pointers(lambda: field.kbr.fill(robust=True))
    assert not pointers(lambda: field.kbr.fill(theta=2.0))


def test_a_series_gets_one_warning_lazily_too():
    series = labelled(sea() + contamination("pixels")).expand_dims(time=3)
    assert len(pointers(series.kbr.fill)) == 1
    assert len(pointers(lambda: series.chunk(time=1).kbr.fill().compute())) == 1


def test_stations_and_the_regressor_warn():
    points, values = network()
    values[9] = -999
    assert len(pointers(lambda: KineticRegressor().fit(points, values))) == 1
    assert len(pointers(lambda: solve(Problem(np.stack([values] * 2), GRID, points=points), Settings()))) == 1


def test_no_warning_for_features_noise_or_known_errors():
    for make in FEATURES.values():
        assert not pointers(labelled(make()).kbr.fill)
    assert not pointers(lambda: waves().kbr.fill(frac=0.5, noise=1.0))
    added = contamination("pixels")
    error = labelled(added).copy(data=np.abs(added))
    assert not pointers(lambda: labelled(sea() + added).kbr.fill(sample_error=error))


@pytest.mark.parametrize(("west", "east", "barrier"), [(18, 12, True), (18, 12, False), (40, 5, True)])
def test_the_stations_of_a_second_bay_are_kept_but_not_a_faulty_one_among_them(west, east, barrier):
    rng = np.random.default_rng(0)
    water = (abs(X - 35.5) > 1) | (Y > 50)
    sides = ((X < 35, west), (X > 36, east))
    cells = np.concatenate([rng.choice(np.flatnonzero(side), count, replace=False) for side, count in sides])
    salinity = np.full(Y.shape, np.nan)
    salinity.flat[cells] = (np.where(X < 36, 10, 20) + sea() / 5).flat[cells]
    settings = Settings(robust=True, barrier=barrier, validate=False)
    assert not solve(Problem(salinity, GRID, water), settings).outliers.any()
    salinity.flat[cells[-1]] += 80
    assert np.flatnonzero(solve(Problem(salinity, GRID, water), settings).outliers).tolist() == [cells[-1]]


@pytest.mark.parametrize("seed", range(4))
def test_scattered_stations_with_the_same_fault_do_not_confirm_each_other(seed):
    cells = np.random.default_rng(seed).choice(Y.size, 26, replace=False)
    stations = np.full(Y.shape, np.nan)
    stations.flat[cells] = sea().flat[cells]
    stations.flat[cells[:4]] -= 273.15
    assert set(np.flatnonzero(flagged(stations))) == set(cells[:4])
