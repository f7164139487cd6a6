"""What a user of ``FieldRegressor`` relies on."""

import io
import pickle
import tracemalloc
from dataclasses import replace
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from field_runs import NEW, TIME, X, curves, field, fitted
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.exceptions import NotFittedError
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF
from sklearn.linear_model import BayesianRidge, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from small_models import each_conditioning, quick
from table_runs import covered, design, error, materials

from skdgp import DeepGPRegressor, FieldRegressor, metrics
from skdgp._estimator import persistence
from skdgp._field import fitting, outputs
from skdgp._field.components import Component

Y, TRUTH = curves(X), curves(NEW)
SAVED = sorted((Path(__file__).parents[1] / "saved_models").glob("*/field.pickle"))


@parametrize_with_checks([field(n_components=2)])
def test_scikit_learn_check_passes(estimator, check):
    check(estimator)


def test_the_default_beats_one_gp_for_all_outputs_and_is_honest():
    model = FieldRegressor(random_state=0).fit(X, Y)
    peer = GaussianProcessRegressor(RBF([0.5, 0.5]), normalize_y=True).fit(X, Y)
    assert error(model, NEW, TRUTH) < error(peer, NEW, TRUTH)
    assert covered(model, NEW, TRUTH) > 0.88
    assert 2 < model.n_components_ == len(model.estimators_) < 12


@pytest.mark.parametrize("shape", [(48,), (6, 8), (2, 3, 8)])
def test_predictions_come_back_in_the_shape_of_y(shape):
    model = field().fit(X, Y.reshape(30, *shape))
    mean, std = model.predict(NEW, return_std=True)
    assert_allclose(mean, fitted().predict(NEW).reshape(100, *shape), atol=1e-7)
    lower, upper = model.predict_interval(NEW)
    assert_allclose((lower + upper) / 2, mean, atol=1e-9)
    assert_allclose((upper - lower) / 2, 1.98 * std, rtol=0.011)  # at any degrees of freedom
    assert model.sample_y(NEW[:4], 5).shape == (4, *shape, 5)
    assert model.components_.shape == (model.n_components_, *shape)
    assert_allclose(model.mean_, Y.mean(0).reshape(shape))


def test_the_attributes_make_the_prediction():
    Y = np.outer(np.sin(3 * X[:, 0]), TIME) + np.outer(X[:, 1] ** 2, np.cos(5 * TIME))
    model = field().fit(X, Y)
    coefficients = np.column_stack([own.predict(NEW) for own in model.estimators_])
    assert model.n_components_ == field(n_components=9).fit(X, Y).n_components_ == 2
    assert_allclose(model.mean_ + coefficients @ model.components_, model.predict(NEW), atol=2e-3)


def test_what_the_components_leave_out_is_modelled():
    model = field(n_components=1).fit(X, Y)
    assert error(model, NEW, TRUTH) < 0.02
    assert covered(model, NEW, TRUTH) > 0.88


@pytest.mark.parametrize("n_runs", [20, 120])
def test_noise_gets_few_components_and_counts_once_in_the_std(n_runs):
    X, rng = design(n_runs), np.random.default_rng(0)
    model = field().fit(X, rng.normal(curves(X), 0.05))
    assert model.n_components_ < 12
    assert 0.92 < covered(model, NEW, rng.normal(TRUTH, 0.05)) < 0.985
    std = model.predict(NEW[:2], return_std=True)[1]
    assert_allclose(model.sample_y(NEW[:2], 3000).std(-1), std, rtol=0.1)


def test_samples_are_smooth_curves_that_agree_with_the_std_and_with_their_neighbours():
    rows = np.array([[1.2, 0.5], [1.201, 0.5], [0.3, -0.2]])
    (mean, std), samples = fitted().predict(rows, True), fitted().sample_y(rows, 3000)
    standard = (samples - mean[..., None]) / std[..., None]
    assert np.abs(standard.mean(-1)).max() < 0.1
    assert_allclose(standard.std(-1), 1, atol=0.1)
    standard /= standard.std(-1, keepdims=True)  # so that the products are correlations
    assert np.median(np.mean(standard[:, 1:] * standard[:, :-1], -1)) > 0.95
    assert np.mean(standard[0] * standard[1]) > 0.95 > 2 * abs(np.mean(standard[0] * standard[2]))
    assert_array_equal(fitted().sample_y(rows, 3000), samples)


