"""A file of runs, as people save it, in a pandas frame."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from skdgp._engine.backend.notices import warn
from skdgp.datasets._runs_cells import MARKS, ORDERS
from skdgp.datasets._runs_columns import TEXT, Column, values_of
from skdgp.datasets._runs_file import Block, RunsFile, opened
from skdgp.datasets._runs_header import folded

EXACT_INTEGERS = 2**53  # below which a float64 holds every one


def _numbers(values: np.ndarray) -> np.ndarray:
    is_whole = (np.abs(values) < EXACT_INTEGERS).all() and (values == values.round()).all()
    return values.astype(np.int64) if is_whole else values


def _levels(column: Column, cells: Sequence[str]) -> np.ndarray:
    """As numbers if nothing is lost by that, as it would be of 007, or of 1.10 beside 1.1."""
    distinct, marks = {*cells}, column.sure(MARKS)
    if marks and not column.gap and not any(re.match(r"0\d", cell) for cell in distinct):
        numbers = values_of(cells, marks[0])
        if len({*numbers}) == len(distinct) and not (column.doubt and len(marks) > 1):
            return _numbers(numbers)
    return values_of(cells, TEXT)


def _warn_of_near_twins(name: str, rows: Sequence[int], cells: Sequence[str]) -> None:
    seen: dict[str, str] = {}
    for cell in dict.fromkeys(cells):
        if (twin := seen.setdefault(folded(cell).rstrip("."), cell)) != cell:
            first, second = (f"{own!r} in row {rows[cells.index(own)]}" for own in (twin, cell))
            warn(f"Column {name} has {first} and {second}, which count as different levels.")
            return


def frame_of(
    file: RunsFile,
    kinds: Mapping[int, Sequence[str] | None],
    levels: Collection[int],
    decimal: str | None,
    date_order: str | None,
) -> Any:
    """Of the columns in ``kinds``, each with the readings that it may have, or None for any."""
    import pandas as pd

    file.places(file.names[j] for j in kinds)  # which must differ
    numbers: list[int] = []
    # A block's cells are joined, which takes a fraction of the memory. No cell holds a NUL.
    joined: dict[int, list[str]] = {j: [] for j in kinds}

    def keep(block: Block) -> None:
        numbers.extend(block.rows)
        for j, own in joined.items():
            own.append("\0".join(block.columns[j]))

    columns, conventions = file.survey(levels, keep, decimal, date_order)
    rows = pd.Index(numbers, name="row")
    found = {}
    for j, kind in kinds.items():
        column, cells = columns[j], "\0".join(joined.pop(j)).split("\0")
        if j in file.unnamed and not column.filled:
            continue
        if j in levels:
            found[column.name] = pd.Categorical(_levels(column, cells))
        elif (reading := conventions.reading(column, kind)) in MARKS:
            found[column.name] = _numbers(values_of(cells, reading))
        else:
            found[column.name] = values_of(cells, reading)
            if reading == TEXT:
                _warn_of_near_twins(column.name, rows, cells)
    frame = pd.DataFrame(found, index=rows)
    frame.attrs["units"] = {file.names[j]: file.units[j] for j in kinds if file.units[j]}
    return frame


def _names(given: Any, what: str) -> list[str]:
    names = [given] if isinstance(given, str) else list(given)
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"{what} must hold the names of columns, got {given!r}.")
    return list(dict.fromkeys(names))


def read_runs(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str] | None = None,
    categorical: Sequence[str] = (),
    decimal: str | None = None,
    date_order: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> Any:
    """Read a table of runs, as a program or a spreadsheet has saved it.

    It finds the separator, the header and each column's type by itself. What it cannot read with
    certainty is an error that names the row and the column. :ref:`files` lists the forms that it
    takes. It needs pandas, and for a workbook openpyxl.

    Parameters
    ----------
    path : str or path
        A text file, which may be compressed with gzip, or an ``.xlsx`` workbook.
    columns : list of str, default=None
        The columns to read, in this order and under these names. The file may have them in another
        case, or with spaces for underscores. None is all of them.
    categorical : list of str, default=()
        Columns that hold levels, though some or all look like numbers. ``007`` stays text.
    decimal : {".", ","}, default=None
        The decimal mark, for a file that leaves a cell such as ``1,234`` in doubt.
    date_order : {"dmy", "mdy", "ymd"}, default=None
        The order of day, month and year, for one that leaves ``01/02/2024`` in doubt.
    sheet : str, default=None
        The workbook's sheet. None is the first that holds a table of numbers.
    encoding : str, default=None
        That of a text file. None tells UTF-8, UTF-16, UTF-32 and Windows-1252 apart.

    Returns
    -------
    pandas.DataFrame
        Its columns hold numbers, dates, truth values or text, and its index is each run's row in
        the file, from 1. If a row gives units, ``attrs["units"]`` has them by column.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from skdgp.datasets import read_runs
    >>> lines = ["Beam tests", "load;alloy;stress", "kN;;MPa", "1,5;brass;2,1D+02", "2;tin;"]
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "runs.csv")
    ...     _ = path.write_text("\\n".join(lines))
    ...     runs = read_runs(path)
    >>> runs
         load  alloy  stress
    row
    4     1.5  brass   210.0
    5     2.0    tin     NaN
    >>> runs.attrs["units"]
    {'load': 'kN', 'stress': 'MPa'}
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a str or a path, got {type(path).__name__}.")
    for name, given, known in [("decimal", decimal, MARKS), ("date_order", date_order, ORDERS)]:
        if given is not None and given not in known:
            raise ValueError(f"{name} must be None or one of {known}, got {given!r}.")
    wanted = [] if columns is None else _names(columns, "columns")
    try:
        import pandas  # noqa: F401
    except ImportError as error:
        raise ImportError("read_runs needs pandas: run `pip install pandas`.") from error
    try:
        with opened(path, wanted, sheet, encoding) as file:
            chosen = range(len(file.names)) if columns is None else file.places(wanted)
            levels = file.places(_names(categorical, "categorical"))
            for j, name in zip(chosen, wanted, strict=False):
                file.names[j] = name
            return frame_of(file, dict.fromkeys(chosen), levels, decimal, date_order)
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None
