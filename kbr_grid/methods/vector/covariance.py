"""The covariance of a vector field whose stream function ψ and velocity potential χ are independent Gaussian fields.

    (u, v) = (-∂ψ/∂y, ∂ψ/∂x) + (∂χ/∂x, ∂χ/∂y) + a constant + noise

Each potential is a sum of Gaussian structures of widths σ_k, one for each octave. For a lag h, with p = M h,

    g_k = exp(-h·p / (2 σ_k²)),    D_k = g_k · (M - p pᵀ / σ_k²)
    C(h) = Σ_k divergent_k · D_k + rotational_k · J D_k Jᵀ

where J is a quarter turn, and M = exp([[a, b], [b, -a]]) a geometric anisotropy (Daley, Atmospheric Data Analysis,
1991, ch. 5). Lengths are in units of the readings' spacing, and values in units of their standard deviation.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kbr_grid.core.jit import jit

NARROWEST = 0.6
"""The width of the narrowest structure."""
MEAN_VARIANCE = 10.0
"""The prior variance of a patch's constant flow, which is so large that the data alone set it."""
OCTAVES_PER_PASS = 3
"""The compiled loop takes this many octaves at a time."""
_FLOOR = 5e-5
"""A Gaussian is held above this, so that its 64th power is not a subnormal number, which is slow. Its fourth power is
below rounding."""


@dataclass(frozen=True, eq=False)
class Covariance:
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

    @cached_property
    def _for_loops(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the sills, padded to whole passes, their curvatures, and the metric."""
        padded = replace(self, sills=np.pad(self.sills, ((0, 0), (0, -self.sills.shape[1] % OCTAVES_PER_PASS))))
        return padded.sills, padded.curvatures, self.metric

    def among(self, offsets: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """Compute the (patches, readings, readings) covariances, without the noise.

        `offsets` are (patches, 2, places), and `directions` (patches, k, 2, places) for k readings at each place.
        """
        return self.between(offsets, directions, offsets, directions)

    def between(self, offsets: np.ndarray, directions: np.ndarray, others: np.ndarray, axes: np.ndarray) -> np.ndarray:
        """Compute the covariances between two sets of readings, each of which is given as for `among`."""
        patches, k, _, places = directions.shape
        out = np.empty((patches, k, places, axes.shape[1], axes.shape[3]))
        _fill_matrices(offsets, directions, others, axes, *self._for_loops, out)
        return out.reshape(patches, k * places, -1)

    def evaluate(self, offsets: np.ndarray, duals: np.ndarray, starts: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Compute Σ_j C(target - offset_j) · dual_j at (2, n) targets, of which patch p has those from `starts[p]` on.

        `offsets` and `duals` are (patches, 2, places).
        """
        out = np.empty_like(targets)
        _sum_duals(offsets, duals, starts, targets, *self._for_loops, out)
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
        g[j] = max(root * root * root * root, _FLOOR)
        level_r[j] = level_d[j] = slope_r[j] = slope_d[j] = 0.0
    # Each pass over the places takes three octaves, so that most of the sums stay in registers.
    for first in range(curvatures.size - OCTAVES_PER_PASS, -1, -OCTAVES_PER_PASS):
        r_0, r_1, r_2 = sills[0, first], sills[0, first + 1], sills[0, first + 2]
        d_0, d_1, d_2 = sills[1, first], sills[1, first + 1], sills[1, first + 2]
        curvature = curvatures[first]
        for j in range(count):
            g_2 = (g[j] * g[j]) * (g[j] * g[j])
            g_1 = (g_2 * g_2) * (g_2 * g_2)
            g_0 = (g_1 * g_1) * (g_1 * g_1)
            g[j] = max(g_0, _FLOOR)
            level_r[j] += r_0 * g_0 + r_1 * g_1 + r_2 * g_2
            level_d[j] += d_0 * g_0 + d_1 * g_1 + d_2 * g_2
            slope_r[j] += curvature * r_0 * g_0 + curvature * r_1 / 4 * g_1 + curvature * r_2 / 16 * g_2
            slope_d[j] += curvature * d_0 * g_0 + curvature * d_1 / 4 * g_1 + curvature * d_2 / 16 * g_2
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
    others: np.ndarray,
    axes: np.ndarray,
    sills: np.ndarray,
    curvatures: np.ndarray,
    metric: np.ndarray,
    out: np.ndarray,
) -> None:
    patches, k, _, places = directions.shape
    work = np.empty((7, others.shape[2]))
    c_xx, c_xy, c_yy = work[0], work[1], work[2]
    for patch in range(patches):
        for i in range(places):
            _covariances_to(offsets[patch, 0, i], offsets[patch, 1, i], others[patch], sills, curvatures, metric, work)
            for first in range(k):
                d_x, d_y = directions[patch, first, 0, i], directions[patch, first, 1, i]
                for second in range(axes.shape[1]):
                    e_x, e_y = axes[patch, second, 0], axes[patch, second, 1]
                    row = out[patch, first, i, second]
                    for j in range(row.size):
                        row[j] = (d_x * c_xx[j] + d_y * c_xy[j]) * e_x[j] + (d_x * c_xy[j] + d_y * c_yy[j]) * e_y[j]


@jit(fastmath=True)
def _sum_duals(
    offsets: np.ndarray,
    duals: np.ndarray,
    starts: np.ndarray,
    targets: np.ndarray,
    sills: np.ndarray,
    curvatures: np.ndarray,
    metric: np.ndarray,
    out: np.ndarray,
) -> None:
    work = np.empty((7, offsets.shape[2]))
    c_xx, c_xy, c_yy = work[0], work[1], work[2]
    for patch in range(len(offsets)):
        places, dual_x, dual_y = offsets[patch], duals[patch, 0], duals[patch, 1]
        for target in range(starts[patch], starts[patch + 1]):
            _covariances_to(targets[0, target], targets[1, target], places, sills, curvatures, metric, work)
            u = v = 0.0
            for j in range(dual_x.size):
                u += c_xx[j] * dual_x[j] + c_xy[j] * dual_y[j]
                v += c_xy[j] * dual_x[j] + c_yy[j] * dual_y[j]
            out[0, target], out[1, target] = u, v
