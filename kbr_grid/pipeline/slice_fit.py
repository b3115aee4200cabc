"""Between the two passes, the summaries of a slice's tiles become its training set, and a model is fitted to it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kbr_grid.core.samples import Moments, Samples, approximate_median, merge
from kbr_grid.core.tree import build, spacing
from kbr_grid.grids.tile_data import beyond
from kbr_grid.methods.choice import fit, training_set_size
from kbr_grid.methods.model import Model, TrainingSet
from kbr_grid.pipeline.setup import Setup
from kbr_grid.pipeline.summary import PLACES, WINDOW_SAMPLES, TileSummary, TrainingWindow

SURPLUS = 1.2
"""The windows may hold this many times the samples that the fit asks for."""


class SliceFit(NamedTuple):
    """All that a tile needs to know about the rest of its slice."""

    mask: bytes
    """A digest that is equal for slices whose samples are in the same cells."""
    samples: int
    blocks: Samples | None = None
    moments: Moments | None = None
    model: Model | None = None
    """The fitted model, or None if there is nothing to estimate or nothing to estimate from."""


def _join_windows(
    summaries: Sequence[TileSummary], blocks: Samples, setup: Setup, isolated: bool
) -> TrainingWindow | None:
    """Join the tiles' windows up to the quota.

    Unless the gaps are isolated, add block means of the rest of the field.
    """
    ranked = sorted(summaries, key=lambda summary: (not summary.wanted, not summary.squares, summary.mask))
    windows = [summary.window for summary in ranked if summary.window is not None]
    if setup.tiles == 1 or not windows:
        return windows[0] if windows else None
    sizes = np.cumsum([window.samples.size for window in windows])
    windows = windows[: np.searchsorted(sizes, SURPLUS * training_set_size(setup.settings)) + 1]
    near = [window.samples for window in windows]
    rest = blocks.pick(np.empty(0, np.intp) if isolated else beyond(blocks, near, setup.block))
    samples, order = merge([*near, rest])
    validation = np.concatenate([*(window.validation for window in windows), np.zeros(rest.size, bool)])
    return TrainingWindow(samples, validation[order])


def _moments(summaries: Sequence[TileSummary], counts: np.ndarray, blocks: Samples) -> Moments:
    total = counts.sum()
    sums = np.array([summary.blocks.counts @ summary.blocks.values[:, 0] for summary in summaries])
    between = (counts * (sums / np.maximum(counts, 1) - sums.sum() / total) ** 2).sum()
    return Moments(
        lowest=min(summary.lowest for summary in summaries),
        highest=max(summary.highest for summary in summaries),
        level=approximate_median(np.array([summary.level for summary in summaries])[counts > 0]),
        scale=float(np.sqrt((between + sum(summary.squares for summary in summaries)) / total)),
        extent=blocks.extent(),
    )


def _d_typ(
    summaries: Sequence[TileSummary], counts: np.ndarray, blocks: Samples, window: TrainingWindow | None, setup: Setup
) -> float:
    total = counts.sum()
    spacings = np.array([summary.d_typ for summary in summaries])
    known = np.isfinite(spacings)
    if window is not None and setup.tiles > 1 and total <= WINDOW_SAMPLES:
        return spacing(build(window.samples), setup.space)  # these are all the samples
    if counts[known].sum() < 0.9 * total or (setup.tiles > 1 and blocks.size > 0.97 * total):
        return spacing(build(blocks), setup.space)  # so sparse that the blocks are the samples
    return float(np.average(spacings[known], weights=counts[known]))


def _places(summaries: Sequence[TileSummary]) -> np.ndarray:
    """Return the positions of some of the slice's targets, taken from each tile in proportion to its targets."""
    total = max(sum(summary.wanted for summary in summaries), PLACES)
    parts = []
    for summary in summaries:
        count = min(-(-PLACES * summary.wanted // total), len(summary.places))
        parts.append(summary.places[np.arange(count) * len(summary.places) // max(count, 1)])
    return np.concatenate(parts)


def fit_slice(setup: Setup, summaries: Sequence[TileSummary]) -> SliceFit:
    """Fit one slice from the summaries of its tiles."""
    counts = np.array([summary.blocks.counts.sum() for summary in summaries])
    mask = b"".join(summary.mask for summary in summaries)
    total = int(counts.sum())
    if not total or not (setup.settings.standard_error or any(summary.wanted for summary in summaries)):
        return SliceFit(mask, total)
    blocks, _ = merge([summary.blocks for summary in summaries])
    isolated = setup.tiles > 1 and all(summary.isolated for summary in summaries)
    window = _join_windows(summaries, blocks, setup, isolated)
    moments = _moments(summaries, counts, blocks)
    training_set = TrainingSet(
        samples=window.samples if window else None,
        space=setup.space,
        moments=moments,
        d_typ=_d_typ(summaries, counts, blocks, window, setup) if setup.needs_spacing else np.nan,
        validation=window.validation if window else None,
        complete=window is not None and window.samples.size == total,
        places=np.empty((0, 3)) if isolated else _places(summaries),
        paths=summaries[0].paths,
        threads=setup.fit_threads,
    )
    return SliceFit(mask, total, blocks if setup.tiles > 1 else None, moments, fit(training_set, setup.settings))
