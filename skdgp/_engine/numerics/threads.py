"""Keeping two thread pools from fighting over the same cores."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_users = 0
_limit = ExitStack()


@cache
def _openblas() -> ThreadpoolController:
    return ThreadpoolController().select(internal_api="openblas").select(threading_layer="pthreads")


@contextmanager
def quiet_blas() -> Iterator[None]:
    """Hold NumPy's and SciPy's BLAS at one thread until the last concurrent fit ends.

    After each call its workers spin for a while, on the cores that torch's workers need.
    """
    global _users
    with _lock:
        if not _users:
            _limit.enter_context(_openblas().limit(limits=1))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()
