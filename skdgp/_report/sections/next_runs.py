"""Where more runs would help most."""

from __future__ import annotations

from skdgp._report.markup import paragraph, table
from skdgp._report.sections.shared import IN_FULL, Parts
from skdgp._report.subject import Subject


def next_runs(subject: Subject) -> Parts:
    own, design = subject.assessment, subject.design
    if not subject.learnt or not design.varying:
        yield paragraph(
            "The emulator has learnt too little to say. Spread any new runs evenly over all the "
            "inputs, as a Latin hypercube does."
        )
        return
    X = design.next_runs(subject.rng())
    yield paragraph(
        "If you make more runs, start with these.",
        "They lie where the emulator is least sure, and apart from one another."
        if own.is_field
        else "They should do most to reduce the emulator's uncertainty.",
        "The inputs are tied, so each lies between two of your runs."
        if design.is_tied
        else "Each input is within its present range, but check that the combinations make sense.",
    )
    rows = (
        [subject.label(name, IN_FULL), *(subject.value(j, value) for value in X.iloc[:, j])]
        for j, name in enumerate(own.table.names)
    )
    yield table(["Input", *(f"New run {k + 1}" for k in range(len(X)))], rows)
