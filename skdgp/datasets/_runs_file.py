"""An open file of runs: its header, and its cells in blocks of bounded size."""

from __future__ import annotations

import os
import re
import shutil
import tempfile
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from difflib import get_close_matches
from functools import partial
from itertools import islice
from typing import IO, NamedTuple

from skdgp._engine.backend.notices import warn
from skdgp.datasets import _runs_rows as sources
from skdgp.datasets._runs_cells import readings_of
from skdgp.datasets._runs_columns import Column, Conventions
from skdgp.datasets._runs_header import Header, count_values, find_header, places
from skdgp.datasets._runs_rows import Row

HEAD_ROWS = 200  # besides comments, in whose first half the header must be
HEAD_CHARACTERS = 200_000  # beyond which a tenth of those rows will do
BLOCK_CELLS = 100_000
FIRST_ROWS = 100  # a short first block settles most columns, so the rest take the quick path
MOST_SHOWN = 8

_TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average|avg):?", re.IGNORECASE)
_BINARY = re.compile(r"[\x01-\x08\x0e-\x19]")


class Block(NamedTuple):
    rows: Sequence[int]  # their numbers in the file
    columns: list[Sequence[str]]


class _Layout(NamedTuple):
    rows: Callable[[], Iterator[Row]]
    header: Header
    score: tuple[int, int]  # the values and the rows that fit under the header
    separator: str | None = None
    sheet: str | None = None


def listed(names: Iterable[object]) -> str:
    names = [*map(str, names)]
    more = f" and {len(names) - MOST_SHOWN:,} more" if len(names) > MOST_SHOWN else ""
    return ", ".join(names[:MOST_SHOWN]) + more


