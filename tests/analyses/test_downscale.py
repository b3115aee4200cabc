"""`downscale`: the means that it keeps, the detail that it adds, and its errors."""

import warnings

import numpy as np
import pyproj
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

from kbr_grid.cli import main

LAPSE_RATE = -0.0065


def rough(shape, exponent=1.0, seed=0):
    """A power-law field of unit variance."""
    size = 2 * max(shape)
    wavenumber = np.hypot(*np.meshgrid(*[np.fft.fftfreq(size)] * 2))
    wavenumber[0, 0] = np.inf
    noise = np.fft.fft2(np.random.default_rng(seed).normal(size=(size, size)))
    field = np.fft.ifft2(noise * wavenumber ** (-1 - exponent / 2)).real[: shape[0], : shape[1]]
    return (field - field.mean()) / field.std()


def scene(coords):
    """Terrain, and a temperature that falls with it."""
    dims, shape = tuple(coords), tuple(map(len, coords.values()))
    height = 1500 + 500 * rough(shape)
    t = 14 + LAPSE_RATE * height + 0.7 * rough(shape, 1.5, seed=1)
    return xr.Dataset({"height": (dims, height, {"units": "m"}), "t": (dims, t, {"units": "degC"})}, coords)


def blocks(fine, size=6):
    return fine.coarsen(y=size, x=size).mean()


def rms(array):
    return float(np.sqrt(np.nanmean(np.square(array))))


def back(fine, coarse, **arguments):
    return fine.kbr.regrid(coarse, scheme="conservative", mask="observed", record=False, **arguments)


@pytest.fixture(scope="module")
def plane():
    return scene({"y": np.arange(96.0), "x": np.arange(120.0)})


@pytest.fixture(scope="module")
def rain(plane):
    return plane["t"].copy(data=(8 * rough(plane["t"].shape, 2.0, seed=2)).clip(0)).rename("r").drop_attrs()


def test_a_covariate_adds_its_detail_and_the_means_are_kept(plane):
    coarse = blocks(plane)
    alone, helped = (coarse.kbr.downscale(plane, "t", covariates=name)["t"] for name in (None, "height"))
    assert rms(helped - plane["t"]) < rms(alone - plane["t"]) / 4
    for fine in (alone, helped):
        np.testing.assert_allclose(blocks(fine), coarse["t"], rtol=0, atol=1e-11)
    assert list(coarse.kbr.downscale(plane, covariates="height")) == ["t"]


def test_a_slope_that_varies_is_followed(plane):
    truth = (plane["x"] / 60 - 1) * (plane["height"] - 1500) / 500
    fine = blocks(truth).kbr.downscale(plane, covariates="height")
    assert rms(fine - truth) < rms(blocks(truth).kbr.downscale(plane) - truth) / 2


def test_an_unrelated_covariate_does_no_harm(plane):
    unrelated = plane["t"].copy(data=rough((96, 120), 0.5, seed=7))
    errors = [rms(blocks(plane["t"]).kbr.downscale(plane, covariates=one) - plane["t"]) for one in (None, unrelated)]
    assert errors[1] < 1.02 * errors[0]


def test_a_slanting_front_stays_sharper_than_under_a_spline(plane):
    front = np.tanh((plane["y"] - 0.7 * plane["x"] - 5) / 2)
    spline = blocks(front).interp_like(front, method="cubic")
    assert rms((blocks(front).kbr.downscale(plane) - front).where(spline.notnull())) < 0.6 * rms(spline - front)


def test_a_target_that_cuts_through_source_cells_gets_a_plane_back(plane):
    tilted = 0.3 * plane["y"] - 0.1 * plane["x"]
    part = plane.isel(y=slice(20, None), x=slice(3, 50))
    np.testing.assert_allclose(blocks(tilted).kbr.downscale(part), tilted.sel(part.coords), atol=2e-3)


def test_summits_may_freeze_although_no_coarse_cell_does(plane):
    truth = plane["t"] - blocks(plane["t"]).min() + 0.1
    assert blocks(truth).kbr.downscale(plane, covariates="height").min() < -0.3


@pytest.mark.parametrize("resolution", [1.0, 1.7, 4.0])
def test_rain_is_never_negative_and_dry_cells_stay_dry(rain, resolution):
    coarse = blocks(rain)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore" if resolution == 4 else "error", "Some means")
        fine = coarse.kbr.downscale(resolution=resolution)
    assert fine.min() == 0
    assert (back(fine, coarse).values[coarse.values == 0] == 0).all()
    if resolution < 4:
        np.testing.assert_allclose(back(fine, coarse), coarse, atol=1e-9)


