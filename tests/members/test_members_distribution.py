"""Members have the distribution of an exact conditional Gaussian, and show neither a lattice nor a seam."""

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage
from scipy.spatial.distance import cdist

import kbr_grid
from kbr_grid.grids import tiles
from kbr_grid.methods.kriging.calibration import Calibration

SIDE = 36


def matern(a, b):
    scaled = np.sqrt(3) * cdist(a, b) / 7
    return (1 + scaled) * np.exp(-scaled)


@pytest.fixture(scope="module")
def gaussian_case():
    """A synthetic Matérn field with two holes and scattered gaps: its members, and the exact law of its gaps."""
    rng = np.random.default_rng(3)
    cells = np.argwhere(np.ones((SIDE, SIDE))).astype(float)
    covariance = matern(cells, cells) + 1e-4 * np.eye(len(cells))
    truth = np.linalg.cholesky(covariance) @ rng.normal(size=len(cells))
    holes = [np.hypot(*(cells - centre).T) < radius for centre, radius in (((12, 12), 5.5), ((26, 25), 3.5))]
    hidden = holes[0] | holes[1] | (rng.random(len(cells)) < 0.15)
    weights = np.linalg.solve(covariance[~hidden][:, ~hidden], covariance[~hidden][:, hidden])
    given = xr.Dataset({"z": (("y", "x"), np.where(hidden, np.nan, truth).reshape(SIDE, SIDE))})
    filled = given.kbr.fill(realizations=600, standard_error=True)
    return {
        "members": filled["z"].values.reshape(600, -1)[:, hidden],
        "standard_error": filled["z_standard_error"].values.ravel()[hidden],
        "estimate": given.kbr.fill()["z"].values.ravel()[hidden],
        "mean": truth[~hidden] @ weights,
        "covariance": covariance[hidden][:, hidden] - covariance[hidden][:, ~hidden] @ weights,
        "holes": [hole[hidden] for hole in holes],
    }


def test_members_are_centred_on_the_estimate_and_spread_by_its_standard_error(gaussian_case):
    z = (gaussian_case["members"] - gaussian_case["estimate"]) / gaussian_case["standard_error"]
    assert np.abs(z.mean(axis=0)).max() < 0.2
    np.testing.assert_allclose(z.std(axis=0), 1, atol=0.15)
    assert np.mean(np.abs(z) < 1.96) == pytest.approx(0.95, abs=0.01)


def test_members_have_the_exact_mean_and_correlations(gaussian_case):
    members, covariance = gaussian_case["members"], gaussian_case["covariance"]
    deviation = np.sqrt(np.diag(covariance))
    assert np.sqrt(np.mean(((members.mean(axis=0) - gaussian_case["mean"]) / deviation) ** 2)) < 0.45
    exact = covariance / deviation / deviation[:, None]
    related = np.abs(exact) > 0.2
    assert np.sqrt(np.mean((np.corrcoef(members.T) - exact)[related] ** 2)) < 0.1


def test_an_area_mean_has_nearly_the_exact_error(gaussian_case):
    for hole in gaussian_case["holes"]:
        exact = np.sqrt(gaussian_case["covariance"][hole][:, hole].mean())
        assert 0.75 < gaussian_case["members"][:, hole].mean(axis=1).std() / exact < 1.5


def rough_field(shape, seed=0):
    noise = np.random.default_rng(seed).normal(size=(3, *shape))
    return sum(
        width * ndimage.gaussian_filter(part, width, mode="wrap") for part, width in zip(noise, (1, 3, 9), strict=True)
    )


def test_gaps_get_the_texture_of_the_field_which_the_estimate_lacks():
    truth = rough_field((70, 70))
    hidden = np.zeros(truth.shape, bool)
    hidden[20:45, 15:50] = True
    given = xr.DataArray(np.where(hidden, np.nan, truth), dims=("y", "x"))

    def steps(field):
        return np.sqrt(np.mean(np.diff(np.asarray(field)[..., 22:43, 17:48]) ** 2))

    assert steps(given.kbr.fill()) < 0.6 * steps(truth)
    assert 0.75 < steps(given.kbr.fill(realizations=8)) / steps(truth) < 1.4


