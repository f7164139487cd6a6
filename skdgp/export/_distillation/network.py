"""What a distilled model computes, written once for NumPy and torch. It never imports torch.

Inside a network the rows lie along the last axis, which makes NumPy's broadcasting quick.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from skdgp._engine.backend.libraries import Array, library
from skdgp._engine.perceptron import Layers, affine, hidden

FARTHEST = 1e12  # widths of the box
GROWTH = 10.0  # of the std, in y's stds for each width of the box: three times a line's slope
UNSEEN = 2**0.5 / GROWTH  # a new level's distance, for the std between two unrelated values
GATE = 4.0  # multiplies a gate's logit, so that training soon makes it steep
LOG_RANGE = 30.0  # of a std about y's, beyond which nothing was learnt


def sigmoid(z: Array) -> Array:
    return 0.5 + 0.5 * library(z).tanh(0.5 * z)


def gated(z: Array) -> tuple[Array, Array]:
    """a + p (b − a) and p, from z = [a, b, g] and p = sigmoid(GATE g). A jump costs it little."""
    k = z.shape[0] // 3
    p = sigmoid(GATE * z[2 * k :])
    return z[:k] + p * (z[k : 2 * k] - z[:k]), p


def mean_and_clues(layers: Layers, features: Array) -> tuple[Array, Array]:
    """The coefficients of the mean, and the inputs of the network for the std."""
    h = hidden(layers, features)
    z = affine(layers[-1], h)
    coefficients, p = gated(z)
    from_jump = (1 + z[2 * p.shape[0] :] ** 2) ** 0.5
    return coefficients, library(h).concatenate([features, h, p, from_jump])


@dataclass
class Box:
    """The inputs that a network has learnt, and their features.

    A number x becomes t = rate (x − origin), which is 0 to 1 over the runs. If they crowd at one
    end, u = log(1 + k t) / log(1 + k) is a feature too, and elsewhere u is t. A level becomes
    indicators, and a periodic input the cosine and sine of 2πt.
    """

    origin: ndarray  # (d, 1), as are the next three
    rate: ndarray
    low: ndarray  # of t
    high: ndarray
    slopes: ndarray  # (2, d): the mean of du / dt at the two ends, and half their difference
    bends: dict[int, ndarray]  # [k] for each crowded column
    codes: dict[int, ndarray]  # 0, 1, ... for each categorical column
    straight: ndarray | None = None  # (d, 1): 0 for a periodic input, whose t counts turns
    circles: tuple[int, ...] = ()  # those inputs

    def __call__(self, X: Array) -> tuple[Array, Array]:
        """The features of the nearest rows in the box, and the distances (n,) to those, in u."""
        xp, X = library(X), X.T.copy() if isinstance(X, ndarray) else X.T
        t = ((X - self.origin) * self.rate).clip(-FARTHEST, FARTHEST)
        angles = [2 * np.pi * t[j : j + 1] for j in self.circles]
        t = t if self.straight is None else (t - 0.5) * self.straight + 0.5
        inside = xp.minimum(xp.maximum(t, self.low), self.high)
        beyond = t - inside
        distance = (self.slopes[:1] @ abs(beyond) + self.slopes[1:] @ beyond)[0]
        bent = [xp.log(1 + k * inside[j : j + 1]) / xp.log(1 + k) for j, k in self.bends.items()]
        features = [12**0.5 * (own - 0.5) for own in (inside, *bent)]
        features += [2**0.5 * wave(own) for own in angles for wave in (xp.cos, xp.sin)]
        for j, codes in self.codes.items():
            places = X[j].astype(np.intp) if xp is np else X[j].long()
            # The look-up refuses a position that is no level's. An unseen one, −1, is any of them.
            own, unseen = 1 - abs(codes[:, None] - codes[places]).clip(0, 1), (-X[j]).clip(0, 1)
            features.append(own + unseen * (1 / codes.shape[0] - own))
            distance = distance + UNSEEN * unseen
        return xp.concatenate(features), distance.clip(0, FARTHEST)


class Outputs(NamedTuple):
    """y = shift + scale · c basis, for coefficients c. All are (p,) but the basis (k, p)."""

    shift: ndarray
    scale: ndarray  # y's std in the box
    basis: ndarray
    reach: ndarray  # y's std in the box or over the teacher's runs, in units of ``scale``


@dataclass
class Network:
    """One perceptron for the mean, and a smaller one for the std and the chance of failure."""

    box: Box
    outputs: Outputs
    mean_layers: Layers
    std_layers: Layers  # the last gives log(std / scale) for each output
    quiet_layer: ndarray  # in the last one's place: the logit of the share of the std without noise
    failure_layer: ndarray  # likewise, the logits of the chances of failure

    def _values(self, coefficients: Array) -> Array:
        return self.outputs.shift + coefficients.T @ self.outputs.basis * self.outputs.scale

    def mean(self, X: Array) -> Array:
        h = hidden(self.mean_layers, self.box(X)[0])
        return self._values(gated(affine(self.mean_layers[-1], h))[0])

    def __call__(self, X: Array, noise: bool) -> tuple[Array, Array]:
        """From rows (n, d) to their means and stds (n, p)."""
        xp, (features, distance) = library(X), self.box(X)
        coefficients, clues = mean_and_clues(self.mean_layers, features)
        h = hidden(self.std_layers, clues)
        std = xp.exp(affine(self.std_layers[-1], h).clip(-LOG_RANGE, LOG_RANGE))
        if not noise:
            std = std * sigmoid(affine(self.quiet_layer, h).clip(-LOG_RANGE, LOG_RANGE))
        std = std + GROWTH * self.outputs.reach[:, None] * distance
        return self._values(coefficients), std.T * self.outputs.scale

    def std_features(self, X: Array) -> Array:
        return hidden(self.std_layers, mean_and_clues(self.mean_layers, self.box(X)[0])[1])

    def failure(self, X: Array) -> Array:
        return sigmoid(affine(self.failure_layer, self.std_features(X))).T

    def state(self) -> dict[str, Any]:
        """Plain arrays. The names are the saved format, so a change of one needs a migration."""
        return vars(self) | {"box": dict(vars(self.box)), "outputs": self.outputs._asdict()}

    @classmethod
    def restore(cls, state: dict[str, Any]) -> Network:
        state = state | {"box": Box(**state["box"]), "outputs": Outputs(**state["outputs"])}
        return cls(**state)
