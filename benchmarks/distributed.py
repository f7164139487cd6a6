"""One rank beside two gloo ranks on loopback, and what that implies for a cluster.

    python benchmarks/distributed.py [speed] [accuracy]

Each rank has one thread unless ``--threads`` says otherwise, and half of the synthetic simulator's
runs. The halves are split along the first input, so that neither spans the design. The first rank
also fits all the runs alone, while the other waits.

speed
    A step at the paper's size, its batch shared between the ranks, from the difference of two
    warm-started fits. One rank and two take turns, and times are medians. Bytes are those that a
    rank hands to ``all_reduce``. The projection is arithmetic and not a measurement: 64 machines
    that each take the paper's batch at the measured speed of one rank, then wait for a ring
    all-reduce on the assumed network.
accuracy
    Held-out NSE after the same number of steps with the default batch, and how far apart the two
    ranks' predictions are.
"""

from __future__ import annotations

import os
import socket
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import numpy as np
import torch.distributed as dist
from harness import (
    BATCH_SIZE,
    N_INPUTS,
    CommandLine,
    interleaved,
    nse,
    paper_model,
    per_step,
    start_process,
    step_timer,
)
from problems import simulate, simulated_test
from torch.multiprocessing import spawn

RANKS = 2
MACHINES = 64
CLUSTER_ROWS = 10**9

Work = Callable[[Namespace], None]


def _rank(rank: int, store: str, work: Work, args: Namespace) -> None:
    start_process(args.threads)
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    os.environ["GLOO_SOCKET_IFNAME"] = loopback
    dist.init_process_group("gloo", store, rank=rank, world_size=RANKS)
    work(args)
    dist.destroy_process_group()


def _on_ranks(work: Work, args: Namespace) -> None:
    with TemporaryDirectory() as folder:
        spawn(_rank, (Path(folder, "store").as_uri(), work, args), RANKS)


def _shard(X: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rows = np.array_split(X[:, 0].argsort(), RANKS)[dist.get_rank()]
    return X[rows], y[rows]


def _project(args: Namespace, step: float, payload: float) -> None:
    hops = 2 * (MACHINES - 1)
    sent = hops * payload / MACHINES
    waiting = hops * args.latency * 1e-6 + 8 * sent / (args.bandwidth * 1e9)
    steps = CLUSTER_ROWS / (MACHINES * args.batch_size)
    shard = CLUSTER_ROWS / MACHINES * (N_INPUTS + 1) * np.float64().nbytes
    print(
        f"On paper, for {MACHINES} machines, {CLUSTER_ROWS:,} rows, {args.bandwidth:g} Gbit/s and "
        f"{args.latency:g} µs a hop:\n"
        f"  a machine holds {shard / 2**30:.2f} GiB, and sends {sent / 1e3:.0f} kB in a step\n"
        f"  a step computes for {1000 * step:.1f} ms and waits for {1000 * waiting:.1f} ms\n"
        f"  one pass is {steps:,.0f} steps and {steps * (step + waiting):.0f} s, "
        f"{MACHINES * step / (step + waiting):.0f} times as fast as on one machine"
    )


def _speed(args: Namespace) -> None:
    data, first = simulate(args.rows), dist.get_rank() == 0
    shard, model = _shard(*data), paper_model(batch_size=args.batch_size // RANKS, distributed=True)
    together = step_timer(model, *shard, args.steps)
    alone = (
        step_timer(paper_model(batch_size=args.batch_size), *data, args.steps) if first else None
    )

    def in_step() -> float:
        dist.barrier()
        return together()

    def reduced_bytes(max_iter: int) -> float:
        with patch.object(dist, "all_reduce", wraps=dist.all_reduce) as spy:
            model.set_params(max_iter=max_iter).fit(*shard)
        return sum(call.args[0].nbytes for call in spy.call_args_list)

    times = interleaved(({1: alone} if alone else {}) | {RANKS: in_step}, args.rounds)
    payload = per_step(reduced_bytes, 2)
    if first:
        one, many = times.values()
        print(f"1 rank {1000 * one:.1f} ms, {RANKS} ranks {1000 * many:.1f} ms a step")
        print(f"speed-up {one / many:.2f}; {payload:,.0f} bytes reduced in a step")
        _project(args, one, payload)


def _accuracy(args: Namespace) -> None:
    data, test = simulate(args.rows), simulated_test()
    model = paper_model(max_iter=args.max_iter, distributed=True).fit(*_shard(*data))
    means = [None] * RANKS
    dist.all_gather_object(means, model.predict(test[0]))
    if dist.get_rank() == 0:
        gap = np.ptp(means, axis=0).max()
        print(f"{RANKS} ranks: NSE {nse(model, *test):.2f}; their means differ by {gap:g} at most")
        print(f"1 rank:  NSE {nse(paper_model(max_iter=args.max_iter).fit(*data), *test):.2f}")


def speed(args: Namespace) -> None:
    _on_ranks(_speed, args)


def accuracy(args: Namespace) -> None:
    _on_ranks(_accuracy, args)


if __name__ == "__main__":
    command = CommandLine(__doc__, speed, accuracy, threads=1)
    command.option("--rows", 100_000, "rows over all ranks")
    command.option("--batch-size", BATCH_SIZE, "rows in a timed step, over all ranks")
    command.option("--steps", 60, "steps in one timing")
    command.option("--rounds", 5, "timings of each fit")
    command.option("--max-iter", 600, "steps, in the part accuracy")
    command.option("--bandwidth", 10.0, "Gbit/s assumed for the cluster")
    command.option("--latency", 50.0, "microseconds assumed for one hop")
    command.run()
