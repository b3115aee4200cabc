"""The page in real Chromium, served as users serve it."""

import ipaddress
import itertools
import time

import numpy as np
import psutil
import pytest
import xarray as xr
from driving import Visitor, chromium, chromium_path, served

MARKUP = "<img src=x onerror=window.ran=1>$$x$$ @x{safe}"


@pytest.fixture(scope="module")
def browser():
    if chromium_path() is None:
        pytest.skip("needs Chromium on PATH")
    with chromium() as browser:
        yield browser


@pytest.fixture(scope="module")
def server(browser, cloudy_file, tmp_path_factory):
    """`kbr-grid app FILE`, and the folder of its temporary files."""
    folder = tmp_path_factory.mktemp("server")
    command = ["-c", "import sys, kbr_grid.cli; sys.exit(kbr_grid.cli.main())", "app", str(cloudy_file), "--no-show"]
    with served(command, folder) as (process, port):
        assert_on_loopback(process)
        yield port, folder
    assert "Traceback" not in (folder / "server.log").read_text()


@pytest.fixture
def visitor(browser, server):
    visitor = Visitor(browser, server[0], permissions=["clipboard-read", "clipboard-write"])
    yield visitor
    visitor.context.close()
    assert visitor.problems == []


def assert_on_loopback(process):
    listening = [one.laddr.ip for one in psutil.Process(process.pid).net_connections() if one.status == "LISTEN"]
    assert listening and all(ipaddress.ip_address(ip).is_loopback for ip in listening)


