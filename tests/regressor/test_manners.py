"""Living in someone else's process: randomness, global state, threads, failure and memory."""

import pickle
import random
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import wraps

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.gaussian_process.kernels import RBF, DotProduct, WhiteKernel
from small_models import (
    QUERIES,
    answers,
    assert_identical,
    cliff,
    deep,
    each_conditioning,
    fitted,
    plain,
    quick,
    smooth,
)
from threadpoolctl import threadpool_info, threadpool_limits

from skdgp import DeepGPRegressor, FieldRegressor, _field_regressor, sample_prior
from skdgp._engine.fitting.one_layer import _Hidden
from skdgp._engine.layers.network import Network
from skdgp._engine.solvers.cholesky import NumericalError
from skdgp._estimator import categories, screening
from skdgp._estimator import limits as _limits
from skdgp._questions.likelihood import Likelihood
from skdgp._questions.measurement import Measurement


@each_conditioning
def test_the_same_random_state_gives_the_same_model_and_another_does_not(conditioning):
    expected = answers(fitted(conditioning))
    model = deep(conditioning, random_state=1).fit(*cliff())
    assert not np.array_equal(model.predict(QUERIES), expected["mean"])
    assert_identical(answers(model.set_params(random_state=0).fit(*cliff())), expected)


def test_a_generator_gives_what_its_seed_gives():
    model = deep(random_state=np.random.RandomState(0)).fit(*cliff())
    samples = model.sample_y(QUERIES, 3, np.random.RandomState(5))
    assert_array_equal(samples, fitted("exact").sample_y(QUERIES, 3, 5))


def test_no_random_state_gives_fresh_draws():
    first, second = (deep(random_state=None).fit(*cliff()).predict(QUERIES) for _ in range(2))
    assert not np.array_equal(first, second)
    for model in (fitted("exact"), DeepGPRegressor()):
        assert np.all(model.sample_y(QUERIES, 1, None) != model.sample_y(QUERIES, 1, None))


@pytest.mark.parametrize(
    "draw",
    [
        lambda: deep(random_state=None).fit(*cliff()).predict(QUERIES),
        lambda: deep("inducing", random_state=None).partial_fit(*cliff()).predict(QUERIES),
        lambda: fitted("exact").sample_y(QUERIES, 2, None),
        lambda: DeepGPRegressor().sample_y(QUERIES, 2, None),
        lambda: sample_prior(QUERIES),
    ],
    ids=["fit", "partial_fit", "sample_y", "unfitted", "sample_prior"],
)
def test_numpys_global_seed_repeats_what_has_no_random_state(draw):
    def after(seed):
        np.random.seed(seed)  # noqa: NPY002
        return draw()

    assert_array_equal(after(0), after(0))
    assert not np.array_equal(after(0), after(1))


def test_a_fit_leaves_the_warning_filters_of_other_threads_alone():
    seen = []

    def stay(objective, initial_theta, bounds):
        seen.append(list(warnings.filters))
        return initial_theta, objective(initial_theta, eval_gradient=False)

    kernel = RBF(1.0, "fixed") + DotProduct(1.0, (0, np.inf))
    quick(kernel=kernel, optimizer=stay, n_restarts_optimizer=1, n_layers=1).fit(*smooth())
    assert seen
    assert all(filters == warnings.filters for filters in seen)


def global_state():
    return {
        "python": random.getstate(),
        "numpy": pickle.dumps(np.random.get_state()),  # noqa: NPY002
        "torch": torch.get_rng_state().tolist(),
        "threads": torch.get_num_threads(),
        "pools": {pool["filepath"]: pool["num_threads"] for pool in threadpool_info()},
        "dtype": torch.get_default_dtype(),
        "denormals": float(torch.tensor(1e-30) * 1e-10) > 0,
        "grad": torch.is_grad_enabled(),
        "precision": torch.get_float32_matmul_precision(),
        "errors": np.geterr(),
        "warnings": list(warnings.filters),
    }


