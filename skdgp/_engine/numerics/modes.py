"""Keeping the caller's torch modes out of the engine."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from skdgp._engine.numerics.threads import safe_after_fork


@contextmanager
def engine_mode() -> Iterator[None]:
    """No graphs unless asked for, and ordinary tensors, whatever mode the calling thread is in."""
    with (
        # A default device is a function mode. Nesting torch.device("cpu") would slow every call.
        torch._C.DisableTorchFunction(),
        torch.inference_mode(False),
        torch.no_grad(),
        torch._C._DisableAutocast(),  # for every kind of device
        safe_after_fork(),
    ):
        yield
