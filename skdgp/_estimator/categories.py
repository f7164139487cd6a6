"""Categorical columns of the user's X: which they are, their levels, and their codes."""

from __future__ import annotations

import mmap
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from skdgp._engine.backend.notices import warn
from skdgp._estimator.times import TIMES, TimeUnits, counted_columns

UNSEEN = -1
MOST_LEVELS = 1000
MOST_NUMBERS = 10  # distinct ones, among which a few words are probably mistakes
MOST_SHOWN = 5
HINT = "If a column holds categories, name it in categorical_features."
GAP_HINT = (
    "If values are missing or do not apply, fit DeepGPRegressor(missing_inputs='model'), also as "
    "the estimator of a FieldRegressor."
)


def is_frame(X: Any) -> bool:
    return hasattr(X, "columns") and hasattr(X, "dtypes")


def is_mapped(array: Any) -> bool:
    """Whether it lies in a file on disk."""
    if isinstance(array, memoryview):
        return is_mapped(array.obj)
    return isinstance(array, mmap.mmap) or (hasattr(array, "base") and is_mapped(array.base))


def columns_of(X: Any) -> list[Any]:
    """A frame's series, or an array's columns."""
    if is_frame(X):
        return [getattr(X, "iloc", X)[:, j] for j in range(X.shape[1])]
    table = np.asarray(X, dtype=object if isinstance(X, list | tuple) else None)
    if table.ndim != 2:
        raise ValueError(f"Expected a 2D array for X, with a row for each run. Got {table.shape}.")
    return list(table.T)


def column_names(X: Any) -> list[Any]:
    return list(X.columns) if is_frame(X) else list(range(len(columns_of(X))))


def _values(column: Any) -> list[Any]:
    return column.to_list() if hasattr(column, "to_list") else column.tolist()


def _is_numeric_array(values: Any) -> bool:
    return isinstance(values, np.ndarray) and values.dtype.kind in "biuf"


def as_level(value: Any) -> Any:
    """None for every kind of missing value."""
    if value is None or type(value).__name__ == "NAType" or value != value:
        return None
    return value.item() if isinstance(value, np.generic) else value


def _is_number(level: Any) -> bool:
    try:
        float(level)
    except (TypeError, ValueError):
        return False
    return True


def levels_of(column: Any, name: Any) -> tuple[Any, ...]:
    """In order: numbers, then the rest by their text, then the missing level."""
    column = np.unique(column) if _is_numeric_array(column) else column
    try:
        found = {as_level(value) for value in set(_values(column))}
    except TypeError as error:
        raise TypeError(f"Column {name!r} of X holds neither numbers nor text: {error}.") from None
    numbers = sorted(float(v) for v in found if isinstance(v, Real))
    rank = {number: i for i, number in enumerate(numbers)}
    return tuple(sorted(found, key=lambda v: (v is None, rank.get(v, len(rank)), str(v))))


def _declared(dtype: Any) -> str:
    """``"levels"``, ``"objects"`` or ``"numbers"``, in the names of pandas and polars."""
    name = str(dtype).lower()
    if name.startswith(("categor", "enum", "bool", "dictionary")):
        return "levels"
    return "objects" if name.startswith(("obj", "str", "large_str", "utf8")) else "numbers"


def _is_identifier(column: Any, levels: Sequence[Any]) -> bool:
    present = len(levels) - (None in levels)
    if present <= max(2, len(column) / 2):
        return False
    return present == sum(as_level(value) is not None for value in _values(column))


def _by_dtype(column: Any, name: Any, *, numbers_stay: bool) -> bool:
    """Whatever can be read as numbers is, unless its type declares a sensible set of levels."""
    if (declared := _declared(column.dtype)) == "numbers":
        return False
    levels = levels_of(column, name)
    present = [level for level in levels if level is not None]
    if any(isinstance(level, TIMES) for level in present):
        return False
    words = [level for level in present if not _is_number(level)]
    if words and len(present) - len(words) > max(MOST_NUMBERS, 4 * len(words)):
        raise ValueError(
            f"Column {name!r} of X holds numbers, but also {some(words)}. Correct those rows, or "
            "name the column in categorical_features."
        )
    if words:
        return True
    if declared == "objects" and not (present and all(isinstance(v, bool) for v in present)):
        return False
    plain = numbers_stay or len(levels) > MOST_LEVELS
    return None in levels or not (plain or _is_identifier(column, levels))


def _named(wanted: Any, names: list[Any]) -> list[int]:
    """The positions of columns that are given by position, by name or by a mask."""
    entries = [as_level(entry) for entry in wanted]
    if entries and all(isinstance(entry, bool) for entry in entries):
        if len(entries) != len(names):
            raise ValueError(
                f"categorical_features is a mask of {len(entries)}, but X has {len(names)} columns."
            )
        return [j for j, entry in enumerate(entries) if entry]
    for entry in entries:
        if entry not in (range(len(names)) if isinstance(entry, int) else names):
            raise ValueError(
                f"categorical_features holds {entry!r}, which is no column of X. Give positions "
                f"from 0 to {len(names) - 1}, a mask, or the names of a frame's columns."
            )
    return sorted({entry if isinstance(entry, int) else names.index(entry) for entry in entries})


def some(values: Sequence[Any], count: int | None = None) -> str:
    """The first few, of ``count`` in all."""
    count = count or len(values)
    rest = f" and {count - MOST_SHOWN:,} more" if count > MOST_SHOWN else ""
    return ", ".join(map(repr, values[:MOST_SHOWN])) + rest


