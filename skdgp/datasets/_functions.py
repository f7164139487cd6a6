"""The paper's two discontinuous test functions."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.utils import check_array

# Height, lower corner and upper corner.
_PLATEAUS = (
    (1.3, (0.66, 0.4), (0.91, 0.91)),
    (2.2, (0.1, 0.6), (0.5, 0.92)),
    (3.5, (0.15, 0.1), (0.6, 0.52)),
)


def step_function(X: ArrayLike) -> NDArray[np.float64]:
    """Evaluate the function that is 1 for 0.3 < x < 0.7 and 0 elsewhere.

    Parameters
    ----------
    X : array-like of shape (n_rows, 1)
        The inputs, usually between 0 and 1.

    Returns
    -------
    ndarray of shape (n_rows,)
        The function's values.

    Examples
    --------
    >>> from skdgp.datasets import step_function
    >>> step_function([[0.1], [0.5], [0.9]])
    array([0., 1., 0.])
    """
    x = _check_inputs(X, n_features=1)[:, 0]
    return ((x > 0.3) & (x < 0.7)).astype(np.float64)


def plateau_function(X: ArrayLike) -> NDArray[np.float64]:
    """Evaluate the paper's two-dimensional example: three plateaus on a plain at 0.

    ====== ============ ============
    Height First input  Second input
    ====== ============ ============
    1.3    [0.66, 0.91] [0.4, 0.91]
    2.2    [0.1, 0.5]   [0.6, 0.92]
    3.5    [0.15, 0.6]  [0.1, 0.52]
    ====== ============ ============

    Parameters
    ----------
    X : array-like of shape (n_rows, 2)
        The inputs, usually in the unit square.

    Returns
    -------
    ndarray of shape (n_rows,)
        The function's values.

    Examples
    --------
    >>> from skdgp.datasets import plateau_function
    >>> plateau_function([[0.8, 0.6], [0.3, 0.8], [0.3, 0.3], [0.9, 0.1]])
    array([1.3, 2.2, 3.5, 0. ])
    """
    points = _check_inputs(X, n_features=2)
    y = np.zeros(len(points))
    for height, lower, upper in _PLATEAUS:
        y[((points >= lower) & (points <= upper)).all(axis=1)] = height
    return y


def _check_inputs(X: ArrayLike, n_features: int) -> NDArray[np.float64]:
    points = check_array(X, dtype=np.float64, input_name="X")
    if points.shape[1] != n_features:
        raise ValueError(f"X must have shape (n_rows, {n_features}), got {points.shape}.")
    return points
