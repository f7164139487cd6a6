"""Inside the tools that people put around a regressor."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.gaussian_process.kernels import RBF
from sklearn.impute import IterativeImputer
from sklearn.inspection import partial_dependence
from sklearn.model_selection import GridSearchCV, KFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from small_models import QUERIES, cliff, deep, each_conditioning, fitted, quick, smooth

from skdgp import DeepGPRegressor


@each_conditioning
def test_a_pipeline_passes_return_std_through(conditioning):
    X, y = cliff()
    pipeline = make_pipeline(StandardScaler(), deep(conditioning)).fit(X, y)
    scaler = StandardScaler().fit(X)
    by_hand = deep(conditioning).fit(scaler.transform(X), y)
    expected = by_hand.predict(scaler.transform(QUERIES), return_std=True)
    assert_array_equal(pipeline.predict(QUERIES, return_std=True), expected)


@pytest.mark.workers("sklearn")
def test_a_grid_search_in_two_processes_scores_as_fits_in_this_one():
    (X, y), modes = smooth(), ["estimate", "optimize", "fixed"]
    train, test = np.arange(20), np.arange(20, 30)
    search = GridSearchCV(
        quick(), {"alpha_mode": modes}, cv=[(train, test)], n_jobs=2, error_score="raise"
    ).fit(X, y)
    by_hand = [quick(alpha_mode=m).fit(X[train], y[train]).score(X[test], y[test]) for m in modes]
    assert_allclose(search.cv_results_["mean_test_score"], by_hand, atol=1e-6)
    assert search.best_estimator_.alpha_mode == search.best_params_["alpha_mode"]


def test_a_grid_search_finds_the_length_scale_and_leaves_the_kernel_alone():
    kernel = RBF(1.0)
    grid = {"kernel__length_scale": [0.003, 0.4, 300.0]}
    model = quick(kernel=kernel, optimizer=None, alpha=1e-3)
    search = GridSearchCV(model, grid, cv=2, error_score="raise").fit(*smooth(40))
    assert search.best_estimator_.kernel_ == RBF(0.4)
    assert kernel == RBF(1.0)


@each_conditioning
def test_cross_validation_scores_a_smooth_function_highly(conditioning):
    results = cross_validate(quick(conditioning), *smooth(60), cv=KFold(2), error_score="raise")
    assert results["test_score"].min() > 0.9


def test_a_transformed_target_comes_back_in_its_own_units():
    X, y = smooth(40)
    model = TransformedTargetRegressor(quick(), func=np.log, inverse_func=np.exp)
    X_new, y_new = smooth(9, seed=1)
    assert_allclose(model.fit(X, np.exp(y)).predict(X_new), np.exp(y_new), rtol=0.05)


def test_the_iterative_imputer_samples_near_the_missing_values():
    X, y = smooth(40, noise=0.02)
    table = np.column_stack([X, y])
    table[:5, 2] = np.nan
    imputer = IterativeImputer(quick(), sample_posterior=True, max_iter=1, skip_complete=True)
    first, second = (imputer.set_params(random_state=s).fit_transform(table)[:5, 2] for s in (0, 1))
    assert_allclose([first, second], [y[:5], y[:5]], atol=0.25)
    assert np.all(first != second)


def test_partial_dependence_recovers_an_additive_term():
    X, y = smooth(40)
    result = partial_dependence(quick().fit(X, y), X, [0], grid_resolution=8)
    expected = np.sin(5 * result["grid_values"][0]) + np.mean(X[:, 1] ** 2)
    assert_allclose(result["average"][0], expected, atol=0.03)


@each_conditioning
def test_frames_give_what_arrays_give_and_their_names_are_kept(conditioning):
    (X, y), names = cliff(), ["mass", "spin"]
    index = np.arange(len(X))[::-1]
    model = deep(conditioning).fit(pd.DataFrame(X, index, names), pd.Series(y, index))
    queries = pd.DataFrame(QUERIES, columns=names)
    assert list(model.feature_names_in_) == names
    assert_array_equal(model.predict(queries), fitted(conditioning).predict(QUERIES))
    for method in (model.predict, model.sample_y, model.predict_interval, model.predict_layers):
        with pytest.raises(ValueError, match="feature names"):
            method(queries[names[::-1]])


def test_frames_of_mixed_and_nullable_types_give_what_floats_give():
    X, y = smooth()
    frame = pd.DataFrame({"a": X[:, 0], "b": (9 * X[:, 1]).astype(int), "c": X[:, 1] > 0.5})
    floats, targets = frame.to_numpy(float), pd.DataFrame({"u": y, "v": y > 0})
    expected = quick(categorical_features=[2]).fit(floats, targets.to_numpy(float)).predict(floats)
    for convert in (pd.DataFrame.copy, pd.DataFrame.convert_dtypes):
        model = quick().fit(convert(frame), convert(targets))
        assert_array_equal(model.predict(convert(frame)), expected)


@pytest.mark.parametrize("own_kernel", [False, True])
def test_bayesian_optimization_finds_a_peak_from_one_point_up(own_kernel):
    bayes_opt = pytest.importorskip("bayes_opt")
    search = bayes_opt.BayesianOptimization(
        lambda x: -((x - 2.0) ** 2), {"x": (-3.0, 5.0)}, random_state=0, verbose=0
    )
    params = search._gp.get_params(deep=False) if own_kernel else {"random_state": 0}
    search._gp = DeepGPRegressor(max_iter=5, tol=None, **params)
    search.maximize(init_points=1, n_iter=6)
    assert search.max["params"]["x"] == pytest.approx(2.0, abs=0.2)


def test_bayesian_optimization_resumes_with_its_own_gp_put_back(tmp_path):
    bayes_opt = pytest.importorskip("bayes_opt")
    search, resumed = (
        bayes_opt.BayesianOptimization(lambda x: -x * x, {"x": (-1, 2)}, random_state=0, verbose=0)
        for _ in range(2)
    )
    plain, search._gp = search._gp, DeepGPRegressor(max_iter=5, tol=None, random_state=0)
    search.maximize(init_points=4, n_iter=1)
    surrogate, search._gp = search._gp, plain
    search.save_state(tmp_path / "search.json")
    resumed.load_state(tmp_path / "search.json")
    search._gp, resumed._gp = surrogate, clone(surrogate)
    assert resumed.suggest() == search.suggest()


def test_a_clone_is_unfitted_and_has_the_same_parameters():
    copy = clone(fitted("exact"))
    assert copy.get_params() == fitted("exact").get_params()
    assert not hasattr(copy, "X_train_")


def test_a_short_max_iter_warns_at_the_users_own_line():
    with pytest.warns(ConvergenceWarning, match="max_iter=5") as caught:
        deep(tol=1e-3).fit(*cliff())
    assert caught[0].filename == __file__
