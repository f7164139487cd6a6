"""A mixture of normals, fitted to weighted points by expectation–maximisation."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

MOST_COMPONENTS = 32
STEPS, TOLERANCE = 40, 2e-3  # of EM, and its gain in nats a point at which it stops
MISSING_DRAWS = 3000  # at each step for a truncated mixture
RIDGE = 1e-11  # of the points' own covariance


def log_sum(logs: ndarray) -> ndarray:
    """``logsumexp`` over the last axis, without SciPy's cost for each call."""
    top = logs.max(-1)
    return np.asarray(top + np.log(np.exp((logs - top[..., None]).clip(min=-100)).sum(-1)))


def effective_size(log_weights: ndarray) -> float:
    """Kish's (Σw)² / Σw²."""
    if not np.isfinite(log_weights).any():
        return 0.0
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.sum() ** 2 / (weights @ weights))


def resampled(log_weights: ndarray, count: int, rng: np.random.Generator) -> ndarray:
    """Systematically, which repeats rows as little as can be; then shuffled."""
    total = np.cumsum(np.exp(log_weights - log_weights.max()))
    places = (rng.random() + np.arange(count)) / count * total[-1]
    return rng.permutation(np.searchsorted(total, places).clip(max=len(total) - 1))


@dataclass(frozen=True)
class Mixture:
    """Σ_k π_k N(x; μ_k, L_k L_kᵀ) Π_c p_kc(level c), where the levels come as indicators."""

    weights: ndarray  # (K,)
    means: ndarray  # (K, d)
    roots: ndarray  # (K, d, d), lower
    chances: ndarray  # (K, indicators)

    @property
    def log_sizes(self) -> ndarray:
        """Of π_k / |L_k|."""
        return np.asarray(np.log(self.weights) - np.log(self.roots.diagonal(0, 1, 2)).sum(1))

    def distances(self, X: ndarray) -> ndarray:
        """(n, K), Mahalanobis's, squared."""
        pairs = zip(self.means, np.linalg.inv(self.roots), strict=True)
        white = ((X - mean) @ inverse.T for mean, inverse in pairs)
        return np.column_stack([np.einsum("nd,nd->n", own, own) for own in white])

    def log_joint(self, X: ndarray, indicators: ndarray) -> ndarray:
        """(n, K), of each point and component, without the normal's factor in 2π."""
        return self.log_sizes - 0.5 * self.distances(X) + indicators @ np.log(self.chances).T

    def owners(self, u: ndarray) -> ndarray:
        return np.searchsorted(np.cumsum(self.weights)[:-1], u)

    def points(self, owners: ndarray, standard: ndarray) -> ndarray:
        found = np.empty_like(standard)
        for k, (mean, root) in enumerate(zip(self.means, self.roots, strict=True)):
            found[owners == k] = mean + standard[owners == k] @ root.T
        return found

    def moved(self, shift: ndarray, root: ndarray) -> Mixture:
        """That of shift + root x, for a lower triangle."""
        return replace(self, means=shift + self.means @ root.T, roots=root @ self.roots)


