"""Kernels for categorical inputs. Their columns hold the codes 0, 1, 2 and so on of the levels."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from skdgp._engine.backend.arrays import NUMPY, Array, namespace
from skdgp._engine.backend.trees import cached_property
from skdgp._engine.kernels import matern
from skdgp._engine.kernels.hyperpriors import Hyperprior
from skdgp._engine.kernels.packing import Evaluated, Packing, Probe
from skdgp._engine.kernels.terms import ARD, Term

CLOSENESS = Hyperprior(1.5, 1.5, 0.0, 12.0)
TRAITS = {
    "scale": Hyperprior(0.0, 0.4, -14.0, 14.0),
    "closeness": Hyperprior(0.0, 0.7, -24.0, 12.0),
    "place": Hyperprior(0.0, 0.2, -6.0, 6.0),
    "noise": Hyperprior(0.0, 2.0, -25.0, 25.0),
}


@dataclass(frozen=True, eq=False)
class Coregionalization:
    """The covariance B between the levels of one column, which multiplies the whole kernel.

    This is the intrinsic coregionalisation model (Bonilla et al. 2008), with B_aa = s_a² and

        B_ab = s_a s_b c_a c_b exp(−|z_a − z_b|² / 2),    c_a = tanh(t + t_a).

    θ is t, and then a value for each level for each of its traits: "scale" is log s_a,
    "closeness" is t_a, "place" is a coordinate of the latent position z_a (Zhang et al. 2020), and
    "noise" is added to the log noise. Without the trait, such a value is 0.
    """

    column: int
    count: int
    traits: tuple[str, ...] = ()

    def priors(self) -> list[Hyperprior]:
        return [CLOSENESS] + [TRAITS[trait] for trait in self.traits for _ in range(self.count)]

    def codes(self, points: Array) -> Array:
        return namespace(points).integers(points[:, self.column])

    def values(self, theta: ndarray, trait: str) -> ndarray:
        """(levels, times that it has the trait)."""
        return theta[1:].reshape(-1, self.count)[[own == trait for own in self.traits]].T

    def adding(
        self, theta: ndarray, trait: str, values: ndarray
    ) -> tuple[Coregionalization, ndarray]:
        return replace(self, traits=(*self.traits, trait)), np.append(theta, values)

    def _parts(self, theta: ndarray) -> tuple[ndarray, ndarray, ndarray]:
        """s, c, and B without the c and without its diagonal."""
        s = np.exp(self.values(theta, "scale").sum(1))
        c, z = (
            np.tanh(theta[0] + self.values(theta, "closeness").sum(1)),
            self.values(theta, "place"),
        )
        apart = np.outer(s, s) * matern.correlation(NUMPY.squared_distances(z, z), np.inf)
        np.fill_diagonal(apart, 0)
        return s, c, apart

    def matrix(self, theta: ndarray) -> ndarray:
        s, c, apart = self._parts(theta)
        return np.outer(c, c) * apart + np.diag(s * s)

    def inverse_scale(self, theta: ndarray) -> float:
        """One over the length scale that gives the same mean correlation at a distance of 1."""
        s, c, apart = self._parts(theta)
        mean = np.abs(c / s) @ apart @ np.abs(c / s) / (self.count * (self.count - 1) or 1)
        return float(np.sqrt(-2 * np.log(np.clip(mean, 1e-9, 1))))

    def derivatives(
        self, theta: ndarray, codes: ndarray, probe: Probe, rest: ndarray, by_log_noise: ndarray
    ) -> ndarray:
        """The probe's columns for θ, where K is B times the packed ``rest``.

        A level's value moves its own row and column of B alone, by that level's row of a matrix V.
        ``by_log_noise`` (2, n) has each run's part in the trace and in dK w.
        """
        (_, c, apart), B = self._parts(theta), self.matrix(theta)
        hot = np.eye(self.count)[codes]
        sums = hot.T @ probe.pairs.times(probe.M * rest, hot)
        products = probe.pairs.times(rest, hot * probe.w)

        def moved(V: ndarray) -> ndarray:
            own = (products * V[codes]).sum(1, keepdims=True)
            return np.vstack([2 * (sums * V).sum(1), hot * own + V.T[codes] * products])

        closeness, places = (
            moved(np.outer(1 - c * c, c) * apart),
            iter(self.values(theta, "place").T),
        )
        columns = [closeness.sum(1, keepdims=True)]
        for trait in self.traits:
            if trait == "place":
                z = next(places)
                columns.append(moved(B * (z - z[:, None])))
            elif trait == "noise":
                columns.append(np.vstack([by_log_noise[0] @ hot, by_log_noise[1][:, None] * hot]))
            else:
                columns.append(moved(B) if trait == "scale" else closeness)
        return np.hstack(columns)


def between(B: Array, a: Array, b: Array) -> Array:
    """B at all pairs of two sets of codes."""
    return namespace(B).columns(B[a], b)


@dataclass(frozen=True, eq=False)
class PerLevel(Term):
    """[a = a'] times an ARD kernel: an independent discrepancy for each level a, or for one.

    It is the δ of Kennedy and O'Hagan (2000). Without inputs it is a mean for each level. Its
    points have the codes in a last column, after the inputs.
    """

    column: int
    level: int | None = None

    @property
    def columns(self) -> tuple[int, ...]:
        return (*self.inputs, self.column)

    @cached_property
    def _ard(self) -> ARD:
        return ARD(self.inputs)

    def _takes(self, A: Array) -> Array:
        return A[:, -1] >= 0 if self.level is None else A[:, -1] == self.level

    def mask(self, A: Array, B: Array) -> Array:
        return (A[:, -1:] == B[:, -1]) & self._takes(B)

    def priors(self) -> list[Hyperprior]:
        return self._ard.priors()

    def matrix(self, theta: Array, nu: float, A: Array, B: Array) -> Array:
        if not self.inputs:
            return namespace(A).exp(theta[:1]) * self.mask(A, B)
        return self._ard.matrix(theta, nu, A[:, :-1], B[:, :-1]) * self.mask(A, B)

    def diagonal(self, theta: Array, A: Array) -> Array:
        return namespace(A).exp(theta[:1]) * self._takes(A)

    def evaluate(self, theta: ndarray, nu: float, A: ndarray, pairs: Packing) -> Evaluated:
        mask = pairs.of(self.mask, A)
        if not self.inputs:
            means = np.exp(theta[0]) * mask
            return Evaluated(means, lambda probe, *_: probe.of(means))
        K, unmasked = self._ard.evaluate(theta, nu, A[:, :-1], pairs)
        return Evaluated(K * mask, lambda probe, *moves: unmasked(probe.through(mask), *moves))

    def slopes(self, theta: ndarray, nu: float, A: ndarray, B: ndarray, W: ndarray) -> ndarray:
        found = self._ard.slopes(theta, nu, A[:, :-1], B[:, :-1], W * self.mask(A, B))
        return np.pad(found, [(0, 0), (0, 1)])

    def matrix_and_change(
        self, theta: Array, nu: float, anchor: Array, step: Array, B: Array
    ) -> tuple[Array, Array]:
        numbers, mask = (points[:, :-1] for points in (anchor, step, B)), self.mask(anchor, B)
        K, change = self._ard.matrix_and_change(theta, nu, *numbers)
        return K * mask, change * mask

    def inverse_scales(self, theta: ndarray) -> ndarray:
        return self._ard.inverse_scales(theta)

    def stretched(self, theta: ndarray, factor: float) -> ndarray:
        return self._ard.stretched(theta, factor)

    def wald_gain(self, theta: ndarray, information: ndarray) -> ndarray:
        return self._ard.wald_gain(theta, information)

    def _entries(self, keep: ndarray) -> ndarray:
        return keep
