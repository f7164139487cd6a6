"""The outputs' distribution against closed forms, far into the tails."""

import pickle
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from question_runs import MATRIX, linear, metals, plain, rough, runs
from scipy import stats
from small_models import each_conditioning, quick

from skdgp.diagnostics import propagate


class Exact:
    """An emulator with no error, so that only the sampling is on trial."""

    def __init__(self, function, d):
        self.function, self.n_features_in_ = function, d

    def predict(self, X, return_std=False):
        return self.function(X)

    def sample_y(self, X, n_samples, random_state):
        return np.repeat(self.function(X)[..., None], n_samples, -1)


def of(function, d, prior=None):
    prior = dict.fromkeys(range(d), stats.norm()) if prior is None else prior
    return propagate(Exact(function, d), prior, random_state=0)


def near(found, expected, rel):
    """Within ``rel``, and inside an interval that says as much."""
    estimate, low, high = found
    assert_allclose(estimate, expected, rtol=rel)
    assert np.all(
        (estimate + 1.5 * (low - estimate) <= expected)
        & (expected <= estimate + 1.5 * (high - estimate))
    )
    assert np.all(high - low < 4 * rel * np.abs(expected))


@cache
def of_field():
    return propagate(
        linear(), stats.multivariate_normal([0.5, 0], [[0.25, 0.1], [0.1, 0.25]]), random_state=0
    )


def test_a_lognormal_of_ten_inputs():
    found, exact = of(lambda X: np.exp(X.sum(1) / 40**0.5), 10), stats.lognorm(0.5)
    near(found.mean(), exact.mean(), 0.005)
    near(found.std(), exact.std(), 0.03)
    levels = np.array([1e-6, 0.01, 0.5, 0.9, 1 - 1e-6])
    near(found.quantile(levels), exact.ppf(levels), 0.025)
    for chance in (1e-2, 1e-4, 1e-6):
        near(found.probability(above=exact.isf(chance)), chance, 0.15)
        near(found.probability(below=exact.ppf(chance)), chance, 0.15)
    near(found.probability(above=1, below=2), exact.cdf(2) - 0.5, 0.03)
    assert all(isinstance(own, float) for own in found.probability(above=3))


def test_two_regions_of_which_one_only_matters_far_out():
    found = of(lambda X: np.maximum(X[:, 0], 5 * (-X[:, 1] - 3.5)), 4)
    near(found.probability(above=4.5), stats.norm.sf(4.5) + stats.norm.sf(4.4), 0.15)


def test_a_peak_inside_a_box_and_its_corners():
    found = of(lambda X: -np.hypot(*X.T), 2, {0: (-1, 1), 1: (-1, 1)})
    near(found.probability(above=-1e-3), np.pi / 4 * 1e-6, 0.15)
    near(found.probability(below=1e-3 - 2**0.5), 1e-6, 0.15)
    assert found.probability(above=0.1)[:2] == (0, 0)
    assert found.probability(above=0.1)[2] < 1e-7


def test_a_rare_event_beyond_a_plateau():
    found = of(lambda X: np.maximum(X[:, 0] + X[:, 1] - 6, 0), 3)
    near(found.probability(above=0), stats.norm.sf(6 / 2**0.5), 0.15)
    assert found.probability(below=0)[0] == 0
    assert found.quantile(0.9) == (0, 0, 0)


def test_each_output_of_a_field_under_a_correlated_normal():
    mean, std = 0.5 * MATRIX[0], np.sqrt(np.sum(MATRIX * ([[0.25, 0.1], [0.1, 0.25]] @ MATRIX), 0))
    found = pickle.loads(pickle.dumps(of_field()))
    assert_allclose(found.mean(), [mean] * 3, atol=0.01)
    near(found.std(), std, 0.01)
    near(found.probability(above=mean + 4 * std), stats.norm.sf(4), 0.15)
    assert found.quantile([0.1, 0.9])[0].shape == (2, 5)
    named = found.probability(below={"b": mean[1]})[0]
    assert_allclose(named, [1, 0.5, 1, 1, 1], atol=0.01)


