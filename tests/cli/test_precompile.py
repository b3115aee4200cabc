"""After `kbr-grid compile`, no job has anything left to compile."""

import json
import subprocess
import sys

SCRIPT = """
import importlib, json, pkgutil
import kbr_grid
from kbr_grid.cli import main
from kbr_grid.core.jit import KERNELS

def signatures():
    # A kernel that another kernel of its file calls is cached as part of its caller.
    called = {(kernel.__module__, name) for kernel in KERNELS for name in kernel.py_func.__code__.co_names}
    outermost = [kernel for kernel in KERNELS if (kernel.__module__, kernel.__name__) not in called]
    return {f"{kernel.__module__}.{kernel.__name__}": len(kernel.signatures) for kernel in outermost}

assert main(["compile"]) == 0
for layer in ("core", "grids", "remap", "methods", "pipeline"):
    for module in pkgutil.walk_packages([f"{kbr_grid.__path__[0]}/{layer}"], f"kbr_grid.{layer}."):
        importlib.import_module(module.name)
before = signatures()

sea = kbr_grid.examples.cloudy_sea().head(time=3).thin(latitude=2, longitude=2)
sea.kbr.fill("sst", mask="sea", along="time", standard_error=True, robust=True)
sea.chunk(time=1).kbr.fill("sst", mask="sea", barrier=True, realizations=3, transform="log").compute()
sea.isel(time=0).kbr.fill("sst", method="paper", max_distance=50)
sea.isel(time=0).kbr.fill("sst", covariates="truth", sample_error=0.1)
sea[["sst"]].kbr.regrid(resolution=0.3, scheme="conservative")
sea[["truth"]].isel(time=0).thin(2).kbr.downscale(sea)
after = signatures()
missed = [name for name in after if not before.get(name) or after[name] != before[name]]
print(json.dumps({"kernels": len(after), "missed": missed}))
"""


def test_compile_covers_every_kernel_and_the_types_of_other_jobs():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    message, last = done.stdout.splitlines()
    assert "compiled for the processor type" in message
    result = json.loads(last)
    assert result["kernels"] > 40
    assert result["missed"] == []
