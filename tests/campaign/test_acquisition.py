"""The parts that choose a run, against closed forms and quadrature."""

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF

from skdgp.campaign._emulator import Emulator
from skdgp.campaign._quantiles import KNOTS, Quantiles, log_h
from skdgp.campaign._runs import Runs, told
from skdgp.campaign._search import exceeding, greatest
from skdgp.campaign._space import Space

SKEWED = Quantiles(np.exp(KNOTS)[:, None])


def test_log_h_keeps_its_digits_far_below_the_best():
    z = np.array([-1000.0, -40, -5, -0.3, 0, 0.3, 6, 1e5])
    with mpmath.workdps(50):
        exact = [float(mpmath.log(v * mpmath.ncdf(v) + mpmath.npdf(v))) for v in z.tolist()]
    assert_allclose(log_h(z), exact, rtol=1e-9)


def test_quantiles_of_a_normal_give_its_closed_forms():
    mean, std = np.array([0.0, 1.0, -3.0, 9.0]), np.array([1.0, 0.2, 2.0, 1.5])
    own, z = Quantiles(mean + KNOTS[:, None] * std), (0.5 - mean) / std
    improvement = std * (z * stats.norm.cdf(z) + stats.norm.pdf(z))
    assert_allclose(own.log_improvement(0.5), np.log(improvement))
    assert_allclose((-own).score(-0.5), -z)
    assert_allclose(own.log_chance(30, np.inf), stats.norm.logsf(30, mean, std))
    inside = stats.norm.cdf(2, mean, std) - stats.norm.cdf(-1, mean, std)
    assert_allclose(own.log_chance(-1, 2), np.log(inside))
    assert_allclose(own.narrowed(np.full(4, 0.5)).score(0.5), 2 * z)


@pytest.mark.parametrize("best", [-0.5, 0.2, 1.0, 3.0, 20.0])
def test_improvement_under_skew_is_the_integral(best):
    z, values = np.linspace(-12, 12, 400_001), SKEWED.values[:, 0]
    slopes = np.diff(values) / np.diff(KNOTS)
    y = np.interp(z, KNOTS, values)
    y += slopes[0] * (z - KNOTS[0]).clip(max=0) + slopes[-1] * (z - KNOTS[-1]).clip(min=0)
    integral = np.sum((best - y).clip(min=0) * stats.norm.pdf(z)) * (z[1] - z[0])
    assert np.exp(SKEWED.log_improvement(best)) == pytest.approx(integral, rel=1e-5)


def test_a_certain_prediction_has_finite_scores():
    certain = Quantiles(np.tile([0.0, 1.0, 2.0], (len(KNOTS), 1)))
    assert np.isfinite(certain.log_improvement(1.0)).all()
    assert_allclose(np.exp(certain.log_improvement(1.0)), [1, 0, 0], atol=1e-4)
    assert_allclose(np.exp(certain.log_chance(0.5, 1.5)), [0, 1, 0], atol=1e-12)


def test_the_search_climbs_to_a_peak_on_a_face_of_the_box():
    peak, box = np.array([0.3, 0.8, 1.2]), np.array([[0.0] * 3, [1.0] * 3])
    leaders, rng = np.full((1, 3), 0.5), np.random.default_rng(0)
    points, scores = greatest(lambda u: -np.square(u - peak).sum(1), leaders, box, rng)
    assert_allclose(points[0], [0.3, 0.8, 1.0], atol=0.01)
    assert np.all(np.diff(scores) <= 0)


def test_subset_simulation_samples_a_rare_region_evenly():
    def score(u):
        return abs(stats.norm.ppf(u[:, 0]))

    found = [exceeding(score, 3.3, 3, np.random.default_rng(seed)) for seed in range(100)]
    points, scores = map(np.concatenate, zip(*found, strict=True))
    assert scores.min() >= 3.3
    assert scores.mean() == pytest.approx(stats.truncnorm(3.3, np.inf).mean(), abs=0.04)
    assert np.mean(points[:, 0] > 0.5) == pytest.approx(0.5, abs=0.1)
    assert_allclose(points[:, 1:].std(0), 12**-0.5, atol=0.02)


def test_a_pending_run_narrows_the_std_as_its_output_would():
    space, x = Space({"x": (0, 1)}), np.array([[0.0], [0.3], [1.0]])
    gp = GaussianProcessRegressor(RBF(0.2), optimizer=None)
    emulator = Emulator.fitted(gp, Runs(space, told(space, x, [1, 2, 0])), [None], 0, None)
    rows, pending = np.linspace(0.05, 0.95, 400)[:, None], np.array([[0.6], [0.8]])
    before = gp.fit(x, [1, 2, 0]).predict(rows, return_std=True)[1]
    after = gp.fit(np.vstack([x, pending]), [1, 2, 0, 7, 7]).predict(rows, return_std=True)[1]
    assert_allclose(emulator.narrowing(None, rows, pending), after / before, atol=1e-3)
