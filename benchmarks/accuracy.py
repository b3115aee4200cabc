"""Score kbr-grid against tuned peers, and print the tables of docs/accuracy.md as Markdown.

    python benchmarks/accuracy.py                     # every table; needs ../shared, rasterio, cfgrib, scikit-image
    python benchmarks/accuracy.py further --peers FILE  # keep the peers' errors in FILE, to tune them only once

A ratio is our RMSE over the best peer's on the same case.
"""

from __future__ import annotations

import argparse
import json
import os
import sys
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from importlib import import_module
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import xarray as xr
from accuracy_cases import FURTHER, SHARED, board

import kbr_grid
from kbr_grid.methods.kriging.fit import fitting, prior, relative_nugget
from kbr_grid.methods.kriging.solve import local

Peers = dict[str, dict[str, float]]
PEERS = ("delaunay", "clough-tocher", "gdal-fillnodata", "biharmonic", "barnes", "thin-plate", "kriging")


class Score(NamedTuple):
    rmse: float
    covered: float
    """The share of the true values within 1.96 standard errors."""
    contrast: float
    """The RMSE on the fifth with the largest standard error, over that on the fifth with the smallest."""


@cache
def case_of(name: str) -> Any:
    return (board.CASES | FURTHER)[name]()


def estimate(case: Any, method: str) -> tuple[np.ndarray, np.ndarray]:
    if case.given is None:
        return kbr_grid.KineticRegressor(method).fit(case.points, case.values).predict(case.queries, return_std=True)
    given = case.given.to_dataset(name="field")
    result = given.kbr.fill(method=method, denoise=case.noisy, mask=case.domain, standard_error=True)
    return result["field"].values[case.scored], result["field_standard_error"].values[case.scored]


def score(name: str, method: str = "auto") -> Score:
    values, standard_error = estimate(case_of(name), method)
    errors = values - case_of(name).truth
    fifths = np.array_split(errors[np.argsort(standard_error, kind="stable")] ** 2, 5)
    with np.errstate(divide="ignore"):
        contrast = np.sqrt(fifths[-1].mean() / fifths[0].mean())
    return Score(np.sqrt(np.mean(errors**2)), np.mean(np.abs(errors) <= 1.96 * standard_error), contrast)


def ratios(peers: Peers, method: str) -> np.ndarray:
    return np.array([score(name, method).rmse / min(errors.values()) for name, errors in peers.items()])


def mean(values: np.ndarray) -> float:
    return float(np.exp(np.log(values).mean()))


def show(header: list[str], rows: Iterable[list[str]]) -> None:
    print(f"\n| {' | '.join(header)} |\n|---|{'--:|' * (len(header) - 1)}")
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)


def table(peers: Peers) -> None:
    ours, paper = [score(name) for name in peers], ratios(peers, "paper")
    best = np.array([min(errors.values()) for errors in peers.values()])
    auto = np.array([one.rmse for one in ours]) / best
    rows = [
        [
            name,
            f"{best[k]:.3g}",
            f"**{auto[k]:.2f}**",
            f"{paper[k]:.2f}",
            *(f"{errors[peer] / best[k]:.2f}" if peer in errors else "" for peer in PEERS),
            f"{ours[k].covered:.1%}",
            f"{ours[k].contrast:.1f}" if ours[k].contrast < 100 else "> 100",
        ]
        for k, (name, errors) in enumerate(peers.items())
    ]
    means = [mean(np.array([e[peer] / min(e.values()) for e in peers.values() if peer in e])) for peer in PEERS]
    rows.append(["Geometric mean", "", f"**{mean(auto):.3f}**", *(f"{x:.2f}" for x in (mean(paper), *means)), "", ""])
    show(["Case", "Best peer's RMSE", "`auto`", "`paper`", *PEERS, "Covered", "Contrast"], rows)


WITHOUT: dict[str, Callable[[], AbstractContextManager[Any]]] = {
    "Nothing": nullcontext,
    "Block means in the fit": lambda: mock.patch.object(fitting, "FEWEST_BLOCKS", np.inf),
    "The relative nugget": lambda: mock.patch.object(relative_nugget, "SIGNIFICANT", np.inf),
    "The field's anisotropy": lambda: mock.patch.multiple(prior, ISOTROPY=1e9, ANISOTROPY_STEP=1e9),
    "Local roughness": lambda: mock.patch.object(local, "ROUGHNESS_SPREAD", 1e-6),
    "Anisotropy along the contours": lambda: mock.patch.object(local, "MIN_LIKELIHOOD_GAIN", 1e30),
}


def ingredients(scoreboard: Peers, further: Peers) -> None:
    def row(name: str) -> list[str]:
        with WITHOUT[name]():
            scores = {case: score(case) for case in scoreboard | further}
        found = [
            np.array([scores[c].rmse / min(e.values()) for c, e in peers.items()]) for peers in (scoreboard, further)
        ]
        covered = [one.covered for case, one in scores.items() if case_of(case).given is not None]
        span = f"{min(covered):.0%} to {max(covered):.0%}"
        return [name, *(f"{mean(one):.3f} ({one.max():.2f})" for one in found), span]

    show(
        ["Left out", "Main cases: mean (worst)", "Further cases: mean (worst)", "Covered, on grids"], map(row, WITHOUT)
    )


