"""Posteriors against closed forms, and what ``infer_inputs`` warns of."""

import pickle
import signal
import sys
import warnings
from functools import cache

import numpy as np
import pytest
from field_runs import curves, field
from numpy.testing import assert_allclose, assert_array_equal
from question_runs import GAINS, MATRIX, linear, metals, parabola, plain, rough, runs
from scipy import stats
from scipy.special import logsumexp, softmax
from sklearn.exceptions import ConvergenceWarning
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skdgp._questions import sampling
from skdgp.inverse import infer_inputs, log_likelihood

# Equally likely factors max(t, 1) on the emulator's covariance, at four degrees of freedom.
SCALES = stats.invgamma.ppf((np.arange(1000) + 0.5) / 1000, 2).clip(min=1)


@cache
def of_metal():
    """Three experiments at known loads, of a metal and a speed to be found."""
    loads = np.array([0.2, 0.5, 0.9])
    observed = GAINS["steel"] * loads + 0.4
    return infer_inputs(metals(), observed, 0.05, known={"load": loads}, random_state=0)


def test_the_posterior_and_evidence_of_a_linear_gaussian_model():
    observed, noise = np.array([0.7, 0.1, np.nan, 0.6, -1.0]), np.array([0.3, 0.4, 1, 0.3, 0.5])
    prior = {0: stats.norm(0.2, 0.8), "x1": stats.norm(0.2, 0.8)}
    found = infer_inputs(
        linear(), observed, 0.6 * noise, discrepancy_std=0.8 * noise, prior=prior, random_state=0
    )
    A, y, D = np.delete(MATRIX, 2, 1), np.delete(observed, 2), np.diag(np.delete(noise, 2) ** 2)
    C = np.linalg.inv(np.eye(2) / 0.64 + A @ np.linalg.solve(D, A.T))
    mean = C @ (0.2 / 0.64 + A @ np.linalg.solve(D, y))
    assert (found.samples.shape, found.names, found.converged) == ((2000, 2), ["x0", "x1"], True)
    assert_allclose(found.samples.mean(0), mean, atol=0.025)
    assert_allclose(np.cov(found.samples.T), C, rtol=0.15)
    assert_allclose(
        found.interval(0.9), stats.norm.interval(0.9, mean, C.diagonal() ** 0.5), atol=0.05
    )
    evidence = stats.multivariate_normal.logpdf(y, 0.2 * A.sum(0), D + 0.64 * A.T @ A)
    assert found.log_evidence == pytest.approx(evidence, abs=0.15)


@pytest.mark.parametrize("prior", [stats.uniform(-2, 4), stats.truncnorm(-2.6, 1.4, 0.6)])
def test_the_two_modes_of_a_parabola_have_their_weights(prior):
    x = infer_inputs(parabola(), 1.0, 0.02, prior={0: prior}, random_state=0).samples[:, 0]
    assert np.mean(x > 0) == pytest.approx(prior.pdf(1) / prior.pdf([-1, 1]).sum(), abs=0.04)
    assert np.abs(x).mean() == pytest.approx(1, abs=0.003)
    assert np.abs(x).std() == pytest.approx(0.01, rel=0.12)


def test_repeats_do_not_average_the_emulators_error_away():
    grid, known = np.linspace(0, 1, 2001), {1: 0.5}
    found = infer_inputs(rough(), [1.3] * 400, 0.1, known=known, prior={0: (0, 1)}, random_state=0)
    mean, std = rough().predict(np.column_stack([grid, 0.5 + 0 * grid]), return_std=True)
    each = stats.norm.logpdf(1.3, mean, np.hypot(SCALES[:, None] ** 0.5 * std, 0.1 / 20))
    weights = softmax(logsumexp(each, 0))
    assert (
        stats.kstest(found.samples[:, 0], lambda x: np.interp(x, grid, weights.cumsum()))[0] < 0.05
    )
    assert std[weights.argmax()] > 3 * 0.1 / 20


def test_the_emulators_error_is_correlated_between_experiments():
    grid, settings, observed = np.linspace(0, 1, 401), [0.2, 0.5, 0.8], [0.95, 1.33, 1.7]
    found = infer_inputs(rough(), observed, 0.01, known={1: settings}, random_state=0)
    densities = []
    for x in grid:
        mean, C = rough().predict([[x, own] for own in settings], return_cov=True)
        sizes, axes = np.linalg.eigh(C)
        each = stats.norm.logpdf(
            (observed - mean) @ axes, 0, (np.outer(SCALES, sizes) + 1e-4) ** 0.5
        )
        densities.append(logsumexp(each.sum(1)))
    below = softmax(densities).cumsum()
    assert stats.kstest(found.samples[:, 0], lambda x: np.interp(x, grid, below))[0] < 0.06


def test_a_fields_samples_and_evidence_are_those_of_log_likelihood():
    X, grid = runs(7, 2), (np.arange(1000) + 0.5) / 1000
    model, observed = field().fit(X, curves(X)), curves(np.array([[0.4, 0.7]]))[0]
    found = infer_inputs(model, observed, 0.01, known={0: 0.4}, random_state=0)
    logs = log_likelihood(model, np.column_stack([0.4 + 0 * grid, grid]), observed, 0.01)
    below = softmax(logs).cumsum()
    assert stats.kstest(found.samples[:, 0], lambda x: np.interp(x, grid, below))[0] < 0.05
    assert found.log_evidence == pytest.approx(logsumexp(logs, b=1e-3), abs=0.1)


