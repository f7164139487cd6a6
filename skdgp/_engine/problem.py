"""What the engine is given: the runs, the model to fit to them, and the means to do it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from .checkpoint import Checkpoint
from .network import Architecture
from .randomness import generator, subset
from .team import Team

Bounds = dict[str, tuple[Any, Any]]  # by parameter; equal ends hold a value

DEFAULT_BOUNDS: Bounds = {
    "log_variance": (-11.5, 13.0),
    "log_scale": (-9.0, 10.0),
    "log_noise": (-21.0, 3.0),
}
NO_NOISE = -70.0  # the log_noise that stands for none


def as_tensor(array: Any, device: torch.device | str = "cpu") -> Tensor:
    """Arrays enter torch here: as float64, and never sharing memory that is read-only."""
    array = np.require(array, np.float64, ["C", "W"])
    return torch.as_tensor(array, device=device)


def as_array(tensor: Tensor) -> np.ndarray:
    """Arrays leave torch here."""
    return tensor.detach().cpu().numpy().copy()


class Rows(Protocol):
    """An array that may be larger than memory, and gives scaled float64 rows on request."""

    def __len__(self) -> int: ...

    def __getitem__(self, rows: Any, /) -> np.ndarray: ...


@dataclass(frozen=True)
class Batch:
    X: Tensor  # (n, d)
    y: Tensor  # (n,)
    known_noise: Tensor  # (n,), variances that are left out of predictions

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: Any) -> Batch:
        return Batch(self.X[rows], self.y[rows], self.known_noise[rows])


@dataclass(frozen=True)
class Runs:
    """This rank's training runs."""

    X: Rows
    y: Rows
    known_noise: Rows

    def __len__(self) -> int:
        return len(self.y)

    def arrays(self, rows: Any = slice(None)) -> list[np.ndarray]:
        return [column[rows] for column in (self.X, self.y, self.known_noise)]


class FixedTerms(Protocol):
    """Parts of the kernel that the engine neither trains nor makes non-stationary.

    The output layer's covariance is ``factor * matern + term``.
    """

    @property
    def stand_alone(self) -> bool:
        """Whether there is no Matérn part, so that the factor is 0."""

    def matrices(self, A: np.ndarray, B: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Factor and term between the rows of A and B, or within A."""

    def diagonals(self, A: np.ndarray) -> tuple[np.ndarray, np.ndarray]: ...


@dataclass(frozen=True)
class Search:
    """Where to look for the output layer's ``log_scale``, ``log_variance`` and ``log_noise``."""

    bounds: Bounds
    start: dict[str, np.ndarray] = field(default_factory=dict)  # empty unless the user chose
    optimizer: Callable[..., Any] | None = None  # None is L-BFGS-B
    n_restarts: int = 0
    fixed_terms: FixedTerms | None = None
    noise_optional: bool = False  # the user's kernel has none, so it takes evidence to add some

    def holds(self, name: str) -> bool:
        return bool(np.all(np.equal(*self.bounds[name])))


@dataclass(frozen=True)
class Settings:
    """The user's choices about size and effort. None leaves one to the conditioning."""

    n_inducing: int | None = None
    n_neighbors: int | None = None
    max_iter: int | None = None
    tol: float | None = 1e-3
    batch_size: int | None = None
    learning_rate: float | None = None
    verbose: int = 0


@dataclass(frozen=True)
class Problem:
    runs: Runs
    n_rows: int  # over all ranks, or of the whole stream
    arch: Architecture
    search: Search
    settings: Settings = Settings()
    seed: int = 0
    device: torch.device | str = "cpu"
    team: Team = field(default_factory=Team)
    checkpoint: Checkpoint | None = None
    is_trend: bool = False  # a first stage, whose one noise level stands for the second
    target: int = 0  # tells the stages of several targets apart in one checkpoint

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

    def with_noise_bounds(self, low: float, high: float) -> Problem:
        bounds = self.search.bounds | {"log_noise": (low, high)}
        return replace(self, search=replace(self.search, bounds=bounds, noise_optional=False))

    def with_architecture(self, **changes: Any) -> Problem:
        return replace(self, arch=replace(self.arch, **changes))
