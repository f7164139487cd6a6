"""Large designs on one machine, with runs of the synthetic simulator. Memory is read as on Linux.

    python benchmarks/scale.py [fit] [boundary] [neighbors] [memmap] [incremental]

Fits are long, so each is timed once. Accuracy is on 10,000 other runs.

fit
    Default fits of 200,000 and 2,000,000 rows, each in a process of its own. The peak resident
    memory is the whole process's, with the interpreter and the data.
boundary
    A gate's classifier alone, on whether the output is 0, from 400,000 and 4,000,000 rows. It
    prints the share of 100,000 other runs that it puts on the wrong side, and its Brier score.
neighbors
    The search of ``"local"`` among the largest number of rows, beside scikit-learn's exact search,
    as medians of turns. Ours is approximate, so it also prints the share of the true neighbours
    found, and how much farther away those found are. Equal length scales are the hardest case;
    in the other, the j-th input's is j times the first's.
memmap
    A short ``"inducing"`` fit of a float32 file that is larger than its process may allocate
    (RLIMIT_DATA). Then, in a fresh process, the memory that ``predict`` needs beyond its output.
incremental
    Under ``"inducing"``, beside a cold ``fit`` of all rows: one pass of ``partial_fit`` over ten
    shuffled chunks, and a ``warm_start`` on all rows from a fit of four fifths of them.
"""

from __future__ import annotations

import math
import resource
from argparse import Namespace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from time import process_time

import numpy as np
from harness import (
    GIB,
    MIB,
    N_INPUTS,
    CommandLine,
    alone,
    clock,
    interleaved,
    memory,
    nse,
    paper_model,
    rms,
    seconds,
    timer,
)
from numpy.lib.format import open_memmap
from problems import fill, simulate, simulated_test
from scipy.special import ndtr
from sklearn.neighbors import NearestNeighbors

from skdgp import DeepGPRegressor
from skdgp._engine.backend.modes import fitting_mode
from skdgp._engine.posteriors.classifier import z_score
from skdgp._engine.runs import Runs, View
from skdgp._engine.selection.boundary import fit_boundary
from skdgp._engine.solvers.neighbors import NeighborIndex
from skdgp._engine.training.budget import FULL
from skdgp._estimator.screening import plain_problem

QUERIES = 256
FILE_TO_CAP = 1.25
CHUNKS = 10

# Default steps and stopping, for comparing ways to train.
_inducing = partial(paper_model, tol=DeepGPRegressor().tol)


def _default_fit(n_rows: int, n_inputs: int) -> tuple[float, float]:
    model, (X, y) = DeepGPRegressor(random_state=0), simulated_test(n_inputs=n_inputs)
    taken = seconds(model.fit, *simulate(n_rows, n_inputs))
    peak, error = memory("VmHWM") / GIB, rms(model.predict(X) - y)
    print(
        f"{n_rows:9,} rows  {taken:6.1f} s  peak {peak:.2f} GiB, {memory('VmHWM') / GIB:.2f} with "
        f"prediction  RMSE {error:.4f} (y's std is {y.std():.2f})"
    )
    return taken, error


def fit(args: Namespace) -> None:
    results = np.array([alone(args, _default_fit, n_rows, args.inputs) for n_rows in args.rows])
    if len(results) > 1:
        time_ratio, error_ratio = results[-1] / results[0]
        print(f"last over first: time {time_ratio:.2f}, RMSE {error_ratio:.2f}")


def boundary(args: Namespace) -> None:
    Q, truth = simulated_test(100_000, args.inputs)
    for n_rows in args.boundary_rows:
        X, y = simulate(n_rows, args.inputs)
        runs = Runs(View(X, None, _standardised), y, np.zeros(n_rows))
        start = process_time()
        with fitting_mode():
            latent = fit_boundary(plain_problem(runs, {}, 0, "cpu"), y > 0)[0]
        taken = process_time() - start
        errors = ndtr(z_score(latent.predict(_standardised(Q)).moments)) - (truth > 0)
        print(
            f"{n_rows:9,} rows  {taken:6.1f} s  wrong {np.mean(abs(errors) > 0.5):.3%}  "
            f"Brier {np.mean(errors**2):.5f}"
        )


def _standardised(U: np.ndarray) -> np.ndarray:
    return (U - 0.5) * 12**0.5


