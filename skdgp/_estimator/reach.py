"""How far rows lie from a fitted model's runs, in the user's units and with any levels."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from skdgp._engine.support import FARTHEST, Support, outline
from skdgp._estimator.description import ModelDescription
from skdgp._estimator.knowledge import NO_KNOWLEDGE, Knowledge
from skdgp._estimator.scaling import ScaledRows

UNTRIED = 2.0  # for a level or a change of a constant that no run has, where there is no distance
ROUNDING = 1e-6  # of a constant input, as by float32
RUNS_PER_STEP = 2  # on average, from which an input was set to a few values on purpose


@dataclass(frozen=True)
class Reach:
    runs: ndarray  # the outline of those that gave outputs, or else only their ends
    tried: dict[int, ndarray]  # the codes of their levels
    support: Support | None  # None if the model has kept only the ends
    knowledge: Knowledge = NO_KNOWLEDGE  # by which ``runs`` are encoded

    @classmethod
    def of(cls, model: ModelDescription) -> Reach | None:
        """None if the model has kept nothing of its runs."""
        runs = model.supporting() if model.supporting else model.runs
        if runs is None:
            tried = {j: np.arange(len(own)) for j, own in model.levels.items()}
            return None if model.ends is None else cls(model.ends, tried, None)
        runs = outline(model.knowledge.encoded(runs), list(model.levels))
        tried = {j: np.unique(runs[:, j]) for j in model.levels}
        return cls(runs, tried, Support.of(runs, list(tried)), model.knowledge)

    def along_inputs(self, X: ndarray) -> ndarray:
        """(n, d), for each input on its own. A gap counts as a typical value."""
        found = self._along_coordinates(self.knowledge.encoded(X))
        for j, k in self.knowledge.circles.pairs if self.knowledge.circles else ():
            found[:, j] = np.maximum(found[:, j], found[:, k])
        return found[:, : X.shape[1]]

    def _along_coordinates(self, X: ndarray) -> ndarray:
        low, high = self.runs.min(0), self.runs.max(0)
        middle, half = low / 2 + high / 2, high / 2 - low / 2
        constant = half <= 2 * np.spacing(np.abs(middle))
        unit = np.where(constant, np.where(middle == 0, 1.0, np.abs(middle)), half)
        found = np.abs(ScaledRows(X, middle, unit)[:]).clip(max=FARTHEST)
        changes = found[:, constant]
        found[:, constant] = np.where(changes > ROUNDING, UNTRIED + changes, 0.0)
        if self.support is None:  # the ends themselves are runs, whatever the rounding
            np.minimum(found, 1.0, out=found, where=(low <= X) & (high >= X))
        else:
            with np.errstate(over="ignore"):
                found[:, self.support.columns] = self.support.along_inputs(X)
        for j, codes in self.tried.items():
            found[:, j] = UNTRIED * ~np.isin(X[:, j], codes)
        return found

    def jointly(self, X: ndarray) -> ndarray:
        """(n,), for the inputs that are numbers and vary."""
        X = self.knowledge.encoded(X)
        with np.errstate(over="ignore"):
            return np.zeros(len(X)) if self.support is None else self.support(X)

    def on_grid(self, X: ndarray) -> ndarray:
        """With each input that took only a few values, as in a grid, at the nearest of them."""
        X, runs = X.copy(), self.runs
        if (circles := self.knowledge.circles) is not None:
            runs, X = circles.undone(runs, 0 * X[:1]), circles.wrapped(X, 0 * X[:1])
        for j, steps in enumerate(map(np.unique, runs.T)):
            if RUNS_PER_STEP * len(steps) <= len(self.runs):
                X[:, j] = steps[np.searchsorted(steps[:-1] / 2 + steps[1:] / 2, X[:, j])]
        return X

    def __call__(self, X: ndarray) -> ndarray:
        return np.maximum(self.along_inputs(X).max(1), self.jointly(X))
