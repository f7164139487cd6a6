"""A fit that is cut short resumes to the same result."""

import io
import itertools
import math
import os
import shutil
import signal
import sys
from functools import partial
from unittest.mock import Mock

import joblib
import numpy as np
import pytest
from fresh_processes import exit_codes
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV, cross_val_score
from toy_runs import CONDITIONINGS, QUICK, cliff, runs

from skdgp import DeepGPRegressor
from skdgp._engine.training import checkpoint, checkpoint_file
from skdgp._engine.training.loop import Trainer
from skdgp._engine.training.team import Team

X, y = runs(cliff, 50, noise=0.05)
UNREADABLE = "is not an skdgp checkpoint that can be read: it is damaged, from another release"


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
    assert exit_codes(die_while_writing, path) == [-signal.SIGKILL]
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


def flipped(good, place):
    return good[:place] + bytes([good[place] ^ 0x55]) + good[place + 1 :]


def resaved(change):
    """Damage that leaves a sound archive."""

    def write(file, good):
        arrays = dict(np.load(io.BytesIO(good)))
        name = next(name for name in arrays if name.endswith(":values"))
        np.savez(file, **arrays | change(name, arrays.pop(name)))

    return write


DAMAGE = {
    "empty": lambda file, good: None,
    "text": lambda file, good: file.write(b"x1,x2,y\n"),
    "cut short": lambda file, good: file.write(good[: len(good) // 2]),
    "array": lambda file, good: np.save(file, X),
    "other archive": lambda file, good: np.savez(file, X=X),
    "earlier release": lambda file, good: np.savez(file, format=1, seed=0),
    "unknown compression": lambda file, good: file.write(flipped(good, good.find(b"PK\1\2") + 10)),
    "shorter array": resaved(lambda name, values: {name: values[1:]}),
    "other numbers": resaved(lambda name, values: {name: values * np.nan}),
    "renamed array": resaved(lambda name, values: {name + "s": values}),
}


@pytest.mark.parametrize("kind", DAMAGE)
def test_a_file_that_is_no_checkpoint_is_refused_and_left_alone(finished, tmp_path, kind):
    path = tmp_path / "precious"
    with path.open("wb") as file:
        DAMAGE[kind](file, finished.checkpoint.read_bytes())
    before = path.read_bytes()
    with pytest.raises(ValueError, match=UNREADABLE):
        estimator(checkpoint=path, random_state=None).fit(X, y)
    assert path.read_bytes() == before


def test_a_folder_is_refused_in_the_same_words(tmp_path):
    with pytest.raises(ValueError, match=UNREADABLE):
        estimator(checkpoint=tmp_path).fit(X, y)


def test_no_changed_byte_gives_other_arrays(tmp_path):
    path = tmp_path / "file"
    checkpoint_file.create(path, {"a": np.arange(3.0), "b": np.array(7)})
    good = path.read_bytes()
    for place in range(len(good)):
        path.write_bytes(flipped(good, place))
        if (found := checkpoint_file.read(path)) is not None:
            assert {k: v.tolist() for k, v in found.items()} == {"a": [0, 1, 2], "b": 7}


def scores(path, **options):
    return cross_val_score(estimator(checkpoint=path, max_iter=10), X, y, cv=2, **options)


def contents(folder):
    return {path: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture(scope="module")
def plain_scores():
    return scores(None)


@pytest.mark.parametrize("backend", ["sequential", "threading", "loky"])
@pytest.mark.workers("sklearn")
def test_every_fold_scores_as_without_a_checkpoint_and_resumes(
    tmp_path, monkeypatch, backend, plain_scores
):
    path = tmp_path / "fit.npz"
    with joblib.parallel_backend(backend):
        first = scores(path, n_jobs=2)
    assert_allclose(first, plain_scores, 1e-6)
    assert len(contents(tmp_path)) == 2
    estimator(checkpoint=path, max_iter=10).fit(X, y)
    monkeypatch.delattr(Trainer, "_step")
    assert_allclose(scores(path), first, 1e-6)


def stay(objective, theta, bounds, shift=0.0):
    return theta + shift, objective(theta + shift, eval_gradient=False)


@pytest.mark.parametrize(
    "grid",
    [
        {"n_layers": [1, 2]},
        {"random_state": [np.random.RandomState(seed) for seed in (0, 1)]},
        {"optimizer": [partial(stay, shift=shift) for shift in (0.0, 0.5)]},
        {"optimizer": [lambda *a, s=s, **k: stay(*a, **k, shift=s) for s in (0.0, 0.5)]},
    ],
    ids=["layers", "generators", "partials", "lambdas"],
)
def test_candidates_do_not_take_up_each_others_progress(tmp_path, grid):
    def search(path):
        model, split = estimator(checkpoint=path, max_iter=5), [(np.arange(30), np.arange(30, 50))]
        return GridSearchCV(model, grid, cv=split).fit(X, y).cv_results_["mean_test_score"]

    plain = search(None)
    assert plain[0] != plain[1]
    assert_array_equal(search(tmp_path / "fit.npz"), plain)


def test_a_search_goes_round_files_that_it_cannot_use(finished, tmp_path, monkeypatch):
    path = tmp_path / "fit.npz"
    expected = scores(path)
    damaged, foreign = contents(tmp_path)
    for spoilt in (path, damaged):
        spoilt.write_bytes(b"PK")
    shutil.copy(finished.checkpoint, foreign)
    before = contents(tmp_path)
    for _ in ("afresh", "resumed"):
        with pytest.warns(UserWarning, match=f"{UNREADABLE}|other data or settings") as caught:
            assert_array_equal(scores(path), expected)
        assert len(caught) == 2
        assert before.items() < contents(tmp_path).items()
        monkeypatch.setattr(Trainer, "_step", None)


def test_a_file_that_appears_during_the_fit_is_left_alone(tmp_path):
    path = tmp_path / "fit.npz"
    progress = checkpoint.Checkpoint(path, {"data": "a"}, 0, Team())
    path.write_text("precious")
    with pytest.warns(UserWarning, match=UNREADABLE):
        progress.save("stage", {"values": y}, final=True)
    assert path.read_text() == "precious"
    moved = checkpoint.Checkpoint(progress.path, {"data": "a"}, 0, Team())
    assert_array_equal(moved.load("stage")["values"], y)


def test_a_cold_fit_does_not_take_up_the_progress_of_a_warm_one(tmp_path):
    options = {"warm_start": True, "max_iter": 10}
    warm = estimator(**options).fit(X[:40], y[:40])
    warm.set_params(checkpoint=tmp_path / "fit.npz").fit(X, y)
    cold = estimator(**options, checkpoint=warm.checkpoint).fit(X, y)
    assert_array_equal(cold.predict(X), estimator(**options).fit(X, y).predict(X))


@pytest.mark.skipif(sys.platform == "win32", reason="needs links and modes")
def test_a_link_stays_a_link_and_the_file_keeps_its_mode(tmp_path):
    link, real = tmp_path / "link", tmp_path / "real"
    link.symlink_to(real.name)
    with pytest.raises(KeyboardInterrupt):
        steps_in_fit(estimator(checkpoint=link), interrupt_at=0)
    real.chmod(0o640)
    estimator(checkpoint=link).fit(X, y)
    assert link.is_symlink()
    assert real.stat().st_mode & 0o777 == 0o640
    assert steps_in_fit(estimator(checkpoint=real)) == 0


def during_the_next_write(monkeypatch, work):
    def fsync(descriptor):
        monkeypatch.setattr(os, "fsync", lambda descriptor: None)
        work()

    monkeypatch.setattr(os, "fsync", fsync)


def test_two_writers_at_once_leave_one_whole_file(tmp_path, monkeypatch):
    start = partial(checkpoint.Checkpoint, tmp_path / "fit.npz", {"data": "a"}, 0, Team())
    first = start()
    during_the_next_write(monkeypatch, lambda: start().save("stage", {"values": X}, final=True))
    first.save("stage", {"values": y}, final=True)
    assert_array_equal(start().load("stage")["values"], y)
    assert list(tmp_path.iterdir()) == [tmp_path / "fit.npz"]


@pytest.mark.parametrize("hard_links", [True, False])
def test_of_two_fits_that_start_at_once_one_gets_the_file(tmp_path, monkeypatch, hard_links):
    def start(data):
        return checkpoint.Checkpoint(tmp_path / "fit.npz", {"data": data}, ord(data), Team())

    if not hard_links:
        monkeypatch.setattr(os, "link", Mock(side_effect=PermissionError))
    during_the_next_write(monkeypatch, lambda: start("b"))
    with pytest.raises(ValueError, match="other data"):
        start("a")
    assert start("b").seed == ord("b")


def test_a_path_that_cannot_be_written_fails_before_training(tmp_path):
    with pytest.raises(FileNotFoundError):
        steps_in_fit(estimator(checkpoint=tmp_path / "missing" / "fit.npz"), interrupt_at=0)
