"""A fit that is cut short resumes to the same result. Run as a script, this is such a fit."""

import itertools
import math
import os
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from toy_runs import CONDITIONINGS, QUICK, cliff, runs

from skdgp import DeepGPRegressor
from skdgp._engine.training import checkpoint
from skdgp._engine.training.loop import Trainer

X, y = runs(cliff, 50, noise=0.05)


def estimator(**options):
    defaults = {"conditioning": "inducing", "max_iter": 40, "batch_size": 20}
    return DeepGPRegressor(**QUICK | defaults | options)


def write_often(monkeypatch):
    monkeypatch.setattr(checkpoint, "LEAST_INTERVAL", 0.0)
    monkeypatch.setattr(checkpoint, "GREATEST_TIME_SHARE", math.inf)


def steps_in_fit(model, y=y, interrupt_at=None):
    step, counter = Trainer._step, itertools.count()

    def counted(trainer):
        if next(counter) == interrupt_at:
            raise KeyboardInterrupt
        step(trainer)

    with pytest.MonkeyPatch.context() as monkeypatch:
        write_often(monkeypatch)
        monkeypatch.setattr(Trainer, "_step", counted)
        model.fit(X, y)
    return next(counter)


def die_while_writing(path):
    writes = itertools.count(1)

    def fsync(descriptor):
        if next(writes) == 4:
            os.ftruncate(descriptor, 100)
            os.kill(os.getpid(), signal.SIGKILL)

    with pytest.MonkeyPatch.context() as monkeypatch:
        monkeypatch.setattr(os, "fsync", fsync)
        steps_in_fit(estimator(checkpoint=path))


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_a_process_killed_in_mid_write_resumes_to_the_same_result(tmp_path):
    path = tmp_path / "fit.npz"
    environment = os.environ | {"OMP_NUM_THREADS": str(torch.get_num_threads())}
    environment["PYTHONPATH"] = os.pathsep.join(sys.path)
    process = subprocess.run([sys.executable, __file__, path], env=environment, timeout=300)
    assert process.returncode == -signal.SIGKILL
    resumed, straight = estimator(checkpoint=path), estimator()
    assert 0 < steps_in_fit(resumed) < steps_in_fit(straight)
    assert_allclose(resumed.elbo_history_, straight.elbo_history_, 1e-9)
    assert_allclose(resumed.predict(X, True), straight.predict(X, True), 1e-9)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("conditioning", "targets"),
    [*((name, y) for name in CONDITIONINGS), ("inducing", np.column_stack([y, X[:, 1] ** 2]))],
    ids=[*CONDITIONINGS, "two targets"],
)
def test_an_interrupted_fit_resumes_in_its_last_stage(tmp_path, conditioning, targets):
    straight = estimator(conditioning=conditioning)
    total = steps_in_fit(straight, targets)
    resumed = estimator(conditioning=conditioning, checkpoint=tmp_path / "fit.npz")
    with pytest.raises(KeyboardInterrupt):
        steps_in_fit(resumed, targets, interrupt_at=total - 12)
    assert 12 <= steps_in_fit(resumed, targets) < 30
    assert_array_equal(resumed.predict(X, True), straight.predict(X, True))
    assert resumed.elbo_ == straight.elbo_


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    path = tmp_path_factory.mktemp("finished") / "fit.npz"
    return estimator(checkpoint=path, random_state=None).fit(X, y)


def test_a_finished_checkpoint_gives_the_model_again_even_without_a_seed(finished, tmp_path):
    moved = shutil.copy(finished.checkpoint, tmp_path)
    again = estimator(checkpoint=moved, random_state=None, verbose=1)
    assert steps_in_fit(again) == 0
    assert_array_equal(again.predict(X), finished.predict(X))


@pytest.mark.parametrize(
    ("options", "data", "culprit"),
    [
        ({}, (X, y + 1e-9 * (np.arange(50) == 7)), "data"),
        ({}, (X[:-1], y[:-1]), "data"),
        ({"alpha": 1e-3}, (X, y), "data"),
        ({"n_layers": 3}, (X, y), "n_layers"),
        ({"random_state": 1}, (X, y), "random_state"),
    ],
)
def test_a_checkpoint_from_another_fit_is_refused_and_left_alone(finished, options, data, culprit):
    before = finished.checkpoint.read_bytes()
    model = estimator(checkpoint=finished.checkpoint, **{"random_state": None} | options)
    with pytest.raises(ValueError, match=rf"other data or settings \(different: {culprit}\)"):
        model.fit(*data)
    assert finished.checkpoint.read_bytes() == before


@pytest.mark.parametrize(
    "write",
    [
        lambda file, good: None,
        lambda file, good: file.write(b"x1,x2,y\n"),
        lambda file, good: file.write(good[: len(good) // 2]),
        lambda file, good: np.save(file, X),
        lambda file, good: np.savez(file, X=X),
        lambda file, good: np.savez(file, format=1),
    ],
    ids=["empty", "text", "cut short", "array", "other archive", "archive with a like name"],
)
def test_a_file_that_is_no_checkpoint_is_refused_and_left_alone(finished, tmp_path, write):
    path = tmp_path / "precious"
    with path.open("wb") as file:
        write(file, finished.checkpoint.read_bytes())
    before = path.read_bytes()
    with pytest.raises(ValueError, match="not an skdgp checkpoint"):
        estimator(checkpoint=path).fit(X, y)
    assert path.read_bytes() == before


def test_a_path_that_cannot_be_written_fails_before_training(tmp_path):
    with pytest.raises(FileNotFoundError):
        steps_in_fit(estimator(checkpoint=tmp_path / "missing" / "fit.npz"), interrupt_at=0)


if __name__ == "__main__":
    die_while_writing(sys.argv[1])