def test_samples_and_intervals_are_those_of_one_multivariate_t():
    model = field().fit(X[:12], Y[:12, ::12])
    (mean, std), draws = model.predict(NEW[:1], True), model.sample_y(NEW[:1], 200_000)[0].T
    assert_allclose(draws.std(0), std[0], rtol=0.03)
    for coverage in (0.5, 0.95, 0.999):
        lower, upper = model.predict_interval(NEW[:1], coverage)
        outside = np.mean((draws < lower) | (draws > upper))
        assert outside == pytest.approx(1 - coverage, rel=0.2 * coverage**20 + 0.03)
    nu, errors = model._field.row_scale.freedom, draws - mean
    squares = np.sum(errors * np.linalg.solve(np.cov(draws.T) * (nu - 2) / nu, errors.T).T, 1)
    assert 4 <= nu < 7
    assert stats.kstest(squares / 4, stats.f(4, nu).cdf).statistic < 0.015


def test_normal_noise_gets_light_tails():
    X, rng = design(80), np.random.default_rng(0)
    model, truth = field().fit(X, rng.normal(curves(X), 0.1)), rng.normal(TRUTH, 0.1)
    assert metrics.coverage(truth, *model.predict_interval(NEW, 0.5)) == pytest.approx(
        0.5, abs=0.04
    )
    lower, upper = model.predict_interval(NEW, 0.999)
    assert np.median(upper - lower) < 1.25 * 0.2 * stats.norm.isf(0.0005)


def test_one_noisy_output_is_not_narrowed_with_the_smooth_ones():
    X, rng, noise = design(100), np.random.default_rng(0), 0.1 * (TIME == 0)
    lower, upper = field().fit(X, rng.normal(curves(X), noise)).predict_interval(NEW)
    assert np.median(upper[:, 0] - lower[:, 0]) > 0.8 * 2 * 1.96 * 0.1


def test_the_std_grows_beyond_the_runs_and_only_there():
    rows = fitted()._rows([[0.5, 0.5], [1.5, 0.5]])
    held = replace(fitted()._field, support=None)
    inside, beyond = fitted()._field.mean_and_std(rows)[1] / held.mean_and_std(rows)[1]
    assert_allclose(inside, 1)
    assert np.median(beyond) > 1.05


def test_a_component_of_two_equally_sure_models_has_the_moments_of_their_mixture():
    rng, component = np.random.default_rng(0), Component(None, 1.0, weight=0.3, shared_std=2.0)
    draws = rng.normal(rng.choice([4.0, 1.0], 200_000, p=[0.3, 0.7]), 0.8)
    assert_allclose(component.averaged((4.0, 0.8), (1.0, 0.4)), [draws.mean(), draws.std()], 0.01)


def test_units_do_not_matter_and_constants_stay():
    units = 2.0 ** np.linspace(-600, 600, 48).round()
    model = field().fit(X, np.column_stack([Y * units, np.full(30, 0.1)]))
    found = np.array(model.predict(NEW, return_std=True))
    assert_allclose(found[..., :48] / units, fitted().predict(NEW, True), atol=1e-6)
    assert_array_equal(found[:, :, 48].T, [[0.1, 0]] * 100)
    assert_array_equal(model.sample_y(NEW[:2], 3)[:, 48], 0.1)


@pytest.mark.parametrize("n_runs", [1, 2, 3])
@pytest.mark.parametrize("flat", [False, True])
def test_a_few_runs_or_a_flat_field_give_finite_answers(n_runs, flat):
    Y = curves(X[:n_runs] * (not flat))
    model = FieldRegressor(random_state=0).fit(X[:n_runs], Y)
    assert np.isfinite(model.predict(NEW, return_std=True)).all()
    assert np.isfinite(model.sample_y(NEW[:3], 2)).all()
    assert_allclose(model.predict(X[:n_runs]), Y, atol=0.5 * (not flat) + 1e-12)


GAPS = {
    "scattered": np.random.default_rng(0).random(Y.shape) < 0.2,
    "cut short": np.greater(TIME, np.resize([1.0, 0.4, 0.7], (30, 1))),
}


@pytest.mark.parametrize("gaps", GAPS)
def test_runs_with_gaps_are_used(gaps):
    model = field().fit(X, np.where(GAPS[gaps], np.nan, Y))
    assert error(model, NEW, TRUTH) < 0.03
    assert covered(model, NEW, TRUTH) > 0.88
    assert_array_equal(
        field().fit(X, np.ma.array(Y, mask=GAPS[gaps])).predict(NEW), model.predict(NEW)
    )


