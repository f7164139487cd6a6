"""Sobol indices against closed forms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from question_runs import MATRIX, linear, metals, plain, rough, runs
from scipy import stats
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.impute import SimpleImputer
from sklearn.linear_model import BayesianRidge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from small_models import each_conditioning, quick

from skdgp import DeepGPRegressor, FieldRegressor
from skdgp.diagnostics import sobol_indices

V0, V1, V02 = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.08 * np.pi**8 / 225
ISHIGAMI = np.array([[V0, V1, 0], [V0 + V02, V1, V02]]) / (V0 + V1 + V02)


def ishigami(n_runs):
    X = runs(n_runs, 3, -np.pi, np.pi)
    return X, np.sin(X[:, 0]) * (1 + 0.1 * X[:, 2] ** 4) + 7 * np.sin(X[:, 1]) ** 2


def indices(result):
    return np.array([result.first_order, result.total_order])


def ends(result):
    return np.swapaxes([result.first_order_interval, result.total_order_interval], 0, 1)


def test_ishigami():
    found = sobol_indices(DeepGPRegressor(random_state=0).fit(*ishigami(150)), random_state=0)
    assert_allclose(indices(found), ISHIGAMI, atol=0.03)
    assert 0 < np.ptp(ends(found), axis=0).max() < 0.06


def test_the_g_function():
    a, X = np.array([0, 1, 4.5, 9]), runs(300, 4)
    model = DeepGPRegressor(n_layers=1, random_state=0)
    found = sobol_indices(model.fit(X, np.prod((abs(4 * X - 2) + a) / (1 + a), 1)), random_state=0)
    v = 1 / (3 * (1 + a) ** 2)
    expected = np.array([v, v * np.prod(1 + v) / (1 + v)]) / (np.prod(1 + v) - 1)
    assert_allclose(indices(found), expected, atol=0.03)


def test_with_few_runs_the_intervals_hold_the_emulators_error():
    found = sobol_indices(plain().fit(*ishigami(45)), random_state=0)
    lower, upper = ends(found)
    assert np.abs(indices(found) - ISHIGAMI).max() > 0.04  # far more than the Monte Carlo error
    assert np.sum((lower <= ISHIGAMI) & (upper >= ISHIGAMI)) >= 5
    assert np.all((lower >= 0) & (lower <= indices(found)) & (indices(found) <= upper))


def test_noise_is_no_part_of_the_variance():
    X = runs(300, 7)
    y = X[:, 0] + 2 * X[:, 6] + np.random.default_rng(0).normal(0, 0.3, 300)  # a sixth of it
    found, expected = sobol_indices(plain().fit(X, y), random_state=0), [0.2, *[0] * 5, 0.8]
    assert_allclose(indices(found), [expected] * 2, atol=0.05)
    assert found.total_order_interval[1][1:6].max() < 0.12


def test_each_output_of_a_field_under_a_prior():
    found = sobol_indices(linear(), {0: stats.norm(0, 1), "x1": (-3, 3)}, random_state=0)
    variances = MATRIX.T**2 * [1, 3]
    assert_allclose(indices(found), [variances / variances.sum(1, keepdims=True)] * 2, atol=0.01)
    assert found.output_names.tolist() == list("abcde")
    assert str(found).endswith("means over the 5 outputs that vary.")


def test_an_image_with_a_constant_and_a_missing_output():
    X = runs(20, 2)
    Y = np.column_stack([X, np.ones(20), np.full(20, np.nan)]).reshape(20, 2, 2)
    with pytest.warns(UserWarning, match="No run has a value"):
        model = make_pipeline(StandardScaler(), FieldRegressor(plain())).fit(X, Y)
    found, expected = sobol_indices(model, random_state=0), [np.eye(2), [[0, 0], [np.nan] * 2]]
    assert_allclose([*indices(found), *ends(found)[0], *ends(found)[1]], [expected] * 6, atol=0.02)


def test_a_category():
    gains = np.array([1, 2, 4])
    parts = np.array([gains.mean() ** 2 / 12, gains.var() / 4, 1 / 12])
    both = gains.var() / 12
    expected = np.array([parts, parts + both * np.array([1, 1, 0])]) / (parts.sum() + both)
    found = sobol_indices(metals(), random_state=0)
    assert_allclose(indices(found), expected, atol=0.02)
    assert [line.split()[0] for line in str(found).splitlines()[1:]] == ["load", "metal", "speed"]
    held = sobol_indices(metals(), {"metal": ["steel"]}, random_state=0)
    assert_allclose(held.first_order, [0.8, 0, 0.2], atol=0.02)


@each_conditioning
def test_one_input_and_several_targets(conditioning):
    X = runs(30, 1)
    found = sobol_indices(quick(conditioning).fit(X, np.hstack([X, X**2])), random_state=0)
    assert_allclose(indices(found), np.ones((2, 2, 1)), atol=0.02)


def test_a_constant_has_no_variance_to_share():
    model = plain().fit(runs(10, 2), np.full(10, 3.0))
    assert_array_equal(indices(sobol_indices(model, random_state=0)), 0)


def test_a_seed_repeats():
    first, second, third = (ends(sobol_indices(rough(), random_state=s)) for s in (0, 0, 1))
    assert_array_equal(first, second)
    assert not np.array_equal(first, third)


def test_what_cannot_be_trusted_is_named():
    with pytest.warns(UserWarning, match="far outside the runs for 'x1'"):
        sobol_indices(rough(), {1: (0, 5)})
    with pytest.raises(NotFittedError):
        sobol_indices(plain())
    with pytest.raises(TypeError, match="BayesianRidge has no sample_y"):
        sobol_indices(BayesianRidge().fit(*ishigami(9)), dict.fromkeys(range(3), (0, 1)))


@pytest.mark.parametrize("columns", [["k"], [1], slice(1, 2), [False, True]])
def test_numbers_that_a_pipeline_encodes_are_levels(columns):
    X = pd.DataFrame({"a": np.linspace(0, 1, 30), "k": [10, 20] * 15})
    encoder = make_pipeline(OneHotEncoder(handle_unknown="ignore", sparse_output=False))
    steps = make_column_transformer((encoder, columns), remainder="passthrough")
    model = make_pipeline(steps, plain()).fit(X, X.a + X.k / 10)
    for prior in ({"a": (0, 1), "k": [10, 20]}, {"a": (0, 1)}):
        found = sobol_indices(model, prior, random_state=0)
        assert_allclose(found.first_order, [0.25, 0.75], atol=0.02)


@pytest.mark.parametrize("before", [[], [SimpleImputer(strategy="most_frequent")]])
def test_an_encoders_missing_level_is_no_part_of_the_prior(before):
    X = np.column_stack([np.linspace(0, 1, 45), [1, 2, np.nan, 1, 2] * 9])
    encoder = make_pipeline(*before, OneHotEncoder(sparse_output=False))
    model = make_pipeline(make_column_transformer((encoder, [1]), remainder="passthrough"), plain())
    model.fit(X, X[:, 0] + (X[:, 1] == 2))
    assert_allclose(
        sobol_indices(model, {0: (0, 1)}, random_state=0).first_order, [0.25, 0.75], atol=0.02
    )


def test_a_prior_under_which_many_runs_fail_gets_a_warning():
    X = np.random.default_rng(0).random((40, 2))
    model = plain(failed_runs="model").fit(X, np.where(X[:, 0] > 0.6, np.nan, X.sum(1)))
    with pytest.warns(UserWarning, match="of runs would fail under this prior"):
        sobol_indices(model, random_state=0)
