"""The covariance of a vector field whose stream function ψ and velocity potential χ are independent Gaussian fields.

    (u, v) = (-∂ψ/∂y, ∂ψ/∂x) + (∂χ/∂x, ∂χ/∂y) + a constant + noise

Each potential is a sum of Gaussian structures of widths σ_k, one for each octave. For a lag h, with p = M h,

    g_k = exp(-h·p / (2 σ_k²)),    D_k = g_k · (M - p pᵀ / σ_k²)
    C(h) = Σ_k divergent_k · D_k + rotational_k · J D_k Jᵀ

where J is a quarter turn, and M = exp([[a, b], [b, -a]]) a geometric anisotropy (Daley, Atmospheric Data Analysis,
1991, ch. 5). Lengths are in units of the readings' spacing, and values in units of their standard deviation.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kbr_grid.core.jit import jit

NARROWEST = 0.6
"""The width of the narrowest structure."""
MEAN_VARIANCE = 10.0
"""The prior variance of a patch's constant flow, which is so large that the data alone set it."""


class Covariance(NamedTuple):
    """The parameters of the formula above."""

    sills: np.ndarray
    """(2, octaves): those of the rotational part, and of the divergent part."""
    nugget: float
    anisotropy: np.ndarray
    """The pair (a, b)."""

    @property
    def metric(self) -> np.ndarray:
        """The matrix M."""
        a, b = self.anisotropy
        size = np.hypot(a, b) + 1e-30
        return np.cosh(size) * np.eye(2) + np.sinh(size) / size * np.array([[a, b], [b, -a]])

    @property
    def curvatures(self) -> np.ndarray:
        """1 / σ² of each structure."""
        return 0.25 ** np.arange(self.sills.shape[1]) / NARROWEST**2

    def among(self, offsets: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """Compute the (patches, readings, readings) covariances, without the noise.

        `offsets` are (patches, 2, places), and `directions` (patches, k, 2, places) for k readings at each place.
        """
        patches, k, _, places = directions.shape
        out = np.empty((patches, k, places, k, places))
        _fill_matrices(offsets, directions, self.sills, self.curvatures, self.metric, out)
        return out.reshape(patches, k * places, k * places)

    def evaluate(self, offsets: np.ndarray, duals: np.ndarray, patches: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Compute Σ_j C(target - offset_j) · dual_j for (n, 2) targets, each on the map of its own patch.

        `offsets` and `duals` are (patches, 2, places).
        """
        out = np.empty_like(targets)
        _sum_duals(offsets, duals, patches, targets, self.sills, self.curvatures, self.metric, out)
        return out


@jit(fastmath=True)
def _covariances_to(
    x: float,
    y: float,
    offsets: np.ndarray,
    sills: np.ndarray,
    curvatures: np.ndarray,
    metric: np.ndarray,
    work: np.ndarray,
) -> None:
    """Put C_xx, C_xy and C_yy between one point and each place in the first three rows of `work`, which has seven."""
    count = offsets.shape[1]
    m_xx, m_xy, m_yy = metric[0, 0], metric[0, 1], metric[1, 1]
    level_r, level_d, slope_r, slope_d, p_x, p_y, g = work[0], work[1], work[2], work[3], work[4], work[5], work[6]
    # Only the widest structure needs an exponential, since each narrower one is its fourth power. That is
    # (exp(-t))^16 for a small t, by a Taylor series of exp(t), which the compiler can vectorise.
    factor = curvatures[-1] / 32
    for j in range(count):
        h_x, h_y = offsets[0, j] - x, offsets[1, j] - y
        p_x[j] = m_xx * h_x + m_xy * h_y
        p_y[j] = m_xy * h_x + m_yy * h_y
        t = factor * (h_x * p_x[j] + h_y * p_y[j])
        tail = 1 / 720 + t * (1 / 5040 + t * (1 / 40320 + t * (1 / 362880 + t / 3628800)))
        root = 1 / (1 + t * (1 + t * (1 / 2 + t * (1 / 6 + t * (1 / 24 + t * (1 / 120 + t * tail))))))
        g[j] = max(root * root * root * root, 1e-30)
        level_r[j] = level_d[j] = slope_r[j] = slope_d[j] = 0.0
    for octave in range(curvatures.size - 1, -1, -1):
        rotational, divergent, curvature = sills[0, octave], sills[1, octave], curvatures[octave]
        for j in range(count):
            square = g[j] * g[j]
            value = max(square * square, 1e-30)  # the floor avoids subnormal numbers, which are slow
            g[j] = value
            level_r[j] += rotational * value
            level_d[j] += divergent * value
            slope_r[j] += rotational * curvature * value
            slope_d[j] += divergent * curvature * value
    for j in range(count):
        xx, xy, yy = p_x[j] * p_x[j], p_x[j] * p_y[j], p_y[j] * p_y[j]
        c_xx = level_r[j] * m_yy - slope_r[j] * yy + level_d[j] * m_xx - slope_d[j] * xx + MEAN_VARIANCE
        c_yy = level_r[j] * m_xx - slope_r[j] * xx + level_d[j] * m_yy - slope_d[j] * yy + MEAN_VARIANCE
        c_xy = (level_d[j] - level_r[j]) * m_xy + (slope_r[j] - slope_d[j]) * xy
        level_r[j], level_d[j], slope_r[j] = c_xx, c_xy, c_yy


@jit(fastmath=True)
def _fill_matrices(
    offsets: np.ndarray,
    directions: np.ndarray,
    sills: np.ndarray,
    curvatures: np.ndarray,
    metric: np.ndarray,
    out: np.ndarray,
) -> None:
    patches, k, _, places = directions.shape
    work = np.empty((7, places))
    c_xx, c_xy, c_yy = work[0], work[1], work[2]
    for patch in range(patches):
        for i in range(places):
            _covariances_to(offsets[patch, 0, i], offsets[patch, 1, i], offsets[patch], sills, curvatures, metric, work)
            for first in range(k):
                d_x, d_y = directions[patch, first, 0, i], directions[patch, first, 1, i]
                for second in range(k):
                    e_x, e_y = directions[patch, second, 0], directions[patch, second, 1]
                    row = out[patch, first, i, second]
                    for j in range(places):
                        row[j] = (d_x * c_xx[j] + d_y * c_xy[j]) * e_x[j] + (d_x * c_xy[j] + d_y * c_yy[j]) * e_y[j]


@jit(fastmath=True)
def _sum_duals(
    offsets: np.ndarray,
    duals: np.ndarray,
    patches: np.ndarray,
    targets: np.ndarray,
    sills: np.ndarray,
    curvatures: np.ndarray,
    metric: np.ndarray,
    out: np.ndarray,
) -> None:
    work = np.empty((7, offsets.shape[2]))
    for target in range(patches.size):
        patch = patches[target]
        _covariances_to(targets[target, 0], targets[target, 1], offsets[patch], sills, curvatures, metric, work)
        u = v = 0.0
        for j in range(offsets.shape[2]):
            u += work[0, j] * duals[patch, 0, j] + work[1, j] * duals[patch, 1, j]
            v += work[1, j] * duals[patch, 0, j] + work[2, j] * duals[patch, 1, j]
        out[target, 0], out[target, 1] = u, v
