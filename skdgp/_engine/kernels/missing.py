"""What a gap in a row of inputs stands for: nothing at all, or any value that the runs suggest."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from scipy.special import ndtri

from skdgp._engine import policy
from skdgp._engine.backend.libraries import Array, library

BLOCK_ROWS = 32  # whose completions are predicted at once
BLOCK_ELEMENTS = 2**22  # of those predictions, which limits the rows of a large field
JITTER = 1e-9  # on an input's variance, which others may leave nothing of


def incomplete(X: ndarray) -> ndarray:
    """A mask of the rows with a gap."""
    return np.isnan(X).any(1)


def are_enough(complete: ndarray, n_inputs: int) -> bool:
    """Whether the runs in this mask could do without the others, which have gaps."""
    return bool(complete.sum() >= min(policy.GAPS.runs_per_input * n_inputs, len(complete) / 2))


def pooled(means: Array, stds: Array) -> tuple[Array, Array]:
    """The mean and the std of equal mixtures, whose parts lie along the second axis."""
    mean = means.mean(1)
    departures = means - mean[:, None]
    unit = library(means).amax(abs(departures) + stds, 1) + 1e-300  # so that no square overflows
    squares = (departures / unit[:, None]) ** 2 + (stds / unit[:, None]) ** 2
    return mean, unit * (squares.mean(1) + 1e-200) ** 0.5


@dataclass(frozen=True)
class Gaps:
    """A gap is NaN. Where a row's level lacks the input, it is held at one value, given or not.

    Any other gap is unknown, and is filled from each of the ``donors`` in turn. Those follow the
    runs' distribution. Each is first moved by its regression on the inputs that the row has, which
    for normal inputs makes it a draw from the conditional distribution (Matheron's rule).
    """

    donors: ndarray  # (k, d)
    lacking: dict[int, ndarray]  # by categorical column, (levels + 1, d): 1 where a level lacks one
    linked: tuple[int, ...]  # the inputs that tell of one another
    correlation: ndarray  # (d, d), of those
    scale: ndarray  # (d,), their stds

    @classmethod
    def of(cls, X: ndarray, counts: Mapping[int, int], periodic: Sequence[int]) -> Gaps:
        """From runs with some value in each column. ``counts`` are those of the levels."""
        known, d, lacking = ~np.isnan(X), X.shape[1], {}
        for j, count in counts.items():
            seen = [np.bincount(X[:, j].astype(int), own, count) for own in known.T]
            if (table := np.transpose(seen) == 0).any():
                lacking[j] = np.vstack([table, np.zeros(d)])  # an unseen level may have any input
        linked, correlation, scale = _links(complete := X[known.all(1)], [*counts, *periodic])
        pairs = zip(X.T, known.T, _shares(correlation).T, strict=True)
        donors = np.column_stack([_quantiles(x[own], shares) for x, own, shares in pairs])
        if columns := list(linked):  # exactly the runs' moments, and so any plane that they lie on
            Z = (donors[:, columns] - donors[:, columns].mean(0)) / scale[columns]
            left, _, right = np.linalg.svd(Z, full_matrices=False)
            values, axes = np.linalg.eigh(correlation[np.ix_(columns, columns)])
            Z = left @ right @ (axes * np.sqrt(len(Z) * values.clip(min=0))) @ axes.T
            donors[:, columns] = complete[:, columns].mean(0) + Z * scale[columns]
        return cls(donors, lacking, linked, correlation, scale)

    def inapplicable(self, X: Array) -> Array:
        """A mask of the inputs that each row's levels lack."""
        codes = (X[:, j].astype(int) if library(X) is np else X[:, j].long() for j in self.lacking)
        return sum(table[own] for table, own in zip(self.lacking.values(), codes, strict=True)) > 0

    def settled(self, X: Array) -> Array:
        """With only the unknown gaps left."""
        if not self.lacking:
            return X
        return library(X).where(self.inapplicable(X), self.donors.mean(0), X)

    def completions(self, X: Array) -> Array:
        """(n, k, d), for settled rows."""
        xp, known, donors = library(X), X == X, self.donors
        X = xp.where(known, X, donors[0])
        Z = donors + 0 * X[:, None]
        if self.linked:
            S = self.correlation + 0 * X[:, :1, None]
            for j in self.linked:  # each known input in turn, as in a Kalman filter
                gain = S[:, j] / (S[:, j, j : j + 1] + JITTER) * known[:, j : j + 1]
                surprise = (X[:, j : j + 1] - Z[:, :, j]) / self.scale[j]
                Z = Z + surprise[:, :, None] * (gain * self.scale)[:, None]
                S = S - gain[:, :, None] * S[:, j][:, None]
            Z = xp.minimum(xp.maximum(Z, xp.amin(donors, 0)), xp.amax(donors, 0))
        return xp.where(known[:, None], X[:, None], Z)

    def blocks(self, X: ndarray, size: int = BLOCK_ROWS) -> list[ndarray]:
        """The settled rows that have gaps, a few at a time."""
        rows = np.flatnonzero(incomplete(X))
        return [rows[start : start + size] for start in range(0, len(rows), size)]

    def filled(self, X: ndarray) -> ndarray:
        """With the mean of its completions in each gap."""
        X = self.settled(np.array(X, dtype=np.float64))
        for rows in self.blocks(X):
            X[rows] = np.where(np.isnan(X[rows]), self.completions(X[rows]).mean(1), X[rows])
        return X

    def drawn(self, X: ndarray, count: int, rng: np.random.Generator) -> list[tuple[ndarray, int]]:
        """Complete tables, each with its share of so many draws. Rows are filled independently."""
        X, k = self.settled(np.asarray(X, dtype=np.float64)), len(self.donors)
        if not len(rows := np.flatnonzero(incomplete(X))):
            return [(X, count)]
        options = rng.permuted(np.tile(np.arange(k), (len(rows), 1)), axis=1)
        found, completions = [], self.completions(X[rows])
        for i, size in enumerate(np.bincount(np.arange(count) % k).tolist()):
            table = X.copy()
            table[rows] = completions[np.arange(len(rows)), options[:, i]]
            found.append((table, size))
        return found

    def averaged(
        self, predict: Callable[[ndarray], Sequence[ndarray]], X: ndarray
    ) -> list[ndarray]:
        """Over each row's completions, for a function that gives a mean and perhaps a std."""
        X = self.settled(np.asarray(X, dtype=np.float64))
        found = list(predict(np.where(np.isnan(X), self.donors[0], X)))
        size = BLOCK_ELEMENTS // (len(self.donors) * found[0][0].size or 1)
        for rows in self.blocks(X, min(max(size, 1), BLOCK_ROWS)):
            each = predict(self.completions(X[rows]).reshape(-1, X.shape[1]))
            mean, *std = (own.reshape(len(rows), -1, *own.shape[1:]) for own in each)
            for result, own in zip(
                found, pooled(mean, *std) if std else [mean.mean(1)], strict=True
            ):
                result[rows] = own
        return found


def _links(X: ndarray, barred: Sequence[int]) -> tuple[tuple[int, ...], ndarray, ndarray]:
    """The inputs whose regression on the others passes the BIC, their correlation and stds."""
    (n, d), linked = X.shape, np.zeros(0, dtype=int)
    correlation, scale = np.eye(d), np.ones(d)
    if n > policy.GAPS.runs_per_link * d:
        spread = np.ptp(X, axis=0)
        spread[list(barred)] = 0.0
        if len(free := np.flatnonzero(spread)) > 1:
            Z = (X[:, free] - X[0, free]) / spread[free]
            R = np.corrcoef(Z.T)
            precisions = np.linalg.inv(R + JITTER * np.eye(len(R))).diagonal()
            passes = n * np.log(precisions) > (len(R) - 1) * np.log(n)
            linked = free[passes]
            correlation[np.ix_(linked, linked)] = R[np.ix_(passes, passes)]
            scale[linked] = (Z.std(0) * spread[free])[passes]
    return tuple(linked.tolist()), correlation, scale


def _shares(correlation: ndarray) -> ndarray:
    """(k, d): a Latin hypercube of probabilities, with about this normal copula."""
    from scipy.stats import qmc  # which is slow to import

    k, d = policy.GAPS.donors, len(correlation)
    z = ndtri(qmc.Sobol(d, scramble=False).random(k) + 0.5 / k)
    z = z @ np.linalg.cholesky(correlation + JITTER * np.eye(d)).T
    return (z.argsort(0).argsort(0) + 0.5) / k


def _quantiles(x: ndarray, shares: ndarray) -> ndarray:
    """A new value falls beyond each end of n others once in n + 1, unless they are set steps."""
    x, n = np.sort(x), len(x)
    if n < 2 or 2 * len(np.unique(x)) <= n:
        return x[(shares * n).astype(int)]
    padded = np.concatenate([[2 * x[0] - x[1]], x, [2 * x[-1] - x[-2]]])
    return np.interp(shares, np.linspace(0, 1, n + 2), padded)
