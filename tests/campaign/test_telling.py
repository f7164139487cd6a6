"""The forms in which runs are told, and what is pending meanwhile."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal
from quick_campaigns import quick
from simulators import bowl

X = np.array([[0.25, 0.5], [0.75, -0.5]])
COLUMNS = {"b": X[:, 1], "a": X[:, 0]}
DICTS = pd.DataFrame(COLUMNS).to_dict("records")
ONE = DICTS[0]


def told(inputs, outputs, **options):
    campaign = quick(goal=None, **options)
    campaign.tell(inputs, outputs)
    return campaign


@pytest.mark.parametrize(
    "inputs",
    [
        DICTS,
        X,
        X.tolist(),
        COLUMNS,
        pd.DataFrame(COLUMNS, index=[7, 3]),
        pd.DataFrame(X),
        pl.DataFrame(COLUMNS),
        pd.DataFrame(COLUMNS).to_records(index=False),
        [row for _, row in pd.DataFrame(COLUMNS).iterrows()],
        (own for own in DICTS),
    ],
    ids=lambda own: type(own).__name__,
)
def test_forms_of_several_runs_inputs(inputs):
    assert_array_equal(told(inputs, [1, 2]).X, X)


@pytest.mark.parametrize(
    "outputs",
    [
        [1, None],
        (True, np.inf),
        np.array([[1], [np.nan]], np.float32),
        np.ma.array([1, 2], mask=[False, True]),
        pd.Series([1, None], ["first", "second"], "Int64"),
        pl.Series([1, None]),
    ],
    ids=lambda own: type(own).__name__,
)
def test_forms_of_several_numbers(outputs):
    assert_array_equal(told(X, outputs).y, np.array([1, np.nan]), strict=True)


@pytest.mark.parametrize("form", [dict, pd.DataFrame, pl.DataFrame, None])
def test_forms_of_named_outputs(form):
    outputs = form({"u": [1, 2], "v": [3, None]}) if form else [{"u": 1, "v": 3}, {"u": 2}]
    assert told(X, outputs).y.equals(pd.DataFrame({"u": [1.0, 2], "v": [3, np.nan]}))


@pytest.mark.parametrize("outputs", [2, np.array(2), {"u": 2}, {"u": 2, "v": 2}, None])
@pytest.mark.parametrize("inputs", [ONE, pd.Series(ONE), X[0], (0.25, 0.5), [ONE], X[:1]])
def test_forms_of_one_run(inputs, outputs):
    campaign = told(inputs, outputs)
    assert_array_equal(campaign.X, X[:1])
    assert_array_equal(campaign.y, 2 if outputs else np.nan)
    assert list(getattr(campaign.y, "columns", [])) == list(
        outputs if type(outputs) is dict else []
    )


def test_fields():
    fields = np.arange(12.0).reshape(2, 2, 3)
    campaign = told(X, fields)
    campaign.tell(ONE, fields[1].tolist())
    campaign.tell(ONE, np.nan)
    assert_array_equal(campaign.y, [*fields, fields[1], np.full((2, 3), np.nan)])


def test_one_input_needs_no_rows():
    assert told([0.5, 2], [1, 2], space={"x": (0, 1)}).X.x.tolist() == [0.5, 2]


@pytest.mark.parametrize("others", [{}, {"n": range(9), "on": [False, True]}])
def test_what_is_asked_or_tabled_can_be_told(others):
    space = {"shape": [(64,), (64, 64), [1], {"k": 1}, None, np.sin, "relu"]} | others
    campaign = quick(space, None)
    for inputs in (asked := campaign.ask(7)):
        campaign.tell(inputs, 1)
    assert "7 run(s), 0 failed, 0 pending" in repr(campaign)
    for inputs in (asked, campaign.X, {name: [own[name] for own in asked] for name in space}):
        assert told(inputs, campaign.y, space=space).X.equals(campaign.X)


@pytest.mark.parametrize(
    ("inputs", "outputs", "message"),
    [
        (DICTS, [1], "inputs of 2 runs, but outputs of 1"),
        (DICTS, 1, "inputs of 2 runs, but outputs of 1"),
        ([ONE, {"a": 1}], [1, 2], "row 1: The run lacks the inputs 'b'"),
        (ONE | {"c": 1}, 1, "'c', which the space lacks"),
        (ONE | {"a": np.nan}, 1, "'a' must be a finite number"),
        ([[1, 2, 3]], [1], "2 values in the order"),
        ({"a": [1, 2], "b": [1]}, [1, 2], "differ in length"),
        (None, 1, "Tell one run as a dict"),
        (ONE, "1.5", "must be a number"),
        (ONE, 1j, "must be a number"),
        (ONE, {"u": [1, 2]}, "'u' is an array"),
        (DICTS, [1, [1, 2]], "earlier run is a number"),
    ],
)
def test_bad_runs_are_refused_all_together(inputs, outputs, message):
    campaign = quick(goal=None)
    with pytest.raises(ValueError, match=message):
        campaign.tell(inputs, outputs)
    assert len(campaign.y) == 0


def test_runs_are_told_in_any_order_and_rounded():
    campaign = quick()
    first, second, third = campaign.ask(3)
    campaign.tell([third, {name: round(x, 4) for name, x in first.items()}], [1, 2])
    assert "2 run(s), 0 failed, 1 pending" in repr(campaign)
    assert campaign.best == (third, 1)
    assert campaign.ask()[0] not in (first, second, third)


def test_a_pickled_campaign_goes_on_alike(tmp_path):
    campaign = quick(journal=tmp_path / "log").run(bowl, 11)
    copy = pickle.loads(pickle.dumps(campaign))
    asked = campaign.ask(2)
    campaign.close()
    assert copy.ask(2) == asked