@pytest.mark.parametrize("shared_rows", [1500, 24])
def test_where_runs_stop_early_the_late_outputs_are_in_doubt(monkeypatch, shared_rows):
    def late(X):
        return curves(X) + np.outer(np.sin(7 * X[:, 1] + X[:, 0]), (TIME - 0.5).clip(min=0))

    monkeypatch.setattr(fitting, "SHARED_ROWS", shared_rows)
    gaps, unseen = (np.outer(own[:, 1] > 0.6, TIME > 0.5) for own in (X, NEW))
    model = pickle.loads(pickle.dumps(field().fit(X, np.where(gaps, np.nan, late(X)))))
    mean, std = model.predict(NEW, return_std=True)
    assert np.mean((np.abs(mean - late(NEW)) < 2 * std)[unseen]) > 0.85
    assert np.median(std[unseen]) > 4 * np.median(std[NEW[:, 1] < 0.5][:, TIME > 0.5])
    rows = NEW[NEW[:, 1] > 0.8][:3]
    assert_allclose(model.sample_y(rows, 4000).std(-1), model.predict(rows, True)[1], rtol=0.25)


@pytest.mark.parametrize("count", [2, 3, 9])
def test_an_output_that_few_runs_have_is_in_doubt(count):
    own = np.where(np.arange(30) < count, np.sin(5 * X.sum(1)), np.nan)
    mean, std = field().fit(X, np.column_stack([Y, own])).predict(NEW, return_std=True)
    assert np.mean(np.abs(mean[:, -1] - np.sin(5 * NEW.sum(1))) < 2 * std[:, -1]) > 0.85
    assert np.sqrt(np.mean((mean[:, :-1] - TRUTH) ** 2)) < 0.03 * TRUTH.std()


def test_an_output_that_one_run_has_is_named():
    with pytest.warns(UserWarning, match="Only one run has a value for the outputs 48,"):
        field().fit(X, np.column_stack([Y, np.r_[1.0, np.full(29, np.nan)]]))


def test_fill_values_of_several_kinds_are_found_beside_larger_outputs():
    spoilt = np.column_stack([Y, 1e5 * X[:, 0] - 3e4])
    spoilt[3, :48], spoilt[8, :48], spoilt[9, :48] = 9999, -999, -9999
    with pytest.warns(UserWarning, match="fill value"):
        assert_array_equal(field(estimator=BayesianRidge()).fit(X, spoilt).outliers_, [3, 8, 9])


TRUE_FIELDS = {
    "density": lambda X, t: np.round(980 + 30 * t + 3 * np.sin(3 * X[:, :1] + t), 1),
    "front": lambda X, t: 1e21 * (0.3 + 0.5 * X[:, :1] - t).clip(min=0) * (1 + X[:, 1:]),
    "saturated": lambda X, t: np.round(1e5 * (X[:, :1] + X[:, 1:] * t)).clip(max=65535),
}


@pytest.mark.parametrize("name", TRUE_FIELDS)
def test_true_values_that_look_like_fills_are_kept(name):
    for seed in range(8):
        truth = TRUE_FIELDS[name](design(10, seed=seed), np.linspace(0, 1, 200))
        assert not outputs.blank_sentinels(truth).size


def test_score_matches_columns_by_name_and_refuses_another_shape():
    model, truth = (
        field().fit(X, pd.DataFrame(Y).add_prefix("t")),
        pd.DataFrame(TRUTH).add_prefix("t"),
    )
    assert model.score(NEW, truth.iloc[:, ::-1]) == model.score(NEW, truth)
    with pytest.raises(ValueError, match="y has the shape"):
        field().fit(X, Y.reshape(30, 6, 8)).score(NEW, TRUTH.reshape(-1, 8, 6))


@pytest.mark.parametrize("container", [list, pd.Series])
def test_curves_of_unequal_length_get_advice(container):
    with pytest.raises(ValueError, match="Pad shorter runs with NaN"):
        field().fit(X, container([y[: 20 + i] for i, y in enumerate(Y)]))


def test_a_run_with_no_output_has_failed():
    model = field().fit(X, np.where(X[:, :1] > 0.7, np.inf, Y))
    chance, truth = model.predict_failure(NEW), np.where(NEW[:, :1] > 0.7, np.nan, TRUTH)
    assert np.mean((chance > 0.5) == (NEW[:, 0] > 0.7)) > 0.9
    assert model.score(NEW, truth) > 0.99


