"""The ways to read one cell of a table: as a number, a date or a truth value.

Each reading gives the cell in plain form, which NumPy converts, or None if it does not fit.
"""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Callable
from decimal import Decimal
from functools import partial

MARKS = (".", ",")  # the decimal marks, which name the readings of numbers
ORDERS = ("dmy", "mdy", "ymd")  # of day, month and year, which name the readings of dates
TRUTH = "truth"

_NO_VALUE = re.compile(r"|None|(?i:[+-]?nan(?:\(ind\))?|n/?a|#n/a|#nv|<na>|nat|null)")
_GROUPS = "' \xa0\u202f\u2009’"  # between thousands, beside the mark that is not the decimal one
_NUMBERS = {
    mark: re.compile(
        rf"(?P<sign>[+\-−]?)(?=[{mark}]?\d)"
        rf"(?P<whole>\d*|[1-9]\d{{0,2}}(?P<group>[{other}{_GROUPS}])\d{{3}}(?:(?P=group)\d{{3}})*)"
        rf"(?P<fraction>[{mark}]\d*)?"
        # Fortran leaves the letter out of an exponent of three digits.
        r"(?:[eEdD](?P<power>[+\-−]?\d{1,4})|(?<=\d{3})(?P<bare>[+-][1-3]\d\d))?(?P<percent> ?%)?",
        re.ASCII,
    )
    for mark, other in (MARKS, MARKS[::-1])
}
_NEARLY_A_NUMBER = re.compile(
    r"[(<>~$€£]\s*-?\d[\d.,]*\)?"  # (2.5), <0.1, $30
    r"|[+\-−]?\d+(?:[.,]\d+\s*[^\d\s.,]\S*| [^\d\s]{1,3}|-)"  # 2.5mm, 120 MPa, 25-
    r"|#[A-Z]{3,}(?:/0)?[!?]|#{3,}|\*{3,}"  # a spreadsheet's error, and Fortran's overflow
)
_INFINITY = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE)
_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {name[:n]: i for i, name in enumerate(_MONTH_NAMES.split(), 1) for n in (3, 4, 9)}
_DATE = re.compile(
    r"(\d{1,4}|[a-z]{3,9})([-/. ]) ?(\d{1,2}|[a-z]{3,9}),?\2 ?(\d{1,4})"
    r"(?:(?:t|,? +)(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([ap]m)?"
    r" ?(?:z|utc|([+-])(\d\d):?(\d\d)?)?)?",
    re.IGNORECASE | re.ASCII,
)


def is_missing(cell: str) -> bool:
    """In a column of numbers or dates. Among text, only an empty cell is."""
    return bool(_NO_VALUE.fullmatch(cell))


def is_nearly_a_number(cell: str) -> bool:
    """Whether a cell that no reading fits was probably meant for a number, and not a level."""
    return bool(_NEARLY_A_NUMBER.fullmatch(cell))


def is_grouped(cell: str, mark: str) -> bool:
    """Whether, with this decimal mark, the other mark stands between its thousands."""
    found = _NUMBERS[mark].fullmatch(cell)
    return bool(found and found["group"] in MARKS)


def _number(cell: str, mark: str) -> str | None:
    if not (found := _NUMBERS[mark].fullmatch(cell)):
        return cell if _INFINITY.fullmatch(cell) else None
    sign, whole, group, fraction, power, bare, percent = found.groups("")
    if bare and not fraction:  # a range, such as 100-200
        return None
    plain = sign + whole.replace(group, "") + fraction.replace(",", ".")
    plain = (f"{plain}e{power or bare}" if power or bare else plain).replace("−", "-")
    return str(Decimal(plain).scaleb(-2)) if percent else plain


def _calendar(fields: list[str], between: str, order: str) -> tuple[int, int, int] | None:
    """Year, month and day. The order counts only where the cell does not show its own."""
    first, second, last = fields
    if len(first) == 4 and first.isdigit():
        order = "ymd"
    elif first.isalpha() or second.isalpha():
        order = "mdy" if first.isalpha() else "dmy"
    elif between == " " or (between == "." and len(first + second + last) < 6):  # as in 1.2.10
        return None
    year, month, day = (fields[order.index(letter)] for letter in "ymd")
    number = int(month) if month.isdigit() else _MONTHS.get(month.lower())
    if not (number and year.isdigit() and day.isdigit() and len(year) in (2, 4) and len(day) < 3):
        return None
    century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000  # as in POSIX
    return century + int(year), number, int(day)


def _date(cell: str, order: str) -> str | None:
    """A time with an offset is given in UTC."""
    if not (found := _DATE.fullmatch(cell)):
        return None
    first, between, second, last, hour, minute, seconds, half, sign, *zone = found.groups("")
    if not (day := _calendar([first, second, last], between, order)):
        return None
    hours = int(hour) % 12 + 12 * (half.lower() == "pm") if half else int(hour or 0)
    offset = dt.timedelta(hours=int(zone[0] or 0), minutes=int(zone[1] or 0))
    try:
        time = dt.datetime(*day, hours, int(minute or 0)) + (offset if sign == "-" else -offset)
        time += dt.timedelta(seconds=float(seconds.replace(",", ".") or 0))
    except (ValueError, OverflowError):
        return None
    return time.isoformat(" ").removesuffix(" 00:00:00")


def _truth(cell: str) -> str | None:
    return {"true": "True", "false": "False"}.get(cell.lower().strip("."))


READINGS: dict[str, Callable[[str], str | None]] = {
    **{mark: partial(_number, mark=mark) for mark in MARKS},
    **{order: partial(_date, order=order) for order in ORDERS},
    TRUTH: _truth,
}


def readings_of(cell: str) -> dict[str, str]:
    """The plain form under each reading that fits."""
    for kind in (MARKS, ORDERS, (TRUTH,)):
        if found := {name: plain for name in kind if (plain := READINGS[name](cell))}:
            return found
    return {}