def test_it_prints_as_a_table():
    head, first, second, *rest = str(of_field()).splitlines()
    assert head.split() == ["estimate", "95%", "interval"]
    assert (first.split()[:2], second.split()[0], len(rest)) == (["a", "mean"], "std", 23)
    assert float(first.split()[2]) == pytest.approx(0.5, abs=0.01)


def test_a_table_is_its_own_sample_and_knows_nothing_of_rarer_events():
    table = np.random.default_rng(0).gamma(2, size=(500, 2))
    found, y = of(lambda X: X.prod(1), 2, table), table.prod(1)
    assert found.mean()[0] == pytest.approx(y.mean())
    assert found.mean()[1] < 4 < found.mean()[2]
    wilson = stats.binomtest(int(np.sum(y > 10)), 500).proportion_ci(method="wilson")
    assert_allclose(found.probability(above=10), [np.mean(y > 10), *wilson], atol=0.002)
    with pytest.warns(UserWarning, match="500 draws cannot show a chance below"):
        assert_allclose(found.probability(above=1e3), [0, 0, 3.84 / 504], rtol=0.05)
    with pytest.warns(UserWarning, match="500 draws cannot show a chance below"):
        assert found.quantile(1 - 1e-5)[2] == np.inf


def test_with_few_runs_the_intervals_hold_the_emulators_error():
    found, x = propagate(rough(), random_state=0), (np.arange(500) + 0.5) / 500
    y = np.sin(3 * x[:, None]) + np.outer(x, x) + x
    answers = found.mean(), found.std(), found.quantile(0.95), found.probability(above=2.2)
    truths = y.mean(), y.std(), np.quantile(y, 0.95), np.mean(y > 2.2)
    for (_, low, high), truth in zip(answers, truths, strict=True):
        assert low < truth < high
        assert 0.02 < high - low < np.ptp(y) / 2


def test_levels_and_their_weights():
    found = propagate(metals(), {"metal": {"tin": 1, "brass": 999}}, random_state=0)
    near(found.probability(above=3), 0.001 * 0.375, 0.15)


@each_conditioning
def test_every_conditioning_and_several_targets(conditioning):
    X = runs(30, 1)
    found = propagate(quick(conditioning).fit(X, np.hstack([X, X**2])), X, random_state=0)
    assert_allclose(found.mean()[0], [X.mean(), np.mean(X**2)], atol=0.05)


def test_a_constant_and_a_seed():
    found = of(lambda X: np.full(len(X), 3.0), 1)
    assert (found.mean(), found.std()[0], found.probability(above=3)[0]) == ((3, 3, 3), 0, 0)
    assert_array_equal(*(of(np.ravel, 1).quantile(1e-5) for _ in range(2)))


def test_it_warns_that_noise_is_left_out():
    X = runs(60, 1)
    model = plain().fit(X, X[:, 0] + np.random.default_rng(0).normal(0, 0.3, 60))
    with pytest.warns(UserWarning, match=r"Noise makes up [3-6].% of a single run's variance"):
        _, low, high = propagate(model, random_state=0).std()
    assert low < 12**-0.5 < high < np.hypot(12**-0.5, 0.3)


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("quantile", {"q": 0}, "q must be a probability from 1e-08"),
        ("quantile", {"q": 95}, "q must be a probability"),
        ("quantile", {"q": np.nan}, "q must be a probability"),
        ("probability", {}, "Give above, below or both"),
        ("probability", {"above": 2, "below": 1}, "above must be less than below"),
        ("probability", {"above": np.nan}, "above must not hold NaN"),
        ("probability", {"above": [1, 2]}, r"do not broadcast to that of the outputs, \(5,\)"),
        ("probability", {"below": {"z": 1}}, "below names 'z'"),
    ],
)
def test_bad_input_is_named(method, options, message):
    with pytest.raises(ValueError, match=message):
        getattr(of_field(), method)(**options)
