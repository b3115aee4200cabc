"""What a visitor should know about the slice on show: what was hidden, what was assumed, and what may mislead."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from kbr_grid.dashboard.data.masks import NO_MASK, OBSERVED
from kbr_grid.dashboard.state.case import Case


def _of_the_experiment(case: Case) -> Iterator[str]:
    choices, subject = case.choices, case.subject
    if case.has_truth and not subject.source.is_example:
        changes = [f"hide {1 - choices.frac:.0%} of your samples"] if choices.frac < 1 else []
        changes += ["add noise"] if choices.noise else []
        where = "" if subject.first_choices["mask"] == NO_MASK else " inside its mask"
        reason = f"The field has no gaps{where}, so this is an experiment" if subject.is_complete else "An experiment"
        yield f"{reason}: the maps {' and '.join(changes)}. A download has all your data, unless it says Experiment."
    if choices.noise and np.nanstd(case.given - case.truth) > np.nanstd(case.truth):
        yield "The noise multiplies the values, and here it drowns the field. It suits anomalies."
    if not (case.has_truth or choices.denoise) and case.seen[... if case.domain is None else case.domain].all():
        yield "This slice has no gap to fill. Lower frac for an experiment, or turn on denoise."


def _of_the_mask(case: Case) -> Iterator[str]:
    subject, mask = case.subject, case.choices.mask
    if subject.unmeasured and mask == NO_MASK:
        remedy = "a mask" if subject.masks or subject.step_dims else 'the mask "observed", or set max_distance'
        cause = f"The {subject.unmeasured[0]} has next to no samples, and is being filled too."
        yield f"{cause} To leave it empty, choose {remedy}."
    elif subject.unmeasured and mask == OBSERVED == subject.first_choices["mask"]:
        cause = f"The {subject.unmeasured[0]} has next to no samples"
        yield f'{cause}, so the mask is "observed": cells with no sample in any slice stay empty.'
    elif subject.gaps_stay and mask == NO_MASK and not subject.opened.stations:
        yield 'Most gaps are the same from slice to slice. If they are land or sea, choose the mask "observed".'


def notices(case: Case) -> Iterator[str]:
    subject = case.subject
    yield from _of_the_experiment(case)
    yield from _of_the_mask(case)
    if subject.opened.stations:
        yield "The maps and scores move each station to the middle of its cell. A download uses the true positions."
    if subject.step > 1:
        yield f"This grid is large: the maps, scores and experiments use one row and column in {subject.step}."
    if case.choices.along is not None and not case.uses_along:
        yield "This series is too large for the page, which shows each step alone. A download uses along."
    if case.is_empty:
        yield "This step has fewer than two samples. Only auto with along can fill it."