def until(visitor, condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        visitor.page.wait_for_timeout(200)


def point_at(visitor, name, across, down):
    left, top, width, height = visitor.frame(name)
    return left + across * width, top + down * height


def test_panel_serve_app_follows_the_slider_while_it_is_dragged(browser, tmp_path):
    with served(["-m", "panel", "serve", "app"], tmp_path) as (process, port):
        assert_on_loopback(process)
        visitor = Visitor(browser, port)
        page = visitor.page
        for name in ("plot 0", "plot 5", "landscape"):
            left, top, width, height = visitor.frame(name)
            assert left + width < 1366 and top + height < 768 and min(width, height) > 150

        def seen():
            return visitor.image_sum(2), visitor.text("table.scores td:nth-child(3)"), visitor.text(".readout")

        best, rival = seen(), visitor.image_sum(3)
        drag_to = visitor.grab_slider()
        drag_to(0.2)
        until(visitor, lambda: all(now != then for now, then in zip(seen(), best, strict=True)))
        for share in np.linspace(0.2, 1.05, 15):
            drag_to(share)
        page.mouse.up()
        visitor.sees(".scores", "% more.")
        until(visitor, lambda: 62 < float(visitor.text(".readout b:nth-of-type(2)")) < 65)
        assert visitor.image_sum(3) == rival

        ranges = "[m.x_range.start, m.x_range.end, m.y_range.start, m.y_range.end]"
        page.mouse.move(*point_at(visitor, "plot 0", 0.4, 0.4))
        page.mouse.wheel(0, -400)
        until(visitor, lambda: visitor.model("plot 4", "m.y_range.end - m.y_range.start") < 0.9)
        zoomed = visitor.model("plot 4", ranges)
        width, height = visitor.frame("plot 4")[2:]
        assert (zoomed[1] - zoomed[0]) / width == pytest.approx((zoomed[3] - zoomed[2]) / height, rel=0.02)
        visitor.click("Best θ")
        until(visitor, lambda: seen() == best)
        assert visitor.model("plot 2", ranges) == zoomed
        visitor.click("Reset zoom")
        until(visitor, lambda: visitor.model("plot 4", "m.y_range.end - m.y_range.start") > 0.99)

        page.mouse.click(*point_at(visitor, "landscape", 0.25, 0.5))
        until(visitor, lambda: 0.11 < float(visitor.text(".readout b:nth-of-type(2)")) < 0.14)
        visitor.idle()
        cursor = page.locator(".cursor").bounding_box()
        assert cursor["x"] + 1 == pytest.approx(point_at(visitor, "landscape", 0.25, 0.5)[0], abs=2)
        assert cursor["height"] == pytest.approx(visitor.frame("landscape")[3], abs=5)
        weights = visitor.model("kernel", "[...m.data.weight]")
        page.mouse.click(*point_at(visitor, "plot 2", 0.3, 0.8))
        until(visitor, lambda: visitor.model("kernel", "[...m.data.weight]") != weights)
        assert visitor.problems == []

        process.terminate()
        visitor.sees("[role=status]", "No answer from the server")
        visitor.context.close()
    assert "Traceback" not in (tmp_path / "server.log").read_text()


def test_a_large_series_is_uploaded_filled_downloaded_and_deleted(visitor, server, cloudy, tmp_path, monkeypatch):
    ballast = xr.DataArray(np.zeros(7_000_000, "f4"), dims="ballast")  # 28 MB: over the socket's limit for a message
    warmer = cloudy.assign(sst=cloudy["sst"] + 5)
    warmer.isel(time=[0, 1]).assign(ballast=ballast).to_netcdf(tmp_path / "first.nc")
    warmer.isel(time=[2]).to_netcdf(tmp_path / "last.nc")
    visitor.upload(tmp_path / "last.nc", tmp_path / "first.nc")
    visitor.sees("code", "first.nc")
    visitor.page.locator(".position .noUi-handle").press("ArrowRight")
    visitor.sees(".clipped", "2020-01-02")
    visitor.idle()
    download = visitor.saves("Download all 3 slices")
    saved = xr.load_dataset(download.path(), engine="netcdf4")["sst"]
    assert download.suggested_filename == "sst_auto.nc" and (saved.notnull() == cloudy["mask"]).all()
    assert float((saved[1].astype("f8") ** 2).sum()) == pytest.approx(visitor.image_sum(5), rel=1e-6)

    visitor.click("Copy Python")
    monkeypatch.chdir(tmp_path)
    exec(visitor.page.evaluate("navigator.clipboard.readText()"), names := {})
    np.testing.assert_allclose(names["result"]["sst"], saved, rtol=1e-5)

    assert list(server[1].glob("kbr-grid-upload-*"))
    visitor.page.goto("about:blank")
    until(visitor, lambda: not list(server[1].glob("kbr-grid-upload-*")))


def test_a_small_window_keeps_the_controls_apart_and_all_have_a_name_and_keys(visitor):
    page = visitor.page
    visitor.click("Options (1)")
    visitor.click("Colours")
    visitor.sees(".faint", "No estimate goes above this.")
    controls = page.locator("select, input, button.bk-btn, .noUi-target, [role=tab]").filter(visible=True)
    for width in (1024, 700):
        page.set_viewport_size({"width": width, "height": 1900})
        page.wait_for_timeout(1000)
        assert page.locator(".theta .noUi-base").bounding_box()["width"] >= 200
        assert min(visitor.frame("plot 5")[2:]) > 120
        boxes = controls.evaluate_all("(all) => all.map((one) => one.getBoundingClientRect().toJSON())")
        assert len(boxes) > 35 and all(box["left"] >= 0 and box["right"] <= width for box in boxes)
        for one, other in itertools.combinations(boxes, 2):
            across = min(one["right"], other["right"]) - max(one["left"], other["left"])
            assert min(across, min(one["bottom"], other["bottom"]) - max(one["top"], other["top"])) < 2

    operable = page.locator("select, input, button.bk-btn, [role=slider]").filter(visible=True)
    described = """(all) => all.filter((one) => !(one.ariaLabel || one.matches("button")) || !one.ariaDescription)"""
    assert operable.evaluate_all(f"(all) => ({described})(all).map((one) => one.outerHTML)") == []
    assert page.get_by_label("covariates").input_value() == "None"

    page.get_by_label("clim: low").fill("12")
    page.get_by_label("clim: low").press("Enter")
    until(visitor, lambda: visitor.model("plot 0", "m.renderers[1].glyph.color_mapper.low") == 12)
    page.get_by_role("button", name="Fit colours").press("Enter")
    until(visitor, lambda: page.get_by_label("clim: low").input_value() == "")

    before = visitor.text(".readout"), visitor.model("time series", "[...m.data.estimate]")
    page.get_by_role("slider", name="θ").press("PageUp")
    visitor.sees(".help", "The variance of the kernel")
    for key in ("Shift+ArrowUp", "+"):
        page.get_by_role("group", name="Maps").press(key)
    until(visitor, lambda: visitor.text(".readout") != before[0])
    until(visitor, lambda: visitor.model("time series", "[...m.data.estimate]") != before[1])
    until(visitor, lambda: visitor.model("plot 0", "m.x_range.end - m.x_range.start") < 9)


def test_a_bad_file_gets_a_message_and_a_files_words_stay_text(visitor, cloudy, tmp_path):
    page = visitor.page
    drop = """(name) => {
      const dataTransfer = new DataTransfer()
      dataTransfer.items.add(new File(["\\0\\1 no NetCDF"], name))
      document.body.dispatchEvent(new DragEvent("drop", {dataTransfer, bubbles: true}))
    }"""
    page.evaluate(drop, MARKUP)
    visitor.sees("[role=alert]", f'"{MARKUP}" is not NetCDF')

    odd = cloudy.rename(sst=f"v{MARKUP}", time=f"t{MARKUP}").assign_attrs(title=MARKUP)
    odd[f"v{MARKUP}"].attrs = {"long_name": MARKUP, "units": "<img src=x>@x{safe}"}
    odd.to_netcdf(tmp_path / "odd.nc")
    visitor.upload(tmp_path / "odd.nc")
    visitor.sees(".scale", MARKUP)
    visitor.idle()
    page.mouse.move(*point_at(visitor, "plot 2", 0.6, 0.5), steps=3)
    visitor.sees(".bk-tooltip-content", "value (<img src=x>@x{safe})")
    assert page.locator("img").count() == 0 and page.evaluate("window.ran") is None
    assert page.locator("[role=alert]").count() == 0

    visitor.click("Errors")
    until(visitor, lambda: "held-out" in visitor.model("plot 0", "m.title.text"))
    page.get_by_role("tab", name="Sweeps").press("Enter")
    visitor.sees("p", "Left: at noise")
