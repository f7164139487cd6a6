"""The derivatives of y that a simulator returns with its runs, in the engine's units."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy import ndarray
from scipy.sparse import csr_array

from skdgp._engine.backend.trees import cached_property

FLAT = 1e-6  # a derivative that is 0 to within the least noise, under any warping of y


class Partials:
    """Partial derivatives of a GP: the i-th is at ``runs[i]``, along ``columns[i]``."""

    def __init__(self, runs: ndarray, columns: ndarray, shape: tuple[int, int]) -> None:
        self.runs, self.columns, self.shape = runs, columns, shape
        self._along: dict[tuple[int, ...], tuple[ndarray, Partials]] = {}

    def along(self, inputs: tuple[int, ...]) -> tuple[ndarray, Partials]:
        """The places of those along some columns, and those with the columns counted anew."""
        if inputs not in self._along:
            places, columns = np.nonzero(self.columns[:, None] == np.array(inputs, int))
            own = Partials(self.runs[places], columns, (self.shape[0], len(inputs)))
            self._along[inputs] = places, own
        return self._along[inputs]

    @cached_property
    def by_run(self) -> csr_array:
        """The matrix that sums over those at each run."""
        return _summing(self.runs, self.shape[0])

    @cached_property
    def by_column(self) -> csr_array:
        return _summing(self.columns, self.shape[1])

    def spread(self, values: ndarray) -> ndarray:
        """From a value for each to (runs, columns), with 0 elsewhere."""
        found = np.zeros(self.shape)
        found[self.runs, self.columns] = values
        return found


def _summing(labels: ndarray, count: int) -> csr_array:
    size = len(labels)
    return csr_array((np.ones(size), (labels, np.arange(size))), (count, size))


@dataclass(frozen=True, eq=False)
class Gradients:
    """``values[i, j]`` observes Σ_c ``tangents[i, c]`` ∂y/∂X_c, over the columns c of input j.

    An input has one column of X, or two if it lies on a circle.
    """

    values: ndarray  # (n, inputs), with NaN for what is not known
    tangents: ndarray  # (n, columns)
    sources: ndarray  # the input of each column

    @cached_property
    def known(self) -> tuple[ndarray, ...]:
        """The run and the input of each derivative that is known."""
        return np.nonzero(~np.isnan(self.values))

    @property
    def count(self) -> int:
        return len(self.known[0])

    @cached_property
    def partials(self) -> tuple[ndarray, Partials]:
        """Which of the known derivatives each partial one is a part of, in order, and those."""
        owners, columns = np.nonzero(self.known[1][:, None] == self.sources)
        return owners, Partials(self.known[0][owners], columns, self.tangents.shape)

    def holding(self, values: ndarray) -> Gradients | None:
        """With these values, unless none is known."""
        return None if np.isnan(values).all() else replace(self, values=values)

    def rows(self, rows: Any) -> Gradients | None:
        return replace(self, tangents=self.tangents[rows]).holding(self.values[rows])

    def times(self, slopes: ndarray) -> Gradients:
        """Those of a function of y, which has these slopes at the runs."""
        return replace(self, values=self.values * slopes[:, None])

    def log_jacobian(self, slopes: ndarray) -> float:
        """What ``times`` adds to a log density. A derivative of 0 stays a point mass."""
        return float(np.log(slopes) @ (np.abs(self.values) > FLAT).sum(1))

    def thinned(self, most: float, rng: np.random.Generator) -> Gradients:
        """With no more than so many derivatives."""
        if self.count <= most:
            return self
        values, dropped = self.values.copy(), rng.permutation(self.count)[int(most) :]
        values[self.known[0][dropped], self.known[1][dropped]] = np.nan
        return replace(self, values=values)

    def pooled(self, settings: ndarray, first: ndarray) -> Gradients:
        """The means over replicates, given each run's setting and each setting's first run."""
        summing, known = _summing(settings, len(first)), ~np.isnan(self.values)
        counts = summing @ known.astype(float)
        means = summing @ np.where(known, self.values, 0.0) / np.where(counts, counts, np.nan)
        return Gradients(means, self.tangents[first], self.sources)

    def padded(self, count: int) -> Gradients:
        """With so many more runs, of which no derivative is known."""
        values = np.pad(self.values, [(0, count), (0, 0)], constant_values=np.nan)
        return Gradients(values, np.pad(self.tangents, [(0, count), (0, 0)]), self.sources)
