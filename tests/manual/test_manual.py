"""The examples in the docstrings and the README run, and the manual's links lead somewhere."""

import doctest
import re
from pathlib import Path

import pytest

import kbr_grid

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
DOCUMENTED = {
    name: item
    for module in (kbr_grid, kbr_grid.examples)
    for name in module.__all__
    if callable(item := getattr(module, name))
}


def run_python_of(page):
    names = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL):
        exec(compile(block, page, "exec"), names)
    return names


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("name", DOCUMENTED)
def test_docstring_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = doctest.DocTestFinder().find(DOCUMENTED[name], name, globs={})
    assert any(test.examples for test in found)
    runner = doctest.DocTestRunner(verbose=False)
    assert sum(runner.run(test).failed for test in found) == 0


def test_the_readme_example_removes_noise_and_clouds():
    names = run_python_of("README.md")
    truth, sea = names["ds"]["temperature_anomaly"], names["sea"]
    noise = abs(truth.kbr.sample(frac=0.25, noise=0.35) - truth).mean()
    assert abs(names["rebuilt"]["temperature_anomaly"] - truth).mean() < noise / 2
    assert (names["filled"]["sst"].notnull() == sea["sea"]).all()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    broken = []
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", page.read_text(encoding="utf-8")):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"]({page.relative_to(ROOT).as_posix()})" not in readme] == []
