"""How far a campaign had come towards its goal at each run."""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from skdgp.campaign._chooser import Chooser
from skdgp.campaign._emulator import Emulator, quietly
from skdgp.campaign._goals import Match, Optimum
from skdgp.campaign._policy import RUNS
from skdgp.campaign._runs import Runs

WINDOW = 9  # runs in a running median


class Progress(NamedTuple):
    values: ndarray
    trend: ndarray
    value_name: str
    trend_name: str
    failed: ndarray
    infeasible: ndarray
    best: int | None


def progress(chooser: Chooser, runs: Runs, n_fits: int) -> Progress:
    goal, none = chooser.goal, np.zeros(len(runs), bool)
    outputs, losses, judged = goal._outputs(runs), goal._losses(runs), chooser.losses(runs)
    failed = ~runs.succeeded(*outputs)
    best = None if judged is None or np.isinf(judged).all() else int(judged.argmin())
    median = f"Median of the last {WINDOW}"
    if losses is None:
        errors = _errors_in_advance(chooser, runs, np.flatnonzero(~failed), n_fits)
        name = "Error in advance / output's std"
        return Progress(errors, _running_median(errors), name, median, failed, none, best)
    values, name = np.where(np.isinf(losses), np.nan, losses), outputs[0] or "".join(runs.names)
    if isinstance(goal, Optimum):
        trend, infeasible = goal._sign * np.fmin.accumulate(values), np.isinf(losses) & ~failed
        values = np.where(failed, np.nan, runs.column(goal.output))
        return Progress(values, trend, name or "Output", "Best so far", failed, infeasible, best)
    distance = f"Distance{f' of {name}' if name else ''} from the threshold"
    name = "Misfit in stds" if isinstance(goal, Match) else distance
    return Progress(values, _running_median(values), name, median, failed, none, best)


def _running_median(values: ndarray) -> ndarray:
    """Of the latest that are known."""
    latest = (
        own[~np.isnan(own)][-WINDOW:] for own in (values[: i + 1] for i in range(len(values)))
    )
    return np.array([np.median(own) if len(own) else np.nan for own in latest])


def _errors_in_advance(chooser: Chooser, runs: Runs, known: ndarray, n_fits: int) -> ndarray:
    """The root mean square over the outputs, each in its own std. A field is one output."""
    errors, emulator = np.full(len(runs), np.nan), None
    if len(known) <= RUNS.fewest_successes:
        return errors
    first = max(RUNS.fewest_successes, min(len(runs.space) + 2, len(known) // 2))
    outputs = chooser.goal._outputs(runs)
    for seen, end in pairwise(np.unique(np.geomspace(first, len(known), n_fits + 1).round())):
        earlier = Runs(runs.space, [runs.records[i] for i in known[: int(seen)]])
        later, shares = known[int(seen) : int(end)], []
        with quietly():
            emulator = Emulator.fitted(chooser.estimator, earlier, outputs, chooser.seed, emulator)
            for name in outputs:
                y = runs.column(name).reshape(len(runs), -1)
                mean = emulator.moments(name, runs.rows[later])[0].reshape(len(later), -1)
                variance = np.nanmean(np.nanvar(y[known], axis=0))
                shares.append(np.nanmean((mean - y[later]) ** 2, axis=1) / (variance or np.inf))
        errors[later] = np.sqrt(np.mean(shares, axis=0))
    return errors
