"""The page in real Chromium, served as users serve it."""

import ipaddress
import itertools
import time
from urllib.parse import parse_qs, urlsplit

import numpy as np
import psutil
import pytest
import xarray as xr
from driving import (
    KBR_GRID_APP,
    PANEL_SERVE_APP,
    TIMEOUT_MS,
    Visitor,
    assert_no_traceback,
    chromium,
    chromium_path,
    served,
)
from pages import total

MARKUP = "<img src=x onerror=window.ran=1>$$x$$ @x{safe}"


@pytest.fixture(scope="module")
def browser():
    if chromium_path() is None:
        pytest.skip("needs Chromium on PATH")
    with chromium() as browser:
        yield browser


@pytest.fixture(scope="module")
def server(browser, cloudy_file, tmp_path_factory):
    """Run `kbr-grid app FILE`, and check at the end that every upload was deleted after its visitor left.

    The server keeps an upload for a while in case of a reload, so the tests that upload come first.
    """
    folder = tmp_path_factory.mktemp("server")
    with served([*KBR_GRID_APP, str(cloudy_file)], folder) as (process, port):
        assert_on_loopback(process)
        yield port, folder
        deadline = time.monotonic() + TIMEOUT_MS / 1000
        while left := list(folder.glob("kbr-grid-upload-*")):
            assert time.monotonic() < deadline, left
            time.sleep(0.2)


@pytest.fixture
def visitor(browser, server):
    visitor = Visitor(browser, server[0], wait=False, permissions=["clipboard-read", "clipboard-write"])
    yield visitor
    visitor.context.close()
    assert visitor.problems == []
    assert_no_traceback(server[1])


def assert_on_loopback(process):
    listening = [one.laddr.ip for one in psutil.Process(process.pid).net_connections() if one.status == "LISTEN"]
    assert listening and all(ipaddress.ip_address(ip).is_loopback for ip in listening)


def assert_tab_stops_are_named_controls(page):
    focused = """() => {
      let one = document.activeElement
      while (one.shadowRoot?.activeElement) one = one.shadowRoot.activeElement
      const isControl = one.matches("a, button, input, select, [role=slider], [role=tab], [role=region], .maps")
      const name = one.ariaLabel || (one.matches("a, button, [role=tab]") && one.textContent)
      const stop = {isNamedControl: Boolean(isControl && name), html: one.outerHTML.slice(0, 200)}
      return one === document.body ? null : stop
    }"""
    page.get_by_role("button", name="Result").focus()
    stops = []
    while (stop := page.evaluate(focused)) and len(stops) < 100:
        stops.append(stop)
        page.keyboard.press("Tab")
    assert 15 < len(stops) < 100 and [stop["html"] for stop in stops if not stop["isNamedControl"]] == []


def point_at(visitor, name, across, down):
    left, top, width, height = visitor.frame(name)
    return left + across * width, top + down * height


def test_a_large_series_is_uploaded_reloaded_downloaded_and_deleted(visitor, server, cloudy, tmp_path, monkeypatch):
    ballast = xr.DataArray(np.zeros(7_000_000, "f4"), dims="ballast")  # 28 MB: over the socket's limit for a message
    warmer = cloudy.assign(sst=cloudy["sst"] + 5)
    warmer.isel(time=[0, 1]).assign(ballast=ballast).to_netcdf(tmp_path / "first.nc")
    warmer.isel(time=[2]).to_netcdf(tmp_path / "last.nc")
    visitor.upload(tmp_path / "last.nc", tmp_path / "first.nc")
    visitor.sees("code", "first.nc")
    visitor.page.get_by_role("slider", name="time").press("ArrowRight")
    visitor.until(lambda: "at.time=1" in visitor.page.url and "upload=" in visitor.page.url)
    visitor.page.reload()
    visitor.sees(".clipped", "2020-01-02")
    visitor.until(lambda: visitor.title(1) == "After: filled")
    assert min(visitor.frame("plot 1")[2:]) > 200 and visitor.frame("plot 1")[2] > 300
    download = visitor.saves("Download all 3 slices")
    saved = xr.load_dataset(download.path(), engine="netcdf4")["sst"]
    assert download.suggested_filename == "first_sst_auto.nc" and (saved.notnull() == cloudy["mask"]).all()
    assert float((saved[1].astype("f8") ** 2).sum()) == pytest.approx(visitor.image_sum(1), rel=1e-6)

    visitor.click("Copy Python")
    monkeypatch.chdir(tmp_path)
    exec(visitor.page.evaluate("navigator.clipboard.readText()"), names := {})
    np.testing.assert_allclose(names["result"]["sst"], saved, rtol=1e-5)

    assert list(server[1].glob("kbr-grid-upload-*"))