def test_a_calibration_that_grows_with_depth_widens_the_spread_more_than_the_texture(monkeypatch):
    values = rough_field((70, 70))
    values[15:55, 15:55] = np.nan
    sizes = []
    for power in (0, 1):
        monkeypatch.setattr(Calibration, "factor_at", lambda _, depths, power=power: np.clip(depths, 1, 20) ** power)
        members = xr.DataArray(values, dims=("y", "x")).kbr.fill(realizations=24).values[:, 28:42, 28:42]
        errors = members - members.mean(axis=0)
        sizes.append([errors.std(), np.diff(errors).std()])
    spread, texture = np.divide(sizes[1], sizes[0])
    assert texture < 0.8 * spread


def test_samples_far_from_the_gaps_are_not_needed(monkeypatch):
    values = rough_field((110, 110))
    values[30:35, 40:46] = values[100, 3] = np.nan
    given = xr.DataArray(values, dims=("y", "x"))
    from_near = given.kbr.fill(realizations=8).values[:, np.isnan(values)]
    monkeypatch.setattr("kbr_grid.methods.simulation.errors.FEW_TARGETS", 0)
    from_all = given.kbr.fill(realizations=8).values[:, np.isnan(values)]
    assert (from_near - from_all).std() < 0.05 * from_all.std(axis=0).mean()


def test_no_edge_shows_between_tiles(monkeypatch):
    monkeypatch.setattr(tiles, "WHOLE", 1000)
    monkeypatch.setattr(tiles, "SIDE", 64)
    values = rough_field((64, 128))
    values[20:44, 44:84] = np.nan
    members = xr.DataArray(values, dims=("y", "x")).kbr.fill(realizations=24).values
    steps = np.sqrt(np.mean(np.diff(members[:, 24:40, 56:72]) ** 2, axis=(0, 1)))
    assert steps.max() < 1.3 * steps.min()


def test_members_are_continuous_across_the_seam_and_single_at_the_pole():
    lat, lon = np.arange(-90, 91, 3.0), np.arange(0, 360, 3.0)
    field = xr.DataArray(rough_field((lat.size, lon.size)), {"lat": lat, "lon": lon})
    given = field.where((abs(field.lat) > 30) | (abs(field.lon - 180) < 150)).where(field.lat < 80)
    members = given.kbr.fill(realizations=24)
    around_seam = members.sel(lat=slice(-15, 15)).roll(lon=4).isel(lon=slice(8)).values
    steps = np.sqrt(np.mean(np.diff(around_seam) ** 2, axis=(0, 1)))
    assert steps.max() < 1.3 * steps.min()
    assert float(members.sel(lat=90).std("lon").max()) < 1e-12
    assert float(members.sel(lat=90, lon=0).std()) > 0.1


def test_the_regressor_draws_around_its_predictions():
    for dimensions in (1, 2, 3):
        rng = np.random.default_rng(dimensions)
        X, queries = rng.uniform(0, 4, (120, dimensions)), rng.uniform(0, 4, (30, dimensions))
        model = kbr_grid.KineticRegressor().fit(X, np.sin(X).sum(axis=1) + 0.05 * rng.normal(size=120))
        mean, deviation = model.predict(queries, return_std=True)
        drawn = model.sample_y(queries, n_samples=200, random_state=1)
        assert drawn.shape == (30, 200)
        z = (drawn - mean[:, None]) / deviation[:, None]
        assert abs(z.mean()) < 0.1
        assert z.std() == pytest.approx(1, abs=0.1)
        np.testing.assert_allclose(model.sample_y(queries[:5], 3, 1), drawn[:5, :3], rtol=0, atol=1e-9)
        assert not np.allclose(model.sample_y(queries, 3, 2), drawn[:, :3])
    with pytest.raises(ValueError, match="positive whole number"):
        model.sample_y(queries, 0)
    with pytest.raises(ValueError, match='method="auto"'):
        kbr_grid.KineticRegressor(theta=1.0).fit(X, X[:, 0]).sample_y(queries)
