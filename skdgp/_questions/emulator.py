"""A regressor's mean and its noise-free errors under a prior, for a block of outputs at a time."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy import ndarray

from skdgp._engine.backend.arrays import plain_rounding
from skdgp._estimator.bounds import TargetBounds
from skdgp._estimator.description import describe
from skdgp._predictive import noise_option, unwrap
from skdgp._questions import advice
from skdgp._questions.importance import sobol
from skdgp._questions.priors import Prior

COVERAGE = 0.95
N_SCRAMBLES = 8  # independent designs, whose scatter is the Monte Carlo error

Outputs = Callable[[Any], ndarray]  # from places among the varying outputs to (rows, outputs, ...)


class Emulator:
    """Its methods take rows of the prior's values. Draws are noise-free if it can make them so."""

    def __init__(self, model: Any, prior: Prior, rng: np.random.Generator) -> None:
        self.model, self.prior, self.regressor = model, prior, unwrap(model)[0]
        if not hasattr(self.regressor, "sample_y"):
            raise TypeError(
                f"{type(self.regressor).__name__} has no sample_y, which the intervals need."
            )
        believed = prior.values(sobol(1024, prior.width, rng))
        advice.of_reach(model, prior, believed)
        advice.of_failures(self.regressor, self.rows(believed), "under this prior", 0.2)
        usual = self.regressor.predict(self.rows(believed[:1]))[0]
        self.shape, self.usual = np.shape(usual), np.ravel(usual)  # NaN for a blank output
        self.varying, self.bounds = (
            np.arange(np.size(usual)),
            describe(self.regressor).knowledge.bounds,
        )

    @staticmethod
    def of(model: Any, prior: Prior, rng: np.random.Generator) -> Emulator:
        kind = _FieldEmulator if describe(unwrap(model)[0]).low_rank else Emulator
        return kind(model, prior, rng)

    def rows(self, values: ndarray) -> Any:
        return unwrap(self.model, self.prior.space.table.rows(values))[1]

    @plain_rounding()
    def means(self, values: ndarray) -> Outputs:
        found = self.regressor.predict(self.rows(values)).reshape(len(values), -1)
        return lambda own: found[:, own]

    def errors(self, values: ndarray, count: int, rng: np.random.Generator) -> Outputs:
        """(rows, outputs, count): whole functions, less the mean."""
        sample, seed, means = self.regressor.sample_y, int(rng.integers(2**31)), self.means(values)
        found = sample(self.rows(values), count, random_state=seed, **noise_option(sample, False))
        return lambda own: found.reshape(len(values), -1, count)[:, own] - means(own)[..., None]


class _FieldEmulator(Emulator):
    """It holds coefficients, and expands them only to the outputs that are asked for."""

    def __init__(self, model: Any, prior: Prior, rng: np.random.Generator) -> None:
        super().__init__(model, prior, rng)
        low_rank = describe(self.regressor).low_rank
        assert low_rank is not None
        self.field, self.checked = low_rank
        self.varying = self.field.outputs.varying

    def _expanded(self, coefficients: ndarray, own: Any) -> ndarray:
        """Before any bounds."""
        (shift, scale, _), W = self.field.outputs, self.field.covariance.W
        return np.asarray(shift[self.varying[own]] + coefficients @ W[:, own] * scale[own])

    def _bounds(self, own: Any) -> TargetBounds | None:
        return self.bounds and TargetBounds(*(end[self.varying[own]] for end in self.bounds))

    @plain_rounding()
    def means(self, values: ndarray) -> Outputs:
        coefficients = self.field.means(self.checked(self.rows(values)))

        def at(own: Any) -> ndarray:
            found, bounds = self._expanded(coefficients, own), self._bounds(own)
            return bounds.clipped(found) if bounds else found

        return at

    def errors(self, values: ndarray, count: int, rng: np.random.Generator) -> Outputs:
        coefficients = self.field.coefficients(rows := self.checked(self.rows(values)), False)
        errors: Outputs = self.field.sampler(rows, coefficients, count, rng, False)

        def at(own: Any) -> ndarray:
            if (bounds := self._bounds(own)) is None:
                return errors(own)
            mean = bounds.clipped(self._expanded(coefficients.means, own))
            return bounds.draws(mean[..., None] + errors(own), mean) - mean[..., None]

        return at
