"""The table of scores, and the verdict as plain text."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING

from skdgp._report.scores import Score
from skdgp._report.verdict import PROMISED, verdict_of
from skdgp._report.words import number, percent, printable, shortened

if TYPE_CHECKING:
    from skdgp._report.assessment import Assessment


LINE_WIDTH = 88
SCORE_HEADER = ("Target", "RMSE", "RMSE / spread", f"In {PROMISED}", "R²", "CRPS", "Spread", "Runs")


def score_cells(score: Score) -> list[str]:
    """Under ``SCORE_HEADER``. R² is 1 only if there is no error."""
    r2 = f"{min(score.r2, 0.9999 if score.rmse else 1):.4f}" if score.r2 > -10 else number(score.r2)
    first = number(score.rmse), percent(score.relative_error), percent(score.coverage)
    return [score.name, *first, r2, number(score.crps), number(score.spread), f"{score.n_runs:,}"]


def summary(own: Assessment) -> str:
    """Apart from the user's names it is ASCII, which any terminal can print."""
    rows = [[name.replace("²", "2") for name in SCORE_HEADER]]
    for name, *cells in map(score_cells, own.scores):
        rows.append([shortened(name, 28), *(cell.replace("–", "-") for cell in cells)])
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = ["  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in rows]
    found = verdict_of(own, {})
    paragraphs = [
        own.remarks,
        [found.headline],
        ["Accuracy:", *found.accuracy],
        ["Intervals:", *found.intervals],
        ["Next:", *found.advice],
    ]
    filled = [textwrap.fill(printable(" ".join(own)), LINE_WIDTH) for own in paragraphs if own]
    return "\n\n".join(["\n".join(["Cross-validated scores", *lines]), *filled])
