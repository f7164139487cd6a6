"""All that the user sees: results on standard output, and the rest on standard error."""

from __future__ import annotations

import io
import os
import re
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, suppress
from typing import Any, TextIO

FAILED, MISUSED, INTERRUPTED, PIPE_CLOSED = 1, 2, 130, 141  # the last two as a shell gives them
MOST_WARNINGS = 20
LOG_INTERVAL = 15.0  # seconds between lines of progress, where they cannot be redrawn

# The library's arguments, as its messages name them, and the flags that set them.
_FLAGS = {
    r"`categorical`": "--categorical",
    r"categorical_features": "--categorical",
    r"`decimal`": "--decimal",
    r"`date_order`": "--date-order",
    r"`sheet`": "--sheet",
    r"target_bounds": "--bounds",
    r"periodic_features": "--period",
    r"skdgp\.FieldRegressor is far quicker.*": "a pattern such as --target 'u_*' is far quicker.",
    r"skdgp\.diagnostics\.extrapolation tells how far": "skdgp predict flags whether",
    r"predict_failure": "skdgp predict",
    r"\. Fit it with conditioning=[^.]*": "",
    r"to_onnx\(distill\(model\), path\).*": "add --distill.",
    r"Drop it, or make it the frame's index": "Name it in --ignore",
    r"Pass an X that covers .*": "Use skdgp predict where that is too much.",
    r"(?<=['\"]) of X\b": "",
}


class UsageError(ValueError):
    """A mistake in the arguments themselves."""


class _Status(io.TextIOBase):
    """A line of progress, which is redrawn in a terminal, and now and then added to a log.

    It stands in for standard error, so it gets what the library writes under ``verbose=1``. Of
    that it keeps the bar, and drops the account of the search.
    """

    def __init__(self) -> None:
        self.stream, self.length = sys.stderr, 0
        self.due = time.monotonic() + LOG_INTERVAL

    def put(self, text: str) -> None:
        """With nowhere left to complain, the command's status must do."""
        if self.stream is not None:
            with suppress(OSError):
                print(text, end="", file=self.stream, flush=True)

    def draw(self, line: str) -> None:
        if self.stream is not None and self.stream.isatty():
            self.put(f"\r{line.ljust(self.length)}")
            self.length = len(line)
        elif time.monotonic() >= self.due:
            self.due = time.monotonic() + LOG_INTERVAL
            self.put(f"{line}\n")

    def erase(self) -> None:
        if self.length:
            self.put(f"\r{' ' * self.length}\r")
            self.length = 0

    def write(self, text: str) -> int:
        if text.startswith("\r["):
            self.draw(text.strip())
        return len(text)


def say(text: str) -> None:
    """One line, whatever the names in it hold."""
    line = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in " ".join(text.split()))
    status = sys.stderr if isinstance(sys.stderr, _Status) else _Status()
    status.erase()
    status.put(f"{line}\n")


def show(text: str) -> None:
    print(text, flush=True)


def _plain(message: object) -> str:
    text = str(message)
    for pattern, flag in _FLAGS.items():
        text = re.sub(pattern, flag, text)
    return text


@contextmanager
def progress(label: str = "") -> Iterator[Callable[..., None]]:
    """It shows the library's own bar, or else the counts that are given to the function."""
    status: Any = _Status()
    began = time.monotonic()

    def reached(done: int, total: int = 0) -> None:
        line = f"{label}: {done:,}" + f" of {total:,}" * (total > 0)
        if 0 < done < total:
            minutes, seconds = divmod(round((time.monotonic() - began) * (total / done - 1)), 60)
            line += f", about {minutes}:{seconds:02d} left"
        status.draw(line)

    try:
        with redirect_stderr(status):
            yield reached
    finally:
        status.erase()


@contextmanager
def _plain_warnings() -> Iterator[None]:
    said: set[str] = set()

    def warn(message: Warning | str, *_: Any, **__: Any) -> None:
        if (text := _plain(message)) not in said and len(said) <= MOST_WARNINGS:
            said.add(text)
            say(f"Warning: {text}" if len(said) <= MOST_WARNINGS else "More warnings are left out.")

    with warnings.catch_warnings():
        warnings.simplefilter("always")
        for for_developers in (DeprecationWarning, FutureWarning, ImportWarning, ResourceWarning):
            warnings.simplefilter("ignore", for_developers)
        warnings.showwarning = warn
        yield


@contextmanager
def _interrupted_by_kill() -> Iterator[None]:
    """So that a job that a scheduler ends leaves no draft behind."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def cause_of(error: BaseException) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, MemoryError):
        return _plain(error) or "there is not enough memory"
    if isinstance(error, ValueError | ImportError | OSError):
        return _plain(error)
    return f"{type(error).__name__}: {_plain(error)}"


def _drop_unwritten(stream: TextIO | None) -> None:
    """Or Python would fail on it again as it exits, with words and a status of its own."""
    if stream is not None:
        try:
            stream.flush()
        except OSError:
            with suppress(OSError), open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), stream.fileno())


def status_of(work: Callable[[], None]) -> int:
    """Whatever stops the work becomes one line."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with _plain_warnings(), _interrupted_by_kill():
            work()
        print(end="", flush=True)
        return 0
    except KeyboardInterrupt:
        say("skdgp: interrupted")
        return INTERRUPTED
    except BrokenPipeError:
        say("skdgp: stopped, because the pipe that it wrote to was closed")
        return PIPE_CLOSED
    except Exception as error:
        say(f"skdgp: error: {cause_of(error)}")
        return MISUSED if isinstance(error, UsageError) else FAILED
    finally:
        _drop_unwritten(sys.stdout)
        _drop_unwritten(sys.stderr)
