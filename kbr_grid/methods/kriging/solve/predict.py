"""From patches to targets: each target's estimate is the weighted mean of those of its patches."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kbr_grid.core.neighbours import ExclusionZones, offsets
from kbr_grid.core.threads import threads
from kbr_grid.methods.kriging.covariance import Covariance
from kbr_grid.methods.kriging.neighbourhood.patches import Patches
from kbr_grid.methods.kriging.neighbourhood.search import Search
from kbr_grid.methods.kriging.solve import local
from kbr_grid.methods.model import Targets

BATCH = 1024
"""Patches solved together: enough to hide Python's overhead, and few enough to stay in the cache."""
USUAL_TARGETS = 128
"""A patch with more targets than this counts as several in a batch."""


class Kriged(NamedTuple):
    """One entry for each target, in the model's units. All are NaN where no sample can be reached."""

    mean: np.ndarray
    variance: np.ndarray
    """The kriging variance, before any calibration."""
    along_contours: np.ndarray
    depth: np.ndarray
    """The distance from the patches' centres to their nearest data, in units of d_typ."""


def _batches(cover: Patches) -> list[np.ndarray]:
    """The patches in groups with like numbers of targets, so that the vector lanes stay full."""
    sizes = np.diff(cover.starts)
    order = np.argsort(np.rint(8 * np.log2(sizes)), kind="stable")
    load = np.cumsum(np.maximum(sizes[order], USUAL_TARGETS)) // (USUAL_TARGETS * BATCH)
    return np.split(order, np.flatnonzero(np.diff(load)) + 1)


def krige(
    search: Search,
    covariance: Covariance,
    targets: Targets,
    with_variance: bool,
    holes: ExclusionZones | None = None,
) -> Kriged:
    """The estimate at some targets. Given `holes`, each target has a patch of its own that sees none in its hole."""
    units = search.units
    cover = search.cover(targets) if holes is None else search.centred(targets.positions, holes)
    covariates = targets.covariates / units.covariates

    def solved(chosen: np.ndarray) -> Iterator[tuple[Patches, list[np.ndarray]]]:
        batch = cover.pick(chosen)
        for some, data in search.neighbourhoods(batch, targets, None if holes is None else holes.pick(chosen)):
            at = batch if some.size == chosen.size else batch.pick(some)
            sizes = np.diff(at.starts)
            away = offsets(at.centres, at.starts, targets.positions, at.targets, units.space, units.dimensions)
            away *= np.repeat(0.5**data.first_octaves / units.length, sizes)[:, None]
            found = local.predict(data, covariance, at.starts, away, covariates[at.targets], with_variance)
            parts = [found.mean, found.variance, found.along_contours] if with_variance else [found.mean]
            if holes is not None:
                parts.append(data.depths * 2.0**data.first_octaves * units.length / units.d_typ)
            yield at, parts

    total = np.zeros(targets.size)
    sums = np.zeros((len(Kriged._fields), total.size))
    batches = _batches(cover) if cover.steps.size else []
    with threads(min(targets.threads, len(batches))) as each:
        for results in each(lambda chosen: list(solved(chosen)), batches):
            for at, parts in results:
                np.add.at(total, at.targets, at.weights)
                for row, part in zip(sums, parts, strict=False):
                    np.add.at(row, at.targets, at.weights * part)
    return Kriged(*(sums / np.where(total > 0, total, np.nan)))
