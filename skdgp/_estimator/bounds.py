"""``target_bounds``: checking them and the runs, and keeping predictions within them."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from skdgp._engine.backend.libraries import Array, library
from skdgp._estimator.categories import some
from skdgp._estimator.scaling import blocks, rows_where

ROUNDING = 1e-6  # of the runs' greatest distance from a bound, as by float32 or a solver
SPACINGS = 4  # of the bound itself, in y's own precision
FORMS = "(low, high), with None for no bound, or one such pair for each target"


def _is_pair(given: Any) -> bool:
    sized = hasattr(given, "__len__") and not isinstance(given, str | Mapping)
    return sized and len(given) == 2 and all(v is None or isinstance(v, Real) for v in given)


def _pair(given: Any) -> tuple[float, float]:
    if given is None:
        return -math.inf, math.inf
    if not _is_pair(given):
        raise ValueError(f"target_bounds must be {FORMS}. Got {given!r} for a pair.")
    low, high = given
    low, high = -math.inf if low is None else float(low), math.inf if high is None else float(high)
    if not low < high:
        raise ValueError(
            f"target_bounds must have low < high, but ({low:g}, {high:g}) is an empty range. Use "
            "None for no bound."
        )
    return low, high


def _pairs(given: Any, shape: tuple[int, ...]) -> list[tuple[float, float]]:
    """From nested sequences of this shape."""
    if not shape or given is None:
        return [_pair(given)] * math.prod(shape)
    if isinstance(given, str) or not hasattr(given, "__len__") or len(given) != shape[0]:
        raise ValueError(
            f"target_bounds must be {FORMS}, here of the shape {(*shape, 2)}. Got {given!r}."
        )
    return [pair for own in given for pair in _pairs(own, shape[1:])]


class TargetBounds(NamedTuple):
    """A prediction's distribution is moved until its mean is within them, and then clipped.

    Neither step can take the mean further from a value that is within them, nor such a value out
    of an interval that holds the mean. The outputs lie along the last axis.
    """

    low: ndarray  # (outputs,); either may be infinite
    high: ndarray

    @classmethod
    def of(cls, given: Any, shape: tuple[int, ...], names: Any = None) -> TargetBounds | None:
        """For outputs of this shape, which a mapping may give by their names or positions."""
        count = math.prod(shape)
        if isinstance(given, Mapping):
            labels, pairs = list(range(count) if names is None else names), [_pair(None)] * count
            for key, pair in given.items():
                if key not in labels and key not in range(count):
                    raise ValueError(
                        f"target_bounds names {key!r}, which is no target. Give some of "
                        f"{some(labels)}."
                    )
                pairs[labels.index(key) if key in labels else int(key)] = _pair(pair)
        elif given is None or _is_pair(given):
            pairs = [_pair(given)] * count
        else:
            pairs = _pairs(given, shape or (1,))
        return cls(*np.transpose(pairs).copy()) if np.isfinite(pairs).any() else None

    def of_output(self, j: int) -> TargetBounds | None:
        own = TargetBounds(self.low[j : j + 1], self.high[j : j + 1])
        return own if np.isfinite(own).any() else None

    def clipped(self, values: Array) -> Array:
        xp = library(values)
        return xp.minimum(xp.maximum(values, self.low), self.high)

    def stds(self, stds: Array) -> Array:
        """No value between two bounds has a greater one than half their distance."""
        return library(stds).minimum(stds, self.high / 2 - self.low / 2)

    def moments(self, mean: Array, *std: Array) -> list[Array]:
        return [self.clipped(mean), *map(self.stds, std)]

    def values(self, values: ndarray, mean: ndarray) -> ndarray:
        """Quantiles or draws of a distribution that had this mean."""
        return self.clipped(values + (self.clipped(mean) - mean))

    def draws(self, draws: ndarray, mean: ndarray) -> ndarray:
        """(n, outputs, count)."""
        return self.values(draws.swapaxes(1, 2), mean[:, None]).swapaxes(1, 2)

    def covariance(self, C: ndarray) -> ndarray:
        """(n, n, outputs)."""
        stds = np.sqrt(np.abs(C.diagonal().T))
        shares = np.divide(self.stds(stds), stds, out=np.ones_like(stds), where=stds > 0)
        return C * shares[:, None] * shares

    def checked(self, Y: ndarray, label: Callable[[int], Any] | None) -> ndarray:
        """Y (n, outputs), with any run that rounding took beyond a bound put on it."""

        def finite(block: ndarray) -> ndarray:
            return np.where(np.isfinite(block), block, np.nan)  # the others have failed

        def beyond(block: ndarray, slack: Any = (0.0, 0.0)) -> Any:
            return (finite(block) < self.low - slack[0]) | (finite(block) > self.high + slack[1])

        if not any(beyond(block).any() for block in blocks(Y)):
            return Y
        slack = []
        for ends in self:  # outputs with the same bound are on the same scale
            ends = np.where(np.isfinite(ends), ends, 0.0)
            far = np.fmax.reduce([np.fmax.reduce(abs(finite(b) - ends)) for b in blocks(Y)])
            group, reach = np.unique(ends, return_inverse=True)[1], np.zeros(len(ends))
            np.fmax.at(reach, group, far)
            precision = np.finfo(Y.dtype if Y.dtype.kind == "f" else float).eps
            slack.append(ROUNDING * reach[group] + SPACINGS * float(precision) * abs(ends))
        if len(rows := rows_where(Y, lambda block: beyond(block, slack).any(1))):
            j = int(beyond(Y[rows[:1]].astype(np.float64), slack).argmax())
            others = f" So do the rows {some(rows[1:].tolist())}." if len(rows) > 1 else ""
            raise ValueError(
                f"y{f'[{label(j)!r}]' if label else ''} is {Y[rows[0], j]:.9g} in row {rows[0]}, "
                f"which lies outside target_bounds, ({self.low[j]:g}, {self.high[j]:g}).{others} "
                "Rows count from 0. Widen the bounds, correct the value, or make it NaN if the run "
                "failed."
            )
        return np.where(np.isfinite(Y), self.clipped(Y.astype(np.float64)), Y)
