"""``target_bounds``."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit
from scipy.stats import norm, qmc
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF

from skdgp import DeepGPRegressor, FieldRegressor
from skdgp.export import to_torch

X, NEW = (qmc.LatinHypercube(2, seed=seed).random(n) for seed, n in enumerate((30, 200)))
FAR = 3 * NEW[:60] - 1
QUICK = {"n_layers": 1, "structure": "plain", "nu": 2.5, "random_state": 0}


def ramp(X):
    return (2 * X[:, 0] + X[:, 1] - 1).clip(0, 1)


def everything(model, rows):
    intervals = [model.predict_interval(rows, 0.999, include_noise=own) for own in (True, False)]
    found = [
        model.predict(rows),
        *np.concatenate(intervals),
        *model.sample_y(rows, 9).T.swapaxes(1, -1),
    ]
    return np.array(found)


def test_a_given_gp_is_moved_into_the_bounds_and_clipped():
    given = {"kernel": RBF(0.5), "optimizer": None, "alpha": 1e-3, "normalize_y": False}
    mean, std = GaussianProcessRegressor(**given).fit(X, ramp(X)).predict(FAR, return_std=True)
    model = DeepGPRegressor(n_layers=1, target_bounds=(0, 1), **given).fit(X, ramp(X))
    assert all(own.any() for own in (mean < 0, mean > 1, std > 0.5))
    expected = mean.clip(0, 1), std.clip(max=0.5)
    np.testing.assert_allclose(model.predict(FAR, return_std=True), expected, atol=1e-7)
    ends = np.clip(norm.interval(0.9, mean.clip(0, 1), std), 0, 1)
    np.testing.assert_allclose(model.predict_interval(FAR, 0.9), ends, atol=1e-7)
    C = model.predict(FAR, return_cov=True)[1]
    np.testing.assert_allclose(C.diagonal(), expected[1] ** 2, atol=1e-7)
    assert not model.predict_gradient(FAR)[(mean < 0) | (mean > 1)].any()
    exported = [own.numpy() for own in to_torch(model)(torch.tensor(FAR))]
    np.testing.assert_allclose(exported, expected, atol=1e-7)


@pytest.mark.parametrize(
    ("truth", "bounds", "words"),
    [
        (lambda X: 5 + 2 * expit(6 * X[:, 0] * X[:, 1] - 3), (5, 7), "logit y between 5 and 7"),
        (lambda X: 100 - np.exp(4 - 5 * X[:, 0] * X[:, 1]), (None, 100), "log (100 - y)"),
    ],
)
def test_a_bound_is_the_pole_of_a_warping(truth, bounds, words):
    model = DeepGPRegressor(n_layers=1, target_bounds=bounds, random_state=0).fit(X, truth(X))
    model = pickle.loads(pickle.dumps(model))
    assert words in model.structure_.members[0]
    assert "y is kept within" in model.structure_.remarks[0]
    assert np.abs(model.predict(NEW) - truth(NEW)).max() < 1e-4 * truth(NEW).std()
    assert everything(model, FAR).max() <= bounds[1]


@pytest.mark.parametrize("conditioning", ["exact", "local", "inducing"])
def test_runs_may_lie_on_the_bounds_of_each_target(conditioning):
    y = pd.DataFrame({"share": 0.1 + 0.2 * ramp(X), "free": ramp(X)})
    sizes = {"conditioning": conditioning, "n_neighbors": 10, "n_inducing": 10, "max_iter": 20}
    model = DeepGPRegressor(target_bounds={"share": (0.1, 0.3)}, tol=None, **sizes, **QUICK)
    model.fit(X, y)
    if conditioning == "inducing":
        model.partial_fit(X, y)
    share, free = everything(model, FAR).T
    assert (share.min(), share.max()) == (0.1, 0.3)
    assert free.min() < 0


def test_a_field_keeps_within_the_bounds_of_each_output():
    Y = np.minimum(ramp(X)[:, None] * [1, 2, 3], [0.5, 1, 9])
    bounds = [(0, 0.5), (0, 1), (None, None)]
    model = FieldRegressor(DeepGPRegressor(**QUICK), n_components=1, target_bounds=bounds)
    model = pickle.loads(pickle.dumps(model.fit(X, Y)))
    found = everything(model, FAR)
    assert found[..., :2].min() == 0 > found[..., 2].min()
    assert found.max((0, 1))[:2].tolist() == [0.5, 1]
    np.testing.assert_allclose(to_torch(model)(torch.tensor(FAR))[0], found[0], atol=1e-8)
    with pytest.raises(ValueError, match=r"y\[1\] is .* in row 0"):
        model.fit(X, Y + np.array([0, 2, 0]))
    with pytest.raises(ValueError, match="Give target_bounds to FieldRegressor"):
        FieldRegressor(DeepGPRegressor(target_bounds=(0, 1))).fit(X, Y)


def test_a_run_outside_is_refused_with_its_row_but_for_rounding():
    y, model = ramp(X), DeepGPRegressor(target_bounds=(0, 1), failed_runs="model", **QUICK)
    y[[3, 4, 5]] = 1 + 1e-9, -1e-12, np.inf
    before = model.fit(X, y).predict(NEW)
    assert y[3] > 1  # the user's array is left alone
    y[17] = 1.001
    with pytest.raises(ValueError, match=r"y is 1.001 in row 17, which lies outside target_bounds"):
        model.fit(X, y)
    np.testing.assert_array_equal(model.predict(NEW), before)


def test_the_prior_keeps_within_the_bounds():
    model = DeepGPRegressor(target_bounds=(2, 3))
    assert (model.predict(X) == 2).all()
    assert (model.sample_y(X, 20).min(), model.sample_y(X, 20).max()) == (2, 3)


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ((1, 0), "empty range"),
        ((1, 1), "empty range"),
        ((np.nan, 1), "empty range"),
        ((0, 1, 2), "one such pair for each target"),
        ([(0, 1), (0, 1)], r"of the shape \(1, 2\)"),
        (("a", 1), "one such pair for each target"),
        ({"yield": (0, 1)}, "'yield', which is no target"),
        (1.0, "'target_bounds' parameter"),
    ],
)
def test_bad_bounds_are_refused(bounds, message):
    with pytest.raises(ValueError, match=message):
        DeepGPRegressor(target_bounds=bounds).fit(X, ramp(X))
