"""From patches to targets: each target's estimate is the weighted mean of those of its patches."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kbr_grid.core.neighbours import ExclusionZones, offsets
from kbr_grid.core.threads import threads
from kbr_grid.methods.kriging.covariance import Covariance
from kbr_grid.methods.kriging.neighbourhood.patches import Patches
from kbr_grid.methods.kriging.neighbourhood.search import Search
from kbr_grid.methods.kriging.solve import local
from kbr_grid.methods.model import Targets

BATCH_SIZES = (1024, 4096)
"""About this many patches are solved together: enough to hide Python's overhead, and few enough to bound memory."""
BATCHES = 4
"""Within those limits the patches make this many batches, for threads to share."""
USUAL_TARGETS = 128
"""A patch with more targets than this counts as several in a batch."""


class KrigingResult(NamedTuple):
    """One entry for each target, in the model's units. All are NaN where no sample can be reached."""

    mean: np.ndarray
    variance: np.ndarray
    """The kriging variance, before any calibration."""
    along_contours: np.ndarray
    depth: np.ndarray
    """The distance from the patches' centres to their nearest data, in units of d_typ."""


def split_into_batches(cover: Patches, largest: int = BATCH_SIZES[1]) -> list[np.ndarray]:
    """Group the patches into batches of near neighbours, which read the same parts of the tree."""
    sizes = np.diff(cover.starts)
    by_level = np.argsort(cover.steps, kind="stable")
    load = np.cumsum(np.maximum(sizes[by_level] / USUAL_TARGETS, 1))
    count = np.ceil(load[-1] / np.clip(load[-1] / BATCHES, BATCH_SIZES[0], largest))
    return np.split(by_level, np.flatnonzero(np.diff((load - 0.5) * count // load[-1])) + 1)


def krige(
    search: Search,
    covariance: Covariance,
    targets: Targets,
    with_variance: bool,
    holes: ExclusionZones | None = None,
) -> KrigingResult:
    """Estimate some targets. Given `holes`, each target has a patch of its own, which uses no sample in its hole."""
    units = search.units
    cover = search.cover(targets) if holes is None else search.centred(targets.positions, holes)
    covariates = targets.covariates / units.covariates

    def solve_batch(chosen: np.ndarray) -> list[tuple[Patches, list[np.ndarray]]]:
        batch = cover.pick(chosen)
        groups = list(search.neighbourhoods(batch, targets, None if holes is None else holes.pick(chosen)))
        if not groups:
            return []
        families = [data.family(covariance) for _, data in groups]
        adaptations = local.adapt([data for _, data in groups], families)
        results = []
        for (some, data), family, adapted in zip(groups, families, adaptations, strict=True):
            at = batch if some.size == chosen.size else batch.pick(some)
            sizes = np.diff(at.starts)
            points = offsets(at.centres, at.starts, targets.positions, at.targets, units.space, units.dimensions)
            points *= np.repeat(0.5**data.first_octaves / units.length, sizes)[:, None]
            if covariance.slopes.size:
                points = np.hstack([points, data.drift(covariates[at.targets], covariance, sizes)])
            prediction = local.predict(data, family, adapted, at.starts, points, with_variance)
            parts = [prediction.mean, prediction.variance] if with_variance else [prediction.mean]
            if holes is not None and with_variance:
                depths = data.depths * 2.0**data.first_octaves * units.length / units.d_typ
                parts += [prediction.along_contours, depths]
            results.append((at, [at.weights * part for part in parts]))
        return results

    total = np.zeros(targets.size)
    sums = np.zeros((len(KrigingResult._fields), total.size))
    batches = split_into_batches(cover) if cover.steps.size else []
    with threads(min(targets.threads, len(batches))) as each:
        for results in each(solve_batch, batches):
            for at, parts in results:
                np.add.at(total, at.targets, at.weights)
                for row, part in zip(sums, parts, strict=False):
                    np.add.at(row, at.targets, part)
    sums /= np.where(total > 0, total, np.nan)
    if covariance.slopes.size:
        sums[0] += covariates @ covariance.slopes
    return KrigingResult(*sums)
