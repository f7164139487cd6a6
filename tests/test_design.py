import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy.spatial.distance import pdist
from sklearn.exceptions import NotFittedError
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, Matern, WhiteKernel
from sklearn.linear_model import BayesianRidge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skdgp import DeepGPRegressor
from skdgp.design import suggest_runs

KERNEL = Matern(0.3, nu=2.5)


def points(n_rows, seed):
    return np.random.default_rng(seed).random((n_rows, 2))


X, CANDIDATES = points(12, seed=0), points(60, seed=1)
Y = np.sin(4 * X[:, 0]) + X[:, 1]


def gp(kernel=KERNEL, **parameters):
    return GaussianProcessRegressor(kernel, optimizer=None, **parameters)


def variance_left(runs, where, noise=1e-10):
    """The mean noise-free variance, from a new fit. It does not depend on y."""
    model = gp(alpha=noise).fit(runs, np.zeros(len(runs)))
    return np.mean(model.predict(where, return_std=True)[1] ** 2)


@pytest.mark.parametrize("noise", [1e-10, 0.3])
def test_picks_are_those_of_refitting_with_each_candidate(noise):
    expected = []
    for _ in range(4):
        left = {
            i: variance_left(np.vstack([X, CANDIDATES[[*expected, i]]]), CANDIDATES, noise)
            for i in set(range(len(CANDIDATES))) - set(expected)
        }
        expected.append(min(left, key=left.get))
    model = gp(KERNEL + WhiteKernel(noise)).fit(X, Y)
    assert_array_equal(suggest_runs(model, CANDIDATES, 4), expected)


def test_batch_from_100000_candidates_is_spread_out_and_beats_random_ones():
    candidates, where = points(100_000, seed=2), points(1000, seed=3)
    batch = candidates[suggest_runs(gp().fit(X, Y), candidates, 8)]
    assert pdist(batch).min() > 0.15
    random = [variance_left(np.vstack([X, points(8, seed)]), where) for seed in range(10, 40)]
    assert variance_left(np.vstack([X, batch]), where) < min(random)


def test_rare_uncertain_candidate_is_found_among_many():
    near = X[0] + 1e-4 * points(20_000, seed=2)
    candidates = np.insert(near, 12_345, [2.0, 2.0], axis=0)
    assert_array_equal(suggest_runs(gp().fit(X, Y), candidates), [12_345])


def test_runs_already_made_and_copies_are_not_picked():
    candidates = np.vstack([X, CANDIDATES[:5], CANDIDATES[:5]])
    picked = candidates[suggest_runs(gp().fit(X, Y), candidates, 5)]
    assert_array_equal(np.unique(picked, axis=0), np.unique(CANDIDATES[:5], axis=0))


@pytest.mark.parametrize("kernel", [KERNEL, RBF(3.0)])
def test_picks_stay_distinct_when_nothing_is_left_to_learn(kernel):
    picks = suggest_runs(gp(kernel).fit(X, Y), np.vstack([CANDIDATES] * 3), 180)
    assert_array_equal(np.sort(picks), np.arange(180))


def test_pipeline_takes_candidates_in_the_users_units():
    def frame(rows):
        return pd.DataFrame(rows * [1000, 1], columns=["a", "b"], index=np.arange(len(rows))[::-1])

    scaler, model = pipeline = make_pipeline(StandardScaler(), gp()).fit(frame(X), Y)
    expected = suggest_runs(model, scaler.transform(frame(CANDIDATES)), 3)
    assert_array_equal(suggest_runs(pipeline, frame(CANDIDATES), 3), expected)
    pipeline.set_output(transform="pandas").fit(frame(X), Y)
    assert_array_equal(suggest_runs(pipeline, frame(CANDIDATES), 3), expected)


def test_targets_count_equally_whatever_their_units():
    both = np.column_stack([np.sin(9 * X[:, 0]), X[:, 1] ** 2])
    picks = [
        suggest_runs(DeepGPRegressor(n_layers=1, random_state=0).fit(X, y), CANDIDATES, 4)
        for y in (both * [1, 2.0**20], both * [2.0**20, 1])
    ]
    assert_array_equal(*picks)


def test_deep_model_sends_runs_to_a_step():
    x, candidates = np.linspace(0, 1, 20)[:, None], np.linspace(0, 1, 200)[:, None]
    model = DeepGPRegressor(random_state=0).fit(x, x[:, 0] > 0.5)
    (first,) = candidates[suggest_runs(model, candidates)]
    assert x[9] < first < x[10]


@pytest.mark.parametrize("conditioning", ["inducing", "local"])
def test_approximate_models_send_runs_to_a_gap(conditioning):
    x = np.r_[np.linspace(0, 0.3, 30), np.linspace(0.7, 1, 30)][:, None]
    model = DeepGPRegressor(
        conditioning=conditioning, n_neighbors=10, max_iter=20, tol=None, random_state=0
    ).fit(x, np.sin(15 * x[:, 0]))
    candidates = np.linspace(0, 1, 50)[:, None]
    assert 0.3 < candidates[suggest_runs(model, candidates)].item() < 0.7


@pytest.mark.parametrize(
    ("candidates", "n_runs", "error", "message"),
    [
        (CANDIDATES, 0, ValueError, "n_runs"),
        (CANDIDATES, 2.5, TypeError, "n_runs"),
        (CANDIDATES, 61, ValueError, "more than the 60 candidates"),
        (CANDIDATES[:0], 1, ValueError, "more than the 0 candidates"),
        (CANDIDATES[0], 1, ValueError, "candidates must have shape"),
        (CANDIDATES[:, :1], 1, ValueError, "1 features"),
        ([[0.0, np.nan]], 1, ValueError, "NaN"),
    ],
)
def test_bad_arguments_are_refused(candidates, n_runs, error, message):
    with pytest.raises(error, match=message):
        suggest_runs(gp().fit(X, Y), candidates, n_runs)


@pytest.mark.parametrize("model", [gp(), DeepGPRegressor(), make_pipeline(StandardScaler(), gp())])
def test_unfitted_models_are_refused(model):
    with pytest.raises(NotFittedError):
        suggest_runs(model, CANDIDATES)


def test_model_without_a_covariance_is_refused():
    with pytest.raises(TypeError, match=r"BayesianRidge has no predict\(X, return_cov=True\)"):
        suggest_runs(BayesianRidge().fit(X, Y), CANDIDATES)
