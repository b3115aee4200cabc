"""`barrier=True`: nothing crosses the cells outside the mask. All fields here are synthetic."""

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

from kbr_grid.core.errors import InputWarning
from kbr_grid.core.space import Space
from kbr_grid.grids import tiles
from kbr_grid.grids.grid import Grid
from kbr_grid.grids.paths import Paths
from kbr_grid.grids.poles import gather_poles
from kbr_grid.methods.settings import Settings
from kbr_grid.pipeline.problem import Problem
from kbr_grid.pipeline.solve import solve

SHAPE = (48, 60)
ROW, COLUMN = np.indices(SHAPE)
PLANE = Grid(np.arange(48.0), np.arange(60.0))
GLOBE = Grid(np.linspace(-88.125, 88.125, 48), np.arange(0.0, 360, 6), Space(sphere=True))
WAVES = np.sin(ROW / 7) * np.cos(2 * np.pi * COLUMN / 30)
JUMP = 100.0
WALLS = {
    "straight": COLUMN - 29,
    "diagonal": COLUMN - ROW - 5,
    "winding": COLUMN - 30 - np.rint(6 * np.sin(ROW / 7)).astype(int),
    "ring": np.abs(ROW - 24) + np.abs(COLUMN - 30) - 15,
}
"""Each is 0 on a wall one cell thick, and has another sign on each side."""


def fill(values, sea, grid=PLANE, known=None, **settings):
    return solve(Problem(values, grid, sea, **(known or {})), Settings(barrier=True, **settings))


def thinned(truth, sea, share=0.15, seed=0):
    return np.where(sea & (np.random.default_rng(seed).random(truth.shape) < share), truth, np.nan)


def rms(error):
    return np.sqrt(np.mean(error**2))


def as_2d(grid):
    return Grid(*np.meshgrid(grid.y, grid.x, indexing="ij"), grid.space)


@pytest.mark.parametrize("wall", WALLS)
@pytest.mark.parametrize("gaps", ["sparse", "cloud", "scarce"])
def test_a_wall_one_cell_thick_holds(wall, gaps):
    side = WALLS[wall]
    sea = side != 0
    truth = WAVES + JUMP * (side > 0)
    given = thinned(truth, sea, {"sparse": 0.05, "cloud": 1, "scarce": 0.99}[gaps])
    if gaps == "cloud":
        given[(np.hypot(ROW - 24, COLUMN - 30) < 24) & (side > 0)] = np.nan
    estimate = fill(given, sea).estimate
    assert np.isnan(estimate[~sea]).all()
    assert np.abs(estimate - truth)[sea].max() < 2.5


def test_the_level_of_the_other_side_changes_neither_the_estimate_nor_its_error():
    side = WALLS["diagonal"]
    given = thinned(WAVES + np.random.default_rng(1).normal(0, 0.05, SHAPE), side != 0)
    given[10:30, 20:40] = np.nan
    low, high = (fill(given + jump * (side > 0), side != 0, standard_error=True) for jump in (3, 30))
    assert np.abs(low.estimate - high.estimate)[side < 0].max() < 0.01
    assert np.allclose(low.standard_error[side < 0], high.standard_error[side < 0], rtol=0.05)
    assert high.report["held_out_rmse"] < 0.5


def test_two_even_basins_stay_even():
    side = WALLS["winding"]
    truth = np.where(side > 0, 36.1, 29.3)
    for share in (0.002, 0.2):
        done = fill(thinned(truth, side != 0, share), side != 0, standard_error=True)
        assert np.abs(done.estimate - truth)[side != 0].max() < 1e-12
        assert np.isfinite(done.standard_error[side != 0]).all()


def test_a_wall_with_an_open_end_holds_away_from_it():
    sea = (COLUMN != 29) | (ROW < 6)
    truth = np.arctan2(COLUMN - 29, 6 - ROW)
    given = thinned(truth, sea, 0.1)
    beside = sea & (np.abs(COLUMN - 29) < 5) & (ROW > 14)
    plain = solve(Problem(given, PLANE, sea), Settings()).estimate
    assert rms((fill(given, sea).estimate - truth)[beside]) < 0.15 * rms((plain - truth)[beside])


def test_the_two_sides_of_a_cape_part_soon_after_its_end():
    sea = (COLUMN != 29) | (ROW < 16)
    truth = np.arctan2(COLUMN - 29, 16 - ROW)
    near_end = sea & (np.abs(COLUMN - 29) < 5) & (ROW >= 19) & (ROW < 22)
    errors = [(fill(thinned(truth, sea, 0.1, seed), sea).estimate - truth)[near_end] for seed in range(8)]
    assert rms(np.array(errors)) < 0.05 * np.ptp(truth)


def test_a_bay_with_no_sample_is_filled_through_its_mouth():
    sea = (COLUMN != 40) | (ROW < 4)
    done = fill(thinned(ROW + WAVES, sea & (COLUMN < 40), 0.5), sea, standard_error=True)
    assert np.isfinite(done.estimate[sea]).all()
    assert done.estimate[45, 41] < 25  # the samples just across the wall have 45
    assert done.standard_error[45, 41] > 2 * done.standard_error[2, 43]


