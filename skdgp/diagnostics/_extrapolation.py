"""Where the runs support a prediction."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.utils.validation import validate_data

from skdgp._engine.backend.threads import safe_after_fork
from skdgp._estimator.description import describe
from skdgp._predictive import require_fitted, unwrap


def extrapolation(model: Any, X: ArrayLike) -> NDArray[np.float64]:
    """Measure how far each row lies beyond what the training runs support.

    Leaving runs out tests a model only at rows that are no farther from the runs than those are
    from one another. This measure is at most 1 at such rows. It grows, about linearly in distance,
    beyond the runs' range or hull, in a large hole, between the axes of a one-at-a-time design, and
    off a surface on which the runs lie, as fractions that sum to 1 do.

    Parameters
    ----------
    model : fitted DeepGPRegressor, FieldRegressor or GaussianProcessRegressor
        Or a pipeline or search that ends in one, whose transformed inputs are then judged.
    X : array-like of shape (n_rows, n_features)
        The rows.

    Returns
    -------
    ndarray of shape (n_rows,)
        Of new rows that are distributed like the n runs, only a few in n exceed 1.

    Notes
    -----
    It is the greatest of three distances: along each input from the middle of its range,
    Mahalanobis's, and the fourth root of a fixed GP's variance. Each is scaled to be 1 as far out
    as a left-out run lies. The outputs play no part, except that a run counts only if it has one
    that neither failed nor was discounted.

    A level that no such run has gives 2, and a change in an input that never varied gives more.
    Otherwise the levels are pooled. An ``"inducing"`` model that an earlier release saved has kept
    only each input's range, and is judged by that.

    Examples
    --------
    >>> import numpy as np
    >>> from skdgp import DeepGPRegressor
    >>> from skdgp.diagnostics import extrapolation
    >>> X = np.random.default_rng(0).dirichlet([1, 1, 1], 30)  # fractions that sum to 1
    >>> model = DeepGPRegressor(n_layers=1).fit(X, X[:, 0] * X[:, 1])
    >>> extrapolation(model, [[0.3, 0.3, 0.4], [0.4, 0.4, 0.4]]) > 1
    array([False,  True])
    """
    from skdgp._estimator.reach import Reach
    from skdgp._estimator.scaling import blocks

    require_fitted(model)
    regressor, X = unwrap(model, X)
    own = describe(regressor)
    with safe_after_fork():
        if (reach := Reach.of(own)) is None:
            raise TypeError(
                f"This {type(regressor).__name__} has kept neither its runs nor their range, which "
                "extrapolation needs. Fit a DeepGPRegressor, a FieldRegressor or a "
                "GaussianProcessRegressor, to inputs that are a table."
            )
        rows = own.coded(X) if own.coded else validate_data(regressor, X, reset=False)
        return np.concatenate([reach(block) for block in blocks(rows)])
