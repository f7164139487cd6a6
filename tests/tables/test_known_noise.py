"""Each run's own noise, passed to ``fit``."""

import pickle

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from small_models import each_conditioning, quick
from table_runs import design, error, materials, wave

from skdgp import DeepGPRegressor

X, NEW = design(60), design(200, seed=1)
NOISE = np.where(np.arange(60) % 2, 50.0, 0.5) ** 2
Y = 100 * wave(X) + np.sqrt(NOISE) * np.random.default_rng(0).standard_normal(60)
HELD = {"kernel": RBF(0.3), "optimizer": None, "normalize_y": True}


def held():
    return DeepGPRegressor(n_layers=1, noise_level=0, **HELD)


def test_it_is_scikit_learns_alpha_in_the_units_of_y():
    model = pickle.loads(pickle.dumps(held().fit(X, Y, noise_variance=NOISE)))
    peer = GaussianProcessRegressor(alpha=NOISE / Y.var(), **HELD).fit(X, Y)
    assert_allclose(model.predict(NEW, True), peer.predict(NEW, True), rtol=1e-4, atol=1e-4)
    assert_allclose(model.L_, peer.L_, atol=1e-6)


@each_conditioning
def test_it_sharpens_the_fit_and_stays_out_of_the_std(conditioning):
    told, blind = (
        quick(conditioning, max_iter=150, n_inducing=20).fit(X, Y, v) for v in (NOISE, None)
    )
    assert error(told, NEW, 100 * wave(NEW)) < 0.6 * error(blind, NEW, 100 * wave(NEW))
    assert np.median(told.predict(NEW, return_std=True)[1]) < 12


def test_it_goes_through_a_transform_levels_and_failed_runs():
    (X, y), (X_new, y_new) = materials(90), materials(200, 1)
    std = 0.03 * np.exp(2 * y)
    noisy = np.exp(2 * y) + std * np.random.default_rng(0).standard_normal(90)
    noisy[5] = std[5] = np.nan
    model = DeepGPRegressor(failed_runs="model", random_state=0).fit(X, noisy, std**2)
    assert np.median(np.abs(model.predict(X_new) / np.exp(2 * y_new) - 1)) < 0.03


def test_each_target_may_have_its_own():
    both = held().fit(X, np.column_stack([Y, Y]), np.column_stack([NOISE, np.full(60, 9.0)]))
    expected = [held().fit(X, Y, own).predict(NEW) for own in (NOISE, 9.0)]
    assert_allclose(both.predict(NEW).T, expected, atol=1e-6)


@pytest.mark.parametrize("routing", [False, True])
def test_folds_searches_and_pipelines_carry_it(routing):
    pipeline, expected = make_pipeline(StandardScaler(), held()), np.empty(60)
    for train, test in KFold(3).split(X):
        scale = StandardScaler().fit(X[train]).transform
        expected[test] = held().fit(scale(X[train]), Y[train], NOISE[train]).predict(scale(X[test]))
    params = {"noise_variance" if routing else "deepgpregressor__noise_variance": NOISE}
    with sklearn.config_context(enable_metadata_routing=routing):
        assert_allclose(cross_val_predict(pipeline, X, Y, cv=3, params=params), expected)
        search = GridSearchCV(held(), {"nu": [2.5]}, cv=3).fit(X, Y, noise_variance=NOISE)
    assert_allclose(search.predict(NEW), held().fit(X, Y, NOISE).predict(NEW))


def test_a_per_row_alpha_under_cross_validation_points_to_it():
    with pytest.raises(ValueError, match="Pass each run's noise to fit as noise_variance"):
        cross_val_score(DeepGPRegressor(alpha=NOISE), X, Y, error_score="raise")


@pytest.mark.parametrize(
    ("noise", "message"),
    [(NOISE[:9], r"shape \(60,\)"), (-NOISE, "in row 0 it is -0.25"), (np.nan, "finite")],
)
def test_bad_variances_are_refused(noise, message):
    with pytest.raises(ValueError, match=f"noise_variance must .*{message}"):
        DeepGPRegressor().fit(X, Y, noise)