def test_bounds_and_means_hold_together(rain):
    cover = rain.clip(0, 5)
    fine = blocks(cover).kbr.downscale(cover, bounds=(0, 5))
    assert (fine.min(), fine.max()) == (0, 5)
    np.testing.assert_allclose(blocks(fine), blocks(cover), atol=1e-9)
    with pytest.warns(UserWarning, match="lie outside bounds"):
        assert blocks(cover).kbr.downscale(cover, bounds=(0, 4)).max() == 4


def test_a_logarithm_makes_the_covariate_a_factor(plane):
    truth = np.exp(plane["t"] / 2).rename("c").drop_attrs()
    plain, log = (blocks(truth).kbr.downscale(plane, covariates="height", transform=how) for how in (None, "log"))
    assert rms(log / truth - 1) < 0.5 * rms(plain / truth - 1)
    np.testing.assert_allclose(blocks(log), blocks(truth), rtol=1e-8)
    with pytest.raises(ValueError, match="at or below zero"):
        blocks(truth - 3).kbr.downscale(plane, transform="log")


def test_the_globe_has_no_seam_and_keeps_means_by_area():
    lat, lon = np.linspace(90, -90, 19), np.arange(0, 360, 10.0)
    values = gaussian_filter(np.random.default_rng(0).normal(size=(19, 36)), 1, mode="wrap")
    coarse = xr.DataArray(values, {"lat": lat, "lon": lon}, name="a")
    like = xr.Dataset(coords={"lat": np.arange(-89, 90, 2.0), "lon": np.arange(-179, 180, 2.0)})
    fine = coarse.kbr.downscale(like)
    np.testing.assert_allclose(back(fine, coarse), coarse, atol=1e-10)
    turned = coarse.roll(lon=7).kbr.downscale(like).roll(lon=-35)
    assert rms(turned - fine) < 0.01 * rms(fine)
    across_the_seam = coarse.kbr.downscale(like.sel(lon=slice(-20, 30)))
    assert rms(across_the_seam - fine) < 0.05 * rms(fine)


@pytest.mark.parametrize("source", ["geographic", "projected", "curvilinear"])
def test_between_projections(source):
    crs = ((), 0, pyproj.CRS(3035).to_cf())

    def projected(step, half):
        line = np.arange(-half, half, step)
        return xr.Dataset(
            {"crs": crs}, {"y": ("y", 2.6e6 + line, {"units": "m"}), "x": ("x", 4.9e6 + line, {"units": "m"})}
        )

    def geographic(step, half):
        return xr.Dataset(
            coords={"lat": 46.2 + np.arange(-half, half, step), "lon": 17.5 + np.arange(-half, half, step)}
        )

    fine_grid = geographic(0.03, 1.2) if source == "projected" else projected(2.5e3, 1e5)
    coarse_grid = projected(15e3, 1.8e5) if source == "projected" else geographic(0.2, 2)
    dims = ("lat", "lon") if source == "projected" else ("y", "x")
    truth = fine_grid.merge(scene({dim: fine_grid[dim] for dim in dims}))
    coarse = back(truth, coarse_grid, variables="t", coverage=True)
    whole = coarse["t_coverage"].values > 0.999
    coarse = coarse.drop_vars("t_coverage")
    if source == "curvilinear":
        lat, lon = np.meshgrid(coarse["lat"], coarse["lon"], indexing="ij")
        coarse = xr.Dataset(
            {"t": (("j", "i"), coarse["t"].values)}, {"lat": (("j", "i"), lat), "lon": (("j", "i"), lon)}
        )
    alone, fine = (coarse.kbr.downscale(truth, covariates=name, mask="observed") for name in (None, "height"))
    assert rms(fine["t"] - truth["t"]) < rms(alone["t"] - truth["t"]) / 4
    assert rms(alone["t"] - truth["t"]) < rms(coarse.kbr.regrid(truth, mask="observed")["t"] - truth["t"])
    np.testing.assert_allclose(back(fine, coarse)["t"].values[whole], coarse["t"].values[whole], atol=1e-7)


