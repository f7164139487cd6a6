"""What skdgp fit makes of a file and its flags."""

import io
import re
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
import skops.io
from numpy.testing import assert_allclose, assert_array_equal

from skdgp import DeepGPRegressor, FieldRegressor
from skdgp._cli import fit
from skdgp._cli.models import load_model

X = np.linspace(0, 3, 12)
RUNS = pd.DataFrame({"x": X, "angle": X * 700 % 360, "mesh": [1, 2] * 6, "error": 0.1 + X / 100})
RUNS = RUNS.assign(u_1=np.sin(X), u_2=np.cos(X))


def saved(runs):
    runs.to_csv("runs.csv", index=False)
    return "runs.csv"


@pytest.fixture
def planned(monkeypatch, refusal):
    """The estimator and the arguments of its fit, which is never run."""

    def planned(runs, *flags):
        calls = []

        def stop(model, runs, y, params):
            calls.append((model, runs, y, params))
            raise KeyboardInterrupt

        monkeypatch.setattr(fit, "_fit", stop)
        refusal("fit", saved(runs), *flags, status=130)
        return calls[0]

    return planned


def test_it_says_what_it_made_of_the_file_and_saves_a_plain_estimator(beams):
    assert "21 runs. Inputs: load, code (2 levels). Target: stress." in beams.err
    assert "The column run_id was set aside as an identifier" in beams.err
    assert "a failure, in 3 runs: 18 (row 20), 19 (row 21), 20 (row 22)." in beams.err
    model = skops.io.load(beams.model, trusted=skops.io.get_untrusted_types(file=beams.model))
    assert type(model) is DeepGPRegressor
    assert str(model.structure_) in beams.out
    new = pd.DataFrame({"load": [0.5, 0.5], "code": ["007", "1"]})
    assert_allclose(model.predict(new), np.sin(0.5) + np.array([0, 1]), atol=0.01)


def test_it_prints_scores_and_writes_a_report(skdgp):
    Path("runs.csv").write_text(
        "name,<x>,y\n,m,MPa\n" + "".join(f"r{i},{x},{np.sin(x)}\n" for i, x in enumerate(X))
    )
    result = skdgp("fit", "runs.csv", "--report", "report.html")
    assert re.search(r"Cross-validated scores\n.*RMSE.*\ny .*\b12\b", result.out)
    page = Path("report.html").read_text(encoding="utf-8")
    assert "The column name was set aside as an identifier" in page
    assert "<x>" not in page


def test_the_model_outlives_a_report_that_fails(refusal, monkeypatch):
    monkeypatch.setattr(fit, "assess", Mock(side_effect=RuntimeError("no\nluck")))
    line = refusal("fit", saved(RUNS[["x", "u_1"]]), "--model", "m.skops", "--report", "r.html")
    assert line.endswith("saved as m.skops, but the report failed: RuntimeError: no luck")
    assert sorted(path.name for path in Path().iterdir()) == ["m.skops", "runs.csv"]
    assert load_model("m.skops").predict(pd.DataFrame({"x": [1]})) == pytest.approx(0.84, abs=0.01)


def test_a_pattern_gives_a_field_which_predicts(skdgp):
    runs = RUNS[["x"]].assign(**{f"u[{t}]": np.exp(-X * t / 4) for t in range(1, 5)})
    flags = "--target", "u[*]", "--bounds", "0:1", "--model", "m.skops", "--no-scores"
    assert "A field of 4 outputs" in skdgp("fit", saved(runs), *flags).err
    assert type(load_model("m.skops")) is FieldRegressor
    Path("new.csv").write_text("x\n1\n")
    found = pd.read_csv(io.StringIO(skdgp("predict", "m.skops", "new.csv").out))
    assert_allclose(found[runs.columns[1:]].iloc[0], np.exp(-np.arange(1, 5) / 4), atol=0.01)
    assert list(found)[-4:] == ["u[4]_lower", "u[4]_upper", "failure", "extrapolation"]


def test_outliers_are_named_by_their_rows_in_the_file(skdgp):
    runs = RUNS[["x"]].assign(y=np.where(np.arange(12) == 3, -999, np.sin(X)))
    told = skdgp("fit", saved(runs), "--no-scores").err
    assert "discounted, in 1 run: row 5." in told
    assert "count from 0" not in told


def test_the_flags_reach_the_estimator(planned):
    flags = "--target u_1,u_2 --categorical mesh --period angle=360 --seed 7 --keep-outliers"
    flags += " --bounds u_2=:3 --bounds -1:1 --noise-std u_1=error --noise-variance u_2=0.5"
    model, runs, y, params = planned(RUNS, *flags.split())
    expected = DeepGPRegressor(
        categorical_features=["mesh"],
        periodic_features={"angle": 360},
        target_bounds={"u_1": (-1, 1), "u_2": (None, 3)},
        outliers="keep",
        random_state=7,
    )
    assert model.get_params() == expected.get_params()
    assert list(runs.X) == ["x", "angle", "mesh"]
    assert_array_equal(y, RUNS[["u_1", "u_2"]])
    assert_allclose(params["noise_variance"], np.c_[RUNS.error**2, np.full(12, 0.5)])


