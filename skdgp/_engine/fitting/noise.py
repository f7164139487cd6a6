"""Fitting the shape and the variance function of noise to runs that are each left out.

The variance function grows by forward selection of additive terms, as in GAMLSS, with Fisher
scoring for its coefficients and Laplace's approximation for its evidence.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray
from scipy.optimize import minimize

from skdgp._engine import policy
from skdgp._engine.posteriors.distributions import Moments
from skdgp._engine.posteriors.noise_shapes import Contaminated, Counts, Gamma, Shape, Tukey
from skdgp._engine.posteriors.noisy import LEAST_NOISE, VarianceFunction, updated

STEPS = 12
TOLERANCE = 0.02  # nats
LONGEST_STEP = 3.0  # in any run's log variance
DIFFERENCE = 1e-2
INTERCEPT_STD = 5.0


class LeftOut(NamedTuple):
    """Some runs, and what the others say of their mean response."""

    X: ndarray
    y: ndarray
    prior: Moments  # given the other settings
    n_others: ndarray  # replicates of each
    others: ndarray  # their mean
    base: ndarray  # the noise that the variance function multiplies
    mean: ndarray  # roughly, given both
    variance: ndarray
    step: float = 0.0  # of any lattice that y lies on

    def rows(self, rows: ndarray) -> LeftOut:
        names = "X", "y", "n_others", "others", "base", "mean", "variance"
        arrays = {name: getattr(self, name)[rows] for name in names}
        return self._replace(prior=(self.prior[0][rows], self.prior[1][rows]), **arrays)

    def noise(self, shape: Shape, factor: ndarray) -> ndarray:
        return shape.noise(shape.held((self.mean, self.variance)), self.base, factor) + LEAST_NOISE

    def latent(self, noise: ndarray) -> Moments:
        """Given the other settings, and replicates with this noise."""
        return updated(self.prior, self.others, self.n_others / noise)

    def log_densities(self, shape: Shape, factor: ndarray) -> ndarray:
        noise = self.noise(shape, factor)
        mean, latent = shape.held(self.latent(noise))
        if not isinstance(shape, Counts):  # so that no value on a lattice has a chance above 1
            return shape.log_density(self.y, mean, latent + self.step**2 / math.tau, noise)
        noise = shape.noise((mean, latent), self.base, factor)
        return shape.log_density(self.y, mean, latent, noise)

    @property
    def weights(self) -> ndarray:
        """n replicates, each judged by the others, have n − 1 degrees of freedom."""
        return np.where(self.n_others > 0, self.n_others / (self.n_others + 1), 1.0)


class NoiseFit(NamedTuple):
    shape: Shape
    function: VarianceFunction
    stds: ndarray  # the prior ones of its coefficients
    cost: float  # of its terms
    evidence: float

    @property
    def is_plain(self) -> bool:
        return self.shape == Tukey() and not len(self.stds)

    def noise(self, runs: LeftOut) -> ndarray:
        return runs.noise(self.shape, self.function(runs.X, runs.mean))

    def z(self, runs: LeftOut) -> ndarray:
        """The standardised errors."""
        mean, variance = runs.latent(noise := self.noise(runs))
        return (runs.y - mean) / np.sqrt(variance + noise)


def _shape_cost(shape: Shape) -> float:
    rule = policy.NOISE
    if isinstance(shape, Counts):
        return rule.count_cost + rule.bound_cost * bool(shape.trials)
    if isinstance(shape, Gamma | Contaminated):
        return rule.tail_cost + rule.second_cost
    return rule.tail_cost * bool(shape.tail) + rule.second_cost * bool(shape.skew)


def _design(runs: LeftOut, function: VarianceFunction) -> ndarray:
    ramps = function.ramps(runs.X, runs.mean)
    return np.column_stack([np.ones(len(ramps)), ramps])


def _scores(runs: LeftOut, shape: Shape, log_factor: ndarray) -> tuple[ndarray, ndarray]:
    """Each run's slope of the log density in its log variance, and its information."""
    low, here, high = (
        runs.log_densities(shape, np.exp(log_factor + DIFFERENCE * k)) for k in (-1, 0, 1)
    )
    slopes, curvatures = (high - low) / (2 * DIFFERENCE), (2 * here - high - low) / DIFFERENCE**2
    # The expectation goes as the square of the variance's share that the factor governs.
    noise, more = (runs.noise(shape, np.exp(log_factor + k * DIFFERENCE)) for k in (0, 1))
    shares = ((more - noise) / DIFFERENCE / (noise + runs.prior[1] * (runs.n_others == 0))) ** 2
    size = np.clip(curvatures.sum() / (shares.sum() + 1e-12), 0.1, 0.5)
    return runs.weights * slopes, runs.weights * size * shares


