"""A text file or a workbook as rows of cells, which are still text."""

from __future__ import annotations

import csv
import gzip
import io
import json
import re
import unicodedata
import warnings
import zlib
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from functools import cache
from itertools import chain
from typing import IO, Any, NamedTuple

SPACES, WIDE_SPACES = " ", "  "  # any run of blanks; two or more, so that a cell may hold one
SEPARATORS = ("\t", ";", "|", ",", SPACES, WIDE_SPACES)  # of two that do as well, the first wins

_ERROR = r"#(?:N/A|NV|[A-Z]{3,}(?:/0)?[!?])"  # a spreadsheet's, which is a cell and no comment
_COMMENT = re.compile(rf"\s*(?!{_ERROR}|#{{3,}}[,;\t|])(#+|%|!|//|```\w*|sep=(?=.?$))")
_RULE = re.compile(r"[\s|:+]*[-=_]{3}[-=_\s|:+]*")
_SPACED = {
    SPACES: re.compile(
        r'"((?:[^"]|"")*)"(?!\S)|([^\s(\[]\S* [(\[][^\d\s]\S*[)\]](?!\S)|[^ \t\n]+)'
    ),
    WIDE_SPACES: re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+(?: \S+)*)'),
}
_WINDOWS = {0xDC00 + b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(128, 256)}
_MENDED = _WINDOWS | dict.fromkeys(map(ord, "\0\x1a\ufeff\u200b"))  # which no editor shows


class Row(NamedTuple):
    """A row that is not empty. Its number counts from 1, as in an editor or a spreadsheet."""

    number: int
    cells: list[str]
    is_comment: bool = False  # if so, its cells are without the comment's mark


def is_workbook(file: IO[bytes]) -> bool:
    file.seek(0)
    if (start := file.read(4)) == b"\xd0\xcf\x11\xe0":
        raise ValueError("it is an .xls file, or has a password. Save it as .xlsx or .csv")
    return start == b"PK\x03\x04"


def lines_of(file: IO[bytes], encoding: str | None) -> Iterator[str]:
    """Without an encoding, UTF-8, 16 and 32 are told apart, and other bytes are Windows-1252."""
    file.seek(0)
    packed = file.read(2) == b"\x1f\x8b"
    file.seek(0)
    stream: Any = gzip.GzipFile(fileobj=file, mode="rb") if packed else file
    text = None
    try:
        guessed = json.detect_encoding(stream.read(4))
        stream.seek(0)
        errors = "strict" if encoding else "surrogateescape"
        text = io.TextIOWrapper(stream, encoding or guessed, errors)
        for line in iter(text.readline, ""):
            if not line.isascii() or "\0" in line or "\x1a" in line:
                line = unicodedata.normalize("NFC", line.translate(_MENDED))
            yield line
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise ValueError(f"its compression is damaged or cut short ({error})") from None
    except (UnicodeError, LookupError) as error:
        raise ValueError(f"its text cannot be decoded ({error})") from None
    finally:
        if text and not file.closed:
            text.detach()


def is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line))


@cache
def _last_comment(separator: str) -> re.Pattern[str]:
    """It follows a number (group 1), or is in words. Run #, Mix 2 #3 and No # 4 are cells."""
    mark = separator.strip(" ")
    start, digits = f"[{mark or ' '}\t]", "-+.0-9eEdD" + "," * (mark != ",")
    return re.compile(
        rf'((?:^|{start}) *(?:[{digits}]*[\d.]|(?i:nan?))) *(?!{_ERROR}|###)#[^"]*$'
        rf'|(?<=[^,;|\s]) +# (?![\d\s])[^"{mark}]*$'
    )


def _quoted(line: str, more: Iterator[str], separator: str, number: int) -> tuple[list[str], int]:
    """The cells of a row that has quotes, and the lines that it takes."""

    def unclosed() -> Iterator[str]:
        raise csv.Error
        yield

    lines = chain([line], more, unclosed())
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        return next(reader), reader.line_num
    except csv.Error:
        raise ValueError(f'row {number} opens a quote (") that is not closed') from None


def split(lines: Iterable[str], separator: str) -> Iterator[Row]:
    more, number = iter(lines), 1
    for line in more:
        taken = 1
        if mark := _COMMENT.match(line):
            line = line[mark.end() :].replace('"', "")
        elif "#" in line:
            line = _last_comment(separator).sub(r"\1", line)
        if _RULE.fullmatch(line):
            cells = []
        elif separator in _SPACED:
            cells = [a.replace('""', '"') or b for a, b in _SPACED[separator].findall(line)]
        elif '"' in line:
            cells, taken = _quoted(line, more, separator, number)
        else:
            cells = line.split(separator)
        if any(cells := [cell.strip() for cell in cells]):
            yield Row(number, cells, bool(mark))
        number += taken


@contextmanager
def _reading_workbook() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # of styles and extensions
        try:
            yield
        except Exception as error:  # damage comes out of zipfile and XML as many kinds of error
            raise ValueError(f"it is not an .xlsx workbook, or is damaged ({error})") from None


def _workbook(file: IO[bytes], *, values: bool = True) -> Any:
    try:
        from openpyxl import load_workbook
    except ImportError as error:
        raise ImportError("An .xlsx file needs openpyxl: run `pip install openpyxl`.") from error
    with _reading_workbook():
        return load_workbook(file, read_only=True, data_only=values)


def sheets_of(file: IO[bytes]) -> list[str]:
    """Those that are hidden come last."""
    with closing(_workbook(file)) as book:
        return [own.title for own in sorted(book, key=lambda own: own.sheet_state != "visible")]


def _text(value: Any) -> str:
    text = "" if value is None else unicodedata.normalize("NFC", str(value).strip())
    text = re.sub(r"\r\n?", "\n", text)
    in_doubt = isinstance(value, float) and re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", text)
    return text + "0" if in_doubt else text  # which can no longer be read as thousands


def sheet_rows(file: IO[bytes], name: str) -> Iterator[Row]:
    with closing(_workbook(file)) as book, closing(_workbook(file, values=False)) as formulas:
        for own in (book, formulas):
            own[name].reset_dimensions()  # which some programs record wrongly
        pairs, number = zip(book[name].rows, formulas[name].rows, strict=True), 0
        while True:
            with _reading_workbook():
                pair, number = next(pairs, None), number + 1
            if pair is None:
                return
            for cell, source in zip(*pair, strict=True):
                if source.data_type == "f" and cell.data_type == "n" and cell.value is None:
                    raise ValueError(
                        f"row {number}, column {source.column_letter}: its formula was never "
                        "computed. Open the workbook in a spreadsheet, and save it"
                    )
            if any(cells := [_text(cell.value) for cell in pair[0]]):
                mark = _COMMENT.match(cells[0])
                cells[0] = cells[0][mark.end() if mark else 0 :].strip()
                yield Row(number, cells, bool(mark))
