"""Predictions from any posterior, in blocks of rows, so that memory does not grow with X."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import torch
from numpy import ndarray

from skdgp._engine.backend.arrays import LazyArray, as_array, as_tensor, differentiable
from skdgp._engine.backend.modes import engine_mode
from skdgp._engine.posteriors.base import Posterior
from skdgp._engine.posteriors.classifier import Failures
from skdgp._engine.posteriors.layered import central_differences
from skdgp._engine.solvers.cholesky import NumericalError

BLOCK_ROWS = 8192  # at a time; each GP takes them in blocks of its own size
FEW_ROWS = 256  # at a time, for the work that a GP does not split by itself


def _checked(values: ndarray) -> ndarray:
    if np.count_nonzero(np.isfinite(values)) < values.size:
        raise NumericalError("A prediction overflowed. Look for extreme values in X.")
    return values


def gathered(blocks: Iterable[Sequence[ndarray]], n_rows: int) -> list[ndarray]:
    """The blocks' arrays, each joined along the rows."""
    results: list[ndarray] = []
    start = 0
    for parts in blocks:
        results = results or [np.empty((n_rows, *part.shape[1:])) for part in parts]
        for result, part in zip(results, parts, strict=True):
            result[start : start + len(part)] = part
        start += len(parts[0])
        del parts, part  # before the next block is computed
    return results


def by_rows(
    compute: Callable[[ndarray], Sequence[ndarray]], X: LazyArray, size: int = BLOCK_ROWS
) -> list[ndarray]:
    """Results whose first axis is the rows."""

    def block(start: int) -> list[ndarray]:
        return [_checked(part) for part in compute(X[start : start + size])]

    with engine_mode():
        return block(0) if len(X) <= size else gathered(map(block, range(0, len(X), size)), len(X))


def _size(posterior: Posterior, rows: int = BLOCK_ROWS) -> int:
    """Fewer rows, if each may stand for many."""
    return max(rows // posterior.rows_per_row, 1)


def mean(posterior: Posterior, X: LazyArray) -> ndarray:
    return by_rows(lambda x: [posterior.predict(x, variance=False).mean], X, _size(posterior))[0]


def mean_and_std(posterior: Posterior, X: LazyArray, noise: bool = True) -> list[ndarray]:
    mean, variance = by_rows(
        lambda x: posterior.predict(x).with_noise(noise).moments, X, _size(posterior)
    )
    return [mean, np.sqrt(variance)]


def interval(
    posterior: Posterior, X: LazyArray, coverage: float, noise: bool = True
) -> list[ndarray]:
    def compute(x: ndarray) -> list[ndarray]:
        distribution = posterior.predict(x).with_noise(noise)
        return [distribution.quantile((1 - coverage) / 2, side) for side in (-1, 1)]

    return by_rows(compute, X, _size(posterior))


def covariance(posterior: Posterior, X: LazyArray, noise: bool = True) -> ndarray:
    with engine_mode():
        C = posterior.joint(X[:], noise)[1]
        return _checked((C + C.T) / 2)


def samples(
    posterior: Posterior, X: LazyArray, count: int, rng: np.random.Generator, noise: bool = True
) -> ndarray:
    with engine_mode():
        return _checked(posterior.sample(X[:], count, rng, noise))


def leave_one_out(posterior: Posterior, X: LazyArray) -> list[ndarray]:
    """X is the training inputs."""
    with engine_mode():
        mean, variance = posterior.leave_out(X[:], np.arange(len(X)))
        return [_checked(mean), _checked(np.sqrt(variance))]


def gradient(posterior: Posterior, X: LazyArray) -> ndarray:
    """That of the mean, by autograd. The posterior's arrays must be tensors on the CPU."""

    def compute(rows: ndarray) -> list[ndarray]:
        with torch.enable_grad(), differentiable(readable=True):
            x = as_tensor(rows).requires_grad_()
            total = posterior.predict(x, variance=False).mean.sum() + 0 * x.sum()
            return [as_array(torch.autograd.grad(total, x)[0])]

    return by_rows(compute, X, _size(posterior, FEW_ROWS))[0]


def difference_quotients(posterior: Posterior, X: LazyArray, unit: Any = 1.0) -> ndarray:
    """The same gradient, for a kernel that autograd cannot follow. ``unit`` is about X's std."""

    def at(scaled: ndarray) -> ndarray:
        return mean(posterior, scaled * unit)

    return by_rows(lambda x: [central_differences(at, x / unit) / unit], X)[0]


def hidden_layers(posterior: Posterior, X: LazyArray, n_functions: int) -> list[ndarray]:
    """Means and stds (n, functions) of the hidden layers. Unused ones are at their prior."""

    def compute(x: ndarray) -> list[ndarray]:
        shape = len(x), n_functions
        mean, variance = posterior.hidden_layers(x) or (np.zeros(shape), np.ones(shape))
        return [mean, np.sqrt(variance)]

    return by_rows(compute, X, FEW_ROWS)


def local_length_scale(posterior: Posterior, X: LazyArray) -> ndarray:
    return by_rows(lambda x: [posterior.length_scale(x)], X, FEW_ROWS)[0]


def failure(failures: Failures, X: LazyArray) -> ndarray:
    return by_rows(lambda x: [failures.chance(x)], X)[0]
