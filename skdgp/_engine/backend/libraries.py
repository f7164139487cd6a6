"""NumPy or torch, for the formulas that a distilled model shares. It never imports torch."""

from __future__ import annotations

import sys
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = Any  # NumPy's or torch's


def library(x: Array) -> Any:
    return np if isinstance(x, np.ndarray) else sys.modules["torch"]
