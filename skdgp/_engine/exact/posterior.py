"""``conditioning="exact"``: the output layer is integrated out, given a draw of the others."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from skdgp._engine.exact.training import Rival, fit_exact
from skdgp._engine.model.dense import FixedTerms, covariance, fixed_matrices, noisy_covariance
from skdgp._engine.model.kernel import Sites
from skdgp._engine.model.network import Architecture, Network, Output, Params, Paths
from skdgp._engine.numerics.arrays import as_array, as_tensor
from skdgp._engine.numerics.linalg import diagonal, inverse_factor, symmetric_root
from skdgp._engine.numerics.randomness import normal
from skdgp._engine.posterior import BLOCK_ELEMENTS, Fit, Mixture, Posterior, group, grouped
from skdgp._engine.training.problem import Problem
from skdgp._engine.training.stationary import stationary_output

FACTOR_ELEMENTS = 2**24  # in the Cholesky factors of all nodes together
MAX_NODES = 32
JUMP_INFLATION = 3.0
ROUNDING = 1e-14  # of the prior variance; a smaller remainder is lost in the subtraction


def _node(output: Output, s: int) -> Output:
    """One draw out of a batch. Parts that do not depend on the draw have no such axis."""
    x, h = output.sites
    sites = Sites(x[s] if x.dim() == 3 else x, None if h is None else h[s])
    return Output(sites, *(part[s] if part.dim() else part for part in output[1:]))


class ExactPosterior(Posterior):
    """An equal mixture of exact GPs, one for each whole draw of α and the hidden layers.

    The likelihood rewards a deep fit for certainty on plateaus even where it places a cliff no
    better. So some nodes take the stationary GP's mean, as many as leave-one-out errors justify.
    """

    name = "exact"

    def __init__(self, arch: Architecture, arrays: Params, terms: FixedTerms | None) -> None:
        super().__init__(arch, arrays, terms)
        self.network, nodes = Network(arch, group("params", arrays)), group("nodes", arrays)
        self.paths = Paths(self.network, nodes)
        self.X, self.inflation = arrays["X"], arrays["inflation"]
        self.runs, fixed = self.paths(self.X), fixed_matrices(terms, self.X)
        n, self.n_nodes = len(self.X), len(nodes["alpha"])
        self.whiteners = self.X.new_empty(self.n_nodes, n, n)
        for s, whitener in enumerate(self.whiteners):
            K = noisy_covariance(_node(self.runs, s), arrays["known_noise"], arch.nu, fixed)
            whitener.copy_(inverse_factor(K))
        white = self.whiteners @ (arrays["y"] - self.network.offset)[:, None]
        self.weights = self.whiteners.mT @ white  # (S, n, 1), K⁻¹y
        self.block_rows = max(64, BLOCK_ELEMENTS // (self.n_nodes * n))

    @classmethod
    def fit(cls, problem: Problem, previous: ExactPosterior | None = None) -> Fit:
        data, warm = problem.batch(), None
        if previous is not None:
            warm = group("stationary", previous.arrays), group("deep", previous.arrays)
        result = fit_exact(problem, data, warm)
        count = min(MAX_NODES, max(2, FACTOR_ELEMENTS // len(data) ** 2 // 2 * 2))
        nodes = result.network.path_noise(problem.rng("nodes"), count if result.is_deep else 1)
        arrays = {"X": data.X, "y": data.y, "known_noise": data.known_noise}
        arrays["inflation"] = data.y.new_tensor(result.inflation)
        arrays |= grouped("params", result.network.params) | grouped("nodes", nodes)
        arrays |= grouped("stationary", result.stationary) | grouped("deep", result.deep)
        arrays["n_hedged"] = data.y.new_zeros(())
        posterior = cls(problem.arch, arrays, problem.search.fixed_terms)
        if result.rival is not None:
            posterior._hedge(result.rival)
        noise = float(posterior.runs.noise.mean())
        return Fit(posterior, result.history, result.elbo, noise, result.levelled)

    def _hedge(self, rival: Rival) -> None:
        """Give the stationary mean the share of the nodes with the least leave-one-out error.

        A deep fit that gains much likelihood and little accuracy faces jumps between the runs.
        Its smooth kernel is overconfident there, so the variance grows as well.
        """
        errors = self.arrays["y"] - self.leave_one_out()[0]
        change, own = errors - rival.errors, errors.dot(errors)
        share = (errors.dot(change) / (change.dot(change) + 1e-300)).clamp(0, 0.5)
        unresolved = (own / (rival.errors.dot(rival.errors) + 1e-300)).clamp_max(1)
        gain = min(max(rival.deficit, 0.0), 1.0)
        if rival.untested:  # assume no gain in accuracy
            share, unresolved = share.clamp_min(gain / 2), torch.ones_like(unresolved)
        for_jumps = 1 + JUMP_INFLATION * unresolved * gain
        self.inflation = self.arrays["inflation"] = torch.maximum(self.inflation, for_jumps)
        self.arrays["n_hedged"] = (share * self.n_nodes).round()
        self.arrays |= {"stationary_weights": rival.weights, "stationary_errors": rival.errors}

    def _hedged(self, means: Tensor, stationary_mean: Callable[[], Tensor]) -> Tensor:
        count = int(self.arrays["n_hedged"])
        return torch.cat([stationary_mean().expand(count, -1), means[count:]]) if count else means

    def _cross(self, X: Tensor) -> tuple[Output, Tensor]:
        output = self.paths(X)
        K = covariance(output, self.runs, self.arch.nu, fixed_matrices(self.terms, X, self.X))
        return output, K.expand(self.n_nodes, len(X), len(self.X))

    def _means(self, X: Tensor, K: Tensor) -> Tensor:
        def stationary_mean() -> Tensor:
            params = group("stationary", self.arrays)
            outputs = stationary_output(params, X), stationary_output(params, self.X)
            K = covariance(*outputs, self.arch.nu, fixed_matrices(self.terms, X, self.X))
            return K @ self.arrays["stationary_weights"]

        return self._hedged((K @ self.weights)[..., 0] + self.network.offset, stationary_mean)

    def mean(self, X: Tensor) -> Tensor:
        return self._means(X, self._cross(X)[1]).mean(0)

    def mixture(self, X: Tensor) -> Mixture:
        output, K = self._cross(X)
        prior = output.amplitude.square()
        if self.terms is not None:
            factor, term = (as_tensor(v, X.device) for v in self.terms.diagonals(as_array(X)))
            prior = prior * factor + term
        V = K @ self.whiteners.mT
        latent = (prior - torch.linalg.vecdot(V, V)).clamp_min(0) + ROUNDING * prior
        return Mixture(self._means(X, K), self.inflation * latent + output.noise)

    def _components(self, X: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Each node's mean and covariance, one at a time."""
        blocks = [self.mixture(block) for block in X.split(self.block_rows)]
        means, variances = (torch.cat(parts, -1) for parts in zip(*blocks, strict=True))
        outputs, nu = self.paths(X), self.arch.nu
        within, between = fixed_matrices(self.terms, X), fixed_matrices(self.terms, X, self.X)
        for s, whitener in enumerate(self.whiteners):
            output = _node(outputs, s)
            V = covariance(output, _node(self.runs, s), nu, between) @ whitener.T
            C = covariance(output, output, nu, within).addmm_(V, V.T, alpha=-1).mul_(self.inflation)
            diagonal(C).copy_(variances[s])
            yield means[s], C

    def covariance(self, X: Tensor) -> Tensor:
        means, total = [], X.new_zeros(len(X), len(X))
        for mean, C in self._components(X):
            means.append(mean)
            total += C
        spread = torch.stack(means) - torch.stack(means).mean(0)
        return total.addmm_(spread.T, spread) / self.n_nodes

    def sample(self, X: Tensor, n_samples: int, rng: np.random.Generator) -> Tensor:
        owners = rng.permutation(max(n_samples, self.n_nodes) + self.n_nodes)[:n_samples]
        samples = normal(rng, (len(X), n_samples), X)
        for s, (mean, C) in enumerate(self._components(X)):
            if own := np.flatnonzero(owners % self.n_nodes == s).tolist():
                samples[:, own] = mean[:, None] + symmetric_root(C) @ samples[:, own]
        return samples

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        variances = 1 / torch.stack([whitener.square().sum(0) for whitener in self.whiteners])
        means = self.arrays["y"] - self.weights[..., 0] * variances
        means = self._hedged(means, lambda: self.arrays["y"] - self.arrays["stationary_errors"])
        latent = (variances - self.runs.noise - self.arrays["known_noise"]).clamp_min(0)
        return Mixture(means, self.inflation * latent + self.runs.noise).moments()
