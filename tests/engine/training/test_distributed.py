"""Two gloo processes on loopback. Run as a script, this is one of them.

Starting a process is slow, so two jobs play out every scene, and the tests read their reports.
"""

import itertools
import math
import os
import pickle
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch.distributed as dist
from numpy.testing import assert_allclose, assert_array_equal
from toy_runs import QUICK, cliff, nse, runs

from skdgp import DeepGPRegressor
from skdgp._engine.training import checkpoint
from skdgp._engine.training.loop import Trainer

pytestmark = pytest.mark.skipif(
    sys.platform == "win32" or not dist.is_available(), reason="needs gloo and SIGKILL"
)

X, y = runs(cliff, 300, noise=0.05)
X, y = X[X[:, 0].argsort()], y[X[:, 0].argsort()]
SHARDS = [slice(0, 60), slice(60, None)]  # unequal, and the first never sees the cliff
THOROUGH = {"n_inducing": 16, "max_iter": 250}
SHORT = {"max_iter": 40, "batch_size": 30}
EXACT_SUMS = {"n_layers": 1, "max_iter": 15, "batch_size": 1000}  # nothing is random in a step


def outcome(X, y, **options):
    """The fitted model, or the error."""
    try:
        return DeepGPRegressor(distributed=True, **QUICK | options).fit(X, y)
    except Exception as error:
        return error


def first_job(rank, folder):
    own_X, own_y = X[SHARDS[rank]], y[SHARDS[rank]]
    yield "sorted", outcome(own_X, own_y, **THOROUGH, random_state=rank)
    yield "sums", outcome(own_X, own_y, **EXACT_SUMS)
    yield "nan", outcome(own_X, own_y * (np.nan if rank else 1))
    yield "empty", outcome(own_X[: 0 if rank else None], own_y[: 0 if rank else None])
    yield "inputs", outcome(own_X[:, rank:], own_y)
    yield "settings", outcome(own_X, own_y, n_layers=2 + rank)
    yield "local", outcome(own_X, own_y, conditioning="local")
    yield "straight", outcome(own_X, own_y, **SHORT)

    step, steps = Trainer._step, itertools.count()

    def mortal_step(trainer):
        if next(steps) == 25 and rank == 1:
            os.kill(os.getpid(), signal.SIGKILL)
        step(trainer)

    Trainer._step = mortal_step
    checkpoint.LEAST_INTERVAL, checkpoint.GREATEST_TIME_SHARE = 0.0, math.inf
    yield "death", outcome(own_X, own_y, **SHORT, checkpoint=folder / "fit.npz")


def second_job(rank, folder):
    step, steps = Trainer._step, []
    Trainer._step = lambda trainer: steps.append(step(trainer))
    path = folder / "fit.npz"
    yield "resumed", outcome(X[SHARDS[rank]], y[SHARDS[rank]], **SHORT, checkpoint=path)
    yield "steps", len(steps)
    yield "swapped", outcome(X[SHARDS[1 - rank]], y[SHARDS[1 - rank]], **SHORT, checkpoint=path)


def launch(job, folder):
    """Run two ranks with the variables that torchrun sets, and return their exit codes."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "WORLD_SIZE": "2"}
    shared["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    shared |= {"OMP_NUM_THREADS": "1", "PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, __file__, job.__name__, folder]
    ranks = [subprocess.Popen(command, env=os.environ | shared | {"RANK": r}) for r in "01"]
    try:
        return [process.wait(300) for process in ranks]
    finally:
        for process in ranks:
            process.kill()
            process.wait()


@pytest.fixture(scope="module")
def reports(tmp_path_factory):
    """A function from a scene's name to what the ranks got in it."""
    folder = tmp_path_factory.mktemp("ranks")
    assert launch(first_job, folder) == [0, -signal.SIGKILL]
    assert launch(second_job, folder) == [0, 0]
    return lambda scene: [pickle.loads(p.read_bytes()) for p in sorted(folder.glob(f"{scene}.?"))]


def test_every_rank_ends_with_the_same_model(reports):
    first, second = reports("sorted")
    assert first.conditioning_ == "inducing"
    assert first.elbo_ == second.elbo_
    assert_array_equal(first.predict(X, True), second.predict(X, True))


def test_unequal_sorted_shards_do_as_well_as_all_rows_in_one_process(reports):
    alone = DeepGPRegressor(conditioning="inducing", **QUICK | THOROUGH).fit(X, y)
    assert nse(reports("sorted")[0], cliff) > nse(alone, cliff) - 1


def test_ranks_sum_to_the_elbo_and_gradients_of_one_process(reports):
    alone = DeepGPRegressor(conditioning="inducing", **QUICK | EXACT_SUMS).fit(X, y)
    assert_allclose(reports("sums")[0].elbo_history_, alone.elbo_history_, 1e-4)


@pytest.mark.parametrize(("scene", "cause"), [("nan", "NaN"), ("empty", "0 sample")])
def test_bad_data_on_one_rank_is_an_error_on_both(reports, scene, cause):
    bystander, culprit = reports(scene)
    assert isinstance(culprit, ValueError)
    assert cause in str(culprit)
    assert isinstance(bystander, RuntimeError)
    assert "rank 1" in str(bystander)
    assert cause in str(bystander)


@pytest.mark.parametrize(
    ("scene", "reason"),
    [
        ("inputs", "differ in: ['inputs']"),
        ("settings", "differ in: ['n_layers']"),
        ("local", "needs all runs in one process"),
        ("swapped", "other data or settings"),
    ],
)
def test_a_fit_that_cannot_be_shared_is_refused_on_both_ranks(reports, scene, reason):
    first, second = reports(scene)
    assert isinstance(first, ValueError)
    assert reason in str(first)
    assert reason in str(second)


def test_a_rank_that_dies_gives_the_other_an_error(reports):
    (survivor,) = reports("death")
    assert isinstance(survivor, RuntimeError)
    assert "Another rank has died" in str(survivor)


def test_the_job_resumes_from_its_checkpoint_to_the_same_model(reports):
    first, second = reports("steps")
    assert 0 < first == second < SHORT["max_iter"]
    for resumed, straight in zip(reports("resumed"), reports("straight"), strict=True):
        assert_allclose(resumed.elbo_history_, straight.elbo_history_, 1e-9)
        assert_allclose(resumed.predict(X, True), straight.predict(X, True), 1e-9)


def test_without_a_launcher_the_error_names_torchrun(monkeypatch):
    monkeypatch.delenv("RANK", raising=False)
    with pytest.raises(RuntimeError, match="torchrun"):
        DeepGPRegressor(distributed=True).fit(X, y)


if __name__ == "__main__":
    rank, folder = int(os.environ["RANK"]), Path(sys.argv[2])
    for scene, result in globals()[sys.argv[1]](rank, folder):
        (folder / f"{scene}.{rank}").write_bytes(pickle.dumps(result))
    dist.destroy_process_group()
