"""Running an external program, so that it outlives neither its time nor its campaign."""

from __future__ import annotations

import os
import sys
import time
from concurrent.futures import CancelledError
from contextlib import ExitStack, suppress
from pathlib import Path
from subprocess import DEVNULL, PIPE, Popen, TimeoutExpired
from typing import Any

from skdgp.campaign import _guard
from skdgp.campaign._running import abandoned, setting_up

STDOUT, STDERR = "stdout.txt", "stderr.txt"
POLLING = 0.1  # seconds between looks at the clock and at the campaign
TAIL = 600  # bytes of a failed program's last words


def status_of(arguments: list[str], folder: Path, timeout: float | None) -> int | None:
    """Its exit status, or None if its time ran out."""
    with ExitStack() as stack:
        with setting_up():
            out, err = (stack.enter_context(open(folder / own, "wb")) for own in (STDOUT, STDERR))
            script = [sys.executable, "-I", "-S", _guard.__file__, str(folder)]
            guard = stack.enter_context(Popen(script, 0, stdin=PIPE, start_new_session=True))
            place: dict[str, Any] = {"cwd": folder, "env": os.environ | {"PWD": str(folder)}}
            program = Popen(
                arguments, stdin=DEVNULL, stdout=out, stderr=err, start_new_session=True, **place
            )
        try:
            assert guard.stdin is not None
            guard.stdin.write(b"%d" % program.pid)
            began = time.monotonic()
            while timeout is None or time.monotonic() - began < timeout:
                with suppress(TimeoutExpired):
                    return program.wait(min(POLLING, timeout or POLLING))
                if (event := abandoned.get()) and event.is_set():
                    raise CancelledError("The campaign has stopped.")
            return program.poll()
        finally:
            _guard.end(program.pid)
            guard.kill()
            program.wait()


def last_words(folder: Path) -> str:
    """The end of what it wrote to stderr, or else to stdout."""
    for name in (STDERR, STDOUT):
        with suppress(OSError), open(folder / name, "rb") as file:
            file.seek(max(file.seek(0, 2) - TAIL, 0))
            if text := file.read().decode(errors="replace").strip():
                return f"\nIts {name} ends: {text}"
    return ""
