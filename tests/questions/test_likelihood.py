"""The likelihood and the implausibility, against dense distributions and Monte Carlo."""

import pickle
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from field_runs import NEW, X, curves, field, fitted
from numpy.testing import assert_allclose
from question_runs import MATRIX, linear, metal_runs, metals, plain, rough
from scipy.special import logsumexp, ndtri_exp, softmax
from scipy.stats import invgamma, multivariate_normal, multivariate_t, norm
from sklearn.exceptions import NotFittedError
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from small_models import each_conditioning, quick
from table_runs import design

from skdgp import FieldRegressor
from skdgp._engine.fields import likelihood as algebra
from skdgp._engine.fields.tails import RowScale
from skdgp._questions.likelihood import Likelihood, measured
from skdgp.inverse import implausibility, log_likelihood

ROWS = NEW[:6]
both = pytest.mark.parametrize("function", [log_likelihood, implausibility])


def mixed(errors, C, noise, freedom):
    """The log density of N(0, t C + noise) over the nodes of t, which have tests of their own."""
    squares, log_weights = RowScale(freedom).nodes()
    each = [multivariate_normal.logpdf(errors, cov=t * C + noise) for t in squares]
    return logsumexp(each + log_weights)


def scales(freedom):
    """Equally likely values of max(t, 1), in a column."""
    levels = (np.arange(20_000)[:, None] + 0.5) / 20_000
    return invgamma.ppf(levels, freedom / 2, scale=freedom / 2 - 1).clip(min=1)


def test_a_stationary_gp_that_is_spelt_out_is_normal_with_all_three_variances():
    model = plain(kernel=RBF(0.5), optimizer=None).fit(X[:8], curves(X[:8])[:, 20])
    mean, std = model.predict(ROWS, return_std=True)
    total = np.sqrt(std**2 + 0.03**2 + 0.04**2)
    found = log_likelihood(model, ROWS, 0.2, 0.03, discrepancy_std=0.04)
    assert_allclose(found, norm.logpdf(0.2, mean, total))
    assert_allclose(implausibility(model, ROWS, 0.2, 0.05), np.abs(0.2 - mean) / total)


@each_conditioning
@pytest.mark.parametrize("noise", [0.2, 2.0])
def test_otherwise_only_the_emulators_part_has_heavy_tails(conditioning, noise):
    model = quick(conditioning).fit(X, np.sign(X[:, 0] - 0.5) + np.sin(9 * X[:, 1]))
    mean, std = model.predict(ROWS[:1], return_std=True)
    total = std * np.sqrt(scales(4) + noise**2)
    for error in np.array([0.5, 4]) * np.hypot(1, noise) * std:
        arguments = model, ROWS[:1], mean[0] + error, noise * std[0]
        density, tail = norm.pdf(error, 0, total).mean(), norm.sf(error / total).mean()
        assert log_likelihood(*arguments) == pytest.approx(np.log(density), abs=0.02)
        assert implausibility(*arguments) == pytest.approx(norm.isf(tail), abs=0.02)


def test_targets_that_are_all_far_off_have_the_density_of_a_multivariate_t():
    model = quick("local").fit(X, curves(X)[:, [5, 15, 30, 45]])
    mean, std = (own[0] for own in model.predict(ROWS[:1], return_std=True))
    observed = mean + [4, -5, 3, 6] * std
    expected = multivariate_t.logpdf(observed, mean, np.diag(std**2) * 2 / 4, df=4)
    assert log_likelihood(model, ROWS[:1], observed, 0) == pytest.approx(expected, abs=0.03)


