"""What the estimator predicts before ``fit``: its kernel's prior, as in scikit-learn."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.gaussian_process.kernels import Kernel, WhiteKernel

from skdgp._estimator.kernels import unfitted_kernel
from skdgp._estimator.target import stacked
from skdgp._estimator.validation import check_kernel, own_random_state


def _kernel(model: Any) -> Kernel:
    model._validate_params()
    check_kernel(model)
    kernel = unfitted_kernel(model.nu) if model.kernel is None else model.kernel
    return kernel if model.noise_level == "auto" else kernel + WhiteKernel(model.noise_level)


def predict(model: Any, X: np.ndarray, return_std: bool, return_cov: bool) -> Any:
    kernel, X, n_targets = _kernel(model), X.astype(np.float64), model.n_targets or 1
    mean = stacked([np.zeros(len(X))] * n_targets)
    if not (return_std or return_cov):
        return mean
    return mean, stacked([kernel(X) if return_cov else np.sqrt(kernel.diag(X))] * n_targets)


def sample(model: Any, X: np.ndarray, n_samples: int, random_state: Any) -> np.ndarray:
    mean, K = np.zeros(len(X)), _kernel(model)(X.astype(np.float64))
    rng = own_random_state(random_state)
    draws = [rng.multivariate_normal(mean, K, n_samples).T for _ in range(model.n_targets or 1)]
    return stacked(draws, axis=1)
