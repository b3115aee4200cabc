"""One visitor's state: what they chose, what has been worked out, and which work follows from each change."""

from __future__ import annotations

import math
import time
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import param

from kbr_grid.dashboard.data.masks import NO_MASK, OBSERVED
from kbr_grid.dashboard.data.sources import Source
from kbr_grid.dashboard.data.subject import Subject
from kbr_grid.dashboard.messages import message_of
from kbr_grid.dashboard.server.workers import Task, Workers
from kbr_grid.dashboard.state.case import SWEEPS, Case, Estimate
from kbr_grid.dashboard.state.curves import HELD_OUT, TRUTH, Curve, traced
from kbr_grid.dashboard.state.library import Library
from kbr_grid.dashboard.state.neighbourhood import neighbourhood
from kbr_grid.dashboard.state.scoreboard import Scoreboard
from kbr_grid.dashboard.state.stack import Choices, Series
from kbr_grid.methods.triangulation import RIVALS
from kbr_grid.plot.colours import METHOD_NAMES

REST_SECONDS = 0.3  # a preview sharpens when the slider is released, or has rested this long
PAUSE_SECONDS = 0.1  # work that can wait starts only when a drag has paused this long
STEP_SECONDS = 0.4  # each step of a series that is played stays at least this long

SERIES_TASKS = ("series", "series trial")
_OF_AN_EXPERIMENT = ("frac", "noise", "seed")
_OPTIONS = ("denoise", "low", "high", "max_distance", "along", "covariates", "robust", "barrier")
_OUTLIVING_A_CASE = ("open", "subject", "case", "download", "picture", *SERIES_TASKS)


def rounded(theta: float) -> float:
    """θ to three digits, so that what is shown and copied is what was used."""
    return float(f"{theta:.3g}")


def number_or_none(value: float | None) -> float | None:
    """An input that was cleared gives NaN."""
    return None if value is None or math.isnan(value) else float(value)


