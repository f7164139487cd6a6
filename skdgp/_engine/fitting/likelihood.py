"""The marginal likelihood of a stationary kernel, and its derivatives for θ."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate

import numpy as np
from numpy import ndarray

from skdgp._engine.kernels.categorical import between
from skdgp._engine.kernels.gram import NEGLIGIBLE_NOISE, Gram
from skdgp._engine.kernels.joint import Joint
from skdgp._engine.kernels.packing import Packing, Probe
from skdgp._engine.kernels.structure import Kernel
from skdgp._engine.runs import Dataset
from skdgp._engine.solvers.cholesky import ROUNDING, NumericalError


class MarginalLikelihood(Gram):
    """log N(y; 0, K + noise), which keeps each term's matrix for the derivatives."""

    def __init__(self, kernel: Kernel, table: Dataset) -> None:
        self._pairs = pairs = Packing(len(table.y))
        each = kernel.each(kernel.points(table.X))
        self._parts = [term.evaluate(v, kernel.nu, own, pairs) for term, v, (own,) in each]
        total = sum((part.K for part in self._parts[1:]), self._parts[0].K)
        self._by_levels = [
            pairs.of(partial(between, B), levels.codes(table.X))
            for levels, B in kernel.level_matrices.items()
        ]
        self._products = list(accumulate([total, *self._by_levels], np.multiply))
        K = self._products[-1]
        super().__init__(kernel, table, upper=partial(pairs.unpacked, K), prior=pairs.diagonal(K))

    def derivatives(self) -> tuple[ndarray, ndarray]:
        """The gradient of the negative log likelihood, and its average information matrix.

        With w = K⁻¹y, they are ½ tr((K⁻¹ − wwᵀ) dK) and ½ (dK w)ᵀ K⁻¹ (dK w). The second is the
        mean of the observed and the expected information, and costs n² for each parameter
        (Gilmour et al. 1995). It does not allow for a fixed factor.
        """
        kernel, w, warped = self.kernel, self.weights, list(self.kernel.warped)
        pairs = self._pairs
        M = pairs.packed(self.solver.upper_precision())
        M -= pairs.of(np.inner if w.ndim > 1 else np.multiply.outer, w)
        w = w.sum(1) if w.ndim > 1 else w  # which stands for all columns in the curvature
        by_noise = pairs.diagonal(M) / self.noise
        if self.table.fixed is not None:
            M *= pairs.packed(np.triu(self.table.fixed[0]))
        probe, noise = Probe(pairs, M, w), kernel.noises(self.table.X)
        rate = noise * (noise + self.table.known_noise)
        by_log_noise = np.array([by_noise * rate, w * rate / self.noise])
        by_prior, by_levels = ROUNDING * (by_noise * self.floor), list[ndarray]()
        factors = zip(kernel.levels.items(), self._by_levels, self._products, strict=False)
        for (levels, theta), factor, before in reversed(list(factors)):
            codes, rest = levels.codes(self.table.X), probe.scaled(before)
            by_levels.insert(0, levels.derivatives(theta, codes, probe, rest, by_log_noise))
            probe, by_prior = probe.through(factor), by_prior * pairs.diagonal(factor)
        rates = kernel.warping.rates(self.table.X[:, warped]) if warped else np.empty((len(w), 0))
        columns, by_warping = [], np.zeros((len(w) + 1, len(warped)))
        for term, part in zip(kernel.terms, self._parts, strict=True):
            own = [i for i, j in enumerate(warped) if j in term.inputs]
            found = part.derivatives(
                probe, [term.inputs.index(warped[i]) for i in own], rates[:, own]
            )
            found[0, 0] += by_prior @ pairs.diagonal(part.K)
            size = found.shape[1] - len(own)
            columns.append(found[:, :size])
            if own:
                by_warping[:, own] += found[:, size:]
        last = np.concatenate([[by_noise @ rate], by_log_noise[1]])[:, None]
        stacked = np.concatenate([*columns, *by_levels, by_warping, last], 1)
        white = self.solver.whiten(stacked[1:])
        return 0.5 * stacked[0], 0.5 * white.T @ white


