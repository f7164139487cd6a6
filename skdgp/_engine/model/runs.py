"""Training runs, in the engine's units."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from skdgp._engine.numerics.arrays import Rows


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