@pytest.mark.parametrize("gaps", ["sparse", "cloud"])
def test_islands_do_no_harm_to_a_field_that_ignores_them(gaps):
    errors = []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        truth = sum(width**1.5 * ndimage.gaussian_filter(rng.normal(size=SHAPE), width) for width in (1, 3, 9))
        sea = ndimage.gaussian_filter(rng.normal(size=SHAPE), 1.5) < 0.25
        clear = ndimage.gaussian_filter(rng.normal(size=SHAPE), 4) > 0
        sea &= (labels := ndimage.label(sea)[0]) == np.bincount(labels[sea]).argmax()
        given = thinned(truth, sea, 0.1, seed) if gaps == "sparse" else np.where(sea & clear, truth, np.nan)
        both = [solve(Problem(given, PLANE, sea), Settings(barrier=barrier)).estimate for barrier in (True, False)]
        errors.append([rms((estimate - truth)[sea]) for estimate in both])
    with_barrier, without = np.mean(errors, axis=0)
    assert with_barrier < 1.05 * without


@pytest.mark.parametrize("truth", [WAVES, np.ones(SHAPE)], ids=["waves", "constant"])
def test_a_basin_with_no_sample_stays_empty_with_a_warning(truth):
    side = WALLS["ring"]
    with pytest.warns(InputWarning, match="basin of the mask has no sample"):
        done = fill(thinned(truth, side > 0), side != 0, standard_error=True)
    assert np.array_equal(np.isfinite(done.estimate), side > 0)
    assert np.array_equal(np.isfinite(done.standard_error), side > 0)


def test_a_sample_outside_the_mask_is_not_used():
    sea = WALLS["straight"] != 0
    done = fill(np.where(sea, thinned(WAVES, sea), JUMP), sea)
    assert np.abs(done.estimate - WAVES)[sea].max() < 0.5


def test_max_distance_is_measured_along_the_path():
    sea = (COLUMN != 29) | (ROW < 10)
    given = np.full(SHAPE, np.nan)
    given[20, 25] = 1.0
    given[21, 24] = 2.0
    reached = np.isfinite(fill(given, sea, max_distance=20.0).estimate)
    straight = np.minimum(np.hypot(ROW - 20, COLUMN - 25), np.hypot(ROW - 21, COLUMN - 24))
    assert np.array_equal(reached[:, :29], straight[:, :29] <= 20)
    around = np.hypot(20 - 9.5, 29 - 25) + np.hypot(ROW - 9.5, COLUMN - 29)
    behind = (COLUMN > 29) & (ROW >= 10)
    assert reached[behind & (around < 18)].all()
    assert not reached[behind & (around > 21)].any()


def test_max_distance_changes_no_value():
    sea = WALLS["diagonal"] != 0
    given = thinned(WAVES, sea, 0.03)
    near = fill(given, sea, max_distance=3.0).estimate
    kept = np.isfinite(near)
    assert 0.2 < kept.mean() < 0.8
    assert np.array_equal(near[kept], fill(given, sea).estimate[kept])


def test_a_floor_does_not_spread_through_a_wall():
    side = WALLS["straight"]
    truth = np.where(side > 0, 5 + WAVES, np.maximum(WAVES - 0.5, 0))
    given = thinned(truth, (side < 0) | (side > 12), 0.5)
    estimate = fill(given, side != 0).estimate
    assert estimate[side > 0].min() > 3
    assert (estimate[(side < 0) & (WAVES < 0)] == 0).all()


def test_covariates_known_errors_and_denoising_work_with_it():
    side = WALLS["diagonal"]
    sea = side != 0
    rng = np.random.default_rng(2)
    covariate = rng.normal(size=SHAPE)
    size = np.where(rng.random(SHAPE) < 0.3, 3.0, 0.05)
    truth = WAVES + 2 * covariate + JUMP * (side > 0)
    given = thinned(truth + size * rng.normal(size=SHAPE), sea, 0.4)
    given[10:26, 14:34] = np.nan
    done = fill(given, sea, known={"covariates": [covariate], "sample_error": size}, denoise=True, standard_error=True)
    error = (done.estimate - truth)[sea]
    assert rms(error) < 0.2
    assert done.report["covariate_effect_0"] == pytest.approx(2, abs=0.05)
    assert np.mean(np.abs(error) < 1.96 * done.standard_error[sea]) > 0.85


def test_robust_does_not_take_a_small_basin_for_outliers():
    side = np.abs(ROW - 24) + np.abs(COLUMN - 30) - 3
    truth = WAVES + JUMP * (side < 0)
    given = thinned(truth, side != 0, 0.4)
    given[5, 5] = -JUMP
    done = fill(given, side != 0, robust=True, denoise=True)
    assert np.argwhere(done.outliers).tolist() == [[5, 5]]
    assert np.abs(done.estimate - truth)[side != 0].max() < 1


