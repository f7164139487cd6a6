"""Files that appear whole or not at all: each is drafted beside its place, and then renamed."""

from __future__ import annotations

import glob
import os
import secrets
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

Writer = Callable[[BinaryIO], object]

TOKEN_BYTES = 8
STEM_BYTES = 200  # which leaves room for the rest of a draft's name, within the usual 255


def _stem(path: Path) -> str:
    return os.fsencode(path.name)[:STEM_BYTES].decode(errors="ignore")


@contextmanager
def drafted(path: Path, write: Writer) -> Iterator[Path]:
    """What is written, on disk, under a name that no other writer has."""
    draft = path.with_name(f"{_stem(path)}.{secrets.token_hex(TOKEN_BYTES)}.partial")
    try:
        with draft.open("xb") as file:
            with suppress(OSError):
                shutil.copymode(path, draft)
            write(file)
            file.flush()
            os.fsync(file.fileno())
        yield draft
    finally:
        draft.unlink(missing_ok=True)


def create(path: Path, write: Writer) -> None:
    """Write the file unless there is one. Of several writers that try at once, one succeeds."""
    while not os.path.lexists(path):
        with drafted(path, write) as draft, suppress(FileNotFoundError):  # swept: try again
            try:
                os.link(draft, path)
            except OSError:  # the name is taken, or the file system has no hard links
                if not os.path.lexists(path):
                    draft.rename(path)


def is_stream(path: Path) -> bool:
    """Whether it is a device or a pipe, which must not be renamed over."""
    return path.is_char_device() or path.is_fifo()


def replace(path: Path, write: Writer) -> None:
    """An earlier file outlives any failure. Its permissions stay, as does a symbolic link to it."""
    if is_stream(path):
        with path.open("wb") as file:
            write(file)
        return
    path = path.resolve()
    while True:
        with drafted(path, write) as draft, suppress(FileNotFoundError):  # swept: try again
            draft.replace(path)
            return


def sweep(path: Path) -> None:
    """Remove the drafts of writers that were killed. One that lives makes another."""
    token = "[0-9a-f]" * 2 * TOKEN_BYTES
    for draft in path.parent.glob(f"{glob.escape(_stem(path))}.{token}.partial"):
        with suppress(OSError):
            draft.unlink()
