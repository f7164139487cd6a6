"""Cross-validation in closed form, and the groups of runs that it leaves out together."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy.linalg import lapack, qr

from skdgp._engine.backend.arrays import LazyArray

# Runs in one cell of this many typical gaps form a group. A new point is seldom so near a run.
NEARNESS = 0.15
BLOCK_ROWS = 2**16


class Groups(NamedTuple):
    """Run i is left out with all that share its label in the row ``labels[axis[i]]``."""

    labels: ndarray  # (axes, n)
    axis: ndarray  # (n,)

    @classmethod
    def of(
        cls,
        X: LazyArray,
        rng: np.random.Generator,
        coded: Collection[int] = (),
        circles: Collection[tuple[int, int]] = (),
    ) -> Groups:
        """Groups that make a left-out run as hard to predict as a new one.

        They are replicates and tight clusters. On a complete grid they are all runs at one value
        of an input, since a new point lies on none of the grid's lines. The ``coded`` columns are
        categorical, so that a new point does share one of their values. Each pair of columns in
        ``circles`` is one axis of a grid.
        """
        n, d = len(X), X[:1].shape[1]
        pitch = NEARNESS * 2 * n ** (-1 / max(d - len(coded), 1))  # the inputs have unit stds
        offset, mixer = rng.random(d), rng.integers(1, 2**62, d)
        blocks = (X[start : start + BLOCK_ROWS] for start in range(0, n, BLOCK_ROWS))
        cells = [
            np.floor(x / pitch + offset).clip(-(2**62), 2**62).astype(int) @ mixer for x in blocks
        ]
        labels = np.unique(np.concatenate(cells), return_inverse=True)[1][None]
        if math.prod(len(np.unique(axis)) for axis in _axes(X[:: n // 1000 + 1], circles).T) <= n:
            labels = _grid_lines(np.delete(_axes(X[:], circles), list(coded), 1), labels)
        if not labels.any():  # nothing would be left to predict from
            return cls(np.arange(n)[None], np.zeros(n, dtype=np.int8))
        axis = rng.integers(len(labels), size=n)
        return cls(labels.astype(np.int32), axis.astype(np.int8))  # they last as long as the fit

    def rows(self, rows: ndarray) -> Groups:
        return Groups(self.labels[:, rows], self.axis[rows])

    def n_groups(self) -> int:
        return sum(len(np.unique(labels)) for labels in self.labels)

    def shares(self) -> ndarray:
        """Each run's weight in a score, in which a cluster counts once."""
        keys = self.labels.T if len(self.labels) > 1 else self.labels[0]
        _, group, counts = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
        return 1 / counts[group.ravel()]

    def together(self, rows: ndarray, others: ndarray) -> ndarray:
        """Whether each of ``others`` (n, J) is left out with its row."""
        axis = self.axis[rows]
        return self.labels[axis[:, None], others] == self.labels[axis, rows][:, None]

    def sets(self) -> Iterator[tuple[ndarray, ndarray]]:
        """Each group of several runs, with a mask of those that are scored when it is left out."""
        for axis, labels in enumerate(self.labels):
            order = labels.argsort(kind="stable")
            ends = np.concatenate([[0], np.flatnonzero(np.diff(labels[order])) + 1, [len(order)]])
            for i in np.flatnonzero(np.diff(ends) > 1):
                rows = order[ends[i] : ends[i + 1]]
                yield rows, self.axis[rows] == axis


def _axes(X: ndarray, circles: Collection[tuple[int, int]]) -> ndarray:
    """With a label for each point of a circle in its first column, and 0 in its second."""
    X = X.copy() if circles else X
    for j, k in circles:
        X[:, j], X[:, k] = np.unique(X[:, [j, k]], axis=0, return_inverse=True)[1].ravel(), 0
    return X


def _grid_lines(X: ndarray, otherwise: ndarray) -> ndarray:
    if not X.size:
        return otherwise
    lines = np.array([np.unique(column, return_inverse=True)[1] for column in X.T])
    counts = lines.max(1) + 1
    complete = math.prod(counts.tolist()) == np.unique(lines, axis=1).shape[1]
    is_grid = complete and (counts > 1).sum() > 1 and counts.max() > 2
    return lines[counts > 2] if is_grid else otherwise


def leave_out(
    root: ndarray, white: ndarray, groups: Groups | None = None, weights: ndarray | None = None
) -> tuple[ndarray, ndarray]:
    """Errors and variances of y ~ N(0, K), each given all outside its group.

    With P = K⁻¹ = ``root``ᵀ ``root``, a group g has the errors P_gg⁻¹ (P y)_g and the covariance
    P_gg⁻¹ (Dubrule 1983). They come from a QR factorisation of the root's columns, which keeps
    twice the digits that P_gg would. ``white`` is ``root`` y, and ``weights`` is P y if that is at
    hand. Several columns of y share the variances. Without groups, each is left out alone.
    """
    variances = 1 / np.einsum("ij,ij->j", root, root)
    errors = ((white.T @ root if weights is None else weights.T) * variances).T
    for rows, scored in groups.sets() if groups else ():
        Q, R = qr(root[:, rows], mode="economic", check_finite=False)
        own = lapack.dtrtri(R)[0][scored]
        errors[rows[scored]], variances[rows[scored]] = own @ (Q.T @ white), (own**2).sum(1)
    return errors, variances
