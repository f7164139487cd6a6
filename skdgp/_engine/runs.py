"""Training runs, in the engine's units."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from skdgp._engine.backend.arrays import LazyArray
from skdgp._engine.gradients import Gradients


class Dataset(NamedTuple):
    """Runs as NumPy arrays. Several columns of y count as one, whose yyᵀ is the sum of theirs."""

    X: np.ndarray
    y: np.ndarray
    known_noise: np.ndarray
    fixed: tuple[np.ndarray, np.ndarray] | None = None  # a factor and a term for their covariance
    gradients: Gradients | None = None

    @property
    def size(self) -> int:
        """The number of values and known derivatives."""
        return len(self.y) + (self.gradients.count if self.gradients else 0)

    @property
    def observations(self) -> np.ndarray:
        """Any known derivatives, and then y."""
        own = self.gradients
        return self.y if own is None else np.append(own.values[own.known], self.y)

    def values_alone(self) -> Dataset:
        return self._replace(gradients=None)

    def rows(self, rows: np.ndarray) -> Dataset:
        both = np.ix_(rows, rows)
        fixed = self.fixed and (self.fixed[0][both], self.fixed[1][both])
        gradients = self.gradients and self.gradients.rows(rows)
        return Dataset(self.X[rows], self.y[rows], self.known_noise[rows], fixed, gradients)


@dataclass(frozen=True)
class Batch:
    """Runs as tensors."""

    X: Tensor  # (n, d)
    y: Tensor  # (n,)
    known_noise: Tensor  # (n,), variances that are left out of predictions

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: Any) -> Batch:
        return Batch(self.X[rows], self.y[rows], self.known_noise[rows])


@dataclass(frozen=True)
class View:
    """Rows that are picked and changed only when they are read."""

    source: LazyArray
    rows: np.ndarray | None
    change: Callable[[np.ndarray], np.ndarray] | None = None

    def __len__(self) -> int:
        return len(self.source if self.rows is None else self.rows)

    def __getitem__(self, rows: Any, /) -> np.ndarray:
        values = self.source[rows if self.rows is None else self.rows[rows]]
        return values if self.change is None else self.change(values)


@dataclass(frozen=True)
class _Joined:
    """Rows in memory and then others, which may be on disk."""

    first: np.ndarray
    second: LazyArray

    def __len__(self) -> int:
        return len(self.first) + len(self.second)

    def __getitem__(self, rows: Any, /) -> np.ndarray:
        rows = np.arange(*rows.indices(len(self))) if isinstance(rows, slice) else rows
        early = rows < len(self.first)
        result = np.empty((len(rows), *self.first.shape[1:]))
        result[early] = self.first[rows[early]]
        result[~early] = self.second[rows[~early] - len(self.first)]
        return result


@dataclass(frozen=True)
class Runs:
    """This rank's training runs."""

    X: LazyArray
    y: LazyArray
    known_noise: LazyArray
    gradients: Gradients | None = None  # which only ``Problem.observed`` hands out

    def __len__(self) -> int:
        return len(self.y)

    def only(self, rows: np.ndarray) -> Runs:
        X, y, known_noise = (View(column, rows) for column in (self.X, self.y, self.known_noise))
        return Runs(X, y, known_noise, self.gradients and self.gradients.rows(rows))

    def after(self, first: Sequence[np.ndarray]) -> Runs:
        """With this X, y and known noise before them."""
        X, y, known_noise = map(_Joined, first, (self.X, self.y, self.known_noise))
        return Runs(X, y, known_noise)

    def begin_with(self, *columns: np.ndarray) -> bool:
        """Whether the first runs have this X, y and known noise, but for rounding."""
        pairs = zip(self.arrays(slice(len(columns[0]))), columns, strict=True)
        return all(a.shape == b.shape and np.allclose(a, b, 1e-13, 1e-15) for a, b in pairs)

    def arrays(self, rows: Any = slice(None)) -> list[np.ndarray]:
        return [column[rows] for column in (self.X, self.y, self.known_noise)]

    def dataset(self, rows: Any = slice(None)) -> Dataset:
        return Dataset(self.X[rows], self.y[rows], self.known_noise[rows])
