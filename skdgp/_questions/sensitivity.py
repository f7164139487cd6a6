"""Shares of the variance of an emulator's mean, and how far the simulator's may be from them.

A Sobol index or a Shapley effect is Q(f) / V(f), for two quadratic forms. With the emulator's
error e, Q(f + e) = Q(f) + 2 E[h e] + Q(e), where h follows from the mean alone. So the errors are
drawn at a few hundred rows, and not on the whole design.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy import ndarray
from numpy.polynomial.legendre import legvander
from scipy import stats

from skdgp._engine.fields.basis import column_blocks
from skdgp._questions.copula import Copula
from skdgp._questions.emulator import COVERAGE, N_SCRAMBLES, Emulator, Outputs
from skdgp._questions.importance import EDGE, sobol
from skdgp._questions.priors import Prior
from skdgp._questions.tied import Draws

FIRST_POINTS = 128  # of each scrambled design, which then doubles
DRAWN_ROWS = 384  # at which the errors are drawn for E[h e], and
SMALL_ROWS = 128  # for Q(e)
N_DRAWS = 60
N_BOOTSTRAPS = 12
MANY_DRAWS = 50_000  # in a table, whose own error is then below the designs'


@dataclass(frozen=True)
class SharePolicy:
    """The designs stop growing once their half-width, as a mean square over outputs, is below:"""

    precision: float = 0.005  # which rounding to whole percent hides, or
    emulator_share: float = 0.75  # of the emulator's, which it then widens by a quarter at most


SHARES = SharePolicy()


class Design(ABC):
    """Tables of inputs (tables, n, d), from n points of a cube, and forms on their outputs F."""

    width: int  # of that cube
    most_points: int
    n_bases: int  # the first tables, at which errors are drawn
    white: ndarray  # the forms of independent noise of unit variance

    @abstractmethod
    def tables(self, cube: ndarray) -> ndarray: ...

    @abstractmethod
    def forms(self, F: ndarray, cube: ndarray) -> ndarray:
        """(shares, ...), from F (tables, n, ...) about its mean."""

    @abstractmethod
    def slopes(self, F: ndarray, e: ndarray, cube: ndarray) -> tuple[ndarray, ndarray]:
        """2 E[h e] for each Q, and for V on the same points, from e (bases, n, outputs, draws)."""

    @abstractmethod
    def sums(self, F: ndarray, cube: ndarray, pilot: tuple[ndarray, ndarray]) -> ndarray:
        """The forms, and the means of F² and F. ``pilot`` is other such F, with their cube."""

    def squares(self, small: ndarray, e: ndarray, cube: ndarray) -> ndarray:
        """Q(e), from the errors on a ``small`` design, or those at the bases of this cube."""
        return self.forms(small, cube[: small.shape[1]])

    def others(self, rng: np.random.Generator) -> list[Design]:
        """For other priors that the user's draws allow."""
        return []


def _products(h: ndarray, e: ndarray) -> ndarray:
    """(m, outputs, draws), from h (m, n, outputs) and e (n, outputs, draws)."""
    return np.asarray(2 * (h.transpose(2, 0, 1) @ e.swapaxes(0, 1)).swapaxes(0, 1) / len(e))


