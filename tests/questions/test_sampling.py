"""The sampler on posteriors that are known exactly, with no emulator."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skdgp._questions import nested, sampling
from skdgp._questions.mixture import Points


def sampled(log_density, d):
    return sampling.sample(log_density, np.zeros(d, dtype=bool), 2000, 0)


@pytest.fixture
def without_nautilus(monkeypatch):
    monkeypatch.setattr(nested, "sample", lambda *_: pytest.fail("It needed nautilus."))


@pytest.mark.usefixtures("without_nautilus")
class TestImportanceSampling:
    def test_ten_correlated_inputs_take_few_rows(self):
        axes = stats.ortho_group.rvs(10, random_state=1) * np.geomspace(0.002, 0.08, 10)
        found = sampled(stats.multivariate_normal(np.full(10, 0.45), axes @ axes.T).logpdf, 10)
        white = np.linalg.solve(axes, (found.points - 0.45).T)
        assert_allclose(white.mean(1), 0, atol=0.1)
        assert_allclose(np.cov(white), np.eye(10), atol=0.15)
        assert found.log_evidence == pytest.approx(0, abs=0.1)
        assert found.n_effective >= 2000
        assert found.n_calls < 16_000

    def test_eight_modes_have_their_weights(self):
        def log_density(X):
            return stats.norm.logpdf(np.abs(X - 0.5), 0.3, 0.01).sum(1) + np.log(X[:, 0])

        found = sampled(log_density, 3)
        shares = np.bincount((found.points > 0.5) @ [4, 2, 1]) / 2000
        assert_allclose(shares, np.repeat([0.05, 0.2], 4), atol=0.025)
        assert found.log_evidence == pytest.approx(np.log(4), abs=0.1)

    def test_a_narrow_peak_on_a_wide_shoulder(self):
        def log_density(X):
            parts = (stats.norm.logpdf(X, *own).sum(1) for own in [(0.5, 0.1), (0.46, 0.01)])
            return np.logaddexp(*parts)

        found = sampled(log_density, 4)
        assert np.mean(np.abs(found.points - 0.46).max(1) < 0.04) == pytest.approx(0.5, abs=0.05)
        assert found.log_evidence == pytest.approx(np.log(2), abs=0.1)

    def test_a_thin_sheet_that_the_cube_cuts(self):
        found = sampled(lambda X: stats.norm.logpdf(X[:, :3].sum(1), 1, 0.002), 6)
        assert stats.kstest(found.points[:, 0], stats.beta(1, 2).cdf)[0] < 0.05
        assert stats.kstest(found.points[:, 5], stats.uniform.cdf)[0] < 0.05
        assert found.log_evidence == pytest.approx(np.log(0.5), abs=0.1)

    def test_data_that_say_nothing_leave_the_prior(self):
        found = sampled(lambda X: np.full(len(X), -3.0), 2)
        assert stats.kstest(found.points.ravel(), stats.uniform.cdf)[0] < 0.03
        assert found.log_evidence == pytest.approx(-3, abs=0.03)


def test_nautilus_takes_over_where_the_mixture_is_lost(monkeypatch):
    monkeypatch.setattr(sampling, "SAMPLING", sampling.SamplingPolicy(least_efficiency=1))
    found = sampled(lambda X: stats.norm.logpdf(X[:, 0], 0.4, 0.05), 1)
    assert stats.kstest(found.points[:, 0], stats.norm(0.4, 0.05).cdf)[0] < 0.05
    assert found.converged


def test_a_mixture_finds_its_components_and_their_levels():
    rng = np.random.default_rng(0)
    second = rng.random(4000) < 0.3
    X = rng.normal(size=(4000, 2)) @ [[1, 0.8], [0, 0.6]] + np.outer(second, [6, 0])
    level = rng.random(4000) < np.where(second, 0.9, 0.2)
    found = Points(X, np.ones(4000), np.column_stack([~level, level])).fitted(4, rng)
    order = found.means[:, 0].argsort()
    assert_allclose(found.weights[order], [0.7, 0.3], atol=0.03)
    assert_allclose(found.means[order], [[0, 0], [6, 0]], atol=0.1)
    assert_allclose(found.roots, [[[1, 0], [0.8, 0.6]]] * 2, atol=0.07)
    assert_allclose(found.chances[order, 1], [0.2, 0.9], atol=0.03)
