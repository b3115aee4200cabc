"""Typed values, and the settings that the page's address keeps."""

import threading
from urllib.parse import parse_qsl

import numpy as np
import pytest
from pages import AFTER, compare, image, line, send, type_into

import kbr_grid
from kbr_grid.core import compilation
from kbr_grid.dashboard.data import sources
from kbr_grid.dashboard.page import Page
from kbr_grid.dashboard.state.address import parse_number
from kbr_grid.dashboard.state.controls import Controls
from kbr_grid.dashboard.state.layers import ERRORS
from kbr_grid.dashboard.state.results import compute_run


@pytest.fixture
def small_examples(small, monkeypatch):
    monkeypatch.setattr(sources.examples, "convection", lambda: small.thin(2))
    monkeypatch.setattr(sources.examples, "temperature_anomaly", lambda: small)


def reload(page, visitor=""):
    return Page(query=dict(parse_qsl(page.header.query)), visitor=visitor)


@pytest.mark.parametrize(("text", "value"), [("0,25", 0.25), ("0,125", 0.125), (" 1e3 ", 1000), ("", None)])
def test_a_number_is_read_as_it_was_meant(text, value):
    assert parse_number(text, Controls.param.resolution) == value


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("resolution", "0", "above 0"),
        ("resolution", "1,000", "could mean 1000 or 1.000"),
        ("resolution", "nan", "must be a number"),
        ("seed", "-1", "whole number from 0 to 999,999"),
        ("seed", "1.5", "whole number"),
        ("frac", "", "from 0.01 to 1"),
    ],
)
def test_a_number_that_cannot_be_used_is_refused_with_its_limits(name, text, words):
    with pytest.raises(ValueError, match=words):
        parse_number(text, Controls.param[name])


def test_refused_text_stays_and_blocks_the_download_until_it_is_mended(small):
    page = kbr_grid.explore(small.thin(2))
    resolution = page.downloads.controls["resolution"]
    state = type_into(resolution, "0", page)
    assert (resolution.value, state.resolution) == ("0", None) and "above 0" in page.alerts.message.content
    page.downloads.download.clicks += 1
    assert page.downloads.download.disabled and not state.workers.has("download")
    type_into(resolution, "0,25", page)
    assert "resolution=0.25" in line(page) and not page.alerts.errors.visible and not page.downloads.download.disabled
    type_into(resolution, "fine", page)
    page.alerts.dismiss.clicks += 1
    assert resolution.value == "0.25" and not page.downloads.download.disabled


def test_theta_frac_noise_and_the_colour_range_can_be_typed(small):
    page = compare(small)
    type_into(page.sidebar.controls["frac"], "0.333", page)
    type_into(page.sidebar.controls["noise"], "0,05", page)
    state = type_into(page.theta.input.widget, "0.001234", page)
    assert "frac=0.333, noise=0.05, theta=0.001234" in line(page) and state.estimates["paper"].theta == 0.001234
    assert "θ must be from" in type_into(page.theta.input.widget, "50", page).refusals["theta"]
    state.go_to_best()
    assert not state.settle().refusals and float(page.theta.input.widget.value) == state.theta

    low, high = (limit.widget for limit in page.maps.colour_controls.inputs)
    type_into(high, "0.5", page)
    type_into(low, "2", page)
    assert "must be below the high end" in page.alerts.message.content
    type_into(high, "3", page)
    assert (page.maps.maps[0].colours.low, page.maps.maps[0].colours.high) == (2, 3) and not state.refusals
    type_into(high, "1", page)
    page.alerts.dismiss.clicks += 1
    assert (low.value, high.value) == ("", "") and not state.refusals


def test_the_error_scale_does_not_depend_on_theta(small):
    reaches = set()
    for factor in (1, 30):
        page = compare(small)
        page.state.theta *= factor
        page.state.settle()
        page.maps.view = ERRORS
        reaches.add(page.maps.maps[0].colours.high)
    assert len(reaches) == 1


def test_a_view_of_an_example_comes_back_from_its_address(small_examples):
    page = Page()
    assert page.header.query == "v=1&example=convection"
    page.state.catalog.title = "Anomaly (synthetic)"
    page.state.settle().param.update(frac=0.4, seed=3, order=1, high=0.9, point=(0.25, 0.5), method="auto")
    page.state.settle().theta = 0.002
    page.maps.param.update(view=ERRORS)
    page.maps.param.update(enlarged="paper (kinetic)")
    page.maps.colour_controls.param.update(cmap="BrBG", clim_low=-0.5)
    page.state.settle()
    again = reload(page)
    assert not again.state.message and again.header.query == page.header.query and line(again) == line(page)
    assert (again.state.cell, again.maps.maps[0].colours.low) == (page.state.cell, -0.5)
    np.testing.assert_array_equal(image(again, 0), image(page, 0))


def test_entries_of_an_address_that_cannot_be_used_are_named(small_examples):
    state = Page(query={"frac": "7", "noise": "0.5", "mask": "sea", "at.time": "1", "box": "1,2", "view": "x"}).state
    assert (state.frac, state.noise) == (0.25, 0.5)
    assert all(entry in state.message for entry in ("frac=7", "mask=sea", "at.time=1", "box=1,2", "view=x"))
    assert 'no example called "/etc"' in Page(query={"example": "/etc"}).state.message


def test_an_upload_comes_back_for_its_visitor_while_the_server_has_it(small_examples, cloudy_file):
    page, files = Page(visitor="me"), {"mine.nc": cloudy_file.read_bytes()}
    send(page, files).variable = "salinity"
    page.state.settle().param.update(along=None, position={"time": 2}, resolution=0.5)
    page.state.settle()
    stranger, again = reload(page, "other"), reload(page, "me")
    page.close()
    assert 'no longer has "mine.nc"' in stranger.state.message and stranger.state.variable == "temperature"
    assert not again.state.message and line(again) == line(page)
    again.state.step("time", 1)
    assert not again.state.settle().message and np.nanmin(image(again, AFTER)) > 35

    again.close()
    late = reload(again, "me")
    assert "Drop it again" in late.state.message
    assert not send(late, files).message and line(late) == line(again)
    late.close()


def test_the_page_says_that_kernels_are_compiled_until_the_work_is_done(small, monkeypatch):
    page, seen = kbr_grid.explore(small.thin(2)), []
    page.alerts.notices.param.watch(lambda event: seen.append(event.new.count(compilation.NOTICE)), "content")

    def compile_first(*arguments):
        for _ in range(2):
            compilation.announce(cached=True)
        shown.wait(120)
        return compute_run(*arguments)

    shown = threading.Event()
    page.state.param.watch(lambda _: shown.set(), "compiling")
    monkeypatch.setattr("kbr_grid.dashboard.state.results.compute_run", compile_first)
    page.state.denoise = True
    page.state.settle()
    assert max(seen) == 1 and seen[-1] == 0
