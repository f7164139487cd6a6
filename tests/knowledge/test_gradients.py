"""``gradients``."""

import pickle
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import sklearn
import torch
from scipy.stats import qmc
from sklearn.gaussian_process.kernels import RBF, DotProduct
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skdgp import DeepGPRegressor, FieldRegressor
from skdgp._engine.training import budget
from skdgp._estimator import identity, limits
from skdgp._estimator.data import Data
from skdgp.design import suggest_runs
from skdgp.diagnostics import leave_one_out
from skdgp.export import to_torch

SIZES = np.array([2.0, 300.0])
QUICK = {"n_layers": 1, "structure": "plain", "nu": np.inf, "random_state": 0}


def design(n, seed=0):
    return qmc.LatinHypercube(2, seed=seed).random(n) * SIZES


def truth(X):
    a, b = (X[:, :2] / SIZES).T
    return 50 * (np.sin(5 * a + 2 * b) + 3 * a * b * b)


def slopes(f, X):
    steps = 1e-6 * np.diag(np.append(SIZES, [1.0] * (X.shape[1] - 2)))
    return np.stack([(f(X + h) - f(X - h)) / (2 * h.sum()) for h in steps], 1)


X, NEW = design(12), design(300, 1)
Y, G = truth(X), slopes(truth, X)
FRAME = pd.DataFrame(X, columns=["load", "span"])


def quick(**settings):
    return DeepGPRegressor(**QUICK | settings)


def error(model, f=truth, rows=NEW):
    return np.sqrt(np.mean((model.predict(rows) - f(rows)) ** 2)) / f(rows).std()


@pytest.fixture(scope="module")
def model():
    return DeepGPRegressor(random_state=0).fit(X, Y, gradients=G)


@pytest.fixture(scope="module")
def plain():
    return quick().fit(X, Y, gradients=G)


@pytest.fixture(scope="module")
def without():
    return error(quick().fit(X, Y))


def test_a_given_kernel_has_the_closed_form():
    x, new, scale = np.array([0.0, 1.0, 2.5]), np.linspace(-1, 3, 9), 0.8
    y, dy = np.sin(x), np.cos(x)

    def covariances(a):
        step = (a[:, None] - x) / scale**2
        K = np.exp(-0.5 * step**2 * scale**2)
        return np.hstack([K, K * step]), np.hstack([-K * step, K * (scale**-2 - step**2)])

    K, cross = np.vstack(covariances(x)), covariances(new)[0]
    gp = DeepGPRegressor(RBF(scale), n_layers=1, optimizer=None, normalize_y=False)
    mean, C = gp.fit(x[:, None], y, gradients=dy).predict(new[:, None], return_cov=True)
    np.testing.assert_allclose(mean, cross @ np.linalg.solve(K, np.append(y, dy)), atol=1e-7)
    expected = RBF(scale)(new[:, None]) - cross @ np.linalg.solve(K, cross.T)
    np.testing.assert_allclose(C, expected, atol=1e-7)
    with pytest.raises(AttributeError, match="has gradients too"):
        _ = gp.alpha_


def test_they_are_worth_many_runs_and_intervals_hold(model, without):
    assert error(model) < without / 20
    low, high = model.predict_interval(NEW)
    assert np.mean((low < truth(NEW)) & (truth(NEW) < high)) > 0.85
    assert "given 24 derivatives" in str(model.structure_)
    np.testing.assert_allclose(model.predict_gradient(X) / G.std(0), G / G.std(0), atol=1e-2)


def test_every_way_to_predict_agrees(model):
    rows = NEW[:5]
    mean, std = model.predict(rows, return_std=True)
    one = np.hstack([model.predict(row[None], return_std=True) for row in rows])
    saved = pickle.loads(pickle.dumps(model)).predict(rows, return_std=True)
    for found in (one, saved, to_torch(model)(torch.as_tensor(rows))):
        np.testing.assert_allclose(found[0], mean, atol=1e-6)
        np.testing.assert_allclose(found[1], std, rtol=0.05)
    np.testing.assert_allclose(model.predict(rows, return_cov=True)[1].diagonal(), std**2, 0.05)
    np.testing.assert_allclose(model.sample_y(rows, 4000).std(1), std, rtol=0.2)
    np.testing.assert_allclose(model.predict_gradient(rows), slopes(model.predict, rows), 2e-3)
    assert suggest_runs(model, np.vstack([X, NEW[:40]]), 2).min() >= len(X)


def test_a_left_out_run_takes_its_gradient_with_it():
    settings = {"kernel": RBF(0.3 * SIZES), "n_layers": 1, "optimizer": None, "normalize_y": False}
    mean, std = leave_one_out(DeepGPRegressor(**settings).fit(X, Y, gradients=G))
    rest = DeepGPRegressor(**settings).fit(X[1:], Y[1:], gradients=G[1:])
    np.testing.assert_allclose([mean[:1], std[:1]], rest.predict(X[:1], return_std=True), 1e-4)


