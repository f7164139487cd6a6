"""One training step at the paper's size, beside GPyTorch's deep GP on the same threads.

    python benchmarks/step_speed.py [covariance] [warping] [--threads 1]

The size is a batch of 10,000 rows, 11 inputs, 100 inducing points, one draw and float32. Our step
is the difference of two warm-started fits, divided by the difference of their ``max_iter``.
GPyTorch's is timed directly, after one untimed step. Models take turns, and times are medians.

covariance
    Two layers beside GPyTorch with a hidden width of 1, and three layers beside two. A fit of ours
    leaves the allocator holding its memory, which speeds GPyTorch too, so GPyTorch is also timed
    before any has run.
warping
    ``layer_type="warping"`` beside GPyTorch, both with a hidden width of 11.
"""

from __future__ import annotations

import math
from argparse import Namespace
from typing import Any

from gpytorch_deep_gp import GPyTorchDeepGP
from harness import (
    BATCH_SIZE,
    N_INPUTS,
    CommandLine,
    Timer,
    interleaved,
    paper_model,
    step_timer,
    timer,
)
from problems import simulate

BATCHES = 5  # in the training data


def _ours(args: Namespace, steps: int, **params: Any) -> Timer:
    model = paper_model(batch_size=args.batch_size, **params)
    return step_timer(model, *simulate(BATCHES * args.batch_size), steps)


def _peer(args: Namespace, steps: int, width: int) -> Timer:
    peer = GPyTorchDeepGP(*simulate(BATCHES * args.batch_size), width, args.batch_size)
    peer.step()
    return timer(peer.step, calls=steps)


def covariance(args: Namespace) -> None:
    alone = 1000 * _peer(args, 15, 1)()
    timers = {
        "two": _ours(args, args.steps),
        "peer": _peer(args, math.ceil(args.steps / 12), 1),
        "three": _ours(args, args.steps, n_layers=3),
    }
    two, peer, three = (1000 * t for t in interleaved(timers, args.rounds).values())
    print(f"two layers          {two:7.1f} ms")
    print(f"GPyTorch, width 1   {peer:7.1f} ms  {peer / two:.2f} times ours")
    print(f"  in a new process  {alone:7.1f} ms  {alone / two:.2f} times ours")
    print(f"three layers        {three:7.1f} ms  {three / two:.2f} times two; in proportion is 1.5")


def warping(args: Namespace) -> None:
    timers = {
        "ours": _ours(args, math.ceil(args.steps / 3), layer_type="warping"),
        "peer": _peer(args, 1, N_INPUTS),
    }
    ours, peer = (1000 * t for t in interleaved(timers, args.rounds).values())
    print(f"warping, width {N_INPUTS}   {ours:7.1f} ms")
    print(f"GPyTorch, width {N_INPUTS}  {peer:7.1f} ms  {peer / ours:.2f} times ours")


if __name__ == "__main__":
    command = CommandLine(__doc__, covariance, warping)
    command.option("--batch-size", BATCH_SIZE, "rows in a step")
    command.option("--steps", 60, "steps in one timing; slower models take fewer")
    command.option("--rounds", 3, "timings of each model")
    command.run()
