"""Finding the runs to discount, before y has been given any scale."""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from skdgp._engine.forms.likelihood import Table
from skdgp._engine.screening.residuals import Cleaned, cleaned
from skdgp._engine.screening.verdict import LEAST_ERROR, LEAST_GAP, alone, beyond_gap, scattered
from skdgp._engine.selection.categories import all_codes, fair_subset
from skdgp._engine.training.problem import Problem

FEWEST_ROWS = 12  # in all, and in a level, among which one can be told from the others
SAMPLE_ROWS = 300
CROWD = 50_000  # among more runs the GP's variance is not worth its cost
BLOCK_ROWS = 2**14
WIDE = 4.0  # times the median size of y, beyond which 15% of the runs of an output over decades lie
FARTHEST = 1e12  # spreads
SLIGHTEST = 0.2  # an input's relevance, as a share of the greatest
APART = 1e3  # two levels, in length scales


def _errors(
    problem: Problem, rows: ndarray, gp: Cleaned, y: ndarray, noise: ndarray
) -> tuple[ndarray, ndarray]:
    """Those of all runs, and their variances."""
    errors, variances = y.copy(), noise + np.median(gp.variances - noise[rows])
    for start in range(0, len(y) if len(rows) < len(y) else 0, BLOCK_ROWS):
        own = slice(start, start + BLOCK_ROWS)
        if len(y) > CROWD:
            errors[own] -= gp.posterior.array_mean(problem.runs.X[own])
        else:
            mean, variance = gp.posterior.array_moments(problem.runs.X[own])
            errors[own], variances[own] = y[own] - mean, variance + noise[own]
    errors[rows], variances[rows] = gp.errors, gp.variances
    return errors, variances


def _on_scale(problem: Problem, y: ndarray, noise: ndarray) -> ndarray:
    low, middle, high = np.quantile(y, [0.1, 0.5, 0.9])
    if not (spread := (high - low) / 2.56):  # beside a plateau, anything may be a cliff
        return np.zeros(0, dtype=int)
    with np.errstate(over="ignore"):
        y = ((y - middle) / spread).clip(-FARTHEST, FARTHEST)
        noise = (noise / spread / spread).clip(max=FARTHEST)
    rows = fair_subset(problem, "screening", SAMPLE_ROWS)
    gp = cleaned(Table(problem.runs.X[rows], y[rows], noise[rows]), problem.levels)
    errors, variances = _errors(problem, rows, gp, y, noise)
    found = beyond_gap(errors, variances)
    for codes in all_codes(problem).T if problem.levels else ():
        found = found[np.bincount(codes)[codes[found]] >= FEWEST_ROWS]
    if not len(found := found[np.abs(errors[found]) > LEAST_ERROR]):
        return found
    X = problem.runs.X[:]
    metric = gp.posterior.form.inverse_scales(X.shape[1])
    metric[list(problem.levels)] = 0
    metric /= metric.max() or 1.0
    anywhere = scattered(found, X[:, (metric > SLIGHTEST) & (X.std(0) > 0)], errors, variances)
    metric[list(problem.levels)] = APART
    wild = np.intersect1d(anywhere, alone(found, X * metric.clip(min=SLIGHTEST), errors, variances))
    if len(kept := np.setdiff1d(found, wild)) >= len(wild) > 0:  # the others may be of their kind
        wild = wild[np.abs(errors[wild]) > LEAST_GAP * np.abs(errors[kept]).max()]
    return wild


def wild_runs(problem: Problem) -> ndarray:
    """The rows of outliers, in a problem whose y and known noise are in any units.

    An output over decades is judged by its logarithm, or rather its inverse hyperbolic sine.
    """
    y, noise = problem.runs.y[:], problem.runs.known_noise[:]
    if len(y) < FEWEST_ROWS:
        return np.zeros(0, dtype=int)
    low, middle, high = np.quantile(np.abs(y), [0.1, 0.5, 0.85])
    if low > 0 and high > WIDE * middle:
        with np.errstate(over="ignore"):
            y, noise = np.arcsinh(y / low), noise / np.hypot(y, low) / np.hypot(y, low)
    return _on_scale(problem, y, noise)
