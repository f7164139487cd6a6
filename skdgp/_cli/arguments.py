"""The flags and their help. This imports nothing heavy."""

from __future__ import annotations

import argparse
import math
import re
from collections.abc import Sequence
from typing import Any, NoReturn

from skdgp import __version__
from skdgp._cli.terminal import UsageError, show

EXAMPLES = """\
examples:
  skdgp fit runs.csv --target stress --model m.skops --report report.html
  skdgp predict m.skops new.csv --out predictions.csv
  skdgp export m.skops m.onnx

Each has its own help, such as: skdgp fit --help"""

FIT_EXAMPLES = """\
NAMES is a column, a list such as a,b,c, or a pattern such as 'u_*'. Flags that
name columns may be repeated. An empty output is a run that failed.

examples:
  skdgp fit runs.csv --report report.html
  skdgp fit runs.xlsx --target stress,mass --ignore cpu_time --model m.skops
  skdgp fit runs.csv --target 'u_*' --model field.skops
  skdgp fit runs.csv --target yield --bounds 0:1 --noise-std yield_error
  skdgp fit runs.csv --categorical mesh --period angle=360 --model m.skops"""

PREDICT_EXAMPLES = """\
It writes the file's own columns, and for a target y:
  y, y_std          the mean and the std
  y_lower, y_upper  the interval
  y_failure         the chance that the run fails, if the model has one
  extrapolation     True where the row lies beyond what the runs support

examples:
  skdgp predict m.skops new.csv --out predictions.csv
  skdgp predict m.skops new.xlsx --coverage 0.99 > predictions.csv"""

EXPORT_EXAMPLES = """\
examples:
  skdgp export m.skops m.onnx
  skdgp export m.skops quick.onnx --distill"""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(formatter_class=argparse.RawDescriptionHelpFormatter, **options)

    def print_help(self, file: object = None) -> None:
        show(self.format_help().rstrip())  # argparse would hide a failure to write

    def error(self, message: str) -> NoReturn:
        if re.match("unrecognized arguments: [^-]", message):
            message += ". Join names with commas, and put quotes around patterns and spaces"
        raise UsageError(f"{message}. See {self.prog} --help")


def number(text: str) -> float:
    """NaN for what is none, which then fails any comparison."""
    try:
        return float(text)
    except ValueError:
        return math.nan


def _bounds(text: str) -> tuple[str, tuple[float | None, float | None]]:
    name, _, pair = text.rpartition("=")
    if len(ends := re.split(":" if ":" in pair else ",", pair)) == 2:
        low, high = number(ends[0] or "-inf"), number(ends[1] or "inf")
        if low < high:
            return name, (None if math.isinf(low) else low, None if math.isinf(high) else high)
    raise argparse.ArgumentTypeError(
        f"expected LOW:HIGH with LOW below HIGH, such as 0:1, 0: or stress=0:500, got {text!r}"
    )


def _period(text: str) -> tuple[str, float]:
    name, _, period = text.rpartition("=")
    if not (name and 0 < number(period) < math.inf):
        raise argparse.ArgumentTypeError(f"expected a period such as angle=360, got {text!r}")
    return name, number(period)


def _seed(text: str) -> int:
    if not (text.isdecimal() and int(text) < 2**32):
        raise argparse.ArgumentTypeError(
            f"expected a whole number from 0 to 2^32 - 1, got {text!r}"
        )
    return int(text)


def _coverage(text: str) -> float:
    if not 0 < number(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a share such as 0.95, got {text!r}")
    return number(text)


def _add_seed(parser: argparse.ArgumentParser) -> None:
    words = "the same seed gives the same model (default: 0)"
    parser.add_argument("--seed", type=_seed, default=0, metavar="N", help=words)


def _add_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("where the file leaves a doubt").add_argument
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: '.' or ','")
    add("--date-order", choices=["dmy", "mdy", "ymd"], help="how to read 01/02/2024")
    add("--sheet", metavar="NAME", help="the workbook's sheet (default: the first table)")
    add("--encoding", metavar="NAME", help="if it is not Unicode or Windows-1252")


def _add_fit(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("runs", help="a row for each run: CSV, TSV, spaced columns, gzip or xlsx")
    parser.add_argument("--model", metavar="FILE", help="save the model here, as .skops")
    scores = parser.add_mutually_exclusive_group()
    scores.add_argument("--report", metavar="FILE", help="write a report here, as one HTML page")
    words = "skip the cross-validation, which takes most of the time"
    scores.add_argument("--no-scores", action="store_true", help=words)
    _add_seed(parser)
    columns = parser.add_argument_group("columns")
    for flag, words in {
        "--target": "the outputs (default: the last column). A pattern makes them one field",
        "--ignore": "columns that are not inputs",
        "--inputs": "the only inputs (default: all other columns, but for identifiers)",
        "--categorical": "inputs whose numbers are only labels. Text is categorical anyway",
    }.items():
        columns.add_argument(flag, action="append", default=[], metavar="NAMES", help=words)
    known = parser.add_argument_group("what you know")
    flags: list[tuple[str, Any, str, str]] = [
        ("--bounds", _bounds, "[TARGET=]LOW:HIGH", "which the output cannot pass; 0: has no top"),
        ("--period", _period, "INPUT=PERIOD", "such as angle=360; for dates, in days"),
        ("--noise-std", str, "[TARGET=]STD", "each run's known noise: a column or a number"),
        ("--noise-variance", str, "[TARGET=]VARIANCE", "the same, as a variance"),
    ]
    for flag, kind, form, words in flags:
        known.add_argument(flag, type=kind, action="append", default=[], metavar=form, help=words)
    words = "take every output as true, even one such as -999"
    known.add_argument("--keep-outliers", action="store_true", help=words)
    _add_reading(parser)


def _add_predict(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", help="a model that skdgp fit has saved")
    add("rows", help="a table that has the model's inputs, by name and in any order")
    add("--out", metavar="FILE", help="a .csv, .tsv or .csv.gz (default: standard output)")
    words = "the probability inside the interval (default: 0.95)"
    add("--coverage", type=_coverage, default=0.95, metavar="P", help=words)
    _add_reading(parser)


def _add_export(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", help="a model that skdgp fit has saved")
    parser.add_argument("onnx", help="the file to write")
    words = "export a small network that has learnt the model's predictions, and is far quicker"
    parser.add_argument("--distill", action="store_true", help=words)
    _add_seed(parser)


def _parser() -> argparse.ArgumentParser:
    about = "Emulate a simulator from a table of its runs."
    parser = _Parser(prog="skdgp", description=about, epilog=EXAMPLES)
    parser.add_argument("--version", action="version", version=f"skdgp {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, title="commands")
    for name, add, about, examples in [
        ("fit", _add_fit, "Fit a model to the runs, and say how far to trust it.", FIT_EXAMPLES),
        ("predict", _add_predict, "Predict the outputs for new rows.", PREDICT_EXAMPLES),
        ("export", _add_export, "Write a model as ONNX, for other languages.", EXPORT_EXAMPLES),
    ]:
        add(commands.add_parser(name, help=about, description=about, epilog=examples))
    return parser


def parsed(argv: Sequence[str]) -> argparse.Namespace | None:
    """None if only the help or the version was asked for."""
    words: list[str] = []
    for word in argv:  # argparse would take -1:1 for a flag
        if words[-1:] == ["--bounds"] and re.match(r"-[\d.i]", word):
            words[-1] += f"={word}"
        else:
            words.append(word)
    if not words:
        raise UsageError("give a command: fit, predict or export. See skdgp --help")
    try:
        return _parser().parse_args(words)
    except SystemExit:
        return None
