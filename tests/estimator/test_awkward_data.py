"""Ordinary data that breaks Gaussian process libraries."""

import pickle
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.gaussian_process.kernels import RBF, ConstantKernel
from small_models import (
    QUERIES,
    answers,
    assert_identical,
    cliff,
    deep,
    each_conditioning,
    fitted,
    quick,
    smooth,
)

from skdgp import DeepGPRegressor

interpolating = pytest.mark.parametrize("conditioning", ["exact", "local"])


def by_default(conditioning, **params):
    return DeepGPRegressor(conditioning=conditioning, random_state=0, **params)


def assert_sound(model, X):
    results = answers(model, X)
    for name, values in results.items():
        assert np.isfinite(values).all(), name
    assert np.all(results["std"] >= 0)
    assert np.all(results["interval"][0] <= results["interval"][1])
    eigenvalues = np.linalg.eigvalsh(results["covariance"])
    assert eigenvalues[0] >= -1e-6 * eigenvalues[-1]


@each_conditioning
@pytest.mark.any_rounding
def test_repeated_rows_predict_their_mean_and_show_their_scatter(conditioning):
    model = by_default(conditioning).fit([[0], [0], [1], [1]], [10, 12, 30, 34])
    mean, std = model.predict([[0], [1]], return_std=True)
    assert_allclose(mean, [11, 32], atol=0.6)
    assert np.all((std > 1) & (std < 4))


@each_conditioning
@pytest.mark.any_rounding
def test_more_repeats_of_a_row_than_neighbours_still_show_their_scatter(conditioning):
    x = np.repeat([0.0, 1.0, 2.0], 30)
    y = 10 * x**2 + np.random.default_rng(0).normal(size=90)
    model = quick(conditioning, max_iter=200).fit(x[:, None], y)
    mean, std = model.predict([[0], [1], [2]], return_std=True)
    assert_allclose(mean, [0, 10, 40], atol=1)
    assert_allclose(std, 1, atol=0.5)


@interpolating
def test_exact_duplicates_are_interpolated_without_noise(conditioning):
    X, y = cliff(20)
    model = deep(conditioning, noise_level=0).fit(np.tile(X, (2, 1)), np.tile(y, 2))
    mean, std = model.predict(X, return_std=True)
    assert_allclose(mean, y, atol=1e-3)
    assert std.max() < 1e-2
    assert model.noise_level_ == 0


@each_conditioning
def test_duplicates_do_not_spoil_predictions_between_the_runs(conditioning):
    (X, y), (X_new, y_new) = smooth(30), smooth(20, seed=1)
    model = quick(conditioning, noise_level=0, n_inducing=60, n_neighbors=20)
    assert model.fit(np.tile(X, (2, 1)), np.tile(y, 2)).score(X_new, y_new) > 0.98


@interpolating
def test_repeats_that_disagree_without_noise_are_averaged_with_a_warning(conditioning):
    model, y = quick(conditioning, noise_level=0), [10, 12, 30, 34]
    with pytest.warns(UserWarning, match="4 rows repeat an input"):
        model.fit([[0], [0], [1], [1]], y)
    assert_allclose(model.predict([[0], [1]]), [11, 32], atol=1e-2)


def test_inducing_points_without_noise_pass_through_the_mean_of_repeats():
    model = quick("inducing", n_layers=1, noise_level=0)
    model.fit([[0], [0], [1], [1]], [10, 12, 30, 34])
    assert_allclose(model.predict([[0], [1]]), [11, 32], atol=1e-2)


def test_repeats_with_known_noise_are_weighted_by_it():
    model = quick(noise_level=0, alpha=[1e-4, 3e-4, 1e-4, 1e-4])
    model.fit([[0], [0], [1], [1]], [10, 12, 30, 34])
    assert_allclose(model.predict([[0], [1]]), [10.5, 32], atol=0.01)


# Multiples of 2⁻¹², which survive a shift of 10⁹ to the bit.
GRID_X, GRID_Y = np.round(cliff()[0] * 4096) / 4096, np.round(cliff()[1] * 4096) / 4096
GRID_Y -= 2  # of both signs, or a shift would rightly change which transforms of it are tried


@cache
def in_plain_units(conditioning):
    return np.array(deep(conditioning).fit(GRID_X, GRID_Y).predict(QUERIES, return_std=True))


@each_conditioning
@pytest.mark.parametrize(
    ("scale", "shift"),
    [(1.0, [1e9, -1e9]), ([1e-9, 1e6], 0.0), ([1e150, 1e-150], 0.0)],
    ids=["far", "mixed", "extreme"],
)
def test_shifting_or_rescaling_a_column_changes_no_prediction(conditioning, scale, shift):
    model = deep(conditioning).fit(GRID_X * scale + shift, GRID_Y)
    result = model.predict(QUERIES * scale + shift, return_std=True)
    assert_allclose(result, in_plain_units(conditioning), atol=1e-3)


