"""The ONNX file is the fitted model, wherever it runs, or else it is not written."""

import json
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import linalg, special
from sklearn.exceptions import NotFittedError
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler, PowerTransformer, StandardScaler
from small_models import EVERY_KIND, QUERIES, cliff, deep, plain, quick, saved, smooth

from skdgp import DeepGPRegressor, FieldRegressor
from skdgp._engine.solvers import neighbors
from skdgp.export import _onnx_graph, _onnx_trace, distill, to_onnx

LOCAL = [name for name in EVERY_KIND if name.endswith("/local.pkl")]
LATEST = list({Path(name).stem: name for name in EVERY_KIND if name not in LOCAL}.values())
WITHOUT_SKDGP = """
import json, sys
sys.modules.update(dict.fromkeys(["skdgp", "torch", "sklearn", "scipy", "onnx"]))  # so none imports
import numpy, onnxruntime
runs = (onnxruntime.InferenceSession(file).run(None, {"X": numpy.array(rows)})
        for file, rows in json.load(sys.stdin))
print(json.dumps([[own.ravel().tolist() for own in run] for run in runs]))
"""


def opened(file):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    return onnxruntime.InferenceSession(file, options)


def run(session, X):
    return session.run(["mean", "std"], {"X": np.asarray(X, np.float64)})


def assert_promised(found, model, X, **options):
    mean, std = model.predict(X, return_std=True, **options)
    assert [(own.shape, own.dtype) for own in found] == [(mean.shape, mean.dtype)] * 2
    assert_allclose(found[0], mean, rtol=0, atol=1e-6 * mean.std())
    assert_allclose(found[1], std, rtol=0.03)


def metadata(session):
    return {
        key: json.loads(own) for key, own in session.get_modelmeta().custom_metadata_map.items()
    }


@pytest.fixture
def exported(tmp_path):
    def session(model, **options):
        to_onnx(model, tmp_path / "model.onnx", **options)
        return opened(tmp_path / "model.onnx")

    return session


@pytest.fixture(scope="module")
def file_of(tmp_path_factory):
    @cache
    def file(name):
        to_onnx(saved(name)[0], path := str(tmp_path_factory.mktemp("onnx") / "model.onnx"))
        return path

    return file


@pytest.mark.parametrize("name", [*LATEST, "format_1/exact.pkl", "format_2/inducing.pkl"])
def test_it_predicts_what_the_model_does(file_of, name):
    model, X = saved(name)
    onnx.checker.check_model(file_of(name), full_check=True)
    assert_promised(run(opened(file_of(name)), X), model, X)


@pytest.mark.parametrize("name", LATEST)
def test_the_noise_can_be_left_out(exported, name):
    model, X = saved(name)
    session = exported(model, include_noise=False)
    assert_promised(run(session, X), model, X, include_noise=False)
    assert metadata(session)["include_noise"] is False


def assert_runs_elsewhere(command, file_of, names):
    jobs = json.dumps([[file_of(name), saved(name)[1].tolist()] for name in names])
    done = subprocess.run(command, input=jobs, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-2000:]
    for name, found in zip(names, json.loads(done.stdout), strict=True):
        model, X = saved(name)
        assert_promised(np.reshape(found, (2, *model.predict(X).shape)), model, X)


def test_it_runs_in_a_process_that_cannot_import_skdgp(file_of):
    assert_runs_elsewhere([sys.executable, "-I", "-c", WITHOUT_SKDGP], file_of, LATEST)


def test_it_runs_in_javascript(file_of):
    if not (node := shutil.which("node")):
        pytest.skip("Node is not installed.")
    if subprocess.run(
        [node, "-e", "require.resolve('onnxruntime-web')"], capture_output=True
    ).returncode:
        pytest.skip("onnxruntime-web is not on NODE_PATH. `make test-node` installs it.")
    assert_runs_elsewhere([node, Path(__file__).with_name("run_onnx.cjs")], file_of, LATEST)