def require_finite(column: np.ndarray, name: Any, *, gaps: bool) -> None:
    if np.isinf(column).any() or (not gaps and np.isnan(column).any()):
        advice = "Only NaN marks a missing value." if gaps else f"{GAP_HINT} {HINT}"
        raise ValueError(f"Input X contains NaN or infinity, in column {name!r}. {advice}")


def _with_nan(column: np.ndarray) -> np.ndarray:
    """In place of pandas' NA, which has no float."""
    if column.dtype != object:
        return column
    return np.where([type(value).__name__ == "NAType" for value in column], np.nan, column)


class CodedRows:
    """A numeric array on disk, whose levels become codes only in the rows that are read."""

    def __init__(self, base: np.ndarray, codes: dict[int, tuple[np.ndarray, np.ndarray]]) -> None:
        """``codes`` holds each categorical column's distinct values in order, and their codes."""
        self.base, self.codes, self.shape, self.size = base, codes, base.shape, base.size

    def __len__(self) -> int:
        return len(self.base)

    def __getitem__(self, key: Any, /) -> np.ndarray:
        rows, columns = key if isinstance(key, tuple) else (key, slice(None))
        given, chosen = self.base[rows], np.arange(self.shape[1])[columns]
        block = np.array(given[..., columns], dtype=np.float64)
        for i, j in np.ndenumerate(chosen):
            if j in self.codes:
                values, codes = self.codes[int(j)]
                block[(..., *i)] = codes[values.searchsorted(given[..., j])]
        return block

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype=dtype)


@dataclass(frozen=True)
class Categories:
    """The levels of each categorical column, by its position. A level's place is its code."""

    levels: dict[int, tuple[Any, ...]]
    closed: bool = False  # whether a new level is refused, as in a later chunk of a stream
    gaps: bool = False  # whether the other columns may hold NaN

    @classmethod
    def of(cls, X: Any, wanted: Any, *, numbers_stay: bool = False) -> Categories:
        """``wanted`` is ``categorical_features``."""
        automatic = isinstance(wanted, str)
        if wanted is None or (automatic and not is_frame(X)):
            return cls({})
        columns, names = columns_of(X), column_names(X)
        if automatic:
            pairs = enumerate(zip(columns, names, strict=True))
            found = [j for j, pair in pairs if _by_dtype(*pair, numbers_stay=numbers_stay)]
        else:
            found = _named(wanted, names)
        return cls({j: levels_of(columns[j], names[j]) for j in found})

    def check_for_fit(self, X: Any) -> None:
        for j, levels in self.levels.items():
            name = column_names(X)[j]
            if _is_identifier(columns_of(X)[j], levels):
                raise ValueError(
                    f"Column {name!r} of X has a different value in every row ({some(levels)}), "
                    "so it is an identifier, from which nothing can be learnt. Drop it, or make it "
                    "the frame's index."
                )
            if len(levels) > MOST_LEVELS:
                raise ValueError(
                    f"Column {name!r} of X has {len(levels):,} levels, and the most is "
                    f"{MOST_LEVELS:,}. Drop it, merge its rare levels, or describe them by numbers."
                )

    @property
    def counts(self) -> dict[int, int]:
        return {j: len(levels) for j, levels in self.levels.items()}

    def _codes(self, column: Any, j: int, name: Any) -> np.ndarray:
        places, values = {level: code for code, level in enumerate(self.levels[j])}, _values(column)
        if unseen := [level for level in levels_of(column, name) if level not in places]:
            if self.closed:
                raise ValueError(
                    f"Column {name!r} of X has the new level {some(unseen)}, and partial_fit "
                    "cannot add one. Put every level in the first chunk, or call fit."
                )
            warn(
                f"Column {name!r} of X has {some(unseen)}, which fit did not see among "
                f"{some(self.levels[j])}. It is predicted as any of those, with a wide std."
            )
        known = {value: places.get(as_level(value), UNSEEN) for value in set(values)}
        return np.array([known[value] for value in values], dtype=np.float64)

    def coded(self, X: Any, time_units: TimeUnits | None) -> tuple[Any, TimeUnits]:
        """X as numbers, and the units of its times. An array on disk stays there."""
        names, columns = column_names(X), columns_of(X)
        if _is_numeric_array(X) and is_mapped(X):
            distinct = {j: np.unique(columns[j]) for j in self.levels}
            codes = {j: (own, self._codes(own, j, j)) for j, own in distinct.items()}
            return CodedRows(X, codes), {}
        for j, column in enumerate(columns):
            coded = j in self.levels
            columns[j] = self._codes(column, j, names[j]) if coded else np.asarray(column)
        numbers, own_units = counted_columns(columns, time_units)
        rows = np.empty((len(columns[0]), len(columns)))
        for j, name in enumerate(names):
            try:
                rows[:, j] = _with_nan(numbers[j])
            except (TypeError, ValueError) as error:
                raise ValueError(
                    f"Column {name!r} of X must hold numbers: {error}. {HINT}"
                ) from None
            require_finite(rows[:, j], name, gaps=self.gaps)
        return rows, own_units

    def decoded(self, rows: np.ndarray) -> np.ndarray:
        """With levels in place of the codes, as objects unless they all are numbers."""
        if isinstance(rows, CodedRows):
            return rows.base
        if not self.levels:
            return rows
        numeric = all(isinstance(v, Real) for levels in self.levels.values() for v in levels)
        table = rows.astype(np.float64 if numeric else object)
        for j, levels in self.levels.items():
            table[:, j] = np.fromiter(levels, object)[rows[:, j].astype(int)]
        return table