def test_an_upload_that_a_reload_interrupts_is_named_and_deleted(visitor, server):
    page = visitor.page
    drop_and_stall = """() => {
      const file = new File([new Uint8Array(9_000_000)], "slow.nc"), slice = file.slice
      const stalled = {arrayBuffer: () => new Promise(() => {})}
      File.prototype.slice = (start, end) => (start ? stalled : slice.call(file, start, end))
      const dataTransfer = new DataTransfer()
      dataTransfer.items.add(file)
      document.body.dispatchEvent(new DragEvent("drop", {dataTransfer, bubbles: true}))
    }"""
    page.evaluate(drop_and_stall)
    visitor.sees(".drop", "Uploading: 44%")
    visitor.until(lambda: "uploading=slow.nc" in page.url)
    assert 4_000_000 in [path.stat().st_size for path in server[1].glob("kbr-grid-upload-*/upload-0")]
    page.reload()
    visitor.sees("[role=alert]", 'The upload of "slow.nc" was interrupted')
    visitor.sees("code", "cloudy sea.nc")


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
    visitor.until(lambda: visitor.title(1) == "After: filled")
    page.mouse.move(*point_at(visitor, "plot 1", 0.6, 0.5), steps=3)
    visitor.sees(".bk-tooltip-content", "value (<img src=x>@x{safe})")
    assert page.locator("img").count() == 0 and page.evaluate("window.ran") is None
    assert page.locator("[role=alert]").count() == 0

    visitor.click("Compare methods")
    visitor.click("Errors")
    visitor.until(lambda: "held-out" in visitor.model("plot 0", "m.title.text"))
    page.get_by_role("tab", name="Sweeps").press("Enter")
    visitor.sees("p", "Left: at noise")


def test_stations_with_a_terrain_are_gridded_with_height_and_each_map_has_its_colour_bar(visitor, mountains):
    folder, truth = mountains
    visitor.upload(folder / "stations.csv", folder / "terrain.nc")
    visitor.until(lambda: visitor.title(1) == "After: gridded with elevation")
    saved = xr.load_dataset(visitor.saves("Download NetCDF").path(), engine="netcdf4")["tmax"]
    assert float(np.sqrt(np.mean((saved - truth) ** 2))) < 0.3
    assert float((saved.astype("f8") ** 2).sum()) == pytest.approx(visitor.image_sum(1), rel=1e-5)

    def is_directly_above(number, bar):
        left, top, width, height = visitor.frame(f"plot {number}")
        box = visitor.page.locator(f".bar-{bar} .scale").bounding_box()
        return box["x"] < left + width / 2 < box["x"] + box["width"] and 0 < box["y"] - top - height < 30

    for width, is_one_row in ((1366, True), (700, False)):
        visitor.page.set_viewport_size({"width": width, "height": 900})
        visitor.until(lambda row=is_one_row: (visitor.frame("plot 2")[1] == visitor.frame("plot 0")[1]) == row)
        visitor.until(lambda: is_directly_above(1, 0) and is_directly_above(2, 1) and not is_directly_above(2, 0))