@pytest.mark.parametrize(
    ("conditioning", "kernel"),
    [("exact", None), ("inducing", None), ("local", None), ("exact", RBF() + DotProduct())],
    ids=str,
)
def test_no_global_state_changes(conditioning, kernel):
    model = deep(conditioning, kernel=kernel, n_restarts_optimizer=1)
    with threadpool_limits(2, "blas"):
        before = global_state()
        model.sample_y(QUERIES[:1])
        answers(model.fit(*cliff()))
        assert global_state() == before


@each_conditioning
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_the_callers_gradient_mode_makes_no_difference(conditioning, mode):
    with mode():
        model = deep(conditioning).fit(*cliff())
        inside, loaded = answers(model), pickle.loads(pickle.dumps(model))
        slopes = model.predict_gradient(QUERIES)
        assert not torch.is_grad_enabled()
    assert_identical(inside, answers(fitted(conditioning)))
    assert_array_equal(loaded.predict_gradient(QUERIES), slopes)


@each_conditioning
def test_the_callers_default_dtype_makes_no_difference(conditioning):
    expected = answers(fitted(conditioning))
    torch.set_default_dtype(torch.float64)
    try:
        actual = answers(deep(conditioning).fit(*cliff()))
    finally:
        torch.set_default_dtype(torch.float32)
    assert_identical(actual, expected)


@each_conditioning
def test_predicting_changes_nothing(conditioning):
    model = fitted(conditioning)
    before, expected = pickle.dumps(model), answers(model)
    for values in answers(model).values():
        values.fill(np.nan)
    assert pickle.dumps(model) == before
    assert_identical(answers(model), expected)


@each_conditioning
def test_threads_predict_what_one_thread_does(conditioning):
    model, queries = fitted(conditioning), [cliff(10 + i, seed=i)[0] for i in range(8)]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda X: answers(model, X), queries))
    for X, result in zip(queries, results, strict=True):
        assert_identical(result, answers(model, X))


def test_threads_fit_what_one_thread_does():
    names = ["exact", "inducing", "local"]
    with ThreadPoolExecutor(3) as pool:
        models = list(pool.map(lambda name: deep(name).fit(*cliff()), names))
    for name, model in zip(names, models, strict=True):
        assert_identical(answers(model), answers(fitted(name)))


def test_a_quiet_fit_prints_nothing_and_a_verbose_one_shows_the_elbo(capsys):
    deep().fit(*cliff())
    assert capsys.readouterr() == ("", "")
    deep(verbose=1).fit(*cliff())
    assert "ELBO" in "".join(capsys.readouterr())


def spoil_steps(monkeypatch, spoil):
    """Pass the KL term of each training step, in torch or NumPy, through ``spoil(value, step)``."""
    steps = []

    def spoilt(function):
        def own(layers):
            steps.append(len(steps))
            return spoil(function(layers), steps[-1])

        return own

    monkeypatch.setattr(Network, "penalty", spoilt(Network.penalty))
    monkeypatch.setattr(_Hidden, "divergence", property(spoilt(_Hidden.divergence.fget)))
    return steps


@each_conditioning
def test_training_recovers_from_a_step_that_is_not_finite(conditioning, monkeypatch):
    steps = spoil_steps(monkeypatch, lambda value, step: value * np.nan if step == 3 else value)
    model = deep(conditioning).fit(*smooth(40))
    assert len(steps) > 5
    assert np.isfinite(model.elbo_history_).all()
    assert model.score(*smooth(20, seed=1)) > 0.9


@each_conditioning
def test_training_recovers_from_a_learning_rate_that_is_far_too_large(conditioning):
    model = quick(conditioning, learning_rate=100.0, max_iter=40).fit(*smooth(40, noise=0.05))
    assert model.score(*smooth(20, seed=1)) > 0.8


@each_conditioning
def test_divergence_that_persists_is_an_error_that_names_the_cause(conditioning, monkeypatch):
    spoil_steps(monkeypatch, lambda value, step: value * np.nan)
    with pytest.raises(NumericalError, match=r"diverged.*not finite.*learning_rate"):
        deep(conditioning).fit(*cliff())


