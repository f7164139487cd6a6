"""What the benchmarks share: the command line, interleaved timing and scoring."""

from __future__ import annotations

import argparse
import io
import os
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import torch
from joblib import cpu_count
from threadpoolctl import threadpool_limits

from skdgp import DeepGPRegressor
from skdgp.metrics import nash_sutcliffe_efficiency

# The size of the paper's black-hole fit.
BATCH_SIZE = 10_000
N_INPUTS = 11
N_INDUCING = 100

MIB, GIB = 2**20, 2**30
CPU_TIME = "BENCHMARK_CPU_TIME"  # in the environment, so that new processes inherit it

Part = Callable[[argparse.Namespace], None]
Timer = Callable[[], float]  # does some work, and returns its seconds


def use_threads(count: int) -> None:
    threadpool_limits(count)
    torch.set_num_threads(count)


class CommandLine(argparse.ArgumentParser):
    """A script's options, ``--threads``, and the names of the parts to run if it has parts."""

    def __init__(self, doc: str | None, *parts: Part, threads: int | None = None) -> None:
        super().__init__(description=doc, formatter_class=argparse.RawDescriptionHelpFormatter)
        self.parts = {part.__name__: part for part in parts}
        if parts:
            self.add_argument("parts", nargs="*", help=f"of {', '.join(self.parts)} (default: all)")
        self.option("--threads", threads or cpu_count(), "threads for every model")
        self.add_argument(
            "--cpu-time",
            action="store_true",
            help="time the processor, as on a busy machine; only for one process on one thread",
        )

    def option(self, flag: str, default: Any, meaning: str) -> None:
        """An option of its default's type. A list takes one value or more."""
        many = isinstance(default, list)
        self.add_argument(
            flag,
            default=default,
            type=type(default[0] if many else default),
            nargs="+" if many else None,
            help=f"{meaning} (default: %(default)s)",
        )

    def run(self) -> argparse.Namespace:
        """Parse the arguments, and run the chosen parts in order."""
        args = self.parse_args()
        chosen = getattr(args, "parts", None) or self.parts
        if unknown := [name for name in chosen if name not in self.parts]:
            self.error(f"no part is called {unknown[0]!r}; choose from {', '.join(self.parts)}")
        if args.cpu_time:
            os.environ[CPU_TIME] = "1"
        start_process(args.threads)
        print(f"torch {torch.__version__}, {args.threads} thread(s) on {cpu_count()} cores\n")
        for name in chosen:
            print(f"[{name}]")
            self.parts[name](args)
        return args


def start_process(threads: int) -> None:
    """Set the threads, and let each line of results appear at once, even through a pipe."""
    use_threads(threads)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(line_buffering=True)


def alone(args: argparse.Namespace, work: Callable[..., Any], *inputs: Any) -> Any:
    """The result of ``work`` in a new process."""
    with ProcessPoolExecutor(1, get_context("spawn"), start_process, (args.threads,)) as pool:
        return pool.submit(work, *inputs).result()


def memory(field: str) -> int:
    """This process's resident bytes, on Linux: ``"VmRSS"`` now, or ``"VmHWM"`` at the peak."""
    status = Path("/proc/self/status").read_text()
    return 1024 * int(status.partition(f"{field}:")[2].split()[0])


def clock() -> float:
    return time.process_time() if CPU_TIME in os.environ else time.perf_counter()


def seconds(work: Callable[..., object], *args: Any, **kwargs: Any) -> float:
    start = clock()
    work(*args, **kwargs)
    return clock() - start


def timer(work: Callable[..., object], *args: Any, calls: int = 1, **kwargs: Any) -> Timer:
    """The median seconds of ``calls`` calls of ``work(*args, **kwargs)`` in a row."""
    return lambda: median(seconds(work, *args, **kwargs) for _ in range(calls))


def interleaved(timers: Mapping[Any, Timer], rounds: int) -> dict[Any, float]:
    """Each timer's median. They take turns, so that a busy spell on the machine slows them all."""
    times = defaultdict(list)
    for _ in range(rounds):
        for name, measure in timers.items():
            times[name].append(measure())
    medians = {name: median(values) for name, values in times.items()}
    if min(medians.values()) <= 0:  # a difference of two timings can be
        raise RuntimeError("The machine's noise swamps the timings. Raise --steps or --rounds.")
    return medians


def paper_model(**params: Any) -> DeepGPRegressor:
    """The paper's method with its number of inducing points. It takes all of ``max_iter``."""
    defaults = {"conditioning": "inducing", "n_inducing": N_INDUCING, "tol": None}
    return DeepGPRegressor(**defaults | {"random_state": 0} | params)


def per_step(measure: Callable[[int], float], steps: int) -> float:
    """What ``measure(max_iter)`` gains with each step, free of a fit's fixed costs."""
    return (measure(1 + steps) - measure(1)) / steps


def step_timer(model: DeepGPRegressor, X: np.ndarray, y: np.ndarray, steps: int) -> Timer:
    """The seconds of one training step, from the difference of two warm-started fits."""

    def fit(max_iter: int) -> float:
        return seconds(model.set_params(warm_start=True, max_iter=max_iter).fit, X, y)

    fit(2)  # the cold start
    return lambda: per_step(fit, steps)


def nse(model: Any, X: np.ndarray, y: np.ndarray) -> float:
    """The Nash-Sutcliffe efficiency in percent, as the paper gives it."""
    return 100 * nash_sutcliffe_efficiency(y, model.predict(X))


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
