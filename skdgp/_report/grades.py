"""The grades that a score earns, for its accuracy and for its intervals."""

from __future__ import annotations

import math
from enum import Enum

from skdgp._report.policy import COVERAGE, VERDICT
from skdgp._report.scores import Score


class Accuracy(Enum):
    ACCURATE = "accurate"
    FAIR = "fairly accurate"
    NOISY = "limited by noise"
    UNEVEN = "uneven"
    ROUGH = "rough"
    NOTHING = "little or nothing learnt"
    UNTESTED = "too few runs to judge"
    CONSTANT = "constant"


class Intervals(Enum):
    HOLD = "hold"
    WIDE = "hold, with room to spare"
    LIKELY = "seem to hold"
    SLIGHT = "are a little too narrow"
    DOUBTFUL = "may be too narrow"
    NARROW = "are too narrow"
    UNTESTED = "cannot be checked"


GOOD = (Accuracy.ACCURATE, Accuracy.FAIR)
UNJUDGED = (Accuracy.UNTESTED, Accuracy.CONSTANT)
UNLEARNT = (Accuracy.NOTHING, Accuracy.CONSTANT)
HOLDING = (Intervals.HOLD, Intervals.WIDE, Intervals.LIKELY)
TOO_NARROW = (Intervals.DOUBTFUL, Intervals.NARROW)


def explains(noise: float, score: Score) -> bool:
    """Whether noise of this std accounts for most of the squared error."""
    return noise > math.sqrt(VERDICT.most) * score.rmse


def accuracy_of(score: Score) -> Accuracy:
    if score.spread == 0 and score.n_runs > 1:
        return Accuracy.CONSTANT
    if score.n_settings < VERDICT.fewest_settings:
        return Accuracy.UNTESTED
    if score.relative_error <= VERDICT.fair:
        return Accuracy.ACCURATE if score.relative_error <= VERDICT.accurate else Accuracy.FAIR
    if score.relative_error < VERDICT.rough or score.gain > VERDICT.sure_gain:
        return Accuracy.NOISY if explains(score.measured_noise, score) else Accuracy.ROUGH
    uneven = score.median_error < VERDICT.uneven * score.median_spread
    return Accuracy.UNEVEN if uneven else Accuracy.NOTHING


def intervals_of(score: Score) -> Intervals:
    """With few runs they can be shown to fail, though not to hold."""
    if not score.n_runs or accuracy_of(score) is Accuracy.CONSTANT:
        return Intervals.UNTESTED
    (low, high), poor = score.coverage_range(), score.coverage < VERDICT.poor_coverage
    if high < COVERAGE:
        return Intervals.NARROW if poor else Intervals.SLIGHT
    if score.n_settings < VERDICT.fewest_settings:
        return Intervals.UNTESTED
    if poor:
        return Intervals.DOUBTFUL
    if low < VERDICT.confirmed_coverage:
        return Intervals.LIKELY
    roomy = score.coverage_range(VERDICT.wide_level)[0] > VERDICT.wide_level
    return (
        Intervals.WIDE
        if low > COVERAGE or (roomy and score.coverage > COVERAGE)
        else Intervals.HOLD
    )