def test_an_output_that_no_run_has_is_named():
    frame = pd.DataFrame(Y).add_prefix("t").assign(t3=np.nan)
    with pytest.warns(UserWarning, match="outputs 't3', so they are predicted as NaN"):
        model = field().fit(X, frame)
    assert list(model.output_names_) == list(frame)
    assert_array_equal(
        np.isnan(model.predict(NEW, return_std=True)).any((0, 1)), np.arange(48) == 3
    )
    assert np.isfinite(metrics.neg_crps_scorer(model, X, frame))


def test_fill_values_are_taken_as_missing():
    spoilt = Y.copy()
    spoilt[4], spoilt[9, 30:] = -999, -999
    with pytest.warns(UserWarning, match="fill value -999 in rows 4, 9"):
        model = field(estimator=None).fit(X, spoilt)
    assert_array_equal(model.outliers_, [4, 9])
    assert error(model, NEW, TRUTH) < 0.03


def test_text_and_dates_work_as_inputs_and_an_unseen_level_gets_one_warning():
    def table(n, seed):
        X, y = materials(n, seed)
        days = pd.Timestamp("2024-01-01") + pd.to_timedelta(X.heat * 300, unit="D")
        return X.assign(heat=days), np.outer(y, TIME) + np.outer(X.load, TIME**3)

    model, (X_new, truth) = field().fit(*table(45, 0)), table(30, 1)
    assert error(model, X_new, truth) < 0.05
    with pytest.warns(UserWarning, match="'wood'") as caught:
        assert covered(model, X_new.assign(material="wood"), truth) > 0.95
    assert len(caught) == 1


@pytest.mark.parametrize(
    "estimator",
    [
        GaussianProcessRegressor(RBF(0.5), optimizer=None),
        make_pipeline(PolynomialFeatures(4), BayesianRidge()),
        GridSearchCV(DeepGPRegressor(n_layers=1, structure="plain"), {"nu": [2.5]}, cv=2),
    ],
    ids=["gp", "ridge", "search"],
)
def test_any_regressor_with_a_std_will_do(estimator):
    model = field(estimator=estimator, n_components=4).fit(X, Y)
    assert error(model, NEW, TRUTH) < 0.03
    assert covered(model, NEW, TRUTH) > 0.88
    assert_allclose(model.sample_y(NEW[:2], 2000).std(-1), model.predict(NEW[:2], True)[1], 0.1)
    assert not hasattr(estimator, "n_features_in_")


@each_conditioning
def test_more_runs_than_the_shared_gp_takes(monkeypatch, conditioning):
    monkeypatch.setattr(fitting, "SHARED_ROWS", 25)
    X = design(150)
    Y = np.where(np.random.default_rng(0).random((150, 48)) < 0.05, np.nan, curves(X))
    model = field(estimator=quick(conditioning, n_layers=1), n_components=3).fit(X, Y)
    assert error(model, NEW, TRUTH) < 0.05
    assert covered(model, NEW, TRUTH) > 0.85


def test_pipelines_and_searches():
    pipeline = make_pipeline(StandardScaler(), field())
    grid = {"fieldregressor__n_components": [1, 3], "fieldregressor__estimator__nu": [2.5]}
    search = GridSearchCV(pipeline, grid, cv=2, scoring=metrics.neg_crps_scorer)
    assert search.fit(X, Y.reshape(30, 6, 8)).predict(NEW).shape == (100, 6, 8)
    assert search.best_estimator_.score(NEW, TRUTH.reshape(100, 6, 8)) > 0.99


@pytest.mark.workers("skdgp")
def test_workers_and_progress_change_nothing(capsys):
    model = field(n_jobs=2, verbose=1).fit(X, Y)
    assert_allclose(model.predict(NEW, True), fitted().predict(NEW, True), atol=1e-9)
    shown = capsys.readouterr().err
    assert "component 1 of" in shown
    assert shown.count("done in") == 1


