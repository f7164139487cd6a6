"""The part that each column of the runs plays in a fit."""

from __future__ import annotations

import re
from argparse import Namespace
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from skdgp._cli.arguments import number
from skdgp._cli.terminal import UsageError
from skdgp.datasets._runs import frame_of
from skdgp.datasets._runs_cells import MARKS
from skdgp.datasets._runs_file import RunsFile, listed
from skdgp.datasets._runs_header import folded, places

FEWEST_RUNS = 3  # for different values in all of them to mark an identifier

_RUN = "run|case|sample|trial|job|sim|simulation|design|exp|experiment|test|point|row|record"
_NAME_OF_IDENTIFIER = re.compile(
    rf"(?:{_RUN})?[_.-]?(?:id|no\.?|nr\.?|num|number|index|idx|name|label|#)?"
    r"|.*[_.-]id|(?:random_|rng_)?seed|unnamed:_0|column_1"
)


@dataclass
class Runs:
    """A file's runs, as the estimators take them. The frames' index is the row in the file."""

    X: Any
    Y: Any
    is_field: bool
    noise_variance: Any  # a frame like Y, or None
    labels: list[str]  # of the runs
    units: dict[str, str]
    notes: list[str]  # for the user, on what was made of the file


def _is_pattern(entry: str, names: Sequence[str]) -> bool:
    return not places(entry, names) and bool(re.search(r"[*?]|\[.+\]", entry))


def _entries(given: Iterable[str], names: Sequence[str]) -> list[str]:
    """A comma divides names, unless it is part of one."""
    lists = ([text] if places(text, names) else text.split(",") for text in given)
    return [entry.strip() for own in lists for entry in own]


def named(given: Iterable[str], names: Sequence[str], flag: str, what: str = "column") -> list[str]:
    """Those of the names that a flag's values give, outright or by patterns."""
    found = []
    for entry in _entries(given, names):
        own = [names[j] for j in places(entry, names)]
        # Brackets are tried as they stand first, since names such as u[1] have them.
        for pattern in (entry.replace("[", "[[]"), entry):
            own = own or [name for name in names if fnmatchcase(name, pattern)]
        if not own:
            raise UsageError(f"{flag} {entry!r} matches no {what}. They are {listed(names)}")
        found += own
    return list(dict.fromkeys(found))


def _noises(args: Namespace, names: Sequence[str]) -> list[tuple[str, str, str | float]]:
    """The flag, the targets that it names if any, and a column or a number."""
    found: list[tuple[str, str, str | float]] = []
    for flag, given in [("--noise-std", args.noise_std), ("--noise-variance", args.noise_variance)]:
        for text in given:
            target, _, source = ("", "", text) if places(text, names) else text.rpartition("=")
            if places(source, names) or np.isnan(number(source)):
                first, *more = named([source], names, flag)
                if more:
                    raise UsageError(f"{flag} takes one column. Repeat it as {flag} TARGET=COLUMN")
                found.append((flag, target, first))
            elif 0 <= number(source) < np.inf:
                found.append((flag, target, number(source)))
            else:
                raise UsageError(f"{flag} must be finite and not negative, got {source}")
    return found


def refuse(is_bad: Any, problem: str) -> None:
    """At the first cell that a frame of truth values marks."""
    for i, j in np.argwhere(is_bad.to_numpy(bool))[:1]:
        raise ValueError(f"row {is_bad.index[i]}, column {is_bad.columns[j]}: {problem}")


def _noise_variance(noises: list[tuple[str, str, str | float]], table: Any, Y: Any) -> Any:
    variance, done = Y.notna() * 0.0, set()
    for flag, target, source in noises:
        if isinstance(source, str) and not target and Y.shape[1] > 1:
            raise UsageError(
                f"say which target's noise {source} is: {flag} {Y.columns[0]}={source}"
            )
        for name in named([target], [*Y], flag, "target") if target else Y:
            if name in done:
                raise UsageError(f"the noise of {name} is given twice")
            done.add(name)
            values: Any = source
            if isinstance(source, str):
                values = table[source].where(Y[name].notna(), 0.0)
                is_bad = ~(np.isfinite(values) & (values >= 0))
                refuse(is_bad.to_frame(), "the noise must be a number, and not negative.")
            variance[name] = values ** (2 if flag == "--noise-std" else 1)
    return variance


