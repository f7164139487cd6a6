"""A smooth distribution for inputs that are tied together, which can be conditioned."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy import ndarray
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtr, ndtri

from skdgp._engine.fields.basis import column_blocks
from skdgp._engine.fields.likelihood import triangle
from skdgp._questions.mixture import Mixture, Points, log_sum


@dataclass(frozen=True)
class CopulaPolicy:
    """For smoothing a table of draws."""

    most_draws: int = 10_000  # to fit the mixture; the correlations' error is then 0.01
    most_values: int = 30  # of a column of numbers that counts as discrete, if each recurs
    repeats: int = 5  # so often, on average
    # Of its std: a column that the others predict so well keeps its units, in which that is linear.
    tied: float = 0.1
    jitter: float = 1e-5  # likewise, so that an exact tie has a density
    patience: int = 2  # doublings of the components; a ring gains nothing from the first
    truncation_steps: int = 20  # after which a uniform distribution's std is within a few percent
    spread: float = 1.5  # of the normal that stands in for the mixture, so that it covers all parts


COPULA = CopulaPolicy()


def _marginal(column: ndarray) -> Any:
    """From a normal score to the column's quantile, through ∛n knots as in a histogram."""
    end = -ndtri(0.5 / len(column))
    knots = np.linspace(-end, end, 2 + round(len(column) ** (1 / 3)))
    return PchipInterpolator(knots, np.quantile(column, ndtr(knots), method="hazen"))


def _pick(chances: ndarray, u: ndarray) -> ndarray:
    """One place along the last axis, for each u."""
    total = np.cumsum(chances, -1)
    return np.asarray((total[..., :-1] < u[..., None] * total[..., -1:]).sum(-1))


