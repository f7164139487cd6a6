"""Packed storage for the runs' covariance and its derivatives, which halves the work on them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from copy import copy
from typing import NamedTuple

import numpy as np
from numpy import ndarray

PANEL_ROWS = 110


def panels(n: int, most: int) -> list[tuple[int, int]]:
    """The first row and the end of each of the fewest equal panels of at most so many rows."""
    count = -(-n // most)
    return [(n * i // count, n * (i + 1) // count) for i in range(count)]


class Packing:
    """The layout of a packed matrix: panels of rows, each from its diagonal block to the right.

    A packed matrix is one flat array, so that elementwise formulas take it as it is.
    """

    def __init__(self, n: int, panel_rows: int | None = None) -> None:
        self.n, self.size, self._spans = n, 0, []
        for start, stop in panels(n, panel_rows or PANEL_ROWS):
            first, self.size = self.size, self.size + (stop - start) * (n - start)
            self._spans.append((start, stop, slice(first, self.size)))

    def _panels(self, packed: ndarray) -> Iterator[tuple[int, int, ndarray]]:
        for start, stop, span in self._spans:
            yield start, stop, packed[span].reshape(stop - start, -1)

    def of(self, function: Callable[[ndarray, ndarray], ndarray], A: ndarray) -> ndarray:
        """function(A, A), packed."""
        if len(self._spans) == 1:
            return function(A, A).ravel()
        packed = np.empty(self.size)
        for start, stop, panel in self._panels(packed):
            panel[:] = function(A[start:stop], A[start:])
        return packed

    def upper(self, function: Callable[[ndarray, ndarray], ndarray], A: ndarray) -> ndarray:
        """A square matrix whose upper triangle is that of function(A, A)."""
        if len(self._spans) == 1:
            return function(A, A)
        square = np.zeros((self.n, self.n))
        for start, stop, _ in self._spans:
            square[start:stop, start:] = function(A[start:stop], A[start:])
        return square

    def unpacked(self, packed: ndarray) -> ndarray:
        """A square matrix with the right upper triangle."""
        if len(self._spans) == 1:
            return packed.reshape(self.n, -1).copy()
        square = np.zeros((self.n, self.n))
        for start, stop, panel in self._panels(packed):
            square[start:stop, start:] = panel
        return square

    def packed(self, upper: ndarray) -> ndarray:
        """From a matrix that is zero below its diagonal."""
        packed = np.empty(self.size)
        for start, stop, panel in self._panels(packed):
            square = upper[start:stop, start:stop]
            np.add(square, square.T, out=panel[:, : stop - start])
            panel[:, stop - start :] = upper[start:stop, stop:]
            panel.flat[:: panel.shape[1] + 1] *= 0.5
        return packed

    def diagonal(self, packed: ndarray) -> ndarray:
        if len(self._spans) == 1:
            return packed[:: self.n + 1].copy()
        return np.concatenate([panel.diagonal() for _, _, panel in self._panels(packed)])

    def counted(self, packed: ndarray) -> ndarray:
        """Each entry times the number of the matrix's entries that it stands for."""
        if len(self._spans) == 1:
            return packed
        result = packed.copy()
        for start, stop, panel in self._panels(result):
            panel[:, stop - start :] *= 2
        return result

    def times(self, packed: ndarray, V: ndarray) -> ndarray:
        if len(self._spans) == 1:
            return packed.reshape(self.n, -1) @ V
        total = np.zeros(V.shape)
        for start, stop, panel in self._panels(packed):
            total[start:stop] += panel @ V[start:]
            total[stop:] += panel[:, stop - start :].T @ V[start:stop]
        return total


class Probe:
    """Turns derivatives dK of the runs' covariance into columns (tr(M dK), dK w).

    With w = K⁻¹y and M = K⁻¹ − wwᵀ, those give the likelihood's gradient and its curvature. All
    matrices are packed.
    """

    def __init__(self, pairs: Packing, M: ndarray, w: ndarray) -> None:
        self.pairs, self.M, self.w, self._counted = pairs, M, w[:, None], pairs.counted(M)
        self._ones = np.ones((len(w), 1))
        self._factor: ndarray | None = None

    def through(self, factor: ndarray) -> Probe:
        """The probe for a part of K that is multiplied by a factor, elementwise."""
        other = copy(self)
        other._factor = self.scaled(factor)
        return other

    def scaled(self, dK: ndarray) -> ndarray:
        return dK if self._factor is None else dK * self._factor

    def of(self, dK: ndarray) -> ndarray:
        dK = self.scaled(dK)
        return np.concatenate([[[self._counted @ dK]], self.pairs.times(dK, self.w)])

    def along(self, G: ndarray, g: ndarray, v: ndarray) -> ndarray:
        """For each column of g and v, dK = G (g − gᵀ)(v − vᵀ) elementwise. No dK is formed."""
        G, w, p, gw = self.scaled(G), self.w, g.shape[1], g * self.w
        sums = self.pairs.times(G, np.concatenate([gw, v * w, v * gw, w], 1))
        Gg, Gv, Ggv, Gw = sums[:, :p], sums[:, p : 2 * p], sums[:, 2 * p : -1], sums[:, -1:]
        sums = self.pairs.times(self.M * G, np.concatenate([self._ones, g], 1))
        trace = 2 * np.einsum("ij,ij->j", v, g * sums[:, :1] - sums[:, 1:])
        return np.concatenate([trace[None], g * (v * Gw - Gv) - v * Gg + Ggv])


class Evaluated(NamedTuple):
    """A term's matrix over the runs, and the way to its derivatives."""

    K: ndarray  # packed
    # The probe's columns for each entry of θ, and then for each move: a column of the inputs, given
    # by its position, that changes at the rate in the same column of an (n, moves) array.
    derivatives: Callable[[Probe, list[int], ndarray], ndarray]
