"""What GaussianProcessRegressor promises, checked against GaussianProcessRegressor."""

import inspect
import pickle

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from sklearn.base import clone
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import (
    RBF,
    DotProduct,
    ExpSineSquared,
    Kernel,
    Matern,
    RationalQuadratic,
    WhiteKernel,
)
from sklearn.gaussian_process.kernels import ConstantKernel as C
from small_models import QUERIES, cliff, deep, each_conditioning, fitted, plain, quick, smooth

from skdgp import DeepGPRegressor

# Tested in test_advice.py. Here many kernels have bounds or terms that do not suit the runs.
pytestmark = pytest.mark.filterwarnings("ignore:The optimal value found")

# Neither centred nor of unit size, so that a slip between units shows.
SCALE, SHIFT = np.array([40.0, 3.0]), np.array([100.0, -2.0])
X, y = smooth(25, noise=0.05)
X, y, X_NEW = X * SCALE + SHIFT, 7 * y + 20, QUERIES * SCALE + SHIFT
Y = np.column_stack([y, 1e3 * np.cos(X[:, 1])])


class Cauchy(Kernel):
    """A user's own kernel."""

    def __init__(self, width=10.0):
        self.width = width

    def __call__(self, X, Y=None, eval_gradient=False):
        K = 1 / (1 + cdist(X, X if Y is None else Y, "sqeuclidean") / self.width**2)
        return (K, np.empty((*K.shape, 0))) if eval_gradient else K

    def diag(self, X):
        return np.ones(len(X))

    def is_stationary(self):
        return True


PLAIN = [
    RBF(3.0),
    RBF([8.0, 1.0]),
    Matern(5.0, nu=0.5),
    Matern([10.0, 2.0], nu=1.5),
    Matern(5.0, "fixed", nu=2.5),
    Matern(3.0, nu=np.inf),
    C(4.0) * RBF([8.0, 1.0]) + WhiteKernel(0.1),
    WhiteKernel(0.1) + Matern([10.0, 2.0]) * C(30.0, "fixed"),
    RBF(3.0) + WhiteKernel(0.0, "fixed"),
]
COMPOSITE = [
    C(2.0) * RBF(5.0) + C(1e-3) * DotProduct(2.0) + WhiteKernel(0.1),
    Matern(9.0) * RationalQuadratic(12.0, 0.7),
    RBF(3.0) + C(0.5) * Matern(20.0) + C(3.0),
    C(2.0) * (RBF(4.0) + WhiteKernel(0.1)),
    Matern(5.0) + WhiteKernel(0.1) + WhiteKernel(0.2),
    Matern(5.0, nu=1.0),
    RBF(4.0) ** 2,
    DotProduct() + WhiteKernel(),
    C(2.0) + WhiteKernel(),
    Cauchy(),
    Cauchy() * Matern(8.0) + Cauchy(2.0),
]


def assert_equals_scikit_learn(X, y, X_new, **params):
    params = {"optimizer": None, "normalize_y": True} | params
    model = DeepGPRegressor(n_layers=1, **params).fit(X, y)
    truth = GaussianProcessRegressor(**params).fit(X, y)
    for option in ("return_std", "return_cov"):
        pairs = (gp.predict(X_new, **{option: True}) for gp in (model, truth))
        for ours, theirs in zip(*pairs, strict=True):
            assert ours.shape == theirs.shape
            assert_allclose(ours, theirs, rtol=1e-6, atol=1e-6)
    assert_allclose(model.log_marginal_likelihood(), truth.log_marginal_likelihood(), rtol=1e-6)
    assert_allclose(model.y_train_, truth.y_train_, atol=1e-12)
    assert model.sample_y(X_new, 2).shape == truth.sample_y(X_new, 2).shape
    return model


def test_every_constructor_argument_exists_and_only_normalize_y_has_another_default():
    theirs, ours = GaussianProcessRegressor().get_params(), DeepGPRegressor().get_params()
    assert [name for name in theirs if ours[name] != theirs[name]] == ["normalize_y"]


