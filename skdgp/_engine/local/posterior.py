"""``conditioning="local"``: the inducing fit, plus its residuals at the nearest runs."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from skdgp._engine.inducing.posterior import InducingPosterior
from skdgp._engine.local.residuals import (
    NEIGHBOR_JITTER,
    Conditional,
    Features,
    Store,
    residual_architecture,
)
from skdgp._engine.local.training import at_mean, fit_residuals, index_for, left_out
from skdgp._engine.model.dense import FixedTerms, covariance
from skdgp._engine.model.kernel import Sites
from skdgp._engine.model.network import Architecture, Network, Output, Params
from skdgp._engine.model.quadrature import Quadrature
from skdgp._engine.numerics.arrays import as_array
from skdgp._engine.numerics.linalg import diagonal
from skdgp._engine.posterior import BLOCK_ELEMENTS, Fit, Mixture, Posterior, group, grouped
from skdgp._engine.training.problem import Problem

N_NEIGHBORS = 40
TREND_NODES = 4  # every run passes through the trend, and the residual model absorbs its errors
TREND_LOG_NOISE = (-14.0, 5.0)  # always learnt: it is what the residual model will explain


def _features(trend: InducingPosterior, X: Tensor) -> Features:
    mean, variance = trend.mixture(X, noisy=False).moments()
    doubt = variance / trend.network.params["log_variance"].exp()
    return Features(torch.cat([X, mean[:, None]], 1), doubt.clamp(1e-12, 1.0))


def _store(problem: Problem, trend: InducingPosterior) -> Store:
    n, like = len(problem.runs), trend.q_mean
    x = like.new_empty(n, problem.batch(slice(1)).X.shape[1] + 1)
    doubt, residuals, known_noise = (like.new_empty(n) for _ in range(3))
    for start in range(0, n, trend.block_rows):
        rows = slice(start, start + trend.block_rows)
        batch = problem.batch(rows)
        x[rows], doubt[rows] = _features(trend, batch.X)
        residuals[rows], known_noise[rows] = batch.y - x[rows, -1], batch.known_noise
    return Store(Features(x, doubt), residuals, known_noise)


class LocalPosterior(Posterior):
    name = "local"

    def __init__(self, arch: Architecture, arrays: Params, terms: FixedTerms | None) -> None:
        super().__init__(arch, arrays, terms)
        self.trend = InducingPosterior(arch, group("trend", arrays), None)
        self.network, self.count = self.trend.network, int(arrays["n_neighbors"])
        features = Features(arrays["x"], arrays["doubt"])
        self.store = Store(features, arrays["residuals"], arrays["known_noise"])
        network = Network(residual_architecture(arch), group("params", arrays))
        self.model = at_mean(network, group("constants", arrays))
        self.index = index_for(network.params, network.arch.n_hidden, self.store)
        self.block_rows = max(1, 2 * BLOCK_ELEMENTS // max(self.count, 32) ** 2)

    @classmethod
    def fit(cls, problem: Problem, previous: LocalPosterior | None = None) -> Fit:
        first_stage = replace(problem.with_noise_bounds(*TREND_LOG_NOISE), is_trend=True)
        fit = InducingPosterior.fit(first_stage, previous.trend if previous else None)
        network = fit.posterior.network
        nodes = Quadrature.nodes_for(network, TREND_NODES)
        plain = {"nodes": nodes, "inflation": nodes.new_ones(())}
        trend = InducingPosterior(problem.arch, fit.posterior.arrays | plain, None)
        store, like = _store(problem, trend), nodes
        constants = {
            "doubt": store.features.doubt.log().mean().exp(),
            "prior_variance": network.params["log_variance"].exp(),
            "calibration": like.new_ones(()),
            "noise_is_learnt": like.new_tensor(not problem.search.holds("log_noise")),
        }
        count = min(problem.effort.n_neighbors or N_NEIGHBORS, problem.n_rows)
        warm = group("params", previous.arrays) if previous else None
        params, constants, noise = fit_residuals(
            problem,
            store,
            constants,
            network,
            min(count, problem.n_rows - 1),
            warm,
        )
        arrays = {"x": store.features.x, "doubt": store.features.doubt}
        arrays |= {"residuals": store.residuals, "known_noise": store.known_noise}
        arrays |= {"n_neighbors": like.new_tensor(count)} | grouped("trend", trend.arrays)
        arrays |= grouped("params", params) | grouped("constants", constants)
        return fit._replace(posterior=cls(problem.arch, arrays, None), noise=noise)

    def _condition(self, X: Tensor) -> tuple[Features, Tensor, Conditional]:
        features = _features(self.trend, X)
        found = self.index.nearest(as_array(features.x), self.count)
        neighbors = torch.as_tensor(found, device=X.device)
        return features, neighbors, self.model.condition(features, self.store, neighbors)

    def mean(self, X: Tensor) -> Tensor:
        return self.mixture(X).means[0]  # the weights already hold the variance's work

    def mixture(self, X: Tensor) -> Mixture:
        features, _, given = self._condition(X)
        return Mixture((features.x[:, -1] + given.mean)[None], given.variance[None])

    def covariance(self, X: Tensor) -> Tensor:
        """The covariance of the errors f(x) − w(x)ᵀy of the rows' own predictors.

        That is E K Eᵀ for E = [I, −W] and K the prior over the rows and all their neighbours, so
        it is positive semi-definite, and the usual posterior if every run is a neighbour.
        """
        blocks = [self._condition(block) for block in X.split(self.block_rows)]
        features, neighbors, conditionals = zip(*blocks, strict=True)
        given = Conditional(*(torch.cat(part) for part in zip(*conditionals, strict=True)))
        used, columns = torch.cat(neighbors).unique(return_inverse=True)
        parts = zip(*features, self.store.features.rows(used), strict=True)
        points, n = self.model.outputs(Features(*(torch.cat(part) for part in parts))), len(X)
        columns = torch.cat([torch.arange(n, device=X.device)[:, None], n + columns], 1)
        E = torch.cat([torch.ones_like(X[:, :1]), -given.weights], 1)
        scatter = (points.noise + NEIGHBOR_JITTER * points.amplitude.square())[n:]
        scatter = torch.cat([X.new_zeros(n), scatter + self.store.known_noise[used]])

        def apply(matrix: Tensor) -> Tensor:
            return torch.nn.functional.embedding_bag(
                columns, matrix, per_sample_weights=E, mode="sum"
            )

        total, size = X.new_zeros(n, n), max(16, 4 * BLOCK_ELEMENTS // len(scatter))
        owners = torch.arange(n, device=X.device)[:, None].expand_as(columns)
        for start in range(0, len(scatter), size):
            rows = slice(start, start + size)
            some = Output(
                Sites(*points.sites.rows(rows)), points.amplitude[rows], points.noise[rows]
            )
            K = covariance(points, some, self.arch.nu)
            diagonal(K[rows]).add_(scatter[rows])
            inside = (columns >= start) & (columns < start + size)
            total.index_add_(
                0, owners[inside], apply(K).T[columns[inside] - start] * E[inside][:, None]
            )
        total *= given.stretch.sqrt() * given.stretch.sqrt()[:, None]
        diagonal(total).copy_(given.variance)
        return total

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        rows = np.arange(len(self.store.residuals))
        given = left_out(self.model, self.store, self.index, rows, min(self.count, len(rows) - 1))
        return self.store.features.x[:, -1] + given.mean, given.variance
