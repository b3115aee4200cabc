"""What each map shows in each view, and on which colour scale."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kbr_grid.dashboard.case import Case, Estimate
from kbr_grid.dashboard.look import NAMES
from kbr_grid.dashboard.subject import Scale

VALUES, ERRORS, UNCERTAINTY = "Values", "Errors", "Standard error"
_TITLES = {**NAMES, "paper": "Kinetic, at this θ"}


@dataclass(frozen=True)
class Layer:
    """`draw` gives a tidy array, which changes only with `source`. That is None while the work is not done."""

    title: str
    source: Case | Estimate | None
    draw: Callable[[], np.ndarray]
    step: int = 1


def layers(view: str, case: Case | None, estimates: dict[str, Estimate]) -> list[Layer]:
    def of_method(method: str, title: str, draw: Callable[[Estimate], np.ndarray]) -> Layer:
        estimate = estimates.get(method)
        step = estimate.step if estimate else 1
        return Layer(title + (" (preview)" if step > 1 else ""), estimate, lambda: draw(estimates[method]), step)

    def errors(estimate: Estimate) -> np.ndarray:
        assert case
        return case.errors(estimate)

    def truth() -> np.ndarray:
        assert case
        return case.shown(case.truth if case.has_truth else np.where(case.held, case.given, np.nan))

    def samples() -> np.ndarray:
        assert case
        return case.shown(case.given)

    against = "truth" if case is None or case.has_truth else "held-out samples"
    if view == ERRORS:
        return [of_method(method, f"{title} − {against}", errors) for method, title in _TITLES.items()]
    if view == UNCERTAINTY:
        return [
            of_method("auto", "Standard error of auto", lambda estimate: np.asarray(estimate.standard_error)),
            of_method("auto", f"Its real error: |auto − {against}|", lambda estimate: np.abs(errors(estimate))),
        ]
    ours, auto, *rivals = (of_method(method, title, lambda one: one.values) for method, title in _TITLES.items())
    count = f" ({len(case.points):,})" if case else ""
    first = Layer("Truth" if against == "truth" else "Held out for scoring", case, truth)
    return [first, Layer(f"Samples{count}", case, samples), ours, *rivals, auto]


def error_scale(view: str, first: np.ndarray) -> Scale:
    """A scale for errors or standard errors, from the first map of them."""
    sizes = np.abs(first[np.isfinite(first)])
    reach = (float(np.percentile(sizes, 99.5)) if sizes.size else 0.0) or float(sizes.max(initial=0)) or 1.0
    return Scale(-reach, reach, diverging=True) if view == ERRORS else Scale(0.0, 1.25 * reach)
