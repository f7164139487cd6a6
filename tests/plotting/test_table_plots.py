"""The displays on a table with levels, failed runs and an outlier."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import make_column_transformer
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from table_runs import materials

from skdgp import DeepGPRegressor
from skdgp.plotting import (
    CalibrationDisplay,
    EmulationDisplay,
    LayersDisplay,
    SliceDisplay,
    SurfaceDisplay,
)

X, TRUTH = materials(61)
FAILED = (X.heat > 0.8).to_numpy()
WILD = np.flatnonzero(~FAILED)[4]
Y = np.where(FAILED, np.nan, np.where(np.arange(61) == WILD, -999, TRUTH))


@pytest.fixture(scope="module")
def model():
    with pytest.warns(UserWarning, match="outlier"):
        return DeepGPRegressor(failed_runs="model", random_state=0).fit(X, Y)


@pytest.mark.parametrize(("at", "level"), [(None, "steel"), ({"material": "glass"}, "glass")])
@pytest.mark.parametrize("table", [X, pl.DataFrame(X.to_dict("list"))], ids=["pandas", "polars"])
def test_a_slice_holds_a_level_and_marks_the_runs_that_were_set_aside(model, table, at, level):
    display = SliceDisplay.from_estimator(model, table, Y, feature="load", at=at, n_points=61)
    rows = X.assign(load=display.x, material=level, heat=X.heat.median())
    assert_allclose(display.mean, model.predict(rows))
    assert_array_equal(display.failed, X.load[FAILED])
    assert_array_equal(display.outliers, [X.load[WILD]])
    assert display.ax_.get_ylim()[0] > -5


def test_levels_are_named_on_the_axes(model):
    along = SliceDisplay.from_estimator(model, X, feature="material", at=[0.5, "steel", 0.5])
    over = SurfaceDisplay.from_estimator(model, X, features=["load", "material"])
    for labels in (along.ax_.get_xticklabels(), over.ax_.get_yticklabels()):
        assert [label.get_text() for label in labels] == ["brass", "glass", "steel"]
    assert_allclose(along.mean - along.mean[2], [1, -0.7, 0], atol=0.05)
    assert over.values.shape == (70, 3)


def test_the_chance_of_failure_is_mapped(model):
    display = SurfaceDisplay.from_estimator(model, X, Y, kind="failure", features=[0, 2])
    assert display.values[:, :40].max() < 0.2 < 0.7 < display.values[:, -3:].min()


def test_judging_leaves_out_failed_runs_and_the_fits_own_outliers(model):
    n_good = 60 - FAILED.sum()
    assert len(EmulationDisplay.from_estimator(model, X, Y).y_true) == n_good
    assert CalibrationDisplay.from_estimator(model, X, Y).observed[-1] == 1
    errors = SurfaceDisplay.from_estimator(model, X, Y, kind="error", features=[0, 2]).values
    assert len(errors) == n_good
    assert errors.max() < 0.05


def test_layers_run_along_numbers_only(model):
    assert np.isfinite(LayersDisplay.from_estimator(model, X, features="load").length_scale).all()
    with pytest.raises(ValueError, match="categorical input has no length scale"):
        LayersDisplay.from_estimator(model, X, features="material")
    with pytest.raises(ValueError, match="no level 'wood'"):
        LayersDisplay.from_estimator(model, X, at={"material": "wood"})


def test_another_regressor_behind_an_encoder_gets_its_text():
    encode = make_column_transformer((OneHotEncoder(), ["material"]), remainder="passthrough")
    peer = make_pipeline(encode, GaussianProcessRegressor(optimizer=None)).fit(X, TRUTH)
    display = SliceDisplay.from_estimator(peer, X, TRUTH, feature="material")
    assert_allclose(display.mean - display.mean[2], [1, -0.7, 0], atol=0.1)
    with pytest.raises(TypeError, match="failed_runs"):
        SurfaceDisplay.from_estimator(peer, X, kind="failure")
