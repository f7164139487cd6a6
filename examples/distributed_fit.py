"""
One fit over several processes
==============================

With ``distributed=True`` each rank of ``torch.distributed`` passes its own shard of the runs to
``fit``, and every rank ends with the same ``"inducing"`` model. Shards may be unequal or sorted, as
they are here. Start two ranks on this machine with::

    torchrun --nproc-per-node=2 --master-addr=127.0.0.1 examples/distributed_fit.py

On a cluster, run torchrun on each machine with its ``--nnodes``, ``--node-rank`` and the first
machine's address. Add ``--checkpoint fit.npz`` after the script's name, and the same command
resumes a job that was killed.
"""

import argparse
import os

import numpy as np
import torch.distributed as dist

from skdgp import DeepGPRegressor


def simulate(X):
    """A wave that drops to a plateau beyond a curved cliff."""
    inside = X[:, 0] + X[:, 1] ** 2 < 0.9
    return np.where(inside, 2 + np.sin(5 * X[:, 2]) * X[:, 0], 0.0)


parser = argparse.ArgumentParser(description="Fit one deep GP over the ranks of torchrun.")
parser.add_argument("--rows", type=int, default=10_000, help="runs on the first rank")
parser.add_argument("--steps", type=int, default=600)
parser.add_argument("--checkpoint", help="a file in which the first rank keeps the progress")
args = parser.parse_args()
if "RANK" not in os.environ:
    parser.error("start this script with: torchrun --nproc-per-node=2 --master-addr=127.0.0.1")
rank, n_ranks = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])

# %%
# Each rank makes, or would load, only its own runs: here one slab of the first input.
X = np.random.default_rng(rank).random((args.rows * (2 + rank) // 2, 3))
X[:, 0] = (rank + X[:, 0]) / n_ranks

# %%
# ``fit`` starts a gloo process group unless there is one already.
model = DeepGPRegressor(
    distributed=True,
    n_inducing=64,
    max_iter=args.steps,
    tol=None,
    checkpoint=args.checkpoint,
    verbose=1,
    random_state=0,
).fit(X, simulate(X))
dist.destroy_process_group()

# %%
# Prediction is local to a rank, and holds over the whole design.
X_test = np.random.default_rng(n_ranks).random((5000, 3))
nse = 100 * model.score(X_test, simulate(X_test))
print(f"rank {rank}: {len(X):,} runs, ELBO {model.elbo_:.1f}, NSE {nse:.2f} on the whole design")
