"""A fitted model as one function of rows in the user's units, which holds only what it needs."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from sklearn.preprocessing import MinMaxScaler, StandardScaler
from torch import Tensor

from skdgp._engine.backend.arrays import namespace
from skdgp._engine.kernels.missing import BLOCK_ROWS, pooled
from skdgp._engine.kernels.periodic import Circles
from skdgp._engine.posteriors.base import Posterior
from skdgp._estimator.knowledge import Knowledge
from skdgp._estimator.scaling import FARTHEST, Units
from skdgp._field.model import Field
from skdgp._field_regressor import FieldRegressor
from skdgp._predictive import require_fitted, steps_of
from skdgp._regressor import DeepGPRegressor
from skdgp.export._distillation.network import Network
from skdgp.export._distilled import DistilledRegressor

Levels = dict[int, tuple[Any, ...]]


@dataclass
class Scaler:
    """(x − shift) / scale, perhaps clipped. A column of level positions passes as it is."""

    shift: ndarray
    scale: ndarray
    ends: tuple[ndarray, ndarray] | None = None

    @classmethod
    def of(cls, step: Any, levels: Levels) -> Scaler:
        if type(step) not in (StandardScaler, MinMaxScaler):
            raise TypeError(
                f"The pipeline's step {type(step).__name__} cannot be written in torch. Only "
                "StandardScaler and MinMaxScaler can. Export the last step, and transform X first."
            )
        numeric = ~np.isin(range(step.n_features_in_), list(levels))
        ends = None
        if type(step) is StandardScaler:
            shift, scale = (
                step.mean_ if step.with_mean else 0.0,
                step.scale_ if step.with_std else 1.0,
            )
        else:
            shift, scale, (low, high) = (
                -step.min_ / step.scale_,
                1 / step.scale_,
                step.feature_range,
            )
            if step.clip:
                ends = np.where(numeric, low, -np.inf), np.where(numeric, high, np.inf)
        return cls(np.where(numeric, shift, 0.0), np.where(numeric, scale, 1.0), ends)

    def __call__(self, X: Any) -> Any:
        X = (X - self.shift) / self.scale
        return X.clamp(*(self.ends or (-FARTHEST, FARTHEST)))


@dataclass
class Targets:
    posteriors: list[Posterior]
    units: list[Units]
    circles: Circles | None

    def __call__(self, X: Tensor, noise: bool) -> tuple[Tensor, Tensor]:
        X = self.circles(X) if self.circles else X
        means, stds = [], []
        for posterior, units in zip(self.posteriors, self.units, strict=True):
            scaled = Scaler(units.x_shift, units.x_scale)(X)
            mean, variance = posterior.predict(scaled).with_noise(noise).moments
            means.append(mean * units.y_scale + units.y_shift)
            stds.append(variance.sqrt() * units.y_scale)
        return torch.stack(means, -1), torch.stack(stds, -1)


@dataclass
class Outputs:
    field: Field
    components: list[Formula]

    def __call__(self, X: Tensor, noise: bool) -> tuple[Tensor, Tensor]:
        circles = self.field.circles
        scaled = Scaler(self.field.x_shift, self.field.x_scale)(circles(X) if circles else X)

        def coefficients(noise: bool) -> Any:
            own = [(mean[:, 0], std[:, 0]) for mean, std in (f(X, noise) for f in self.components)]
            return self.field.combined(scaled, own, noise)

        return self.field.moments(coefficients, noise)


@dataclass
class Formula:
    """From rows (n, d) to their means and stds (n, outputs)."""

    scalers: list[Scaler]
    regressor: Targets | Outputs | Network
    shape: tuple[int, ...]  # of one row's outputs
    levels: Levels  # in the user's units
    knowledge: Knowledge

    @classmethod
    def of(cls, model: Any) -> Formula:
        steps, last = steps_of(model)
        if not isinstance(last, DeepGPRegressor | FieldRegressor | DistilledRegressor):
            raise TypeError(
                f"{type(last).__name__} cannot be written in torch. Only DeepGPRegressor, "
                "FieldRegressor and DistilledRegressor can, also in a search or a pipeline."
            )
        require_fitted(model)
        scalers, levels = [Scaler.of(step, last._levels) for step in steps], last._levels
        for own in (Scaler.of(step, {}) for step in reversed(steps)):
            levels = {
                j: _unscaled(values, own.shift[j], own.scale[j]) for j, values in levels.items()
            }
        if isinstance(last, DistilledRegressor):
            return cls(scalers, last._network, last._shape, levels, last._knowledge)
        if isinstance(last, DeepGPRegressor):
            targets = Targets(
                [t.posterior for t in last._targets],
                [t.units for t in last._targets],
                last._knowledge.circles,
            )
            return cls(
                scalers,
                targets,
                (len(last._targets),)[: len(last._targets) > 1],
                levels,
                last._knowledge,
            )
        components = [cls.of(own) for own in last.estimators_]
        if any(own.levels != last._levels for own in components):
            raise TypeError(
                "This FieldRegressor cannot be written in torch, since its estimator takes other "
                "columns as categorical than it does itself. Give it a DeepGPRegressor alone."
            )
        bare = [component._replace(regressor=None) for component in last._field.components]
        return cls(
            scalers,
            Outputs(replace(last._field, components=bare), components),
            last._shape,
            levels,
            last._knowledge,
        )

    def __call__(self, X: Tensor, noise: bool) -> tuple[Tensor, Tensor]:
        for scaler in self.scalers:
            X = scaler(X)
        gaps, bounds, xp = self.knowledge.gaps, self.knowledge.bounds, namespace(X)
        X = gaps.settled(X) if gaps else X
        if gaps is not None and xp.any(X != X):
            blocks = [self._pooled(gaps.completions(x), noise) for x in xp.blocks(X, BLOCK_ROWS)]
            mean, std = map(torch.cat, zip(*blocks, strict=True))
        else:
            mean, std = self.regressor(X, noise)
        return (bounds.clipped(mean), bounds.stds(std)) if bounds else (mean, std)

    def _pooled(self, completions: Tensor, noise: bool) -> tuple[Tensor, Tensor]:
        _, k, d = completions.shape
        each = self.regressor(completions.reshape(-1, d), noise)
        return pooled(*(own.reshape(-1, k, own.shape[1]) for own in each))


def _unscaled(levels: tuple[Any, ...], shift: float, scale: float) -> tuple[Any, ...]:
    """To the digits that survive the way there and back."""
    digits = 12 - int(np.ceil(np.log10(abs(shift) + abs(scale))))
    return tuple(
        None if own is None else round(float(own * scale + shift), digits) + 0.0 for own in levels
    )
