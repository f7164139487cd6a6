"""The results of all targets, in one array."""

from __future__ import annotations

from typing import Any

import numpy as np


def stacked(results: list[Any], axis: int = -1) -> Any:
    """One target's result as it is, or several along a new axis, as scikit-learn has them."""
    return results[0] if len(results) == 1 else np.stack(results, axis)


def stacked_pairs(results: list[list[np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    first, second = zip(*results, strict=True)
    return stacked(list(first)), stacked(list(second))
