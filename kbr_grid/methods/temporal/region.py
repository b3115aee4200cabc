"""The backgrounds of a block of steps in one region of a grid, and the trials that judge them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kbr_grid.core.holdout import gap_like
from kbr_grid.grids.grid import Grid
from kbr_grid.grids.tiles import placed
from kbr_grid.methods.settings import Settings
from kbr_grid.methods.temporal import model_selection, screening
from kbr_grid.methods.temporal.climatology import Climatology, climatology_of, less, without
from kbr_grid.methods.temporal.damping import dropped_share
from kbr_grid.methods.temporal.model_selection import Points, ValidationResult
from kbr_grid.methods.temporal.predictors import CompositeState, TemporalPredictors
from kbr_grid.methods.temporal.steps import Steps
from kbr_grid.methods.temporal.timeline import Timeline
from kbr_grid.methods.temporal.uncertainty import added_variance

FEWEST_TRIED = 60
"""A step with fewer samples in the region has no say in the verdict."""
FEWEST_REPORTED = 5
CLEAR = 0.75
"""If the first two trials both have a ratio below this, or both above its inverse, no more are needed."""
ENOUGH = 0.055
"""Nor are they once the mean log ratio has this standard error."""
GOLDEN_RATIO = 1.618034
"""Its multiples spread evenly over the fractions."""


class Block(NamedTuple):
    """Successive steps of one region. Each array is (steps, rows, columns), or has one step for all."""

    timeline: Timeline
    values: np.ndarray
    sample_error: np.ndarray | None
    covariates: Sequence[np.ndarray]


class Request(NamedTuple):
    """What is wanted of one region."""

    settings: Settings
    own: tuple[slice, slice]
    """The cells that are counted and tried here, without the margins that other regions share."""
    trials: int
    """How many steps are tried for the verdict."""
    turn: int
    """Regions take turns, so that they try different steps."""
    reported: np.ndarray
    """The targets whose held-out errors are wanted."""


class RegionDiagnostics(NamedTuple):
    """What the verdict needs of a region. The arrays run over the targets."""

    samples: np.ndarray
    wanted: np.ndarray
    depths: np.ndarray
    """The mean distance from a wanted cell to a sample, in cells."""
    expected: np.ndarray
    """`model_selection.expected_ratio`."""
    levels: np.ndarray
    """The background's mean. NaN if nothing is known of the region."""
    lowest: float
    slopes: np.ndarray
    trials: list[ValidationResult]
    reported: list[ValidationResult]


def layer_count(settings: Settings) -> int:
    """The background, `damping.dropped_share`, and for a standard error the root of `added_variance`."""
    return 3 if settings.standard_error else 2


def _weights(block: Block, robust: bool) -> np.ndarray:
    """How much each sample counts."""
    seen = np.isfinite(block.values)
    weights = seen.astype(np.float32)
    if block.sample_error is not None:
        weights *= screening.error_weights(np.where(seen, block.values, np.nan), block.sample_error)
    if robust:
        weights[screening.suspects(np.where(seen, block.values, np.nan))] = 0
    return weights


def summary_of(block: Block, robust: bool) -> Climatology:
    """A block's part of the climatology."""
    steps = Steps.of(block.values, _weights(block, robust), block.timeline)
    return climatology_of(steps, steps.bands_alone())


def _end_to_end(blocks: Sequence[Block]) -> Block:
    def joined(layers: Sequence[Any]) -> np.ndarray:
        return np.concatenate([np.broadcast_to(own, one.values.shape) for own, one in zip(layers, blocks, strict=True)])

    timelines, values, errors, covariates = zip(*blocks, strict=True)
    times, places, periods = zip(*timelines, strict=True)
    return Block(
        Timeline(np.concatenate(times), np.concatenate(places), periods[0]),
        joined(values),
        None if errors[0] is None else joined(errors),
        [joined(layers) for layers in zip(*covariates, strict=True)],
    )


def _depth(seen: np.ndarray, wanted: np.ndarray) -> float:
    from scipy.ndimage import distance_transform_edt

    if not seen.any():
        return float(max(seen.shape))
    return float(distance_transform_edt(~seen)[wanted].mean()) if wanted.any() else 1.0


