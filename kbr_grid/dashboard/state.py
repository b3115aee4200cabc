"""One visitor's state: what they chose, what has been worked out, and which work follows from each change."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import param

from kbr_grid.dashboard.case import SWEEPS, Case, Choices, Estimate
from kbr_grid.dashboard.lanes import BACKGROUND, Job, Lanes
from kbr_grid.dashboard.library import Library
from kbr_grid.dashboard.neighbourhood import neighbourhood
from kbr_grid.dashboard.sources import Data
from kbr_grid.dashboard.subject import NO_MASK, OBSERVED, Subject
from kbr_grid.methods.triangulation import RIVALS

REST_SECONDS = 0.3  # a preview sharpens when the slider is released, or has rested this long
PAUSE_SECONDS = 0.1  # work that can wait starts only when a drag has paused this long
_CHOICES = ("mask", "position", "frac", "noise", "seed", "denoise")
_LOADING = ("open", "subject", "case")

log = logging.getLogger(__name__)


def rounded(theta: float) -> float:
    """θ to three digits, so that what is shown and copied is what was used."""
    return float(f"{theta:.3g}")


class State(param.Parameterized):
    """Set the choices, and watch the results. These arrive through `deliver`, or all at once through `settle`."""

    variable: Any = param.Selector(objects=[], check_on_set=False)
    mask: Any = param.Selector(default=NO_MASK, objects=[NO_MASK], check_on_set=False)
    position = param.Dict({}, doc="The index along each dim that is not horizontal.")
    frac = param.Number(0.25, bounds=(0.01, 1.0), step=0.01, label="Sampled fraction")
    noise = param.Number(0.0, bounds=(0.0, 1.0), step=0.01)
    seed = param.Integer(0, bounds=(0, 999_999))
    denoise = param.Boolean(False, label="Smooth measured cells too")
    order: Any = param.Selector(default=2, objects=[0, 1, 2])
    theta = param.Number(1.0, bounds=(0, None), inclusive_bounds=(False, True))
    cell = param.Integer(0, doc="The flat index of the cell whose kernel is shown.")
    wants_sweeps = param.Boolean(False)

    subject = param.Parameter(None)
    case = param.Parameter(None)
    estimates = param.Parameter({}, doc="An Estimate for each method that has one yet.")
    curves = param.Parameter({}, doc='The RMSE over `case.thetas`, by ("held-out" or "truth", order).')
    sweeps = param.Parameter((), doc="The points of `Case.sweep` so far.")
    kernel = param.Parameter(None)
    busy = param.String("")
    message = param.String("")

    def __init__(self, data: Data = None) -> None:
        super().__init__()
        self.lanes = Lanes(lambda: None, self._failed)
        self.library = Library(data, self._open, self._subject_ready)
        self._quiet = False  # while the state itself sets a choice
        self._follows_best = True
        self._started: Subject | None = None  # the one for which θ and the cell have been given a start
        self._sweeps_for: tuple[Case, int] | None = None
        self._scored: tuple[tuple[Estimate, ...], np.ndarray, dict[str, dict[str, float]]] | None = None
        self.library.open()

    def deliver(self) -> None:
        self.lanes.deliver()
        self._show_progress()

    def settle(self) -> State:
        """Wait until all work is done and delivered."""
        while self.lanes.wait():
            self.deliver()
        return self

    def close(self) -> None:
        self.lanes.drop()
        self.library.close()

    @property
    def best_theta(self) -> float | None:
        """The θ with the least error on held-out samples. The truth has no say."""
        rmse = self.curves.get(("held-out", self.order))
        return None if rmse is None or np.isnan(rmse).all() else rounded(self.case.thetas[np.nanargmin(rmse)])

    def go_to_best(self) -> None:
        """Move θ to the minimum, and keep it there as the samples change, until it is next set."""
        self._follows_best = True
        if self.best_theta not in (None, self.theta):
            self._set(theta=self.best_theta)
            self._rebuild()

    def release(self) -> None:
        """The slider was let go."""
        if self.case and self.case.step > 1 and self.theta != self._sharp_theta():
            self._sharpen(rest=0)

    def scores(self) -> tuple[dict[str, dict[str, float]], int]:
        """Each finished method's measures, on the cells that no rival leaves empty; and the count of those cells."""
        if self.case is None:
            return {}, 0
        others = {name: one for name, one in self.estimates.items() if name != "paper"}
        if self._scored is None or self._scored[0] != tuple(others.values()):
            cells = self.case.common_cells(list(others.values()))
            rows = {name: self.case.scores(one, cells) for name, one in others.items()}
            self._scored = tuple(others.values()), cells, rows
        _, cells, rows = self._scored
        paper = self.estimates.get("paper")
        return {**rows, "paper": self.case.scores(paper, cells)} if paper and paper.step == 1 else rows, cells.size

    @contextmanager
    def _quietly(self) -> Iterator[None]:
        self._quiet = True
        try:
            yield
        finally:
            self._quiet = False

    def _set(self, **choices: Any) -> None:
        with self._quietly():
            self.param.update(**choices)

    def _submit(self, lane: str, job: Job) -> None:
        self.lanes.submit(lane, job)
        self._show_progress()

    def _show_progress(self) -> None:
        self.busy = next(iter(self.lanes.labels), "")

    def _failed(self, job: Job, error: Exception) -> None:
        if job.kind == "case":
            self._clear(None)
        if isinstance(error, ValueError | OSError):
            self.message = str(error)
        else:
            log.error("%s failed", job.kind, exc_info=error)
            self.message = f"This could not be done ({type(error).__name__}). The server's log has the details."
        if job.kind == "open":
            self.library.refused(self.message)
        elif job.kind == "subject":
            self._set(variable=self.subject.name)

    def _open(self, job: Job) -> None:
        self.lanes.drop("open", "subject")
        self._submit("main", job)

    @param.depends("variable", watch=True)
    def _load_subject(self) -> None:
        if not self._quiet and (old := self.subject):
            self.lanes.drop("subject")
            work = partial(Subject, old.source, old.whole, self.variable)
            self._submit("main", Job("subject", work, self._subject_ready, "Reading the variable"))

    def _subject_ready(self, subject: Subject) -> None:
        self.lanes.drop(but=("open",))
        self._clear(None)
        self._follows_best = True
        with self._quietly():
            self.param.variable.objects = subject.variables
            self.param.mask.objects = [NO_MASK, *subject.masks, OBSERVED]
        position = dict.fromkeys(subject.sizes, 0)
        self._set(subject=subject, variable=subject.name, position=position, **subject.first_choices)
        self._load_case()

    @param.depends(*_CHOICES, watch=True)
    def _load_case(self) -> None:
        if self._quiet or self.subject is None:
            return
        position = {**dict.fromkeys(self.subject.sizes, 0), **self.position}
        choices = Choices(self.mask, position, round(self.frac, 4), round(self.noise, 4), self.seed, self.denoise)
        self._submit("main", Job("case", partial(Case, self.subject, choices), self._case_ready, "Sampling"))

    def _clear(self, case: Case | None) -> None:
        self.lanes.drop(but=_LOADING)
        self._scored = None
        self.param.update(case=case, estimates={}, curves={}, sweeps=(), kernel=None)

    def _case_ready(self, case: Case) -> None:
        if case.subject is not self._started:
            self._started = case.subject
            self._set(theta=rounded(case.d_typ**2 / 2), cell=case.first_cell())
        self._set(theta=rounded(np.clip(self.theta, case.thetas[0], case.thetas[-1])))
        if not case.is_inside(self.cell):
            self._set(cell=case.first_cell())
        self.message = ""
        self._clear(case)
        self._rebuild(PAUSE_SECONDS)
        self._trace("held-out", self.order, PAUSE_SECONDS)
        for name in RIVALS:
            work = partial(case.rival, name)
            self._submit(BACKGROUND, Job(name, work, partial(self._estimate_ready, name), f"Running {name.title()}"))
        work = partial(case.ours, "auto")
        self._submit(BACKGROUND, Job("auto", work, partial(self._estimate_ready, "auto"), "Tuning auto"))
        for against in ("held-out", "truth") if case.has_truth else ("held-out",):
            for order in (2, 1, 0):
                if (against, order) != ("held-out", self.order):
                    self._trace(against, order)
        self._sweep()

    def _trace(self, against: str, order: int, delay: float = 0.0) -> None:
        def done(progress: tuple[np.ndarray, float]) -> None:
            rmse, share = progress
            if self.case.step > 1:  # slow enough to be worth watching
                job.label = f"{label} ({share:.0%})"
            if self.case.step > 1 or share == 1:
                self.curves = {**self.curves, (against, order): rmse}
            if share == 1 and self._follows_best:
                self.go_to_best()

        label = f"Tracing the landscape: order {order}, {against}"
        job = Job(f"{against} {order}", partial(self.case.curve, against, order), done, label, delay)
        self._submit(BACKGROUND, job)

    @param.depends("theta", watch=True)
    def _theta_changed(self) -> None:
        if not self._quiet:
            self._follows_best = False
            self.lanes.hold_background(4 * PAUSE_SECONDS)
            self._rebuild(REST_SECONDS)

    @param.depends("order", watch=True)
    def _order_changed(self) -> None:
        if self._follows_best and self.best_theta:
            self._set(theta=self.best_theta)
        self._rebuild()

    def _rebuild(self, rest: float = 0.0) -> None:
        if self.case is None:
            return
        self.lanes.drop("kernel")
        done: Callable[[Estimate], None] = partial(self._estimate_ready, "paper")
        if self.case.step == 1:
            label = "" if "paper" in self.estimates else "Rebuilding (the first run compiles)"
            self._submit("quick", Job("paper", partial(self.case.ours, "paper", self.theta, self.order), done, label))
        else:
            self._submit("quick", Job("preview", partial(self.case.preview, self.theta, self.order), done))
            self._sharpen(rest)

    def _sharp_theta(self) -> float | None:
        paper = self.estimates.get("paper")
        return paper.theta if paper and paper.step == 1 else None

    def _sharpen(self, rest: float) -> None:
        def done(estimate: Estimate) -> None:
            self.lanes.drop("preview")
            self._estimate_ready("paper", estimate)

        self.lanes.drop("paper")
        work = partial(self.case.ours, "paper", self.theta, self.order)
        self._submit("sharp", Job("paper", work, done, "Sharpening", rest))

    def _estimate_ready(self, method: str, estimate: Estimate) -> None:
        self.estimates = {**self.estimates, method: estimate}
        if estimate.step == 1 and estimate.theta == self.theta:
            self._inspect()

    @param.depends("cell", watch=True)
    def _inspect(self) -> None:
        if self.case is None or self._quiet:
            return
        self.lanes.drop("kernel")
        work = partial(neighbourhood, self.case, self.cell, self.theta, self.order)
        self._submit("kernel", Job("kernel", work, partial(setattr, self, "kernel"), delay=PAUSE_SECONDS))

    @param.depends("wants_sweeps", "order", watch=True)
    def _sweep(self) -> None:
        if not self.wants_sweeps or self.case is None or self._sweeps_for == (self.case, self.order):
            return

        def done(point: tuple[Any, ...]) -> None:
            self.sweeps = (*self.sweeps, point)
            job.label = f"Sweeping: {len(self.sweeps)} of {sum(map(len, SWEEPS.values()))} done"

        self.lanes.drop("sweeps")
        self._sweeps_for, self.sweeps = (self.case, self.order), ()
        job = Job("sweeps", partial(self.case.sweep, self.order), done, "Sweeping")
        self._submit(BACKGROUND, job)
