"""The interface of every fitted model: one GP, or a model that is built on others."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from copy import copy
from functools import wraps
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from numpy import ndarray

from skdgp._engine.backend.arrays import Array, as_array, as_tensor, namespace
from skdgp._engine.kernels.output_warping import OutputWarping
from skdgp._engine.kernels.structure import Kernel
from skdgp._engine.posteriors.distributions import Distribution, Moments, Normals
from skdgp._engine.runs import Runs
from skdgp._engine.solvers.leave_out import Groups

BLOCK_ELEMENTS = 2**17  # in the largest array of one block of predictions

P = TypeVar("P", bound="GP")


class Summary(NamedTuple):
    """A model's kernel, as near as one Matérn kernel comes, and its α."""

    conditioning: str
    nu: float
    log_variance: float
    log_scale: ndarray  # (d,), where any hidden layers are 0
    alpha_mean: ndarray | None = None  # (L, d), either axis 1 if shared; None without layers
    alpha_std: ndarray | None = None


class NoiseDescription(NamedTuple):
    """A stochastic simulator's noise, and what its size follows."""

    shape: str
    follows_mean: bool = False
    inputs: tuple[int, ...] = ()


class Description(NamedTuple):
    """What a member is, for putting into words."""

    conditioning: str = "exact"
    nu: float | None = None
    n_hidden: int = 0
    kernel: Kernel | None = None  # its own, or the one whose input warping its layers take
    transform: OutputWarping | None = None
    bounds: tuple[float, float] | None = None  # at which it is clipped
    constant: float | None = None
    rescaled: bool = False  # whether inflation has set its variance apart from its kernel's
    sides: tuple[tuple[OutputWarping, Members], ...] = ()  # the experts, each in units of its own
    stages: tuple[tuple[int, int, int, float], ...] = ()  # column, level, level below, weight
    noise: NoiseDescription | None = None
    model_error: bool = False  # whether it allows for its parameters being estimates
    n_derivatives: int = 0  # of the runs, that it is conditioned on


Members = list[tuple[float, Description]]  # by falling weight


class Inflation(NamedTuple):
    """Factors on a GP's latent and noise variances, which calibrate its intervals."""

    latent: float = 1.0
    noise: float = 1.0
    # The part of each that makes up for the optimism of left-out runs.
    optimism: float = 1.0
    noise_optimism: float = 1.0

    def left_out_variance(self, total: Array, noise: Array, known: Array, floor: Array) -> Array:
        """From a left-out run's ``total`` variance: less its known noise, with no optimism."""
        latent = np.maximum(total - noise - known, floor)
        return self.latent / self.optimism * latent + self.noise / self.noise_optimism * noise


class Fit(NamedTuple):
    posterior: Posterior
    history: ndarray  # the ELBO at each step
    elbo: float
    noise: float  # its variance, averaged over the runs
    converged: bool = True
    n_fitted: float = 0.0  # parameters that all runs helped to decide, also those left out
    n_integrated: float = 0.0  # more such, whose uncertainty the posterior holds

    def shifted(self, nats: float) -> Fit:
        """With this added to the ELBO, as a change of y's units requires."""
        return self._replace(history=self.history + nats, elbo=self.elbo + nats)

    def extrapolated(self, share: float) -> Fit:
        """With the ELBO of all runs, from that of this share of them."""
        return self._replace(history=self.history / share, elbo=self.elbo / share)


