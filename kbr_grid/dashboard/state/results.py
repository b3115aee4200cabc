"""The result on show: which runs the present settings need, and their computation on the workers."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial

import numpy as np
import param
import xarray as xr

from kbr_grid.dashboard.data.map_grid import MapGrid
from kbr_grid.dashboard.server.workers import Task
from kbr_grid.dashboard.state.area_mean import Area, has_plain_positions
from kbr_grid.dashboard.state.controls import RESULT, Controls
from kbr_grid.dashboard.state.export import Request
from kbr_grid.dashboard.state.run import MAX_VALUES, Run, compute_run, grid_key, read_input
from kbr_grid.dashboard.state.slice_stack import MAX_SERIES_CELLS, fits_along, window_around
from kbr_grid.plot.colours import CYCLIC

INPUT, SLICE, STEPS, MEMBERS, AREA = KINDS = ("input", "slice", "steps", "members", "area mean")
"""The kinds of task. The slice alone is quick, and stands in until the steps around it are done."""


class Results(param.Parameterized):
    """Call `refresh` after any change of the controls. Runs that are still needed are kept, and the rest replaced."""

    runs = param.Parameter({}, doc="The finished Run of each kind.")
    area_mean = param.Parameter(None, doc="Each member's mean over the area, as a DataArray.")

    def __init__(self, controls: Controls, submit: Callable[[str, Task], None], drop: Callable[[str], None]) -> None:
        super().__init__()
        self._controls = controls
        self._submit = submit
        self._drop = drop
        self._requested: dict[str, Request | None] = {}
        self._averaged: tuple[Run, Area] | None = None
        self._grids: dict[object, MapGrid] = {}
        self.wants_steps = False
        """Whether the chart or Play needs the steps around the slice, even without `along`."""

    def reset(self) -> None:
        """Forget everything, because another variable was opened."""
        self._requested, self._averaged, self._grids, self.wants_steps = {}, None, {}, False
        self.param.update(runs={}, area_mean=None)

    @property
    def input(self) -> Run | None:
        """The best run so far that holds the input."""
        return self.estimate or self.runs.get(INPUT)

    @property
    def estimate(self) -> Run | None:
        """The best run so far that holds an estimate."""
        return self.runs.get(STEPS) or self.runs.get(SLICE)

    @property
    def is_provisional(self) -> bool:
        """Whether the slice on show was filled alone, although `along` was asked for."""
        return self._controls.choices.along is not None and STEPS not in self.runs

    @property
    def grid(self) -> MapGrid | None:
        """The result's grid, once it is known."""
        request = self._request({})
        return self._grids.get(grid_key(request)) if request.output.changes_grid else request.quantity.map

    @property
    def can_average(self) -> bool:
        """Whether an area mean is on offer. Directions have no plain mean, and a box needs usable coordinates."""
        run = self.estimate
        is_plain = bool(run and run.after and has_plain_positions(run.after.ds, run.after.grid.layout))
        return is_plain and self._controls.quantity.scale.cmap != CYCLIC

    @property
    def area(self) -> Area | None:
        box, grid = self._controls.box, self.grid
        return Area.of(box, grid.layout) if box and grid and self._controls.mode == RESULT else None

    def _request(self, slices: dict[Hashable, int | slice], members: int | None = None, alone: bool = False) -> Request:
        """Build a request that holds only what its numbers depend on, so that equal requests share a run."""
        controls = self._controls
        choices = replace(controls.choices, position={})
        choices = replace(choices, along=None, causal=False) if alone else choices
        choices = choices if members else replace(choices, seed=0)
        return Request(controls.quantity, choices, replace(controls.output, realizations=members), slices, thinned=True)

    def _series_request(self, members: int | None = None) -> Request | None:
        """Request every step with `along`, and otherwise a window of steps that are each filled alone."""
        quantity, choices, grid = self._controls.quantity, self._controls.choices, self.grid
        if not quantity.step_dims or grid is None:
            return None
        position: dict[Hashable, int | slice] = dict(choices.position)
        cells = math.prod(grid.layout.grid.shape)
        if choices.along is not None:
            del position[choices.along]
            fits = fits_along(quantity, choices.along) and cells * quantity.sizes[choices.along] <= MAX_SERIES_CELLS
            return self._request(position, members) if fits else None
        dim = quantity.step_dims[0]
        room = min(MAX_SERIES_CELLS // 4, MAX_VALUES // 2 // (members or 1)) // cells
        steps = window_around(choices.position[dim], quantity.sizes[dim], room)
        return self._request(position | {dim: slice(steps.start, steps.stop)}, members)

    @property
    def is_series_too_large(self) -> bool:
        return self._controls.choices.along is not None and self.grid is not None and not self._series_request()

    def _list_wanted(self) -> dict[str, Request | None]:
        """List the request that the settings need for each kind of run, or None if they need none."""
        controls = self._controls
        choices, count = controls.choices, controls.member_count
        one = dict(choices.position)
        wanted: dict[str, Request | None] = dict.fromkeys((INPUT, SLICE, STEPS, MEMBERS))
        if choices.along is not None or self.wants_steps or controls.point is not None:
            wanted[STEPS] = self._series_request()
        if not (STEPS in self.runs and self.runs[STEPS].request == wanted[STEPS]):
            wanted[INPUT] = wanted[SLICE] = self._request({**one}, alone=True)
        if count and self.grid:
            series = self._series_request(count) if choices.along is not None or controls.box else None
            wanted[MEMBERS] = series or self._request({**one}, count, alone=True)
        return wanted

    def refresh(self) -> None:
        """Start the runs that the settings need, and drop those that they no longer need."""
        if self._controls.quantity is None:
            return
        if self._controls.mode != RESULT:
            for kind in KINDS:
                self._drop(kind)
            self._requested = {kind: run.request for kind, run in self.runs.items()}
            self._averaged = None
            return
        runs = dict(self.runs)
        for kind, request in self._list_wanted().items():
            if request != self._requested.get(kind):
                self._requested[kind] = request
                self._drop(kind)
                runs.pop(kind, None)
                if request:
                    self._start(kind, request)
        self._average(runs.get(MEMBERS))
        self.runs = runs

    def _start(self, kind: str, request: Request) -> None:
        done = partial(self._finish, kind)
        if kind == INPUT:
            self._submit("main", Task(kind, partial(read_input, request, self._grids), done, "Reading the slice"))
            return
        label = {SLICE: "Filling the slice", STEPS: "Filling the steps"}.get(kind)
        label = label or f"Drawing {request.output.realizations} members"
        task = Task(kind, partial(compute_run, request, self._grids), done, label, reports=True)
        self._submit("auto" if kind == SLICE else "series", task)

    def _finish(self, kind: str, run: Run) -> None:
        with param.parameterized.batch_call_watchers(self):
            self.runs = {**self.runs, kind: run}
            self.refresh()

    def _average(self, members: Run | None) -> None:
        area = self.area
        wanted = (members, area) if members and area else None
        if wanted != self._averaged or wanted is None:
            self._averaged = wanted
            self._drop(AREA)
            self.area_mean = None
            if wanted:
                done = partial(setattr, self, "area_mean")
                self._submit("quick", Task(AREA, partial(_average_members, *wanted), done, "Averaging"))


def _average_members(run: Run, area: Area) -> xr.DataArray:
    assert run.after
    mean = area.average(run.after.ds[run.request.quantity.name], run.after.ds)
    if np.isnan(mean).all():
        raise ValueError("The box holds no cell of the result. Drag a larger box, or one over the field.")
    return mean
