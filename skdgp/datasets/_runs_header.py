"""Which of a file's first rows names the columns, and which gives their units.

The rows of numbers show which columns are numeric. The header is the nearest row above them that
has words in those columns, so titles and details of the export are passed over.
"""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from skdgp.datasets._runs_cells import is_missing, readings_of
from skdgp.datasets._runs_rows import Row

_UNIT = (
    r"(?:[fpnuµμmcdhkMGT]?(?:m|g|s|A|K|mol|Hz|N|Nm|Pa|J|Wh?|V|C|F|H|T|S|Ω|[lL]|eV|bar|rad|pc|yr|t)"
    r"|(?i:°[CF]?|deg(?:rees?|[ _]?[CFK])?|sec(?:onds?)?|min(?:utes?)?|h(?:rs?|ours?)?|d(?:ays?)?"
    r"|years?|[mk]?(?:met(?:er|re)|gram)s?|kelvin|in|ft|lbf?|[pk]si|atm|rpm|pp[mb]|dB|ohms?|au"
    r"|[mrl]_?sun|counts?|percent|none|units?|unitless|dimensionless|text|date|mph|cc|k?cal"
    r"|a\.u\.|(?:wt|mol|vol|at)\.? ?%)|[nuµμm]M|cP|Å|%|‰|\$|€)"
    r"(?:(?:\^|\*\*)?-?\d|⁻?[¹²³⁴])?"
)
_UNITS = re.compile(rf"[(\[].*[)\]]|(?:1/)?{_UNIT}(?:[ /*·.]\(?(?:{_UNIT}){{1,2}}\)?)*")
_NO_UNIT = re.compile(r"|1|[-–—]+|[(\[][-–—1 ]*[)\]]")
_VALUE, _WORD, _NOTHING = "value", "word", "nothing"


class Header(NamedTuple):
    names: list[str]  # up to the last that is not empty
    units: list[str]  # or none
    end: int  # the number of its last row
    rival: int | None  # that of the row above, if it would do as well


def folded(name: str) -> str:
    """What is left of a name without its case, and its choice of spaces or underscores."""
    return re.sub(r"[\s_]+", "_", unicodedata.normalize("NFKC", name).casefold())


def places(name: str, names: Sequence[str]) -> list[int]:
    """Of the columns with this name, or else with one that is written in nearly the same way."""
    if name in names:
        return [j for j, own in enumerate(names) if own == name]
    return [j for j, own in enumerate(names) if folded(own) == folded(name)]


@lru_cache(maxsize=2**14)
def _kind(cell: str) -> str:
    return _NOTHING if is_missing(cell) else _VALUE if readings_of(cell) else _WORD


def count_values(row: Row) -> int:
    return sum(_kind(cell) == _VALUE for cell in row.cells)


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((j + 1 for j, cell in enumerate(cells) if cell), default=0)]


def _at(row: Row, j: int) -> str:
    return row.cells[j] if j < len(row.cells) else ""


class _Body:
    """What the runs look like, by the later half of the rows."""

    def __init__(self, rows: list[Row], *, spaced: bool) -> None:
        later = rows[len(rows) // 2 :]
        self.most, self.spaced = max(map(count_values, later)), spaced
        typical = [row for row in later if 2 * count_values(row) > self.most] or later
        self.width = Counter(len(row.cells) for row in typical).most_common(1)[0][0]
        columns = [[_at(row, j) for row in typical] for j in range(self.width)]
        kinds = [Counter(map(_kind, cells)) for cells in columns]
        self.used = [j for j, cells in enumerate(columns) if any(cells)]
        self.numeric = [j for j, own in enumerate(kinds) if own[_VALUE] >= max(own[_WORD], 1)]
        self.levels = {j: {*columns[j]} - {""} for j in {*self.used} - {*self.numeric}}

    def count(self, row: Row, kind: str) -> int:
        return sum(_kind(_at(row, j)) == kind for j in self.numeric)

    def is_run(self, row: Row) -> bool:
        return not self.count(row, _WORD) and 2 * count_values(row) > self.most

    def is_label(self, row: Row) -> bool:
        is_known = any(_at(row, j) in levels for j, levels in self.levels.items())
        return self.count(row, _WORD) > self.count(row, _VALUE) and not is_known

    def is_spanned(self, row: Row) -> bool:
        """A column of row numbers often has no name."""
        if self.spaced:
            return len(row.cells) == self.width
        return 2 * sum(bool(_at(row, j)) for j in self.used) + (not row.cells[0]) > len(self.used)

    def is_complete(self, row: Row) -> bool:
        names = [_at(row, j) for j in self.used if j or row.cells[0]]
        return all(names) and len({*names}) == len(names)

    def is_units(self, row: Row) -> bool:
        given = [cell for cell in row.cells if not _NO_UNIT.fullmatch(cell)]
        if not given:
            return "1" not in row.cells
        if any(_kind(cell) == _VALUE for cell in given):
            return False
        numeric = [cell for j in self.numeric if not _NO_UNIT.fullmatch(cell := _at(row, j))]
        known = sum(bool(_UNITS.fullmatch(cell)) for cell in numeric)
        return known > 0 and 2 * known >= len(numeric)

    def header_among(self, rows: list[Row]) -> Row | None:
        spanning = [row for row in rows if self.is_spanned(row)]
        if not (labels := [row for row in spanning if self.is_label(row)]):
            return None
        *above, last = labels
        if above and above[-1].number == last.number - 1 and self.is_complete(above[-1]):
            # A single word among the numeric columns may as well be a run's bad cell.
            is_weak = self.count(last, _WORD) < 2 or not self.is_complete(last)
            if is_weak or self.is_units(last):
                return above[-1]
        return last

    def are_rivals(self, first: Row, header: Row) -> bool:
        """Whether the row before the header may hold the names, and the header only units."""
        is_pair = first.number == header.number - 1 and first.is_comment == header.is_comment
        has_names = self.is_spanned(first) and self.is_label(first) and self.is_complete(first)
        return has_names and (is_pair or self.is_units(header))


def find_header(rows: list[Row], wanted: Sequence[str], *, spaced: bool) -> Header | None:
    """A row that has all the wanted names is the header. It may be a comment, if no other is."""
    if not (plain := [row for row in rows if not row.is_comment]):
        return None
    body, keys = _Body(plain, spaced=spaced), {*map(folded, wanted)}
    start = next((row.number for row in plain if body.is_run(row)), plain[-1].number + 1)
    above = [row for row in plain if row.number < start]
    comments = [row for row in rows if row.is_comment and row.number < start]
    candidates = filter(body.is_spanned, [*reversed(above), *reversed(comments), *plain])
    named = next((row for row in candidates if keys and keys <= {*map(folded, row.cells)}), None)
    header = (
        named
        or body.header_among(above)
        or body.header_among(comments)
        # Its names may be mostly numbers, as a spectrum's are, or the table may hold none.
        or next(filter(body.is_spanned, above), None)
        or next((row for row in reversed(above) if len(row.cells) > 1), None)
    )
    if header is None:
        return None
    before = [row for row in rows if row.number < header.number and not named]
    rival = next((row.number for row in before[-1:] if body.are_rivals(row, header)), None)
    below = next((row for row in rows if row.number > header.number), None)
    if below is None or not body.is_units(below):
        return Header(_trimmed(header.cells), [], header.number, rival)
    bare = (re.sub(r"^[(\[](.*)[)\]]$", r"\1", cell) for cell in below.cells)
    units = ["" if _NO_UNIT.fullmatch(cell) else cell for cell in bare]
    return Header(_trimmed(header.cells), units, below.number, None)
