"""The notebooks and the paper's tables run at a small size, and what is stored is fit to show."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
NOTEBOOKS = ["1_quickstart", "2_clouds_stations_dask", "3_paper", "4_ensembles_vectors_downscaling"]


def run(*arguments):
    done = subprocess.run([sys.executable, *arguments], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def stored(name):
    return (ROOT / "notebooks" / f"{name}.ipynb").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_runs_and_draws_every_stored_picture(name):
    before = stored(name)
    pictures = before.count('"image/png"')
    assert run("notebooks/run.py", "--quick", name) == f"{name}.ipynb: {pictures} pictures\n"
    assert stored(name) == before


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_is_stored_executed_small_and_free_of_local_paths(name):
    cells = [cell for cell in json.loads(stored(name))["cells"] if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    assert len(stored(name)) < 700_000
    text = re.sub(r'"image/png": "[^"]*"', "", stored(name))
    assert not re.search(r"site-packages|/(home|Users|tmp|work|root)/|is compiling", text)


def test_the_small_rows_of_the_papers_tables_are_met():
    ratios = re.findall(r"\*\*([\d.]+)\*\*", run("benchmarks/paper.py", "--largest", "500"))
    assert len(ratios) == 5
    assert max(map(float, ratios)) < 1.15
