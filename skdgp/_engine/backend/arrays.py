"""The array namespaces, in which prediction is written once for NumPy and for torch.

``xp = namespace(X)`` has the functions that the two libraries share, and those defined here.
Prediction reads the values in an array only through it, so that it can be traced.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Protocol, TypeAlias

import numpy as np
import scipy.special
import torch
from numpy import ndarray
from scipy.linalg import blas
from scipy.spatial.distance import cdist
from torch import Tensor

Array: TypeAlias = Any  # NumPy's or torch's

TORCH_FROM = 4000  # elements, from which torch's exp and clamp take half the time of NumPy's
TORCH_SOLVES_FROM = 2**19  # multiplications, from which its solver makes up for the way there
# With AVX-512 torch's solver is the quicker one even on one thread. Without, OpenBLAS's is.
WIDE_VECTORS = torch.backends.cpu.get_cpu_capability() == "AVX512"


class LazyArray(Protocol):
    """An array that may be larger than memory, and gives scaled float64 rows on request."""

    def __len__(self) -> int: ...

    def __getitem__(self, rows: Any, /) -> ndarray: ...


def as_tensor(array: Any, device: torch.device | str = "cpu") -> Tensor:
    """Arrays enter torch here: as float64, and never sharing memory that is read-only."""
    array = np.asarray(array, np.float64, "C")
    return torch.as_tensor(array if array.flags.writeable else array.copy(), device=device)


def as_array(tensor: Tensor) -> ndarray:
    return tensor.detach().cpu().numpy().copy()


class Namespace:
    """NumPy's. A function whose name ends in _ may overwrite its first argument."""

    library: Any = np
    readable = True  # whether values may be looked at, to skip work or to warn
    differentiable = False  # whether autograd must be able to follow, to any order

    def __getattr__(self, name: str) -> Any:
        setattr(self, name, function := getattr(self.library, name))
        return function

    def any(self, mask: Array, *, unknown: bool = True) -> bool:
        """Whether any entry is true. Where values cannot be read, it is ``unknown``."""
        return bool(self.count_nonzero(mask)) if self.readable else unknown

    def blocks(self, X: Array, size: int) -> list[Array]:
        """At most ``size`` rows at a time, unless their number is open, as it is in a trace."""
        if not self.readable or len(X) <= size:
            return [X]
        return [X[start : start + size] for start in range(0, len(X), size)]

    def joined(self, blocks: Iterator[Array], n_rows: int) -> Array:
        """Their concatenation, for which no two need be held at once."""
        total, start = None, 0
        for block in blocks:
            total = np.empty((n_rows, *block.shape[1:])) if total is None else total
            total[start : (start := start + len(block))] = block
        return total

    def asarray(self, array: ndarray, like: Array) -> Array:
        return array

    def integers(self, x: Array) -> Array:
        return x.astype(np.intp)

    def columns(self, X: Array, columns: Any) -> Array:
        return X.take(columns, 1)

    def with_columns_(self, X: Array, columns: Array, values: Array) -> Array:
        X[:, columns] = values
        return X

    def sorted(self, x: Array) -> Array:
        return np.sort(x)

    def ranking(self, x: Array) -> Array:
        return x.argsort(kind="stable")

    def take_along_rows(self, x: Array, places: Array) -> Array:
        return np.take_along_axis(x, places, 1)

    def exp(self, x: Array) -> Array:
        if isinstance(x, float):
            return math.exp(x)
        return np.exp(x) if x.size < TORCH_FROM else torch.from_numpy(x).exp().numpy()

    def erf(self, x: Array) -> Array:
        return scipy.special.erf(x)

    def erfc(self, x: Array) -> Array:
        return scipy.special.erfc(x)

    def sigmoid(self, x: Array) -> Array:
        return scipy.special.expit(x)

    def sqrt_(self, x: Array) -> Array:
        return np.sqrt(x, out=x)

    def add_(self, x: Array, y: Array) -> Array:
        return np.add(x, y, out=x)

    def multiply_(self, x: Array, y: Array) -> Array:
        return np.multiply(x, y, out=x)

    def maximum_(self, x: Array, least: float) -> Array:
        if x.size < TORCH_FROM:
            return np.maximum(x, least, out=x)
        return x if x.min() >= least else torch.from_numpy(x).clamp_min_(least).numpy()

    def squared_distances(self, A: Array, B: Array) -> Array:
        """From differences, so that short distances keep their digits."""
        if A.shape[1] == 1:
            steps = A - B.T
            return np.multiply(steps, steps, out=steps)
        return cdist(A, B, "sqeuclidean") if A.shape[1] else np.zeros((len(A), len(B)))

    def solve_triangular(self, L: Array, B: Array) -> Array:
        """L⁻¹B, for a lower triangle that is stored by columns."""
        if B.shape[1] == 1:
            return blas.dtrsv(L, B[:, 0], lower=True)[:, None]
        if len(L) * B.size < TORCH_SOLVES_FROM or not (WIDE_VECTORS or torch.get_num_threads() > 1):
            return blas.dtrsm(1.0, L, B, lower=True)
        return TORCH.solve_triangular(torch.from_numpy(L), torch.from_numpy(B)).numpy()

    def rounded_as(
        self, better: Callable[[Array], Array], plain: Callable[[], Array], x: Array
    ) -> Array:
        """Of two ways to one function of x: the values of one, and the other's derivatives."""
        return plain() if _plain_rounding.get() else better(x)


