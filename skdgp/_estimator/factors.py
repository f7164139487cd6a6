"""scikit-learn's ``L_`` and ``alpha_``, from the fitted kernel and the runs alone."""

from __future__ import annotations

import numpy as np
from scipy.linalg import cho_solve

from skdgp._engine.solvers.cholesky import Cholesky
from skdgp._estimator.data import Data
from skdgp._estimator.target import Target


def require_one_gp(targets: list[Target], name: str) -> None:
    first = targets[0]
    if not all(target.is_exact_stationary_gp for target in targets):
        raise AttributeError(
            f"{name} exists only where the model is one exact stationary GP, and this one has "
            "several members, another form, a calibration or hidden layers at work, or "
            "approximates its conditioning. Use n_layers=1 with conditioning='exact', and give a "
            "kernel, or else structure='plain' and a number for nu."
        )
    if any(target.posterior.members()[0][1].n_derivatives for target in targets):
        raise AttributeError(
            f"{name} describes a GP of the values alone, and this one has gradients too. Fit it "
            "without them."
        )
    for target in targets[1:]:
        same_noise = np.isclose(target.extra_noise, first.extra_noise, rtol=1e-12, atol=0)
        if not (same_noise and target.kernel == first.kernel):
            raise AttributeError(
                f"{name} exists only where the model is one exact stationary GP, and here each "
                "target has a kernel or noise of its own. Fit one target, or use optimizer=None."
            )


def lower_factor(targets: list[Target], data: Data, name: str) -> np.ndarray:
    """L, where L Lᵀ is the covariance of the runs, with jitter only if it needs some."""
    target, (alpha, *others) = (
        targets[0],
        (data.kernel_noise(j, t.units) for j, t in enumerate(targets)),
    )
    if not (np.isfinite(data.y).all() and all(np.allclose(alpha, own, 1e-12, 0) for own in others)):
        raise AttributeError(
            f"{name} exists only where one exact stationary GP has all the runs, and here some are "
            "left out, or each target has noise of its own. Drop failed runs, set outliers='keep', "
            "and fit one target."
        )
    if target.knowledge.circles or np.isnan(data.X).any():
        raise AttributeError(
            f"{name} exists only where kernel_ takes the runs as they are, and here they have "
            "periods or gaps. Encode those columns first."
        )
    K = target.kernel(data.X.astype(np.float64))
    return Cholesky.of(lambda: K + np.diag(alpha + target.extra_noise)).factor


def dual_weights(L: np.ndarray, y: np.ndarray) -> np.ndarray:
    return cho_solve((L, True), y)
