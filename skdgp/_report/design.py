"""How the inputs vary over the runs, and where more runs would help."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy import ndarray
from scipy.stats import beta

from skdgp._report.assessment import Assessment
from skdgp._report.policy import INPUTS, PAGE
from skdgp._report.scores import rms
from skdgp.design import suggest_runs
from skdgp.diagnostics import extrapolation


def _explained(numbers: ndarray) -> bool:
    """Whether a regression on the other columns explains much of some column, beyond chance."""
    n, d = (numbers := np.unique(numbers, axis=0)).shape
    if d < 2 or n <= d:
        return False
    scaled = (numbers - numbers.min(0)) / np.ptp(numbers, axis=0)
    share = 1 - 1 / np.linalg.inv(np.corrcoef(scaled.T) + 1e-9 * np.eye(d)).diagonal().max()
    by_chance = beta.isf(INPUTS.tied_chance / d, (d - 1) / 2, (n - d) / 2)
    return bool(share > max(INPUTS.tied_share, by_chance))


@dataclass(frozen=True, eq=False)
class Design:
    """The inputs of these rows, which are all the runs or a sample of them."""

    assessment: Assessment
    rows: ndarray

    @cached_property
    def numbers(self) -> ndarray:
        """With codes for levels, and typical values in gaps."""
        return self.assessment.table.numbers(self.assessment.X.iloc[self.rows])

    @cached_property
    def varying(self) -> list[int]:
        return np.flatnonzero(np.ptp(self.numbers, axis=0) > 0).tolist()

    def frame(self, numbers: ndarray) -> Any:
        return self.assessment.table.rows(numbers, dated=True)

    @cached_property
    def is_tied(self) -> bool:
        """Whether inputs are correlated, or most rows of shuffled inputs lie far from the runs."""
        own, rng = self.assessment, np.random.default_rng(self.assessment.seed)
        if _explained(self.numbers[:, [j for j in self.varying if j not in own.table.levels]]):
            return True
        gave = self.numbers[~np.isnan(own.Y[self.rows]).all(1)]
        shuffled = self.frame(rng.permuted(gave, axis=0))
        return bool(len(gave) and np.median(extrapolation(own.model, shuffled)) > INPUTS.far)

    def candidates(self, rng: np.random.Generator) -> ndarray:
        """Distinct rows within the inputs' ranges, or between pairs of runs if those are tied."""
        runs, table, size = self.numbers, self.assessment.table, PAGE.n_candidates
        first, second = rng.choice(runs, (2, size))
        if self.is_tied:
            found = first + rng.random((size, 1)) * (second - first)
        else:
            found = rng.uniform(runs.min(0), runs.max(0), first.shape)
        found[:, [*table.levels]] = first[:, [*table.levels]]
        for j in self.varying:
            if (runs[:, j] % 1 == 0).all() and j not in table.levels:
                # Whole numbers stay whole, and dates without a time of day stay so.
                steps = [int(own) for own in runs[:, j] - runs[0, j]]
                step = float(np.gcd.reduce(np.array(steps, object))) if j in table.clocks else 1.0
                found[:, j] = runs[0, j] + step * np.round((found[:, j] - runs[0, j]) / step)
        return np.unique(found, axis=0)

    def next_runs(self, rng: np.random.Generator) -> Any:
        """A frame, with gaps where an input does not apply."""
        own, numbers = self.assessment, self.candidates(rng)
        count = min(PAGE.n_next, len(numbers))
        if own.is_field:
            numbers = numbers[self._least_sure(numbers, count)]
        else:
            numbers = numbers[suggest_runs(own.model, self.frame(numbers), count)]
        gaps = own.table.knowledge.gaps
        for column, lacking in gaps.lacking.items() if gaps else ():
            numbers[lacking[numbers[:, column].astype(int)] > 0] = np.nan
        return self.frame(numbers)

    def _least_sure(self, numbers: ndarray, count: int) -> list[int]:
        """For a field, which ``suggest_runs`` does not take.

        Each pick has the greatest std × chance of success × distance from the picks before it.
        """
        model, X = self.assessment.model, self.frame(numbers)
        std = model.predict(X, return_std=True, include_noise=False)[1].reshape(len(X), -1)
        gain = rms(std, 1) * (1 - model.predict_failure(X))
        places = numbers[:, self.varying] / np.ptp(self.numbers[:, self.varying], axis=0)
        picks, distance = [], np.full(len(X), len(self.varying) ** 0.5)
        for _ in range(count):
            picks.append(best := int(np.argmax(gain * distance)))
            distance = np.minimum(distance, np.linalg.norm(places - places[best], axis=1))
        return list(dict.fromkeys(picks))