@each_conditioning
@pytest.mark.parametrize(("scale", "shift"), [(1e-12, 0.0), (1e12, 0.0), (1.0, 1e12)])
def test_predictions_follow_the_units_of_y(conditioning, scale, shift):
    model = deep(conditioning).fit(GRID_X, GRID_Y * scale + shift)
    mean, std = model.predict(QUERIES, return_std=True)
    assert_allclose([(mean - shift) / scale, std / scale], in_plain_units(conditioning), atol=1e-3)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_y_of_any_size_is_fitted_without_normalising(scale):
    (X, y), (X_new, y_new) = smooth(), smooth(20, seed=1)
    model = quick(normalize_y=False, alpha=0).fit(X, scale * y)
    assert model.score(X_new, scale * y_new) > 0.98


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


FORMS = {
    "float32": lambda a: a.astype(np.float32),
    "float16": lambda a: a.astype(np.float16),
    "int": lambda a: a.astype(int),
    "uint8": lambda a: a.astype(np.uint8),
    "bool": lambda a: a > 100,
    "object": lambda a: a.astype(object),
    "big-endian": lambda a: a.astype(">f8"),
    "read-only": read_only,
    "fortran": np.asfortranarray,
    "reversed": lambda a: a[::-1],
    "list": np.ndarray.tolist,
}


@cache
def in_float64(conditioning, *pickled):
    """Most forms hold the same numbers."""
    X, y, new = map(pickle.loads, pickled)
    return answers(deep(conditioning).fit(X, y), new)


@pytest.mark.parametrize(
    ("form", "conditioning"),
    [(form, "exact") for form in FORMS]
    + [(form, name) for form in ("float32", "bool", "fortran") for name in ("inducing", "local")],
)
@pytest.mark.any_rounding
def test_any_form_of_array_gives_what_float64_gives(form, conditioning):
    X, y = cliff(20)
    given = [FORMS[form](np.round(a)) for a in (200 * X, 60 * y, 200 * QUERIES)]
    plain = (pickle.dumps(np.array(a, dtype=np.float64, order="C")) for a in given)
    actual = answers(deep(conditioning).fit(*given[:2]), given[2])
    assert_identical(actual, in_float64(conditioning, *plain))
    assert {values.dtype for values in actual.values()} == {np.dtype(np.float64)}


@each_conditioning
def test_a_constant_column_is_ignored_wherever_it_is_queried(conditioning):
    (X, y), (X_new, y_new) = smooth(40), smooth(20, seed=1)
    model = deep(conditioning).fit(np.insert(X, 1, 0.1, axis=1), y)
    assert model.score(np.insert(X_new, 1, 0.1, axis=1), y_new) > 0.9
    same, other = (np.insert(X_new, 1, value, axis=1) for value in (0.1, -5e4))
    assert_allclose(model.predict(other, True), model.predict(same, True), atol=1e-9)


@each_conditioning
def test_inputs_that_never_vary_give_the_mean_and_the_scatter(conditioning):
    y = np.random.default_rng(0).normal(5, 2, size=20)
    model = quick(conditioning, n_neighbors=19).fit(np.ones((20, 2)), y)
    mean, std = model.predict([[1, 1]], return_std=True)
    assert mean == pytest.approx(y.mean(), abs=0.4)
    assert std == pytest.approx(y.std(), rel=0.3)


@each_conditioning
@pytest.mark.parametrize("value", [0.0, 0.1, -3e12])
def test_a_constant_y_is_predicted_everywhere(conditioning, value):
    model = quick(conditioning).fit(cliff()[0], np.full(30, value))
    mean, std = model.predict(QUERIES, return_std=True)
    assert_allclose(mean, value, rtol=1e-12, atol=1e-12)
    assert std.max() < 0.02
    assert_sound(model, QUERIES)


@each_conditioning
def test_one_row_is_reproduced_and_doubt_grows_away_from_it(conditioning):
    model = by_default(conditioning).fit([[1.0, 2.0]], [7.0])
    mean, std = model.predict([[1.0, 2.0], [3.0, 5.0]], return_std=True)
    assert_allclose(mean, 7.0)
    assert std[1] > 10 * std[0]
    assert_sound(model, QUERIES)


@each_conditioning
def test_two_rows_are_reproduced_with_doubt_between_them(conditioning):
    model = by_default(conditioning).fit([[0.0], [1.0]], [1.0, 3.0])
    mean, std = model.predict([[0.0], [0.5], [1.0]], return_std=True)
    assert_allclose(mean, [1, 2, 3], atol=0.25)
    assert std[1] > max(std[0], std[2])


@each_conditioning
def test_more_inputs_than_rows_give_honest_intervals(conditioning):
    X = np.random.default_rng(0).normal(size=(110, 25))
    y = X[:, :3].sum(1)
    model = quick(conditioning).fit(X[:10], y[:10])
    lower, upper = model.predict_interval(X[10:])
    assert np.mean((lower < y[10:]) & (y[10:] < upper)) > 0.6
    assert_sound(model, X[:15])


@each_conditioning
@pytest.mark.any_rounding
def test_the_few_inputs_that_matter_are_found_among_dozens(conditioning):
    X = np.random.default_rng(0).uniform(size=(200, 36))
    y = np.sin(5 * X[:, 7]) + 2 * X[:, 20] ** 2
    model = quick(conditioning, n_inducing=30).fit(X[:100], y[:100])
    assert set(model.length_scale_.argsort()[:2]) == {7, 20}
    assert model.score(X[100:], y[100:]) > 0.95


