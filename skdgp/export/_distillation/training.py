"""Training a distilled model's perceptrons, and the slopes of their losses."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy import ndarray

from skdgp._engine.fitting.perceptron import Soap, gradients, pace
from skdgp._engine.perceptron import Layers
from skdgp._engine.training import progress
from skdgp.export._distillation.network import GATE, gated, sigmoid

Slopes = Callable[
    [ndarray, ndarray], ndarray
]  # of a loss, from some rows' places and their outputs

STEEPEST = 30.0  # of the std's loss, so that one row cannot undo the training


def train(
    layers: Layers,
    inputs: ndarray,
    slopes: Slopes,
    schedule: tuple[int, int, float],
    rng: np.random.Generator,
) -> None:
    """In place, on inputs (n, features). ``schedule`` is the steps, the batch and the rate."""
    (steps, batch, rate), states = schedule, [Soap(layer) for layer in layers]
    for step in range(steps):
        rows = rng.integers(len(inputs), size=batch)
        found = gradients(layers, inputs.take(rows, 0).T, partial(slopes, rows))
        size = rate * pace(step, steps)
        for layer, state, G in zip(layers, states, found, strict=True):
            layer -= size * state.direction(G)
        progress.reached((step + 1) / steps)


def mean_slopes(z: ndarray, wanted: ndarray, widths: ndarray) -> ndarray:
    """Of √(e² + width²) for each error e, which is near the expected |y − mean| under the teacher.

    So it is least squares where the teacher is unsure, and asks for more where it is sure.
    """
    (mean, p), k = gated(z), len(wanted)
    errors = mean - wanted
    g = errors / np.sqrt(errors * errors + widths * widths)
    return np.concatenate([g - g * p, g * p, g * (z[k : 2 * k] - z[:k]) * GATE * p * (1 - p)])


def std_slopes(z: ndarray, sizes: ndarray, quiet_sizes: ndarray, chances: ndarray) -> ndarray:
    """Of size² / 2σ² + log σ with and without noise, and of the chances' cross-entropy.

    That makes σ² the mean of size² at such rows. A quiet size of NaN is not known.
    """
    k = len(sizes)
    std, share = np.exp(z[:k].clip(-16, 16)), sigmoid(z[k : 2 * k].clip(-12, 12))
    quiet = np.where(np.isnan(quiet_sizes), 0, 1 - (quiet_sizes / (std * share)) ** 2).clip(
        -STEEPEST
    )
    whole = (1 - (sizes / std) ** 2).clip(-STEEPEST)
    return np.concatenate([whole, quiet * (1 - share), 4 * (sigmoid(z[2 * k :]) - chances)])
