"""``distill`` and the regressor that it returns."""

import pickle
import subprocess
import sys
import tracemalloc
from dataclasses import replace
from functools import cache
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_normal, qmc
from sklearn.base import clone, is_regressor
from sklearn.compose import make_column_transformer
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler
from sklearn.utils.validation import check_is_fitted
from small_models import SAVED, saved, smooth
from threadpoolctl import threadpool_info

from skdgp import DeepGPRegressor, FieldRegressor, plotting
from skdgp._engine.fitting import perceptron
from skdgp._engine.perceptron import affine, hidden
from skdgp._questions.likelihood import Likelihood
from skdgp._questions.measurement import Measurement
from skdgp.design import suggest_runs
from skdgp.diagnostics import extrapolation, sobol_indices
from skdgp.export import DistilledRegressor, distill, to_torch
from skdgp.export._distillation import pupil, survey, training
from skdgp.export._distillation.network import gated
from skdgp.export._distillation.policy import DISTILLATION, Round
from skdgp.inverse import implausibility, infer_inputs, log_likelihood
from skdgp.metrics import coverage_scorer, neg_crps_scorer

TIMES = np.linspace(0, 1, 40)


def briefly(model, X=None, steps=250, **options):
    """One short round, for tests that do not depend on the last digits."""
    rounds = (Round(1500, steps, 128, 32), None)
    policy = replace(DISTILLATION, rounds=rounds, held_out=512, enough=(9, 9), short=(9, 9))
    with patch.object(pupil, "DISTILLATION", policy), patch.object(survey, "DISTILLATION", policy):
        return distill(model, X, **{"random_state": 0} | options)


def gp(**params):
    return DeepGPRegressor(n_layers=1, structure="plain", random_state=0, **params)


def difference(quick, teacher, X):
    """The root mean square, over the std of the teacher's mean."""
    wanted = teacher.predict(X)
    return np.sqrt(np.mean((quick.predict(X) - wanted) ** 2) / np.mean(wanted.var(0)))


def five_inputs(X):
    return np.sin(3 * X[:, 0] + X[:, 1]) + 2 * X[:, 2] * X[:, 3] + np.exp(X[:, 4])


def curves(X):
    return np.sin(3 * X[:, :1] * TIMES + X[:, 1:]) + X[:, 1:] * TIMES**2


@cache
def noisy():
    teacher = gp().fit(*smooth(60, noise=0.1))
    return teacher, briefly(teacher, steps=600)


@cache
def field():
    X = smooth(25)[0]
    Y = np.column_stack([curves(X), np.full(25, 7.0)])
    teacher = FieldRegressor(gp(), n_components=2, random_state=0).fit(X, Y)
    return teacher, briefly(teacher, steps=500)


@cache
def campaign():
    """Text, dates, an input over decades, two named targets and failed runs."""
    rng = np.random.default_rng(0)
    a, days, kind = rng.uniform(size=90), rng.integers(365, size=90), np.arange(90) % 3
    when = pd.Timestamp("2024-01-01", tz="Europe/Oslo") + pd.to_timedelta(days, "D")
    X = pd.DataFrame({"rate": 1e4**a, "alloy": np.array(list("abc"))[kind], "when": when})
    y = pd.DataFrame({"wear": 2 * a + kind + days / 365, "cost": 1e6 * (kind == 1) + 1e4 * days})
    y[days > 300] = np.nan
    teacher = DeepGPRegressor(n_layers=1, failed_runs="model", random_state=0).fit(X, y)
    return teacher, briefly(teacher, steps=600), X, y


def test_a_smooth_function_of_five_inputs_is_learnt_to_within_one_percent():
    X = qmc.LatinHypercube(5, seed=0).random(120)
    teacher, new = gp().fit(X, five_inputs(X)), np.random.default_rng(1).random((3000, 5))
    quick, y = distill(teacher, random_state=0), five_inputs(new)
    mean, std = quick.predict(new, return_std=True)
    assert np.sqrt(np.mean((mean - y) ** 2)) < 0.01 * y.std()
    assert quick.fidelity_ == pytest.approx(difference(quick, teacher, new), rel=0.3)
    assert np.mean(np.abs(mean - y) < 1.96 * std) > 0.93
    assert np.median(std) < 0.01 * y.std()