class Posterior(ABC):
    """A fitted model of one target, which never changes.

    ``predict`` takes NumPy arrays, or tensors once the model's own arrays are tensors too. All
    other methods take and return NumPy arrays. ``noise`` is whether the learnt noise is included.
    """

    rows_per_row = 1  # about how many it may predict in the place of one, which memory must hold

    @abstractmethod
    def predict(self, X: Array, *, variance: bool = True) -> Distribution:
        """The distribution of a new run at each row. Without ``variance``, only its mean."""

    @abstractmethod
    def joint(self, X: ndarray, noise: bool = True) -> Moments:
        """The mean (n,) and the covariance (n, n)."""

    def sample(
        self, X: ndarray, count: int, rng: np.random.Generator, noise: bool = True
    ) -> ndarray:
        """Joint draws (n, count)."""
        return correlated(*self.joint(X, noise), rng.standard_normal((len(X), count)))

    @abstractmethod
    def leave_out(self, X: ndarray, rows: ndarray, groups: Groups | None = None) -> Moments:
        """For some training rows, whose inputs are X: each given the runs outside its group.

        A sparse posterior keeps no runs, and raises NotImplementedError.
        """

    def condition_on(self, runs: Runs) -> tuple[Posterior, float] | None:
        """The model of runs that begin with its own, and the log density that the new ones add.

        That density is of the warped y. The parameters are held, and the Cholesky factors gain
        rows. None if that cannot be done.
        """
        return None

    def hidden_layers(self, X: ndarray) -> Moments | None:
        """Means and variances (n, functions), or None if there are no such layers."""
        return None

    @abstractmethod
    def length_scale(self, X: ndarray) -> ndarray:
        """The output layer's local length scales (n, d)."""

    @abstractmethod
    def summary(self) -> Summary: ...

    @abstractmethod
    def members(self) -> Members: ...


class GP(Posterior):
    """One GP, or an equal mixture of GPs over draws of its hidden layers."""

    block_rows: int  # how many it predicts at once
    device: torch.device | None = None  # if it computes in torch
    inflation = Inflation()

    @abstractmethod
    def predict(self, X: Array, *, variance: bool = True) -> Normals: ...

    @abstractmethod
    def normals(self, X: ndarray, noise: bool) -> Iterator[Moments]:
        """The mean and the covariance of each of those GPs."""

    def joint(self, X: ndarray, noise: bool = True) -> Moments:
        return mixed_joint(self.normals(X, noise))

    def inflated(self: P, inflation: Inflation) -> P:
        other = copy(self)
        other.inflation = inflation
        return other


class Composite(Posterior):
    """A model that is built on others, of which the estimator's attributes describe one."""

    shown: Posterior

    def hidden_layers(self, X: ndarray) -> Moments | None:
        return self.shown.hidden_layers(X)

    def length_scale(self, X: ndarray) -> ndarray:
        return self.shown.length_scale(X)

    def summary(self) -> Summary:
        return self.shown.summary()

    def members(self) -> Members:
        return self.shown.members()


def in_blocks(predict: Callable[..., Normals]) -> Any:
    """For a GP's ``predict``, which then gets ``block_rows`` at a time on its own device."""

    @wraps(predict)
    def whole(self: GP, X: Array, *, variance: bool = True) -> Normals:
        if self.device is not None and isinstance(X, ndarray):
            found = whole(self, as_tensor(X, self.device), variance=variance)
            parts = found.means, found.latent, found.noise
            return Normals(*(as_array(v) if torch.is_tensor(v) else v for v in parts))
        if len(rows := (xp := namespace(X)).blocks(X, self.block_rows)) == 1:
            return predict(self, X, variance=variance)
        blocks = [predict(self, x, variance=variance) for x in rows]
        columns = [
            [b.means, b.latent, b.noise + 0 * b.latent] if variance else [b.means] for b in blocks
        ]
        return Normals(*(xp.concatenate(own, -1) for own in zip(*columns, strict=True)))

    return whole


def correlated(mean: ndarray, C: ndarray, standard: ndarray) -> ndarray:
    """Draws from N(mean, C), by the symmetric root of C, which rounding may leave indefinite."""
    values, vectors = map(as_array, torch.linalg.eigh(as_tensor(C)))
    return mean[:, None] + (vectors * np.sqrt(values.clip(min=0))) @ (vectors.T @ standard)


def mixed_joint(parts: Iterable[Moments], weights: ndarray | None = None) -> Moments:
    """The mean and covariance of a mixture, from its parts' own, which are overwritten in turn."""
    means, total = [], None
    for i, (mean, C) in enumerate(parts):
        means.append(mean)
        C *= 1.0 if weights is None else weights[i]
        total = C if total is None else np.add(total, C, out=total)
    assert total is not None
    if len(means) == 1:
        return means[0], total
    if weights is None:
        weights, total = np.full(len(means), 1 / len(means)), total / len(means)
    departures = means - (mean := weights @ means)
    return mean, np.add(total, (departures.T * weights) @ departures, out=total)