def _head(lines: Iterator[str]) -> list[str]:
    head, count, size = [], 0, 0
    for line in lines:
        head.append(line)
        if line.strip() and not sources.is_comment(line):
            count, size = count + 1, size + len(line)
        if count >= (HEAD_ROWS if size < HEAD_CHARACTERS else HEAD_ROWS // 10):
            break
    if 100 * len(_BINARY.findall(text := "".join(head))) > len(text):
        raise ValueError("it is not a table. Give a text file such as .csv, or an .xlsx workbook")
    return head


def _scored(
    head: list[Row], wanted: Sequence[str], separator: str | None
) -> tuple[Header, tuple[int, int]] | None:
    spaced = separator in (sources.SPACES, sources.WIDE_SPACES)
    if (header := find_header(head, wanted, spaced=spaced)) is None:
        return None
    width = len(header.names)
    body = [row for row in head if row.number > header.end and not row.is_comment]
    fit = [row for row in body if len(row.cells) >= width and not any(row.cells[width:])]
    return header, (sum(map(count_values, fit)), (width > 1) * (1 + len(fit)))


def _with_row_names(head: list[Row], lines: list[str]) -> list[Row]:
    """R's write.table begins each run with its name in quotes, for which the header has no cell."""
    plain = [row for row in head if not row.is_comment]
    runs = [(row.cells, lines[row.number - 1]) for row in plain[1:]]
    if not (
        len({cells[0] for cells, _ in runs}) == len(runs)
        and all(len(cells) == len(plain[0].cells) + 1 and line[0] == '"' for cells, line in runs)
        # It leaves numbers bare, and ends no row with a separator.
        and any(cells[-1] and line.count('"') < 2 * len(cells) for cells, line in runs)
    ):
        return head
    return [row._replace(cells=["", *row.cells]) if row is plain[0] else row for row in head]


def _text_layout(file: IO[bytes], wanted: Sequence[str], encoding: str | None) -> _Layout | None:
    """That of the separator which puts the most numbers under a header, and that nearest them."""

    def rows(separator: str) -> Iterator[Row]:
        return sources.split(sources.lines_of(file, encoding), separator)

    lines, found, has_values = _head(sources.lines_of(file, encoding)), [], False
    for separator in sources.SEPARATORS:
        head: list[Row] = []
        with suppress(ValueError):  # an open quote, which is reported once the rows are read
            head.extend(sources.split(lines, separator))
        plain = [row for row in head if not row.is_comment]
        has_values |= any(count_values(row) for row in plain[:1])
        if scored := _scored(_with_row_names(head, lines), wanted, separator):
            found.append(_Layout(partial(rows, separator), *scored, separator))
    best = max(found, key=lambda layout: (*layout.score, layout.header.end), default=None)
    # Under a wrong separator, a first row of numbers would pass for one long name.
    return None if best and has_values and not best.score[0] else best


def _sheet_layout(file: IO[bytes], wanted: Sequence[str], sheet: str | None) -> _Layout | None:
    """That of the first sheet with a table of numbers, and if possible the wanted names."""

    def rank(layout: _Layout) -> tuple[bool, ...]:
        is_named = all(places(name, layout.header.names) for name in wanted)
        return is_named, layout.score[0] > 0, layout.score[1] > 0

    names = sources.sheets_of(file)
    found: list[_Layout] = []
    if sheet is not None and sheet not in names:
        raise ValueError(f"it has no sheet {sheet!r}, only {listed(map(repr, names))}")
    for name in names if sheet is None else [sheet]:
        rows, head = partial(sources.sheet_rows, file, name), []
        try:
            head = list(islice(rows(), HEAD_ROWS))
        except ValueError:
            if not found:
                raise
        width = max((len(row.cells) for row in head), default=0)
        head = [row._replace(cells=_padded(row.cells, width)) for row in head]
        if scored := _scored(head, wanted, None):
            found.append(_Layout(rows, *scored, sheet=name))
    best = max(found, key=rank, default=None)
    if best and sum(rank(layout) == rank(best) for layout in found) > 1:
        warn(f"Several sheets hold tables, and {best.sheet!r} is read. Choose another as `sheet`.")
    return best


def _padded(cells: list[str], width: int) -> list[str]:
    return cells + [""] * (width - len(cells))


class RunsFile:
    """``wanted`` are names that the header should have, which helps to find it."""

    def __init__(
        self, file: IO[bytes], wanted: Sequence[str], sheet: str | None, encoding: str | None
    ) -> None:
        if sources.is_workbook(file):
            layout = _sheet_layout(file, wanted, sheet)
        elif sheet is not None:
            raise ValueError("it is a text file, which has no `sheet`")
        else:
            layout = _text_layout(file, wanted, encoding)
        if layout is None:
            raise ValueError("it needs a row that names the columns, and the runs below that")
        self._rows, self._header, _, self.separator, self.sheet = layout
        given = self._header.names
        if rival := self._header.rival:
            warn(
                f"Rows {rival} and {self._header.end} could each name the columns, and the second "
                "is taken. Delete the one that does not."
            )
        self.names = [" ".join(name.split()) or f"column {j + 1}" for j, name in enumerate(given)]
        self.unnamed = {j for j, name in enumerate(given) if not name}
        self.units = _padded(self._header.units, len(given))

    def places(self, wanted: Iterable[str]) -> list[int]:
        exact: dict[str, list[int]] = {}  # since a field has thousands of names
        for j, name in enumerate(self.names):
            exact.setdefault(name, []).append(j)
        found = {name: exact.get(name) or places(name, self.names) for name in wanted}
        if missing := [name for name, own in found.items() if not own]:
            others = [name for name in self.names if name not in found]
            near = get_close_matches(missing[0], others, 1)
            hint = f"Is {near[0]} meant?" if near else f"It has {listed(self.names)}."
            raise ValueError(f"its header lacks the columns {listed(missing)}. {hint}")
        if repeated := [name for name, own in found.items() if len(own) > 1]:
            raise ValueError(f"its header repeats the columns {listed(repeated)}")
        return [own[0] for own in found.values()]

    def _fitted(self, row: Row) -> list[str]:
        """A row that is too short or too long may have its cells under the wrong names."""
        cells, width = row.cells, len(self.names)
        if len(cells) < width and self.sheet is None:
            raise ValueError(
                f"row {row.number}, column {self.names[len(cells)]}: the row ends after "
                f"{len(cells)} of {width} cells. Write NaN in each cell that has no value."
            )
        if (beyond := next(filter(None, cells[width:]), "#")) and not beyond.startswith("#"):
            raise ValueError(
                f"row {row.number} has more cells than the header: {beyond!r} comes after the "
                f"last column, {self.names[-1]}. Name every column, also one of row names, and put "
                "quotes around a cell that holds the separator."
            )
        return _padded(cells[:width], width)

    def _runs(self, comments: list[int]) -> Iterator[tuple[int, list[str]]]:
        """Files that were joined repeat their header. ``comments`` gains those that may be runs."""
        width, repeats = len(self.names), [self._header.names]
        for row in self._rows():
            if row.number <= self._header.end:
                repeats.append(row.cells[:width])
            elif row.is_comment:
                if len(row.cells) == width and len(comments) <= MOST_SHOWN and count_values(row):
                    comments.append(row.number)
            elif row.cells[:width] not in repeats:
                yield row.number, row.cells if len(row.cells) == width else self._fitted(row)

    def blocks(self, width: int = 0, comments: list[int] | None = None) -> Iterator[Block]:
        """``width`` is the number of cells that the caller will add to each row."""
        runs = self._runs([] if comments is None else comments)
        most = max(1, BLOCK_CELLS // (len(self.names) + width))
        size = min(most, FIRST_ROWS)
        while block := list(islice(runs, size)):
            rows, cells = zip(*block, strict=True)
            yield Block(rows, list(zip(*cells, strict=True)))
            size = most

    def survey(
        self,
        levels: Collection[int],
        each: Callable[[Block], object],
        decimal: str | None,
        date_order: str | None,
    ) -> tuple[list[Column], Conventions]:
        """One pass over the file. ``levels`` are the columns that are known to be categorical."""
        columns = [Column(name) for name in self.names]
        comments: list[int] = []
        totals: Counter[str] = Counter()
        last = None
        for last in self.blocks(comments=comments):
            for column, cells in zip(columns, last.columns, strict=True):
                column.add(last.rows, cells)
            totals.update(filter(_TOTAL.fullmatch, last.columns[0]))
            each(last)
        if last is None:
            but = f", but for comments in rows {listed(comments)}" if comments else ""
            raise ValueError(f"it has no runs below its header{but}")
        if totals[label := last.columns[0][-1]] == 1 and 0 not in levels:
            problem = f"{label!r} seems to sum up the runs. Delete the row, or put # before it."
            raise columns[0].error((last.rows[-1], label), problem)
        if comments and not readings_of(label):
            warn(
                f"These rows look like runs, but begin with a comment's mark and are left out: "
                f"{listed(comments)}. If it is part of the first cell, put that in quotes."
            )
        evidence = [column for j, column in enumerate(columns) if j not in levels]
        return columns, Conventions(evidence, decimal, date_order, self.separator)


@contextmanager
def opened(
    path: str | os.PathLike[str],
    wanted: Sequence[str] = (),
    sheet: str | None = None,
    encoding: str | None = None,
) -> Iterator[RunsFile]:
    """The file is read more than once, so a pipe is first copied to disk."""
    with ExitStack() as stack:
        file: IO[bytes] = stack.enter_context(open(os.path.expanduser(path), "rb"))
        if not file.seekable():
            pipe, file = file, stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(pipe, file)
        yield RunsFile(file, wanted, sheet, encoding)
