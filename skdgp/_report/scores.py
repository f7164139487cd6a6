"""The scores of one target, or of a whole field, on held-out runs."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from scipy.stats import beta

from skdgp._report.policy import COVERAGE, LEVELS, VERDICT
from skdgp._report.refits import HeldOut
from skdgp.metrics import crps


@dataclass(frozen=True)
class Score:
    """Sizes are in the output's units. A field's values are pooled, each about its output's mean.

    Failed runs and discounted values do not count. With no runs, all numbers are NaN.
    """

    name: str
    columns: slice  # among the outputs
    n_runs: int = 0
    n_settings: int = 0
    rmse: float = math.nan
    spread: float = math.nan  # the std of the runs
    median_error: float = math.nan
    median_spread: float = math.nan  # the median error of predicting the runs' median
    gain: float = math.nan  # on guessing the mean, in squared error, over its standard error
    crps: float = math.nan
    coverages: tuple[float, ...] = (math.nan,) * len(LEVELS)
    effective_runs: tuple[float, ...] = ()  # independent ones, that would tell as much of each
    noise: float = math.nan  # its std, as the refits have it
    measured_noise: float = math.nan  # as it was given, or as replicates show it
    worst_share: float = math.nan  # of the squared error, that one run has
    n_discounted: int = 0
    rmse_with_discounted: float = math.nan

    @property
    def relative_error(self) -> float:
        return self.rmse / self.spread if self.spread > 0 else math.nan

    @property
    def r2(self) -> float:
        return 1 - self.relative_error * self.relative_error

    @property
    def coverage(self) -> float:
        return self.coverages[LEVELS.index(COVERAGE)]

    def coverage_range(self, level: float = COVERAGE) -> tuple[float, float]:
        """Clopper and Pearson's interval for the true coverage at one of ``LEVELS``."""
        share, n = self.coverages[LEVELS.index(level)], self.effective_runs[LEVELS.index(level)]
        inside, outside = n * share, n * (1 - share)
        tail = (1 - VERDICT.confidence) / 2
        return (
            float(beta.ppf(tail, inside, outside + 1)) if inside else 0.0,
            float(beta.isf(tail, inside + 1, outside)) if outside else 1.0,
        )


def rms(values: ndarray, axis: int | None = None) -> ndarray:
    """The root mean square of those that are not NaN, in any units without overflow."""
    known, sizes = ~np.isnan(values), np.abs(np.nan_to_num(values))
    unit = sizes.max(initial=0) or 1.0
    with np.errstate(invalid="ignore"):
        return np.asarray(unit * np.sqrt(np.sum((sizes / unit) ** 2, axis) / known.sum(axis)))


def deviations(Y: ndarray) -> ndarray:
    """From the mean of each output's known values. Those of a constant are exactly 0."""
    Y = Y - np.fmax.reduce(Y, 0, initial=np.nan)
    return np.asarray(Y - np.nansum(Y, 0) / np.maximum(np.sum(~np.isnan(Y), 0), 1))


def effective_runs(inside: ndarray, counts: ndarray) -> float:
    """From each setting's values inside their intervals, and its values in all.

    Replicates, and the outputs of a field, tend to miss together. So they count as the number of
    independent runs whose coverage would scatter as much (Kish's effective sample size).
    """
    n, total = len(counts), counts.sum()
    share = inside.sum() / total
    variance = np.sum((inside - share * counts) ** 2) / total**2 * n / max(n - 1, 1)
    return float(np.clip(share * (1 - share) / variance, n, total)) if variance > 0 else float(n)


def _replicate_noise(Y: ndarray, setting: ndarray) -> float:
    """The pooled std within settings, or 0 if too few runs repeat one."""
    sums, counts = np.zeros((2, setting.max() + 1, Y.shape[1]))
    np.add.at(sums, setting, np.nan_to_num(Y))
    np.add.at(counts, setting, ~np.isnan(Y))
    if len(Y) - len(sums) < VERDICT.fewest_repeats:
        return 0.0
    freedom = max(np.maximum(counts - 1, 0).sum(), 1)
    return float(rms(Y - (sums / counts.clip(1))[setting]) * np.sqrt(counts.sum() / freedom))


def scored(name: str, columns: slice, Y: ndarray, discounted: ndarray, held: HeldOut) -> Score:
    """Y and the mask ``discounted`` have all runs and all outputs."""
    Y, discounted, mean = (
        Y[held.rows, columns],
        discounted[held.rows, columns],
        held.mean[:, columns],
    )
    with_discounted = float(rms(Y - mean))
    Y = np.where(discounted | np.isnan(mean), np.nan, Y)
    used = ~np.isnan(Y)
    if not (runs := used.any(1)).any():
        return Score(name, columns)
    setting = np.unique(held.setting[runs], return_inverse=True)[1]
    errors, misses, present = Y - mean, held.misses[:, columns], Y[:, used.any(0)]
    counts, *inside = (
        np.bincount(setting, np.sum(used & (misses <= k), 1)[runs])
        for k in (len(LEVELS), *range(len(LEVELS)))
    )
    rmse, known = float(rms(errors)), float(rms(held.known_noise[:, columns][used]))
    squares, guesses = (np.nansum((own / (rmse or 1.0)) ** 2, 1) for own in (errors, deviations(Y)))
    gains = np.bincount(setting, (guesses - squares)[runs])
    return Score(
        name,
        columns,
        n_runs=int(runs.sum()),
        n_settings=int(setting.max()) + 1,
        rmse=rmse,
        spread=float(rms(deviations(Y))),
        median_error=float(np.median(np.abs(errors[used]))),
        median_spread=float(np.nanmedian(np.abs(present - np.nanmedian(present, 0)))),
        gain=float(gains.sum() / rms(gains) / np.sqrt(len(gains))) if gains.any() else 0.0,
        crps=crps(Y[used], mean[used], held.std[:, columns][used]),
        coverages=tuple(float(own.sum() / counts.sum()) for own in inside),
        effective_runs=tuple(effective_runs(own, counts) for own in inside),
        noise=float(rms(held.noise[:, columns][used])),
        measured_noise=max(known, _replicate_noise(Y[runs], setting)),
        worst_share=float(squares.max() / used.sum()),
        n_discounted=int(discounted.any(1).sum()),
        rmse_with_discounted=with_discounted,
    )
