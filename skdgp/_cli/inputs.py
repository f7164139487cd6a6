"""The cells of a file of new rows, as a saved model takes them."""

from __future__ import annotations

import math
from argparse import Namespace
from collections.abc import Callable, Sequence
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from skdgp._cli.columns import refuse
from skdgp._estimator.description import describe
from skdgp.datasets._runs_cells import MARKS, ORDERS, is_missing, readings_of
from skdgp.datasets._runs_columns import TEXT, plain_cells, values_of
from skdgp.datasets._runs_file import Block, RunsFile


def input_names(model: Any) -> list[str]:
    """A model that was fitted to an array takes x0, x1 and so on."""
    return [*getattr(model, "feature_names_in_", (f"x{j}" for j in range(model.n_features_in_)))]


def _meanings(level: Any) -> set[Any]:
    """What a level may stand for. So 007, 7 and 7.0 share a meaning, as do TRUE and True."""
    if isinstance(level, Real) and not isinstance(level, bool):
        return {float(level)}
    found = readings_of(str(level))
    return {float(own) if name in MARKS else own for name, own in found.items()}


class _Levels:
    """A cell is the level that is written as it is, or else the only one that means the same."""

    def __init__(self, levels: Sequence[Any]) -> None:
        self.written = {"" if own is None else str(own): own for own in levels}
        self.meanings = [(own, _meanings(own)) for own in levels]

    def _level(self, cell: str) -> Any:
        if cell in self.written:
            return self.written[cell]
        if is_missing(cell) and "" in self.written:
            return self.written[""]
        meanings = _meanings(cell)
        alike = [level for level, own in self.meanings if own & meanings]
        return alike[0] if len(alike) == 1 else cell or None

    def __call__(self, cells: Sequence[str]) -> np.ndarray:
        levels = {cell: self._level(cell) for cell in {*cells}}
        return np.array([levels[cell] for cell in cells], dtype=object)


class Inputs:
    """A first pass over the whole file settles how each column is read, in every block alike.

    ``each`` is told how many rows that pass has seen.
    """

    def __init__(
        self, file: RunsFile, model: Any, args: Namespace, each: Callable[[int], None]
    ) -> None:
        known = describe(model)
        self.names, self.has_names = input_names(model), hasattr(model, "feature_names_in_")
        self.places = file.places(self.names)
        self.levels = {self.places[j]: _Levels(own) for j, own in known.levels.items()}
        self.takes_gaps = known.knowledge.gaps is not None
        self.n_rows = 0

        def count(block: Block) -> None:
            self.n_rows += len(block.rows)
            each(self.n_rows)

        columns, conventions = file.survey(self.levels, count, args.decimal, args.date_order)
        self.readings = [TEXT] * len(columns)
        for j, column in enumerate(columns):
            if j in self.places and j not in self.levels:
                clock = known.clocks.get(self.places.index(j))
                is_date = clock is not None and clock.is_date
                self.readings[j] = conventions.reading(column, ORDERS if is_date else MARKS)
                if column.gap and (is_date or not self.takes_gaps):
                    raise column.error(column.gap, "it has no value, and this model needs one.")
            elif j not in self.levels and column.sure([","]) and not column.sure(["."]):
                with suppress(ValueError):  # so that the output has one decimal mark
                    self.readings[j] = conventions.reading(column, MARKS)

    def X(self, block: Block) -> Any:
        columns = {
            name: self.levels[j](block.columns[j])
            if j in self.levels
            else values_of(block.columns[j], self.readings[j])
            for name, j in zip(self.names, self.places, strict=True)
        }
        X = pd.DataFrame(columns, index=block.rows)
        refuse(X.select_dtypes("number").abs() == math.inf, "an input must be finite.")
        return X if self.has_names else X.to_numpy()

    def cells(self, block: Block) -> list[Sequence[str]]:
        """Of all the file's columns, to be written again."""
        return [*map(plain_cells, block.columns, self.readings)]
