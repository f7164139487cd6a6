"""Which errors are those of outliers: the few that stand far from all others, and alone."""

from __future__ import annotations

import math

import numpy as np
from numpy import ndarray
from scipy.spatial import KDTree
from scipy.stats import binom, chi2

from skdgp._engine.screening.residuals import MOST_SHARE, NORMAL_MEDIAN

LEAST_ERROR = 0.5  # in y's spread
FLOOR = 0.01  # likewise, below which errors count as equal
LEAST_GAP = 4.0  # between the sizes of two errors that are next in rank
TAIL = 20  # errors that tell how heavy the tail is
NORMAL_REACH = 2.3  # stds; above errors as tame as normal ones, several runs need less of a gap
UNLIKELY = 6.0  # about minus the log chance of such a gap in that tail
NEIGHBORS = (1, 2, 4, 8)
SHARES = (0.3, 0.03, 0.003)  # of a suspect's error, that a neighbour's may echo
COINCIDENCE = 0.02
ONE_SIDED = 0.04  # the chance, for runs at random, of lying as far to one side
GROSS = 30.0  # an error, in y's spread, that the edge of the design does not excuse


def beyond_gap(errors: ndarray, variances: ndarray) -> ndarray:
    """The rows above the last gap in the errors' sizes that their tail cannot explain.

    In a tail that falls as a power, the log gap below the k-th greatest, times k, is exponential
    with the same mean for every k. So a heavy tail or a cliff, whose errors are graded, has no gap.
    """
    z = np.abs(errors) / np.sqrt(variances)
    unit = np.median(z) / NORMAL_MEDIAN
    sizes = np.hypot(np.abs(errors) / np.sqrt(unit**2 * variances + FLOOR**2), 1.0)
    n, order = len(sizes), np.argsort(-sizes, kind="stable")
    most, tail = max(round(MOST_SHARE * n), 1), min(TAIL, n // 2)
    gaps = -np.diff(np.log(sizes[order[: most + tail + 1]]))
    for k in np.flatnonzero(gaps[:most] > math.log(LEAST_GAP) / 2)[::-1] + 1:
        heaviness = np.mean(gaps[k : k + tail] * np.arange(1, tail + 1))
        gap, normal = gaps[k - 1], z[order[k:]].max() < unit * (NORMAL_REACH + math.log10(n) / 2)
        if gap * k ** (0.5 * normal) > math.log(LEAST_GAP) and gap * k**0.5 > UNLIKELY * heaviness:
            return np.sort(order[:k])
    return order[:0]


def alone(rows: ndarray, points: ndarray, errors: ndarray, variances: ndarray) -> ndarray:
    """Those of the rows whose neighbours do not echo them, as the flanks of a true peak would."""
    n, z = len(errors), np.abs(errors) / np.sqrt(variances)
    sizes = np.where(z * NORMAL_MEDIAN > 3 * np.median(z), np.abs(errors), 0.0)
    found = KDTree(points).query(points[rows], min(max(NEIGHBORS), n - 1) + 1)[1]
    order = (found == rows[:, None]).argsort(1, kind="stable")[:, :-1]
    near, ranked, chance = sizes[np.take_along_axis(found, order, 1)], np.sort(sizes), 1.0
    for least in np.outer(SHARES, np.abs(errors[rows])):
        rate = (n - ranked.searchsorted(least) - 1).clip(min=0) / (n - 1)
        for k in NEIGHBORS:
            echoes = (near[:, :k] >= least[:, None]).sum(1)
            chance = np.minimum(chance, binom.sf(echoes - 1, min(k, near.shape[1]), rate))
    return rows[chance > max(COINCIDENCE, 2.5 / n) / max(len(rows) / 3, 1)]


def scattered(rows: ndarray, X: ndarray, errors: ndarray, variances: ndarray) -> ndarray:
    """Without those of one sign if they lie to one side of the design, as beyond a cliff.

    That is no excuse where other runs make the prediction surer than most.
    """
    for sign in (-1, 1):
        own = rows[(sign * errors[rows] > 0) & (np.abs(errors[rows]) < GROSS)]
        if len(own) and X.shape[1] and variances[own].mean() >= np.median(variances):
            offset = (X[own].mean(0) - X.mean(0)) / X.std(0)
            if chi2.sf(len(own) * offset @ offset, X.shape[1]) < ONE_SIDED:
                rows = np.setdiff1d(rows, own)
    return rows
