"""The scores in plain words: how accurate, whether the intervals hold, and what to do next."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from enum import Enum
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from skdgp._report.advice import advice_on
from skdgp._report.grades import (
    GOOD,
    HOLDING,
    UNJUDGED,
    UNLEARNT,
    Accuracy,
    Intervals,
    accuracy_of,
    intervals_of,
)
from skdgp._report.policy import COVERAGE, VERDICT
from skdgp._report.scores import Score
from skdgp._report.words import amount, counted, listed, percent

if TYPE_CHECKING:
    from skdgp._report.assessment import Assessment


PROMISED = percent(COVERAGE)
PROMISE = f"Predictions come with intervals that promise to contain {PROMISED} of new runs."
HEADLINES = {
    Accuracy.ACCURATE: "The emulator is accurate",
    Accuracy.FAIR: "The emulator is fairly accurate",
    Accuracy.NOISY: "Noise in the runs limits the emulator",
    Accuracy.UNEVEN: "The emulator predicts most runs well but a few badly",
    Accuracy.ROUGH: "The emulator gives only a rough picture",
    Accuracy.NOTHING: "The emulator has learnt little or nothing",
    Accuracy.UNTESTED: "There are too few runs to judge the emulator",
    Accuracy.CONSTANT: "The output never changes",
}


class Verdict(NamedTuple):
    headline: str
    tone: str  # "good", "mixed" or "bad"
    accuracy: list[str]  # sentences
    intervals: list[str]
    advice: list[str]
    wants_runs: bool


def _how_accurate(score: Score, unit: str | None) -> Iterator[str]:
    if not score.n_runs:
        yield "No run could be held out and predicted, so there are no scores."
        return
    if (grade := accuracy_of(score)) is Accuracy.CONSTANT:
        yield f"All {score.n_runs:,} runs that were tested have the same value of {score.name}."
        return
    yield (
        f"On runs that it had not seen, its typical error in {score.name} was "
        f"{amount(score.rmse, unit)}."
    )
    if score.spread > 0:
        yield (
            f"That is {percent(score.relative_error)} of the spread between runs, whose standard "
            f"deviation is {amount(score.spread, unit)}."
        )
    if grade is Accuracy.NOTHING:
        yield "Always guessing the average would do about as well, or better."
    elif grade is Accuracy.UNTESTED:
        yield f"This rests on only {counted(score.n_settings, 'distinct run')}, so it may be luck."
    elif grade is Accuracy.UNEVEN or score.worst_share > VERDICT.most:
        cause = "One run causes" if score.worst_share > VERDICT.most else "A few runs cause"
        yield (
            f"{cause} most of that error: half of the predictions were within "
            f"{amount(score.median_error, unit)}."
        )


def _laggards(own: Assessment) -> list[str]:
    """The outputs of a field that its pooled error hides, as they vary little. The worst first."""
    if not own.is_field or accuracy_of(own.scores[0]) not in GOOD:
        return []
    errors, spreads = own.by_output
    ratios = np.divide(errors, spreads, out=np.zeros(len(errors)), where=spreads > 0)
    return [own.names[j] for j in np.argsort(-ratios)[: np.sum(ratios > VERDICT.fair)]]


def _of_outputs(own: Assessment) -> Iterator[str]:
    yield f"These figures pool all {len(own.names):,} outputs."
    if names := _laggards(own):
        yield (
            f"For {len(names):,} of them, the error is over {percent(VERDICT.fair)} of their own "
            f"spread: {listed(names)}."
        )


def _whether_they_hold(score: Score, is_field: bool) -> Iterator[str]:
    if not score.n_runs or accuracy_of(score) is Accuracy.CONSTANT:
        yield "There is nothing to check them against."
        return
    state, (low, high) = intervals_of(score), score.coverage_range()
    share = percent(score.coverage)
    inside = f"{round(score.coverage * score.n_runs):,} of the {score.n_runs:,} unseen runs"
    inside = f"{share} of the unseen values" if is_field else f"{inside} ({share})"
    yield f"{PROMISE} They contained {inside}."
    yield {
        Intervals.HOLD: "That agrees with the promise.",
        Intervals.WIDE: "They tend to be wider than they need be, which errs on the safe side.",
        Intervals.LIKELY: "That agrees with the promise, but it takes more runs to be sure.",
        Intervals.SLIGHT: "That is slightly fewer than promised.",
        Intervals.DOUBTFUL: "That is fewer than promised, though it could be chance.",
        Intervals.NARROW: "That is too few to be chance: the emulator is too sure of itself.",
        Intervals.UNTESTED: "So few runs cannot confirm them.",
    }[state]
    yield (
        f"Allowing for the number of runs, the true share lies between {percent(low)} and "
        f"{percent(high)}."
    )
    if accuracy_of(score) is Accuracy.NOTHING and state in HOLDING:
        yield "They hold only by being about as wide as the output's whole spread."


def _grouped(scores: Sequence[Score], grade: Callable[[Score], Enum]) -> dict[Enum, list[Score]]:
    groups = {kind: [s for s in scores if grade(s) is kind] for kind in type(grade(scores[0]))}
    return {kind: group for kind, group in groups.items() if group}


def _span(shares: Sequence[float]) -> str:
    return " to ".join(dict.fromkeys(map(percent, (min(shares), max(shares)))))


def _of_several(scores: Sequence[Score]) -> tuple[list[str], list[str]]:
    accuracy, intervals = [], [PROMISE]
    for grade, group in _grouped(scores, accuracy_of).items():
        sentence = f"{grade.value.capitalize()}: {listed([own.name for own in group])}"
        if grade not in UNJUDGED:
            errors = _span([own.relative_error for own in group])
            sentence += f", with a typical error of {errors} of the spread between runs"
        accuracy.append(f"{sentence}.")
    for state, group in _grouped(scores, intervals_of).items():
        sentence = f"For {listed([own.name for own in group])}, they {state.value}"
        if state is not Intervals.UNTESTED:
            shares = _span([own.coverage for own in group])
            sentence += f": they contained {shares} of the unseen runs"
        intervals.append(f"{sentence}.")
    return accuracy, intervals


def _of_discounted(own: Assessment, units: Mapping[str, str]) -> Iterator[str]:
    if not (count := int(own.discounted.any(1).sum())):
        return
    yield (
        f"The scores leave out values from {counted(count, 'run')} that the model discounted as "
        "outliers or fill values."
    )
    if scores := [score for score in own.scores if score.n_discounted]:
        errors = [amount(s.rmse_with_discounted, units.get(s.name)) for s in scores]
        if len(own.scores) > 1:
            errors = [f"{error} for {s.name}" for error, s in zip(errors, scores, strict=True)]
        yield f"If those values are real, the typical error is {listed(errors)}."


def verdict_of(own: Assessment, units: Mapping[str, str]) -> Verdict:
    """``units`` are by the name of a score."""
    scores = own.scores
    grades, states = [*map(accuracy_of, scores)], [*map(intervals_of, scores)]
    if len(scores) == 1:
        accuracy = [*_how_accurate(scores[0], units.get(scores[0].name))]
        if own.is_field and grades[0] not in UNJUDGED:
            accuracy += _of_outputs(own)
        intervals = [*_whether_they_hold(scores[0], own.is_field)]
    else:
        accuracy, intervals = _of_several(scores)
    headline = _headline(grades, states)
    if len(_laggards(own)) > VERDICT.most * np.sum(own.by_output[1] > 0):
        grades = [Accuracy.ROUGH]
        headline = headline.replace(".", " only for the outputs that vary most.", 1)
    if set(grades) <= {*GOOD} and set(states) <= {*HOLDING}:
        tone = "good"
    else:
        tone = "bad" if set(grades) <= {*UNLEARNT, *UNJUDGED} else "mixed"
    return Verdict(
        headline, tone, [*accuracy, *_of_discounted(own, units)], intervals, *advice_on(own)
    )


def _headline(grades: list[Accuracy], states: list[Intervals]) -> str:
    if len(set(grades)) == 1:
        start = HEADLINES[grades[0]]
    elif n_good := sum(grade in GOOD for grade in grades):
        share = "all" if n_good == len(grades) else f"{n_good} of the"
        least = "at least fairly " * (Accuracy.FAIR in grades)
        start = f"The emulator is {least}accurate for {share} {len(grades)} targets"
    else:
        start = f"The emulator has not proved accurate for any of the {len(grades)} targets"
    checked = [state for state in states if state is not Intervals.UNTESTED]
    worst = max(checked, key=list(Intervals).index, default=None)
    if worst is None or (set(grades) <= {*UNLEARNT} and worst in HOLDING):
        return f"{start}."
    if worst in HOLDING:
        return f"{start}. Its intervals {'seem to hold' if worst is Intervals.LIKELY else 'hold'}."
    return f"{start}. {'Its' if len(set(checked)) == 1 else 'Some of its'} intervals {worst.value}."
