"""Keeping the caller's torch modes out of the engine."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import torch


@contextmanager
def engine_mode() -> Iterator[None]:
    """No graphs unless asked for, and ordinary tensors, whatever mode the calling thread is in."""
    with torch.inference_mode(False), torch.no_grad():
        yield
