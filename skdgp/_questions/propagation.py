"""The distribution of an emulator's outputs under a prior, far into both tails.

Scrambled Sobol points give the bulk. Importance sampling then adds points in the tails, a decade
of probability at a time, as in the cross-entropy method. The result is each output's quantile
function on a grid of normal scores, inside a band.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy import ndarray
from scipy import stats
from scipy.special import ndtr, ndtri

from skdgp._engine.fields.basis import column_blocks
from skdgp._predictive import noise_option
from skdgp._questions import advice
from skdgp._questions.emulator import COVERAGE, N_SCRAMBLES, Emulator, Outputs
from skdgp._questions.importance import Pool, Proposal, flattened, sobol
from skdgp._questions.mixture import Mixture, log_sum
from skdgp._questions.priors import Prior
from skdgp._questions.tied import Draws

RAREST = 1e-8  # the least chance on the grid
BULK_POINTS, TAIL_POINTS, GRID_POINTS = 16_384, 6144, 2048
MOST_CELLS = 2**22  # of a table's rows times the outputs
MANY_OUTPUTS = 256  # beyond which the sizes above shrink, to an eighth at the least
DRAWN_ROWS, N_DRAWS = 512, 200
STEERING = 32  # outputs, evenly spread, whose tails the points follow
CRITICAL = float(ndtri((1 + COVERAGE) / 2))


@dataclass(frozen=True)
class TailPolicy:
    """These decide how wide the sampling's interval is."""

    # Of the tails at which the batches aim. Each leaves about a tenth of its points in the next.
    chances: tuple[float, ...] = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6)
    least_points: int = 100  # in a tail, which is widened until it has so many
    # The std of one batch of normal scores. It finds a region that only matters far out.
    spread: float = 2.5


TAILS = TailPolicy()


