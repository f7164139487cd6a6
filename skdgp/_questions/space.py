"""The inputs of a fitted model, with no table of them at hand: names, levels and ranges."""

from __future__ import annotations

from collections import UserList
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any

import numpy as np
from numpy import ndarray
from sklearn.impute import SimpleImputer

from skdgp._estimator.categories import Categories, as_level
from skdgp._estimator.description import describe
from skdgp._predictive import require_fitted, require_option, steps_of, unwrap
from skdgp._table import Table, clocks_in

MOST_RUNS = 20_000  # that are taken back through a pipeline
LEVEL_DIGITS = 10  # decimals of a level that survive a scaler and its inverse
ROUND_TRIP = 1e-4  # of a column's range


@dataclass(frozen=True)
class Space:
    table: Table
    ends: ndarray | None  # (2, d), the least and the greatest over the runs
    why_no_ends: str = ""
    takes_gaps: bool = False  # whether the regressor does, behind any pipeline

    @classmethod
    def of(cls, model: Any, frame: type | None) -> Space:
        """``frame`` is the type of table for a model whose inputs have names."""
        require_fitted(model)
        transformers, regressor = steps_of(model)
        require_option(regressor, "return_std")
        own = describe(regressor)
        runs, ends, levels, clocks = own.runs, own.ends, own.levels, own.clocks
        if ends is None and runs is not None:
            ends = np.array([runs.min(0), runs.max(0)], dtype=np.float64)
        table = replace(_columns(regressor, frame), levels=levels, clocks=clocks, takes_counts=True)
        table = replace(table, knowledge=own.knowledge)
        why = f"This {type(regressor).__name__} has not kept the range of its runs"
        inner = cls(table, ends, why, own.knowledge.gaps is not None)
        if not transformers:
            return inner
        first = _columns(transformers[0], frame)
        first = replace(first, levels=_encoded(transformers[0], list(range(len(first.names)))))
        outer = cls(first, None, "The pipeline's steps cannot be undone", inner.takes_gaps)
        if ends is not None and len(outer.table.names) <= len(table.names):
            known = ends if runs is None else runs[:: len(runs) // MOST_RUNS + 1]
            with suppress(Exception), np.errstate(all="ignore"):  # a step may raise anything
                return outer._undone(model, inner, np.asarray(known, dtype=np.float64))
        return outer

    def _undone(self, model: Any, inner: Space, runs: ndarray) -> Space:
        """With the runs as they entered the pipeline, if it gives back those that left it."""
        X = undone(model, inner.table, runs)
        levels = Categories.of(X, "from_dtype", numbers_stay=True).levels | self.table.levels
        levels = levels or Categories.of(X, list(inner.table.levels)).levels
        table = replace(self.table, levels=levels, clocks=clocks_in(X, levels))
        numbers = table.numbers(X)
        again = inner.table.numbers(unwrap(model, table.rows(numbers))[1])
        if not np.allclose(again, runs, 1e-6, ROUND_TRIP * np.ptp(runs, axis=0)):
            return self
        return replace(self, table=table, ends=np.array([numbers.min(0), numbers.max(0)]))


def undone(model: Any, inner: Table, runs: ndarray) -> Any:
    """The regressor's runs, taken back through the pipeline's steps."""
    X = inner.rows(runs, dated=True)
    for step in reversed(steps_of(model)[0]):
        X = step.inverse_transform(X)
    if isinstance(X, ndarray) and X.dtype.kind == "f" and X.shape == runs.shape:
        X = np.where(np.isin(range(X.shape[1]), list(inner.levels)), X.round(LEVEL_DIGITS), X)
    return X


def _encoded(step: Any, columns: list[int]) -> dict[int, tuple[Any, ...]]:
    """The levels of those columns that a step, or the first steps of its parts, encode.

    A missing value is left out, since which kind of it an encoder knows would be lost on the way.
    """
    if hasattr(step, "steps"):
        others = (own for _, own in step.steps if not isinstance(own, SimpleImputer))
        return _encoded(next(others, None), columns)
    if hasattr(step, "categories_") and len(step.categories_) == len(columns):
        pairs = zip(columns, (map(as_level, own) for own in step.categories_), strict=True)
        return {j: tuple(own for own in levels if own is not None) for j, levels in pairs}
    found: dict[int, tuple[Any, ...]] = {}
    for _, part, own in getattr(step, "transformers_", ()):
        names = dict(zip(getattr(step, "feature_names_in_", ()), columns, strict=False))
        own = own.data if isinstance(own, UserList) else own  # which warns in scikit-learn 1.6
        if isinstance(own, slice):
            worded = isinstance(own.start, str) or isinstance(own.stop, str)
            taken = [] if worded else columns[own]
        elif all(isinstance(key, str) for key in np.atleast_1d(own)):
            taken = [names[key] for key in np.atleast_1d(own)]
        else:
            taken = np.array(columns)[np.atleast_1d(own)].tolist()
        found |= _encoded(part, taken) if taken else {}
    return found


def frame_types() -> Iterator[type | None]:
    """Those that are installed, or else None. A fitted step does not tell which it was given."""
    found = None
    for library in ("pandas", "polars"):
        with suppress(ImportError):
            yield (found := import_module(library).DataFrame)
    if found is None:
        yield None


def _columns(step: Any, frame: type | None) -> Table:
    if not hasattr(step, "n_features_in_"):
        raise TypeError(f"{type(step).__name__} has no n_features_in_, to say what it takes.")
    if not hasattr(step, "feature_names_in_"):
        labels = describe(step).input_labels
        return Table([f"x{j}" for j in range(step.n_features_in_)], {}, None, labels)
    names = list(step.feature_names_in_)
    return Table(names, {}, frame, names)
