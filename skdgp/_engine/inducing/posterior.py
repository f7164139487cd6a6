"""``conditioning="inducing"``: the paper's method, whose size does not grow with n."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from skdgp._engine.inducing.dsvi import output_moments
from skdgp._engine.inducing.training import fit_inducing
from skdgp._engine.model.dense import FixedTerms, outer
from skdgp._engine.model.kernel import Sites
from skdgp._engine.model.network import Architecture, Network, Params, error_inflation
from skdgp._engine.model.quadrature import LayerPosterior, Quadrature, hidden_posteriors
from skdgp._engine.numerics.linalg import add_diagonal, cholesky, diagonal
from skdgp._engine.numerics.randomness import normal
from skdgp._engine.posterior import BLOCK_ELEMENTS, Fit, Mixture, Posterior, group, grouped
from skdgp._engine.training.problem import Problem

NODE_COUNTS = (4, 8, 16, 32, 64)
NODE_TOLERANCE = 0.03  # root mean square change in the mean and the std, as a share of the std
PROBE_ROWS = 256


def _draw_jointly(layer: LayerPosterior, sites: Sites, noise: Tensor) -> Tensor:
    """Values (S, n, k) of a layer, from standard normal noise (S, k, n)."""
    mean, C = layer.joint(sites)
    root = cholesky(add_diagonal(C, 1e-11))
    return mean + torch.einsum("...kij,...kj->...ik", root, noise)


def _inflation(network: Network, n_rows: int) -> float:
    """For Z and δ, which are point estimates. A stationary sparse GP needs none."""
    fitted = [v.numel() for k, v in network.params.items() if k.startswith(("Z.", "delta."))]
    return error_inflation(sum(fitted), n_rows) if network.alpha_mean.any() else 1.0


class InducingPosterior(Posterior):
    name = "inducing"

    def __init__(self, arch: Architecture, arrays: Params, terms: FixedTerms | None) -> None:
        super().__init__(arch, arrays, terms)
        params = group("params", arrays)
        self.network = Network(arch, params)
        self.quadrature = Quadrature(self.network, arrays["nodes"])
        self.q_mean, self.q_covariance, _ = output_moments(params["precision"], params["shift"])
        self.output = self._output_layer(self.quadrature.alpha)
        self.n_nodes, self.inflation = len(arrays["nodes"]), float(arrays["inflation"])
        self.block_rows = max(64, 2 * BLOCK_ELEMENTS // (self.n_nodes * len(self.q_mean)))

    @classmethod
    def fit(cls, problem: Problem, previous: InducingPosterior | None = None) -> Fit:
        trainer, params, elbo = fit_inducing(problem, previous.network.params if previous else None)
        return cls.finish(problem, params, trainer.history, elbo, trainer.levelled)

    @classmethod
    def finish(
        cls, problem: Problem, params: Params, history: np.ndarray, elbo: float, levelled: bool
    ) -> Fit:
        probe = problem.sample(PROBE_ROWS)
        network = Network(problem.arch, params)
        arrays = grouped("params", params)
        arrays["inflation"] = probe.y.new_tensor(_inflation(network, problem.n_rows))
        last = None
        for count in NODE_COUNTS:  # doubled until predictions stand still
            nodes = Quadrature.nodes_for(network, count)
            posterior = cls(problem.arch, arrays | {"nodes": nodes}, None)
            mean, variance = posterior.mixture(probe.X).moments()
            now = torch.stack([mean, (variance + probe.known_noise).sqrt()])
            if (
                last is not None
                and ((now - last) / now[1]).square().mean(1).max() <= NODE_TOLERANCE**2
            ):
                break
            last = now
        noise = float(posterior.quadrature(probe.X)[0].noise.mean())
        return Fit(posterior, history, elbo, noise, levelled)

    def _output_layer(self, alpha: Tensor) -> LayerPosterior:
        basis = self.network.basis(self.arch.n_hidden, alpha)
        q = self.q_mean[None], self.q_covariance[None]
        return LayerPosterior(basis, *q, self.arch.nu)

    def mean(self, X: Tensor) -> Tensor:
        output, _ = self.quadrature(X)
        means = output.amplitude * self.output.mean(output.sites)[..., 0] + self.network.offset
        return means.expand(self.n_nodes, len(X)).mean(0)

    def mixture(self, X: Tensor, *, noisy: bool = True) -> Mixture:
        output, _ = self.quadrature(X)
        means, variances = (part[..., 0] for part in self.output.moments(output.sites))
        means = output.amplitude * means + self.network.offset
        means = means.expand(self.n_nodes, len(X))
        variances = self.inflation * output.amplitude.square() * variances
        variances = variances + (output.noise if noisy else 0.0)
        return Mixture(self._widened(means, means.mean(0)), variances.expand_as(means))

    def _widened(self, values: Tensor, mean: Tensor) -> Tensor:
        return mean + self.inflation**0.5 * (values - mean)

    def covariance(self, X: Tensor) -> Tensor:
        """The mean of the nodes' covariances, plus the covariance of their means.

        A node moves the hidden layers by the same number of stds at every row. So the second part
        is damped by the hidden layers' own correlation, which is right to first order and keeps
        both the diagonal and positive definiteness.
        """
        total, means = X.new_zeros(len(X), len(X)), []
        for node in self.quadrature.nodes.split(1):
            quadrature = Quadrature(self.network, node)
            output, _ = quadrature(X)
            mean, C = self._output_layer(quadrature.alpha).joint(output.sites)
            means.append((output.amplitude * mean[..., 0]).view(-1))
            total += (C[..., 0, :, :] * outer(output.amplitude, output.amplitude)).view_as(total)
            diagonal(total).add_(output.noise.view(-1) / self.inflation)
        spread = torch.stack(means) - torch.stack(means).mean(0)
        total += (spread.T @ spread) * self._hidden_correlation(X)
        return total * (self.inflation / self.n_nodes)

    def _hidden_correlation(self, X: Tensor) -> Tensor | float:
        layers, correlations = hidden_posteriors(self.network, self.network.alpha_mean), []

        def follow_mean(i: int, sites: Sites) -> Tensor:
            mean, C = layers[i].joint(sites)
            std = diagonal(C).clamp_min(1e-14).sqrt()
            correlations.append((C / outer(std, std)).mean(0))
            return mean

        self.network.propagate(X, self.network.alpha_mean, follow_mean)
        return sum(correlations) / max(len(correlations), 1)

    def sample(self, X: Tensor, n_samples: int, rng: np.random.Generator) -> Tensor:
        if not self.arch.n_hidden:
            return super().sample(X, n_samples, rng)
        size = max(1, 8 * BLOCK_ELEMENTS // (self.arch.width * max(len(X), len(self.q_mean)) ** 2))
        counts = [min(size, n_samples - done) for done in range(0, n_samples, size)]
        mean = torch.cat([self.mean(block) for block in X.split(self.block_rows)])
        return torch.cat([self._sample_batch(X, mean, count, rng) for count in counts]).T

    def _sample_batch(
        self, X: Tensor, mean: Tensor, count: int, rng: np.random.Generator
    ) -> Tensor:
        alpha = self.network.draw_alpha(rng, count)
        layers = hidden_posteriors(self.network, alpha)

        def draw(i: int, sites: Sites) -> Tensor:
            return _draw_jointly(layers[i], sites, normal(rng, (count, self.arch.width, len(X)), X))

        output = self.network.propagate(X, alpha, draw)
        f = _draw_jointly(
            self._output_layer(alpha), output.sites, normal(rng, (count, 1, len(X)), X)
        )
        noise = output.noise.sqrt() * normal(rng, (count, len(X)), X)
        return self._widened(self.network.offset + output.amplitude * f[..., 0], mean) + noise
