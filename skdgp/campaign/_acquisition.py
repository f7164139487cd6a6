"""How much each candidate is worth to a goal. Each rule returns rows of inputs, the best first."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy import ndarray
from scipy.special import log_ndtr

from skdgp._questions.variance_reduction import JITTER, nonzero, shortlist
from skdgp.campaign._emulator import Situation
from skdgp.campaign._goals import Goal, Match, Optimum, Threshold
from skdgp.campaign._improvement import improving
from skdgp.campaign._policy import RUNS, SEARCH
from skdgp.campaign._search import BARRED, exceeding, sobol
from skdgp.inverse import implausibility


def ranked(goal: Goal, now: Situation) -> ndarray:
    if isinstance(goal, Threshold):
        return _for_threshold(goal, now)
    if isinstance(goal, Match):
        return _for_match(goal, now)
    rows = improving(goal, now) if isinstance(goal, Optimum) else None
    return _for_accuracy(now) if rows is None else rows


def _for_accuracy(now: Situation) -> ndarray:
    space = now.runs.space
    return _by_variance(now, space.numbers(sobol(SEARCH.particles, len(space), now.rng)))


def _in_region(
    now: Situation, distance: Callable[[ndarray], ndarray], most: float
) -> tuple[ndarray, ndarray]:
    """A sample of the rows within ``most``, or else of the nearest, with their distances."""
    space = now.runs.space

    def score(cube: ndarray) -> ndarray:
        rows = space.numbers(cube)
        likely = now.emulator.success(rows) >= RUNS.least_success
        return np.where(now.is_allowed(rows), -distance(rows) - BARRED * ~likely, -np.inf)

    cube, scores = exceeding(score, -most, len(space), now.rng)
    return space.numbers(cube), -scores


def _for_threshold(goal: Threshold, now: Situation) -> ndarray:
    """The run that is most correlated with the rows that may be on the wrong side.

    A row is so with the chance Φ(−U), where U is the threshold's distance in stds.
    """

    def distance(rows: ndarray) -> ndarray:
        return abs(now.emulator.quantiles(goal.output, rows).score(goal.level))

    rows, U = _in_region(now, distance, RUNS.doubtful)
    chances = log_ndtr(-U.clip(max=30))
    return _by_variance(now, rows, np.exp(chances - chances.max()))


def _for_match(goal: Match, now: Situation) -> ndarray:
    def distance(rows: ndarray) -> ndarray:
        X, models, units = now.emulator.table(rows), now.emulator.models, now.emulator.units
        each = [
            implausibility(models[name], X, y / units[name], std / units[name])
            for name, (y, std) in goal._measured.items()
        ]
        return np.max(each, axis=0)

    return _by_variance(now, _in_region(now, distance, goal._cutoff)[0])


def _by_variance(now: Situation, rows: ndarray, doubts: ndarray | None = None) -> ndarray:
    """By what a run takes from the rows' summed variance, or from their summed ``doubts``.

    A row's doubt is taken to fall in proportion to its variance. Outputs count equally.
    """
    emulator = now.emulator
    rows, first, counts = np.unique(rows, axis=0, return_index=True, return_counts=True)
    success = emulator.success(rows)
    parts = [own for name in emulator.models for own in emulator.parts(name, rows)]
    if not parts:  # a field that is the same in all runs
        return now.rng.permutation(rows)
    models, shares = zip(*parts, strict=True)
    if doubts is None:
        variances = np.array([emulator.variance(model, rows) for model in models])
        sizes = shares @ (variances / nonzero(variances.mean(1, keepdims=True))) + JITTER
    else:
        sizes = doubts[first] + JITTER
    places, weights = shortlist(sizes * counts * success, SEARCH.shortlist, now.rng)
    joint, before = emulator.joint(models, rows[places], now.unseen)
    weights, n = weights * (counts * success)[places], len(places)
    if doubts is not None:
        weights = weights * sizes[places] / (before[0, :n] + JITTER)
    gains = shares @ joint.gains(np.pad(weights, (0, len(now.unseen))))[:, :n] * success[places]
    return rows[places[np.lexsort((-gains, success[places] < RUNS.least_success))]]
