"""The scores of one fit on new rows, and a summary of many."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from harness import rms
from scipy.stats import gmean

from skdgp.metrics import crps

EXACT = 1e-4  # of y's std: an interval that misses by less is taken to hold
POOR = 0.85  # a fit is poor if its 95% interval holds less


class Judged(NamedTuple):
    """One fit. Errors are over y's std."""

    coverage: float  # of the 95% interval
    beyond: float  # the share outside the 99.9% interval
    rmse: float
    crps: float  # of a normal with the mean and std


def judged(model: Any, X: Any, y: np.ndarray) -> Judged:
    """Intervals are those of ``predict_interval``, or normal ones if the model has none."""
    (mean, std), floor, held = model.predict(X, return_std=True), EXACT * y.std(), []
    for level, z in ((0.95, 1.96), (0.999, 3.29)):
        own = getattr(model, "predict_interval", None)
        low, high = own(X, level) if own else (mean - z * std, mean + z * std)
        held.append(np.mean((low - floor <= y) & (y <= high + floor)))
    return Judged(held[0], 1 - held[1], rms(y - mean) / y.std(), crps(y, mean, std) / y.std())


def summary(fits: list[Judged]) -> str:
    """Errors are geometric means, with ``EXACT`` added so that no one fit can rule them."""
    coverage, beyond, rmse, score = np.transpose(fits)
    return (
        f"poor {np.mean(coverage < POOR):4.0%}  median coverage {np.median(coverage):.3f}  "
        f"worst {coverage.min():.2f}  beyond 99.9% {beyond.mean():6.2%}  "
        f"RMSE {gmean(rmse + EXACT):.4f}  CRPS {gmean(score + EXACT):.4f}"
    )
