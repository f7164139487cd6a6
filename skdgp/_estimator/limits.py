"""Refusing, before any work is done, what cannot fit in memory."""

from __future__ import annotations

import contextlib
import ctypes
import os
from pathlib import Path

GIB = 2**30
ASSUMED_MEMORY = 16 * GIB  # where the system does not say
CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
MATRICES_TO_FIT = 16  # n × n float64 arrays alive at once
MATRICES_TO_PREDICT = 8


class _MemoryStatus(ctypes.Structure):
    """Windows's MEMORYSTATUSEX."""

    _fields_ = (
        ("length", ctypes.c_uint32),
        ("load", ctypes.c_uint32),
        ("total_physical", ctypes.c_uint64),
        ("others", ctypes.c_uint64 * 6),
    )


def total_memory() -> int:
    """Bytes in this machine, or in this container if that is less."""
    sizes = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    if windows := getattr(ctypes, "windll", None):
        status = _MemoryStatus(length=ctypes.sizeof(_MemoryStatus))
        if windows.kernel32.GlobalMemoryStatusEx(ctypes.byref(status)):
            sizes.append(status.total_physical)
    for path in CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            sizes.append(int(Path(path).read_text()))
    return min(sizes, default=ASSUMED_MEMORY)


def fits(n_numbers: int) -> bool:
    return 8 * n_numbers <= GIB // 4 or 8 * n_numbers <= total_memory()


class TooLargeError(MemoryError, ValueError):
    """A request for more memory than there is. Either of its bases catches it."""


def require_memory(n_numbers: int, request: str, alternative: str) -> None:
    if not fits(n_numbers):
        raise TooLargeError(
            f"{request} needs about {8 * n_numbers / GIB:,.0f} GiB of memory, and this machine "
            f"has {total_memory() / GIB:.0f} GiB. {alternative}"
        )


def require_joint(n_rows: int, request: str, copies: int = 1, n_samples: int = 0) -> None:
    require_memory(
        (MATRICES_TO_PREDICT + copies - 1) * n_rows**2 + 3 * n_rows * n_samples,
        f"{request} on {n_rows:,} rows",
        "Use return_std=True or predict_interval, which work row by row, or ask for less.",
    )
