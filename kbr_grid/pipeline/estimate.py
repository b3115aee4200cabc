"""A model's estimate as the user asked for it. Grids and stations both go this way."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kbr_grid.core.space import Space
from kbr_grid.core.tree import Tree, nearest
from kbr_grid.grids.tile_data import HaloSamples
from kbr_grid.methods.model import Model, Targets
from kbr_grid.methods.settings import Settings

ROUNDING = 1e-9
"""A cell at exactly `max_distance` is within it."""


class Estimate(NamedTuple):
    targets: Targets
    """The targets that lie within `max_distance` of a sample."""
    mean: np.ndarray
    """The estimates within the bounds, with the shape (targets, slices)."""
    standard_error: np.ndarray | None
    """The standard error of a new reading, or with `denoise` that of the field without its noise."""


def estimate_at(
    model: Model,
    targets: Targets,
    settings: Settings,
    tree: Callable[[], Tree],
    space: Space,
    around: HaloSamples | None = None,
) -> Estimate:
    """Estimate the targets.

    `tree` gives the samples for `max_distance`, which under `barrier` the model applies itself.
    """
    if settings.max_distance is not None and not settings.barrier:
        distances = nearest(tree(), targets.positions, space)[:, 0]
        targets = targets.pick(distances <= settings.max_distance * (1 + ROUNDING))
    mean, error = model.predict(targets, settings.standard_error, around)
    if error is not None and not settings.denoise:
        error = np.hypot(error, model.noise(mean[:, 0]))
    if settings.bounds != (None, None):
        mean = np.clip(mean, *settings.bounds)
    return Estimate(targets, mean, error)
