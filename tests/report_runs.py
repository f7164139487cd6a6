"""Small tables, their quick models and assessments, each made once for the tests of the report."""

import warnings
from functools import cache

import numpy as np
import pandas as pd

from skdgp import DeepGPRegressor, FieldRegressor
from skdgp._report import assess

SCRIPT, DOLLARS, LONG = "<script>alert(1)</script>", "$\\nonsense{ per $kg", "a long name " * 20


def quick(**params):
    defaults = {"n_layers": 1, "structure": "plain", "nu": 2.5, "failed_runs": "model"}
    return DeepGPRegressor(**defaults | {"random_state": 0} | params)


def inputs(n_runs, names="ab", seed=0):
    values = np.random.default_rng(seed).random((n_runs, len(names)))
    return pd.DataFrame(values, columns=list(names))


def assessed(model, X, y, **fit_params):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(outlier|fill value|runs succeeded)")
        model.fit(X, y, **fit_params)
    return assess(model, X, y, fit_params=fit_params, random_state=0)


@cache
def messy():
    """Runs fail above a load of 0.8. Row 5 has a fill value, and row 7 a level of its own."""
    X = inputs(44, ["load", LONG])
    X.loc[[5, 7], "load"] = 0.4
    X[DOLLARS] = [SCRIPT, "钛\x00"] * 22
    X.loc[7, DOLLARS] = "rare"
    X["day"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(44) * 7 % 44, "D")
    X.loc[X[DOLLARS] == SCRIPT, LONG] = np.nan
    y = np.sin(4 * X.load) + X[LONG].fillna(0) / 2
    y = y.where(X.load < 0.8).rename('"stress" & <b>')
    y[5] = -999
    X.index = y.index = np.arange(44)[::-1] + 100
    return assessed(quick(missing_inputs="model"), X, y), y


@cache
def noisy():
    """Three runs of each setting. One target has known noise, and the other is exact."""
    X, rng = inputs(14).loc[np.tile(np.arange(14), 3)], np.random.default_rng(1)
    std = pd.DataFrame({"exact": 0.0, "noisy": rng.uniform(0.3, 0.6, 42)}, X.index)
    y = pd.DataFrame({"noisy": 3 * X.a + std.noisy * rng.normal(size=42), "exact": X.a + 2 * X.b})
    return assessed(quick(), X, y, noise_variance=std**2), y, std


@cache
def field():
    """Run 2 failed, and run 4 ends in fill values."""
    X, time = inputs(16), np.linspace(0, 2, 21)
    values = (1 + 0.1 * X[["b"]].to_numpy()) * np.exp(-2 * X[["a"]].to_numpy() * time)
    y = pd.DataFrame(values, columns=[f"u_{t:.1f}" for t in time])
    y.iloc[2], y.iloc[4, 18:] = np.nan, -999
    model = FieldRegressor(
        quick(failed_runs="raise", optimizer=None), n_components=1, random_state=0
    )
    return assessed(model, X, y), y


@cache
def hopeless():
    y = pd.Series(np.random.default_rng(3).normal(size=30), name="yield")
    return assessed(quick(), inputs(30), y)
