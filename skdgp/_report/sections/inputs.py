"""The inputs that matter, and slices along them."""

from __future__ import annotations

from skdgp._report import plots
from skdgp._report.grades import GOOD, accuracy_of
from skdgp._report.markup import aside, bar, grid, paragraph, table, tag
from skdgp._report.policy import INPUTS, PAGE
from skdgp._report.scores import Score
from skdgp._report.sections.shared import IN_FULL, Parts, heading, only
from skdgp._report.subject import Subject
from skdgp._report.verdict import PROMISED
from skdgp._report.words import listed

UNLEARNT = "This is left out: the runs show no effect of the inputs that the emulator could learn."


def _shares(subject: Subject, score: Score) -> Parts:
    found, names = subject.importance, subject.assessment.table.names
    share, low, high = found.pooled(found.shares, score.columns)
    ranked = found.ranked(score.columns)
    if share[ranked[0]] == 0:
        yield paragraph("The prediction is the same for all inputs.")
        return
    idle = [names[j] for j in ranked if high[j] < INPUTS.negligible]
    yield paragraph(
        f"Most important: {names[ranked[0]]}." * (len(names) > 1),
        f"Hardly any effect: {listed(idle)}." * bool(idle),
    )
    shown = ranked[: PAGE.most_rows]
    columns = {
        "Input": [subject.label(names[j], IN_FULL) for j in shown],
        "Share": [tag("span", f"{share[j]:.0%}", bar(share[j])) for j in shown],
        "Likely range": ["–".join({f"{own[j]:.0%}": 0 for own in (low, high)}) for j in shown],
    }
    if found.alone is not None:
        alone = found.pooled(found.alone, score.columns)
        columns["Alone"] = [f"{alone[j]:.0%}" for j in shown]
    yield table([*columns], zip(*columns.values(), strict=True))
    yield from only(len(shown), len(names), "inputs")


def inputs(subject: Subject) -> Parts:
    own, learnt = subject.assessment, subject.learnt
    if not learnt or not subject.design.varying:
        yield paragraph(UNLEARNT)
        return
    found = subject.importance
    if any(accuracy_of(score) not in GOOD for score in learnt):
        yield paragraph(
            "This describes the emulator. Where that has not proved accurate, the simulator may "
            "behave otherwise."
        )
    for score in learnt[: PAGE.most_targets]:
        yield from heading(subject, score)
        yield from _shares(subject, score)
    if own.is_field:
        yield grid(
            [plots.shares_along_curve(subject, found.ranked(slice(None))[: PAGE.most_columns])]
        )
    if others := learnt[PAGE.most_targets :]:
        yield tag("h3", "The other targets")
        rows = ((subject.label(s.name, IN_FULL), _leaders(subject, s)) for s in others)
        yield table(["Target", "Largest shares"], rows, text=True)
    yield aside(*found.method, "Outputs count by how much they vary." * own.is_field)
    if unlearnt := [score.name for score in own.scores if score not in learnt]:
        yield aside(f"No dependence on the inputs was found for {listed(unlearnt)}.")


def _leaders(subject: Subject, score: Score) -> str:
    found, names = subject.importance, subject.assessment.table.names
    share = found.pooled(found.shares[0], score.columns)
    return ", ".join(f"{names[j]} {share[j]:.0%}" for j in found.ranked(score.columns)[:3])


def _sliced(subject: Subject, score: Score, count: int) -> list[int]:
    """The inputs that matter most."""
    try:
        ranked = subject.importance.ranked(score.columns)
    except Exception:  # which the section on the inputs has reported
        ranked = subject.design.varying
    return [j for j in ranked if j in subject.design.varying][:count]


def slices(subject: Subject) -> Parts:
    own, design, scores = subject.assessment, subject.design, subject.learnt[: PAGE.most_targets]
    if not scores or not design.varying:
        yield paragraph(UNLEARNT)
        return
    several = len(design.varying) > 1
    yield paragraph(
        f"Each plot shows the prediction and its {PROMISED} band as one input changes.",
        "It shows the output that changes most." * own.is_field,
        "The other inputs stay at their medians or their commonest categories. The dots are the "
        "nearest runs, fainter if farther. They differ in other inputs, so they need not lie in "
        "the band."
        if several
        else "The dots are runs.",
        "Red ticks are runs that failed." * bool(own.failed.any()),
        "Since the inputs are tied, changing one alone leads away from the runs." * design.is_tied,
    )
    count = min(PAGE.most_slices, 2 * PAGE.most_slices // len(scores))
    for score in scores:
        yield from heading(subject, score)
        yield grid(plots.slices(subject, score, _sliced(subject, score, count)))
    yield from only(count, len(design.varying), "inputs that vary", "most important")
    yield from only(len(scores), len(subject.learnt), "targets")
    if len(design.rows) < len(own.X):
        yield aside(f"The dots, medians and ranges are from {len(design.rows):,} runs, at random.")
