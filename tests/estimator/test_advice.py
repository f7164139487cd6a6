"""A fit that is probably not what its user meant says so, and a sound one is silent."""

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, DotProduct, RationalQuadratic, WhiteKernel
from sklearn.gaussian_process.kernels import ConstantKernel as C
from small_models import each_conditioning, plain, quick

X = np.linspace(0, 10, 30)[:, None]
y, NOISE = np.sin(X[:, 0]), np.random.default_rng(0).normal(size=30)


@pytest.mark.parametrize(
    "params",
    [
        {"alpha": 100.0},
        {"alpha": 0.25},
        {"alpha": np.linspace(1, 9, 30)},
        {"alpha": 4.0, "conditioning": "inducing"},
        {"kernel": C(1e4) * RBF() + WhiteKernel(25.0), "optimizer": None},
    ],
    ids=["large", "small", "rows", "inducing", "white"],
)
def test_noise_in_the_units_of_y_is_noticed_once(params):
    with pytest.warns(UserWarning, match="as noise_variance, or set normalize_y=False") as caught:
        quick(**params).fit(X, 100 * np.column_stack([y, y]))
    assert [warning.filename for warning in caught] == [__file__]
    assert quick(normalize_y=False, **params).fit(X, 100 * y).score(X, 100 * y) > 0.9


def test_the_first_chunk_of_a_stream_is_looked_at_too():
    with pytest.warns(UserWarning, match="as noise_variance, or set normalize_y=False"):
        quick("inducing", alpha=100.0).partial_fit(X, 100 * y)


def test_relative_noise_that_the_runs_bear_out_passes():
    assert quick(alpha=0.1).fit(X, 100 * y + 24 * NOISE).score(X, 100 * y) > 0.9


@each_conditioning
def test_a_bound_that_is_reached_is_named(conditioning):
    with pytest.warns(ConvergenceWarning, match="length_scale .* upper bound 100000.0. Increasing"):
        quick(conditioning, kernel=RBF(1e5, (1e4, 1e5))).fit(X * 1e6, y)


@pytest.mark.parametrize(
    "kernel",
    [
        C(1.0, (0.1, 2.0)) * RBF(2.0) + WhiteKernel(0.02, (0.01, 0.03)),
        RationalQuadratic(0.2, 1.0, (0.1, 0.3), "fixed") + WhiteKernel(1e-3, "fixed"),
    ],
    ids=str,
)
def test_the_same_bounds_are_named_as_by_scikit_learn(kernel):
    def said(model):
        with pytest.warns(ConvergenceWarning) as caught:
            model.fit(X, 5 * y)
        return [str(warning.message) for warning in caught]

    ours = quick(kernel=kernel, n_layers=1, normalize_y=False)
    assert said(ours) == said(GaussianProcessRegressor(kernel))


@pytest.mark.parametrize(
    "params", [{"kernel": RBF(2.0, (2.0, 2.0))}, {"kernel": RBF(2.0, (1, 2)), "optimizer": None}]
)
def test_a_value_that_is_held_on_its_bound_passes(params):
    assert quick(**params).fit(X, y).kernel_.length_scale == 2.0


@pytest.mark.parametrize(("level", "frequency"), [(500, 3), (-1e6, 1)])
def test_a_level_that_hides_the_signal_names_normalize_y(level, frequency):
    waves = level + np.sin(frequency * X[:, 0])
    with pytest.warns(UserWarning, match="Use normalize_y=True"):
        plain(normalize_y=False, n_layers=1).fit(X, waves)
    assert quick(n_layers=1).fit(X, waves).score(X, waves) > 0.99


def test_the_search_fits_a_sine_on_a_level_of_500():
    model = quick(normalize_y=False).fit(X, 500 + np.sin(3 * X[:, 0]))
    assert model.score(X[:-1] + 0.1, 500 + np.sin(3 * X[:-1, 0] + 0.3)) > 0.99


def test_noise_does_not_stand_in_for_variance_that_the_kernel_lacks():
    model = quick(kernel=RBF(), n_layers=1, normalize_y=False)
    assert model.fit(X[::4], 9 * y[::4]).noise_level_ == 0
    assert model.fit(X, 500 + y).score(X + 0.1, 500 + np.sin(X[:, 0] + 0.1)) > 0.99
    assert model.fit(X, 2 * y + 0.5 * NOISE).noise_level_ == pytest.approx(0.25, rel=0.6)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("kernel", [DotProduct() + RBF(), DotProduct() ** 2], ids=str)
def test_other_terms_get_jitter_and_a_word_if_it_hides_the_signal(kernel):
    with pytest.warns(UserWarning, match="Centre and scale X"):
        model = quick(kernel=kernel).fit(X + 1.7e9, y)
    assert np.isfinite(model.predict(X + 1.7e9, return_std=True)).all()


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_other_terms_are_fitted_where_their_matrix_is_singular():
    twice = np.vstack([X, X])
    model = quick(kernel=RationalQuadratic(0.05), alpha=0.0, noise_level=0)
    assert model.fit(twice, np.sin(twice[:, 0])).score(X + 0.1, np.sin(X[:, 0] + 0.1)) > 0.999
