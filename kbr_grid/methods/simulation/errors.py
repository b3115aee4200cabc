"""Plausible errors of a kriged estimate, by conditioning an unconditional field.

    error = c · (s - s*) + noise · ε        c = √(standard error² - noise²) / √(kriging variance of s*)

s is an unconditional field with the fitted covariance, and s* its estimate from its noisy values at the samples'
positions (Journel and Huijbregts, Mining Geostatistics, 1978; Chilès and Delfiner, Geostatistics, 2012, ch. 7). ε is
white noise. The smooth factor c gives the errors the calibrated standard error, which knows the local roughness and
the covariates. So s sets only how the errors are correlated.

The calibration's factor on the variance depends on the depth in a gap. The error at a depth comes mostly from the
structures of about that width, so each sill of s takes the factor of its own width. Otherwise c would amplify the
finest detail too in the middle of a wide gap.

A field that is modelled by its logarithm or by a power is different. Its local roughness is itself uncertain, and the
convex way back would turn each overestimate of the error into a false extreme, and raise the mean. Its errors are
therefore tempered: c is replaced by √c, which is halfway to the variance that the whole field's covariance gives.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from kbr_grid.core.samples import Samples
from kbr_grid.core.tree import Tree, build, nearest
from kbr_grid.methods.kriging.covariance import NARROWEST
from kbr_grid.methods.kriging.model import KrigingModel
from kbr_grid.methods.kriging.neighbourhood.sites import LEAF, in_curve_order
from kbr_grid.methods.kriging.solve.fields import krige_fields
from kbr_grid.methods.model import Cells, Targets
from kbr_grid.methods.simulation.keys import Draw, aligned_batches
from kbr_grid.methods.simulation.lattice import STEADY_STRETCH
from kbr_grid.methods.simulation.noise import white_noise
from kbr_grid.methods.simulation.unconditional import draw_fields, structures_of

FEW_TARGETS = 0.25
"""If the targets number under this share of the samples, s is drawn only at the samples near them:"""
NEAR = (14.0, 6.0)
"""within the first figure times d_typ, plus the second times the depth of the deepest target."""


def _samples_near(model: KrigingModel, samples: Samples, tree: Tree, targets: Targets) -> Samples:
    """Leave out the samples that are far from all of a tile's gaps, if those are few."""
    if not isinstance(targets.where, Cells) or targets.size > FEW_TARGETS * samples.size or model.settings.barrier:
        return samples
    space, positions = model.training_set.space, targets.positions
    reach = NEAR[0] * model.sites.d_typ + NEAR[1] * nearest(tree, positions, space).max()
    gaps = in_curve_order(Samples.single(np.arange(targets.size), positions, np.zeros((targets.size, 1))), space)
    near = nearest(build(gaps), samples.positions, space)[:, 0] <= reach
    return samples if near.all() else samples.pick(near)


def level_off(deviation: np.ndarray, limit: float) -> np.ndarray:
    """Return standard deviations that approach a limit smoothly, and are hardly changed below half of it."""
    return deviation / (1 + (deviation / limit) ** 4) ** 0.25


def _kriging_errors(
    model: KrigingModel, samples: Samples, targets: Targets, draw: Draw, members: range, calibrated: bool
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield, for each batch, s - s* as (targets, members) and its standard deviation, in the model's units."""
    assert model.variant is not None
    units, fitted = model.variant.units, model.variant.covariance
    covariance = replace(fitted, relative_nugget=0.0, slopes=np.empty(0), slope_variances=np.empty(0))
    if calibrated:
        factors = model.calibration_of(model.variant).factor_at(NARROWEST * 2.0 ** np.arange(fitted.sills.size))
        covariance = replace(covariance, sills=fitted.sills * factors / factors[0])
    if draw.persistent_share > 0:
        excess = np.linalg.norm(covariance.anisotropy, axis=1, keepdims=True) / np.log(STEADY_STRETCH)
        covariance = replace(covariance, anisotropy=covariance.anisotropy / np.maximum(excess, 1))
    structures = structures_of(covariance, units)
    tree = model.sites.tree if samples is model.sites.samples else build(samples, LEAF)
    if (near := _samples_near(model, samples, tree, targets)) is not samples:
        samples, tree = near, build(near, LEAF)
    known_variance = samples.error_variance.sum(axis=1)
    if fitted.relative_nugget:
        known_variance += fitted.relative_nugget * samples.values[:, 0] ** 2 / samples.counts
        samples = samples._replace(error_variance=known_variance[:, None])
    sample_noise = np.sqrt(fitted.nugget / samples.counts + known_variance / units.value / units.value)
    for batch in aligned_batches(members):
        at_samples = white_noise(draw.stream("samples"), batch, samples.positions)
        at_samples *= sample_noise[:, None]
        at_samples += draw_fields(structures, units, samples.positions, draw, batch, samples.spread)
        search = model.search_among(
            samples._replace(covariates=at_samples),
            units._replace(covariates=np.ones(len(batch))),
            covariance.sills.size,
            tree,
        )
        kriged = krige_fields(search, covariance, targets)
        errors = draw_fields(structures, units, targets.positions, draw, batch) - kriged.estimates
        yield errors, np.sqrt(kriged.variance)


def simulate_errors(
    model: KrigingModel,
    targets: Targets,
    standard_error: np.ndarray,
    noise: np.ndarray | float,
    draw: Draw,
    members: range,
    samples: Samples | None = None,
    tempered: bool = False,
    limit: float = np.inf,
) -> np.ndarray:
    """Return (members, targets) errors with a mean of 0 and this standard deviation, of which `noise` is white.

    The errors are correlated as those of an estimate from `samples` are, which by default are the model's own. They
    are 0 where the standard error is not known. `tempered` is explained above. The standard deviation of the
    correlated part levels off at `limit`.
    """
    out = np.zeros((len(members), targets.size))
    standard_error = np.nan_to_num(standard_error)
    if model.variant is None or not standard_error.any():
        return out
    noise = np.fmin(noise, standard_error)
    smooth = np.sqrt(standard_error - noise) * np.sqrt(standard_error + noise)
    samples = model.sites.samples if samples is None else samples
    patterns = _kriging_errors(model, samples, targets, draw, members, calibrated=not tempered)
    unit = model.variant.units.value
    for batch, (errors, deviation) in zip(aligned_batches(members), patterns, strict=True):
        wanted = unit * np.sqrt(smooth / unit * deviation) if tempered else smooth
        errors *= (level_off(wanted, limit) / deviation)[:, None]
        if noise.any():
            errors += noise[:, None] * white_noise(draw.stream("targets"), batch, targets.positions)
        first, stop = max(batch.start, members.start), min(batch.stop, members.stop)
        out[first - members.start : stop - members.start] = errors.T[first - batch.start : stop - batch.start]
    return out
