"""What the calling thread brings with it: torch's modes, and a thread pool lost in a fork."""

import os
import pickle
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial

import pytest
import torch
from small_models import QUERIES, answers, assert_identical, cliff, deep, each_conditioning, fitted
from threadpoolctl import threadpool_info, threadpool_limits
from toy_runs import PLAIN

from skdgp._engine.backend.threads import one_thread, quiet_blas


@contextmanager
def default_device():
    torch.set_default_device("meta")
    try:
        yield
    finally:
        torch.set_default_device(None)


def callers_tensor():
    product = torch.ones(2, 2) @ torch.ones(2, 2)
    return product.device, product.dtype


def everything(model):
    loaded = pickle.loads(pickle.dumps(model))
    return answers(loaded) | {"gradient": model.predict_gradient(QUERIES)}


@each_conditioning
@pytest.mark.parametrize(
    "mode",
    [default_device, partial(torch.device, "meta"), partial(torch.autocast, "cpu")],
    ids=["default device", "device block", "autocast"],
)
def test_the_callers_mode_makes_no_difference_and_stays_in_force(conditioning, mode):
    with mode():
        before = callers_tensor()
        inside = everything(deep(conditioning).fit(*cliff()))
        assert callers_tensor() == before
    assert callers_tensor() != before
    assert_identical(inside, everything(fitted(conditioning)))


def test_autocast_does_not_reach_products_in_single_precision():
    model, runs = deep("inducing", n_inducing=200, max_iter=2, **PLAIN), cliff(250)
    with torch.autocast("cpu"):
        inside = answers(model.fit(*runs))
    assert_identical(inside, answers(model.fit(*runs)))


FORKS = """
import os, pickle, signal, sys, threading, traceback
import joblib, numpy as np, torch
from threadpoolctl import threadpool_info, threadpool_limits

def in_a_child(scene):
    torch.ones(10**6).exp()  # which starts the threads that a fork will lose
    if child := os.fork():
        code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        return print(scene.__name__, code, flush=True)
    signal.alarm(120)  # a child that waits for ever must not outlive the test
    try:
        scene()
        assert (torch.get_num_threads(), blas()) == (2, usual)
        os._exit(0)  # as multiprocessing does, past the parent's exit handlers
    finally:
        traceback.print_exc()
        os._exit(1)

def blas():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

def fit(conditioning):
    from small_models import PLAIN, cliff, deep
    return deep(conditioning, max_iter=2, n_inducing=60, **PLAIN).fit(*cliff(200))

def use(model):
    X = np.random.default_rng(0).random((200, 2))  # torch's threads take 2¹⁵ elements or more
    model.predict_gradient(X), model.predict_length_scale(X), model.predict_layers(X)
    model.predict_interval(X), model.predict(X, return_cov=True), model.sample_y(X)
    return model.predict(X)

def first_imported_in_the_child():
    assert "skdgp" not in sys.modules and np.isfinite(use(fit("exact"))).all()

def fitted_in_the_parent():
    for model, mean in zip(models, expected):
        np.testing.assert_allclose(use(pickle.loads(pickle.dumps(model))), mean, atol=1e-4)
        assert np.isfinite(fit(model.conditioning_).predict([[0.5, 0.5]])).all()

def a_field_beside_another_fit():
    from small_models import plain, smooth
    from skdgp import FieldRegressor
    from skdgp.inverse import implausibility, log_likelihood
    fit("inducing")
    X, y = smooth(120)
    Y = np.sin(np.outer(y, [1, 2, 3]))
    model, rows = FieldRegressor(plain(n_layers=1), n_components=2, n_jobs=2), smooth(200, 1)[0]
    model.set_params(random_state=0).fit(X, Y).predict(rows, return_std=True), model.sample_y(rows)
    log_likelihood(model, rows, Y[0], 0.1), implausibility(model, rows, Y[0], 0.1)
    model.predict(smooth(1100, 1)[0])

def unfinished_fit():
    from skdgp._engine.backend.modes import fitting_mode
    from skdgp._engine.backend.threads import one_thread
    with fitting_mode(), one_thread():
        begun.set()
        threading.Event().wait()

import scipy.linalg, sklearn.gaussian_process  # once for all, and with SciPy's own BLAS
threadpool_limits(2, "blas")
torch.set_num_threads(2)
usual, begun = blas(), threading.Event()
in_a_child(first_imported_in_the_child)

models = [fit(name) for name in ("exact", "inducing", "local")]
expected = [use(model) for model in models]
in_a_child(fitted_in_the_parent)

joblib.Parallel(2)(joblib.delayed(abs)(i) for i in range(2))
threading.Thread(target=unfinished_fit, daemon=True).start()
begun.wait()
in_a_child(a_field_beside_another_fit)
"""


@pytest.fixture(scope="module")
def forks():
    """One parent plays every scene, since it is slow to start."""
    env = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OMP_WAIT_POLICY": "passive"}
    return subprocess.run([sys.executable, "-c", FORKS], env=env, capture_output=True, text=True)


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux forks safely.")
@pytest.mark.parametrize(
    "scene", ["first_imported_in_the_child", "fitted_in_the_parent", "a_field_beside_another_fit"]
)
def test_a_forked_child_loads_fits_and_predicts(forks, scene):
    assert f"{scene} 0" in forks.stdout.splitlines(), forks.stdout + forks.stderr


def in_a_new_thread(work):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(work).result()


def test_one_thread_holds_the_calling_thread_alone_and_restores_all_its_settings():
    threads, settings = torch.get_num_threads(), torch.__config__.parallel_info
    torch.set_num_threads(3)
    try:
        before = settings()
        with one_thread():
            assert torch.get_num_threads() == 1
            assert "mkl_get_max_threads() : 3" not in settings()
            assert in_a_new_thread(torch.get_num_threads) == 3
        with threadpool_limits(1), one_thread():
            pass
        assert settings() == before
        assert in_a_new_thread(torch.get_num_threads) == 3
    finally:
        torch.set_num_threads(threads)


def test_blas_gets_its_threads_back_from_a_thread_that_did_not_take_them():
    def blas():
        return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

    def second():
        with quiet_blas():
            inside.set()
            first_has_left.wait()

    inside, first_has_left = threading.Event(), threading.Event()
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(1) as pool:
        before = blas()
        with quiet_blas():
            ended = pool.submit(second)
            inside.wait()
        first_has_left.set()
        ended.result()
        assert blas() == before
