"""What each map shows in each view."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import distance_transform_edt

from kbr_grid.dashboard.state.case import Case, Estimate
from kbr_grid.plot.colours import METHOD_NAMES
from kbr_grid.validation.cross_validation import ALONE

VALUES, ERRORS, UNCERTAINTY = "Values", "Errors", "Standard error"
_METHODS = ("paper", "delaunay", "clough-tocher", "auto")
_STATION_RADIUS = 1.5
"""In cells. A station that filled only its own cell would hardly be seen."""


@dataclass(frozen=True)
class Layer:
    """`draw` gives a tidy array, which changes only with `source`. That is None while the work is not done."""

    name: str
    title: str
    source: Case | Estimate | None
    draw: Callable[[], np.ndarray]
    step: int = 1


def _visible(case: Case, values: np.ndarray) -> np.ndarray:
    """Values at the samples' cells as a map."""
    gaps = np.isnan(values)
    if not case.subject.opened.stations or gaps.all():
        return case.shown(values)
    distance, nearest = distance_transform_edt(gaps, return_indices=True)
    return np.where(distance <= _STATION_RADIUS, values[tuple(nearest)], np.nan)


def layers(view: str, case: Case | None, estimates: dict[str, Estimate]) -> list[Layer]:
    against = "truth" if case is None or case.has_truth else "held-out"

    def of_method(method: str, draw: Callable[[Estimate], np.ndarray], words: str = "{}", name: str = "") -> Layer:
        title = METHOD_NAMES[method]
        estimate = estimates.get(method)
        if method == "auto" and case and case.uses_along:
            title = "auto (kriging, along)" if estimate else "auto, alone for now"
            estimate = estimate or estimates.get(ALONE)
        if draw in (errors, sizes) and against != "truth" and estimate and estimate.trial is None:
            estimate = estimate if case and case.is_empty else None
        step = estimate.step if estimate else 1
        title = words.format(title) + (" (preview)" if step > 1 else "")
        return Layer(name or METHOD_NAMES[method], title, estimate, lambda: draw(estimate), step)  # type: ignore[arg-type]

    def errors(estimate: Estimate) -> np.ndarray:
        assert case
        return _visible(case, case.errors(estimate))

    def sizes(estimate: Estimate) -> np.ndarray:
        return np.abs(errors(estimate))

    def truth() -> np.ndarray:
        assert case
        return _visible(case, case.truth if case.has_truth else np.where(case.held, case.given, np.nan))

    def samples() -> np.ndarray:
        assert case
        return _visible(case, case.given)

    if view == ERRORS:
        return [of_method(method, errors, f"{{}} − {against}") for method in _METHODS]
    if view == UNCERTAINTY:
        return [
            of_method("auto", lambda one: np.asarray(one.standard_error), "Standard error of {}", "Standard error"),
            of_method("auto", sizes, f"Its real error: |auto − {against}|", "Real error"),
        ]
    what = "Cells with stations" if case and case.subject.opened.stations else "Samples"
    first = "Truth" if against == "truth" else "Held out for scoring"
    return [
        Layer("Truth or held out", first, case, truth),
        Layer("Samples", f"{what} ({len(case.points):,})" if case else what, case, samples),
        *(of_method(method, lambda one: one.values) for method in _METHODS),
    ]