def wide_gaps() -> None:
    gaps = import_module("gaps")
    peers = json.loads((SHARED / "scoreboard" / "gaps_peers.json").read_text())
    found: dict[str, list[list[float]]] = {"edge": [], "cloud": []}
    for kind, name, truth, hidden in gaps.gaps(gaps.images()):
        given = xr.Dataset({"field": (("y", "x"), np.where(hidden, np.nan, truth))})
        scored = hidden & np.isfinite(truth)
        filled = given.kbr.fill(standard_error=True)
        errors = filled["field"].values - truth
        shorter = given.isel(y=slice(1, None)).kbr.fill()["field"].values - truth[1:]
        change = abs(np.sqrt(np.mean(shorter[scored[1:]] ** 2) / np.mean(errors[1:][scored[1:]] ** 2)) - 1)
        covered = np.mean((abs(errors) <= 1.96 * filled["field_standard_error"].values)[scored])
        rmse = np.sqrt(np.mean(errors[scored] ** 2))
        found[kind].append([*(rmse / peers[name][peer] for peer in ("delaunay", "relaxation")), covered, change])

    def row(kind: str, label: str) -> list[str]:
        delaunay, relaxation, covered, change = np.transpose(found[kind])
        against = (f"{mean(ratio):.2f} ({np.count_nonzero(ratio > 1)} lost)" for ratio in (delaunay, relaxation))
        return [
            label,
            *against,
            f"{covered.mean():.0%} ({covered.min():.0%})",
            f"{change.mean():.1%} ({change.max():.1%})",
        ]

    header = ["Gaps", "Ratio to Delaunay", "Ratio to relaxation", "Covered: mean (least)", "Sensitivity: mean (most)"]
    show(header, [row("edge", "28 corners"), row("cloud", "28 cloud masks")])


def series() -> None:
    """Print the tables of docs/series.md. The cases are loaded by their path, since a benchmark here has their name."""
    folder = SHARED / "scoreboard"
    for name in ("series", "hard_series"):
        spec = spec_from_file_location(name, folder / f"{name}.py")
        assert spec and spec.loader
        sys.modules[name] = module_from_spec(spec)
        spec.loader.exec_module(sys.modules[name])
    groups = {"ordinary": sys.modules["series"].CASES, **sys.modules["hard_series"].GROUPS}
    peers = json.loads((folder / "hard_series_peers.json").read_text())
    peers["ordinary"] = json.loads((folder / "series_peers.json").read_text())

    def rows(group: str) -> Iterable[list[str]]:
        ratios = []
        for name, build in groups[group].items():
            case, errors = build(), peers[group][name]
            best = min(errors, key=errors.get)
            given = case.given.to_dataset(name="field")
            filled = given.kbr.fill(mask=case.domain, along="time", causal=group == "past", standard_error=True)
            within = abs(filled["field"].values - case.truth) <= 1.96 * filled["field_standard_error"].values
            ratios.append(case.rmse(filled["field"].values) / errors[best])
            coverage = within[np.isfinite(case.truth)].mean()
            yield [name, str(len(case.given)), best, f"{ratios[-1]:.3f}", f"{coverage:.0%}"]
        yield ["Geometric mean", "", "", f"{mean(np.array(ratios)):.3f}", ""]

    for group in groups:
        show([f"Series ({group})", "Steps", "Best peer", "Ratio", "Coverage"], rows(group))


KNOWN = {
    "height-spring-maximum": ("`covariates`", "Colorado stations with height: spring maximum", "External drift"),
    "height-spring-minimum": ("`covariates`", "The same: spring minimum", "External drift"),
    "height-july-maximum": ("`covariates`", "The same: maximum of July 1991", "External drift"),
    "height-january-inversions": ("`covariates`", "The same: minimum of January 1991", "External drift"),
    "two-covariates-under-clouds": (
        "`covariates`",
        "Landsat temperature under clouds, with NDVI and height",
        "Without it",
    ),
    "useless-covariate": (
        "`covariates`",
        "ERA5 under clouds, with a useless covariate (its mirror image)",
        "Without it",
    ),
    "two-sensors": ("`sample_error`", "ERA5, a third of the samples 20 times as noisy as the rest", "Without it"),
    "outliers": ("`robust`", "ERA5, 1% of the samples 15 K too cold", "Clean samples"),
    "no-outliers": ("`robust`", "ERA5, with no outlier", "Without it"),
}


def what_is_known() -> None:
    cases = import_module("knowledge").CASES
    print("\n| Argument | Case | Reference | Ratio |\n|---|---|---|--:|")
    for name, labels in KNOWN.items():
        ratio, _ = cases[name]
        print(f"| {' | '.join(labels)} | {ratio():.2f} |", flush=True)


def further_peers(kept: Path | None) -> Peers:
    known = json.loads(kept.read_text()) if kept and kept.exists() else {}
    for name in FURTHER.keys() - known.keys():
        known[name] = import_module("peers").score(case_of(name))
        if kept:
            kept.write_text(json.dumps(known))
    return {name: known[name] for name in FURTHER}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    choices = ("main", "further", "gaps", "series", "known", "ingredients")
    parser.add_argument("only", nargs="?", choices=choices, help="one table")
    parser.add_argument("--peers", type=Path, metavar="FILE", help="where to keep the further cases' peers")
    options = parser.parse_args()
    os.environ["NUMBA_NUM_THREADS"] = "1"  # an ingredient is left out by patching, which threads would race on
    peers = json.loads((SHARED / "scoreboard" / "peers.json").read_text())
    further = cache(lambda: further_peers(options.peers))
    tables: dict[str, Callable[[], None]] = {
        "main": lambda: table(peers),
        "further": lambda: table(further()),
        "gaps": wide_gaps,
        "series": series,
        "known": what_is_known,
        "ingredients": lambda: ingredients(peers, further()),
    }
    for name in [options.only] if options.only else tables:
        tables[name]()


if __name__ == "__main__":
    main()
