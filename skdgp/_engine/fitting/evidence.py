"""``covariance.log_evidence`` fused with its gradient: the inner loop of training exact layers.

The kernel is evaluated on panels of the upper triangle, which halves the work and keeps it in the
cache.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from scipy.linalg import lapack
from torch import Tensor

from skdgp._engine.kernels.nonstationary import Points, evaluate
from skdgp._engine.kernels.packing import panels
from skdgp._engine.layers.network import Output
from skdgp._engine.runs import Batch
from skdgp._engine.solvers.cholesky import ROUNDING, Cholesky, log_normal
from skdgp._engine.solvers.linalg import diagonal, lower_mask

PANEL_ROWS = 128


def _suits_lapack(like: Tensor) -> bool:
    """On one thread SciPy's routines, which work in place, take half the time of torch's."""
    return like.is_cpu and like.shape[-1] > PANEL_ROWS and torch.get_num_threads() == 1


def _factor(build: Callable[[], Tensor], like: Tensor) -> Tensor:
    """Lower factors of the matrices whose upper triangles ``build`` makes."""
    K = build()
    if not _suits_lapack(like):
        return Cholesky.of(K.mT).factor
    each = K.view(-1, *K.shape[-2:]).numpy()
    if any(lapack.dpotrf(own.T, lower=True, overwrite_a=True)[1] for own in each):
        return Cholesky.of(build().mT).factor  # with jitter
    return K.mT


def _upper_inverse(L: Tensor) -> Tensor:
    """Matrices with the upper triangles of (LLᵀ)⁻¹."""
    if not _suits_lapack(L):
        return torch.cholesky_inverse(L).mT
    factors = L.reshape(-1, *L.shape[-2:]).numpy()
    each = [torch.from_numpy(Cholesky(own).upper_precision()) for own in factors]
    return (each[0] if len(each) == 1 else torch.stack(each)).view(L.shape)


class _Evidence(torch.autograd.Function):
    """log N(y; 0, R + diag(noise)), for R the correlations of the points."""

    @staticmethod
    def forward(
        ctx: Any,
        x: Tensor,
        h: Tensor | None,
        noise: Tensor,
        y: Tensor,
        nu: float,
        probes: Tensor | None,
    ) -> Tensor:
        points, n, training = Points(x, h), y.shape[-1], any(ctx.needs_input_grad)
        ctx.panels, ctx.points, ctx.probes = [], points, probes
        for start, stop in panels(n, PANEL_ROWS):
            own, rest = slice(start, stop), slice(start, n)
            block = evaluate(points.rows(own), points.rows(rest), nu, training, not training)
            ctx.panels.append((own, rest, block))

        def build() -> Tensor:
            K = y.new_empty(*y.shape, n)
            for own, rest, block in ctx.panels:
                K[..., own, rest] = block.K
            diagonal(K).add_(noise)
            return K

        solver = Cholesky(_factor(build, y))
        ctx.L, ctx.white = solver.factor, solver.whiten(y[..., None])
        return log_normal(ctx.white.square().sum((-2, -1)), solver.log_determinant, n)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        white, probes, (x, h) = ctx.white, ctx.probes, ctx.points
        if probes is not None:
            white = torch.cat([white, probes.expand(*white.shape[:-1], -1)], -1)
        V = torch.linalg.solve_triangular(ctx.L.mT, white, upper=True)
        w, U = V[..., :1], torch.cat([-V[..., :1], V[..., 1:]], -1)
        # K⁻¹ − wwᵀ is U Vᵀ, plus the precision where no probes stand for that.
        precision = _upper_inverse(ctx.L) if probes is None else None
        grad, totals = grad[..., None], [v if v is None else torch.zeros_like(v) for v in (x, h)]
        by_noise = (
            -0.5 * grad * ((U * V).sum(-1) + (0 if precision is None else diagonal(precision)))
        )
        for own, rest, block in ctx.panels:
            G = U[..., own, :] @ V[..., rest, :].mT
            if precision is not None:
                G.add_(precision[..., own, rest])
            square = G.mul_(-grad[..., None])[..., : own.stop - own.start]
            square.mul_(lower_mask(square, 0.5).mT)  # an entry above the diagonal counts twice
            parts = block.pullback(G)
            for total, part, rows in zip(totals * 2, parts, (own, own, rest, rest), strict=True):
                if total is not None:
                    view = total[..., rows, :]
                    view.add_(part.sum_to_size(view.shape))
        return *totals, by_noise, -grad * w[..., 0], None, None


def log_evidence(
    output: Output, offset: Tensor | float, data: Batch, nu: float, probes: Tensor | None = None
) -> Tensor:
    """The amplitudes divide y and the noise, which spares every pair of runs a product.

    With ``probes`` Z (n, k), for which E ZZᵀ = I, the gradient has L⁻ᵀZ ZᵀL⁻¹ in place of K⁻¹. That
    is Hutchinson's (1989) estimate of the trace, which has no bias and costs n²k, not n³.
    """
    (x, h), amplitude, noise = output
    shape = (x if h is None else h).shape[:-1]
    amplitude = amplitude.expand(shape)
    noise = (noise + data.known_noise) / amplitude.square()
    noise, y = torch.hypot(noise, noise.new_tensor(ROUNDING)), (data.y - offset) / amplitude
    return _Evidence.apply(x, h, noise, y, nu, probes) - amplitude.log().sum(-1)
