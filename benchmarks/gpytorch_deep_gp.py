"""GPyTorch's doubly stochastic deep GP, the peer in the speed benchmarks.

It is built from GPyTorch's own deep GP classes, in their usual form: one hidden layer with a linear
mean, an output layer with a constant mean, whitened Cholesky q(u), learnt inducing points, Adam
and float32. Kernels are Matérn 5/2 with a length scale for each input, and a step takes one draw.

So that a poor start does not count against it, X and y are standardised, the inducing points start
at k-means centres, and the hidden layer starts close to the identity (on the first inputs, if it is
narrower than X). It needs the ``benchmark`` extra.
"""

from __future__ import annotations

import math
from typing import Any

import gpytorch
import numpy as np
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.models.deep_gps import DeepGP, DeepGPLayer
from gpytorch.variational import CholeskyVariationalDistribution, VariationalStrategy
from harness import N_INDUCING
from sklearn.cluster import KMeans
from sklearn.preprocessing import StandardScaler
from torch import Tensor

LEARNING_RATE = 0.02
HIDDEN_VARIANCE = 0.05  # at the start
NOISE = 0.1  # likewise
PLACING_ROWS = 5000
DEFAULT_DRAWS = gpytorch.settings.num_likelihood_samples.value()
BLOCK_ROWS = 1000  # of a prediction
BLOCK_DRAWS = 50


class _Layer(DeepGPLayer):
    """``width`` functions, or the output layer if that is None."""

    def __init__(self, Z: Tensor, width: int | None) -> None:
        (m, d), batch = Z.shape, torch.Size([width] if width else [])
        q = CholeskyVariationalDistribution(m, batch_shape=batch)
        super().__init__(VariationalStrategy(self, Z.expand(*batch, m, d).clone(), q), d, width)
        matern = gpytorch.kernels.MaternKernel(2.5, ard_num_dims=d, batch_shape=batch)
        matern.lengthscale = math.sqrt(d)  # the typical distance between standardised rows
        self.kernel = gpytorch.kernels.ScaleKernel(matern, batch_shape=batch)
        self.kernel.outputscale = HIDDEN_VARIANCE if width else 1.0
        if width:
            self.mean = gpytorch.means.LinearMean(d, batch, bias=False)
            self.mean.initialize(weights=torch.eye(width, d)[..., None])
        else:
            self.mean = gpytorch.means.ConstantMean()

    def forward(self, x: Tensor) -> MultivariateNormal:
        return MultivariateNormal(self.mean(x), self.kernel(x))


class _Network(DeepGP):
    def __init__(self, Z: Tensor, width: int) -> None:
        super().__init__()
        self.hidden, self.output = _Layer(Z, width), _Layer(Z @ torch.eye(Z.shape[1], width), None)
        self.likelihood = gpytorch.likelihoods.GaussianLikelihood()
        self.likelihood.noise = NOISE

    def forward(self, x: Tensor) -> MultivariateNormal:
        return self.output(self.hidden(x))


class GPyTorchDeepGP:
    """A deep GP on the given runs, which the caller trains one step at a time."""

    def __init__(self, X: np.ndarray, y: np.ndarray, width: int, batch_size: int) -> None:
        torch.manual_seed(0)
        self.name, self.rng = f"GPyTorch, width {width}", np.random.default_rng(0)
        self.scaler, self.y_mean, self.y_std = StandardScaler().fit(X), y.mean(), y.std()
        self.X, self.y = self._inputs(X), torch.tensor((y - self.y_mean) / self.y_std).float()
        self.batch_size = min(batch_size, len(X))
        centres = KMeans(N_INDUCING, n_init=1, max_iter=10, random_state=0)
        centres.fit(self.X[:PLACING_ROWS].numpy())
        self.network = _Network(torch.tensor(centres.cluster_centers_), width)
        elbo = gpytorch.mlls.VariationalELBO(self.network.likelihood, self.network, len(X))
        self.elbo = gpytorch.mlls.DeepApproximateMLL(elbo)
        self.adam = torch.optim.Adam(self.network.parameters(), LEARNING_RATE)

    def _inputs(self, X: np.ndarray) -> Tensor:
        return torch.tensor(self.scaler.transform(X)).float()

    def step(self) -> None:
        if not self.network.training:
            self.network.train()
        rows = self.rng.choice(len(self.X), self.batch_size, replace=False)
        self.adam.zero_grad()
        with gpytorch.settings.num_likelihood_samples(1):
            (-self.elbo(self.network(self.X[rows]), self.y[rows])).backward()
        self.adam.step()

    def _moments(self, x: Tensor, draws: int) -> Tensor:
        """The mean and std (2, n) of the mixture over draws of the hidden layer, with noise."""
        means, variances = [], []
        passes = math.ceil(draws / BLOCK_DRAWS)  # all of one size, or GPyTorch drops its caches
        with gpytorch.settings.num_likelihood_samples(math.ceil(draws / passes)):
            for _ in range(passes):
                f = self.network(x)
                means.append(f.mean)
                variances.append(f.variance + self.network.likelihood.noise)
        spread, mean = torch.var_mean(torch.cat(means), 0, correction=0)
        return torch.stack([mean, (spread + torch.cat(variances).mean(0)).sqrt()])

    def predict(self, X: np.ndarray, return_std: bool = False, draws: int = DEFAULT_DRAWS) -> Any:
        if self.network.training:
            self.network.eval()
        with torch.no_grad():
            blocks = [self._moments(x, draws) for x in self._inputs(X).split(BLOCK_ROWS)]
        mean, std = self.y_std * torch.cat(blocks, 1).double().numpy()
        return (mean + self.y_mean, std) if return_std else mean + self.y_mean
