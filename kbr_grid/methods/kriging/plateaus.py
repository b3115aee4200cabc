"""Fields that lie on a floor or a ceiling over whole regions, as rain does on 0 and sea ice on 100%.

The estimate does not pass such a value, and without covariates it takes it exactly where the samples around do.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kbr_grid.core.samples import Moments
from kbr_grid.methods.kriging.neighbourhood.search import Search
from kbr_grid.methods.model import Targets

SHARE = 0.05
"""The lowest or the highest value is a plateau if this share of the samples has it exactly,"""
FEWEST = 5
"""and more than this many."""
LEAD = 2.0
"""A target is on a plateau if it is this many times as far from any other sample as from one on the plateau."""


class Plateaus(NamedTuple):
    floor: float = -np.inf
    ceiling: float = np.inf

    @classmethod
    def of(cls, values: np.ndarray, moments: Moments) -> Plateaus:
        """Find the plateaus from some of a field's values, and from the extremes of all its values."""
        enough = max(SHARE * values.size, FEWEST)
        floor = moments.lowest if np.count_nonzero(values == moments.lowest) > enough else -np.inf
        ceiling = moments.highest if np.count_nonzero(values == moments.highest) > enough else np.inf
        return cls(floor, ceiling)

    def applied(self, estimate: np.ndarray, search: Search, targets: Targets) -> np.ndarray:
        estimate = np.clip(estimate, self.floor, self.ceiling)
        if targets.covariates.size:  # they may know better than the samples around
            return estimate
        for level in self:
            on_it = search.samples.values[:, 0] == level
            if on_it.all():
                estimate[np.isfinite(estimate)] = level
            elif on_it.any():
                to_it, to_others = (search.distances_to(part, targets) for part in (on_it, ~on_it))
                estimate[(to_others > LEAD * to_it) & np.isfinite(estimate)] = level
        return estimate
