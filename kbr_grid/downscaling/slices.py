"""The work on one slice: fill the source's gaps, fit the model, and give the estimate, its error or some members."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kbr_grid.core.errors import Argument, InputError, InputWarning
from kbr_grid.grids.grid import Grid
from kbr_grid.grids.poles import gather_poles, spread_poles
from kbr_grid.methods.downscaling.conservation import SLIVER
from kbr_grid.methods.downscaling.model import DownscaledSlice, Refinement
from kbr_grid.methods.floors import find_floor
from kbr_grid.methods.settings import Settings
from kbr_grid.methods.simulation.keys import Draw
from kbr_grid.pipeline.members import Draws, member_batches
from kbr_grid.pipeline.problem import Problem
from kbr_grid.pipeline.result import ESTIMATE, MEMBERS, Result
from kbr_grid.remap.operator import Window

REPORT_ENTRIES = ("samples", "filled")
"""A slice's report holds these counts of the source's cells, and then each covariate's global slope."""
FULL_SHARES = (1.0, 100.0)
"""A field with a floor whose highest cells lie at one of these is a share, such as that of sea ice."""
NOTABLE_MISS = 1e-5
"""A mean that is missed by more than this share of the largest one gets a warning."""


@dataclass(frozen=True, eq=False)
class Slice:
    """The tidy arrays of one slice. The masks are None where there is none, and `key` selects its random numbers."""

    values: np.ndarray
    source_mask: np.ndarray | None
    target_mask: np.ndarray | None
    covariates: Sequence[np.ndarray]
    key: int


