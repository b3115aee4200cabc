"""The first pass over a field: each tile is summarised, and the summaries of a slice become its plan."""

from __future__ import annotations

import hashlib
import warnings
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kbr_grid.core import hilbert, holdout
from kbr_grid.core.draws import Stream, is_validation, uniform
from kbr_grid.core.samples import Samples, merge
from kbr_grid.core.space import Space
from kbr_grid.core.tree import PROBES, build, spacing
from kbr_grid.grids.grid import Grid
from kbr_grid.grids.tiles import Window, placed, positions
from kbr_grid.methods.choice import Choice, Trial, choose, needs_trial
from kbr_grid.methods.kriging.tuning import Asked
from kbr_grid.methods.settings import Settings

TRIAL_SAMPLES = {"auto": 60_000, "paper": 30_000}
"""A field of several tiles is tuned on about this many samples, in windows of at least `WINDOW_SAMPLES`."""
WINDOW_SAMPLES = 2_500


@dataclass(frozen=True)
class Job:
    """What every task of one call shares."""

    settings: Settings
    space: Space
    shape: tuple[int, int]
    tiles: int
    block: int
    """The side of the blocks whose means stand for distant samples: 1 on a grid of one tile."""
    halo: float
    threads: int = 1
    """The threads that one tile may use: more than one only if there is no other work to share out."""


class Piece(NamedTuple):
    """A window of the field: its values as (slices, rows, columns), and its part of the grid."""

    window: Window
    values: np.ndarray
    grid: Grid

    def seen(self) -> np.ndarray:
        return placed(self.grid, np.isfinite(self.values))

    def wanted(self, domain: np.ndarray | None, denoise: bool) -> np.ndarray:
        cells = np.ones(self.values.shape, bool) if denoise else ~np.isfinite(self.values)
        return placed(self.grid, cells if domain is None else cells & domain)

    def at(self, rows: np.ndarray, columns: np.ndarray, slices: Sequence[int]) -> np.ndarray:
        """The values of some cells, as (cells, slices)."""
        cells = rows.astype(np.intp) * self.values.shape[2] + columns
        return np.stack([self.values[index].take(cells) for index in slices], axis=1, dtype=np.float64)

    def samples(self, seen: np.ndarray, slices: Sequence[int]) -> tuple[Samples, np.ndarray, np.ndarray]:
        """The samples of slices that share the mask `seen`, and their rows and columns in the window."""
        keys, rows, columns = hilbert.walk(seen, *self.window.corner)
        values = self.at(rows, columns, slices)
        return (
            Samples(keys, positions(self.grid, rows, columns), np.ones(keys.size), np.zeros(keys.size), values),
            rows,
            columns,
        )


class Summary(NamedTuple):
    """One slice of one tile."""

    mask: bytes
    blocks: Samples
    wanted: int
    lowest: float
    level: float
    """A middling sample."""
    squares: float
    """The sum of the samples' squared departures from their mean."""
    d_typ: float
    trial: Trial | None


class Plan(NamedTuple):
    """All that a tile needs to know about the rest of its slice."""

    mask: bytes
    """Equal for slices whose samples are in the same cells."""
    blocks: Samples | None
    samples: int
    lowest: float = np.nan
    level: float = np.nan
    scale: float = np.nan
    """The samples' standard deviation."""
    extent: float = np.nan
    choice: Choice | None = None
    """None if there is nothing to estimate, or nothing to estimate from."""


def digest(mask: np.ndarray) -> bytes:
    return hashlib.sha1(np.packbits(mask).tobytes(), usedforsecurity=False).digest()


def groups(keys: Iterable[Hashable]) -> list[list[int]]:
    """The positions of equal keys, leaving out None."""
    found = defaultdict(list)
    for index, key in enumerate(keys):
        if key is not None:
            found[key].append(index)
    return list(found.values())


def beyond(blocks: Samples, near: Sequence[Samples], block: int) -> np.ndarray:
    """Which blocks hold none of the samples in `near`."""
    outside = np.ones(blocks.keys.size, bool)
    for part in near:
        keys = part.keys & -(block * block)
        outside[np.searchsorted(blocks.keys, keys[np.flatnonzero(np.diff(keys, prepend=-1))])] = False
    return outside


