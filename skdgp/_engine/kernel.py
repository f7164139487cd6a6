"""The non-stationary Matérn correlation and its hand-derived gradient.

With Σ(x) = diag(exp h(x)) and T = (exp h + exp h') / 2, Paciorek's formula is

    k(x, x') = Π_j (exp((h_j + h'_j) / 2) / T_j)^½ · ρ(√q),    q = Σ_j (x_j − x'_j)² / T_j.

The arrays here are the largest in the package, so the code works in place, and prefers ``exp2``,
``rsqrt`` and products to ``exp``, ``sqrt`` and ``log``, which are several times slower in torch.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .linalg import squared_distances

LOG2_E = math.log2(math.e)
# Factors stop decaying at exp(−cutoff), so that products of them are never denormal.
CUTOFF = {torch.float32: 25.0, torch.float64: 100.0}

Gradients = tuple[Tensor, Tensor | None, Tensor, Tensor | None]


class Sites(NamedTuple):
    """Points as a layer's kernel sees them."""

    x: Tensor  # (..., n, d)
    h: Tensor | None = None  # (..., n, 1) or (..., n, d); None in a stationary layer

    def to(self, dtype: torch.dtype) -> Sites:
        return Sites(self.x.to(dtype), None if self.h is None else self.h.to(dtype))

    def rows(self, rows: slice | Tensor) -> Sites:
        return Sites(self.x[..., rows, :], None if self.h is None else self.h[..., rows, :])


def _matern(q: Tensor, nu: float, slope: bool) -> tuple[Tensor, Tensor]:
    """ρ(√q) and, if asked for, −dρ/dq."""
    cutoff = CUTOFF[q.dtype]
    if nu == math.inf:
        rho = q.mul(-0.5 * LOG2_E).clamp_min_(-cutoff * LOG2_E).exp2_()
        return rho, 0.5 * rho if slope else rho
    c = math.sqrt(2 * nu)
    r = q.rsqrt().mul_(q).clamp_max_(cutoff / c)
    decay = r.mul(-c * LOG2_E).exp2_()
    if nu == 0.5:  # at the kink the slope is taken as 0
        return decay, (0.5 * decay / r).masked_fill_(r < 1e-5, 0) if slope else decay
    linear = torch.addcmul(decay, decay, r, value=c)
    if nu == 1.5:
        return linear, decay.mul_(1.5)
    rho = torch.addcmul(linear, decay.mul_(r), r, value=5 / 3, out=r)
    return rho, linear.mul_(5 / 6) if slope else rho


def _power(base: Tensor, exponent: int) -> Tensor:
    """An integer power of numbers in (0, 1], by squaring. Overwrites the base."""
    base.clamp_min_(math.exp(-CUTOFF[base.dtype] / exponent))
    result = base
    for bit in bin(exponent)[3:]:
        result = result * result if result is base else result.mul_(result)
        if bit == "1":
            result.mul_(base)
    return result


