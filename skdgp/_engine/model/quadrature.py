"""Integration over α and the hidden layers, row by row, at nodes that are fixed in advance."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from skdgp._engine.model.kernel import Sites, correlation
from skdgp._engine.model.network import Basis, Network, Output
from skdgp._engine.numerics.arrays import as_tensor
from skdgp._engine.numerics.linalg import add_diagonal, diagonal
from skdgp._engine.numerics.randomness import generator, quadrature_nodes


class LayerPosterior:
    """A layer of unit variance under q(u) = N(mean (k, m), covariance (k, m, m)), whitened."""

    def __init__(self, basis: Basis, mean: Tensor, covariance: Tensor, nu: float) -> None:
        self.inducing, self.nu, W = basis.inducing, nu, basis.whitener
        self.weights = (mean @ W).mT  # (..., m, k)
        self.corrections = [W.mT @ add_diagonal(S, -1.0) @ W for S in covariance]

    def mean(self, sites: Sites) -> Tensor:
        return correlation(sites, self.inducing, self.nu) @ self.weights

    def moments(self, sites: Sites) -> tuple[Tensor, Tensor]:
        """Means and variances (..., n, k)."""
        K = correlation(sites, self.inducing, self.nu)
        changes = torch.stack([torch.linalg.vecdot(K @ C, K) for C in self.corrections], -1)
        return K @ self.weights, (1 + changes).clamp_min(1e-14)

    def joint(self, sites: Sites) -> tuple[Tensor, Tensor]:
        """Means (..., n, k) and covariances (..., k, n, n)."""
        K, prior = correlation(sites, self.inducing, self.nu), correlation(sites, sites, self.nu)
        diagonal(prior).fill_(1)
        return K @ self.weights, torch.stack([prior + K @ C @ K.mT for C in self.corrections], -3)


def hidden_posteriors(network: Network, alpha: Tensor) -> list[LayerPosterior]:
    layers = []
    for i in range(network.arch.n_hidden):
        mean, root = network.params[f"mean.{i}"], network.root(i)
        layers.append(
            LayerPosterior(network.basis(i, alpha), mean, root @ root.mT, network.arch.nu)
        )
    return layers


class Trace(NamedTuple):
    """One hidden layer's moments (..., n, k) at the nodes."""

    mean: Tensor
    variance: Tensor


class Quadrature:
    """S equally weighted nodes for α and for each hidden function's standardised value at a row."""

    def __init__(self, network: Network, nodes: Tensor) -> None:
        self.network, self.nodes, arch = network, nodes, network.arch
        n_functions = arch.n_hidden * arch.width
        self.noise = nodes[:, :n_functions].view(len(nodes), arch.n_hidden, 1, arch.width)
        self.alpha = network.alpha(
            nodes[:, n_functions:].view(len(nodes), *network.alpha_mean.shape)
        )
        self.layers = hidden_posteriors(network, self.alpha)

    @staticmethod
    def nodes_for(network: Network, count: int) -> Tensor:
        arch, alpha = network.arch, network.alpha_mean
        if not arch.n_hidden:
            return alpha.new_zeros(1, 1)
        n_dims = arch.n_hidden * arch.width + alpha.numel()
        nodes = quadrature_nodes(generator(0, "quadrature"), count, n_dims)
        return as_tensor(nodes, alpha.device)

    def __call__(self, X: Tensor) -> tuple[Output, list[Trace]]:
        traces = []

        def draw(i: int, sites: Sites) -> Tensor:
            mean, variance = self.layers[i].moments(sites)
            traces.append(Trace(mean, variance))
            return mean + variance.sqrt() * self.noise[:, i]

        return self.network.propagate(X, self.alpha, draw), traces
