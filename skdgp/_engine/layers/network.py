"""The deep GP of Yazdi et al.: its architecture, its parameters, and how one layer drives the next.

Layer i + 1 has the squared length scale exp(α f_i(x)) at x, or under ``"warping"`` the inputs
x + α f_i(x), after Damianou and Lawrence (2013) and Salimbeni and Deisenroth (2017).

Parameters are one flat dictionary of tensors, which makes saving, rolling back and summing over
ranks the same simple job for every variant. Layer i (from 0) owns the names that end in ``.i``:

==================  ===========  ==============================================================
``log_scale.i``     (d,)         log length scales; (1,) in an isotropic output layer
``Z.i``             (m, d)       inducing inputs
``delta.i``         (m, k)       δ, standing for the layer before at Z
``mean.i``          (k, m)       mean of a hidden layer's whitened q(u)
``log_std.i``       (k, m)       with ``shear.i`` (k, m, m), the root of its covariance
``mix.i``           (k, d)       how a wide layer's functions combine for each input
``projection.i``    (d, k)       a warping layer's mean function, where it changes the width
``alpha``           (L, d)       mean of q(α), either axis 1 if shared; ``log_alpha_std``
``log_variance``    ()           the output layer's; likewise ``log_noise`` and ``offset``
``beta``            (k,)         how the last hidden layer scales the amplitude; ``gamma``, noise
``precision``       (m, m)       with ``shift`` (m,), natural parameters of the output's q(u)
==================  ===========  ==============================================================
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from skdgp._engine.backend.randomness import normal, paired_normal
from skdgp._engine.backend.trees import cached_property
from skdgp._engine.kernels.nonstationary import Points, correlation
from skdgp._engine.solvers.linalg import add_diagonal, identity_like, inverse_factor, lower_mask

Params = dict[str, Tensor]

INDUCING_JITTER = 1e-6
MAX_H = 20.0  # length scales vary by at most exp(±10), which float32 can square and invert
MAX_LOG_AMPLITUDE = 5.0
MAX_LOG_NOISE_RATIO = 10.0
MODULATION_PRIOR_STD = 1.0


@dataclass(frozen=True)
class Architecture:
    """What is decided before the data are seen."""

    n_layers: int = 1
    nu: float = 2.5
    layer_type: str = "covariance"
    width: int = 1
    alpha_mode: str = "estimate"
    alpha_value: float = 1.0
    alpha_prior: tuple[float, float] = (0.0, 3.0)
    alpha_sharing: str = "global"
    heteroscedastic: bool = False

    @property
    def n_hidden(self) -> int:
        return self.n_layers - 1

    @property
    def warps(self) -> bool:
        return self.layer_type == "warping"

    @property
    def is_usual(self) -> bool:
        """Whether the user has left the hidden layers as they are by default."""
        return self == Architecture(2, self.nu, heteroscedastic=self.heteroscedastic)

    @property
    def allows_gate(self) -> bool:
        """Whoever has changed the layers wants them tried, unless only α's treatment differs."""
        return replace(self, alpha_mode="estimate").is_usual and self.alpha_mode != "fixed"

    @property
    def stationary_handicap(self) -> float:
        """Nats by which the user's α or its prior count against the stationary GP, where α = 0."""
        if self.alpha_mode == "estimate":
            return 0.5 * (self.alpha_prior[0] / self.alpha_prior[1]) ** 2
        return math.inf if self.alpha_mode == "fixed" else 0.0

    def alpha_shape(self, n_inputs: int) -> tuple[int, int]:
        per_layer, per_input = "layer" in self.alpha_sharing, "input" in self.alpha_sharing
        return self.n_hidden if per_layer else 1, n_inputs if per_input else 1


class Basis(NamedTuple):
    """A layer's inducing points under given draws of α."""

    inducing: Points
    whitener: Tensor  # (..., m, m), L⁻¹ of their correlation matrix