@pytest.mark.parametrize("noise_level", [0, 0.01])
def test_repeats_share_the_emulators_error_but_not_its_noise(noise_level):
    model = plain(noise_level=noise_level).fit(X[:8], curves(X[:8])[:, [10, 30]])
    observed = np.array([[0.9, np.nan], [1.0, -0.5], [1.1, -0.4]])
    noise, known, expected = np.array([[0.1], [0.05], [0.2]]), np.isfinite(observed.T.ravel()), []
    for row in ROWS:
        mean, C = model.predict([row] * 3, return_cov=True)
        shared = np.kron(np.diag(C[0, 1]), np.ones((3, 3)))[known][:, known]
        own = np.diag((noise**2 + C[0, 0] - C[0, 1]).T.ravel()[known])
        expected.append(mixed((observed - mean).T.ravel()[known], shared, own, 4))
    assert_allclose(log_likelihood(model, ROWS, observed, noise), expected, rtol=1e-5)


def dense(model, rows, values, std, joint_rest=True):
    """The density of experiments at these rows, from the whole covariance of all their outputs."""
    fit, coded, k, known = model._field, model._rows(rows), model.n_components_, ~np.isnan(values)
    (_, stds, rest), covariance, scale = fit.coefficients(coded), fit.covariance, fit.outputs.scale
    W, usual = covariance.W * covariance.inflation * scale, fit.rest.usual_variance

    B = (covariance.rest @ W[k:]).T

    def root(stds, rest):
        return np.hstack([W[:k].T * stds @ covariance.mixing, joint_rest * rest * B])

    mimicked, remainder = [], []
    for e, slopes in enumerate(fit.slopes(coded)):
        J, weights = (slopes @ covariance.W * scale).T, known[e] / np.hypot(scale, std[e])
        P = J @ np.linalg.pinv(J * weights[:, None]) * weights
        mimicked.append(P @ root(stds[e], rest[e]))
        remainder.append((np.eye(len(P)) - P) @ root(fit.usual_stds(), usual**0.5))
    R = np.stack([own[0] @ own[0].T for own in fit.correlation_roots(coded, len(rows))], -1)
    R = R[..., np.repeat([0, 1], [k, len(covariance.rest)])]

    def between(A, B):
        return np.einsum("epj,efj,fqj->epfq", A, R, B)[known][:, known]

    cross = between(mimicked, remainder) * len(fit.rest.X) / (len(fit.rest.X) + 6)
    C = between(mimicked, mimicked) + between(remainder, remainder) + cross + cross.T
    white = usual * covariance.truncation * (covariance.inflation * scale) ** 2 + std**2
    errors = (values - model.predict(rows))[known]
    noise = np.diag(white.ravel()) + (not joint_rest) * np.kron(np.eye(len(rows)), usual * B @ B.T)
    return mixed(errors, C, noise[known.ravel()][:, known.ravel()], fit.row_scale.freedom)


