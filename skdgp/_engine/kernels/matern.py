"""The Matérn correlation ρ of a squared distance q (Rasmussen and Williams 2006, section 4.2.1).

With t = −√(2νq), it is exp(t) for ν = 1/2, (1 − t) exp(t) for ν = 3/2, and (1 − t + t²/3) exp(t)
for ν = 5/2. For ν = ∞ it is the squared exponential, exp(−q/2).

Prediction uses ``correlation``. The other functions fuse it with its slope, for fitting. All of
them may overwrite q.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from skdgp._engine.backend.arrays import Array, namespace

# Correlations stop decaying at exp(−cutoff), so that products of them are never denormal.
CUTOFF, SINGLE_CUTOFF = 100.0, 25.0
CACHED = 2**15  # elements, in each of a few arrays that stay in the cache together
NEAR = 1e-12  # a q below which autograd follows ρ's Taylor series, since √q has no slope at 0
SLOPE_AT_0 = {
    0.5: 1 / 2,
    1.5: 3 / 2,
    2.5: 5 / 6,
    math.inf: 1 / 2,
}  # −dρ/dq; for ν = 1/2 only a unit
LOG2_E = math.log2(math.e)


def _exponent(q: Array, nu: float) -> Array:
    xp = namespace(q)
    t = xp.multiply_(q, -0.5) if nu == math.inf else xp.multiply_(xp.sqrt_(q), -math.sqrt(2 * nu))
    return xp.maximum_(t, -CUTOFF)


def _polynomial(t: Array, nu: float) -> Array:
    if nu == 2.5:
        xp = namespace(t)
        return xp.add_(xp.multiply_(xp.add_(t * (1 / 3), -1.0), t), 1.0)
    return 1 - t if nu == 1.5 else 1.0


def correlation(q: Array, nu: float) -> Array:
    """ρ(q)."""
    xp = namespace(q)
    guarded = xp.differentiable and nu < math.inf
    t = _exponent(xp.maximum(q, NEAR) if guarded else q, nu)
    R = xp.exp(t) if nu in (0.5, math.inf) else xp.multiply_(xp.exp(t), _polynomial(t, nu))
    if not guarded:
        return R
    return xp.where(q > NEAR, R, 1 - (q.detach().sqrt() if nu == 0.5 else SLOPE_AT_0[nu] * q))


def correlation_and_change(q: Array, dq: Array, nu: float) -> tuple[Array, Array]:
    """ρ(q), and ρ(q + dq) − ρ(q) without the cancellation that a subtraction would have."""
    xp = namespace(q)
    if nu == math.inf:
        dq = dq + xp.maximum(q - 2 * CUTOFF, 0.0)  # from the cutoff, where ρ(q) has stopped
        R = correlation(q, nu)
        return R, R * xp.expm1(-0.5 * dq)
    after, before = _exponent(abs(q + dq), nu), _exponent(q, nu)
    total, decay = before + after, xp.exp(before)
    dt = xp.where(total > -CUTOFF, 2 * nu * dq / (total - 1e-300), after - before)
    growth = 0.0 if nu == 0.5 else -dt if nu == 1.5 else dt * (total / 3 - 1)
    change = growth + _polynomial(after, nu) * xp.expm1(dt)
    return decay * _polynomial(before, nu), decay * change


def correlation_and_slope(q: ndarray, nu: float) -> tuple[ndarray, ndarray]:
    """ρ and −2 dρ/dq, which may be one array. At the kink of ν = 1/2 the slope is 0."""
    if nu == math.inf:
        R = correlation(q, nu)
        return R, R
    R, step = np.empty_like(q), max(1, CACHED * len(q) // max(q.size, 1))
    for start in range(0, len(q), step):
        t = _exponent(q[start : start + step], nu)
        decay = namespace(t).exp(t)
        np.multiply(decay, _polynomial(t, nu), out=R[start : start + step])
        if nu == 0.5:
            t[:] = np.divide(-decay, t, out=np.zeros_like(t), where=t < -1e-8)
        elif nu == 1.5:
            np.multiply(decay, 3, out=t)
        else:
            t -= 1
            t *= decay
            t *= -5 / 3
    return R, q


def series(q: ndarray, nu: float) -> list[ndarray]:
    """ρ and its first three derivatives for −q/2, where ν > 1/2.

    Those that are infinite at 0 are given as 0 there, since powers of the distance multiply them.
    """
    if nu == math.inf:
        return [correlation(q, nu)] * 4
    t = _exponent(q, nu)
    decay, over = namespace(t).exp(t), np.divide(-1, t, out=np.zeros_like(t), where=t < -1e-8)
    R, linear = decay * _polynomial(t, nu), decay * (1 - t)
    if nu == 1.5:
        return [R, 3 * decay, 9 * decay * over, 27 * linear * over * over * over]
    return [R, 5 / 3 * linear, 25 / 3 * decay, 125 / 3 * decay * over]


def cutoff_for(x: Tensor) -> float:
    return SINGLE_CUTOFF if x.dtype == torch.float32 else CUTOFF


def scaled_with_slope(
    q: Tensor, nu: float, factor: Tensor | None, slope: bool
) -> tuple[Tensor, Tensor]:
    """factor · ρ and, if asked for, factor · −dρ/dq over ``SLOPE_AT_0``. q is only capped.

    This is the inner loop of training, so it works in place, and prefers ``exp2`` and ``rsqrt`` to
    ``exp`` and ``sqrt``, which are several times slower in torch.
    """
    cutoff, c = cutoff_for(q), math.sqrt(2 * nu)
    if nu == math.inf:
        exponent = q.clamp_max_(2 * cutoff).mul(-0.5 * LOG2_E)
    else:
        exponent = q.clamp_max_((cutoff / c) ** 2).rsqrt()
        torch.addcmul(q.new_zeros(()), exponent, q, value=-c * LOG2_E, out=exponent)
    decay = exponent.exp2() if factor is None else exponent.exp2().mul_(factor)
    if nu == math.inf:
        return decay, exponent.copy_(decay) if slope else decay
    if nu == 0.5:  # at the kink the slope is taken as 0
        return decay, (decay * q.rsqrt()).masked_fill_(q < 1e-10, 0) if slope else decay
    linear = torch.addcmul(decay, decay, exponent, value=-1 / LOG2_E, out=exponent)
    if nu == 1.5:
        return linear, decay
    return torch.addcmul(linear, decay, q, value=5 / 3, out=decay), linear
