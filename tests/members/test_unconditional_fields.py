"""The unconditional fields behind the members have the covariance that they are given, on every kind of surface."""

import numpy as np
import pytest

from kbr_grid.core.samples import place
from kbr_grid.core.space import FLAT, Space
from kbr_grid.methods.kriging.covariance import Units, stretching
from kbr_grid.methods.simulation.keys import Draw
from kbr_grid.methods.simulation.noise import white_noise
from kbr_grid.methods.simulation.unconditional import Structure, draw_fields

SPHERE = Space(sphere=True)
ISOTROPIC = np.array([1.0, 0.0, 1.0])
SLANTED = stretching(np.array([[0.3, 0.4]]))[0]


def covariances(points, space, width, stretch=ISOTROPIC, count=4800):
    units = Units(space, points.shape[1], 1.0, 1.0, np.empty(0), np.empty(0))
    structures = [Structure(0, width, 1.0, stretch, 2.6)]
    batches = (range(first, first + 24) for first in range(0, count, 24))
    fields = np.hstack([draw_fields(structures, units, place(points, space), Draw(1), batch) for batch in batches])
    return fields @ fields.T / count


def gaussian(offsets, width, stretch=ISOTROPIC):
    if offsets.shape[-1] == 2:
        offsets = offsets @ stretch[[[0, 1], [1, 2]]]
    return np.exp(-(offsets**2).sum(axis=-1) / (2 * width**2))


@pytest.mark.parametrize("stretch", [ISOTROPIC, SLANTED])
def test_on_a_plane(stretch):
    points = np.random.default_rng(0).uniform(-3, 3, (12, 2))
    expected = gaussian(points[:, None] - points, 2.0, stretch)
    np.testing.assert_allclose(covariances(points, FLAT, 2.0, stretch), expected, atol=0.07)


def test_across_the_ends_of_a_periodic_plane():
    points = np.random.default_rng(0).uniform(-2, 2, (12, 2))
    expected = gaussian(points[:, None] - points, 1.5, SLANTED)
    found = covariances(points % (20, 31), Space(period=(20.0, 31.0)), 1.5, SLANTED)
    np.testing.assert_allclose(found, expected, atol=0.07)


@pytest.mark.parametrize(
    ("latitudes", "longitudes", "width"),
    [((-2, 2), (177, 183), 200), ((86, 90), (0, 360), 300), ((-90, -70), (0, 360), 300), ((-90, 90), (0, 360), 2500)],
    ids=["seam", "pole", "near the pole", "whole sphere"],
)
def test_on_the_sphere(latitudes, longitudes, width):
    rng = np.random.default_rng(0)
    points = np.column_stack([np.linspace(*latitudes, 14), rng.uniform(*longitudes, 14)])
    positions = place(points, SPHERE)
    expected = gaussian(positions[:, None] - positions, width)
    np.testing.assert_allclose(covariances(points, SPHERE, width), expected, atol=0.08)


def test_anisotropy_on_the_sphere_is_relative_to_north():
    offsets = np.random.default_rng(0).uniform(-60, 60, (12, 2))
    points = (50, 10) + offsets / 111.2 / (1, np.cos(np.radians(50)))
    expected = gaussian(offsets[:, None] - offsets, 40, SLANTED)
    np.testing.assert_allclose(covariances(points, SPHERE, 40, SLANTED), expected, atol=0.07)


def test_in_four_dimensions():
    points = np.random.default_rng(0).uniform(-1, 1, (8, 4))
    expected = gaussian(points[:, None] - points, 1.0)
    np.testing.assert_allclose(covariances(points, FLAT, 1.0, count=2400), expected, atol=0.1)


@pytest.mark.parametrize("space", [FLAT, SPHERE], ids=["plane", "sphere"])
def test_steps_stay_correlated_although_their_covariances_differ(space):
    points = place(np.random.default_rng(0).uniform(40, 50, (300, 2)), space)
    units, scale = Units(space, 2, 1.0, 1.0, np.empty(0), np.empty(0)), 100 if space.sphere else 1
    today, tomorrow = (
        draw_fields(
            [Structure(0, width * scale, 1.0, stretch, 2.6)], units, points, Draw(key, 7, key, 1, 1e6), range(24)
        )
        for key, width, stretch in ((1, 0.24, ISOTROPIC), (2, 0.245, stretching(np.array([[0.1, 0.1]]))[0]))
    )
    assert np.corrcoef(today.ravel(), tomorrow.ravel())[0, 1] > 0.97
    assert tomorrow.std() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("lasting", [0.0, 0.2])
def test_the_steps_of_a_series_share_noise_as_asked(lasting):
    positions = np.arange(6000.0).reshape(-1, 3)
    draws = [Draw(step, 7, step - 3.0, 0.8, 4.0, lasting) for step in range(13)]
    steps = [white_noise(draw, range(8), positions).ravel() for draw in draws]
    lags = np.array([1, 2, 4, 12])
    np.testing.assert_allclose(np.corrcoef(steps)[0, lags], lasting + (0.8 - lasting) * np.exp(-lags / 4), atol=0.03)
