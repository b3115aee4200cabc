"""The map's pixels, its coastlines, and the workers."""

import logging
import threading

import numpy as np
import pytest
from tornado.websocket import WebSocketClosedError

from kbr_grid.core.space import Space
from kbr_grid.dashboard.launch import _is_worth_logging
from kbr_grid.dashboard.server.workers import Task, Workers
from kbr_grid.dashboard.widgets import markup, number
from kbr_grid.grids.grid import Grid
from kbr_grid.plot import coastlines
from kbr_grid.plot.canvas import canvas_of

SPHERE = Space(sphere=True)


def test_a_degree_of_longitude_at_60_north_is_drawn_half_as_long():
    assert canvas_of(Grid(np.arange(55.5, 65), np.arange(0.5, 20), SPHERE)).aspect == pytest.approx(1)


def test_uneven_cells_are_drawn_where_they_are():
    canvas = canvas_of(Grid(np.array([0.0, 1.0]), np.array([0.0, 1.0, 2.0, 10.0])))
    assert [canvas.cell_at(x, 1) for x in (0, 2, 5.5, 6.5, 13, 15)] == [4, 6, 6, 7, 7, None]


def test_a_tilted_grid_across_the_date_line_is_one_piece_with_blank_corners():
    rows, columns = np.mgrid[:20, :20] / 2
    lat, lon = rows + columns - 10, (columns - rows + 360) % 360 - 180
    canvas = canvas_of(Grid(lat, lon, SPHERE))
    assert canvas.east - canvas.west < 21 and canvas.cells[0, 0] == -1
    assert all(canvas.cell_at(*canvas.place(lat.flat[cell], lon.flat[cell])) == cell for cell in range(400))
    drawn = canvas.image(lat)
    assert np.nanmean(drawn[-30:]) > np.nanmean(drawn[:30])


@pytest.mark.parametrize(("west", "east", "lisbon"), [(-25, 40, -9.4), (335, 400, 350.6), (0, 360, 350.6)])
def test_coastlines_pass_by_lisbon_in_any_range_of_longitude(west, east, lisbon):
    coast = coastlines.in_box(west, east, -90 if west == 0 else 34, 72)
    assert np.nanmin(np.hypot(coast[:, 0] - lisbon, coast[:, 1] - 38.7)) < 0.6
    assert np.nanmax(np.abs(np.diff(coast[:, 0]))) < 30


def test_coastlines_follow_a_projection():
    geographic = np.stack(np.meshgrid(np.linspace(36, 44, 30), np.linspace(-12, 0, 40), indexing="ij"), axis=-1)
    coast = coastlines.on_projection(geographic * [100, -50], geographic) / [-50, 100]
    assert np.nanmin(np.hypot(coast[:, 0] + 9.4, coast[:, 1] - 38.7)) < 0.1


def test_only_the_newest_waiting_task_runs_and_dropped_ones_are_not_delivered():
    started, go, ran, delivered = threading.Event(), threading.Event(), [], []
    workers = Workers(lambda: None, lambda task, error: delivered.append(str(error)), print)
    workers.submit("one", Task("old", lambda: (started.set(), go.wait()), delivered.append))
    started.wait()
    for request in range(10):
        workers.submit("one", Task("theta", lambda request=request: ran.append(request) or request, delivered.append))
    workers.submit("one", Task("broken", lambda: 1 / 0, delivered.append))
    workers.drop("old")
    go.set()
    while workers.wait():
        workers.deliver()
    assert ran == [9] and delivered == [9, "division by zero"]


def test_only_a_message_to_a_browser_that_has_left_is_kept_from_the_log():
    errors = WebSocketClosedError(), RuntimeError()
    records = [logging.makeLogRecord({"exc_info": (type(error), error, None)}) for error in errors]
    assert list(map(_is_worth_logging, [*records, logging.makeLogRecord({})])) == [False, True, True]


def test_values_stay_text_in_markup():
    assert markup("<p>{}</p>", [markup("<b>{}</b>", '<i a="{}">')]) == "<p><b>&lt;i a=&quot;{}&quot;&gt;</b></p>"


def test_numbers_keep_three_digits():
    shown = [number(value) for value in (0, 0.99996, 1234.5, 1.5e-7, 2e9, np.nan)]
    assert shown == ["0", "1.00", "1,230", "1.50e-7", "2.00e9", "–"]


def test_a_task_that_reports_is_ended_at_its_next_report():
    halfway, dropped, steps = threading.Event(), threading.Event(), []

    def work(progress):
        try:
            for done in range(4):
                progress(done, 4)
                steps.append(done)
                if done == 2:
                    halfway.set()
                    task.dropped.wait()
        finally:
            dropped.set()

    workers = Workers(lambda: None, lambda task, error: steps.append(error), print)
    workers.submit("one", task := Task("long", work, steps.append, reports=True))
    halfway.wait()
    assert task.progress == 0.5
    workers.drop("long")
    dropped.wait()
    workers.deliver()
    assert steps == [0, 1, 2]


def test_land_is_told_from_sea():
    madrid, biscay, kansas, pacific = [40.4, -3.7], [45.5, -5], [38, 262], [0, 200]
    found = coastlines.is_land(np.array([madrid, biscay, kansas, pacific]), (0, 360, -90, 90))
    assert found.tolist() == [True, False, True, False]
