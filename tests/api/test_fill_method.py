"""`fill(theta=…)` is Algorithm 1: against the all-pairs oracle, and by the properties that the paper proves."""

import numpy as np
import oracle
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scenes import EAST, NORTH, assert_close, globe, holed, waves
from scipy.interpolate import griddata

from kbr_grid.methods.kinetic import lattice, surface, tile_image

RADIUS = 6371.0


def cells(field):
    return np.stack(np.meshgrid(*(field[dim].values for dim in field.dims), indexing="ij"), axis=-1).reshape(-1, 2)


def samples(field):
    seen = field.notnull().values.ravel()
    return cells(field)[seen], field.values.ravel()[seen]


def uneven(field, seed=0):
    rng = np.random.default_rng(seed)
    return field.assign_coords({dim: np.cumsum(rng.uniform(0.6, 1.4, size)) for dim, size in field.sizes.items()})


def rough(rows=26, columns=30):
    return waves(rows, columns) + 0.3 * np.random.default_rng(1).normal(size=(rows, columns))


@pytest.fixture(params=["image", "list"])
def both_paths(request, monkeypatch):
    if request.param == "list":
        monkeypatch.setattr(tile_image, "suits", lambda *_: False)


@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize("theta", [0.6, 2.0])
@pytest.mark.parametrize("spacing", [lambda field: field, uneven], ids=["even", "uneven"])
def test_matches_the_oracle(order, theta, spacing, both_paths):
    sparse = holed(spacing(rough()), 0.6)
    points, values = samples(sparse)
    fair = oracle.surrounded(points, cells(sparse), theta, order, leak=1e-4)
    assert fair.sum() > 100
    filled = sparse.kbr.fill(theta=theta, order=order, denoise=True).values.ravel()
    assert_close(filled[fair], oracle.algorithm_1(points, values, cells(sparse)[fair], theta, order), 2e-3)


@pytest.mark.parametrize("order", [0, 1])
def test_matches_the_oracle_in_a_periodic_box(order, both_paths):
    sparse = holed(rough(16, 20), 0.6)
    points, values = samples(sparse)
    images = np.concatenate([points + np.array([16 * i, 20 * j]) for i in (-1, 0, 1) for j in (-1, 0, 1)])
    expected = oracle.algorithm_1(images, np.tile(values, 9), cells(sparse), 3.0, order)
    filled = sparse.kbr.fill(theta=3.0, order=order, denoise=True, periodic=["y", "x"])
    assert_close(filled.values.ravel(), expected, 2e-3)


def distance_and_bearing(origin, points):
    """Each point as (north, east) in km from the origin, by spherical trigonometry."""
    (lat0, lon0), (lat, lon) = np.radians(origin), np.radians(points.T)
    north = np.cos(lat0) * np.sin(lat) - np.sin(lat0) * np.cos(lat) * np.cos(lon - lon0)
    east = np.cos(lat) * np.sin(lon - lon0)
    angle = np.arctan2(
        np.hypot(north, east), np.sin(lat0) * np.sin(lat) + np.cos(lat0) * np.cos(lat) * np.cos(lon - lon0)
    )
    return RADIUS * np.stack([north, east], axis=1) * (angle / np.maximum(np.hypot(north, east), 1e-30))[:, None]


@pytest.mark.parametrize("order", [0, 1])
def test_matches_the_oracle_on_the_whole_sphere(order):
    coords = {"lat": ("lat", np.arange(-87.5, 90, 5), NORTH), "lon": ("lon", np.arange(0.0, 360, 10), EAST)}
    sparse = holed(xr.DataArray(rough(36, 36).values, coords, ("lat", "lon")), 0.5)
    points, values = samples(sparse)
    filled, theta = sparse.kbr.fill(theta=800.0**2, order=order, denoise=True).values.ravel(), 800.0**2
    chosen = np.arange(0, sparse.size, 13)
    expected = [
        oracle.algorithm_1(distance_and_bearing(cell, points), values, np.zeros((1, 2)), theta, order)[0]
        for cell in cells(sparse)[chosen]
    ]
    assert_close(filled[chosen], expected, 2e-3)


