"""Runs that gave no output."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from small_models import each_conditioning, quick
from table_runs import design, error, materials, wave

from skdgp import DeepGPRegressor, metrics
from skdgp.design import suggest_runs
from skdgp.diagnostics import leave_one_out

X, NEW = design(80), design(400, seed=1)


def fails(X):
    return X.sum(1) > 1.25


def outputs(X, mark=np.nan):
    return np.where(fails(X), mark, wave(X))


def model(**params):
    return DeepGPRegressor(failed_runs="model", random_state=0, **params)


@cache
def fitted():
    return model().fit(X, outputs(X))


def test_the_region_of_failure_is_found_and_the_output_is_that_of_the_successes():
    chance, good = fitted().predict_failure(NEW), ~fails(X)
    assert np.mean((chance - fails(NEW)) ** 2) < 0.03
    alone = DeepGPRegressor(random_state=0).fit(X[good], wave(X[good]))
    assert_allclose(*(m.predict(NEW[~fails(NEW)]) for m in (fitted(), alone)), atol=0.01)
    assert_array_equal(pickle.loads(pickle.dumps(fitted())).predict_failure(NEW), chance)
    assert np.abs(leave_one_out(fitted())[0] - wave(X))[good].max() < 0.05


@each_conditioning
def test_failures_combine_with_levels_and_targets_under_every_conditioning(conditioning):
    def table(n, seed):
        X, y = materials(n, seed)
        failed = np.column_stack([(X.material == "glass") & (X.load > 0.4), X.heat > 0.7])
        return X, np.where(failed, [np.inf, np.nan], np.column_stack([y, -y]))

    fit = quick(conditioning, failed_runs="model", max_iter=40).fit(*table(90, 0))
    X, Y = table(200, 1)
    assert np.mean((fit.predict_failure(X) - ~np.isfinite(Y)) ** 2) < 0.05
    assert fit.score(X, Y) > 0.6


@pytest.mark.parametrize(("n", "rate", "draws"), [(60, 0.45, 8), (80, 0.2, 8), (3000, 0.1, 1)])
def test_failures_at_random_give_about_their_rate_everywhere(n, rate, draws):
    runs, fit = design(n), quick("inducing", n_layers=1, max_iter=1, failed_runs="model")
    for failed in np.random.default_rng(0).random((draws, n)) < rate:
        chance = fit.fit(runs, np.where(failed, np.nan, wave(runs))).predict_failure(NEW)
        assert np.abs(chance - failed.mean()).mean() < 0.1


def test_a_small_region_is_found_among_many_runs():
    runs, fit = design(10_000), quick("inducing", n_layers=1, max_iter=1, failed_runs="model")
    fit.fit(runs, np.where(runs.sum(1) > 1.9, np.nan, wave(runs)))
    assert_allclose(fit.predict_failure([[0.5, 0.5], [0.98, 0.98]]), [0, 1], atol=0.2)


def test_a_level_that_always_failed_is_named():
    X, y = materials(45)
    with pytest.warns(UserWarning, match="Every run failed where column 'material' .* 'glass'"):
        quick(failed_runs="model").fit(X, np.where(X.material == "glass", np.nan, y))


def test_pandas_na_among_objects_is_a_failed_run():
    y = pd.Series(outputs(X), dtype=object).where(~fails(X), pd.NA)
    assert_array_equal(model().fit(X, y).predict(NEW), fitted().predict(NEW))


def test_no_failure_nearly_no_success_and_no_success():
    assert_allclose(model().fit(X[:24], wave(X[:24])).predict_failure(NEW), 1 / 50)
    y = np.where(X.sum(1) <= np.sort(X.sum(1))[1], wave(X), np.nan)
    with pytest.warns(UserWarning, match="Only 2 of 80 runs succeeded"):
        fit = model().fit(X, y)
    chance = fit.predict_failure(NEW)
    assert np.median(chance) > 0.9
    assert np.isfinite(fit.predict(NEW, return_std=True)).all()
    assert chance[suggest_runs(fit, NEW, 3)].max() < np.quantile(chance, 0.1)
    with pytest.raises(ValueError, match="All 80 runs failed"):
        fit.fit(X, np.full(80, np.nan))


def test_suggestions_avoid_what_will_fail():
    blind = DeepGPRegressor(random_state=0).fit(X[~fails(X)], wave(X[~fails(X)]))
    assert fails(NEW[suggest_runs(blind, NEW, 6)]).sum() >= 3
    pipeline = make_pipeline(StandardScaler(), model()).fit(X, outputs(X))
    for fit in (fitted(), pipeline):
        assert NEW[suggest_runs(fit, NEW, 6)].sum(1).max() < 1.32
    assert sorted(suggest_runs(fitted(), NEW[:9], 9)) == list(range(9))


def test_scores_count_the_successes():
    scoring = {name: getattr(metrics, name) for name in metrics.__all__ if "scorer" in name}
    good = NEW[~fails(NEW)]
    for scorer in scoring.values():
        assert scorer(fitted(), NEW, outputs(NEW)) == scorer(fitted(), good, wave(good))
    pipeline = make_pipeline(StandardScaler(), model(n_layers=1))
    assert cross_validate(pipeline, X, outputs(X), cv=2)["test_score"].min() > 0.99
    assert error(fitted(), good, wave(good)) < 0.01


def test_errors_say_what_to_do():
    with pytest.raises(ValueError, match="failed_runs='model'"):
        DeepGPRegressor().fit(X, outputs(X, np.inf))
    assert not hasattr(DeepGPRegressor(), "predict_failure")
    with pytest.raises(NotFittedError, match="Fit it again"):
        quick().fit(X, wave(X)).set_params(failed_runs="model").predict_failure(X)
    with pytest.raises(ValueError, match="needs all runs at once"):
        model(conditioning="inducing").partial_fit(X, outputs(X))
    with pytest.raises(ValueError, match="none can judge"):
        fitted().score(X[fails(X)], outputs(X[fails(X)]))