def _search(X: np.ndarray, queries: np.ndarray, inverse_scale: np.ndarray, rounds: int) -> str:
    start = clock()
    index = NeighborIndex(X, inverse_scale)
    building = clock() - start
    exact = NearestNeighbors(n_neighbors=FULL.n_neighbors, algorithm="brute").fit(X * inverse_scale)
    true_distances, true = exact.kneighbors(queries * inverse_scale)
    found = index.nearest(queries, FULL.n_neighbors).rows
    recall = (found[:, :, None] == true[:, None]).any(1).mean()
    distances = np.linalg.norm((X[found] - queries[:, None]) * inverse_scale, axis=2)
    timers = {
        "ours": timer(index.nearest, queries, FULL.n_neighbors),
        "exact": timer(exact.kneighbors, queries * inverse_scale),
    }
    ours, theirs = interleaved(timers, rounds).values()
    return (
        f"built in {building:.1f} s, {len(queries) / ours:,.0f} rows/s, "
        f"{theirs / ours:.1f} times as fast as the exact search; finds {recall:.0%}, "
        f"at {distances.mean() / true_distances.mean():.2f} times the distance"
    )


def neighbors(args: Namespace) -> None:
    for d in (N_INPUTS, 50):
        X, queries = simulate(max(args.rows), d)[0], simulated_test(QUERIES, d)[0]
        for name, inverse_scale in [("equal", np.ones(d)), ("growing", 1 / np.arange(1, d + 1))]:
            print(f"{d} inputs, {name} scales: {_search(X, queries, inverse_scale, args.rounds)}")


def _capped_fit(paths: list[Path], cap: int, steps: int) -> DeepGPRegressor:
    resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))
    X, y = (np.load(path, mmap_mode="r") for path in paths)
    try:
        np.empty_like(X)
    except MemoryError:
        pass
    else:
        raise RuntimeError("This system does not enforce RLIMIT_DATA, so a fit would show nothing.")
    model = paper_model(max_iter=steps)
    taken = seconds(model.fit, X, y)
    print(
        f"{len(X):,} rows, {X.nbytes / GIB:.2f} GiB, under a cap of {cap / GIB:.2f} GiB: "
        f"{steps} steps, {taken:.1f} s in all, NSE {nse(model, *simulated_test()):.1f}"
    )
    return model


def _predict_memory(model: DeepGPRegressor, sizes: list[int]) -> None:
    X = np.random.default_rng(0).random((max(sizes), N_INPUTS))
    before = memory("VmRSS")
    for n_rows in sorted(sizes):
        output = sum(part.nbytes for part in model.predict(X[:n_rows], return_std=True))
        extra = memory("VmHWM") - before - output
        print(
            f"predict, {n_rows:,} rows: {extra / MIB:.0f} MiB beyond {output / MIB:.1f} of output"
        )


def memmap(args: Namespace) -> None:
    cap = round(args.cap * GIB)
    n_rows = math.ceil(FILE_TO_CAP * cap / (N_INPUTS * np.float32().nbytes))
    with TemporaryDirectory() as folder:
        shapes = {Path(folder, "X.npy"): (n_rows, N_INPUTS), Path(folder, "y.npy"): (n_rows,)}
        fill(*(open_memmap(path, "w+", np.float32, shape) for path, shape in shapes.items()))
        model = alone(args, _capped_fit, list(shapes), cap, args.memmap_steps)
    alone(args, _predict_memory, model, args.predict_rows)


def _report(name: str, model: DeepGPRegressor, taken: float, cold: float) -> None:
    score = nse(model, *simulated_test())
    print(f"{name:12} {taken:6.1f} s  {taken / cold:.2f} times fit's  NSE {score:.2f}")


def incremental(args: Namespace) -> None:
    (X, y), model = simulate(args.incremental_rows), _inducing()
    cold = seconds(model.fit, X, y)
    _report("fit", model, cold, cold)

    model = _inducing()
    chunks = np.array_split(np.random.default_rng(0).permutation(len(X)), CHUNKS)
    taken = sum(seconds(model.partial_fit, X[rows], y[rows], n_total=len(X)) for rows in chunks)
    _report("partial_fit", model, taken, cold)

    model, early = _inducing(warm_start=True), slice(4 * len(X) // 5)
    _report("fit of 4/5", model, seconds(model.fit, X[early], y[early]), cold)
    _report("warm_start", model, seconds(model.fit, X, y), cold)


if __name__ == "__main__":
    command = CommandLine(__doc__, fit, boundary, neighbors, memmap, incremental)
    command.option("--rows", [200_000, 2_000_000], "rows of the default fits")
    command.option("--inputs", N_INPUTS, "inputs of the default fits")
    command.option("--boundary-rows", [400_000, 4_000_000], "rows, in the part boundary")
    command.option("--rounds", 3, "timings of each neighbour search")
    command.option("--cap", 1.0, "GiB that the memmap's process may allocate")
    command.option("--memmap-steps", 300, "max_iter for the memmap")
    command.option("--predict-rows", [10_000, 500_000], "rows at which predict's memory is read")
    command.option("--incremental-rows", 20_000, "rows, in the part incremental")
    command.run()
