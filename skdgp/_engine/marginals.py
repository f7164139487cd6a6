"""A layer's marginals under q(u), fused with their gradient: the inner loop of DSVI.

With A = K L⁻ᵀ, a layer's function j has mean A μ_j and variance 1 + diag(A C_j Aᵀ), where
N(μ_j, I + C_j) is its whitened q(u). Rows go through in blocks that stay in cache, and forward and
backward together take four products of size rows × m × m for each function.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.nn.grad import conv2d_weight

from .kernel import Sites, evaluate

BLOCK_ELEMENTS = 2**19
_CONVOLVE_FROM = 2**16  # elements; below this the call's overhead outweighs the gain
_DILATION = 2  # moot for a 1 × 1 filter, but selects oneDNN on one thread too


def _is_large_float32(rows: Tensor) -> bool:
    return rows.dtype == torch.float32 and rows.is_cpu and rows.numel() >= _CONVOLVE_FROM


def _as_image(rows: Tensor) -> Tensor:
    return rows.view(1, len(rows), 1, -1).permute(0, 3, 1, 2)


def _times_transpose(rows: Tensor, matrix: Tensor) -> Tensor:
    """rows @ matrixᵀ. As a 1 × 1 convolution it runs in oneDNN, which beats MKL on AMD."""
    if not _is_large_float32(rows):
        return rows @ matrix.T
    image = torch.nn.functional.conv2d(
        _as_image(rows), matrix[:, :, None, None], dilation=_DILATION
    )
    return image.permute(0, 2, 3, 1).reshape(len(rows), -1)


def _transpose_times(a: Tensor, b: Tensor) -> Tensor:
    """aᵀ @ b, by the same route."""
    if not _is_large_float32(a):
        return a.T @ b
    shape = (a.shape[1], b.shape[1], 1, 1)
    return conv2d_weight(_as_image(b), shape, _as_image(a), dilation=_DILATION)[:, :, 0, 0]


class _Marginals(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        x: Tensor,
        h: Tensor | None,
        z: Tensor,
        hz: Tensor | None,
        whitener: Tensor,
        mu: Tensor,
        C: Tensor,
        nu: float,
        dtype: torch.dtype,
    ) -> tuple[Tensor, Tensor]:
        ctx.save_for_backward(whitener, mu, C)
        sites, inducing = Sites(x, h).to(dtype), Sites(z, hz).to(dtype)
        whitener, mu, C = (t.to(dtype).contiguous() for t in (whitener, mu, C))
        n_blocks = -(-len(x) * len(z) // BLOCK_ELEMENTS)
        size = -(-len(x) // n_blocks)
        ctx.blocks, ctx.dtype, means, variances = [], dtype, [], []
        for start in range(0, len(x), size):
            rows = slice(start, start + size)
            block = evaluate(sites.rows(rows), inducing, nu, True)
            A = _times_transpose(block.K, whitener)
            B = [_times_transpose(A, C_j) for C_j in C]
            means.append(A @ mu.T)
            variances.append(torch.stack([torch.linalg.vecdot(A, B_j) for B_j in B], -1))
            ctx.blocks.append((rows, block, A, B))
        return torch.cat(means).to(x.dtype), 1 + torch.cat(variances).to(x.dtype)

    @staticmethod
    def backward(ctx: Any, grad_mean: Tensor, grad_var: Tensor) -> tuple[Tensor | None, ...]:
        whitener, mu, C = ctx.saved_tensors
        grad_mean, grad_var = grad_mean.to(ctx.dtype), grad_var.to(ctx.dtype)
        low_mu, back = mu.to(ctx.dtype), whitener.T.to(ctx.dtype).contiguous()
        grad_mu, grad_C = torch.zeros_like(mu), torch.zeros_like(C)
        parts = []
        for rows, block, A, B in ctx.blocks:
            grad_mu += grad_mean[rows].T @ A
            grad_A = torch.zeros_like(A)
            for j, B_j in enumerate(B):
                weight = grad_var[rows, j, None]
                grad_C[j] += _transpose_times(A * weight, A)
                grad_A.addcmul_(B_j, weight, value=2).addcmul_(grad_mean[rows, j, None], low_mu[j])
            parts.append(block.pullback(_times_transpose(grad_A, back)))
        x, h, z, hz = zip(*parts, strict=True)
        # grad_Aᵀ K = (grad_Aᵀ A) Lᵀ, and grad_Aᵀ A is known from the sums above.
        inner = mu.T @ grad_mu + 2 * (C @ grad_C).sum(0)
        grad_whitener = torch.linalg.solve_triangular(whitener.T, inner, upper=True, left=False)
        grad_h, grad_hz = (None, None) if h[0] is None else (torch.cat(h), torch.stack(hz).sum(0))
        grad_x, grad_z = torch.cat(x), torch.stack(z).sum(0)
        return grad_x, grad_h, grad_z, grad_hz, grad_whitener, grad_mu, grad_C, None, None


def marginals(
    sites: Sites,
    inducing: Sites,
    whitener: Tensor,
    mu: Tensor,
    C: Tensor,
    nu: float,
    dtype: torch.dtype,
) -> tuple[Tensor, Tensor]:
    """Means and variances (n, k) of a layer of unit variance, with rows × m arrays in ``dtype``.

    ``whitener`` is the lower triangular L⁻¹ (m, m), ``mu`` is (k, m), ``C`` symmetric (k, m, m).
    """
    return _Marginals.apply(*sites, *inducing, whitener, mu, C, nu, dtype)