class Region:
    """The window of steps around a block of targets, in one region."""

    def __init__(self, blocks: Sequence[Block], grid: Grid, whole: Climatology | None, request: Request) -> None:
        self.window = window = _end_to_end(blocks)
        self.grid = grid
        self.request = request
        weights = np.concatenate([_weights(block, request.settings.robust) for block in blocks])
        steps = Steps.of(window.values, weights, window.timeline)
        bands = steps.bands_alone()
        distant = {} if whole is None else without(whole, climatology_of(steps, bands))
        self.explained: np.ndarray | None = None
        """By the covariates. It is taken off every step, and added to the background."""
        self.slopes = np.empty(0)
        if window.covariates:
            self.explained, self.slopes = screening.covariate_part(window.values, weights, window.covariates)
            steps = Steps.of(window.values - self.explained, weights, window.timeline)
            bands = steps.bands_alone()
            lasting = steps.pyramid.bands(self.explained.mean(axis=0)[None] / steps.scale)[0].astype(np.float64)
            distant = less(distant, lasting * steps.scale)
        self.steps = steps
        self.library = TemporalPredictors(steps, bands, distant)

    def _unscaled(self, field: np.ndarray, step: int) -> np.ndarray:
        background = field.astype(np.float64) * self.steps.scale + self.steps.offset
        return background if self.explained is None else background + self.explained[step]

    def _trial(self, step: int, known: CompositeState, seen: np.ndarray, wanted: np.ndarray) -> ValidationResult | None:
        """`seen` and `wanted` are the region's own cells."""
        window, own, settings = self.window, self.request.own, self.request.settings
        weights = self.steps.coverage[step, self.steps.pyramid.parts[0]].reshape(window.values.shape[1:]).copy()
        seen = seen & (weights[own] > 0)
        held = gap_like(seen, wanted, settings.seed + step)
        if not 0 < np.count_nonzero(held) < np.count_nonzero(seen):
            return None
        weights[own][held] = 0
        coverage = self.steps.pyramid.means(weights[None])[0]
        background = self.library.background(step, known, coverage)
        dropped = dropped_share(self.steps.pyramid, coverage, background.fit.variance)[own][seen]
        samples = Points(
            self.grid.window(*own).points()[seen],
            window.values[step][own][seen].astype(np.float64),
            None if window.sample_error is None else window.sample_error[step][own][seen].astype(np.float64),
            np.array([layer[step][own][seen] for layer in window.covariates], float).reshape(-1, seen.sum()).T,
        )
        at_samples = self._unscaled(background.field, step)[own][seen]
        errors = model_selection.errors_of(samples, at_samples, dropped, held[seen], self.grid.space, settings)
        return ValidationResult(step, _depth(seen & ~held, held), int(held.sum()), *errors)

    def _to_try(self, samples: np.ndarray, wanted: np.ndarray, depths: np.ndarray) -> list[int]:
        """Some targets, spread over the depths of their gaps."""
        able = samples >= FEWEST_TRIED
        able = able & (wanted > 0) if wanted[able].any() else able
        ranked = np.flatnonzero(able)[np.argsort(depths[able], kind="stable")]
        count = min(self.request.trials, ranked.size)
        start = (0.5 + self.request.turn * GOLDEN_RATIO) % 1
        return ranked[((np.arange(count) + start) * ranked.size / max(count, 1)).astype(int)].tolist()

    def backgrounds(self, targets: range, domain: np.ndarray) -> tuple[np.ndarray, RegionDiagnostics]:
        """(`layer_count`, targets, rows, columns), with NaN where nothing is known of the region, and the notes."""
        library, request, steps = self.library, self.request, self.steps
        values = self.window.values[targets.start : targets.stop]
        seen = placed(self.grid, np.isfinite(values))[:, *request.own]
        wanted = placed(self.grid, ~np.isfinite(values) & domain)[:, *request.own]
        samples = seen.sum(axis=(1, 2))
        depths = np.array([_depth(*pair) for pair in zip(seen, wanted, strict=True)])
        to_try = self._to_try(samples, wanted.sum(axis=(1, 2)), depths)
        layers = np.full((layer_count(request.settings), *values.shape), np.nan, values.dtype)
        expected = np.ones(len(targets))
        trials: list[ValidationResult] = []
        reported: list[ValidationResult] = []

        around = [*range(targets.start), *reversed(range(targets.stop, len(steps.values)))]
        for step, known in library.leave_one_out(library.with_steps(library.nothing, around), targets):
            place = step - targets.start
            if not known.weights[-1]:
                if np.isfinite(values[place]).any():
                    layers[:, place] = 0
                    layers[0, place] = values[place][np.isfinite(values[place])].mean()
                continue
            background = library.background(step, known, steps.coverage[step])
            expected[place] = model_selection.expected_ratio(background.variances, depths[place])
            layers[0, place] = self._unscaled(background.field, step)
            layers[1, place] = dropped_share(steps.pyramid, steps.coverage[step], background.fit.variance)
            if request.settings.standard_error:
                variance = added_variance(library, step, known, background, request.settings.denoise)
                layers[2, place] = np.sqrt(variance, dtype=np.float64) * steps.scale
            is_judged = place in to_try and not _is_clear(trials, depths[place])
            is_reported = request.reported[place] and samples[place] >= FEWEST_REPORTED
            if (is_judged or is_reported) and (trial := self._trial(step, known, seen[place], wanted[place])):
                trials += [trial] if is_judged else []
                reported += [trial._replace(step=place)] if is_reported else []

        if np.count_nonzero(np.isfinite(self.window.values)) == 1 and not library.distant:
            layers[2:] = np.nan  # one sample tells no error
        levels = layers[0].mean(axis=(1, 2), dtype=np.float64)
        lowest = float(self.window.values.min(where=np.isfinite(self.window.values), initial=np.inf))
        return layers, RegionDiagnostics(
            samples, wanted.sum(axis=(1, 2)), depths, expected, levels, lowest, self.slopes, trials, reported
        )


def _is_clear(trials: Sequence[ValidationResult], depth: float) -> bool:
    """Whether one more trial, of a step with gaps this deep, would add nothing."""
    ratios = [trial.ratio for trial in trials]
    precision = sum(
        1 / one.variance for one in trials if abs(np.log(one.depth / depth)) < model_selection.DEPTH_TOLERANCE
    )
    return len(ratios) >= 2 and (max(ratios) < CLEAR or min(ratios) > 1 / CLEAR or precision > ENOUGH**-2)
