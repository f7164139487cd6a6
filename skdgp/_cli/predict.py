"""``skdgp predict``, which holds one block of rows at a time."""

from __future__ import annotations

import csv
import gzip
import io
import math
import re
import sys
from argparse import Namespace
from collections.abc import Iterable, Iterator, Sequence
from contextlib import nullcontext
from typing import IO, Any

import numpy as np

from skdgp._cli.checks import save, writing
from skdgp._cli.inputs import Inputs, input_names
from skdgp._cli.models import load_model
from skdgp._cli.terminal import UsageError, progress, say
from skdgp._estimator.description import describe
from skdgp._report.words import counted
from skdgp.datasets._runs_file import RunsFile, listed, opened
from skdgp.datasets._runs_header import folded
from skdgp.diagnostics import extrapolation

SUFFIXES = ("", "_std", "_lower", "_upper")

_NUMBER = re.compile(r"[+-](\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)


def as_text(cell: str) -> str:
    """An apostrophe keeps a spreadsheet from running it as a formula."""
    is_formula = cell.startswith(("=", "+", "-", "@", "\t", "\r")) and not _NUMBER.fullmatch(cell)
    return f"'{cell}" if is_formula else cell


def _targets(model: Any) -> list[str]:
    known = describe(model)
    if known.output_names is not None:
        return [*map(str, known.output_names)]
    if not known.shape:
        return ["y" if known.series_name is None else str(known.series_name)]
    return ["y" + "_".join(map(str, place)) for place in np.ndindex(known.shape)]


def _predictions(model: Any, X: Any, coverage: float) -> np.ndarray:
    """Each target's four columns together, and then any chances of failure."""
    found = [*model.predict(X, return_std=True), *model.predict_interval(X, coverage)]
    parts = [np.stack([own.reshape(len(X), -1) for own in found], axis=-1)]
    if hasattr(model, "predict_failure"):
        parts.append(model.predict_failure(X))
    return np.hstack([own.reshape(len(X), -1) for own in parts])


def _unique(name: str, taken: set[str], suffix: str) -> str:
    while folded(name) in taken:
        name += suffix
    taken.add(folded(name))
    return name


def _header(given: Sequence[str], targets: list[str], n_columns: int) -> list[str]:
    """The means keep the targets' names, and a column of the file gives way to any prediction."""
    taken, names = {*map(folded, targets)}, []
    for target in targets:
        names += [target, *(_unique(target + suffix, taken, "_") for suffix in SUFFIXES[1:])]
    n_failures = n_columns - len(names)
    last = [f"{target}_failure" for target in targets] if n_failures == len(targets) else []
    names += [
        _unique(own, taken, "_") for own in [*(last or ["failure"] * n_failures), "extrapolation"]
    ]
    clashes = {name for name in given if folded(name) in taken}
    taken |= {*map(folded, given)}
    own = [_unique(name, taken, "_given") if name in clashes else name for name in given]
    if renamed := [f"{old} as {new}" for old, new in zip(given, own, strict=True) if old != new]:
        say(f"The predictions take these columns' names, so it writes {listed(renamed)}.")
    return [*own, *names]


class _Table:
    """The output, in blocks of rows."""

    def __init__(self, file: RunsFile, model: Any, args: Namespace) -> None:
        self.file, self.model, self.coverage = file, model, args.coverage
        with progress("Rows checked") as reached:
            self.inputs = Inputs(file, model, args, reached)
        self.n_beyond = 0

    def blocks(self) -> Iterator[Iterable[Sequence[Any]]]:
        targets, done = _targets(self.model), 0
        with progress("Rows predicted") as reached:
            for block in self.file.blocks(len(SUFFIXES) * len(targets)):
                X = self.inputs.X(block)
                numbers = _predictions(self.model, X, self.coverage)
                beyond = extrapolation(self.model, X) > 1
                if not done:
                    yield [[*map(as_text, _header(self.file.names, targets, numbers.shape[1]))]]
                given = (map(as_text, cells) for cells in self.inputs.cells(block))
                own = (
                    ["" if math.isnan(v) else v for v in column] for column in numbers.T.tolist()
                )
                yield zip(*given, *own, beyond.tolist(), strict=True)
                done, self.n_beyond = done + len(X), self.n_beyond + int(beyond.sum())
                reached(done, self.inputs.n_rows)

    def write(self, file: IO[bytes], name: str = "") -> None:
        """The file's name says whether to compress it, and whether to use tabs."""
        separator = "\t" if name.removesuffix(".gz").endswith(".tsv") else ","
        packed: Any = gzip.GzipFile("", "wb", 6, file, 0) if name.endswith(".gz") else None
        with packed or nullcontext(file) as stream:
            for rows in self.blocks():
                text = io.StringIO()
                csv.writer(text, delimiter=separator, lineterminator="\n").writerows(rows)
                stream.write(text.getvalue().encode(errors="replace"))


def run(args: Namespace) -> None:
    if args.out and args.out.lower().endswith((".xlsx", ".xls")):
        raise UsageError("the predictions are written as text. Give --out a name that ends in .csv")
    model = load_model(args.model)
    try:
        with opened(args.rows, input_names(model), args.sheet, args.encoding) as file:
            table = _Table(file, model, args)
            if args.out:
                save(args.out, lambda draft: table.write(draft, args.out.lower()))
            else:
                with writing("the standard output"):
                    table.write(sys.stdout.buffer)
                    sys.stdout.flush()
    except ValueError as error:
        raise ValueError(f"{args.rows}: {error}") from None
    rows = counted(table.inputs.n_rows, "row")
    say(f"Saved predictions for {rows} as {args.out}." if args.out else f"Predicted {rows}.")
    if table.n_beyond:
        say(
            f"The column extrapolation flags {table.n_beyond:,} of them as beyond what the runs "
            "support. Trust those less than their intervals say."
        )
