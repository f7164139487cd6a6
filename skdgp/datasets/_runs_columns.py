"""One reading for each column, which all of its cells must bear out.

A ``Column`` takes its cells block by block and keeps only counts, so a file may be of any length.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skdgp.datasets._runs_cells import (
    MARKS,
    ORDERS,
    READINGS,
    TRUTH,
    is_grouped,
    is_missing,
    is_nearly_a_number,
    readings_of,
)

TEXT = "text"
_EXPECTED = {".": "a number such as 1234.5", ",": "a number such as 1234,5", TRUTH: "true or false"}
_NOT_PLAIN = re.compile(r"[^0-9eE.+-]")


def _are_plain(cells: Sequence[str]) -> bool:
    """The quick path: whether they are all empty, or numbers as Python writes them."""
    if _NOT_PLAIN.search("".join(cells)):
        return False
    try:
        np.array([*filter(None, cells)], dtype=np.float64)
    except ValueError:
        return False
    return True


def plain_cells(cells: Sequence[str], reading: str) -> Sequence[str]:
    """With decimal points, ISO dates, and nothing in place of a missing value."""
    if reading == TEXT or (reading == "." and _are_plain(cells)):
        return cells
    plain = {cell: READINGS[reading](cell) or "" for cell in {*cells}}
    return [plain[cell] for cell in cells]


def values_of(cells: Sequence[str], reading: str) -> np.ndarray:
    plain = plain_cells(cells, reading)
    if reading in MARKS:
        return np.array([cell or "nan" for cell in plain], dtype=np.float64)
    if reading in ORDERS:
        return np.array(plain, dtype="datetime64[us]")
    if reading == TRUTH:
        return np.array([cell == "True" if cell else None for cell in plain])
    return np.array([cell or None for cell in plain], dtype=object)


class Column:
    """The evidence on how to read one column. A place is a row's number, and the cell there."""

    def __init__(self, name: str) -> None:
        self.name, self.filled = name, 0
        self.near_misses = 0  # cells such as 2.5 mm
        self.fits: Counter[str] = Counter()  # the cells that each reading fits
        self.misfits: dict[str, tuple[int, str]] = {}  # the first place that it does not
        self.doubt: tuple[int, str] | None = None  # the first that two readings take differently
        self.thousands: dict[str, tuple[int, str]] = {}  # of those, the first that a mark groups
        self.gap: tuple[int, str] | None = None  # the first without a value
        self.grouped: set[str] = set()  # decimal marks that it has surely shown with thousands

    def add(self, rows: Sequence[int], cells: Sequence[str]) -> None:
        fitting = ["."] if "," in self.misfits else MARKS
        if _are_plain(cells) and ("," in self.misfits or "." not in "".join(cells)):
            filled = len(cells) - cells.count("")  # and nothing else is left to learn
            self.filled += filled
            self.fits.update(dict.fromkeys(fitting, filled))
            if filled < len(cells):
                self.gap = self.gap or (rows[cells.index("")], "")
            if filled:
                self._misses(fitting, next(own for own in zip(rows, cells, strict=True) if own[1]))
            return
        first = dict(zip(reversed(cells), reversed(rows), strict=True))
        for cell, count in Counter(cells).items():
            self._add((first[cell], cell), count)

    def _misses(self, fitting: Sequence[str], place: tuple[int, str]) -> None:
        for name in READINGS.keys() - fitting:
            self.misfits.setdefault(name, place)

    def _add(self, place: tuple[int, str], count: int) -> None:
        if is_missing(cell := place[1]):
            self.gap = self.gap or place
            return
        found = readings_of(cell)
        self.filled += count
        self.near_misses += count * (not found and is_nearly_a_number(cell))
        for name in found:
            self.fits[name] += count
        self._misses([*found], place)
        grouping = [mark for mark in MARKS if mark in found and is_grouped(cell, mark)]
        if len({*found.values()}) > 1:
            self.doubt = self.doubt or place
            self.thousands = dict.fromkeys(grouping, place) | self.thousands
        elif len(found) == 1:
            self.grouped.update(grouping)

    def error(self, place: tuple[int, str], problem: str) -> ValueError:
        return ValueError(f"row {place[0]}, column {self.name}: {problem}")

    def sure(self, kind: Sequence[str]) -> list[str]:
        """The readings of this kind that fit every cell."""
        return [name for name in kind if name not in self.misfits]


@dataclass(frozen=True)
class Conventions:
    """What settles a cell such as 1,234 or 01/02/2024: the user's word, or else the other cells."""

    columns: Sequence[Column]
    decimal: str | None
    date_order: str | None
    separator: str | None

    def reading(self, column: Column, kind: Sequence[str] | None = None) -> str:
        """Of this kind if one is given. Otherwise it is text, unless half of its cells are not."""
        best = max(kind or READINGS, key=column.fits.__getitem__)
        if kind is None and 2 * (column.fits[best] + column.near_misses) < column.filled:
            return TEXT
        if place := column.misfits.get(best):
            expected = _EXPECTED.get(best, "a date like the others, or such as 2024-01-31")
            advice = "" if kind else " If the column holds levels, name it in `categorical`."
            raise column.error(
                place, f"expected {expected}, got {place[1]!r}. Correct or empty the cell.{advice}"
            )
        if best in MARKS:
            return self._mark(column)
        return self._order(column) if best in ORDERS else best

    @cached_property
    def _shown(self) -> set[str]:
        """The readings that some column leaves no doubt of."""
        found = (own.sure(kind) for own in self.columns for kind in (MARKS, ORDERS))
        return {sure[0] for sure in found if len(sure) == 1}

    @cached_property
    def _grouped(self) -> set[str]:
        return {mark for own in self.columns for mark in own.grouped}

    def _mark(self, column: Column) -> str:
        """1,234 is read as thousands only beside a cell such as 1,234.5, since it may be a slip."""
        sure = column.sure(MARKS)
        if (place := column.doubt) is None:
            return sure[0]
        if self.decimal in sure:
            return str(self.decimal)
        shown, grouped = {*sure}, column.grouped
        if len(sure) > 1:
            shown, grouped = self._shown & shown, self._grouped
        if not shown and self.separator != ";":  # which is how decimal commas are usually saved
            shown = {"."}
        if len(shown) == 1:
            if (mark := shown.pop()) in grouped or mark not in column.thousands:
                return mark
            place = column.thousands[mark]
        values = " or ".join(readings_of(place[1]).values())
        raise column.error(
            place,
            f"{place[1]!r} may be {values}. Correct it, or give the decimal mark as `decimal`.",
        )

    def _order(self, column: Column) -> str:
        sure = column.sure(ORDERS)
        if column.doubt is None or len(sure) == 1:
            return sure[0]
        cell = column.doubt[1]
        shown = {self.date_order} if self.date_order else self._shown & {*ORDERS}
        if not shown and re.match(r"\d+\.\d+\.\d{4}", cell):  # points follow only the day
            shown = {"dmy"}
        if len(settled := [name for name in sure if name in shown]) == 1:
            return settled[0]
        dates = " or ".join(f"{READINGS[name](cell)} ({name})" for name in sure)
        raise column.error(
            column.doubt, f"{cell!r} may be {dates}. Give the order as `date_order`."
        )