def test_totals_are_shared_out(rain):
    people = blocks(rain).assign_attrs(cell_methods="area: sum")
    np.testing.assert_allclose(36 * blocks(people.kbr.downscale(rain)), people, atol=1e-9)


def test_gaps_are_filled_with_the_covariate_and_are_less_certain(plane):
    coarse = blocks(plane[["t"]])
    gap = xr.DataArray(np.random.default_rng(0).random(coarse["t"].shape) < 0.2, coarse.coords, ("y", "x"))
    fine = coarse.where(~gap).kbr.downscale(plane, covariates="height", standard_error=True)
    np.testing.assert_allclose(blocks(fine["t"]).where(~gap), coarse["t"].where(~gap), atol=1e-10)
    assert rms(fine["t"] - plane["t"]) < 0.15
    error = blocks(fine["t_standard_error"])
    assert error.where(gap).mean() > 1.1 * error.where(~gap).mean()


def test_masks_on_either_grid_and_holes_in_a_covariate(plane):
    land = plane["height"] > 1100
    coarse = blocks(plane["t"].where(land))
    fine = coarse.kbr.downscale(plane, covariates=plane["height"].where(land & (plane["x"] != 30)), mask=land)
    assert (fine.notnull() == land).all()
    np.testing.assert_allclose(blocks(fine), coarse, atol=1e-10)
    assert rms(fine - plane["t"]) < 0.15
    assert (blocks(coarse.kbr.downscale(plane, mask="observed")).isnull() == coarse.isnull()).all()


@pytest.mark.parametrize("covariates", [None, "height"])
def test_the_standard_error_covers_the_truth(plane, covariates):
    fine = blocks(plane[["t"]]).kbr.downscale(plane, covariates=covariates, standard_error=True)
    assert 0.9 < (abs(fine["t"] - plane["t"]) < 1.96 * fine["t_standard_error"]).mean() < 0.98


@pytest.mark.parametrize("is_shared", [False, True])
def test_the_standard_error_includes_a_covariates_noise_unless_the_field_shares_it(plane, is_shared):
    smooth = plane["t"].copy(data=rough(plane["t"].shape, 2.5))
    noisy = smooth + np.random.default_rng(0).normal(0, 0.05, smooth.shape)
    truth = (noisy if is_shared else smooth) + 0.02 * rough(smooth.shape, 2.0, seed=1)
    fine = blocks(truth.to_dataset()).kbr.downscale(plane.assign(c=noisy), covariates="c", standard_error=True)
    assert (abs(fine["t"] - truth) < 1.96 * fine["t_standard_error"]).mean() > 0.9
    assert rms(fine["t_standard_error"]) < (0.02 if is_shared else 0.07)


def test_members_keep_the_means_and_have_the_missing_texture(plane, rain):
    coarse = blocks(plane[["t"]])
    fine = coarse.kbr.downscale(plane, realizations=10, standard_error=True)
    assert fine["t"].dims == ("realization", "y", "x")
    assert abs(blocks(fine["t"]) - coarse["t"]).max() < 1e-10
    assert rms(fine["t"].std("realization", ddof=1)) == pytest.approx(rms(fine["t_standard_error"]), rel=0.1)
    assert rms(fine["t"].diff("x")) == pytest.approx(rms(plane["t"].diff("x")), rel=0.2)
    xr.testing.assert_equal(coarse.kbr.downscale(plane, realizations=2)["t"], fine["t"][:2])
    assert not coarse.kbr.downscale(plane, realizations=2, seed=1)["t"].equals(fine["t"][:2])
    showers = blocks(rain).kbr.downscale(plane, realizations=2)
    assert showers.min() == 0
    assert abs(blocks(showers) - blocks(rain)).max() < 1e-9


@pytest.mark.parametrize("realizations", [None, 3])
def test_lazy_in_any_chunks_and_order(plane, no_compute, realizations):
    steps = xr.DataArray([1.0, 2.0, -1.0], {"time": [0, 1, 2]})
    like = plane.isel(y=slice(47, None, -1), x=slice(60))
    coarse = blocks(like[["t"]] * steps).astype(np.float32)
    coarse["t"][2, 3, 1] = np.nan
    coarse["t"][..., 2] = np.nan
    arguments = {"covariates": like["height"] * steps, "standard_error": True, "realizations": realizations}
    expected = coarse.kbr.downscale(like, **arguments)
    with no_compute():
        lazy = coarse.chunk(time=2, x=3).kbr.downscale(like.chunk(y=20), **arguments)
    assert lazy["t"].chunksizes["y"] == (20, 20, 8)
    assert lazy["t"].dtype == np.float32
    xr.testing.assert_identical(lazy.compute(), expected)
    assert expected["t"].notnull().all(["y", "x"]).values.ravel()[-3:].tolist() == [True, True, False]
    xr.testing.assert_equal(coarse.isel(time=[1]).kbr.downscale(like, **arguments), expected.isel(time=[1]))


