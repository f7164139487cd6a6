"""Who called the present function."""

from __future__ import annotations

import inspect
from collections.abc import Iterator


def callers() -> Iterator[tuple[str, str]]:
    """The module and name of each function on this thread's stack, the innermost first."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        yield str(frame.f_globals.get("__name__")), frame.f_code.co_name
