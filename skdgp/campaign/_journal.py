"""A campaign's runs in a text file: a line of JSON for its header, and one for each run."""

from __future__ import annotations

import gc
import json
import math
import os
import sys
import weakref
from codecs import BOM_UTF8
from contextlib import suppress
from io import FileIO
from pathlib import Path
from typing import Any

import numpy as np

from skdgp._engine.backend.notices import warn

FORMAT = 1
MARK = "skdgp campaign"
OPENING = json.dumps({"journal": MARK}).encode()[:-1]  # of every journal
LONGEST_HEADER = 2**20  # bytes that are read of a file that may be anything
BLANK = b" \t\r\n\0"  # a power cut may leave zeros where the last write was to go

_open_files: weakref.WeakSet[FileIO] = weakref.WeakSet()


def _close_in_child() -> None:
    """A forked worker shares the lock, and would keep it after the campaign was killed."""
    for file in list(_open_files):
        file.close()


if sys.platform == "win32":
    import msvcrt

    def _lock(file: FileIO) -> None:
        file.seek(2**31 - 2)  # a locked byte cannot be read, so it is one beyond the text
        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
else:
    import fcntl

    os.register_at_fork(after_in_child=_close_in_child)

    def _lock(file: FileIO) -> None:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _locked(file: FileIO) -> bool:
    """Whether no other campaign holds it, as far as its file system can tell."""
    try:
        _lock(file)
    except (BlockingIOError, PermissionError):
        return False
    except OSError as error:
        warn(f"{file.name} cannot be locked ({error}), so let only one campaign use it at a time.")
    return True


def plain(value: Any) -> Any:
    """As JSON holds it, with null for NaN and infinity."""
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, dict):
        return {key: plain(own) for key, own in value.items()}
    if isinstance(value, list | tuple):
        return [plain(own) for own in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _same(a: Any, b: Any) -> bool:
    """Up to rounding, as in the quantiles from another version of SciPy."""
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_same(a[key], b[key]) for key in a)
    if isinstance(a, list) and isinstance(b, list):
        return len(a) == len(b) and all(map(_same, a, b))
    return math.isclose(a, b) if isinstance(a, float) and isinstance(b, float) else bool(a == b)


def _is_journal(start: bytes) -> bool:
    """Even if it is torn within its header, or a tool such as jq has respelt that."""
    with suppress(AttributeError, IndexError, ValueError):
        return bool(json.loads(start.splitlines()[0].decode()).get("journal") == MARK)
    return OPENING.startswith(start[: len(OPENING)])


def _is_torn(line: bytes, error: ValueError) -> bool:
    """Whether the last line is only the start of one. An editor may have given it a newline."""
    if getattr(error, "msg", "") == "Extra data":  # after a whole entry, which must not be lost
        return False
    return not line.endswith((b"\n", b"\r")) or line.count(b"{") > line.count(b"}")


class Journal:
    """It is locked from ``hold`` to ``release``, or until the process ends."""

    def __init__(self, path: str | os.PathLike[str], header: dict[str, Any]) -> None:
        self.path = Path(path).expanduser().absolute()
        self.header = plain({"journal": MARK, "format": FORMAT} | header)
        self._file: FileIO | None = None
        self._end = 0  # of the last whole line, which may lack its newline
        self._size = 0  # of the file, as this campaign left it

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_file": None}

    def __del__(self) -> None:
        self.release()

    @property
    def is_held(self) -> bool:
        """And not deleted, replaced or changed by something else, such as an editor."""
        if self._file is None or self._file.closed:
            return False
        status = os.fstat(self._file.fileno())
        return status.st_nlink > 0 and status.st_size == self._size

    def hold(self) -> list[tuple[int, Any]]:
        """Lock it, and return the entries below its header with their line numbers."""
        self.release()
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self._file = file = FileIO(self.path, "a+")
        _open_files.add(file)
        try:
            # A campaign that was dropped may linger in a cycle of references.
            if not (_locked(file) or (gc.collect() >= 0 and _locked(file))):
                raise RuntimeError(
                    f"Another campaign is using the journal {self.path}. Let it end, or call its "
                    "close(). To look at its runs meanwhile, open a copy of the file."
                )
            entries = self._read(file)
            if not entries:
                self.append([self.header])
                return []
            self._check(entries[0][1])
            self.header = entries[0][1]
        except BaseException:
            self.release()
            raise
        return entries[1:]

    def release(self) -> None:
        if file := vars(self).get("_file"):
            file.close()

    def append(self, entries: list[dict[str, Any]]) -> None:
        """They are on disk when this returns. Only the torn end of a write is ever removed."""
        file = self._file
        assert file is not None
        lines = (json.dumps(plain(own), ensure_ascii=False) + "\n" for own in entries)
        text = "".join(lines).encode(errors="backslashreplace")
        try:
            if self._size > self._end:
                file.truncate(self._end)
            file.seek(max(self._end - 1, 0))
            rest = memoryview(b"\n" * (file.read(1) not in b"\n") + text)
            while rest:
                rest = rest[file.write(rest) :]
            os.fsync(file.fileno())
        except OSError as error:
            with suppress(OSError):
                file.truncate(self._end)
            raise OSError(
                error.errno,
                f"The journal {self.path} cannot be written ({error.strerror}). It keeps its "
                f"earlier runs, but lacks {text.decode().strip():.1000}",
            ) from None
        self._end = self._size = file.tell()

    def damaged(self, number: int, cause: str) -> ValueError:
        return ValueError(
            f"Line {number} of the journal {self.path} is damaged. {cause} Mend the line"
            + (" or delete it." if number > 1 else ".")
        )

    def _read(self, file: FileIO) -> list[tuple[int, Any]]:
        file.seek(0)
        if not _is_journal(file.read(LONGEST_HEADER).removeprefix(BOM_UTF8)):
            raise ValueError(
                f"{self.path} is not a campaign's journal, which is UTF-8 text that begins with "
                f"{OPENING.decode()}. Give another path."
            )
        file.seek(0)
        lines, entries = file.readall().removeprefix(BOM_UTF8).splitlines(keepends=True), []
        self._end = self._size = file.tell()
        written = [(number, line) for number, line in enumerate(lines, 1) if line.strip(BLANK)]
        for number, line in written:
            try:
                entries.append((number, json.loads(line.rstrip(BLANK).decode())))
            except ValueError as error:
                if number < written[-1][0] or not _is_torn(line, error):
                    raise self.damaged(number, "It is not JSON in UTF-8.") from None
                self._end -= sum(map(len, lines[number - 1 :]))
        if (last := lines[-1] if lines else b"").endswith(b"\0") and self._end == self._size:
            self._end -= len(last) - len(last.rstrip(b"\0"))
        return entries

    def _check(self, header: dict[str, Any]) -> None:
        if header.get("format") != FORMAT:
            raise ValueError(
                f"The journal {self.path} has format {header.get('format')!r}, and this version of "
                f"skdgp reads format {FORMAT}. Upgrade skdgp."
            )
        if not (all(isinstance(header.get(k), type(v)) for k, v in self.header.items())):
            raise self.damaged(1, "It lacks the space, the goal or the seed.")
        for part in ("space", "goal"):
            was, now = header[part], self.header[part]
            for key in (key for key in was | now if not _same(was.get(key), now.get(key))):
                raise ValueError(
                    f"The journal {self.path} is of another {part}: its {key!r} is "
                    f"{was.get(key, 'missing')!s:.200}, and this campaign's is "
                    f"{now.get(key, 'missing')!s:.200}. To go on from its runs, tell them to a "
                    "campaign with a new journal."
                )