def test_errors_and_warnings_name_the_remedy(plane):
    coarse = blocks(plane)
    for target in (blocks(plane, 12), coarse, plane.coarsen(y=12).mean()):
        with pytest.raises(ValueError, match=r"must be finer.*regrid"):
            coarse.kbr.downscale(target)
    with pytest.raises(ValueError, match=r'"slope" is not known.*"height"'):
        coarse.kbr.downscale(plane, covariates="slope")
    with pytest.raises(ValueError, match="lies on the coarse grid"):
        coarse.kbr.downscale(resolution=1, covariates="height")
    with pytest.raises(ValueError, match="another grid"):
        coarse.kbr.downscale(plane, covariates=coarse["height"])
    with pytest.raises(ValueError, match="is a direction"):
        coarse["t"].assign_attrs(standard_name="wind_from_direction", units="degree").kbr.downscale(plane)
    with pytest.warns(UserWarning, match="has no effect"):
        coarse.kbr.downscale(plane, "t", covariates=0 * plane["height"] + 3)


def test_the_command_in_a_batch(plane, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    plane[["height"]].to_netcdf("terrain.nc")
    coarse = blocks(plane[["t"]])
    coarse.to_netcdf("a.nc")
    (coarse + 1).to_netcdf("b.nc")
    assert (
        main(
            [
                "downscale",
                "a.nc",
                "b.nc",
                "-o",
                "fine/",
                "--like",
                "terrain.nc",
                "--covariates",
                "height",
                "--standard-error",
            ]
        )
        == 0
    )
    expected = (coarse + 1).kbr.downscale(plane, covariates="height", standard_error=True)
    xr.testing.assert_equal(xr.load_dataset("fine/b.nc"), expected)
    assert "effect of height -0.006" in capsys.readouterr().out


def test_a_share_stays_under_its_ceiling(rain):
    fine = blocks(rain.clip(0, 5) / 5).rename("ice_fraction").kbr.downscale(rain)
    assert (fine.min(), fine.max()) == (0, 1)


def test_a_flow_across_the_pole_is_rotated_to_the_axes_of_a_polar_target():
    lat, lon = np.arange(61.0, 90, 2), np.arange(0, 360, 15.0)
    east, north = -10 * np.sin(np.radians(lon)), -10 * np.cos(np.radians(lon)) * np.sin(np.radians(lat))[:, None]
    wind = xr.Dataset(
        {
            "u": (("lat", "lon"), east + 0 * north, {"standard_name": "eastward_wind"}),
            "v": (("lat", "lon"), north, {"standard_name": "northward_wind"}),
        },
        {"lat": lat, "lon": lon},
    )
    line = (np.arange(-6e5, 6e5, 2e4), {"units": "m"})
    like = xr.Dataset({"crs": ((), 0, pyproj.CRS(3413).to_cf())}, {"y": ("y", *line), "x": ("x", *line)})
    fine = wind.kbr.downscale(like, standard_error=True)
    np.testing.assert_allclose(fine["u"], 10 / np.sqrt(2), atol=0.1)
    np.testing.assert_allclose(fine["v"], -10 / np.sqrt(2), atol=0.1)
    assert fine["u"].attrs["standard_name"] == "x_wind"
    assert fine["u_standard_error"].max() < 0.1


def test_points_are_refused(plane):
    with pytest.raises(ValueError, match="needs a target with rows and columns"):
        blocks(plane).kbr.downscale(plane.to_dataframe().reset_index()[:5])


def test_the_coast_of_a_result_is_no_gap_to_derivatives(plane):
    land = plane["x"] > 17
    with warnings.catch_warnings(action="error"):
        slopes = blocks(plane["t"].where(land)).kbr.downscale(plane, mask=land).kbr.derivatives()
    assert (slopes["t_gradient"].notnull() == land).all()
