"""Predictions from any posterior, in blocks of rows, so that memory does not grow with X."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from skdgp._engine.model.quadrature import Quadrature
from skdgp._engine.numerics.arrays import Rows, as_array, as_tensor
from skdgp._engine.numerics.linalg import NumericalError
from skdgp._engine.numerics.modes import engine_mode
from skdgp._engine.posterior import Mixture, Posterior

LAYER_NODES = 16
BISECTIONS = 50
STEP = 1e-5  # for central differences, in scaled units


def _checked(values: Tensor) -> np.ndarray:
    array = as_array(values)
    if not np.isfinite(array).all():
        raise NumericalError("A prediction overflowed. Look for extreme values in X.")
    return array


def _tensor(posterior: Posterior, X: np.ndarray) -> Tensor:
    return as_tensor(X, posterior.network.alpha_mean.device)


def _in_blocks(
    posterior: Posterior, X: Rows, compute: Callable[[Tensor], Sequence[Tensor]]
) -> list[np.ndarray]:
    """Gather results whose first axis is the rows."""
    results: list[np.ndarray] = []
    with engine_mode():
        for start in range(0, len(X), posterior.block_rows):
            rows = slice(start, start + posterior.block_rows)
            parts = compute(_tensor(posterior, X[rows]))
            results = results or [np.empty((len(X), *part.shape[1:])) for part in parts]
            for result, part in zip(results, parts, strict=True):
                result[rows] = _checked(part)
    return results


def mean(posterior: Posterior, X: Rows) -> np.ndarray:
    return _in_blocks(posterior, X, lambda x: [posterior.mean(x)])[0]


def mean_and_std(posterior: Posterior, X: Rows) -> list[np.ndarray]:
    def compute(x: Tensor) -> list[Tensor]:
        mean, variance = posterior.mixture(x).moments()
        return [mean, variance.sqrt()]

    return _in_blocks(posterior, X, compute)


def quantile(mixture: Mixture, level: float) -> Tensor:
    """By bisection, between the least and the greatest of the components' own quantiles."""
    std = mixture.variances.sqrt().clamp_min(1e-150)
    low, high = (mixture.means + float(ndtri(level)) * std).aminmax(dim=0)
    for _ in range(BISECTIONS if len(std) > 1 else 0):
        middle = (low + high) / 2
        # torch's ndtr goes through erf, and so loses the far tail.
        below = torch.erfc((mixture.means - middle) / (math.sqrt(2) * std)).mean(0) < 2 * level
        low, high = torch.where(below, middle, low), torch.where(below, high, middle)
    return (low + high) / 2


def interval(posterior: Posterior, X: Rows, coverage: float) -> list[np.ndarray]:
    def compute(x: Tensor) -> list[Tensor]:
        means, variances = posterior.mixture(x)
        tail = (1 - coverage) / 2
        return [sign * quantile(Mixture(sign * means, variances), tail) for sign in (1, -1)]

    return _in_blocks(posterior, X, compute)


def covariance(posterior: Posterior, X: Rows) -> np.ndarray:
    with engine_mode():
        C = posterior.covariance(_tensor(posterior, X[:]))
        return _checked((C + C.T).div_(2))


def samples(posterior: Posterior, X: Rows, count: int, rng: np.random.Generator) -> np.ndarray:
    with engine_mode():
        return _checked(posterior.sample(_tensor(posterior, X[:]), count, rng))


def leave_one_out(posterior: Posterior) -> list[np.ndarray]:
    with engine_mode():
        mean, variance = posterior.leave_one_out()
        return [_checked(mean), _checked(variance.sqrt())]


def _central_differences(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    steps = STEP * torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
    return torch.stack([(function(x + e) - function(x - e)) / (2 * STEP) for e in steps], -1)


def gradient(posterior: Posterior, X: Rows) -> np.ndarray:
    def compute(x: Tensor) -> Sequence[Tensor]:
        if posterior.terms is not None:  # autograd cannot see into those
            return [_central_differences(posterior.mean, x)]
        with torch.enable_grad():
            x = x.clone().requires_grad_()
            return torch.autograd.grad(posterior.mean(x).sum(), x)

    return _in_blocks(posterior, X, compute)[0]


def _quadrature(posterior: Posterior) -> Quadrature:
    with engine_mode():
        return Quadrature(posterior.network, Quadrature.nodes_for(posterior.network, LAYER_NODES))


def hidden_layers(posterior: Posterior, X: Rows) -> list[np.ndarray]:
    """Means and stds (n, functions) of the hidden layers."""
    quadrature = _quadrature(posterior)

    def compute(x: Tensor) -> list[Tensor]:
        means, variances = [x[:, :0]], [x[:, :0]]
        for trace in quadrature(x)[1]:
            mean, variance = Mixture(*(v.reshape(-1, *v.shape[-2:]) for v in trace)).moments()
            means.append(mean)
            variances.append(variance)
        return [torch.cat(means, 1), torch.cat(variances, 1).sqrt()]

    return _in_blocks(posterior, X, compute)


def local_length_scale(posterior: Posterior, X: Rows) -> np.ndarray:
    """The output layer's length scales (n, d), as geometric means over the hidden layers."""
    quadrature = _quadrature(posterior)

    def compute(x: Tensor) -> list[Tensor]:
        if posterior.arch.warps:
            slopes = _central_differences(lambda x: quadrature(x)[0].sites.x.mean(0), x)
            return [1 / slopes.norm(dim=1).clamp_min(1e-12)]
        h = quadrature(x)[0].sites.h
        log_scale = posterior.network.input_log_scale() + (0.0 if h is None else h.mean(0) / 2)
        return [log_scale.exp().expand_as(x)]

    return _in_blocks(posterior, X, compute)[0]
