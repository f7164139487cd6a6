"""The one calibration of a model's variance."""

from __future__ import annotations

import math

import numpy as np
from numpy import ndarray
from scipy.stats import chi2

COVERAGE = 0.945  # of one member's 95% intervals, since mixing members widens them a little
CRITICAL = float(chi2.ppf(0.95, 1))
# With this unit the quantile's loss has the curvature of a log likelihood.
LOSS_UNIT = COVERAGE * (1 - COVERAGE) / (CRITICAL * float(chi2.pdf(CRITICAL, 1)))
PRIOR_WIDTHS = (0.35, 1.0)  # of the log factor, below and above 0: narrowing takes more evidence
LOG_FACTORS = np.linspace(-2.0, 7.0, 181)


def optimism(n_rows: float, n_fitted: float, n_integrated: float = 0.0) -> float:
    """By how much a new run's squared error exceeds that of a run that is left out after the fit.

    Fitting p numbers to n runs shrinks their errors by about 1 + 2p/n. Unless the numbers are
    integrated over, their own errors add as much to a new run's.
    """
    return math.prod(1 + 2 * min(p / n_rows, 0.5) for p in (n_fitted, n_fitted + n_integrated))


def coverage_factor(
    errors: ndarray,
    free: ndarray,
    held: ndarray,
    shares: ndarray,
    widths: tuple[float, float] = PRIOR_WIDTHS,
) -> float:
    """The c with which variances c · free + held give intervals that hold ``COVERAGE``.

    It is a posterior mean under the quantile's loss, so a few runs move it little from 1.
    """
    variances = np.exp(LOG_FACTORS)[:, None] * free + held
    excess = np.log((errors**2 + 1e-300) / (CRITICAL * variances + 1e-300))
    loss = (excess * (COVERAGE - (excess < 0))) @ shares / LOSS_UNIT
    loss += 0.5 * (LOG_FACTORS / np.where(LOG_FACTORS < 0, *widths)) ** 2
    return float(np.exp(np.average(LOG_FACTORS, weights=np.exp(loss.min() - loss))))
