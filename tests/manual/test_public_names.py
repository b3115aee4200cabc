"""What `import kbr_grid` offers, and what it leaves unloaded."""

import re
import subprocess
import sys
from pathlib import Path

import kbr_grid

REFERENCE = Path(__file__).resolve().parents[2] / "docs" / "reference.md"


def offered(module):
    return {name for name in dir(module) if not name.startswith("_")}


def test_only_the_names_in_the_reference_are_offered():
    text = REFERENCE.read_text(encoding="utf-8")
    entries = set(re.findall(r"^::: kbr_grid\.(\S+)$", text, re.MULTILINE))
    examples = {f"examples.{name}" for name in offered(kbr_grid.examples)}
    assert entries == offered(kbr_grid) - {"examples"} | examples | {"plot.function.plot"}
    assert [name for name in kbr_grid.__all__ if f"`{name}`" not in text] == []


def test_the_import_loads_nothing_heavy():
    code = "import sys, xarray; before = set(sys.modules); import kbr_grid; print(*set(sys.modules) - before)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "kbr_grid.accessor" in loaded
    assert not loaded & {
        "numba",
        "panel",
        "bokeh",
        "matplotlib",
        "netCDF4",
        "scipy",
        "dask.array",
        "kbr_grid.io.tables",
    }
