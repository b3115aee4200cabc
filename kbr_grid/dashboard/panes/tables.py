"""The table of scores, and that of auto's choices."""

from __future__ import annotations

import math

import panel as pn

from kbr_grid.dashboard import widgets
from kbr_grid.dashboard.state.comparison import Comparison
from kbr_grid.dashboard.state.scoreboard import Scoreboard, verdict
from kbr_grid.dashboard.state.session import State
from kbr_grid.dashboard.widgets import Markup, Text, markup, number
from kbr_grid.plot.colours import METHOD_COLOURS, METHOD_NAMES
from kbr_grid.plot.wording import SCORE_NAMES
from kbr_grid.validation.cross_validation import ALONE

_COLUMNS = {**SCORE_NAMES, "seconds": "Time"}
_NAMES = {**METHOD_NAMES, ALONE: ALONE}
_HEIGHT, _ROW_HEIGHT, _NOTE_HEIGHT = 135, 18, 32


def _format_score(key: str, value: float) -> str:
    if key == "seconds" and math.isfinite(value):
        return f"{value * 1000:.0f} ms" if value < 1 else f"{value:.1f} s"
    return f"{value:.3f}" if key == "r2" and abs(value) < 10 else number(value)


def describe_basis(comparison: Comparison, board: Scoreboard) -> str:
    """Describe the cells that the scores are on."""
    count = f"{board.count:,}" + (f" of {board.offered:,}" if board.count < board.offered else "")
    return f"against the truth, on {count} cells" if comparison.has_truth else f"on {count} held-out samples"


class Scores(pn.viewable.Viewer):
    """A table of each method's errors and time, with a sentence that sums it up."""

    def __init__(self, state: State) -> None:
        super().__init__()
        self.state = state
        self.text = Text(height=_HEIGHT, css_classes=["scores"])
        about = "All methods are scored on the same cells. They run side by side, so their times are rough."
        self._layout = widgets.card(self.text, tags=widgets.help_tags("Scores", about))
        state.param.watch(self._draw, ["comparison", "estimates"])
        self._draw()

    def __panel__(self) -> pn.Column:
        return self._layout

    def _draw(self, *_: object) -> None:
        comparison, board = self.state.comparison, self.state.scoreboard()
        rows = board.rows if board else {}

        def cell(method: str, key: str) -> Markup:
            if method not in rows:
                return markup('<td class="faint">{}</td>', "–" if comparison and comparison.is_empty else "…")
            sign, value = -1 if key == "r2" else 1, rows[method][key]
            best = len(rows) > 1 and all(sign * value <= sign * row[key] for row in rows.values())
            return markup('<td class="{}">{}</td>', "best" if best else "", _format_score(key, value))

        line = '<tr><td><i class="swatch" style="background: {}"></i>{}</td>{}</tr>'
        has_alone = bool(comparison and comparison.uses_along)
        lines = [
            markup(line, METHOD_COLOURS[method], name, [cell(method, key) for key in _COLUMNS])
            for method, name in _NAMES.items()
            if method != ALONE or has_alone
        ]
        on_all = [f"{method} {number(rmse)}" for method, rmse in (board.rmse_on_all if board else {}).items()]
        note = markup(
            '<p class="faint">The triangulations leave the others empty. RMSE on all {}: {}.</p>' if on_all else "",
            f"{board.offered:,}" if board else "",
            ", ".join(on_all),
        )
        self.text.height = _HEIGHT + _ROW_HEIGHT * has_alone + _NOTE_HEIGHT * bool(on_all)
        self.text.write(
            '<h2>Scores<small>{}</small></h2><table class="scores"><tr><th class="clipped">{}</th>{}</tr>{}</table>'
            '<p class="verdict">{}</p>{}',
            describe_basis(comparison, board) if comparison and board and rows else "",
            f"in {comparison.quantity.units[:16]}" if comparison and comparison.quantity.units else "",
            [markup("<th>{}</th>", name) for name in _COLUMNS.values()],
            lines,
            verdict(rows),
            note,
        )


class AutoReport(pn.viewable.Viewer):
    """A table of the model that `auto` fitted to the slice."""

    def __init__(self, state: State) -> None:
        super().__init__()
        self.state = state
        self.text = Text(sizing_mode="stretch_both", styles={"contain": "strict"})
        state.param.watch(self._draw, "estimates")

    def __panel__(self) -> Text:
        return self.text

    def _draw(self, *_: object) -> None:
        auto = self.state.estimates.get("auto")
        lines = []
        for entry in auto.report.values() if auto else ():
            if math.isfinite(value := float(entry)):
                units = entry.attrs.get("units", "1")
                units = "" if units == "1" else units.replace("m2", "m²")
                shown = f"{value:,.0f}" if value % 1 == 0 else number(value)
                lines.append(markup("<tr><td>{}</td><td>{} {}</td></tr>", entry.attrs["long_name"], shown, units))
        self.text.write(
            '<div class="scroll" role="region" aria-label="What auto chose"><p class="faint">auto is local kriging '
            'with a fitted covariance. It is not the paper\'s method.{}</p><table class="report">{}</table></div>',
            "" if auto else " It is being fitted.",
            lines,
        )