@pytest.mark.parametrize("name", ["format_3/gate.pkl", "format_3/field.pickle"])
def test_any_number_of_rows_will_do(file_of, name):
    X, session = saved(name)[1], opened(file_of(name))
    assert [own.name for own in session.get_inputs()] == ["X"]
    assert [own.name for own in session.get_outputs()] == ["mean", "std"]
    whole = np.array(run(session, X))
    for n in (0, 1, 2, 2 * _onnx_graph.BLOCK_ROWS[1] + 1):
        rows = np.arange(n) % len(X)
        found = run(session, X[rows])
        assert np.shape(found) == whole[:, rows].shape
        assert_allclose(found, whole[:, rows], rtol=1e-3, atol=1e-8)


def test_the_smoothest_member_keeps_its_digits(exported):
    """Its variance is 1e-13 of the prior's, after a sum of many terms that are smaller yet."""
    X, Q = np.split(np.random.default_rng(0).random((1900, 2)), [1200])
    kernel = kernels.ConstantKernel(100.0) * kernels.RBF([1.2, 4.0])
    model = DeepGPRegressor(kernel, n_layers=1, optimizer=None, noise_level=0, alpha=0)
    model.fit(X, np.sin(3 * X[:, 0]) * X[:, 1])
    assert model.predict(Q, return_std=True)[1].max() < 1e-5
    assert_promised(run(exported(model), Q), model, Q)


def test_scikit_learns_kernels_and_scalers_are_part_of_it(exported):
    periodic = kernels.ExpSineSquared(3.0, 4.0) * kernels.RationalQuadratic(0.3)
    kernel = kernels.RBF([0.3, 1]) * kernels.DotProduct() ** 2 + periodic + kernels.Matern(0.5)
    X, y = cliff()
    steps = StandardScaler(), MinMaxScaler(clip=True), deep(kernel=kernel, optimizer=None)
    model, Q = make_pipeline(*steps).fit(100 + 7 * X, y), 98 + 12 * QUERIES
    assert_promised(run(session := exported(model), Q), model, Q)
    ranges = 100 + 7 * np.column_stack([X.min(0), X.max(0)])
    assert_allclose(metadata(session)["input_ranges"], ranges)


@pytest.mark.parametrize("conditioning", ["exact", "inducing"])
@pytest.mark.parametrize(
    "params",
    [{"layer_type": "warping"}, {"hidden_width": 2, "heteroscedastic": True, "nu": 0.5}],
    ids=["warping", "wide"],
)
def test_other_hidden_layers_with_a_category(exported, conditioning, params):
    (X, y), Q = cliff(), np.column_stack([QUERIES, np.arange(9) % 3])
    X = np.column_stack([X, np.arange(30) % 3])
    model = deep(conditioning, structure="plain", categorical_features=[2], **params)
    assert_promised(run(exported(model.fit(X, y + X[:, 2])), Q), model, Q)


def test_a_gate_of_many_runs_votes_without_its_tree(exported, monkeypatch):
    monkeypatch.setattr(neighbors, "EXHAUSTIVE_ROWS", 0)
    model, X = saved.__wrapped__("format_2/experts.pkl")
    assert_promised(run(exported(model), X), model, X)


def test_a_field_with_a_category_and_a_missing_block(exported):
    X = np.column_stack([smooth(40)[0], np.arange(40) % 2])
    Y = np.sin(4 * np.linspace(0, 1, 70) * X[:, :1] + X[:, 1:2]) + X[:, 2:]
    Y[X[:, 0] > 0.7, 40:] = np.nan
    model = FieldRegressor(plain(n_layers=1, categorical_features=[2]), n_components=2).fit(X, Y)
    assert model._field.imputation is not None
    assert_promised(run(exported(model), X[::-1] ** 2), model, X[::-1] ** 2)


def test_an_output_that_no_run_has_stays_nan(exported):
    X = smooth(20)[0]
    Y = np.sin(3 * np.linspace(0, 1, 6) * X[:, :1] + X[:, 1:])
    Y[:, 4] = np.nan
    with pytest.warns(UserWarning, match="No run has a value"):
        model = FieldRegressor(plain(n_layers=1), n_components=2).fit(X, Y)
    mean = run(exported(model), QUERIES)[0]
    assert np.isnan(mean[:, 4]).all()
    assert_allclose(mean, model.predict(QUERIES), atol=1e-6)


