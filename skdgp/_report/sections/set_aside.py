"""The runs that failed or were discounted."""

from __future__ import annotations

import numpy as np
from numpy import ndarray
from scipy.stats import ks_2samp

from skdgp._report import plots
from skdgp._report.markup import grid, paragraph
from skdgp._report.policy import PAGE, VERDICT
from skdgp._report.sections.shared import Parts, only, table_of_runs
from skdgp._report.subject import Subject
from skdgp._report.words import counted, listed, number


def _where_they_fail(subject: Subject) -> Parts:
    own, design = subject.assessment, subject.design
    failed, feared = own.failed[own.held.rows], (own.held.failure > 0.5).any(1)
    if not failed.any():
        return
    foreseen = int(np.sum(failed & feared))
    predictable = foreseen > VERDICT.most * failed.sum()
    yield paragraph(
        f"Refits that had not seen them foresaw {foreseen:,} of {counted(failed.sum(), 'failure')}"
        f", with {counted(np.sum(feared & ~failed), 'false alarm')}.",
        "So the emulator cannot tell well which runs will fail." * (not predictable),
    )
    output = int(np.isnan(own.Y[design.rows]).sum(0).argmax())
    drawn = own.failed[design.rows] if own.is_field else np.isnan(own.Y[design.rows, output])
    if predictable and len(design.varying) > 1 and 0 < drawn.mean() < 1:
        apart = [ks_2samp(x[drawn], x[~drawn], method="asymp").statistic for x in design.numbers.T]
        pair = sorted(design.varying, key=lambda j: -apart[j])[:2]
        yield grid([plots.failures(subject, pair, output)])


def set_aside(subject: Subject) -> Parts:
    own = subject.assessment

    def outputs(mask: ndarray) -> str:
        names = [subject.label(own.names[j]) for j in np.flatnonzero(mask)]
        return "all" if mask.all() else listed(names) if len(names) < 3 else f"{len(names):,}"

    failed, wild = np.flatnonzero(own.failed), np.flatnonzero(own.discounted.any(1))
    if not len(failed) and not len(wild):
        yield paragraph("No run failed, and none was discounted.")
    if len(failed):
        yield paragraph(
            f"{len(failed):,} of the {len(own.Y):,} runs failed: their output is empty. The "
            "emulator predicts the output that a run would give if it succeeded."
        )
        rows, more = failed[: PAGE.most_rows], {}
        if len(own.scores) > 1:
            more["Targets missing"] = [outputs(np.isnan(own.Y[row])) for row in rows]
        yield from table_of_runs(subject, rows, more)
        yield from only(len(rows), len(failed), "failed runs")
        yield from _where_they_fail(subject)
    if partial := int(np.sum(np.isnan(own.Y).any(1) & ~own.failed)):
        yield paragraph(f"Some outputs are empty in {counted(partial, 'run')}. The rest were used.")
    if len(wild):
        yield paragraph(
            f"The model discounted values from {counted(len(wild), 'run')}, as outliers or as fill "
            "values such as -999. Check them: a real peak that only one run has seen looks the "
            "same, and the emulator will not predict it."
        )
        rows = wild[: PAGE.most_rows]
        first = own.discounted[rows].argmax(1)
        expected = own.model.predict(own.X.iloc[rows]).reshape(len(rows), -1)
        more = {"Outputs": [outputs(own.discounted[r]) for r in rows]} if len(own.names) > 1 else {}
        more["Value"] = [number(value, 6) for value in own.Y[rows, first]]
        more["Predicted"] = [number(value) for value in expected[np.arange(len(rows)), first]]
        yield from table_of_runs(subject, rows, more)
        yield from only(len(rows), len(wild), "discounted runs")
