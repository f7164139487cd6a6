"""Training the perceptrons that classify very many runs, by their cross-entropy."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
from numpy import ndarray
from scipy.special import expit, log_expit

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
RATE = 0.02
GAIN = 4.0  # multiplies the logit in training, so that it soon gets steep
ROUND = 100  # steps, whose batches come from one pool of runs
POOL_ROWS = 50_000
FIRST_SIZES = (0.1, 2.0)  # of the first units' inputs, at the start: for broad and thin regions
DECAY = 1.0  # of all weights over the whole training, as a log ratio at the full pace
EASY_SHARE = 0.15  # of a batch, which is drawn evenly, so that no run's weight is large
BLOCK_ROWS = 1024


def _slopes(second: ndarray, weights: ndarray, z: ndarray) -> ndarray:
    return (expit(GAIN * z) - second) * weights


def _batches(
    layers: Layers, X: ndarray, second: ndarray, rng: np.random.Generator
) -> tuple[ndarray, ndarray]:
    """Rows (steps, batch) and their weights, by importance sampling.

    Most runs lie far from the boundary, and have no gradient. Each is drawn by the root of its
    error, which leaves room for that to change within a round.
    """
    z = np.concatenate(
        [logits(layers, X[i : i + BLOCK_ROWS]) for i in range(0, len(X), BLOCK_ROWS)]
    )
    sizes = np.abs(expit(GAIN * z.astype(float)) - second) ** 0.5 + 1e-30
    shares = (1 - EASY_SHARE) * sizes / sizes.mean() + EASY_SHARE
    rows = rng.choice(len(X), (ROUND, BATCH_SIZE), p=shares / shares.sum())
    return rows, (1 / shares[rows]).astype(np.float32)


def _trained(problem: Problem, second: ndarray, metric: ndarray, fold: int) -> Layers:
    """Without the runs of one fold. Each round reads a new pool, so that all runs have a say."""
    rng, n = problem.rng("network", fold), problem.n_rows
    layers = started([len(metric), *WIDTHS, 1], rng)
    slopes = np.append(metric / np.sqrt(np.mean(metric**2)), len(metric) ** 0.5 / 2)
    layers[0] *= np.outer(np.geomspace(*FIRST_SIZES, WIDTHS[0]), slopes)
    states = [Soap(layer) for layer in layers]
    steps = math.ceil(problem.budget.network_steps * (n / 100_000) ** 0.5)
    for step in range(steps):
        if step % ROUND == 0:
            pool = subset(rng, n, POOL_ROWS)
            X = problem.runs.X[pool]
            seen = fold_of(X, FOLDS) != fold
            seen |= not seen.any()
            X, sides = X[seen].astype(np.float32), second[pool[seen]].astype(np.float32)
            batches = zip(*_batches(layers, X, sides, rng), strict=True)
            progress.reached((fold + step / steps) / FOLDS)
        (rows, weights), size = next(batches), pace(step, steps)
        found = gradients(layers, X[rows].T, partial(_slopes, sides[rows], weights))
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
    rows = subset(problem.rng("temperature"), problem.n_rows, POOL_ROWS)
    X, factors = problem.runs.X[rows], GAIN * np.geomspace(0.05, 2, 60)
    box = np.array([X.min(0), X.max(0)])
    margins = NetworkClassifier(gp, networks, box, metric).left_out_logits(X)
    margins *= np.where(second[rows], 1, -1)
    best = max(factors, key=lambda factor: log_expit(factor * margins).sum())
    return NetworkClassifier(gp, [[*own[:-1], best * own[-1]] for own in networks], box, metric)
