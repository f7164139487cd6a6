"""A GP classifier for labels with little or no noise, by expectation propagation.

A label is the sign of a latent GP. Each label is replaced by a normal site that pulls as hard as
the label does, so the result is a regression on the sites, and fitting its form is too.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy.linalg import lapack
from scipy.special import log_ndtr

from skdgp._engine.forms.form import Form
from skdgp._engine.forms.likelihood import Conditioned, Table
from skdgp._engine.forms.scoring import Scorer
from skdgp._engine.numerics.linalg import LOG_2PI

LOG_NOISE_BOUNDS = (-16.0, 2.0)
DAMPING = 0.7
WEAKEST = 1e-6  # a site's precision, over that of its cavity
SWEEPS = 3  # between steps for θ
ROUNDS = 25
TOLERANCE = 0.05  # nats in a round


class Sites(NamedTuple):
    """The latent GP, as a regression."""

    form: Form
    table: Table
    log_chances: ndarray  # of each label, left out
    evidence: float


def _swept(form: Form, K: ndarray, table: Table, signs: ndarray) -> Sites:
    """All sites moved at once towards their best values. The scores are those before the move."""
    state = Conditioned(form, table, K=K)
    W = lapack.dtrtri(state.factor, lower=True)[0]
    total = 1 / np.einsum("ij,ij->j", W, W)
    error = state.weights * total
    mean, variance = table.y - error, np.maximum(total - table.known_noise, form.noise)
    z = signs * mean / np.sqrt(variance)
    log_chances = log_ndtr(z)
    ratio = np.exp(-0.5 * (z * z + LOG_2PI) - log_chances)
    shrinkage = (ratio * (z + ratio)).clip(WEAKEST, 1 - WEAKEST)
    precision = shrinkage / (variance * (1 - shrinkage))
    shift = precision * (mean + signs * np.sqrt(variance) * ratio / shrinkage)
    precision = DAMPING * precision + (1 - DAMPING) / table.known_noise
    shift = DAMPING * shift + (1 - DAMPING) * table.y / table.known_noise
    as_normal = -0.5 * (LOG_2PI + np.log(total) + error**2 / total)
    evidence = state.log_likelihood + float((log_chances - as_normal).sum())
    return Sites(form, Table(table.X, shift / precision, 1 / precision), log_chances, evidence)


def _propagated(form: Form, table: Table, signs: ndarray, sweeps: int) -> Sites:
    K = form.matrix(*[form.points(table.X)] * 2)
    for _ in range(sweeps):
        sites = _swept(form, K, table, signs)
        table = sites.table
    return sites


def fit_sites(
    form: Form, table: Table, signs: ndarray, rounds: int = ROUNDS, tolerance: float = TOLERANCE
) -> Sites:
    """With the sites settled, the regression's gradient for θ is that of the labels' evidence."""
    priors, sites = form.priors(), _propagated(form, table, signs, 2 * SWEEPS)
    value = sites.evidence - priors.loss(form.theta)
    for _ in range(rounds):
        scored = Scorer(sites.table, LOG_NOISE_BOUNDS).fit(sites.form, 2)
        sites, before = _propagated(scored.form, sites.table, signs, SWEEPS), value
        value = sites.evidence - priors.loss(scored.form.theta)
        if abs(value - before) < tolerance:
            break
    sites = _propagated(sites.form, sites.table, signs, SWEEPS)
    return sites._replace(evidence=value + scored.evidence - scored.log_posterior)


def first_sites(X: ndarray, signs: ndarray) -> Table:
    return Table(X, signs.astype(float), np.ones(len(X)))
