"""What the fit found, and the values of the inputs that it saw."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from skdgp._report.markup import Html, aside, bullets, paragraph, table
from skdgp._report.policy import PAGE
from skdgp._report.sections.shared import IN_FULL, Parts, heading, only
from skdgp._report.subject import Subject
from skdgp._report.words import counted, listed

GLOSSARY = {
    "bent(": "bent(x) is the input x on a smoothly stretched scale.",
    "hidden layer": "A hidden layer lets the output change faster in some places than in others.",
    "a gate": "A gate is a sharp boundary, with a model for each side.",
    "a discrepancy": "A discrepancy is the way in which a category differs from the others.",
}


def _glossary(members: Sequence[str]) -> Parts:
    if found := [text for term, text in GLOSSARY.items() if any(term in own for own in members)]:
        yield aside(*found)


def _members(structure: Any) -> Html:
    weighted = (f"{weight:.0%}: {member}" for member, weight in structure)
    return bullets([*weighted, *structure.remarks])


def _values(subject: Subject, j: int) -> str:
    column, levels = subject.assessment.X.iloc[:, j], subject.assessment.table.levels
    if j in levels:
        return listed([subject.value(j, level) for level in levels[j]])
    known = column.dropna()
    ends = " to ".join(dict.fromkeys(subject.value(j, end) for end in (known.min(), known.max())))
    return ends + f", and empty in {counted(len(column) - len(known), 'run')}" * column.hasnans


def structure(subject: Subject) -> Parts:
    own, model = subject.assessment, subject.assessment.model
    if own.is_field:
        yield paragraph(
            f"The {len(own.names):,} outputs are described by "
            f"{counted(model.n_components_, 'pattern')}. The strength of each pattern is predicted "
            "by a model of its own, and one more model covers whatever they leave out."
        )
        found = [getattr(part, "structure_", None) for part in model.estimators_]
        if kinds := [part.members[0] for part in found if part]:
            counts = {kind: kinds.count(kind) for kind in kinds}
            yield bullets(f"{counted(n, 'pattern')}: {kind}" for kind, n in counts.items())
            yield from _glossary(kinds)
    else:
        yield paragraph(
            "The fit kept the kinds of Gaussian process that predicted best, with these weights. "
            "In their descriptions, y is the output."
        )
        structures = model.structure_ if len(own.names) > 1 else [model.structure_]
        for score, part in zip(own.scores[: PAGE.most_rows], structures, strict=False):
            yield from heading(subject, score)
            yield _members(part)
        yield from only(PAGE.most_rows, len(structures), "targets")
        yield from _glossary([member for part in structures for member in part.members])
    yield paragraph("The runs cover these values. Beyond them, predictions are untested.")
    names = own.table.names[: 3 * PAGE.most_rows]
    rows = ((subject.label(name, IN_FULL), _values(subject, j)) for j, name in enumerate(names))
    yield table(["Input", "Values"], rows, text=True)
    yield from only(len(names), len(own.table.names), "inputs")