@each_conditioning
@pytest.mark.parametrize("warm_start", [False, True])
def test_an_interrupted_fit_leaves_the_earlier_one_usable(conditioning, warm_start, monkeypatch):
    def interrupt(value, step):
        if step == 3:
            raise KeyboardInterrupt
        return value

    model = pickle.loads(pickle.dumps(fitted(conditioning))).set_params(warm_start=warm_start)
    X, y = cliff()
    expected = answers(model)
    spoil_steps(monkeypatch, interrupt)
    with pytest.raises(KeyboardInterrupt):
        model.fit(X if warm_start else X[:, :1], y[::-1])
    assert model.n_features_in_ == 2
    assert_identical(answers(model), expected)


def test_a_refused_fit_leaves_the_earlier_one_usable_or_the_model_unfitted():
    model, bad = deep(), (np.ones((3, 5)), [1, np.nan, 2])
    with pytest.raises(ValueError, match="NaN"):
        model.fit(*bad)
    assert vars(model) == vars(deep())
    model.fit(*cliff())
    with pytest.raises(ValueError, match="NaN"):
        model.fit(*bad)
    assert_identical(answers(model), answers(fitted("exact")))


def test_parameters_set_after_a_fit_wait_for_the_next_one():
    model = deep().fit(*cliff())
    model.set_params(n_layers=3, nu=0.5, normalize_y=False, conditioning="local", kernel=RBF())
    assert_identical(answers(model), answers(fitted("exact")))
    assert_identical(answers(pickle.loads(pickle.dumps(model))), answers(fitted("exact")))


@pytest.fixture
def laptop(monkeypatch):
    monkeypatch.setattr(_limits, "total_memory", lambda: 16 * _limits.GIB)


@pytest.mark.usefixtures("laptop")
@pytest.mark.parametrize("conditioning", ["exact", "inducing", "local", None])
def test_joint_predictions_on_a_million_rows_are_refused(conditioning):
    model, X = fitted(conditioning) if conditioning else DeepGPRegressor(), np.zeros((10**6, 2))
    message = r"1,000,000 rows needs about [\d,]+ GiB.*has 16 GiB.*return_std"
    with pytest.raises(MemoryError, match=message):
        model.predict(X, return_cov=True)
    with pytest.raises(ValueError, match=message):
        model.sample_y(X)
    with pytest.raises(MemoryError, match="GiB"):
        model.sample_y(QUERIES, 10**10)


@pytest.mark.usefixtures("laptop")
@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"conditioning": "exact"}, r"200,000 rows needs about [\d,]+ GiB.*'local' or 'inducing'"),
        ({"n_inducing": 50_000}, r"n_inducing=50,000 needs.*fewer"),
        ({"n_neighbors": 50_000}, r"n_neighbors=50,000 needs.*fewer"),
    ],
)
def test_a_fit_that_cannot_fit_in_memory_is_refused(params, message):
    with pytest.raises(MemoryError, match=message):
        DeepGPRegressor(**params).fit(*cliff(200_000))


def test_levels_in_a_file_on_disk_are_coded_as_they_are_read(tmp_path, monkeypatch):
    X = np.random.default_rng(0).random((300, 3), dtype=np.float32)
    X[:, 1] = np.resize([7, -2, np.nan], len(X))
    np.save(tmp_path / "X.npy", X)
    mapped, y = np.load(tmp_path / "X.npy", mmap_mode="r"), X[:, 0] + (X[:, 1] == 7)
    model = plain("inducing", n_layers=1, max_iter=1, outliers="keep", categorical_features=[1])
    expected = model.fit(X, y).predict(X[:50])
    with monkeypatch.context() as patch:
        patch.setattr(categories.CodedRows, "__array__", lambda *_, **__: pytest.fail("A copy."))
        assert isinstance(model.fit(mapped, y)._runs[0], categories.CodedRows)
    assert np.shares_memory(model.X_train_, mapped)
    assert_array_equal(model.predict(mapped[:50]), expected)
    model.set_params(conditioning="exact").fit(mapped[:20], y[:20])
    assert_array_equal(pickle.loads(pickle.dumps(model)).X_train_.astype(float), X[:20])


def test_showing_a_model_factorises_nothing(monkeypatch):
    model = DeepGPRegressor(RBF(0.3), optimizer=None, n_layers=1).fit(*smooth())
    monkeypatch.setattr(DeepGPRegressor, "_factor", lambda *_: pytest.fail("It factorised."))
    assert {"kernel_", "predict"} <= set(dir(model))
    assert "partial_fit" not in dir(model)
    assert model._repr_html_()


