"""The neighbourhoods that the covariance is fitted to: of single samples, and of ever larger block means."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice, pairwise
from typing import NamedTuple

import numpy as np

from kbr_grid.core.threads import Map, threads
from kbr_grid.core.tree import build, group_starts, spacing
from kbr_grid.methods.kriging.covariance import Covariance
from kbr_grid.methods.kriging.fit.likelihood import Likelihood
from kbr_grid.methods.kriging.fit.optimiser import with_fixed_nugget
from kbr_grid.methods.kriging.fit.relative_nugget import with_relative_nugget
from kbr_grid.methods.kriging.neighbourhood.search import Search
from kbr_grid.methods.kriging.neighbourhood.systems import Neighbourhoods, join_neighbourhoods

FINEST_NEIGHBOURHOODS = (24, 200)
"""The fewest and the most of single samples. More did not make the estimate better."""
COARSE_NEIGHBOURHOODS = (4, 64)
"""The fewest and the most neighbourhoods at each coarser resolution."""
OVERLAP = 2.0
"""Between those limits, each datum is in about this many."""
FIRST_GRAIN = 1.2
"""The largest root mean square radius of the smallest block means, in units of d_typ: about four samples' worth."""
GRAIN_GROWTH = 2.0
FEWEST_BLOCKS = 10
"""The coarsest resolution has at least this many block means."""
THINNING = 0.7
"""A resolution is passed over unless it has under this share of the last one's data, as between tight clusters."""
CLUSTERED = 8.0
"""Samples come in tight clusters if the resolutions that are passed over span this factor."""
REGROUPED_FROM = 2
"""From this resolution on, blocks are so few that their borders matter."""
NEAR_RESOLUTIONS = 2
"""For targets that all lie among samples, the wide structures do not matter, and this many resolutions do."""
LEAST_NOISE = 1e-5
"""In the fit, each datum has at least this share of the range as noise, or exact data would be fitted to rounding."""
THREADED_SAMPLES = 2000
"""A fit to fewer samples is too short to gain from threads."""
MAX_THREADS = 4


class Effort(NamedTuple):
    """These settings decide how much work goes into fitting a covariance."""

    data: int
    """Each neighbourhood has this many data."""
    share: float
    """The number of neighbourhoods at each resolution is multiplied by this."""
    turns: tuple[float, ...]
    """From `REGROUPED_FROM` on, the samples are also averaged in blocks that are rotated by these angles in radians."""
    reweighted: tuple[int, ...]
    """The neighbourhoods' weights are renewed before each of these iterations of the optimiser."""


THOROUGH = Effort(data=40, share=1.0, turns=(0.4, 0.8, 1.2), reweighted=(1, 3))
QUICK = Effort(data=28, share=0.5, turns=(), reweighted=(1,))
"""This quicker fit is used when `Settings.economical` is true."""


def evenly(count: int, among: int) -> np.ndarray:
    """Return `count` indices spread evenly over `among`. Along the samples' curve, that is evenly over the field."""
    return ((np.arange(count) + 0.5) * among / count).astype(np.intp)


def _grains(search: Search) -> Iterator[float]:
    """Yield the resolutions: 0 for single samples, and then the largest root mean square radius of the block means."""
    yield 0.0
    last = search.samples.size
    grain = FIRST_GRAIN * search.units.d_typ
    while (blocks := group_starts(search.tree, grain).size) >= FEWEST_BLOCKS:
        if blocks < THINNING * last:
            last = blocks
            yield grain
        grain *= GRAIN_GROWTH


def _places(search: Search, grain: float) -> np.ndarray:
    """Return one position in each block, leaving out the coarser block means around a large field's training
    windows.
    """
    samples = search.samples
    starts = group_starts(search.tree, grain)
    return samples.positions[starts[samples.spread[starts] <= max(grain, search.units.d_typ / 10) ** 2]]


def _neighbourhoods(
    search: Search, places: np.ndarray, grain: float, size: int, regrouped: bool, effort: Effort
) -> Neighbourhoods:
    fewest, most = COARSE_NEIGHBOURHOODS if grain else FINEST_NEIGHBOURHOODS
    count = int(effort.share * min(fewest + OVERLAP * len(places) / size, most // 2 if regrouped else most))
    data = search.at_resolution(places[evenly(count if len(places) > size else 1, len(places))], grain, size)
    varied = np.ptp(data.values[:, -effort.data // 2 :], axis=1) > 0  # a plateau, such as no rain, teaches nothing
    return data.pick(varied) if varied.any() else data


def likelihood_of(
    search: Search, grains: Sequence[float], effort: Effort = THOROUGH, each: Map = map, shares: int = 1
) -> Likelihood:
    """Return the objective for these samples at these resolutions. `each` runs `shares` calls at a time."""
    size = search.system_size(effort.data)
    turned = []
    if effort.turns and grains[REGROUPED_FROM:]:
        turned = search.regrouped(grains[REGROUPED_FROM] / GRAIN_GROWTH**2, effort.turns, each)

    def at_resolution(group: int) -> list[tuple[Neighbourhoods, float, int]]:
        searches = [search, *turned] if group >= REGROUPED_FROM else [search]
        parts = []
        for one in searches:
            if len(places := _places(one, grains[group])):
                part = _neighbourhoods(one, places, grains[group], size, len(searches) > 1, effort)
                # Neighbourhoods that overlap share the evidence of their data.
                parts.append((part, min(1.0, len(places) / len(searches) / np.count_nonzero(part.counts)), group))
        return parts

    parts, evidence, groups = zip(*chain.from_iterable(each(at_resolution, range(len(grains)))), strict=True)
    counts = [len(part.steps) for part in parts]
    data = join_neighbourhoods(parts)
    data = data._replace(error_variance=data.error_variance + LEAST_NOISE**2)
    return Likelihood(data, np.repeat(evidence, counts), np.repeat(groups, counts), search.octaves, each, shares)


def _cluster_spacing(search: Search, grains: Sequence[float]) -> float:
    """Return d_typ of the samples' tight clusters, such as moorings, or 0 if they form none."""
    for grain, wider in reversed(list(pairwise(grains[1:]))):
        if wider > CLUSTERED * grain:
            return spacing(
                build(search.samples.means(group_starts(search.tree, wider / CLUSTERED))), search.units.space
            )
    return 0.0


def fit_covariance(search: Search, has_plateau: bool, wide_gaps: bool, effort: Effort, workers: int) -> Covariance:
    """Fit the covariance, with a nugget that grows with the value if the samples show one."""
    grains = list(islice(_grains(search), None if wide_gaps else NEAR_RESOLUTIONS))
    workers = min(workers, MAX_THREADS) if search.samples.size > THREADED_SAMPLES else 1
    with threads(workers) as each:
        likelihood = likelihood_of(search, grains, effort, each, workers)
        plain = with_fixed_nugget(likelihood, effort.reweighted)
        best = (with_relative_nugget(likelihood, plain, has_plateau) or plain).covariance
    return replace(best, shallow=max(best.shallow, 2 * _cluster_spacing(search, grains) / search.units.length))
