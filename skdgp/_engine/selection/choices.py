"""The independent choices that make a kernel. Each proposes changes to the best one so far."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from skdgp._engine import policy
from skdgp._engine.fitting.newton import Optimum
from skdgp._engine.kernels.categorical import PerLevel
from skdgp._engine.kernels.gram import NEGLIGIBLE_NOISE, Gram
from skdgp._engine.kernels.input_warping import evening_strengths
from skdgp._engine.kernels.matern import SLOPE_AT_0
from skdgp._engine.kernels.output_warping import OutputWarping
from skdgp._engine.kernels.structure import Kernel
from skdgp._engine.kernels.terms import ANOVA, ARD, Projected, Term, Trend
from skdgp._engine.posteriors.stationary import StationaryPosterior
from skdgp._engine.runs import Dataset

NUS = tuple(SLOPE_AT_0)
MOST_INPUTS = 24  # for choices whose cost grows with the inputs in use


class Candidate(NamedTuple):
    """A fitted kernel, for y or a warping of it."""

    optimum: Optimum
    transform: OutputWarping | None
    table: Dataset  # with y transformed
    evidence: float  # for y itself, less the cost of the choices made
    cost: float

    @property
    def kernel(self) -> Kernel:
        return self.optimum.kernel

    def leave_out(self) -> tuple[ndarray, ndarray]:
        """Errors and their variances."""
        return Gram(self.kernel, self.table).leave_out()

    def log_unexplained(self) -> float:
        """The log of the left-out errors' mean square."""
        return math.log(float(np.mean(self.leave_out()[0] ** 2)) + 1e-30)


class Proposal(NamedTuple):
    starts: list[Kernel]  # of which the likeliest is fitted
    transform: OutputWarping | None


class Choice(ABC):
    keeps_rivals = False  # whether its losers may still become members

    def least_gain(self) -> float:
        return policy.STRUCTURE.least_gain

    @abstractmethod
    def proposals(self, best: Candidate) -> Iterator[Proposal]: ...

    def admits(self, fitted: Candidate) -> bool:
        return True


def _faded(kernel: Kernel, log_factor: float) -> dict[Term, ndarray]:
    return dict(kernel.scaled(math.exp(log_factor)).terms)


def with_quiet(*kernels: Kernel) -> list[Kernel]:
    """These, and those that have noise once more with next to none."""
    levels = [math.log(kernel.variance()) - 18 for kernel in kernels]
    pairs = zip(kernels, levels, strict=True)
    return [*kernels, *(replace(own, log_noise=low) for own, low in pairs if low < own.log_noise)]


def _kept(kernel: Kernel, *kinds: type[Term]) -> dict[Term, ndarray]:
    return {term: theta for term, theta in kernel.terms.items() if isinstance(term, kinds)}


def has_ties(y: ndarray) -> bool:
    return bool(
        np.unique(y, return_counts=True)[1].max() > max(policy.STRUCTURE.most_ties * len(y), 2)
    )


def is_too_noisy(y: ndarray, known_noise: ndarray, pole: float) -> bool:
    """For a warping about this pole, under which the noise would not stay normal."""
    shares = known_noise**0.5 / np.abs(y - pole)
    return bool(np.quantile(shares, 0.95) >= policy.STRUCTURE.most_noise)


class Smoothness(Choice):
    """The next ν up and down. A smoother kernel needs shorter length scales for the same runs."""

    keeps_rivals = True

    def least_gain(self) -> float:
        return policy.STRUCTURE.least_nu_gain

    def proposals(self, best: Candidate) -> Iterator[Proposal]:
        here = NUS.index(best.kernel.nu)
        for there in (here + 1, here - 1):
            if bool(best.table.gradients) <= there < len(NUS):  # ν = 1/2 has no derivative
                factors = (0.8, 0.5, 0.3, 0.15, 0.07) if there > here else (1.5, 3.0, 8.0)
                starts = [replace(best.kernel, nu=NUS[there]).stretched(f) for f in factors]
                yield Proposal(with_quiet(*starts), best.transform)


