"""``periodic_features``."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import qmc
from sklearn.gaussian_process.kernels import RBF, ExpSineSquared
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler, StandardScaler

from skdgp import DeepGPRegressor, FieldRegressor
from skdgp._engine.kernels.periodic import Circles
from skdgp._engine.solvers.leave_out import Groups
from skdgp._estimator.description import describe
from skdgp.diagnostics import extrapolation, sobol_indices
from skdgp.export import to_torch

X, NEW = (qmc.LatinHypercube(2, seed=s).random(n) * [360, 1] for s, n in enumerate((30, 100)))
TURN = np.array([360.0, 0.0])
QUICK = {"n_layers": 1, "structure": "plain", "nu": np.inf, "random_state": 0}


def truth(X):
    return np.sin(np.radians(X[:, 0]) - 1) * (1 + X[:, 1])


@pytest.fixture(scope="module")
def model():
    return DeepGPRegressor(periodic_features={0: 360}, **QUICK).fit(X, truth(X))


def test_a_squared_exponential_on_the_circle_is_the_periodic_kernel():
    x = np.random.default_rng(0).normal(0, 20, (9, 1))
    np.testing.assert_allclose(RBF(0.7)(Circles({0: 3.0}, 1)(x)), ExpSineSquared(0.7, 3.0)(x))
    # Its curvature at 0 is that of a plain kernel with the length scale ℓ p / 2π.
    scales = Circles({0: 3.0}, 1).length_scales(np.full(2, 0.7))
    np.testing.assert_allclose(
        1 - RBF(scales)([[0]], [[1e-3]]), 1 - ExpSineSquared(0.7, 3.0)([[0]], [[1e-3]]), 1e-4
    )


def test_the_prediction_and_its_gradient_wrap_round(model):
    model = pickle.loads(pickle.dumps(model))
    mean, std = model.predict(NEW, return_std=True)
    np.testing.assert_allclose(mean, truth(NEW), atol=2e-3)
    np.testing.assert_allclose(model.predict(NEW - 7 * TURN), mean, atol=1e-7)
    seam = np.array([[-1e-6, 0.5], [1e-6, 0.5], [360, 0.5]])
    expected = [np.radians(1.5) * np.cos(1), -np.sin(1)]
    np.testing.assert_allclose(model.predict_gradient(seam), [expected] * 3, 5e-3)
    exported = to_torch(model)(torch.tensor(NEW + TURN))
    np.testing.assert_allclose(exported[0], mean, atol=1e-6)
    np.testing.assert_allclose(exported[1], std, 0.03)


def test_the_attributes_and_the_tools_speak_of_the_users_columns(model):
    assert model.length_scale_.shape == model.predict_length_scale(NEW)[0].shape == (2,)
    np.testing.assert_allclose(model.kernel_.k1.k2.length_scale, model.length_scale_)
    np.testing.assert_array_equal(model.X_train_, X)
    assert model.structure_.members == ("smooth, in x0 and x1",)
    assert model.structure_.remarks == ("x0 is periodic, with a period of 360",)
    np.testing.assert_allclose(extrapolation(model, NEW + TURN), extrapolation(model, NEW))
    assert np.mean(extrapolation(model, NEW + TURN) <= 1) > 0.9
    # Over a whole turn the sine has no mean, so the other input does nothing alone.
    np.testing.assert_allclose(
        sobol_indices(model, random_state=0).first_order, [27 / 28, 0], atol=0.02
    )
    with pytest.raises(ValueError, match="periods or gaps"):
        model.log_marginal_likelihood(model.kernel_.theta)
    assert not hasattr(model, "L_")


@pytest.mark.parametrize(
    ("angles", "ends"),
    [
        ([10, 100, 200, 300], [0, 360]),
        ([-170, -60, 20, 140], [-180, 180]),
        ([730, 1200, 1300, 1400], [720, 1080]),
        ([20, 30, 70], [20, 70]),
        ([5, 15, 350], [-10, 15]),
    ],
)
def test_the_range_of_an_angle_is_an_arc_or_one_turn(angles, ends):
    x = np.array(angles, dtype=float)[:, None]
    found = Circles({0: 360.0}, 1).ends(x, np.array([x.min(0), x.max(0)]))
    np.testing.assert_allclose(found[:, 0], ends)


def test_runs_whole_turns_apart_are_replicates():
    x = np.array([[10.1], [370.1], [100.0], [200.0]])
    model = DeepGPRegressor(periodic_features={0: 360}, noise_level=0, **QUICK)
    with pytest.warns(UserWarning, match="2 rows repeat an input"):
        model.fit(x, [1.0, 2.0, 0.0, 3.0])
    np.testing.assert_allclose(model.predict([[-349.9]]), 1.5, atol=1e-4)


def test_a_grid_of_angles_is_left_out_by_lines():
    grid, circles = np.mgrid[0:360:45, 0:5].reshape(2, -1).T * 1.0, Circles({0: 360.0}, 2)
    groups = Groups.of(circles(grid), np.random.default_rng(0), (), circles.pairs)
    assert groups.n_groups() == 8 + 5


@pytest.mark.parametrize("conditioning", ["local", "inducing"])
def test_every_conditioning_takes_periods(conditioning):
    sizes = {"conditioning": conditioning, "n_neighbors": 10, "n_inducing": 15, "max_iter": 60}
    model = DeepGPRegressor(periodic_features={0: 360}, alpha_sharing="input", tol=None, **sizes)
    model.set_params(structure="plain", random_state=0).fit(X, truth(X))
    if conditioning == "inducing":
        model.partial_fit(NEW + TURN, truth(NEW))
    np.testing.assert_allclose(model.predict(NEW - TURN), model.predict(NEW), atol=1e-6)
    assert model.score(NEW, truth(NEW)) > 0.9
    assert model.alpha_mean_.shape == (2,)
    assert describe(model).ends[:, 0].tolist() == [0, 360]
    if conditioning == "inducing":
        with pytest.raises(ValueError, match="periodic_features has changed"):
            model.set_params(periodic_features={0: 180}).partial_fit(X, truth(X))


def test_a_column_of_times_takes_a_duration():
    hours = np.random.default_rng(0).uniform(0, 500, 30).round(2)
    frame = pd.DataFrame({"at": pd.Timestamp("2020-01-01") + pd.to_timedelta(hours, "h")})
    model = DeepGPRegressor(periodic_features={"at": pd.Timedelta("1D")}, **QUICK)
    model.fit(frame, np.cos(hours * np.pi / 12))
    later = pd.DataFrame({"at": pd.to_datetime(["2031-05-05 04:00"])})
    np.testing.assert_allclose(model.predict(later), 0.5, atol=1e-3)


def test_a_field_takes_periods_from_its_estimator():
    def field(X):
        return np.cos(np.radians(X[:, :1]) - np.linspace(0, 2, 8)) * (1 + X[:, 1:])

    estimator = DeepGPRegressor(periodic_features={0: 360}, **QUICK)
    model = pickle.loads(pickle.dumps(FieldRegressor(estimator, n_components=1).fit(X, field(X))))
    mean = model.predict(NEW + 2 * TURN)
    np.testing.assert_allclose(mean, field(NEW), atol=0.01)
    np.testing.assert_allclose(to_torch(model)(torch.tensor(NEW))[0], mean, atol=1e-6)
    np.testing.assert_allclose(describe(model).runs, X, atol=1e-8)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"periodic_features": {"angle": 360}}, "'angle', which is no column"),
        ({"periodic_features": {2: 360}}, "2, which is no column"),
        ({"periodic_features": {0: 0}}, "a positive number"),
        ({"periodic_features": {0: np.inf}}, "a positive number"),
        ({"periodic_features": {0: "360"}}, "a positive number"),
        ({"periodic_features": [0]}, "a dict from columns to periods"),
        ({"periodic_features": {1: 2}, "categorical_features": [1]}, "cannot have a period"),
        ({"periodic_features": {0: 360}, "kernel": RBF()}, "its sine and cosine"),
    ],
)
def test_bad_periods_are_refused(params, message):
    with pytest.raises(ValueError, match=message):
        DeepGPRegressor(**params).fit(X.round(), truth(X))


@pytest.mark.parametrize("scaler", [StandardScaler, MinMaxScaler])
def test_a_scaler_before_a_period_gets_a_warning(scaler):
    model = make_pipeline(scaler(), DeepGPRegressor(periodic_features={0: 360}, **QUICK))
    with pytest.warns(UserWarning, match="units of periodic_features"):
        model.fit(X[:8], truth(X[:8]))


@pytest.mark.filterwarnings("error")
def test_a_column_that_spans_its_period_of_1_is_not_taken_for_a_scaled_one():
    turns = np.linspace(0, 1, 9)[:, None]
    model = make_pipeline(DeepGPRegressor(periodic_features={0: 1}, **QUICK))
    assert model.fit(turns, y := np.cos(2 * np.pi * turns[:, 0])).score(turns, y) > 0.99


@pytest.mark.parametrize("wrap", [make_pipeline, lambda own: GridSearchCV(own, {})])
@pytest.mark.parametrize("own", [{"periodic_features": {0: 360}}, {"missing_inputs": "model"}])
def test_a_field_refuses_what_a_wrapper_would_hide_from_it(wrap, own):
    with pytest.raises(ValueError, match="put the FieldRegressor inside"):
        FieldRegressor(wrap(DeepGPRegressor(**own))).fit(X, X)