@each_conditioning
def test_there_may_be_fewer_rows_than_inducing_points_or_neighbours(conditioning):
    model = quick(conditioning, n_inducing=100_000, n_neighbors=100_000).fit(*smooth(25))
    assert model.score(*smooth(20, seed=1)) > 0.95


@pytest.mark.parametrize(
    "params",
    [{}, {"conditioning": "inducing"}, {"noise_level": 0, "kernel": ConstantKernel() * RBF()}],
    ids=["auto", "inducing", "rbf"],
)
def test_thousands_of_noiseless_points_on_a_line_are_fitted(params):
    x = np.linspace(0, 1, 3000)[:, None]
    model = DeepGPRegressor(max_iter=200, tol=None, random_state=0, **params)
    model.fit(x, 2 * x[:, 0] + 1)
    new = np.linspace(0.001, 0.999, 40)[:, None]
    mean, std = model.predict(new, return_std=True)
    assert_allclose(mean, 2 * new[:, 0] + 1, atol=5e-3)
    assert std.max() < 0.03
    assert_sound(model, new)


def test_a_covariance_that_is_singular_to_rounding_is_still_factorised():
    x = np.linspace(0, 1, 1000)[:, None]
    model = DeepGPRegressor(RBF(1.0), n_layers=1, optimizer=None, alpha=0).fit(x, 2 * x[:, 0])
    mean, std = model.predict(x[::50] + 1e-4, return_std=True)
    assert_allclose(mean, 2 * (x[::50, 0] + 1e-4), atol=1e-4)
    assert np.all((std >= 0) & (std < 1e-3))


@each_conditioning
def test_queries_far_outside_return_to_the_prior(conditioning):
    model, y = fitted(conditioning), cliff()[1]
    far = np.array([[1e6, 1e6], [-1e9, 0.5], [1e30, -1e30], [1e308, -1e308]])
    mean, std = model.predict(far, return_std=True)
    assert_allclose(mean, y.mean(), atol=0.25 * y.std())
    assert_allclose(mean, mean[0], atol=1e-9)
    assert_allclose(std, std[0], rtol=1e-3)  # what extrapolation adds only nears its limit
    assert std[0] > 0.5 * y.std()
    assert_sound(model, far)


@each_conditioning
def test_a_cluster_of_far_queries_has_the_same_covariance_wherever_it_is(conditioning):
    model = fitted(conditioning)
    near, far = (model.predict(QUERIES + at, return_cov=True)[1] for at in (1e4, 1e8))
    assert_allclose(far, near, atol=1e-4 * near.max())
    assert_sound(model, QUERIES + 1e8)


@each_conditioning
@pytest.mark.any_rounding
def test_a_fast_well_sampled_wave_is_not_written_off_as_noise(conditioning):
    x, new = np.linspace(0, 1, 240)[:, None], np.linspace(0.01, 0.99, 77)[:, None]
    model = by_default(conditioning, max_iter=150, tol=None).fit(x, np.sin(150 * x[:, 0]))
    assert model.score(new, np.sin(150 * new[:, 0])) > 0.99
    assert model.noise_level_ < 0.01


@each_conditioning
def test_ten_exact_points_on_a_line_get_a_smooth_positive_std(conditioning):
    x, new = np.arange(10.0)[:, None], np.linspace(-1, 10, 1101)[:, None]
    mean, std = by_default(conditioning).fit(x, 3 * x[:, 0]).predict(new, return_std=True)
    assert_allclose(mean, 3 * new[:, 0], atol=0.1)
    assert std.min() > 0
    assert np.abs(np.diff(np.log(std), 2)).max() < 0.05


@each_conditioning
@pytest.mark.parametrize("column", [0, 2], ids=["X", "y"])
def test_one_gross_outlier_gives_no_nan(conditioning, column):
    table = np.column_stack(smooth())
    table[4, column] = 1e15
    model = deep(conditioning, max_iter=20, outliers="keep").fit(table[:, :2], table[:, 2])
    assert_sound(model, np.vstack([QUERIES, table[3:6, :2]]))


@each_conditioning
def test_a_row_is_predicted_alike_whatever_else_is_asked_for(conditioning):
    model, crowd = fitted(conditioning), np.vstack([QUERIES, [[1e12, -1e12]]])
    alone = np.hstack([model.predict([row], return_std=True) for row in QUERIES])
    assert_allclose(np.array(model.predict(crowd, return_std=True))[:, :-1], alone, atol=1e-8)


def test_fit_leaves_the_callers_arrays_alone():
    X, y, alpha = np.array([[0.0], [0.0], [1.0]]), np.array([1.0, 2.0, 5.0]), np.zeros(3)
    with pytest.warns(UserWarning, match="repeat"):
        quick(noise_level=0, alpha=alpha, copy_X_train=False).fit(X, y)
    assert_array_equal([X[:, 0], y, alpha], [[0, 0, 1], [1, 2, 5], [0, 0, 0]])
