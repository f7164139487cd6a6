"""Other packages' regressors behind one interface, set up as a careful user would.

Each GP has scaled inputs and outputs, and a length scale for each input. Its std includes the
noise. A GP's cost grows with the cube of the runs, so its kernel is fitted on the first
``tuning_rows`` of them, and it then conditions on all. libKriging, SMT and BoTorch need the
``benchmark`` extra, and are imported when they are first fitted.
"""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import torch
from harness import rms
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel
from sklearn.model_selection import cross_val_predict

BLOCK_ROWS = 500  # of a prediction


class StationaryGP(RegressorMixin, BaseEstimator):
    """``GaussianProcessRegressor`` on standardised data, with anisotropic Matérn plus noise.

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


class _Kriging(RegressorMixin, BaseEstimator):
    """A GP that learns a noise variance if ``noisy``, and otherwise interpolates."""

    def __init__(self, noisy: bool = False, tuning_rows: int | None = None) -> None:
        self.noisy, self.tuning_rows = noisy, tuning_rows

    def fit(self, X: np.ndarray, y: np.ndarray) -> _Kriging:
        rows = slice(self.tuning_rows)
        self.low_, self.range_ = X.min(0), np.ptp(X, axis=0)
        self.mean_, self.std_ = y.mean(), y.std()
        U, z = (X - self.low_) / self.range_, (y - self.mean_) / self.std_
        self.gp_ = self._tuned(U[rows], z[rows])
        if len(U[rows]) < len(U):
            self.gp_ = self._conditioned(U, z)
        return self

    def predict(self, X: np.ndarray, return_std: bool = False) -> Any:
        blocks = np.split((X - self.low_) / self.range_, range(BLOCK_ROWS, len(X), BLOCK_ROWS))
        mean, std = self.std_ * np.hstack([np.reshape(self._moments(U), (2, -1)) for U in blocks])
        return (self.mean_ + mean, std) if return_std else self.mean_ + mean


class LibKriging(_Kriging):
    """Its defaults, a Matérn 5/2 kernel and a constant trend, with ten starts in place of one."""

    def _model(self, U: np.ndarray, z: np.ndarray, **options: Any) -> Any:
        from pylibkriging import Kriging

        return Kriging(z, U, "matern5_2", noise="nugget" if self.noisy else None, **options)

    def _tuned(self, U: np.ndarray, z: np.ndarray) -> Any:
        return self._model(U, z, optim="BFGS10")

    def _conditioned(self, U: np.ndarray, z: np.ndarray) -> Any:
        held = {"theta": self.gp_.theta().reshape(1, -1), "sigma2": self.gp_.sigma2()}
        held |= {"nugget": self.gp_.nugget()} if self.noisy else {}
        held |= {f"is_{name}_estim": False for name in held}
        return self._model(U, z, optim="none", parameters=held)

    def _moments(self, U: np.ndarray) -> Any:
        return self.gp_.predict(U)[:2]


class SMT(_Kriging):
    """``KRG`` with its defaults: an RBF kernel, a constant trend and a dozen starts."""

    def _model(self, U: np.ndarray, z: np.ndarray, **options: Any) -> Any:
        from smt.surrogate_models import KRG

        gp = KRG(print_global=False, **options)
        gp.set_training_values(U, z)
        gp.train()
        return gp

    def _tuned(self, U: np.ndarray, z: np.ndarray) -> Any:
        noise = {"eval_noise": True, "noise0": [1e-2], "hyper_opt": "Cobyla"}
        return self._model(U, z, **noise if self.noisy else {})

    def _conditioned(self, U: np.ndarray, z: np.ndarray) -> Any:
        held = {"theta0": self.gp_.optimal_theta, "noise0": np.ravel(self.gp_.optimal_noise)}
        wide = [1e-12, 1e12]  # it draws afresh a theta that has been rounded past a bound
        return self._model(U, z, hyper_opt="NoOp", theta_bounds=wide, **held)

    def _moments(self, U: np.ndarray) -> Any:
        noise = self.gp_.optimal_noise * self.gp_.optimal_par["sigma2"]  # it holds their ratio
        return self.gp_.predict_values(U), np.sqrt(self.gp_.predict_variances(U) + noise)


class BoTorch(_Kriging):
    """``SingleTaskGP`` with its defaults: an RBF kernel, and priors on its scales and the noise.

    Unless ``noisy``, the noise variance is held at 10⁻⁶, the least that GPyTorch takes.
    """

    def _model(self, U: np.ndarray, z: np.ndarray) -> Any:
        from botorch.models import SingleTaskGP

        Z = torch.tensor(z)[:, None]
        noise = None if self.noisy else torch.full_like(Z, 1e-6)
        return SingleTaskGP(torch.tensor(U), Z, noise, outcome_transform=None)

    def _tuned(self, U: np.ndarray, z: np.ndarray) -> Any:
        from botorch.fit import fit_gpytorch_mll
        from gpytorch.mlls import ExactMarginalLogLikelihood

        torch.manual_seed(0)  # a failed fit starts again from a draw of the priors
        gp = self._model(U, z)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(gp.likelihood, gp))
        return gp

    def _conditioned(self, U: np.ndarray, z: np.ndarray) -> Any:
        gp = self._model(U, z)
        gp.load_state_dict(self.gp_.state_dict())
        return gp

    def _moments(self, U: np.ndarray) -> Any:
        from gpytorch.settings import max_cholesky_size

        with torch.no_grad(), max_cholesky_size(np.inf):
            normal = self.gp_.posterior(torch.tensor(U), observation_noise=True)
            return normal.mean.numpy(), normal.variance.sqrt().numpy()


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
