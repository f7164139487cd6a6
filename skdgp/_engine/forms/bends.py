"""Monotone bends of the inputs: logarithms about a pole that lies outside the runs.

On u, which runs from 0 to 1 across the runs, the bend is log(1 + (e^κ − 1) u) / κ. Its slope falls
by e^κ from one end to the other, so κ = 0 is no bend, and κ = log(high / low) is the logarithm.
Where the logarithm's argument has left its range by a factor of ``MARGIN``, the bend goes straight.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from skdgp._engine.forms.priors import Prior

STRENGTH = Prior(0.0, 1.5, -28.0, 28.0)
MARGIN = 3.0
SPAN = 12**0.5  # that of a uniform input with a std of 1
LEAST_STRENGTH = 1e-6
STEP = 1e-4


class Bends(NamedTuple):
    """For each bent column, its range over the runs and κ."""

    low: ndarray
    high: ndarray
    strength: ndarray

    def _parts(self, X: ndarray) -> tuple[ndarray, ndarray, ndarray, ndarray]:
        """The sign of κ and its size, the distance from the steep end, and the slope at that."""
        sign, size = np.where(self.strength < 0, -1.0, 1.0), np.abs(self.strength)
        size = np.maximum(size, LEAST_STRENGTH)
        u = np.where(sign > 0, X - self.low, self.high - X) / (self.high - self.low)
        rise = np.expm1(size) * u
        return sign, size, rise, rise.clip(1 / MARGIN - 1, MARGIN * np.exp(size) - 1)

    def __call__(self, X: ndarray) -> ndarray:
        sign, size, rise, curved = self._parts(X)
        return SPAN * sign * ((np.log1p(curved) + (rise - curved) / (1 + curved)) / size - 0.5)

    def slopes(self, X: ndarray) -> ndarray:
        _, size, _, curved = self._parts(X)
        return SPAN * np.expm1(size) / (size * (1 + curved) * (self.high - self.low))

    def rates(self, X: ndarray) -> ndarray:
        """The derivative for κ."""
        ahead, behind = (self._replace(strength=self.strength + s)(X) for s in (STEP, -STEP))
        return (ahead - behind) / (2 * STEP)

    def poles(self) -> ndarray:
        """The input from which each logarithm measures."""
        gap = (self.high - self.low) / np.expm1(np.maximum(np.abs(self.strength), LEAST_STRENGTH))
        return np.where(self.strength < 0, self.high + gap, self.low - gap)


def evening_strengths(X: ndarray) -> ndarray:
    """For each column, the κ that spreads its values most evenly, or 0 if they hardly need it."""
    X = np.sort(X, 0)
    even, options = SPAN * np.linspace(-0.5, 0.5, len(X))[:, None], np.arange(-24.0, 25.0)
    bends = (Bends(X[0], X[-1], np.full(X.shape[1], strength)) for strength in options)
    misfit = np.array([np.square(bend(X) - even).mean(0) for bend in bends])
    return np.where(4 * misfit.min(0) + 0.1 < misfit[options == 0][0], options[misfit.argmin(0)], 0)
