"""The next run towards an optimum, by expected improvement."""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from skdgp.campaign._emulator import Emulator, Situation
from skdgp.campaign._goals import Optimum
from skdgp.campaign._policy import OPTIMUM, RUNS, SEARCH
from skdgp.campaign._quantiles import Quantiles
from skdgp.campaign._runs import Runs
from skdgp.campaign._search import BARRED, greatest


def believed_losses(goal: Optimum, emulator: Emulator, runs: Runs) -> ndarray:
    """Of the runs. An output that is noisy counts by the model's mean, and not by a run's luck."""
    columns = {}
    for name in goal._outputs():
        y, known = runs.column(name).copy(), runs.succeeded(name)
        if known.sum() >= RUNS.noisy_runs or runs.replicates_differ:
            mean = emulator.moments(name, runs.rows[known])[0].ravel()
            if np.median(abs(mean - y[known])) > RUNS.least_noise * y[known].std():
                y[known] = mean
        columns[name] = y
    return goal._losses(runs, columns)


class _Improvement:
    """E max(asinh((best − y) / s), 0), times the chances of meeting each limit and of no crash.

    s is how far in y the best run leads the good runs elsewhere. The asinh discounts a gain far
    beyond that, which only the model's tails would promise, and straightens the quantiles of a y
    that spans decades. Until a run meets the limits, the chances alone count.
    """

    def __init__(self, goal: Optimum, now: Situation, losses: ndarray) -> None:
        self.goal, self.now, runs, unseen = goal, now, now.runs, now.unseen
        self.best = losses.min()
        if len(unseen):
            expected = {k: now.emulator.quantiles(k, unseen).middle for k in goal._outputs()}
            self.best = min(self.best, goal._losses_of(expected).min())
        gaps = abs(goal._sign * runs.column(goal.output) - self.best)
        elsewhere = runs.space.distances(runs.rows, runs.rows[[losses.argmin()]]) >= OPTIMUM.local
        gaps = gaps[elsewhere & (gaps > 0)]
        self.unit = float(np.quantile(gaps, OPTIMUM.near_share)) if len(gaps) else 1.0
        # However many runs are pending, their surroundings leave half of the space free.
        self.apart = min(OPTIMUM.local, 0.25 * max(len(unseen), 1) ** (-1 / len(runs.space)))

    def log_gain(self, rows: ndarray, doubt: float) -> ndarray:
        """``doubt`` is a factor on the std of y."""
        goal, now = self.goal, self.now
        success = now.emulator.success(rows)
        total = np.log(success) - BARRED * (success < RUNS.least_success)
        for name, limits in goal._limits.items():
            total += now.quantiles(name, rows).log_chance(*limits)
        if self.best < np.inf:
            y = now.quantiles(goal.output, rows)
            gaps = ((y if goal._sign > 0 else -y).values - self.best) / self.unit
            total += Quantiles(np.arcsinh(gaps)).narrowed(doubt).log_improvement(0.0)
        return total

    def search(self, leaders: ndarray, doubt: float) -> tuple[ndarray, float]:
        """Rows, the best first, and the log of that one's gain over the first leader's own."""
        now, space = self.now, self.now.runs.space

        def score(cube: ndarray) -> ndarray:
            rows = space.numbers(cube)
            crowded = space.distances(rows, now.unseen) < self.apart
            gains = self.log_gain(rows, doubt) - BARRED * crowded
            return np.where(now.is_allowed(rows), gains, -np.inf)

        cube, scores = greatest(score, space.cube(leaders), space.box(SEARCH.tail), now.rng)
        return space.numbers(cube), scores[0] - self.log_gain(leaders[:1], doubt)[0]


def improving(goal: Optimum, now: Situation) -> ndarray | None:
    """Rows, the best first, or None if the model sees nothing to gain.

    A greedy step trusts the model's mean, and so converges as Newton's method does. One comes after
    each new best run, and 2, 4, 8, ... runs later. The steps between weigh the model's doubt fully.
    """
    losses = believed_losses(goal, now.emulator, now.runs)
    leaders = now.runs.rows[np.argsort(losses, kind="stable")[: SEARCH.leading_runs]]
    rule = _Improvement(goal, now, losses)
    if rule.best == np.inf:
        return rule.search(leaders, 1.0)[0]
    since = now.emulator.n_runs + len(now.unseen) - 1 - int(losses.argmin())
    if since != 1 and since.bit_count() < 2:
        rows, lead = rule.search(leaders, OPTIMUM.greed)
        if lead > 0 and now.runs.space.distances(rows[:1], now.runs.rows) > OPTIMUM.resolution:
            return rows
    rows, lead = rule.search(leaders, 1.0)
    is_noisy = losses.min() not in goal._losses(now.runs)
    return rows if lead > (-1 if is_noisy else 1) * np.log(OPTIMUM.least_gain) else None
