"""The density of measured fields under the emulator's low-rank covariance.

The outputs are passed over once, to reduce them to as many numbers as there are coefficients. Each
row of inputs then costs a small eigenproblem, whatever the number of outputs.

An error has a part that a move of the inputs can mimic, and a remainder. The covariance is learnt
from a few left-out runs all over the design. Taken at its word, the many values of the remainder
would favour the rows where the emulator is surest, and would tell how large the other part is. So
the remainder has its usual size at every row, and its covariance with the other part is shrunk.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy.linalg import block_diag, solve_triangular

from skdgp._engine.fields.basis import FAINTEST, column_blocks
from skdgp._engine.fields.covariance import LowRankCovariance

JOINT_UNKNOWNS = 128  # over all experiments, up to which the rest is correlated between them too
JOINT_REST = 16  # directions of the rest, at most, that share the scale of the row
JITTER = 1e-10  # on a correlation matrix
FINEST = 100 * FAINTEST  # std, for outputs of unit size. What the basis drops is not white.


class Terms(NamedTuple):
    """A normal's log density is −(misfit + log_determinant + count · log 2π) / 2.

    Both are (n, nodes), for each t by which the emulator's covariance may be multiplied.
    """

    misfit: ndarray
    log_determinant: ndarray

    @classmethod
    def of(cls, z2: ndarray, shares: ndarray, squares: ndarray) -> Terms:
        """Of independent z (n, m) with the variances 1 + (t − 1) · shares, for t in ``squares``."""
        each = (1 + (t - 1) * shares for t in squares)
        return cls(*np.stack([((z2 / own).sum(1), np.log(own).sum(1)) for own in each], -1))

    @classmethod
    def of_root(cls, A: ndarray, r: ndarray, squares: ndarray) -> Terms:
        """Of r (n, m) with the covariance I + t A Aᵀ."""
        sizes, axes = np.linalg.eigh(A @ A.swapaxes(1, 2))
        variances, z = 1 + sizes.clip(min=0), (r[:, None] @ axes)[:, 0]
        found = cls.of(z * z / variances, 1 - 1 / variances, squares)
        return found.plus(np.zeros(()), np.log(variances).sum(1))

    def plus(self, misfit: ndarray, log_determinant: ndarray) -> Terms:
        """With numbers, or one for each row, that no scale changes."""
        added = (np.reshape(own, (-1, 1)) for own in (misfit, log_determinant))
        return Terms(*map(np.add, self, added))


class Errors(NamedTuple):
    """The emulator at n rows for each of E experiments. See ``LowRankCovariance``."""

    means: ndarray  # (n, E, r)
    stds: ndarray  # (n, E, joint), of the components and then of the rest's leading directions
    usual: ndarray  # (n, E, joint), the same for the remainder
    slopes: ndarray  # (n, E, d, r), of the means
    roots: list[ndarray]  # (n, E, E), of the components' correlation and of the rest's


def triangle(A: ndarray) -> ndarray:
    """R, with RᵀR = AᵀA."""
    return np.asarray(np.linalg.qr(A, mode="r"))


def whitened(C: ndarray, columns: ndarray) -> tuple[ndarray, float]:
    """L⁻¹ times the columns, and the log determinant of C = L Lᵀ, which may be singular."""
    stds = np.sqrt(C.diagonal())
    L = np.linalg.cholesky(C / stds / stds[:, None] + JITTER * np.eye(len(C)))
    white = solve_triangular(L, columns / stds[:, None], lower=True)
    return white, float(2 * np.log(L.diagonal() * stds).sum())


def n_joint(covariance: LowRankCovariance, n_experiments: int) -> int:
    """The components, and the leading directions of the rest that there is time for."""
    k = covariance.n_components
    spare = max(JOINT_UNKNOWNS // n_experiments - k, 0)
    return k + min(spare, JOINT_REST, len(covariance.rest))


class Experiment:
    """One measured field z, with independent errors of these stds and NaN where there is none.

    The errors past the first ``joint`` have s² = ``usual`` at every row, so they count as noise.
    """

    def __init__(
        self, covariance: LowRankCovariance, z: ndarray, std: ndarray, usual: float, joint: int
    ) -> None:
        k, q, r = covariance.n_components, len(covariance.rest), len(covariance.W)
        measured = np.flatnonzero(~np.isnan(z))
        inflation, truncation = covariance.inflation[measured], covariance.truncation[measured]
        width = np.hypot(np.hypot(std[measured] / inflation, np.sqrt(usual * truncation)), FINEST)
        T, products = np.zeros((1, k + q + r + 1)), np.zeros((r, joint + r))
        for own in column_blocks(T.shape[1], len(measured)):
            W, values = covariance.W[:, measured[own]], z[measured[own]]
            columns = np.vstack(
                [W[:k], covariance.rest @ W[k:], W / inflation[own], values / inflation[own]]
            )
            T = triangle(np.vstack([T, (columns / width[own]).T]))
            weighted = W / np.hypot(1, std[measured[own]]) / np.hypot(1, std[measured[own]])
            products += weighted @ np.vstack([columns[:joint] * inflation[own], W]).T
        self.overlaps, self.gram = products[:, :joint], products[:, joint:]
        axes, sizes, _ = np.linalg.svd(T[:, joint : k + q])
        weak = 1 + usual * np.pad(sizes**2, (0, len(T) - len(sizes)))
        T = axes.T @ T / np.sqrt(weak)[:, None]
        self.directions, self.means, self.values = T[:, :joint], T[:, k + q : -1], T[:, -1]
        self.log_determinant = float(2 * np.log(width * inflation).sum() + np.log(weak).sum())

    def reduced(self, means: ndarray, slopes: ndarray) -> ndarray:
        """R: |R (a, b, −1)|² is the misfit, if the joint errors are a and the inputs move by b."""
        size, joint = self.directions.shape
        system = np.empty((len(means), size, joint + slopes.shape[1] + 1))
        system[..., :joint], system[..., -1] = self.directions, self.values - means @ self.means.T
        system[..., joint:-1] = self.means @ slopes.swapaxes(1, 2)
        return triangle(system)

    def mimicking(self, slopes: ndarray) -> ndarray:
        """(n, d, joint): the move of the inputs that is nearest to each joint error.

        That is by least squares over the measured outputs, each over its spread and its noise.
        """
        H = slopes @ self.gram @ slopes.swapaxes(1, 2)
        ridge = FAINTEST * H.trace(0, 1, 2)[:, None, None] + 1e-100
        return np.linalg.solve(H + ridge * np.eye(H.shape[1]), slopes @ self.overlaps)


class SharingExperiments:
    """Experiments at G settings, whose errors have a covariance D between all measured values.

    Each value has a setting, and a column of ``W``: the coefficients' effect on it, and then that
    of the errors (joint and weak) as ``Experiment`` has them. D holds the white error too.
    """

    def __init__(
        self, values: ndarray, D: ndarray, settings: ndarray, W: list[ndarray], count: int
    ) -> None:
        (means, directions, weak), own = W, settings == np.arange(count)[:, None]
        D = D + weak.T @ weak * (settings[:, None] == settings)
        columns = np.vstack([*(np.vstack([directions, means]) * mask for mask in own), values])
        white, self.log_determinant = whitened(D, columns.T)
        T = triangle(white)
        blocks = T[:, :-1].reshape(len(T), count, -1).swapaxes(0, 1)
        (self.directions, self.means), self.values = np.dsplit(blocks, [len(directions)]), T[:, -1]

    def reduced(self, means: ndarray, slopes: ndarray) -> list[ndarray]:
        """For each setting, its columns of one R like ``Experiment``'s, and the last column."""
        n, pairs = len(means), zip(self.means, slopes.swapaxes(0, 1), strict=True)
        moves = (own @ each.swapaxes(1, 2) for own, each in pairs)
        blocks = [
            np.dstack([np.broadcast_to(own, (n, *own.shape)), each])
            for own, each in zip(self.directions, moves, strict=True)
        ]
        residuals = self.values - means.reshape(n, -1) @ np.hstack(list(self.means)).T
        R = triangle(np.dstack([*blocks, residuals]))
        return [np.dstack([own, R[..., -1]]) for own in np.dsplit(R[..., :-1], len(blocks))]


