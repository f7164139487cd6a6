"""An instant or a duration means the same in any unit and any container."""

import datetime as dt
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.gaussian_process.kernels import RBF
from small_models import quick

from skdgp._estimator.times import counted

HOURS = np.arange(0, 48, 2)
DURATIONS = HOURS.astype("m8[h]")[:, None]
DATES = np.datetime64("2024-03-01T00") + DURATIONS
y = np.sin(2 * np.pi * HOURS / 24)
each_kind = pytest.mark.parametrize("X", [DATES, DURATIONS], ids=["dates", "durations"])


def held(length_scale=4.0):
    return quick(kernel=RBF(length_scale), optimizer=None, n_layers=1, alpha=1e-4)


def in_unit(X, unit):
    return X.astype(f"{X.dtype.kind}8[{unit}]")


@each_kind
@pytest.mark.parametrize(
    "form",
    [
        lambda X: in_unit(X, "ns"),
        lambda X: in_unit(X, "15m"),
        lambda X: X.tolist(),
        lambda X: X.astype(object),
        lambda X: [list(row) for row in X],
        lambda X: pd.DataFrame(in_unit(X, "ms")),
        lambda X: pd.DataFrame(in_unit(X, "s")).astype(object),
    ],
    ids=["ns", "15m", "list", "objects", "scalars", "frame", "frame of objects"],
)
def test_queries_count_in_the_unit_of_the_fit(X, form):
    expected = held().fit(HOURS[:, None], y).predict(HOURS[:, None] + 0.25, return_std=True)
    model = pickle.loads(pickle.dumps(held().fit(X, y)))
    later = form(X + np.timedelta64(15, "m"))
    assert_allclose(model.predict(later, return_std=True), expected, atol=1e-7)


@each_kind
def test_a_coarser_unit_and_plain_counts_give_the_same(X):
    model = quick().fit(in_unit(X, "ns"), y)
    assert_allclose(model.predict(X), y, atol=0.02)
    assert_array_equal(model.predict(X), model.predict(in_unit(X, "ns").astype(float)))
    assert_array_equal(model.predict(X), model.predict(model.X_train_))


def test_a_frame_mixes_numbers_durations_and_dates_of_any_zone():
    when = pd.DatetimeIndex(in_unit(DATES[:, 0], "s"), tz="UTC")
    frame = pd.DataFrame({"when": when, "load": np.cos(HOURS), "age": DURATIONS[::-1, 0]})
    model = quick().fit(frame, y)
    zone = dt.timezone(dt.timedelta(hours=9))
    other = frame.assign(when=when.tz_convert(zone).as_unit("ns"), age=frame.age.astype("m8[us]"))
    assert_array_equal(model.predict(other), model.predict(frame))
    assert model.score(other, y) > 0.99
    with pytest.raises(ValueError, match="feature names"):
        model.predict(frame.rename(columns={"load": "other"}))


@pytest.mark.parametrize(
    ("time", "unit", "count"),
    [
        (np.datetime64("1970-02-15"), "M8[M]", 1.5),
        (np.datetime64("1969-12-16T12"), "M8[M]", -0.5),
        (np.datetime64("1971-07"), "M8[Y]", 1.5),
        (np.datetime64("1970-03"), "M8[h]", 59 * 24),
        (np.datetime64("2370-01-01"), "M8[ns]", 146_097 * 86_400e9),
        (np.timedelta64(-36, "h"), "m8[D]", -1.5),
    ],
    ids=str,
)
def test_counts_follow_the_calendar_and_do_not_overflow(time, unit, count):
    assert counted(np.array([[time]]), {0: unit})[0].item() == pytest.approx(count, rel=1e-14)


def test_later_chunks_of_a_stream_count_in_the_unit_of_the_first():
    one, other = (
        quick("inducing").partial_fit(DATES, y).partial_fit(X, y).predict(DATES)
        for X in (DATES, in_unit(DATES, "s"))
    )
    assert_array_equal(one, other)


def test_a_model_saved_without_its_time_units_finds_them_in_its_runs():
    model = held().fit(DATES, y)
    del model._time_units
    loaded = pickle.loads(pickle.dumps(model))
    assert_allclose(loaded.predict(in_unit(DATES, "s")), y, atol=0.01)


@each_kind
def test_a_missing_time_is_refused(X):
    gappy = X.copy()
    gappy[3] = "NaT"
    with pytest.raises(ValueError, match="NaT, a missing time, in column 0"):
        held().fit(gappy, y)
    with pytest.raises(ValueError, match="NaT"):
        held().fit(X, y).predict(pd.DataFrame(gappy))
    with pytest.raises(ValueError, match="mixes times with missing values"):
        held().fit(gappy.tolist(), y)
    with pytest.raises(ValueError, match="NaN or infinity in 1 of 24 rows"):
        held().fit(X, gappy)


def test_times_in_place_of_something_else_are_noticed():
    with pytest.raises(ValueError, match="Dates and durations"):
        held().fit(DATES, y).predict(DURATIONS)
    with pytest.warns(UserWarning, match="held plain numbers in fit"):
        held().fit(HOURS[:, None], y).predict(DURATIONS)
