"""A served dashboard in real Chromium, for the browser tests and for benchmarks/dashboard.py."""

import contextlib
import os
import random
import shutil
import socket
import subprocess
import sys
import time
from http.client import HTTPConnection
from pathlib import Path

from playwright.sync_api import expect, sync_playwright

ROOT = Path(__file__).resolve().parents[2]
TIMEOUT_MS = 180_000  # The first run compiles kernels.
PANEL_SERVE_APP = ["-m", "panel", "serve", "app"]
KBR_GRID_APP = ["-c", "import sys, kbr_grid.cli; sys.exit(kbr_grid.cli.main())", "app", "--no-show"]
PORTS = range(5600, 5700)
MODEL = "(name) => Bokeh.documents.map((one) => one.get_model_by_name(name)).find(Boolean)"


def chromium_path():
    return next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)


@contextlib.contextmanager
def chromium():
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-quic", "--disable-gpu"]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium_path(), args=quiet)
        yield browser
        browser.close()


def free_port():
    for port in random.sample(PORTS, len(PORTS)):
        with contextlib.suppress(OSError), socket.socket() as probe:
            probe.bind(("127.0.0.1", port))
            return port
    raise OSError(f"No port in {PORTS} is free.")


@contextlib.contextmanager
def served(arguments, folder):
    """Run `python ARGUMENTS --port N` with `folder` for its log and temporary files, and yield the process and port.

    A traceback in the log fails the test.
    """
    port = free_port()
    command, log = [sys.executable, *arguments, "--port", str(port)], Path(folder) / "server.log"
    env = {**os.environ, "TMPDIR": str(folder)}
    with log.open("w") as output, subprocess.Popen(command, cwd=ROOT, env=env, stdout=output, stderr=output) as process:
        try:
            while True:
                assert process.poll() is None, log.read_text()
                with contextlib.suppress(OSError), contextlib.closing(HTTPConnection("127.0.0.1", port)) as connection:
                    connection.request("HEAD", "/static/js/bokeh.min.js")
                    connection.getresponse()
                    break
                time.sleep(0.2)
            yield process, port
        finally:
            process.terminate()
    assert_no_traceback(folder)


def assert_no_traceback(folder):
    log = (Path(folder) / "server.log").read_text()
    assert "Traceback" not in log and " ERROR" not in log, log


class Visitor:
    """One browser window on the dashboard. It notes console errors, and refuses and notes requests to other hosts."""

    def __init__(self, browser, port, size=(1366, 768), wait=True, query="", **options):
        self.problems, address = [], f"http://localhost:{port}/"
        self.context = browser.new_context(viewport={"width": size[0], "height": size[1]}, **options)
        self.context.set_default_timeout(TIMEOUT_MS)
        self.context.route(lambda url: not url.startswith((address, "blob:", "data:")), self._refuse)
        self.page = page = self.context.new_page()
        page.on("console", lambda message: message.type == "error" and self.problems.append(message.text))
        page.on("pageerror", lambda error: self.problems.append(error.stack or str(error)))
        page.goto(address + query)
        self.sees("code", "result = ")
        if wait:
            self.idle()

    def _refuse(self, route):
        self.problems.append(f"asked for {route.request.url}")
        route.abort()

    def sees(self, selector, *texts):
        """Wait until the element holds one of the texts."""
        found = [self.page.locator(selector).filter(has_text=text, visible=True) for text in texts]
        expect(found[0].or_(found[-1]).first).to_be_visible(timeout=TIMEOUT_MS)

    def idle(self):
        """Wait until every map on show is drawn and the page says "Ready"."""
        drawn = f"""() => [0, 1, 2, 3, 4, 5].map((n) => ({MODEL})(`plot ${{n}}`))
            .every((plot) => !plot.visible || !plot.title.text.endsWith("…"))"""
        self.page.wait_for_function(drawn, polling=200)
        self.sees(".status", "Ready")

    def until(self, condition):
        deadline = time.monotonic() + TIMEOUT_MS / 1000
        while not condition():
            assert time.monotonic() < deadline, self.page.locator("[role=alert]").all_inner_texts()
            self.page.wait_for_timeout(200)

    def title(self, number):
        return self.model(f"plot {number}", "m.title.text")

    def type(self, label, text):
        box = self.page.get_by_role("textbox", name=label, exact=True)
        box.fill(text)
        box.press("Enter")

    def text(self, selector):
        return self.page.locator(selector).first.inner_text()

    def model(self, name, expression):
        """Evaluate JavaScript on the Bokeh model `m` of this name."""
        return self.page.evaluate(f"(name) => {{ const m = ({MODEL})(name); return {expression} }}", name)

    def image_sum(self, number):
        return self.model(f"map {number}", "m.data.image[0].reduce((sum, v) => sum + (v === v ? v * v : 0), 0)")

    def frame(self, name):
        """The plot's inner frame in the window, as (left, top, width, height)."""
        return self.model(
            name,
            """((view, at = view.el.getBoundingClientRect(), box = view.frame.bbox) =>
               [at.left + box.left, at.top + box.top, box.width, box.height])(Bokeh.index.find_one(m))""",
        )

    def grab_slider(self):
        """Press on θ's handle. Gives a function that drags it to a share of the track."""
        track = self.page.locator(".theta .noUi-base").bounding_box()
        self.page.locator(".theta .noUi-handle").hover()
        self.page.mouse.down()
        return lambda share: self.page.mouse.move(track["x"] + share * track["width"], track["y"] + 4)

    def click(self, name):
        self.page.get_by_role("button", name=name, exact=True).click()

    def upload(self, *paths):
        self.page.locator("input[type=file]").first.set_input_files(paths)

    def saves(self, button):
        """Click a button, and return the download that it starts."""
        with self.page.expect_download() as download:
            self.click(button)
        return download.value
