"""The stage of angles: the cosine and the sine are solved separately, and combined by the formulas of `circle`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from kbr_grid.core import angles
from kbr_grid.methods.settings import Settings
from kbr_grid.methods.temporal.timeline import CAUSAL_HISTORY
from kbr_grid.pipeline.circle import Circle
from kbr_grid.pipeline.problem import Problem
from kbr_grid.pipeline.result import MEMBERS, STANDARD_ERROR, Layer, Result
from kbr_grid.pipeline.stages.stage import Solver
from kbr_grid.pipeline.tasks import Executor

_ERRORS = ("held_out_rmse", "held_out_rmse_alone", "noise")
"""The entries of the report that are in the field's units."""


def _report(cosine: Result, sine: Result, circle: Circle) -> dict[str, Any]:
    """Combine the reports. Errors become the angle's, θ is the geometric mean, and the rest is the harder part's."""
    sine_is_harder = sine.report["held_out_rmse"] > cosine.report["held_out_rmse"]
    report = {}
    for key, of_cosine in cosine.report.items():
        of_sine = sine.report[key]
        if key in _ERRORS:
            report[key] = circle.error(of_cosine, of_sine)
        elif key.startswith("covariate_effect_"):
            # The turn of the slice's mean direction (C, S) is (C dS - S dC) / (C² + S²).
            cells = np.maximum(np.isfinite(cosine.estimate).sum(axis=(-2, -1)), 1)
            mean_cosine, mean_sine = (np.nansum(one.estimate, axis=(-2, -1)) / cells for one in (cosine, sine))
            squared = mean_cosine**2 + mean_sine**2
            turn = (mean_cosine * of_sine - mean_sine * of_cosine) / np.where(squared > 0, squared, np.nan)
            report[key] = turn * circle.radian
        elif key == "theta":
            report[key] = np.sqrt(of_cosine * of_sine)
        elif key == "uses_other_steps":
            report[key] = np.maximum(of_cosine, of_sine)
        elif key == "relative_noise":
            report[key] = of_cosine * np.nan
        else:
            report[key] = np.where(sine_is_harder, of_sine, of_cosine)
    return report


def _widen_members(cosine: Result, sine: Result) -> tuple[Result, Result]:
    """Scale the members' errors along the circle, so that their spread is the angle's standard error.

    The real errors of the cosine and the sine both lie along the circle. Those of the members are drawn independently,
    so up to half of their variance would lie across it, where it does not change the angle.
    """
    direction = np.arctan2(sine.estimate, cosine.estimate)
    x, y = -np.sin(direction), np.cos(direction)
    drawn = np.hypot(x * cosine.standard_error, y * sine.standard_error)
    factor = np.hypot(cosine.standard_error, sine.standard_error) / np.where(drawn > 0, drawn, 1)
    of_cosine, of_sine = cosine.layers[MEMBERS], sine.layers[MEMBERS]
    added = np.where(drawn > 0, factor - 1, 0) * (x * (of_cosine - cosine.estimate) + y * (of_sine - sine.estimate))
    return cosine.updated({MEMBERS: of_cosine + x * added}), sine.updated({MEMBERS: of_sine + y * added})


def solve_components(problem: Problem, settings: Settings, executor: Executor, inner: Solver) -> Result:
    """Solve a problem whose values are angles."""
    circle, values = problem.circle, problem.values
    assert circle is not None
    if settings.causal and (steps := problem.steps) is not None:
        circle = circle.so_far(values, len(problem.slices), steps.axis, steps.times, CAUSAL_HISTORY, problem.label)
    errors = (None, None) if problem.sample_error is None else circle.component_errors(values, problem.sample_error)
    unbounded = replace(settings, bounds=(None, None), signed=True)
    if settings.realizations:
        unbounded = replace(unbounded, standard_error=True)
    cosine, sine = (
        inner(
            replace(problem, values=part, sample_error=error, circle=None, draws=problem.draws.stream(start)),
            unbounded,
            executor.part(start, start + 0.5),
        )
        for part, error, start in zip(angles.components(values, circle.period), errors, (0.0, 0.5), strict=True)
    )
    if settings.realizations:
        cosine, sine = _widen_members(cosine, sine)
    if not settings.standard_error:
        cosine = replace(cosine, layers={key: one for key, one in cosine.layers.items() if key is not STANDARD_ERROR})

    def combine(layer: Layer, of_cosine: Any) -> Any:
        of_sine = sine.layers[layer]
        if layer.kind == "flag":
            return of_cosine | of_sine
        if layer.kind == "error":
            return circle.error(of_cosine, of_sine)
        direction = circle.direction(of_cosine, of_sine, settings.bounds)
        # The way through the components rounds a sample, and turns 360° into 0°, so samples are put back.
        return np.where(np.isnan(values), direction, values) if problem.on_grid and not settings.denoise else direction

    result = cosine.map(combine).updated(**_report(cosine, sine, circle))
    if (flags := result.outliers) is None:
        return result
    return result.updated(outliers=flags.sum(axis=tuple(range(len(problem.slices), flags.ndim))).astype(float))
