"""The neighbourhoods that the covariance is fitted to: of single samples, and of ever larger block means."""

from __future__ import annotations

import math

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
COARSE_OVERLAP = 2.0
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


def _at_one_resolution(search: Search, places: np.ndarray, grain: float) -> Neighbourhoods:
    most = COARSE_NEIGHBOURHOODS if grain else FINEST_NEIGHBOURHOODS
    overlap = COARSE_OVERLAP if grain else OVERLAP
    count = min(most, math.ceil(overlap * len(places) / DATA) + 3) if len(places) > DATA else 1
    data = search.at_resolution(places[evenly(count, len(places))], grain, DATA)
    varied = np.ptp(data.values[:, -DATA // 2 :], axis=1) > 0  # a plateau, such as no rain, teaches nothing
    return data.pick(varied) if varied.any() else data


def likelihood_of(search: Search, resolutions: float = math.inf) -> Likelihood:
    """The objective for these samples, from at most this many resolutions."""
    samples, d_typ = search.samples, search.units.d_typ
    parts: list[Neighbourhoods] = []
    evidence = []
    grain = 0.0
    last = math.inf
    while len(parts) < resolutions:
        starts = group_starts(search.tree, grain)
        if grain and starts.size < FEWEST_BLOCKS:
            break
        # Away from the windows that a large field is fitted on, there are only block means.
        resolved = starts[samples.spread[starts] <= max(grain, d_typ / 10) ** 2]
        if resolved.size and starts.size < THINNING * last:
            last = starts.size
            data = _at_one_resolution(search, samples.positions[resolved], grain)
            parts.append(data)
            # Neighbourhoods that overlap share the evidence of their data.
            evidence.append(np.full(len(data.steps), min(1.0, resolved.size / np.count_nonzero(data.counts))))
        grain = grain * GRAIN_GROWTH or FIRST_GRAIN * d_typ
    groups = np.repeat(np.arange(len(parts)), [len(data.steps) for data in parts])
    data = joined(parts)
    data = data._replace(error_variance=data.error_variance + LEAST_NOISE**2)
    return Likelihood(data, np.concatenate(evidence), groups, search.octaves)


def fit_covariance(search: Search, has_plateau: bool = False, isolated: bool = False) -> Covariance:
    """The likeliest covariance, with a nugget that grows with the value if the samples show one."""
    likelihood = likelihood_of(search, NEAR_RESOLUTIONS if isolated else math.inf)
    plain = likelihood.with_fixed_nugget()
    return (likelihood.with_relative_nugget(plain, has_plateau) or plain).covariance
