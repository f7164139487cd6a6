"""Many cheap runs beside a few dear ones."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from small_models import answers, assert_identical
from table_runs import at, covered, dear, design, error, fidelities

from skdgp import DeepGPRegressor
from skdgp.diagnostics import leave_one_out

POINTS = design(200, seed=7)
NEW = at("fine", POINTS), dear(POINTS)


def errors(X, y):
    """With the cheap runs, and without them."""
    both = DeepGPRegressor(random_state=0).fit(X, y)
    alone = DeepGPRegressor(random_state=0).fit(X[50:][["a", "b"]].to_numpy(), y[50:])
    return error(both, *NEW), error(alone, POINTS, NEW[1])


@pytest.mark.parametrize("n_dear", [6, 14])
def test_related_cheap_runs_sharpen_the_dear_level(n_dear):
    both, alone = errors(*fidelities(n_dear))
    assert both < alone / 3


def test_unrelated_cheap_runs_do_no_harm():
    both, alone = errors(*fidelities(20, cheap=lambda X: 40 * np.cos(3 * X[:, 1] + X[:, 0])))
    assert both < 1.2 * alone


def test_intervals_stay_honest_with_three_dear_runs():
    models = [DeepGPRegressor(random_state=0).fit(*fidelities(3, seed)) for seed in range(4)]
    assert np.mean([covered(model, *NEW) for model in models]) > 0.85
    assert "mesh=fine builds on coarse" in str(models[0].structure_)


@pytest.mark.parametrize("n_dear", [4, 14])
def test_all_answers_agree_at_both_levels_and_are_saved(n_dear):
    X, y = fidelities(n_dear, cheap=lambda X: np.tanh(dear(X)))
    model, mixed = DeepGPRegressor(random_state=0).fit(X, y), at(["fine", "coarse"] * 3, POINTS[:6])
    found, samples = answers(model, mixed), model.sample_y(mixed, 4000)
    assert_identical(answers(pickle.loads(pickle.dumps(model)), mixed), found)
    assert_allclose(found["mean alone"], found["mean"], atol=1e-7)
    assert_allclose(model.predict(mixed[1:2], True), [found["mean"][1:2], found["std"][1:2]], 1e-4)
    assert_allclose(found["covariance"].diagonal(), found["std"] ** 2, rtol=1e-3)
    assert np.linalg.eigvalsh(found["covariance"]).min() > 0
    assert (np.abs(samples.mean(1) - found["mean"]) < 0.15 * found["std"]).all()
    assert_allclose(samples.std(1), found["std"], rtol=0.25)
    step = [model.predict(mixed.assign(a=mixed.a + h)) for h in (1e-5, -1e-5)]
    assert_allclose(model.predict_gradient(mixed)[:, 0], (step[0] - step[1]) / 2e-5, 1e-3, 1e-3)
    mean, std = leave_one_out(model)
    assert np.mean(np.abs(mean - y) < 3 * std) > 0.9


@pytest.mark.parametrize("n_dear", [6, 16])
def test_exact_dear_runs_are_reproduced_above_a_rough_discrepancy(n_dear):
    X, y = fidelities(n_dear, cheap=lambda X: dear(X) + 0.3 * np.sin(25 * X[:, 0]) * X[:, 1])
    mean, std = DeepGPRegressor(random_state=0).fit(X, y).predict(X[50:], return_std=True)
    assert np.abs(mean - y[50:]).max() < 0.005 * y[50:].std()
    assert std.max() < 0.02 * y[50:].std()


def test_the_dear_runs_of_a_noisy_simulator_are_smoothed():
    (X, y), noise = fidelities(24), np.random.default_rng(0).normal(0, 0.2, 74)
    fitted = DeepGPRegressor(random_state=0).fit(X, y + noise).predict(X[50:])
    assert np.std(fitted - y[50:]) < 0.9 * noise[50:].std()
