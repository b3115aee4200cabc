"""The stage of vectors: each component is solved alone, and under `auto` the co-kriging then corrects both.

Other steps and covariates inform only the scalar estimates. They and the other component are independent sources, so
their precisions add. With S from each slice's own samples alone, A with the other steps and the covariates, V with the
other component, and a and r the error variances of A and V over that of S (Tresp, A Bayesian committee machine, 2000):

    estimate = (A/a + V/r - S) / p,    variance = variance of S / p,    p = 1/a + 1/r - 1
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from kbr_grid.methods.settings import Settings
from kbr_grid.pipeline.problem import Problem
from kbr_grid.pipeline.result import ESTIMATE, MEMBERS, STANDARD_ERROR, Layer, Result
from kbr_grid.pipeline.stages.stage import Solver
from kbr_grid.pipeline.tasks import Executor
from kbr_grid.pipeline.vectors.cokriging import Correction, cokrige
from kbr_grid.pipeline.vectors.frames import gather_pole_vectors, solve_in_smooth_frames, spread_pole_vectors
from kbr_grid.pipeline.vectors.problem import Results, VectorProblem


def _apply_correction(result: Result, correction: Correction) -> Result:
    estimate = result.estimate + correction.change

    def correct(layer: Layer, array: Any) -> Any:
        if layer is MEMBERS:
            errors = array - result.estimate
            if correction.errors is not None:
                # The two models' errors are independent, so it is their variances that are blended.
                joint = (result.standard_error * correction.errors).astype(errors.dtype)
                errors = np.sqrt(1 - correction.weight) * errors + np.sqrt(correction.weight) * joint
            return estimate + np.sqrt(correction.variance_ratio) * errors
        if layer is STANDARD_ERROR:
            return array * np.sqrt(correction.variance_ratio)
        return estimate if layer is ESTIMATE else array

    return result.map(correct)


def _transfer_correction(correction: Correction, alone: Result, informed: Result) -> Correction:
    """Turn the correction of S into that of A, by the formula above."""
    is_known = alone.standard_error > informed.standard_error
    share = np.where(is_known, informed.standard_error / np.where(is_known, alone.standard_error, 1), 1) ** 2
    ratio = correction.variance_ratio
    denominator = ratio + share * (1 - ratio)
    change = share * (correction.change + (1 - ratio) * (alone.estimate - informed.estimate)) / denominator
    return Correction(np.where(np.isnan(change), 0, change), ratio / denominator, correction.weight)


def _without_outliers(pair: VectorProblem, results: Results) -> VectorProblem:
    if results[0].outliers is None:
        return pair
    x, y = (np.where(r.outliers, v.dtype.type(np.nan), v) for v, r in zip(pair.values, results, strict=True))
    return pair.with_values(x, y)


def _solve_jointly(pair: VectorProblem, settings: Settings, executor: Executor, inner: Solver) -> Results:
    if pair.first.steps is None and not pair.first.covariates:
        scalar_settings = replace(settings, standard_error=True) if settings.realizations else settings
        results = solve_in_smooth_frames(pair, scalar_settings, executor.part(0, 0.5), inner)
        corrections, report = cokrige(_without_outliers(pair, results), results, settings, executor.part(0.5, 1))
    else:
        with_errors = replace(settings, standard_error=True)
        results = solve_in_smooth_frames(pair, with_errors, executor.part(0, 0.6), inner)
        trusted = _without_outliers(pair, results)
        plain = trusted.with_values(*trusted.values, steps=None, covariates=(), target_covariates=(), warns=False)
        plain_settings = replace(with_errors, along=False, robust=False, validate=False, realizations=None)
        alone = solve_in_smooth_frames(plain, plain_settings, executor.part(0.6, 0.8), inner)
        corrections, report = cokrige(plain, alone, plain_settings, executor.part(0.8, 1))
        corrections = list(map(_transfer_correction, corrections, alone, results))
    first, second = (_apply_correction(*parts).updated(**report) for parts in zip(results, corrections, strict=True))
    return first, second


def _finish(problem: Problem, result: Result, settings: Settings) -> Result:
    """Apply the bounds, put back the samples that rotation has rounded, and count the gaps that were filled."""
    is_sample = ~np.isnan(problem.values) if problem.on_grid else np.False_

    def finish_layer(layer: Layer, array: Any) -> Any:
        if layer.kind == "value" and settings.bounds != (None, None):
            array = np.clip(array, *settings.bounds)
        if layer.kind == "value" and problem.on_grid and not settings.denoise:
            array = np.where(is_sample, problem.values, array)
        return array

    layers = {
        layer: array for layer, array in result.layers.items() if layer is not STANDARD_ERROR or settings.standard_error
    }
    result = replace(result, layers=layers).map(finish_layer)
    return result.updated(filled=(np.isfinite(result.estimate) & ~is_sample).sum(axis=(-2, -1)).astype(float))


def solve_components(pair: VectorProblem, settings: Settings, executor: Executor, inner: Solver) -> Results:
    """Solve both components of a vector field."""
    merged = gather_pole_vectors(pair)
    unbounded = replace(settings, bounds=(None, None), signed=True)
    # The co-kriging measures straight distances, which would carry information across a barrier.
    is_joint = settings.method == "auto" and not settings.barrier and pair.first.values.size
    results = (_solve_jointly if is_joint else solve_in_smooth_frames)(merged, unbounded, executor, inner)
    first, second = (
        _finish(problem, result, settings)
        for problem, result in zip(pair.components, spread_pole_vectors(pair, results), strict=True)
    )
    return first, second
