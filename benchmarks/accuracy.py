"""Score kbr-grid against tuned peers, and print the tables of docs/accuracy.md as Markdown.

    python benchmarks/accuracy.py                     # every table; needs ../shared, rasterio and scikit-image
    python benchmarks/accuracy.py further --peers FILE  # keep the peers' errors in FILE, to tune them only once

A ratio is our RMSE over the best peer's on the same case.
"""

from __future__ import annotations

import argparse
import json
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from accuracy_cases import FURTHER, SHARED, board

import kbr_grid
from kbr_grid.core import holdout
from kbr_grid.methods.kriging import likelihood, local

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


def _changed_ladder(change: Callable[[local.Ladder], local.Ladder]) -> AbstractContextManager[Any]:
    whole = likelihood._ladder
    return mock.patch.object(likelihood, "_ladder", lambda parameters: change(whole(parameters)))


def _one_rung(ladder: local.Ladder) -> local.Ladder:
    return replace(ladder, rungs=ladder.rungs * (np.arange(ladder.rungs.size) == 2))


def _even_roughness() -> AbstractContextManager[Any]:
    whole = local.problem

    def even(views: local.Views, ladder: local.Ladder, setting: local.Setting, stretch: Any = 0.0) -> Any:
        return whole(views, ladder, setting._replace(roughness=0 * setting.roughness), stretch)

    return mock.patch.object(local, "problem", even)


WITHOUT: dict[str, Callable[[], AbstractContextManager[Any]]] = {
    "Nothing": nullcontext,
    "The ladder: one Gaussian, with σ = 1.2 d_typ": lambda: _changed_ladder(_one_rung),
    "Local roughness": _even_roughness,
    "Noise that grows with the value": lambda: mock.patch.object(likelihood, "with_relative_noise", lambda *_: None),
    "The field's own elongation": lambda: _changed_ladder(lambda ladder: replace(ladder, stretch=np.zeros(2))),
    "Following the contours": lambda: mock.patch.object(local, "PROMISE", np.inf),
    "Lumps for distant samples": lambda: mock.patch.object(local, "BLUR", 0.0),
    "Cloud-shaped held-out samples": lambda: mock.patch.object(holdout, "_clouds", lambda seen, _: seen & False),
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
        ["Left out", "Scoreboard: mean (worst)", "Further cases: mean (worst)", "Covered, on grids"], map(row, WITHOUT)
    )


def further_peers(kept: Path | None) -> Peers:
    known = json.loads(kept.read_text()) if kept and kept.exists() else {}
    for name in FURTHER.keys() - known.keys():
        known[name] = import_module("peers").score(case_of(name))
        if kept:
            kept.write_text(json.dumps(known))
    return {name: known[name] for name in FURTHER}


def main() -> None:
    tables = ("scoreboard", "further", "ingredients")
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("only", nargs="?", choices=tables, help="one table")
    parser.add_argument("--peers", type=Path, metavar="FILE", help="where to keep the further cases' peers")
    options = parser.parse_args()
    scoreboard = json.loads((SHARED / "scoreboard" / "peers.json").read_text())
    if options.only in (None, "scoreboard"):
        table(scoreboard)
    if options.only == "scoreboard":
        return
    further = further_peers(options.peers)
    if options.only in (None, "further"):
        table(further)
    if options.only in (None, "ingredients"):
        ingredients(scoreboard, further)


if __name__ == "__main__":
    main()