class JointLikelihood(Gram):
    """The same, of the values and the known derivatives together."""

    def __init__(self, kernel: Kernel, table: Dataset) -> None:
        assert table.gradients is not None
        self._joint, self._inputs = (
            Joint(kernel, table.X, table.gradients),
            table.gradients.known[1],
        )
        super().__init__(kernel, table, upper=self._joint.K.copy, prior=self._joint.K.diagonal())

    def derivatives(self) -> tuple[ndarray, ndarray]:
        kernel, w, m = self.kernel, self.weights, len(self._inputs)
        upper = self.solver.upper_precision()
        M = upper + upper.T
        M.flat[:: len(M) + 1] *= 0.5
        M -= np.outer(w, w)
        by_noise, noise = M.diagonal() / self.noise, kernel.noises(self.table.X)
        M.flat[:: len(M) + 1] += ROUNDING * by_noise * self.floor  # which follows K's diagonal
        rates = np.zeros(
            (len(w), len(kernel.log_gradient_noise) + 1)
        )  # of half each noise's square
        rates[m:, -1] = noise * (noise + self.table.known_noise)
        if kernel.log_gradient_noise:
            rates[range(m), self._inputs] = np.exp(kernel.log_gradient_noise)[self._inputs] ** 2
        by_log_noise = np.array([by_noise, w / self.noise]) * rates[:, -1]
        noises = np.vstack([by_noise @ rates, (w / self.noise)[:, None] * rates])
        stacked = np.hstack([self._joint.derivatives(M, w, by_log_noise), noises])
        white = self.solver.whiten(stacked[1:])
        return 0.5 * stacked[0], 0.5 * white.T @ white


Likelihood = MarginalLikelihood | JointLikelihood


def likelihood_of(kernel: Kernel, table: Dataset) -> Likelihood:
    return (JointLikelihood if table.gradients else MarginalLikelihood)(kernel, table)


def suited(kernel: Kernel, table: Dataset) -> Kernel:
    """With noise for the table's derivatives, if and only if it has some."""
    count = table.gradients.values.shape[1] if table.gradients else 0
    return kernel if len(kernel.log_gradient_noise) == count else kernel.with_gradient_noise(count)


def log_likelihood(kernel: Kernel, table: Dataset) -> float:
    try:
        value = Gram(kernel, table).log_likelihood
    except NumericalError:
        return -math.inf
    return value if math.isfinite(value) else -math.inf


def likeliest(
    kernels: Sequence[Kernel], table: Dataset, noise_bounds: tuple[float, float]
) -> Kernel:
    """The best of some starts, each at the overall variance that suits it, where that is free."""
    held = noise_bounds[0] if noise_bounds[0] == noise_bounds[1] else -math.inf
    scale_free = table.fixed is None and math.exp(held) + table.known_noise.max() < NEGLIGIBLE_NOISE

    def tried(kernel: Kernel) -> tuple[float, Kernel, float]:
        try:
            state = Gram(kernel, table)
        except NumericalError:
            return -math.inf, kernel, 1.0
        misfit = state.misfit + 1e-12 if scale_free else 1.0
        gain = 0.5 * table.size * (misfit - 1 - math.log(misfit))
        return state.log_likelihood + gain, kernel, misfit

    low, high = noise_bounds
    starts = [suited(own, table) for own in kernels]
    if table.gradients and len({own.log_noise for own in starts}) > 1:
        # A start with another noise may mean that for the derivatives too.
        tied = (own.with_gradient_noise(len(own.log_gradient_noise)) for own in starts)
        pairs = list(zip(starts, tied, strict=True))
        starts += [new for own, new in pairs if new.log_gradient_noise != own.log_gradient_noise]
    bounded = (replace(own, log_noise=min(max(own.log_noise, low), high)) for own in starts)
    _, best, misfit = max(map(tried, bounded), key=lambda option: option[0])
    return best.scaled(misfit)
