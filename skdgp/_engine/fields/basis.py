"""An orthonormal basis for the runs' outputs. No matrix here is larger than the outputs are."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy import ndarray
from sklearn.utils.extmath import randomized_svd

MOST_RANK = 300
WHOLE_SIDE = 1500  # of the shorter side, up to which the decomposition is exact
FAINTEST = 1e-7  # of the greatest singular value; the Gram matrix resolves no less
ROTATED_OUTPUTS = 3000
ROTATION_STEPS = 200
BLOCK_ELEMENTS = 2**20


def column_blocks(n_rows: int, n_columns: int) -> Iterator[slice]:
    step = max(BLOCK_ELEMENTS // max(n_rows, 1), 1)
    return (slice(start, start + step) for start in range(0, n_columns, step))


def principal(Z: ndarray, most: int = MOST_RANK) -> tuple[ndarray, ndarray]:
    """Scores (n, r) and directions (r, p), by falling size. Z is about their product."""
    n, p = Z.shape
    if min(n, p) > WHOLE_SIDE:
        U, sizes, W = randomized_svd(Z, most, n_iter=3, random_state=0)
    elif n >= p:
        U, sizes, W = np.linalg.svd(Z, full_matrices=False)
    else:
        squares, U = np.linalg.eigh(Z @ Z.T)
        U, sizes, W = U[:, ::-1], np.sqrt(squares[::-1].clip(min=0)), None
    rank = min(int(np.sum(sizes > FAINTEST * sizes.max(initial=0))), most)
    U, sizes = U[:, :rank], sizes[:rank]
    W = (U / sizes).T @ Z if W is None else W[:rank].copy()
    signs = np.sign(U[np.abs(U).argmax(0), np.arange(rank)])
    W *= signs[:, None]
    return U * (sizes * signs), W


def rotation(W: ndarray) -> ndarray:
    """The orthogonal M for which each row of M W covers the fewest outputs: Kaiser's varimax.

    A coefficient that stands for a few like outputs is a simpler function of the inputs than a
    principal one, which mixes them all.
    """
    L, M = W[:, :: W.shape[1] // ROTATED_OUTPUTS + 1], np.eye(len(W))
    best = 0.0
    for _ in range(ROTATION_STEPS):
        B = M @ L
        U, sizes, V = np.linalg.svd((B * (B * B - np.mean(B * B, 1, keepdims=True))) @ L.T)
        if not sizes.sum() > max(best * (1 + 1e-6), 1e-12 / L.shape[1]):
            break
        M, best = U @ V, sizes.sum()
    B = M @ L
    peaks = np.abs(B).argmax(1)
    return (M * np.where(B[np.arange(len(B)), peaks] < 0, -1, 1)[:, None])[
        peaks.argsort(kind="stable")
    ]


def novelty(scores: ndarray) -> ndarray:
    """(runs, r): the part of each run that no mixture of the others can make.

    A new run has as much that the basis lacks. It is nothing unless the runs are independent.
    """
    n, r = scores.shape
    if r < n - 1 or n < 3:
        return np.zeros((n, r))
    duals = np.linalg.pinv(scores).T
    return duals / np.sum(duals * duals, 1, keepdims=True)
