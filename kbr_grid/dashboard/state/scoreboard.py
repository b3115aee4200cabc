"""The methods' scores on one slice, all on the same cells, and the words that sum them up."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from kbr_grid.dashboard.state.comparison import Comparison, Estimate
from kbr_grid.methods.triangulation import RIVALS
from kbr_grid.plot.colours import METHOD_NAMES
from kbr_grid.validation.scores import Scores

_TIE_TOLERANCE = 0.01
"""Errors within this fraction of each other count as equal."""
_MIN_SCORED_FRACTION = 0.9
"""If less than this fraction of the cells is scored, our methods' errors on all the cells are given too."""


@dataclass(frozen=True, eq=False)
class Scoreboard:
    """`rows` are on `cells`: those of the `offered` that no method leaves empty, as in `compare`."""

    rows: dict[str, Scores]
    cells: np.ndarray
    count: int
    offered: int
    rmse_on_all: dict[str, float]
    """The RMSE on all offered cells of each method that fills them, if the other methods leave many empty."""

    @classmethod
    def of(cls, comparison: Comparison, estimates: Mapping[str, Estimate]) -> Scoreboard:
        cells, scores = comparison.scores(list(estimates.values()), comparison.scored)
        board = cls({}, cells, int(cells.sum()), int(comparison.scored.sum()), {})
        on_all = {name: board._score_all_cells(comparison, one) for name, one in estimates.items()}
        rows = dict(zip(estimates, scores, strict=True))
        return replace(board, rows=rows, rmse_on_all={name: rmse for name, rmse in on_all.items() if rmse is not None})

    def _score_all_cells(self, comparison: Comparison, estimate: Estimate) -> float | None:
        if self.count >= _MIN_SCORED_FRACTION * self.offered:
            return None
        (scores,) = comparison.scores([estimate], comparison.scored)[1]
        return scores["rmse"] if scores["cells"] == self.offered else None

    def with_paper(self, comparison: Comparison, paper: Estimate) -> Scoreboard:
        """Add the paper's row. That method leaves the same cells empty as `auto`, so no other row changes."""
        on_all = self._score_all_cells(comparison, paper)
        rows = {**self.rows, "paper": comparison.scores([paper], self.cells)[1][0]}
        return replace(self, rows=rows, rmse_on_all=self.rmse_on_all | ({} if on_all is None else {"paper": on_all}))


def _describe_ratio(ours: float, theirs: float) -> str:
    if math.isclose(ours, theirs, rel_tol=_TIE_TOLERANCE):
        return "the same"
    if ours < theirs:
        return f"{1 - ours / theirs:.0%} less"
    return f"{ours / theirs - 1:.0%} more" if theirs else "more"


def verdict(rows: Mapping[str, Scores]) -> str:
    """Name the method with the least RMSE, and compare `auto` and `paper` with the better triangulation."""
    rmse = {name: row["rmse"] for name, row in rows.items()}
    if not {"paper", "auto", *RIVALS} <= set(rmse) or math.isnan(rmse["paper"]):
        return ""
    best = min(rmse, key=rmse.__getitem__)
    rival = min(RIVALS, key=rmse.__getitem__)
    winner = METHOD_NAMES[best] if best in RIVALS else best
    auto, paper = (_describe_ratio(rmse[method], rmse[rival]) for method in ("auto", "paper"))
    return f"Least RMSE: {winner}. Against {METHOD_NAMES[rival]}, auto has {auto}, and paper at this θ {paper}."
