"""A file of arrays that is either whole or known not to be, whoever else writes beside it."""

from __future__ import annotations

import hashlib
from contextlib import suppress
from pathlib import Path

import numpy as np

from skdgp._engine.backend import drafts

Arrays = dict[str, np.ndarray]

FORMAT = 2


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


def _writer(arrays: Arrays) -> drafts.Writer:
    return lambda file: np.savez(file, seal=_seal(arrays), **arrays)  # type: ignore[arg-type]


def create(path: Path, arrays: Arrays) -> None:
    drafts.create(path, _writer(arrays))


def replace(path: Path, arrays: Arrays) -> None:
    drafts.replace(path, _writer(arrays))
