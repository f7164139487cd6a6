"""skdgp predict and skdgp export, and the models that they open."""

import csv
import io
import os
import pickle
import re
import tracemalloc
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import skops.io
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge
from small_models import EVERY_KIND, plain, saved, smooth

from skdgp import DeepGPRegressor
from skdgp._cli import export, predict
from skdgp._cli.models import load_model
from skdgp.datasets import _runs_file
from skdgp.export import to_onnx

OUTPUTS = ["stress", "stress_std", "stress_lower", "stress_upper", "stress_failure"]


@pytest.fixture
def predicted(skdgp, beams):
    def predicted(text, *flags, model=beams.model):
        Path("new.csv").write_text(text, encoding="utf-8")
        return skdgp("predict", model, "new.csv", *flags)

    return predicted


def cells(result):
    return list(csv.reader(io.StringIO(result.out)))


def frame(result):
    return pd.read_csv(io.StringIO(result.out))


def test_it_writes_the_inputs_and_then_what_the_model_predicts(predicted, beams):
    result = predicted("note,code,Load\na,007,0.5\nb,1,-0.5\nc,1,40\n", "--coverage", "0.5")
    found, model = frame(result), load_model(beams.model)
    assert list(found) == ["note", "code", "Load", *OUTPUTS, "extrapolation"]
    X = pd.DataFrame({"load": [0.5, -0.5, 40], "code": ["007", "1", "1"]})
    moments, interval = model.predict(X, return_std=True), model.predict_interval(X, 0.5)
    assert_allclose(found[OUTPUTS].T, [*moments, *interval, model.predict_failure(X)])
    assert list(found.extrapolation) == [False, False, True]
    assert "flags 1 of them" in result.err


def test_another_dialect_gives_the_same_file(predicted):
    clean = predicted("load,code,mass\n0.5,007,-1.5\n-1.0e-01,1,2\n")
    other = predicted("Beams\nload;code;mass\nkN;;kg\n0,5;007;-1,5\n\n-1,0D-01;1;2\n")
    assert other.out == clean.out


def test_a_level_is_matched_however_its_number_is_written(predicted):
    result = predicted("load,code\n0,007\n0,7\n0,1\n0,1.0\n0,9\n")
    assert_allclose(frame(result).stress[:4], [0, 0, 1, 1], atol=0.01)
    assert [row[1] for row in cells(result)[1:]] == ["007", "7", "1", "1.0", "9"]
    assert result.err.startswith("Warning: Column 'code' has '9', which fit did not see")


def test_formulas_stay_text_and_negative_numbers_stay_numbers(predicted):
    notes = ["=1+1", "+A1", "-A1", "@SUM(A1)", '"\t=1"', "-1+2", "-1.5e-3", "+2", "a=b"]
    found = cells(predicted("load,code,=note\n" + "".join(f"-0.5,1,{own}\n" for own in notes)))
    expected = "'=note '=1+1 '+A1 '-A1 '@SUM(A1) '=1 '-1+2 -1.5e-3 +2 a=b"
    assert [row[2] for row in found] == expected.split()
    assert {row[0] for row in found[1:]} == {"-0.5"}
    assert [predict.as_text(cell) for cell in ("\tx", "\rx")] == ["'\tx", "'\rx"]


def test_a_column_of_the_file_gives_way_to_a_prediction(predicted):
    result = predicted("load,code,stress,stress_given,extrapolation\n0,1,5,6,7\n")
    found = frame(result)
    assert list(found)[2:6] == [
        "stress_given_given",
        "stress_given",
        "extrapolation_given",
        "stress",
    ]
    assert list(found.iloc[0, 2:6]) == pytest.approx([5, 6, 7, 1], abs=0.01)
    assert "stress as stress_given_given" in result.err


@pytest.mark.parametrize("name", ["p.csv", "p.tsv", "p.csv.gz"])
def test_a_late_row_settles_how_all_blocks_are_read(predicted, monkeypatch, name):
    monkeypatch.setattr(_runs_file, "BLOCK_CELLS", 20)
    predicted("load;code\n" + "1,125;1\n" * 7 + "0,5;007\n", "--out", name)
    found = pd.read_csv(name, sep="\t" if "tsv" in name else ",")
    assert_allclose(found.stress, [1 + np.sin(1.125)] * 7 + [np.sin(0.5)], atol=0.01)


