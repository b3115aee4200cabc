"""`fill` of a pair: its frames, the co-kriging, and the arguments that it combines with."""

import warnings

import numpy as np
import pytest
import xarray as xr
from flows import EARTH, GRID, clouds, eddies, misfit, rms, wind

import kbr_grid
from kbr_grid.grids import tiles

UV = ("u", "v")


def hide(ds, hidden):
    return ds.assign({name: ds[name].where(~hidden) for name in UV})


@pytest.mark.parametrize("method", ["auto", "paper"])
@pytest.mark.parametrize(
    ("kind", "names"),
    [("geographic", EARTH), ("rotated", EARTH), ("stereographic", EARTH), ("curvilinear", EARTH), ("tripolar", GRID)],
)
def test_flow_crosses_a_gap_on_the_pole(kind, names, method):
    truth, lat = wind(kind, names)
    given = hide(truth, lat > 83)
    filled = given.kbr.fill(method=method)
    assert misfit(filled, truth).max() < (0.1 if method == "auto" else 0.5)
    assert misfit(given.kbr.fill(method=method, vectors=False), truth).max() > 3
    xr.testing.assert_equal(filled["u"].variable.where(lat.variable <= 83), given["u"].variable)


def test_one_measured_cell_on_the_pole_gives_its_whole_row():
    truth, lat = wind("geographic", EARTH)
    hidden = lat > 70
    hidden[-1, 7] = False
    filled = hide(truth, hidden).isel(y=slice(None, None, -1)).kbr.fill().sortby("y")
    assert misfit(filled, truth)[-1].max() < 1e-9


@pytest.mark.parametrize(("kind", "share"), [("rotational", 1), ("divergent", 0)])
def test_the_fitted_shares_improve_the_fill(kind, share):
    truth = eddies(kind=kind)
    given = hide(truth, clouds())
    assert rms(given.kbr.fill(vectors=UV), truth) < 0.7 * rms(given.kbr.fill(), truth)
    report = given.kbr.explain(vectors=UV)
    assert float(report["u_rotational_share"]) == pytest.approx(share, abs=0.05)
    assert report["v_vector_weight"] > 0.8


def test_unrelated_components_lose_nothing():
    truth = eddies(kind="unrelated")
    given = hide(truth, clouds())
    assert rms(given.kbr.fill(vectors=UV), truth) < 1.02 * rms(given.kbr.fill(), truth)


@pytest.mark.parametrize("flow", ["vortex", "front"])
def test_a_flow_that_contradicts_the_model_loses_little(flow):
    y, x = np.indices((40, 48)) - np.array([19.3, 24.2])[:, None, None]
    swirl, front = 4 / np.maximum(np.hypot(y, x), 4) ** 2, np.tanh((y - 0.3 * x) / 0.7)
    u, v = (-y * swirl, x * swirl) if flow == "vortex" else (front, 0.3 * front)
    truth = 0.001 * (flow == "front") * eddies(width=1) + xr.Dataset({"u": (("y", "x"), u), "v": (("y", "x"), v)})
    given = hide(truth, clouds(seed=2))
    assert rms(given.kbr.fill(vectors=UV), truth) < 1.05 * rms(given.kbr.fill(), truth)


def test_one_component_informs_the_other():
    truth = eddies()
    given = truth.assign(v=truth["v"].where(~clouds()))
    filled = given.kbr.fill(vectors=UV)
    xr.testing.assert_equal(filled["u"].variable, truth["u"].variable)
    assert rms(filled, truth) < 0.3 * rms(given.kbr.fill(), truth)


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_components_that_never_share_a_cell_are_rotated(method):
    truth, lat = wind("curvilinear")
    even = xr.DataArray(np.indices(lat.shape).sum(axis=0) % 2 == 0, dims=lat.dims)
    given = hide(truth, lat > 85)
    filled = given.assign(u=given["u"].where(even), v=given["v"].where(~even)).kbr.fill(method=method)
    assert misfit(filled, truth).max() < 0.3


def test_standard_error_and_members_follow_the_smaller_error():
    truth, hidden = eddies(seed=3), clouds()
    truth += xr.Dataset(
        {name: (("y", "x"), np.random.default_rng(k).normal(0, 0.02, hidden.shape)) for k, name in enumerate(UV)}
    )
    given = hide(truth, hidden)
    filled = given.kbr.fill(vectors=UV, standard_error=True)
    members = given.kbr.fill(vectors=UV, realizations=24)
    for name in UV:
        error = filled[f"{name}_standard_error"].values[hidden]
        assert 0.88 < np.mean(abs(filled[name] - truth[name]).values[hidden] < 1.96 * error) < 0.999
        assert np.median(members[name].std("realization").values[hidden] / error) == pytest.approx(1, abs=0.15)
        np.testing.assert_array_equal(members[name].values[5][~hidden], truth[name].values[~hidden])
    assert filled["u_standard_error"].mean() < 0.85 * given.kbr.fill(standard_error=True)["u_standard_error"].mean()
    xr.testing.assert_allclose(given.kbr.fill(vectors=UV, realizations=3), members.isel(realization=slice(3)))


def test_other_steps_and_the_other_component_both_help():
    shape = (24, 30)
    steps = [eddies(shape) + 0.5 * eddies(shape, seed=step + 1) for step in range(6)]
    truth = xr.concat(steps, "time").assign_coords(time=np.arange(6))
    hidden = xr.concat([clouds(shape, seed=step) | (step == 3) for step in range(6)], "time")
    given = hide(truth, hidden)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        both = given.kbr.fill(vectors=UV, along="time")
    assert set(both.data_vars) == set(UV) and both["u"].notnull().all()
    seen = {"time": [0, 1, 2, 4, 5]}
    error = rms(both.isel(seen), truth.isel(seen))
    assert error < 0.9 * rms(given.kbr.fill(along="time").isel(seen), truth.isel(seen))
    assert error < rms(given.isel(seen).kbr.fill(vectors=UV), truth.isel(seen))


