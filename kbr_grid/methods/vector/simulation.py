"""Random errors of the co-kriging, so that the members of an ensemble are as rotational as the field itself.

A random field s with the fitted sills is drawn at the readings and the targets, and co-kriged from the readings to give
s*. Then s - s* is distributed as the error of the estimate (Journel and Huijbregts, Mining Geostatistics, 1978). Each
potential is a sum of plane waves with standard normal a and b:

    potential(x) = Σ_k √(spectrum(|k|) · Δ log|k|) · (a cos k·x + b sin k·x)

The wavenumbers are evenly spaced in their logarithm, and not drawn from the spectrum, because the error comes mostly
from its tail. The waves are isotropic. On the sphere they run through three dimensions. The members share their wave
vectors, and so their sines and cosines.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import lapack

from kbr_grid.methods.simulation.keys import PER_HASH, Draw
from kbr_grid.methods.simulation.noise import white_noise
from kbr_grid.methods.vector.covariance import MEAN_VARIANCE, Covariance
from kbr_grid.methods.vector.fit import LEAST_NUGGET, add_noise
from kbr_grid.methods.vector.model import SolvedPatches, Targets, VectorModel
from kbr_grid.methods.vector.neighbourhoods import Search

WAVES = 48
"""The number of waves in each octave."""
WAVENUMBERS = (0.5, 4.5)
"""The waves run from the first over the widest structure's width to the second over the narrowest's."""
POINTS_AT_ONCE = 1024
_IRRATIONAL = np.array([(5**0.5 - 1) / 2, 2**0.5 - 1])


def _choose_waves(model: VectorModel, key: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the (3, waves) wave vectors, and the (2, waves) amplitudes of the stream function and of the potential."""
    widths = model.spacing / np.sqrt(model.covariance.curvatures)
    step = np.log(2) / WAVES
    wavenumbers = np.exp(np.arange(np.log(WAVENUMBERS[0] / widths[-1]), np.log(WAVENUMBERS[1] / widths[0]), step))
    # A Gaussian structure's wavenumbers have the chi distribution, with as many degrees of freedom as dimensions.
    scaled = widths[:, None] * wavenumbers
    density = (np.sqrt(2 / np.pi) * scaled**3 if model.space.sphere else scaled**2) * np.exp(-0.5 * scaled**2)
    amplitudes = np.sqrt((model.covariance.sills * widths**2) @ density * step)
    # Irrational steps spread the directions evenly within every band of wavenumbers.
    turns, heights = (np.arange(wavenumbers.size)[:, None] * _IRRATIONAL + np.random.default_rng(key).random(2)).T % 1
    heights = (2 * heights - 1) * model.space.sphere
    ring = np.sqrt(1 - heights**2)
    vectors = wavenumbers * np.stack([ring * np.cos(np.pi * turns), ring * np.sin(np.pi * turns), heights])
    for axis, period in enumerate(model.space.period[::-1]):
        if period:
            vectors[axis] = np.rint(vectors[axis] * period / (2 * np.pi)) * 2 * np.pi / period
    return vectors, amplitudes


class _RandomFields:
    """Some members of a random vector field, in the model's units."""

    def __init__(self, model: VectorModel, draw: Draw, members: range) -> None:
        self._space, self._draw, self._members = model.space, draw, members
        self._wave_vectors, sizes = _choose_waves(model, draw.key)
        sizes = np.tile(sizes, 2)
        amplitudes = np.stack([np.random.default_rng([draw.key, k + 1]).normal(size=sizes.shape) for k in members])
        # The gradient of each potential of each member is the product of the sines and cosines with this table.
        gradients = np.einsum("mpw,aw->wpam", amplitudes * sizes, np.tile(self._wave_vectors, 2))
        self._gradients = gradients.reshape(len(gradients), -1)

    def evaluate(self, positions: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """Evaluate the components along (n, k, 3) directions, as (n, k, members)."""
        up = positions / np.linalg.norm(positions, axis=1, keepdims=True) if self._space.sphere else np.eye(3)[2:]
        axes = np.concatenate([np.cross(directions, up[:, None]), directions], axis=2)
        fields = np.empty((*directions.shape[:2], len(self._members)))
        for start in range(0, len(positions), POINTS_AT_ONCE):
            some = slice(start, start + POINTS_AT_ONCE)
            turns = positions[some] @ self._wave_vectors / (2 * np.pi)
            phases = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)  # Single precision is far faster.
            gradients = np.hstack([np.cos(phases), np.sin(phases)], dtype=float) @ self._gradients
            fields[some] = axes[some] @ gradients.reshape(len(phases), 6, -1)
        return fields

    def draw_noise(self, positions: np.ndarray, component: int) -> np.ndarray:
        """Draw (n, members) standard normal numbers, which depend on the positions and not on the tile."""
        whole = range(self._members.start, self._members.stop + -self._members.stop % PER_HASH)
        return white_noise(self._draw.stream("noise", component), whole, positions)[:, : len(self._members)]


