"""Wild runs are discounted and named. Surprising true ones are kept."""

import pickle

import numpy as np
import pytest
from campaign_runs import design, error, materials, wave
from numpy.testing import assert_array_equal
from sklearn.gaussian_process.kernels import RBF
from small_models import each_conditioning, quick

from skdgp import DeepGPRegressor

NEW = design(300, seed=1)


def spoilt(y, rows, change):
    y = y.copy()
    y[rows] = change(y[rows])
    return y


def screened(X, y):
    """A fit that is all but screening."""
    return quick("inducing", n_layers=1, max_iter=1).fit(X, y)


FAULTS = {
    "-999": lambda y: -999,
    "1e30": lambda y: 1e30,
    "largest": lambda y: np.finfo(float).max,
    "decimal point": lambda y: 10 * y,
    "wild": lambda y: y + np.array([6, -5, 8])[: len(y)],
}


@pytest.mark.parametrize("fault", FAULTS)
def test_outliers_cost_no_accuracy_and_get_one_warning(fault):
    X = design(50)
    with pytest.warns(UserWarning, match=r"3 outliers, in rows 4 \(y = .*, 17 .*, 30 ") as caught:
        model = DeepGPRegressor(random_state=0).fit(
            X, spoilt(3 + wave(X), [4, 17, 30], FAULTS[fault])
        )
    assert len(caught) == 1
    assert_array_equal(pickle.loads(pickle.dumps(model)).outliers_, [4, 17, 30])
    assert error(model, NEW, 3 + wave(NEW)) < 0.01


@pytest.mark.parametrize("n", [20, 400, 60_000])
@pytest.mark.parametrize("fault", ["-999", "decimal point"])
def test_they_are_found_at_every_size_and_under_noise(n, fault):
    X = design(n)
    y = 3 + wave(X) + np.random.default_rng(0).normal(0, 0.05, n)
    with pytest.warns(UserWarning, match="outliers"):
        assert_array_equal(screened(X, spoilt(y, [3, n - 2], FAULTS[fault])).outliers_, [3, n - 2])


def test_fill_values_are_found_in_a_cluster_and_among_a_handful():
    for X in (design(80), design(6)):
        with pytest.warns(UserWarning, match="make it NaN and set failed_runs='model'"):
            model = screened(X, np.where(X[:, 0] > 0.67, -999, wave(X)))
        assert_array_equal(model.outliers_, np.flatnonzero(X[:, 0] > 0.67))


TRUTHS = {
    "peak": lambda X, _: wave(X) + 8 * np.exp(-((X - 0.5) ** 2).sum(1) / 0.006),
    "cliff": lambda X, _: wave(X) + 30 * (X[:, 0] > 0.92),
    "plateau": lambda X, _: np.maximum(X.sum(1) - 1.6, 0),
    "heavy tail": lambda X, rng: wave(X) + 0.1 * rng.standard_t(3, len(X)),
    "decades": lambda X, _: 10 ** (12 * X[:, 0] + wave(X)),
    "counts": lambda X, _: np.round(1000 * X[:, 0]).clip(max=999),
}


@pytest.mark.parametrize("truth", TRUTHS)
@pytest.mark.parametrize("n", [120, 1500])
def test_true_surprises_are_kept(truth, n):
    X = design(n)
    assert not screened(X, TRUTHS[truth](X, np.random.default_rng(0))).outliers_.size


@each_conditioning
def test_they_combine_with_levels_failures_and_targets(conditioning):
    X, y = materials(70)
    Y = np.column_stack([spoilt(y, [9], FAULTS["wild"]), spoilt(y, [20], FAULTS["-999"])])
    Y[3] = np.nan
    with pytest.warns(UserWarning, match=r"9 \(y\[0\] = .* 20 \(y\[1\] = -999\)"):
        model = quick(conditioning, failed_runs="model", max_iter=40).fit(X, Y)
    assert_array_equal(model.outliers_, [9, 20])
    assert np.abs(model.predict(X) - y[:, None]).max() < 1.5


def test_each_chunk_of_a_stream_is_screened():
    model, X = quick("inducing").partial_fit(NEW, wave(NEW)), design(100)
    with pytest.warns(UserWarning, match="an outlier, in row 7"):
        model.partial_fit(X, spoilt(wave(X), [7], FAULTS["1e30"]))
    assert np.abs(model.predict(X)).max() < 3


def test_known_noise_excuses_a_run():
    X, noise = design(50), np.where(np.arange(50) == 4, 25.0, 0.0)
    assert not quick().fit(X, spoilt(wave(X), [4], FAULTS["wild"]), noise).outliers_.size


@pytest.mark.parametrize("params", [{"outliers": "keep"}, {"kernel": RBF(0.1, "fixed")}])
def test_the_user_may_keep_them(params):
    X = design(30)
    model = quick(**params).fit(X, spoilt(wave(X), [4], FAULTS["-999"]))
    assert not model.outliers_.size
    assert model.predict(X[4:5]) < -10
