"""Several jobs, one progress display, and a light import."""

import re
import subprocess
import sys
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from joblib import Parallel, delayed, parallel_backend
from numpy.testing import assert_array_equal
from small_models import plain
from toy_runs import shrink_budget

from skdgp import DeepGPRegressor, FieldRegressor
from skdgp._engine.backend.notices import warn
from skdgp._engine.posteriors import prediction
from skdgp._engine.training import jobs, progress

X, QUERIES = np.split(np.random.default_rng(0).random((60, 2)), [50])
Y = np.column_stack([np.sin(5 * X[:, 0]), (X.sum(1) > 1) * (1 + X[:, 0]), np.abs(X[:, 1] - 0.4)])


def predictions(y, **params):
    model = DeepGPRegressor(max_iter=5, tol=None, random_state=0, **params)
    return model.fit(X, y).predict(QUERIES, return_std=True)


@pytest.mark.parametrize("y", [Y, Y[:, 1]], ids=["targets", "members"])
@pytest.mark.workers("skdgp")
def test_results_do_not_depend_on_the_jobs(monkeypatch, y):
    shrink_budget(monkeypatch, parallel_rows=10)
    loops, loop = [], jobs.Parallel
    monkeypatch.setattr(jobs, "Parallel", lambda n, **k: loops.append(n) or loop(n, **k))
    expected = predictions(y)
    assert not loops
    assert_array_equal(predictions(y, n_jobs=2, verbose=1), expected)
    assert loops == [2]


def test_a_large_prediction_is_shared_out_and_a_small_one_is_not(monkeypatch):
    monkeypatch.setattr("skdgp._field_regressor.BLOCK_ROWS", 100)
    loops, loop = [], jobs.Parallel
    monkeypatch.setattr(jobs, "Parallel", lambda n, **k: loops.append(n) or loop(n, **k))
    frame = pd.DataFrame(
        np.random.default_rng(1).random((prediction.BLOCK_ROWS + 9, 2)), columns=["a", "b"]
    )
    runs, failing = pd.DataFrame(X, columns=["a", "b"]), np.where(X[:, :1] > 0.8, np.nan, Y[:, :2])
    model = plain(n_layers=1, failed_runs="model").fit(runs, failing)
    field = FieldRegressor(plain(n_layers=1), n_components=2, random_state=0).fit(runs, Y)
    asks = [model.predict, model.predict_interval, model.predict_failure, model.predict_gradient]
    asks += [partial(own.predict, return_std=True) for own in (model, field)] + [field.predict]
    for ask, rows in zip(asks, [frame] * 5 + [frame[:1050]] * 2, strict=True):
        model.n_jobs = field.n_jobs = None
        expected = ask(rows)
        model.n_jobs = field.n_jobs = 2
        ask(rows[:100])
        assert not loops
        assert_array_equal(ask(rows), expected)
        assert set(loops) == {2}
        loops.clear()


def test_results_do_not_depend_on_torchs_threads_which_are_left_as_they_were():
    expected, threads = predictions(Y[:, 2], alpha_mode="fixed"), torch.get_num_threads()
    torch.set_num_threads(threads + 1)
    try:
        model = DeepGPRegressor(max_iter=5, tol=None, random_state=0, alpha_mode="fixed")
        model.fit(X, Y[:, 2])
        assert torch.get_num_threads() == threads + 1
    finally:
        torch.set_num_threads(threads)
    assert_array_equal(model.predict(QUERIES, return_std=True), expected)


def test_jobs_have_scikit_learns_meaning_and_stay_out_of_another_loop():
    assert (jobs.usable(None), jobs.usable(3)) == (1, 3)
    with parallel_backend("threading", n_jobs=2):
        assert jobs.usable(None) == 2
    assert Parallel(2, prefer="threads")(delayed(jobs.usable)(4) for _ in range(2)) == [1, 1]
    with pytest.raises(ValueError, match=r"'n_jobs'.*other than 0"):
        DeepGPRegressor(n_jobs=0).fit(X, Y)


@pytest.mark.workers("skdgp", "last")  # an error ends the processes
def test_warnings_and_errors_come_back_from_the_workers():
    with pytest.warns(RuntimeWarning, match="from afar") as caught:
        jobs.run([jobs.Job("", partial(warn, "from afar", RuntimeWarning))] * 2, 2)
    assert [warning.filename for warning in caught] == [__file__] * 2
    with pytest.raises(ZeroDivisionError):
        jobs.run([jobs.Job("", partial(divmod, 1, 0))] * 2, 2)


def test_one_display_covers_every_target_and_never_goes_back(capsys):
    predictions(Y, verbose=1)
    err = capsys.readouterr().err
    done = [int(share) for share in re.findall(r"\] +(\d+)%", err)]
    assert done == sorted(done)
    assert len(set(done)) > 5
    assert all(f"target {j} of 3" in err for j in (1, 2, 3))
    assert len(re.findall(r"100%  done in \d+:\d\d *\n", err)) == err.count("done in") == 1


def test_the_time_left_follows_the_pace_and_a_failure_ends_the_line(monkeypatch, capsys):
    now = [0.0]
    monkeypatch.setattr(progress.time, "monotonic", lambda: now[0])

    def fail():
        with progress.shown(True), progress.stage("outer", 0.5), progress.stage("inner"):
            now[0] = 30.0
            progress.reached(0.5)
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fail()
    err = capsys.readouterr().err
    assert " 25%  up to 1:30 left  outer: inner" in err
    assert re.search(r"25%  stopped after 0:30 *\n$", err)
    assert not progress.is_shown()


def test_torch_is_not_imported_before_it_is_needed():
    code = """
import sys, skdgp
assert "sklearn" not in sys.modules and "sample_prior" in dir(skdgp)
import skdgp.datasets, skdgp.design, skdgp.diagnostics, skdgp.inverse, skdgp.metrics
from sklearn.base import clone
repr(clone(skdgp.DeepGPRegressor(n_layers=3)))
assert "torch" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True)
