"""What several sections need."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

from numpy import ndarray

from skdgp._report.markup import Html, aside, table, tag
from skdgp._report.policy import PAGE
from skdgp._report.scores import Score
from skdgp._report.subject import Subject

Parts = Iterator[Html]

# The most characters of a name: where there is room, and over a column.
IN_FULL, IN_HEADER = 200, 22


def heading(subject: Subject, score: Score) -> Parts:
    if len(subject.assessment.scores) > 1:
        yield tag("h3", subject.label(score.name, IN_FULL))


def only(shown: int, count: int, what: str, which: str = "first") -> Parts:
    if shown < count:
        yield aside(f"Only the {which} {shown:,} of the {count:,} {what} are shown.")


def table_of_runs(subject: Subject, rows: ndarray, more: Mapping[str, Sequence[str]]) -> Parts:
    """A table of these runs, with more columns before their inputs."""
    own = subject.assessment
    inputs = range(min(own.X.shape[1], PAGE.most_columns))
    header = ["Run", *more, *(subject.label(own.table.names[j], IN_HEADER) for j in inputs)]
    values = ([subject.value(j, own.X.iloc[row, j]) for row in rows] for j in inputs)
    yield table(header, zip(map(subject.run, rows), *more.values(), *values, strict=True))
    yield from only(len(inputs), own.X.shape[1], "inputs")