def test_outliers_stay_out_of_the_cokriging():
    truth, hidden = eddies(), clouds()
    given = hide(truth, hidden)
    rows, columns = (axis[::90] for axis in np.nonzero(~hidden.values))
    given["u"].values[rows, columns] += 30
    filled = given.kbr.fill(vectors=UV, robust=True, bounds=(-40, 1.0))
    assert filled["u_outlier"].values[rows, columns].all() and filled["v"].where(hidden).max() == 1
    assert rms(filled.where(hidden), truth.clip(max=1)) < rms(hide(truth, hidden).kbr.fill().where(hidden), truth)


@pytest.mark.parametrize(("kind", "options"), [("geographic", {"realizations": 2}), ("curvilinear", {})])
def test_chunks_and_the_order_of_dims_change_nothing(kind, options, no_compute):
    truth, lat = (part.isel(y=slice(-14, None), x=slice(None, None, 2)) for part in wind(kind))
    given = xr.concat([hide(truth, clouds(lat.shape, seed)) for seed in (1, 2)], "time").astype("f4")
    expected = given.kbr.fill(**options)
    mixed = given.assign(v=given["v"].transpose("x", "time", "y")).chunk(y=8, x=20)
    with no_compute():
        lazy = mixed.kbr.fill(**options)
    assert lazy["v"].dims[-3:] == ("x", "time", "y") and lazy["u"].chunks[-3:] == mixed["u"].chunks
    xr.testing.assert_allclose(lazy.compute().transpose(*expected["u"].dims), expected, atol=1e-5)


def test_tiles_leave_no_seam(monkeypatch):
    truth = eddies((64, 128))
    given = hide(truth, clouds((64, 128)))
    whole = given.kbr.fill(vectors=UV)
    monkeypatch.setattr(tiles, "WHOLE", 0)
    monkeypatch.setattr(tiles, "SIDE", 64)
    tiled = given.chunk(x=50).kbr.fill(vectors=UV).compute()
    assert rms(tiled, truth) < 1.15 * rms(whole, truth)
    steps = abs((tiled["u"] - truth["u"]).diff("x")).mean("y").values
    assert steps[63] < 1.5 * steps[[61, 62, 64, 65]].mean()


def test_a_periodic_box_wraps():
    truth = eddies()
    hidden = (truth["x"] < 6) & (truth["y"] > 3) & (truth["y"] < 36)
    given = hide(truth, hidden)
    assert rms(given.kbr.fill(vectors=UV, periodic="x"), truth) < 0.6 * rms(given.kbr.fill(vectors=UV), truth)


@pytest.mark.parametrize("count", [0, 1, 5, 30])
@pytest.mark.filterwarnings("ignore:.*no sample")
def test_a_uniform_flow_from_few_samples(count):
    given = eddies() * np.nan
    cells = np.random.default_rng(0).permutation(given["u"].size)[:count]
    given["u"].values.flat[cells], given["v"].values.flat[cells] = 3, -4
    np.testing.assert_allclose(given.kbr.fill(vectors=UV)["v"], -4 if count else np.nan)


def test_an_assumed_frame_is_stated_only_where_it_matters():
    for kind, warns in (("lambert", True), ("geographic", False)):
        ds, lat = wind(kind)
        for name in UV:
            del ds[name].attrs["standard_name"]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            hide(ds, lat > 80).kbr.fill(vectors=UV, theta=1e5 if kind == "geographic" else 1e10)
        assert any("assumed to point east and north" in str(one.message) for one in caught) == warns


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        (lambda ds: ds, {"vectors": ("u", "w")}, '"w", which is no data variable. Choose from'),
        (lambda ds: ds, {"vectors": "uv"}, "takes the names of two components"),
        (lambda ds: ds, {"vectors": ("u", "u")}, "twice"),
        (lambda ds: ds, {"vectors": ("v", "u")}, "Change the order"),
        (lambda ds: ds, {"variables": "u"}, "Name both components in variables="),
        (lambda ds: ds, {"transform": "log"}, "must keep their signs"),
        (lambda ds: ds["u"], {}, "needs a Dataset"),
        (lambda ds: ds.assign(v=ds["v"].assign_attrs(units="cm/s")), {}, "different units.*Convert"),
        (lambda ds: ds.assign(v=ds["v"].rename(x="x_v")), {}, 'staggered.*"x_v".*regrid'),
        (lambda ds: ds.assign(v=ds["v"].expand_dims(time=2)), {}, "Select the same steps"),
    ],
)
def test_bad_pairs_are_refused_with_a_remedy(change, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        kbr_grid.fill(change(wind("geographic", EARTH)[0]), **{"vectors": UV} | arguments)


def test_members_of_a_rotational_flow_diverge_little():
    members = hide(eddies(), clouds()).kbr.fill(vectors=UV, realizations=8)
    departures = (members - members.mean("realization"))[list(UV)].kbr.derivatives(vectors=UV)
    assert departures["divergence"].std() < 0.5 * departures["vorticity"].std()


def test_members_of_an_elongated_flow_scatter_by_the_standard_error():
    filled = hide(eddies(width=(2, 6)), clouds()).kbr.fill(vectors=UV, realizations=24, standard_error=True)
    for name in UV:
        ratios = filled[name].std("realization", ddof=1) / filled[f"{name}_standard_error"]
        assert float(ratios.where(clouds()).median()) == pytest.approx(1, abs=0.12)
