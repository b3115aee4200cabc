"""Use an installed kbr-grid as a new user would: the README's example, `kbr-grid fill` and `kbr-grid app`.

Run it with the Python of the environment to be checked. It works in an empty folder of its own.
"""

import contextlib
import re
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from pathlib import Path

import xarray as xr

import kbr_grid

CHECKOUT = Path(__file__).resolve().parents[1]
COMMAND = Path(sys.executable).with_name("kbr-grid")
PATIENCE_SECONDS = 300


def check_contents() -> None:
    package = Path(kbr_grid.__file__).parent
    assert not package.is_relative_to(CHECKOUT / "kbr_grid"), f"{package} is the checkout, not an installed copy"
    source = CHECKOUT / "kbr_grid"
    wanted = [path.relative_to(source) for path in source.rglob("*.*") if "__pycache__" not in path.parts]
    missing = [str(path) for path in wanted if not (package / path).exists()]
    assert not missing, f"the installed package lacks {missing}"


def check_example() -> None:
    (example,) = re.findall(r"```python\n(.*?)```", (CHECKOUT / "README.md").read_text(encoding="utf-8"), re.DOTALL)
    subprocess.run([sys.executable, "-c", example], check=True)


def check_fill() -> None:
    truth = kbr_grid.examples.convection()
    truth.kbr.sample(frac=0.25).to_netcdf("sparse.nc")
    subprocess.run([COMMAND, "fill", "sparse.nc", "-o", "filled.nc"], check=True)
    error = abs(xr.load_dataset("filled.nc") - truth)["temperature"].mean(skipna=False).item()
    assert error < 0.02 * truth["temperature"].std().item(), f"the filled field is off by {error}"


def first_page(server: subprocess.Popen[bytes], url: str) -> str:
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    deadline = time.monotonic() + PATIENCE_SECONDS
    while server.poll() is None and time.monotonic() < deadline:
        try:
            with direct.open(url, timeout=PATIENCE_SECONDS) as response:
                return response.read().decode()
        except urllib.error.URLError as error:
            if not isinstance(error.reason, ConnectionRefusedError):
                raise
        time.sleep(0.5)
    raise SystemExit("kbr-grid app served no page")


def check_app() -> None:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    log = Path("app.log")
    arguments = [COMMAND, "app", "--no-show", "--port", str(port)]
    with log.open("w") as output, subprocess.Popen(arguments, stdout=output, stderr=output) as server:
        try:
            page = first_page(server, f"http://localhost:{port}/")
        finally:
            server.terminate()
            print(log.read_text(), end="")
    assert "<title>kbr-grid" in page, page[:2000]
    assert "Traceback" not in log.read_text()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for check in (check_contents, check_example, check_fill, check_app):
            check()
            print(f"{check.__name__}: ok", flush=True)
