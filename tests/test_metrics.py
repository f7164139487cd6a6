import pickle
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.stats import norm
from sklearn import config_context
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, WhiteKernel
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, KFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import skdgp
from skdgp.metrics import (
    coverage,
    coverage_scorer,
    crps,
    interval_score,
    log_predictive_density_scorer,
    nash_sutcliffe_efficiency,
    neg_crps_scorer,
    neg_interval_score_scorer,
    negative_log_predictive_density,
)

SCORERS = {
    "crps": neg_crps_scorer,
    "density": log_predictive_density_scorer,
    "interval": neg_interval_score_scorer,
    "coverage": coverage_scorer,
}
THREE_ARRAY_METRICS = [coverage, crps, interval_score, negative_log_predictive_density]
GAUSSIANS = [(0.0, 0.0, 1.0), (1.3, -0.4, 0.7), (-5.0, 2.0, 3.0), (0.2, 0.1, 0.02)]


@pytest.fixture
def runs():
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 100, (40, 1))
    return X, np.sin(X[:, 0] / 15) + 0.1 * rng.standard_normal(40)


def stationary_pipeline():
    gp = GaussianProcessRegressor(RBF(1.0), alpha=0.01, optimizer=None)
    return make_pipeline(StandardScaler(), "passthrough", gp)


def expected_scores(model, X, y):
    mean, std = model.predict(X, return_std=True)
    lower, upper = norm.interval(0.95, mean, std)
    return {
        "crps": -crps(y, mean, std),
        "density": norm.logpdf(y, mean, std).mean(),
        "interval": -interval_score(y, lower, upper),
        "coverage": np.mean((lower <= y) & (y <= upper)),
    }


def test_nse_is_the_papers_formula_averaged_over_targets():
    y, noise = np.random.default_rng(0).standard_normal((2, 50, 2))
    y *= [1, 10]
    expected = 1 - np.mean(noise**2, axis=0) / y.var(axis=0)
    assert_allclose(nash_sutcliffe_efficiency(y, y + noise), expected.mean())


def test_coverage_includes_the_ends():
    assert coverage([0, 1, 2, 3, -1], [0] * 5, [2] * 5) == 0.6
    assert coverage([1], [1], [1]) == 1


@pytest.mark.parametrize(("y", "mean", "std"), GAUSSIANS)
def test_crps_is_the_integral_that_defines_it(y, mean, std):
    below, _ = quad(lambda t: norm.cdf(t, mean, std) ** 2, mean - 12 * std, y)
    above, _ = quad(lambda t: norm.sf(t, mean, std) ** 2, y, mean + 12 * std)
    assert_allclose(crps([y], [mean], [std]), below + above, rtol=1e-7)


@pytest.mark.parametrize(("y", "mean", "std"), GAUSSIANS)
def test_interval_scores_integrate_to_the_crps(y, mean, std):
    def weighted(level):
        lower, upper = norm.interval(level, mean, std)
        return (1 - level) / 2 * interval_score([y], [lower], [upper], coverage=level)

    assert_allclose(quad(weighted, 0, 1, epsabs=1e-6)[0], crps([y], [mean], [std]), rtol=1e-4)


def test_predictive_density_has_the_right_mass_and_moments():
    def moment(y, power):
        return y**power * np.exp(-negative_log_predictive_density([y], [2.0], [0.5]))

    assert_allclose([quad(moment, -3, 7, args=(k,))[0] for k in range(3)], [1, 2, 4.25])


@pytest.mark.parametrize("std", [0.0, 1e-320, 1e-200])
def test_crps_without_spread_is_the_absolute_error(std):
    assert_allclose(crps([1, 2, 3], [1, 4, 2], [std] * 3), 1)


def test_density_without_spread_is_its_limit():
    assert negative_log_predictive_density([1, 2], [1, 0], [0, 1]) == -np.inf
    assert negative_log_predictive_density([1, 2], [1, 0], [0, 0]) == np.inf
    assert negative_log_predictive_density([1], [0], [1e-200]) == np.inf


