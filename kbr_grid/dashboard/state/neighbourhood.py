"""The paper's kernel at one cell: the weights of the samples, and their offsets from the cell."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kbr_grid.core.space import Space
from kbr_grid.dashboard.state.comparison import Comparison
from kbr_grid.methods.kinetic.surface import kernel_at

MAX_SAMPLES = 800


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """`offsets` and `shift` are (north, east) from the cell, in km on the sphere, else in the coordinates' units."""

    offsets: np.ndarray
    weights: np.ndarray
    shift: np.ndarray
    sigma: float
    reach: float
    main_sample_count: int
    """The number of samples that hold 95% of the weight. It is 0 deep in a gap, beyond the kernel's reach."""


def _offsets(points: np.ndarray, centre: np.ndarray, space: Space) -> np.ndarray:
    if not space.sphere:
        period = np.array(space.period)
        return points - centre - period * np.round((points - centre) / np.where(period, period, np.inf))
    latitude, longitude = np.radians(centre)
    east = np.array([-np.sin(longitude), np.cos(longitude), 0.0])
    north = np.array([-np.sin(latitude) * east[1], np.sin(latitude) * east[0], np.cos(latitude)])
    chords = space.embed(points) - space.embed(centre)
    flat = chords @ np.stack([north, east], axis=1)
    return flat * (space.arc(np.linalg.norm(chords, axis=1)) / np.maximum(np.linalg.norm(flat, axis=1), 1e-9))[:, None]


def find_neighbourhood(comparison: Comparison, cell: int, theta: float, order: int) -> Neighbourhood:
    """Compute the kernel's weights at a cell, and select the samples to draw."""
    centre, space, sigma = comparison.positions.reshape(-1, 2)[cell], comparison.grid.space, float(np.sqrt(theta))
    weights, shift = kernel_at(comparison.points, centre, theta, order, space)
    offsets = _offsets(comparison.points, centre, space)
    distance = np.abs(offsets).max(axis=1)
    carrying = np.flatnonzero(weights)
    carrying = carrying[np.argsort(-weights[carrying])]
    carrying = carrying[: np.searchsorted(np.cumsum(weights[carrying]), 0.95) + 1]
    # The view keeps its size while σ is small, so that the kernel is seen to grow.
    needed = max(distance[carrying].max(initial=distance.min()), np.abs(shift).max() + sigma)
    reach = max(3 * comparison.d_typ, 1.25 * float(needed))
    near = np.flatnonzero(distance <= reach)
    near = near[np.argsort(distance[near])[:MAX_SAMPLES]]
    return Neighbourhood(offsets[near], weights[near], shift, sigma, reach, carrying.size)
