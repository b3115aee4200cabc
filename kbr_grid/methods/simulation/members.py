"""The members of one fitted field: its estimate plus plausible errors, above its floor.

A field with a plateau, such as rain, is simulated as a latent Gaussian field, to which a second model is fitted.
"""

from __future__ import annotations

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from kbr_grid.core.samples import Moments
from kbr_grid.grids.tile_data import HaloSamples
from kbr_grid.methods.kriging.calibration import DEPTHS, Calibration
from kbr_grid.methods.kriging.model import KrigingModel
from kbr_grid.methods.kriging.plateaus import Plateaus
from kbr_grid.methods.model import Model, Targets
from kbr_grid.methods.simulation.errors import simulate_errors
from kbr_grid.methods.simulation.keys import Draw
from kbr_grid.methods.simulation.latent import LatentTransform

_latent_fits: WeakKeyDictionary[KrigingModel, tuple[LatentTransform, KrigingModel]] = WeakKeyDictionary()
"""Kept while a model lives, so that its tiles and its batches of members share one fit."""


def _fit_latent(model: KrigingModel) -> tuple[LatentTransform, KrigingModel]:
    if model not in _latent_fits:
        transform = LatentTransform.fit(
            model.sites.samples, model.plateaus, model.training_set.space, model.sites.d_typ
        )
        samples = transform.to_latent(model.sites.samples)
        training_set = model.training_set._replace(samples=samples, moments=Moments.of(samples))
        settings = replace(model.settings, standard_error=False, validate=False, signed=True)
        latent = type(model)(training_set, settings)
        if latent.variant is not None:
            # Held-out showers amid dry land would set factors of 10 or more, which would then apply to heavy rain too.
            latent.variant.calibration = Calibration(np.ones(DEPTHS.size), np.nan, np.nan)
        _latent_fits[model] = transform, latent
    return _latent_fits[model]


def _simulate_with_plateau(
    model: KrigingModel, targets: Targets, draw: Draw, members: range, around: HaloSamples | None
) -> np.ndarray:
    transform, latent = _fit_latent(model)
    samples = model.samples_for(targets, around)
    samples = latent.sites.samples if samples is model.sites.samples else transform.to_latent(samples)
    prediction = latent.predict_from(samples, targets, True)
    assert prediction.standard_error is not None
    mean = prediction.mean[:, 0]
    noise = np.zeros(targets.size) if model.settings.denoise else latent.noise(mean)
    error = np.hypot(prediction.standard_error, noise)
    return transform.from_latent(mean + simulate_errors(latent, targets, error, noise, draw, members, samples, True))


def simulate_members(
    model: Model,
    targets: Targets,
    mean: np.ndarray,
    standard_error: np.ndarray,
    draw: Draw,
    members: range,
    around: HaloSamples | None = None,
) -> np.ndarray:
    """Return (members, targets) values around the model's estimate `mean`, with NaN where that is NaN.

    `standard_error` includes the noise of a reading unless the model's settings say `denoise`, and so do the members.
    """
    assert isinstance(model, KrigingModel), "only kriging has a covariance to simulate"
    reached = np.isfinite(mean)
    if not reached.all():
        out = np.full((len(members), targets.size), np.nan)
        out[:, reached] = simulate_members(
            model, targets.pick(reached), mean[reached], standard_error[reached], draw, members, around
        )
        return out
    if model.variant is None or not targets.size:
        return np.tile(mean, (len(members), 1))
    if model.plateaus != Plateaus():
        return _simulate_with_plateau(model, targets, draw, members, around)
    noise = 0.0 if model.settings.denoise else model.noise(mean)
    samples, tempered = model.samples_for(targets, around), model.settings.transform is not None
    # The fitted variogram has no sill. Deep in a wide gap, a logarithm's spread would pass that of its own samples,
    # and the members' mean would be several times too high.
    limit = model.training_set.moments.scale if tempered else np.inf
    out = simulate_errors(model, targets, standard_error, noise, draw, members, samples, tempered, limit)
    out += mean
    return np.maximum(out, model.floor, out=out)
