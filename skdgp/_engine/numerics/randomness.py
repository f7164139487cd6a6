"""The one home of randomness. Nothing here touches a global generator."""

from __future__ import annotations

import zlib

import numpy as np
import torch
from scipy.special import ndtri
from scipy.stats import qmc
from torch import Tensor


def generator(seed: int, purpose: str, *counters: int) -> np.random.Generator:
    """A stream that depends only on its arguments, so a resumed fit needs no generator state."""
    return np.random.default_rng([seed, zlib.crc32(purpose.encode()), *counters])


def normal(rng: np.random.Generator, shape: tuple[int, ...], like: Tensor) -> Tensor:
    return torch.as_tensor(rng.standard_normal(shape), dtype=like.dtype, device=like.device)


def paired_normal(rng: np.random.Generator, shape: tuple[int, ...], like: Tensor) -> Tensor:
    """Normal draws in antithetic pairs along the first axis."""
    half = normal(rng, (-(-shape[0] // 2), *shape[1:]), like)
    return torch.cat([half, -half])[: shape[0]]


def subset(rng: np.random.Generator, n_rows: int, size: int) -> np.ndarray:
    """Sorted indices of at most ``size`` distinct rows."""
    if size >= n_rows:
        return np.arange(n_rows)
    return np.sort(rng.choice(n_rows, size, replace=False, shuffle=False))


def quadrature_nodes(rng: np.random.Generator, count: int, n_dims: int) -> np.ndarray:
    """Equally weighted nodes (count, n_dims) for a standard normal; count is a power of two.

    Nodes come in antithetic pairs, and each coordinate takes the middles of equal strata, scaled
    to unit variance. Of several Sobol orderings the least correlated is kept.
    """
    levels = ndtri((np.arange(count) + 0.5) / count)
    levels /= levels.std()
    options = []
    for _ in range(8):
        centred = qmc.Sobol(n_dims, seed=rng).random(count // 2) - 0.5
        signs = rng.choice([-1.0, 1.0], centred.shape)
        ranks = centred.argsort(0).argsort(0)
        half = levels[2 * ranks + (ranks >= count // 4)] if count > 2 else signs
        options.append(np.concatenate([half, -half]))
    return min(options, key=lambda nodes: np.square(nodes.T @ nodes).sum())
