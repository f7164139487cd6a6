"""The interface that every way of conditioning the output layer offers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import asdict
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from skdgp._engine.model.dense import FixedTerms
from skdgp._engine.model.network import Architecture, Network, Params
from skdgp._engine.numerics.arrays import as_array, as_tensor
from skdgp._engine.numerics.linalg import symmetric_root
from skdgp._engine.numerics.randomness import normal
from skdgp._engine.training.problem import Problem

BLOCK_ELEMENTS = 2**17  # in the largest array of one block of predictions


class Mixture(NamedTuple):
    """For each row, S equally weighted normal distributions."""

    means: Tensor  # (S, n)
    variances: Tensor  # (S, n)

    def moments(self) -> tuple[Tensor, Tensor]:
        mean = self.means.mean(0)
        return mean, (self.variances + (self.means - mean).square()).mean(0)


class Fit(NamedTuple):
    posterior: Posterior
    history: np.ndarray  # the ELBO at each step
    elbo: float
    noise: float  # its variance, averaged over the runs
    levelled: bool


def grouped(prefix: str, arrays: Params) -> Params:
    return {f"{prefix}/{name}": value for name, value in arrays.items()}


def group(prefix: str, arrays: Params) -> Params:
    start = f"{prefix}/"
    return {k.removeprefix(start): value for k, value in arrays.items() if k.startswith(start)}


class Posterior(ABC):
    """A fitted model of one target. It is built from plain arrays, and never changes."""

    name: ClassVar[str]
    network: Network  # whose α, length scales and layers the user is shown
    block_rows: int  # how many rows to hand to ``mean`` and ``mixture`` at once

    def __init__(self, arch: Architecture, arrays: Params, terms: FixedTerms | None) -> None:
        self.arch, self.arrays, self.terms = arch, arrays, terms

    @classmethod
    @abstractmethod
    def fit(cls, problem: Problem, previous: Any = None) -> Fit:
        """Fit from scratch, or from a posterior of this class and architecture."""

    @abstractmethod
    def mean(self, X: Tensor) -> Tensor:
        """The predictive mean (n,), at less cost than the mixture. Differentiable in X."""

    @abstractmethod
    def mixture(self, X: Tensor) -> Mixture:
        """The predictive distribution of each row, learnt noise included."""

    @abstractmethod
    def covariance(self, X: Tensor) -> Tensor:
        """The predictive covariance (n, n), whose diagonal is the mixture's variance."""

    def sample(self, X: Tensor, n_samples: int, rng: np.random.Generator) -> Tensor:
        """Joint draws (n, n_samples)."""
        mean = torch.cat([self.mean(block) for block in X.split(self.block_rows)])
        noise = normal(rng, (len(X), n_samples), X)
        return mean[:, None] + symmetric_root(self.covariance(X)) @ noise

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Mean and variance for each run given the others, with all parameters held."""
        raise ValueError(
            f"Leave-one-out predictions need the training runs, which conditioning={self.name!r} "
            "does not keep. Use conditioning='exact' or 'local', or hold out some runs."
        )

    def state(self) -> dict[str, Any]:
        arrays = {name: as_array(value) for name, value in self.arrays.items()}
        return {"conditioning": self.name, "architecture": asdict(self.arch), "arrays": arrays}

    @classmethod
    def restore(cls, state: dict[str, Any], terms: FixedTerms | None, device: Any) -> Posterior:
        arrays = {name: as_tensor(value, device) for name, value in state["arrays"].items()}
        return cls(Architecture(**state["architecture"]), arrays, terms)
