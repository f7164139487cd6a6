"""``dense.log_evidence`` fused with its gradient: the inner loop of training exact layers.

The kernel is evaluated on panels of the lower triangle, which halves the work and keeps it in the
cache.
"""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from skdgp._engine.model.kernel import Sites, evaluate
from skdgp._engine.model.network import Output
from skdgp._engine.model.runs import Batch
from skdgp._engine.numerics.linalg import LOG_2PI, ROUNDING, cholesky, diagonal

PANEL_ROWS = 128


class _Evidence(torch.autograd.Function):
    """log N(y; 0, R + diag(noise)), for R the correlations of the sites."""

    @staticmethod
    def forward(
        ctx: Any, x: Tensor, h: Tensor | None, noise: Tensor, y: Tensor, nu: float
    ) -> Tensor:
        sites, n, training = Sites(x, h), y.shape[-1], any(ctx.needs_input_grad)
        count = -(-n // PANEL_ROWS)
        ctx.panels, ctx.sites = [], sites
        K = y.new_empty(*y.shape, n).mT  # by columns, as LAPACK takes it
        for start, stop in pairwise(n * i // count for i in range(count + 1)):
            own, rest = slice(start, stop), slice(start, n)
            block = evaluate(sites.rows(own), sites.rows(rest), nu, training, not training)
            K.mT[..., own, rest] = block.K
            ctx.panels.append((own, rest, block))
        diagonal(K).add_(noise)
        ctx.L = cholesky(K)  # which reads the lower triangle alone
        ctx.white = torch.linalg.solve_triangular(ctx.L, y[..., None], upper=False)
        log_root = diagonal(ctx.L).log().sum(-1)
        return -0.5 * ctx.white.square().sum((-2, -1)) - log_root - 0.5 * n * LOG_2PI

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        w = torch.linalg.solve_triangular(ctx.L.mT, ctx.white, upper=True)
        precision, (x, h) = torch.cholesky_inverse(ctx.L).mT, ctx.sites
        grad, totals = grad[..., None], [v if v is None else torch.zeros_like(v) for v in (x, h)]
        by_noise = 0.5 * grad * (w[..., 0].square() - diagonal(precision))
        for own, rest, block in ctx.panels:
            G = torch.addcmul(precision[..., own, rest], w[..., own, :], w.mT[..., rest], value=-1)
            G.mul_(-grad[..., None])[..., : own.stop - own.start].mul_(0.5)  # the rest counts twice
            parts = block.pullback(G)
            for total, part, rows in zip(totals * 2, parts, (own, own, rest, rest), strict=True):
                if total is not None:
                    view = total[..., rows, :]
                    view.add_(part.sum_to_size(view.shape))
        return *totals, by_noise, -grad * w[..., 0], None


def log_evidence(output: Output, offset: Tensor | float, data: Batch, nu: float) -> Tensor:
    """The amplitudes divide y and the noise, which spares every pair of runs a product."""
    (x, h), amplitude, noise = output
    shape = (x if h is None else h).shape[:-1]
    amplitude = amplitude.expand(shape)
    noise = (noise + data.known_noise) / amplitude.square()
    noise, y = torch.hypot(noise, noise.new_tensor(ROUNDING)), (data.y - offset) / amplitude
    return _Evidence.apply(x, h, noise, y, nu) - amplitude.log().sum(-1)
