"""Which cells of a tidy slice an estimate is scored on, and scores pooled over slices."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from kbr_grid.core import draws
from kbr_grid.core.metrics import MEASURES, error_measures


def validation_cells(seen: np.ndarray, seed: int) -> np.ndarray:
    """Return the samples that the paper's 80:20 split holds out."""
    held = seen.copy()
    held[seen] = draws.is_validation(seed, np.flatnonzero(seen))
    return held


def truth_cells(truth: np.ndarray, given: np.ndarray) -> np.ndarray:
    """Return the known cells that were not sampled; or all known cells, if every one was and they only got noise."""
    known = ~np.isnan(truth)
    hidden = known & np.isnan(given)
    return hidden if hidden.any() else known


def held_out_cells(given: np.ndarray, domain: np.ndarray | None, seed: int) -> np.ndarray:
    """Choose samples to hide that look like the slice's own gaps, or scattered samples if it has no gaps."""
    from kbr_grid.core.holdout import gap_like

    # With the same seed, these would be the very samples that the methods then want to hold out for themselves.
    seed = ~seed
    seen = ~np.isnan(given)
    gaps = ~seen if domain is None else ~seen & domain
    return gap_like(seen, gaps, seed) if gaps.any() and seen.any() else validation_cells(seen, seed)


def scores(estimate: np.ndarray, truth: np.ndarray) -> dict[str, float]:
    """Return the paper's measures on these finite values, with what `pool_measures` needs to know of the truth."""
    truth = truth.astype(np.float64)
    mean, variance = (truth.mean(), truth.var() if np.ptp(truth) else 0.0) if truth.size else (np.nan, np.nan)
    return {**error_measures(estimate, truth), "cells": truth.size, "mean": mean, "variance": variance}


def pool_measures(parts: Sequence[dict[str, float]]) -> dict[str, float]:
    """Return the measures of several slices' cells taken together."""
    parts = [part for part in parts if part["cells"]]
    if not parts:
        return dict.fromkeys(MEASURES, np.nan)
    column = {key: np.array([part[key] for part in parts]) for key in parts[0]}
    share = column["cells"] / column["cells"].sum()
    mean_square = share @ column["rmse"] ** 2
    offsets = column["mean"] - column["mean"][0]
    variance = share @ (column["variance"] + (offsets - share @ offsets) ** 2)
    return {
        "l1": share @ column["l1"],
        "rmse": np.sqrt(mean_square),
        "linf": column["linf"].max(),
        "r2": 1 - mean_square / variance if variance > 0 else np.nan,
    }
