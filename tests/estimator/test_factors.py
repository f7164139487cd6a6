"""``L_`` and ``alpha_`` are scikit-learn's, wherever the model is one exact stationary GP."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_triangular
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, DotProduct, Matern, WhiteKernel
from small_models import QUERIES, fitted, plain, quick, smooth

X, y = smooth(noise=0.2)
y = 7 * y + 20
Y = np.column_stack([y, X[:, 0]])


@pytest.mark.parametrize("normalize_y", [True, False])
@pytest.mark.parametrize("targets", [y, Y[:, :1], Y], ids=["flat", "1", "2"])
def test_they_equal_scikit_learns(targets, normalize_y):
    kernel, alpha = 2 * Matern(0.4) + DotProduct() + WhiteKernel(1e-3), np.linspace(0, 0.01, 30)
    params = {"kernel": kernel, "alpha": alpha, "optimizer": None, "normalize_y": normalize_y}
    model = pickle.loads(pickle.dumps(quick(n_layers=1, **params).fit(X, targets)))
    truth = GaussianProcessRegressor(**params).fit(X, targets)
    assert_allclose(model.L_, truth.L_, atol=1e-10)
    assert_allclose(model.alpha_, truth.alpha_, rtol=1e-7)
    assert (model.L_.shape, model.alpha_.shape) == (truth.L_.shape, truth.alpha_.shape)


@pytest.mark.parametrize(
    "params",
    [{}, {"n_layers": 2}, {"kernel": RBF(0.3)}, {"noise_level": 2.0}, {"noise_level": 1e3}],
    ids=str,
)
def test_they_rebuild_the_predictions(params):
    model = plain(**{"n_layers": 1} | params).fit(X, y)
    cross = model.kernel_(QUERIES, X)
    explained = (solve_triangular(model.L_, cross.T, lower=True) ** 2).sum(0)
    latent = model.kernel_(QUERIES, QUERIES).diagonal() - explained
    mean, std = model.predict(QUERIES, return_std=True)
    assert_allclose(cross @ model.alpha_ * y.std() + y.mean(), mean, rtol=1e-8)
    assert_allclose(latent * y.var() + model.noise_level_, std**2, rtol=1e-6)


@pytest.mark.parametrize("name", ["L_", "alpha_"])
def test_elsewhere_the_error_says_why_not(name):
    for model, reason in [
        (quick(), "not fitted"),
        (fitted("exact"), "hidden layers"),
        (quick("local", n_layers=1).fit(X, y), "approximates"),
        (plain(n_layers=1).fit(X, Y), "each target"),
        (quick(n_layers=1).fit(X, np.exp(6 * X.prod(1))), "another form"),
        (plain(n_layers=1, nu="auto", noise_level=2.0).fit(X, y), "a calibration"),
    ]:
        with pytest.raises(AttributeError, match=reason):
            getattr(model, name)
