"""Samples of a posterior on the unit cube, by the importance nested sampling of nautilus."""

from __future__ import annotations

import math
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from skdgp._engine.training import progress
from skdgp._questions.mixture import resampled

LIVE_POINTS = 300
NEW_POINTS = 4 * LIVE_POINTS  # between two bounds, which are dear to make
FEW_INPUTS = 4  # up to which it pays to cover a curved ridge with many small ellipsoids
BATCH = 250
LIVE_SHARE = 0.05  # of the evidence, below which exploring stops
NETWORK = {"hidden_layer_sizes": (64, 32), "n_iter_no_change": 5, "tol": 1e-5}


class Sampled(NamedTuple):
    points: ndarray  # (n_samples, d), with equal weights
    log_evidence: float
    n_effective: float
    n_calls: int
    converged: bool


def sampler_class() -> Any:
    try:
        from nautilus import Sampler
    except ImportError as error:
        raise ImportError(
            "infer_inputs needs the sampler nautilus: run `pip install nautilus-sampler`, or "
            "install skdgp with its extra, `pip install 'skdgp[inverse]'`."
        ) from error
    return Sampler


class _Interrupt(BaseException):
    """Carries a KeyboardInterrupt past scikit-learn's MLPRegressor, which would swallow it."""


@contextmanager
def _interruptible() -> Iterator[None]:
    """Let Ctrl-C end the sampler, also while it trains a network."""
    handler = signal.getsignal(signal.SIGINT)
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return

    def disguised(*arguments: Any) -> None:
        try:
            handler(*arguments)
        except KeyboardInterrupt as interrupt:
            raise _Interrupt(interrupt) from None

    try:
        signal.signal(signal.SIGINT, disguised)
        yield
    except _Interrupt as carrier:
        raise carrier.args[0] from None
    finally:
        signal.signal(signal.SIGINT, handler)


def _range(best: ndarray) -> float:
    """Of the live log likelihoods, as a logarithm. It falls steadily to 0 as they close in."""
    return math.log1p(float(best[-1] - best[0]))


@_interruptible()
def sample(
    log_density: Callable[[ndarray], ndarray], d: int, sizes: tuple[int, int, int], seed: int
) -> Sampled:
    """``sizes`` are the samples, the least effective sample size, and the most rows to try."""
    best, (count, wanted, most) = np.zeros(0), sizes

    def recorded(cube: ndarray) -> ndarray:
        nonlocal best
        values = log_density(cube[:, :d])
        best = np.sort(np.append(best, values))[-LIVE_POINTS:]
        return values

    sampler = sampler_class()(
        np.copy,
        recorded,
        max(d, 2),  # the least that it takes
        n_live=LIVE_POINTS,
        n_update=NEW_POINTS,
        n_like_new_bound=4 * NEW_POINTS,
        n_batch=BATCH,
        split_threshold=5 if d <= FEW_INPUTS else 100,
        n_networks=1,
        neural_network_kwargs=NETWORK,
        vectorized=True,
        seed=seed,
    )

    def advance() -> bool:
        options = {"f_live": LIVE_SHARE, "n_eff": wanted, "discard_exploration": True}
        return bool(sampler.run(n_like_max=sampler.n_like + 2 * BATCH, **options))

    with progress.stage("nested sampling", 0.7):
        done, start = advance(), _range(best)
        while not sampler.explored and sampler.n_like < most:
            done = advance()
            progress.reached(0.95 * (1 - _range(best) / (start or 1.0)))
    with progress.stage("sampling"):
        # Once exploring has ended its points are discarded, so every shell needs new ones.
        while sampler.explored and not done and (sampler.n_like < most or 0 in sampler.shell_n):
            done = advance()
            progress.reached(sampler.n_eff / wanted, f"{sampler.n_eff:,.0f} effective samples")
    cube, log_weights, _ = sampler.posterior()
    rows = resampled(log_weights, count, np.random.default_rng(seed))
    figures = float(sampler.log_z), float(sampler.n_eff), int(sampler.n_like), done
    return Sampled(cube[rows, :d], *figures)