class Sobol(Design):
    """Saltelli's tables: A, B, and A with each input from B. First orders come before totals."""

    most_points, n_bases = 1024, 2

    def __init__(self, prior: Prior) -> None:
        self.prior, self.d = prior, len(prior.unknown)
        self.width, self.white = 2 * self.d, np.repeat([0.0, 1.0], self.d)
        self.degree = min(4, DRAWN_ROWS // (4 * self.d))  # with four rows for each coefficient

    def tables(self, cube: ndarray) -> ndarray:
        A, B = map(self.prior.values, np.hsplit(cube, 2))
        return np.array([A, B, *(np.where(np.arange(self.d) == j, B, A) for j in range(self.d))])

    def forms(self, F: ndarray, cube: ndarray) -> ndarray:
        """Those of Saltelli et al. (2010) and of Jansen (1999)."""
        changes = F[2:] - F[0]
        return np.concatenate([np.mean(F[1] * changes, 1), np.mean(changes * changes, 1) / 2])

    def _basis(self, cube: ndarray) -> ndarray:
        """(d, 2n, degree): orthonormal polynomials of each coordinate, at A and then B."""
        values = legvander(2 * np.vstack(np.hsplit(cube, 2)).T - 1, self.degree)
        return np.asarray((values * np.sqrt(2 * np.arange(self.degree + 1) + 1))[..., 1:])

    def _additive(self, F: ndarray, cube: ndarray) -> ndarray:
        """(d, degree, ...): the least-squares coefficients of F at A and B."""
        basis = np.hstack(list(self._basis(cube)))
        found = np.linalg.solve(basis.T @ basis, basis.T @ F[:2].reshape(len(basis), -1))
        return found.reshape(self.d, self.degree, *F.shape[2:])

    def _split(self, F: ndarray, cube: ndarray, coefficients: ndarray) -> tuple[ndarray, ...]:
        """Each input's additive part (d, n, outputs) at A and at B, and what is left of F."""
        A, B = np.split(self._basis(cube) @ coefficients, 2, 1)
        return A, B, F - np.concatenate([[A.sum(0), B.sum(0)], A.sum(0) + B - A])

    def sums(self, F: ndarray, cube: ndarray, pilot: tuple[ndarray, ndarray]) -> ndarray:
        """The forms of the pilot's additive fit are known, so only the rest has sampling error."""
        A, B, R = self._split(F, cube, coefficients := self._additive(*pilot))
        own = np.sum(coefficients**2, 1) + np.mean((B - A) * (R[2:] - R[0]), 1)
        squares = own.sum(0) + np.mean(R * R, (0, 1))  # so that errors cancel in the ratio
        return np.vstack([np.tile(own, (2, 1)) + self.forms(R, cube), squares, R.mean((0, 1))])

    def slopes(self, F: ndarray, e: ndarray, cube: ndarray) -> tuple[ndarray, ndarray]:
        """For an additive part, h is that part itself."""
        A, B, R = self._split(F, cube, self._additive(F, cube))
        own = (_products(A, e[0]) + _products(B, e[1])) / 2
        first, total = _products(R[1:] - R[0], e[1]), _products(R[0] - R[1:], e[0])
        variances = own.sum(0) + np.repeat([first[0], total[0]], self.d, 0)
        return np.vstack([own + first[1:], own + total[1:]]), variances

    def squares(self, small: ndarray, e: ndarray, cube: ndarray) -> ndarray:
        """A small design says little of the first orders, so those are the additive fit's."""
        totals = super().squares(small, e, cube)[self.d :]
        return np.vstack([np.sum(self._additive(e, cube) ** 2, 1), totals])


class Shapley(Design):
    """In table s, the first s inputs of each row's random order are drawn again, given the rest."""

    most_points, n_bases = 2048, 1

    def __init__(self, prior: Prior, copulas: dict[tuple[int, ...], Copula]) -> None:
        self.prior, self.copulas, self.d = prior, copulas, len(prior.unknown)
        self.width = 3 * self.d + 2 * len(prior.tied)
        self.white = np.full(self.d, 1 / self.d)

    @classmethod
    def of(cls, prior: Prior, rng: np.random.Generator) -> Shapley:
        groups = prior.tied.items()
        return cls(
            prior, {key: own.copula(rng) for key, own in groups if not isinstance(own, Copula)}
        )

    def _ranks(self, cube: ndarray) -> ndarray:
        """(n, d), each input's place in the order."""
        return np.asarray(cube[:, -self.d :].argsort(1).argsort(1))

    def tables(self, cube: ndarray) -> ndarray:
        d, ranks = self.d, self._ranks(cube)
        kept, found = ranks >= np.arange(d + 1)[:, None, None], np.empty((d + 1, len(cube), d))
        for j, quantiles in self.prior.alone.items():
            found[..., j] = np.where(kept[..., j], quantiles(cube[:, j]), quantiles(cube[:, d + j]))
        for i, (columns, copula) in enumerate(self.copulas.items()):
            own, extra = np.array(columns), 2 * d + 2 * i
            first, second = cube[:, [*own, extra]], cube[:, [*(d + own), extra + 1]]
            chains = copula.chains(first, second, np.argsort(-ranks[:, own], 1))
            found[..., own] = chains[kept[..., own].sum(2), np.arange(len(cube))]
        return found

    def _steps(self, F: ndarray, cube: ndarray) -> ndarray:
        """(d, n, ...): how much F falls at the step that draws each input again."""
        return np.asarray((F[:-1] - F[1:])[self._ranks(cube).T, np.arange(len(cube))])

    def forms(self, F: ndarray, cube: ndarray) -> ndarray:
        """Goda's (2021): what each step adds to half the squared distance from the first table."""
        return np.asarray(-self._steps((F - F[0]) ** 2, cube).mean(1) / 2)

    def sums(self, F: ndarray, cube: ndarray, pilot: tuple[ndarray, ndarray]) -> ndarray:
        """The variance is the forms' sum, so that the effects add up to 1."""
        forms = self.forms(F, cube)
        return np.vstack([forms, forms.sum(0), 0 * forms[0]])

    def slopes(self, F: ndarray, e: ndarray, cube: ndarray) -> tuple[ndarray, ndarray]:
        found = _products(self._steps(F, cube), e[0])
        return found, found.sum(0)

    def others(self, rng: np.random.Generator) -> list[Design]:
        tables = {own: t.rows for own, t in self.prior.tied.items() if isinstance(t, Draws)}
        found: list[Design] = []
        for _ in range(N_BOOTSTRAPS if any(len(t) < MANY_DRAWS for t in tables.values()) else 0):
            again = {key: rng.choice(rows, len(rows)) for key, rows in tables.items()}
            copulas = {key: self.copulas[key].refitted(rows, rng) for key, rows in again.items()}
            found.append(Shapley(self.prior, self.copulas | copulas))
        return found


def _ratios(sums: ndarray) -> tuple[ndarray, ndarray]:
    """The shares (..., shares, outputs) and the variance. A constant has none to share."""
    variance = sums[..., -2:-1, :] - sums[..., -1:, :] ** 2
    variance = np.where(variance > 1e-12, variance, np.inf)
    return sums[..., :-2, :] / variance, variance


class _Estimator:
    """Outputs are taken about the mean of a pilot design, and over their range there."""

    def __init__(self, emulator: Emulator, design: Design, rng: np.random.Generator) -> None:
        self.emulator, self.design, self.rng = emulator, design, rng
        self.cube, self.p = (
            sobol(DRAWN_ROWS // design.n_bases, design.width, rng),
            len(emulator.varying),
        )
        self.tables = design.tables(self.cube)
        self.pilot = self._means(self.tables)

    def _means(self, tables: ndarray) -> Outputs:
        means = self.emulator.means(tables.reshape(-1, tables.shape[2]))
        return lambda own: means(own).reshape(*tables.shape[:2], -1)

    def _units(self, own: slice) -> tuple[ndarray, ndarray, ndarray]:
        """The pilot's outputs in those units, and their shift and scale."""
        F = self.pilot(own)
        shift, scale = F[0, 0] + np.mean(F - F[0, 0], (0, 1)), np.ptp(F, axis=(0, 1))
        scale = np.where(scale > 0, scale, np.where(shift == 0, 1.0, 1e-9 * np.abs(shift)))
        return (F - shift) / scale, shift, scale

    def sums(self, cubes: ndarray, design: Design | None = None) -> ndarray:
        """(cubes, shares + 2, outputs)."""
        design = design or self.design
        found = np.empty((len(cubes), len(design.white) + 2, self.p))
        for sums, cube in zip(found, cubes, strict=True):
            means = self._means(tables := design.tables(cube))
            for own in column_blocks(len(tables) * max(len(cube), len(self.cube)), self.p):
                F, shift, scale = self._units(own)
                sums[:, own] = design.sums((means(own) - shift) / scale, cube, (F, self.cube))
        return found

    def of_errors(self, shares: ndarray, variance: ndarray) -> ndarray:
        """How far the shares of whole functions stray from the mean's.

        The small design's first table comes twice. That shows any noise which a regressor could
        not leave out of its draws, and which is taken out of the forms.
        """
        design, (k, n, d), found = self.design, self.tables.shape, np.empty_like(shares)
        b, m = design.n_bases, max(SMALL_ROWS // (k + 1 - design.n_bases), 4)
        rows = [self.tables[:b], self.tables[b:, :m], self.tables[0, :m]]
        errors = self.emulator.errors(
            np.vstack([own.reshape(-1, d) for own in rows]), N_DRAWS, self.rng
        )
        for own in column_blocks((b * n + k * m) * N_DRAWS, self.p):
            F, _, scale = self._units(own)
            e = errors(own) / scale[:, None]
            e, rest, again = np.split(e - e[: b * n].mean(0), [b * n, -m])
            e, rest = e.reshape(b, n, *e.shape[1:]), rest.reshape(k - b, m, *e.shape[1:])
            noise = np.mean((e[0, :m] - again) ** 2, 0) / 2
            squares = design.squares(np.vstack([e[:, :m], rest]), e, self.cube)
            squares -= design.white[:, None, None] * noise
            added = np.maximum(np.mean(e * e, (0, 1)) - noise, 0)
            slopes, of_variance = design.slopes(F, e, self.cube)
            strays = slopes + squares - shares[:, own, None] * (of_variance + added)
            found[:, own] = np.quantile(
                np.abs(strays) / (variance[:, own, None] + added), COVERAGE, 2
            )
        return found

    def of_prior(self) -> ndarray | float:
        """How far they stray with a bootstrap of the user's draws, on the same points."""
        if not (others := self.design.others(self.rng)):
            return 0.0
        usual, *found = (_ratios(self.sums(self.cube[None], own))[0] for own in (None, *others))
        size = np.sqrt(np.mean(np.subtract(found, usual) ** 2, (0, 1)))
        return np.asarray(stats.t.ppf((1 + COVERAGE) / 2, len(found)) * size)

    def estimates(self) -> tuple[ndarray, ndarray]:
        """The shares (shares, outputs), and half the width of their intervals."""
        engines = [stats.qmc.Sobol(self.design.width, seed=self.rng) for _ in range(N_SCRAMBLES)]

        def more(count: int) -> ndarray:
            return self.sums(np.clip([own.random(count) for own in engines], EDGE, 1 - EDGE))

        sums, count = more(FIRST_POINTS), FIRST_POINTS
        shares, variance = _ratios(sums.mean(0))
        other = np.hypot(self.of_errors(shares.clip(0, 1), variance), self.of_prior())
        enough = np.maximum(SHARES.precision, SHARES.emulator_share * other)
        t = stats.t.ppf((1 + COVERAGE) / 2, N_SCRAMBLES - 1) / N_SCRAMBLES**0.5
        while True:
            error = t * _ratios(sums)[0].std(0, ddof=1)
            if count >= self.design.most_points or np.mean((error / enough) ** 2, 1).max() <= 1:
                return _ratios(sums.mean(0))[0], np.hypot(error, other)
            sums, count = (sums + more(count)) / 2, 2 * count


def shares(model: Any, prior: Prior, design: Design, rng: np.random.Generator) -> ndarray:
    """The estimates and the two ends of their intervals, (3, *shape, shares)."""
    emulator = Emulator.of(model, prior, rng)
    found = np.zeros((3, len(emulator.usual), len(design.white))) + 0 * emulator.usual[:, None]
    if len(emulator.varying):
        estimate, width = (own.T for own in _Estimator(emulator, design, rng).estimates())
        estimate = estimate.clip(0, 1)
        found[:, emulator.varying] = estimate, estimate - width, estimate + width
    return np.abs(found.clip(0, 1)).reshape(3, *emulator.shape, -1)
