"""The exact ELBO of the paper's own model, one hidden function, with its gradient in NumPy.

On a few hundred runs, autograd's bookkeeping costs several times the arithmetic. This is the same
estimate as ``deep.ExactElbo``, from the same random numbers. A name that begins with ``by_`` is the
gradient for what follows it.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
from numpy import ndarray

from skdgp._engine.backend.arrays import NUMPY
from skdgp._engine.backend.randomness import antithetic
from skdgp._engine.kernels import matern
from skdgp._engine.kernels.packing import Packing
from skdgp._engine.layers import network
from skdgp._engine.layers.network import Architecture
from skdgp._engine.solvers.cholesky import ROUNDING, Cholesky, log_normal

Values = dict[str, ndarray]


def suits(arch: Architecture) -> bool:
    plain = arch.n_hidden == 1 and arch.width == 1 and not arch.warps
    return plain and "input" not in arch.alpha_sharing


@lru_cache(maxsize=8)
def _triangle(m: int, on_diagonal: float) -> ndarray:
    return np.tri(m, k=-1) + on_diagonal * np.eye(m)


def _by_log_scales(G: ndarray, A: ndarray, B: ndarray) -> ndarray:
    """Σ G_ij (A_i − B_j)² for each input, where G is the gradient for −½ squared distance."""
    return G.sum(1) @ (A * A) + G.sum(0) @ (B * B) - 2 * np.einsum("ij,ij->j", A, G @ B)


class _Hidden:
    """Draws f = k(X, Z) L⁻ᵀ u, of shape (draws, n), for u = mean + root · noise."""

    def __init__(self, p: Values, X: ndarray, nu: float, noise: ndarray) -> None:
        self.m = m = noise.shape[1]
        self.points = np.concatenate([p["Z.0"], X]) * np.exp(-p["log_scale.0"])
        K, self.slope = matern.correlation_and_slope(
            NUMPY.squared_distances(self.points, self.points[:m]), nu
        )
        prior = K[:m].copy()
        prior.flat[:: m + 1] += network.INDUCING_JITTER
        self.whitener, self.cross = Cholesky.of(prior.copy).inverse_factor(), K[m:]
        self.mean, self.log_std, self.noise = p["mean.0"], p["log_std.0"][0], noise
        self.stds = np.exp(self.log_std)
        self.rates = _triangle(m, 0.0) * (self.stds * network.shear_gain(m))[:, None]
        self.root = p["shear.0"][0] * self.rates
        self.root.flat[:: m + 1] = self.stds
        self.u = self.mean + noise @ self.root.T
        self.weights = self.u @ self.whitener
        self.f = self.weights @ self.cross.T

    @property
    def divergence(self) -> float:
        """KL(q(u) ‖ N(0, I))."""
        squares = np.vdot(self.root, self.root) + np.vdot(self.mean, self.mean)
        return float(0.5 * (squares - self.m) - self.log_std.sum())

    def gradient(self, by_f: ndarray) -> Values:
        """Less that of the divergence."""
        m, W = self.m, self.whitener
        by_u = by_f @ self.cross @ W.T
        by_root, by_K = by_u.T @ self.noise - self.root, np.empty_like(self.slope)
        # dL⁻¹ = −Φ(L⁻¹ dK L⁻ᵀ) L⁻¹, where Φ takes the lower triangle and halves its diagonal.
        np.matmul(W.T @ ((self.u.T @ -by_u) * _triangle(m, 0.5)), W, out=by_K[:m])
        np.matmul(by_f.T, self.weights, out=by_K[m:])
        by_K *= self.slope
        return {
            "mean.0": by_u.sum(0) - self.mean,
            "log_std.0": np.einsum("ij,ij->i", by_root, self.root) + 1,
            "shear.0": by_root * self.rates,
            "log_scale.0": _by_log_scales(by_K, self.points, self.points[:m]),
        }


class _Output:
    """log N(y; 0, R + diag(noise)), where R is ``nonstationary.paciorek`` with one h."""

    def __init__(self, x: ndarray, nu: float) -> None:
        self.x, self.nu, self.pairs = x, nu, Packing(len(x))
        self.squares = self.pairs.of(NUMPY.squared_distances, x)
        self.by_squares = np.zeros_like(self.squares)  # times −2, summed over the draws
        self.ones = np.ones(len(x))

    def draw(
        self, h: ndarray, noise: ndarray, y: ndarray
    ) -> tuple[float, ndarray, ndarray, ndarray]:
        """The value, and twice its gradients for h, the noise and −y."""
        pairs, d, scale = self.pairs, self.x.shape[1], np.exp(h)
        inverse_T = pairs.of(np.add.outer, scale / 2)
        np.reciprocal(inverse_T, out=inverse_T)
        prefactor = pairs.of(np.multiply.outer, np.sqrt(scale))
        prefactor *= inverse_T
        prefactor = _half_power(prefactor, d)
        R, slope = matern.correlation_and_slope(self.squares * inverse_T, self.nu)
        K = R * prefactor

        def noisy() -> ndarray:
            square = pairs.unpacked(K)
            square.flat[:: len(y) + 1] += noise
            return square

        solver = Cholesky.of(noisy)
        w = solver.solve(y)
        M = pairs.of(np.multiply.outer, w)
        M -= pairs.packed(solver.upper_precision())
        by_noise = pairs.diagonal(M)
        K *= M
        M *= inverse_T
        M *= prefactor
        M *= slope
        self.by_squares += M
        by_h = pairs.times(K, self.ones) * (d / 2)
        M *= self.squares
        K *= d
        M -= K
        M *= inverse_T
        by_h += pairs.times(M, self.ones) * (scale / 2)
        return float(log_normal(y @ w, solver.log_determinant, len(y))), by_h, by_noise, 2 * w

    def by_log_scales(self) -> ndarray:
        """Summed over the draws."""
        x, sums = self.x, self.pairs.times(self.by_squares, np.column_stack([self.ones, self.x]))
        return np.einsum("ij,ij->j", x, x * sums[:, :1] - sums[:, 1:])


def _half_power(base: ndarray, exponent: int) -> ndarray:
    """base^(exponent / 2) of numbers in (0, 1], by squaring. Overwrites the base."""
    np.maximum(base, math.exp(-2 * matern.CUTOFF / exponent), out=base)
    result = np.sqrt(base) if exponent % 2 else None
    while exponent := exponent // 2:
        if exponent % 2:
            result = base.copy() if result is None else np.multiply(result, base, out=result)
        if exponent > 1:
            base *= base
    assert result is not None
    return result


def _modulated(f: ndarray, factor: ndarray, limit: float) -> tuple[ndarray, ndarray]:
    """limit · tanh(factor · f / limit), and its slope for factor · f."""
    squashed = np.tanh(f * (factor / limit))
    return limit * squashed, 1 - squashed * squashed


def elbo_and_gradient(
    arch: Architecture,
    p: Values,
    runs: tuple[ndarray, ndarray, ndarray],
    weight: float,
    n_draws: int,
    rng: np.random.Generator,
) -> tuple[float, Values]:
    """These runs count ``weight`` times. Z is held, so it has no gradient."""
    (X, y, known_noise), share, zero = runs, weight / n_draws, np.zeros(1)
    hidden = _Hidden(p, X, arch.nu, antithetic(rng, (n_draws, p["mean.0"].shape[1])))
    f, alpha_noise = hidden.f, antithetic(rng, (n_draws, 1))
    alpha_std = np.exp(p["log_alpha_std"]) if "log_alpha_std" in p else zero
    alpha, beta, gamma = (
        p["alpha"] + alpha_std * alpha_noise,
        p.get("beta", zero),
        p.get("gamma", zero),
    )
    drive = alpha * f
    h = np.minimum(np.maximum(drive, -network.MAX_H), network.MAX_H)
    louder, louder_slope = _modulated(f, beta, network.MAX_LOG_AMPLITUDE)
    noisier, noisier_slope = _modulated(f, gamma, network.MAX_LOG_NOISE_RATIO)
    log_amplitude = p["log_variance"] / 2 + louder
    inverse_amplitude, own_noise = np.exp(-log_amplitude), np.exp(p["log_noise"] + noisier)
    ratio = (own_noise + known_noise) * inverse_amplitude**2
    noise, t = np.hypot(ratio, ROUNDING), (y - p.get("offset", 0.0)) * inverse_amplitude

    output = _Output(X * np.exp(-p["log_scale.1"]), arch.nu)
    values, *doubled = zip(*map(output.draw, h, noise, t), strict=True)
    by_h, by_noise, against_t = np.array(doubled) * (share / 2)

    by_ratio, by_drive = by_noise * ratio / noise, by_h * (h == drive)
    by_log_noise = by_ratio * own_noise * inverse_amplitude**2
    by_log_amplitude = against_t * t - 2 * by_ratio * ratio - share
    by_louder, by_noisier = by_log_amplitude * louder_slope, by_log_noise * noisier_slope
    by_alpha, by_scales = np.einsum("ij,ij->i", by_drive, f), share * output.by_log_scales()
    precision = network.MODULATION_PRIOR_STD**-2
    gradient = hidden.gradient(alpha * by_drive + beta * by_louder + gamma * by_noisier) | {
        "log_scale.1": by_scales if len(p["log_scale.1"]) > 1 else by_scales.sum(),
        "log_variance": by_log_amplitude.sum() / 2,
        "log_noise": by_log_noise.sum(),
        "offset": np.vdot(against_t, inverse_amplitude),
        "alpha": by_alpha.sum(),
        "beta": np.vdot(by_louder, f) - precision * beta,
        "gamma": np.vdot(by_noisier, f) - precision * gamma,
    }
    penalty = hidden.divergence + precision / 2 * float(beta @ beta + gamma @ gamma)
    if "log_alpha_std" in p:
        prior_mean, prior_std = arch.alpha_prior
        z, narrowing = (p["alpha"].item() - prior_mean) / prior_std, alpha_std.item() / prior_std
        penalty += 0.5 * (narrowing**2 + z**2 - 1) - (
            p["log_alpha_std"].item() - math.log(prior_std)
        )
        gradient["alpha"] -= z / prior_std
        gradient["log_alpha_std"] = by_alpha @ alpha_noise * alpha_std + 1 - narrowing**2
    return share * (sum(values) - float(log_amplitude.sum())) - penalty, gradient
