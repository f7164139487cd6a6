"""What can be refused before the long work: paths, and packages that are not installed."""

from __future__ import annotations

import errno
import os
import stat
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path

from skdgp._cli.terminal import UsageError
from skdgp._engine.backend import drafts

# The arguments that name files to read, and those that name files to write.
FILES = {
    "fit": (["runs"], ["model", "report"]),
    "predict": (["model", "rows"], ["out"]),
    "export": (["model"], ["onnx"]),
}
EXTRAS = {"cli": ["matplotlib", "openpyxl", "pandas", "skops"], "onnx": ["onnx", "onnxruntime"]}


def require_extras(args: Namespace) -> None:
    extras = ["cli", "onnx"] if args.command == "export" else ["cli"]
    if missing := [name for own in extras for name in EXTRAS[own] if not find_spec(name)]:
        raise ImportError(
            f"skdgp {args.command} needs {', '.join(missing)}. In your clone of skdgp, run: "
            f'pip install ".[{",".join(extras)}]"'
        )


@contextmanager
def writing(path: str) -> Iterator[None]:
    """An error names the file, and not its draft."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise OSError(f"cannot write {path}: {error.strerror or error}") from None


def save(path: str, write: drafts.Writer) -> None:
    with writing(path):
        drafts.replace(Path(path), write)


def _is_same(first: str, second: str) -> bool:
    with suppress(OSError):
        return os.path.samefile(first, second)
    return os.path.realpath(first) == os.path.realpath(second)


def _check_readable(path: str) -> None:
    if stat.S_ISDIR((found := os.stat(path)).st_mode):
        raise UsageError(f"{path} is a folder. Give the name of a file")
    if not os.access(path, os.R_OK):
        raise OSError(errno.EACCES, os.strerror(errno.EACCES), path)
    try:
        shown = os.fstat(sys.stdout.fileno())
    except (AttributeError, OSError, ValueError):  # it is no file
        return
    if stat.S_ISREG(found.st_mode) and os.path.samestat(found, shown):
        raise UsageError(f"the standard output is sent to {path}, which this command reads")


def _check_writable(path: str) -> None:
    if os.path.isdir(path) or path.endswith(("/", os.sep)):
        raise UsageError(f"{path} is a folder. Give the name of a file")
    with writing(path):
        with suppress(FileNotFoundError):
            os.stat(path)  # which refuses a name that is too long, and a loop of links
            if not os.access(path, os.W_OK):
                raise OSError("it is read-only")
        if not drafts.is_stream(Path(path)):
            if not (place := Path(path).resolve()).parent.is_dir():
                raise OSError(f"there is no folder {place.parent}")
            with drafts.drafted(place, lambda file: file.write(b"\n")):
                pass


def check_paths(args: Namespace) -> None:
    """It also expands ~, which a shell leaves after an equals sign."""
    inputs, outputs = (
        [n for n in own if getattr(args, n) is not None] for own in FILES[args.command]
    )
    for name in inputs + outputs:
        if not getattr(args, name):
            raise UsageError(f"the name of the {name} file is empty")
        setattr(args, name, os.path.expanduser(getattr(args, name)))
    taken = {getattr(args, name): "reads" for name in inputs}
    for path in taken:
        _check_readable(path)
    for path in (getattr(args, name) for name in outputs):
        for other, verb in taken.items():
            if _is_same(path, other) and not drafts.is_stream(Path(path)):
                raise UsageError(
                    f"{path} would replace {other}, which this command {verb}. Give another name"
                )
        _check_writable(path)
        taken[path] = "also writes"
