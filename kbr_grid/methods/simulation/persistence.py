"""How long the errors of a map from stations last.

The error at a place with no station is much like a station's departure d from the mean of its nearest neighbours. Its
correlation over a lag of k steps, with no mean removed since a lasting departure is a lasting error, is

    r_k = Σ d_t · d_(t+k) / √(Σ d_t² · Σ d_(t+k)²).

The model of `noise`, share · exp(-k / timescale), is fitted to r_k at a few lags.
"""

from __future__ import annotations

import numpy as np

NEIGHBOURS = 3
LAGS = np.array([1, 2, 4, 8, 16])
TIMESCALES = 2.0 ** np.arange(0, 9, 2)
"""The timescales that are tried, in steps. They are few, so that steps that are fitted apart mostly agree."""
MOST_STEPS = 96
"""This many steps, the last ones, are enough for the fit."""


def _departures(positions: np.ndarray, values: np.ndarray) -> np.ndarray:
    from scipy.spatial import KDTree

    departures = np.full(values.shape, np.nan)
    for step, readings in enumerate(values):
        present = np.flatnonzero(np.isfinite(readings))
        present = present[np.lexsort(positions[present].T)]
        if present.size > NEIGHBOURS:
            nearest = KDTree(positions[present]).query(positions[present], NEIGHBOURS + 1)[1][:, 1:]
            departures[step, present] = readings[present] - readings[present[nearest]].mean(axis=1)
    return departures


def _fit(departures: np.ndarray) -> tuple[float, float]:
    lags, correlations = [], []
    for lag in LAGS[len(departures) > LAGS]:
        both = np.isfinite(departures[lag:] + departures[:-lag])
        earlier, later = departures[:-lag][both], departures[lag:][both]
        if size := np.linalg.norm(earlier) * np.linalg.norm(later):
            lags.append(lag)
            correlations.append(earlier @ later / size)
    if not lags:
        return 0.0, 1.0
    shapes = np.exp(-np.array(lags) / TIMESCALES[:, None])
    shares = np.clip(shapes @ correlations / (shapes**2).sum(axis=1), 0, 1).round(3)
    best = np.argmin(((shares[:, None] * shapes - correlations) ** 2).sum(axis=1).round(5))
    return float(shares[best]), float(TIMESCALES[best])


def fit_persistence(positions: np.ndarray, values: np.ndarray, history: int | None = None) -> np.ndarray:
    """Return (steps, 2): the persistent share and the timescale in steps, from (steps, stations) readings.

    Given `history`, each step is fitted to itself and that many steps before it.
    """
    if history is None:
        return np.tile(_fit(_departures(positions, values[-MOST_STEPS:])), (len(values), 1))
    departures = _departures(positions, values)
    return np.array([_fit(departures[max(step - history, 0) : step + 1]) for step in range(len(values))])
