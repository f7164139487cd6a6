"""Finding out how much memory there is."""

import ctypes
import struct
from types import SimpleNamespace

import pytest

from skdgp._estimator import limits


@pytest.mark.parametrize(("answers", "expected"), [(True, 48), (False, 16)])
def test_windows_is_asked_for_its_physical_memory(monkeypatch, answers, expected):
    def status(pointer):
        """MEMORYSTATUSEX is two 32-bit numbers and seven of 64, and must state its own size."""
        if not answers or struct.unpack("I", ctypes.string_at(pointer, 4)) != (64,):
            return 0
        sizes = [n * limits.GIB for n in (48, 20, 60, 30, 999, 900, 0)]
        ctypes.memmove(pointer, struct.pack("2I7Q", 64, 58, *sizes), 64)
        return 1

    windows = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=status))
    monkeypatch.setattr(ctypes, "windll", windows, raising=False)
    monkeypatch.delattr("os.sysconf", raising=False)
    monkeypatch.setattr(limits, "CONTAINER_LIMITS", ())
    assert limits.total_memory() == expected * limits.GIB
