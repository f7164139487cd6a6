"""Made tables of runs with categories and fidelities, and the truth behind them."""

import numpy as np
import pandas as pd
from scipy.stats import qmc

OFFSETS = {"steel": 0.0, "brass": 1.0, "glass": -0.7}


def design(n, d=2, seed=0):
    return qmc.LatinHypercube(d, seed=seed).random(n)


def wave(X):
    return np.sin(5 * X[:, 0]) + X[:, 1] ** 2


def materials(n, seed=0, offsets=OFFSETS):
    """A frame with a column of text, whose levels take turns, and its outputs."""
    X, names = design(n, seed=seed), np.resize(list(offsets), n)
    frame = pd.DataFrame({"load": X[:, 0], "material": names, "heat": X[:, 1]})
    return frame, wave(X) + np.array([offsets[name] for name in names])


def dear(X):
    return np.sin(9 * X[:, 0]) * (1 + X[:, 1]) + 0.3 * X[:, 0]


def at(fidelity, X):
    return pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "mesh": fidelity})


def fidelities(n_dear, seed=0, cheap=lambda X: 0.6 * dear(X) + 0.3 * X[:, 1] - 1):
    """Fifty cheap runs, and a few dear ones at other inputs."""
    low, high = design(50, seed=seed), design(n_dear, seed=seed + 100)
    frame = pd.concat([at("coarse", low), at("fine", high)], ignore_index=True)
    return frame, np.r_[cheap(low), dear(high)]


def error(model, X, y):
    """The RMSE, as a share of y's spread."""
    return np.sqrt(np.mean((model.predict(X) - y) ** 2)) / y.std()


def covered(model, X, y):
    lower, upper = model.predict_interval(X)
    return np.mean((lower <= y) & (y <= upper))
