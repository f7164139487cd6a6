"""Finding outliers: scale y robustly, fit a robust GP, and test its left-out errors.

``_tested`` is the whole order of the tests. Their thresholds are in ``policy``.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy import ndarray

from skdgp._engine.backend.randomness import subset
from skdgp._engine.outliers import policy, rules
from skdgp._engine.outliers.residuals import left_out_errors, robust_fit, robust_stds
from skdgp._engine.outliers.scaler import RobustScaler
from skdgp._engine.posteriors.stationary import StationaryPosterior
from skdgp._engine.runs import Dataset
from skdgp._engine.selection.categories import stratified_subset
from skdgp._engine.training.problem import Problem

SAMPLE_ROWS = 300  # that the GP is fitted to
REFERENCE_ROWS = 20_000  # a random sample that stands for all runs in the tests
SEARCHED_ROWS = 250_000  # a larger sample that is predicted, beside the runs with an extreme y
EXTREME_SHARE = 0.002  # at either end; not 0, or one outlier in the reference would hide the rest
WORST_ROWS = 200  # with the greatest errors, at least, that are tested beside it
BLOCK_ROWS = 2**12


def _tested(
    gp: StationaryPosterior,
    table: Dataset,
    left_out: ndarray,
    slips: ndarray,
    zero: float,
) -> ndarray:
    """The outliers among the table's rows. ``zero`` is where the user's y is 0."""
    rule, y, (errors, variances) = policy.OUTLIERS, table.y, left_out
    sizes, levels = np.abs(errors), [own.column for own in gp.kernel.levels]
    points, relevant = _geometry(gp, table.X, levels)
    # 1. Suspects lie beyond a gap that the tail of the other errors cannot explain.
    rows = rules.beyond_gap(errors, variances)
    # 2. The error must matter, and exceed the run's known noise.
    least = np.maximum(rule.noise_z * np.sqrt(table.known_noise[rows]), rule.least_error)
    if not len(rows := rows[sizes[rows] > least]):
        return rows
    # 3. True features are cleared: a region at the edge, a peak with flanks, a side of a cliff.
    found = rules.scattered(rows, np.delete(table.X, levels, 1), relevant, errors, variances)
    found = np.intersect1d(found, rules.isolated(rows, points, errors, variances))
    found = np.intersect1d(found, rules.unmatched(rows, points, y, errors))
    # 4. So is what few runs may have missed, in the whole design or in a level.
    for codes in table.X[:, levels].T if levels else [np.zeros(len(y))]:
        found = np.intersect1d(found, rules.beyond_reach(rows, codes.astype(int), y, errors))
    # 5. Among noisy runs, chance may be the cause.
    if gp.kernel.noise > max(rule.least_noise, np.median(variances - table.known_noise) / 2):
        stds = robust_stds(errors, variances)
        found = np.intersect1d(found, rules.beyond_chance(rows, y, errors, stds, zero))
    # 6. A slipped decimal point is an outlier wherever it lies.
    return np.union1d(rules.beyond_cleared(found, rows, sizes), rows[slips[rows]])


def _geometry(gp: StationaryPosterior, X: ndarray, levels: list[int]) -> tuple[ndarray, ndarray]:
    """X in units of the shortest length scale, and a mask of the numeric inputs that matter."""
    least, relevance = policy.OUTLIERS.least_relevance, gp.kernel.inverse_scales(X.shape[1])
    relevance[levels] = 0
    relevance /= relevance.max() or 1.0
    relevant = np.delete((relevance > least) & (X.std(0) > 0), levels)
    relevance[levels] = rules.LEVEL_DISTANCE
    return X * relevance.clip(min=least), relevant


def _searched(problem: Problem, scaler: RobustScaler, sound: ndarray) -> Iterator[ndarray]:
    """Blocks of rows: a random sample, and those whose scaled y is extreme among ``sound`` ones."""
    n, rng = len(problem.runs), problem.rng("searched")
    low, high = np.quantile(sound, [EXTREME_SHARE, 1 - EXTREME_SHARE])
    waiting = np.zeros(0, dtype=int)
    for start in range(0, n, BLOCK_ROWS):
        y = scaler(problem.runs.y[start : start + BLOCK_ROWS])
        taken = (rng.random(len(y)) < SEARCHED_ROWS / n) | (y < low) | (y > high)
        waiting = np.append(waiting, start + np.flatnonzero(taken))
        if len(waiting) >= BLOCK_ROWS or (len(waiting) and start + BLOCK_ROWS >= n):
            yield waiting
            waiting = waiting[:0]


def _shortlist(
    problem: Problem, scaler: RobustScaler, gp: StationaryPosterior, reference: ndarray
) -> ndarray:
    """Of too many runs to hold: the worst, and enough others for those to be a small share."""
    n, table = len(problem.runs), scaler.dataset(problem.runs, reference)
    errors = table.y - gp.predict(table.X, variance=False).mean
    suspects = rules.beyond_gap(errors, np.ones_like(errors))
    usual = np.abs(np.delete(errors, suspects)).max()
    rows, sizes = reference[:0], errors[:0]
    for block in _searched(problem, scaler, np.delete(table.y, suspects)):
        X, y = problem.runs.X[block], problem.runs.y[block]
        rows = np.append(rows, block)
        sizes = np.append(sizes, np.abs(scaler(y) - gp.predict(X, variance=False).mean))
        keep = sizes >= min(usual, np.partition(sizes, -WORST_ROWS)[-WORST_ROWS])
        rows, sizes = rows[keep], sizes[keep]
    size = max(REFERENCE_ROWS, round(np.sum(sizes > 2 * usual) / policy.OUTLIERS.most_share))
    return np.union1d(rows, subset(problem.rng("crowd"), n, size))


def find_outliers(problem: Problem) -> ndarray:
    """The rows of outliers, for y and known noise in any units."""
    runs = problem.runs
    rows = subset(problem.rng("crowd"), len(runs), REFERENCE_ROWS)
    if len(rows) < policy.OUTLIERS.fewest_runs or not (scaler := RobustScaler.of(runs.y[rows])):
        return rows[:0]
    sample = stratified_subset(problem, "screening", SAMPLE_ROWS)
    gp, kept = robust_fit(scaler.dataset(runs, sample), problem.levels)
    if len(rows) < len(runs):
        rows = np.union1d(sample, _shortlist(problem, scaler, gp, rows))
    table, kept = scaler.dataset(runs, rows), rows.searchsorted(sample[kept])
    errors, variances = left_out = left_out_errors(gp, table, kept, BLOCK_ROWS)
    slips = scaler.decimal_slips(runs.y[rows], table.y - errors, robust_stds(errors, variances))
    return rows[_tested(gp, table, left_out, slips, float(scaler(np.zeros(1))[0]))]


def may_have_outliers(y: ndarray, rows: slice, predicted: ndarray) -> bool:
    """Whether any of these rows misses its prediction by half the least error of an outlier."""
    if (scaler := RobustScaler.of(y)) is None:
        return True
    return bool(np.abs(scaler(y[rows]) - scaler(predicted)).max() > policy.OUTLIERS.least_error / 2)
