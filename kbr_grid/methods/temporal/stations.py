"""Estimates of the readings that stations missed, from their neighbours and from their own other steps.

    z_i(t) ≈ Σ_j w_j · (z_j(t) + δ_ij) + e_i(t),    δ_ij = the mean of z_i - z_j over the steps that both have

This is the difference method of climatology (Conrad and Pollak, 1950). The weights w are those of kriging with the
covariances of the differences, as far as the record supports them, and with a power law of the distance otherwise. The
network's level is one more neighbour, which is always there. The residual e is kriged along the station's own record.
A step never predicts itself: δ and e leave it out.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kbr_grid.methods.temporal.screening import outlier_limit
from kbr_grid.methods.temporal.timeline import Clock
from kbr_grid.methods.temporal.variogram import correlations, fit_sills

NEIGHBOURS = 12
PRIOR_STEPS = 15.0
"""The power law of the distance weighs as much as this many common steps."""
LEAST_EIGENVALUE = 0.05
"""Eigenvalues are raised to this share of the least variance. Pairs have different steps, so some may be negative."""
NEAR_STEPS = 3
"""A record is kriged from this many readings on each side."""
VARIOGRAM_LAGS = 30
"""The variogram of a record is taken over pairs up to this many steps apart."""
SWEEPS = 20
"""The number of sweeps in the alternating fit of a level for each step and a mean for each station."""
PRIOR_READINGS = 5.0
"""The network's mean squared residual weighs as much as this many of a station's own."""
_TINY = 1e-12


class Estimates(NamedTuple):
    """Estimates and their standard errors as (steps, stations). They are NaN where a station has no other step."""

    values: np.ndarray
    errors: np.ndarray
    common_errors: np.ndarray
    """For each step: the error that all its estimates share. Only a step with no reading has one."""


def _mean(table: np.ndarray, axis: int | None = None) -> np.ndarray:
    """Return the mean of the finite numbers, or 0 if there are none."""
    known = np.isfinite(table)
    return np.where(known, table, 0).sum(axis=axis) / np.maximum(known.sum(axis=axis), 1)


def _levels(values: np.ndarray) -> np.ndarray:
    """Return the level of the network in each step, allowing for the means of the stations that reported."""
    means = np.zeros(values.shape[1])
    for _ in range(SWEEPS):
        levels = _mean(values - means, axis=1)
        means = _mean(values - levels[:, None], axis=0)
    return np.where(np.isfinite(values).any(axis=1), levels, np.nan)


class _Records:
    """Simple kriging in time of some records with a mean of 0, which share one correlation."""

    def __init__(self, table: np.ndarray, times: np.ndarray, clock: Clock) -> None:
        self.table = table
        self.times = times
        self.clock = clock
        counts = np.isfinite(table).sum(axis=0)
        pooled = _mean(table**2) + _TINY
        self.variances = (counts * _mean(table**2, axis=0) + PRIOR_READINGS * pooled) / (counts + PRIOR_READINGS)
        scaled = table / np.sqrt(self.variances)
        lags, pairs, sums = [], [], []
        for apart in range(1, min(VARIOGRAM_LAGS + 1, len(table))):
            squares = (scaled[apart:] - scaled[:-apart]) ** 2 / 2
            lags.append(np.abs(clock.offsets(times[apart:], times[:-apart])))
            pairs.append(np.isfinite(squares).sum(axis=1))
            sums.append(np.nansum(squares, axis=1))
        met = np.concatenate(pairs) > 0
        self.sills = np.zeros(len(correlations(np.zeros(1), clock)))
        self.sills[0] = 1
        if met.any():
            met_lags, counts, totals = (np.concatenate(part)[met] for part in (lags, pairs, sums))
            self.sills = fit_sills(met_lags, counts[None].astype(float), totals[None], clock)[0]

    def _covariance(self, times: np.ndarray, origins: np.ndarray) -> np.ndarray:
        return np.tensordot(self.sills, correlations(self.clock.offsets(times, origins), self.clock), 1)

    def at(self, record: int, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the estimate and its variance at some steps, each without the record's own reading there."""
        own, times = self.table[:, record], self.times
        present = np.flatnonzero(np.isfinite(own))
        if not present.size:
            return np.zeros(steps.size), np.full(steps.size, self.variances[record])
        before = np.searchsorted(present, steps)[:, None] - 1 - np.arange(NEAR_STEPS)
        after = np.searchsorted(present, steps, "right")[:, None] + np.arange(NEAR_STEPS)
        places = np.concatenate([before, after], axis=1)
        usable = (places >= 0) & (places < present.size)
        near = present[np.clip(places, 0, present.size - 1)]
        sill = self.sills.sum() + _TINY
        system = self._covariance(times[near][:, :, None], times[near][:, None])
        towards = self._covariance(times[near], times[steps, None])
        weights = _solve_usable(system + 1e-4 * sill * np.eye(2 * NEAR_STEPS), towards, usable)
        left = np.clip(sill - (weights * towards).sum(axis=1), 0, 1)
        return (weights * own[near]).sum(axis=1), left * self.variances[record]


