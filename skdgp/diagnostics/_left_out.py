"""Judging a fit without spare runs."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from skdgp._predictive import require_fitted, unwrap
from skdgp._regressor import DeepGPRegressor

_Array = NDArray[np.float64]


def leave_one_out(model: Any) -> tuple[_Array, _Array]:
    """Predict each training run from the others, without refitting.

    Only the output layer's conditioning leaves the run out. These are held as they were fitted
    to all the runs: the members and their weights, every hyperparameter, α, the hidden layers,
    the scaling, a pipeline's transformers and any inducing fit. So the errors can be
    smaller than those of new runs, most of all beside a cliff, where the hidden layer remembers
    which side a run lay on. To compare models, cross-validate.

    Parameters
    ----------
    model : fitted DeepGPRegressor, Pipeline, search or FrozenEstimator
        Its ``conditioning_`` must be ``"exact"`` or ``"local"``.

    Returns
    -------
    mean, std : ndarray of shape (n_rows,) or (n_rows, n_targets)
        In y's units and the order of the training runs. As in ``predict``, the std includes
        ``noise_level_`` but no known noise. Failed runs and outliers get ordinary predictions.

    Examples
    --------
    >>> import numpy as np
    >>> from skdgp import DeepGPRegressor
    >>> from skdgp.diagnostics import leave_one_out
    >>> from skdgp.metrics import nash_sutcliffe_efficiency
    >>> X = np.linspace(0, 1, 20)[:, None]
    >>> y = np.sin(6 * X[:, 0])
    >>> mean, std = leave_one_out(DeepGPRegressor(n_layers=1).fit(X, y))
    >>> round(nash_sutcliffe_efficiency(y, mean), 2)
    1.0
    """
    require_fitted(model)
    regressor, _ = unwrap(model)
    if not isinstance(regressor, DeepGPRegressor):
        raise TypeError(
            f"leave_one_out needs a DeepGPRegressor, got {type(regressor).__name__}. For a "
            "stationary GP, fit DeepGPRegressor(n_layers=1)."
        )
    return regressor._leave_one_out()
