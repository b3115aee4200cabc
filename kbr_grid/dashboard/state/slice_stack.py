"""The slices of the comparison as tidy arrays, prepared and solved by the same code as `fill`."""

from __future__ import annotations

import math
import time
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kbr_grid.adapters.angles import on_circle, tidy_of
from kbr_grid.adapters.degrade import degrade_field
from kbr_grid.adapters.gridded import field_problem
from kbr_grid.adapters.options import Options
from kbr_grid.core import scoring
from kbr_grid.core.errors import Argument, InputError
from kbr_grid.dashboard.data.masks import NO_MASK, OBSERVED, Selection
from kbr_grid.dashboard.data.quantity import Quantity
from kbr_grid.dashboard.server.workers import Progress
from kbr_grid.grids.grid import Grid
from kbr_grid.pipeline.problem import Problem
from kbr_grid.pipeline.result import Result
from kbr_grid.pipeline.solve import solve

MAX_SERIES_CELLS = 40_000_000
"""The page holds a series of up to this many cells, with its estimate, its validation and its standard error."""
MAX_STEPS_ALONE = 60
"""Without `along`, the time series shows up to this many steps, since each needs a fit of its own."""


@dataclass(frozen=True)
class Choices:
    """The visitor's choices, except θ and the order. They are named as the arguments of `fill`."""

    mask: str
    position: dict[Hashable, int]
    frac: float = 1.0
    noise: float = 0.0
    seed: int = 0
    denoise: bool = False
    bounds: tuple[float | None, float | None] = (None, None)
    max_distance: float | None = None
    along: Hashable | None = None
    covariates: Hashable | None = None
    robust: bool = False
    barrier: bool = False
    causal: bool = False
    transform: str | None = None

    @property
    def is_experiment(self) -> bool:
        return self.frac < 1 or self.noise > 0

    def arguments(self, method: str) -> dict[str, Any]:
        """Return the keywords of `fill` for "auto" or "paper", without the mask, θ, the order and any default."""
        chosen: dict[str, Any] = {"frac": self.frac < 1 and self.frac, "noise": self.noise, "seed": self.seed}
        chosen["denoise"] = self.denoise and not self.noise
        if method == "auto":
            chosen |= {"along": self.along, "causal": self.causal and self.along is not None}
            chosen |= {name: getattr(self, name) for name in ("covariates", "transform", "robust", "barrier")}
        chosen["bounds"] = self.bounds != (None, None) and self.bounds
        limit = {} if self.max_distance is None else {"max_distance": self.max_distance}
        return {key: value for key, value in chosen.items() if value} | limit


class SliceStack:
    """`given` holds the tidy samples. `truth` is the field before it was degraded, or `given` itself if it was not."""

    def __init__(self, quantity: Quantity, choices: Choices, selection: Selection) -> None:
        if choices.barrier and choices.mask == NO_MASK:
            raise InputError(Argument("barrier"), " needs a mask. Choose one, or turn it off.")
        self.data = quantity.read(selection, choices.covariates)
        self.mask = quantity.mask(choices.mask, {**selection, **quantity.thinning})
        arguments = {"variables": [quantity.name], "mask": self.mask, **quantity.opened.layout_arguments}
        arguments |= choices.arguments("auto")
        if arguments.get("causal") and choices.mask == OBSERVED:  # A causal mask must not see later steps.
            arguments["mask"] = "observed"
        self.options = Options.of(arguments).with_settings(validate=False)
        (whole,) = self.options.fields(self.data)
        whole, self.circle = on_circle(whole, None)
        self.field = degrade_field(whole, self.options.degradation, choices.along)
        self._problem = field_problem(self.data, self.field, self.options, self.circle)
        self.given, self.domain = self._problem.values, self._problem.domain
        self.truth = tidy_of(whole, self.circle)[0] if choices.is_experiment else self.given
        self.outside = None if whole.inside is None else ~whole.layout.tidy(whole.inside)

    def auto(self, values: np.ndarray, standard_error: bool, progress: Progress | None = None) -> Result:
        """Run `auto` on tidy values, which may have fewer samples than `given`."""
        settings = replace(self.options.settings, standard_error=standard_error)
        return solve(replace(self._problem, values=values), settings, progress)

    def paper(self, values: np.ndarray, theta: float, order: int, grid: Grid | None = None) -> np.ndarray:
        """Return the paper's estimate from tidy values, which lie on the field's own grid unless another is given."""
        settings = replace(self.options.settings, method="paper", theta=theta, order=order)
        grid, domain = (self._problem.grid, self.domain) if grid is None else (grid, None)
        problem = Problem(values, grid, domain, circle=self.circle, label=self.field.label)
        return solve(problem, replace(settings, robust=False, barrier=False, along=False, transform=None)).estimate


