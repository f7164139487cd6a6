"""On data so smooth that the algebra is at the edge of double precision."""

import itertools

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime
from sklearn.gaussian_process.kernels import ConstantKernel, Matern
from small_models import CONDITIONINGS, quick
from toy_runs import PLAIN

from skdgp import DeepGPRegressor

SETTINGS = {
    "default": {},
    "plain": PLAIN | {"n_layers": 1},
    **{
        f"deep {name}": PLAIN | {"conditioning": name, "alpha_mode": "fixed"}
        for name in CONDITIONINGS
    },
}


def grid(side, d):
    return np.stack(np.meshgrid(*[np.linspace(-1, 1, side)] * d), -1).reshape(-1, d)


def polynomial(seed):
    """A plane, a quadratic or a cubic, its runs on a grid or at random, and queries among them."""
    rng, d, degree = np.random.default_rng(seed), 1 + seed % 3, 1 + seed // 3 % 3
    powers = np.array([p for p in itertools.product(range(4), repeat=d) if sum(p) <= degree])
    coefficients = rng.standard_normal(len(powers))
    X = grid([20, 7, 5][d - 1], d) if seed % 2 else rng.uniform(-1, 1, (25 * d, d))
    queries = np.vstack([rng.uniform(-0.9, 0.9, (25, d)), X[:3] + 1e-3, X[3:5]])
    return (lambda A: (A[:, None] ** powers).prod(2) @ coefficients), X, queries


@pytest.mark.parametrize("seed", range(9))
@pytest.mark.parametrize("name", SETTINGS)
def test_the_covariance_the_std_and_the_samples_agree(name, seed):
    function, X, queries = polynomial(seed)
    model = quick(**SETTINGS[name]).fit(X, function(X))
    (mean, std), C = model.predict(queries, True), model.predict(queries, return_cov=True)[1]
    assert (std > 0).all()
    assert_allclose(C.diagonal(), std**2, rtol=0.03)
    assert np.linalg.eigvalsh(C / np.outer(std, std))[0] > -0.1
    spread = np.sqrt(np.mean((model.sample_y(queries, 2000) - mean[:, None]) ** 2, 1)) / std
    assert 0.85 < np.median(spread) <= spread.max() < 1.25


@pytest.mark.parametrize("seed", range(18))
def test_polynomials_get_their_digits_honest_stds_and_a_smooth_mean(seed):
    function, X, queries = polynomial(seed)
    model, size = DeepGPRegressor(random_state=seed).fit(X, function(X)), function(X).std()
    mean, std = model.predict(queries, return_std=True)
    cubic = seed // 3 % 3 == 2
    assert_allclose(mean, function(queries), atol=(2e-3 if cubic else 1e-5) * size)
    assert np.all(np.abs(mean - function(queries)) < 5 * std)
    for x in queries[:4]:  # with SciPy's own step of 1.5e-8
        slope = approx_fprime(x, lambda x: model.predict(x[None])[0])
        assert_allclose(slope, model.predict_gradient(x[None])[0], atol=1e-3 * size)


def test_a_finer_grid_gives_a_better_fit():
    def function(X):
        return np.exp(0.7 * X[:, 0] - X[:, 1]) - 2 * X[:, 0]

    queries, errors = np.random.default_rng(0).uniform(-1, 1, (300, 2)), []
    for side in (4, 6, 9):
        model = DeepGPRegressor(random_state=0).fit(grid(side, 2), function(grid(side, 2)))
        errors.append(np.std(model.predict(queries) - function(queries)))
    assert errors[2] < errors[1] < errors[0]


def precise_gp(x, y, queries, variance, scale, nu, noise):
    """Means and stds, to 60 digits."""

    def k(a, b):
        r = abs(mpmath.mpf(a) - mpmath.mpf(b)) / scale
        s = mpmath.sqrt(5) * r
        return variance * (
            mpmath.exp(-r * r / 2) if nu == np.inf else (1 + s + s * s / 3) * mpmath.exp(-s)
        )

    with mpmath.workdps(60):
        K = mpmath.matrix([[k(a, b) for b in x] for a in x]) + noise * mpmath.eye(len(x))
        precision, results = K**-1, []
        for q in queries:
            cross = mpmath.matrix([k(q, a) for a in x])
            weights = precision * cross
            results.append(
                [mpmath.fdot(weights, y), mpmath.sqrt(variance - mpmath.fdot(weights, cross))]
            )
    return np.array(results, dtype=float).T


@pytest.mark.parametrize(
    ("variance", "scale", "nu"),
    [(1, 0.5, np.inf), (1e2, 4, np.inf), (1e4, 30, 2.5), (1e6, 100, 2.5)],
)
def test_the_std_covers_the_distance_to_exact_arithmetic(variance, scale, nu):
    x, queries = np.linspace(0, 1, 12), np.linspace(-0.1, 1.1, 17)
    kernel = ConstantKernel(variance) * Matern(scale, nu=nu)
    model = DeepGPRegressor(kernel, n_layers=1, optimizer=None, normalize_y=False)
    mean, std = model.fit(x[:, None], x**2).predict(queries[:, None], return_std=True)
    true_mean, true_std = precise_gp(x, x**2, queries, variance, scale, nu, 1e-10)
    assert (np.abs(mean - true_mean) < std).all()
    assert (std > 0.999 * true_std).all()
    assert (std < 2 * true_std + 3e-6 * variance**0.5).all()
