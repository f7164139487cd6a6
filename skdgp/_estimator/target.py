"""The fitted model of one target, in the user's units."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from skdgp._engine import serialization
from skdgp._engine.backend.arrays import LazyArray
from skdgp._engine.backend.modes import engine_mode
from skdgp._engine.backend.trees import as_leaf, cached_property, mapped
from skdgp._engine.fitting.streaming import Stream
from skdgp._engine.posteriors import prediction
from skdgp._engine.posteriors.base import Posterior
from skdgp._engine.posteriors.classifier import Failures
from skdgp._engine.posteriors.marginal import Marginal
from skdgp._engine.runs import View
from skdgp._estimator.kernels import KernelParts
from skdgp._estimator.knowledge import NO_KNOWLEDGE, Knowledge
from skdgp._estimator.scaling import Units


@dataclass(frozen=True)
class Target:
    posterior: Posterior
    units: Units
    kernel: Kernel  # fitted
    extra_noise: float  # learnt beside a kernel that has no WhiteKernel, in the kernel's units
    n_rows: int
    hidden_shape: tuple[int, int]  # layers and their width, in use or not
    stream: Stream | None = None
    omitted: np.ndarray | None = None  # the rows of failed runs and outliers, if there are any
    failures: Failures | None = None
    knowledge: Knowledge = NO_KNOWLEDGE  # with its own bounds; the estimator saves it

    @cached_property
    def model(self) -> Posterior:
        """The posterior of the rows that ``_rows`` gives."""
        own, units = self.knowledge, self.units
        if not own.changes_inputs:
            return self.posterior
        return Marginal(self.posterior, own.circles, own.gaps, units.x_shift, units.x_scale)

    @property
    def _x_scale(self) -> Any:
        """Of those rows. A ``Marginal`` takes them in the user's units."""
        return self.units.x_scale if self.model is self.posterior else 1.0

    def _rows(self, X: np.ndarray) -> LazyArray:
        if self.model is self.posterior:
            return self.units.inputs(X)
        return View(X, None, partial(np.array, dtype=np.float64))

    def _free_mean(self, X: np.ndarray) -> np.ndarray:
        """Before any bounds."""
        return self.units.values(prediction.mean(self.model, self._rows(X)))

    def _moments(self, mean: np.ndarray, std: np.ndarray) -> list[np.ndarray]:
        found, bounds = [self.units.values(mean), self.units.spreads(std)], self.knowledge.bounds
        return found if bounds is None else bounds.moments(*found)

    @property
    def is_exact_stationary_gp(self) -> bool:
        """Whether ``kernel``, the noise and the runs are the whole model."""
        (_, own), *others = self.posterior.members()
        plain = not (own.transform or own.rescaled) and (own.kernel is None or own.kernel.is_plain)
        return plain and not (others or own.sides or own.n_hidden) and own.conditioning == "exact"

    @property
    def has_heavy_tails(self) -> bool:
        """All have, but the GP that scikit-learn would fit."""
        return not self.is_exact_stationary_gp or self.posterior.members()[0][1].model_error

    def mean(self, X: np.ndarray) -> np.ndarray:
        mean, bounds = self._free_mean(X), self.knowledge.bounds
        return mean if bounds is None else bounds.clipped(mean)

    def mean_and_std(self, X: np.ndarray, noise: bool = True) -> list[np.ndarray]:
        return self._moments(*prediction.mean_and_std(self.model, self._rows(X), noise))

    def mean_and_covariance(self, X: np.ndarray, noise: bool = True) -> list[np.ndarray]:
        if len(X) == 1:
            mean, std = self.mean_and_std(X, noise)
            return [mean, np.square(std)[None]]
        covariance = prediction.covariance(self.model, self._rows(X), noise)
        C, bounds = self.units.spreads(self.units.spreads(covariance)), self.knowledge.bounds
        return [self.mean(X), C if bounds is None else bounds.covariance(C[..., None])[..., 0]]

    def interval(self, X: np.ndarray, coverage: float, noise: bool = True) -> list[np.ndarray]:
        ends = prediction.interval(self.model, self._rows(X), coverage, noise)
        ends = [self.units.values(end) for end in ends]
        if (bounds := self.knowledge.bounds) is None:
            return ends
        return list(bounds.values(np.array(ends), self._free_mean(X)))

    def samples(
        self, X: np.ndarray, count: int, rng: np.random.Generator, noise: bool = True
    ) -> np.ndarray:
        draws = self.units.values(prediction.samples(self.model, self._rows(X), count, rng, noise))
        bounds = self.knowledge.bounds
        return draws if bounds is None else bounds.values(draws, self._free_mean(X)[:, None])

    def layers(self, X: np.ndarray) -> list[np.ndarray]:
        hidden = prediction.hidden_layers(self.model, self._rows(X), math.prod(self.hidden_shape))
        return [np.vstack([a.T, b]) for a, b in zip(hidden, self.mean_and_std(X), strict=True)]

    @cached_property
    def _in_torch(self) -> Posterior | None:
        """The posterior for autograd, unless scikit-learn evaluates a part of its kernel."""
        if not KernelParts(self.kernel).is_plain:
            return None
        with engine_mode():
            return mapped(self.model, partial(as_leaf, device="cpu"))

    def gradient(self, X: np.ndarray) -> np.ndarray:
        if self._in_torch is None:
            unit = self.units.x_scale / self._x_scale
            slopes = prediction.difference_quotients(self.model, self._rows(X), unit)
        else:
            slopes = prediction.gradient(self._in_torch, self._rows(X))
        if self.knowledge.bounds is not None:
            slopes[self.mean(X) != self._free_mean(X)] = 0.0
        return self.units.spreads(slopes) / self._x_scale

    def length_scale(self, X: np.ndarray) -> np.ndarray:
        return prediction.local_length_scale(self.model, self._rows(X)) * self._x_scale

    def leave_one_out(self, X: np.ndarray) -> list[np.ndarray]:
        used = X if self.omitted is None else np.delete(X, self.omitted, 0)
        found = self._moments(*prediction.leave_one_out(self.model, self._rows(used)))
        if self.omitted is None:
            return found
        places = self.omitted - np.arange(len(self.omitted))
        pairs = zip(found, self.mean_and_std(X[self.omitted]), strict=True)
        return [np.insert(own, places, others) for own, others in pairs]

    def failure(self, X: np.ndarray) -> np.ndarray:
        assert self.failures is not None
        if isinstance(self.model, Marginal):
            chance = partial(self.model.failure, self.failures.chance)
            return prediction.by_rows(lambda x: [chance(x)], self._rows(X))[0]
        return prediction.failure(self.failures, self.units.inputs(X))

    def state(self) -> dict[str, Any]:
        """Plain arrays and numbers, and scikit-learn's kernel."""
        state = {field.name: getattr(self, field.name) for field in fields(self)}
        del state["knowledge"]
        state |= {"posterior": serialization.saved(self.posterior), "units": asdict(self.units)}
        return state | {"failures": self.failures and serialization.saved_failures(self.failures)}

    @classmethod
    def restore(cls, state: dict[str, Any], device: Any) -> Target:
        units, failures = Units(**state["units"]), state.get("failures")
        terms = KernelParts(state["kernel"]).other_kernels(units)
        load = serialization.Loader(len(units.x_scale), terms, device)
        with engine_mode():
            posterior, failures = load(state["posterior"]), failures and load.failures(failures)
        return replace(cls(**state), posterior=posterior, units=units, failures=failures)
