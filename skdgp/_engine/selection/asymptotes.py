"""Warpings for an output that saturates, at asymptotes that are known or estimated."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy import ndarray
from scipy.optimize import minimize

from skdgp._engine import policy
from skdgp._engine.kernels.gram import NEGLIGIBLE_NOISE, Gram
from skdgp._engine.kernels.output_warping import Logit, OutputWarping
from skdgp._engine.selection.choices import (
    Candidate,
    Choice,
    Proposal,
    WarpedOutput,
    has_ties,
    is_too_noisy,
    with_quiet,
)

LEAST_GAP = 1e-13  # of the range of y, which rounding still resolves
EVALUATIONS = 150


def gap_cost(transform: OutputWarping | None) -> float:
    """The negative log prior of the log gaps to guessed poles, each uniform within y's range.

    The likelihood is unbounded where one of them meets a run, and this prior cancels it.
    """
    return -float(np.log(transform.gaps).sum()) if transform else 0.0


class KnownBounds(WarpedOutput):
    """The logit between two bounds that the user knows, and the logarithm from each.

    No run may lie on such a pole, and a bound far from the runs would leave y all but straight.
    """

    def __init__(
        self, y: ndarray, known_noise: ndarray, origin: float, limits: tuple[float, float]
    ) -> None:
        self.options, span = [], float(np.ptp(y))
        if not np.isfinite(limits).any() or has_ties(y):
            return
        gaps = float(y.min()) - limits[0], limits[1] - float(y.max())
        noisy = bool(known_noise.max() >= NEGLIGIBLE_NOISE)
        poles = [
            pole
            for pole, gap in zip(limits, gaps, strict=True)
            if LEAST_GAP * span < gap < 2 * span
            and not (noisy and is_too_noisy(y, known_noise, pole))
        ]
        if len(poles) == 2:
            self.options.append(replace(Logit.beyond(y, *gaps), known=True, carries_noise=noisy))
        others = (pole for pole in poles if pole != origin)  # which ``WarpedOutput`` tries
        self.options += [OutputWarping.of(y, 0.0, pole, carries_noise=noisy) for pole in others]


class Asymptotes(Choice):
    """A logit whose asymptotes maximise the profile likelihood under the best kernel so far.

    The search then fits the kernel to it, and its next round moves the asymptotes again.
    """

    def __init__(self, y: ndarray, known_noise: ndarray) -> None:
        self.ends, self.span = np.array([y.min(), y.max()]), float(np.ptp(y))
        self.possible = known_noise.max() < NEGLIGIBLE_NOISE and not has_ties(y)

    def proposals(self, best: Candidate) -> Iterator[Proposal]:
        now, t = best.transform, best.table.y
        # Where all seems noise, a logit would only fit the histogram of y.
        if not self.possible or best.kernel.noise > t.var() / 2:
            return
        y = (t if now is None else now.inverse(t)).clip(*self.ends)
        solver, everything = Gram(best.kernel, best.table).solver, np.append(y, self.ends)
        if (gradients := best.table.gradients) and now is not None:
            gradients = gradients.times(1 / now.slope(y))

        def logit(log_gaps: ndarray) -> Logit:
            return Logit.beyond(everything, *self.span * np.exp(log_gaps))

        def loss(transform: OutputWarping | None) -> float:
            """With the kernel's variance at its best, so that it suits any scale of t."""
            t = y if transform is None else transform(y)
            jacobian = 0.0 if transform is None else transform.log_jacobian(y)
            if gradients is not None:
                slopes = np.ones(len(y)) if transform is None else transform.slope(y)
                t = np.append(gradients.times(slopes).values[gradients.known], t)
                jacobian += gradients.log_jacobian(slopes)
            white = solver.whiten(t[:, None])
            return len(t) / 2 * math.log(np.sum(white**2) + 1e-300) - jacobian + gap_cost(transform)

        bounds = math.log(LEAST_GAP), 0.0
        moves = isinstance(now, Logit) and not now.known
        gaps = now.gaps if now and moves else np.diff(np.unique(everything))[[0, -1]] / self.span
        start = np.log(gaps).clip(bounds[0], -1)
        options = {
            "maxfev": EVALUATIONS,
            "initial_simplex": start + np.eye(3, 2),
            "fatol": 0.05,
            "xatol": np.inf,
        }
        found = minimize(
            lambda own: loss(logit(own)),
            start,
            method="Nelder-Mead",
            bounds=[bounds] * 2,
            options=options,
        )
        rule = policy.STRUCTURE
        needed = rule.least_gain if moves else rule.logit_gain * best.table.size
        if math.exp(found.x.min()) < rule.saturation and found.fun < loss(now) - needed:
            starts = with_quiet(best.kernel)
            yield Proposal(
                [own.stretched(factor) for own in starts for factor in (1.0, 3.0)], logit(found.x)
            )
