"""``missing_inputs``, alone and with periods and bounds."""

import pickle

import numpy as np
import onnxruntime
import pandas as pd
import polars as pl
import pytest
import torch
from matplotlib.figure import Figure
from scipy.stats import qmc
from sklearn.gaussian_process.kernels import ConstantKernel, DotProduct
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import get_tags
from sklearn.utils.estimator_checks import check_estimators_pickle

from skdgp import DeepGPRegressor, FieldRegressor
from skdgp._engine.kernels.missing import Gaps
from skdgp.design import suggest_runs
from skdgp.diagnostics import extrapolation, sobol_indices
from skdgp.export import distill, to_onnx, to_torch
from skdgp.inverse import log_likelihood
from skdgp.plotting import SliceDisplay

X, NEW = (qmc.LatinHypercube(3, seed=seed).random(n) for seed, n in enumerate((60, 300)))
SLOPES = np.array([1.0, 2.0, 3.0])
QUICK = {"n_layers": 1, "structure": "plain", "nu": np.inf, "random_state": 0}


def with_gaps(X, share=0.1):
    return np.where(np.random.default_rng(0).random(X.shape) < share, np.nan, X)


def designs(n, seed):
    """Only the finned one has a fin, and a tenth of the angles are lost."""
    U, finned = qmc.LatinHypercube(2, seed=seed).random(n), np.arange(n) % 2 == 0
    frame = pd.DataFrame(
        {
            "angle": np.where(np.arange(n) % 10 == 3, np.nan, 360 * U[:, 0]),
            "fin": np.where(finned, U[:, 1], np.nan),
            "design": np.where(finned, "finned", "bare"),
        }
    )
    return frame, 1 + np.sin(2 * np.pi * U[:, 0]) + finned * U[:, 1]


@pytest.fixture(scope="module")
def linear():
    return DeepGPRegressor(missing_inputs="model", **QUICK).fit(with_gaps(X), X @ SLOPES)


@pytest.fixture(scope="module")
def combined():
    known = {"periodic_features": {"angle": 360}, "target_bounds": (0, 3)}
    return DeepGPRegressor(missing_inputs="model", **known, **QUICK).fit(*designs(50, 0))


def test_a_gap_is_integrated_out(linear):
    """A uniform input with the slope b adds b / 2 to the mean, and b² / 12 to the variance."""
    rows = np.array([[0.2, np.nan, 0.5], [np.nan, 0.1, np.nan], [np.nan] * 3, [0.2, 0.4, 0.6]])
    mean, std = linear.predict(rows, return_std=True)
    np.testing.assert_allclose(mean, np.nan_to_num(rows, nan=0.5) @ SLOPES, atol=0.08)
    np.testing.assert_allclose(std, np.sqrt(np.isnan(rows) @ SLOPES**2 / 12), 0.08, 1e-3)
    np.testing.assert_allclose(linear.predict(rows[1:2]), mean[1], 1e-7)
    np.testing.assert_allclose(linear.predict_interval(rows[:1], 0.8), [[1.9], [3.5]], atol=0.1)
    np.testing.assert_allclose(linear.predict(rows, return_cov=True)[1], np.diag(std**2), atol=1e-5)
    draws = linear.sample_y(rows, 128)
    np.testing.assert_allclose([draws.mean(1), draws.std(1)], [mean, std], atol=1e-3)
    np.testing.assert_allclose(linear.predict_gradient(rows), ~np.isnan(rows) * SLOPES, atol=0.01)
    exported = [own.numpy() for own in to_torch(linear)(torch.tensor(rows))]
    np.testing.assert_allclose(exported, [mean, std], atol=1e-6)


def test_runs_with_gaps_do_not_blur_the_others(linear):
    np.testing.assert_allclose(linear.predict(NEW), NEW @ SLOPES, atol=1e-3)
    np.testing.assert_array_equal(linear.X_train_, with_gaps(X))
    assert not len(linear.outliers_)
    lost = np.isnan(queries := with_gaps(NEW, 0.3)).any(1)
    low, high = linear.predict_interval(queries[lost])
    assert 0.9 < np.mean((low < NEW[lost] @ SLOPES) & (NEW[lost] @ SLOPES < high)) < 0.99


