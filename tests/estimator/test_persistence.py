"""A saved model is the same model: now, in another process, and in later releases."""

import copy
import io
import pickle
import subprocess
import sys
from pathlib import Path

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.gaussian_process.kernels import RBF, DotProduct
from small_models import (
    CONDITIONINGS,
    QUERIES,
    answers,
    assert_identical,
    cliff,
    deep,
    each_conditioning,
    fitted,
    quick,
)

from skdgp import DeepGPRegressor
from skdgp._engine.serialization import KINDS
from skdgp._estimator import persistence as _persistence

SAVED = Path(__file__).parents[1] / "saved_models"
FIXTURES = sorted(SAVED.glob("*/*.pkl"))


def reloaded(model):
    return pickle.loads(pickle.dumps(model))


@each_conditioning
@pytest.mark.parametrize("duplicate", [reloaded, copy.deepcopy, copy.copy])
def test_a_copy_gives_identical_predictions_and_samples(conditioning, duplicate):
    model = fitted(conditioning)
    twin = duplicate(model)
    assert_identical(answers(twin), answers(model))
    assert vars(twin).keys() == vars(model).keys()
    assert (twin.kernel_, twin.elbo_) == (model.kernel_, model.elbo_)


@each_conditioning
@pytest.mark.parametrize("mmap_mode", [None, "r"])
def test_joblib_gives_identical_predictions_and_samples(conditioning, mmap_mode, tmp_path):
    joblib.dump(fitted(conditioning), tmp_path / "model")
    model = joblib.load(tmp_path / "model", mmap_mode=mmap_mode)
    assert_identical(answers(model), answers(fitted(conditioning)))


@pytest.mark.any_rounding
def test_a_new_process_gives_identical_predictions_and_samples():
    script = (
        "import pickle, sys; models, X = pickle.load(sys.stdin.buffer); "
        "results = [(*m.predict(X, return_std=True), *m.sample_y(X, 3).T) for m in models]; "
        "pickle.dump(results, sys.stdout.buffer)"
    )
    models = [fitted(name) for name in CONDITIONINGS]
    request = pickle.dumps((models, QUERIES))
    reply = subprocess.check_output([sys.executable, "-c", script], input=request)
    expected = [(*m.predict(QUERIES, return_std=True), *m.sample_y(QUERIES, 3).T) for m in models]
    assert_array_equal(pickle.loads(reply), expected)


@pytest.mark.parametrize(
    "params",
    [{"kernel": RBF(0.3) + DotProduct()}, {"n_layers": 1}, {"n_layers": 3, "normalize_y": False}],
    ids=["composite", "shallow", "deeper"],
)
@pytest.mark.any_rounding
def test_other_models_of_several_targets_survive(params):
    X, y = cliff()
    model = deep(**params).fit(X, np.column_stack([y, X[:, 0] * y]))
    assert_identical(answers(reloaded(model)), answers(model))


def test_an_unfitted_model_survives():
    model = quick(kernel=RBF(2.0), nu=0.5)
    assert vars(reloaded(model)) == vars(model)


@each_conditioning
@pytest.mark.any_rounding
def test_a_loaded_model_continues_as_the_original_would(conditioning):
    model = deep(conditioning, warm_start=True).fit(*cliff())
    loaded = reloaded(model)
    assert_identical(answers(loaded.fit(*cliff(33))), answers(model.fit(*cliff(33))))
    assert not np.array_equal(model.elbo_history_, deep(conditioning).fit(*cliff(33)).elbo_history_)