class WarpedOutput(Choice):
    """The logarithm and powers of an output of one sign, and logarithms from beyond its ends."""

    def __init__(self, y: ndarray, known_noise: ndarray, origin: float) -> None:
        low, high, self.options = y.min(), y.max(), list[OutputWarping | None]([None])
        if has_ties(y):
            return
        slack = 16 * float(np.spacing(abs(origin)))  # so that bounds keep their sign in any units
        pole = origin + math.copysign(slack, low - origin)
        gap, noisy = max(low - pole, pole - high), known_noise.max() >= NEGLIGIBLE_NOISE
        guess = not ((low > origin or high < origin) and 0 < gap < 2 * (high - low))
        if not guess:
            pairs = [(power, pole) for power in (0.0, 0.5, 2.0)]
        else:
            skewed_up, gaps = y.mean() > np.median(y), (high - low) * np.array([0.02, 0.2])
            pairs = [(0.0, low - gap if skewed_up else high + gap) for gap in gaps]
        for power, pole in pairs:
            if not (noisy and is_too_noisy(y, known_noise, pole)):
                self.options.append(
                    OutputWarping.of(y, power, pole, carries_noise=noisy, guess=guess)
                )

    def proposals(self, best: Candidate) -> Iterator[Proposal]:
        for option in self.options:
            if option != best.transform:
                yield Proposal(with_quiet(best.kernel), option)

    def admits(self, fitted: Candidate) -> bool:
        """Refuse log y if, between several categorical columns, it is very unsure of new pairs.

        The mean of a log-normal grows exponentially with its variance.
        """
        if len(fitted.kernel.levels) < 2 or fitted.transform is None or fitted.transform.power:
            return True
        recombined = np.random.default_rng(0).permuted(fitted.table.X, axis=0)
        _, variances = StationaryPosterior(fitted.kernel, fitted.table).predict(recombined).moments
        return bool(np.quantile(variances, 0.95) < policy.STRUCTURE.vague)


class WarpedInputs(Choice):
    """A warping of every input with enough values, from none or from an even spread."""

    def proposals(self, best: Candidate) -> Iterator[Proposal]:
        kernel, X = best.kernel, best.table.X
        new = [
            j
            for j in kernel.inputs
            if j not in kernel.warped and len(np.unique(X[:, j])) >= policy.STRUCTURE.fewest_values
        ]
        if not 0 < len(new) <= MOST_INPUTS:
            return
        even = evening_strengths(X[:, new])
        for strengths in [even, 0 * even] if even.any() else [even]:
            ends = zip(X[:, new].min(0), X[:, new].max(0), strengths, strict=True)
            warped = {**kernel.warped, **dict(zip(new, ends, strict=True))}
            starts = [replace(kernel, warped=warped).stretched(f) for f in (1.0, 3.0)]
            yield Proposal(starts[: 1 + bool(strengths.any())], best.transform)


class MainEffects(Choice):
    """A term of its own for each input, beside the ARD term."""

    def proposals(self, best: Candidate) -> Iterator[Proposal]:
        kernel = best.kernel
        done = {term.inputs[0] for term in _kept(kernel, ARD) if len(term.inputs) == 1}
        new = [j for j in kernel.inputs if j not in done]
        if 1 < len(new) <= MOST_INPUTS:
            starts = []
            for log_scale, fading in ((0.0, -2.0), (1.0, -1.0), (0.5, 0.0)):
                mains = {ARD((j,)): np.array([-math.log(len(new)), log_scale]) for j in new}
                starts.append(replace(kernel, terms=_faded(kernel, fading) | mains))
            yield Proposal(starts, best.transform)


