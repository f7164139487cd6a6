"""Made fields, and quick models of them."""

from functools import cache

import numpy as np
from table_runs import design

from skdgp import DeepGPRegressor, FieldRegressor

TIME = np.linspace(0, 1, 48)
X, NEW = design(30), design(100, seed=1)


def curves(X):
    return (1 + X[:, 1:]) * np.exp(-TIME) * np.sin((4 + 4 * X[:, :1]) * TIME + 0.5)


def field(**params):
    plain = DeepGPRegressor(n_layers=1, structure="plain", outliers="keep")
    return FieldRegressor(**{"estimator": plain, "random_state": 0} | params)


@cache
def fitted():
    """Shared between tests, so never to be changed."""
    return field().fit(X, curves(X))
