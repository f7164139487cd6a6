"""A multilayer perceptron, for NumPy and torch. It never imports torch.

The rows lie along the last axis, which makes NumPy's broadcasting quick.
"""

from __future__ import annotations

from numpy import ndarray

from skdgp._engine.backend.libraries import Array

Layers = list[ndarray]  # each (outputs, inputs + 1), with the bias last


def affine(layer: Array, h: Array) -> Array:
    z = layer[:, :-1] @ h
    z += layer[:, -1:]
    return z


def activation(z: Array) -> Array:
    """z / (1 + z²): smooth, and in float64 several times as quick as any with an exponential."""
    below = z * z
    below += 1
    return z / below


def hidden(layers: Layers, h: Array) -> Array:
    """The input of the last layer."""
    for layer in layers[:-1]:
        h = activation(affine(layer, h))
    return h