def _trial(
    samples: Samples, cells: tuple[np.ndarray, np.ndarray], piece: Piece, seen: np.ndarray, wanted: np.ndarray, job: Job
) -> Trial:
    """A tile's share of the tuning: all its samples, or a window of them around one that is held out."""
    (top, left), (rows, columns), seed = piece.window.corner, cells, job.settings.seed
    validation = is_validation(seed, (top + rows.astype(np.int64)) * job.shape[1] + left + columns)
    clouded, share = np.zeros_like(validation), 0.0
    if job.settings.method == "auto" or job.settings.standard_error:
        under, share = holdout.under_clouds(seen, wanted, seed)
        clouded = under[rows, columns]
    quota = max(TRIAL_SAMPLES[job.settings.method] // job.tiles, WINDOW_SAMPLES)
    if job.tiles == 1 or rows.size <= quota:
        return Trial(samples, validation, Asked(np.ones_like(clouded), clouded, share))
    held = np.flatnonzero(clouded if clouded.any() else validation)
    varied = held[samples.values[held, 0] != samples.values[held - 1, 0]]  # a plateau, such as no rain, teaches nothing
    held = varied if varied.size else held
    centre = held[int(uniform(seed, Stream.TUNING, np.array([top * job.shape[1] + left]))[0] * held.size)]
    away = np.maximum(*(np.abs(axis // job.block - axis[centre] // job.block) for axis in cells))
    radius = np.partition(away, quota)[quota]
    inside = away <= radius
    core = away[inside] <= 0.85 * radius  # at the window's rim the neighbours are only block means
    return Trial(samples.pick(inside), validation[inside] & core, Asked(core, clouded[inside], share))


def _middling(values: np.ndarray) -> float:
    """One of the values that is near their median, or NaN if there is none."""
    some = np.sort(values[:: values.size // 64 + 1])
    return float(some[some.size // 2]) if some.size else np.nan


def _warn_of_code(values: np.ndarray) -> None:
    """Warn of a value such as 1e20 among ordinary ones: a fill value that the file does not declare."""
    extreme = max(values.min(initial=0), values.max(initial=0), key=abs)
    others = np.abs(values[values != extreme]) if abs(extreme) >= 1e15 else values[:0]
    if others.size and others.max() < 1e-6 * abs(extreme):
        warnings.warn(
            f"The value {extreme:.6g} is used as a sample, and spoils the estimate. If it marks a gap, make it NaN "
            "first, or declare it as missing_value.",
            UserWarning,
            stacklevel=1,
        )


def summarise(job: Job, piece: Piece, domain: np.ndarray | None) -> list[Summary]:
    """The summary of each slice of a tile."""
    seen, wanted = piece.seen(), piece.wanted(domain, job.settings.denoise)
    masks = [digest(mask) for mask in seen]
    found = {}
    for slices in groups(masks):
        samples, rows, columns = piece.samples(seen[slices[0]], slices)
        blocks = samples.blocks(job.block) if job.block > 1 and rows.size else samples
        d_typ = spacing(build(samples), job.space, max(PROBES // 2 // job.tiles, 256)) if rows.size > 5 else np.nan
        for index, values, means in zip(slices, samples.values.T.copy(), blocks.values.T.copy(), strict=True):
            count, trial = int(np.count_nonzero(wanted[index])), None
            if rows.size and needs_trial(job.settings) and (count or job.tiles > 1 or job.settings.standard_error):
                one = samples._replace(values=values[:, None])
                trial = _trial(one, (rows, columns), piece, seen[index], wanted[index], job)
            _warn_of_code(values)
            squares = float(values.var() * values.size) if values.size else 0.0
            own = blocks._replace(values=means[:, None])
            found[index] = Summary(
                masks[index], own, count, values.min(initial=np.inf), _middling(values), squares, d_typ, trial
            )
    return [found[index] for index in range(len(masks))]


def _joint_trial(summaries: Sequence[Summary], blocks: Samples, job: Job) -> Trial | None:
    """The tiles' windows, up to the quota, among the block means of everything else."""
    ranked = sorted((s for s in summaries if s.trial is not None), key=lambda s: (not s.wanted, not s.squares, s.mask))
    trials = [summary.trial for summary in ranked if summary.trial is not None]
    if job.tiles == 1 or not trials:
        return trials[0] if trials else None
    sizes = np.cumsum([len(trial.validation) for trial in trials])
    trials = trials[: np.searchsorted(sizes, 1.2 * TRIAL_SAMPLES[job.settings.method]) + 1]
    near = [trial.samples for trial in trials]
    rest = blocks.pick(beyond(blocks, near, job.block))
    samples, order = merge([*near, rest])
    nobody = np.zeros(rest.keys.size, bool)
    masks = zip(*((trial.validation, trial.asked.usable, trial.asked.clouded) for trial in trials), strict=True)
    validation, usable, clouded = (np.concatenate([*parts, nobody])[order] for parts in masks)
    in_clouds = sum(s.wanted * (s.trial.asked.cloud_share if s.trial else 1) for s in summaries)
    return Trial(samples, validation, Asked(usable, clouded, in_clouds / max(sum(s.wanted for s in summaries), 1)))


def plan(job: Job, summaries: Sequence[Summary]) -> Plan:
    """Tune one slice from the summaries of its tiles."""
    counts = np.array([summary.blocks.mass.sum() for summary in summaries])
    mask, total = b"".join(summary.mask for summary in summaries), int(counts.sum())
    if not total or not (job.settings.standard_error or any(summary.wanted for summary in summaries)):
        return Plan(mask, None, total)
    blocks, _ = merge([summary.blocks for summary in summaries])
    spacings = np.array([summary.d_typ for summary in summaries])
    known = np.isfinite(spacings)
    trial = _joint_trial(summaries, blocks, job)
    if trial is not None and job.tiles > 1 and total <= WINDOW_SAMPLES:
        d_typ = spacing(build(trial.samples), job.space)  # these are all the samples
    elif counts[known].sum() < 0.9 * total or (job.tiles > 1 and blocks.keys.size > 0.97 * total):
        d_typ = spacing(build(blocks), job.space)  # so sparse that the blocks are the samples
    else:
        d_typ = float(np.average(spacings[known], weights=counts[known]))
    sums = np.array([(summary.blocks.mass * summary.blocks.values[:, 0]).sum() for summary in summaries])
    between = (counts * (sums / np.maximum(counts, 1) - sums.sum() / total) ** 2).sum()
    scale = np.sqrt((between + sum(summary.squares for summary in summaries)) / total)
    choice = choose(trial, d_typ, job.settings, job.space)
    lowest = min(summary.lowest for summary in summaries)
    if choice.tuning and choice.tuning.floor != lowest:  # the windows may show a plateau that others lie below
        choice = replace(choice, tuning=replace(choice.tuning, floor=None))
    level = _middling(np.array([summary.level for summary in summaries])[counts > 0])
    return Plan(mask, blocks if job.tiles > 1 else None, total, lowest, level, float(scale), blocks.extent(), choice)