class Interactions(Choice):
    """An ANOVA term in place of the others."""

    def proposals(self, best: Candidate) -> Iterator[Proposal]:
        kernel, k = best.kernel, len(best.kernel.inputs)
        if 1 < k <= MOST_INPUTS and not _kept(kernel, ANOVA):
            scales = kernel.inverse_scales(best.table.X.shape[1])[list(kernel.inputs)]
            log_scales, starts = -np.log(scales.clip(min=1e-3)), []
            for shortest, longest, logit in ((-9, 9, 2.0), (-9, 1.5, 0.0), (-9, 0.5, -1.5)):
                own = log_scales.clip(shortest, longest)
                logits = logit + 2 * (own - log_scales)
                theta = np.hstack([math.log(kernel.variance()), own, logits])
                starts.append(
                    replace(
                        kernel, terms={ANOVA(kernel.inputs): theta} | _kept(kernel, Trend, PerLevel)
                    )
                )
            yield Proposal(starts, best.transform)


class SecondScale(Choice):
    """One more ARD term, for detail on top of the rest."""

    def proposals(self, best: Candidate) -> Iterator[Proposal]:
        kernel = best.kernel
        wide = [term for term in kernel.terms if len(term.inputs) > min(1, len(kernel.inputs) - 1)]
        if len(wide) < 3 and 0 < len(kernel.inputs) <= MOST_INPUTS:
            scales = kernel.inverse_scales(best.table.X.shape[1])[list(kernel.inputs)]
            log_scales = -np.log(scales.clip(min=0.05))
            log_variance, starts = best.log_unexplained(), []
            for shorter, louder in ((1.0, 1.0), (2.0, 0.0), (1.0, 4.0)):
                detail: dict[Term, ndarray] = {
                    ARD(kernel.inputs): np.append(log_variance + louder, log_scales - shorter)
                }
                terms = {**kernel.stretched(1.3).terms, **detail}
                starts.append(replace(kernel, terms=terms, log_noise=kernel.log_noise - 1))
            yield Proposal(starts, best.transform)


class FinerEffect(Choice):
    """A second and shorter scale in one main effect, as a kink in it needs."""

    def proposals(self, best: Candidate) -> Iterator[Proposal]:
        kernel, mains = best.kernel, _kept(best.kernel, ARD)
        inputs = [term.inputs for term in mains]
        once = [term for term in mains if len(term.inputs) == 1 == inputs.count(term.inputs)]
        if not once or len(kernel.inputs) == 1:
            return
        log_variance, starts = best.log_unexplained(), []
        for term in once:
            detail: dict[Term, ndarray] = {
                ARD(term.inputs): np.array([log_variance, mains[term][1] - 1.5])
            }
            terms = {**kernel.terms, **detail}
            starts.append(replace(kernel, terms=terms, log_noise=kernel.log_noise - 2))
        yield Proposal(starts, best.transform)


class Rotation(Choice):
    """The active subspace: the few directions along which the best fit so far is steepest."""

    def proposals(self, best: Candidate) -> Iterator[Proposal]:
        kernel, k = best.kernel, len(best.kernel.inputs)
        if not 1 < k <= MOST_INPUTS:
            return
        slopes = StationaryPosterior(kernel, best.table).cross.slopes()[:, kernel.inputs]
        sizes, axes = np.linalg.svd(slopes / math.sqrt(len(slopes)), full_matrices=False)[1:]
        present = [term.rank for term in kernel.terms if isinstance(term, Projected)]
        for rank in [max(present) + 1] if present else sorted({1, 2, min(k, 4)}):
            if rank > min(k, len(sizes)) or k * rank > best.table.size / 2:
                continue
            A = axes[:rank].T * np.sqrt(sizes[:rank] / (sizes[0] + 1e-300))
            starts = []
            for size in (0.15, 0.4, 1.0):
                terms = {Projected(kernel.inputs, rank): np.append(0.0, size * A)} | _kept(
                    kernel, Trend, PerLevel
                )
                starts += [replace(kernel, terms=terms, log_noise=noise) for noise in (-1.5, -5.0)]
            yield Proposal(starts, best.transform)


