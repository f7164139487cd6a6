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
        gain = 0.5 * len(table.y) * (misfit - 1 - math.log(misfit))
        return state.log_likelihood + gain, kernel, misfit

    low, high = noise_bounds
    bounded = (replace(own, log_noise=min(max(own.log_noise, low), high)) for own in kernels)
    _, best, misfit = max(map(tried, bounded), key=lambda option: option[0])
    return best.scaled(misfit)
