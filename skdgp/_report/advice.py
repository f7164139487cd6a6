"""What to do next."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from skdgp._report.grades import (
    TOO_NARROW,
    Accuracy,
    accuracy_of,
    explains,
    intervals_of,
)
from skdgp._report.policy import VERDICT
from skdgp._report.scores import Score
from skdgp._report.words import counted, listed

if TYPE_CHECKING:
    from skdgp._report.assessment import Assessment


def _step(score: Score) -> tuple[str, bool]:
    """What to do about one target, and whether that is to make runs at new inputs."""
    grade = accuracy_of(score)
    if grade is Accuracy.CONSTANT:
        return (
            "Check that this is the right column, and that the inputs reach the simulator.",
            False,
        )
    if grade is Accuracy.UNTESTED:
        return "Make more runs before you rely on it.", True
    if grade is Accuracy.ACCURATE:
        return (
            "If that error is small enough for you, use it for inputs like those of the runs.",
            False,
        )
    if explains(score.measured_noise, score):
        return (
            "Most of the error is noise in the runs themselves, which no emulator can predict. "
            "More runs will sharpen the average response, but only less noisy ones will cut this "
            "error much."
        ), False
    if grade is Accuracy.NOTHING:
        return (
            "Do not use its predictions. Check that the table has every input that matters, and "
            "that its rows line up. Then repeat one run a few times: if the results differ widely, "
            "noise is the cause, and if they agree, many more runs or narrower ranges are needed."
        ), False
    if explains(score.noise, score):
        return (
            "Most of the error looks like noise, though a missing input or fine detail would look "
            "the same. Repeat one run a few times to tell. If the results agree, add runs."
        ), True
    if grade is Accuracy.FAIR:
        return "It will serve to show trends. For closer predictions, add runs.", True
    return "Add runs before you rely on single predictions.", True


def advice_on(own: Assessment) -> tuple[list[str], bool]:
    """The sentences, and whether they ask for runs at new inputs."""
    steps = [_step(score) for score in own.scores]
    advice, wants_runs = [], any(wanted for _, wanted in steps)
    for step in dict.fromkeys(steps):
        names = [s.name for s, other in zip(own.scores, steps, strict=True) if other == step]
        text = step[0]
        if len(names) < len(steps):
            text = f"For {listed(names)}: {text[0].lower()}{text[1:]}"
        advice.append(text)
    if narrow := [s.name for s in own.scores if intervals_of(s) in TOO_NARROW]:
        whose = f" of {listed(narrow)}" if len(own.scores) > 1 else ""
        advice.append(
            f"Do not rule anything out by the intervals{whose} until new runs confirm them."
        )
        wants_runs = True
    n_runs, n_inputs = int((~np.isnan(own.Y)).any(1).sum()), own.X.shape[1]
    lacking = wants_runs or any(accuracy_of(s) is Accuracy.NOTHING for s in own.scores)
    if lacking and n_runs < (usual := VERDICT.runs_per_input * n_inputs):
        advice.append(
            f"A usual start for {counted(n_inputs, 'input')} is {usual:,} runs, and there are "
            f"results from {n_runs:,}."
        )
    if own.n_untested:
        advice.append("Add runs of the rarest categories, whose predictions could not be tested.")
    if own.failed.mean() >= VERDICT.many_failures:
        advice.append(
            f"Mind that {own.failed.sum():,} of the {len(own.Y):,} runs failed: the scores say "
            "nothing of inputs at which runs fail."
        )
    return advice, wants_runs
