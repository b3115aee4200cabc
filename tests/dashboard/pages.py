"""What a visitor does with a page, without a browser."""

import html
import re

import xarray as xr


def image(page, number):
    return page.maps.maps[number].data.data["image"][0]


def line(page):
    return html.unescape(re.sub("</?code>|<wbr>", "", page.take_away.code.content))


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
    name, content = saved_by(page, page.take_away.download)
    return name, xr.load_dataset(content, engine="netcdf4")


def send(page, files, size=None):
    """What the browser's side of the uploader does with files, given by their names."""
    receive = page.sidebar.uploader._handle_msg
    receive({"number": 1, "files": [[name, size or len(content)] for name, content in files.items()]})
    for content in files.values():
        for start in range(0, len(content), 10_000):
            receive({"number": 1, "piece": content[start : start + 10_000]})
    return page.state.settle()