def test_a_category_and_a_number_from_several_experiments():
    found, frame = of_metal(), of_metal().to_pandas()
    assert found.names == list(frame) == ["metal", "speed"]
    assert set(frame.metal) == {"steel"}
    assert frame.speed.mean() == pytest.approx(0.4, abs=0.01)
    assert frame.speed.std() == pytest.approx(0.05 / 3**0.5, rel=0.15)
    assert np.isnan(found.interval()[0]).tolist() == [True, False]


def test_it_prints_as_a_table_and_can_be_saved():
    head, metal, speed, foot = str(pickle.loads(pickle.dumps(of_metal()))).splitlines()
    assert head.split() == ["mean", "std", "5%", "50%", "95%"]
    assert metal.startswith("metal  steel 100%")
    assert float(speed.split()[1]) == pytest.approx(0.4, abs=0.01)
    assert foot.startswith("2,000 samples, converged.")


def test_it_goes_to_arviz():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # on import, it announces its next version
        chain = of_metal().to_arviz().posterior
    assert_array_equal(chain["speed"], [of_metal().samples[:, 1]])
    assert_array_equal(chain["metal"], 1)


def test_a_seed_repeats_and_progress_changes_nothing(capsys):
    def run(**options):
        return infer_inputs(parabola(), 1.0, 0.3, n_samples=50, **options).samples

    first = run(random_state=1)
    assert first.shape == (50, 1)
    assert capsys.readouterr() == ("", "")
    assert_array_equal(run(random_state=1, verbose=1), first)
    shown = capsys.readouterr().err
    assert all(word in shown for word in ("exploring", "sampling", "left", "done in"))
    assert not np.array_equal(run(random_state=2), first)


def test_it_warns_if_nothing_explains_the_data():
    with pytest.warns(UserWarning, match="No input in the prior can explain the data"):
        found = infer_inputs(parabola(), -1.0, 0.1, random_state=0)
    assert found.misfit == pytest.approx(100, rel=0.02)
    with pytest.warns(UserWarning, match="No input in the prior can explain the data"):
        infer_inputs(linear(), [1, 0.5, 1.5, 2, -1], 0.1, random_state=0)


def test_it_warns_if_the_prior_or_a_setting_is_far_outside_the_runs():
    with pytest.warns(UserWarning, match=r"far outside the runs for 'x0': 6.% .* \[-2, 2\]"):
        infer_inputs(parabola(), 1.0, 0.5, prior={0: (-9, 9)}, random_state=0)
    X = runs(12, 2, 1, 2)
    model = make_pipeline(FunctionTransformer(np.log), plain()).fit(X, X.sum(1))
    with pytest.warns(UserWarning, match="far outside the runs for 'x1': 100%"):
        infer_inputs(model, 4.5, 0.5, prior={0: (1, 2)}, known={1: 3}, random_state=0)


@pytest.mark.parametrize(("most", "noise"), [(1000, 0.001), (4000, 0.5)])
def test_it_warns_if_the_sampler_runs_out(monkeypatch, most, noise):
    monkeypatch.setattr(sampling, "MOST_CALLS", most)
    monkeypatch.setattr(sampling, "CALLS_A_SAMPLE", 0)
    with pytest.warns(ConvergenceWarning, match="has not converged"):
        found = infer_inputs(parabola(), 1.0, noise, n_samples=20_000, random_state=0)
    assert "NOT converged" in str(found)
    assert np.median(np.abs(found.samples)) == pytest.approx(1, abs=0.2)


def test_it_warns_if_runs_fail_where_the_answer_lies():
    X = runs(40, 1)
    model = plain(failed_runs="model").fit(X, np.where(abs(X[:, 0] - 0.5) < 0.2, np.nan, X[:, 0]))
    with pytest.warns(UserWarning, match="of runs would fail at the inputs"):
        infer_inputs(model, 0.5, 0.03, random_state=0)


def test_without_the_extra_only_the_sampler_is_missing(monkeypatch):
    monkeypatch.setitem(sys.modules, "nautilus", None)
    with pytest.raises(ImportError, match=r"pip install nautilus-sampler.*skdgp\[inverse\]"):
        infer_inputs(parabola(), 1.0, 0.1)
    assert log_likelihood(parabola(), [[1.0]], 1.0, 0.1) == pytest.approx(1.38, abs=0.01)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n_samples": 0}, "n_samples == 0"),
        ({"noise_std": -1}, "noise_std must be finite and not negative"),
        ({"observed": np.ones((2, 2))}, "observed has the shape"),
        ({"known": {1: [0.1, 0.2]}}, "known has 2 values for 'x1', but observed has 1"),
        ({"known": {1: []}}, "known has 0 values"),
        ({"prior": {"mass": (0, 1)}}, "Unknown feature 'mass'"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        infer_inputs(rough(), **{"observed": 1.0, "noise_std": 0.1} | arguments)


def test_ctrl_c_is_not_swallowed_while_the_sampler_trains_a_network(monkeypatch):
    monkeypatch.setattr(sampling, "SAMPLING", sampling.SamplingPolicy(patience=0))
    monkeypatch.setattr(MLPRegressor, "_backprop", lambda *_: signal.raise_signal(signal.SIGINT))
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            infer_inputs(parabola(), 1.0, 0.1, random_state=0)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, earlier)
