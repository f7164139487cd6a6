"""A fitted field: its coefficients' models, and the way from those to the outputs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray
from numpy.random import Generator

from skdgp._engine import serialization
from skdgp._engine.backend.arrays import Array, namespace
from skdgp._engine.backend.modes import engine_mode
from skdgp._engine.backend.trees import cached_property
from skdgp._engine.fields.basis import column_blocks
from skdgp._engine.fields.covariance import LowRankCovariance
from skdgp._engine.fields.missing_blocks import ImputationVariance
from skdgp._engine.fields.shared import SharedGP
from skdgp._engine.fields.tails import RowScale
from skdgp._engine.kernels.periodic import Circles
from skdgp._engine.posteriors import prediction
from skdgp._engine.posteriors.classifier import Failures
from skdgp._engine.posteriors.distributions import Moments
from skdgp._engine.support import Support
from skdgp._estimator.scaling import ScaledRows
from skdgp._field.components import (
    Component,
    Rows,
    mean_of,
    moments_of,
    normal_draws,
    standard_draws,
)
from skdgp._field.outputs import Outputs

SLOPE_STEP = 0.01  # in stds of an input; so long that the rounding of a smooth kernel is lost in it

# The saved names, in the order of each class's fields. They are the format, so they never change.
SAVED: dict[type, tuple[str, ...]] = {
    Outputs: ("shift", "scale", "varying"),
    Component: ("regressor", "unit", "stretch", "weight", "shared_std"),
    LowRankCovariance: ("W", "mixing", "rest", "rest_variance", "unseen", "gain"),
}


def _saved(part: Any) -> dict[str, Any]:
    values = (getattr(part, name) for name in part.__match_args__)
    return dict(zip(SAVED[type(part)], values, strict=True))


def _loaded(kind: type, state: dict[str, Any]) -> Any:
    return kind(*(state[name] for name in SAVED[kind]))


class Coefficients(NamedTuple):
    means: ndarray  # (n, r)
    stds: ndarray  # (n, k), of the components
    rest: ndarray  # (n,), the std of the GP for all others


@dataclass(frozen=True)
class Field:
    """Y = shift + scale · c(x) W, with the coefficients c of a rotated PCA.

    A component is its regressor averaged with the shared GP. Where the extrapolation e exceeds 1,
    the shared GPs' latent variances grow about e²-fold.
    """

    x_shift: ndarray
    x_scale: ndarray
    outputs: Outputs
    components: list[Component]
    shared: SharedGP  # of the components
    rest: SharedGP  # of the other coefficients
    covariance: LowRankCovariance
    row_scale: RowScale
    imputation: ImputationVariance | None  # its directions follow the components, with mean 0
    failures: Failures
    support: Support | None  # of the scaled runs
    disagreement: bool = True  # whether the stds count it; see ``Component.averaged``
    circles: Circles | None = None  # on which the shared GPs take any periodic inputs

    not_exported = ("failures", "_whole")

    def _inputs(self, rows: Rows) -> ScaledRows:
        X = self.circles(np.asarray(rows.coded, np.float64)) if self.circles else rows.coded
        return ScaledRows(X, self.x_shift, self.x_scale)

    def _scaled(self, rows: Rows) -> ndarray:
        """The shared GPs take an unseen level as the first."""
        X = self._inputs(rows)[:]
        for j in rows.levels:
            X[:, j] = X[:, j].clip(min=0)
        return X

    def means(self, rows: Rows) -> ndarray:
        X = self._scaled(rows)
        means = self.shared.mean(X)
        for j, own in enumerate(self.components):
            means[:, j] += own.weight * (mean_of(own, rows) - means[:, j])
        zeros = np.zeros((len(X), self.covariance.n_components - len(self.components)))
        return np.concatenate([means, zeros, self.rest.mean(X)], 1)

    def combined(self, X: Array, own: Sequence[Moments], noise: bool = True) -> Coefficients:
        """From scaled rows, and the mean and std that each component's regressor gives there."""
        xp, shared = namespace(X), self.shared.mean(X)
        excess = xp.maximum(self.support(X) ** 2 - 1, 0.0) if self.support else 0.0
        shared_std = self.shared.variance(X, noise, excess) ** 0.5
        means, stds = [shared[:, :0]], [shared[:, :0]]
        for j, (component, (mean, std)) in enumerate(zip(self.components, own, strict=True)):
            scaled = component.unit * mean, component.unit * component.inflation * std
            mean, std = component.averaged(
                scaled, (shared[:, j], shared_std), disagreement=self.disagreement
            )
            means.append(mean[:, None])
            stds.append(std[:, None])
        if self.imputation:
            stds.append(self.imputation.stds(X))
            means.append(0 * stds[-1])
        means.append(self.rest.mean(X))
        rest = self.rest.variance(X, noise, excess) ** 0.5
        return Coefficients(xp.concatenate(means, 1), xp.concatenate(stds, 1), rest)

    def coefficients(self, rows: Rows, noise: bool = True) -> Coefficients:
        moments = [moments_of(own, rows, noise) for own in self.components]
        _, stds, rest = found = self.combined(self._scaled(rows), moments, noise)
        if rows.levels:  # the shared GPs lack the variance of a level that they have not seen
            unseen = (rows.coded[:, list(rows.levels)] < 0).any(1)
            for j, own in enumerate(self.components):
                stds[unseen, j] = np.hypot(stds[unseen, j], (1 - own.weight) * own.unit)
            rest[unseen] = np.hypot(rest[unseen], 2**0.5)  # between two levels of unit variance
        return found

    def _by_blocks(self, like: Array, constant: Array, varying: Callable[[slice], Array]) -> Array:
        """(n, outputs), with a row for each of ``like``, from blocks of the outputs that vary."""
        xp, places = namespace(like), self.outputs.varying
        values = constant + 0 * like[:, None]
        for own in column_blocks(len(like) if xp.readable else 1, len(places)):
            values = xp.with_columns_(values, places[own], varying(own))
        return values

    def _values(self, means: Array) -> Array:
        (shift, scale, varying), W = self.outputs, self.covariance.W
        return self._by_blocks(
            means.sum(1), shift, lambda own: shift[varying[own]] + means @ W[:, own] * scale[own]
        )

    def patterns(self) -> ndarray:
        """(k, outputs), for coefficients of unit size."""
        (shift, scale, varying), units = self.outputs, np.array([c.unit for c in self.components])
        found = np.zeros((len(units), len(shift)))
        found[:, varying] = units[:, None] * self.covariance.W[: len(units)] * scale
        return found

    def mean(self, rows: Rows) -> ndarray:
        return self._values(self.means(rows))

    def moments(self, coefficients: Callable[[bool], Coefficients], noise: bool) -> Moments:
        """The mean and the std of each output, from its coefficients with or without noise.

        Correlated components can cancel less once one has lost its noise. The mean response is
        never less sure than a run, so it takes the lesser variance.
        """
        each = [coefficients(own) for own in ([True] if noise else [True, False])]
        (shift, scale, _), xp = self.outputs, namespace(each[0].rest)

        def std(own: slice) -> Array:
            variances = (self.covariance.variances(stds, rest, own) for _, stds, rest in each)
            return xp.sqrt(reduce(xp.minimum, variances) + 1e-200) * scale[own]

        return self._values(each[0].means), self._by_blocks(each[0].rest, 0 * shift, std)

    def mean_and_std(self, rows: Rows, noise: bool = True) -> Moments:
        return self.moments(partial(self.coefficients, rows), noise)

    def usual_stds(self) -> ndarray:
        """Of each component's error over the design, from the shared GP's left-out errors.

        Weighted by their inverses, two squared errors leave 1 − w times the shared GP's.
        """
        squares = [(1 - own.weight) * own.shared_std**2 for own in self.components]
        return np.sqrt(np.multiply(squares, self.shared.usual_variance))

    def correlation_roots(self, rows: Rows, size: int, noise: bool = True) -> list[ndarray]:
        """Within groups of so many rows, of the components' errors and of the rest's."""
        X = self._scaled(rows)
        return [gp.correlation_roots(X, size, noise) for gp in (self.shared, self.rest)]

    @cached_property
    def _whole(self) -> SharedGP:
        """Of all coefficients."""
        k, Y = self.covariance.n_components, self.shared.Y
        return self.shared.with_outputs(
            np.hstack([np.pad(Y, [(0, 0), (0, k - Y.shape[1])]), self.rest.Y])
        )

    def slopes(self, rows: Rows) -> ndarray:
        """(n, numeric inputs, r): roughly how each scaled input moves the coefficients."""
        X, mean = self._scaled(rows), self._whole.mean
        numbers = [j for j in range(rows.coded.shape[1]) if j not in rows.levels]
        centre, periods = mean(X), self.circles.periods if self.circles else {}
        found = np.empty((len(X), len(numbers), centre.shape[1]))
        for i, j in enumerate(numbers):
            moved = X + SLOPE_STEP * np.eye(X.shape[1])[j]
            if j in periods:  # along its circle, by so many radians
                step = SLOPE_STEP * periods[j] / (2 * np.pi) * np.eye(rows.coded.shape[1])[j]
                moved = self._scaled(rows._replace(coded=rows.coded + step))
            found[:, i] = (mean(moved) - centre) / SLOPE_STEP
        return found

    def sampler(
        self, rows: Rows, coefficients: Coefficients, count: int, rng: Generator, noise: bool
    ) -> Callable[[slice], ndarray]:
        """It gives the errors (n, outputs, count) of the same draws at some outputs that vary.

        A draw has one scale for all its rows, as in a Student-t process, so it stays smooth.
        """
        (_, stds, rest), covariance = coefficients, self.covariance
        (n, k), scale = stds.shape, self.outputs.scale
        (shared_root,), (rest_root,) = self.correlation_roots(rows, n, noise)

        def drawn(root: ndarray, size: int) -> ndarray:
            return np.tensordot(root, rng.standard_normal((n, size, count)), 1)

        # Saved models with normal errors keep the draws that their regressors make themselves.
        of_component = standard_draws if self.row_scale.is_normal else normal_draws
        standard = drawn(shared_root, k)
        for j, component in enumerate(self.components):
            draws = of_component(component, rows, count, int(rng.integers(2**31)), noise)
            if draws is not None:
                standard[:, j] *= (1 - component.weight) ** 0.5
                standard[:, j] += component.weight**0.5 * draws
        others = covariance.rest.T @ drawn(rest_root, len(covariance.rest)) * rest[:, None, None]
        errors = np.hstack([covariance.mixing @ standard * stds[..., None], others])
        common = self.row_scale.draws(count, rng)

        def at(own: slice) -> ndarray:
            found = covariance.W[:, own].T @ errors
            if covariance.truncation[own].any():
                sizes = np.outer(rest, np.sqrt(covariance.truncation[own]))
                found += drawn(rest_root, found.shape[1]) * sizes[..., None]
            return found * (covariance.inflation[own] * scale[own])[:, None] * common

        return at

    def samples(self, rows: Rows, count: int, rng: Generator, noise: bool = True) -> ndarray:
        """(n, outputs, count)."""
        coefficients, varying = self.coefficients(rows, noise), self.outputs.varying
        errors = self.sampler(rows, coefficients, count, rng, noise)
        samples = np.repeat(self._values(coefficients.means)[..., None], count, -1)
        for own in column_blocks(len(samples) * count, len(varying)):
            samples[:, varying[own]] += errors(own)
        return samples

    def failure(self, rows: Rows) -> ndarray:
        return prediction.failure(self.failures, self._inputs(rows))

    def state(self) -> dict[str, Any]:
        """Plain arrays and numbers, and the components' regressors, which save themselves."""
        imputed = self.imputation
        return {
            "x_shift": self.x_shift,
            "x_scale": self.x_scale,
            "outputs": _saved(self.outputs),
            "components": [_saved(own) for own in self.components],
            "whole": self.shared.state(),
            "rest": self.rest.state(),
            "spread": _saved(self.covariance),
            "freedom": self.row_scale.freedom,
            "holes": imputed and {"gp": imputed.gp.state(), "owners": imputed.owners},
            "failures": serialization.saved_failures(self.failures),
            "support": self.support and self.support.state(),
            "disagreement": self.disagreement,
        }

    @classmethod
    def restore(cls, state: dict[str, Any], circles: Circles | None = None) -> Field:
        with engine_mode():
            failures = serialization.Loader(len(state["x_scale"])).failures(state["failures"])
        shared, blocks = SharedGP.restore(state["whole"]), state["holes"]
        return cls(
            state["x_shift"],
            state["x_scale"],
            _loaded(Outputs, state["outputs"]),
            [_loaded(Component, own) for own in state["components"]],
            shared,
            SharedGP.restore(state["rest"]),
            _loaded(LowRankCovariance, state["spread"]),
            RowScale(state["freedom"]),
            blocks and ImputationVariance(shared.with_outputs(blocks["gp"]["Y"]), blocks["owners"]),
            failures,
            state["support"] and Support.restore(state["support"]),
            state["disagreement"],
            circles,
        )
