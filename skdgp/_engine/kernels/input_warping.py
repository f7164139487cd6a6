"""Input warping (Snoek et al. 2014), by logarithms about a pole that lies outside the runs.

On u, which runs from 0 to 1 across the runs, it is w(u) = log(1 + (e^κ − 1) u) / κ. Its slope falls
by e^κ from one end to the other, so κ = 0 is no warping, and κ = log(high / low) is the logarithm.
Once the logarithm's argument has left its range by a factor of ``MARGIN``, w goes on straight at
its flat end. At its steep end that would fling a row just beyond the runs far away, so there it
goes on as the logarithm's mirror image.
"""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from skdgp._engine.backend.arrays import Array, namespace
from skdgp._engine.kernels.hyperpriors import Hyperprior

STRENGTH = Hyperprior(0.0, 1.5, -28.0, 28.0)
MARGIN = 3.0
SPAN = 12**0.5  # that of a uniform input with a std of 1
LEAST_STRENGTH = 1e-6
STEP = 1e-4
EITHER_WAY = np.array([STEP, -STEP])[:, None, None]


class InputWarping:
    """For each warped column, its range over the runs and κ."""

    def __init__(self, low: ndarray, high: ndarray, strength: ndarray) -> None:
        self.low, self.high, self.strength = low, high, strength
        falls, size = strength < 0, np.maximum(np.abs(strength), LEAST_STRENGTH)
        sign, growth = 1.0 - 2 * falls, np.expm1(size)
        self._steep_end, self._gain = np.where(falls, high, low), sign * growth / (high - low)
        self._most, self._unit = MARGIN * (growth + 1) - 1, SPAN * sign / size
        self._middle = size / 2

    def _rise(self, X: Array) -> tuple[Array, Array]:
        """The logarithm's argument less 1, and that within the range where w is curved."""
        xp, rise = namespace(X), (X - self._steep_end) * self._gain
        return rise, xp.minimum(xp.maximum(rise, 1 / MARGIN - 1), self._most)

    def __call__(self, X: Array) -> Array:
        xp, (rise, curved) = namespace(X), self._rise(X)
        values = xp.log1p(curved) - self._middle
        if xp.any(beyond := rise - curved):
            beyond = beyond / (1 + curved)
            values = values + xp.where(beyond > 0, beyond, -xp.log1p(abs(beyond)))
        return self._unit * values

    def slopes(self, X: ndarray) -> ndarray:
        """The derivative for x."""
        rise, curved = self._rise(X)
        return self._unit * self._gain / (1 + curved + (curved - rise).clip(min=0))

    def rates(self, X: ndarray) -> ndarray:
        """The derivative for κ."""
        ahead, behind = InputWarping(self.low, self.high, self.strength + EITHER_WAY)(X)
        return (ahead - behind) / (2 * STEP)

    def log_slope_rates(self, X: ndarray) -> ndarray:
        """The derivative of the slope's logarithm for κ."""
        ahead, behind = InputWarping(self.low, self.high, self.strength + EITHER_WAY).slopes(X)
        return np.log(ahead / behind) / (2 * STEP)

    def poles(self) -> ndarray:
        """The input from which each logarithm measures."""
        gap = (self.high - self.low) / np.expm1(np.maximum(np.abs(self.strength), LEAST_STRENGTH))
        return np.where(self.strength < 0, self.high + gap, self.low - gap)


def evening_strengths(X: ndarray) -> ndarray:
    """For each column, the κ that spreads its values most evenly, or 0 if they hardly need it."""
    X = np.sort(X, 0)
    even, options = SPAN * np.linspace(-0.5, 0.5, len(X))[:, None], np.arange(-24.0, 25.0)
    misfit = np.square(InputWarping(X[0], X[-1], options[:, None, None])(X) - even).mean(1)
    return np.where(4 * misfit.min(0) + 0.1 < misfit[options == 0][0], options[misfit.argmin(0)], 0)
