"""What a visitor does with a page, without a browser."""

import html
import re

import numpy as np
import xarray as xr

import kbr_grid
from kbr_grid.dashboard.state.controls import COMPARISON

BEFORE, AFTER, STANDARD_ERROR = range(3)


def compare(data):
    """Open the page on some data, and go to the comparison of methods."""
    page = kbr_grid.explore(data)
    page.state.mode = COMPARISON
    page.state.settle()
    return page


def type_into(widget, text, page):
    widget.value = text
    return page.state.settle()


def image(page, number):
    return page.maps.maps[number].data.data["image"][0]


def total(field):
    """Sum a field over a regular grid of latitude and longitude, with each cell's true area."""
    height, width = (abs(float(field[name][1] - field[name][0])) for name in ("lat", "lon"))
    band = np.sin(np.radians(field["lat"] + height / 2)) - np.sin(np.radians(field["lat"] - height / 2))
    return float((field * band * width).sum())


def line(page):
    return html.unescape(re.sub("</?code[^>]*>|<wbr>", "", page.downloads.code.content))


def run_line(page, **names):
    exec(line(page), names)
    return names["result"]


def saved_by(page, button):
    """The name and the content of the file that a button saves."""
    files = []
    page.saver.send = lambda name, content: files.append((name, content))
    button.clicks += 1
    page.state.settle()
    assert files, page.state.message
    return files[0]


def download(page):
    name, content = saved_by(page, page.downloads.download)
    return name, xr.load_dataset(content, engine="netcdf4")


def send(page, files, size=None, uploader=None):
    """What the browser's side of the uploader does with files, given by their names."""
    receive = (uploader or page.sidebar.uploader)._handle_msg
    receive({"number": 1, "files": [[name, size or len(content)] for name, content in files.items()]})
    for content in files.values():
        for start in range(0, len(content), 10_000):
            receive({"number": 1, "piece": content[start : start + 10_000]})
    return page.state.settle()
