"""One slice with its samples, and what can be worked out from it, by the same code as `fill` and `compare`."""

from __future__ import annotations

import math
import time
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np
import xarray as xr

from kbr_grid import examples
from kbr_grid.api.arguments import checked_degradation, checked_settings
from kbr_grid.api.compare import compare
from kbr_grid.api.degrade import degraded
from kbr_grid.api.fill import fill
from kbr_grid.api.landscape import MOST_CELLS, squared_errors, theta_axis
from kbr_grid.cf.fields import fields_of
from kbr_grid.cf.provenance import report_variables
from kbr_grid.core import scoring
from kbr_grid.core.tree import typical_spacing
from kbr_grid.dashboard.subject import NO_MASK, OBSERVED, Subject
from kbr_grid.engine import gridded as engine
from kbr_grid.grids.grid import Grid
from kbr_grid.grids.poles import spread_poles
from kbr_grid.methods.settings import Settings
from kbr_grid.methods.triangulation import RIVALS, triangulated

LIVE_CELLS = 130_000  # above this, a drag shows a preview
PREVIEW_CELLS = 40_000
SWEEPS = {"frac": (0.02, 0.05, 0.1, 0.25, 0.5, 0.8), "noise": (0.0, 0.05, 0.1, 0.2, 0.35, 0.5)}


@dataclass(frozen=True)
class Choices:
    """What the visitor chose, short of θ and the order."""

    mask: str
    position: dict[Hashable, int]
    frac: float
    noise: float
    seed: int
    denoise: bool


@dataclass(frozen=True, eq=False)
class Estimate:
    """`values` is the tidy map, and `trial` the one that is scored: the same, or made without the held-out samples.

    A preview has a `step` above 1: it is constant over blocks of that many cells a side, and has no scores.
    """

    values: np.ndarray
    trial: np.ndarray
    seconds: float
    step: int = 1
    theta: float = math.nan
    standard_error: np.ndarray | None = None
    report: dict[str, xr.Variable] = field(default_factory=dict)


@cache
def warm_up(method: str) -> None:
    """Compile or load a method once, so that the times shown are those of the work alone."""
    small = examples.convection().isel(y=slice(None, None, 4), x=slice(None, None, 4))
    if method in RIVALS:
        triangulated(method, np.where(np.eye(4), np.nan, 1.0), Grid(np.arange(4.0), np.arange(4.0)))
    elif method == "auto":
        fill(small, frac=0.25, standard_error=True)
    else:
        fill(small, frac=0.25, theta=1e-3)


