"""Periodic inputs as points on circles, which makes any kernel periodic."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from skdgp._engine.backend.libraries import Array, library

CENTRE = 2.0  # so that sin π rounds to sin 0, and a coordinate that never varies is seen not to
PITCH = 2.0**-42  # of a turn: runs that differ by whole turns and rounding become replicates


@dataclass(frozen=True)
class Circles:
    """x becomes cos(2πx / p) in its own column, and sin(2πx / p) in one after all the inputs."""

    periods: dict[int, float]
    n_inputs: int

    def __call__(self, X: Array, *, snapped: bool = False) -> Array:
        xp, columns = library(X), [X[:, j] for j in range(self.n_inputs)]
        for j, period in self.periods.items():
            turns = X[:, j] / period
            turns = turns - turns.round()
            angle = math.tau * ((turns / PITCH).round() * PITCH if snapped else turns)
            columns[j] = CENTRE + xp.cos(angle)
            columns.append(CENTRE + xp.sin(angle))
        return xp.stack(columns, 1)

    @property
    def sines(self) -> range:
        """Their columns."""
        return range(self.n_inputs, self.n_inputs + len(self.periods))

    @property
    def pairs(self) -> tuple[tuple[int, int], ...]:
        """The columns of each cosine and its sine."""
        return tuple(zip(self.periods, self.sines, strict=True))

    @property
    def sources(self) -> ndarray:
        """The input that each coordinate comes from."""
        return np.array([*range(self.n_inputs), *self.periods])

    def undone(self, U: ndarray, ends: ndarray) -> ndarray:
        """The rows that have these coordinates, in the turn about the middle of the ``ends``."""
        X = U[:, : self.n_inputs].copy()
        for (j, period), sines in zip(self.periods.items(), U.T[self.n_inputs :], strict=True):
            X[:, j] = np.arctan2(sines - CENTRE, U[:, j] - CENTRE) / math.tau * period
        return self.wrapped(X, ends)

    def wrapped(self, X: ndarray, ends: ndarray) -> ndarray:
        """X moved by whole turns, as near as may be to the middle of the ``ends``."""
        X = np.array(X, dtype=np.float64)
        for j, period in self.periods.items():
            X[:, j] -= period * np.round((X[:, j] - ends[:, j].mean()) / period)
        return X

    def averaged(self, values: ndarray) -> ndarray:
        """From values for each coordinate, along the last axis, to their mean for each input."""
        total = values[..., : self.n_inputs].copy()
        columns = list(self.periods)
        total[..., columns] = (total[..., columns] + values[..., self.n_inputs :]) / 2
        return total

    def length_scales(self, scales: ndarray) -> ndarray:
        """Along each input, from those of its coordinates, which curve the kernel in turn."""
        found = scales[..., : self.n_inputs].copy()
        for k, (j, period) in enumerate(self.periods.items(), self.n_inputs):
            curvature = (scales[..., j] ** -2 + scales[..., k] ** -2) / 2
            found[..., j] = period / math.tau / np.sqrt(curvature)
        return found

    def ends(self, X: ndarray, plain: ndarray) -> ndarray:
        """The runs' ``plain`` ends, with the shortest arc that holds them for a periodic input.

        An arc of half a turn or more is closed, from 0 or from half a turn before it.
        """
        ends = plain.astype(np.float64)
        for j, period in self.periods.items():
            (low, high), angles = ends[:, j], np.sort(X[:, j] % period)
            gaps = np.diff(angles, prepend=angles[-1] - period)
            start, length = angles[gaps.argmax()], period - gaps.max()
            if length >= period / 2:
                about_0 = low < 0 < high <= period / 2
                start = -period / 2 if about_0 else period * np.floor(low / period)
                ends[:, j] = start, start + period
            elif high - low > period / 2:
                start += period * np.round((low - start) / period)
                ends[:, j] = start, start + length
        return ends