@each_conditioning
def test_a_pickle_names_no_class_of_the_engine_or_of_torch(conditioning):
    modules = set()

    class Spy(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add(module)
            return super().find_class(module, name)

    Spy(io.BytesIO(pickle.dumps(fitted(conditioning)))).load()
    beyond_numpy = {name for name in modules if not name.startswith("numpy")}
    assert beyond_numpy == {"skdgp._regressor", "sklearn.gaussian_process.kernels"}


def test_a_checkpoints_path_is_saved_as_text_and_comes_back_as_it_was(tmp_path):
    for path in (tmp_path / "fit", "fit", None):
        model = quick(checkpoint=path)
        assert b"pathlib" not in pickle.dumps(model)
        assert vars(reloaded(model)) == vars(model)


def test_only_an_inducing_model_is_saved_without_its_runs():
    for name in ("exact", "local"):
        assert_array_equal(reloaded(fitted(name)).X_train_, cliff()[0])
    with pytest.raises(AttributeError, match="nor saved with an 'inducing' model"):
        _ = reloaded(fitted("inducing")).X_train_
    assert_array_equal(fitted("inducing").X_train_, cliff()[0])


def test_a_newer_format_is_refused(monkeypatch):
    with monkeypatch.context() as future:
        future.setattr(_persistence, "FORMAT_VERSION", 99)
        saved = pickle.dumps(fitted("exact"))
    with pytest.raises(ValueError, match=r"format version 99.*Upgrade skdgp"):
        pickle.loads(saved)


def test_a_parameter_that_is_newer_than_the_saved_model_takes_its_default():
    state, model = fitted("exact").__getstate__(), DeepGPRegressor.__new__(DeepGPRegressor)
    del state["verbose"]
    model.__setstate__(state)
    assert model.get_params() == fitted("exact").get_params()


def test_a_model_from_a_device_that_is_missing_here_loads_on_the_cpu():
    model = reloaded(fitted("exact")).set_params(device="cuda:99")
    assert_identical(answers(reloaded(model)), answers(fitted("exact")))


@pytest.mark.skipif(
    np.lib.NumpyVersion(np.__version__) < "1.26.1", reason="it cannot read the pickles of NumPy 2"
)
@pytest.mark.parametrize("path", FIXTURES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_models_saved_in_every_format_predict_what_they_did(path):
    model = pickle.loads(path.read_bytes())
    with np.load(path.with_suffix(".npz")) as file:
        expected = dict(file)
    X = expected.pop("X")
    if path.stem in CONDITIONINGS:
        assert model.conditioning_ == path.stem
        assert model.alpha_mean_ > 0
    for loaded in (model, reloaded(model)):
        actual = answers(loaded, X)
        for name, values in expected.items():
            found = actual[name]
            if (name, path) == ("covariance", SAVED / "format_1" / "inducing.pkl"):
                found, values = found.diagonal(), values.diagonal()  # the rest was approximate
            if path.stem in CONDITIONINGS:
                assert_allclose(found, values, rtol=1e-6, atol=1e-8, err_msg=name)
            else:  # the variances of very smooth members are as small as a processor's rounding
                assert_allclose(found, values, rtol=1e-3, atol=1e-4, err_msg=name)


def test_the_fixtures_hold_every_format_and_every_kind_of_part():
    def kinds(state):
        if isinstance(state, dict):
            return {state.get("kind")} | kinds(list(state.values()))
        return set().union(*map(kinds, state)) if isinstance(state, list) else set()

    versions = range(1, _persistence.FORMAT_VERSION + 1)
    assert {path.parent.name for path in FIXTURES} == {f"format_{v}" for v in versions}
    states = [pickle.loads(path.read_bytes()).__getstate__() for path in FIXTURES]
    assert kinds(states) >= set(KINDS)


@each_conditioning
@pytest.mark.parametrize("warm_start", [False, True])
@pytest.mark.any_rounding
def test_a_model_of_format_1_describes_itself_clones_and_refits(conditioning, warm_start):
    model = pickle.loads((SAVED / "format_1" / f"{conditioning}.pkl").read_bytes())
    assert "under one hidden layer" in str(model.structure_)
    X, y = cliff(40)
    for again in (clone(model), model):
        assert (
            again.set_params(warm_start=warm_start).fit(X * [10, 1], y).score(X * [10, 1], y) > 0.7
        )
