"""Signs of chance in the runs: replicates, counts, ties and modes."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy.spatial import KDTree
from scipy.special import betaln

from skdgp._engine import policy
from skdgp._engine.backend.arrays import LazyArray
from skdgp._engine.fitting.expectation_propagation import fit_sites
from skdgp._engine.posteriors.noise_shapes import Counts
from skdgp._engine.runs import Dataset
from skdgp._engine.selection.boundary import boundary_kernels
from skdgp._engine.selection.jumps import gap
from skdgp._engine.selection.pilot import pilot, spread_rows
from skdgp._engine.solvers.cholesky import log_normal
from skdgp._engine.training.problem import Problem

BLOCK_ROWS = 2**16
MIXER = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio
OFF_LATTICE = 1e-4  # of a step, by which single precision may miss it
FINEST = 1e-4  # of y's range: on a finer lattice y is as good as continuous
MOST_TRIALS = 200
ROUNDS = 3  # of moving each run to its likelier mode
CLASSIFIER_ROUNDS = 4
N_TREES = 30


def settings_of(X: LazyArray) -> tuple[ndarray, ndarray]:
    """The first run at each distinct setting, in order, and each run's setting. By a hash."""
    keys = np.zeros(len(X), dtype=np.uint64)
    for start in range(0, len(X), BLOCK_ROWS):
        own = keys[start : start + BLOCK_ROWS]
        for column in (X[start : start + BLOCK_ROWS] + 0.0).view(np.uint64).T:
            own ^= column ^ (column >> np.uint64(32))
            own *= MIXER
            own ^= own >> np.uint64(29)
    _, first, places = np.unique(keys, return_index=True, return_inverse=True)
    return np.sort(first), first.argsort().argsort()[places]


def lattice_step(y: ndarray) -> float:
    """The least gap between values, if all gaps are multiples of it, and else 0."""
    values = np.unique(y)
    if len(values) < 2 or (least := np.diff(values).min()) < FINEST * np.ptp(values):
        return 0.0
    step = np.ptp(values) / round(np.ptp(values) / least)
    k = (values - values[0]) / step
    return float(step) if np.abs(k - k.round()).max() < OFF_LATTICE * max(1, k[-1] / 100) else 0.0


def count_shapes(y: ndarray, origin: float) -> list[Counts]:
    """If y counts steps from the user's 0: without a bound, and up to a value that runs share."""
    if not (step := lattice_step(y)):
        return []
    least = (y.min() - origin) / step
    if not -0.5 < least < 1 / FINEST or abs(least - round(least)) > OFF_LATTICE * max(1, least):
        return []
    most = round(float(y.max() - origin) / step)
    # Jeffreys's prior gives a count that was never seen half a run.
    shapes = [Counts(float(y.min() - round(least) * step), step, 0.5 / len(y))]
    if most <= MOST_TRIALS and np.sum(y == y.max()) >= policy.GATE.fewest_runs:
        shapes.append(replace(shapes[0], trials=most))
    return shapes


def tied(y: ndarray, least_share: float) -> ndarray | None:
    """A mask of the runs at the commonest value, if they are many but not all."""
    values, counts = np.unique(y, return_counts=True)
    many = max(policy.GATE.fewest_runs, least_share * len(y)) <= counts.max() < len(y)
    return y == values[counts.argmax()] if many else None


def is_ordinary_count(y: ndarray, ties: ndarray) -> bool:
    """Whether y is on a lattice, and runs one step from the ties are not rare."""
    beside = np.sum(np.abs(y[~ties] - y[ties][0]) < 1.5 * lattice_step(y))
    return bool(beside >= max(2, policy.CHANCE.next_count * ties.sum()))


def is_noisy(noise: float | ndarray, latent: ndarray) -> bool:
    share = np.median(noise / (noise + latent + 1e-300))
    return bool(np.mean(noise) > policy.CHANCE.least_noise and share > policy.CHANCE.noise_share)


def _contradicted(settings: ndarray, second: ndarray) -> bool:
    """Whether replicates fall on both sides, in two settings or more."""
    shares = np.bincount(settings, second) / np.bincount(settings).clip(min=1)
    return bool(np.sum((shares > 0) & (shares < 1)) > 1)


def _are_predictable(X: ndarray, labels: ndarray) -> bool:
    """By the out-of-bag error of randomised trees, which can follow an intricate boundary."""
    from sklearn.ensemble import ExtraTreesClassifier  # which is slow to import, and seldom needed

    trees = ExtraTreesClassifier(N_TREES, max_features=0.5, bootstrap=True, random_state=0)
    votes = np.zeros(len(X))
    for tree, seen in zip(trees.fit(X, labels), trees.estimators_samples_, strict=True):
        unseen = np.isin(np.arange(len(X)), seen, invert=True)
        votes += unseen * (2 * tree.predict(X) - 1)
    rarer = min(labels.mean(), 1 - labels.mean())
    return bool(np.mean((votes > 0) != labels) < policy.CHANCE.mixed * rarer)