def _is_identifier(column: Any) -> bool:
    """Text that never repeats, or whole numbers that never do under a name such as run_id.

    Numbers alone say nothing, since a real input may be swept as 1, 2, 3.
    """
    count, is_named = column.nunique(), _NAME_OF_IDENTIFIER.fullmatch(folded(column.name))
    if count < FEWEST_RUNS or 2 * count <= len(column):
        return False
    if column.dtype.kind == "O":
        return bool(is_named) or count == column.count()
    is_whole = column.dtype.kind in "if" and (column.dropna() % 1 == 0).all()
    return bool(is_named and is_whole and count == column.count())


def _set_aside(X: Any, declared: Sequence[str], notes: list[str]) -> tuple[list[str], list[str]]:
    """The inputs that are left, and the identifiers."""
    kept, identifiers = [], []
    for name, column in X.items():
        if name in declared:
            kept.append(name)
        elif not column.count():
            notes.append(f"The column {name} was set aside, because it is empty.")
        elif _is_identifier(column):
            identifiers.append(name)
            advice = "" if column.dtype.kind == "O" else " If it is an input, list it in --inputs."
            notes.append(f"The column {name} was set aside as an identifier.{advice}")
        else:
            kept.append(name)
            counts = column.dtype.kind == "i" and (np.diff(column) == 1).all()
            if counts and X.shape[1] > 1 and len(column) >= FEWEST_RUNS:
                notes.append(
                    f"The column {name} counts up by 1, and is used as an input. If it only "
                    "numbers the runs, name it in --ignore."
                )
    return kept, identifiers


def _labels(table: Any, identifiers: list[str]) -> list[str]:
    if not identifiers:
        return [f"row {row}" for row in table.index]
    column = table[identifiers[0]]
    pairs = zip(table.index, column, column.isna(), strict=True)
    return [f"row {row}" if lacks else f"{value} (row {row})" for row, value, lacks in pairs]


def runs_of(file: RunsFile, args: Namespace) -> Runs:
    names = file.names
    ignored, inputs, categorical, targets = (
        named(getattr(args, own), names, f"--{own}")
        for own in ("ignore", "inputs", "categorical", "target")
    )
    is_field = any(_is_pattern(entry, names) for entry in _entries(args.target, names))
    noises = _noises(args, names)
    noisy = [source for _, _, source in noises if isinstance(source, str)]
    others = {*ignored, *noisy, *inputs}
    if is_field or not targets:  # a pattern may catch more than is meant
        left = [name for name in targets or names if name not in others]
        targets = left if is_field else left[-1:]
    if not targets:
        raise UsageError("no column is left for the target. Name it in --target")
    if both := sorted({*targets} & {*others, *categorical}):
        raise UsageError(f"{both[0]} is a target, so it cannot also be ignored, an input or noise")
    if (is_field := is_field and len(targets) > 1) and noises:
        raise UsageError("a field takes no known noise. List the targets, or leave the noise out")
    taken = {*ignored, *noisy, *targets}
    chosen = [name for name in inputs or names if name not in taken]

    kinds: dict[int, Sequence[str] | None] = dict.fromkeys(file.places(chosen))
    kinds |= dict.fromkeys(file.places([*targets, *noisy]), MARKS)
    try:
        table = frame_of(file, kinds, file.places(categorical), args.decimal, args.date_order)
    except ValueError as error:
        if args.target or f"column {targets[0]}: expected" not in str(error):
            raise
        raise ValueError(f"{error} If another column is the output, give --target.") from None
    Y = table.reindex(columns=targets).astype(float).replace([np.inf, -np.inf], np.nan)
    if (empty := Y.isna().all()).all() or (empty.any() and not is_field):
        raise ValueError(f"the target {empty.idxmax()} has no value in any run")

    notes: list[str] = []
    given = table[[name for name in chosen if name in table]]
    kept, identifiers = _set_aside(given, [*inputs, *categorical], notes)
    if not (X := table[kept]).shape[1]:
        raise ValueError(" ".join(["no column is left as an input.", *notes]))
    refuse(np.isinf(X.select_dtypes("number")), "an input must be finite.")
    refuse(X.select_dtypes("datetime").isna(), "a date may not be missing.")
    variance = _noise_variance(noises, table, Y) if noises else None
    return Runs(X, Y, is_field, variance, _labels(table, identifiers), table.attrs["units"], notes)
