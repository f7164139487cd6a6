"""The folds, and the scores against a plain loop over them."""

import sys
from dataclasses import replace
from importlib import import_module

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from report_runs import assessed, field, hopeless, inputs, messy, noisy, quick
from scipy import stats
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.metrics import r2_score

import skdgp
from skdgp import DeepGPRegressor
from skdgp._report import assess, assessment, folds
from skdgp._report.policy import FOLDS
from skdgp._report.scores import effective_runs
from skdgp._table import Table


def loop(own, y, variance=None):
    """The mean, std, lower and upper end for each run, from refits; NaN if it was in no fold."""
    found = np.full((4, *y.shape), np.nan)
    for seen, out in own.folds:
        assert not set(seen) & set(out)
        params = {} if variance is None else {"noise_variance": variance.iloc[seen]}
        model, X = clone(own.model).fit(own.X.iloc[seen], y.iloc[seen], **params), own.X.iloc[out]
        found[:, out] = *model.predict(X, return_std=True), *model.predict_interval(X)
    return found


@pytest.mark.filterwarnings("ignore:.*fill value")
def test_scores_are_those_of_refits_without_failed_discounted_and_lone_runs():
    own, y = messy()
    mean, std, lower, upper = loop(own, y)
    y, (score,) = y.to_numpy(), own.scores
    assert_array_equal(np.flatnonzero(np.isnan(mean)), [7])
    ran = ~np.isnan(y + mean)
    used = ran & (y != -999)
    assert (score.n_runs, score.n_discounted, own.n_untested) == (used.sum(), 1, 1)
    assert_allclose(score.rmse_with_discounted, np.sqrt(np.mean((y - mean)[ran] ** 2)))
    y, mean, std, lower, upper = (values[used] for values in (y, mean, std, lower, upper))
    assert_allclose(score.rmse, np.sqrt(np.mean((y - mean) ** 2)))
    assert_allclose([score.r2, score.spread], [r2_score(y, mean), y.std()])
    z = (y - mean) / std
    crps = std * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    assert_allclose(score.crps, crps.mean())
    inside = (lower <= y) & (y <= upper)
    assert score.coverage == inside.mean()
    exact = stats.binomtest(inside.sum(), len(y)).proportion_ci()
    assert_allclose(score.coverage_range(), exact, rtol=1e-6)


def test_known_noise_is_split_with_the_folds_and_widens_the_intervals():
    own, y, noise = noisy()
    mean, _, lower, upper = loop(own, y, noise**2)
    half = np.hypot((upper - lower) / 2, stats.norm.ppf(0.975) * noise[y.columns].to_numpy())
    inside = np.abs(y.to_numpy() - (lower + upper) / 2) <= half
    assert_allclose(own.held.mean, mean)
    assert_allclose([score.coverage for score in own.scores], inside.mean(0))
    bare = (lower <= y) & (y <= upper)
    assert bare.noisy.mean() < 0.8 < 0.9 < own.scores[0].coverage
    within = np.sqrt(y.noisy.groupby(level=0).var().mean())
    assert_allclose(own.scores[0].measured_noise, max(within, np.sqrt(np.mean(noise.noisy**2))))


@pytest.mark.filterwarnings("ignore:.*fill value")
def test_a_field_pools_its_values_and_loses_only_the_fill_values_of_a_run():
    own, y = field()
    mean, _, lower, upper = loop(own, y)
    y, (score,) = y.mask(y == -999), own.scores
    count = y.count().sum()
    assert (score.name, score.n_runs, count) == ("u", 15, 15 * 21 - 3)
    assert_allclose(score.rmse**2, ((y - mean) ** 2).sum().sum() / count)
    assert_allclose(score.spread**2, ((y - y.mean()) ** 2).sum().sum() / count)
    assert_allclose(score.coverage, ((lower <= y) & (y <= upper)).sum().sum() / count)


def test_replicates_are_held_out_together_and_every_run_once():
    own = noisy()[0]
    for seen, out in own.folds:
        assert not set(own.X.index[seen]) & set(own.X.index[out])
    assert_array_equal(own.held.rows, range(42))
    assert own.scores[0].n_settings == 14


def test_whole_turns_and_equal_gaps_make_the_same_setting():
    X = pd.DataFrame({"angle": [10.1, 370.1, 20, 20, 20, 50], "b": [1, 1, np.nan, np.nan, 2, 3]})
    model = quick(periodic_features={"angle": 360}, missing_inputs="model").fit(X, np.zeros(6))
    setting = folds.settings_of(Table.of(model, X), X)[1]
    assert_array_equal(pd.factorize(setting)[0], [0, 0, 1, 1, 2, 3])


@pytest.mark.parametrize("seed", range(5))
def test_no_refit_lacks_a_level_and_the_successes_spread_evenly(seed):
    rng = np.random.default_rng(seed)
    distinct, usable = rng.integers(0, 12, (40, 2)), rng.random(40) < 0.6
    fold, count = folds.dealt(distinct, usable, [0, 1], rng)
    for k in range(count):
        for level in distinct.T:
            assert set(level[usable & (fold != k)]) == set(level[usable])
    fold, count = folds.dealt(distinct, usable, [], rng)
    assert count == 5
    assert np.ptp(np.bincount(fold[usable])) <= 1


def test_many_runs_are_sampled_and_refitted_once(monkeypatch):
    for module in assessment, folds:
        monkeypatch.setattr(module, "FOLDS", replace(FOLDS, enough_settings=10, most_runs=80))
    X, calls = inputs(120), []
    model = quick().fit(X, X.a)
    own = assess(model, X, X.a, random_state=0, progress=lambda *own: calls.append(own))
    assert [tuple(map(len, fold)) for fold in own.folds] == [(70, 10)]
    assert calls == [(1, 1)]
    assert "a random sample of 80 of the 120 runs" in " ".join(own.summary().split())


def test_values_that_miss_together_count_as_one():
    inside = np.array([1.0] * 18 + [0.0] * 2)
    assert effective_runs(50 * inside, np.full(20, 50)) == 20
    apart = np.random.default_rng(0).binomial(50, 0.9, 2000)
    assert effective_runs(apart, np.full(2000, 50)) == pytest.approx(100_000, rel=0.1)


def test_a_refit_that_refuses_its_runs_costs_only_its_fold():
    X = inputs(10)
    y = pd.DataFrame({"whole": X.a, "once": X.b.where(X.index == 0)})
    own = assessed(quick(), X, y)
    assert [score.n_runs for score in own.scores] == [8, 0]
    assert "1 of the 5 refits could not be made" in own.remarks[-1]


def test_an_unfitted_model_or_other_runs_are_refused():
    own = hopeless()
    with pytest.raises(NotFittedError):
        assess(DeepGPRegressor(), own.X, own.X.a)
    with pytest.raises(ValueError, match="X has 30 rows, but y has 3"):
        assess(own.model, own.X, own.X.a[:3])


def test_the_summary_needs_no_matplotlib(monkeypatch):
    """The report and the displays are imported afresh, while matplotlib cannot be."""
    for name in list(sys.modules):
        if name.startswith("matplotlib"):
            monkeypatch.setitem(sys.modules, name, None)
        elif name.startswith(("skdgp._report", "skdgp.plotting")):
            monkeypatch.delitem(sys.modules, name)
    for name in "_report", "plotting":
        monkeypatch.delattr(skdgp, name)
    X = inputs(3)
    model = quick(optimizer=None).fit(X, X.a)
    try:
        assert import_module("skdgp._report").assess(model, X, X.a).summary().isascii()
    finally:
        monkeypatch.undo()  # before figures are closed