@pytest.mark.parametrize("south", [-10, 40, 60])
@pytest.mark.parametrize("sigma", [30, 60, 120])
def test_image_and_list_agree_on_the_sphere_at_walls_and_shores(south, sigma, monkeypatch):
    sparse = holed(globe(south + np.arange(80) / 4, np.arange(120) / 3).copy(data=rough(80, 120).values), 0.75)
    sparse[30:45, 40:70] = np.nan
    image = sparse.kbr.fill(theta=sigma**2, denoise=True)
    monkeypatch.setattr(tile_image, "suits", lambda *_: False)
    difference = abs(image - sparse.kbr.fill(theta=sigma**2, denoise=True)) / sparse.std()
    assert 0 < difference.max() < 0.05
    assert np.sqrt((difference**2).mean()) < 1e-3


@pytest.mark.parametrize(("sigma", "most"), [(5, 0.005), (9, 0.005), (14, 0.02)])
def test_the_lattice_of_a_hot_kernel_is_close_to_the_direct_sums(sigma, most, monkeypatch):
    sparse = holed(rough(150, 170), 0.75)
    sparse[50:90, 60:110] = np.nan
    fast = sparse.kbr.fill(theta=sigma**2, denoise=True)
    monkeypatch.setattr(lattice, "STRIDE", 0.0)
    difference = abs(fast - sparse.kbr.fill(theta=sigma**2, denoise=True)) / sparse.std()
    assert 0 < difference.max() < most
    assert np.sqrt((difference**2).mean()) < 5e-4


@given(st.integers(0, 999), st.sampled_from([0, 1, 2]), st.floats(-1.5, 3))
def test_weights_sum_to_one_and_balance_on_the_cell(seed, order, log_theta):
    rng = np.random.default_rng(seed)
    points, query = 20 * rng.random((300, 2)), rng.uniform(8, 12, 2)
    weights, _ = surface.kernel_at(points, query, 10**log_theta, order)
    assert weights.min() >= 0
    assert weights.sum() == pytest.approx(1)
    if order and log_theta < 1:
        assert_close(weights @ points, query, 2e-3)


@given(st.integers(0, 999), st.sampled_from([0, 1, 2]), st.floats(-3, 5), st.floats(0.3, 0.99))
def test_constants_come_back_everywhere(seed, order, log_theta, share):
    sparse = holed(0 * waves() + 288.15, share, seed)
    assert_close(sparse.kbr.fill(theta=10**log_theta, order=order), 288.15, 1e-9)


@given(st.integers(0, 999), st.sampled_from([1, 2]), st.floats(-0.5, 1.3))
def test_planes_come_back_up_to_walls_and_corners(seed, order, log_theta):
    grid = uneven(waves(), seed)
    plane = 0 * grid + 0.03 * grid["y"] - 0.02 * grid["x"]
    sparse = holed(plane, 0.6, seed)
    sparse[[0, -1], :], sparse[:, [0, -1]] = plane[[0, -1], :], plane[:, [0, -1]]
    error = abs(sparse.kbr.fill(theta=10**log_theta, order=order) - plane)
    assert error[8:-8, 8:-8].max() < 5e-4
    assert error.max() < 0.02


def test_order_one_tends_to_delaunay():
    sparse = holed(uneven(rough()), 0.8)
    linear = griddata(*samples(sparse), cells(sparse)).reshape(sparse.shape)
    errors = [abs(sparse.kbr.fill(theta=theta, order=1) - linear)[5:-5, 5:-5].mean() for theta in (1, 0.1, 0.01, 0.001)]
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] < 1e-3


@pytest.mark.parametrize("arguments", [{"theta": 1.0}, {"theta": 100.0}, {"method": "paper"}, {}], ids=str)
def test_a_wide_gap_is_filled_without_wild_overshoot(arguments):
    field = rough(90, 120)
    sparse = field.where((field["y"] < 20) & (field["x"] < 25) | (field["x"] > 115) & (field["y"] > 80))
    filled = sparse.kbr.fill(**arguments)
    margin = 0.3 * (sparse.max() - sparse.min())
    assert ((filled > sparse.min() - margin) & (filled < sparse.max() + margin)).all()


def test_float32_kelvins_keep_their_decimals():
    sparse = holed(0.01 * waves())
    warm = (sparse + 288).astype(np.float32).kbr.fill(theta=2.0)
    assert_close(warm.astype(float) - 288, sparse.kbr.fill(theta=2.0), 6e-5)
