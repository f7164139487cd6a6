"""A probit GP classifier, by expectation propagation (Rasmussen and Williams 2006, chapter 3).

A label is the sign of a latent GP plus noise. EP replaces each label by a normal site, so the
result is a regression on the sites, and fitting its kernel is too.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy.special import log_ndtr

from skdgp._engine.fitting.newton import Newton
from skdgp._engine.kernels.gram import Gram
from skdgp._engine.kernels.packing import Packing
from skdgp._engine.kernels.structure import Kernel
from skdgp._engine.posteriors.stationary import StationaryPosterior
from skdgp._engine.runs import Dataset
from skdgp._engine.solvers.cholesky import LOG_2PI, log_normal

LOG_NOISE_BOUNDS = (-16.0, 2.0)
DAMPING = 0.7
WEAKEST = 1e-6  # a site's precision, over that of its cavity
SWEEPS = 3  # between steps for θ; a rough fit takes one less
ROUNDS = 25
SURE = 3.0  # stds on the right side, beyond which a site has hardly any precision
FEW_ROWS = 250  # that are all kept
TOLERANCE = 0.05  # nats in a round


class Sites(NamedTuple):
    """The latent GP, as a regression on the sites that have any effect."""

    kernel: Kernel
    table: Dataset
    rows: ndarray
    margins: ndarray  # of each label from the boundary, in stds, left out
    evidence: float


def _swept(kernel: Kernel, K: ndarray, table: Dataset, rows: ndarray, signs: ndarray) -> Sites:
    """One damped parallel update of all sites. The margins and evidence are those before it."""
    state = Gram(kernel, table, upper=K.copy)
    error, total = state.leave_out()  # the cavities
    mean, variance = table.y - error, np.maximum(total - table.known_noise, kernel.noise)
    z = signs * mean / np.sqrt(variance)
    log_chances = log_ndtr(z)
    ratio = np.exp(-0.5 * (z * z + LOG_2PI) - log_chances)
    shrinkage = (ratio * (z + ratio)).clip(WEAKEST, 1 - WEAKEST)
    precision = shrinkage / (variance * (1 - shrinkage))
    shift = precision * (mean + signs * np.sqrt(variance) * ratio / shrinkage)
    precision = DAMPING * precision + (1 - DAMPING) / table.known_noise
    shift = DAMPING * shift + (1 - DAMPING) * table.y / table.known_noise
    as_normal = log_normal(error**2 / total, np.log(total))
    evidence = state.log_likelihood + float((log_chances - as_normal).sum())
    return Sites(kernel, Dataset(table.X, shift / precision, 1 / precision), rows, z, evidence)


def _propagated(
    kernel: Kernel, table: Dataset, rows: ndarray, signs: ndarray, sweeps: int
) -> Sites:
    K = Packing(len(rows)).upper(kernel.matrix, kernel.points(table.X))
    for _ in range(sweeps):
        sites = _swept(kernel, K, table, rows, signs[rows])
        table = sites.table
    return sites


def _active(sites: Sites, X: ndarray, signs: ndarray) -> tuple[Dataset, ndarray]:
    """The active set: without labels that the others make sure of, and with any now in doubt."""
    if len(X) <= FEW_ROWS:
        return sites.table, sites.rows
    margins, y, noise = np.empty((3, len(X)))
    rest = np.setdiff1d(np.arange(len(X)), sites.rows)
    margins[sites.rows], y[sites.rows], noise[sites.rows] = sites.margins, *sites.table[1:3]
    if len(rest):
        mean, variance = StationaryPosterior(sites.kernel, sites.table).predict(X[rest]).moments
        margins[rest], y[rest], noise[rest] = (
            signs[rest] * mean / variance**0.5,
            mean,
            1e3 * variance,
        )
    rows = np.flatnonzero(margins <= max(SURE, np.partition(margins, FEW_ROWS)[FEW_ROWS]))
    return Dataset(X[rows], y[rows], noise[rows]), rows


def fit_sites(
    kernel: Kernel, X: ndarray, signs: ndarray, rounds: int = ROUNDS, tolerance: float = TOLERANCE
) -> Sites:
    """With the sites settled, the regression's gradient for θ is that of the labels' evidence."""
    priors, first = kernel.priors(), Dataset(X, signs.astype(float), np.ones(len(X)))
    sweeps = SWEEPS - (tolerance > TOLERANCE)
    sites = _propagated(kernel, first, np.arange(len(X)), signs, sweeps)
    sites = _propagated(kernel, *_active(sites, X, signs), signs, sweeps)
    value = sites.evidence - priors.loss(kernel.theta)
    for _ in range(rounds):
        optimum = Newton(sites.table, LOG_NOISE_BOUNDS).fit(sites.kernel, 2)
        active = _active(sites._replace(kernel=optimum.kernel), X, signs)
        sites, before = _propagated(optimum.kernel, *active, signs, sweeps), value
        value = sites.evidence - priors.loss(optimum.kernel.theta)
        if abs(value - before) < tolerance:
            break
    sites = _propagated(sites.kernel, *_active(sites, X, signs), signs, sweeps)
    return sites._replace(evidence=value + optimum.evidence - optimum.log_posterior)