@pytest.mark.parametrize("name", ["fit", "predict", "sample_y", "log_marginal_likelihood"])
def test_methods_take_the_same_arguments(name):
    ours, theirs = (
        [(p.name, p.default) for p in inspect.signature(getattr(gp, name)).parameters.values()]
        for gp in (DeepGPRegressor, GaussianProcessRegressor)
    )
    added = {"fit": [("noise_variance", None), ("gradients", None)], "log_marginal_likelihood": []}
    assert ours == theirs + added.get(name, [("include_noise", True)])


@pytest.mark.parametrize("normalize_y", [True, False])
@pytest.mark.parametrize("kernel", [None, *PLAIN, *COMPOSITE], ids=str)
def test_one_held_layer_equals_scikit_learn(kernel, normalize_y):
    model = assert_equals_scikit_learn(X, y, X_NEW, kernel=kernel, normalize_y=normalize_y)
    assert kernel is None or model.kernel_ == kernel


@pytest.mark.parametrize("normalize_y", [True, False])
@pytest.mark.parametrize("alpha", [0.3, [0.3], np.linspace(0.01, 1.5, 25)], ids=["0d", "1", "n"])
def test_alpha_is_known_noise_as_in_scikit_learn(alpha, normalize_y):
    alpha = np.asarray(alpha) if np.ndim(alpha) else alpha
    assert_equals_scikit_learn(X, y, X_NEW, kernel=PLAIN[3], alpha=alpha, normalize_y=normalize_y)


@pytest.mark.parametrize("normalize_y", [True, False])
@pytest.mark.parametrize("targets", [Y, Y[:, :1], np.full(25, 4.0)], ids=["2", "1", "constant"])
def test_targets_of_any_shape_equal_scikit_learn(targets, normalize_y):
    assert_equals_scikit_learn(X, targets, X_NEW, kernel=PLAIN[6], normalize_y=normalize_y)


def test_a_periodic_kernel_on_calendar_years_equals_scikit_learn():
    years = np.linspace(1990, 2000, 40)[:, None]
    kernel = 9 * RBF(50.0) + RBF(90.0) * ExpSineSquared(1.3, 1.0) + WhiteKernel(0.01)
    values = np.sin(2 * np.pi * years[:, 0]) + years[:, 0]
    assert_equals_scikit_learn(years, values, years[::4] + 3.1, kernel=kernel)


def test_a_short_length_scale_on_a_long_axis_equals_scikit_learn():
    x = np.r_[np.linspace(0, 4, 8), np.linspace(1e6, 1e6 + 4, 8)][:, None]
    assert_equals_scikit_learn(x, np.sin(x[:, 0]), x + 0.3, kernel=Matern(1.0, nu=2.5))


def test_equality_holds_beyond_the_size_at_which_auto_leaves_exact():
    assert_equals_scikit_learn(*smooth(1300, noise=0.1), QUERIES, kernel=RBF(0.3), alpha=0.01)


@pytest.mark.parametrize("conditioning", ["inducing", "local"])
def test_other_conditionings_equal_scikit_learn_when_they_see_every_run(conditioning):
    kernel = C(1.0) * Matern([10.0, 2.0]) + WhiteKernel(0.1)
    model = DeepGPRegressor(kernel, n_layers=1, optimizer=None, conditioning=conditioning)
    truth = GaussianProcessRegressor(kernel, optimizer=None, normalize_y=True).fit(X, y)
    ours = model.fit(X, y).predict(X_NEW, return_std=True)
    assert_allclose(ours, truth.predict(X_NEW, return_std=True), rtol=1e-4)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("normalize_y", [True, False])
@pytest.mark.parametrize("kernel", [PLAIN[6], PLAIN[7], COMPOSITE[0]], ids=str)
def test_one_optimised_layer_is_as_likely_as_scikit_learns(kernel, normalize_y):
    model = DeepGPRegressor(kernel, n_layers=1, normalize_y=normalize_y, random_state=0).fit(X, y)
    truth = GaussianProcessRegressor(kernel, normalize_y=normalize_y).fit(X, y)
    reached = truth.log_marginal_likelihood(model.kernel_.theta)
    assert model.log_marginal_likelihood_value_ == pytest.approx(reached, abs=1e-5)
    assert reached > truth.log_marginal_likelihood_value_ - 0.01


