"""From the user's ``prior`` and ``known``, and the model's runs, to rows of inputs."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from question_runs import metal_runs, metals, plain, runs
from scipy import stats
from sklearn.compose import make_column_transformer
from sklearn.decomposition import PCA
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler
from small_models import quick

from skdgp import FieldRegressor
from skdgp._questions.priors import Prior

X = runs(16, 2, np.array([1.0, 10.0]), np.array([3.0, 50.0]))
Y, ENDS = X[:, 0] + np.log(X[:, 1]), [[1, 10], [3, 50]]
CORNERS = np.array([[0.0, 0.0], [1.0, 1.0]])


@pytest.mark.parametrize(
    "model",
    [
        quick("exact"),
        quick("inducing"),
        GaussianProcessRegressor(optimizer=None),
        FieldRegressor(plain()),
        make_pipeline(StandardScaler(), quick("inducing")),
        make_pipeline(StandardScaler(), "passthrough", PCA(), FieldRegressor(plain())),
        make_pipeline(FunctionTransformer(np.log, np.exp), StandardScaler(), plain()),
        GridSearchCV(make_pipeline(StandardScaler(), plain()), {}, cv=2),
    ],
)
def test_the_default_is_the_range_of_the_runs_even_after_saving(model):
    loaded = pickle.loads(pickle.dumps(model.fit(X, Y)))
    assert_allclose(Prior.of(loaded, None).values(CORNERS), ENDS)


def test_the_range_of_a_stream_is_that_of_all_its_chunks():
    model = quick("inducing").partial_fit(X[1:], Y[1:]).partial_fit(X[:1], Y[:1])
    assert_allclose(Prior.of(model, None).values(CORNERS), ENDS)


def test_a_model_of_the_first_format_has_a_range_if_it_kept_its_runs():
    folder = Path(__file__).parents[1] / "saved_models" / "format_1"
    exact, inducing = (
        pickle.loads((folder / f"{n}.pkl").read_bytes()) for n in ("exact", "inducing")
    )
    assert_allclose(Prior.of(exact, None).values(CORNERS)[0], exact.X_train_.min(0))
    with pytest.raises(ValueError, match=r"has not kept the range of its runs.* 'x1'"):
        Prior.of(inducing, {0: (0, 1)})


@pytest.mark.parametrize("step", [FunctionTransformer(np.log), PCA(1)])
def test_a_pipeline_that_cannot_be_undone_needs_a_prior(step):
    model = make_pipeline(step, plain()).fit(X, Y)
    with pytest.raises(ValueError, match=r"cannot be undone.* Give one for 'x0', 'x1'"):
        Prior.of(model, None)
    assert_allclose(Prior.of(model, {0: (1, 3), "x1": (10, 50)}).values(CORNERS), ENDS)


def test_levels_behind_an_encoder_come_from_the_prior():
    encoder = make_column_transformer((OneHotEncoder(), ["metal"]), remainder="passthrough")
    model = make_pipeline(encoder, plain()).fit(*metal_runs())
    prior = Prior.of(model, {"metal": ["tin", "brass"], "load": (0, 1)}, {"speed": 0.5})
    rows = prior.space.table.rows(prior.numbers(prior.values(CORNERS), prior.settings(1)[0]))
    assert rows.metal.tolist() == ["tin", "brass"]
    assert_allclose(model.predict(rows), [0.5, 1.5], atol=0.1)


def test_distributions_and_weights_of_levels():
    given = {
        "load": stats.norm(0.5, 0.1),
        1: {"tin": 3, "brass": 1, "steel": 0},
        2: stats.randint(0, 2),
    }
    u = np.tile((np.arange(100)[:, None] + 0.5) / 100, 3)
    load, metal, speed = Prior.of(metals(), given).values(u).T
    assert_allclose(load, stats.norm.ppf(u[:, 0], 0.5, 0.1))
    assert_array_equal(np.bincount(metal.astype(int)), [25, 0, 75])
    assert_array_equal(np.bincount(speed.astype(int)), [50, 50])
    assert np.isfinite(Prior.of(metals(), given).values(np.eye(3))).all()


def test_known_settings_of_several_experiments():
    known = pd.DataFrame({"metal": ["tin", "brass", "tin"], "speed": 0.5})
    prior = Prior.of(metals(), None, known)
    settings, places = prior.settings(3)
    assert prior.names == ["load"]
    assert_array_equal(
        prior.numbers(np.array([[0.3]]), settings)[places],
        [[0.3, 2, 0.5], [0.3, 0, 0.5], [0.3, 2, 0.5]],
    )
    with pytest.raises(ValueError, match="known has 3 values for 'metal', but observed has 2"):
        prior.settings(2)


def test_dates_count_in_the_unit_of_the_fit():
    days = np.datetime64("2020-01-01", "s") + np.arange(16) * np.timedelta64(1, "D")
    model = plain().fit(pd.DataFrame({"day": days, "x": X[:, 0]}), Y)
    prior = Prior.of(model, None, {"day": pd.Timestamp("2020-01-03")})
    rows = prior.space.table.rows(prior.numbers(X[2:3, :1], prior.settings(1)[0]))
    assert model.predict(rows) == model.predict(pd.DataFrame({"day": days[2:3], "x": X[2:3, 0]}))


@pytest.mark.parametrize(
    ("prior", "known", "message"),
    [
        ({"mass": (0, 1)}, None, r"Unknown feature 'mass'.*\['load', 'metal', 'speed'\]"),
        (None, {3: 1}, "Unknown feature 3"),
        ({"load": (1, 1)}, None, "'load' is the empty range"),
        ({"load": (1, 0)}, None, "'load' is the empty range"),
        ({"load": (0, np.inf)}, None, "prior must hold finite numbers for 'load'"),
        ({"load": 0.5}, None, r"must be \(low, high\) or a frozen"),
        ({"load": stats.norm(0, -1)}, None, "no finite quantiles"),
        ({"load": stats.gamma}, None, "must be a frozen distribution"),
        ({"load": (0, 1), 0: (0, 1)}, None, "'load' twice"),
        ({"load": (0, 1)}, {"load": 1}, "Both prior and known hold 'load'"),
        ({"metal": ["gold"]}, None, "no level 'gold'"),
        ({"metal": []}, None, "at least one level"),
        ({"metal": {"tin": -1, "brass": 2}}, None, "not negative"),
        ({"metal": stats.norm()}, None, "no level"),
        (None, {"load": "high"}, "known must hold finite numbers for 'load'"),
        (None, {"load": np.nan}, "known must hold finite numbers"),
        (None, {"load": 1, "metal": "tin", "speed": 1}, "nothing to infer"),
    ],
)
def test_bad_input_is_named(prior, known, message):
    with pytest.raises(ValueError, match=message):
        Prior.of(metals(), prior, known)


def test_a_prior_must_be_a_mapping():
    with pytest.raises(TypeError, match="prior must be a dict"):
        Prior.of(metals(), [(0, 1)] * 3)
