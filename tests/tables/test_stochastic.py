"""A stochastic simulator's noise is found and named, and all answers describe one distribution."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm
from small_models import answers, assert_identical
from table_runs import design

from skdgp import DeepGPRegressor
from skdgp._engine.fitting.newton import Newton
from skdgp.diagnostics import leave_one_out
from skdgp.export import to_torch

# The words for each noise, and draws whose mean is m.
NOISES = {
    "normal, with a size that follows": lambda m, rng: rng.normal(m, 0.03 + 0.15 * (m - 1.6) ** 2),
    "heavy-tailed": lambda m, rng: m + 0.05 * rng.standard_t(2.5, m.shape),
    "skewed": lambda m, rng: m + 0.15 * (rng.exponential(1, m.shape) - 1),
    "counted": lambda m, rng: 1.0 * rng.poisson(m),
    "counted, out of 4": lambda m, rng: 1.0 * rng.binomial(4, m / 4),
    "two modes": lambda m, rng: rng.normal(m, 0.05) + 2 * (rng.random(m.shape) < 0.3) - 0.6,
}
NEW = np.linspace(0.05, 0.95, 7)[:, None]
each_noise = pytest.mark.parametrize("name", NOISES)
each_design = pytest.mark.parametrize("replicates", [1, 10])


def level(X):
    return 1.6 + 1.4 * np.sin(5 * X[:, 0])


def runs(name, replicates, n=160):
    X = np.repeat(design(n // replicates, 1), replicates, 0)
    return X, NOISES[name](level(X), np.random.default_rng(4))


def regressor(**params):
    return DeepGPRegressor(n_layers=1, random_state=0, **params)


@cache
def fitted(name, replicates):
    return regressor().fit(*runs(name, replicates))


def remark(model):
    return "".join(model.structure_.remarks)


@each_noise
@each_design
def test_the_noise_is_named_and_new_runs_are_covered(name, replicates):
    model, X = fitted(name, replicates), design(4000, 1, seed=5)
    assert remark(model).startswith(f"noise: {name}")
    assert not model.outliers_.size
    y = NOISES[name](level(X), np.random.default_rng(2))
    for coverage, least in (0.9, 0.85), (0.999, 0.993):
        low, high = model.predict_interval(X, coverage)
        assert np.mean((low - 1e-9 <= y) & (y <= high + 1e-9)) > least
    mean, std = model.predict(X, return_std=True)
    assert np.sqrt(np.mean(std**2)) == pytest.approx(np.std(y - mean), rel=0.35)
    low, high = model.predict_interval(X, 0.99, include_noise=False)
    assert np.mean((low < level(X)) & (level(X) < high)) > 0.85
    assert np.mean(high - low) < 5 * y.std() / 3


@each_noise
@each_design
@pytest.mark.parametrize("noise", [True, False])
def test_std_covariance_samples_intervals_and_torch_agree(name, replicates, noise):
    model, options = fitted(name, replicates), {"include_noise": noise}
    mean, std = model.predict(NEW, return_std=True, **options)
    assert_allclose(model.predict(NEW), mean, atol=1e-9)
    C = model.predict(NEW, return_cov=True, **options)[1]
    assert_allclose(C.diagonal(), std**2, rtol=1e-6)
    assert_allclose(to_torch(model, **options)(torch.tensor(NEW)), [mean, std], atol=1e-6)
    draws = model.sample_y(NEW, 20_000, random_state=0, **options)
    assert_allclose((draws.mean(1) - mean) / std, 0, atol=0.03)
    assert_allclose((np.cov(draws) - C) / np.outer(std, std), 0, atol=0.15)
    for coverage in (0.5, 0.99):
        low, high = (end[:, None] for end in model.predict_interval(NEW, coverage, **options))
        least, most = norm.cdf(norm.ppf(0.5 - coverage / 2) + np.array([-0.12, 0.12]))
        for beyond in low - draws, draws - high:  # an end may be an atom
            assert np.mean(beyond > 1e-5, 1).max() < most
            assert np.mean(beyond > -1e-5, 1).min() > least


@each_noise
@each_design
def test_left_out_runs_err_as_their_stds_say(name, replicates):
    model, (X, y) = fitted(name, replicates), runs(name, replicates)
    (mean, std), (seen, seen_std) = leave_one_out(model), model.predict(X, return_std=True)
    assert np.mean((y - mean) ** 2) > np.mean((y - seen) ** 2)
    assert np.mean(((y - mean) / std) ** 2) == pytest.approx(1, abs=0.4)
    assert 0.75 < np.median(std / seen_std) < 1.1  # new runs also allow for the optimism


@each_noise
@each_design
def test_it_is_saved_and_continued(name, replicates):
    model = pickle.loads(pickle.dumps(original := fitted(name, replicates)))
    assert_identical(answers(model, NEW), answers(original, NEW))
    assert_array_equal(leave_one_out(model), leave_one_out(original))
    X, y = runs(name, replicates)
    more = NOISES[name](level(X[:4]), np.random.default_rng(3))
    model.set_params(warm_start=True).fit(np.vstack([X, X[:4]]), np.append(y, more))
    assert remark(model).startswith(f"noise: {name}")
    mean, std = original.predict(NEW, return_std=True)
    assert_allclose((model.predict(NEW) - mean) / std, 0, atol=0.4)


def test_collapsed_replicates_give_the_posterior_of_all_runs():
    """By dense algebra on every run, with the same kernel and noise."""
    X, y = runs("normal, with a size that follows", 10)
    target = fitted("normal, with a size that follows", 10)._targets[0]
    member = next(own for own in target.posterior.inner.parts if own.transform is None)
    U, Q, units = target.units.inputs(X)[:], target.units.inputs(NEW)[:], target.units
    kernel, behind = member.inner.kernel, target.posterior.replicates
    points, new = kernel.points(U), kernel.points(Q)
    K = kernel.matrix(points, points) + np.diag(1 / behind.precisions[behind.settings])
    K += kernel.noise * (behind.settings[:, None] == behind.settings)
    expected = kernel.matrix(new, points) @ np.linalg.solve(K, (y - units.y_shift) / units.y_scale)
    assert len(member.inner.table.y) == 16
    assert_allclose(member.predict(Q).mean, expected, atol=1e-5)


def test_the_cost_of_replicates_is_that_of_their_settings(monkeypatch):
    sizes, start = [], Newton.__init__
    monkeypatch.setattr(
        Newton, "__init__", lambda s, t, *a, **k: sizes.append(len(t.y)) or start(s, t, *a, **k)
    )
    model = regressor(outliers="keep").fit(*runs("skewed", 500, n=10_000))
    assert max(sizes) == 20
    assert_allclose(model.predict(NEW, return_std=True), [level(NEW), [0.15] * 7], atol=0.02)


def test_a_chance_zero_is_neither_certain_nor_an_outlier():
    X, rng = design(80, 1), np.random.default_rng(0)
    model = regressor().fit(X, rng.normal(3 + level(X), 0.1) * (rng.random(80) > 0.15))
    assert not model.outliers_.size
    assert "by chance, either (constant 0)" in str(model.structure_)
    assert_allclose(np.mean(abs(model.sample_y(NEW, 2000)) < 1e-4, 1), 0.15, atol=0.12)


def test_counts_are_whole_and_never_certain():
    model = fitted("counted", 1)
    for values in model.sample_y(NEW, 50), np.array(model.predict_interval(NEW)):
        assert_allclose(values, np.round(values).clip(min=0), atol=1e-9)
    assert model.predict(NEW, return_std=True)[1].min() > 0.25


def test_each_target_and_each_level_has_noise_of_its_own():
    X, rng = np.repeat(design(24, 1), 6, 0), np.random.default_rng(0)
    coarse = np.arange(144) // 6 % 2 == 0
    frame = pd.DataFrame({"x": X[:, 0], "mesh": np.where(coarse, "coarse", "fine")})
    Y = np.c_[rng.normal(level(X), np.where(coarse, 0.3, 0.03)), rng.poisson(level(X))]
    model = regressor().fit(frame, Y)
    assert model.structure_[0].remarks == ("noise: normal, with a size that follows mesh",)
    assert model.structure_[1].remarks[-1].startswith("noise: counted")
    new = pd.DataFrame({"x": 0.5, "mesh": ["coarse", "fine"]})
    assert_allclose(model.predict(new, return_std=True)[1][:, 0], [0.3, 0.03], rtol=0.6)


@pytest.mark.parametrize(
    "simulator",
    [
        lambda X: np.round(level(X) + X[:, 1], 1),
        lambda X: np.round(3 + 3 * np.sin(3 * X.sum(1))),
        lambda X: 1.0 * (X[:, 0] + X[:, 1] > 1),
        lambda X: (X[:, 0] > 0.4) * level(X),
    ],
    ids=["rounded", "whole", "step", "cliff"],
)
def test_an_exact_simulator_is_not_taken_for_a_stochastic_one(simulator):
    X = np.repeat(design(60, 3), 1 + (np.arange(60) < 5), 0)
    assert not remark(regressor().fit(X, simulator(X)))


@pytest.mark.parametrize("params", [{"structure": "plain"}, {"noise_level": 1.0}])
def test_the_user_may_ask_for_normal_noise(params):
    assert not remark(regressor(**params).fit(*runs("counted", 10, n=60)))