def test_the_default_kernel_carries_the_fit_over_to_scikit_learn():
    model = DeepGPRegressor(n_layers=1, nu=np.inf, random_state=0).fit(X, y)  # so one member
    truth = GaussianProcessRegressor(model.kernel_, optimizer=None, normalize_y=True).fit(X, y)
    ours, theirs = (gp.predict(X_NEW, return_std=True) for gp in (model, truth))
    assert_allclose(ours[0], theirs[0], rtol=1e-6)
    assert np.all((theirs[1] < ours[1]) & (ours[1] < 1.1 * theirs[1]))  # by the parameters' error
    assert_allclose(model.length_scale_, model.kernel_.k1.k2.length_scale)
    assert_allclose(model.noise_level_, model.kernel_.k2.noise_level * y.var())


@pytest.mark.parametrize("noise_level", ["auto", 0, 1e-12, 0.1])
def test_a_fitted_kernel_can_be_given_back_beside_the_same_settings(noise_level):
    inputs, queries = (np.column_stack([A, np.ones(len(A))]) for A in (X, X_NEW))
    model = plain(n_layers=1, noise_level=noise_level).fit(inputs, y)
    expected = model.predict(queries, return_std=True)
    for optimizer, tolerance in [("fmin_l_bfgs_b", 0.2), (None, 1e-6)]:
        again = clone(model).set_params(kernel=model.kernel_, optimizer=optimizer).fit(inputs, y)
        assert_allclose(again.predict(queries, return_std=True), expected, atol=tolerance)


@pytest.mark.parametrize("kernel", [None, PLAIN[6], COMPOSITE[0]], ids=str)
def test_each_target_takes_its_own_fitted_kernel_back(kernel):
    model = quick(kernel=kernel, n_layers=1, nu="auto" if kernel else np.inf).fit(X, Y)
    again = clone(quick(kernel=model.kernel_, n_layers=1, optimizer=None))
    variances = np.column_stack([own.diag(X_NEW) for own in model.kernel_.kernels])
    assert_allclose(again.predict(X_NEW, return_std=True)[1] ** 2, variances)
    assert again.sample_y(X_NEW, 3).shape == (9, 2, 3)
    assert again.fit(X, Y).kernel_.kernels == model.kernel_.kernels
    assert_allclose(again.predict(X_NEW) / Y.std(0), model.predict(X_NEW) / Y.std(0), atol=1e-3)


def test_a_stream_takes_the_kernels_of_several_targets_back():
    kernel = quick(n_layers=1).fit(X, Y).kernel_
    model = quick("inducing", kernel=kernel, optimizer=None, n_inducing=50)
    model.partial_fit(X, Y).partial_fit(X, Y)
    assert model.kernel_.kernels == kernel.kernels


@each_conditioning
def test_no_optimizer_holds_the_kernel_of_a_deep_model(conditioning):
    model = deep(conditioning, kernel=PLAIN[6], optimizer=None).fit(X, y)
    assert model.kernel_ == PLAIN[6]
    assert_allclose(model.length_scale_, [8.0, 1.0])
    assert model.noise_level_ == pytest.approx(0.1 * y.var())


@each_conditioning
def test_fixed_parameters_stay_and_the_others_move(conditioning):
    kernel = C(2.0) * Matern([9.0, 2.0], "fixed") + WhiteKernel(0.02, "fixed")
    learnt = deep(conditioning, kernel=kernel).fit(X, y).kernel_
    assert (learnt.k1.k2, learnt.k2) == (kernel.k1.k2, kernel.k2)
    assert learnt.k1.k1.constant_value != 2.0


