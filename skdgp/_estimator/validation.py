"""Checks of the user's data."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.gaussian_process.kernels import Kernel
from sklearn.utils import assert_all_finite, check_array, check_consistent_length
from sklearn.utils.validation import validate_data

from skdgp._estimator.categories import (
    GAP_HINT,
    HINT,
    Categories,
    CodedRows,
    column_names,
    columns_of,
    is_frame,
    require_finite,
)
from skdgp._estimator.held_out import as_outputs, with_gaps_as_nan
from skdgp._estimator.labels import check_input_order, names_of
from skdgp._estimator.scaling import blocks
from skdgp._estimator.times import TimeUnits, counted, zones_of

FEW_NUMBERS = 2**16
ABOUT_TEXT = ("could not convert string", "dtype='numeric' is not")  # NumPy's and scikit-learn's


def _passes_as_it_is(estimator: BaseEstimator, X: Any) -> bool:
    """Whether X is a few rows that scikit-learn's checks, which are slow, would hand back."""
    return (
        type(X) is np.ndarray
        and X.dtype == np.float64
        and X.shape[1:] == (getattr(estimator, "n_features_in_", None),)
        and 0 < X.size <= FEW_NUMBERS
        and not hasattr(estimator, "feature_names_in_")
        and bool(np.isfinite(X).all())
    )


def _require_finite(estimator: BaseEstimator, X: Any, rows: Any, gaps: bool) -> None:
    for block in blocks(rows):  # a whole array whose sum overflows would get a whole mask
        for j in np.flatnonzero(~np.isfinite(block).all(0)).tolist():
            if not (is_frame(X) or isinstance(rows, CodedRows)):
                name = type(estimator).__name__
                assert_all_finite(block, allow_nan=True, estimator_name=name, input_name="X")
            require_finite(block[:, j], column_names(X)[j] if is_frame(X) else j, gaps=gaps)


def input_facts(X: Any, estimator: BaseEstimator) -> dict[str, Any]:
    """What scikit-learn does not record of a frame: labels that are not text, and time zones."""
    names = None if hasattr(estimator, "feature_names_in_") else names_of(X)
    return {"_input_labels": None if names is None else list(names), "_time_zones": zones_of(X)}


def check_inputs(
    estimator: BaseEstimator,
    X: Any,
    kernel: Kernel | None,
    time_units: TimeUnits | None,
    categories: Categories,
    *,
    reset: bool = False,
) -> tuple[Any, TimeUnits]:
    """X as an array of any numeric type, not copied if it is one already, and its times' units.

    scikit-learn records the columns on the estimator, or compares them with those recorded.
    """
    if not reset:
        check_input_order(X, getattr(estimator, "_input_labels", None))
    finite: Any = "allow-nan" if categories.gaps else True
    if categories.levels or (is_frame(X) and categories.gaps):
        columns_of(X)  # which refuses whatever is no table
        validate_data(estimator, X, skip_check_array=True, reset=reset)
        rows, own_units = categories.coded(X, time_units)
        if not isinstance(rows, CodedRows):
            rows = check_array(rows, ensure_all_finite=finite, input_name="X", estimator=estimator)
            return rows, own_units
        _require_finite(estimator, X, rows, categories.gaps)
        return rows, own_units
    if not reset and _passes_as_it_is(estimator, X):
        return X, {}
    try:
        X = X if is_frame(X) else with_gaps_as_nan(X)
        numbers, own_units = counted(X, time_units)
        if numbers is X:
            rows = validate_data(
                estimator, X, dtype="numeric", ensure_all_finite=False, reset=reset
            )
            _require_finite(estimator, X, rows, categories.gaps)
            return rows, own_units
        validate_data(estimator, X, skip_check_array=True, reset=reset)
        rows = check_array(numbers, dtype=np.float64, ensure_all_finite=False, estimator=estimator)
        _require_finite(estimator, X, rows, categories.gaps)
        return rows, own_units
    except (TypeError, ValueError) as error:
        if "NAType" in str(error):  # among a frame's objects
            raise ValueError(f"Input X contains NaN, as pandas' NA. {GAP_HINT}") from None
        if kernel is None and str(error).startswith(ABOUT_TEXT):
            raise ValueError(f"X holds text: {error}. {HINT}") from None
        if getattr(kernel, "requires_vector_input", True):
            raise
        raise ValueError(
            f"The kernel {kernel} takes any objects, but the layers of a deep GP need X to "
            "be a table of numbers. Encode the objects, or use GaussianProcessRegressor. The check "
            f"of X said: {error}"
        ) from error


def check_targets(X: np.ndarray, y: Any, n_targets: int | None, *, may_fail: bool) -> np.ndarray:
    """y as an array of one or two axes."""
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    y = as_outputs(y)
    if getattr(y, "ndim", 0) > 2:
        raise ValueError(f"y has the shape {y.shape}. Use skdgp.FieldRegressor for such outputs.")
    y = check_array(y, dtype="numeric", ensure_2d=False, ensure_all_finite=False, input_name="y")
    check_consistent_length(X, y)
    columns = y.reshape(len(y), -1)
    failed = sum(int((~np.isfinite(block)).any(1).sum()) for block in blocks(columns))
    if failed and not may_fail:
        raise ValueError(
            f"Input y contains NaN or infinity in {failed} of {len(y)} rows. If those are failed "
            "runs, set failed_runs='model', which also predicts where runs fail, or drop them "
            "(keep = np.isfinite(y); fit(X[keep], y[keep]))."
        )
    if n_targets not in (None, columns.shape[1]):
        raise ValueError(
            "The number of targets seen in `y` is different from the parameter `n_targets`. "
            f"Got {columns.shape[1]} != {n_targets}."
        )
    return y


def check_known_noise(alpha: Any, n_rows: int) -> np.ndarray:
    """``alpha`` for each row. A single number takes no memory."""
    values = np.asarray(alpha, dtype=np.float64)
    if values.ndim > 1:
        raise ValueError(f"alpha must be a scalar or have one axis. Got shape {values.shape}.")
    if values.size not in (1, n_rows):
        raise ValueError(
            "alpha must be a scalar or an array with same number of entries as y. "
            f"({values.size} != {n_rows}) Cross-validation splits X and y but not a constructor "
            "argument. Pass each run's noise to fit as noise_variance, in y's units squared, and "
            "it is split with them."
        )
    if not np.all(np.isfinite(values) & (values >= 0)):
        raise ValueError("alpha holds noise variances, which must be finite and not negative.")
    return np.broadcast_to(values, n_rows)


def check_noise_variance(given: Any, columns: np.ndarray) -> np.ndarray | None:
    """For each row and target. Its values are checked once the runs to leave out are known."""
    if given is None:
        return None
    values = np.array(with_gaps_as_nan(given), dtype=np.float64)
    n, shape = len(columns), values.shape
    if shape not in ((), (n,), (n, 1), columns.shape):
        raise ValueError(
            f"noise_variance must be one number, or have the shape {(n,)} or {columns.shape}, with "
            f"a row for each run. Got {shape}."
        )
    return np.broadcast_to(values.reshape(n, -1) if shape else values, columns.shape)
