"""Predicting many rows in pieces, which ``n_jobs`` shares out."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from itertools import chain
from typing import Any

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
    pieces = (take(slice(start, start + size)) for start in range(0, n_rows, size))
    with notices.each_once(), safe_after_fork():
        if (count := jobs.usable(n_jobs)) > 1:
            predict(take(slice(0, 2)))  # or each worker would compute the model's factors again
        found = iter(jobs.streamed((partial(predict, rows) for rows in pieces), count))
        several = isinstance(first := next(found), list)
        blocks = (own if several else [own] for own in chain([first], found))
        results = prediction.gathered(blocks, n_rows)
    return results if several else results[0]


def shared(n_jobs: int | None, predict: Callable[[Any], Any], X: Any) -> Any:
    """A target's ``predict(X)``. Pieces are whole blocks, so that rows round as ever."""
    block = prediction.BLOCK_ROWS
    if len(X) <= block or (count := jobs.usable(n_jobs)) == 1:
        return predict(X)
    size = block * min(math.ceil(len(X) / (block * jobs.ROUND * count)), MOST_BLOCKS)
    return in_pieces(predict, X.__getitem__, len(X), size, n_jobs)
