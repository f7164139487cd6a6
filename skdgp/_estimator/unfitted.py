"""What the estimator predicts before ``fit``: its kernel's prior, as in scikit-learn."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.gaussian_process.kernels import Kernel, WhiteKernel
from sklearn.utils import check_random_state

from skdgp._estimator.kernels import KernelParts, unfitted_kernel
from skdgp._estimator.seeds import RandomState
from skdgp._estimator.settings import Settings
from skdgp._estimator.target import stacked


def _kernel(settings: Settings) -> Kernel:
    kernel = unfitted_kernel(settings.nu) if settings.kernel is None else settings.kernel
    if settings.noise_level == "auto" or KernelParts(kernel).white is not None:
        return kernel
    return kernel + WhiteKernel(settings.noise_level)


def predict(settings: Settings, X: np.ndarray, return_std: bool, return_cov: bool) -> Any:
    kernel, X, n_targets = _kernel(settings), X.astype(np.float64), settings.n_targets or 1
    mean = stacked([np.zeros(len(X))] * n_targets)
    if not (return_std or return_cov):
        return mean
    return mean, stacked([kernel(X) if return_cov else np.sqrt(kernel.diag(X))] * n_targets)


def sample(
    settings: Settings, X: np.ndarray, n_samples: int, random_state: RandomState
) -> np.ndarray:
    mean, K = np.zeros(len(X)), _kernel(settings)(X.astype(np.float64))
    rng = check_random_state(random_state)
    draws = [rng.multivariate_normal(mean, K, n_samples).T for _ in range(settings.n_targets or 1)]
    return stacked(draws, axis=1)
