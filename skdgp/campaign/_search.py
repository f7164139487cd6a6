"""Searches of the unit cube: for a score's greatest value, and for where it exceeds a level."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy import ndarray
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

from skdgp._questions.importance import EDGE
from skdgp.campaign._policy import SEARCH

Score = Callable[[ndarray], ndarray]

BARRED = 1e12  # off a score, which leaves a point to be chosen only if there is no other


def sobol(n: int, d: int, rng: np.random.Generator) -> ndarray:
    """The first n points of a scrambled Sobol sequence."""
    return np.asarray(qmc.Sobol(d, seed=rng).random_base2((n - 1).bit_length())[:n])


def _steps(shape: tuple[int, ...], ends: tuple[float, float], rng: np.random.Generator) -> ndarray:
    """One size for each row, even in the logarithm. Half of the rows move only some inputs."""
    sizes = np.exp(rng.uniform(np.log(ends[0]), np.log(ends[1]), (shape[0], 1)))
    draws, shares = rng.random(shape), rng.uniform(0, 2, (shape[0], 1))
    return np.asarray(sizes * (draws <= np.maximum(shares, draws.min(1, keepdims=True))))


def _moved(points: ndarray, ends: tuple[float, float], rng: np.random.Generator) -> ndarray:
    """At all distances. Now and then an input is drawn afresh, which may change a level."""
    moved = points + _steps(points.shape, ends, rng) * rng.standard_normal(points.shape)
    fresh = rng.random(points.shape) < 0.1 / points.shape[1]
    return np.where(fresh, rng.random(points.shape), moved)


def greatest(
    score: Score, leaders: ndarray, box: ndarray, rng: np.random.Generator
) -> tuple[ndarray, ndarray]:
    """Points and their scores, the best first.

    It starts all over the box and around the ``leaders``. Random moves then climb from the best
    points, and half of them follow the differences between those, as in differential evolution.
    """
    rule, d = SEARCH, box.shape[1]
    nearby = _moved(
        leaders[(len(leaders) * rng.random(rule.nearby) ** 2).astype(int)], rule.steps, rng
    )
    spread = sobol(rule.spread, d, rng)
    points, scores = np.zeros((0, d)), np.zeros(0)
    new = np.vstack([spread, nearby])
    for _ in range(rule.rounds + 1):
        new = new.clip(*box)
        points, scores = np.vstack([points, new]), np.append(scores, score(new))
        order = np.argsort(-scores, kind="stable")
        points, scores, half = points[order], scores[order], rule.moves // 2
        a, b, c = points[(rule.parents * rng.random((3, half)) ** [[2], [1], [1]]).astype(int)]
        reach = abs(a - b).max(1, keepdims=True).clip(*rule.steps)
        climbed = a + reach * _steps(a.shape, (0.02, 1.0), rng) * rng.standard_normal(a.shape)
        new = np.vstack([climbed, a + rng.uniform(0, 1, (half, 1)) * (b - c)])
    return points, scores


def exceeding(
    score: Score, enough: float, d: int, rng: np.random.Generator
) -> tuple[ndarray, ndarray]:
    """A sample of the region where the score is ``enough``, with its scores, by subset simulation.

    Each level keeps the best points, and breeds from them by Crank–Nicolson moves, which leave the
    uniform distribution as it is (Au and Beck 2001). If the last level has not reached the region,
    the sample is of that level.
    """
    rule = SEARCH
    points = sobol(rule.particles, d, rng)
    scores = score(points)
    for depth in range(rule.levels + 1):
        level = min(enough, np.quantile(scores, 1 - rule.kept, method="higher"))
        points, scores = points[scores >= level], scores[scores >= level]
        if level == enough or depth == rule.levels:
            break
        parents = rng.integers(len(points), size=rule.particles // 2)
        z = ndtri(points[parents].clip(EDGE, 1 - EDGE))
        step = _steps(z.shape, (0.1 * rule.kept ** (depth / 2), 1.0), rng)
        moved = ndtr(np.sqrt(1 - step**2) * z + step * rng.standard_normal(z.shape))
        accepted = (found := score(moved)) >= level
        points = np.vstack([points, np.where(accepted[:, None], moved, points[parents])])
        scores = np.append(scores, np.where(accepted, found, scores[parents]))
    return points, scores