def test_a_small_window_keeps_the_controls_apart_and_all_have_a_name_and_keys(visitor):
    page = visitor.page
    visitor.click("Compare methods")
    visitor.sees(".scores", "Least RMSE")
    visitor.click("Options (1)")
    visitor.click("Colours")
    visitor.sees(".faint", "No estimate goes above this.")
    controls = page.locator("select, input, button.bk-btn, .noUi-target, [role=tab]").filter(visible=True)
    for width in (1024, 700):
        page.set_viewport_size({"width": width, "height": 1900})
        visitor.until(lambda width=width: sum(visitor.frame("landscape")[::2]) < width)
        visitor.until(lambda width=width: sum(visitor.frame("plot 5")[::2]) < width)
        assert page.locator("code").evaluate("(code) => code.scrollHeight <= code.clientHeight")
        assert page.locator(".theta .noUi-base").bounding_box()["width"] >= 200
        assert min(visitor.frame("plot 5")[2:]) > 120
        boxes = controls.evaluate_all("(all) => all.map((one) => one.getBoundingClientRect().toJSON())")
        assert len(boxes) > 35 and [box for box in boxes if box["left"] < 0 or box["right"] > width] == []
        for one, other in itertools.combinations(boxes, 2):
            across = min(one["right"], other["right"]) - max(one["left"], other["left"])
            assert min(across, min(one["bottom"], other["bottom"]) - max(one["top"], other["top"])) < 2

    operable = page.locator("select, input, button.bk-btn, [role=slider]").filter(visible=True)
    described = """(all) => all.filter((one) => !(one.ariaLabel || one.matches("button")) || !one.ariaDescription)"""
    assert operable.evaluate_all(f"(all) => ({described})(all).map((one) => one.outerHTML)") == []
    assert page.get_by_role("combobox", name="covariates").input_value() == "None"
    assert_tab_stops_are_named_controls(page)

    visitor.type("clim: low", "12")
    visitor.until(lambda: visitor.model("plot 0", "m.renderers[1].glyph.color_mapper.low") == 12)
    page.get_by_role("button", name="Fit colours").press("Enter")
    visitor.until(lambda: page.get_by_label("clim: low").input_value() == "")

    visitor.until(lambda: visitor.model("time series", "m.data.estimate.length"))
    before = visitor.text(".readout"), visitor.model("time series", "[...m.data.estimate]")
    page.get_by_role("slider", name="θ").press("PageUp")
    visitor.sees(".help", "The variance of the kernel")
    for key in ("Shift+ArrowUp", "+"):
        page.get_by_role("group", name="Maps").press(key)
    visitor.until(lambda: visitor.text(".readout") != before[0])
    visitor.until(lambda: visitor.model("time series", "[...m.data.estimate]") != before[1])
    visitor.until(lambda: visitor.model("plot 0", "m.x_range.end - m.x_range.start") < 9)


def test_a_click_during_another_controls_debounce_runs_under_the_document_lock(visitor):
    """Panel would run both callbacks without the lock, and the maps would keep the view before."""
    visitor.click("Compare methods")
    visitor.sees(".scores", "Least RMSE")
    both = "(buttons) => buttons.forEach((button) => button.click())"
    for view, title in [("Errors", "paper (kinetic) − held-out"), ("Values", "Held out for scoring")] * 2:
        buttons = [
            visitor.page.get_by_role("button", name=name, exact=True).element_handle() for name in (view, "Reset zoom")
        ]
        visitor.page.evaluate(both, buttons)
        visitor.until(lambda title=title: visitor.title(0) == title)


def test_a_conservative_download_keeps_the_total_and_a_dragged_box_gives_a_mean(visitor, cloudy):
    page = visitor.page
    visitor.type("resolution", "1,5")
    page.get_by_role("combobox", name="scheme").select_option("conservative")
    visitor.sees("code", "resolution=1.5, scheme=")
    saved = xr.load_dataset(visitor.saves("Download all 3 slices").path(), engine="netcdf4")
    filled = cloudy.kbr.fill("sst", mask="mask", along="time")["sst"]
    assert total(saved["sst"] * saved["sst_coverage"]) == pytest.approx(total(filled), rel=1e-4)

    visitor.type("resolution", "")
    visitor.click("Area mean")
    visitor.sees("p", "Mean over the box")
    visitor.idle()
    visitor.until(lambda: "box=-4" in page.url)  # The first box is the whole field.
    page.mouse.move(*point_at(visitor, "plot 1", 0.3, 0.1))
    page.mouse.down()
    page.mouse.move(*point_at(visitor, "plot 1", 0.8, 0.4), steps=4)
    page.mouse.up()
    visitor.until(lambda: "box=-4" not in page.url)
    west, east, south, north = box = [float(edge) for edge in parse_qs(urlsplit(page.url).query)["box"][0].split(",")]
    assert box == pytest.approx([-0.525, 5.475, 40.925, 43.325], abs=0.1)
    inside = filled[0].sel(lon=slice(west, east), lat=slice(north, south))
    mean = float(inside.weighted(np.cos(np.radians(inside["lat"]))).mean())
    visitor.until(lambda: visitor.model("chart", "m.data.estimate[0] ?? 0") == pytest.approx(mean, abs=0.01))
    assert_tab_stops_are_named_controls(page)


