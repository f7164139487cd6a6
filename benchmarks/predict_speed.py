"""Rows predicted in a second, and the wait for a single row.

    python benchmarks/predict_speed.py [inducing] [local] [latency]

Models take turns, and times are medians. The first two parts fit the shipped black-hole runs
briefly, and print each model's held-out NSE to show how far it got.

inducing
    With std and without, beside GPyTorch's deep GP; all have 100 inducing points. The integration
    error is the root mean square error of the mean or of the std, whichever is larger, as a share
    of the std. Ours is measured against the same model with 512 nodes. GPyTorch's is the difference
    of two independent predictions over √2. It is timed at its default number of draws, and at the
    number that should match our error, given that its own falls as one over their square root.
local
    With std and without.
latency
    One row from a default fit of 100 rows, beside scikit-learn's GP.
"""

from __future__ import annotations

import copy
import math
from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np
from gpytorch_deep_gp import BLOCK_ROWS, DEFAULT_DRAWS, GPyTorchDeepGP
from harness import N_INPUTS, CommandLine, Timer, interleaved, nse, paper_model, rms, timer
from peers import StationaryGP
from problems import ANALYTIC, Split, black_holes

from skdgp import DeepGPRegressor
from skdgp._engine.backend.modes import engine_mode
from skdgp._engine.layers.quadrature import Quadrature
from skdgp._engine.posteriors.model_error import WithModelError

REFERENCE_NODES = 512
PROBE_ROWS = 300  # on which integration errors are measured
PEER_BATCH_SIZE = 256
TEST_SHARE = 0.2


def _with_nodes(model: DeepGPRegressor, count: int) -> DeepGPRegressor:
    (target,), twin = model._targets, copy.copy(model)
    old = target.posterior.inner
    with engine_mode():
        arrays = old.arrays | {"nodes": Quadrature.nodes_for(old.network, count)}
        finer = type(old)(old.arch, arrays, old.terms).inflated(old.inflation)
        whole = WithModelError(finer, target.posterior.mapping, target.posterior.error)
        twin._targets = [replace(target, posterior=whole)]
    return twin


def _error(moments: tuple[np.ndarray, ...], reference: tuple[np.ndarray, ...]) -> float:
    return max(rms((a - b) / reference[1]) for a, b in zip(moments, reference, strict=True))


def _peer_error(peer: GPyTorchDeepGP, X: np.ndarray, draws: int) -> float:
    return _error(peer.predict(X, True, draws), peer.predict(X, True, draws)) / math.sqrt(2)


def _row_timer(model: Any, data: Split, n_rows: int, **options: Any) -> Timer:
    """Seconds for each row, when ``n_rows`` are asked for at once."""
    measure = timer(model.predict, np.resize(data.X_test, (n_rows, N_INPUTS)), **options)
    return lambda: measure() / n_rows


def _our_timers(args: Namespace, model: DeepGPRegressor, data: Split) -> dict[str, Timer]:
    """Fit the model, and time it with std and without."""
    model.fit(data.X, data.y)
    print(f"skdgp: NSE {nse(model, data.X_test, data.y_test):.1f}")
    return {
        "skdgp, with std": _row_timer(model, data, args.rows, return_std=True),
        "skdgp, the mean alone": _row_timer(model, data, args.rows),
    }


def _report(timers: dict[str, Timer], rounds: int) -> None:
    times = interleaved(timers, rounds)
    first = next(iter(times.values()))
    for name, taken in times.items():
        print(f"{name:46}{1 / taken:9,.0f} rows/s  {taken / first:7.2f} times the first's time")


def inducing(args: Namespace) -> None:
    data, model = black_holes(TEST_SHARE), paper_model(max_iter=args.steps)
    timers, probe = _our_timers(args, model, data), data.X_test[:PROBE_ROWS]
    reference = _with_nodes(model, REFERENCE_NODES).predict(probe, True)
    ours = _error(model.predict(probe, True), reference)
    print(f"skdgp: integration error {ours:.4f}")
    for width in args.widths:
        peer = GPyTorchDeepGP(data.X, data.y, width, PEER_BATCH_SIZE)
        for _ in range(args.steps):
            peer.step()
        print(f"{peer.name}: NSE {nse(peer, data.X_test, data.y_test):.1f}")
        errors = {DEFAULT_DRAWS: _peer_error(peer, probe, DEFAULT_DRAWS)}
        matching = math.ceil(DEFAULT_DRAWS * (errors[DEFAULT_DRAWS] / ours) ** 2)
        if matching > args.max_draws:
            print(f"{peer.name}: matching our error would take about {matching:,} draws")
            matching = args.max_draws
        errors[matching] = _peer_error(peer, probe, matching)
        for draws, error in errors.items():
            name = f"{peer.name}, {draws} draws, error {error:.4f}"
            timers[name] = _row_timer(peer, data, BLOCK_ROWS, return_std=True, draws=draws)
    _report(timers, args.rounds)


def local(args: Namespace) -> None:
    model = DeepGPRegressor(conditioning="local", max_iter=args.steps, tol=None, random_state=0)
    _report(_our_timers(args, model, black_holes(TEST_SHARE)), args.rounds)


def latency(args: Namespace) -> None:
    X, y, X_test, _ = ANALYTIC["two_cliffs"].split(0)
    model, peer = DeepGPRegressor(random_state=0).fit(X, y), StationaryGP().fit(X, y)
    print(f"{len(X)} rows\n{model.structure_}")
    for name, return_std in [("with std", True), ("the mean alone", False)]:
        timers = {m: timer(m.predict, X_test[:1], return_std, calls=100) for m in (model, peer)}
        ours, theirs = (1000 * t for t in interleaved(timers, args.rounds).values())
        print(f"{name:15} {ours:.2f} ms, scikit-learn {theirs:.2f} ms, ratio {ours / theirs:.2f}")


if __name__ == "__main__":
    command = CommandLine(__doc__, inducing, local, latency)
    command.option("--steps", 300, "training steps for each model")
    command.option("--rows", 10_000, "rows in one of our timings")
    command.option("--widths", [1], "GPyTorch's hidden widths")
    command.option("--max-draws", 300, "the most draws at which GPyTorch is timed")
    command.option("--rounds", 3, "timings of each model")
    command.run()
