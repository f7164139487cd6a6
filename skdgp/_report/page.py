"""The whole report: one HTML file, with no scripts and nothing to fetch."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from skdgp._report.assessment import Assessment, Progress
from skdgp._report.markup import Html, apology, aside, bullets, paragraph, tag
from skdgp._report.refits import recorded_warnings
from skdgp._report.sections.inputs import inputs, slices
from skdgp._report.sections.next_runs import next_runs
from skdgp._report.sections.predictions import predictions
from skdgp._report.sections.set_aside import set_aside
from skdgp._report.sections.shared import Parts
from skdgp._report.sections.structure import structure
from skdgp._report.style import STYLE
from skdgp._report.subject import Subject
from skdgp._report.verdict import verdict_of
from skdgp._report.words import counted

Section = Callable[[Subject], Parts]

SECTIONS: dict[str, tuple[str, Section]] = {
    "structure": ("The model", structure),
    "predictions": ("Predictions of unseen runs", predictions),
    "inputs": ("The inputs that matter", inputs),
    "slices": ("One input at a time", slices),
    "failed": ("Failed and discounted runs", set_aside),
    "next": ("Where to run next", next_runs),
}
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def _verdict(subject: Subject) -> Html:
    found = verdict_of(subject.assessment, subject.units)
    advice, several = found.advice, len(subject.assessment.scores) > 1
    if found.wants_runs and subject.learnt:
        advice = [*advice, tag("a", "See where new runs would help most.", href="#next")]
    parts = [tag("h2", found.headline)]
    for question, sentences in [
        ("How accurate is it?", found.accuracy),
        ("Do its intervals hold?", found.intervals),
        ("What should you do next?", advice),
    ]:
        listing = several and len(sentences) > 1
        parts += [tag("h3", question), bullets(sentences) if listing else paragraph(*sentences)]
    return tag("section", *parts, id="verdict", class_=found.tone)


def _section(subject: Subject, key: str) -> Html:
    """What was made before any error stays."""
    title, make = SECTIONS[key]
    parts = [tag("h2", title)]
    try:
        with recorded_warnings():
            for part in make(subject):
                parts.append(part)
    except Exception as error:  # whatever it is, the rest of the page is still of use
        parts.append(apology("The rest of this section" if parts[1:] else "This section", error))
    return tag("section", *parts, id=key)


def html(
    assessment: Assessment,
    *,
    title: str,
    notes: Sequence[str] = (),
    row_labels: Sequence[Any] | None = None,
    units: Mapping[Any, str] | None = None,
    progress: Progress | None = None,
) -> str:
    """Lay out the verdict and the evidence for it.

    ``notes`` are sentences on how the table was read. ``row_labels`` name the runs, by default as
    X's index does. ``units`` are by column. ``progress(done, total)`` is called after each section.
    """
    subject, made = Subject.of(assessment, row_labels, units), []
    for key in SECTIONS:
        made.append(_section(subject, key))
        if progress:
            progress(len(made), len(SECTIONS))
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("meta", http_equiv="Content-Security-Policy", content=POLICY),
        tag("title", title),
        tag("style", Html(STYLE)),
    )
    sizes = zip(
        (*assessment.X.shape, len(assessment.names)), ("run", "input", "output"), strict=True
    )
    body = tag(
        "body",
        tag("header", tag("h1", title), aside(", ".join(counted(*own) for own in sizes))),
        tag(
            "main",
            _verdict(subject),
            *([tag("h3", "Notes"), bullets(notes)] if notes else []),
            tag("nav", *(tag("a", name, href=f"#{key}") for key, (name, _) in SECTIONS.items())),
            *made,
        ),
        tag(
            "footer",
            "Made by skdgp. A feature that no run has touched cannot show in these checks.",
        ),
    )
    return f"<!DOCTYPE html>\n{tag('html', head, body, lang='en')}\n"