def _solve_usable(systems: np.ndarray, sides: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Solve each system among its usable unknowns, and give 0 for the others."""
    systems = np.where(usable[:, :, None] & usable[:, None], systems, np.eye(usable.shape[1]))
    return np.linalg.solve(systems, (sides * usable)[:, :, None])[:, :, 0]


class Network:
    """Some stations' readings, as (steps, stations) with NaN where one is missing, and their Cartesian positions."""

    def __init__(self, positions: np.ndarray, values: np.ndarray, times: np.ndarray, clock: Clock) -> None:
        from scipy.spatial import KDTree

        self.positions = positions
        self.offset = float(np.nanmin(values))
        self.scale = float(np.nanmax(values)) - self.offset or 1.0
        scaled = (values - self.offset) / self.scale
        self.levels = _levels(scaled)
        self.departures = scaled - self.levels[:, None]
        self.means = _mean(self.departures, axis=0)
        count = min(NEIGHBOURS + 1, len(positions))
        distances, near = KDTree(positions).query(positions, range(1, count + 1))
        self.near = near[:, 1:]
        self.law = self._power_law(distances[:, 1:])
        self.covariances = [self._covariance(station) for station in range(len(positions))]

        self.residuals = np.full(values.shape, np.nan)
        for station in range(len(positions)):
            steps = np.flatnonzero(np.isfinite(values[:, station]))
            self.residuals[steps, station] = self.departures[steps, station] - self._from_neighbours(station, steps)[0]
        self._of_residuals = _Records(self.residuals, times, clock)
        self._of_anomalies = _Records(self.departures - self.means, times, clock)
        self._mean_level = float(_mean(self.levels))
        self._of_levels = _Records(self.levels[:, None] - self._mean_level, times, clock)

    def _power_law(self, distances: np.ndarray) -> np.ndarray:
        """Fit the slope and intercept of log Var(z_i - z_j) against the log distance."""
        counts = np.zeros(self.near.shape)
        squares = np.zeros(self.near.shape)
        for rank, others in enumerate(self.near.T):
            differences = self.departures - self.departures[:, others]
            counts[:, rank] = np.isfinite(differences).sum(axis=0) - 1
            squares[:, rank] = np.nansum((differences - _mean(differences, axis=0)) ** 2, axis=0)
        met = (counts > 0) & (squares > 0) & (distances > 0)
        if not met.any():
            return np.array([0.0, np.log(_TINY)])
        x, y = np.log(distances[met]), np.log(squares[met] / counts[met])
        x_away = x - np.average(x, weights=counts[met])
        slope = np.clip((counts[met] * x_away) @ y / (counts[met] @ x_away**2 + _TINY), 0, 1.8)
        return np.array([slope, np.log((squares[met] / distances[met] ** slope).sum() / counts[met].sum())])

    def _differences(self, station: int) -> np.ndarray:
        """Return the station less each neighbour, as (steps, neighbours). The last neighbour is the level."""
        own = self.departures[:, station, None]
        return np.column_stack([own - self.departures[:, self.near[station]], own])

    def _covariance(self, station: int) -> np.ndarray:
        """Return the covariance of `_differences`, shrunk towards the power law."""
        differences = self._differences(station)
        known = np.isfinite(differences).astype(float)
        centred = np.nan_to_num(differences - _mean(differences, axis=0))
        places = self.positions[[station, *self.near[station]]]
        distances = np.linalg.norm(places[:, None] - places, axis=2)
        variances = np.zeros((len(places) + 1,) * 2)
        variances[:-1, :-1] = np.exp(self.law[1]) * distances ** self.law[0] * (distances > 0)
        variances[-1, :-1] = variances[:-1, -1] = variances.max() or np.exp(self.law[1])
        prior = (variances[0, 1:, None] + variances[0, 1:] - variances[1:, 1:]) / 2
        counts = np.maximum(known.T @ known - 1, 0)
        covariance = (centred.T @ centred + PRIOR_STEPS * prior) / (counts + PRIOR_STEPS)
        sizes, axes = np.linalg.eigh(covariance)
        floor = max(LEAST_EIGENVALUE * covariance.diagonal().min(), -sizes.min(), 1e-9 * sizes.max(), _TINY**2)
        covariance = axes * np.maximum(sizes, floor) @ axes.T
        # An offset from few steps is itself uncertain.
        return covariance + np.diag(covariance.diagonal() / (counts.diagonal() + 1))

    def _from_neighbours(
        self, station: int, steps: np.ndarray, hidden: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Estimate a station's departure from the level at some steps.

        Also return the variance relative to that with every neighbour, and whether any neighbour reported.
        """
        differences = self._differences(station)
        known = np.isfinite(differences)
        counts = known.sum(axis=0) - known[steps]
        offsets = (np.nansum(differences, axis=0) - np.nan_to_num(differences[steps])) / np.maximum(counts, 1)
        readings = np.column_stack([self.departures[steps[:, None], self.near[station]], np.zeros(steps.size)])
        usable = np.isfinite(readings) & (counts > 0)
        if hidden is not None:
            usable[:, :-1] &= ~hidden[steps[:, None], self.near[station]]
        covariance = self.covariances[station]
        weights = _solve_usable(covariance, np.ones(usable.shape), usable)
        precision = np.where(usable.any(axis=1), weights.sum(axis=1), np.nan)
        best = np.linalg.solve(covariance, np.ones(len(covariance))).sum()
        estimate = (weights * np.nan_to_num(readings + offsets)).sum(axis=1) / precision
        return estimate, best / precision, usable[:, :-1].any(axis=1)

    def suspects(self) -> np.ndarray:
        """Flag the readings that are far from what the neighbours suggest."""
        sizes = np.abs(self.residuals)
        return sizes > outlier_limit(sizes)

    def estimates(self, wanted: np.ndarray) -> Estimates:
        """Estimate the wanted readings. None of them is used for another."""
        values = np.full(wanted.shape, np.nan)
        variances = np.full(wanted.shape, np.nan)
        for station in np.flatnonzero(wanted.any(axis=0)).tolist():
            steps = np.flatnonzero(wanted[:, station])
            spatial, inflation, has_neighbour = self._from_neighbours(station, steps, wanted)
            residual, variance = self._of_residuals.at(station, steps)
            anomaly, alone = self._of_anomalies.at(station, steps)
            # The weights were fitted to the steps that the residuals come from, which flatters those.
            variance *= (1 + self.near.shape[1] / (np.isfinite(self.departures[:, station]).sum() + PRIOR_STEPS)) ** 2
            values[steps, station] = spatial + np.where(has_neighbour, residual, anomaly)
            variances[steps, station] = np.where(has_neighbour, variance * inflation, alone)
        empty = np.flatnonzero(np.isnan(self.levels))
        levels = self.levels.copy()
        common = np.zeros(levels.size)
        levels[empty], common[empty] = self._of_levels.at(0, empty)
        levels[empty] += self._mean_level
        values = (values + levels[:, None]) * self.scale + self.offset
        floor = 0 if self.offset >= 0 else -np.inf
        return Estimates(np.maximum(values, floor), np.sqrt(variances) * self.scale, np.sqrt(common) * self.scale)
