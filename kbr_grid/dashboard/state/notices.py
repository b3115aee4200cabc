"""What a visitor should know about the maps on show: what was hidden, what was assumed, and what may mislead."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from kbr_grid.dashboard.data.masks import NO_MASK, OBSERVED
from kbr_grid.dashboard.data.quantity import Quantity
from kbr_grid.dashboard.state.comparison import Comparison
from kbr_grid.dashboard.state.controls import RESULT
from kbr_grid.dashboard.state.results import MEMBERS
from kbr_grid.dashboard.state.session import State

_SERIES_TOO_LARGE = "This series is too large for the page, which shows each step alone. A download uses along."


def _mask_notices(quantity: Quantity, mask: str) -> Iterator[str]:
    if quantity.unmeasured and mask == NO_MASK:
        remedy = "a mask" if quantity.masks or quantity.step_dims else 'the mask "observed", or set max_distance'
        cause = f"The {quantity.unmeasured[0]} has almost no samples, and is being filled too."
        yield f"{cause} To leave it empty, choose {remedy}."
    elif quantity.unmeasured and mask == OBSERVED == quantity.default_settings["mask"]:
        cause = f"The {quantity.unmeasured[0]} has almost no samples"
        yield f'{cause}, so the mask is "observed": cells with no sample in any slice stay empty.'
    elif quantity.has_fixed_gaps and mask == NO_MASK and not quantity.opened.stations:
        yield 'Most gaps are the same from slice to slice. If they are land or sea, choose the mask "observed".'


def _comparison_notices(comparison: Comparison) -> Iterator[str]:
    choices, quantity = comparison.choices, comparison.quantity
    if comparison.has_truth and not quantity.source.is_example:
        changes = [f"hide {1 - choices.frac:.0%} of your samples"] if choices.frac < 1 else []
        changes += ["add noise"] if choices.noise else []
        where = "" if quantity.default_settings["mask"] == NO_MASK else " inside its mask"
        reason = f"The field has no gaps{where}, so this is an experiment" if quantity.is_complete else "An experiment"
        yield f"{reason}: the maps and their download {' and '.join(changes)}. Result uses all your data."
    if choices.noise and np.nanstd(comparison.given - comparison.truth) > np.nanstd(comparison.truth):
        yield "The noise multiplies the values, and here it drowns the field. It suits anomalies."
    if (
        not (comparison.has_truth or choices.denoise)
        and comparison.seen[... if comparison.domain is None else comparison.domain].all()
    ):
        yield "This slice has no gap to fill. Lower frac for an experiment, or turn on denoise."
    if quantity.opened.stations:
        yield "These maps and scores move each station to the middle of its cell. Result uses the true positions."
    if choices.along is not None and not comparison.uses_along:
        yield _SERIES_TOO_LARGE
    if comparison.is_empty:
        yield "This step has fewer than two samples. Only auto with along can fill it."


def _result_notices(state: State) -> Iterator[str]:
    results = state.results
    if state.quantity.is_complete and not (state.output.changes_grid or state.choices.denoise):
        yield "This field has no gaps to fill. Give a resolution or a finer grid, turn on denoise, or compare methods."
    run = results.input
    is_empty = run and np.isnan(run.before.tidy(state.quantity.name, run.index(state.position))).all()
    if is_empty and state.choices.along is None:
        remedy = " With along, the other steps fill it." if state.applies("along") else ""
        yield f"This slice has no sample, so it stays empty.{remedy}"
    if results.is_series_too_large:
        yield _SERIES_TOO_LARGE
    # The slice that stands in for a series may warn of things that `along` mends, such as having no sample.
    stands_in = results.is_provisional and not results.is_series_too_large
    for run in (None if stands_in else results.estimate, results.runs.get(MEMBERS)):
        yield from run.warnings if run else ()


def list_notices(state: State) -> list[str]:
    """List the sentences to show above the maps."""
    quantity = state.quantity
    if quantity is None:
        return [state.compiling] if state.compiling else []
    notices = list(_result_notices(state)) if state.mode == RESULT else []
    notices += _comparison_notices(state.comparison) if state.comparison else ()
    notices += _mask_notices(quantity, state.mask)
    if quantity.step > 1:
        notices.append(
            f"This grid is large: the maps, scores and experiments use one row and column in {quantity.step}."
        )
    return list(filter(None, dict.fromkeys([state.compiling, *notices, *state.warnings])))
