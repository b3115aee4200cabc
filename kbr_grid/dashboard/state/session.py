"""One visitor's session: the data that is open, and the work that follows from each change of a control."""

from __future__ import annotations

import logging
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import param

from kbr_grid.dashboard.data.masks import NO_MASK, OBSERVED
from kbr_grid.dashboard.data.quantity import Quantity
from kbr_grid.dashboard.data.sources import Source
from kbr_grid.dashboard.messages import message_of
from kbr_grid.dashboard.server.upload import Upload
from kbr_grid.dashboard.server.workers import Task, Workers
from kbr_grid.dashboard.state import address
from kbr_grid.dashboard.state.catalog import Catalog
from kbr_grid.dashboard.state.comparison import SWEEPS, Comparison, Estimate
from kbr_grid.dashboard.state.controls import COMPARISON, EXPERIMENT, OPTIONS, OUTPUT, RESULT, Controls
from kbr_grid.dashboard.state.curves import HELD_OUT, TRUTH, Curve, trace_curve
from kbr_grid.dashboard.state.export import Request
from kbr_grid.dashboard.state.neighbourhood import find_neighbourhood
from kbr_grid.dashboard.state.results import KINDS, Results
from kbr_grid.dashboard.state.scoreboard import Scoreboard
from kbr_grid.dashboard.state.slice_stack import Series
from kbr_grid.methods.triangulation import RIVALS
from kbr_grid.plot.colours import METHOD_NAMES

REST_SECONDS = 0.3
"""A preview is sharpened when the slider is released, or has rested for this long."""
PAUSE_SECONDS = 0.1
"""Work that can wait starts only when a drag has paused for this long."""
STEP_SECONDS = 0.4
"""Play shows each step for at least this long."""

SERIES_TASKS = ("series", "series validation")
_LONG_LIVED_TASKS = ("open", "quantity", "comparison", "download", "picture", *SERIES_TASKS)
"""These tasks go on when the comparison moves to other samples."""
_SLICE_TASKS = ("comparison", "play", *KINDS)
"""An error in one of these tasks concerns the present settings only, and is cleared when they change."""

log = logging.getLogger(__name__)


def rounded(theta: float) -> float:
    """Round θ to three digits, so that the value that is shown and copied is the one that was used."""
    return float(f"{theta:.3g}")