def test_a_jump_keeps_the_teachers_scores():
    teacher, rng = saved("format_2/gate.pkl")[0], np.random.default_rng(0)
    quick, X = briefly(teacher, steps=1000), rng.uniform([0, 0], [10, 1], (2000, 2))
    y = 3.0 * (X[:, 0] > 5) + np.sin(3 * X[:, 1]) - 1
    assert -neg_crps_scorer(quick, X, y) < -1.3 * neg_crps_scorer(teacher, X, y)
    assert coverage_scorer(quick, X, y) > 0.93


@pytest.mark.parametrize("noise", [True, False])
def test_the_std_is_the_teachers_with_and_without_noise(noise):
    X = smooth(300, seed=1)[0]
    wanted, found = (m.predict(X, return_std=True, include_noise=noise)[1] for m in noisy())
    assert_allclose(np.quantile(found / wanted, [0.05, 0.95]), 1, atol=0.2)


def test_it_warns_when_it_falls_short_and_its_std_then_holds_its_error():
    X = np.linspace(0, 1, 400)[:, None]
    teacher = GaussianProcessRegressor(RBF(0.006), optimizer=None).fit(X, np.sin(400 * X[:, 0]))
    few = {"rounds": (Round(1000, 50, 64, 8), None), "wider_rounds": (Round(1000, 50, 64, 12),)}
    with (
        patch.object(pupil, "DISTILLATION", replace(DISTILLATION, **few)),
        pytest.warns(ConvergenceWarning, match="falls clearly short") as caught,
    ):
        quick = distill(teacher, random_state=0)
    assert caught[0].filename == __file__
    assert len(quick._network.mean_layers[0]) == 12
    assert quick.fidelity_ > 0.5
    assert coverage_scorer(quick, X, np.sin(400 * X[:, 0])) > 0.93


def test_it_is_unsure_beyond_the_rows_that_it_was_trained_around():
    teacher, rng = noisy()[0], np.random.default_rng(0)
    near = np.column_stack([rng.uniform(0.25, 0.35, 200), np.full(200, 0.5)])
    quick = briefly(teacher, near)
    assert np.abs(quick.predict(near) - teacher.predict(near)).max() < 0.01
    far = np.array([[0.9, 0.5], [0.3, 1.0], [0.0, 0.0], [1e300, -1e300]])
    mean, std = quick.predict(far, return_std=True)
    assert np.isfinite(std).all()
    assert (np.abs(mean - teacher.predict(far)) < 2 * std).all()
    assert (extrapolation(quick, far) > 1).all()
    assert (extrapolation(quick, near) <= 1).all()


def test_off_a_line_of_runs_it_is_as_unsure_as_its_teacher():
    t = np.linspace(0, 1, 20)
    teacher = GaussianProcessRegressor(RBF(0.3), alpha=1e-8, optimizer=None)
    quick = briefly(teacher.fit(np.column_stack([t, t]), np.sin(5 * t)))
    std = quick.predict([[0.5, 0.5], [0.1, 0.9]], return_std=True)[1]
    assert std[0] < 0.05
    assert std[1] > 0.5


def test_frames_levels_dates_targets_and_failures_carry_over():
    teacher, quick, X, y = campaign()
    good = y.notna().all(axis=1).to_numpy()
    assert (np.abs(quick.predict(X) - y)[good].max() < 0.05 * y.std()).all()
    assert np.abs(quick.predict_failure(X) - teacher.predict_failure(X)).mean() < 0.05
    assert quick.score(X, y[["cost", "wear"]]) > 0.999
    assert coverage_scorer(quick, X, y) > 0.9
    other = X.assign(when=X["when"].dt.tz_convert("UTC").dt.as_unit("ms"))
    assert_allclose(quick.predict(other), quick.predict(X), rtol=1e-9)
    with pytest.warns(UserWarning, match="did not see"):
        std = quick.predict(X[:3].assign(alloy="new"), return_std=True)[1]
    assert (std > y.std().to_numpy()).all()
    with pytest.raises(ValueError, match="feature names"):
        quick.predict(X[["when", "alloy", "rate"]])
    assert not hasattr(noisy()[1], "predict_failure")


def test_a_field_keeps_its_outputs_and_their_stds():
    (teacher, quick), X = field(), smooth(200, seed=1)[0]
    mean, std = quick.predict(X, return_std=True)
    assert difference(quick, teacher, X) < 0.02
    assert_array_equal([mean[:, -1], std[:, -1]], [[7.0] * 200, [0.0] * 200])
    assert np.mean(np.abs(mean[:, :-1] - curves(X)) < 1.96 * std[:, :-1]) > 0.93
    assert np.median(std) < 0.02


