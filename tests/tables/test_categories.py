"""Columns of text, categories and booleans."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import make_column_transformer
from sklearn.gaussian_process.kernels import RBF
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from small_models import answers, assert_identical, deep, each_conditioning, quick
from table_runs import OFFSETS, covered, design, error, materials, wave

from skdgp import DeepGPRegressor
from skdgp.design import suggest_runs
from skdgp.diagnostics import check_stationarity, leave_one_out

RUNS, NEW = materials(36), materials(150, seed=1)
FEW = NEW[0][:7]


def fit(X, y, **params):
    return DeepGPRegressor(random_state=0, **params).fit(X, y)


@cache
def fitted():
    return fit(*RUNS)


def test_levels_share_what_they_have_in_common():
    (X, y), (X_new, y_new) = (
        (X[X.material == "brass"], y[X.material == "brass"]) for X, y in (RUNS, NEW)
    )
    alone = fit(X[["load", "heat"]], y)
    assert error(fitted(), X_new, y_new) < error(alone, X_new[["load", "heat"]], y_new) / 3
    assert covered(fitted(), *NEW) > 0.85
    assert "material" in str(fitted().structure_)
    assert_array_equal(fitted().is_categorical_, [False, True, False])
    assert_array_equal(fitted().X_train_, RUNS[0].to_numpy())


def as_polars(X, dtype):
    return pl.DataFrame(X.to_dict("list")).with_columns(pl.col("material").cast(dtype))


@pytest.mark.parametrize(
    ("convert", "wanted"),
    [
        (lambda X: X.astype({"material": "category"}), "from_dtype"),
        (lambda X: X.astype({"material": object}), "from_dtype"),
        (lambda X: X.astype({"material": "string"}), ["material"]),
        (lambda X: as_polars(X, pl.String), "from_dtype"),
        (lambda X: as_polars(X, pl.Categorical), "from_dtype"),
        (lambda X: as_polars(X, pl.Enum(list(OFFSETS))), "from_dtype"),
        (lambda X: X.to_numpy(), [1]),
        (lambda X: X.to_numpy().tolist(), [False, True, False]),
        (lambda X: X.assign(material=X.material.map({"brass": 2, "glass": 7, "steel": 30})), [1]),
    ],
)
def test_every_kind_of_table_gives_the_same_model(convert, wanted):
    model = fit(convert(RUNS[0]), RUNS[1], categorical_features=wanted)
    assert_allclose(model.predict(convert(FEW), True), fitted().predict(FEW, True), atol=1e-5)


def test_a_level_with_two_runs_borrows_its_shape_and_is_less_sure():
    offsets = {"bone": 2.0}
    (X, y), new = materials(2, 5, offsets), materials(100, 6, offsets)
    model = fit(pd.concat([RUNS[0], X]), np.r_[RUNS[1], y])
    assert error(model, *new) < 0.5
    assert covered(model, *new) > 0.8
    rare, common = (model.predict(X, return_std=True)[1].mean() for X in (new[0], NEW[0]))
    assert rare > common


def test_a_hundred_levels():
    offsets = {f"m{i}": v for i, v in enumerate(np.random.default_rng(0).normal(size=100))}
    model, new = fit(*materials(300, 0, offsets), n_layers=1), materials(300, 1, offsets)
    assert error(model, *new) < 0.15
    assert covered(model, *new) > 0.85


def test_only_categorical_columns_predict_new_combinations():
    rng = np.random.default_rng(0)
    codes, effects = rng.integers(5, size=(160, 3)), rng.normal(size=(3, 5))
    X = pd.DataFrame(np.array(list("abcde"))[codes], columns=["solver", "mesh", "host"])
    y = effects[np.arange(3), codes].sum(1)
    assert error(fit(X[:60], y[:60]), X[60:], y[60:]) < 0.1


@pytest.mark.parametrize("gap", [None, np.nan, pd.NA])
def test_a_missing_value_is_a_level(gap):
    def blank(X):
        return X.assign(material=X.material.astype(object).where(X.material != "glass", gap))

    assert error(fit(blank(RUNS[0]), RUNS[1]), blank(NEW[0]), NEW[1]) < 0.05


@pytest.mark.parametrize("level", ["wood", None])
def test_an_unseen_level_gets_a_warning_and_a_wide_std(level):
    X = FEW.assign(material=[level] * 4 + ["steel"] * 3)
    with pytest.warns(UserWarning, match=f"'material' of X has {level!r}, which fit did not see"):
        found = answers(fitted(), X)
    assert (found["std"][:4] > np.std(list(OFFSETS.values()))).all()
    assert_allclose(found["covariance"].diagonal(), found["std"] ** 2, rtol=1e-4)
    assert_allclose(found["std"][4:], fitted().predict(X[4:], return_std=True)[1], rtol=1e-4)


@each_conditioning
@pytest.mark.parametrize("make", [quick, deep])
def test_every_conditioning_answers_and_is_saved(make, conditioning):
    model = make(conditioning, max_iter=40).fit(*materials(60))
    found = answers(model, FEW)
    assert error(model, *NEW) < 0.6
    assert_identical(answers(pickle.loads(pickle.dumps(model)), FEW), found)
    assert_allclose(found["covariance"].diagonal(), found["std"] ** 2, rtol=1e-3)
    h = 1e-5 if conditioning == "local" else 1e-3  # a local mean bends sharply as neighbours fade
    step = [model.predict(FEW.assign(heat=FEW.heat + own)) for own in (h, -h)]
    gradient = model.predict_gradient(FEW)
    assert_allclose(gradient[:, 2], (step[0] - step[1]) / (2 * h), atol=1e-3)
    assert not gradient[:, 1].any()
    assert model.predict_length_scale(FEW).shape == (7, 3)


def test_a_stream_keeps_the_levels_of_its_first_chunk():
    model = quick("inducing", max_iter=60, n_inducing=24)
    for seed in range(3):
        model.partial_fit(*materials(60, seed))
    assert error(model, *NEW) < 0.5
    with pytest.raises(ValueError, match="new level 'wood'"):
        model.partial_fit(*materials(20, offsets={"wood": 0.0}))


def test_a_warm_start_follows_new_runs_and_new_levels():
    model = fit(*RUNS, warm_start=True)
    for offsets in (OFFSETS, OFFSETS | {"amber": 3.0}):
        model.fit(*materials(40, 0, offsets))
        assert error(model, *materials(100, 1, offsets)) < 0.05


def test_pipelines_folds_and_tools_take_text():
    scale = make_column_transformer((StandardScaler(), ["load", "heat"]), remainder="passthrough")
    model = make_pipeline(scale.set_output(transform="pandas"), DeepGPRegressor(n_layers=1))
    assert cross_val_score(model, *RUNS, cv=2).min() > 0.9
    assert len(set(suggest_runs(fitted(), NEW[0], 4))) == 4
    assert np.abs(leave_one_out(fitted())[0] - RUNS[1]).mean() < 0.05
    with pytest.raises(ValueError, match="'material' of X is categorical"):
        check_stationarity(*RUNS)


@pytest.mark.parametrize("params", [{}, {"kernel": RBF()}])
@pytest.mark.parametrize("dtype", [bool, "category", object])
def test_columns_that_can_be_read_as_numbers_work_with_and_without_a_kernel(dtype, params):
    X = design(80)
    flag = np.arange(80) % 2
    frame = pd.DataFrame(X).assign(flag=pd.Series(flag).astype(dtype)).rename(columns=str)
    y = wave(X) + flag
    assert error(fit(frame[:40], y[:40], **params), frame[40:], y[40:]) < 0.3


@pytest.mark.parametrize(
    ("X", "params", "message"),
    [
        (RUNS[0].assign(run=[f"r{i}" for i in range(36)]), {}, "'run' of X .* identifier"),
        (RUNS[0].assign(heat=["n/a", *map(str, range(35))]), {}, "'heat' .* but also 'n/a'"),
        (RUNS[0].assign(heat=np.nan), {}, "NaN or infinity, in column 'heat'"),
        (RUNS[0].to_numpy(), {}, "name it in categorical_features"),
        (RUNS[0], {"categorical_features": ["metal"]}, "'metal', which is no column"),
        (RUNS[0], {"categorical_features": [True]}, "a mask of 1, but X has 3"),
        (RUNS[0], {"kernel": RBF()}, "kernel= takes only numbers"),
    ],
)
def test_a_bad_table_is_refused_by_name_and_the_earlier_fit_stays(X, params, message):
    model = pickle.loads(pickle.dumps(fitted()))
    with pytest.raises(ValueError, match=message):
        model.set_params(**params).fit(X, RUNS[1])
    assert_array_equal(model.predict(FEW), fitted().predict(FEW))


def test_the_other_value_of_a_constant_flag_is_an_unseen_level():
    X, y = materials(30)
    model = quick().fit(X.assign(coated=False), y)
    with pytest.warns(UserWarning, match="'coated' of X has True, which fit did not see"):
        assert model.predict(X.assign(coated=True), return_std=True)[1].min() > 0.3


def test_a_gap_in_a_column_of_numbers_is_named():
    X, y = materials(30)
    grades = X.material.map({"steel": "304", "brass": "316"})
    with pytest.raises(ValueError, match=r"NaN .* column 'material'.* categorical_features"):
        quick().fit(X.assign(material=grades), y)


def test_a_later_chunk_with_reordered_columns_is_told_so():
    X, y = materials(30)
    model = quick("inducing").partial_fit(X, y)
    with pytest.raises(ValueError, match="same order"):
        model.partial_fit(X[["material", "load", "heat"]], y)


@pytest.mark.parametrize("flags", [(True, False), ([1, 2] * 15, [2, 3] * 15)])
def test_a_stream_after_a_fit_takes_new_values_that_can_be_numbers(flags):
    X, y = materials(30)
    first, later = (X.assign(flag=own).astype({"flag": "category"}) for own in flags)
    assert np.isfinite(quick("inducing").fit(first, y).partial_fit(later, y).predict(later)).all()