class State(Controls):
    """Set the controls, and watch the results. Results arrive through `deliver`, or all at once through `settle`.

    This class runs the comparison of methods. `results` computes the maps of the result.
    """

    cell = param.Integer(0, doc="The flat index of the cell whose kernel and time series the comparison shows.")
    wants_sweeps = param.Boolean(False)
    wants_series = param.Boolean(False)
    playing = param.Parameter(None, doc="The dim whose steps are being played.")

    comparison = param.Parameter(None)
    estimates = param.Parameter({}, doc="An Estimate for each method that has one yet.")
    curves = param.Parameter({}, doc="A Curve over `comparison.thetas`, by (HELD_OUT or TRUTH, order).")
    sweeps = param.Parameter((), doc="The points of `Comparison.sweep` so far.")
    series = param.Parameter(None, doc="The Series of the comparison, once it is filled.")
    kernel = param.Parameter(None)
    busy = param.String("")
    compiling = param.String("", doc="The notice that kernels are being compiled. It stays until the work is done.")
    message = param.String("", doc="The latest error.")
    refusals = param.Dict({}, doc="For each input whose text cannot be used, the reason.")
    warnings = param.Dict({}, doc="The warnings so far, each with whether it holds for other slices too.")
    opened = param.Event(doc="Fires when a variable has its first settings, before any work on it starts.")
    delivered = param.Integer(0, doc="Counts the deliveries, for a pane that shows a task's progress.")

    def __init__(self, source: Source | None = None, query: Mapping[str, str] | None = None, visitor: str = "") -> None:
        """`query` is that of the page's address, and `visitor` identifies the browser."""
        super().__init__()
        self.workers = Workers(lambda: None, self._failed, self._warned)
        self.catalog = Catalog(source, visitor, self._open, self._quantity_ready)
        self.results = Results(self, self.submit, self.workers.drop)
        self.results.param.watch(self._play_result, "runs")
        self.restoring: Mapping[str, str] = {}
        """The query that is being restored. It is set only while `opened` fires."""
        self._defaults: dict[str, Any] = {}
        self._is_updating = False  # This is set while the state itself changes a control.
        self._transient_message = ""  # An error that ends with the settings that caused it.
        self._follows_best = True
        self._started: Quantity | None = None  # The quantity for which θ has been given its first value.
        self._series: Series | None = None  # The latest series, which may serve the next slice too.
        self._series_begun: Series | None = None
        self._sweeps_for: tuple[Comparison, int] | None = None
        self._board: tuple[tuple[object, ...], Scoreboard] | None = None
        self._full_board: tuple[tuple[object, ...], Scoreboard] | None = None
        self._query = dict(query or {})
        self._open_first()

    def _open_first(self) -> None:
        """Open the data that the address names, or else the first on offer."""
        query = self._query
        source = self.catalog.find(query)
        if "uploading" in query:
            self.message = f'The upload of "{query["uploading"][:120]}" was interrupted. Drop it again.'
        elif source is None and "upload" in query:
            name = query.get("file", "").removesuffix(" (uploaded)")[:120]
            self.message = f'The server no longer has "{name}". Drop it again, and your settings will come back.'
        elif source is None:
            self.message = f'This server has no example called "{query["example"][:60]}".'
        self._query_title = source.title if source else query.get("file")
        self.catalog.open(source, query.get("variable") if source else None)

    def receive(self, upload: Upload) -> None:
        """Open uploaded files, on the variable of an address that is still waiting for its data."""
        self.catalog.receive(upload, self._query.get("variable"))

    @property
    def query(self) -> dict[str, str]:
        """The entries of the page's address that bring back this dataset and these settings."""
        if self.quantity is None:
            return self._query
        entries = self.catalog.address | dict(address.write_settings(self, self._defaults))
        entries |= {} if self.variable == self.quantity.variables[0] else {"variable": str(self.variable)}
        return entries | ({} if self._follows_best else {"theta": address.format_number(self.theta)})

    @property
    def request(self) -> Request | None:
        """The download, which is always what the maps show. It also works while the slice on show is empty."""
        is_paper = self.applies("method") and self.method == "paper"
        if self.quantity is None or (is_paper and self.comparison is None):
            return None
        choices, output = self.choices, replace(self.output, area=self.results.area)
        slices = {} if self.all_slices or not self.quantity.step_dims else choices.position
        paper = (self.theta, self.order) if is_paper else None
        return Request(self.quantity, choices, output, slices, paper, thinned=choices.is_experiment)

    def refuse(self, name: str, reason: str | None) -> None:
        """Record why an input's text cannot be used, or with None that it can."""
        if self.refusals.get(name) != reason:
            others = {key: value for key, value in self.refusals.items() if key != name}
            self.refusals = others | ({name: reason} if reason else {})

    def report_failure(self, error: BaseException) -> None:
        """Show on the page that a callback failed, and log the traceback."""
        log.error("A callback of the dashboard failed", exc_info=error)
        self.message = (
            f"The page failed to update ({type(error).__name__}), so it may not match the controls. Reload it: your "
            "settings are kept. The server's log has the details."
        )

    def guard(self, callback: Callable[[Any], None]) -> Callable[[Any], None]:
        """Wrap the callback of a Bokeh event, which Panel's exception handler does not cover."""

        def guarded(event: Any) -> None:
            try:
                callback(event)
            except Exception as error:
                self.report_failure(error)

        return guarded

    def deliver(self) -> None:
        """Apply the results that the workers have finished. Call this on the page's thread."""
        self.workers.deliver()
        if not self.workers.has("download"):
            self.catalog.release_retired()
        self._show_progress()
        self.delivered += 1

    def settle(self, but: tuple[str, ...] = ()) -> State:
        """Wait until all work, `but` for these kinds, is done and delivered."""
        while self.workers.wait(but):
            self.deliver()
        return self

    def close(self) -> None:
        self.workers.drop()
        self.catalog.close()

    @property
    def best_theta(self) -> float | None:
        """The θ with the least error on held-out samples. The truth is not used to choose it."""
        curve = self.curves.get((HELD_OUT, self.order))
        if curve is None or np.isnan(curve.rmse).all():
            return None
        return rounded(self.comparison.thetas[np.nanargmin(curve.rmse)])

    def go_to_best(self) -> None:
        """Move θ to the minimum, and keep it there as the samples change, until it is next set."""
        self._follows_best = True
        if self.best_theta not in (None, self.theta):
            self._set(theta=self.best_theta)
            self._start_paper()

    def release(self) -> None:
        """Sharpen a preview at once, because the slider was released."""
        if self.comparison and self.comparison.step > 1 and self.theta != self._sharp_theta():
            self._sharpen(rest=0)

    def step(self, dim: Hashable, by: int) -> None:
        """Move along a dim by some steps, and wrap around at its ends."""
        self.position = {**self.position, dim: (self.position[dim] + by) % self.quantity.sizes[dim]}

    def scoreboard(self) -> Scoreboard | None:
        """Score the methods that are done. Only the paper's row is computed again when θ changes."""
        if self.comparison is None:
            return None
        scored = {name: one for name, one in self.estimates.items() if one.validation is not None}
        paper = scored.pop("paper", None)
        others = scored or ({"paper": paper} if paper else {})
        key = (self.comparison, *others.values())
        if self._board is None or self._board[0] != key:
            self._board = key, Scoreboard.of(self.comparison, others)
        if paper is None:
            return self._board[1]
        if self._full_board is None or self._full_board[0] != (*key, paper):
            self._full_board = (*key, paper), self._board[1].with_paper(self.comparison, paper)
        return self._full_board[1]

    def submit(self, worker: str, task: Task) -> None:
        self.workers.submit(worker, task)
        self._show_progress()

    def cancel(self, kind: str) -> None:
        self.workers.drop(kind)
        self._show_progress()
        self.delivered += 1

    @contextmanager
    def _without_callbacks(self) -> Iterator[None]:
        before, self._is_updating = self._is_updating, True
        try:
            yield
        finally:
            self._is_updating = before

    def _set(self, **choices: Any) -> None:
        with self._without_callbacks():
            self.param.update(**choices)

    def _show_progress(self) -> None:
        labelled = (task for task in self.workers.tasks if task.label)
        task = min(labelled, key=lambda task: task.kind != "download", default=None)
        self.busy = "" if task is None else task.label + ("" if task.progress is None else f" ({task.progress:.0%})")
        notices = (task.compiling for task in self.workers.tasks if task.compiling)
        self.compiling = (self.compiling or next(notices, "")) if self.workers.tasks else ""

    def _failed(self, task: Task, error: Exception) -> None:
        """Show a task's error, and go back to the last state that worked."""
        if task.kind in _SLICE_TASKS:
            self._set(playing=None)
        if task.kind in ("comparison", "play"):
            self._clear(None)
        self.message = message_of(error, asking=task.kind == "open")
        self._transient_message = self.message if task.kind in _SLICE_TASKS else ""
        if task.kind == "open":
            self.catalog.refused(error)
        elif task.kind == "quantity":
            self._set(variable=self.quantity.name)

    def _clear_transient_messages(self) -> None:
        self.message = "" if self.message == self._transient_message else self.message
        self.warnings = {words: True for words, stays in self.warnings.items() if stays}

    def _warned(self, task: Task) -> None:
        new = dict.fromkeys(task.warnings, task.kind in ("open", "quantity"))
        if not new.keys() <= self.warnings.keys():
            self.warnings = new | self.warnings

    def _open(self, task: Task) -> None:
        self.workers.drop("open", "quantity")
        self.submit("main", task)

    @param.depends("variable", watch=True)
    def _load_quantity(self) -> None:
        if not self._is_updating and (old := self.quantity):
            self.workers.drop("quantity")
            work = partial(Quantity, old.source, old.opened, self.variable)
            self.submit("main", Task("quantity", work, self._quantity_ready, "Reading the variable"))

    def _carry_over(self, old: Quantity, quantity: Quantity, settings: Mapping[str, Any]) -> dict[str, Any]:
        """Collect the settings that still hold for another variable of the same data, or for its new target."""
        kept = {name: settings[name] for name in ("seed", "denoise", "robust", "max_distance", "causal", "order")}
        kept["position"] = {dim: settings["position"].get(dim, 0) for dim in quantity.sizes}
        if settings["mask"] in (NO_MASK, OBSERVED, *quantity.masks):
            kept |= {"mask": settings["mask"], "barrier": settings["barrier"]}
        for name in ("along", "covariates", "vectors"):
            if settings[name] in self.param[name].objects and settings[name] != self._defaults[name]:
                kept[name] = settings[name]
        if quantity.is_complete == old.is_complete:
            kept |= {"frac": settings["frac"], "noise": settings["noise"]}
        if quantity.opened is old.opened:
            kept |= {name: settings[name] for name in ("mode", "method", "all_slices", "point", *OUTPUT)}
            kept["vectors"] = (
                kept["vectors"] if kept["vectors"] in quantity.pairs else quantity.default_settings["vectors"]
            )
        return kept

    def _quantity_ready(self, quantity: Quantity) -> None:
        """Show a newly opened variable, with its default, carried-over or restored settings."""
        old = self.quantity
        is_same_dataset = old is not None and old.opened is quantity.opened
        gains_target = old is not None and quantity.source.without_target in (
            old.source,
            old.source.without_target or old,
        )
        self.workers.drop(but=("open", "download"))
        self._series = self._series_begun = None
        self._set(playing=None, quantity=None)
        self._clear(None)
        self.results.reset()
        self._follows_best = True
        self._clear_transient_messages()
        self.param.update(refusals={}, warnings=self.warnings if is_same_dataset else {})
        self.message = "" if old and not is_same_dataset else self.message
        defaults = self.defaults_for(quantity)
        with self._without_callbacks():
            settings = self.param.values()
            self.offer(quantity)
            kept = self._carry_over(old, quantity, settings) if old and (is_same_dataset or gains_target) else {}
            self._defaults = defaults
            self.param.update(quantity=quantity, variable=quantity.name, cell=-1, **(defaults | kept))
            self._restore()
        self._update()

    def _restore(self) -> None:
        """Apply the address's settings, once the data that they belong to is open."""
        self.restoring = self._query if self.quantity.source.title == self._query_title else {}
        if self.restoring:
            self._query = {}
            self.report_unused(address.read_settings(self, self._defaults | {"theta": None}, self.restoring))
            if self.restoring.get("theta") == address.format_number(self.theta):
                self._follows_best, self._started = False, self.quantity
        self.param.trigger("opened")
        self.restoring = {}

    def report_unused(self, entries: list[str]) -> None:
        """Say which entries of the address could not be restored."""
        if entries:
            self.message = f"{self.message} Ignored in the page's address: {', '.join(entries[:8])}.".strip()

    @param.depends("mode", "mask", "position", *EXPERIMENT, *OPTIONS, watch=True)
    def _update(self) -> None:
        """Start the work for the present settings, in the mode that is on show."""
        if self._is_updating or self.quantity is None:
            return
        self._set(playing=None)
        self.workers.drop("play")
        if self.mode == RESULT:
            self.workers.drop("comparison")
            if self.comparison:
                self._clear(None)
        self._update_result()
        if self.mode == COMPARISON:
            work = partial(Comparison, self.quantity, self.choices, self._series)
            self.submit("main", Task("comparison", work, self._comparison_ready, "Sampling"))

    @param.depends(*OUTPUT, "box", watch=True)
    def _update_result(self) -> None:
        if not self._is_updating:
            if self.mode == RESULT:
                self._clear_transient_messages()
            self.results.refresh()
            self._show_progress()

    @param.depends("point", watch=True)
    def _point_changed(self) -> None:
        if self.comparison and self.point and (cell := self.quantity.canvas.cell_at(*self.point)) is not None:
            self.cell = cell
        if not self._is_updating:
            self.results.refresh()

    def _clear(self, comparison: Comparison | None, estimates: dict[str, Estimate] | None = None) -> None:
        self.workers.drop(but=_LONG_LIVED_TASKS)
        series = comparison.series if comparison and comparison.series and comparison.series.filled else None
        self.param.update(
            comparison=comparison, estimates=estimates or {}, curves={}, sweeps=(), kernel=None, series=series
        )

    def _show_comparison(self, comparison: Comparison, estimates: dict[str, Estimate]) -> None:
        """Make a comparison the current one, and keep θ and the chosen cell within its limits."""
        if comparison.quantity is not self._started:
            self._started = comparison.quantity
            self._set(theta=rounded(comparison.d_typ**2 / 2))
        if not comparison.is_empty:
            self._set(theta=rounded(np.clip(self.theta, comparison.thetas[0], comparison.thetas[-1])))
        cell = self.quantity.canvas.cell_at(*self.point) if self.point else self.cell
        cell = cell if cell is not None and cell >= 0 and comparison.is_inside(cell) else comparison.first_cell()
        self._clear_transient_messages()
        if comparison.series is not self._series:
            self.workers.drop(*SERIES_TASKS)
            self._series = comparison.series
        along = comparison.along()
        self._clear(comparison, estimates | ({"auto": along} if along else {}))
        self._set(cell=cell)

    def _comparison_ready(self, comparison: Comparison) -> None:
        """Start every method on new samples, with the paper's method first."""
        self._show_comparison(comparison, {})
        self._start_paper(PAUSE_SECONDS)
        done = partial(self._estimate_ready, comparison.alone)
        self.submit("auto", Task("auto", comparison.auto, done, "Fitting auto", reports=True))
        self._start_series()
        self._start_curve(HELD_OUT, self.order, PAUSE_SECONDS)
        for name in RIVALS:
            done = partial(self._estimate_ready, name)
            self.submit(
                "background", Task(name, partial(comparison.triangulate, name), done, f"Running {METHOD_NAMES[name]}")
            )
        self._start_other_curves()

    @param.depends("playing", watch=True)
    def _play(self) -> None:
        """Start or stop stepping through the slices."""
        if self._is_updating or self.quantity is None:
            return
        self.workers.drop("play")
        if self.mode == RESULT:
            self.results.wants_steps = True
            self.results.refresh()
            self._play_result()
        elif self.playing is not None:
            self.workers.drop(but=tuple(kind for kind in _LONG_LIVED_TASKS if kind != "comparison"))
            self._play_next(0.0)
        else:
            self._update()

    def _play_result(self, *_: object) -> None:
        """Go to the next step of the result, a moment after the present one is drawn."""
        dim = self.playing
        if dim is None or self.mode != RESULT or self.results.estimate is None or self.workers.has("play"):
            return

        def advance(_: None) -> None:
            size = self.quantity.sizes[dim]
            index = (self.position[dim] + 1) % size
            self._set(position={**self.position, dim: index}, playing=None if index == size - 1 else dim)
            self.results.refresh()
            self._play_result()

        self.submit("quick", Task("play", lambda: None, advance, "Playing", STEP_SECONDS))

    def _play_next(self, delay: float) -> None:
        """Compute all the comparison's maps for the next step, and then show them together."""
        dim, quantity, series, paper = self.playing, self.quantity, self._series, (self.theta, self.order)
        position = {**self.position, dim: (self.position[dim] + 1) % quantity.sizes[dim]}
        choices = replace(self.choices, position=position)

        def work() -> tuple[Comparison, dict[str, Estimate]] | None:
            try:
                comparison = Comparison(quantity, choices, series)
            except ValueError:  # An empty step is shown as such, and does not stop the play.
                return None
            estimates = {"paper": comparison.paper(*paper), **{name: comparison.triangulate(name) for name in RIVALS}}
            return comparison, estimates | ({} if comparison.along() else {comparison.alone: next(comparison.auto())})

        def done(step: tuple[Comparison, dict[str, Estimate]] | None) -> None:
            self._set(position=position)
            if step:
                self._show_comparison(*step)
            else:
                self._clear(None)
            if position[dim] == quantity.sizes[dim] - 1:
                self._update()
            else:
                self._start_series()
                self._play_next(STEP_SECONDS)

        self.submit("main", Task("play", work, done, "Playing", delay))

    @param.depends("wants_series", watch=True)
    def _start_series(self) -> None:
        """Start to fill the steps around the slice, if `along` or the chart needs them."""
        comparison, series = self.comparison, self._series
        if (
            not (comparison and series)
            or series is self._series_begun
            or not (comparison.uses_along or self.wants_series)
        ):
            return

        def done(_: None) -> None:
            if self.comparison and self.comparison.series is series:
                self.series = series
                if along := self.comparison.along():
                    self._estimate_ready("auto", along)

        self._series_begun = series
        label = f"Filling {len(series.steps)} steps" + (" with along" if comparison.uses_along else "")
        self.submit("series", Task("series", series.fill, done, label, reports=True))
        if comparison.uses_along and not comparison.has_truth:
            self.submit("series", Task("series validation", series.validate, done, "Scoring along", reports=True))

    def _start_other_curves(self) -> None:
        others = [order for order in (2, 1, 0) if order != self.order]
        for order in (self.order, *others) if self.comparison.has_truth else ():
            self._start_curve(TRUTH, order)
        for order in others:
            self._start_curve(HELD_OUT, order)
        self._start_sweeps()

    def _start_curve(self, against: str, order: int, delay: float = 0.0) -> None:
        """Start to compute one curve of the landscape."""

        def done(curve: Curve) -> None:
            if self.comparison.step > 1:  # A large field is slow enough for its progress to be shown.
                task.progress = curve.done / len(curve.squared)
            if self.comparison.step > 1 or curve.is_whole:
                self.curves = {**self.curves, (against, order): curve}
            if curve.is_whole and self._follows_best:
                self.go_to_best()

        if not self.comparison.is_empty:
            label = f"Tracing the landscape: order {order}, {against}"
            task = Task(f"{against} {order}", partial(trace_curve, self.comparison, against, order), done, label, delay)
            self.submit("background", task)

    @param.depends("theta", watch=True)
    def _theta_changed(self) -> None:
        if not self._is_updating:
            self._follows_best = False
            self.workers.pause(4 * PAUSE_SECONDS)
            self._start_paper(REST_SECONDS)

    @param.depends("order", watch=True)
    def _order_changed(self) -> None:
        if self._is_updating:
            return
        if self._follows_best and self.best_theta:
            self._set(theta=self.best_theta)
        self._start_paper()

    def _start_paper(self, rest: float = 0.0) -> None:
        """Start the paper's method at the present θ. A large grid gets a preview first."""
        if self.comparison is None:
            return
        self.workers.drop("kernel")
        done = partial(self._estimate_ready, "paper")
        if self.comparison.step == 1:
            label = "" if "paper" in self.estimates else "Running paper"
            self.submit("quick", Task("paper", partial(self.comparison.paper, self.theta, self.order), done, label))
        else:
            self.submit("quick", Task("preview", partial(self.comparison.preview, self.theta, self.order), done))
            self._sharpen(rest)

    def _sharp_theta(self) -> float | None:
        paper = self.estimates.get("paper")
        return paper.theta if paper and paper.step == 1 else None

    def _sharpen(self, rest: float) -> None:
        def done(estimate: Estimate) -> None:
            self.workers.drop("preview")
            self._estimate_ready("paper", estimate)

        self.workers.drop("paper")
        self.submit(
            "sharp", Task("paper", partial(self.comparison.paper, self.theta, self.order), done, "Sharpening", rest)
        )

    def _estimate_ready(self, method: str, estimate: Estimate) -> None:
        self.estimates = {**self.estimates, method: estimate}
        if estimate.step == 1 and estimate.theta == self.theta:
            self._start_kernel()

    @param.depends("cell", watch=True)
    def _start_kernel(self) -> None:
        if self.comparison is None or self._is_updating or self.comparison.is_empty:
            return
        self.workers.drop("kernel")
        work = partial(find_neighbourhood, self.comparison, self.cell, self.theta, self.order)
        self.submit("kernel", Task("kernel", work, partial(setattr, self, "kernel"), delay=PAUSE_SECONDS))

    @param.depends("wants_sweeps", "order", watch=True)
    def _start_sweeps(self) -> None:
        """Start the sweeps, if their tab is open and they are out of date."""
        if not self.wants_sweeps or self.comparison is None or self._sweeps_for == (self.comparison, self.order):
            return

        def done(point: tuple[Any, ...]) -> None:
            self.sweeps = (*self.sweeps, point)
            task.progress = len(self.sweeps) / sum(map(len, SWEEPS.values()))

        self.workers.drop("sweeps")
        self._sweeps_for = (self.comparison, self.order)
        self.sweeps = ()
        task = Task("sweeps", partial(self.comparison.sweep, self.order), done, "Sweeping")
        self.submit("background", task)
