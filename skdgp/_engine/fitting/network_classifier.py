"""Training the perceptrons that classify very many runs, by their cross-entropy."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
from numpy import ndarray
from scipy.special import expit, log_expit

from skdgp._engine.backend.arrays import NUMPY
from skdgp._engine.backend.randomness import subset
from skdgp._engine.fitting.perceptron import Soap, gradients, pace, started
from skdgp._engine.perceptron import Layers
from skdgp._engine.posteriors.base import Posterior
from skdgp._engine.posteriors.classifier import NetworkClassifier, fold_of, logits
from skdgp._engine.training import progress
from skdgp._engine.training.problem import Problem

FOLDS = 4
WIDTHS = (48, 48, 48)
BATCH_SIZE = 256
RATE = 0.007
GAIN = 4.0  # multiplies the logit in training, so that it soon gets steep
FIRST_ROUND = 100  # steps from one pool of runs. Later rounds are longer, until it holds them all
POOL_ROWS = 500  # for each step
TUNING_ROWS = 50_000  # on which the logits are scaled
FIRST_SIZES = (0.1, 2.0)  # of the first units' inputs, at the start: for broad and thin regions
DECAY = 1.5  # of all weights over the whole training, as a log ratio at the full pace
EASY_SHARE = 0.1  # of a batch, which is drawn evenly, so that no run's weight is large
BLOCK_ROWS = 1024
READ_STEPS = 25  # whose runs are read at once


def _slopes(second: ndarray, weights: ndarray, z: ndarray) -> ndarray:
    return (expit(GAIN * z) - second) * weights


def _batches(
    problem: Problem,
    second: ndarray,
    layers: Layers,
    fold: int,
    steps: int,
    rng: np.random.Generator,
) -> Iterator[tuple[ndarray, ndarray, ndarray]]:
    """The inputs, sides and weights of each step, by importance sampling from a pool of runs.

    Most runs lie far from the boundary, and have no gradient. Each is drawn in proportion to
    its error at the start of the round.
    """
    pool, sizes, seen = subset(rng, problem.n_rows, POOL_ROWS * steps), [], []
    for rows in NUMPY.blocks(pool, BLOCK_ROWS):
        X = problem.runs.X[rows]
        chances = expit(GAIN * logits(layers, X.astype(np.float32)).astype(float))
        sizes.append(np.abs(chances - second[rows]).astype(np.float32) + 1e-20)
        seen.append(fold_of(X, FOLDS) != fold)
    shares, kept = np.concatenate(sizes), np.concatenate(seen)
    if kept.any():
        pool, shares = pool[kept], shares[kept]
    shares = (1 - EASY_SHARE) * shares / shares.mean() + EASY_SHARE
    ends = shares.cumsum(dtype=float)
    for _ in range(0, steps, READ_STEPS):
        own = ends.searchsorted(ends[-1] * np.sort(rng.random(READ_STEPS * BATCH_SIZE)))
        X, sides = (a[pool[own]].astype(np.float32) for a in (problem.runs.X, second))
        for batch in rng.permutation(len(own)).reshape(READ_STEPS, -1):
            yield X[batch], sides[batch], 1 / shares[own[batch]]


def _trained(problem: Problem, second: ndarray, metric: ndarray, fold: int) -> Layers:
    """Without the runs of one fold."""
    rng, n = problem.rng("network", fold), problem.n_rows
    layers = started([len(metric), *WIDTHS, 1], rng)
    slopes = np.append(metric / np.sqrt(np.mean(metric**2)), len(metric) ** 0.5 / 2)
    layers[0] *= np.outer(np.geomspace(*FIRST_SIZES, WIDTHS[0]), slopes)
    states = [Soap(layer) for layer in layers]
    steps = math.ceil(problem.budget.network_steps * max(n / 100_000, 1) ** 0.4)
    end = 0
    for step in range(steps):
        if step == end:
            length = max(FIRST_ROUND, min(step // 3, n // POOL_ROWS))
            batches, end = _batches(problem, second, layers, fold, length, rng), step + length
            progress.reached((fold + step / steps) / FOLDS)
        (X, sides, weights), size = next(batches), pace(step, steps)
        found = gradients(layers, X.T, partial(_slopes, sides, weights))
        for layer, state, G in zip(layers, states, found, strict=True):
            layer -= RATE * size * state.direction(G)
            layer[:, :-1] *= math.exp(-DECAY * size / steps)
        # The group lasso, as in automatic relevance determination: idle inputs fade away.
        norms = np.linalg.norm(layers[0][:, :-1], axis=0) + 1e-9
        layers[0][:, :-1] *= 1 - np.minimum(DECAY * size / steps * norms.max() / norms, 0.03)
    return [layer.astype(float) for layer in layers]


def fit_networks(
    problem: Problem, second: ndarray, gp: Posterior, metric: ndarray
) -> NetworkClassifier:
    """The logits are then scaled to suit the runs that each network did not see."""
    networks = [_trained(problem, second, metric, fold) for fold in range(FOLDS)]
    rows = subset(problem.rng("temperature"), problem.n_rows, TUNING_ROWS)
    X, factors = problem.runs.X[rows], GAIN * np.geomspace(0.05, 2, 60)
    box = np.array([X.min(0), X.max(0)])
    margins = NetworkClassifier(gp, networks, box, metric).left_out_logits(X)
    margins *= np.where(second[rows], 1, -1)
    best = max(factors, key=lambda factor: log_expit(factor * margins).sum())
    return NetworkClassifier(gp, [[*own[:-1], best * own[-1]] for own in networks], box, metric)