@dataclass(frozen=True)
class Copula:
    """The numbers' normal scores follow a mixture, whose components have their own levels too.

    A column has a ``marginal`` that gives its values from its scores, or a list of discrete
    ``choices``, or else is its own score. Coordinates hold a score or a choice's place.
    """

    mixture: Mixture
    marginals: dict[int, Any]
    choices: dict[int, ndarray]
    ends: ndarray  # (2, columns)

    @classmethod
    def normal(cls, mean: ndarray, C: ndarray) -> Copula:
        root = np.linalg.cholesky(C + np.diag(COPULA.jitter**2 * C.diagonal() + 1e-300))
        mixture = Mixture(np.ones(1), mean[None], root[None], np.ones((1, 0)))
        return cls(mixture, {}, {}, np.outer([-np.inf, np.inf], np.ones(len(mean))))

    @classmethod
    def of(cls, rows: ndarray, coded: list[int], rng: np.random.Generator) -> Copula:
        """Schwarz's criterion chooses the number of components, and scores or the own units.

        Scores suit skewed and bounded columns, and the own units suit clusters.
        """
        most = max(min(COPULA.most_values, len(rows) / COPULA.repeats), 1)
        distinct = enumerate(map(np.unique, rows.T))
        choices = {j: own for j, own in distinct if j in coded or len(own) <= most}
        free = numeric = [j for j in range(rows.shape[1]) if j not in choices]
        if len(numeric) > 1:
            R = np.corrcoef(rows[:, numeric].T) + COPULA.jitter**2 * np.eye(len(numeric))
            free = list(np.compress(np.linalg.inv(R).diagonal() < COPULA.tied**-2, numeric))
        mixture: Any = None
        plain = cls(mixture, {}, choices, np.array([rows.min(0), rows.max(0)]))
        starts = [plain, replace(plain, marginals=dict.fromkeys(free))][: 1 + bool(free)]
        return max((own._fitted(rows, rng) for own in starts), key=lambda fit: fit[1])[0]

    def _fitted(self, rows: ndarray, rng: np.random.Generator) -> tuple[Copula, float]:
        """With its log likelihood in the columns' own units, less Schwarz's penalty."""
        found, points = self._scored(rows, rng)
        cost = math.log(len(points.X)) / 2
        mixture = points.fitted(cost, rng, patience=COPULA.patience)
        score = log_sum(mixture.log_joint(points.X, points.indicators)).sum()
        score -= cost * len(mixture.weights) * points.statistics.shape[1]
        for j, own in found.marginals.items():
            slopes = own(points.X[:, self._numeric.index(j)], 1)
            score -= np.log(slopes.clip(min=COPULA.jitter * rows[:, j].std())).sum() + cost * len(
                own.x
            )
        return replace(found, mixture=mixture), float(score)

    def truncated(self, rows: ndarray, rng: np.random.Generator) -> Copula:
        """For ``log_ratio``, which cuts off what lies beyond the range of these draws."""
        scored = np.isin(range(self.width), list(self.marginals))
        ends = np.where(scored, [[-np.inf], [np.inf]], self.ends)[:, self._numeric]
        mixture = self._scored(rows, rng)[1].truncated(
            self.mixture, ends, COPULA.truncation_steps, rng
        )
        return replace(self, mixture=mixture)

    def refitted(self, rows: ndarray, rng: np.random.Generator) -> Copula:
        """To other draws of the same distribution."""
        found, points = self._scored(rows, rng)
        return replace(found, mixture=points.refitted(self.mixture, 2))

    def _scored(self, rows: ndarray, rng: np.random.Generator) -> tuple[Copula, Points]:
        Z = rows + COPULA.jitter * np.ptp(self.ends, axis=0) / 4 * rng.standard_normal(rows.shape)
        for j in self.marginals:
            ranks = np.lexsort([Z[:, j], rows[:, j]]).argsort()
            Z[:, j] = ndtri((ranks + 0.5) / len(rows))
        for j, own in self.choices.items():
            Z[:, j] = own.searchsorted(rows[:, j])
        Z = Z[: COPULA.most_draws]
        points = Points(Z[:, self._numeric], np.ones(len(Z)), self._indicators(Z))
        return replace(self, marginals={j: _marginal(rows[:, j]) for j in self.marginals}), points

    @property
    def width(self) -> int:
        return int(self.ends.shape[1])

    @property
    def unbounded(self) -> ndarray:
        return np.isin(range(self.width), self._numeric)

    @property
    def _numeric(self) -> list[int]:
        return [j for j in range(self.width) if j not in self.choices]

    def _indicators(self, Z: ndarray) -> ndarray:
        each = (Z[:, [j]] == np.arange(len(own)) for j, own in self.choices.items())
        return np.hstack([Z[:, :0], *each])

    def _tables(self) -> dict[int, ndarray]:
        """Each discrete column's chances (K, choices)."""
        ends = np.cumsum([len(own) for own in self.choices.values()], dtype=int)
        return dict(zip(self.choices, np.hsplit(self.mixture.chances, ends), strict=False))

    def _values(self, Z: ndarray) -> ndarray:
        X = Z.clip(*self.ends)
        for j, own in self.marginals.items():
            edge = ndtr(own.x[0])
            X[..., j] = own(ndtri(edge + (1 - 2 * edge) * ndtr(Z[..., j]))).clip(*self.ends[:, j])
        for j, own in self.choices.items():
            X[..., j] = own[Z[..., j].astype(int)]
        return X

    def _reference(self, cube: ndarray) -> tuple[ndarray, ndarray]:
        """Coordinates from one wide normal and equal chances, and the log density of those."""
        own, standard = self.mixture, ndtri(cube[:, self._numeric])
        mean = own.weights @ own.means
        parts = np.dstack([own.roots, own.means - mean]) * np.sqrt(own.weights)[:, None, None]
        root = COPULA.spread * triangle(np.hstack(list(parts)).T)
        sizes = np.array(
            [len(self.choices[j]) if j in self.choices else 1 for j in range(self.width)]
        )
        Z = np.floor(cube * sizes)
        Z[:, self._numeric] = mean + standard @ root
        constant = np.log(np.abs(root.diagonal())).sum() + np.log(sizes).sum()
        return Z, -0.5 * np.sum(standard**2, 1) - constant

    def values(self, cube: ndarray) -> ndarray:
        """Rows that follow this distribution once they are weighted by ``log_ratio``."""
        return self._values(self._reference(cube)[0])

    def log_ratio(self, cube: ndarray) -> ndarray:
        """Beyond the draws' range it falls steeply, so that a sampler finds its way back."""
        Z, reference = self._reference(cube)
        own = [j for j in self._numeric if j not in self.marginals]
        beyond = (Z - Z.clip(*self.ends))[:, own] / np.ptp(self.ends, axis=0)[own]
        logs = self.mixture.log_joint(Z[:, self._numeric], self._indicators(Z))
        return np.asarray(log_sum(logs) - reference - np.abs(beyond).sum(1) / COPULA.jitter)

    def chains(self, first: ndarray, second: ndarray, order: ndarray) -> ndarray:
        """(columns + 1, n, columns): in table s, each row keeps the first s columns of its order.

        The last table is drawn with the uniform numbers ``first`` (n, columns + 1). The columns
        that are not kept are drawn again with ``second``, given those that are.
        """
        own, c, numeric = self.mixture, self.width, self._numeric
        owners, Z = own.owners(first[:, -1]), np.zeros(order.shape)
        Z[:, numeric] = own.points(owners, ndtri(first[:, numeric]))
        levels = {j: _pick(table[owners], first[:, j]) for j, table in self._tables().items()}
        means, C = np.zeros((len(own.means), c)), np.tile(np.eye(c), (len(own.means), 1, 1))
        means[:, numeric] = own.means
        C[np.ix_(range(len(C)), numeric, numeric)] = own.roots @ own.roots.swapaxes(1, 2)
        C += 1e-13 * C * np.eye(c)
        fits = np.zeros((len(C), *Z.shape))  # the log chances of the rows' levels
        for j, table in self._tables().items():
            fits[..., j] = np.log(table[:, levels[j]])
        found, ranks = np.empty((c + 1, *Z.shape)), order.argsort(1)
        for rows in column_blocks(C.size, len(Z)):
            turn, u = order[rows], second[rows]
            each, L = (
                np.arange(len(turn))[:, None],
                np.linalg.cholesky(C[:, turn[..., None], turn[:, None]]),
            )
            white = Z[rows][each, turn] - means[:, turn]
            for i in range(c):  # forward substitution
                white[..., i] -= np.sum(L[..., i, :i] * white[..., :i], -1)
                white[..., i] /= L[..., i, i]
            logs = fits[:, rows][:, each, turn] - 0.5 * white**2 - np.log(L.diagonal(0, 2, 3))
            logs = np.log(own.weights)[:, None, None] + np.pad(
                logs, [(0, 0), (0, 0), (1, 0)]
            ).cumsum(2)
            for s in range(c + 1):
                k = _pick(np.exp(logs[..., s] - logs[..., s].max(0)).T, u[:, -1])
                mixed = np.where(np.arange(c) < s, white[k, each[:, 0]], ndtri(u[each, turn]))
                drawn = means[k[:, None], turn] + (L[k, each[:, 0]] @ mixed[..., None])[..., 0]
                found[s, rows] = np.where(ranks[rows] < s, Z[rows], drawn[each, ranks[rows]])
                for j, table in self._tables().items():
                    again = _pick(table[k], u[:, j])
                    found[s, rows, j] = np.where(ranks[rows, j] < s, levels[j][rows], again)
        return self._values(found)
