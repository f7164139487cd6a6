"""Predicting many rows in pieces, which ``n_jobs`` shares out."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from skdgp._engine.backend import notices
from skdgp._engine.backend.threads import safe_after_fork
from skdgp._engine.posteriors import prediction
from skdgp._engine.training import jobs

MOST_BLOCKS = 8  # in a piece. Another process gets the whole model with each


def in_pieces(
    predict: Callable[[Any], Any],
    take: Callable[[slice], Any],
    n_rows: int,
    size: int,
    n_jobs: int | None,
) -> Any:
    """What ``predict`` gives for all rows: an array along them, or a list of such arrays."""
    pieces = [slice(start, start + size) for start in range(0, n_rows, size)]
    results: list[np.ndarray] = []
    with notices.each_once(), safe_after_fork():
        if (count := jobs.usable(n_jobs)) > 1:
            predict(take(slice(0, 2)))  # or each worker would compute the model's factors again
        found = jobs.streamed((partial(predict, take(rows)) for rows in pieces), count)
        for rows, own in zip(pieces, found, strict=True):
            parts = own if isinstance(own, list) else [own]
            results = results or [np.empty((n_rows, *part.shape[1:])) for part in parts]
            for result, part in zip(results, parts, strict=True):
                result[rows] = part
    return results if isinstance(own, list) else results[0]


def _with(method: Callable[..., Any], args: tuple[Any, ...], X: Any) -> Any:
    return method(X, *args)


def shared(n_jobs: int | None, method: Callable[..., Any], X: Any, *args: Any) -> Any:
    """A target's ``method(X, *args)``. Pieces are whole blocks, so that rows round as ever."""
    block = prediction.BLOCK_ROWS
    if len(X) <= block or (count := jobs.usable(n_jobs)) == 1:
        return method(X, *args)
    size = block * min(math.ceil(len(X) / (block * jobs.ROUND * count)), MOST_BLOCKS)
    return in_pieces(partial(_with, method, args), X.__getitem__, len(X), size, n_jobs)
