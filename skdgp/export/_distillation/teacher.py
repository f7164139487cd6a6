"""Any fitted model as a function of plain numbers, and the rows around which it is to be learnt."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy import ndarray
from numpy.random import Generator
from sklearn.utils import _safe_indexing

from skdgp._engine.backend.randomness import subset
from skdgp._estimator.categories import Categories, is_frame
from skdgp._estimator.description import describe
from skdgp._estimator.held_out import models_failures
from skdgp._predictive import noise_option, predict_mean_std, steps_of, unwrap
from skdgp._questions.space import Space, frame_types, undone
from skdgp._regressor import DeepGPRegressor
from skdgp._table import Table

MOST_ROWS = 200_000  # of X or of the runs, which are then sampled
BETWEEN_ENDS = 200  # rows that stand for runs of which only the range was kept


def _sampled(X: Any, rng: Generator) -> Any:
    if not hasattr(X, "shape") and not isinstance(X, list | tuple):
        raise TypeError(f"X must be a table of inputs, or None. Got {type(X).__name__}.")
    n = X.shape[0] if getattr(X, "shape", ()) else len(X)
    return X if n <= MOST_ROWS else _safe_indexing(X, subset(rng, n, MOST_ROWS))


def _runs_of(regressor: Any, rng: Generator) -> ndarray | None:
    """In the regressor's own inputs: some of them, their outline, or rows in their range."""
    own = describe(regressor)
    runs = own.supporting() if own.runs is None and own.supporting else own.runs
    if runs is not None:
        return np.asarray(runs[subset(rng, len(runs), MOST_ROWS)], dtype=np.float64)
    if (ends := own.ends) is None:
        if not isinstance(regressor, DeepGPRegressor):
            return None
        units = regressor._targets[0].units  # all that an old file of an inducing model has
        ends = units.x_shift + 3**0.5 * np.outer([-1, 1], units.x_scale)
    runs = rng.uniform(ends[0], ends[1], (BETWEEN_ENDS, ends.shape[1]))
    for j, levels in own.levels.items():
        runs[:, j] = rng.integers(len(levels), size=len(runs))
    return np.vstack([runs, ends])


@dataclass(frozen=True)
class Teacher:
    model: Any
    table: Table
    centres: ndarray
    runs: Any  # some of them, as the regressor behind any pipeline takes them, or None
    n_runs: int  # as far as it has kept them

    @classmethod
    def of(cls, model: Any, X: Any, rng: Generator) -> Teacher:
        steps, regressor = steps_of(model)
        frame = type(X) if is_frame(X) else next(frame_types())
        inner, runs = Space.of(regressor, frame).table, _runs_of(regressor, rng)
        space = Space.of(model, frame)
        table = space.table
        if X is not None:
            X = _sampled(X, rng)
            model.predict(X[:1] if isinstance(X, list | tuple) else _safe_indexing(X, slice(1)))
            if steps:
                given = Table.of(model, X)
                levels = {
                    j: tuple(dict.fromkeys([*table.levels.get(j, ()), *given.levels.get(j, ())]))
                    for j in sorted({*table.levels, *given.levels})
                }
                table = replace(table, levels=levels, clocks=given.clocks)
        elif runs is None or (steps and space.ends is None):
            raise ValueError(
                f"{space.why_no_ends}, so distill cannot tell where to learn it. Pass X: rows like "
                "those at which you will predict, such as the training inputs."
            )
        elif steps:
            X = undone(model, inner, runs)
        centres = runs if X is None else table.numbers(X).copy()
        assert centres is not None
        centres = table.knowledge.typical(centres, space.ends)
        for j, count in Categories(table.levels).counts.items():  # an unseen level is any of them
            unseen = centres[:, j] < 0
            centres[unseen, j] = rng.integers(count, size=unseen.sum())
        if runs is None:
            return cls(model, table, centres, None, 0)
        return cls(model, table, centres, inner.rows(runs[subset(rng, len(runs), 256)]), len(runs))

    @property
    def regressor(self) -> Any:
        return unwrap(self.model)[0]

    @property
    def may_fail(self) -> bool:
        return hasattr(self.regressor, "predict_failure")

    @property
    def models_failures(self) -> bool:
        return models_failures(self.regressor)

    def _seen(self, numbers: ndarray) -> Any:
        return unwrap(self.model, self.table.rows(numbers))[1]

    def takes(self, numbers: ndarray) -> bool:
        """A pipeline's step, such as a logarithm, may have no value beyond the runs."""
        with suppress(ValueError), np.errstate(all="ignore"):
            self.regressor.predict(self._seen(numbers))
            return True
        return False

    def moments(self, numbers: ndarray, noise: bool = True) -> tuple[ndarray, ndarray]:
        """The mean and the std, each (n, outputs)."""
        mean, std = predict_mean_std(self.regressor, self._seen(numbers), noise)
        return np.reshape(mean, (len(numbers), -1)), np.reshape(std, (len(numbers), -1))

    def failure(self, numbers: ndarray) -> ndarray:
        """(n, 0) if it knows of no failures."""
        if not self.may_fail:
            return np.zeros((len(numbers), 0))
        return np.reshape(self.regressor.predict_failure(self._seen(numbers)), (len(numbers), -1))

    def draws(self, numbers: ndarray, count: int, noise: bool, rng: Generator) -> ndarray:
        """(n, outputs, count). They are independent if the regressor draws none itself."""
        if (sample := getattr(self.regressor, "sample_y", None)) is None:
            mean, std = (own[..., None] for own in self.moments(numbers, noise))
            return mean + std * rng.standard_normal((*mean.shape[:2], count))
        seed, options = int(rng.integers(2**31)), noise_option(sample, noise)
        found = sample(self._seen(numbers), count, random_state=seed, **options)
        return np.reshape(found, (len(numbers), -1, count))