def fits_along(quantity: Quantity, dim: Hashable) -> bool:
    """Tell whether the page can hold all the steps of a dim."""
    return quantity.sizes[dim] * math.prod(quantity.grid.shape) <= MAX_SERIES_CELLS


def window_around(step: int, count: int, room: int) -> range:
    """Choose a window of at most `room` of the `count` steps. It holds `step`, and is the same for all its steps."""
    length = int(np.clip(room, 2, MAX_STEPS_ALONE))
    start = min(step // length * length, max(count - length, 0))
    return range(start, min(start + length, count))


class Series:
    """The steps around the slice on show, filled by `auto`: all of them with `along`, and otherwise a window.

    It serves every slice among its steps. Nothing is read before `load`, and nothing is estimated before `fill`.
    """

    def __init__(self, quantity: Quantity, choices: Choices) -> None:
        self.quantity = quantity
        self.dim = quantity.step_dims[0] if choices.along is None else choices.along
        count = quantity.sizes[self.dim]
        if choices.along is None:
            room = MAX_SERIES_CELLS // 4 // math.prod(quantity.grid.shape)
            self.steps = window_around(choices.position[self.dim], count, room)
        else:
            self.steps = range(count)
        self.choices = replace(choices, position={**choices.position, self.dim: self.steps.start})
        self._stack: SliceStack | None = None
        self.filled: Result | None = None
        self.validation: np.ndarray | None = None
        self.seconds = math.nan
        """The time that the fill took for each step."""

    def is_like(self, other: Series) -> bool:
        """Tell whether another series has the same steps and settings, and so the same result."""
        return self.quantity is other.quantity and self.choices == other.choices

    def seed_at(self, step: int) -> int:
        """Return a step's seed. With `along` each step holds out different cells, so that steps can inform others."""
        return self.choices.seed + (0 if self.choices.along is None else step)

    def load(self) -> SliceStack:
        """Read the steps on first use."""
        if self._stack is None:
            steps = slice(self.steps.start, self.steps.stop)
            self._stack = SliceStack(self.quantity, self.choices, {**self.choices.position, self.dim: steps})
        return self._stack

    def fill(self, progress: Progress) -> None:
        """Fill all the steps, with standard errors."""
        stack = self.load()
        start = time.perf_counter()
        filled = stack.auto(stack.given, True, progress)
        self.seconds = (time.perf_counter() - start) / len(self.steps)
        self.validation = filled.estimate if self.choices.is_experiment else None
        self.filled = filled

    def validate(self, progress: Progress) -> None:
        """Estimate without the held-out samples of any step, as `compare` does."""
        stack = self.load()
        domains = [None] * len(self.steps) if stack.domain is None else np.broadcast_to(stack.domain, stack.given.shape)
        steps = zip(self.steps, stack.given, domains, strict=True)
        held = np.stack([scoring.held_out_cells(given, domain, self.seed_at(step)) for step, given, domain in steps])
        self.validation = stack.auto(np.where(held, np.nan, stack.given), False, progress).estimate
