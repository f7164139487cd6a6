import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import NotFittedError
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skdgp import DeepGPRegressor
from skdgp.diagnostics import StationarityResult, _stationarity, check_stationarity, leave_one_out

RNG = np.random.default_rng(0)
X = RNG.random((25, 2)) * [100, 1]
Y = 40 + 10 * np.sin(X[:, 0] / 20) * X[:, 1] + 0.5 * RNG.standard_normal(25)


def brute_force(kernel, X, y, alpha):
    """Refit scikit-learn's GP without each run, with the kernel held."""
    model, results = GaussianProcessRegressor(kernel, alpha=alpha, optimizer=None), []
    for i in range(len(y)):
        model.fit(np.delete(X, i, axis=0), np.delete(y, i))
        results.append(np.ravel(model.predict(X[[i]], return_std=True)))
    return np.transpose(results)


def one_layer(**parameters):
    kernel = ConstantKernel() * Matern([30.0, 1.0], nu=2.5) + WhiteKernel(0.01)
    return DeepGPRegressor(kernel, n_layers=1, random_state=0, **parameters)


def chirp(x):
    return np.sin(25 * x[:, 0] ** 4)


@pytest.mark.parametrize("alpha", [1e-10, 0.005])
def test_leave_one_out_of_one_layer_is_refitting_without_each_run(alpha):
    model = one_layer(alpha=alpha).fit(X, Y)
    mean, std = brute_force(model.kernel_, X, (Y - Y.mean()) / Y.std(), alpha)
    assert_allclose(leave_one_out(model), [Y.mean() + Y.std() * mean, Y.std() * std], rtol=1e-5)


def test_leave_one_out_takes_a_pipeline_and_several_targets():
    targets = np.column_stack([Y, Y**2])
    pipeline = make_pipeline(StandardScaler(), one_layer(optimizer=None)).fit(X, targets)
    for y, mean, std in zip(targets.T, *np.swapaxes(leave_one_out(pipeline), 1, 2), strict=True):
        scaled = pipeline[0].transform(X), (y - y.mean()) / y.std()
        expected = brute_force(pipeline[1].kernel, *scaled, alpha=1e-10)
        assert_allclose([(mean - y.mean()) / y.std(), std / y.std()], expected, atol=1e-6)


@cache
def noisy_fit(conditioning):
    """Runs with a noise std of 0.1, and a deep model of them."""
    rng = np.random.default_rng(0)
    x, noise = rng.random((150, 1)), 0.1 * rng.standard_normal(150)
    y = 5 + np.sin(10 * x[:, 0] ** 3) + noise
    model = DeepGPRegressor(
        conditioning=conditioning, n_neighbors=15, max_iter=40, tol=None, random_state=0
    )
    return x, y, model.fit(x, y)


@pytest.mark.parametrize("conditioning", ["exact", "local"])
def test_leave_one_out_errors_of_a_deep_model_are_the_size_of_the_noise(conditioning):
    x, y, model = noisy_fit(conditioning)
    assert np.std(y - model.predict(x)) < np.std(y - leave_one_out(model)[0]) < 0.15


@pytest.mark.parametrize("conditioning", ["exact", "local"])
def test_leave_one_out_std_of_a_deep_model_matches_its_errors(conditioning):
    _, y, model = noisy_fit(conditioning)
    mean, std = leave_one_out(model)
    assert 0.75 < np.std((y - mean) / std) < 1.25


def test_leave_one_out_says_what_it_needs():
    with pytest.raises(NotFittedError):
        leave_one_out(make_pipeline(StandardScaler(), DeepGPRegressor()))
    with pytest.raises(TypeError, match=r"DeepGPRegressor\(n_layers=1\)"):
        leave_one_out(GaussianProcessRegressor(optimizer=None).fit(X, Y))
    with pytest.raises(ValueError, match="'exact' or 'local'"):
        leave_one_out(one_layer(conditioning="inducing", max_iter=2, tol=None).fit(X, Y))


def test_draw_from_a_stationary_gp_is_stationary():
    y = GaussianProcessRegressor(Matern([30.0, 0.5], nu=2.5)).sample_y(X)
    result = check_stationarity(pd.DataFrame(X, columns=["a", "b"]), y, random_state=0)
    assert result.stationary
    assert result.length_scale_ratio < 2


def test_a_frame_with_dates_is_checked_as_its_counts_are():
    days = np.arange(20)
    frame = pd.DataFrame({"when": np.datetime64("2024-01-01", "s") + 86_400 * days, "z": days % 3})
    assert check_stationarity(frame, np.sin(days / 4), random_state=0).stationary


def test_constant_output_is_stationary():
    assert check_stationarity(X, np.ones(len(X))).stationary


def test_chirp_is_not_stationary_even_beside_a_constant_input():
    x = np.column_stack([np.linspace(0, 1, 60), np.ones(60)])
    result = check_stationarity(x, chirp(x), random_state=0)
    assert result.stationary is False
    assert 2 < result.length_scale_ratio < np.inf
    assert 0 < result.score_gain < 1
    assert result.n_runs == 60


def test_large_design_is_sampled_from_end_to_end_and_repeatably(monkeypatch):
    monkeypatch.setattr(_stationarity, "_MAX_FIT_ROWS", 60)
    x = np.linspace(0, 1, 200_000)[:, None]
    first, second = (check_stationarity(x, x[:, 0] > 0.7, random_state=0) for _ in range(2))
    assert (first.stationary, first.n_runs) == (False, 60)
    assert first == second


@pytest.mark.parametrize(
    ("stationary", "ratio", "gain", "words"),
    [
        (True, 1.0, 0.0, "^Stationary.*constant.*the same as"),
        (True, 3.0, -0.08, "^Stationary.*factor of 3.0.*8% above"),
        (False, 12.34, 0.4, "^Not stationary.*factor of 12.3.*40% below"),
    ],
)
def test_result_prints_its_verdict_and_figures(stationary, ratio, gain, words):
    result = StationarityResult(
        stationary=stationary, length_scale_ratio=ratio, score_gain=gain, n_runs=50
    )
    assert re.search(words, str(result), re.DOTALL)


@pytest.mark.parametrize(
    ("inputs", "outputs", "message"),
    [
        (X[:5], Y[:5], "minimum of 12"),
        (X[:, 0], Y, "2D array"),
        (X, Y[:20], "inconsistent numbers"),
        (X, None, "needs y"),
        (X, np.column_stack([Y, Y]), "one at a time"),
        (X, np.r_[np.nan, Y[1:]], "NaN"),
    ],
)
def test_bad_runs_are_refused(inputs, outputs, message):
    with pytest.raises(ValueError, match=message):
        check_stationarity(inputs, outputs)
