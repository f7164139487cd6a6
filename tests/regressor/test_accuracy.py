"""What depth and the conditionings buy, on runs that the model has not seen."""

import numpy as np
from toy_runs import PLAIN, cliff, runs, shrink_budget, smooth

from skdgp import DeepGPRegressor
from skdgp.datasets import plateau_function


def scores(model, function, noise=0.0):
    """RMSE, mean absolute error, and the coverage of 95% intervals."""
    X, y = runs(function, 1500, seed=99, noise=noise)
    errors, (lower, upper) = model.predict(X) - y, model.predict_interval(X)
    return np.sqrt(np.mean(errors**2)), np.abs(errors).mean(), np.mean((lower <= y) & (y <= upper))


def deep_and_stationary(function, n, **options):
    models = (DeepGPRegressor(n_layers=k, random_state=0, **options) for k in (2, 1))
    return [scores(model.fit(*runs(function, n)), function) for model in models]


def steep(X):
    return np.tanh(40 * (X[:, 0] + 0.3 * X[:, 1] - 0.65))


def test_deep_model_clearly_beats_one_layer_on_a_cliff():
    (rmse, mae, coverage), (plain_rmse, plain_mae, _) = deep_and_stationary(steep, 80, **PLAIN)
    assert rmse < 0.8 * plain_rmse
    assert mae < 0.5 * plain_mae
    assert coverage >= 0.9


def test_the_papers_method_beats_one_layer_on_a_cliff():
    options = {"conditioning": "inducing", "n_inducing": 24, "max_iter": 400, "tol": None}
    (rmse, _, coverage), (plain_rmse, _, _) = deep_and_stationary(cliff, 300, **options)
    assert rmse < 0.8 * plain_rmse
    assert coverage >= 0.9


def test_deep_model_ties_one_layer_on_a_smooth_function():
    (rmse, _, coverage), (plain_rmse, _, _) = deep_and_stationary(smooth, 40)
    assert rmse < 1.15 * plain_rmse
    assert coverage >= 0.9


def test_accuracy_does_not_jump_where_auto_switches(monkeypatch):
    monkeypatch.setattr("skdgp._estimator.planning.EXACT_ROWS", 250)
    shrink_budget(monkeypatch, deep_rows=250)
    X, y = runs(steep, 251, noise=0.03)
    models = [DeepGPRegressor(random_state=0).fit(X[:n], y[:n]) for n in (250, 251)]
    assert [model.conditioning_ for model in models] == ["exact", "local"]
    exact, local = (scores(model, steep, 0.03) for model in models)
    assert 1 / 1.25 < local[0] / exact[0] < 1.25
    assert 0.9 <= exact[2] <= 0.99
    assert 0.9 <= local[2] <= 0.99


def test_local_intervals_are_honest_on_a_small_noisy_design():
    X, y = runs(smooth, 300, noise=0.03)
    model = DeepGPRegressor(conditioning="local", max_iter=250, tol=None, random_state=0)
    assert 0.9 <= scores(model.fit(X, y), smooth, 0.03)[2] <= 0.99


def test_predictions_do_not_sag_between_the_lines_of_a_grid():
    axis = np.linspace(0, 1, 14)
    X = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    new = np.random.default_rng(0).random((1000, 2))
    deep, plain = (
        DeepGPRegressor(n_layers=n, random_state=0, **PLAIN).fit(X, plateau_function(X))
        for n in (2, 1)
    )
    errors = [np.std(model.predict(new) - plateau_function(new)) for model in (deep, plain)]
    assert errors[0] < 1.1 * errors[1]


def test_noise_beside_a_cliff_is_not_explained_away():
    model = DeepGPRegressor(random_state=0).fit(*runs(cliff, 50, noise=0.05))
    assert 0.05**2 / 5 < model.noise_level_ < 5 * 0.05**2
