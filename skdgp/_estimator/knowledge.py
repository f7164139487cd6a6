"""What the user has declared beyond the table: periods, gaps and bounds. It imports no torch."""

from __future__ import annotations

import datetime as dt
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from skdgp._engine.kernels.missing import Gaps
from skdgp._engine.kernels.periodic import Circles
from skdgp._estimator.bounds import TargetBounds
from skdgp._estimator.categories import Categories, column_names
from skdgp._estimator.times import Clock, TimeUnits


@dataclass(frozen=True)
class Knowledge:
    """As a fit has understood it, in the user's units. None is what was not declared."""

    circles: Circles | None = None
    gaps: Gaps | None = None
    bounds: TargetBounds | None = None

    @classmethod
    def of_inputs(
        cls, arguments: Any, X: Any, rows: Any, categories: Categories, time_units: TimeUnits
    ) -> Knowledge:
        """From an estimator's ``periodic_features``. ``rows`` is X once it has been checked."""
        given = getattr(arguments, "periodic_features", None)
        if not (given or categories.gaps):
            return cls()
        names = column_names(X)
        periods = checked_periods(given or {}, names, list(categories.levels), time_units)
        circles = Circles(periods, len(names)) if periods else None
        if not categories.gaps:
            return cls(circles)
        rows = np.asarray(rows, dtype=np.float64)
        if (empty := np.isnan(rows).all(0)).any():
            raise ValueError(
                f"Column {names[empty.argmax()]!r} of X is missing in every run, so nothing can "
                "be learnt of it. Drop it."
            )
        return cls(circles, Gaps.of(rows, categories.counts, list(periods)))

    @property
    def changes_inputs(self) -> bool:
        return self.circles is not None or self.gaps is not None

    def given_to(self, targets: list[Any]) -> list[Any]:
        """Copies of the targets that have it, each with its own bounds."""
        each = (self.bounds and self.bounds.of_output(j) for j in range(len(targets)))
        pairs = zip(targets, each, strict=True)
        return [replace(own, knowledge=replace(self, bounds=bounds)) for own, bounds in pairs]

    def filled(self, X: Any) -> Any:
        """With a typical value in each gap. Rows that have none are not copied."""
        if self.gaps is None or not (self.gaps.lacking or np.isnan(X[:]).any()):
            return X
        return self.gaps.filled(X[:])

    def typical(self, X: Any, ends: Any) -> Any:
        """Runs for the tools: filled, and with any angle between its ``ends``."""
        if X is None or not self.changes_inputs:
            return X
        X = self.filled(X)
        return self.circles.wrapped(X[:], ends) if self.circles else X

    def encoded(self, X: Any) -> Any:
        """Runs as the engine takes them, but for their scale."""
        X = self.filled(X)
        return self.circles(np.asarray(X[:], np.float64), snapped=True) if self.circles else X

    def decoded(self, U: Any, ends: Any) -> Any:
        """Rows that are ``encoded`` so, with any angle near its ``ends``."""
        return U if self.circles is None or U is None else self.circles.undone(U[:], ends)

    def state(self) -> dict[str, Any]:
        """Plain arrays and numbers. The names are the saved format."""
        circles, gaps = (own and dict(vars(own)) for own in (self.circles, self.gaps))
        return {"circles": circles, "gaps": gaps, "bounds": self.bounds and tuple(self.bounds)}

    @classmethod
    def restore(cls, state: Mapping[str, Any]) -> Knowledge:
        circles, gaps, bounds = state["circles"], state["gaps"], state["bounds"]
        return cls(
            circles and Circles(**circles), gaps and Gaps(**gaps), bounds and TargetBounds(*bounds)
        )


NO_KNOWLEDGE = Knowledge()


def with_saved_knowledge(state: dict[str, Any]) -> dict[str, Any]:
    """Any estimator's state, for saving."""
    return state | ({"_knowledge": state["_knowledge"].state()} if "_knowledge" in state else {})


def with_restored_knowledge(state: dict[str, Any]) -> dict[str, Any]:
    own = {"_knowledge": Knowledge.restore(state["_knowledge"])} if "_knowledge" in state else {}
    return state | own


def takes_gaps(estimator: Any) -> bool:
    return getattr(estimator, "missing_inputs", None) == "model"


def checked_periods(
    given: Mapping[Any, Any], names: list[Any], coded: Sequence[int], time_units: TimeUnits
) -> dict[int, float]:
    """By position. That of a column of times may be a duration."""
    periods: dict[int, float] = {}
    for key, period in given.items():
        counts = isinstance(key, Integral) and not isinstance(key, bool)
        if key not in (range(len(names)) if counts else names) or isinstance(key, bool):
            raise ValueError(
                f"periodic_features holds {key!r}, which is no column of X. Give positions from 0 "
                f"to {len(names) - 1}, or the names of a frame's columns."
            )
        j, length = int(key) if counts else names.index(key), period
        if j in periods:
            raise ValueError(f"periodic_features gives column {names[j]!r} of X twice.")
        if j in coded:
            raise ValueError(
                f"Column {names[j]!r} of X is categorical, so it cannot have a period. Give it as "
                "numbers, or drop it from periodic_features."
            )
        if isinstance(period, dt.timedelta | np.timedelta64):
            seconds = np.timedelta64(period) / np.timedelta64(1, "s")
            length = float(seconds / Clock(time_units[j]).seconds) if j in time_units else None
        if isinstance(length, bool) or not (
            isinstance(length, Real) and 0 < float(length) < math.inf
        ):
            raise ValueError(
                f"periodic_features must give column {names[j]!r} a period that is a positive "
                f"number, or a duration if it holds times. Got {period!r}."
            )
        periods[j] = float(length)
    return dict(sorted(periods.items()))
