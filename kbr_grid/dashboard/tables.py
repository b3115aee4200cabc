"""The table of scores, and that of auto's choices."""

from __future__ import annotations

import math

import panel as pn

from kbr_grid.dashboard import look
from kbr_grid.dashboard.look import Markup, Text, markup, number
from kbr_grid.dashboard.state import State
from kbr_grid.methods.triangulation import RIVALS

_COLUMNS = {**look.MEASURES, "seconds": "Time"}


def _shown(key: str, value: float) -> str:
    if key == "seconds":
        return f"{value * 1000:.0f} ms" if value < 1 else f"{value:.1f} s"
    return f"{value:.4f}" if key == "r2" and abs(value) < 10 else number(value)


def verdict(rows: dict[str, dict[str, float]]) -> str:
    """How the kinetic estimate at this θ stands against the better triangulation."""
    if not {"paper", *RIVALS} <= set(rows) or math.isnan(rows["paper"]["rmse"]):
        return ""
    rival = min(RIVALS, key=lambda name: rows[name]["rmse"])
    ours, theirs, name = rows["paper"]["rmse"], rows[rival]["rmse"], look.NAMES[rival]
    if math.isclose(ours, theirs, rel_tol=0.01):
        return f"At this θ, Kinetic and {name} are level."
    if ours < theirs:
        return f"At this θ, Kinetic has {1 - ours / theirs:.0%} less RMSE than {name}."
    return f"At this θ, {name} wins, with {1 - theirs / ours:.0%} less RMSE."


class Scores(pn.viewable.Viewer):
    def __init__(self, state: State) -> None:
        super().__init__()
        self.state, self.text = state, Text(height=146, css_classes=["scores"])
        state.param.watch(self._draw, ["case", "estimates"])
        self._draw()

    def __panel__(self) -> pn.Column:
        return look.card(self.text)

    def _draw(self, *_: object) -> None:
        case, (rows, cells) = self.state.case, self.state.scores()

        def cell(method: str, key: str) -> Markup:
            if method not in rows:
                return markup('<td class="faint">…</td>')
            sign, value = -1 if key == "r2" else 1, rows[method][key]
            best = len(rows) > 1 and all(sign * value <= sign * row[key] for row in rows.values())
            return markup('<td class="{}">{}</td>', "best" if best else "", _shown(key, value))

        line = '<tr><td><i class="swatch" style="background: {}"></i>{}</td>{}</tr>'
        lines = [
            markup(line, look.COLOURS[method], name, [cell(method, key) for key in _COLUMNS])
            for method, name in look.NAMES.items()
        ]
        basis = ""
        if case:
            basis = (
                f"against the truth, on {cells:,} cells"
                if case.has_truth
                else f"no truth: on {cells:,} held-out samples"
            )
            basis += f", in {case.subject.units}" if case.subject.units else ""
        self.text.write(
            '<h2>Scores<small>{}</small></h2><table class="scores"><tr><th></th>{}</tr>{}</table>'
            '<div class="clipped">{}</div>',
            basis,
            [markup("<th>{}</th>", name) for name in _COLUMNS.values()],
            lines,
            verdict(rows),
        )


class AutoReport(pn.viewable.Viewer):
    def __init__(self, state: State) -> None:
        super().__init__()
        self.state, self.text = state, Text(sizing_mode="stretch_both")
        state.param.watch(self._draw, "estimates")

    def __panel__(self) -> Text:
        return self.text

    def _draw(self, *_: object) -> None:
        auto = self.state.estimates.get("auto")
        if auto is None:
            self.text.write('<p class="faint">auto is being tuned on held-out samples.</p>')
            return
        lines = []
        for entry in auto.report.values():
            if math.isfinite(value := float(entry)):
                units = entry.attrs.get("units", "1")
                units = "" if units == "1" else units.replace("m2", "m²")
                shown = f"{value:,.0f}" if value % 1 == 0 else number(value)
                lines.append(markup("<tr><td>{}</td><td>{} {}</td></tr>", entry.attrs["long_name"], shown, units))
        self.text.write('<div class="scroll"><table class="report">{}</table></div>', lines)
