"""A run with unknown inputs, as a noisy observation at their typical values."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from numpy import ndarray

from skdgp._engine import policy
from skdgp._engine.kernels.gram import NEGLIGIBLE_NOISE
from skdgp._engine.posteriors.base import Posterior
from skdgp._engine.runs import Dataset


def gap_noise(
    pilot: Posterior, runs: Dataset, completions: Iterable[ndarray], optional: ndarray
) -> ndarray:
    """E (m(x) − m(x̄))² over each run's completions x, for a pilot's mean m and the typical x̄.

    It is infinite for an ``optional`` run that would teach the pilot next to nothing. The
    completions come in blocks of runs, (n, k, d).
    """
    rule, found, start = policy.GAPS, [], 0
    for block in completions:
        X, y, known_noise = runs.rows(rows := np.arange(start, start := start + len(block)))[:3]
        typical = pilot.predict(X)
        (mean, variance), latent = typical.moments, typical.without_noise().variance
        means = pilot.predict(block.reshape(-1, X.shape[1]), variance=False).mean
        noise = np.mean((means.reshape(len(X), -1) - mean[:, None]) ** 2, 1)
        squares, variance = (y - mean) ** 2, variance + known_noise
        noise = np.where(squares > rule.wild * (noise + variance), squares, noise)
        left = variance - (latent - rule.most_latent).clip(min=0)
        useless = optional[rows] & (noise > rule.useless * left)
        noise[noise < np.maximum(rule.negligible * (variance - latent), NEGLIGIBLE_NOISE)] = 0.0
        found.append(np.where(useless, np.inf, noise))
    return np.concatenate(found)