def tuned(runs: LeftOut, fit: NoiseFit) -> NoiseFit:
    """With the likeliest coefficients, and its evidence."""
    A, shape, function = _design(runs, fit.function), fit.shape, fit.function
    theta = np.append(function.intercept, function.coefficients)
    stds = np.append(INTERCEPT_STD, fit.stds)
    centre = np.append(0.0 if isinstance(shape, Counts) else theta[0], 0 * fit.stds)

    def value(theta: ndarray) -> float:
        densities = runs.log_densities(shape, np.exp(A @ theta))
        return float(runs.weights @ densities - 0.5 * np.sum(((theta - centre) / stds) ** 2))

    best = value(theta)
    for _ in range(STEPS):
        slopes, information = _scores(runs, shape, A @ theta)
        H = (A.T * information) @ A + np.diag(stds**-2)
        step = np.linalg.solve(H, A.T @ slopes - (theta - centre) / stds**2)
        step *= min(1.0, LONGEST_STEP / (np.abs(A @ step).max() + 1e-300))
        tries = ((value(theta + step * s), theta + step * s) for s in (1.0, 0.3, 0.1))
        before, (best, theta) = best, next((t for t in tries if t[0] > best), (best, theta))
        if best - before < TOLERANCE:
            break
    occam = 0.5 * (np.linalg.slogdet(H)[1] - math.log(H[0, 0])) + np.log(fit.stds).sum()
    function = replace(function, intercept=float(theta[0]), coefficients=theta[1:])
    return fit._replace(function=function, evidence=best - occam - fit.cost - _shape_cost(shape))