class Output(NamedTuple):
    """What the hidden layers hand to the output layer."""

    points: Points
    amplitude: Tensor  # (..., n) or (), the prior std
    noise: Tensor  # (..., n) or (), a variance

    def node(self, s: int) -> Output:
        """One draw out of a batch. Parts that do not depend on the draw have no such axis."""
        x, h = self.points
        points = Points(x[s] if x.dim() == 3 else x, None if h is None else h[s])
        return Output(points, *(own[s] if own.dim() else own for own in self[1:]))

    def rows(self, rows: slice | Tensor) -> Output:
        return Output(
            self.points.rows(rows), *(own[rows] if own.dim() else own for own in self[1:])
        )


# Gives the values (..., n, k) of hidden layer i at its points.
Draw = Callable[[int, Points], Tensor]


def advance(arch: Architecture, points: Points, drive: Tensor) -> Points:
    """The next layer's points, where ``drive`` is α f."""
    if arch.warps:
        return Points(points.x + drive)
    return Points(points.x, drive.clamp(-MAX_H, MAX_H))


def shear_gain(m: int) -> float:
    """With which a step in all of a row's m entries is about as large as one in its diagonal."""
    return 2 / math.sqrt(m)


def _squash(value: Tensor, limit: float) -> Tensor:
    return limit * torch.tanh(value / limit)


