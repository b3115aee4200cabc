"""The second pass over a field: the estimate on one tile, from its halo and its slices' plans."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from kbr_grid.core import hilbert
from kbr_grid.core.tree import nearest
from kbr_grid.engine import tile_paper
from kbr_grid.engine.survey import Job, Piece, Plan, digest, groups
from kbr_grid.engine.tile_samples import Around
from kbr_grid.grids.tiles import positions
from kbr_grid.methods.kriging import predict as auto
from kbr_grid.methods.settings import Settings


class Filled(NamedTuple):
    """A tile's results, as (slices, rows, columns), and for each slice the number of gaps that were filled."""

    estimate: np.ndarray
    standard_error: np.ndarray | None
    filled: np.ndarray


def limited(estimate: np.ndarray, settings: Settings, lowest: float) -> np.ndarray:
    """The estimate within the user's bounds. Under `auto`, samples with no negative value give none."""
    low, high = settings.bounds
    if settings.method == "auto" and lowest >= 0:
        estimate = np.maximum(estimate, 0.0)
    return estimate if low is None and high is None else np.clip(estimate, low, high)


def tuned(
    predict: Callable[..., Any], queries: np.ndarray, settings: Settings, paper: np.ndarray | None
) -> tuple[np.ndarray, Any]:
    """The estimate of `auto`'s `predict` as one column, and its standard error if asked for.

    Given the `paper`'s estimate, that is returned instead: its error is `auto`'s plus the distance between the two.
    """
    estimate, doubt = predict(queries, settings.standard_error, reading=not settings.denoise)
    if paper is None or doubt is None:
        return estimate[:, None], doubt
    return paper, np.hypot(doubt, paper[:, 0] - estimate)


def fill_tile(
    job: Job, plans: Sequence[Plan], pieces: Sequence[Piece], own: Piece, domain: np.ndarray | None
) -> Filled:
    """Estimate the wanted cells of the tile `own`. `pieces` cover it and its halo."""
    settings = job.settings
    wanted = own.wanted(domain, settings.denoise)
    measured = np.isfinite(own.values)
    estimate = own.values.copy()
    estimate[... if settings.denoise else np.isinf(estimate)] = np.nan
    error = np.full_like(estimate, np.nan) if settings.standard_error else None

    def kind(index: int) -> Any:
        """Equal for slices that can share their weights."""
        choice = plans[index].choice
        if choice is None or not wanted[index].any():
            return None
        return index if choice.tuning else (plans[index].mask, choice.theta, digest(wanted[index]))

    for slices in groups(map(kind, range(len(plans)))):
        choice = plans[slices[0]].choice
        assert choice is not None
        around = Around(job, pieces, plans, slices)
        _, rows, columns = hilbert.walk(wanted[slices[0]], *own.window.corner)
        if settings.max_distance is not None:
            distance = nearest(around.tree, positions(own.grid, rows, columns), job.space)[:, 0]
            within = distance <= settings.max_distance * (1 + 1e-9)
            rows, columns = rows[within], columns[within]

        cells, found = rows.astype(np.intp) * estimate.shape[2] + columns, None
        if settings.method == "paper":
            found = tile_paper.algorithm_1(around, (rows, columns))
        if choice.tuning is not None:
            predict = partial(auto.predict, choice.tuning, around.samples)
            found, doubt = tuned(predict, positions(own.grid, rows, columns), settings, found)
            if error is not None:
                error[slices[0]].put(cells, doubt)
        assert found is not None
        for index, column in zip(slices, found.T, strict=True):
            estimate[index].reshape(-1)[cells] = limited(column, settings, plans[index].lowest).astype(estimate.dtype)
    for index, plan in enumerate(plans):
        if error is not None and plan.choice and plan.choice.tuning and not settings.denoise:
            error[index][measured[index]] = plan.choice.tuning.noise(own.values[index][measured[index]])
    filled = [np.count_nonzero(np.isfinite(new) & ~old) for new, old in zip(estimate, measured, strict=True)]
    return Filled(estimate, error, np.array(filled))
