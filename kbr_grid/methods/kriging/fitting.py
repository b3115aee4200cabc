"""The neighbourhoods that the covariance is fitted to: of single samples, and of ever larger block means."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np

from kbr_grid.core.tree import group_starts
from kbr_grid.methods.kriging.covariance import Covariance
from kbr_grid.methods.kriging.likelihood import Likelihood
from kbr_grid.methods.kriging.neighbourhoods import Neighbourhoods, joined
from kbr_grid.methods.kriging.search import Search

DATA = 40
"""The size of these neighbourhoods."""
FINEST_NEIGHBOURHOODS = 200
COARSE_NEIGHBOURHOODS = 64
"""There are at most this many of each coarser resolution."""
OVERLAP = 2.0
"""And no more than put each datum in this many."""
SPLIT = 2
REGROUPED_FROM = 2
TURNS = (0.4, 0.8, 1.2)
FIRST_GRAIN = 1.2
"""The largest root mean square radius of the smallest block means, in units of d_typ: about four samples' worth."""
GRAIN_GROWTH = 2.0
FEWEST_BLOCKS = 10
NEAR_RESOLUTIONS = 2
"""For targets that all lie among samples, the wide structures do not matter, and this many resolutions do."""
LEAST_NOISE = 1e-5
"""In the fit, no datum is known better than this share of the range. Else exact data would be fitted to rounding."""
THINNING = 0.7
"""A resolution is passed over unless it has under this share of the last one's data, as between tight clusters."""


def evenly(count: int, among: int) -> np.ndarray:
    """`count` indices spread evenly over `among`. Along the samples' curve, that is evenly over the field."""
    return ((np.arange(count) + 0.5) * among / count).astype(np.intp)


def _at_one_resolution(search: Search, grain: float, shared_by: int) -> tuple[Neighbourhoods, np.ndarray] | None:
    """Some neighbourhoods and their weights. `shared_by` groupings of the samples serve at this resolution."""
    samples = search.samples
    starts = group_starts(search.tree, grain)
    # Away from the windows that a large field is fitted on, there are only block means.
    places = samples.positions[starts[samples.spread[starts] <= max(grain, search.units.d_typ / 10) ** 2]]
    if not len(places):
        return None
    most = COARSE_NEIGHBOURHOODS if grain else FINEST_NEIGHBOURHOODS
    count = min(most // min(shared_by, SPLIT), math.ceil(OVERLAP * len(places) / DATA) + 3) if len(places) > DATA else 1
    data = search.at_resolution(places[evenly(count, len(places))], grain, DATA)
    varied = np.ptp(data.values[:, -DATA // 2 :], axis=1) > 0  # a plateau, such as no rain, teaches nothing
    data = data.pick(varied) if varied.any() else data
    # Neighbourhoods that overlap share the evidence of their data.
    return data, np.full(len(data.steps), min(1.0, len(places) / shared_by / np.count_nonzero(data.counts)))


def _grains(search: Search) -> Iterator[float]:
    """The resolutions: 0 for single samples, and then the largest root mean square radius of the block means."""
    yield 0.0
    last = search.samples.size
    grain = FIRST_GRAIN * search.units.d_typ
    while (blocks := group_starts(search.tree, grain).size) >= FEWEST_BLOCKS:
        if blocks < THINNING * last:
            last = blocks
            yield grain
        grain *= GRAIN_GROWTH


def likelihood_of(search: Search, resolutions: int | None = None) -> Likelihood:
    """The objective for these samples, from at most this many resolutions."""
    parts = []
    others: list[Search] = []
    for group, grain in enumerate(islice(_grains(search), resolutions)):
        if group == REGROUPED_FROM:
            others = search.regrouped(grain / 4, TURNS)
        for one in (search, *others):
            if found := _at_one_resolution(one, grain, 1 + len(others)):
                parts.append((*found, np.full(found[1].size, group)))
    neighbourhoods, evidence, groups = zip(*parts, strict=True)
    data = joined(neighbourhoods)
    data = data._replace(error_variance=data.error_variance + LEAST_NOISE**2)
    return Likelihood(data, np.concatenate(evidence), np.concatenate(groups), search.octaves)


def fit_covariance(search: Search, has_plateau: bool = False, isolated: bool = False) -> Covariance:
    """The likeliest covariance, with a nugget that grows with the value if the samples show one."""
    likelihood = likelihood_of(search, NEAR_RESOLUTIONS if isolated else None)
    plain = likelihood.with_fixed_nugget()
    return (likelihood.with_relative_nugget(plain, has_plateau) or plain).covariance
