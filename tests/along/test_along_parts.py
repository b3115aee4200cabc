"""The parts of a background, against plain NumPy and SciPy."""

import numpy as np
import pytest
from scipy import ndimage

from kbr_grid.methods.temporal import archive, composites, frames, kalman, motion, regression, screening, variogram
from kbr_grid.methods.temporal.pyramid import Pyramid
from kbr_grid.methods.temporal.regression import Predictor
from kbr_grid.methods.temporal.steps import Samples, decode, prepare_step
from kbr_grid.methods.temporal.timeline import CAUSAL_HISTORY, Clock, Timeline, filling_steps
from kbr_grid.methods.temporal.wide_residual import krige_wide_residual
from kbr_grid.pipeline.temporal.held_out import scoring_weights

SHAPES = [(1, 1), (1, 7), (13, 6), (16, 21), (5, 64), (6, 77)]


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape).astype(np.float32)


def reduce(field):
    for axis in (0, 1):
        cells = np.clip(
            2 * np.arange((field.shape[axis] + 1) // 2)[:, None] + np.arange(-1, 3), 0, field.shape[axis] - 1
        )
        field = np.tensordot(field.take(cells, axis), np.array([1, 3, 3, 1]) / 8, (axis + 1, 0))
    return field


def expand(field, shape):
    return ndimage.map_coordinates(field, (np.indices(shape) - 0.5) / 2, order=1, mode="nearest")


@pytest.mark.parametrize("shape", SHAPES)
def test_the_bands_are_those_of_a_laplacian_pyramid_and_add_up_to_the_field(shape):
    field, pyramid = noise(*shape), Pyramid(shape)
    bands, means = pyramid.bands(field), field.astype(float)
    for level in range(len(pyramid.shapes) - 1):
        coarse = reduce(means)
        np.testing.assert_allclose(pyramid.level(bands, level), means - expand(coarse, means.shape), atol=1e-5)
        means = coarse
    np.testing.assert_allclose(pyramid.collapse(bands), field, atol=1e-5)


def test_bands_under_gaps_use_only_what_is_seen():
    pyramid, field, seen = Pyramid((16, 21)), noise(16, 21), noise(16, 21, seed=1) > 0
    bands = pyramid.bands_under_gaps(pyramid.bands(field + 50 * ~seen), pyramid.means(seen))
    coarse = reduce(field * seen) / np.maximum(reduce(seen * 1.0), 1e-30)
    np.testing.assert_allclose(pyramid.level(bands, 0)[seen], (field - expand(coarse, seen.shape))[seen], atol=1e-4)


def test_a_prepared_step_keeps_its_samples_in_any_units_and_bridges_a_slope():
    y, x = np.indices((20, 24))
    truth = 1e-50 * (1000 + y + x)
    step = prepare_step(Samples(0.0, np.where(np.hypot(y - 10, x - 12) < 4, np.nan, truth)))
    field = step.bands.mean + step.bands.scale * step.pyramid.collapse(step.bands.row).astype(float)
    seen = step.pyramid.level(step.codes, 0) > 0
    np.testing.assert_allclose(field[seen], truth[seen], rtol=1e-7)
    np.testing.assert_allclose(field, truth, atol=1.5e-50)  # The mean of the rim is up to 5e-50 off.


@pytest.mark.parametrize("lattice", [(1, 1), (2, 3), (5, 4)])
def test_coefficients_are_interpolated_linearly_between_the_nodes(lattice):
    pyramid = Pyramid((16, 21))
    rows, coefficients = noise(2, pyramid.size), noise(len(pyramid.shapes), *lattice, 2, seed=1).astype(float)
    total = regression.combine(pyramid, [Predictor(row, 2.0, 0, 0) for row in rows], coefficients)
    for level, shape in enumerate(pyramid.shapes):
        places = (np.indices(shape) + 0.5) * np.divide(lattice, shape)[:, None, None] - 0.5
        fields = [ndimage.map_coordinates(coefficients[level, ..., k], places, order=1, mode="nearest") for k in (0, 1)]
        expected = sum(2 * field * pyramid.level(row, level) for field, row in zip(fields, rows, strict=True))
        np.testing.assert_allclose(pyramid.level(total, level), expected, atol=1e-4)
        interpolated = regression.interpolate(pyramid, coefficients[..., 0])
        np.testing.assert_allclose(pyramid.level(interpolated, level), fields[0], atol=1e-5)


def regress(fields, target, seen):
    pyramid = Pyramid(target.shape)
    terms = [Predictor(pyramid.bands(field), 1.0, 0.0, 1.0) for field in fields]
    probes = [np.arange(part.start, part.stop) for part in pyramid.parts[:-1]]
    ones = np.ones(len(pyramid.parts))
    own = Predictor(pyramid.bands(target), 1.0, 0.0, 0.0)
    return regression.regress(pyramid, own, pyramid.means(seen), terms, ones, ones, probes, 4000)


def test_with_many_samples_the_regression_is_least_squares():
    fields, seen = noise(3, 60, 60), noise(60, 60, seed=1) > -0.5
    target = 0.7 * fields[0] - 0.4 * fields[1] + 0.2 * noise(60, 60, seed=2)
    fit = regress(fields, target, seen)
    expected = np.linalg.lstsq(fields[:, seen].T, target[seen])[0]
    np.testing.assert_allclose(fit.coefficients[0, 0, 0], expected, atol=0.01)
    assert fit.variance[0, 0, 0] == pytest.approx(0.2**2, rel=0.2)


@pytest.mark.parametrize("size", [3, 19])
def test_a_step_of_the_filter_is_a_bayesian_regression_at_the_variance_it_finds(size):
    table, identity = noise(size + 1, 100 * size).astype(float), np.eye(size)
    slopes, prior, before = np.pad([[0.5, -1, 0], [0.2, 0, 0.1], [0.1, -0.5, 0]], ((0, 0), (size - 3, 0)))
    table[-1] += slopes @ table[:-1]
    spread = 0.01 * (identity + 0.5)
    departure, covariance, variance = before[None].copy(), spread[None].copy(), np.zeros(1)
    sums = (table @ table.T)[None]
    kalman.update_nodes(sums, np.array([100.0 * size]), identity, prior, 1.0, departure, covariance, variance)
    x, z = table[:-1], table[-1] - prior @ table[:-1]
    expected = np.linalg.inv(np.linalg.inv(spread) + kalman.ANCHOR_VALUES * identity + x @ x.T / variance)
    np.testing.assert_allclose(covariance[0], expected, atol=2e-5)
    np.testing.assert_allclose(departure[0], expected @ (np.linalg.solve(spread, before) + x @ z / variance), atol=3e-3)
    assert variance[0] == pytest.approx(np.mean((z - departure[0] @ x) ** 2), rel=0.02)


def test_the_coefficients_follow_a_change_across_the_field():
    width = 5 * regression.NODE_SPACING
    field = noise(1, 20, width)
    fit = regress(field, field[0] * np.linspace(0, 1, width, dtype=np.float32), np.ones((20, width)))
    np.testing.assert_allclose(fit.coefficients[0, 0, :, 0], [0.1, 0.3, 0.5, 0.7, 0.9], atol=0.08)


def test_the_composite_weights_each_band_by_its_squared_coverage():
    steps = [
        prepare_step(Samples(k, np.where(noise(9, 8, seed=k) > 0, noise(9, 8, seed=9 + k), np.nan))) for k in range(3)
    ]
    factors = np.array([1.0, 0.5, 2.0])
    (composite, *_), seen = composites.make_composites(steps, factors, np.array([1.0, 2, 3]))
    weights = np.array([decode(step.codes) ** 2 + composites.UNSEEN_WEIGHT for step in steps])
    sums = (weights * factors[:, None] * [step.bands.row for step in steps]).sum(axis=0)
    np.testing.assert_allclose(composite, sums / (weights.sum(axis=0) + composites.SHRINKAGE_WEIGHT), atol=1e-5)
    np.testing.assert_array_equal(seen[:72], np.any([step.codes[:72] for step in steps], axis=0))


def test_kriging_in_time_finds_the_weights_of_an_autoregressive_series():
    offsets = np.array([-4.0, -3, -2, -1, 1, 2, 3, 4])
    times, rho = np.append(offsets, 0), np.exp(-1 / 3)
    covariance = rho ** np.abs(times[:, None] - times)
    band = (np.linalg.cholesky(covariance) @ noise(9, 20_000))[:-1]
    prior = variogram.krige_in_time(
        offsets, np.ones(8), [band, band[:, :1]], [np.ones_like(band), np.ones((8, 1))], Clock(1)
    )
    weights = np.linalg.solve(covariance[:-1, :-1], covariance[:-1, -1])
    np.testing.assert_allclose(prior.weights[0], weights, atol=0.04)
    assert prior.error_variance[0] == pytest.approx(1 - weights @ covariance[:-1, -1], rel=0.1)
    assert prior.weights[-1].sum() == pytest.approx(1)


def test_a_nugget_that_the_variogram_misses_is_found_and_keeps_an_outage_calm(monkeypatch):
    offsets = np.append(np.arange(-40.0, 0), np.arange(12.0, 52))
    series = (3 * np.sin(offsets / 3) + 0.5 * noise(80))[:, None]
    only_smooth = 30.0 * (np.arange(len(variogram.correlations(offsets, Clock(1)))) == 8)
    monkeypatch.setattr(variogram, "fit_sills", lambda *_: np.array([only_smooth] * 2))
    arguments = offsets, np.ones(80), [series] * 2, [np.ones((80, 1))] * 2, Clock(1)
    checked, unchecked = (variogram.krige_in_time(*arguments, check) for check in (True, False))
    assert np.sum(checked.weights**2) < 0.5 * np.sum(unchecked.weights**2)
    assert (checked.error_variance > 2 * unchecked.error_variance).all()
    covariance = np.exp(-(((offsets[:, None] - offsets) / 3) ** 2))
    band = np.linalg.cholesky(covariance + 0.1 * np.eye(80)) @ noise(80, 30)
    assert variogram.missing_nugget(covariance + 1e-3 * np.eye(80), band, 1.0) == pytest.approx(0.1, rel=0.4)


def test_the_wide_residual_is_simple_kriging():
    pyramid, seen, residual = Pyramid((8, 9)), noise(8, 9) > 1, noise(8, 9, seed=1)
    variances = np.array([1.0, 0.5, 0.3, 0.2, 0.4])
    cells = np.indices((8, 9)).reshape(2, -1).T
    squares = ((cells[:, None] - cells) ** 2).sum(axis=2)
    covariance = variances[-1] + sum(v * np.exp(-squares / (2 * 4**k)) for k, v in enumerate(variances[:-1]))
    known = seen.ravel()
    weights = np.linalg.solve(covariance[known][:, known], covariance[known])
    wide = krige_wide_residual(pyramid, residual, seen * 1.0, variances)
    np.testing.assert_allclose(wide.mean.ravel(), residual[seen] @ weights, atol=1e-3)
    np.testing.assert_allclose(
        wide.variance.ravel(), variances.sum() - (weights * covariance[known]).sum(axis=0), atol=1e-3
    )


def test_warping_is_linear_interpolation():
    field, velocity = noise(9, 11), 2 * noise(2, 9, 11, seed=1)
    expected = ndimage.map_coordinates(field, np.indices(field.shape) - 1.5 * velocity, order=1, mode="nearest")
    np.testing.assert_allclose(motion.warp(field, velocity, -1.5), expected, atol=1e-5)


@pytest.mark.parametrize("lags", [(-1, 1), (-2, -1), (-1, 2)])
def test_the_optical_flow_of_a_shifted_field_is_its_shift(lags):
    field = sum(width * ndimage.gaussian_filter(noise(96, 96, seed=width), width, mode="wrap") for width in (2, 6))
    pyramid = Pyramid(field.shape)
    rows = [pyramid.bands(np.roll(field, (2 * lag, -3 * lag), (0, 1))) for lag in lags]
    velocity = motion.optical_flow(pyramid, rows, [np.ones(pyramid.size)] * 2, lags)
    np.testing.assert_allclose(np.median(velocity, axis=(1, 2)), (2, -3), atol=0.25)


def test_the_local_median_skips_gaps():
    values = np.where(noise(70, 9, seed=1) > -1, noise(70, 9), np.nan)
    down, across = np.abs(np.indices((7, 7)) - 3)
    star = (down == across) | (down * across == 0)
    expected = ndimage.generic_filter(values, np.nanmedian, footprint=star, mode="constant", cval=np.nan)
    np.testing.assert_allclose(screening.local_median(values), expected, atol=1e-6)


@pytest.mark.parametrize("columns", [5, 10, 200])
def test_a_frame_that_wraps_gives_back_the_field(columns):
    field, domain = noise(6, columns), np.arange(6)[:, None] + np.zeros(columns) > 1
    (frame,) = frames.find_frames(domain, (False, True), barrier=False)
    whole = np.zeros(field.shape)
    frame.paste(frame.cut(field), whole)
    assert frame.cut(field).shape[1] > columns
    np.testing.assert_allclose(whole, field * domain, atol=1e-6)


def test_the_archive_keeps_clear_steps_of_every_phase(monkeypatch):
    monkeypatch.setattr(archive, "ARCHIVE_STEPS", (12, 12))
    phases = archive.phases_of(np.arange(240.0), Clock(1, (12,)))
    shares = np.where(phases < 6, 1.0, 0.8) * np.where(np.arange(240) // 12 % 5, 0.3, 1)
    chosen = []
    for number, (phase, share) in enumerate(zip(phases, shares, strict=True)):
        chosen = archive.select([*chosen, archive.Candidate(number, phase, share, Samples(number, np.zeros((2, 2))))])
    assert sorted(one.phase for one in chosen) == list(range(12))
    assert min(one.share for one in chosen) == 0.8


def test_a_step_has_no_part_in_its_own_predictors_from_the_archive():
    def predictors_of_third(change):
        values = np.where(noise(6, 9, 9, seed=1) > 0, noise(9, 9) + 0.3 * noise(6, 9, 9, seed=2), np.nan)
        values[2] += change
        chosen = [archive.Candidate(k, 0, 0.5, Samples(float(k), field)) for k, field in enumerate(values)]
        built = archive.build_archive(chosen, Clock(1), robust=False)
        return [[step.bands.row for step in built.predictors_for(time)] for time in (2.0, 3.0)]

    before, after = predictors_of_third(0), predictors_of_third(noise(9, 9, seed=3))
    np.testing.assert_array_equal(before[0], after[0])
    assert len(before[0]) == 5
    assert not np.array_equal(before[1], after[1])


def test_the_causal_windows_reach_exactly_as_far_as_the_history():
    near = Timeline(np.arange(100.0), (), 0.0, causal=True).near_steps(80)
    used = {*near, *(other for step in near for other in filling_steps(step, -1, 100))}
    assert used == set(range(80 - CAUSAL_HISTORY, 80))


def test_near_steps_wrap_in_a_climatology_and_include_the_same_hour_of_other_days():
    assert {364, 353, 12} <= set(Timeline(np.arange(365.0), (365.0,), 365.0, causal=False).near_steps(0))
    assert {26, 74} <= set(Timeline(np.arange(100.0), (24.0,), 0.0, causal=False).near_steps(50))


def test_held_out_samples_are_weighted_as_the_gaps_are_deep():
    held = np.repeat([1.0, 5.0], [1000, 20])
    weights = scoring_weights(held, np.repeat([1.0, 5.0, 30.0], [10, 20, 70]))
    assert weights[held == 5].sum() / weights.sum() == pytest.approx(0.9)