def test_panel_serve_app_follows_the_slider_while_it_is_dragged(browser, tmp_path):
    with served(PANEL_SERVE_APP, tmp_path) as (process, port):
        assert_on_loopback(process)
        visitor = Visitor(browser, port)
        page = visitor.page
        visitor.sees(".scores", "Least RMSE")
        visitor.idle()
        for name in ("plot 0", "plot 5", "landscape"):
            left, top, width, height = visitor.frame(name)
            assert left + width < 1366 and top + height < 768 and min(width, height) > 150

        def seen():
            return visitor.image_sum(2), visitor.text("table.scores td:nth-child(3)"), visitor.text(".readout")

        best, rival = seen(), visitor.image_sum(3)
        drag_to = visitor.grab_slider()
        drag_to(0.2)
        visitor.until(lambda: all(now != then for now, then in zip(seen(), best, strict=True)))
        for share in np.linspace(0.2, 1.05, 15):
            drag_to(share)
        page.mouse.up()
        visitor.sees(".scores", "% more.")
        visitor.until(lambda: 62 < float(visitor.text(".readout b")) < 65)
        assert visitor.image_sum(3) == rival

        ranges = "[m.x_range.start, m.x_range.end, m.y_range.start, m.y_range.end]"
        page.mouse.move(*point_at(visitor, "plot 0", 0.4, 0.4))
        page.mouse.wheel(0, -400)
        visitor.until(lambda: visitor.model("plot 4", "m.y_range.end - m.y_range.start") < 0.9)
        zoomed = visitor.model("plot 4", ranges)
        width, height = visitor.frame("plot 4")[2:]
        assert (zoomed[1] - zoomed[0]) / width == pytest.approx((zoomed[3] - zoomed[2]) / height, rel=0.02)
        visitor.click("Best θ")
        visitor.until(lambda: seen() == best)
        assert visitor.model("plot 2", ranges) == zoomed
        visitor.click("Reset zoom")
        visitor.until(lambda: visitor.model("plot 4", "m.y_range.end - m.y_range.start") > 0.99)

        page.mouse.click(*point_at(visitor, "landscape", 0.25, 0.5))
        visitor.until(lambda: 0.11 < float(visitor.text(".readout b")) < 0.14)
        visitor.idle()
        cursor = page.locator(".cursor").bounding_box()
        assert cursor["x"] + 1 == pytest.approx(point_at(visitor, "landscape", 0.25, 0.5)[0], abs=2)
        assert cursor["height"] == pytest.approx(visitor.frame("landscape")[3], abs=5)
        weights = visitor.model("kernel", "[...m.data.weight]")
        page.mouse.click(*point_at(visitor, "plot 2", 0.3, 0.8))
        visitor.until(lambda: visitor.model("kernel", "[...m.data.weight]") != weights)
        visitor.type("θ", "0,002")
        visitor.sees("code", "theta=0.002")
        visitor.until(lambda: "theta=0.002" in page.url)
        before = visitor.text("code"), visitor.image_sum(2)
        page.reload()
        visitor.sees("code", "theta=0.002")
        visitor.idle()
        assert (visitor.text("code"), visitor.image_sum(2)) == before and visitor.problems == []

        process.terminate()
        visitor.sees("[role=status]", "No answer from the server")
        visitor.context.close()


def test_a_callback_that_fails_shows_on_the_page(browser, tmp_path):
    script = tmp_path / "broken.py"
    script.write_text(
        "import kbr_grid\nfrom kbr_grid.dashboard.page import Page\n"
        "page = Page(kbr_grid.examples.convection().thin(8))\n"
        "page.state.param.watch(lambda _: 1 / 0, 'resolution')\npage.servable()\n"
    )
    with (
        pytest.raises(AssertionError, match="ZeroDivisionError"),
        served(["-m", "panel", "serve", str(script), "--address", "localhost"], tmp_path) as (_, port),
    ):
        visitor = Visitor(browser, port)
        visitor.type("resolution", "0.1")
        visitor.page.get_by_text("The page failed to update (ZeroDivisionError)").wait_for()
        visitor.context.close()