def test_its_memory_does_not_grow_with_the_file(skdgp, beams, monkeypatch):
    monkeypatch.setattr(_runs_file, "BLOCK_CELLS", 2000)
    monkeypatch.setattr(predict, "load_model", Mock(return_value=load_model(beams.model)))
    monkeypatch.setattr(predict, "_predictions", lambda model, X, _: np.ones((len(X), 5)))
    monkeypatch.setattr(predict, "extrapolation", lambda model, X: np.ones(len(X)))

    def peak(count):
        Path("new.csv").write_text("load,code\n" + "".join(f"0.{i},1\n" for i in range(count)))
        tracemalloc.start()
        try:
            skdgp("predict", beams.model, "new.csv", "--out", "p.csv")
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(1000) * 1.5 > peak(5000)
    assert len(pd.read_csv("p.csv")) == 5000


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lode,code\n1,1\n", "new.csv: its header lacks the columns load. Is lode meant"),
        ("load,code\n", "no runs"),
        ("load,code\n1,1\nheavy,1\n", "row 3, column load: expected a number"),
        ("load,code\n1,1\n,1\n", "row 3, column load: it has no value"),
        ("load,code\n" + "1,1\n" * 150 + "1e999,1\n", "row 152, column load: .* finite"),
        ("load;code\n1,234;1\n", "--decimal"),
    ],
    ids=range(6),
)
def test_a_bad_file_is_named_and_leaves_the_old_predictions(refusal, beams, text, message):
    Path("new.csv").write_text(text)
    Path("p.csv").write_text("old")
    assert re.search(message, refusal("predict", beams.model, "new.csv", "--out", "p.csv"))
    assert Path("p.csv").read_text() == "old"
    assert sorted(os.listdir()) == ["new.csv", "p.csv"]


def test_a_model_from_python_takes_its_dates_gaps_and_levels(predicted):
    X, y = smooth(noise=0.1)
    days = pd.date_range("2024-01-01", periods=30)
    X = pd.DataFrame({"a": X[:, 0], "day": days, "wet": X[:, 1] > 0.5})
    model = plain(n_layers=1, missing_inputs="model").fit(X, pd.DataFrame({"u": y, "u_std": -y}))
    skops.io.dump(model, "m.skops")
    found = frame(predicted("wet,day,a\nTRUE,13/01/2024,\nfalse,02/01/2024,0.5\n", model="m.skops"))
    new = pd.DataFrame({"a": [np.nan, 0.5], "day": days[[12, 1]], "wet": [True, False]})
    assert_allclose(found[["u", "u_std"]], model.predict(new))
    assert_allclose(found["u_std_"], model.predict(new, return_std=True)[1][:, 0])
    assert list(found.day) == ["2024-01-13", "2024-01-02"]


def test_a_model_without_names_takes_x0_and_x1(predicted):
    skops.io.dump(model := plain(n_layers=1).fit(*smooth()), "m.skops")
    found = frame(predicted("x1,x0\n0.2,0.7\n", model="m.skops"))
    assert_allclose(found.y, model.predict([[0.7, 0.2]]))


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (lambda: skops.io.dumps(DeepGPRegressor(optimizer=os.getcwd)), "not trusted: .*getcwd"),
        (lambda: skops.io.dumps(DeepGPRegressor(optimizer=to_onnx)), "not trusted: .*to_onnx"),
        (lambda: skops.io.dumps(Ridge()), "holds a Ridge"),
        (lambda: skops.io.dumps(DeepGPRegressor()), "has not been fitted"),
        (lambda: skops.io.dumps(DeepGPRegressor())[:-30], "damaged"),
        (lambda: pickle.dumps(DeepGPRegressor()), "not a .skops model"),
    ],
)
def test_only_a_fitted_model_of_trusted_types_is_opened(refusal, beams, contents, message):
    Path("m.skops").write_bytes(contents())
    assert re.search(message, refusal("predict", "m.skops", beams.runs))


def test_the_exported_file_predicts(skdgp):
    skops.io.dump(model := plain(n_layers=1).fit(*smooth()), "m.skops")
    skdgp("export", "m.skops", "m.onnx")
    X = np.array([[0.7, 0.2]])
    (mean,) = onnxruntime.InferenceSession("m.onnx").run(["mean"], {"X": X})
    assert_allclose(mean, model.predict(X), atol=1e-5)


def test_an_export_says_how_to_give_a_category(skdgp, beams, monkeypatch):
    monkeypatch.setattr(export, "to_onnx", Mock())
    assert "load, code. A category is given as" in skdgp("export", beams.model, "m.onnx").err


def test_a_model_that_onnx_cannot_hold_is_distilled_on_request(skdgp, refusal, monkeypatch):
    skops.io.dump(plain("local").fit(*smooth()), "m.skops")
    line = refusal("export", "m.skops", "m.onnx")
    assert re.search(r"covariance\. A small network .* in its place: add --distill\.$", line)
    network, X = saved(next(name for name in EVERY_KIND if "distilled" in name))
    monkeypatch.setattr(export, "distill", distill := Mock(return_value=network))
    skdgp("export", "m.skops", "m.onnx", "--distill", "--seed", "3")
    assert distill.call_args.kwargs["random_state"] == 3
    (mean,) = onnxruntime.InferenceSession("m.onnx").run(["mean"], {"X": X})
    assert_allclose(mean, network.predict(X), atol=1e-5)
