"""Emulators of simulators whose inverse problems have closed forms. None is to be changed."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.stats import qmc

from skdgp import DeepGPRegressor, FieldRegressor

GAINS = {"brass": 1.0, "steel": 2.0, "tin": 4.0}
MATRIX = np.array([[1.0, 0.5, 0.0, 2.0, -1.0], [0.0, 1.0, 1.0, 1.5, 0.5]])


def runs(n, d, low=0.0, high=1.0):
    """With the box's two far corners, so that it is their range."""
    unit = np.vstack([np.zeros(d), np.ones(d), qmc.LatinHypercube(d, seed=0).random(n - 2)])
    return low + (high - low) * unit


def plain(**params):
    return DeepGPRegressor(**{"n_layers": 1, "structure": "plain", "random_state": 0} | params)


@cache
def linear():
    X = runs(25, 2, -4, 4)
    Y = pd.DataFrame(X @ MATRIX, columns=list("abcde"))
    return FieldRegressor(plain(), random_state=0).fit(X, Y)


@cache
def parabola():
    X = runs(20, 1, -2, 2)
    return plain().fit(X, X[:, 0] ** 2)


@cache
def rough():
    """So few runs that its error matters."""
    X = runs(7, 2)
    return plain(noise_level=0).fit(X, np.sin(3 * X[:, 0]) + X[:, 0] * X[:, 1] + X[:, 1])


def metal_runs():
    X = pd.DataFrame(runs(45, 2), columns=["load", "speed"])
    X.insert(1, "metal", np.resize(list(GAINS), 45))
    return X, X.metal.map(GAINS) * X.load + X.speed


@cache
def metals():
    return DeepGPRegressor(n_layers=1, random_state=0).fit(*metal_runs())
