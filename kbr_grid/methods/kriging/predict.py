"""`method="auto"`: the estimate from a tuned model, patch by patch."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kbr_grid.core.neighbours import offsets
from kbr_grid.core.samples import Samples
from kbr_grid.core.space import Space
from kbr_grid.core.tree import build, item_values, nearest
from kbr_grid.methods.kriging import local, patches
from kbr_grid.methods.kriging.local import Ladder, Views
from kbr_grid.methods.kriging.patches import Patches

COLDEST = 0.3
"""The coldest rung's σ, in units of d_typ."""
STEP = 2.6
"""The usual distance between patches, in units of d_typ."""
MOST = 48
"""A patch that holds more samples than this is split."""
BATCH = 1024
"""Patches solved together: enough to hide Python's overhead, and few enough to stay in the cache."""


class Frame(NamedTuple):
    """The units that a field is modelled in."""

    space: Space
    dimensions: int
    d_typ: float
    scale: float
    """Values are divided by this."""


@dataclass(frozen=True)
class Tuning:
    """All that `auto` chose for one field."""

    frame: Frame
    ladder: Ladder | None
    """None if the field is constant."""
    stretched: float = 0.0
    """The mean weight, at the held-out samples, of kernels drawn out along the contours. It is for the report."""
    inflation: tuple[float, float] = (1.0, 1.0)
    """The factors on the error's variance, among samples and in clouds, that make held-out intervals honest."""
    floor: float | None = None
    """The lowest value, if the field lies on it over whole regions, as rain does on 0."""
    widening: float = 1.0
    """Student's factor on the standard error of a model from few samples. NaN for one sample, which tells no error."""

    @property
    def theta(self) -> float:
        """The mean temperature of the ladder, each rung weighted by how much it bends between neighbouring samples."""
        if self.ladder is None:
            return self.frame.d_typ**2 or 1.0
        temperatures = COLDEST**2 * 4.0 ** np.arange(len(self.ladder.rungs))
        weights = self.ladder.rungs * np.expm1(-0.5 / temperatures) ** 2
        return float(np.exp(np.average(np.log(temperatures), weights=weights)) * self.frame.d_typ**2)

    def report(self) -> dict[str, float]:
        """The choices, in the field's own units."""
        if self.ladder is None:
            return {}
        straight, slant = self.ladder.stretch
        return {
            "noise": float(np.sqrt(self.ladder.noise) * self.frame.scale),
            "relative_noise": float(np.sqrt(self.ladder.relative_noise)),
            "elongation": float(np.exp(2 * np.hypot(straight, slant))),
            "bearing": float(np.degrees(np.arctan2(slant, straight)) / 2 + 90),
            "follows_contours": self.stretched,
        }

    def noise(self, values: np.ndarray) -> np.ndarray:
        """The standard deviation of a reading of these values."""
        if self.ladder is None:
            return np.zeros_like(values) * self.widening
        fixed, relative = np.sqrt([self.ladder.noise, self.ladder.relative_noise])
        return np.hypot(fixed * self.frame.scale, relative * values.astype(np.float64))


class Survey:
    """Samples, ready to be looked at from patches."""

    def __init__(self, samples: Samples, frame: Frame) -> None:
        self.frame, self.unit = frame, COLDEST * frame.d_typ
        self.tree = build(samples, leaf=2)
        self.values = item_values(self.tree, samples.values / frame.scale)[:, 0]

    def cover(self, queries: np.ndarray) -> Patches:
        step = STEP * self.frame.d_typ
        if self.frame.dimensions == 2:
            return patches.cover(self.tree, queries, self.frame.space, step, MOST)
        return self.around(queries)

    def around(self, queries: np.ndarray) -> Patches:
        """One patch centred on each query, as large as the samples there call for."""
        reach = nearest(self.tree, queries, self.frame.space, min(MOST // 2, self.tree.size))[:, -1]
        return patches.one_each(queries, reach / patches.RADIUS)

    def look(self, at: Patches) -> Views:
        frame = self.frame
        return local.look(self.tree, self.values, at.centres, at.steps, frame.space, self.unit, frame.dimensions)

    def offsets(self, at: Patches, queries: np.ndarray) -> np.ndarray:
        """Each patch's queries in its own coordinates."""
        return offsets(at.centres, at.starts, queries, at.queries, self.frame.space, self.frame.dimensions) / self.unit


def batches(cover: Patches) -> Iterator[Patches]:
    """The patches in groups of like size, so that the lanes stay full."""
    sizes = np.diff(cover.starts)
    order = np.argsort(np.rint(8 * np.log2(sizes)), kind="stable")
    load = np.cumsum(np.maximum(sizes[order], 128)) // (128 * BATCH)
    for chosen in np.split(order, np.flatnonzero(np.diff(load)) + 1):
        yield cover.pick(chosen)


def _on_floor(samples: Samples, floor: float, queries: np.ndarray, space: Space) -> np.ndarray:
    """The queries that are over twice as far from any sample above the floor as from one on it."""
    low = samples.values[:, 0] <= floor
    if low.all() or not low.any():
        return np.full(len(queries), low.all())
    dry, wet = (nearest(build(samples.pick(part)), queries, space)[:, 0] for part in (low, ~low))
    return wet > 2 * dry


def predict(
    tuning: Tuning, samples: Samples, queries: np.ndarray, standard_error: bool = False, reading: bool = True
) -> tuple[np.ndarray, np.ndarray | None]:
    """The estimate at Cartesian queries, and its standard error: of a new `reading`, or of the noiseless field."""
    frame, count = tuning.frame, len(queries)
    if tuning.ladder is None or not count:
        return np.full(count, samples.values[0, 0]), np.zeros(count) * tuning.widening if standard_error else None
    survey = Survey(samples, frame)
    total, estimate, variance = np.zeros((3, count))
    for at in batches(survey.cover(queries)):
        found = local.guess(survey.look(at), tuning.ladder, at.starts, survey.offsets(at, queries), standard_error)
        for sums, part in ((total, 1.0), (estimate, found.estimate), (variance, found.doubt))[: 2 + standard_error]:
            np.add.at(sums, at.queries, at.weights * part)
    estimate = frame.scale * estimate / total
    if tuning.floor is not None:
        estimate = np.where(
            _on_floor(samples, tuning.floor, queries, frame.space), tuning.floor, np.maximum(estimate, tuning.floor)
        )
    if not standard_error:
        return estimate, None
    depth = nearest(survey.tree, queries, frame.space)[:, 0] / frame.d_typ
    variance *= np.interp(depth, (1, 3), tuning.inflation) / total
    return estimate, tuning.widening * np.hypot(frame.scale * np.sqrt(variance), reading * tuning.noise(estimate))