@pytest.mark.parametrize("size", [1e-200, 0, 1e200])
def test_the_check_holds_for_y_of_any_size(exported, size):
    X, y = smooth(12)
    model = plain(n_layers=1).fit(X, size * y)
    assert_allclose(run(exported(model), QUERIES)[0], model.predict(QUERIES), atol=1e-6 * size)


@cache
def table_model():
    X, y = smooth(noise=0.1)
    days = np.datetime64("2020-01-01", "s") + np.arange(30) * 86_400
    frame = pd.DataFrame(
        {"Δp": X[:, 0], "mesh": np.where(X[:, 1] > 0.5, "fine", "coarse"), "t": days}
    )
    numbers = np.column_stack([X[:, 0], X[:, 1] > 0.5, days.astype(float)])
    return plain(n_layers=1).fit(frame, pd.DataFrame({"u": y, "v": -y})), frame, numbers


def test_the_file_says_what_its_columns_are(exported):
    model, frame, X = table_model()
    session = exported(model)
    assert metadata(session) == {
        "input_names": ["Δp", "mesh", "t"],
        "input_levels": [None, ["coarse", "fine"], None],
        "input_ranges": [[X[:, 0].min(), X[:, 0].max()], None, [X[0, 2], X[-1, 2]]],
        "input_time_units": [None, None, "datetime64[s]"],
        "output_names": ["u", "v"],
        "include_noise": True,
    }
    assert_promised(run(session, X), model, frame)


@pytest.mark.filterwarnings("ignore:The distilled model falls")
@pytest.mark.parametrize("name", ["local.pkl", "campaign.pkl", "field.pickle"])
def test_a_distilled_model_is_exported_with_its_teachers_columns(exported, name):
    teacher, X = saved(f"format_2/{name}")
    model = distill(teacher, random_state=0)
    for noise in (True, False):
        session = exported(model, include_noise=noise)
        assert_promised(run(session, X), model, X, include_noise=noise)
    levels = [None, [0, 1], None] if name == "campaign.pkl" else [None, None]
    assert metadata(session)["input_levels"] == levels
    assert_allclose(metadata(session)["input_ranges"][0], [0, 10], atol=1)


def test_levels_behind_a_scaler_are_positions_too(exported):
    X, y = smooth(noise=0.1)
    X[:, 1] = np.where(X[:, 1] > 0.5, 0.3, 20.0)
    model = make_pipeline(StandardScaler(), plain(n_layers=1, categorical_features=[1])).fit(X, y)
    session = exported(model)
    assert metadata(session)["input_levels"] == [None, [0.3, 20.0]]
    assert_promised(run(session, np.column_stack([X[:, 0], X[:, 1] > 1])), model, X)


def test_a_bad_row_stops_the_run_with_the_reason(exported):
    model, _, X = table_model()
    session = exported(model)
    for j, value in [(0, np.nan), (2, -np.inf), (1, -1), (1, 0.5), (1, 2)]:
        rows = X.copy()
        rows[7, j] = value
        with pytest.raises(Exception, match="mesh of X .* 0 to 1" if j == 1 else "must be finite"):
            run(session, rows)


class Mine(kernels.RBF):
    pass


def too_smooth():
    """For a kink. Its weights are so large that ``predict`` itself has fewer than six digits."""
    X = np.linspace(0, 1, 100)[:, None]
    model = DeepGPRegressor(kernels.RBF(1.0), n_layers=1, optimizer=None, noise_level=0, alpha=0)
    return model.fit(X, abs(X[:, 0] - 0.5))


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        *((lambda name=name: saved(name)[0], "nearest neighbours") for name in LOCAL),
        (lambda: FieldRegressor(plain("local"), n_components=1).fit(*[smooth()[0]] * 2), "'local'"),
        (lambda: quick(kernel=Mine(), n_layers=1, optimizer=None).fit(*smooth()), "kernel Mine"),
        (lambda: make_pipeline(PowerTransformer(), plain(n_layers=1)).fit(*smooth()), "step Power"),
        (lambda: GaussianProcessRegressor(optimizer=None).fit(*smooth()), "GaussianProcess"),
        (too_smooth, "its mean is off by"),
    ],
)
def test_a_refusal_gives_the_reason_and_the_way_and_leaves_the_files(tmp_path, model, reason):
    model = model()
    (tmp_path / "earlier.onnx").write_bytes(b"earlier")
    for name in ("earlier.onnx", "new.onnx"):
        with pytest.raises(ValueError, match=f"{reason}.*distill"):
            to_onnx(model, tmp_path / name)
    assert [own.read_bytes() for own in tmp_path.iterdir()] == [b"earlier"]