def test_nothing_is_of_the_size_outputs_by_outputs():
    wide = np.sin(X[:, :1] * np.linspace(1, 4, 20_000)) + X[:, 1:]
    tracemalloc.start()
    field(n_components=2).fit(X, wide).sample_y(NEW[:2], 2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 15 * wide.nbytes


def test_a_result_that_cannot_fit_in_memory_is_refused_with_its_size():
    with pytest.raises(MemoryError, match=r"100 rows of 48 outputs needs about 35,7\d\d GiB"):
        fitted().sample_y(NEW, 10**9)


@pytest.mark.parametrize(
    ("params", "y", "kind", "message"),
    [
        ({"estimator": Ridge()}, Y, TypeError, "Ridge has no predict.*return_std"),
        ({"n_components": 0}, Y, ValueError, "'n_components' parameter"),
        ({}, Y[:7], ValueError, "inconsistent numbers of samples"),
        ({}, Y * np.nan, ValueError, "all 30 runs failed"),
        ({}, np.zeros((30, 2, 0)), ValueError, "no outputs"),
    ],
)
def test_bad_input_is_named_and_the_earlier_fit_stays(params, y, kind, message):
    model = pickle.loads(pickle.dumps(fitted()))
    with pytest.raises(kind, match=message):
        model.set_params(**params).fit(X, y)
    assert_array_equal(model.predict(NEW, True), fitted().predict(NEW, True))
    with pytest.raises(NotFittedError):
        field().sample_y(X)


def test_the_callers_outputs_are_left_alone():
    given = np.where(GAPS["scattered"], np.nan, Y)
    field().fit(X, kept := given.copy())
    assert_array_equal(kept, given)


def test_a_saved_model_names_no_private_part_and_opens_from_a_read_only_map(tmp_path):
    class Spy(pickle.Unpickler):
        def find_class(self, module, name):
            assert not module.startswith(("skdgp._engine", "skdgp._field.", "torch"))
            return super().find_class(module, name)

    joblib.dump(fitted(), tmp_path / "model")
    for model in (
        Spy(io.BytesIO(pickle.dumps(fitted()))).load(),
        joblib.load(tmp_path / "model", "r"),
    ):
        assert_allclose(model.sample_y(NEW[:3], 2), fitted().sample_y(NEW[:3], 2), atol=1e-9)


@pytest.mark.parametrize("path", SAVED or [None])
def test_every_releases_saved_field_predicts_what_it_did(path):
    model, then = pickle.loads(path.read_bytes()), np.load(path.with_suffix(".npz"))
    assert_allclose(model.predict(then["X"], True), [then["mean"], then["std"]], 1e-3, 1e-5)
    assert_allclose(model.sample_y(then["X"], 2), then["samples"], 1e-3, 1e-4)
    assert_allclose(model.predict_failure(then["X"]), then["failure"], 1e-3)
    if path.parent.name == "format_2":
        normal = stats.norm.interval(0.999, then["mean"], then["std"] + 1e-300)
        assert_allclose(model.predict_interval(then["X"], 0.999), normal, 1e-3, 1e-4)


def test_separate_models_point_here():
    model = DeepGPRegressor(RBF(), optimizer=None, n_layers=1)
    with pytest.warns(UserWarning, match="48 targets.*FieldRegressor"):
        model.fit(X, Y)
    model.set_params(n_targets=48).fit(X, Y)
    with pytest.raises(ValueError, match="FieldRegressor"):
        model.fit(X, Y.reshape(30, 6, 8))


def test_the_metrics_take_fields_with_gaps_and_constants():
    mean, std = fitted().predict(NEW, return_std=True)
    known = np.random.default_rng(0).random(TRUTH.shape) < 0.8
    truth = np.where(known, TRUTH, np.nan)
    for score, arrays in {
        metrics.crps: (mean, std),
        metrics.negative_log_predictive_density: (mean, std),
        metrics.coverage: (mean - std, mean + std),
        metrics.interval_score: (mean - std, mean + std),
    }.items():
        expected = score(TRUTH[known], *(own[known] for own in arrays))
        assert score(*(own.reshape(100, 6, 8) for own in (truth, *arrays))) == pytest.approx(
            expected
        )
    columns = zip(TRUTH.T, mean.T, known.T, strict=True)
    expected = np.mean([metrics.nash_sutcliffe_efficiency(y[k], m[k]) for y, m, k in columns])
    assert 1 - metrics.nash_sutcliffe_efficiency(truth, mean) == pytest.approx(1 - expected)
    padded = [np.pad(own, [(0, 0), (0, 1)]) for own in (TRUTH, mean, std)]
    density = metrics.negative_log_predictive_density
    assert density(*padded) == pytest.approx(density(TRUTH, mean, std))


def test_a_saved_field_goes_through_the_migrations(monkeypatch):
    saved, version = pickle.dumps(fitted()), persistence.FORMAT_VERSION
    monkeypatch.setattr(persistence, "FORMAT_VERSION", version + 1)
    monkeypatch.setitem(persistence.MIGRATIONS, version, lambda state: state | {"verbose": 7})
    model = pickle.loads(saved)
    assert [own.verbose for own in (model, *model.estimators_)] == [7] * (1 + model.n_components_)