def is_by_chance(problem: Problem, table: Dataset, second: ndarray, *, noisy: bool) -> bool:
    """Whether no boundary parts these labels: by replicates, or by the classifiers' evidence."""
    first, settings = settings_of(table.X)
    if _contradicted(settings, second):
        return True
    if len(first) < (1 - policy.CHANCE.replicated) * len(settings):
        return False
    rows = spread_rows(first)
    X, labels = table.X[rows], second[rows]
    X, rate = problem.embedding(X) if problem.embedding else X, labels.mean()
    differing = np.mean(labels != labels[KDTree(X).query(X, 2)[1][:, 1]])
    if not differing or (not noisy and differing < policy.CHANCE.mixed * 2 * rate * (1 - rate)):
        return False
    # A GP of a few of the runs takes such a boundary for noise.
    if _are_predictable(table.X[first], second[first]):
        return False
    kernels, signs = boundary_kernels(X.shape[1]), np.where(labels, 1, -1)

    def evidence(kernel: int, log_noise: float) -> float:
        start = replace(kernels[kernel], log_noise=log_noise)
        return fit_sites(start, X, signs, CLASSIFIER_ROUNDS).evidence

    one_rate = float(betaln(labels.sum() + 1, (~labels).sum() + 1))
    gain = policy.CHANCE.noisy_gain if noisy else policy.CHANCE.exact_gain
    goal = max(one_rate, evidence(2, 0.0)) - gain
    return all(evidence(kernel, -16.0) < goal for kernel in range(min(len(kernels), 3)))


def _two_means(values: ndarray) -> ndarray:
    """The cut that leaves the least variance within its sides, as in Otsu's method."""
    ordered, n = np.sort(values - values.mean()), len(values)
    below = np.arange(1, n)
    between = ordered.cumsum()[:-1] ** 2 / (below * (n - below))
    return values - values.mean() > ordered[between.argmax()]


class Modes(NamedTuple):
    second: ndarray  # a mask of the runs in one
    separation: float  # in stds of the left-out errors
    log_densities: ndarray  # (2, n), of each run in each mode, left out, and with the mode's share
    noisy: bool  # whether either is

    @property
    def score(self) -> float:
        return float(np.logaddexp(*self.log_densities).sum())

    @property
    def likelier(self) -> ndarray:
        return self.log_densities[1] > self.log_densities[0]


def _modes(problem: Problem, table: Dataset, rows: ndarray, second: ndarray) -> Modes:
    """With a pilot for each, on these rows, whose modes are given."""
    floor = lattice_step(table.y) ** 2 / math.tau + 1e-12
    sides, means, squares, densities, noisy = (rows[~second], rows[second]), [], [], [], False
    for own in sides:
        mean, latent, noise = pilot(table, problem.levels, own)
        errors, variance = (table.y - mean) ** 2, latent + noise + floor
        share = math.log(len(own) / len(rows))
        densities.append(share + log_normal(errors / variance, np.log(variance)))
        means.append(mean)
        squares.append(errors[own].mean() + floor)
        noisy |= is_noisy(noise, latent[own])
    distance = min(np.median(np.abs(means[1] - means[0])[own]) for own in sides)
    return Modes(second, distance / math.sqrt(np.mean(squares)), np.array(densities), noisy)


def _parted(problem: Problem, table: Dataset, second: ndarray) -> Modes | None:
    """By classification EM."""
    for _ in range(ROUNDS):
        if min(second.sum(), (~second).sum()) < policy.GATE.fewest_runs:
            return None
        modes = _modes(problem, table, np.arange(len(second)), second)
        settled = np.array_equal(second := modes.likelier, modes.second)
        if settled or modes.separation < policy.CHANCE.hopeful_separation:
            break
    return modes if modes.separation > policy.CHANCE.separation else None


def find_modes(problem: Problem, errors: ndarray, rows: ndarray, goal: float) -> ndarray | None:
    """Each run's mode, if two lie apart, chance decides, and their log score beats ``goal``.

    That score and the ``errors`` of one model for all runs are at these rows.
    """
    table, starts = problem.dataset(rows), [_two_means(errors)]
    if (ties := tied(table.y, 0.0)) is not None and not is_ordinary_count(table.y, ties):
        starts.append(~ties)
    if cut := gap(table.y):
        starts.append(cut(table.y))
    distinct = {(own ^ own[0]).tobytes(): own for own in starts}.values()
    found = filter(None, (_parted(problem, table, own) for own in distinct))
    best = max(found, key=lambda own: own.score, default=None)
    if best is None or best.score < goal + policy.CHANCE.mode_cost:
        return None
    if not is_by_chance(problem, table, best.second, noisy=best.noisy):
        return None
    if len(rows) == problem.n_rows:
        return best.second
    return _modes(problem, problem.dataset(), rows, best.second).likelier
