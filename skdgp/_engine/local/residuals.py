"""The second stage of ``conditioning="local"``: a GP on what the inducing fit leaves over.

Its inputs are x and the inducing fit's mean at x. Runs on the same side of a cliff have like
means, so the extra input keeps neighbours from reaching across.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from skdgp._engine.model.dense import covariance, noisy_covariance
from skdgp._engine.model.kernel import Sites
from skdgp._engine.model.network import Architecture, Network, Output, Paths
from skdgp._engine.numerics.linalg import solve

NEIGHBOR_JITTER = 1e-11  # as a share of each neighbour's prior variance


class Features(NamedTuple):
    x: Tensor  # (..., d + 1), the inputs and the inducing fit's mean
    doubt: Tensor  # (...), the inducing fit's variance as a share of its prior variance

    def rows(self, rows: Any) -> Features:
        return Features(self.x[rows], self.doubt[rows])


class Store(NamedTuple):
    """The training runs."""

    features: Features
    residuals: Tensor
    known_noise: Tensor


class Conditional(NamedTuple):
    """Residuals at n rows, each given its J neighbours."""

    mean: Tensor
    latent: Tensor  # the variance under the kernel
    stretch: Tensor  # by which to multiply it
    noise: Tensor
    weights: Tensor  # (n, J)

    @property
    def variance(self) -> Tensor:
        return self.stretch * self.latent + self.noise


def residual_architecture(arch: Architecture) -> Architecture:
    return Architecture(
        min(arch.n_layers, 2), arch.nu, alpha_mode="optimize", heteroscedastic=arch.heteroscedastic
    )


class ResidualModel:
    """A network whose amplitude and noise also follow the inducing fit's doubt.

    Beside a network's parameters it may have ``amplitude_power`` and ``noise_power`` for that,
    and ``log_inertia`` for how slowly the neighbours' scatter rescales the variance. ``constants``
    holds the typical ``doubt``, the inducing fit's ``prior_variance``, the ``calibration`` of the
    variance, and ``noise_is_learnt``.
    """

    def __init__(
        self, network: Network, nodes: dict[str, Tensor], constants: dict[str, Tensor]
    ) -> None:
        self.network, self.paths, self.constants = network, Paths(network, nodes), constants

    def outputs(self, features: Features) -> Output:
        p, shape = self.network.params, features.doubt.shape
        (x, h), amplitude, noise = self.paths(features.x.flatten(0, -2))
        amplitude, noise = (
            v.view(shape) if v.dim() else v.expand(shape) for v in (amplitude, noise)
        )
        remote = features.doubt.square()  # 1 far from every run, where the prior takes over
        log_doubt = (features.doubt / self.constants["doubt"]).log() * (1 - remote)
        if "amplitude_power" in p:
            amplitude = amplitude * (0.5 * p["amplitude_power"] * log_doubt).exp()
        if "noise_power" in p:
            noise = noise * (p["noise_power"] * log_doubt).exp()
        variance = torch.lerp(amplitude.square(), self.constants["prior_variance"], remote)
        sites = Sites(x.view(*shape, -1), None if h is None else h.view(*shape, 1))
        return Output(sites, variance.sqrt(), noise)

    def condition(self, queries: Features, store: Store, neighbors: Tensor) -> Conditional:
        p, nu = self.network.params, self.network.arch.nu
        here, near = (
            self.outputs(queries.rows((slice(None), None))),
            self.outputs(store.features.rows(neighbors)),
        )
        origin = near.sites.x[:, :1].detach()  # short distances stay exact far from the centre
        here, near = (o._replace(sites=Sites(o.sites.x - origin, o.sites.h)) for o in (here, near))
        slack = store.known_noise[neighbors] + NEIGHBOR_JITTER * near.amplitude.square()
        cross, residuals = covariance(here, near, nu)[:, 0], store.residuals[neighbors]
        solved = solve(noisy_covariance(near, slack, nu), torch.stack([cross, residuals], -1))
        weights = solved[..., 0]
        latent = (here.amplitude[:, 0].square() - (weights * cross).sum(-1)).clamp_min(0)
        stretch = self.constants["calibration"].expand_as(latent)
        if "log_inertia" in p:  # a Student-t process: scattered neighbours widen the interval
            inertia, scatter = p["log_inertia"].exp(), (solved[..., 1] * residuals).sum(-1)
            stretch = stretch * (inertia + scatter.clamp_min(0)) / (inertia + neighbors.shape[1])
        stretch = stretch + (1 - stretch) * queries.doubt.square()
        noise = here.noise[:, 0] * (stretch if self.constants["noise_is_learnt"] else 1.0)
        return Conditional((weights * residuals).sum(-1), latent, stretch, noise, weights)