def test_a_run_that_lacks_only_an_idle_input_is_used():
    gapped, y = X.copy(), np.sin(9 * X[:, 0])
    gapped[X[:, 0] > 0.6, 2] = np.nan
    model = DeepGPRegressor(missing_inputs="model", **QUICK).fit(gapped, y)
    np.testing.assert_allclose(model.predict(NEW), np.sin(9 * NEW[:, 0]), atol=0.02)


def test_a_kernel_of_the_users_takes_gaps_in_any_units():
    kernel = DotProduct(1e-4, "fixed") * ConstantKernel(1e8, "fixed")
    model = DeepGPRegressor(kernel, n_layers=1, optimizer=None, missing_inputs="model", alpha=1e-8)
    slopes = model.fit(1e-4 * X, X @ SLOPES).predict_gradient([[5e-5, np.nan, 5e-5]])
    np.testing.assert_allclose(slopes, [[1e4, 0, 3e4]], 1e-3)


def test_a_level_keeps_its_runs_though_each_has_a_gap():
    gapped = np.column_stack([X[:, :2], level := np.arange(60) >= 44])
    gapped[44::2, 0] = gapped[45::2, 1] = np.nan
    model = DeepGPRegressor(missing_inputs="model", categorical_features=[2], **QUICK)
    model.fit(gapped, X[:, 0] + X[:, 1] + 2 * level)
    np.testing.assert_allclose(model.predict([[0.5, 0.5, 0], [0.5, 0.5, 1]]), [1, 3], atol=0.3)


def test_no_run_need_be_complete():
    gapped = np.where(
        np.eye(3)[np.arange(60) % 3] * [1, 1, 0] + np.outer(np.arange(60) % 3 == 2, [1, 0, 0]),
        np.nan,
        X,
    )
    model = DeepGPRegressor(missing_inputs="model", **QUICK).fit(gapped, X @ SLOPES)
    assert np.isnan(gapped).any(1).all()
    assert model.score(NEW, NEW @ SLOPES) > 0.8


def test_completions_follow_the_conditional_distribution():
    covariance = np.array([[1.0, 1.6, 0.0], [1.6, 4.0, 0.0], [0.0, 0.0, 1.0]])
    runs = np.random.default_rng(0).multivariate_normal([0, 5, 0], covariance, 4000)
    found = Gaps.of(runs, {}, []).completions(np.array([[1.0, np.nan, np.nan]]))[0]
    np.testing.assert_allclose(found.mean(0), [1, 6.6, 0], atol=0.08)
    np.testing.assert_allclose(found.std(0), [0, (4 - 1.6**2) ** 0.5, 1], atol=0.1)
    shares = np.random.default_rng(0).dirichlet([2, 2, 2], 50)
    found = Gaps.of(shares, {}, []).completions(np.array([[0.2, np.nan, 0.3]]))[0]
    np.testing.assert_allclose(found[:, 1], 0.5, atol=1e-6)


def test_gaps_in_the_queries_alone_leave_the_fit_as_it_was():
    plain = DeepGPRegressor(**QUICK).fit(X, X @ SLOPES)
    model = DeepGPRegressor(missing_inputs="model", **QUICK).fit(X, X @ SLOPES)
    np.testing.assert_array_equal(model.predict(NEW), plain.predict(NEW))
    np.testing.assert_allclose(model.predict([[0.5, 0.5, np.nan]], True), [[3], [0.75**0.5]], 0.05)
    with pytest.raises(ValueError, match="missing_inputs='model'"):
        plain.predict([[0.5, 0.5, np.nan]])