def test_the_chain_rule_reaches_through_a_logarithm():
    def growth(X):
        return np.exp(4 * np.sqrt(X[:, 0] + 0.5) + 3 * np.sin(X[:, 1] / 100))

    found = DeepGPRegressor(n_layers=1, target_bounds=(0, None), random_state=0)
    found.fit(X, growth(X), gradients=slopes(growth, X))
    assert "log y" in found.structure_.members[0]
    assert error(found, growth) < 2e-3


def test_a_periodic_input_has_its_derivative_along_the_circle():
    def wave(X):
        return np.sin(2 * np.pi * X[:, 1] / 300 - 1) * np.exp(X[:, 0])

    found = quick(periodic_features={1: 300}).fit(X, wave(X), gradients=slopes(wave, X))
    assert error(found, wave, np.add(NEW, [0, 600])) < 5e-3


def test_each_expert_of_a_gate_takes_its_own():
    def cliff(X):
        return truth(X) + 600 * (X[:, 0] > 1)

    runs = design(24)
    found = DeepGPRegressor(random_state=0)
    found.fit(runs, cliff(runs), gradients=slopes(truth, runs))
    assert found.structure_.members[0].count("given 24 derivatives") == 2
    assert error(found, cliff, NEW[np.abs(NEW[:, 0] - 1) > 0.4]) < 5e-3


def test_noise_in_one_column_is_learnt(without):
    noisy = G + [0, 0.3 * G[:, 1].std()] * np.random.default_rng(0).normal(size=G.shape)
    found = quick().fit(X, Y, gradients=noisy)
    assert error(found) < without / 3
    assert np.abs(found.predict_gradient(X) - G)[:, 1].mean() < np.abs(noisy - G)[:, 1].mean() / 2


def test_a_frame_is_matched_by_name_and_may_lack_columns(plain):
    given = pd.DataFrame(G, columns=FRAME.columns, copy=True)
    found = quick().fit(FRAME, Y, gradients=given[["span", "load"]])
    np.testing.assert_array_equal(found.length_scale_, plain.length_scale_)
    given.loc[:1, "span"] = None
    assert "given 10 der" in str(quick().fit(FRAME, Y, gradients=given[["span"]]).structure_)


def test_none_that_is_known_is_none():
    found = quick().fit(X, Y, gradients=np.full_like(G, np.nan))
    np.testing.assert_array_equal(found.predict(NEW), quick().fit(X, Y).predict(NEW))


def test_several_targets_have_a_last_axis(plain, without):
    found = quick().fit(X, np.c_[Y, Y], gradients=np.stack([np.nan * G, G], -1))
    errors = np.std(found.predict(NEW) - truth(NEW)[:, None], 0) / truth(NEW).std()
    assert errors[1] < without / 5 < errors[0]


def test_levels_failed_runs_gaps_and_known_noise_combine():
    def levelled(X):
        return truth(X) * (1 + 0.2 * X[:, 2].round())

    runs, new = (np.c_[own, np.arange(len(own)) % 2] for own in (design(20), NEW))
    y, given = levelled(runs), slopes(levelled, runs)
    y[3], given[3], runs[5, 0] = np.nan, np.inf, np.nan
    found = quick(categorical_features=[2], failed_runs="model", missing_inputs="model")
    found.fit(runs, y, 1e-8, given)
    assert "given 36 derivatives" in str(found.structure_)
    assert error(found, levelled, new) < 0.03


def test_replicates_pool_their_gradients(without):
    rng, again = np.random.default_rng(0), np.arange(36) % 12
    y, given = rng.normal(Y[again], 1.0), rng.normal(G[again], 0.02 * G.std(0))
    found = DeepGPRegressor(n_layers=1, random_state=0).fit(X[again], y, gradients=given)
    assert "given 24 derivatives" in str(found.structure_)
    assert error(found) < without / 3


def test_a_warm_start_may_gain_and_lose_them(without):
    found = DeepGPRegressor(**QUICK | {"nu": "auto"}, warm_start=True).fit(X[:11], Y[:11])
    for rows in (slice(11), slice(12)):
        assert error(found.fit(X[rows], Y[rows], gradients=G[rows])) < without / 3
    assert "derivatives" not in str(found.fit(X, Y).structure_)


