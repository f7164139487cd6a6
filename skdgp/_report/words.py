"""Numbers, counts and names as they stand in a sentence."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from unicodedata import category

MOST_LISTED = 5
NUMBERED = re.compile(r"(\D*?)(-?\d+(?:\.\d*)?(?:[eE][-+]?\d+)?)(\D*)")


def number(value: float, digits: int = 3) -> str:
    if math.isnan(value):
        return "–"
    rounded = float(f"{value:.{digits}g}") + 0.0
    return f"{rounded:,.0f}" if 10**digits <= abs(rounded) < 1e7 else f"{rounded:.{digits}g}"


def amount(value: float, unit: str | None) -> str:
    return f"{number(value, 2)} {unit}" if unit else number(value, 2)


def percent(share: float) -> str:
    """It is 0% or 100% only if it is exactly that."""
    if math.isnan(share):
        return "–"
    if 0 < share < 1e-5:
        return "under 0.001%"
    if 0.99 < share < 1:
        return f"{min(100 * share, 99.9):.1f}%"
    return f"{number(100 * share, 2 if share < 1 else 3)}%"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * int(count != 1)}"


def listed(names: Sequence[str]) -> str:
    if len(names) > MOST_LISTED:
        names = [*names[: MOST_LISTED - 1], f"{len(names) - MOST_LISTED + 1:,} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def printable(text: object) -> str:
    """Without the characters that steer a terminal, reverse a line, or are illegal in XML."""
    barred = "\ufffe\uffff\u202a\u202b\u202d\u202e\u2066\u2067\u2068"
    return "".join(" " if category(c) in ("Cc", "Cs") or c in barred else c for c in str(text))


def shortened(text: object, most: int) -> str:
    """Both ends are kept, since long names often differ only in their last letters."""
    text = printable(text)
    return text if len(text) <= most else f"{text[: most // 2]}…{text[-((most - 1) // 2) :]}"


def numbered(names: Sequence[str]) -> tuple[str, list[float] | None]:
    """The stem and the numbers of names such as u_0.5 and u_1.0, if all are of that form."""
    parts = [found.groups() for found in map(NUMBERED.fullmatch, names) if found]
    if len(parts) < len(names) or len({(start, end) for start, _, end in parts}) > 1:
        return "", None
    return parts[0][0].rstrip(" _-.=@(["), [float(own[1]) for own in parts]
