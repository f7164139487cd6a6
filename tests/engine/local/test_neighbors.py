import numpy as np
import pytest
import reference
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from skdgp._engine.local import neighbors
from skdgp._engine.local.neighbors import NeighborIndex
from skdgp._engine.local.posterior import LocalPosterior
from skdgp._engine.model.network import Architecture
from skdgp._engine.model.runs import Runs
from skdgp._engine.numerics.modes import engine_mode
from skdgp._engine.training.problem import DEFAULT_BOUNDS, Effort, Problem, Search


def brute_force(queries, X, inverse_scale, count):
    return cdist(queries * inverse_scale, X * inverse_scale).argsort(1)[:, :count]


@pytest.mark.parametrize("count", [1, 7, 300])
@pytest.mark.parametrize("d", [1, 3, 20])
def test_small_index_finds_what_brute_force_finds(monkeypatch, d, count):
    monkeypatch.setattr(neighbors, "BLOCK_ROWS", 16)
    rng = np.random.default_rng(0)
    X, queries, inverse_scale = rng.random((300, d)), rng.random((50, d)), rng.lognormal(size=d)
    found = NeighborIndex(X, inverse_scale).nearest(queries, count)
    assert_array_equal(found, brute_force(queries, X, inverse_scale, count))


@pytest.mark.parametrize("d", [3, 11, 50])
def test_large_index_finds_nearly_all_true_neighbours(monkeypatch, d):
    monkeypatch.setattr(neighbors, "EXHAUSTIVE_ROWS", 0)
    rng = np.random.default_rng(0)
    X, queries = rng.random((5000, d)), rng.random((100, d))
    inverse_scale = rng.permutation(0.8 ** np.arange(d))
    found = NeighborIndex(X, inverse_scale).nearest(queries, 20)
    truth = brute_force(queries, X, inverse_scale, 20)
    assert (found[:, :, None] == truth[:, None]).any(1).mean() > 0.9


def test_a_run_is_not_its_own_neighbour_even_among_repeats():
    X, rows = np.repeat(np.random.default_rng(0).random((10, 2)), 6, axis=0), np.arange(60)
    found = NeighborIndex(X, np.ones(2)).others(rows, 3)
    assert (found != rows[:, None]).all()
    assert (found // 6 == rows[:, None] // 6).all()


@pytest.mark.parametrize(
    "arch",
    [Architecture(1), Architecture(2, heteroscedastic=True)],
    ids=["stationary", "deep"],
)
def test_local_with_every_run_as_a_neighbour_is_dense_algebra(arch):
    rng, n = np.random.default_rng(0), 30
    X, queries = rng.uniform(-1.7, 1.7, (n, 2)), torch.as_tensor(rng.uniform(-2, 2, (6, 2)))
    y = np.sign(X[:, 0]) + 0.3 * X[:, 1] + 0.1 * rng.standard_normal(n)
    known_noise, settings = rng.uniform(0.001, 0.01, n), Effort(6, n, max_iter=10, tol=None)
    problem = Problem(Runs(X, y, known_noise), n, arch, Search(DEFAULT_BOUNDS), settings)
    with engine_mode():
        posterior = LocalPosterior.fit(problem).posterior
        mean, variance = posterior.mixture(queries).moments()
        covariance, left_out = posterior.covariance(queries), posterior.leave_one_out()[0]
        features, _, given = posterior._condition(queries)
        parts = [posterior.model.outputs(f) for f in (posterior.store.features, features)]
        trend = posterior.trend.mean(torch.cat([torch.as_tensor(X), queries])).numpy()

    x = np.vstack([part.sites.x for part in parts])
    h = np.vstack([part.sites.h for part in parts]) if arch.n_hidden else np.zeros(len(x))
    amplitude = np.hstack([part.amplitude for part in parts])
    K = reference.paciorek(x, h, x, h, arch.nu) * np.outer(amplitude, amplitude)
    precision = np.linalg.inv(K[:n, :n] + np.diag(parts[0].noise.numpy() + known_noise))
    weights, stretch = precision @ (y - trend[:n]), given.stretch.sqrt().numpy()
    expected = (K[n:, n:] - K[n:, :n] @ precision @ K[:n, n:]) * np.outer(stretch, stretch)
    expected += np.diag(given.noise)
    assert_allclose(mean, trend[n:] + K[n:, :n] @ weights, atol=1e-7)
    assert_allclose(covariance, expected, atol=1e-7)
    assert_allclose(variance, expected.diagonal(), atol=1e-7)
    assert_allclose(left_out, y - weights / precision.diagonal(), atol=1e-7)
