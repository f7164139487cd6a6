"""A user's table of inputs as plain numbers, and such numbers as a table again."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.utils import check_array

from skdgp._engine.backend.notices import warn
from skdgp._estimator.categories import Categories, as_level, column_names, columns_of, is_frame
from skdgp._estimator.description import describe
from skdgp._estimator.knowledge import NO_KNOWLEDGE, Knowledge
from skdgp._estimator.labels import labelled, places
from skdgp._estimator.times import TIMES, Clock, clocks_of, counted, zones_of
from skdgp._predictive import steps_of, unwrap

_Array = NDArray[np.float64]


def _as_numbers(X: Any, levels: dict[int, Any], units: dict[int, str] | None) -> tuple[Any, Any]:
    return Categories(levels, gaps=True).coded(X, units) if levels else counted(X, units)


def clocks_in(X: Any, levels: dict[int, Any], fitted: Any = None) -> dict[int, Clock]:
    """Those of X's columns of times, in the units of a fit if there are any."""
    return clocks_of(_as_numbers(X, levels, None)[1] | (fitted or {}), zones_of(X))


@dataclass(frozen=True)
class Table:
    """The columns that a model takes.

    As a number, a level is its place among its ``levels``, and a time is a count of its clock.
    """

    names: list[str]
    levels: dict[int, tuple[Any, ...]]
    frame: type | None = None  # if the model takes one
    columns: Sequence[Any] = ()  # of that frame
    clocks: dict[int, Clock] = field(default_factory=dict)
    takes_counts: bool = False  # for times, as a regressor does and a transformer may not
    knowledge: Knowledge = NO_KNOWLEDGE  # of a regressor that takes the table itself

    @classmethod
    def of(cls, estimator: Any, X: Any, names: Sequence[str] | None = None) -> Table:
        """The levels are the regressor's, or behind a pipeline those that X's types declare."""
        regressor, seen = unwrap(estimator, X)
        description = describe(regressor)
        levels = description.levels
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
        direct = not steps_of(estimator)[0]
        fitted = {j: clock.unit for j, clock in description.clocks.items()} if direct else None
        clocks = clocks_in(X, levels, fitted)
        own = description.knowledge if direct else NO_KNOWLEDGE
        if description.knowledge.gaps and not direct:  # in X's own units, and not the regressor's
            numbers = _as_numbers(X, levels, None)[0]
            own = Knowledge.of_inputs(None, X, numbers, Categories(levels, gaps=True), {})
        return cls([str(name) for name in names], levels, frame, columns, clocks, direct, own)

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

    def by_column(self, given: Any, what: str) -> dict[int, Any]:
        """The entries of a frame, series or mapping. A mapping's whole numbers are positions."""
        labels, entries = labelled(given)
        found: dict[int, Any] = {}
        matched = places(labels, self.columns, what) or [-1] * len(labels)
        for label, place, entry in zip(labels, matched, entries, strict=True):
            counts = isinstance(given, Mapping) and isinstance(label, int | np.integer)
            by_label = place >= 0 and not (counts and 0 <= label < len(self.names))
            if (j := place if by_label else self.index(label)) in found:
                raise ValueError(f"{what} gives the input {self.names[j]!r} twice.")
            if place not in (-1, j):
                warn(
                    f"{what} takes {label} as a position, and not as the label of column {place}. "
                    f"Give a name of {self.names}, or a frame, whose labels are matched."
                )
            found[j] = entry
        return found

    def row(self, given: Any, what: str) -> dict[int, Any]:
        """Numbers by column, from a whole row of values or from some of them by label."""
        if is_frame(given) and len(given) == 1:
            found = {j: next(iter(own)) for j, own in self.by_column(given, what).items()}
        elif hasattr(given, "items") and not is_frame(given):
            found = self.by_column(given, what)
        else:
            values = given if isinstance(given, np.ndarray) else np.array(given, dtype=object)
            if values.size != len(self.names):
                raise ValueError(
                    f"{what} must be a dict or hold {len(self.names)} values, one for each of "
                    f"{self.names}, but {what} has {values.size} values."
                )
            found = dict(enumerate(values.ravel()))
        return {j: self.number(j, value) for j, value in found.items()}

    def number(self, j: int, value: Any) -> Any:
        if j not in self.levels:
            if not isinstance(value, TIMES):
                return value
            if j not in self.clocks:
                raise ValueError(
                    f"Feature {self.names[j]!r} holds numbers, not times like {value}."
                )
            return self.clocks[j].counts([value], j)[0]
        if as_level(value) not in self.levels[j]:
            raise ValueError(
                f"Feature {self.names[j]!r} has no level {value!r}. Give one of {self.levels[j]}."
            )
        return self.levels[j].index(as_level(value))

    def numbers(self, X: Any, *, gaps: bool = False) -> _Array:
        """If the model takes gaps, they hold typical values, or with ``gaps`` the unknown stay."""
        units = {j: clock.unit for j, clock in self.clocks.items()} or None
        found, own = _as_numbers(X, self.levels, units)[0], self.knowledge.gaps
        finite: Any = "allow-nan" if own else True
        found = check_array(found, dtype=np.float64, ensure_all_finite=finite, input_name="X")
        return found if own is None else own.settled(found) if gaps else own.filled(found)

    def rows(self, numbers: _Array, *, dated: bool = False) -> Any:
        """As the model takes them, or if ``dated`` with times in any case."""
        table = Categories(self.levels).decoded(numbers)
        clocks = self.clocks if dated or not self.takes_counts else {}
        if self.frame is None and not clocks:
            return table
        library = self.frame.__module__.partition(".")[0] if self.frame else "numpy"
        values = [
            own.tolist() if j in self.levels else numbers[:, j]
            for j, own in enumerate(columns_of(table))
        ]
        for j, clock in clocks.items():
            values[j] = clock.series(clock.whole(numbers[:, j]), library)
        if self.frame:
            return self.frame(dict(zip(self.columns, values, strict=True)))
        alike = len(clocks) == len(values) and len(set(clocks.values())) == 1
        return np.column_stack(values if alike else [np.fromiter(own, object) for own in values])
