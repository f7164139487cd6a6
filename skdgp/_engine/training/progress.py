"""One line on standard error that shows how far a whole fit has come.

A fit is a tree of stages. Each claims a share of what is left of the stage around it, so stages
that turn out to be needless only make the fit end early, and the time shown is an upper estimate.
"""

from __future__ import annotations

import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

WIDTH = 20
INTERVAL = 0.2  # seconds between lines, unless the stage has changed
LEAST_DONE = 0.02  # share of the fit, before its pace says anything


def _clock(seconds: float) -> str:
    return "{}:{:02d}".format(*divmod(round(seconds), 60))


class _Display:
    def __init__(self) -> None:
        self.began, self.due, self.done, self.length = time.monotonic(), 0.0, 0.0, 0
        self.stages = [("", 0.0, 1.0)]  # each with its beginning and end, as shares of the fit

    def write(self, text: str, end: str = "") -> None:
        print("\r" + text.ljust(self.length), end=end, file=sys.stderr, flush=True)
        self.length = 0 if end else len(text)

    def _line(self, *fields: str) -> str:
        bar = ("#" * int(WIDTH * self.done)).ljust(WIDTH, ".")
        return "  ".join(filter(None, [f"[{bar}] {self.done:4.0%}", *fields]))

    def show(self, remark: str = "") -> None:
        now, left = time.monotonic(), ""
        if self.done >= LEAST_DONE:
            left = f"up to {_clock((now - self.began) * (1 / self.done - 1))} left"
        where = ": ".join(label for label, _, _ in self.stages if label)
        self.write(self._line(left, where, remark)[: shutil.get_terminal_size((160, 0))[0] - 1])
        self.due = now + INTERVAL

    def close(self, word: str) -> None:
        self.write(self._line(f"{word} {_clock(time.monotonic() - self.began)}"), "\n")


_display: ContextVar[_Display | None] = ContextVar("display", default=None)


@contextmanager
def shown(wanted: bool) -> Iterator[None]:
    """The display of one fit. Without one, the functions below do nothing."""
    display, word = _Display() if wanted else None, "stopped after"
    token = _display.set(display)
    try:
        yield
        if display:
            display.done, word = 1.0, "done in"
    finally:
        _display.reset(token)
        if display:
            display.close(word)


@contextmanager
def stage(label: str, share: float = 1.0) -> Iterator[None]:
    """Work that takes about this share of what is left of the present stage."""
    if (display := _display.get()) is None:
        yield
        return
    end = display.done + share * (display.stages[-1][2] - display.done)
    display.stages.append((label, display.done, end))
    if label:
        display.show()
    try:
        yield
        display.done = end
    finally:
        display.stages.pop()


def reached(share: float, remark: str = "") -> None:
    """This share of the present stage is done."""
    if display := _display.get():
        _, start, end = display.stages[-1]
        display.done = max(display.done, start + min(share, 1.0) * (end - start))
        if share == 1 or time.monotonic() >= display.due:
            display.show(remark)


def is_shown() -> bool:
    return _display.get() is not None


def say(text: str) -> None:
    """A line that stays, above the display."""
    if display := _display.get():
        display.write(text, "\n")
        display.show()