def test_many_runs_keep_every_value_and_some_derivatives(monkeypatch):
    small = replace(budget.FULL, search_rows=16, refining_sample=20, observations=24)
    monkeypatch.setattr(budget, "FULL", small)
    assert "given 12 der" in str(quick().fit(X, Y, gradients=G).structure_)
    assert "given 24 der" in str(quick(conditioning="exact").fit(X, Y, gradients=G).structure_)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (G * [1, -1], "y: column 'span' has the wrong sign\\."),
        (G * [1000, 1], r"y: column 'load' should have about 0\.00\d+ times those given\."),
        (G[:, ::-1], "column 'load' should have those given for 'span'"),
    ],
)
def test_those_that_disagree_are_named_and_left_out(given, message, without):
    with pytest.warns(UserWarning, match=message):
        found = DeepGPRegressor(n_layers=1, random_state=0).fit(FRAME, Y, gradients=given)
    new = pd.DataFrame(NEW, columns=FRAME.columns)
    assert error(found, lambda rows: truth(rows.to_numpy()), new) < 1.5 * without


@pytest.mark.parametrize("fill", [-9999.0, 1e300])
def test_a_wild_row_does_not_cost_the_others_their_use(without, fill):
    given = np.where(np.arange(12)[:, None] == 5, fill, G)
    with pytest.warns(UserWarning, match="in row 5 were not used"):
        assert error(quick(nu="auto").fit(X, Y, gradients=given)) < without / 5


@pytest.mark.parametrize("n", [1, 2, 4, 7])
def test_a_few_true_ones_raise_no_alarm(n):
    found = DeepGPRegressor(n_layers=1, random_state=0)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The gradients were not used")
        assert np.isfinite(found.fit(X[:n], Y[:n], gradients=G[:n]).predict(NEW, True)).all()


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"nu": 0.5}, "nu=0.5 has no derivative"),
        ({"conditioning": "local", "n_neighbors": 5}, "conditioning='local' takes only values"),
        ({"kernel": DotProduct(), "optimizer": None, "nu": "auto"}, "a kernel of the form"),
    ],
)
def test_the_user_is_told_when_they_go_unused(settings, cause):
    with pytest.warns(UserWarning, match=f"were not used, since .*{cause}"):
        quick(**settings).fit(X, Y, gradients=G)


def test_folds_split_them():
    scores = cross_val_score(quick(), X, Y, cv=3, params={"gradients": G})
    assert scores.min() > 0.9
    with sklearn.config_context(enable_metadata_routing=True):
        search = GridSearchCV(make_pipeline(quick()), {}, cv=3).fit(X, Y, gradients=G)
    assert search.best_score_ == pytest.approx(scores.mean())


def test_equal_values_do_not_silence_them_unnoticed():
    with pytest.warns(UserWarning, match="y is the same in every run"):
        quick().fit([[-1.0], [1.0]], [1.0, 1.0], gradients=[[-2.0], [2.0]])


def test_a_scaler_before_the_model_gets_a_warning():
    with pytest.warns(UserWarning, match="from a scaler"):
        make_pipeline(StandardScaler(), quick()).fit(X, Y, deepgpregressor__gradients=G * X.std(0))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (G.T, r"shape \(12, 2\).*Got \(2, 12\)"),
        (G[:, 0], r"shape \(12, 2\)"),
        (np.where(X[4, 1] == X, np.inf, G), "infinite in row 4, for column 'span'"),
        (pd.DataFrame(G, columns=["load", "spam"]), "'spam', which X does not have"),
        (np.full(G.shape, "steep"), "real numbers"),
        ({"load": G[:, 0]}, "not a dict"),
    ],
)
def test_bad_ones_are_refused_and_leave_the_earlier_fit(plain, given, message):
    before = plain.predict(NEW)
    with pytest.raises(ValueError, match=message):
        plain.fit(FRAME, Y, gradients=given)
    np.testing.assert_array_equal(plain.predict(NEW), before)


def test_streams_and_fields_say_what_to_do():
    with pytest.raises(ValueError, match="call fit"):
        DeepGPRegressor(conditioning="inducing").partial_fit(X, Y, gradients=G)
    with pytest.raises(ValueError, match="to DeepGPRegressor"):
        FieldRegressor().fit(X, np.c_[Y, Y], gradients=np.stack([G, G], -1))


def test_the_memory_guard_counts_them(monkeypatch):
    monkeypatch.setattr(limits, "total_memory", lambda: 2**30)
    runs = np.random.default_rng(0).random((200, 30))
    with pytest.raises(MemoryError, match="200 rows and 6,000 derivatives"):
        quick(conditioning="exact").fit(runs, runs[:, 0], gradients=runs)


def test_a_checkpoint_tells_them_apart():
    data = Data(X, Y, 0 * Y)
    keys = {identity.of_data(data._replace(gradients=own)) for own in (None, G, 2 * G)}
    assert len(keys) == 3