@each_conditioning
@pytest.mark.parametrize("noise_bounds", [(0.3, 0.4), (1e-5, 2e-5)])
def test_bounds_hold_in_the_users_units(conditioning, noise_bounds):
    matern = Matern([2.0, 60.0], [(1.0, 3.0), (50.0, 70.0)])
    kernel = C(25.0, (20, 30)) * matern + WhiteKernel(np.mean(noise_bounds), noise_bounds)
    theta = deep(conditioning, kernel=kernel).fit(X, y).kernel_.theta
    assert_allclose(theta, theta.clip(*kernel.bounds.T), atol=1e-9)


@pytest.mark.parametrize("conditioning", ["exact", "inducing"])
def test_noise_that_does_not_vary_stays_within_its_bounds(conditioning):
    kernel = C() * Matern([10.0, 2.0]) + WhiteKernel(0.35, (0.3, 0.4))
    model = deep(conditioning, kernel=kernel, heteroscedastic=False).fit(X, y)
    assert 0.3 <= round(model.noise_level_ / y.var(), 9) <= 0.4


@pytest.mark.parametrize("nu", [0.5, 1.5, np.inf])
def test_the_kernels_smoothness_takes_precedence_over_nu(nu):
    kernel = RBF(5.0) if nu == np.inf else Matern(5.0, nu=nu)
    assert_equals_scikit_learn(X, y, X_NEW, kernel=kernel)
    one, other = (deep(kernel=kernel, nu=v).fit(X, y).predict(X_NEW) for v in (nu, 2.5))
    assert_array_equal(one, other)


@each_conditioning
def test_an_isotropic_kernel_keeps_one_length_scale_in_the_users_units(conditioning):
    model = deep(conditioning, kernel=C() * Matern(5.0) + WhiteKernel()).fit(X, y)
    assert_allclose(model.length_scale_, [model.kernel_.k1.k2.length_scale] * 2)


@pytest.mark.parametrize("kernel", [PLAIN[6], *COMPOSITE], ids=str)
def test_a_deep_fit_takes_any_kernel_and_leaves_it_unchanged(kernel):
    before = pickle.dumps(kernel)
    model = deep(kernel=kernel).fit(X, y)
    assert model.kernel is kernel
    assert pickle.dumps(kernel) == before
    assert model.kernel_.get_params().keys() == kernel.get_params().keys()
    std, cov = model.predict(X_NEW, return_std=True)[1], model.predict(X_NEW, return_cov=True)[1]
    assert_allclose(np.diag(cov), std**2, rtol=1e-9)


def test_a_linear_term_extrapolates_beside_a_deep_one():
    x = np.linspace(0, 10, 30)[:, None]
    kernel = C(0.1, (1e-3, 1.0)) * Matern(1.0, (0.1, 2.0)) + DotProduct()
    model = deep(kernel=kernel).fit(x, 3 * x[:, 0] + np.sin(2 * x[:, 0]))
    assert model.alpha_mean_ > 0
    assert model.predict([[100.0]]) == pytest.approx(300, rel=0.15)


def test_a_periodic_term_learns_its_period():
    x = np.linspace(0, 12, 40)[:, None]
    kernel = RBF(100.0, "fixed") * ExpSineSquared(2.0, 3.1, periodicity_bounds=(2.5, 3.5))
    model = quick(kernel=kernel + WhiteKernel(0.1)).fit(x, np.sin(2 * np.pi * x[:, 0] / 3))
    assert model.kernel_.k1.k2.periodicity == pytest.approx(3, rel=0.01)


def test_a_kernel_with_no_matern_part_stays_stationary():
    kernel = C() * RationalQuadratic(0.3) + WhiteKernel(0.1)
    model = deep(kernel=kernel).fit(*cliff())
    truth = GaussianProcessRegressor(model.kernel_, optimizer=None, normalize_y=True).fit(*cliff())
    assert model.alpha_mean_ == 0
    assert_allclose(model.predict(QUERIES), truth.predict(QUERIES), atol=1e-6)


@pytest.mark.parametrize("conditioning", ["inducing", "local"])
def test_a_kernel_that_cannot_be_used_is_refused_with_a_way_out(conditioning):
    with pytest.raises(ValueError, match=r"DotProduct.*conditioning='exact'"):
        quick(conditioning, kernel=RBF() + DotProduct()).fit(X, y)