def terms(
    covariance: LowRankCovariance,
    experiments: Sequence[Experiment],
    errors: Errors,
    shrinkage: ndarray,
    squares: ndarray,
    sharing: SharingExperiments | None = None,
) -> Terms:
    """Of all the experiments together, with the joint errors integrated out.

    Let L be their root, U that with the usual stds, P the projection on the slopes, and c one less
    their ``shrinkage`` (joint,). The root becomes [(I − P) U + c P L, √(1 − c²) P L].
    With ``sharing``, the single experiments give only P.
    """
    (n, E, joint), k, kept = errors.stds.shape, covariance.n_components, 1 - shrinkage
    roots = np.stack(errors.roots, -1)[..., np.tile(np.arange(joint) >= k, 2).astype(int)]
    mixing, blocks, residuals = block_diag(covariance.mixing, np.eye(joint - k)), [], []
    shared = sharing and sharing.reduced(errors.means, errors.slopes)
    for e, experiment in enumerate(experiments):
        R = shared[e] if shared else experiment.reduced(errors.means[:, e], errors.slopes[:, e])
        mimicked = R[..., joint:-1] @ experiment.mimicking(errors.slopes[:, e])
        PL = (mimicked * errors.stds[:, e, None]) @ mixing
        remainder = ((R[..., :joint] - mimicked) * errors.usual[:, e, None]) @ mixing
        root = np.concatenate([remainder + kept * PL, np.sqrt(1 - kept**2) * PL], 2)
        blocks.append((root[:, :, None] * roots[:, None, e]).reshape(n, R.shape[1], 2 * E * joint))
        residuals.append(R[..., -1])
    if sharing:
        found = Terms.of_root(np.sum(blocks, 0), residuals[0], squares)
    else:
        found = Terms.of_root(np.concatenate(blocks, 1), np.hstack(residuals), squares)
    parts: Sequence[Experiment | SharingExperiments] = [sharing] if sharing else experiments
    return found.plus(np.zeros(()), np.array(sum(own.log_determinant for own in parts)))
