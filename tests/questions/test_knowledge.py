"""The questions on models with bounded outputs, periodic inputs and gaps."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from question_runs import plain, runs
from scipy.stats import multivariate_normal
from sklearn.gaussian_process.kernels import RBF
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skdgp import FieldRegressor
from skdgp.diagnostics import propagate, shapley_effects, sobol_indices
from skdgp.inverse import infer_inputs, log_likelihood


@pytest.mark.parametrize("is_field", [False, True])
def test_bounded_outputs_stay_within_their_bounds(is_field):
    X, bounds = runs(15, 1), {"target_bounds": (0, 1)}
    model = FieldRegressor(plain(), **bounds) if is_field else plain(**bounds)
    model.fit(X, np.hstack([2 * X - 0.5, X]).clip(0, 1))
    found = propagate(model, {0: (-0.1, 1.1)}, random_state=0)
    for answer in (found.mean(), found.quantile([1e-7, 0.1, 0.9, 1 - 1e-7])):
        assert 0 <= np.min(answer) <= np.max(answer) <= 1
    assert_allclose([found.probability(above=1), found.probability(below=0)], 0, atol=1e-7)
    assert_allclose(found.probability(above=0.7)[0], [0.5 / 1.2, 0.4 / 1.2], atol=0.02)


def test_an_angles_prior_is_its_whole_turn_and_its_interval_crosses_the_wrap():
    X = runs(24, 1, 20, 340)
    angle = np.radians(X)
    model = plain(periodic_features={0: 360}).fit(X, np.hstack([np.cos(angle), np.sin(angle)]))
    assert_allclose(propagate(model, random_state=0).mean()[0], 0, atol=0.01)
    found = infer_inputs(model, [1, 0], 0.1, random_state=0)
    lower, upper = (own[0] for own in found.interval(0.9))
    assert (found.samples.min(), found.samples.max()) == pytest.approx((0, 360), abs=0.1)
    assert upper - lower == pytest.approx(np.degrees(2 * 0.1645), rel=0.1)
    with pytest.raises(TypeError, match="Give its to_pandas"):
        propagate(model, found)


@pytest.mark.parametrize("angles", [[350, 0, 20], [-10, 360, 740], [-10, 0, 20]])
def test_a_discrepancy_is_smooth_across_the_wrap(angles):
    X = runs(24, 2) * [360, 1]
    model = plain(periodic_features={0: 360}).fit(X, X[:, 1] + np.cos(np.radians(X[:, 0])))
    near, errors = np.array([-10.0, 0.0, 20.0]), np.array([0.3, 0.4, 0.2])
    observed, kernel = 0.5 + np.cos(np.radians(near)) + errors, RBF(30)
    found = log_likelihood(model, [[0.5]], observed, 0.1, known={0: angles}, discrepancy=kernel)
    exact = multivariate_normal(cov=kernel(near[:, None]) + 0.01 * np.eye(3)).logpdf(errors)
    assert_allclose(found, exact, atol=0.02)


@pytest.mark.parametrize("steps", [[], [StandardScaler()]])
def test_runs_with_gaps_give_a_default_prior_and_can_be_one(steps):
    X = pd.DataFrame(runs(40, 2), columns=["a", "b"])
    y = X.a + 2 * X.b
    X.loc[5:9, "b"] = np.nan
    model = make_pipeline(*steps, plain(missing_inputs="model")).fit(X, y)
    assert_allclose(sobol_indices(model, random_state=0).first_order, [0.2, 0.8], atol=0.02)
    assert shapley_effects(model, X, random_state=0).effects[1] == pytest.approx(0.8, abs=0.1)
    assert propagate(model, X, random_state=0).mean()[0] == pytest.approx(1.5, abs=0.1)
    found = log_likelihood(model, [[0.3]], 1.3, 0.1, known={"b": np.nan})
    assert found == log_likelihood(model, pd.DataFrame({"a": [0.3], "b": np.nan}), 1.3, 0.1)
    if steps:
        with pytest.raises(ValueError, match="discrepancy needs every value"):
            log_likelihood(model, [[0.3]], 1.3, 0.1, known={"b": np.nan}, discrepancy=RBF())


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ({"a": 0.5}, "To hold an input fixed"),
        ({"a": list(range(1000))}, r"got 1,000 values\. Draws"),
        (pd.DataFrame({"a": [0.7, 0.3]}), r"empty range \(0.7, 0.3\):"),
    ],
)
def test_what_is_nearly_a_prior_is_refused_with_what_to_do(prior, message):
    X = pd.DataFrame(runs(6, 1), columns=["a"])
    with pytest.raises(ValueError, match=message):
        propagate(plain().fit(X, X.a), prior)
