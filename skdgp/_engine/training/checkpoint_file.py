"""A file of arrays that is either whole or known not to be, whoever else writes beside it."""

from __future__ import annotations

import glob
import hashlib
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

Arrays = dict[str, np.ndarray]

FORMAT = 2
TOKEN_BYTES = 8


def _seal(arrays: Arrays) -> str:
    """The archive checks each array, but would not miss a lost one."""
    digest = hashlib.sha256(f"skdgp {FORMAT}".encode())
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype.str} {array.shape}".encode() + array.tobytes())
    return digest.hexdigest()


def read(path: Path) -> Arrays | None:
    """What was written, or None if anything else is there."""
    with suppress(Exception):  # damage comes out of zipfile and NumPy as a dozen kinds of error
        if path.is_file():
            with path.open("rb") as file, np.lib.npyio.NpzFile(file) as archive:
                seal = str(archive["seal"])
                arrays = {name: archive[name] for name in archive if name != "seal"}
            if seal == _seal(arrays):
                return arrays
    return None


@contextmanager
def _drafted(path: Path, arrays: Arrays) -> Iterator[Path]:
    """The arrays on disk, under a name that no other writer has."""
    draft = path.with_name(f"{path.name}.{secrets.token_hex(TOKEN_BYTES)}.partial")
    try:
        with draft.open("xb") as file:
            np.savez(file, seal=_seal(arrays), **arrays)  # type: ignore[arg-type]
            file.flush()
            os.fsync(file.fileno())
        yield draft
    finally:
        draft.unlink(missing_ok=True)


def create(path: Path, arrays: Arrays) -> None:
    """Write the file unless there is one. Of several fits that try at once, one succeeds."""
    while not os.path.lexists(path):
        with _drafted(path, arrays) as draft, suppress(FileNotFoundError):  # swept: try again
            try:
                os.link(draft, path)
            except OSError:  # the name is taken, or the file system has no hard links
                if not os.path.lexists(path):
                    draft.rename(path)


def replace(path: Path, arrays: Arrays) -> None:
    while True:
        with _drafted(path, arrays) as draft, suppress(FileNotFoundError):  # swept: try again
            with suppress(OSError):
                shutil.copymode(path, draft)
            draft.replace(path)
            return


def sweep(path: Path) -> None:
    """Remove the drafts of writers that were killed. One that lives makes another."""
    token = "[0-9a-f]" * 2 * TOKEN_BYTES
    for draft in path.parent.glob(f"{glob.escape(path.name)}.{token}.partial"):
        with suppress(OSError):
            draft.unlink()