def test_an_input_does_not_apply_where_a_level_lacks_it(combined):
    model, (frame, y) = pickle.loads(pickle.dumps(combined)), designs(100, 1)
    (mean, std), known = model.predict(frame, return_std=True), frame["angle"].notna()
    np.testing.assert_allclose(mean[known], y[known], atol=0.02)
    assert std[known].max() < 0.03
    np.testing.assert_allclose([mean[~known], std[~known]], [[1] * 10, [0.5**0.5] * 10], atol=0.12)
    np.testing.assert_array_equal(model.predict(frame.fillna({"fin": 7.0})), model.predict(frame))
    assert "fin does not apply to design=bare" in model.structure_.remarks
    others = frame.convert_dtypes(), frame.convert_dtypes().astype(object)
    for other in (*others, pl.DataFrame(frame.to_dict("list")).fill_nan(None)):
        np.testing.assert_allclose(model.predict(other), mean, atol=1e-8)


def test_the_tools_take_gaps(combined):
    frame, y = designs(60, 1)
    assert frame["angle"].iloc[suggest_runs(combined, frame, 5)].notna().all()
    assert np.mean(extrapolation(combined, frame) <= 1) > 0.8
    assert sobol_indices(combined, random_state=0).total_order.argmax() == 0
    shown = SliceDisplay.from_estimator(
        combined, frame, y, feature="angle", ax=Figure().add_subplot()
    )
    assert shown.x[[0, -1]].tolist() == [0, 360]
    assert np.isin(shown.runs[:, 0], frame["angle"]).all()


def test_gaps_pass_through_a_pipeline():
    model = make_pipeline(StandardScaler(), DeepGPRegressor(missing_inputs="model", **QUICK))
    model.fit(gapped := with_gaps(X), y := X @ SLOPES)
    ax, at = Figure().add_subplot(), [0.5] * 3
    shown = SliceDisplay.from_estimator(model, gapped, y, feature=2, at=at, ax=ax)
    np.testing.assert_allclose(shown.mean, 1.5 + 3 * shown.x, atol=1e-3)


def test_an_onnx_file_takes_gaps_in_inputs_that_tell_of_one_another(tmp_path):
    runs = np.column_stack([X[:, 0], X[:, 0] + X[:, 1] / 5])
    model = DeepGPRegressor(missing_inputs="model", target_bounds=(0, None), **QUICK)
    model.fit(runs, runs[:, 1] + np.random.default_rng(0).uniform(0, 0.01, len(X)))
    to_onnx(model, tmp_path / "model.onnx")
    rows = np.array([[0.5, np.nan], [np.nan, 0.6], [-0.3, -0.2]])
    found = onnxruntime.InferenceSession(tmp_path / "model.onnx").run(None, {"X": rows})
    np.testing.assert_allclose(found, [[0.605, 0.605, 0], [0.2 / 12**0.5, 0, 0]], atol=0.015)


def test_a_distilled_model_keeps_the_periods_the_gaps_and_the_bounds(combined):
    quick, (frame, _) = (
        pickle.loads(pickle.dumps(distill(combined, random_state=0))),
        designs(60, 1),
    )
    found = quick.predict(frame, return_std=True)
    np.testing.assert_allclose(found, combined.predict(frame, return_std=True), atol=0.05)
    turned = frame.assign(angle=frame["angle"] - 720)
    np.testing.assert_allclose(quick.predict(turned, return_std=True), found, atol=1e-9)
    assert quick.sample_y(frame, 50).min() == 0
    coded = frame.assign(design=frame["design"] == "finned").to_numpy(float)
    np.testing.assert_allclose(to_torch(quick)(torch.tensor(coded))[0], found[0], atol=1e-9)


