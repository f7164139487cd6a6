"""Two gloo processes on loopback.

Two jobs play out every scene, and the tests read their reports.
"""

import itertools
import math
import os
import pickle
import re
import signal
import socket
import sys
import threading
import warnings
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
import torch.distributed as dist
from fresh_processes import exit_codes
from numpy.testing import assert_allclose, assert_array_equal
from toy_runs import QUICK, cliff, nse, runs

from skdgp import DeepGPRegressor
from skdgp._engine.training import checkpoint, checkpoint_file, team
from skdgp._engine.training.loop import Trainer
from skdgp._estimator import fitting

pytestmark = pytest.mark.skipif(
    sys.platform == "win32" or not dist.is_available(), reason="needs gloo and SIGKILL"
)

X, y = runs(cliff, 300, noise=0.05)
X, y = X[X[:, 0].argsort()], y[X[:, 0].argsort()]
SHARDS = [slice(0, 60), slice(60, None)]  # unequal, and the first never sees the cliff
FEW = slice(None, None, 6)  # of each shard, for all scenes but the first
THOROUGH = {"n_inducing": 16, "max_iter": 250}
SHORT = {"max_iter": 40, "batch_size": 10}
EXACT_SUMS = {"n_layers": 1, "max_iter": 15, "batch_size": 1000}  # nothing is random in a step


def outcome(X, y, model=None, **options):
    """The fitted model, or the error."""
    try:
        return (model or DeepGPRegressor(distributed=True, **QUICK | options)).fit(X, y)
    except BaseException as error:
        return error


def tables(rank, X, y):
    frame, order = pd.DataFrame(X, columns=["a", "b"]), slice(None, None, -1 if rank else 1)
    times = (1000 * X).astype(int).astype("m8[s]").astype("m8[ms]" if rank else "m8[s]")
    yield "column order", outcome(frame.iloc[:, order], y)
    yield "numbered columns", outcome(pd.DataFrame(X).iloc[:, order], y)
    yield "target order", outcome(X, frame.iloc[:, order])
    yield "units of time", outcome(times, y)
    for scene, other in {
        "same frame": frame,
        "whole numbers": frame.astype({"b": int}),
        "no names": X,
    }.items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model = outcome(other if rank else frame, y, **EXACT_SUMS | {"max_iter": 1})
        yield scene, (model, [str(warning.message) for warning in caught])


def mishaps(rank, folder, X, y):
    def befalls(owner, name, mishap, *, on=1, call=3):
        original, calls = getattr(owner, name), itertools.count(1)

        def spoilt(*args, **kwargs):
            if call in (next(calls), None) and rank == on:
                mishap(*args)
            return original(*args, **kwargs)

        return patch.object(owner, name, spoilt)

    def overflow(*args):
        raise OSError("no space left")

    def interrupt(*args):
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    def interrupt_farewell(_, place, load):
        if place == team.FINISHED:
            interrupt()

    signal.signal(signal.SIGINT, signal.default_int_handler)
    yield "argument", outcome(X, y, n_layers=0 if rank else 2)
    for scene, patched in {
        "step": befalls(Trainer, "_step", overflow),
        "last lines": befalls(fitting, "fitted_attributes", overflow, call=1),
        "interrupt": befalls(Trainer, "_step", interrupt),
        "interrupted sum": befalls(dist, "all_reduce", interrupt, call=25),
        "interrupted gather": befalls(dist, "all_gather_object", interrupt),
        "detour": befalls(Trainer, "_step", lambda trainer: trainer.problem.share()),
    }.items():
        model = DeepGPRegressor(distributed=True, **QUICK | EXACT_SUMS)
        with patched:
            yield scene, outcome(X, y, model)
        yield f"fitted after {scene}", hasattr(model, "n_features_in_")
    with befalls(team.DistributedTeam, "_exchange", interrupt_farewell, call=None):
        yield "interrupted farewell", outcome(X, y, **EXACT_SUMS)
    with befalls(checkpoint_file, "replace", overflow, on=0, call=1):
        yield "full disk", outcome(X, y, **EXACT_SUMS, checkpoint=folder / "full.npz")

    options = {"distributed": True, "warm_start": True} | QUICK | EXACT_SUMS
    shared, other = (DeepGPRegressor(**options).fit(X, y + shift) for shift in (0, 0.1))
    yield "one warm", outcome(X, y, shared if rank else DeepGPRegressor(**options))
    yield "unlike warm", outcome(X, y, shared if rank else other)
    yield "both warm", outcome(X, y, shared)
    deep = DeepGPRegressor(**options | {"n_layers": 2, "max_iter": 3}).fit(X, y)
    yield "deep warm", outcome(X, y, deep)


