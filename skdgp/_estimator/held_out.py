"""The runs on which a model can be judged."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.utils import _safe_indexing, check_array, check_consistent_length


def models_failures(regressor: Any) -> bool:
    return getattr(regressor, "failed_runs", None) == "model"


def successes(regressor: Any, X: Any, y: Any, *others: Any) -> list[Any]:
    """The tables without the rows of failed runs, if the regressor models those."""
    if not models_failures(regressor) or y is None:
        return [X, y, *others]
    values = check_array(y, dtype=np.float64, ensure_2d=False, ensure_all_finite=False)
    check_consistent_length(X, values, *others)
    rows = np.flatnonzero(np.isfinite(values.reshape(len(values), -1)).all(1))
    if not len(rows):
        raise ValueError(f"All {len(values)} of these runs failed, so none can judge the output.")
    return [table if table is None else _safe_indexing(table, rows) for table in (X, y, *others)]


def as_field(y: Any, *, copy: bool = False) -> np.ndarray:
    """Outputs of any shape, as floats with NaN for each that is missing."""
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    if np.ma.isMaskedArray(y):
        y = np.ma.filled(y.astype(np.float64), np.nan)
    options = {"ensure_2d": False, "allow_nd": True, "ensure_all_finite": False, "input_name": "y"}
    try:
        Y = check_array(y, dtype=np.float64, order="C", copy=copy, **options)
    except ValueError as error:
        if "with a sequence" not in str(error):
            raise
        raise ValueError(
            "y must be one array, with the same shape for every run. Pad shorter runs with NaN, "
            "and join them with numpy.stack."
        ) from error
    if not Y.size:
        raise ValueError(f"y has the shape {Y.shape}, and so no outputs.")
    return np.where(np.isinf(Y), np.nan, Y) if np.isinf(Y).any() else Y


def names_of(y: Any) -> np.ndarray | None:
    """A frame's columns."""
    return np.fromiter(y.columns, object) if hasattr(y, "columns") else None


def field_r2(Y: np.ndarray, mean: np.ndarray, sample_weight: Any = None) -> float:
    """Each output's R² on its known values, averaged. Constant ones count only if all are."""
    if len(Y) != len(mean) or Y.squeeze().shape != mean.squeeze().shape:
        raise ValueError(f"y has the shape {Y.shape}, but the predictions have {mean.shape}.")
    Y, mean = Y.reshape(len(Y), -1), mean.reshape(len(Y), -1)
    known = ~np.isnan(Y)
    if not known.any():
        raise ValueError(f"All {len(Y)} of these runs failed, so none can judge the output.")
    check_consistent_length(Y, sample_weight)
    shares = known * np.reshape(1.0 if sample_weight is None else sample_weight, (-1, 1))
    varies = np.fmax.reduce(Y, 0) > np.fmin.reduce(Y, 0)
    if not varies.any():
        return float(np.allclose(Y[known], mean[known], rtol=1e-12, atol=0))
    Y, mean, shares = (np.where(known, own, 0.0)[:, varies] for own in (Y, mean, shares))
    size, centre = np.abs(Y).max(0), np.average(Y, 0, shares)
    errors, spreads = (np.sum(shares * ((Y - own) / size) ** 2, 0) for own in (mean, centre))
    return float(1 - np.mean(errors / spreads))
