"""What a page is about: an assessment, with the user's words for its runs and columns."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, time
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from numpy import ndarray

from skdgp._estimator.categories import as_level
from skdgp._report.assessment import Assessment
from skdgp._report.design import Design
from skdgp._report.folds import some_of
from skdgp._report.grades import UNLEARNT, accuracy_of
from skdgp._report.importance import Importance, importance_of
from skdgp._report.policy import PAGE
from skdgp._report.scores import Score
from skdgp._report.words import number, numbered, shortened

IN_PLOT, IN_CELL = 30, 40  # the most characters of a name or a level
DIGITS = 4  # of a column's range


@dataclass(frozen=True, eq=False)
class Subject:
    assessment: Assessment
    row_labels: Sequence[Any]
    units: Mapping[str, str]  # by the name of a column or a score

    @classmethod
    def of(cls, own: Assessment, row_labels: Any, units: Mapping[Any, str] | None) -> Subject:
        labels = own.X.index if row_labels is None else getattr(row_labels, "array", row_labels)
        if len(labels) != len(own.X):
            raise ValueError(f"row_labels has {len(labels):,} entries, for {len(own.X):,} runs.")
        units = {str(name): unit for name, unit in (units or {}).items() if unit}
        if own.is_field:  # which has a unit if its outputs agree on one
            shared = {units.get(name, "") for name in own.names}
            units.setdefault(own.scores[0].name, shared.pop() if len(shared) == 1 else "")
        return cls(own, labels, units)

    def rng(self) -> np.random.Generator:
        """A new one, so that no section changes another."""
        return np.random.default_rng(self.assessment.seed)

    @cached_property
    def design(self) -> Design:
        rows = some_of(np.arange(len(self.assessment.X)), PAGE.most_runs, self.rng())
        return Design(self.assessment, rows)

    @cached_property
    def learnt(self) -> list[Score]:
        return [own for own in self.assessment.scores if accuracy_of(own) not in UNLEARNT]

    @cached_property
    def importance(self) -> Importance:
        return importance_of(self.design, self.rng())

    @cached_property
    def curve(self) -> tuple[slice, ndarray, str]:
        """The outputs of a field that are drawn, their places on an axis, and its label."""
        names = self.assessment.names
        shown, places = slice(None, None, -(-len(names) // PAGE.most_outputs)), numbered(names)[1]
        if places and abs(np.sign(np.diff(places)).sum()) == len(places) - 1:
            return shown, np.array(places)[shown], "Number in the column's name"
        return shown, np.arange(1, len(names) + 1)[shown], "Output column, counted from 1"

    def label(self, name: str, most: int = IN_PLOT) -> str:
        """With its unit."""
        unit = self.units.get(name)
        unit = f" ({shortened(unit, most // 2)})" if unit else ""
        return shortened(name, most - len(unit)) + unit

    def run(self, row: int) -> str:
        return shortened(self.row_labels[row], IN_CELL)

    def value(self, j: int, value: Any) -> str:
        """Of an input, with digits enough to tell its runs apart."""
        if as_level(value) is None:
            return "(empty)"
        if isinstance(value, datetime):
            return f"{value:%Y-%m-%d}" if value.time() == time() else f"{value:%Y-%m-%d %H:%M:%S}"
        if j in self.assessment.table.levels or not isinstance(value, Real):
            return shortened(value, IN_CELL)
        if (size := float(value)).is_integer() and abs(size) < 2**53:
            return f"{size:.0f}"
        return to_resolve(size, np.ptp(self.design.numbers[:, j]), DIGITS)


def to_resolve(value: float, scale: float, digits: int) -> str:
    """With so many digits, or more if the value is far greater than the scale."""
    ratio = abs(value) / scale if scale > 0 else 0.0
    return number(
        value, min(digits + int(math.log10(ratio)) if 1 < ratio < math.inf else digits, 12)
    )
