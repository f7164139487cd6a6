"""Draws from the prior."""

from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from sklearn.gaussian_process.kernels import Matern

from skdgp import sample_prior

X = np.random.default_rng(0).uniform(0, 2, (6, 3))


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5, np.inf])
def test_layers_are_independent_materns_when_alpha_is_zero(nu):
    scale = [0.5, 2.0, 4.0]
    layers = sample_prior(
        X, alpha_value=0, length_scale=scale, nu=nu, jitter=0.2, n_samples=20_000, random_state=0
    )
    expected = 0.2 * np.eye(12)
    expected[:6, :6] += Matern(scale, nu=nu)(X)
    expected[6:, 6:] += Matern(nu=nu)(X)
    assert_allclose(np.cov(layers.reshape(12, -1)), expected, atol=0.05)
    assert_allclose(layers.mean(-1), 0, atol=0.04)


def test_each_layer_is_normal_under_the_kernel_that_the_one_before_sets():
    layers = sample_prior(X, n_layers=3, alpha_value=1.5, nu=0.5, n_samples=10_000, random_state=0)
    for before, layer in pairwise(layers):
        h = 1.5 * before.T[:, :, None]
        other = h.transpose(0, 2, 1)
        r = cdist(X, X) / np.sqrt((np.exp(h) + np.exp(other)) / 2)
        K = np.cosh((h - other) / 2) ** (-3 / 2) * np.exp(-r)
        white = np.linalg.solve(np.linalg.cholesky(K), layer.T[:, :, None])[..., 0]
        assert_allclose(np.cov(white.T), np.eye(6), atol=0.05)


def test_draws_get_rougher_with_alpha():
    grid = np.linspace(0, 1, 60)[:, None]
    draws = (
        sample_prior(grid, n_layers=4, alpha_value=alpha, n_samples=100, random_state=0)[-1]
        for alpha in (0.1, 1.5, 3.0)
    )
    low, middle, high = (np.abs(np.diff(draw, 2, axis=0)).mean() for draw in draws)
    assert 2 * low < middle < high / 2


def test_a_seed_gives_the_same_draws_however_many_follow():
    few, many = (sample_prior(X, n_layers=3, n_samples=k, random_state=4) for k in (2, 5))
    assert many.shape == (3, 6, 5)
    assert_allclose(few, many[..., :2], atol=1e-10)
    assert_array_equal(few, sample_prior(X, n_layers=3, n_samples=2, random_state=4))


def test_repeated_rows_get_one_value_even_without_jitter():
    layers = sample_prior(np.vstack([X, X]), n_layers=3, jitter=0, n_samples=5, random_state=0)
    assert_allclose(layers[:, :6], layers[:, 6:], atol=1e-4)


def test_extreme_alpha_on_a_wide_design_keeps_unit_variance():
    grid = np.random.default_rng(0).uniform(0, 1e4, (30, 2))
    layers = sample_prior(
        np.vstack([grid, grid + 1e-4]), n_layers=4, alpha_value=30, n_samples=100, random_state=0
    )
    assert_allclose(layers.std((1, 2)), 1, atol=0.1)


@pytest.mark.parametrize(
    "options",
    [
        {"n_layers": 0},
        {"alpha_value": -1.0},
        {"length_scale": [1.0, 2.0]},
        {"length_scale": [1.0, 0.0, 1.0]},
        {"nu": 2.0},
        {"jitter": -1e-8},
        {"n_samples": 0},
    ],
    ids=str,
)
def test_bad_argument_is_refused_by_name(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        sample_prior(X, **options)
