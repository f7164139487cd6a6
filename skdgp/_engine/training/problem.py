"""What the engine is given: the runs, the model to fit to them, and the means to do it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from skdgp._engine.backend.arrays import as_tensor
from skdgp._engine.backend.randomness import generator, subset
from skdgp._engine.kernels.embedding import Embedding
from skdgp._engine.kernels.structure import LOG_NOISE
from skdgp._engine.kernels.terms import LOG_SCALE_BOUNDS, LOG_VARIANCE
from skdgp._engine.layers.covariance import FixedTerms
from skdgp._engine.layers.network import Architecture
from skdgp._engine.runs import Batch, Dataset, Runs, View
from skdgp._engine.training import budget as budgets
from skdgp._engine.training.checkpoint import Checkpoint
from skdgp._engine.training.team import Team

Bounds = dict[str, tuple[Any, Any]]  # by parameter; equal ends hold a value

DEFAULT_BOUNDS: Bounds = {
    "log_variance": (LOG_VARIANCE.low, LOG_VARIANCE.high),
    "log_scale": LOG_SCALE_BOUNDS,
    "log_noise": (LOG_NOISE.low, LOG_NOISE.high),
}
NO_NOISE = -70.0  # the log_noise that stands for none


@dataclass(frozen=True)
class SearchSpace:
    """Where to look for the output layer's ``log_scale``, ``log_variance`` and ``log_noise``."""

    bounds: Bounds
    start: dict[str, np.ndarray] = field(default_factory=dict)  # empty unless the user chose
    optimizer: Callable[..., Any] | None = None  # None is L-BFGS-B
    n_restarts: int = 0
    fixed_terms: FixedTerms | None = None
    noise_optional: bool = False  # the user's kernel has none, so it takes evidence to add some
    free_nu: bool = False  # whether to try other ν than the architecture's
    free_structure: bool = False  # and other kernels than the plain one, and gates
    warps_output: bool = True  # among those
    origin: float = 0.0  # where the user's y is 0
    limits: tuple[float, float] = (-math.inf, math.inf)  # between which the user knows y to lie
    # For a stochastic simulator's mean response, whose runs tie by chance, on no plateau, and
    # whose known noise need not be normal.
    is_mean_response: bool = False

    @property
    def is_open(self) -> bool:
        """Whether there is more than one kernel to try."""
        return self.free_nu or self.free_structure

    @property
    def noise_bounds(self) -> tuple[float, float]:
        low, high = self.bounds["log_noise"]
        return float(low), float(high)

    @property
    def learns_noise(self) -> bool:
        """Unless the user's settings or kernel leave the calibration no say in it."""
        return not (self.start or self.holds("log_noise"))

    def holds(self, name: str) -> bool:
        return bool(np.all(np.equal(*self.bounds[name])))


@dataclass(frozen=True)
class Effort:
    """The user's choices about size and effort. None leaves one to the conditioning."""

    n_inducing: int | None = None
    n_neighbors: int | None = None
    max_iter: int | None = None
    tol: float | None = 1e-3
    batch_size: int | None = None
    learning_rate: float | None = None

    @property
    def neighbor_count(self) -> int:
        return self.n_neighbors or budgets.FULL.n_neighbors


@dataclass(frozen=True)
class Problem:
    runs: Runs
    n_rows: int  # over all ranks, or of the whole stream
    arch: Architecture
    search: SearchSpace
    effort: Effort = Effort()
    seed: int = 0
    device: torch.device | str = "cpu"
    team: Team = field(default_factory=Team)
    checkpoint: Checkpoint | None = None
    is_trend: bool = False  # a first stage, whose one noise level stands for the second
    n_jobs: int = 1
    levels: dict[int, int] = field(default_factory=dict)  # their number, by categorical column
    embedding: Embedding | None = None  # of those levels
    circles: tuple[tuple[int, int], ...] = ()  # the two columns of each periodic input
    budget: budgets.Budget = field(default_factory=budgets.current)
    path: str = ""  # tells the stages of several targets and members apart in one checkpoint

    @property
    def n_inputs(self) -> int:
        return self.runs.X[:1].shape[1]

    def dataset(self, rows: Any = slice(None)) -> Dataset:
        return self.with_terms(*self.runs.arrays(rows))

    def observed(self, rows: Any, size: float) -> Dataset:
        """These runs, with as many of their known derivatives as a stage of this size affords."""
        table = self.dataset(rows)
        if not (own := self.runs.gradients and self.runs.gradients.rows(rows)):
            return table
        most = self.budget.derivatives_beside(len(table.y), size)
        return table._replace(gradients=own.thinned(most, self.rng("derivatives")))

    @property
    def size(self) -> int:
        """The number of values and known derivatives."""
        return self.n_rows + (self.runs.gradients.count if self.runs.gradients else 0)

    def values_alone(self) -> Problem:
        return replace(self, runs=replace(self.runs, gradients=None))

    def with_terms(self, X: np.ndarray, y: np.ndarray, known_noise: np.ndarray) -> Dataset:
        """These runs, with the matrices of any fixed terms."""
        terms, X = self.search.fixed_terms, np.array(X, order="C")
        return Dataset(
            X, np.array(y), np.array(known_noise), terms.matrices(X, None) if terms else None
        )

    def rng(self, purpose: str, *counters: int) -> np.random.Generator:
        return generator(self.seed, purpose, *counters)

    def batch(self, rows: Any = slice(None)) -> Batch:
        return Batch(*(as_tensor(array, self.device) for array in self.runs.arrays(rows)))

    def share(self) -> float:
        """This rank's share of the rows in hand."""
        return len(self.runs) / sum(self.team.each(lambda: len(self.runs)))

    def sample(self, size: int) -> Batch:
        """About ``size`` random rows from all ranks, the same on each."""
        own = max(1, round(size * self.share()))
        rows = subset(self.rng("sample", self.team.rank), len(self.runs), own)
        parts = zip(*self.team.each(lambda: self.runs.arrays(rows)), strict=True)
        return Batch(*(as_tensor(np.concatenate(part), self.device) for part in parts))

    def within(self, name: str, runs: Runs) -> Problem:
        """That of one member, which has runs of its own."""
        return replace(self, runs=runs, n_rows=len(runs), path=f"{self.path}/{name}")

    def rescaled(self, shift: float, scale: float) -> Problem:
        """With the settings that suit runs whose y is now (y − shift) / scale."""
        low, own = self.search.noise_bounds[0], self
        if self.search.holds("log_noise") and low > NO_NOISE:
            own = own.with_noise_bounds(*[low - 2 * math.log(scale)] * 2)
        origin, *limits = ((y - shift) / scale for y in (own.search.origin, *own.search.limits))
        search = replace(own.search, origin=origin, limits=(limits[0], limits[1]))
        return replace(own, search=search)

    def embedded(self) -> Problem:
        """With coordinates in place of the levels, so that every input is a number."""
        if self.embedding is None:
            return self
        runs = replace(self.runs, X=View(self.runs.X, None, self.embedding))
        ends = tuple(end[self.embedding.sources] for end in self.search.bounds["log_scale"])
        search = replace(self.search, bounds=self.search.bounds | {"log_scale": (ends[0], ends[1])})
        return replace(self, runs=runs, search=search, levels={}, embedding=None)

    def with_noise_bounds(self, low: float, high: float) -> Problem:
        bounds = self.search.bounds | {"log_noise": (low, high)}
        return replace(self, search=replace(self.search, bounds=bounds, noise_optional=False))

    def with_architecture(self, **changes: Any) -> Problem:
        return replace(self, arch=replace(self.arch, **changes))
