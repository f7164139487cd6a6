"""Samples of a posterior on the unit cube.

As in nested sampling, each batch of points is aimed at the prior above a higher level of the
likelihood, until little evidence is left above it. The last batches are aimed at the posterior.
Where a mixture cannot follow those regions, as on a thin and curved sheet, nautilus takes over.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from skdgp._engine.training import progress
from skdgp._questions import nested
from skdgp._questions.importance import Pool, Proposal, flattened, sobol
from skdgp._questions.mixture import effective_size, log_sum, resampled
from skdgp._questions.nested import Sampled

LEAST_EFFECTIVE = 1000
MOST_CALLS = 300_000  # rows of the likelihood, and
CALLS_A_SAMPLE = 20
BATCH = 1024

LogDensity = Callable[[ndarray], ndarray]


@dataclass(frozen=True)
class SamplingPolicy:
    """Sizes are effective sample sizes, and a batch's efficiency is its size over its points."""

    live_size: int = 120  # above each level: a mode that fills 3% of it has a few points
    component_size: int = 5  # times d + 2, for each component, so that the next fit can split it
    live_share: float = 0.05  # of the evidence, below which exploring stops, as it does in nautilus
    flat: float = 0.5  # nats, within which all those points lie on a plateau or a ridge's crest
    # Of the region above the level, by one batch. If less, its mixture needs more points to fit.
    least_shrinkage: float = 1.5
    least_efficiency: float = 0.02  # below it, nautilus's networks cost less than the wasted rows
    patience: int = 3  # such batches in a row, after which the mixture has lost the posterior
    fresh_share: float = 0.4  # of the size, from the last batches alone: the evidence's error is 4%
    least_table_size: int = 200  # which puts the mean within 0.07 stds


SAMPLING = SamplingPolicy()


class _Sampler:
    def __init__(
        self, log_density: LogDensity, normal: ndarray, most: int, rng: np.random.Generator
    ) -> None:
        self.log_density, self.normal, self.most, self.rng = log_density, normal, most, rng
        self.pool = Pool(sobol(2 * BATCH, len(normal), rng))
        self.logs, self.n_poor, self.efficiency = log_density(self.pool.cube), 0, 1.0
        self.last: Proposal | None = None

    @property
    def is_lost(self) -> bool:
        return self.n_poor >= SAMPLING.patience or len(self.logs) >= self.most

    @property
    def log_weights(self) -> ndarray:
        return np.asarray(self.pool.log_weights + self.logs)

    def _advance(self, level: float | None, count: float) -> ndarray:
        """Draw points for the prior above a level of the likelihood, or else for the posterior."""

        def target(logs: ndarray) -> ndarray:
            return logs if level is None else np.where(logs >= level, 0.0, -np.inf)

        pool, weights = self.pool, flattened(self.pool.log_weights + target(self.logs))
        self.last = Proposal.fitted(pool.cube, weights, self.normal, self.rng, self.last)
        own = pool.add(self.last.levelled(), int(count), self.rng)
        if len(own):
            self.logs = np.append(self.logs, self.log_density(pool.cube[-len(own) :]))
            own += target(self.logs[-len(own) :])
        self.efficiency = max(effective_size(own), 1) / count
        self.n_poor = self.n_poor + 1 if self.efficiency < SAMPLING.least_efficiency else 0
        return own

    def _level(self, size: float) -> float:
        """The highest level above which the points are worth so many."""
        order = np.argsort(-self.logs)
        weights = self.pool.log_weights[order]
        sizes = 2 * np.logaddexp.accumulate(weights) - np.logaddexp.accumulate(2 * weights)
        return float(self.logs[order[np.argmax(sizes >= min(math.log(size), sizes.max()))]])

    def explore(self) -> None:
        least = float(max(SAMPLING.live_size, 12 * len(self.normal)))
        start, size, volume = 0.0, least, np.inf
        while not self.is_lost:
            top, weights = self._level(least), self.log_weights
            height, above = self.logs.max() - top, self.logs >= top
            share = math.exp(log_sum(weights[above]) - log_sum(weights))
            if height < SAMPLING.flat or share < SAMPLING.live_share:
                return
            before, volume = volume, float(log_sum(self.pool.log_weights[above]))
            slow = before - volume < math.log(SAMPLING.least_shrinkage)
            parts = len(self.last.mixture.weights) if self.last else 1
            needed = SAMPLING.component_size * parts * (len(self.normal) + 2)
            size = float(np.clip(max(size * (2 if slow else 0.5), needed), least, 4 * least))
            self._advance(self._level(size), 6 * size)
            start = start or math.log1p(height)
            progress.reached(1 - math.log1p(height) / start)

    def sampled(self, count: int, wanted: int) -> Sampled | None:
        """A point to which later proposals were fitted has a little too small a pooled weight.

        So the evidence comes from the last batches' own weights, which have no such bias.
        """
        batches: list[ndarray] = []
        done, number = 0.0, float(BATCH)
        while done < 1:
            if self.is_lost:
                return None
            own = self._advance(None, number)
            batches.append(own + math.log(len(own) or 1))
            lasts = (np.concatenate(batches[i:]) for i in range(len(batches)))
            last, size = max(lasts, key=effective_size), effective_size(self.log_weights)
            done = min(size, effective_size(last) / SAMPLING.fresh_share) / wanted
            needed = (1 - done) * wanted * SAMPLING.fresh_share / self.efficiency
            number = np.clip(1.2 * needed, BATCH / 2, 2 * number)
            progress.reached(done, f"{size:,.0f} effective samples")
        cube = self.pool.cube[resampled(self.log_weights, count, self.rng)]
        return Sampled(cube, float(log_sum(last)) - math.log(len(last)), size, len(self.logs), True)


def sample(log_density: LogDensity, normal: ndarray, count: int, seed: int) -> Sampled:
    """``normal`` marks the coordinates in which the posterior is simpler as Φ⁻¹(u) than as u."""
    wanted = max(count, LEAST_EFFECTIVE)
    most = MOST_CALLS + CALLS_A_SAMPLE * wanted
    with progress.stage("exploring", 0.5):
        sampler = _Sampler(log_density, normal, most // 4, np.random.default_rng(seed))
        sampler.explore()
    with progress.stage("sampling", 0.3):
        found = sampler.sampled(count, wanted)
    if found is None:
        found = nested.sample(log_density, len(normal), (count, wanted, most), seed)
        found = found._replace(n_calls=found.n_calls + len(sampler.logs))
    return found


def weighed(
    log_density: LogDensity, rows: ndarray, count: int, rng: np.random.Generator
) -> Sampled | None:
    """Samples that are rows of a table of draws, unless too few of those explain the data."""
    rows, repeats = np.unique(rows, axis=0, return_counts=True)
    order, logs, size = rng.permutation(len(rows))[:MOST_CALLS], np.zeros(0), 0.0
    with progress.stage("weighing the prior's draws", 0.5):
        while size < max(count, LEAST_EFFECTIVE) and len(logs) < len(order):
            new = order[len(logs) :][: 4 * BATCH]
            logs = np.append(logs, log_density(rows[new]) + np.log(repeats[new]))
            size = effective_size(logs)
            if size * len(order) / len(logs) < SAMPLING.least_table_size:
                return None
            progress.reached(len(logs) / len(order))
    evidence = float(log_sum(logs)) - math.log(repeats[order[: len(logs)]].sum())
    return Sampled(rows[order[resampled(logs, count, rng)]], evidence, size, len(logs), True)
