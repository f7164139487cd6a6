"""The one home of randomness. Nothing here touches a global generator."""

from __future__ import annotations

import zlib
from functools import cache

import numpy as np
import torch
from scipy.special import ndtri
from scipy.stats import qmc
from torch import Tensor

SOBOL_BITS = 30


def generator(seed: int, purpose: str, *counters: int) -> np.random.Generator:
    """A stream that depends only on its arguments, so a resumed fit needs no generator state.

    The purpose is hashed, so to reword one changes every fit that uses it.
    """
    return np.random.default_rng([seed, zlib.crc32(purpose.encode()), *counters])


def normal(rng: np.random.Generator, shape: tuple[int, ...], like: Tensor) -> Tensor:
    return torch.as_tensor(rng.standard_normal(shape), dtype=like.dtype, device=like.device)


def antithetic(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Normal draws in antithetic pairs along the first axis."""
    half = rng.standard_normal((-(-shape[0] // 2), *shape[1:]))
    return np.concatenate([half, -half])[: shape[0]]


def paired_normal(rng: np.random.Generator, shape: tuple[int, ...], like: Tensor) -> Tensor:
    return torch.as_tensor(antithetic(rng, shape), dtype=like.dtype, device=like.device)


def subset(rng: np.random.Generator, n_rows: int, size: int) -> np.ndarray:
    """Sorted indices of at most ``size`` distinct rows."""
    if size >= n_rows:
        return np.arange(n_rows)
    return np.sort(rng.choice(n_rows, size, replace=False, shuffle=False))


def stratified(count: int, rng: np.random.Generator) -> np.ndarray:
    """Uniform numbers, one from each of ``count`` equal strata, in random order."""
    return (rng.permutation(count) + rng.random()) / count


def _scrambled_sobol(seed: np.random.SeedSequence, count: int, n_dims: int) -> np.ndarray:
    """The leading digits, as integers, of Sobol points under a random linear scramble and shift."""
    n_digits, size = (count - 1).bit_length(), n_dims * SOBOL_BITS
    words = np.random.PCG64(seed).random_raw(size * (SOBOL_BITS + 1) // 2)
    bits = np.column_stack([words >> np.uint64(31), words >> np.uint64(63)]).astype(int).ravel() & 1
    shift = bits[:size].reshape(n_dims, -1)[:, ::-1][:, :n_digits]
    mixing = bits[size:].reshape(n_dims, SOBOL_BITS, -1)[:, :n_digits, :n_digits]
    mixing = np.tril(mixing, -1) + np.eye(n_digits, dtype=int)
    places = 2 ** np.arange(n_digits)[::-1]
    points = (count * qmc.Sobol(n_dims, scramble=False).random(count)).astype(int)
    digits = np.einsum("dij,ndj->ndi", mixing, points[..., None] // places % 2)
    return (digits + shift) % 2 @ places


@cache
def quadrature_nodes(count: int, n_dims: int) -> np.ndarray:
    """Equally weighted nodes (count, n_dims) for a standard normal; count is a power of two.

    Nodes come in antithetic pairs, and each coordinate takes the middles of equal strata, scaled
    to unit variance. Of several Sobol orderings the least correlated is kept.

    Saved models rebuild the nodes for their layers here, so the result must not drift. It rests on
    Sobol's own points and on PCG64's raw bits, and on no library's way of sampling.
    """
    levels = ndtri((np.arange(count) + 0.5) / count)
    levels /= levels.std()
    options = []
    for seed in np.random.SeedSequence([0, zlib.crc32(b"quadrature")]).spawn(8):
        ranks = _scrambled_sobol(seed, count // 2, n_dims)
        half = levels[2 * ranks]  # whose mirror images are the odd strata
        options.append(np.concatenate([half, -half]))
        half[count // 4 :, 1::2] *= -1  # two nodes alone cannot be uncorrelated in any other way
        options.append(np.concatenate([half, -half]))
    scores = np.array([np.square(nodes.T @ nodes).sum() for nodes in options])
    best = options[int(np.argmax(scores <= scores.min() * (1 + 1e-12)))]  # the first of any tie
    best.flags.writeable = False
    return best