@pytest.mark.parametrize(
    "name",
    [
        "format_1/inducing.pkl",
        "format_3/inducing.pkl",
        "format_2/local.pkl",
        "format_2/field.pickle",
    ],
)
def test_saved_models_need_no_runs(name):
    teacher, X = saved(name)
    quick = briefly(teacher)
    (mean, std), (wanted, least) = (own.predict(X, return_std=True) for own in (quick, teacher))
    assert mean.shape == std.shape == wanted.shape
    assert np.mean(np.abs(mean - wanted) <= 2 * std) > 0.9
    assert 0.7 < np.median(std[least > 0] / least[least > 0]) < 3


@pytest.mark.parametrize("size", [1e-150, 1e150, 0.0])
def test_the_units_of_y_do_not_matter(size):
    X, y = smooth()
    teacher = gp().fit(X, size * y)
    quick = briefly(teacher, steps=400)
    assert_allclose(quick.predict(X), size * y, atol=0.1 * size + 1e-3 * (size == 0))
    assert 0 <= quick.fidelity_ < 0.05


def test_it_stands_in_for_a_whole_search_or_pipeline():
    X, y = smooth(40)
    logarithm = FunctionTransformer(np.log, np.exp)
    pipeline = make_pipeline(logarithm, StandardScaler(), gp())
    search = GridSearchCV(pipeline, {"deepgpregressor__nu": [2.5]}, cv=2).fit(X, y)
    assert difference(briefly(search), search, X) < 0.03

    coded = np.column_stack([X, np.arange(40) % 3 * 10])
    pipeline = make_pipeline(StandardScaler(), gp(categorical_features=[2])).fit(
        coded, coded.sum(1)
    )
    assert difference(briefly(pipeline), pipeline, coded) < 0.03

    table = pd.DataFrame({"x": X[:, 0] - X[:, 0].min(), "level": np.arange(40) % 2 * 5})
    encoder = make_column_transformer(
        (OneHotEncoder(), ["level"]), (FunctionTransformer(np.sqrt), ["x"])
    )
    pipeline = make_pipeline(encoder, gp()).fit(table, table["x"] + table["level"])
    with pytest.raises(ValueError, match=r"cannot be undone.*Pass X"):
        distill(pipeline)
    assert difference(briefly(pipeline, table), pipeline, table) < 0.03


def test_it_repeats_shows_its_progress_and_leaves_the_callers_state_alone(capsys):
    def state():
        pools = [own["num_threads"] for own in threadpool_info()]
        return pools, torch.get_num_threads(), torch.is_grad_enabled(), pickle.dumps(teacher)

    teacher, X = noisy()[0], smooth()[0]
    before, first = state(), briefly(teacher, steps=20).predict(X)
    assert capsys.readouterr() == ("", "")
    with torch.inference_mode():
        assert_array_equal(briefly(teacher, steps=20, verbose=1).predict(X), first)
    out, shown = capsys.readouterr()
    assert not out
    assert "of y's std" in shown
    assert "100%  done in" in shown
    assert (briefly(teacher, steps=20, random_state=1).predict(X) != first).all()
    assert state() == before


def test_bad_input_is_refused():
    (teacher, quick), (X, y) = noisy(), smooth()
    for arguments, error, words in [
        ({"model": DeepGPRegressor()}, NotFittedError, "not fitted"),
        ({"model": LinearRegression().fit(X, y)}, TypeError, "return_std"),
        ({"model": "model"}, TypeError, "return_std"),
        ({"X": X[:, :1]}, ValueError, "expecting 2 features"),
        ({"X": X[:0]}, ValueError, "0 sample"),
        ({"X": X[0]}, ValueError, "2D array"),
        ({"X": np.vstack([X, [np.nan, 0]])}, ValueError, "NaN"),
        ({"X": 1000}, TypeError, "table of inputs"),
        ({"verbose": -1}, ValueError, "verbose"),
        ({"random_state": "a"}, ValueError, "random_state"),
    ]:
        with pytest.raises(error, match=words):
            distill(**{"model": teacher} | arguments)
    with pytest.raises(ValueError, match="NaN"):
        quick.predict([[np.nan, 0.0]])
    with pytest.raises(TypeError, match="cannot be fitted to runs"):
        quick.fit(X, y)
    with pytest.raises(NotFittedError):
        clone(quick).predict(X)