def _with_term(runs: LeftOut, fit: NoiseFit, column: int, std: float) -> NoiseFit:
    """With ramps between the quantiles of one column."""
    values = runs.X[:, column - 1] if column else runs.mean
    count = int(np.clip(len(values) // policy.NOISE.runs_per_ramp, 1, policy.NOISE.most_ramps))
    knots = np.unique(np.quantile(values, np.linspace(0, 1, count + 1), method="nearest"))
    ones, f = np.ones(len(knots) - 1), fit.function
    new = ones.astype(int) * column, knots[:-1], np.diff(knots), 0 * ones
    old = f.columns, f.starts, f.widths, f.coefficients
    function = VarianceFunction(f.intercept, *map(np.append, old, new))
    cost = policy.NOISE.term_cost + math.log(runs.X.shape[1]) * bool(column)
    stds = np.append(fit.stds, ones * std / math.sqrt(len(ones) or 1))
    return fit._replace(function=function, stds=stds, cost=fit.cost + cost)


def _promising(runs: LeftOut, fit: NoiseFit) -> NoiseFit | None:
    """With the term that a score test expects most of, if it expects any gain."""
    A, best, most = _design(runs, fit.function), None, 0.0
    slopes, information = _scores(runs, fit.shape, np.log(fit.function(runs.X, runs.mean)))
    H = (A.T * information) @ A + np.diag(np.append(INTERCEPT_STD, fit.stds) ** -2)
    for column in np.setdiff1d(np.arange(runs.X.shape[1] + 1), fit.function.columns).tolist():
        larger = _with_term(runs, fit, column, 1.0)
        B = _design(runs, larger.function)[:, A.shape[1] :] * larger.stds[len(fit.stds) :]
        cross = (A.T * information) @ B
        values, vectors = np.linalg.eigh(
            (B.T * information) @ B - cross.T @ np.linalg.solve(H, cross)
        )
        squares = (slopes @ B @ vectors) ** 2
        for std in policy.NOISE.term_stds:
            shrinkage = 1 + std**2 * values.clip(min=0)
            gain = 0.5 * np.sum(std**2 * squares / shrinkage - np.log(shrinkage))
            if (gain := gain - (larger.cost - fit.cost)) > most:
                best, most = (column, std), gain
    return best and _with_term(runs, fit, *best)


def _constant(runs: LeftOut, shape: Shape, intercept: float) -> NoiseFit:
    return tuned(runs, NoiseFit(shape, VarianceFunction.constant(intercept), np.zeros(0), 0.0, 0.0))


def _grown(runs: LeftOut, fit: NoiseFit) -> NoiseFit:
    """With the terms that raise the evidence."""
    for _ in range(policy.NOISE.most_terms):
        larger = _promising(runs, fit)
        if larger is None or (larger := tuned(runs, larger)).evidence <= fit.evidence:
            break
        fit = larger
    return fit


def _reshaped(runs: LeftOut, fit: NoiseFit, goal: float) -> list[NoiseFit]:
    """With the likeliest shape of each family, unless the errors look normal.

    Tukey's has both skew and tails, so where it falls far short of the goal the others would too.
    """
    rule, total = policy.NOISE, runs.weights.sum()
    skew, kurtosis = skew_and_kurtosis(fit.z(runs))
    if len(runs.y) / 6 * (skew**2 + max(kurtosis - 3, 0) ** 2 / 4) < rule.plain:
        return []
    factor, tails = fit.function(runs.X, runs.mean), (1e-3, rule.most_tail)

    def likeliest(family: Callable[..., Shape], start: list[float], bounds: list[Any]) -> NoiseFit:
        def loss(theta: ndarray) -> float:
            densities = runs.log_densities(family(*theta[1:].tolist()), factor * math.exp(theta[0]))
            return -float(runs.weights @ densities) / total

        start, tol = [0.0, *start], TOLERANCE / total / 10
        found = minimize(loss, start, method="L-BFGS-B", bounds=[(-3, 3), *bounds], tol=tol)
        change, *rest = found.x.tolist()
        function = replace(fit.function, intercept=fit.function.intercept + change)
        return tuned(runs, fit._replace(shape=family(*rest), function=function))

    widest = likeliest(Tukey, [0.0, 0.1], [(-rule.most_skew, rule.most_skew), tails])
    if widest.evidence < goal - rule.shape_leeway * total:
        return [widest]
    logs = np.log([(1 / total, rule.most_wild), rule.wild_ratios])
    return [
        likeliest(partial(Tukey, 0.0), [0.1], [tails]),
        widest,
        likeliest(lambda size: Gamma(math.copysign(size, skew)), [1.0], [rule.skewnesses]),
        likeliest(lambda *own: Contaminated(*map(math.exp, own)), [*logs.mean(1)], [*logs]),
    ]


def skew_and_kurtosis(z: ndarray) -> tuple[float, float]:
    z = (z - z.mean()) / (z.std() + 1e-300)
    return float(np.mean(z**3)), float(np.mean(z**4))


def _evidence(fit: NoiseFit) -> float:
    return fit.evidence


def _continuous(runs: LeftOut, goal: float) -> list[NoiseFit]:
    """Heavy tails and a varying size can pass for each other, so each is tried before the other."""
    start = math.log(np.mean((runs.y - runs.mean) ** 2 / runs.base) + LEAST_NOISE)
    normal = _grown(runs, plain := _constant(runs, Tukey(), start))
    fits = [normal, *(_reshaped(runs, normal, goal) if len(normal.stds) else ())]
    if len(fits) > 1 and max(map(_evidence, fits)) < goal - policy.NOISE.shape_leeway * len(runs.y):
        return fits
    goal = max(goal, *(own.evidence for own in fits if isinstance(own.shape, Tukey)))
    if shaped := _reshaped(runs, plain, goal):
        fits.append(_grown(runs, max(shaped, key=_evidence)))
    return fits


def fit_noise(runs: LeftOut, counts: Sequence[Counts], *, continuous: bool = True) -> NoiseFit:
    """The noise with the greatest evidence, among these counts and the continuous shapes."""
    fits = [_grown(runs, _constant(runs, shape, -1.0)) for shape in counts]
    goal = max(map(_evidence, fits), default=-math.inf)
    return max(fits + (_continuous(runs, goal) if continuous else []), key=_evidence)


def working_runs(runs: LeftOut, fit: NoiseFit) -> tuple[ndarray, ndarray]:
    """Values and variances of normal runs that tell as much of the mean as these do.

    They are m + s / I and 1 / I less the latent variance, for the score s and the information I of
    each run about its left-out mean m: one step of Fisher scoring. Only heavy tails get it, since
    with a wrong skew it would bias the mean. Other runs stay as they are, as in quasi-likelihood.
    """
    shape, noise = fit.shape, fit.noise(runs)
    if shape.name != "heavy-tailed":
        return runs.y, noise
    mean, latent = runs.latent(noise)
    std, information = np.sqrt(latent + noise), np.zeros(len(noise))

    def density_and_score(y: ndarray) -> tuple[ndarray, ndarray]:
        low, high = (
            shape.log_density(y + k * DIFFERENCE * std, mean, latent, noise) for k in (-1, 1)
        )
        return np.exp((low + high) / 2), (low - high) / (2 * DIFFERENCE * std)

    for z in np.arange(0.1, 4.0, 0.2):  # the midpoint rule, on one side
        density, score = density_and_score(mean + z * std)
        information += 0.4 * std * density * score**2
    information = np.maximum(information, std**-2)
    values = mean + density_and_score(runs.y)[1] / information
    return values, np.maximum(1 / information - latent, 0.1 * noise)
