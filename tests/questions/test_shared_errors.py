"""``noise_cov``, ``discrepancy`` and ``known``, against dense normal distributions."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from field_runs import NEW, X, curves, field
from numpy.testing import assert_allclose
from question_runs import GAINS, MATRIX, linear, metals, plain, rough, runs
from scipy.special import logsumexp
from scipy.stats import multivariate_normal
from sklearn.gaussian_process.kernels import RBF
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skdgp._engine.fields.tails import RowScale
from skdgp.inverse import implausibility, infer_inputs, log_likelihood

ROWS, TIMES, KERNEL = NEW[:4], np.linspace(0.1, 1, 6), 0.1**2 * RBF(0.4)
both = pytest.mark.parametrize("function", [log_likelihood, implausibility])


def covariance(n):
    root = 0.05 * np.random.default_rng(0).normal(size=(n, n))
    return root @ root.T


@cache
def model_of(kind):
    Y = curves(X[:12])[:, 4::8] + np.random.default_rng(0).normal(0, 0.02, (12, 6))
    if kind == "targets":
        return plain(noise_level=0.01).fit(X[:12], Y)
    Y[:, 2] = 1.0
    return field(n_components=2).fit(X[:12], Y * np.geomspace(1, 5, 6))


@both
@pytest.mark.parametrize("kind", ["targets", "field"])
@pytest.mark.parametrize("settings", [[0.4], [0.2, 0.7, 0.2]])
def test_a_diagonal_covariance_is_a_std(function, kind, settings):
    model, rng = model_of(kind), np.random.default_rng(0)
    observed = model.predict([[0.5, own] for own in settings])
    std = rng.uniform(0.02, 0.2, observed.shape)
    observed = np.where(rng.random(std.shape) < 0.2, np.nan, rng.normal(observed, std))
    C = np.diag(0.64 * std.ravel() ** 2)
    found = function(model, ROWS, observed, 0.6 * std, known={1: settings}, noise_cov=C)
    assert_allclose(found, function(model, ROWS, observed, std, known={1: settings}), atol=1e-4)


def test_the_density_of_several_targets_and_experiments_is_that_of_the_dense_covariance():
    model, settings, noise = model_of("targets"), np.array([0.2, 0.7]), covariance(12)
    observed, (squares, log_weights) = curves(NEW[:2])[:, 4::8], RowScale(4).nodes()
    D = noise + 0.01**2 * np.eye(12) + np.kron(KERNEL(settings[:, None]), np.eye(6))
    expected = []
    for x in ROWS[:, 0]:
        mean, C = model.predict([[x, own] for own in settings], return_cov=True)
        C = np.einsum("efp,pq->epfq", C, np.eye(6)).reshape(12, 12)
        each = [
            multivariate_normal.logpdf((observed - mean).ravel(), cov=t * C + D) for t in squares
        ]
        expected.append(logsumexp(each + log_weights))
    options = {"known": {1: settings}, "noise_cov": noise, "discrepancy": KERNEL}
    for rows in (ROWS, ROWS[:, :1]):
        assert_allclose(log_likelihood(model, rows, observed, 0.01, **options), expected, rtol=1e-6)


def test_a_fields_discrepancy_is_over_the_known_inputs_and_the_positions():
    settings, kernel = np.array([-1.0, 0.5, 2.0]), 0.3**2 * RBF([2.0, 0.5])
    observed = np.column_stack([np.full(3, 0.4), settings]) @ MATRIX + 0.2
    observed[1, 3] = np.nan
    known = ~np.isnan(observed.ravel())
    C = kernel([[s, t] for s in settings for t in np.linspace(0, 1, 5)]) + np.kron(
        np.eye(3), covariance(5)
    )
    means = [(np.column_stack([[x] * 3, settings]) @ MATRIX).ravel()[known] for x in ROWS[:, 0]]
    expected = multivariate_normal.logpdf(
        means, observed.ravel()[known], (C + 0.01 * np.eye(15))[known][:, known]
    )
    options = {"known": {1: settings}, "noise_cov": covariance(5), "discrepancy": kernel}
    assert_allclose(log_likelihood(linear(), ROWS, observed, 0.1, **options), expected, atol=0.02)


@both
def test_the_covariance_follows_observed_as_it_was_given_or_its_own_labels(function):
    C, observed = covariance(5), np.array([np.nan, 1, np.nan, 2, np.nan])
    expected = function(linear(), ROWS, observed, 0.1, noise_cov=C)
    part, frame = C[np.ix_([3, 1], [3, 1])], pd.DataFrame(C, list("abcde"), list("abcde"))
    for given, noise_cov in (
        (observed, part[::-1, ::-1].tolist()),
        ({"d": 2, "b": 1}, part),
        (observed, frame.loc[list("cdeab"), list("edcba")]),
        (pd.Series({"d": 2, "b": 1}), frame),
    ):
        assert_allclose(function(linear(), ROWS, given, 0.1, noise_cov=noise_cov), expected)


def test_implausibility_counts_each_values_own_variance():
    observed, C = 0.5 + TIMES, covariance(6)
    found = implausibility(
        rough(), ROWS, observed, 0.1, known={1: TIMES}, noise_cov=C, discrepancy=KERNEL
    )
    stds = np.sqrt(0.02 + C.diagonal())
    each = zip(TIMES, observed, stds, strict=True)
    alone = [implausibility(rough(), [[x, t] for x in ROWS[:, 0]], y, std) for t, y, std in each]
    assert_allclose(found, np.max(alone, 0))


def test_each_known_level_has_its_own_discrepancy_and_frames_are_matched():
    known = pd.DataFrame({"load": [0.2, 0.4, 0.3], "metal": ["tin", "tin", "brass"]})
    observed, rows = known.metal.map(GAINS) * known.load + 0.5, pd.DataFrame({"speed": [0.4, 0.6]})
    C = KERNEL(known[["load"]].to_numpy()) * [[1, 1, 0], [1, 1, 0], [0, 0, 1]]
    expected = multivariate_normal.logpdf(np.full(3, 0.1), cov=C + 0.05**2 * np.eye(3))
    found = log_likelihood(metals(), rows, observed, 0.05, known=known, discrepancy=KERNEL)
    assert_allclose(found, expected, atol=0.05)


def test_the_posterior_of_the_input_and_of_the_discrepancy():
    model = make_pipeline(StandardScaler(), plain()).fit(x := runs(25, 2), x.prod(1))
    observed, K = 0.5 * TIMES + 0.1 * np.sin(5 * TIMES), KERNEL(TIMES[:, None])
    observed[2] = np.nan
    found = infer_inputs(
        model, observed, 0.01, known={1: TIMES}, discrepancy=KERNEL, random_state=0
    )
    # The input and the discrepancy are jointly normal, under a prior that is all but flat.
    prior, A = (
        np.pad(K, (1, 0)) + np.diag([1e4, *[0] * 6]),
        np.delete(np.c_[TIMES, np.eye(6)], 2, 0),
    )
    gain = np.linalg.solve(A @ prior @ A.T + 1e-4 * np.eye(5), A @ prior).T
    mean, std = gain @ np.delete(observed, 2), np.sqrt(np.diag(prior - gain @ A @ prior))
    draws = np.column_stack([found.samples, found.discrepancy])
    assert_allclose((draws.mean(0) - mean) / std, 0, atol=0.12)
    assert_allclose(draws.std(0), std, rtol=0.1)
    assert np.std(draws @ A[-1]) == pytest.approx(0.01, rel=0.15)  # so they are paired
    assert "The discrepancy's mean runs from" in str(found)


def test_the_warning_of_a_misfit_names_the_remedies_and_they_work():
    observed = np.array([0.3, -0.2]) @ MATRIX + 1.0
    with pytest.warns(UserWarning, match=r"No input .* noise_cov, .* discrepancy, a smooth kernel"):
        infer_inputs(linear(), observed, 0.01, random_state=0)
    found = infer_inputs(linear(), observed, 0.01, noise_cov=np.ones((5, 5)), random_state=0)
    assert_allclose(found.samples.mean(0), [0.3, -0.2], atol=0.005)


@both
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise_cov": np.eye(4)}, r"shape \(4, 4\), but needs .* each of the 5 measured"),
        ({"noise_cov": np.ones(5)}, "noise_cov must be a square matrix"),
        ({"noise_cov": np.triu(np.ones((5, 5)))}, "noise_cov is not symmetric"),
        ({"noise_cov": 2 - np.eye(5)}, "noise_cov is not positive semi-definite"),
        ({"noise_cov": -np.eye(5)}, "no negative variance"),
        ({"noise_cov": np.full((5, 5), np.nan)}, "noise_cov must be finite"),
        (
            {"noise_cov": pd.DataFrame(np.eye(2), [*"ab"], [*"ab"])},
            "lacks the measured outputs 'c'",
        ),
        ({"discrepancy": RBF([1, 1])}, r"a kernel of 1 input\(s\), 'position'"),
        ({"discrepancy": 0.1}, "must be a scikit-learn kernel.* discrepancy_std"),
        ({"known": {"mass": 1}}, "Unknown feature 'mass'"),
        ({"known": {0: [1, 2]}}, "known has 2 values for 'x0', but observed has 1"),
        ({"known": {0: 1, 1: 1}}, "Every input is known"),
        ({"known": {0: 1}, "X": np.ones((2, 3))}, "needs those of the unknown inputs 'x1'"),
    ],
)
def test_bad_input_is_named(function, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        function(linear(), **{"X": ROWS, "observed": np.ones(5), "noise_std": 0.1} | options)


def test_a_discrepancy_needs_something_to_vary_over():
    with pytest.raises(ValueError, match=r"there are neither. Give known"):
        infer_inputs(rough(), 1.0, 0.1, discrepancy=KERNEL)
