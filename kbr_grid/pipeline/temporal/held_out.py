"""The error of one step on samples that are held out in gaps as deep as its real ones.

The samples under the step's own gaps, moved, are hidden and then estimated with and without the other steps. They are
scored in classes of depth, each weighted by its share of the real gaps. An overcast step has too few samples to hide
any as deep as its real gaps. Its errors are then NaN, because shallow gaps would flatter it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kbr_grid.core.holdout import gap_like
from kbr_grid.methods.settings import Settings
from kbr_grid.methods.temporal.steps import spread_cells
from kbr_grid.pipeline.executors.threads import ThreadExecutor
from kbr_grid.pipeline.problem import Problem
from kbr_grid.pipeline.temporal.step import Context, solve_step, wanted_cells

FEWEST_SAMPLES = 5
SCORED = 150
"""At most this many held-out samples of each class of depth are estimated."""
FEWEST_IN_CLASS = 10
"""A class of depth is scored only if it has this many held-out samples. Deeper gaps count with the deepest that has."""


def root_mean_square(errors: np.ndarray, weights: np.ndarray | None = None) -> float:
    """Return the weighted root mean square, without overflow."""
    largest = float(np.abs(errors).max())
    return largest * float(np.sqrt(np.average((errors / largest) ** 2, weights=weights))) if largest else 0.0


def _depth_class(depths: np.ndarray) -> np.ndarray:
    """Return 0 for depths under 2 cells, 1 for those under 4, and so on."""
    return np.log2(depths).astype(int)


def scoring_weights(held_depths: np.ndarray, gap_depths: np.ndarray) -> np.ndarray:
    """Return a weight for each held-out sample, such that their depths are distributed as the gaps' are."""
    classes = _depth_class(held_depths)
    counts = np.bincount(classes)
    deepest = int(np.flatnonzero(counts >= min(FEWEST_IN_CLASS, counts.max()))[-1])
    classes = np.minimum(classes, deepest)
    weights = np.zeros(classes.size)
    for number, count in enumerate(np.bincount(np.minimum(_depth_class(gap_depths), deepest))):
        chosen = spread_cells(classes == number, SCORED)
        weights[chosen] = count / max(chosen.size, 1)
    return weights


def held_out_errors(problem: Problem, settings: Settings, context: Context) -> dict[str, float]:
    """Return the entries of the report that validation gives, for a single slice without its outliers."""
    from scipy.ndimage import distance_transform_edt

    values = problem.values
    seen, gaps = np.isfinite(values), wanted_cells(problem)
    if np.count_nonzero(seen) < FEWEST_SAMPLES:
        return {}
    held = gap_like(seen, gaps, settings.seed)
    if not 0 < np.count_nonzero(held) < np.count_nonzero(seen):
        return {}
    gap_depths = distance_transform_edt(~seen)[gaps] if gaps.any() else np.ones(1)
    held_depths = distance_transform_edt(~seen | held)[held]
    entries = {"gap_depth": float(np.median(gap_depths)), "held_out_depth": float(held_depths.max())}
    weights = scoring_weights(held_depths, gap_depths)
    if entries["gap_depth"] > entries["held_out_depth"] or not weights.any():
        return entries

    scored = np.zeros_like(held)
    scored[held] = weights > 0
    trial = replace(problem, values=np.where(held, np.nan, values), domain=scored)
    plain = Settings(seed=settings.seed, bounds=settings.bounds, signed=settings.signed, validate=False)
    results = {
        "held_out_rmse": solve_step(trial, plain, context),
        "held_out_rmse_alone": context.inner(trial, plain, ThreadExecutor()),
    }
    for name, result in results.items():
        entries[name] = root_mean_square(result.estimate[scored].astype(float) - values[scored], weights[weights > 0])
    return entries