@pytest.fixture(scope="module", params=[6, 48])
def noisy(request):
    """With fewer outputs than runs, and with more."""
    Y = curves(X[:14])[:, :: 48 // request.param]
    Y = Y + np.random.default_rng(0).normal(0, 0.02, Y.shape)
    return field(n_components=2).fit(X[:14], Y * np.geomspace(1, 10, request.param))


@pytest.mark.parametrize("n_experiments", [1, 3])
def test_a_fields_density_is_that_of_its_whole_covariance(noisy, n_experiments):
    rng, groups = np.random.default_rng(0), ROWS.reshape(-1, n_experiments, 2)
    values = noisy.predict(groups[0])
    std = rng.uniform(0.02, 0.2, values.shape)
    values = np.where(rng.random(values.shape) < 0.2, np.nan, rng.normal(values, std))
    given = measured(noisy, ROWS, values, std, 0)
    found = Likelihood(noisy, given, np.arange(n_experiments)).log_density(ROWS)
    assert_allclose(found, [dense(noisy, rows, values, std) for rows in groups], atol=1e-3)


def test_the_weakest_errors_are_independent_between_many_experiments(noisy, monkeypatch):
    values = noisy.predict(ROWS[:3])
    given, exact = (
        measured(noisy, ROWS, values, 0.1, 0),
        dense(noisy, ROWS[:3], values, 0.1 + 0 * values, joint_rest=False),
    )
    monkeypatch.setattr(algebra, "JOINT_UNKNOWNS", 0)
    found = Likelihood(noisy, given, np.arange(3)).log_density(ROWS[:3])
    assert found == pytest.approx(exact, abs=1e-3)


def test_errors_that_the_inputs_can_mimic_have_the_covariance_of_the_samples():
    model = field().fit(X[:12], curves(X[:12])[:, 18:36:3])
    draws, mean = model.sample_y(ROWS[:1], 100_000)[0, 3:5], model.predict(ROWS[:1])[0, 3:5]
    observed = np.full(6, np.nan)
    observed[3:5] = draws[:, 0]  # as many values as inputs
    expected = mixed(draws[:, 0] - mean, np.cov(draws), 0, model._field.row_scale.freedom)
    assert log_likelihood(model, ROWS[:1], observed, 0) == pytest.approx(expected, abs=0.1)
    assert abs(np.corrcoef(draws)[0, 1]) > 0.5  # so the correlation counts


def test_the_slopes_are_roughly_those_of_the_simulator():
    fit, steps = fitted()._field, 1e-5 * np.eye(2)
    slopes = fit.slopes(fitted()._rows(ROWS)) @ fit.covariance.W * fit.outputs.scale
    true = np.stack([curves(ROWS + step) - curves(ROWS) for step in steps], 1) / 1e-5
    assert np.linalg.norm(slopes / fit.x_scale[:, None] - true) < 0.05 * np.linalg.norm(true)


def test_posteriors_from_a_few_runs_hold_the_truth():
    rng, grid, below = np.random.default_rng(0), np.indices((25, 25)).reshape(2, -1).T, []
    points = (grid + 0.5) / 25
    for start in range(0, 40, 8):
        model = field().fit(runs := design(8, seed=start), curves(runs))
        for i in rng.choice(len(grid), 10):
            logs = log_likelihood(model, points, rng.normal(curves(points[[i]])[0], 0.01), 0.01)
            below.append(softmax(logs) @ (grid[i] - grid + rng.random(2)).clip(0, 1))
    assert 0.82 < np.mean(np.abs(np.subtract(below, 0.5)) < 0.45) < 0.99


def test_a_field_that_was_saved_with_normal_errors_is_judged_with_heavy_tails():
    path = Path(__file__).parents[1] / "saved_models" / "format_2" / "field.pickle"
    model = pickle.loads(path.read_bytes())
    mean, std = model.predict([[3, 0.5]], return_std=True)
    expected = norm.isf(norm.sf(5 / scales(4) ** 0.5).mean())
    found = implausibility(model, [[3, 0.5]], (mean + 5 * std)[0], 0)
    assert found == pytest.approx(expected, abs=0.02)


def test_a_fields_repeats_count_as_their_mean(noisy):
    values = noisy.predict(ROWS[:1]) + np.array([[0.1], [-0.1]])
    found, once = (
        log_likelihood(noisy, ROWS, *a) for a in [(values, 0.2), (values.mean(0), 0.02**0.5)]
    )
    assert_allclose(found - once, values.shape[1] * norm.logpdf(0.2, 0, 0.08**0.5))


def test_a_fields_implausibility_is_its_worst_measured_output():
    observed = np.where(np.arange(48) % 3, curves(ROWS[:1])[0], np.nan)
    (mean, std), (t, logs) = fitted().predict(NEW, True), fitted()._field.row_scale.nodes()
    z = np.abs(observed - mean)[..., None] / np.sqrt(t * std[..., None] ** 2 + 0.05**2)
    expected = -ndtri_exp(np.nanmin(logsumexp(norm.logsf(z) + logs, -1), 1))
    found = implausibility(fitted(), NEW, observed, 0.03, discrepancy_std=0.04)
    assert_allclose(found, expected, atol=1e-6)
    assert expected.argmin() == 0


def test_history_matching_keeps_the_truth_and_little_else():
    model, truths = field().fit(X[:12], curves(X[:12])[:, 2::5]), curves(NEW)[:, 2::5]
    found = np.array([implausibility(model, NEW, observed, 0.002) for observed in truths])
    assert np.mean(found.diagonal() > 3) <= 0.08
    assert np.mean(found > 3) > 0.7


@both
def test_images_constant_outputs_and_no_noise(function):
    Y = curves(X)
    Y[:, 0] = 2.0
    flat, image = field().fit(X, Y), field().fit(X, Y.reshape(30, 6, 8))
    observed = flat.predict(ROWS[:1])[0]
    for noise in (0.1, 0):
        found = function(image, ROWS, observed.reshape(6, 8), noise)
        assert np.isfinite(found).all()
        assert_allclose(found, function(flat, ROWS, observed, noise), rtol=1e-3, atol=1e-6)
    only = np.append(2.5, [np.nan] * 47)
    expected = norm.logpdf(2.5, 2, 0.1) if function is log_likelihood else 5
    assert_allclose(function(flat, ROWS, only, 0.1), expected)


def test_a_field_of_constants():
    model = field().fit(X, np.ones((30, 3)))
    assert_allclose(log_likelihood(model, ROWS, [1, 1, 2], 1), norm.logpdf([0, 0, 1]).sum())


@pytest.mark.parametrize("unit", [1e-150, 1e150])
def test_the_outputs_units_only_shift_it(unit):
    Y, observed = curves(X)[:, ::12], curves(ROWS[:1])[0, ::12]
    for model in (field(), plain()):
        expected = log_likelihood(model.fit(X, Y), ROWS, observed, 0.1) - 4 * np.log(unit)
        found = log_likelihood(model.fit(X, unit * Y), ROWS, unit * observed, unit * 0.1)
        assert_allclose(found, expected, rtol=1e-3)


def test_memory_is_linear_in_the_outputs():
    Y = np.sin(X[:12, :1] * np.linspace(0, 4, 40_000)) + X[:12, 1:]
    model = field(n_components=2).fit(X[:12], Y)
    tracemalloc.start()
    found = log_likelihood(model, np.vstack([X[:1], np.tile(NEW, (10, 1))]), Y[0], 0.01)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.argmax() == 0
    assert peak < 60e6  # the rows' outputs alone would take 320 MB


@both
def test_named_outputs_come_in_any_order_and_may_be_left_out(function):
    expected = function(linear(), ROWS, [np.nan, 1, np.nan, 2, np.nan], [1, 0.1, 1, 0.2, 1])
    observed, noise = {"d": 2, "b": 1}, {"b": 0.1, "d": 0.2}
    for kind in (dict, pd.Series, lambda own: pd.DataFrame([own])):
        assert_allclose(function(linear(), ROWS, kind(observed), kind(noise)), expected)


def test_frames_pipelines_and_other_regressors():
    frame, y = metal_runs()
    assert implausibility(metals(), frame, y[7], 0.01).argmin() == 7
    for regressor in (field(), GaussianProcessRegressor(optimizer=None)):
        model = make_pipeline(StandardScaler(), regressor).fit(X, X @ MATRIX)
        assert log_likelihood(model, NEW, NEW[3] @ MATRIX, 0.01).argmax() == 3


@both
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"observed": np.ones(4)}, r"observed has the shape \(4,\).* \(n_experiments, 5\)"),
        ({"observed": 1.0}, r"observed has the shape \(\)"),
        ({"observed": np.full(5, np.nan)}, "nothing was measured"),
        ({"observed": [1, 1, 1, 1, np.inf]}, "holds infinity"),
        ({"observed": list("vwxyz")}, "observed must hold numbers"),
        ({"observed": {"z": 1}}, "names 'z', which the model does not have"),
        ({"noise_std": -0.1}, "noise_std must be finite and not negative.* -0.1"),
        ({"noise_std": None}, "noise_std must be finite"),
        ({"noise_std": [0.1, 0.1]}, r"noise_std has the shape \(2,\)"),
        ({"discrepancy_std": -1}, "discrepancy_std must be finite and not negative"),
        ({"X": ROWS[0]}, r"X must have the shape \(n_rows, n_features\)"),
        ({"X": np.ones((2, 3))}, "X has 3 features"),
    ],
)
def test_bad_input_is_named(function, arguments, message):
    with pytest.raises(ValueError, match=message):
        function(linear(), **{"X": ROWS, "observed": np.ones(5), "noise_std": 0.1} | arguments)