class Network:
    """An architecture with values for its parameters."""

    def __init__(self, arch: Architecture, params: Params) -> None:
        self.arch, self.params = arch, params

    @property
    def offset(self) -> Tensor | float:
        """The output layer's constant mean. It is learnt only where the amplitude can fade."""
        return self.params.get("offset", 0.0)

    @property
    def alpha_mean(self) -> Tensor:
        return self.params.get("alpha", self.params["log_noise"].new_zeros(1, 1))

    @property
    def alpha_std(self) -> Tensor:
        if "log_alpha_std" in self.params:
            return self.params["log_alpha_std"].exp()
        return torch.zeros_like(self.alpha_mean)

    def alpha(self, noise: Tensor) -> Tensor:
        """Draws (..., L, d) of α from standard normal noise of that shape."""
        if "log_alpha_std" in self.params:
            return self.alpha_mean + self.alpha_std * noise
        return self.alpha_mean

    def draw_alpha(self, rng: np.random.Generator, *batch: int) -> Tensor:
        return self.alpha(normal(rng, (*batch, *self.alpha_mean.shape), self.alpha_mean))

    def path_noise(self, rng: np.random.Generator, count: int) -> Params:
        """Standard normal noise for ``count`` whole draws, by the parameter that it perturbs."""
        means = {f"mean.{i}": self.params[f"mean.{i}"] for i in range(self.arch.n_hidden)}
        means["alpha"] = self.alpha_mean
        return {name: paired_normal(rng, (count, *v.shape), v) for name, v in means.items()}

    def input_log_scale(self) -> Tensor:
        """The output layer's log length scale along each input, where the hidden ones are 0."""
        log_scale = self.params[f"log_scale.{self.arch.n_hidden}"]
        if "projection.0" in self.params:
            stretch = (self.params["projection.0"] * (-log_scale).exp()).norm(dim=1)
            return -stretch.clamp_min(1e-12).log()
        return log_scale.expand(self.params["Z.0"].shape[1]) if "Z.0" in self.params else log_scale

    def _root(self, i: int) -> Tensor:
        """Lower root (k, m, m) of the covariance of hidden layer i's q(u).

        Each row is scaled by its diagonal, so that Adam's steps stay in proportion however tight
        the posterior is.
        """
        shear = self.params[f"shear.{i}"]
        gain = shear_gain(shear.shape[-1])
        unit = torch.addcmul(identity_like(shear), shear, lower_mask(shear, 0.0), value=gain)
        return self.params[f"log_std.{i}"].exp()[..., None] * unit

    @cached_property
    def roots(self) -> list[Tensor]:
        return [self._root(i) for i in range(self.arch.n_hidden)]

    def inducing_values(self, i: int, noise: Tensor) -> Tensor:
        """Draws (S, k, m) of hidden layer i's whitened u from standard normal noise."""
        spread = self.roots[i] @ noise.permute(1, 2, 0)
        return self.params[f"mean.{i}"] + spread.permute(2, 0, 1)

    def _advance(self, i: int, points: Points, f: Tensor, alpha: Tensor) -> Points:
        if f"mix.{i}" in self.params:
            f = f @ torch.nn.functional.normalize(self.params[f"mix.{i}"], dim=0)
        if f"projection.{i}" in self.params:
            points = Points(points.x @ self.params[f"projection.{i}"])
        return advance(self.arch, points, alpha[..., min(i, alpha.shape[-2] - 1), None, :] * f)

    def _scaled(self, i: int, points: Points) -> Points:
        return Points(points.x * (-self.params[f"log_scale.{i}"]).exp(), points.h)

    def basis(self, i: int, alpha: Tensor) -> Basis:
        points = Points(self.params[f"Z.{i}"])
        if f"delta.{i}" in self.params:
            points = self._advance(i - 1, points, self.params[f"delta.{i}"], alpha)
        points = self._scaled(i, points)
        K = correlation(points, points, self.arch.nu)
        return Basis(points, inverse_factor(add_diagonal(K, INDUCING_JITTER)))

    def propagate(self, X: Tensor, alpha: Tensor, draw: Draw) -> Output:
        """Pass the rows of X through the hidden layers."""
        p, points = self.params, Points(X)
        log_amplitude, log_noise = p["log_variance"] / 2, p["log_noise"]
        for i in range(self.arch.n_hidden):
            f = draw(i, self._scaled(i, points))
            points = self._advance(i, points, f, alpha)
        if "beta" in p:
            log_amplitude = log_amplitude + _squash(f @ p["beta"], MAX_LOG_AMPLITUDE)
        if "gamma" in p:
            log_noise = log_noise + _squash(f @ p["gamma"], MAX_LOG_NOISE_RATIO)
        return Output(
            self._scaled(self.arch.n_hidden, points), log_amplitude.exp(), log_noise.exp()
        )

    def penalty(self) -> Tensor:
        """KL(q ‖ prior) of the hidden layers and α, and the negative log prior of β and γ."""
        p = self.params
        total = torch.zeros_like(p["log_variance"])
        for i in range(self.arch.n_hidden):
            mean, log_std = p[f"mean.{i}"], p[f"log_std.{i}"]
            squares = self.roots[i].square().sum() + mean.square().sum()
            total = total + 0.5 * (squares - mean.numel()) - log_std.sum()
        if "log_alpha_std" in p:
            prior_mean, prior_std = self.arch.alpha_prior
            log_ratio = p["log_alpha_std"] - math.log(prior_std)
            squares = (2 * log_ratio).exp() + ((p["alpha"] - prior_mean) / prior_std).square()
            total = total + (0.5 * (squares - 1) - log_ratio).sum()
        for name in ("beta", "gamma"):
            if name in p:
                total = total + 0.5 * (p[name] / MODULATION_PRIOR_STD).square().sum()
        return total


class Paths:
    """S whole draws of α and the hidden layers, each a finite-rank function of its u."""

    def __init__(self, network: Network, noise: Params) -> None:
        self.network, self.alpha = network, network.alpha(noise["alpha"])
        self.bases = [network.basis(i, self.alpha) for i in range(network.arch.n_hidden)]
        self.weights = [  # (S, m, k)
            (network.inducing_values(i, noise[f"mean.{i}"]) @ basis.whitener).mT
            for i, basis in enumerate(self.bases)
        ]

    def draw(self, i: int, points: Points) -> Tensor:
        K, weights = (
            correlation(points, self.bases[i].inducing, self.network.arch.nu),
            self.weights[i],
        )
        if K.dim() == 2:  # one wide product in place of S thin ones
            S, m, k = weights.shape
            return (weights.mT.reshape(S * k, m) @ K.T).view(S, k, -1).mT
        return K @ weights

    def __call__(self, X: Tensor) -> Output:
        return self.network.propagate(X, self.alpha, self.draw)
