"""Which runs are held out together."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy import ndarray

from skdgp._report.policy import FOLDS
from skdgp._table import Table

NEVER = -1  # the fold of a run that stays in every refit
TURN_DIGITS = 12  # to which angles whole turns apart agree


def some_of(rows: ndarray, most: int, rng: np.random.Generator) -> ndarray:
    """All the rows, or so many at random, in their order."""
    return rows if len(rows) <= most else np.sort(rng.choice(rows, most, replace=False))


def settings_of(table: Table, X: Any) -> tuple[ndarray, ndarray]:
    """The distinct rows of X as numbers, and which of them each run has."""
    numbers = np.array(table.numbers(X, gaps=True))
    circles = table.knowledge.circles
    for j, period in circles.periods.items() if circles else ():
        numbers[:, j] = np.round(numbers[:, j] / period % 1, TURN_DIGITS) % 1
    numbers[np.isnan(numbers)] = np.inf  # which equals itself
    distinct, setting = np.unique(numbers, axis=0, return_inverse=True)
    return distinct, setting.ravel()


def dealt(
    distinct: ndarray, usable: ndarray, categorical: Sequence[int], rng: np.random.Generator
) -> tuple[ndarray, int]:
    """Each setting's fold, and the number of folds to refit. ``usable`` settings have an output.

    The settings are dealt in turn, so each level and the failures spread evenly over the folds. Of
    many settings, only the first folds are needed. One stays in every refit if it would take the
    last of a level away, since the model that is judged does know that level.
    """
    count = int(usable.sum())
    n_folds = max(min(FOLDS.n_folds, count), count // FOLDS.enough_settings, 1)
    order = np.lexsort([rng.random(len(distinct)), *distinct[:, categorical].T, ~usable])
    fold = np.empty(len(distinct), dtype=int)
    fold[order] = np.arange(len(distinct)) % n_folds
    n_refits = min(n_folds, -(-FOLDS.enough_settings // max(count // n_folds, 1)))
    for k in range(n_refits):
        for level in distinct[:, categorical].T:
            fold[(fold == k) & ~np.isin(level, level[usable & (fold != k)])] = NEVER
    return fold, n_refits if count > 1 else 0