@pytest.mark.parametrize(
    ("table", "key", "value", "reason"),
    [
        (_onnx_trace.ELEMENTWISE, "sqrt", "Abs", "is off by"),
        (_onnx_trace.ELEMENTWISE, "exp", "NoSuchOperator", "could not run it"),
        (_onnx_trace.STAND_INS, "linalg_solve_triangular", lambda L, B, upper: 0 * B, "std is off"),
        (_onnx_trace.STAND_INS, "exp", torch.lgamma, "operator lgamma"),
        (vars(_onnx_graph), "MOST_BYTES", 1000, "stops at 2 GiB"),
    ],
    ids=["wrong", "broken", "std", "unknown", "large"],
)
def test_a_faulty_graph_is_never_written(tmp_path, monkeypatch, table, key, value, reason):
    monkeypatch.setitem(table, key, value)
    with pytest.raises(ValueError, match=f"(?s){reason}.*distill"):
        to_onnx(saved("format_2/exact.pkl")[0], tmp_path / "model.onnx")
    assert not list(tmp_path.iterdir())


def test_bad_calls_get_clear_errors(tmp_path):
    model, path = saved("format_2/inducing.pkl")[0], tmp_path / "model.onnx"
    with pytest.raises(NotFittedError):
        to_onnx(DeepGPRegressor(), path)
    with pytest.raises(ValueError, match="include_noise"):
        to_onnx(model, path, include_noise="no")
    with pytest.raises(TypeError, match="path must be"):
        to_onnx(model, None)
    with pytest.raises(IsADirectoryError):
        to_onnx(model, tmp_path)
    with pytest.raises(FileNotFoundError, match="does not exist"):
        to_onnx(model, tmp_path / "nowhere" / "model.onnx")


@pytest.mark.parametrize("missing", ["onnx", "onnxruntime"])
def test_without_the_extra_the_error_says_what_to_install(tmp_path, monkeypatch, missing):
    monkeypatch.setitem(sys.modules, missing, None)
    with pytest.raises(ImportError, match=r"pip install onnx onnxruntime.*skdgp\[onnx\]"):
        to_onnx(saved("format_2/inducing.pkl")[0], tmp_path / "model.onnx")


def translated(function, X):
    graph = _onnx_graph.graph_of(lambda rows: [function(rows)] * 2, X[0], {})
    return run(opened(graph.SerializeToString()), X)[0]


@pytest.mark.parametrize(
    ("function", "truth", "low", "high"),
    [
        (torch.erfc, special.erfc, -20, 20),
        (torch.expm1, np.expm1, -700, 700),
        (torch.log1p, np.log1p, -0.999, 1e100),
        (torch.sigmoid, special.expit, -700, 700),
        (lambda x: x * (1 + 1e-9) + 1e-60, lambda x: x * (1 + 1e-9) + 1e-60, -1e-3, 1),
    ],
    ids=["erfc", "expm1", "log1p", "sigmoid", "constants"],
)
def test_functions_keep_their_relative_digits(function, truth, low, high):
    sizes = np.geomspace(1e-100, 1, 200), np.linspace(0, 1, 200)
    X = np.outer(np.concatenate(sizes), [low, high])
    assert_allclose(translated(function, X), truth(X), rtol=1e-11)


def test_a_triangular_solve_is_as_stable_as_substitution():
    x = np.concatenate([np.linspace(0, 1, 150), np.linspace(0.01, 0.99, 50)])[:, None]
    K = kernels.RBF(0.5)(x)
    L, B = linalg.cholesky(K[:150, :150] + 1e-13 * np.eye(150), lower=True), K[150:, :150]
    V = translated(lambda b: torch.linalg.solve_triangular(torch.tensor(L), b.T, upper=False).T, B)
    assert_allclose(V @ L.T, B, rtol=0, atol=1e-14)
    assert (
        abs(B @ linalg.solve_triangular(L, np.eye(150), lower=True).T @ L.T - B).max() > 1e-12
    )  # which a plain inverse is not