def test_a_kernel_without_white_noise_gains_some_only_on_evidence():
    model = quick(kernel=C() * RBF([0.3, 1.0]), n_layers=1)
    assert model.fit(*smooth(60)).noise_level_ == 0
    assert model.fit(*smooth(60, noise=0.3)).noise_level_ == pytest.approx(0.09, rel=0.5)


@pytest.mark.parametrize("kernel", [PLAIN[6], PLAIN[7], RBF(3.0) * C(2.0)], ids=str)
def test_a_callable_optimizer_sees_the_theta_that_scikit_learn_would_give_it(kernel):
    calls = []

    def stay(objective, initial_theta, bounds):
        calls.append((objective, initial_theta, bounds))
        return initial_theta, objective(initial_theta, eval_gradient=False)

    noise = {} if "White" in str(kernel) else {"noise_level": 0}
    DeepGPRegressor(kernel, n_layers=1, optimizer=stay, alpha=0.01, **noise).fit(X, y)
    truth = GaussianProcessRegressor(kernel, optimizer=None, alpha=0.01, normalize_y=True)
    value, gradient = truth.fit(X, y).log_marginal_likelihood(kernel.theta, eval_gradient=True)
    objective, theta, bounds = calls[0]
    assert_allclose(theta, kernel.theta, atol=1e-12)
    assert_allclose(bounds, kernel.bounds)
    assert_allclose(np.hstack(objective(theta)), -np.hstack([value, gradient]), rtol=1e-6)


def test_the_answer_of_a_callable_optimizer_is_the_stationary_fit():
    theta = np.log([0.02, 11.0, 3.0])

    def dictate(objective, initial_theta, bounds):
        return theta, objective(theta)[0]

    model = DeepGPRegressor(PLAIN[7], n_layers=1, optimizer=dictate).fit(X, y)
    assert_allclose(model.kernel_.theta, theta)


@each_conditioning
@pytest.mark.parametrize("kernel", [None, C() * Matern(5.0, nu=2.5)], ids=str)
def test_a_callable_object_starts_a_deep_fit(conditioning, kernel):
    class Optimizer:  # being local, it cannot be pickled
        calls = 0

        def __call__(self, objective, initial_theta, bounds):
            self.calls += 1
            result = scipy.optimize.minimize(
                objective, initial_theta, jac=True, bounds=bounds, options={"maxiter": 10}
            )
            return result.x, result.fun

    model = deep(conditioning, kernel=kernel, optimizer=Optimizer()).fit(X, y)
    assert model.optimizer.calls > 0
    assert model.score(X, y) > 0.5


def test_each_restart_is_one_more_start_within_the_bounds():
    def starts(n_restarts):
        seen = []

        def stay(objective, initial_theta, bounds):
            seen.append(initial_theta)
            return initial_theta, 0.0

        quick(kernel=PLAIN[6], n_layers=1, optimizer=stay, n_restarts_optimizer=n_restarts).fit(
            X, y
        )
        return np.array(seen)

    more = starts(3)
    assert len(np.unique(more, axis=0)) == len(np.unique(starts(0), axis=0)) + 3
    assert_allclose(more, more.clip(*PLAIN[6].bounds.T))


@pytest.mark.parametrize("targets", [y, Y], ids=["1", "2"])
@pytest.mark.parametrize("kernel", [PLAIN[6], COMPOSITE[0]], ids=str)
def test_the_likelihood_at_any_theta_equals_scikit_learns(kernel, targets):
    model = deep(kernel=kernel, alpha=0.01).fit(X, targets)
    truth = GaussianProcessRegressor(kernel, optimizer=None, alpha=0.01, normalize_y=True)
    truth.fit(X, targets)
    before, theta = clone(model.kernel_).theta, kernel.theta + 0.2
    ours = model.log_marginal_likelihood(theta, eval_gradient=True, clone_kernel=False)
    assert_allclose(np.hstack(ours), np.hstack(truth.log_marginal_likelihood(theta, True)))
    assert model.log_marginal_likelihood(theta) == pytest.approx(ours[0])
    assert_array_equal(model.kernel_.theta, before)


