"""The stationary Matérn correlation ρ, as a function of the squared distance q."""

from __future__ import annotations

import math

import numpy as np
import torch
from numpy import ndarray
from scipy.spatial.distance import cdist

CUTOFF = 100.0  # correlations stop decaying at exp(−CUTOFF), so that products are never denormal
TORCH_FROM = 2000  # elements; its exp is three times as quick as NumPy's


def squared_distances(a: ndarray, b: ndarray) -> ndarray:
    """From differences, so that short distances keep their digits."""
    return cdist(a, b, "sqeuclidean")


def _decay(s: ndarray) -> ndarray:
    result = np.negative(s)
    if s.size < TORCH_FROM:
        return np.exp(result, out=result)
    torch.from_numpy(result).exp_()
    return result


def _argument(q: ndarray, nu: float) -> ndarray:
    """s, where ρ is a polynomial in s times exp(−s). It overwrites q."""
    if nu == math.inf:
        q *= 0.5
    else:
        q *= 2 * nu
        np.sqrt(q, out=q)
    return np.minimum(q, CUTOFF, out=q)


def _polynomial(s: ndarray, nu: float) -> ndarray | float:
    if nu == 2.5:
        result = s * (1 / 3)
        result += 1
        result *= s
        result += 1
        return result
    return s + 1 if nu == 1.5 else 1.0


def correlation(q: ndarray, nu: float) -> ndarray:
    """ρ. It overwrites q."""
    s = _argument(q, nu)
    decay = _decay(s)
    return decay if nu in (0.5, math.inf) else np.multiply(decay, _polynomial(s, nu), out=decay)


def correlation_and_slope(q: ndarray, nu: float) -> tuple[ndarray, ndarray]:
    """ρ and −2 dρ/dq, which may be one array. At a kink the slope is 0. It overwrites q."""
    s = _argument(q, nu)
    decay = _decay(s)
    if nu == math.inf:
        return decay, decay
    if nu == 0.5:
        return decay, np.divide(decay, s, out=np.zeros_like(s), where=s > 1e-8)
    R = decay * _polynomial(s, nu)
    if nu == 2.5:
        s += 1
        decay *= s
    decay *= 3 if nu == 1.5 else 5 / 3
    return R, decay


def correlation_and_change(
    anchor: ndarray, step: ndarray, b: ndarray, nu: float
) -> tuple[ndarray, ndarray]:
    """ρ between the anchors and b, and how much it changes as each anchor takes a short step.

    The change is accurate relative to its own size, where a difference of two ρ would not be.
    """
    q = squared_distances(anchor, b)
    dq = (step * (2 * anchor + step)).sum(1)[:, None] - 2 * step @ b.T
    if nu == math.inf:
        R = correlation(q, nu)
        return R, R * np.expm1((-0.5 * dq).clip(max=CUTOFF))
    before, after = _argument(q.copy(), nu), _argument((q + dq).clip(min=0), nu)
    total, decay = before + after, _decay(before)
    ds = np.where(total < CUTOFF, 2 * nu * dq / (total + 1e-300), after - before)
    growth = 0.0 if nu == 0.5 else ds if nu == 1.5 else ds * (1 + total / 3)
    return decay * _polynomial(before, nu), decay * (
        growth + _polynomial(after, nu) * np.expm1(-ds)
    )
