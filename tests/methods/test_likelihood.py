"""The likelihood recovers the covariance of simulated fields, and its gradient is that of its objective."""

import numpy as np
import pytest

from kbr_grid.core.samples import scattered
from kbr_grid.core.space import FLAT
from kbr_grid.methods import choice
from kbr_grid.methods.kriging.fit.fitting import likelihood_of
from kbr_grid.methods.kriging.fit.likelihood import Iterate
from kbr_grid.methods.settings import Settings

SIDE = 256
SILLS = {1.5: 0.2, 4.0: 0.6, 12.0: 2.0}
"""By the width of each Gaussian structure, in cells."""
NUGGET = 0.02


def simulated(seed, stretch=1.0):
    """Points and values of a field with that covariance, drawn out along x by `stretch` and shrunk as much along y."""
    rng = np.random.default_rng(seed)
    lag = np.minimum(np.arange(SIDE), SIDE - np.arange(SIDE))
    squares = (lag[:, None] * stretch) ** 2 + (lag / stretch) ** 2
    spectrum = np.fft.fft2(sum(sill * np.exp(-squares / (2 * width**2)) for width, sill in SILLS.items())).real
    field = np.fft.ifft2(np.sqrt(spectrum.clip(0)) * np.fft.fft2(rng.normal(size=(SIDE, SIDE)))).real
    seen = rng.random(field.shape) < 0.4
    return np.argwhere(seen), (field + np.sqrt(NUGGET) * rng.normal(size=field.shape))[seen]


def fitted(points, values, **known):
    samples, _ = scattered(points, values, FLAT, **known)
    return choice.fit(choice.whole_training_set(samples, FLAT), Settings(validate=False))


def variogram(sills, widths, lags):
    return -np.expm1(-(lags[:, None] ** 2) / (2 * np.asarray(widths) ** 2)) @ np.asarray(sills)


@pytest.mark.parametrize("seed", [0, 1])
def test_it_recovers_a_known_variogram_and_nugget(seed):
    variant = fitted(*simulated(seed)).variant
    covariance, units = variant.covariance, variant.units
    lags = np.array([1.0, 2, 4, 8, 16])
    found = variogram(covariance.sills, units.length * 2.0 ** np.arange(covariance.sills.size), lags) * units.value**2
    nugget = covariance.nugget * units.value**2
    np.testing.assert_allclose(nugget + found, NUGGET + variogram(list(SILLS.values()), list(SILLS), lags), rtol=0.2)
    assert nugget == pytest.approx(NUGGET, rel=0.35)  # a grid hardly tells it from the narrowest structure
    assert covariance.relative_nugget == 0


def test_it_recovers_a_known_anisotropy():
    report = fitted(*simulated(2, stretch=1.5)).report()
    assert report["elongation"] == pytest.approx(1.5**2, rel=0.1)
    assert report["bearing"] == pytest.approx(90, abs=3)


def test_it_recovers_a_slope_and_leaves_a_known_error_out_of_the_nugget():
    points, values = simulated(3)
    height, error = np.random.default_rng(4).normal(size=(2, values.size))
    known = {"sample_error": np.full(values.size, 0.1), "covariates": 100 * height[:, None]}
    report = fitted(points, values - 0.65 * height + 0.1 * error, **known).report()
    assert report["covariate_effect_0"] == pytest.approx(-0.0065, rel=0.02)
    assert report["noise"] == pytest.approx(fitted(points, values).report()["noise"], rel=0.15)


def test_the_gradient_matches_finite_differences():
    points, values = simulated(5)
    rng = np.random.default_rng(6)
    search = fitted(points[:900], values[:900], covariates=rng.normal(size=(900, 1))).variant.search
    likelihood = likelihood_of(search, [0.0, 2 * search.units.d_typ])
    start = likelihood.prior.centre + 0.1 * rng.normal(size=likelihood.layout.size)
    fit = Iterate(start, np.zeros(likelihood.evidence.size), None, likelihood.evidence)
    system = likelihood.newton_system(likelihood.evaluate(fit))

    def objective(step):
        """Each roughness follows the parameters, as it does in Newton's step."""
        moved = fit._replace(parameters=start + step, roughness=system.roughness_response @ step)
        return likelihood.evaluate(moved).objective

    slopes = [(objective(step) - objective(-step)) / 2e-5 for step in 1e-5 * np.eye(start.size)]
    np.testing.assert_allclose(system.gradient, slopes, rtol=0.02, atol=0.05)