@dataclass(frozen=True, eq=False)
class Downscaler:
    """What all slices of one variable share. `window` is the part of the source's `grid` that `refinement` covers.

    For a variable that holds totals, `source_area` is the area of the source's cells, and else None.
    """

    grid: Grid
    window: Window
    refinement: Refinement
    settings: Settings
    label: str
    covariate_labels: Sequence[str]
    source_area: np.ndarray | None

    def _crop(self, array: np.ndarray) -> np.ndarray:
        return array[..., self.window[0][:, None], self.window[1]]

    def _check_positive(self, values: np.ndarray) -> None:
        if count := np.count_nonzero(values <= 0):
            raise InputError(
                Argument("transform", "log"),
                f" needs positive values, and a slice of {self.label} has {count:,} at or below zero. If they mark "
                "gaps, make them NaN. If the zeros are real, as in rain, leave out ",
                Argument("transform"),
                ": zeros are kept without it, and nothing becomes negative.",
            )

    def _fill(
        self, values: np.ndarray, domain: np.ndarray, covariates: list[np.ndarray], key: int, count: int
    ) -> Result:
        """Krige the source's gaps, with the covariates' means over its cells as the drift, and `count` members."""
        from kbr_grid.pipeline.solve import solve

        drifts = [np.full(values.shape, np.nan) for _ in covariates]
        for drift, covariate in zip(drifts, covariates, strict=True):
            drift[np.ix_(*self.window)] = covariate
        wanted = ~np.isnan(values)
        wanted[np.ix_(*self.window)] = self._crop(domain)
        samples, wanted = gather_poles(values, wanted, self.grid)
        problem = Problem(
            samples,
            self.grid,
            wanted,
            covariates=tuple(gather_poles(drift, None, self.grid)[0] for drift in drifts),
            label=self.label,
            signed=self.settings.signed,
            draws=Draws(("downscale",), np.array(key)),
        )
        result = solve(problem, replace(self.settings, validate=False, realizations=count or None))
        measured, inside = self._crop(values), self._crop(domain)

        def restore(layer: object, array: np.ndarray) -> np.ndarray:
            array = np.where(inside, self._crop(spread_poles(array, self.grid)), np.nan)
            return np.where(np.isnan(measured), array, measured if layer in (ESTIMATE, MEMBERS) else 0)

        return result.map(restore)

    def _bounds(self, samples: np.ndarray) -> tuple[float, float]:
        """Return the user's bounds, with a floor for a quantity that cannot be negative, and a ceiling for a share."""
        low, high = self.settings.bounds
        if count := np.count_nonzero(samples < (-np.inf if low is None else low)) + np.count_nonzero(
            samples > (np.inf if high is None else high)
        ):
            message = f"{count:,} cells of {self.label} lie outside "
            warning = InputWarning(message, Argument("bounds"), ", and were moved onto them, so their means change.")
            warnings.warn(warning, stacklevel=2)
        if low is None:
            has_floor = np.isfinite(find_floor(samples, samples.min(), samples.max(), self.settings.signed))
            low = 0.0 if has_floor and (high is None or high > 0) else -np.inf
        if high is None:
            full = [share for share in FULL_SHARES if np.isclose(samples.max(), share, rtol=1e-6)]
            is_share = low == 0 and full and np.count_nonzero(samples == samples.max()) > 1
            high = samples.max() if is_share else np.inf
        return low, high

    def _fit(self, given: Slice, count: int) -> tuple[DownscaledSlice, Result] | None:
        """Return a slice's model and its filled source, or None if it has nothing to downscale."""
        overlaps = self.refinement.overlaps
        values = given.values.astype(np.float64)
        if self.source_area is not None:
            values = np.divide(values, self.source_area, out=np.full(values.shape, np.nan), where=self.source_area > 0)
        domain = np.isfinite(self.grid.y) if self.grid.curvilinear else np.ones(values.shape, bool)
        domain = domain if given.source_mask is None else domain & given.source_mask
        values[~domain] = np.nan
        is_logarithmic = self.settings.transform == "log"
        if is_logarithmic:
            self._check_positive(values)
        valid = overlaps.spread(self._crop(domain)) > SLIVER
        if given.target_mask is not None:
            valid &= given.target_mask
        if np.isnan(values).all() or not valid.any():
            return None
        covariate_means = [overlaps.average(layer, valid & ~np.isnan(layer)) for layer in given.covariates]
        measured = ~np.isnan(self._crop(values))
        filled = Result({ESTIMATE: self._crop(values)}, {})
        if (self._crop(domain) & ~measured).any():
            filled = self._fill(values, domain, covariate_means, given.key, count)
        bounds = self._bounds(values[~np.isnan(values)])
        covariates = list(zip(given.covariates, covariate_means, strict=True))
        model = DownscaledSlice(self.refinement, filled.estimate, measured, covariates, valid, bounds, is_logarithmic)
        for label, slope in zip(self.covariate_labels, model.slopes.overall, strict=True):
            if np.isnan(slope):
                message = (
                    f'The covariate "{label}" has no effect on {self.label}, because no slope can be fitted. It needs '
                    "values that vary unevenly between the source's cells, and a target that covers at least 3 × 3 of "
                    "those that hold a sample."
                )
                warnings.warn(InputWarning(message), stacklevel=2)
        return model, filled

    def _as_stored(self, fine: np.ndarray, model: DownscaledSlice) -> np.ndarray:
        """Turn a density back into totals, over the part of each cell that the source covers."""
        if self.source_area is not None:
            fine *= np.multiply(*model.overlaps.areas) * model.overlaps.spread(~np.isnan(model.means))
        return fine

    def _warn_of_missed_means(self, model: DownscaledSlice) -> None:
        if model.largest_miss > NOTABLE_MISS * np.nanmax(np.abs(model.means)):
            message = (
                f"Some means of {self.label} are missed, by up to {model.largest_miss:.3g}, because their cells have "
                "no target cell to themselves, as beside a mask or a bound. A finer target, or one that nests, keeps "
                "them."
            )
            warnings.warn(InputWarning(message), stacklevel=2)

    def write_estimate(self, given: Slice, out: np.ndarray) -> np.ndarray:
        """Write the estimate to `out[0]`, and its standard error to `out[1]` if there is one. Return the report."""
        fitted = self._fit(given, 0)
        if fitted is None:
            out[...] = np.nan
            return np.array([0, 0, *[np.nan] * len(given.covariates)])
        model, filled = fitted
        estimate = model.conserve(model.predict_latent(), model.means)
        if len(out) > 1:
            out[1] = self._as_stored(model.standard_error(estimate, filled.standard_error), model)
        out[0] = self._as_stored(estimate, model)
        self._warn_of_missed_means(model)
        used = model.overlaps.integrate(model.valid) > 0
        return np.array(
            [
                (used & model.measured).sum(),
                (used & ~model.measured & ~np.isnan(model.means)).sum(),
                *model.slopes.overall,
            ]
        )

    def write_members(self, given: Slice, members: range, out: np.ndarray) -> None:
        """Write some members to `out`. Each has the means of its own member of the filled source."""
        from kbr_grid.methods.downscaling.texture import draw_textures

        fitted = self._fit(given, members.stop)
        if fitted is None:
            out[...] = np.nan
            return
        model, filled = fitted
        latent, error = model.predict_latent(), model.detail_error()
        for batch in member_batches(len(members), latent.size):
            numbers = members[batch.start : batch.stop]
            for k, member in zip(batch, draw_textures(model, Draw(given.key).stream("detail"), numbers), strict=True):
                member *= error
                member += latent
                means = filled.layers[MEMBERS][members[k]] if MEMBERS in filled.layers else model.means
                out[k] = self._as_stored(model.conserve(member, means), model)
        self._warn_of_missed_means(model)
