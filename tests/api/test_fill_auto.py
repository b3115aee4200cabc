"""What `auto` finds in fields whose make-up is known, and whether its standard errors are honest."""

import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from scenes import holed, waves
from scipy.ndimage import gaussian_filter

from kbr_grid import KineticRegressor

SIDE = 120


def random_field(seed=0, stretch=(1, 1)):
    rng = np.random.default_rng(seed)
    layers = (w**1.7 * gaussian_filter(rng.normal(size=(SIDE, SIDE)), w * np.array(stretch)) for w in (1, 3, 9))
    values = sum(layers)
    return waves(SIDE, SIDE).copy(data=values / values.std())


def white(seed=1):
    return np.random.default_rng(seed).normal(size=(SIDE, SIDE))


def days():
    """One slice has only a handful of clouds, so its figures are largely chance."""
    return xr.concat([random_field(seed) for seed in range(4)], "time")


def clouded(stack):
    return stack.where(np.array([gaussian_filter(white(2 + day), 6) < 0.02 for day in range(len(stack))]))


def rmse(errors):
    return float(np.sqrt(np.mean(np.square(errors))))


def test_finds_the_size_of_the_noise():
    report = holed(waves(SIDE, SIDE) + 0.1 * white()).kbr.explain()
    assert report["noise"] == pytest.approx(0.1, rel=0.15)
    assert report["held_out_rmse"] == pytest.approx(0.1, rel=0.2)


def test_finds_noise_that_grows_with_the_value():
    report = holed(waves(SIDE, SIDE) * (1 + 0.15 * white())).kbr.explain()
    assert report["relative_noise"] == pytest.approx(0.15, rel=0.2)
    assert report["noise"] < 0.02


@pytest.mark.parametrize(("stretch", "bearing"), [((3, 1), 0), ((1, 3), 90)])
def test_finds_the_direction_of_streaks(stretch, bearing):
    report = holed(random_field(stretch=stretch), 0.7).kbr.explain()
    assert 2 < report["elongation"] < 4
    assert abs((report["bearing"] - bearing + 90) % 180 - 90) < 10


@pytest.mark.parametrize("gaps", [lambda field: holed(field, 0.75), clouded], ids=["sparse", "clouds"])
@pytest.mark.parametrize("noise", [0, 0.2])
def test_standard_errors_cover_the_truth_and_rank_the_errors(gaps, noise):
    truth = days() * np.exp(np.linspace(-1, 1, SIDE))
    given = gaps(truth + noise * white())
    filled = given.to_dataset().kbr.fill(denoise=noise > 0, standard_error=True)
    hidden = given.isnull().values
    errors, spread = (filled["height"] - truth).values[hidden], filled["height_standard_error"].values[hidden]
    assert 0.9 <= np.mean(np.abs(errors) < 1.96 * spread) <= 0.98
    fifths = np.array_split(errors[np.argsort(spread)], 5)
    assert rmse(fifths[-1]) > 2 * rmse(fifths[0])
    assert rmse(errors) < rmse((given.kbr.fill(method="paper") - truth).values[hidden])


@pytest.mark.parametrize("gaps", [lambda field: holed(field, 0.75), clouded], ids=["sparse", "clouds"])
def test_the_held_out_error_foretells_the_real_one(gaps):
    truth = days()
    given = gaps(truth)
    real = rmse((given.kbr.fill() - truth).values[given.isnull().values])
    assert 0.6 < rmse(given.kbr.explain()["held_out_rmse"]) / real < 1.6


@pytest.mark.parametrize(("factor", "offset", "length"), [(1e-12, 0, 1), (1e12, 0, 1e3), (-1, 0, 1e-4), (1, 1e4, 1)])
def test_units_change_nothing_else(factor, offset, length):
    sparse = holed(random_field()[:60, :60], 0.7)
    changed = (factor * sparse + offset).assign_coords(y=sparse["y"] * length, x=sparse["x"] * length)
    assert rmse((changed.kbr.fill().values - offset) / factor - sparse.kbr.fill().values) < 2e-3


def test_one_wild_sample_spoils_only_its_own_neighbourhood():
    truth = random_field()
    sparse = holed(truth, 0.7)
    far = (slice(40, None), slice(40, None))
    clean = rmse((sparse.kbr.fill() - truth)[far])
    sparse[10, 10] = 1000
    assert rmse((sparse.kbr.fill() - truth)[far]) < 1.2 * clean


@pytest.mark.parametrize("count", [2, 3, 5])
def test_a_handful_of_samples_is_not_extrapolated(count):
    sparse = xr.full_like(waves(), np.nan)
    sparse.values.flat[np.random.default_rng(count).choice(sparse.size, count, replace=False)] = np.arange(count)
    filled = (sparse - 10).kbr.fill() + 10
    assert -1e-9 <= filled.min() < filled.max() <= count - 1 + 1e-9


def test_one_sample_has_no_standard_error_and_two_a_wide_one():
    sparse = xr.full_like(waves(), np.nan)
    sparse[5, 5] = 1
    assert sparse.to_dataset().kbr.fill(standard_error=True)["height_standard_error"].isnull().all()
    sparse[20, 30] = 2
    assert sparse.to_dataset().kbr.fill(standard_error=True)["height_standard_error"][12, 17] > 1


@pytest.mark.parametrize(("factor", "dtype"), [(2.0**73, "f4"), (2.0**-83, "f4"), (2.0**-600, "f8")])
@pytest.mark.parametrize("arguments", [{}, {"theta": 2.0}], ids=str)
def test_huge_and_tiny_values_scale_the_estimate_and_its_error(factor, dtype, arguments):
    sparse = holed(waves() + 0.1 * white()[:30, :40]).astype(dtype).to_dataset()
    plain, scaled = (ds.kbr.fill(standard_error=True, **arguments) for ds in (sparse, sparse * factor))
    for name in plain:
        np.testing.assert_allclose(scaled[name].astype(float) / factor, plain[name], atol=1e-4)


def test_an_undeclared_fill_value_is_pointed_out():
    sparse = holed(waves())
    sparse[3, 3] = 1e20
    with pytest.warns(UserWarning, match="1e\\+20 is used as a sample"):
        sparse.kbr.fill()


def test_a_vertical_section_in_metres_is_pointed_out():
    section = holed(waves()).assign_coords(x=25_000.0 * np.arange(40), y=50.0 * np.arange(30))
    with pytest.warns(UserWarning, match="500 times as long"):
        section.kbr.fill(theta=1e4)


@pytest.mark.parametrize("dims", [1, 3, 6])
def test_beats_the_papers_method_in_any_dimension(dims):
    rng = np.random.default_rng(dims)
    points, queries = rng.random((2, 800, dims))
    values, truth = (np.sin(3 * x.sum(axis=1) / dims**0.5) for x in (points, queries))
    noisy = values + 0.03 * rng.normal(size=800)
    auto, paper = (rmse(KineticRegressor(m).fit(points, noisy).predict(queries) - truth) for m in ("auto", "paper"))
    assert auto < paper


def test_the_scoreboard_holds(shared):
    command = [sys.executable, "-B", shared.parent / "scoreboard" / "run.py"]
    summary = subprocess.check_output(command, text=True).splitlines()[-1].replace(",", "").split()
    assert float(summary[2]) <= 0.93
    assert float(summary[4]) <= 1.10
