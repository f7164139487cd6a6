"""Nearest training runs, in length-scale units."""

from __future__ import annotations

import numpy as np
import torch
from scipy.spatial import KDTree

EXHAUSTIVE_ROWS = 20_000  # up to here the search is exact in any number of inputs
TREE_INPUTS = 8  # beyond this many, a k-d tree is no faster than looking at every row
CANDIDATES = 3  # per neighbour, where the tree sees only some inputs
SLACK = 0.7  # a large tree may miss a row that is less than 1 + SLACK times nearer
BLOCK_ROWS = 1024


class NeighborIndex:
    """A k-d tree on the inputs that matter most, whose candidates are ranked on all inputs."""

    def __init__(self, X: np.ndarray, inverse_scale: np.ndarray) -> None:
        self.X, self.inverse_scale = X, inverse_scale
        self.exact = len(X) <= EXHAUSTIVE_ROWS
        self.columns = np.argsort(-inverse_scale, kind="stable")[
            : None if self.exact else TREE_INPUTS
        ]
        self.tree = KDTree(
            self._projected(X), leafsize=32, balanced_tree=False, compact_nodes=False
        )

    def _projected(self, X: np.ndarray) -> np.ndarray:
        projected = X.take(self.columns, axis=1)
        projected *= self.inverse_scale[self.columns]
        return projected

    def nearest(self, X: np.ndarray, count: int) -> np.ndarray:
        """Indices (n, count) of the runs nearest to each row, nearest first."""
        blocks = [X[start : start + BLOCK_ROWS] for start in range(0, len(X), BLOCK_ROWS)]
        return np.concatenate([self._nearest(block, count) for block in blocks])

    def _nearest(self, X: np.ndarray, count: int) -> np.ndarray:
        wanted = min(len(self.X), count if self.exact else CANDIDATES * count)
        workers = torch.get_num_threads() if len(X) >= 64 else 1
        slack = 0.0 if self.exact else SLACK
        _, found = self.tree.query(self._projected(X), wanted, eps=slack, workers=workers)
        found = found.reshape(len(X), wanted)
        if self.exact:
            return found
        steps = (self.X[found] - X[:, None]) * self.inverse_scale
        order = np.einsum("ijk,ijk->ij", steps, steps).argsort(1, kind="stable")
        return np.take_along_axis(found, order[:, :count], 1)

    def others(self, rows: np.ndarray, count: int) -> np.ndarray:
        """The same for training rows, each left out of its own neighbours."""
        found = self.nearest(self.X[rows], count + 1)
        order = (found == rows[:, None]).argsort(1, kind="stable")
        return np.take_along_axis(found, order[:, :count], 1)
