"""scikit-learn's Gaussian process and gradient boosting, set up as a careful user would."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from harness import rms
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel
from sklearn.model_selection import cross_val_predict


class StationaryGP(RegressorMixin, BaseEstimator):
    """``GaussianProcessRegressor`` on standardised data, with anisotropic Matérn plus noise.

    The kernel is fitted on the first ``tuning_rows`` rows, and the GP then conditions on all rows.
    An infinite ``nu`` is the RBF kernel.
    """

    def __init__(
        self, n_restarts: int = 0, tuning_rows: int | None = None, nu: float = 2.5
    ) -> None:
        self.n_restarts, self.tuning_rows, self.nu = n_restarts, tuning_rows, nu

    def fit(self, X: np.ndarray, y: np.ndarray) -> StationaryGP:
        self.scale_ = X.std(0)
        X, rows = X / self.scale_, slice(self.tuning_rows)
        matern = Matern(np.ones(X.shape[1]), (1e-2, 1e3), nu=self.nu)
        kernel = ConstantKernel(1.0, (1e-2, 1e4)) * matern + WhiteKernel(1e-2, (1e-8, 1.0))
        self.gp_ = GaussianProcessRegressor(
            kernel, normalize_y=True, n_restarts_optimizer=self.n_restarts, random_state=0
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # idle inputs end at a bound
            self.gp_.fit(X[rows], y[rows])
        if len(X[rows]) < len(X):
            self.gp_.set_params(kernel=self.gp_.kernel_, optimizer=None).fit(X, y)
        return self

    def predict(self, X: np.ndarray, return_std: bool = False) -> Any:
        return self.gp_.predict(X / self.scale_, return_std)


class Boosting(RegressorMixin, BaseEstimator):
    """Boosted trees. They have no std of their own, so it is their cross-validated RMSE."""

    def fit(self, X: np.ndarray, y: np.ndarray) -> Boosting:
        self.trees_ = HistGradientBoostingRegressor(
            learning_rate=0.05,
            max_iter=300,
            min_samples_leaf=int(np.clip(len(X) // 50, 2, 20)),
            random_state=0,
        )
        self.std_ = rms(cross_val_predict(self.trees_, X, y, cv=3) - y)
        self.trees_.fit(X, y)
        return self

    def predict(self, X: np.ndarray, return_std: bool = False) -> Any:
        mean = self.trees_.predict(X)
        return (mean, np.full(len(X), self.std_)) if return_std else mean