@pytest.mark.parametrize("metric", THREE_ARRAY_METRICS)
def test_targets_are_averaged_and_columns_do_not_broadcast(metric):
    y, a, b = np.random.default_rng(0).random((3, 20, 2))
    b += a
    each = [metric(y[:, k], a[:, k], b[:, k]) for k in range(2)]
    assert_allclose(metric(y, a, b), np.mean(each))
    assert_allclose(metric(y[:, :1], a[:, 0], b[:, 0]), each[0])


@pytest.mark.parametrize("metric", THREE_ARRAY_METRICS)
@pytest.mark.parametrize(
    ("last", "message"),
    [
        ([1.0], "same shape"),
        ([[1.0, 1.0], [1.0, 1.0]], "same shape"),
        (1.0, "one value for each row"),
        ([], "0 sample"),
        ([1.0, np.nan], "NaN"),
        ([1.0, np.inf], "infinity"),
        ([1.0, -1.0], "must not be negative|must not exceed"),
    ],
)
def test_bad_arrays_are_refused(metric, last, message):
    with pytest.raises(ValueError, match=message):
        metric([0.0, 0.0], [0.0, 0.0], last)


@pytest.mark.parametrize("level", [0, 1, 95, np.nan, "0.9"])
def test_bad_levels_are_refused(level):
    with pytest.raises(ValueError, match="strictly between 0 and 1"):
        interval_score([0], [0], [1], coverage=level)


@pytest.mark.parametrize("name", SCORERS)
@pytest.mark.parametrize("n_targets", [1, 2])
def test_pickled_scorers_agree_with_the_metrics(runs, name, n_targets):
    X, y = runs
    y = y if n_targets == 1 else np.column_stack([y, y**2])
    model = stationary_pipeline().fit(X[:30], y[:30])
    scorer = pickle.loads(pickle.dumps(SCORERS[name]))
    assert_allclose(scorer(model, X[30:], y[30:]), expected_scores(model, X[30:], y[30:])[name])


@pytest.mark.workers("sklearn")
def test_parallel_search_finds_the_sensible_length_scale(runs):
    kernels = [RBF(length_scale) + WhiteKernel(0.01) for length_scale in [0.001, 0.7, 100.0]]
    grid = {"gaussianprocessregressor__kernel": kernels}
    search = GridSearchCV(stationary_pipeline(), grid, scoring=SCORERS, refit="crps", n_jobs=2)
    search.fit(*runs)
    for name in ["crps", "density", "interval"]:
        assert search.cv_results_[f"rank_test_{name}"][1] == 1
    assert neg_crps_scorer(search, *runs) == neg_crps_scorer(search.best_estimator_, *runs)


@pytest.mark.parametrize("routing", [False, True])
def test_cross_validation_reports_every_scorer(runs, routing):
    X, y = runs
    with config_context(enable_metadata_routing=routing):
        scores = cross_validate(
            stationary_pipeline(), X, y, cv=KFold(4), scoring=SCORERS, params={}
        )
    first_fold = stationary_pipeline().fit(X[10:], y[10:])
    for name, expected in expected_scores(first_fold, X[:10], y[:10]).items():
        assert_allclose(scores[f"test_{name}"][0], expected)


def test_interval_scorers_use_the_deep_models_own_intervals(runs):
    X, y = runs
    deep = skdgp.DeepGPRegressor(max_iter=30, tol=None, random_state=0)
    model = make_pipeline(StandardScaler(), deep).fit(X[:30], y[:30])
    lower, upper = deep.predict_interval(model[0].transform(X), coverage=0.8)
    assert partial(coverage_scorer, coverage=0.8)(model, X, y) == coverage(y, lower, upper)
    assert neg_interval_score_scorer(model, X, y, coverage=0.8) == -interval_score(
        y, lower, upper, coverage=0.8
    )


@pytest.mark.parametrize("name", SCORERS)
def test_scorers_refuse_a_model_without_uncertainty(runs, name):
    with pytest.raises(TypeError, match=r"LinearRegression has no predict\(X, return_std=True\)"):
        SCORERS[name](LinearRegression().fit(*runs), *runs)
