"""What the estimator predicts before ``fit``: its kernel's prior, as in scikit-learn."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.gaussian_process.kernels import Kernel, WhiteKernel
from sklearn.utils import check_random_state

from skdgp._engine.kernels.periodic import Circles
from skdgp._estimator.bounds import TargetBounds
from skdgp._estimator.kernels import KernelParts, members, silenced, unfitted_kernel
from skdgp._estimator.knowledge import checked_periods
from skdgp._estimator.seeds import RandomState
from skdgp._estimator.settings import Settings
from skdgp._estimator.stacking import stacked


def _kernel(settings: Settings) -> Kernel:
    kernel = unfitted_kernel(settings.first_nu) if settings.kernel is None else settings.kernel
    if settings.noise_level == "auto" or KernelParts(kernel).white is not None:
        return kernel
    return kernel + WhiteKernel(settings.noise_level)


def n_targets(settings: Settings) -> int:
    return settings.n_targets or (1 if settings.kernel is None else len(members(settings.kernel)))


def _bounds(settings: Settings) -> TargetBounds | None:
    return TargetBounds.of(settings.target_bounds, (n_targets(settings),))


def _inputs(settings: Settings, X: np.ndarray, names: list[Any]) -> np.ndarray:
    periods = checked_periods(settings.periodic_features or {}, names, (), {})
    return Circles(periods, X.shape[1])(X.astype(np.float64))


def _kernels(settings: Settings, noise: bool) -> list[Kernel]:
    kernels = map(_kernel, settings.for_targets(n_targets(settings)))
    return list(kernels if noise else map(silenced, kernels))


def predict(
    settings: Settings,
    X: np.ndarray,
    names: list[Any],
    return_std: bool,
    return_cov: bool,
    noise: bool,
) -> Any:
    kernels, X = _kernels(settings, noise), _inputs(settings, X, names)
    mean, bounds = np.zeros((len(X), len(kernels))), _bounds(settings)
    mean = stacked(list((bounds.clipped(mean) if bounds else mean).T))
    if not (return_std or return_cov):
        return mean
    spread = np.stack([k(X) if return_cov else np.sqrt(k.diag(X)) for k in kernels], -1)
    if bounds is not None:
        spread = bounds.covariance(spread) if return_cov else bounds.stds(spread)
    return mean, stacked(list(np.moveaxis(spread, -1, 0)))


def sample(
    settings: Settings,
    X: np.ndarray,
    names: list[Any],
    n_samples: int,
    random_state: RandomState,
    noise: bool,
) -> np.ndarray:
    mean, X = np.zeros(len(X)), _inputs(settings, X, names)
    rng = check_random_state(random_state)
    draws = [rng.multivariate_normal(mean, k(X), n_samples).T for k in _kernels(settings, noise)]
    if bounds := _bounds(settings):
        draws = list(bounds.draws(np.stack(draws, 1), mean[:, None]).swapaxes(0, 1))
    return stacked(draws, axis=1)
