"""The stationary GP's log marginal likelihood at any θ, as scikit-learn defines it."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.gaussian_process import GaussianProcessRegressor

from skdgp._estimator.data import Data
from skdgp._estimator.limits import MATRICES_TO_PREDICT, require_memory
from skdgp._estimator.target import Target


def stationary_likelihood(
    targets: list[Target],
    data: Data,
    theta: Any,
    eval_gradient: bool,
) -> Any:
    """Summed over targets. θ is one kernel's, for all of them, or all their kernels' in a row."""
    if targets[0].knowledge.circles or np.isnan(data.X[:]).any():
        raise ValueError(
            "theta describes a kernel of the inputs as they are, and these have periods or gaps. "
            "Use log_marginal_likelihood_value_, or encode those columns first."
        )
    theta, size = np.asarray(theta, dtype=np.float64), targets[0].kernel.n_dims
    if theta.shape not in ((size,), (size * len(targets),)):
        raise ValueError(f"theta must have {size} entries for each kernel. Got {theta.shape}.")
    require_memory(
        (MATRICES_TO_PREDICT + 3 * size * eval_gradient) * len(data.X) ** 2,
        f"The exact likelihood of {len(data.X):,} rows",
        "Use log_marginal_likelihood_value_, or fit fewer rows.",
    )
    shared, results = theta.size == size, []
    for j, (target, column) in enumerate(zip(targets, data.columns.T, strict=True)):
        units, used = target.units, np.isfinite(column)
        # Not fitted: that would factorise once more, and fail where the likelihood is just −inf.
        plain = GaussianProcessRegressor(
            alpha=data.kernel_noise(j, units)[used] + target.extra_noise
        )
        plain.kernel_, plain.X_train_ = target.kernel, data.X[used].astype(np.float64)
        plain.y_train_ = (column[used].astype(np.float64) - units.y_shift) / units.y_unit
        own = theta if shared else theta[j * size : (j + 1) * size]
        results.append(plain.log_marginal_likelihood(own, eval_gradient))
    if not eval_gradient:
        return sum(results)
    values, gradients = zip(*results, strict=True)
    return sum(values), sum(gradients) if shared else np.concatenate(gradients)
