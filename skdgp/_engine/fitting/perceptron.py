"""Training a perceptron in float32, with hand-derived gradients.

The optimiser is SOAP: Adam in the eigenbases of Shampoo's preconditioner.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from numpy import ndarray

from skdgp._engine.perceptron import Layers, affine

MOMENTUM, MEMORY = 0.95, 0.99
WARM_UP = 30  # steps
REFRESH = 40  # steps between eigendecompositions, once they have settled
LONGEST_SIDE = 300  # of a layer that is preconditioned


def started(sizes: list[int], rng: np.random.Generator, earlier: Layers | None = None) -> Layers:
    """Random layers that give 0, or else the same function as the earlier ones, which may be
    narrower.
    """
    layers = [
        (rng.standard_normal((after, before + 1)) / before**0.5).astype(np.float32)
        for before, after in pairwise(sizes)
    ]
    layers[-1] *= 0
    for layer, old in zip(layers, earlier or (), strict=False):
        rows, columns = old.shape
        layer[:rows] = 0
        layer[:rows, : columns - 1], layer[:rows, -1] = old[:, :-1], old[:, -1]
    return layers


def gradients(layers: Layers, h: ndarray, slopes: Callable[[ndarray], ndarray]) -> Layers:
    """Of a loss's mean over the rows, for each layer."""
    inputs, derivatives = [h], []
    for layer in layers[:-1]:
        z = affine(layer, inputs[-1])
        inverse = 1 / (1 + z * z)
        inputs.append(z * inverse)
        derivatives.append(inverse * (2 * inverse - 1))
    back, found = slopes(affine(layers[-1], inputs[-1])) / h.shape[1], []
    for layer in reversed(layers):
        found.append(np.column_stack([back @ inputs.pop().T, back.sum(1)]))
        if derivatives:
            back = (layer[:, :-1].T @ back) * derivatives.pop()
    return found[::-1]


class Soap:
    """The state for one layer. Both moments are kept in the eigenbases."""

    def __init__(self, layer: ndarray) -> None:
        self.first, self.second, self.count = np.zeros_like(layer), np.zeros_like(layer), 0
        sides = [(axis, n) for axis, n in enumerate(layer.shape) if n <= LONGEST_SIDE]
        self.bases = {axis: np.eye(n, dtype=layer.dtype) for axis, n in sides}
        self.products = {axis: np.zeros((n, n), layer.dtype) for axis, n in sides}

    @staticmethod
    def _turned(A: ndarray, bases: dict[int, ndarray]) -> ndarray:
        for axis, Q in bases.items():
            A = A @ Q if axis else Q.T @ A
        return A

    def _refresh(self) -> None:
        turns = {}
        for axis, product in self.products.items():
            Q = np.linalg.eigh(product.astype(np.float64))[1].astype(product.dtype)
            turns[axis], self.bases[axis] = self.bases[axis].T @ Q, Q
        self.first = self._turned(self.first, turns)
        self.second = self._turned(self.second, {axis: T * T for axis, T in turns.items()})

    def direction(self, G: ndarray) -> ndarray:
        self.count += 1
        for axis, product in self.products.items():
            product *= MEMORY
            product += G.T @ G if axis else G @ G.T
        if self.count % REFRESH == 0 or self.count.bit_count() == 1:
            self._refresh()
        G = self._turned(G, self.bases)
        self.first += (1 - MOMENTUM) * (G - self.first)
        self.second += (1 - MEMORY) * (G * G - self.second)
        unbiased = (1 - MEMORY**self.count) ** 0.5 / (1 - MOMENTUM**self.count)
        step = unbiased * self.first / (np.sqrt(self.second) + 1e-12)
        return self._turned(step, {axis: Q.T for axis, Q in self.bases.items()})


def pace(step: int, steps: int) -> float:
    """The share of the learning rate, which rises quickly and then falls to 0."""
    return min((step + 1) / WARM_UP, 1.0) * (1 - step / steps)
