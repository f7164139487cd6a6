"""The networks that classify the sides of a large gate."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit, ndtr
from toy_runs import runs, shrink_budget

from skdgp import DeepGPRegressor
from skdgp._engine.posteriors.classifier import NetworkClassifier, fold_of, z_score
from skdgp._engine.runs import Runs
from skdgp._engine.selection.boundary import fit_boundary
from skdgp._estimator.screening import plain_problem
from skdgp.export import to_torch

SMALL = {"classifier_rows": 60, "search_rows": 60, "refining_rows": 60, "scored_rows": 300}


def waves(X):
    return 1.0 * (X[:, 1] > 0.5 + 0.3 * np.sin(9 * X[:, 0]))


@pytest.fixture(scope="module")
def model():
    with pytest.MonkeyPatch.context() as monkeypatch:
        shrink_budget(monkeypatch, **SMALL, band_rows=100, network_steps=600)
        model = DeepGPRegressor(random_state=0).fit(*runs(waves, 2000))
    assert isinstance(model._targets[0].posterior.parts[0].gate.inner, NetworkClassifier)
    return model


def test_they_place_the_boundary_and_each_run_keeps_its_side(model):
    (X, y), (Q, truth) = runs(waves, 2000), runs(waves, 4000, seed=1)
    assert model.score(Q, truth) > 0.95
    assert_allclose(model.predict(X), y, atol=1e-6)
    lower, upper = model.predict_interval(Q)
    assert np.mean((lower - 1e-3 <= truth) & (truth <= upper + 1e-3)) > 0.99


def test_they_are_unsure_far_from_the_runs(model):
    assert_allclose(model.predict([[0.5, 40.0], [-60.0, 0.5]], return_std=True), 0.5, atol=0.02)


def test_their_covariance_samples_gradient_and_copies_agree_with_predict(model):
    x = np.linspace(0.05, 0.95, 30)
    Q = np.column_stack([x, 0.5 + 0.3 * np.sin(9 * x) + 0.004])
    (mean, std), C = model.predict(Q, return_std=True), model.predict(Q, return_cov=True)[1]
    assert std.max() > 0.3
    assert_allclose(C.diagonal(), std**2, atol=1e-9)
    assert np.linalg.eigvalsh(C)[0] > -1e-9
    assert_allclose(model.sample_y(Q, 4000).mean(1), mean, atol=0.04)
    slopes = [
        (model.predict(Q + step) - model.predict(Q - step)) / 2e-7 for step in 1e-7 * np.eye(2)
    ]
    assert_allclose(model.predict_gradient(Q), np.transpose(slopes), rtol=1e-3, atol=1e-3)
    assert_allclose(to_torch(model)(torch.as_tensor(Q))[0].detach(), mean, atol=1e-9)
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict(Q), mean)


def boundary(X, second, **sizes):
    problem = plain_problem(Runs(X, 1.0 * second, np.zeros(len(X))), {}, 0, "cpu")
    budget = replace(problem.budget, **SMALL, band_rows=-1, **sizes)
    return fit_boundary(replace(problem, budget=budget), second)[0]


def test_runs_beyond_those_that_a_gate_keeps_still_sharpen_it():
    def error(n_rows):
        X, y = runs(waves, n_rows)
        steps = round(22 * n_rows**0.4)  # as they grow on many runs
        latent = boundary(3.5 * X - 1.75, y > 0, voting_rows=500, network_steps=steps)
        return np.mean((ndtr(z_score(latent.predict(3.5 * Q - 1.75).moments)) - truth) ** 2)

    Q, truth = runs(waves, 10_000, seed=1)
    assert error(10_000) < 0.6 * error(1000)


def test_labels_at_random_are_not_learnt_from_themselves_or_their_replicates():
    rng = np.random.default_rng(0)
    X, second = np.tile(rng.normal(size=(200, 6)), (3, 1)), np.tile(rng.random(200) < 0.5, 3)
    networks = boundary(X, second, network_steps=400).inner
    assert np.mean((networks.predict(X).mean > 0) == second) > 0.8
    z = z_score(networks.leave_out(X, np.arange(600)))
    assert np.mean((z > 0) == second) < 0.62
    assert np.abs(ndtr(z) - 0.5).mean() < 0.1


def test_the_chance_is_about_the_logistic_function_of_the_logit():
    logits = np.linspace(-12, 12, 49)[:, None]
    identity = NetworkClassifier(None, [[np.array([[1.0, 0.0]])]], logits[[0, -1]], np.ones(1))
    assert_allclose(ndtr(identity.predict(logits).mean), expit(logits[:, 0]), atol=0.015)


def test_the_folds_of_a_grid_are_even():
    grid = np.stack(np.meshgrid(*[np.linspace(-1.5, 1.5, 16)] * 3), -1).reshape(-1, 3)
    assert_allclose(np.bincount(fold_of(grid, 4)), 1024, rtol=0.15)
