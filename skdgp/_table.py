"""A user's table of inputs as plain numbers, and such numbers as a table again."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.utils import check_array

from skdgp._estimator.categories import Categories, as_level, column_names, columns_of
from skdgp._estimator.times import counted
from skdgp._predictive import unwrap

_Array = NDArray[np.float64]


@dataclass(frozen=True)
class Table:
    """The columns that a model takes. As a number, a level is its place among its ``levels``."""

    names: list[str]
    levels: dict[int, tuple[Any, ...]]
    frame: type | None = None  # if the model takes one
    columns: Sequence[Any] = ()  # of that frame

    @classmethod
    def of(cls, estimator: Any, X: Any, names: Sequence[str] | None = None) -> Table:
        """The levels are the regressor's, or behind a pipeline those that X's types declare."""
        regressor, seen = unwrap(estimator, X)
        levels = getattr(regressor, "_levels", {})
        if seen is not X or not levels:
            levels = Categories.of(X, "from_dtype", numbers_stay=not levels).levels
        columns = column_names(X)
        frame = type(X) if hasattr(X, "columns") else None
        if names is None:
            names = columns if frame else [f"x{j}" for j in columns]
        if len(names) != len(columns):
            raise ValueError(
                f"feature_names has {len(names)} names, but X has {len(columns)} features."
            )
        return cls([str(name) for name in names], levels, frame, columns)

    def index(self, feature: Any) -> int:
        if isinstance(feature, str) and feature in self.names:
            return self.names.index(feature)
        if isinstance(feature, int | np.integer) and 0 <= feature < len(self.names):
            return int(feature)
        raise ValueError(
            f"Unknown feature {feature!r}. Give a column index below {len(self.names)} or "
            f"one of {self.names}."
        )

    def indices(self, features: Sequence[Any] | None) -> list[int]:
        """None is all of them."""
        found = [self.index(own) for own in (self.names if features is None else features)]
        if not found:
            raise ValueError("features is empty.")
        return found

    def number(self, j: int, value: Any) -> Any:
        if j not in self.levels:
            return value
        if as_level(value) not in self.levels[j]:
            raise ValueError(
                f"Feature {self.names[j]!r} has no level {value!r}. Give one of {self.levels[j]}."
            )
        return self.levels[j].index(as_level(value))

    def numbers(self, X: Any) -> _Array:
        rows = Categories(self.levels).coded(X, None)[0] if self.levels else counted(X)[0]
        return check_array(rows, dtype=np.float64, input_name="X")

    def rows(self, numbers: _Array) -> Any:
        """As the model takes them."""
        table = Categories(self.levels).decoded(numbers)
        if self.frame is None:
            return table
        values = [
            own.tolist() if j in self.levels else numbers[:, j]
            for j, own in enumerate(columns_of(table))
        ]
        return self.frame(dict(zip(self.columns, values, strict=True)))