def _bulk(prior: Prior, size: int, most: int, rng: np.random.Generator) -> tuple[ndarray, ndarray]:
    """Points of the cube, and the independent group of each. No two groups share a table's row."""
    if (table := prior.table) is not None:
        places = np.arange(min(len(table), most))
        return (places[:, None] + 0.5) / len(table), places
    cubes = [sobol(size // N_SCRAMBLES, prior.width, rng) for _ in range(N_SCRAMBLES)]
    for i, cube in enumerate(cubes):
        for own, u in prior.parts(cube):
            if isinstance(own, Draws):
                u[:] = (u + i) / N_SCRAMBLES
    return np.vstack(cubes), np.arange(size) // len(cubes[0])


def _tails(values: ndarray, log_weights: ndarray, chance: float) -> ndarray:
    """Log weights that give each tail of each output the same share."""
    total = np.full(len(values), -np.inf)
    for column in values.T:
        order = column.argsort()
        for rows in (order, order[::-1]):
            count = max(np.exp(log_weights[rows]).cumsum().searchsorted(chance), TAILS.least_points)
            rows = rows[:count][column[rows[:count]] != column[rows[count]]]  # not on a plateau
            if len(rows):
                own = flattened(log_weights[rows])
                total[rows] = np.logaddexp(total[rows], own - log_sum(own))
    return total


def _widened(proposal: Proposal) -> Proposal:
    """With a copy of each component that is nowhere narrower than the prior.

    A tail that opens outwards needs those, and one about a peak needs the fitted ones.
    """
    own = proposal.levelled().mixture
    sizes, axes = np.linalg.eigh(own.roots @ own.roots.swapaxes(1, 2))
    roots = np.linalg.cholesky((axes * sizes.clip(min=1)[:, None]) @ axes.swapaxes(1, 2))
    pairs = (own.weights / 2,) * 2, (own.means,) * 2, (own.roots, roots), (own.chances,) * 2
    return replace(proposal, mixture=Mixture(*map(np.concatenate, pairs)))


class _Sample:
    """Weighted rows of inputs, which begin with the bulk, and the emulator's mean at them."""

    def __init__(self, emulator: Emulator, thinning: int, rng: np.random.Generator) -> None:
        prior, p = emulator.prior, len(emulator.varying)
        size = BULK_POINTS // thinning
        cube, self.groups = _bulk(prior, size, max(MOST_CELLS // p, size), rng)
        self.emulator, self.pool, self.batches = emulator, Pool(cube), list[Outputs]()
        tables = [len(own.rows) for own in prior.tied.values() if isinstance(own, Draws)]
        self.n_draws = min([len(cube), *tables]) if tables else None
        self._evaluate(cube)
        if not tables:  # which know nothing of chances below one in their length
            self._add_tails(TAIL_POINTS // thinning, rng)

    def _evaluate(self, cube: ndarray) -> None:
        self.batches.append(self.emulator.means(self.emulator.prior.values(cube)))

    def means(self, own: Any) -> ndarray:
        return np.vstack([batch(own) for batch in self.batches])

    def _add(self, proposal: Proposal, count: int, rng: np.random.Generator) -> None:
        if found := len(self.pool.add(proposal, count, rng)):
            self._evaluate(self.pool.cube[-found:])

    def _add_tails(self, count: int, rng: np.random.Generator) -> None:
        """The points that shaped the proposals would get too little weight, and are replaced."""
        bulk, d, p = self.pool.cube, self.emulator.prior.width, len(self.emulator.varying)
        normal, outputs = np.ones(d, dtype=bool), np.unique(np.linspace(0, p - 1, STEERING).round())
        wide = np.ones(1), np.zeros((1, d)), TAILS.spread * np.eye(d)[None], np.ones((1, 0))
        proposals, last = [Proposal(Mixture(*wide), normal)], None
        for chance in TAILS.chances:
            self._add(proposals[-1], count // 2, rng)
            weights = _tails(self.means(outputs.astype(int)), self.pool.log_weights, chance)
            if np.isfinite(weights).sum() > d + 1:
                last = Proposal.fitted(self.pool.cube, weights, normal, rng, last)
                proposals.append(_widened(last))
        self.pool, self.batches = Pool(bulk), self.batches[:1]
        for i, proposal in enumerate(proposals):
            self._add(proposal, count if i else count // 4, rng)

    def drawn_rows(self, count: int, rng: np.random.Generator) -> tuple[ndarray, int]:
        """Those at which errors are drawn, and how many of them are of the bulk."""
        n, total = len(self.groups), len(self.pool.cube)
        if self.n_draws is not None:
            return rng.permutation(n)[:count], min(n, count)
        tails = n + rng.permutation(total - n)[: count // 2]
        return np.append(np.arange(count // 2), tails), count // 2


def _band(estimate: ndarray, sampled: Any, strays: ndarray) -> ndarray:
    """The estimate and its ends, from the sampling's two distances and the emulator's two."""
    below = np.hypot(sampled[0], strays[0].clip(max=0))
    above = np.hypot(sampled[1], strays[1].clip(min=0))
    return np.array([estimate, estimate - below, estimate + above])


def _ends(strays: ndarray) -> ndarray:
    """Over the draws, on the last axis."""
    return np.quantile(strays, [(1 - COVERAGE) / 2, (1 + COVERAGE) / 2], -1)


def _moments(y: ndarray, groups: ndarray, means: ndarray, errors: ndarray) -> ndarray:
    """(2, 3), of the mean and the std. ``errors`` (rows, draws) are at rows with these means."""
    mean, std, sizes = y.mean(), y.std(), np.bincount(groups)
    t = stats.t.ppf((1 + COVERAGE) / 2, len(sizes) - 1) / len(sizes) ** 0.5
    first, second = (
        t * np.std(np.bincount(groups, own) / sizes, ddof=1) for own in (y, (y - mean) ** 2)
    )
    added = np.var(means[:, None] + errors, 0) - means.var()
    sampled = np.abs(np.sqrt(np.maximum(std**2 + np.array([-second, second]), 0)) - std)
    spread = _band(std, sampled, np.sqrt(np.maximum(std**2 + _ends(added), 0)) - std)
    return np.array([_band(mean, (first, first), _ends(errors.mean(0))), spread.clip(min=0)])


def _quantiles(
    y: ndarray,
    weights: ndarray,
    levels: ndarray,
    sizes: tuple[int, float],
    drawn: tuple[ndarray, ndarray],
) -> ndarray:
    """(3, levels). ``sizes`` bound what the points are worth, and ``drawn`` is rows and errors."""
    order, (rows, errors) = y.argsort(), drawn
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(y))
    y, w = y[order], weights[order]
    below = w.cumsum()
    middle, squares = below - w / 2, w * w
    estimate = y[below[:-1].searchsorted(levels)]
    # Wilson's interval for the chance below each point, with the weights' effective number.
    variance = (1 - middle) ** 2 * squares.cumsum() + middle**2 * squares[::-1].cumsum()[::-1]
    k = CRITICAL**2 / np.clip(middle * (1 - middle) / variance, *sizes)
    k = np.minimum(np.append(k[0], k), np.append(k, k[-1]))  # in each gap, by its lighter side
    p = np.append(0.0, below)
    width = np.sqrt(k * (p * (1 - p)).clip(min=0) + k * k / 4)
    most, least = (np.maximum.accumulate((p + k / 2 + own) / (1 + k)) for own in (width, -width))
    most, least = most[:-1], least[1:]
    padded = np.concatenate([[-np.inf], y, [np.inf]])
    sampled = padded[most.searchsorted(levels, "right")], padded[least.searchsorted(levels) + 1]
    # Each drawn row stands for the points whose means are nearest to its own.
    places = np.sort(ranks[rows])
    edges = np.concatenate([[0.0], below[(places[:-1] + places[1:]) // 2], [1.0]])
    draws = (y[places, None] + errors[ranks[rows].argsort()]).T
    turns, cells = draws.argsort(1), np.diff(edges)
    shifts = 2.0 * np.arange(len(draws))[:, None]  # so that one search serves all draws
    found = (cells[turns].cumsum(1) + shifts).ravel().searchsorted(edges[:-1] + cells / 2 + shifts)
    found = np.minimum(found, len(places) * np.arange(1, len(draws) + 1)[:, None] - 1)
    strays = _ends((np.take_along_axis(draws, turns, 1).ravel()[found] - y[places]).T)
    band = _band(
        estimate, estimate - np.array(sampled), strays[:, edges[1:-1].searchsorted(levels)]
    )
    band[1], band[2] = np.minimum.accumulate(band[1, ::-1])[::-1], np.maximum.accumulate(band[2])
    return band


def _noise_share(emulator: Emulator, values: ndarray, stds: ndarray) -> float:
    """Of a single run's variance, on average over the outputs that have any."""
    predict, X = emulator.regressor.predict, emulator.rows(values)
    if not (quiet := noise_option(predict, False)):
        return 0.0
    total, latent = (np.mean(predict(X, return_std=True, **own)[1] ** 2, 0) for own in ({}, quiet))
    noise = np.ravel(total - latent)[emulator.varying]
    return float(np.mean(noise / (noise + stds**2 + np.ravel(latent)[emulator.varying] + 1e-300)))


def propagated(model: Any, prior: Prior, rng: np.random.Generator) -> dict[str, Any]:
    """The fields of the result."""
    emulator = Emulator.of(model, prior, rng)
    varying, usual = emulator.varying, emulator.usual
    thinning = 2 ** int(np.clip(math.ceil(math.log2(len(usual) / MANY_OUTPUTS)), 0, 3))
    scores = ndtri(RAREST) * np.linspace(1, -1, GRID_POINTS // thinning + 1)
    moments, curves = np.tile(usual, (2, 3, 1)), np.tile(usual, (3, len(scores), 1))
    moments[1] = np.abs(0 * usual)
    n_draws = None
    if len(varying):
        sample = _Sample(emulator, thinning, rng)
        rows, n_bulk = sample.drawn_rows(DRAWN_ROWS // min(thinning, 4), rng)
        n, n_draws = len(sample.groups), sample.n_draws
        values, weights = prior.values(sample.pool.cube[rows]), np.exp(sample.pool.log_weights)
        errors = emulator.errors(values, N_DRAWS // min(thinning, 2), rng)
        sizes = (n, np.inf) if n_draws is None else (n_draws, n_draws)
        for own in column_blocks(len(rows) * N_DRAWS, len(varying)):
            each = zip(varying[own], sample.means(own).T, errors(own).swapaxes(0, 1), strict=True)
            for j, y, e in each:
                moments[..., j] = _moments(y[:n], sample.groups, y[rows[:n_bulk]], e[:n_bulk])
                curves[..., j] = _quantiles(
                    y, weights / weights.sum(), ndtr(scores), sizes, (rows, e)
                )
        advice.of_noise(_noise_share(emulator, values[:64], moments[1, 0, varying]))
    if emulator.bounds is not None:
        moments[0], curves = emulator.bounds.clipped(moments[0]), emulator.bounds.clipped(curves)
    return {
        "_moments": moments.reshape(2, 3, *emulator.shape),
        "_scores": scores,
        "_curves": curves.reshape(3, len(scores), *emulator.shape),
        "_n_draws": n_draws,
    }