@both
def test_a_model_that_cannot_answer_is_refused(function):
    for model in (plain(), FieldRegressor()):
        with pytest.raises(NotFittedError):
            function(model, ROWS, 1.0, 0.1)
    with pytest.raises(TypeError, match="Ridge has no predict"):
        function(Ridge().fit(X, X[:, 0]), ROWS, 1.0, 0.1)
    with pytest.raises(ValueError, match=r"observed has the shape \(2, 2\)"):
        function(rough(), ROWS, np.ones((2, 2)), 0.1)
    with pytest.warns(UserWarning, match="No run has a value"):
        blank = field().fit(X, np.column_stack([X, np.full(30, np.nan)]))
    with pytest.raises(ValueError, match="No run has a value for the outputs 2"):
        function(blank, ROWS, [1, 1, 1], 0.1)
    assert np.isfinite(function(blank, ROWS, [1, 1, np.nan], 0.1)).all()


def test_named_targets_are_matched_by_name():
    model = plain().fit(X, pd.DataFrame({"u": X[:, 0], "v": X.sum(1)}))
    expected = log_likelihood(model, ROWS, [0.2, 0.9], 0.1)
    for observed in ({"v": 0.9, "u": 0.2}, pd.Series({"v": 0.9, "u": 0.2})):
        assert_allclose(log_likelihood(model, ROWS, observed, 0.1), expected)