def test_the_default_target_is_the_last_column_that_has_no_other_part(planned):
    _, runs, y, params = planned(RUNS, "--ignore", "u_*", "--noise-std", "error")
    assert (list(runs.X), y.name, params["noise_variance"].shape) == (["x", "angle"], "mesh", (12,))


def test_gaps_and_a_period_of_dates_reach_a_field(planned):
    runs = RUNS.assign(day=pd.date_range("2024-01-01", periods=12), x=RUNS.x.mask(X > 2.9))
    model, runs, *_ = planned(runs, "--target", "u_?", "--period", "day=7")
    week = np.timedelta64(7, "D") / np.timedelta64(1, np.datetime_data(runs.X.day.dtype)[0])
    assert model.estimator.periodic_features == {"day": week}
    assert model.estimator.missing_inputs == "model"
    assert runs.notes == ["Empty cells of x are taken as unknown, in 1 run: row 13."]


@pytest.mark.parametrize(
    ("name", "values", "flags", "is_kept", "note"),
    [
        ("Run No.", range(12), [], False, "identifier"),
        ("case_id", np.arange(12) * 7 % 12 + 100, [], False, "identifier"),
        ("", range(12), [], False, "identifier"),
        ("folder", [f"out/{i}" for i in range(12)], [], False, "identifier"),
        ("remark", [None] * 12, [], False, "empty"),
        ("cells", range(12), [], True, "counts up"),
        ("reynolds_number", range(100, 1300, 100), [], True, None),
        ("index", 1 + X / 10, [], True, None),
        ("case", [1, 2, 3] * 4, [], True, None),
        ("pipe_id", range(12), ["--inputs", "pipe_id,x"], True, None),
    ],
)
def test_only_identifiers_are_set_aside(planned, name, values, flags, is_kept, note):
    runs = planned(pd.DataFrame({name: values, "x": X, "y": np.sin(X)}), *flags)[1]
    assert list(runs.X) == [name] * is_kept + ["x"]
    assert [note in own for own in runs.notes] == [True] * bool(note)


@pytest.mark.parametrize(
    ("change", "flags", "message"),
    [
        ({}, "--target stress", "--target 'stress' matches no column. They are x, angle"),
        ({}, "--target u_1 u_2", "Join names with commas"),
        ({}, "--target u_1 --ignore u_1", "u_1 is a target"),
        ({}, "--ignore x,angle,mesh,error,u_1", "no column is left as an input"),
        ({}, "--ignore *", "no column is left for the target"),
        ({}, "--bounds 1:0", "LOW below HIGH"),
        ({}, "--bounds x=0:1", "--bounds 'x' matches no target"),
        ({}, "--bounds 0:", "row 13, column u_2: the value lies outside --bounds, by 0.99"),
        ({}, "--period angle", "such as angle=360"),
        ({}, "--period mesh=2 --categorical mesh", "'mesh' is categorical.* from --period"),
        ({}, "--seed -1", "whole number"),
        ({}, "--noise-std -1", "not negative"),
        ({}, "--noise-std 1 --noise-variance 1", "given twice"),
        ({}, "--target u_1,u_2 --noise-std error", "--noise-std u_1=error"),
        ({}, "--target u_* --noise-std 1", "a field takes no known noise"),
        ({}, "--no-scores --report r.html", "not allowed with"),
        ({"error": -X}, "--noise-std error", "row 3, column error: the noise"),
        ({"status": "done"}, "", "runs.csv: row 2, column status: .*give --target"),
        ({"u_2": np.nan}, "", "u_2 has no value in any run"),
        ({"x": [*"abcdefghijkl"]}, "--inputs x,mesh", "'x' has .* Name it in --ignore.$"),
        ({"x": np.inf}, "", "row 2, column x: an input must be finite"),
        ({"x": ["304", "316L"] * 6}, "", "row 3, column x: .*name it in --categorical"),
        ({"x": "01/02/2024"}, "", "row 2, column x: .* --date-order"),
    ],
)
def test_a_mistake_is_named(refusal, change, flags, message):
    assert re.search(message, refusal("fit", saved(RUNS.assign(**change)), *flags.split()))


def test_the_target_shows_which_row_is_the_header(refusal):
    Path("runs.csv").write_text("Beam stress\nload stress\nfurlong stone\n1 2\n3 4\n")
    assert "row 3, column load: expected" in refusal("fit", "runs.csv", "--target", "stress")
