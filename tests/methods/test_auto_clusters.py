"""Samples in clusters and along tracks, whose spacing says nothing of the gaps between them."""

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import griddata

import kbr_grid


def field(points):
    return np.sin(points[:, 0] / 17) * np.cos(points[:, 1] / 23) + points[:, 0] / 100


def rmse(errors):
    return np.sqrt(np.nanmean(errors**2))


def clusters(width, count):
    rng = np.random.default_rng(0)
    return np.repeat(100 * rng.random((60, 2)), count, axis=0) + width * rng.normal(size=(60 * count, 2))


def tracks(count):
    along, lines = np.meshgrid(np.linspace(0, 100, count), np.linspace(0, 100, 9))
    return np.c_[along.ravel(), (lines + 3 * np.sin(along / 9 + lines)).ravel()]


QUERIES = 15 + 70 * np.random.default_rng(1).random((500, 2))
LAYOUTS = {
    "twins": clusters(1e-3, 3),
    "moorings": clusters(1e-3, 12),
    "towns": clusters(0.1, 20),
    "ships": tracks(2000),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_the_way_between_them_is_bridged(name):
    points = LAYOUTS[name]
    readings = field(points) + 0.002 * np.random.default_rng(2).normal(size=len(points))
    estimate, spread = kbr_grid.KineticRegressor().fit(points, readings).predict(QUERIES, return_std=True)
    errors = estimate - field(QUERIES)
    assert rmse(errors) < 0.6 * rmse(griddata(points, readings, QUERIES) - field(QUERIES))
    assert np.mean(np.abs(errors) < 1.96 * spread) > 0.85


@pytest.mark.parametrize("name", ["twins", "moorings"])
def test_repeated_readings_do_not_flatter_the_held_out_error(name):
    sites, points = clusters(0, 1), LAYOUTS[name]
    once, often = (kbr_grid.KineticRegressor().fit(at, field(at)).held_out_rmse_ for at in (sites, points))
    assert often == pytest.approx(once, rel=0.3)


def test_grid_bridges_tracks_on_the_sphere():
    points = tracks(2000)
    table = pd.DataFrame({"lat": points[:, 0] / 5 + 40, "lon": points[:, 1] / 5, "value": field(points)})
    gridded = kbr_grid.grid(table, resolution=0.5)["value"].to_dataframe().reset_index()
    truth = field(5 * (gridded[["lat", "lon"]].to_numpy() - [40, 0]))
    assert rmse(gridded["value"] - truth) < 0.03


def test_straight_tracks_invent_no_anisotropy():
    points = np.c_[np.tile(np.linspace(0, 100, 400), 6), np.repeat(np.linspace(0, 100, 6), 400)]
    model = kbr_grid.KineticRegressor().fit(points, np.sin(points.sum(axis=1) / 33))
    assert rmse(model.predict(QUERIES) - np.sin(QUERIES.sum(axis=1) / 33)) < 0.01
