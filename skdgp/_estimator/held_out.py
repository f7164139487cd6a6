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
