"""Priors that tie inputs together: tables of draws, and SciPy's multivariate distributions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy import ndarray
from scipy.special import betaincinv, chdtri, ndtri

from skdgp._questions.copula import Copula
from skdgp._questions.importance import sobol

STAND_INS = 2**17  # draws that stand for a distribution which can only be sampled


def _normal(mean: ndarray, root: ndarray, cube: ndarray) -> ndarray:
    return np.asarray(mean + ndtri(cube) @ root.T)


def _student(mean: ndarray, root: ndarray, freedom: float, cube: ndarray) -> ndarray:
    scales = np.sqrt(freedom / chdtri(freedom, cube[:, -1:]))
    return np.asarray(mean + scales * ndtri(cube[:, :-1]) @ root.T)


def _dirichlet(alpha: ndarray, cube: ndarray) -> ndarray:
    """Each fraction takes a beta share of what the earlier ones have left."""
    shares = betaincinv(alpha[:-1], np.cumsum(alpha[:0:-1])[::-1], cube)
    left = np.cumprod(np.pad(1 - shares, [(0, 0), (1, 0)], constant_values=1), 1)
    return np.asarray(left * np.pad(shares, [(0, 0), (0, 1)], constant_values=1))


def _root(C: ndarray) -> ndarray:
    """Also of a singular matrix, and whatever the inputs' units."""
    stds = np.sqrt(C.diagonal()).clip(min=1e-150)
    sizes, axes = np.linalg.eigh(C / stds / stds[:, None])
    return np.asarray(stds[:, None] * (axes * np.sqrt(sizes.clip(min=0))) @ axes.T)


@dataclass(frozen=True)
class Formula:
    """A distribution with a map to it from the unit cube."""

    values: Callable[[ndarray], ndarray]
    unbounded: ndarray  # for each coordinate of that cube
    exact: Copula | None = None

    def copula(self, rng: np.random.Generator) -> Copula:
        return self.exact or Copula.of(self.values(sobol(2**15, len(self.unbounded), rng)), [], rng)


@dataclass(frozen=True)
class Draws:
    """A table's rows, each as likely. They are shuffled, as a chain's neighbours are alike."""

    rows: ndarray
    coded: list[int]  # the columns that hold levels

    unbounded = np.zeros(1, dtype=bool)

    @classmethod
    def of(cls, rows: ndarray, coded: list[int]) -> Draws:
        return cls(np.random.default_rng(0).permutation(rows), coded)

    def values(self, cube: ndarray) -> ndarray:
        return self.rows[(cube[:, 0] * len(self.rows)).astype(int).clip(max=len(self.rows) - 1)]

    def copula(self, rng: np.random.Generator) -> Copula:
        return Copula.of(self.rows, self.coded, rng)


def is_distribution(given: Any) -> bool:
    return hasattr(given, "rvs") or (hasattr(given, "resample") and hasattr(given, "logpdf"))


def from_distribution(given: Any) -> Formula | ndarray:
    """The normal, Student's t and Dirichlet's have formulas. Of any other, a table of draws."""
    kind = type(given).__name__
    if kind == "multivariate_normal_frozen" or (
        kind == "multivariate_t_frozen" and given.df > 1e15
    ):
        mean, C = (given.loc, given.shape) if hasattr(given, "df") else (given.mean, given.cov)
        exact = Copula.normal(mean, C)
        return Formula(partial(_normal, mean, _root(C)), np.ones(len(mean), dtype=bool), exact)
    if kind == "multivariate_t_frozen":
        values = partial(_student, given.loc, _root(given.shape), given.df)
        return Formula(values, np.ones(len(given.loc) + 1, dtype=bool))
    if kind == "dirichlet_frozen":
        alpha = np.asarray(given.alpha, dtype=np.float64)
        return Formula(partial(_dirichlet, alpha), np.zeros(len(alpha) - 1, dtype=bool))
    try:
        if kind.endswith("_gen"):
            raise TypeError("it has no parameters")
        if hasattr(given, "rvs"):
            return np.asarray(given.rvs(size=STAND_INS, random_state=0))
        return np.asarray(given.resample(STAND_INS, seed=0)).T
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The prior cannot be sampled: {error}. It must be a frozen distribution, such as "
            "scipy.stats.multivariate_normal(mean, cov)."
        ) from None