def _krige_members(
    patches: SolvedPatches, covariance: Covariance, at_readings: Sequence[np.ndarray]
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
    """Yield some targets of a patch, its (targets, 2) weights there, s* of each member, and the variance of s - s*."""
    data = patches.data
    origin = covariance.among(np.zeros((1, 2, 1)), np.eye(2).reshape(1, 2, 2, 1))[0]
    for number in np.flatnonzero(np.diff(patches.starts)).tolist():
        one = slice(number, number + 1)
        first, second = np.split(data.indices[number], [data.first_count])
        system = covariance.among(data.offsets[one], data.directions[one])
        factor = lapack.dpotrf(add_noise(system, covariance, data.error_variance[one])[0].T, lower=True)[0]
        values = lapack.dtrtrs(factor, np.vstack([at_readings[0][first], at_readings[1][second]]), lower=True)[0]
        for start in range(patches.starts[number], patches.starts[number + 1], POINTS_AT_ONCE):
            pairs = slice(start, min(start + POINTS_AT_ONCE, patches.starts[number + 1]))
            offsets, axes = (np.ascontiguousarray(part[None, ..., pairs]) for part in (patches.offsets, patches.axes))
            sides = covariance.between(offsets, axes, data.offsets[one], data.directions[one])[0]
            whitened = lapack.dtrtrs(factor, sides.T, lower=True)[0]
            prior = np.einsum("cat,ab,cbt->tc", axes[0], origin, axes[0])
            yield (
                patches.targets[pairs],
                patches.shares[pairs, None] * patches.weights[number],
                (whitened.T @ values).reshape(2, len(prior), -1).swapaxes(0, 1),
                np.maximum(prior - (whitened**2).sum(axis=0).reshape(2, -1).T, 0),
            )


def simulate_errors(
    model: VectorModel,
    search: Search,
    targets: Targets,
    neighbours: np.ndarray,
    draw: Draw,
    members: range,
    denoise: bool,
) -> np.ndarray:
    """Draw (targets, 2, members) errors of variance 1. They are 0 where the co-kriging has no weight."""
    # The waves are isotropic. Under another covariance, s - s* would not have the kriging variance.
    covariance = replace(model.covariance, anisotropy=np.zeros(2))
    fields = _RandomFields(model, draw, members)
    # In a very smooth flow, the least nugget of `add_noise` is a notable part of the kriging variance.
    noise = covariance.nugget + LEAST_NUGGET * (MEAN_VARIANCE + covariance.sills.sum())
    at_readings = [
        fields.evaluate(readings.positions, readings.directions[:, None])[:, 0]
        + np.sqrt(noise + readings.error_variance)[:, None] * fields.draw_noise(readings.positions, k)
        for k, readings in enumerate(search.components)
    ]
    errors = np.zeros((len(targets.positions), 2, len(members)))
    variance, coverage = np.zeros((2, len(errors), 2))
    for patches in model.solve_patches(search, targets, neighbours):
        for chosen, shares, kriged, kriging_variance in _krige_members(patches, covariance, at_readings):
            errors[chosen] -= shares[..., None] * kriged
            variance[chosen] += shares * kriging_variance
            coverage[chosen] += shares

    reached = np.flatnonzero(coverage.any(axis=1))
    positions, directions = targets.pick(reached)
    truth = fields.evaluate(positions, directions)
    nugget = 0.0 if denoise else covariance.nugget
    truth += np.sqrt(nugget) * np.stack([fields.draw_noise(positions, k) for k in (0, 1)], axis=1)
    coverage, variance = coverage[reached], variance[reached]
    deviation = np.sqrt(coverage * variance + coverage**2 * nugget) + 1e-300
    errors[reached] = (errors[reached] + coverage[..., None] * truth) / deviation[..., None]
    return errors