def test_times_as_labels_are_matched_through_rounding_and_in_part():
    times = np.linspace(0, 3, 48)
    model, observed = field().fit(X, pd.DataFrame(curves(X), columns=times)), curves(NEW)[0]
    series, part = pd.Series(observed, times.round(6)), np.where(times < 1, observed, np.nan)
    for given, values in (
        (series.iloc[::-1], observed),
        (series[times < 1], part),
        (pd.Series(observed), observed),
    ):
        assert_allclose(*(log_likelihood(model, ROWS, own, 0.1) for own in (given, values)))
    with pytest.raises(ValueError, match="which the model does not have"):
        log_likelihood(model, ROWS, pd.Series(observed, 2 * times + 5), 0.1)


def test_a_steady_state_may_be_labelled_with_infinity():
    model = plain().fit(X, pd.DataFrame(X, columns=[1.0, np.inf]))
    found = log_likelihood(model, ROWS, pd.Series({np.inf: 0.9, 1.0: 0.2}), 0.1)
    assert_allclose(found, log_likelihood(model, ROWS, [0.2, 0.9], 0.1))


def test_a_left_out_run_without_noise_is_likely_at_its_own_inputs():
    def decay(X):
        return (1 + X[:, :1]) * np.exp(-np.outer(0.3 + X[:, 1], np.linspace(0, 3, 40)))

    model = field().fit(X, decay(X))
    found = [
        log_likelihood(model, [x, x + 0.01], y, 0) for x, y in zip(ROWS, decay(ROWS), strict=True)
    ]
    assert all(own > max(near, 0) for own, near in found)


def test_the_imputation_variance_where_runs_stopped_early_counts_in_the_likelihood():
    Y = np.where(np.outer(X[:, 1] > 0.6, np.arange(48) > 24), np.nan, curves(X))
    model, row = field().fit(X, Y), np.array([[0.5, 0.9]])
    mean, std = (own[0, 40] for own in model.predict(row, return_std=True))
    observed = np.where(np.arange(48) == 40, mean + std, np.nan)
    expected = mixed(std, std**2, 1e-8, model._field.row_scale.freedom)
    assert_allclose(log_likelihood(model, row, observed, 1e-4), expected, atol=0.05)
