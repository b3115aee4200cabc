"""The members of one fitted field: its estimate plus plausible errors, above its floor.

A field with a plateau, such as rain, is simulated as a latent Gaussian field, to which a second model is fitted.
"""

from __future__ import annotations

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from kbr_grid.core.samples import Moments
from kbr_grid.grids.tile_data import HaloSamples
from kbr_grid.methods.kriging.model import KrigingModel
from kbr_grid.methods.kriging.plateaus import Plateaus
from kbr_grid.methods.model import Model, Targets
from kbr_grid.methods.simulation.errors import simulate_errors
from kbr_grid.methods.simulation.latent import LatentTransform
from kbr_grid.methods.simulation.noise import Draw

_latent_fits: WeakKeyDictionary[KrigingModel, tuple[LatentTransform, KrigingModel]] = WeakKeyDictionary()
"""Kept while a model lives, so that its tiles and its batches of members share one fit."""


def _fit_latent(model: KrigingModel) -> tuple[LatentTransform, KrigingModel]:
    if model not in _latent_fits:
        transform = LatentTransform.fit(model.sites.samples, model.plateaus, model.trial.space, model.sites.d_typ)
        samples = transform.to_latent(model.sites.samples)
        training_set = model.trial._replace(samples=samples, moments=Moments.of(samples))
        _latent_fits[model] = transform, type(model)(training_set, replace(model.settings, validate=False))
    return _latent_fits[model]


def _simulate_with_plateau(
    model: KrigingModel, targets: Targets, draw: Draw, members: range, around: HaloSamples | None, denoise: bool
) -> np.ndarray:
    transform, latent = _fit_latent(model)
    samples = model.samples_for(targets, around)
    samples = latent.sites.samples if samples is model.sites.samples else transform.to_latent(samples)
    prediction = latent.predict_from(samples, targets, True)
    assert prediction.standard_error is not None
    mean = prediction.mean[:, 0]
    noise = np.zeros(targets.size) if denoise else latent.noise(mean)
    errors = simulate_errors(latent, targets, np.hypot(prediction.standard_error, noise), noise, draw, members, samples)
    return transform.from_latent(mean + errors)


def simulate_members(
    model: Model,
    targets: Targets,
    mean: np.ndarray,
    standard_error: np.ndarray,
    draw: Draw,
    members: range,
    around: HaloSamples | None = None,
    denoise: bool = False,
) -> np.ndarray:
    """Return (members, targets) values around the model's estimate `mean`, with NaN where that is NaN.

    `standard_error` includes the noise of a reading unless `denoise`, and so do the members.
    """
    assert isinstance(model, KrigingModel), "only kriging has a covariance to simulate"
    reached = np.isfinite(mean)
    if not reached.all():
        out = np.full((len(members), targets.size), np.nan)
        out[:, reached] = simulate_members(
            model, targets.pick(reached), mean[reached], standard_error[reached], draw, members, around, denoise
        )
        return out
    if model.variant is None or not targets.size:
        return np.tile(mean, (len(members), 1))
    if model.plateaus != Plateaus():
        return _simulate_with_plateau(model, targets, draw, members, around, denoise)
    noise = 0.0 if denoise else model.noise(mean)
    out = simulate_errors(model, targets, standard_error, noise, draw, members, model.samples_for(targets, around))
    out += mean
    return np.maximum(out, model.floor, out=out)
