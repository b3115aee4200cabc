"""The paper's two searches for the temperature θ that has the least validation error."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

Strategy = Literal["entropy", "gradient"]

RELAXATION = 0.5  # This is the paper's α.
COLDEST = 2.0**-12  # No search goes below this value of θ/d_typ².
PLATEAU = 3e-4  # A search stops at a relative gain below this, which is well above float32 noise.
REFINEMENTS = 3
FINEST = 8  # Refinement stops at an eighth of the step between candidates, so rounding noise seldom moves θ.
# The gradient search starts at no more than this θ/d_typ², because wider sums are no longer local.
GRADIENT_START = 16.0


@dataclass(frozen=True)
class Optimum:
    """The best θ, its error, and every (θ, error) in the order tried."""

    theta: float
    error: float
    tried: list[tuple[float, float]]


def search_theta(
    error: Callable[[float], float],
    points: np.ndarray,
    d_typ: float,
    strategy: Strategy = "entropy",
    thorough: bool = False,
) -> Optimum:
    """Find the θ at which `error` is least.

    Parameters
    ----------
    error
        The validation error at a given θ. The caller holds the samples out. NaN counts as the worst error.
    points
        The samples' Cartesian positions, (n, D).
    d_typ
        Their typical spacing.
    strategy
        "entropy" walks down the candidates of the max-entropy iteration and refines the best, in 5 to 10
        evaluations. "gradient" is the appendix's descent on log θ, and takes several times as many.
    thorough
        Let "entropy" try every hotter candidate too, as the paper does. With few samples that is cheap, and a small
        validation set leaves dips in the landscape in which a walk would stop.
    """
    if strategy not in ("entropy", "gradient"):
        raise ValueError(f'The search must be "entropy" or "gradient", not {strategy!r}.')
    errors: dict[float, float] = {}

    def energy(theta: float) -> float:
        if theta not in errors:
            value = float(error(theta))
            errors[theta] = value if np.isfinite(value) else np.inf
        return errors[theta]

    radii = _squared_radii(points)
    if not (radii.any() and 0 < d_typ < np.inf):  # If all samples coincide, every θ gives the same estimate.
        theta = float(d_typ**2) if 0 < d_typ < np.inf else 1.0
        energy(theta)
    elif strategy == "entropy":
        guess = d_typ**2 * (1 if np.shape(points)[1] <= 3 else 2 / np.shape(points)[1])  # θ is a variance per axis.
        theta = _walk(energy, candidates(points, d_typ), guess, thorough)
    else:
        _descend(energy, float(radii.mean()), d_typ**2)
        theta = min(errors, key=errors.__getitem__)
    tried = [(at, value if np.isfinite(value) else np.nan) for at, value in errors.items()]
    return Optimum(theta, dict(tried)[theta], tried)


def candidates(points: np.ndarray, d_typ: float) -> np.ndarray:
    """List the temperatures of the max-entropy iteration, from the variance of the points downwards."""
    return _iterate(_squared_radii(points), COLDEST * d_typ**2)


def _squared_radii(points: np.ndarray) -> np.ndarray:
    """Compute |x_i - mean(x)|², whose mean is the paper's first guess."""
    points = np.asarray(points, dtype=np.float64)
    radii = np.zeros(len(points))
    for axis in points.T if len(points) else ():
        radii += (axis - axis.mean()) ** 2
    return radii


def _iterate(radii: np.ndarray, coldest: float) -> np.ndarray:
    """Iterate θ ← α/N Σ |ξ_i|² P(ξ_i, θ) + (1 - α) θ, from the variance down to `coldest`."""
    count, nearest = radii.size, radii.min()
    thetas = [float(radii.mean())]
    while (theta := thetas[-1]) > coldest:
        radii = radii[radii - nearest <= 40 * theta]
        weights = np.exp((nearest - radii) / (2 * theta))
        energy = (radii * weights).sum() / weights.sum() / count
        # Points around an empty centre (a ring, a globe) give the iteration a fixed point, which need not be cold
        # enough. Holding the energy to θ/2 keeps the candidates falling.
        thetas.append(float(RELAXATION * min(energy, theta / 2) + (1 - RELAXATION) * theta))
    return np.array(thetas)


def _walk(energy: Callable[[float], float], thetas: np.ndarray, guess: float, thorough: bool) -> float:
    """Go downhill from the candidate nearest to `guess`, and then refine θ by parabolic interpolation.

    Positions along the list of candidates are counted in steps, with `FINEST` steps between two candidates.
    """
    logs, last = np.log(thetas), FINEST * (len(thetas) - 1)
    visited: dict[int, float] = {}

    def theta_at(step: int) -> float:
        return float(np.exp(np.interp(step / FINEST, np.arange(len(logs)), logs)))

    def visit(step: int) -> float:
        visited[step] = energy(theta_at(step))
        return visited[step]

    best = start = FINEST * int(np.argmin(np.abs(logs - np.log(guess))))
    visit(start)
    for step in range(start - FINEST, -1, -FINEST) if thorough else ():
        if visit(step) < visited[best] * (1 - PLATEAU):
            best = start = step
    for direction in (1, -1):  # Smaller values of θ are tried first, since they are cheaper.
        for stride in (1, 1, 2, 2, 3, 4, 6, 8):
            step = min(max(best + direction * stride * FINEST, 0), last)
            if not visit(step) < visited[best] * (1 - PLATEAU):
                break
            best = step
        if best != start:
            break

    for _ in range(REFINEMENTS):
        hotter, colder = [p for p in visited if p < best], [p for p in visited if p > best]
        if not (hotter and colder):
            break
        bracket = (max(hotter), best, min(colder))
        step = _vertex(bracket, [visited[p] for p in bracket])
        if step in visited:
            break
        if visit(step) < visited[best]:
            best = step
    return theta_at(best)


def _vertex(steps: tuple[int, int, int], errors: list[float]) -> int:
    """Find the minimum of the parabola through three log errors, or the middle step if the gain is negligible."""
    if not all(0 < error < np.inf for error in errors):
        return steps[1]
    curvature, slope, _ = np.polyfit(np.subtract(steps, steps[1]), np.log(errors), 2)
    if curvature <= 0 or slope**2 / (4 * curvature) < PLATEAU / 3:
        return steps[1]
    return min(max(steps[1] + round(-slope / (2 * curvature)), steps[0]), steps[2])


def _descend(energy: Callable[[float], float], variance: float, scale: float) -> None:
    """Follow the gradient on z = log θ until it changes sign, then find its zero.

    In one dimension that is all of the conjugate gradient method. Steps are limited to a factor e in θ: a longer one
    jumps the minimum and strands on the cold plateau, where the gradient vanishes too.
    """
    from scipy.optimize import brentq

    first = min(variance, GRADIENT_START * scale)
    low, high = np.log(min(COLDEST * scale / first, 1.0)), np.log(variance / first)

    def log_error(z: float) -> float:  # The logarithm makes the search independent of the error's units.
        return float(np.log(np.clip(energy(first * float(np.exp(z))), 1e-300, 1e300)))

    def slope(z: float) -> float:
        return (log_error(z + 0.05) - log_error(z - 0.05)) / 0.1

    z, direction = 0.0, -np.sign(slope(0.0))
    while direction and (ahead := min(max(z + direction, low), high)) != z:
        if slope(ahead) * direction > 0:
            z = brentq(slope, z, ahead, xtol=0.02)
            break
        z = ahead
        if abs(slope(z)) < PLATEAU and z < np.log(scale / first):
            break
    log_error(z)