@pytest.mark.parametrize("conditioning", ["exact", "local", "inducing"])
def test_gaps_combine_with_failures_noise_fill_values_and_more_runs(conditioning):
    gapped, Y = with_gaps(X), np.column_stack([X @ SLOPES, X[:, 0]])
    wild = np.isnan(gapped).any(1).argmax()
    streams = conditioning == "inducing"
    Y[(X[:, 0] > 0.8) & (not streams)], Y[wild, 0] = np.nan, -999
    sizes = {"conditioning": conditioning, "n_neighbors": 20, "n_inducing": 15, "max_iter": 40}
    model = DeepGPRegressor(missing_inputs="model", warm_start=True, tol=None, **sizes, **QUICK)
    model.set_params(failed_runs="raise" if streams else "model")
    for rows in (slice(55), slice(60)):
        with pytest.warns(UserWarning, match=f"an outlier, in row {wild} "):
            model.fit(gapped[rows], Y[rows], noise_variance=1e-4)
    if streams:
        model.partial_fit(with_gaps(NEW[:50]), np.column_stack([NEW @ SLOPES, NEW[:, 0]])[:50])
    else:
        chances = model.predict_failure([[np.nan, 0.5, 0.5], [0.95, np.nan, 0.5]])[:, 1]
        np.testing.assert_allclose(chances, [0.2, 1], atol=0.15)
    mean, std = model.predict([[0.5, 0.5, np.nan], [0.5, 0.5, 0.5]], return_std=True)
    np.testing.assert_allclose(mean, [[3, 0.5]] * 2, atol=0.15)
    np.testing.assert_allclose(std, [[0.75**0.5, 0], [0, 0]], atol=0.15)


def test_a_field_integrates_over_a_gap_for_all_its_outputs_at_once():
    frame, y = designs(50, 0)
    estimator = DeepGPRegressor(missing_inputs="model", periodic_features={"angle": 360}, **QUICK)
    model = FieldRegressor(estimator, random_state=0).fit(frame, np.outer(y, SLOPES))
    model, (frame, y) = pickle.loads(pickle.dumps(model)), designs(20, 1)
    (mean, std), known = model.predict(frame, return_std=True), frame["angle"].notna()
    np.testing.assert_allclose(mean[known], np.outer(y, SLOPES)[known], atol=0.06)
    np.testing.assert_allclose(std[~known], [0.5**0.5 * SLOPES] * 2, 0.1)
    np.testing.assert_allclose(model.sample_y(frame, 64)[~known].std(2), std[~known], 0.02)
    assert model.predict_failure(frame).max() < 0.05
    coded = frame.assign(design=frame["design"] == "finned").to_numpy(float)
    np.testing.assert_allclose(to_torch(model)(torch.tensor(coded))[0], mean, atol=1e-6)
    assert get_tags(model).input_tags.allow_nan
    assert frame[known]["fin"].isna().any()  # which does not apply there
    assert np.isfinite(log_likelihood(model, frame[known], mean[0], 0.1)).all()
    with pytest.raises(ValueError, match="cannot integrate over an unknown input"):
        log_likelihood(model, frame, mean[0], 0.1)


def test_scikit_learns_check_of_a_model_that_allows_nan_passes():
    model = DeepGPRegressor(missing_inputs="model", target_bounds=(0, None), **QUICK)
    check_estimators_pickle("DeepGPRegressor", model)  # which puts NaN in X


def test_gaps_are_refused_unless_they_are_modelled():
    frame, y = designs(20, 0)
    objects = frame[["fin"]].convert_dtypes().astype(object)
    for model in (DeepGPRegressor(), FieldRegressor()):
        assert not get_tags(model).input_tags.allow_nan
        for table in (frame, frame[["angle"]], frame[["fin"]].to_numpy(), objects):
            with pytest.raises(ValueError, match=r"contains NaN.*missing_inputs='model'"):
                model.fit(table, y)
    model = DeepGPRegressor(missing_inputs="model")
    assert get_tags(model).input_tags.allow_nan
    with pytest.raises(ValueError, match="'fin' of X is missing in every run"):
        model.fit(frame.assign(fin=np.nan), y)
    with pytest.raises(ValueError, match="infinity"):
        model.fit(frame.assign(fin=np.inf), y)
    with pytest.raises(ValueError, match="needs all runs in one process"):
        model.set_params(distributed=True).fit(frame, y)
