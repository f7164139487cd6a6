"""Operators that ONNX lacks, at least in float64, written in those that it has.

They are traced like the rest of the model, so any work on constants is done once, at export.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx
from torch import Tensor

LEAF_ROWS = 64  # of a triangle that is solved through its inverse
PLAIN_TERMS, GROUP_TERMS = 64, 16  # of a sum that is left whole, and in each group of a longer one
ERFC_CENTRE, ERFC_DEGREE = 3.75, 24


def solve_triangular(L: Tensor, B: Tensor, *, upper: bool) -> Tensor:
    """L⁻¹B, by substitution between halves.

    A product with an inverse loses the digits that a smooth kernel's variance needs. In the small
    triangles at the end, one step of iterative refinement brings them back.
    """
    if upper:
        raise NotImplementedError("a solve with an upper triangle")
    n, half = L.shape[-1], L.shape[-1] // 2
    if n <= LEAF_ROWS:
        L, identity = L.tril(), torch.eye(n, dtype=L.dtype)
        inverse = torch.linalg.solve_triangular(L, identity, upper=False)
        V = inverse @ B
        return V + inverse @ (B - L @ V)
    first = solve_triangular(L[..., :half, :half], B[..., :half, :], upper=False)
    rest = B[..., half:, :] - L[..., half:, :half] @ first
    return torch.cat([first, solve_triangular(L[..., half:, half:], rest, upper=False)], -2)


def grouped_sum(x: Tensor, axes: Sequence[int] = (), keepdim: bool = False, **_: Any) -> Any:
    """A running total drops terms below its last digit, and a smooth kernel's variance is those."""
    if len(axes or ()) != 1 or x.shape[axis := axes[0] % x.dim()] <= PLAIN_TERMS:
        return NotImplemented  # so it is translated as it is
    count, extra = divmod(x.shape[axis], GROUP_TERMS)
    whole, rest = x.narrow(axis, 0, count * GROUP_TERMS), x.narrow(axis, -extra, extra)
    total = whole.unflatten(axis, (count, GROUP_TERMS)).sum(axis + 1).sum(axis, keepdim)
    return total + rest.sum(axis, keepdim) if extra else total


@cache
def _erfc_coefficients() -> list[Any]:
    """(1 + x) exp(x²) erfc x is a smooth function of t = (x − c) / (x + c), on all x ≥ 0."""

    def smooth(t: np.ndarray) -> np.ndarray:
        x = ERFC_CENTRE * (1 + t) / (1 - t)
        return (1 + x) * erfcx(x)

    return Chebyshev.interpolate(smooth, ERFC_DEGREE).convert(kind=Polynomial).coef.tolist()


def erfc(x: Tensor) -> Tensor:
    """With a small relative error far into the tail, where it weighs a gate's other side."""
    size = x.abs()
    t, (*lower, top) = (size - ERFC_CENTRE) / (size + ERFC_CENTRE), _erfc_coefficients()
    total: Any = top
    for coefficient in reversed(lower):
        total = total * t + coefficient
    tail = total / (1 + size) * (-x * x).exp()
    return torch.where(x < 0, 2 - tail, tail)


def log1p(x: Tensor) -> Tensor:
    """The logarithm of the rounded 1 + x, corrected to first order for that rounding."""
    u = 1 + x
    return u.log() - ((u - 1) - x) / u.clamp_min(1e-300)


def clamp(x: Tensor, low: Any = None, high: Any = None) -> Tensor:
    x = x if low is None else x.clamp_min(low)
    return x if high is None else x.clamp_max(high)


def index(x: Tensor, indices: Sequence[Tensor | None]) -> Tensor:
    """x[:, i, j], as one look-up along the indexed axes, flattened."""
    given = {axis: own for axis, own in enumerate(indices) if own is not None}
    first, last = min(given), max(given)
    if last - first >= len(given):
        raise NotImplementedError("indices with a slice between them")
    places: Any = None
    for axis, own in given.items():
        own = own.nonzero()[:, 0] if own.dtype == torch.bool else own
        if places is not None:
            own = places * x.shape[axis] + torch.where(own < 0, own + x.shape[axis], own)
        places = own
    flat = x.flatten(first, last)
    count = flat.shape[first]
    places = torch.where(places < 0, places + count, places)
    found = flat.index_select(first, places.flatten())
    return found.reshape(*x.shape[:first], *places.shape, *x.shape[last + 1 :])


def index_copy(x: Tensor, axis: int, places: Tensor, values: Tensor) -> Tensor:
    count = x.shape[axis]
    sources = torch.arange(count).index_copy(0, places, count + torch.arange(len(places)))
    return torch.cat([x, values], axis).index_select(axis, sources)


def sort(x: Tensor, dim: int = -1, descending: bool = False, **_: Any) -> Any:
    return x.topk(x.shape[dim], dim, largest=descending)


def transpose(x: Tensor, a: int = 0, b: int = -1) -> Tensor:
    order = list(range(x.dim()))
    order[a], order[b] = order[b], order[a]
    return x.permute(order)


def _filled(like: Tensor, value: float, dtype: torch.dtype | None = None, **_: Any) -> Tensor:
    return torch.tensor(value, dtype=dtype or like.dtype).expand(like.shape)


# By the names of torch's own operators, whose arguments they take.
STAND_INS: dict[str, Callable[..., Any]] = {
    "linalg_solve_triangular": solve_triangular,
    "sum": grouped_sum,
    "erfc": erfc,
    "erf": lambda x: 1 - erfc(x),
    "log1p": log1p,
    "cos": lambda x: 1 - 2 * (x / 2).sin().square(),  # older runtimes have only Sin in float64
    "expm1": lambda x: (x / 2).tanh() * (x.exp() + 1),
    # ONNX Runtime's own Sigmoid has only an absolute error that is small.
    "sigmoid": lambda x: ((-x).exp() + 1).reciprocal(),
    "rsub": lambda x, y: torch.as_tensor(y, dtype=torch.result_type(x, y)) - x,
    "ne": lambda x, y: ~(x == y),
    "mv": lambda A, v: (A @ v[:, None])[:, 0],
    "clamp": clamp,
    "masked_fill": lambda x, mask, value: torch.where(mask, value, x),
    "sort": sort,
    "transpose": transpose,
    "t": transpose,
    "index": index,
    "index_copy": index_copy,
    "stack": lambda parts, axis=0: torch.cat([own.unsqueeze(axis) for own in parts], axis),
    "unbind": lambda x, axis=0: [x.select(axis, j) for j in range(x.shape[axis])],
    "zeros_like": lambda x, **options: _filled(x, 0, **options),
    "ones_like": lambda x, **options: _filled(x, 1, **options),
    "full_like": _filled,
}
