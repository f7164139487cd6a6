"""Refitting a model without some runs, and predicting those."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple
from warnings import catch_warnings, simplefilter

import numpy as np
from numpy import ndarray
from scipy.special import ndtri
from sklearn.base import clone
from sklearn.utils import _safe_indexing

from skdgp._report.policy import COVERAGE, LEVELS


class HeldOut(NamedTuple):
    """Predictions by models that never saw these runs. All but the first two are (runs, outputs).

    The std, the intervals and the noise include any known noise.
    """

    rows: ndarray  # in the table
    setting: ndarray  # a number that replicates share
    mean: ndarray
    std: ndarray
    lower: ndarray  # at ``COVERAGE``
    upper: ndarray
    misses: ndarray  # how many of the nested intervals at ``LEVELS`` miss the run
    noise: ndarray  # its std
    known_noise: ndarray  # likewise
    failure: ndarray  # the chance of it

    @classmethod
    def joined(cls, folds: Sequence[HeldOut], n_outputs: int) -> HeldOut:
        if not folds:
            return cls(*[np.zeros(0, dtype=int)] * 2, *[np.zeros((0, n_outputs))] * 8)
        order = np.argsort(np.concatenate([own.rows for own in folds]))
        return cls(*(np.concatenate(own)[order] for own in zip(*folds, strict=True)))


@contextmanager
def recorded_warnings() -> Iterator[list[Any]]:
    with catch_warnings(record=True) as caught:
        simplefilter("always")
        yield caught


def refitted(
    model: Any, X: Any, y: Any, params: Mapping[str, Any], rows: ndarray, seed: int
) -> Any:
    """A clone, fitted to these rows. It takes the seed only if the model has none."""
    own = clone(model).set_params(verbose=0)
    if own.random_state is None:
        own.set_params(random_state=seed)
    split = {
        name: _safe_indexing(value, rows) if np.shape(value)[:1] == (len(X),) else value
        for name, value in params.items()
    }
    return own.fit(X.iloc[rows], y.iloc[rows], **split)


def predicted(
    model: Any, X: Any, Y: ndarray, known_noise: ndarray, rows: ndarray, setting: ndarray
) -> HeldOut:
    """An interval's half-width h grows to √(h² + z²σ²) for known noise σ: exact if it is normal."""
    X, Y, known = X.iloc[rows], Y[rows], known_noise[rows]

    def columns(arrays: Any) -> list[ndarray]:
        return [np.reshape(own, (len(rows), -1)) for own in arrays]

    mean, std = columns(model.predict(X, return_std=True))
    free = columns(model.predict(X, return_std=True, include_noise=False))[1]
    noise = np.sqrt(np.maximum(std - free, 0)) * np.sqrt(std + free)
    misses = np.zeros(Y.shape, dtype=np.int8)
    for level in LEVELS:
        lower, upper = columns(model.predict_interval(X, level))
        half = (upper - lower) / 2
        more = np.hypot(half, ndtri((1 + level) / 2) * known) - half
        lower, upper = lower - more, upper + more
        misses += (lower > Y) | (upper < Y)
        if level == COVERAGE:
            ends = lower, upper
    chance = model.predict_failure(X) if hasattr(model, "predict_failure") else np.zeros(len(rows))
    failure = np.broadcast_to(columns([chance])[0], Y.shape)
    std, noise = np.hypot(std, known), np.hypot(noise, known)
    return HeldOut(rows, setting, mean, std, *ends, misses, noise, known, failure)