class Case:
    """`given` holds the samples. `truth` is the field before it was degraded, or `given` itself if it was not."""

    def __init__(self, subject: Subject, choices: Choices) -> None:
        self.subject, self.choices = subject, choices
        self.piece = subject.slice(choices.position)
        self.mask = subject.mask(choices.mask, self.piece)
        (whole,) = fields_of(self.piece, [subject.name], mask=self.mask)
        how = checked_degradation(choices.frac, choices.noise, choices.seed)
        self.grid, self.has_truth = whole.layout.grid, bool(how)
        self.given, self.domain = degraded(whole, how).tidy()
        self.truth = whole.tidy()[0] if how else self.given
        self.outside = None if whole.inside is None else ~whole.layout.tidy(whole.inside)

        self.positions = self.grid.points()
        self.seen = ~np.isnan(self.given) & np.isfinite(self.positions).all(axis=-1)
        self.points = self.positions[self.seen]
        self.d_typ = typical_spacing(self.points, self.grid.space)
        if not self.d_typ:
            raise ValueError(
                "This slice has fewer than two samples. Choose another slice or mask, or a larger fraction."
            )
        if how:
            self.held = scoring.validation_cells(self.seen, choices.seed)
            self.scored = scoring.truth_cells(self.truth, self.given)
        else:
            self.held = self.scored = scoring.held_out_cells(self.given, self.domain, choices.seed)
        self.step = 1 if self.given.size <= LIVE_CELLS else math.ceil(math.sqrt(self.given.size / PREVIEW_CELLS))
        self.thetas = theta_axis(self.d_typ)[:: 1 if self.step == 1 else 2]
        self._blocks = self._block_means() if self.step > 1 else None
        self.swept_from = {"frac": choices.frac if choices.frac < 1 else 0.25, "noise": choices.noise}
        self.notices = list(self._notices())

    def _notices(self) -> Iterator[str]:
        if self.choices.noise and np.nanstd(self.given - self.truth) > np.nanstd(self.truth):
            yield "The noise multiplies the values, and here it drowns the field. It suits anomalies."
        if self.subject.gaps_stay and self.choices.mask == NO_MASK:
            yield f'Most gaps are the same from slice to slice. If they are land or sea, choose the mask "{OBSERVED}".'
        if (step := self.subject.step) > 1:
            yield f"This grid is large: the page and its download use one row and column in {step}."
        if (
            not (self.has_truth or self.choices.denoise)
            and self.seen[... if self.domain is None else self.domain].all()
        ):
            yield "This slice has no gap to fill. Lower the sampled fraction, or smooth the measured cells."

    def arguments(self) -> dict[str, Any]:
        """The keywords of `fill` for these samples, less the mask and the defaults."""
        frac, noise, seed, denoise = (getattr(self.choices, key) for key in ("frac", "noise", "seed", "denoise"))
        chosen = {"frac": frac < 1 and frac, "noise": noise, "seed": seed, "denoise": denoise and not noise}
        return {key: value for key, value in chosen.items() if value}

    def is_inside(self, cell: int) -> bool:
        return self.outside is None or not self.outside.flat[cell]

    def first_cell(self) -> int:
        """A cell whose kernel is worth a look: a gap near the middle, and next to a sample."""
        beside = np.roll(self.seen, 1, axis=1) & ~self.seen & np.isfinite(self.positions[..., 0])
        beside &= True if self.domain is None else self.domain
        rows, columns = np.nonzero(beside if beside.any() else self.seen)
        height, width = self.seen.shape
        nearest = np.argmin(np.hypot(rows - height / 2, columns - width / 2))
        return int(rows[nearest] * width + columns[nearest])

    def shown(self, tidy: np.ndarray) -> np.ndarray:
        """The engine's array as a map: with a pole in all the cells of its row."""
        return spread_poles(tidy, self.grid)

    def _settings(self, **method: Any) -> Settings:
        choices = self.choices
        return checked_settings(noise=choices.noise, seed=choices.seed, denoise=choices.denoise or None, **method)

    def _without_held_out(self) -> np.ndarray:
        return np.where(self.held, np.nan, self.given)

    def ours(self, method: str, theta: float | None = None, order: int | None = None) -> Estimate:
        """The estimate of "paper" at this θ and order, or of "auto" with its standard error."""
        warm_up(method)
        settings = self._settings(method=method, theta=theta, order=order, standard_error=method == "auto")
        start = time.perf_counter()
        rebuilt = engine.rebuild(self.given, self.domain, self.grid, settings)
        seconds = time.perf_counter() - start
        values = trial = self.shown(rebuilt.estimate)
        if not self.has_truth:
            plain = replace(settings, standard_error=False)
            trial = engine.rebuild(self._without_held_out(), self.domain, self.grid, plain).estimate
        report = report_variables(rebuilt.report, engine.REPORT, (), self.subject.layout, self.subject.units)
        error = None if rebuilt.standard_error is None else self.shown(rebuilt.standard_error)
        return Estimate(values, trial, seconds, 1, math.nan if theta is None else theta, error, report)

    def rival(self, method: str) -> Estimate:
        warm_up(method)
        start = time.perf_counter()
        values = triangulated(method, self.given, self.grid, self.domain)
        seconds = time.perf_counter() - start
        trial = values if self.has_truth else triangulated(method, self._without_held_out(), self.grid, self.held)
        return Estimate(self.shown(values), trial, seconds)

    def _block_means(self) -> tuple[np.ndarray, Grid]:
        """The samples averaged over blocks, on the grid of the blocks' middle cells."""
        starts = [np.arange(0, size, self.step) for size in self.given.shape]
        total, count = (
            np.add.reduceat(np.add.reduceat(part, starts[0], 0, np.float64), starts[1], 1)
            for part in (np.where(self.seen, self.given, 0), self.seen)
        )
        rows, columns = (
            np.minimum(start + self.step // 2, size - 1) for start, size in zip(starts, self.given.shape, strict=True)
        )
        y, x = self.grid.y, self.grid.x
        y, x = (y[np.ix_(rows, columns)], x[np.ix_(rows, columns)]) if self.grid.curvilinear else (y[rows], x[columns])
        return (total / np.where(count, count, np.nan)).astype(self.given.dtype), Grid(y, x, self.grid.space)

    def preview(self, theta: float, order: int) -> Estimate:
        """The paper's method on a coarser grid."""
        assert self._blocks is not None
        warm_up("paper")
        means, grid = self._blocks
        coarse = engine.rebuild(means, None, grid, self._settings(theta=theta, order=order)).estimate
        height, width = self.given.shape
        values = coarse.repeat(self.step, 0)[:height].repeat(self.step, 1)[:, :width].copy()
        if not (self.choices.denoise or self.choices.noise):
            np.copyto(values, self.given, where=self.seen)
        if self.outside is not None:
            values[self.outside] = np.nan
        return Estimate(values, values, math.nan, self.step, theta)

    def errors(self, estimate: Estimate) -> np.ndarray:
        """The estimate less the truth; without a truth, less the held-out samples, and NaN elsewhere."""
        if self.has_truth:
            return self.shown(estimate.trial - self.truth)
        return np.where(self.held & (estimate.step == 1), estimate.trial - self.given, np.nan)

    def common_cells(self, estimates: Sequence[Estimate]) -> np.ndarray:
        """The flat indices of the scored cells that none of these leaves empty."""
        return np.flatnonzero(self.scored & ~np.any([np.isnan(one.trial) for one in estimates], axis=0))

    def scores(self, estimate: Estimate, cells: np.ndarray) -> dict[str, float]:
        return {**scoring.scores(estimate.trial.take(cells), self.truth.take(cells)), "seconds": estimate.seconds}

    def curve(self, against: str, order: int) -> Iterator[tuple[np.ndarray, float]]:
        """The RMSE at `thetas` against "held-out" or "truth", point by point, with the share of it that is done."""
        held_out = (self.seen & ~self.held, self.given, self.held)
        cells = (self.seen, self.truth, self.scored) if against == "truth" else held_out
        rmse, settings = np.full(len(self.thetas), np.nan), self._settings()
        for at, theta in enumerate(self.thetas):
            sums, count = squared_errors(self.given, *cells, self.grid, [theta], [order], settings, MOST_CELLS)
            rmse[at] = math.sqrt(sums.item() / count) if count else math.nan
            yield rmse.copy(), (at + 1) / len(rmse)

    def sweep(self, order: int) -> Iterator[tuple[str, float, dict[str, np.ndarray]]]:
        """The paper's sweeps, a point at a time: what was varied, its value, and each measure over the methods."""
        for varied, levels in SWEEPS.items():
            for level in levels:
                arguments: dict[str, Any] = {
                    **self.swept_from,
                    varied: level,
                    "seed": self.choices.seed,
                    "order": order,
                }
                table = compare(self.piece, [self.subject.name], mask=self.mask, **arguments)
                yield varied, level, {key: table[key].values for key in ("l1", "rmse", "linf", "r2")}