def test_many_rows_take_little_more_memory_than_their_result():
    quick, X = noisy()[1], np.random.default_rng(0).random((400_000, 2), np.float32)
    tracemalloc.start()
    mean, std = quick.predict(X, return_std=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * mean.nbytes + 2**23
    assert_allclose([mean[-3:], std[-3:]], quick.predict(X[-3:], return_std=True), rtol=1e-9)


def test_it_opens_and_predicts_where_torch_cannot_be_imported(tmp_path):
    _, quick, X, _ = campaign()
    (tmp_path / "model").write_bytes(pickle.dumps((quick, X, quick.predict(X, return_std=True))))
    script = f"""
import pickle, sys, numpy
model, X, wanted = pickle.load(open({str(tmp_path / "model")!r}, "rb"))
numpy.testing.assert_allclose(model.predict(X, return_std=True), wanted)
model.sample_y(X), model.predict_failure(X), pickle.dumps(model)
assert "torch" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_it_saves_as_plain_arrays_under_the_format_version():
    quick = field()[1]
    check_is_fitted(quick)
    assert is_regressor(quick)
    assert pickle.dumps(quick, protocol=2).count(b"skdgp.") == 1
    newer = quick.__getstate__() | {"_skdgp_format_version": 99}
    with pytest.raises(ValueError, match="newer skdgp"):
        DistilledRegressor().__setstate__(newer)


@pytest.mark.skipif(
    np.lib.NumpyVersion(np.__version__) < "1.26.1", reason="it cannot read the pickles of NumPy 2"
)
def test_one_saved_in_each_format_predicts_what_it_did():
    paths = sorted(SAVED.glob("*/distilled.pickle"))
    assert paths
    for path in paths:
        model, X = saved(f"{path.parent.name}/{path.name}")
        found = dict(zip(("mean", "std"), model.predict(X, return_std=True), strict=True))
        found |= {"samples": model.sample_y(X, 2), "failure": model.predict_failure(X)}
        with np.load(path.with_suffix(".npz")) as file:
            for name, values in found.items():
                assert_allclose(values, file[name], rtol=1e-6, atol=1e-8, err_msg=name)


@pytest.mark.parametrize("noise", [True, False])
def test_to_torch_gives_the_same_values_and_their_derivatives(noise):
    _, quick, X, _ = campaign()
    module, rows = to_torch(quick, include_noise=noise), torch.tensor(quick._rows(X))
    wanted = quick.predict(X, return_std=True, include_noise=noise)
    assert_allclose(torch.stack(module(rows)), wanted, rtol=1e-8)
    module = to_torch(field()[1], include_noise=noise)
    rows = torch.tensor([[0.3, 0.6], [2.0, 0.5]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(module, rows, fast_mode=True)


def test_samples_have_the_predicted_covariance_which_is_near_the_teachers():
    (teacher, quick), X = noisy(), np.array([[0.5, 0.5], [0.52, 0.5], [0.1, 0.9]])
    for noise in (True, False):
        mean, C = quick.predict(X, return_cov=True, include_noise=noise)
        std = quick.predict(X, return_std=True, include_noise=noise)[1]
        z = (quick.sample_y(X, 20_000, include_noise=noise) - mean[:, None]) / std[:, None]
        assert_allclose(z @ z.T / 20_000, C / np.outer(std, std), atol=0.04)
        wanted = teacher.predict(X, return_cov=True, include_noise=noise)[1]
        wanted = wanted / np.sqrt(np.outer(wanted.diagonal(), wanted.diagonal()))
        assert_allclose(C / np.outer(std, std), wanted, atol=0.2)


def test_a_fields_likelihood_is_a_normal_density_with_correlated_outputs():
    quick, X = pickle.loads(pickle.dumps(field()[1])), smooth(4, seed=2)[0]
    quick._heavy_tails, own = False, quick._correlation
    observed = np.append(curves(X[:1])[0], 7.0)
    observed[3] = np.nan
    known, wanted = ~np.isnan(observed), []
    for mean, std in zip(*quick.predict(X, return_std=True), strict=True):
        A = own.loadings * std
        C = A.T @ A + np.diag(0.01**2 + (own.usual_std * own.white) ** 2)
        wanted.append(multivariate_normal(mean[known], C[known][:, known]).logpdf(observed[known]))
    assert_allclose(log_likelihood(quick, X, observed, 0.01), wanted, rtol=1e-6)
    twice, settings = np.array([observed, observed + 0.01]), {1: [0.3, 0.4]}
    shared = log_likelihood(quick, X, twice, 0, known=settings, noise_cov=1e-4 * np.eye(twice.size))
    assert_allclose(shared, log_likelihood(quick, X, twice, 0.01, known=settings), rtol=1e-6)


def test_the_questions_take_it():
    (teacher, quick), truth = field(), np.array([[0.4, 0.7]])
    observed = np.append(curves(truth)[0], 7.0)
    samples = np.asarray(infer_inputs(quick, observed, 0.01, n_samples=300, random_state=0).samples)
    assert (np.abs(samples.mean(0) - truth) < 3 * samples.std(0)).all()
    assert (samples.std(0) < 0.02).all()
    scores = implausibility(quick, [[0.4, 0.7], [0.8, 0.2]], observed, 0.01)
    assert scores[0] < 3 < scores[1]

    teacher, quick = noisy()
    X = smooth(50, seed=3)[0]
    assert len(set(suggest_runs(quick, X, 3))) == 3
    assert_allclose(extrapolation(quick, 2 * X), extrapolation(teacher, 2 * X))
    shares = np.array([0.5 - np.sin(10) / 20 - ((1 - np.cos(5)) / 5) ** 2, 4 / 45])
    assert_allclose(
        sobol_indices(quick, random_state=0).first_order, shares / shares.sum(), atol=0.05
    )


def test_experiments_at_several_settings_share_the_factors_of_their_errors():
    quick, X = pickle.loads(pickle.dumps(field()[1])), np.array([[0.6, 0.5], [0.6, 0.55]])
    quick._heavy_tails, own = False, quick._correlation
    observed = np.column_stack([curves(X), [7.0, 7.0]])
    mean, std = quick.predict(X, return_std=True)
    quiet = quick.predict(X, return_cov=True, include_noise=False)[1]
    shares = np.sqrt(quiet.diagonal().sum(0) / np.sum(std**2, 1))
    shared = shares.prod() * quiet[0, 1, 0] / np.sqrt(quiet[0, 0, 0] * quiet[1, 1, 0])
    C = np.kron([[1, shared], [shared, 1]], own.loadings.T @ own.loadings) * np.outer(std, std)
    C += np.diag(np.tile(0.01**2 + (own.usual_std * own.white) ** 2, 2))
    likelihood = Likelihood(quick, Measurement(observed, np.full((2, 41), 0.01)), np.arange(2))
    wanted = multivariate_normal(mean.ravel(), C).logpdf(observed.ravel())
    assert_allclose(likelihood.log_density(X), wanted, rtol=1e-6)


def test_the_displays_take_it():
    _, quick, X, y = campaign()
    for name in ("Calibration", "Emulation", "Slice"):
        assert getattr(plotting, f"{name}Display").from_estimator(quick, X, y).figure_.axes
    options = {"features": ("rate", "when"), "kind": "failure"}
    assert plotting.SurfaceDisplay.from_estimator(quick, X, **options).figure_.axes
    assert plotting.FieldDisplay.from_estimator(field()[1], smooth(3)[0]).figure_.axes


def test_the_gradients_of_training_are_those_of_autograd():
    rng = np.random.default_rng(0)
    layers = [rng.normal(size=shape) for shape in ((5, 4), (5, 6), (6, 6))]
    h, wanted, sizes = rng.normal(size=(3, 9)), rng.normal(size=(2, 9)), rng.random((2, 9)) / 9

    def mean_loss(z):
        return ((gated(z)[0] - torch.tensor(wanted)) ** 2 + 0.09).sqrt().sum()

    def std_loss(z):
        each = torch.tensor(sizes)
        std, quiet = z[:2].exp(), z[:2].exp().detach() * z[2:4].sigmoid()
        entropy = torch.nn.functional.binary_cross_entropy_with_logits(z[4:], each, reduction="sum")
        return (
            (each / std) ** 2 / 2 + (each / 2 / quiet) ** 2 / 2 + (std * quiet).log()
        ).sum() + 4 * entropy

    for loss, slopes in [
        (mean_loss, lambda z: training.mean_slopes(z, wanted, 0.3)),
        (std_loss, lambda z: training.std_slopes(z, sizes, sizes / 2, sizes)),
    ]:
        tensors = [torch.tensor(own, requires_grad=True) for own in layers]
        (loss(affine(tensors[-1], hidden(tensors, torch.tensor(h)))) / 9).backward()
        for found, own in zip(perceptron.gradients(layers, h, slopes), tensors, strict=True):
            assert_allclose(found, own.grad, atol=1e-10)