CLOSED = {
    "periodic": Grid(PLANE.y, PLANE.x, Space(period=(0.0, 60.0))),
    "periodic-2d": as_2d(Grid(PLANE.y, PLANE.x, Space(period=(0.0, 60.0)))),
    "globe": GLOBE,
    "globe-2d": as_2d(GLOBE),
}


@pytest.mark.parametrize("name", CLOSED)
def test_paths_cross_the_seam_and_no_pole(name):
    sea = (COLUMN != 10) & (COLUMN != 40)
    between = (COLUMN > 10) & (COLUMN < 40)
    truth = WAVES + JUMP * between
    estimate = fill(thinned(truth, sea & (COLUMN > 10), 0.3), sea, CLOSED[name]).estimate
    assert np.abs(estimate - truth)[sea].max() < 2.5


def test_the_edges_of_a_regional_grid_are_not_joined():
    regional = Grid(GLOBE.y / 2, GLOBE.x * 0.9, GLOBE.space)
    for grid in (PLANE, regional, as_2d(regional)):
        assert np.unique(Paths.through(COLUMN != 29, grid).basins).size == 2


def test_a_row_on_a_pole_is_filled_and_joins_no_two_basins():
    grid = Grid(np.linspace(-90, 90, 48), GLOBE.x, GLOBE.space)
    sea = (COLUMN != 10) & (COLUMN != 45)
    between = (COLUMN > 10) & (COLUMN < 45)
    truth = WAVES + JUMP * between
    given, domain = gather_poles(thinned(truth, sea & (ROW % 47 > 0)), sea, grid)
    estimate = fill(given, domain, grid).estimate
    assert np.abs(estimate - truth)[1:-1][sea[1:-1]].max() < 2.5
    assert np.abs(estimate[[0, -1], 0] - JUMP).max() < 2.5


def test_paths_cross_a_fold():
    """The last row of this grid lies against its own mirror image, as that of a tripolar grid does."""
    folded = np.cosh((47.5 - ROW) / 40 + 1j * np.pi * (COLUMN + 0.5) / 30)
    basins = Paths.through((COLUMN != 0) & (COLUMN != 59) & (np.abs(COLUMN - 29.5) > 1), Grid(folded.imag, folded.real))
    assert np.unique(basins.basins).size == 1


def test_the_basins_are_those_of_cells_that_share_a_side():
    for seed in range(5):
        sea = np.random.default_rng(seed).random(SHAPE) < 0.6
        paths = Paths.through(sea, PLANE)
        labels, count = ndimage.label(sea)
        ours = paths.basins[paths.numbers[sea]]
        assert np.unique(ours).size == len(set(zip(ours, labels[sea], strict=True))) == count


def test_dask_gives_the_same_numbers_with_a_mask_for_each_slice(monkeypatch):
    monkeypatch.setattr(tiles, "WHOLE", 500)
    monkeypatch.setattr(tiles, "SIDE", 24)
    sides = np.stack([WALLS["ring"], WALLS["diagonal"]])
    truth = WAVES + JUMP * (sides > 0)
    given = thinned(truth, sides != 0)
    eager = fill(given, sides != 0).estimate
    assert np.abs(eager - truth)[sides != 0].max() < 2.5
    for chunks in [(1, 13, 17), (2, 48, 30)]:
        lazy = fill(da.from_array(given, chunks), da.from_array(sides != 0, chunks)).estimate
        assert np.array_equal(lazy.compute(), eager, equal_nan=True)


@pytest.mark.parametrize("chunks", [None, (20, 25)])
def test_stations_belong_to_the_nearest_cell_of_the_mask(chunks):
    side = np.where(np.abs(COLUMN - 29) <= 2, 0, COLUMN - 29)
    points = np.random.default_rng(3).uniform([-4, -4], [52, 64], (400, 2))
    assert (np.abs(points[:, 1] - 29) < 2).any()  # some are on the wall, and some off the grid
    values = np.sin(points[:, 0] / 7) * np.cos(2 * np.pi * points[:, 1] / 30) + JUMP * (points[:, 1] > 29)
    problem = Problem(values[None], PLANE, side != 0, points=points, target_chunks=chunks and ((1,), *chunks))
    done = solve(problem, Settings(barrier=True))
    estimate = np.asarray(done.estimate[0])
    assert np.isnan(estimate[side == 0]).all()
    assert np.abs(estimate - WAVES - JUMP * (side > 0))[side != 0].max() < 0.5


def test_close_stations_on_two_sides_of_a_wall_are_not_merged():
    side = WALLS["straight"]
    points = np.array([[20, 28.99], [20, 29.01], [0, 0], [47, 59], [47, 0], [0, 59]])
    values = JUMP * (points[None, :, 1] > 29)
    estimate = solve(Problem(values, PLANE, side != 0, points=points), Settings(barrier=True)).estimate[0]
    assert np.array_equal(estimate[side != 0], JUMP * (side > 0)[side != 0])
