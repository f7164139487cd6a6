"""Pick out and name the one target that a display shows."""

from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.utils import check_array, check_consistent_length, check_scalar


def check_target(target: int, n_targets: int) -> None:
    check_scalar(target, "target", Integral, min_val=0, max_val=n_targets - 1)


def pick_target(values: ArrayLike, target: int, ndim: int = 1) -> NDArray[np.float64]:
    """Return one target's values, which have ``ndim`` axes, from those of one or several."""
    array = np.asarray(values, dtype=np.float64)
    if array.ndim == ndim:
        array = array[..., np.newaxis]
    check_target(target, array.shape[-1])
    return array[..., target]


def check_outputs(X: ArrayLike, y: ArrayLike, target: int) -> NDArray[np.float64]:
    """Return one target's column of the user's y."""
    if y is None:
        raise ValueError("This plot needs y, the true outputs at X.")
    outputs = check_array(y, dtype=np.float64, ensure_2d=False, input_name="y")
    check_consistent_length(X, outputs)
    return pick_target(outputs, target)


def name_target(y: Any, target: int) -> str:
    """Return the name of a Series or of a DataFrame's column, or else "y"."""
    name = y.columns[target] if hasattr(y, "columns") else getattr(y, "name", None)
    return name if isinstance(name, str) and name else "y"