class State(param.Parameterized):
    """Set the choices, and watch the results. These arrive through `deliver`, or all at once through `settle`."""

    variable: Any = param.Selector(objects=[], check_on_set=False)
    mask: Any = param.Selector(default=NO_MASK, objects=[NO_MASK], check_on_set=False)
    position = param.Dict({}, doc="The index along each dim that is not horizontal.")
    frac = param.Number(0.25, bounds=(0.01, 1.0), step=0.01, label="frac")
    noise = param.Number(0.0, bounds=(0.0, 1.0), step=0.01, label="noise")
    seed = param.Integer(0, bounds=(0, 999_999), label="seed")
    denoise = param.Boolean(False, label="denoise")
    low: Any = param.Number(None, label="bounds: low")
    high: Any = param.Number(None, label="bounds: high")
    max_distance: Any = param.Number(None, label="max_distance")
    along: Any = param.Selector(default=None, objects={"None": None}, check_on_set=False, label="along")
    covariates: Any = param.Selector(default=None, objects={"None": None}, check_on_set=False, label="covariates")
    robust = param.Boolean(False, label="robust")
    barrier = param.Boolean(False, label="barrier")
    order: Any = param.Selector(default=2, objects=[0, 1, 2])
    theta = param.Number(1.0, bounds=(0, None), inclusive_bounds=(False, True))
    cell = param.Integer(0, doc="The flat index of the cell whose kernel and time series are shown.")
    wants_sweeps = param.Boolean(False)
    wants_series = param.Boolean(False)
    playing = param.Parameter(None, doc="The dim whose steps are being played.")

    subject = param.Parameter(None)
    case = param.Parameter(None)
    estimates = param.Parameter({}, doc="An Estimate for each method that has one yet.")
    curves = param.Parameter({}, doc="A Curve over `case.thetas`, by (HELD_OUT or TRUTH, order).")
    sweeps = param.Parameter((), doc="The points of `Case.sweep` so far.")
    series = param.Parameter(None, doc="The Series of the case, once it is rebuilt.")
    kernel = param.Parameter(None)
    busy = param.String("")
    message = param.String("")
    warnings = param.Dict({}, doc="What the work has warned of, each with whether it holds for other slices too.")
    delivered = param.Integer(0, doc="Counts the deliveries, for a pane that shows a task's progress.")

    def __init__(self, source: Source | None = None) -> None:
        super().__init__()
        self.workers = Workers(lambda: None, self._failed, self._warned)
        self.library = Library(source, self._open, self._subject_ready)
        self._quiet = False  # while the state itself sets a choice
        self._follows_best = True
        self._started: Subject | None = None  # the one for which θ has been given a start
        self._series: Series | None = None  # the latest, which may serve the next slice too
        self._series_begun: Series | None = None
        self._sweeps_for: tuple[Case, int] | None = None
        self._board: tuple[tuple[object, ...], Scoreboard] | None = None
        self._full_board: tuple[tuple[object, ...], Scoreboard] | None = None
        self.library.open()

    def deliver(self) -> None:
        self.workers.deliver()
        self._show_progress()
        self.delivered += 1

    def settle(self, but: tuple[str, ...] = ()) -> State:
        """Wait until all work, `but` for these kinds, is done and delivered."""
        while self.workers.wait(but):
            self.deliver()
        return self

    def begin(self, seconds: float) -> None:
        """Wait up to this long for the first samples, so that the methods run while the browser loads the page."""
        deadline = time.monotonic() + seconds
        while self.case is None and self.workers.wait(timeout=max(deadline - time.monotonic(), 0)):
            self.deliver()

    def close(self) -> None:
        self.workers.drop()
        self.library.close()

    @property
    def choices(self) -> Choices:
        return Choices(
            mask=self.mask,
            position={**dict.fromkeys(self.subject.sizes, 0), **self.position},
            frac=round(self.frac, 4),
            noise=round(self.noise, 4),
            seed=self.seed or 0,
            denoise=self.denoise,
            bounds=(number_or_none(self.low), number_or_none(self.high)),
            max_distance=number_or_none(self.max_distance),
            along=self.along,
            covariates=self.covariates,
            robust=self.robust,
            barrier=self.barrier,
        )

    @property
    def best_theta(self) -> float | None:
        """The θ with the least error on held-out samples. The truth has no say."""
        curve = self.curves.get((HELD_OUT, self.order))
        if curve is None or np.isnan(curve.rmse).all():
            return None
        return rounded(self.case.thetas[np.nanargmin(curve.rmse)])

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

    def step(self, dim: Hashable, by: int) -> None:
        self.position = {**self.position, dim: (self.position[dim] + by) % self.subject.sizes[dim]}

    def scoreboard(self) -> Scoreboard | None:
        """The scores of the methods that are done."""
        if self.case is None:
            return None
        scored = {name: one for name, one in self.estimates.items() if one.trial is not None}
        paper = scored.pop("paper", None)
        others = scored or ({"paper": paper} if paper else {})
        key = (self.case, *others.values())
        if self._board is None or self._board[0] != key:
            self._board = key, Scoreboard.of(self.case, others)
        if paper is None:
            return self._board[1]
        if self._full_board is None or self._full_board[0] != (*key, paper):
            self._full_board = (*key, paper), self._board[1].with_paper(self.case, paper)
        return self._full_board[1]

    def submit(self, worker: str, task: Task) -> None:
        self.workers.submit(worker, task)
        self._show_progress()

    def cancel(self, kind: str) -> None:
        self.workers.drop(kind)
        self._show_progress()
        self.delivered += 1

    @contextmanager
    def _quietly(self) -> Iterator[None]:
        before, self._quiet = self._quiet, True
        try:
            yield
        finally:
            self._quiet = before

    def _set(self, **choices: Any) -> None:
        with self._quietly():
            self.param.update(**choices)

    def _show_progress(self) -> None:
        labelled = (task for task in self.workers.tasks if task.label)
        task = min(labelled, key=lambda task: task.kind != "download", default=None)
        self.busy = "" if task is None else task.label + ("" if task.share is None else f" ({task.share:.0%})")

    def _failed(self, task: Task, error: Exception) -> None:
        if task.kind in ("case", "play"):
            self._set(playing=None)
            self._clear(None)
        self.message = message_of(error)
        if task.kind == "open":
            self.library.refused(error)
        elif task.kind == "subject":
            self._set(variable=self.subject.name)

    def _warned(self, task: Task) -> None:
        new = dict.fromkeys(task.warnings, task.kind in ("open", "subject"))
        if not new.keys() <= self.warnings.keys():
            self.warnings = new | self.warnings

    def _open(self, task: Task) -> None:
        self.workers.drop("open", "subject")
        self.submit("main", task)

    @param.depends("variable", watch=True)
    def _load_subject(self) -> None:
        if not self._quiet and (old := self.subject):
            self.workers.drop("subject")
            work = partial(Subject, old.source, old.opened, self.variable)
            self.submit("main", Task("subject", work, self._subject_ready, "Reading the variable"))

    def _kept_for(self, subject: Subject) -> dict[str, Any]:
        """The choices that still hold for another variable of the same dataset."""
        old = self.subject
        kept = {name: getattr(self, name) for name in ("seed", "denoise", "robust", "max_distance")}
        kept["position"] = {dim: self.position.get(dim, 0) for dim in subject.sizes}
        if self.mask in (NO_MASK, OBSERVED, *subject.masks):
            kept |= {"mask": self.mask, "barrier": self.barrier}
        for name, offered in (("along", subject.step_dims), ("covariates", subject.covariates)):
            if getattr(self, name) in (None, *offered) and getattr(self, name) != old.first_choices.get(name):
                kept[name] = getattr(self, name)
        if subject.is_complete == old.is_complete:
            kept |= {"frac": self.frac, "noise": self.noise}
        return kept

    def _subject_ready(self, subject: Subject) -> None:
        is_same_dataset = self.subject is not None and self.subject.opened is subject.opened
        self.workers.drop(but=("open", "download") if is_same_dataset else ("open",))
        self._series = self._series_begun = None
        self.warnings = self.warnings if is_same_dataset else {}
        self._set(playing=None)
        self._clear(None)
        self._follows_best = True
        choices = {name: self.param[name].default for name in (*_OF_AN_EXPERIMENT, *_OPTIONS)}
        choices |= subject.first_choices
        if is_same_dataset:
            choices |= self._kept_for(subject)
        if not (is_same_dataset and subject.grid.shape == self.subject.grid.shape):
            choices["cell"] = -1
        with self._quietly():
            self.param.variable.objects = subject.variables
            self.param.mask.objects = [NO_MASK, *([] if subject.opened.stations else [*subject.masks, OBSERVED])]
            self.param.along.objects = {"None: each step alone": None, **{str(dim): dim for dim in subject.step_dims}}
            self.param.covariates.objects = {"None": None, **{str(name): name for name in subject.covariates}}
        self._set(subject=subject, variable=subject.name, **choices)
        self._load_case()

    @param.depends("mask", "position", *_OF_AN_EXPERIMENT, *_OPTIONS, watch=True)
    def _load_case(self) -> None:
        if self._quiet or self.subject is None:
            return
        self._set(playing=None)
        self.workers.drop("play")
        work = partial(Case, self.subject, self.choices, self._series)
        self.submit("main", Task("case", work, self._case_ready, "Sampling"))

    def _clear(self, case: Case | None, estimates: dict[str, Estimate] | None = None) -> None:
        self.workers.drop(but=_OUTLIVING_A_CASE)
        series = case.series if case and case.series and case.series.rebuilt else None
        self.param.update(case=case, estimates=estimates or {}, curves={}, sweeps=(), kernel=None, series=series)

    def _begin(self, case: Case, estimates: dict[str, Estimate]) -> None:
        if case.subject is not self._started:
            self._started = case.subject
            self._set(theta=rounded(case.d_typ**2 / 2))
        if not case.is_empty:
            self._set(theta=rounded(np.clip(self.theta, case.thetas[0], case.thetas[-1])))
        cell = self.cell if self.cell >= 0 and case.is_inside(self.cell) else case.first_cell()
        self.param.update(message="", warnings={words: True for words, stays in self.warnings.items() if stays})
        if case.series is not self._series:
            self.workers.drop(*SERIES_TASKS)
            self._series = case.series
        along = case.along()
        self._clear(case, estimates | ({"auto": along} if along else {}))
        self._set(cell=cell)

    def _case_ready(self, case: Case) -> None:
        self._begin(case, {})
        self._rebuild(PAUSE_SECONDS)
        self.submit("auto", Task("auto", case.auto, partial(self._estimate_ready, case.alone), "Fitting auto"))
        self._rebuild_series()
        self._trace(HELD_OUT, self.order, PAUSE_SECONDS)
        for name in RIVALS:
            done = partial(self._estimate_ready, name)
            self.submit("background", Task(name, partial(case.rival, name), done, f"Running {METHOD_NAMES[name]}"))
        self._trace_the_others()

    @param.depends("playing", watch=True)
    def _play(self) -> None:
        if self._quiet or self.subject is None:
            return
        self.workers.drop("play")
        if self.playing is not None:
            self.workers.drop(but=tuple(kind for kind in _OUTLIVING_A_CASE if kind != "case"))
            self._play_next(0.0)
        else:
            self._load_case()

    def _play_next(self, delay: float) -> None:
        """All the maps of the next step are made first, and then shown together."""
        dim, subject, series, paper = self.playing, self.subject, self._series, (self.theta, self.order)
        position = {**self.position, dim: (self.position[dim] + 1) % subject.sizes[dim]}
        choices = replace(self.choices, position=position)

        def work() -> tuple[Case, dict[str, Estimate]] | None:
            try:
                case = Case(subject, choices, series)
            except ValueError:  # an empty step is shown as such, and does not stop the play
                return None
            estimates = {"paper": case.paper(*paper), **{name: case.rival(name) for name in RIVALS}}
            return case, estimates | ({} if case.along() else {case.alone: next(case.auto())})

        def done(step: tuple[Case, dict[str, Estimate]] | None) -> None:
            self._set(position=position)
            if step:
                self._begin(*step)
            else:
                self._clear(None)
            if position[dim] == subject.sizes[dim] - 1:
                self._load_case()
            else:
                self._rebuild_series()
                self._play_next(STEP_SECONDS)

        self.submit("main", Task("play", work, done, "Playing", delay))

    @param.depends("wants_series", watch=True)
    def _rebuild_series(self) -> None:
        case, series = self.case, self._series
        if not (case and series) or series is self._series_begun or not (case.uses_along or self.wants_series):
            return

        def done(_: None) -> None:
            if self.case and self.case.series is series:
                self.series = series
                if along := self.case.along():
                    self._estimate_ready("auto", along)

        self._series_begun = series
        label = f"Filling {len(series.steps)} steps" + (" with along" if case.uses_along else "")
        self.submit("series", Task("series", series.rebuild, done, label, reports=True))
        if case.uses_along and not case.has_truth:
            self.submit("series", Task("series trial", series.validate, done, "Scoring along", reports=True))

    def _trace_the_others(self) -> None:
        others = [order for order in (2, 1, 0) if order != self.order]
        for order in (self.order, *others) if self.case.has_truth else ():
            self._trace(TRUTH, order)
        for order in others:
            self._trace(HELD_OUT, order)
        self._sweep()

    def _trace(self, against: str, order: int, delay: float = 0.0) -> None:
        def done(curve: Curve) -> None:
            if self.case.step > 1:  # slow enough to be worth watching
                task.share = curve.done / len(curve.squared)
            if self.case.step > 1 or curve.is_whole:
                self.curves = {**self.curves, (against, order): curve}
            if curve.is_whole and self._follows_best:
                self.go_to_best()

        if not self.case.is_empty:
            label = f"Tracing the landscape: order {order}, {against}"
            task = Task(f"{against} {order}", partial(traced, self.case, against, order), done, label, delay)
            self.submit("background", task)

    @param.depends("theta", watch=True)
    def _theta_changed(self) -> None:
        if not self._quiet:
            self._follows_best = False
            self.workers.pause(4 * PAUSE_SECONDS)
            self._rebuild(REST_SECONDS)

    @param.depends("order", watch=True)
    def _order_changed(self) -> None:
        if self._follows_best and self.best_theta:
            self._set(theta=self.best_theta)
        self._rebuild()

    def _rebuild(self, rest: float = 0.0) -> None:
        if self.case is None:
            return
        self.workers.drop("kernel")
        done = partial(self._estimate_ready, "paper")
        if self.case.step == 1:
            label = "" if "paper" in self.estimates else "Rebuilding (the first run compiles)"
            self.submit("quick", Task("paper", partial(self.case.paper, self.theta, self.order), done, label))
        else:
            self.submit("quick", Task("preview", partial(self.case.preview, self.theta, self.order), done))
            self._sharpen(rest)

    def _sharp_theta(self) -> float | None:
        paper = self.estimates.get("paper")
        return paper.theta if paper and paper.step == 1 else None

    def _sharpen(self, rest: float) -> None:
        def done(estimate: Estimate) -> None:
            self.workers.drop("preview")
            self._estimate_ready("paper", estimate)

        self.workers.drop("paper")
        self.submit("sharp", Task("paper", partial(self.case.paper, self.theta, self.order), done, "Sharpening", rest))

    def _estimate_ready(self, method: str, estimate: Estimate) -> None:
        self.estimates = {**self.estimates, method: estimate}
        if estimate.step == 1 and estimate.theta == self.theta:
            self._inspect()

    @param.depends("cell", watch=True)
    def _inspect(self) -> None:
        if self.case is None or self._quiet or self.case.is_empty:
            return
        self.workers.drop("kernel")
        work = partial(neighbourhood, self.case, self.cell, self.theta, self.order)
        self.submit("kernel", Task("kernel", work, partial(setattr, self, "kernel"), delay=PAUSE_SECONDS))

    @param.depends("wants_sweeps", "order", watch=True)
    def _sweep(self) -> None:
        if not self.wants_sweeps or self.case is None or self._sweeps_for == (self.case, self.order):
            return

        def done(point: tuple[Any, ...]) -> None:
            self.sweeps = (*self.sweeps, point)
            task.share = len(self.sweeps) / sum(map(len, SWEEPS.values()))

        self.workers.drop("sweeps")
        self._sweeps_for = (self.case, self.order)
        self.sweeps = ()
        task = Task("sweeps", partial(self.case.sweep, self.order), done, "Sweeping")
        self.submit("background", task)
