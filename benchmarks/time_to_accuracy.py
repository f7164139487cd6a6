"""Time to an NSE of 94 on the black holes, beside GPyTorch's deep GP with a hidden width of 11.

    python benchmarks/time_to_accuracy.py PATH

PATH is a CSV file with the columns of the shipped runs, of which 5% are held out. Both models have
100 inducing points and batches of 1,000 rows, and neither is charged for being scored.

We fit afresh under ``"inducing"`` with each ``max_iter`` of a ladder, until a fit reaches the
target. Our time is that of this whole fit, its start included. GPyTorch then trains without a
restart, and is scored each time it has used that much time again. Our fit is repeated between its
turns, and the median taken. If GPyTorch has not arrived after ``--multiple`` times our time, the
ratio is a lower bound.
"""

from __future__ import annotations

import itertools
import json
from argparse import Namespace
from pathlib import Path
from statistics import median

from gpytorch_deep_gp import GPyTorchDeepGP
from harness import CommandLine, Timer, clock, nse, paper_model, seconds, timer
from problems import Split, black_holes

BATCH_SIZE = 1000
TURNS_PER_REFIT = 5


def climb(args: Namespace, data: Split) -> tuple[float, Timer]:
    """The seconds of the first fit that reaches the target, and a way to repeat it."""
    for max_iter in args.ladder:
        model = paper_model(**{"batch_size": BATCH_SIZE, "max_iter": max_iter} | args.params)
        fit = timer(model.fit, data.X, data.y)
        taken, score = fit(), nse(model, data.X_test, data.y_test)
        print(f"skdgp     {max_iter:6} steps  {taken:6.1f} s  NSE {score:.2f}")
        if score >= args.target:
            return taken, fit
    raise SystemExit(f"No fit reached NSE {args.target:g}. Extend --ladder.")


def race(args: Namespace, data: Split) -> None:
    first, refit = climb(args, data)
    start = clock()
    peer = GPyTorchDeepGP(data.X, data.y, data.X.shape[1], BATCH_SIZE)
    ours, used, steps, scores = [first], clock() - start, 0, []
    for turn in itertools.count(1):
        before = used
        while used < before + median(ours):
            used, steps = used + seconds(peer.step), steps + 1
        scores.append(nse(peer, data.X_test, data.y_test))
        print(f"GPyTorch  {steps:6} steps  {used:6.1f} s  NSE {scores[-1]:.2f}")
        if turn % TURNS_PER_REFIT == 0:
            ours.append(refit())
        if scores[-1] >= args.target or used >= args.multiple * median(ours):
            break
    unit = median(ours)
    print(f"skdgp reaches NSE {args.target:g} in {unit:.1f} s, the median of {len(ours)} fit(s).")
    if scores[-1] >= args.target:
        print(f"GPyTorch takes between {before / unit:.1f} and {used / unit:.1f} times as long.")
    else:
        print(
            f"GPyTorch takes over {used / unit:.1f} times as long: its best was {max(scores):.2f}."
        )


if __name__ == "__main__":
    command = CommandLine(__doc__)
    command.add_argument("path", type=Path, help="the runs, as CSV or gzipped CSV")
    command.add_argument("--params", type=json.loads, default={}, help="our settings, as JSON")
    command.option("--target", 94.0, "the NSE to reach, in percent")
    command.option("--ladder", [200, 400, 700, 1000, 1500, 2500, 4000], "our values of max_iter")
    command.option("--multiple", 12.0, "stop GPyTorch after this many times our time")
    arguments = command.run()
    race(arguments, black_holes(0.05, arguments.path))