class Points:
    """Weights count points: a point of weight 1 is worth one independent draw."""

    def __init__(self, X: ndarray, weights: ndarray, indicators: ndarray | None = None) -> None:
        (n, d), self.X, self.weights, total = X.shape, X, weights, weights.sum()
        self.indicators = np.zeros((n, 0)) if indicators is None else indicators
        self.shift = weights @ X / total
        C = ((X - self.shift).T * weights) @ (X - self.shift) / total
        self.root = np.linalg.cholesky(C + np.diag(RIDGE * C.diagonal() + 1e-30))
        Z, self.upper = np.linalg.solve(self.root, (X - self.shift).T).T, np.triu_indices(d)
        # Each step of EM is then two products with these statistics.
        squares = Z[:, self.upper[0]] * Z[:, self.upper[1]]
        self.statistics = np.hstack([np.ones((n, 1)), Z, squares, self.indicators])
        self.usual = weights @ self.indicators / total

    def _maximised(self, shares: ndarray) -> Mixture:
        """In white coordinates. A component of too few points borrows the others' covariance."""
        d, (i, j) = len(self.shift), self.upper
        sums = (shares * self.weights[:, None]).T @ self.statistics
        counts, sums = np.hsplit(sums[sums[:, 0] > min(0.5, sums[:, 0].mean() / 2)], [1])
        means, squares, levels = np.hsplit(sums / counts, [d, d + len(i)])
        C, weights = np.empty((len(counts), d, d)), counts[:, 0] / counts.sum()
        C[:, i, j] = C[:, j, i] = squares - means[:, i] * means[:, j]
        lent = (1 - counts[..., None] / (2 * d + 2)).clip(min=0)
        C += lent * (np.tensordot(weights, C, 1) - C) + RIDGE * np.eye(d)
        C += RIDGE * np.sum(means**2, 1)[:, None, None] * np.eye(d)
        chances = (counts * levels + 0.1 * self.usual) / (counts + 0.1)
        return Mixture(weights, means, np.linalg.cholesky(C), chances.clip(min=1e-300))

    def _expected(self, white: Mixture) -> tuple[ndarray, float]:
        """Each component's share of each point, and the log likelihood."""
        inverse, (i, j) = np.linalg.inv(white.roots), self.upper
        P = inverse.swapaxes(1, 2) @ inverse
        linear = np.einsum("kab,kb->ka", P, white.means)
        constant = white.log_sizes - 0.5 * np.sum(linear * white.means, 1)
        parts = constant, linear, P[:, i, j] * (0.5 * (i == j) - 1), np.log(white.chances)
        logs = np.column_stack(parts) @ self.statistics.T
        top = logs.max(0)
        shares = np.exp((logs - top).clip(min=-60))
        total = shares.sum(0)
        return (shares / total).T, float(self.weights @ (top + np.log(total)))

    def _improved(self, shares: ndarray, steps: int) -> tuple[Mixture, float]:
        before = -np.inf
        for _ in range(steps):
            shares, score = self._expected(white := self._maximised(shares))
            if score - before < TOLERANCE * self.weights.sum():
                break
            before = score
        return white.moved(self.shift, self.root), score

    def _shares(self, mixture: Mixture) -> ndarray:
        logs = mixture.log_joint(self.X, self.indicators)
        return np.asarray(np.exp(logs - log_sum(logs)[:, None]))

    def _clusters(self, count: int, rng: np.random.Generator) -> ndarray:
        """Shares of 0 or 1, by a few steps of k-means from Arthur and Vassilvitskii's seeds."""
        X = np.hstack([self.X - self.shift, 2 * self.indicators])
        centres, nearest = np.empty((count, X.shape[1])), np.full(len(X), 1e30)
        for centre in centres:
            chances = np.cumsum(self.weights * nearest)
            centre[:] = X[chances.searchsorted(rng.random() * chances[-1])]
            nearest = np.minimum(nearest, np.einsum("nd,nd->n", X - centre, X - centre))
        for _ in range(4):
            shares = np.eye(count)[(np.sum(centres**2, 1) - 2 * X @ centres.T).argmin(1)]
            own = shares.T * self.weights
            centres = own @ X / own.sum(1, keepdims=True).clip(min=1e-300)
        return shares

    def refitted(self, start: Mixture, steps: int = 1) -> Mixture:
        return self._improved(self._shares(start), steps)[0]

    def truncated(
        self, fit: Mixture, ends: ndarray, steps: int, rng: np.random.Generator
    ) -> Mixture:
        """Widened until its part between the ``ends`` (2, d) fits the points.

        EM takes its own draws beyond those as missing data.
        """
        size = max(MISSING_DRAWS, len(self.X))
        for _ in range(steps if np.isfinite(ends).any() else 0):
            owners = fit.owners((np.arange(size) + 0.5) / size)
            drawn = fit.points(owners, rng.standard_normal((size, len(self.shift))))
            beyond = (drawn != drawn.clip(*ends)).any(1)
            if not 0.02 < beyond.mean() < 0.9:  # it hardly matters, or leaves too few inside
                break
            weights = np.append(self.weights, [self.weights.sum() / np.sum(~beyond)] * beyond.sum())
            indicators = np.vstack([self.indicators, fit.chances[owners[beyond]]])
            fit = Points(np.vstack([self.X, drawn[beyond]]), weights, indicators).refitted(fit)
        return fit

    def fitted(
        self, cost: float, rng: np.random.Generator, start: Mixture | None = None, patience: int = 5
    ) -> Mixture:
        """The likeliest of 1, 2, 4, ... components, at this ``cost`` in nats for each parameter.

        It gives up after ``patience`` doublings that gain nothing.
        """
        most = np.clip(self.weights.sum() / (2 * len(self.shift) + 4), 1, MOST_COMPONENTS)

        def fit(shares: ndarray) -> tuple[Mixture, float]:
            mixture, score = self._improved(shares, STEPS)
            return mixture, score - cost * self.statistics.shape[1] * len(mixture.weights)

        fits = []
        for k in range(int(np.log2(most)) + 1):
            fits.append(fit(self._clusters(2**k, rng)))
            if k - np.argmax([score for _, score in fits]) >= patience:
                break
        fits += [] if start is None else [fit(self._shares(start))]
        return max(fits, key=lambda own: own[1])[0]
