"""The cross-validated scores, predictions and coverage."""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from skdgp._report import plots
from skdgp._report.grades import Accuracy, accuracy_of
from skdgp._report.markup import aside, grid, paragraph, table
from skdgp._report.policy import PAGE
from skdgp._report.scores import Score, rms
from skdgp._report.sections.shared import Parts, heading, only, table_of_runs
from skdgp._report.subject import IN_CELL, Subject, to_resolve
from skdgp._report.summary import SCORE_HEADER, score_cells
from skdgp._report.verdict import PROMISED
from skdgp._report.words import amount, number

FINEST = 1e-4  # of the spread, to which a run's values are written


def _worst_runs(subject: Subject, score: Score, errors: ndarray) -> Parts:
    own, j = subject.assessment, score.columns.start
    places = np.argsort(-errors, kind="stable")[: min(PAGE.n_worst, score.n_runs)]

    def cells(values: ndarray) -> list[str]:
        return [to_resolve(values[i, j], max(errors[i], FINEST * score.spread), 3) for i in places]

    if own.is_field:
        more = {"RMSE": [number(errors[i]) for i in places]}
    else:
        ends = zip(cells(own.held.lower), cells(own.held.upper), strict=True)
        more = {"Error": [number(errors[i], 2) for i in places], "Actual": cells(own.truth)}
        more["Predicted"] = cells(own.held.mean)
        more[f"{PROMISED} interval"] = [" to ".join(pair) for pair in ends]
    yield paragraph("These runs had the largest errors.")
    yield from table_of_runs(subject, own.held.rows[places], more)


def predictions(subject: Subject) -> Parts:
    own = subject.assessment
    if own.remarks:
        yield paragraph(*own.remarks)
    if not (scores := [score for score in own.scores if score.n_runs]):
        yield paragraph("No run could be held out and predicted, so there is nothing to show.")
        return
    rows = ([subject.label(s.name, IN_CELL), *score_cells(s)[1:]] for s in own.scores)
    yield table(SCORE_HEADER, rows)
    yield aside(
        "RMSE is the root mean square error, which the verdict calls the typical error. The spread "
        f"is the standard deviation of the runs. In {PROMISED} is the share inside the intervals. "
        "R² is 1 for perfect predictions, and 0 for guessing the average. CRPS is an error that "
        "also judges the uncertainty; less is better.",
        "Each run's interval was widened by its known noise." * bool(own.held.known_noise.any()),
    )
    scores = [score for score in scores if accuracy_of(score) is not Accuracy.CONSTANT]
    worst = sorted(scores, key=lambda score: -score.relative_error)[: PAGE.most_targets]
    yield from only(len(worst), len(scores), "targets", "least accurate")
    for score in (score for score in scores if score in worst):
        yield from heading(subject, score)
        errors = rms(own.truth[:, score.columns] - own.held.mean[:, score.columns], 1)
        yield grid([plots.predictions(subject, score), plots.coverage(score)])
        if own.is_field:
            order = np.argsort(errors)[: score.n_runs]
            examples = {"A typical run": order[len(order) // 2], "The worst run": order[-1]}
            yield grid(plots.curve(subject, place, kind) for kind, place in examples.items())
        if score.measured_noise > 0:
            noise = amount(score.measured_noise, subject.units.get(score.name))
            yield paragraph(f"The noise in a single run has a standard deviation of {noise}.")
        yield from _worst_runs(subject, score, errors)