def first_job(rank, folder):
    own_X, own_y = X[SHARDS[rank]], y[SHARDS[rank]]
    yield "sorted", outcome(own_X, own_y, **THOROUGH, random_state=rank)
    own_X, own_y = own_X[FEW], own_y[FEW]
    yield "sums", outcome(own_X, own_y, **EXACT_SUMS)
    yield "nan", outcome(own_X, own_y * (np.nan if rank else 1))
    yield "empty", outcome(own_X[: 0 if rank else None], own_y[: 0 if rank else None])
    yield "inputs", outcome(own_X[:, rank:], own_y)
    yield "settings", outcome(own_X, own_y, n_layers=2 + rank)
    yield "local", outcome(own_X, own_y, conditioning="local")
    yield from tables(rank, own_X, own_y)
    yield from mishaps(rank, folder, own_X, own_y)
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
    dist.init_process_group("cuda:gloo")  # like NCCL, it takes no tensor on the CPU
    step, steps = Trainer._step, []
    Trainer._step = lambda trainer: steps.append(step(trainer))
    path = folder / "fit.npz"
    shards = [(X[rows][FEW], y[rows][FEW]) for rows in SHARDS]
    yield "resumed", outcome(*shards[rank], **SHORT, checkpoint=path)
    yield "steps", len(steps)
    yield "swapped", outcome(*shards[1 - rank], **SHORT, checkpoint=path)


def play(job, folder):
    rank = int(os.environ["RANK"])
    for scene, result in job(rank, folder):
        (folder / f"{scene}.{rank}").write_bytes(pickle.dumps(result))
    dist.destroy_process_group()


def launch(job, folder):
    """Run two ranks with the variables that torchrun sets, and return their exit codes."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "WORLD_SIZE": "2"}
    shared["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    return exit_codes(play, job, folder, environments=[shared | {"RANK": rank} for rank in "01"])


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
    alone = DeepGPRegressor(conditioning="inducing", **QUICK | EXACT_SUMS).fit(X[FEW], y[FEW])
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
        ("column order", "X has ['a', 'b'] on rank 0 and ['b', 'a'] on rank 1"),
        ("numbered columns", "X has [0, 1] on rank 0 and [1, 0] on rank 1"),
        ("target order", "y has ['a', 'b'] on rank 0 and ['b', 'a'] on rank 1"),
        ("units of time", "timedelta64[s] on rank 0 and timedelta64[ms] on rank 1"),
        ("one warm", "must continue from the same fit"),
        ("unlike warm", "must continue from the same fit"),
        ("swapped", "other data or settings"),
    ],
)
def test_a_fit_that_cannot_be_shared_is_refused_on_both_ranks(reports, scene, reason):
    first, second = reports(scene)
    assert isinstance(first, ValueError)
    assert reason in str(first)
    assert reason in str(second)


@pytest.mark.parametrize(
    ("scene", "doubts"),
    [
        ("same frame", []),
        ("whole numbers", ["X has float64 on rank 0 and int64 on rank 1 in column 'b'"]),
        ("no names", ["X has the names ['a', 'b'] on rank 0 and None on rank 1"]),
    ],
)
def test_columns_that_may_well_agree_are_fitted_with_a_warning(reports, scene, doubts):
    (first, warned), (second, also_warned) = reports(scene)
    assert first.elbo_ == second.elbo_
    assert warned == also_warned
    assert [message.partition(". ")[0] for message in warned] == doubts


@pytest.mark.parametrize(
    ("scene", "rank", "kind", "cause"),
    [
        ("argument", 1, ValueError, "n_layers"),
        ("step", 1, OSError, "no space left"),
        ("last lines", 1, OSError, "no space left"),
        ("full disk", 0, OSError, "no space left"),
        ("interrupt", 1, KeyboardInterrupt, "KeyboardInterrupt"),
        ("interrupted sum", 1, KeyboardInterrupt, "KeyboardInterrupt"),
        ("interrupted gather", 1, KeyboardInterrupt, "KeyboardInterrupt"),
    ],
)
def test_whatever_stops_one_rank_stops_the_other_with_the_cause(reports, scene, rank, kind, cause):
    assert isinstance(reports(scene)[rank], kind)
    bystander = reports(scene)[1 - rank]
    assert isinstance(bystander, RuntimeError)
    assert f"rank {rank} failed" in str(bystander)
    assert cause in str(bystander)


def test_a_failure_after_the_last_step_undoes_the_fit_on_both_ranks(reports):
    assert reports("fitted after last lines") == [False, False]


def test_a_rank_interrupted_as_all_finish_does_not_wait_for_those_that_have_left(reports):
    finished, interrupted = reports("interrupted farewell")
    assert finished.elbo_ == reports("sums")[0].elbo_
    assert isinstance(interrupted, KeyboardInterrupt)


def test_ranks_that_go_different_ways_both_say_where_they_are(reports):
    first, second = reports("detour")
    assert str(first) == str(second)
    assert re.search(r"different ways: rank 0 is at .*_gradient.*rank 1 at .*share", str(first))


def test_ranks_continue_together_from_a_shared_fit(reports):
    first, second = reports("both warm")
    assert first.elbo_ == second.elbo_
    assert first.elbo_history_[0] != reports("sums")[0].elbo_history_[0]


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


def test_hidden_layers_continue_from_a_warm_start(reports):
    first, second = reports("deep warm")
    assert isinstance(first, DeepGPRegressor), first
    assert_array_equal(first.predict(X), second.predict(X))
