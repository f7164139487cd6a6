"""Distilled models beside their teachers: the time to make one, its scores and its speed.

``functions``
    The default fit to the first design of each analytic problem.
``population``
    The default fit to 95% of the black-hole runs, which are the shipped ones unless ``--path``
    names a larger file. Then ``--rows`` rows go through its distilled form, a million at a time,
    in a new process whose peak memory is reported. Only ``predict`` is timed. Each batch is the
    runs with every column but the masses shuffled.

RMSE and CRPS are in units of y's std. Times are of the processor, so that they hold on a busy
machine, and speeds are medians of turns.
"""

from __future__ import annotations

import argparse
import pickle
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from harness import MIB, CommandLine, alone, interleaved, memory, rms
from problems import ANALYTIC, Split, black_holes

from skdgp import DeepGPRegressor
from skdgp.export import distill
from skdgp.metrics import crps

BATCH = 10**6


def _timed(work: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[Any, float]:
    start = time.process_time()
    return work(*args, **kwargs), time.process_time() - start


def _seconds_a_row(model: Any, X: np.ndarray) -> float:
    return _timed(model.predict, X, return_std=True)[1] / len(X)


def _compared(name: str, data: Split) -> Any:
    X, y, X_test, y_test = data
    teacher, fitting = _timed(DeepGPRegressor(random_state=0).fit, X, y)
    quick, distilling = _timed(distill, teacher, random_state=0)
    rows = np.resize(X_test, (10_000, X.shape[1]))
    paces = interleaved({m: partial(_seconds_a_row, m, rows) for m in (teacher, quick)}, 3)
    print(f"{name} ({len(X):,} × {X.shape[1]}): fidelity_ {quick.fidelity_:.4f}")
    for label, model, spent in ("teacher", teacher, fitting), ("distilled", quick, distilling):
        mean, std = model.predict(X_test, return_std=True)
        print(
            f"  {label:10}{spent:6.1f} s  RMSE {rms(mean - y_test) / y_test.std():.4f}  "
            f"CRPS {crps(y_test, mean, std) / y_test.std():.4f}  "
            f"coverage {np.mean(np.abs(mean - y_test) <= 1.96 * std):.1%}  "
            f"{1 / paces[model]:,.0f} rows a second"
        )
    return quick


def functions(args: argparse.Namespace) -> None:
    for name, problem in ANALYTIC.items():
        _compared(name, problem.split(0))


def _streamed(saved: bytes, runs: np.ndarray, n_rows: int) -> tuple[float, float, int]:
    """The seconds in ``predict``, the mean output, and the bytes added at the peak."""
    model, rng, before = pickle.loads(saved), np.random.default_rng(0), memory("VmRSS")
    X, spent, total = np.resize(runs, (BATCH, runs.shape[1])), 0.0, 0.0
    for batch in range(n_rows // BATCH):
        rng.shuffle(X[:, 2 + batch % (X.shape[1] - 2)])
        (mean, _), seconds = _timed(model.predict, X, return_std=True)
        spent, total = spent + seconds, total + mean.sum()
    return spent, total / n_rows, memory("VmHWM") - before


def population(args: argparse.Namespace) -> None:
    data = black_holes(0.05, args.path)
    quick = _compared("black_holes", data)
    spent, mean, added = alone(args, _streamed, pickle.dumps(quick), data[0], args.rows)
    print(
        f"{args.rows:,} rows in {spent:.0f} s and {added / MIB:.0f} MiB. Their mean is {mean:.2f}, "
        f"and the runs' {data[1].mean():.2f}. It saves in {len(pickle.dumps(quick)):,} bytes."
    )


if __name__ == "__main__":
    line = CommandLine(__doc__, functions, population, threads=1)
    line.add_argument("--path", type=Path, help="a CSV file of black-hole runs")
    line.option("--rows", 10 * BATCH, "rows to stream, in whole millions")
    line.run()