class FewerDirections(Choice):
    """Half of them. Too many directions are easier to fit, and then show the few that matter."""

    def proposals(self, best: Candidate) -> Iterator[Proposal]:
        kernel = best.kernel
        for term, theta in _kept(kernel, Projected).items():
            assert isinstance(term, Projected)
            axes, sizes, _ = np.linalg.svd(term.directions(theta), full_matrices=False)
            if (rank := (term.rank + 1) // 2) > 1:
                rest = {own: values for own, values in kernel.terms.items() if own is not term}
                A = axes[:, :rank] * sizes[:rank]
                terms = {Projected(term.inputs, rank): np.append(theta[0], A), **rest}
                noises = kernel.log_noise + np.array([0.0, 4.0, 8.0])
                yield Proposal(
                    [replace(kernel, terms=terms, log_noise=own) for own in noises], best.transform
                )


class Polynomial(Choice):
    """A linear or a quadratic trend."""

    def proposals(self, best: Candidate) -> Iterator[Proposal]:
        kernel = best.kernel
        present = [term.degree for term in kernel.terms if isinstance(term, Trend)]
        for degree in range(max(present, default=0) + 1, 3 if kernel.inputs else 0):
            trend, starts = {Trend(kernel.inputs, degree): np.zeros(1)}, []
            for factor, fading in ((1.0, 0.0), (0.5, -2.0), (0.3, -6.0)):
                terms = _faded(kernel.stretched(factor), min(fading, -math.log(kernel.variance())))
                rest = {t: theta for t, theta in terms.items() if not isinstance(t, Trend)}
                starts.append(replace(kernel, terms=rest | trend))
            yield Proposal(
                [*starts, replace(kernel, terms=dict(kernel.terms) | trend)], best.transform
            )


class Sparsity(Choice):
    """Without the inputs, terms and warpings for which the runs give little evidence.

    By Wald's test: switching off a variance v costs v² / (2 var v) nats.
    """

    def proposals(self, best: Candidate) -> Iterator[Proposal]:
        kernel, seen = best.kernel, {len(best.kernel.theta)}
        information = best.optimum.information + 1e-6 * np.eye(len(kernel.theta))
        precisions = kernel.split(information.diagonal())[: len(kernel.terms)]
        warping = (
            0.5
            * kernel.warping.strength**2
            / kernel.split(best.optimum.covariance.diagonal())[-1][: len(kernel.warped)]
        )
        for least in policy.STRUCTURE.pruning:
            terms: dict[Term, ndarray] = {}
            for (term, theta), precision in zip(kernel.terms.items(), precisions, strict=True):
                keep = term.wald_gain(theta, precision) > least
                if precision[0] / 2 > least and (keep.any() or not term.inputs):
                    terms.update([term.restricted(theta, keep)])
            if not terms:
                continue
            used = {j for term in terms for j in term.inputs}
            pairs = zip(kernel.warped.items(), warping, strict=True)
            warped = {j: own for (j, own), wald_gain in pairs if wald_gain > least and j in used}
            simpler = replace(kernel, terms=terms, warped=warped)
            if len(simpler.theta) not in seen:
                seen.add(len(simpler.theta))
                noisier = replace(simpler, log_noise=max(kernel.log_noise, -4.0))
                yield Proposal([simpler, noisier], best.transform)


class OmittedInputs(Choice):
    """The inputs that were dropped, since they may show once the rest is better explained."""

    def proposals(self, best: Candidate) -> Iterator[Proposal]:
        kernel, d = best.kernel, best.table.X.shape[1]
        known = {*kernel.inputs, *(levels.column for levels in kernel.levels)}
        new = tuple(j for j in range(d) if j not in known and np.ptp(best.table.X[:, j]))
        if not new:
            return
        widest, starts = max(kernel.terms, key=lambda t: (isinstance(t, ARD), len(t.inputs))), []
        for log_scale in (3.0, 5.0, 7.0):
            terms = dict(kernel.terms)
            if isinstance(widest, ARD) and len(widest.inputs) == len(kernel.inputs):
                theta = np.append(terms.pop(widest), np.full(len(new), log_scale))
                terms[ARD(widest.inputs + new)] = theta
            else:
                theta = np.append(1 - 2 * log_scale, np.full(len(kernel.inputs + new), 1.5))
                terms[ARD(kernel.inputs + new)] = theta
            starts.append(replace(kernel, terms=terms, log_noise=kernel.log_noise - 1))
        yield Proposal(starts, best.transform)
