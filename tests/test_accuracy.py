"""What depth and the conditionings buy, on runs that the model has not seen."""

import numpy as np
import pytest
from toy_runs import cliff, runs, smooth

from skdgp import DeepGPRegressor
from skdgp._planning import EXACT_ROWS, choose_conditioning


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
    (rmse, mae, coverage), (plain_rmse, plain_mae, _) = deep_and_stationary(steep, 80)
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


@pytest.mark.parametrize(("function", "noise"), [(steep, 0.03), (smooth, 0.03)])
def test_accuracy_does_not_jump_between_exact_and_local(function, noise):
    X, y = runs(function, 300, noise=noise)
    model = DeepGPRegressor(max_iter=250, tol=None, random_state=0)
    exact, local = (
        scores(model.set_params(conditioning=name).fit(X, y), function, noise)
        for name in ("exact", "local")
    )
    assert 1 / 1.25 < local[0] / exact[0] < 1.25
    assert 0.9 <= exact[2] <= 0.99
    assert 0.9 <= local[2] <= 0.99


def test_auto_is_exact_for_few_runs_and_local_for_many():
    names = [choose_conditioning(DeepGPRegressor(), n)[0] for n in (EXACT_ROWS, EXACT_ROWS + 1)]
    assert names == ["exact", "local"]