def test_a_field_predicts_many_rows_in_blocks_and_checkpoints_each_component(tmp_path, monkeypatch):
    X, y = smooth()
    inner = plain("inducing", n_layers=1, outliers="keep", checkpoint=tmp_path / "fit.npz")
    model = FieldRegressor(inner, n_components=2, random_state=0)
    expected = model.fit(X, Y := np.sin(np.outer(y, [1, 2, 3]))).predict(X, return_std=True)
    files = set(tmp_path.iterdir())
    monkeypatch.setattr(_field_regressor, "BLOCK_ROWS", 7)
    assert_allclose(model.fit(X, Y).predict(X.tolist(), return_std=True), expected, 1e-6, 1e-9)
    assert len(files) >= 2
    assert set(tmp_path.iterdir()) == files


def test_repeated_measurements_need_only_two_rows_for_their_setting(monkeypatch):
    X, y = smooth(noise=0.1)
    model, rng = DeepGPRegressor(RBF() + WhiteKernel(), n_layers=1), np.random.default_rng(0)
    model.set_params(optimizer=None).fit(X, np.column_stack([y, y[::-1]]))
    settings = np.array([1, 0, 1, 2, 1, 2, 1, 1])
    values, std = rng.normal(size=(8, 2)), rng.uniform(0.1, 1, (8, 2))
    values[[0, 1], [0, 1]] = np.nan
    (mean, C), expected = model.predict(QUERIES[settings], return_cov=True), 0.0
    for j, known in enumerate(np.isfinite(values.T)):
        total = (C[..., j] + np.diag(std[:, j] ** 2))[known][:, known]
        expected += stats.multivariate_normal.logpdf(values[known, j], mean[known, j], total)
    asked, predict = [], model.predict
    model.predict = wraps(predict)(lambda X, **how: asked.append(len(X)) or predict(X, **how))
    likelihood = Likelihood(model, Measurement(values, std), settings)
    assert_allclose(likelihood.log_density(QUERIES[:3]), expected)
    assert max(asked) <= 2 * 3


@pytest.mark.parametrize("params", [{}, {"structure": "plain"}, {"kernel": RBF()}], ids=str)
def test_structure_leaves_out_constant_columns(params):
    X, y = smooth(15)
    frame = pd.DataFrame({"a": X[:, 0], "idle": 3.0, "b": X[:, 1]})
    frame = frame if "kernel" in params else frame.assign(idler="steel")
    words = repr(quick(n_layers=1, **params).fit(frame, y).structure_)
    assert "a and b" in words
    assert "idle" not in words


def test_a_columns_name_does_not_change_what_an_error_says():
    model = plain(n_layers=1).fit(pd.DataFrame({"a": np.arange(5.0)}), np.arange(5.0))
    with pytest.raises(ValueError, match=r"^The feature names should match"):
        model.predict(pd.DataFrame({"string": [1.0]}))
    with pytest.raises(ValueError, match=r"^Input X contains NaN"):
        model.fit(pd.DataFrame({"string": [1.0, np.nan]}), [0, 1])


def test_a_chunk_of_fills_leaves_its_target_as_it_was_and_a_sound_row_is_not_searched(monkeypatch):
    X, y = smooth(60)
    Y = np.column_stack([y, 2 - y])
    model = plain("inducing", n_layers=1, max_iter=30).partial_fit(X, Y)
    before, noise, history = model.predict(QUERIES), model.noise_level_, model.elbo_history_[1]
    monkeypatch.setattr(screening, "find_outliers", lambda _: pytest.fail("It searched."))
    chunk = np.column_stack([before[:2, 0], [-9999, -9999]])
    with pytest.warns(UserWarning, match="discounted 2 outliers"):
        model.partial_fit(QUERIES[:2], chunk, noise_variance=[[0, np.nan]] * 2)
    assert (model.predict(QUERIES) == before).all(0).tolist() == [False, True]
    assert_allclose(model.noise_level_[1], noise[1])
    assert_allclose(model.elbo_history_[1], history)