def _distance_pullback(G: Tensor, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """Gradients for a and b, where −G is the gradient for their squared distances."""
    batch = a.shape[:-2] if a.dim() >= b.dim() else b.shape[:-2]
    G = G.sum_to_size(*batch, *G.shape[-2:])
    grad_a = (G @ b).addcmul_(G.sum(-1)[..., None], a, value=-1)
    grad_b = (a.mT @ G).mT.addcmul(G.sum(-2)[..., None], b, value=-1)
    return grad_a.mul_(2), grad_b.mul_(2)


class Block:
    """The correlations ``K`` between two sets of sites, and the way back for a gradient."""

    K: Tensor  # (..., n, m)

    def __init__(self, a: Sites, b: Sites, nu: float, differentiable: bool) -> None:
        raise NotImplementedError

    def pullback(self, grad: Tensor) -> Gradients:
        """Gradients for a.x, a.h, b.x and b.h, given that for K."""
        raise NotImplementedError


class _Stationary(Block):
    def __init__(self, a: Sites, b: Sites, nu: float, differentiable: bool) -> None:
        self.xa, self.xb = a.x, b.x
        q = squared_distances(a.x, b.x, by_differences=nu == 0.5)
        self.K, self.slope = _matern(q, nu, differentiable)

    def pullback(self, grad: Tensor) -> Gradients:
        grad_a, grad_b = _distance_pullback(grad * self.slope, self.xa, self.xb)
        return grad_a, None, grad_b, None


class _SharedScale(Block):
    """One h for all inputs: the paper's kernel."""

    def __init__(self, a: Sites, b: Sites, nu: float, differentiable: bool) -> None:
        assert a.h is not None
        assert b.h is not None
        self.xa, self.xb, d = a.x, b.x, a.x.shape[-1]
        self.half_a, self.half_b = 0.5 * a.h.exp(), 0.5 * b.h.exp()
        root = (self.half_a + self.half_b.mT).rsqrt_()
        inverse_T = root * root
        prefactor = _power(root.mul_((a.h / 4).exp()).mul_((b.h / 4).exp().mT), d)
        q = inverse_T * squared_distances(a.x, b.x, by_differences=nu == 0.5)
        rho, slope = _matern(q, nu, differentiable)
        self.K = rho.mul_(prefactor)
        if differentiable:
            self.slope = slope.mul_(prefactor).mul_(inverse_T)  # −∂K/∂r²
            self.by_T = q.mul_(self.slope).addcmul_(self.K, inverse_T, value=-d / 2)  # ∂K/∂T

    def pullback(self, grad: Tensor) -> Gradients:
        quarter = self.xa.shape[-1] / 4
        work = grad * self.K
        grad_ha, grad_hb = quarter * work.sum(-1)[..., None], quarter * work.sum(-2)[..., None]
        torch.mul(grad, self.by_T, out=work)
        grad_ha.addcmul_(work.sum(-1)[..., None], self.half_a)
        grad_hb.addcmul_(work.sum(-2)[..., None], self.half_b)
        torch.mul(grad, self.slope, out=work)
        grad_a, grad_b = _distance_pullback(work, self.xa, self.xb)
        return grad_a, grad_ha, grad_b, grad_hb


class _ScalePerInput(Block):
    """One h for each input. Inputs take turns, so that no (n, m, d) array is formed."""

    def __init__(self, a: Sites, b: Sites, nu: float, differentiable: bool) -> None:
        assert a.h is not None
        assert b.h is not None
        self.xa, self.xb = a.x, b.x
        self.half_a, self.half_b = 0.5 * a.h.exp(), 0.5 * b.h.exp()
        root_a, root_b = (a.h / 2).exp(), (b.h / 2).exp()
        floor = math.exp(-2 * CUTOFF[a.x.dtype])
        q = torch.full_like(self.half_a[..., :1] + self.half_b[..., :1].mT, floor)
        squared_prefactor = torch.ones_like(q)
        for j in range(a.x.shape[-1]):
            difference, inverse_T = self._input(j)
            q.addcmul_(difference.square_(), inverse_T)
            inverse_T.mul_(root_a[..., j, None]).mul_(root_b[..., None, :, j])
            squared_prefactor.mul_(inverse_T).clamp_min_(floor)
        prefactor = squared_prefactor.sqrt_()
        rho, slope = _matern(q, nu, differentiable)
        self.K = rho.mul_(prefactor)
        if differentiable:
            self.slope = slope.mul_(prefactor)  # −∂K/∂q

    def _input(self, j: int) -> tuple[Tensor, Tensor]:
        difference = self.xa[..., j, None] - self.xb[..., None, :, j]
        return difference, (self.half_a[..., j, None] + self.half_b[..., None, :, j]).reciprocal_()

    def pullback(self, grad: Tensor) -> Gradients:
        by_q, by_log = grad * self.slope, grad * self.K
        sums = []
        for j in range(self.xa.shape[-1]):
            difference, inverse_T = self._input(j)
            ratio = difference * inverse_T
            by_x = by_q * ratio
            by_T = ratio.mul_(by_x).addcmul_(by_log, inverse_T, value=-0.5)
            sums.append((by_x.sum(-1), by_T.sum(-1), by_x.sum(-2), by_T.sum(-2)))
        xa, Ta, xb, Tb = (torch.stack(parts, -1) for parts in zip(*sums, strict=True))
        grad_ha = Ta * self.half_a + by_log.sum(-1)[..., None] / 4
        grad_hb = Tb * self.half_b + by_log.sum(-2)[..., None] / 4
        return -2 * xa, grad_ha, 2 * xb, grad_hb


def evaluate(a: Sites, b: Sites, nu: float, differentiable: bool) -> Block:
    """Evaluate the kernel outside autograd."""
    if a.h is None:
        return _Stationary(a, b, nu, differentiable)
    return (_SharedScale if a.h.shape[-1] == 1 else _ScalePerInput)(a, b, nu, differentiable)


class _Correlation(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, xa: Tensor, ha: Tensor | None, xb: Tensor, hb: Tensor | None, nu: float
    ) -> Tensor:
        ctx.block = evaluate(Sites(xa, ha), Sites(xb, hb), nu, True)
        return ctx.block.K.detach()  # K itself would tie the graph into a reference cycle

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        return (*ctx.block.pullback(grad), None)


def correlation(a: Sites, b: Sites, nu: float) -> Tensor:
    """The matrix (..., n, m) of correlations. Leading axes broadcast."""
    if torch.is_grad_enabled():
        return _Correlation.apply(*a, *b, nu)
    return evaluate(a, b, nu, False).K