class _Torch(Namespace):
    library = torch

    def __init__(self, *, readable: bool = True, differentiable: bool = False) -> None:
        self.readable, self.differentiable = readable, differentiable
        vars(self).update(
            {name: getattr(torch, name) for name in ("exp", "erf", "erfc", "sigmoid")}
        )
        vars(self).update(sqrt_=torch.sqrt, add_=torch.add, multiply_=torch.mul)
        vars(self).update(
            maximum=torch.clamp_min, maximum_=torch.clamp_min, minimum=torch.clamp_max
        )

    def joined(self, blocks: Iterator[Array], n_rows: int) -> Array:
        return torch.cat(list(blocks))

    def asarray(self, array: ndarray, like: Array) -> Array:
        return torch.as_tensor(array, device=like.device)

    def integers(self, x: Array) -> Array:
        return x.long()

    def columns(self, X: Array, columns: Any) -> Array:
        return X[:, columns if isinstance(columns, Tensor) else list(columns)]

    def with_columns_(self, X: Array, columns: Array, values: Array) -> Array:
        return X.index_copy(1, columns, values)

    def sorted(self, x: Array) -> Array:
        return x.sort().values

    def ranking(self, x: Array) -> Array:
        return x.argsort()

    def take_along_rows(self, x: Array, places: Array) -> Array:
        return x.gather(1, places)

    def squared_distances(self, A: Array, B: Array) -> Array:
        return (A[..., :, None, :] - B[..., None, :, :]).square().sum(-1)

    def solve_triangular(self, L: Array, B: Array) -> Array:
        return torch.linalg.solve_triangular(L, B, upper=False)

    def rounded_as(
        self, better: Callable[[Array], Array], plain: Callable[[], Array], x: Array
    ) -> Array:
        values = plain()
        return better(x.detach()) + (values - values.detach())


NUMPY, TORCH = Namespace(), _Torch()
_DIFFERENTIABLE = {
    readable: _Torch(readable=readable, differentiable=True) for readable in (False, True)
}
_for_tensors: ContextVar[Namespace] = ContextVar("for_tensors", default=TORCH)
_plain_rounding: ContextVar[bool] = ContextVar("plain_rounding", default=False)


@contextmanager
def plain_rounding() -> Iterator[None]:
    """For Monte Carlo, which needs none of the last digits that finite differences do."""
    token = _plain_rounding.set(True)
    try:
        yield
    finally:
        _plain_rounding.reset(token)


def namespace(x: Array) -> Namespace:
    return NUMPY if type(x) is ndarray or not isinstance(x, Tensor) else _for_tensors.get()


@contextmanager
def differentiable(*, readable: bool) -> Iterator[None]:
    """Tensors take the plain formulas, and not the fused ones that training uses."""
    token = _for_tensors.set(_DIFFERENTIABLE[readable])
    try:
        yield
    finally:
        _for_tensors.reset(token)


class Subset:
    """The rows on which some work matters. Where values cannot be read, it is done on all."""

    def __init__(self, mask: Array = None) -> None:
        xp = namespace(mask)
        self.is_empty = mask is not None and not xp.any(mask)
        self.mask = mask if mask is not None and xp.any(~mask, unknown=False) else None

    def take(self, values: Array) -> Array:
        return values if self.mask is None else values[self.mask]

    def put(self, values: Array, otherwise: float = 0.0) -> Array:
        """From values for these rows to values for all."""
        if self.mask is None:
            return values
        result = namespace(values).full_like(self.mask, otherwise, dtype=values.dtype)
        result[self.mask] = values
        return result