def test_the_likelihood_at_the_fitted_theta_of_several_targets_is_the_stored_one():
    model = plain(n_layers=1).fit(X, Y)
    value, gradient = model.log_marginal_likelihood(model.kernel_.theta, eval_gradient=True)
    assert value == pytest.approx(model.log_marginal_likelihood_value_, abs=1e-3)
    assert gradient.shape == model.kernel_.theta.shape


@each_conditioning
def test_fitted_attributes_describe_the_runs(conditioning):
    model, (X, y) = fitted(conditioning), cliff()
    assert_array_equal(model.X_train_, X)
    assert_allclose(model.y_train_, (y - y.mean()) / y.std())
    assert model.log_marginal_likelihood() == model.log_marginal_likelihood_value_ == model.elbo_
    assert (model.n_features_in_, model.conditioning_) == (2, conditioning)
    assert len(model.elbo_history_) == model.n_iter_ == 5
    assert model.kernel_(X).shape == (30, 30)
    assert not hasattr(model, "feature_names_in_")


@pytest.mark.parametrize("copy", [True, False])
def test_copy_X_train_decides_whether_the_runs_are_shared(copy):
    own_X, own_y = X.copy(), y.copy()
    model = quick(copy_X_train=copy).fit(own_X, own_y)
    assert np.shares_memory(model.X_train_, own_X) != copy
    before = model.predict(X_NEW)
    own_X[:], own_y[:] = 0, 0
    assert_array_equal(model.predict(X_NEW), before)


@pytest.mark.parametrize("n_targets", [None, 1, 3])
@pytest.mark.parametrize("kernel", [None, PLAIN[6], COMPOSITE[0]], ids=str)
def test_before_fit_predictions_and_samples_are_scikit_learns_prior(kernel, n_targets):
    model = DeepGPRegressor(kernel, n_targets=n_targets)
    truth = GaussianProcessRegressor(kernel, n_targets=n_targets)
    for options in ({}, {"return_std": True}, {"return_cov": True}):
        np.testing.assert_equal(model.predict(X_NEW, **options), truth.predict(X_NEW, **options))
    assert_allclose(model.sample_y(X_NEW, 4, 7), truth.sample_y(X_NEW, 4, 7))
    assert not [name for name in vars(model) if name.endswith("_")]


def test_the_prior_of_one_row_keeps_its_axis():
    model = DeepGPRegressor(n_targets=3)
    assert np.shape(model.predict([[1]], return_std=True)) == (2, 1, 3)
    assert model.sample_y([[1]], 4).shape == (1, 3, 4)


def test_the_prior_includes_a_given_noise_level():
    _, std = DeepGPRegressor(C(9.0) * RBF(), noise_level=16.0).predict(X_NEW, return_std=True)
    assert_allclose(std, 5.0)


@each_conditioning
def test_each_target_is_fitted_as_if_it_were_alone(conditioning):
    targets = Y * [1e-9, 1e6]
    model = deep(conditioning, n_targets=2).fit(X, targets)
    alone = deep(conditioning).fit(X, targets[:, 1])
    together = np.array(model.predict(X_NEW, return_std=True))
    assert_allclose(together[..., 1], alone.predict(X_NEW, return_std=True), rtol=1e-3)
    assert model.score(X, targets) > 0.8
    assert model.predict(X_NEW, return_cov=True)[1].shape == (9, 9, 2)
    assert model.sample_y(X_NEW, 4).shape == (9, 2, 4)
    assert np.shape(model.predict_interval(X_NEW)) == (2, 9, 2)
    assert np.shape(model.predict_layers(X_NEW)) == (2, 2, 9, 2)
    assert model.alpha_mean_.shape == model.noise_level_.shape == (2,)
    assert len(model.kernel_.kernels) == 2


def test_the_samples_of_two_targets_are_independent():
    samples = quick().fit(X, np.column_stack([y, y])).sample_y(X_NEW[:1], 2000)
    assert abs(np.corrcoef(samples[0])[0, 1]) < 0.1
