import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm
from sklearn.exceptions import NotFittedError
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import skdgp
from skdgp.plotting import (
    CalibrationDisplay,
    ElboDisplay,
    EmulationDisplay,
    LayersDisplay,
    SliceDisplay,
    SurfaceDisplay,
)


def simulator(X):
    return np.sin(X["mass"] / 20) + X["angle"] * X["speed"] / 10


def design(n_rows, seed):
    X = np.random.default_rng(seed).random((n_rows, 3)) * [100, 1, 10]
    return pd.DataFrame(X, columns=["mass", "angle", "speed"])


X, X_TEST = design(30, seed=0), design(50, seed=1)
Y, Y_TEST = simulator(X).rename("energy"), simulator(X_TEST).rename("energy")
TWO_TARGETS = pd.DataFrame({"energy": Y, "drag": Y**2})


def stationary():
    return make_pipeline(StandardScaler(), GaussianProcessRegressor(RBF(1.5), optimizer=None))


def deep(**parameters):
    return skdgp.DeepGPRegressor(max_iter=30, tol=None, random_state=0, **parameters)


def rows(**columns):
    """Rows with the given columns, and the other inputs at their medians."""
    return pd.DataFrame({**X.median(), **columns})


def band_ends(band, x):
    vertices = band.get_paths()[0].vertices
    heights = [vertices[vertices[:, 0] == value, 1] for value in x]
    return [min(h) for h in heights], [max(h) for h in heights]


def mesh_cells(mesh):
    """The two coordinates and the colour value of every cell, as drawn."""
    corners = mesh.get_coordinates()
    centres = (corners[1:, 1:] + corners[:-1, :-1]) / 2
    return *np.asarray(centres).reshape(-1, 2).T, np.ravel(mesh.get_array())


@pytest.fixture(scope="module")
def gp():
    return stationary().fit(X, Y)


@pytest.fixture(scope="module")
def dgp():
    return deep().fit(X, Y)


def test_slice_draws_the_prediction_in_the_users_units(gp):
    display = SliceDisplay.from_estimator(gp, X, Y, feature="speed", at={"mass": 7}, coverage=0.8)
    x, drawn = display.line_.get_data()
    mean, std = gp.predict(rows(speed=x, mass=7.0), return_std=True)
    assert (x[0], x[-1]) == (X.speed.min(), X.speed.max())
    assert_allclose(drawn, mean)
    assert_allclose(band_ends(display.band_, x), norm.interval(0.8, mean, std))
    assert_allclose(display.scatter_.get_offsets(), np.column_stack([X.speed, Y]))
    assert (display.ax_.get_xlabel(), display.ax_.get_ylabel()) == ("speed", "energy")


def test_slice_through_a_run_marks_that_run_darkest(gp):
    display = SliceDisplay.from_estimator(gp, X, Y, at=X.iloc[3], n_runs=5)
    opacity = display.scatter_.get_facecolors()[:, 3]
    assert len(opacity) == 5
    assert_allclose(display.scatter_.get_offsets()[opacity.argmax()], [X.mass[3], Y[3]])


def test_slice_of_one_input_marks_every_run():
    x = X[["mass"]].to_numpy()
    model = GaussianProcessRegressor(alpha=0.1, optimizer=None).fit(x, Y)
    display = SliceDisplay.from_estimator(model, x, Y.to_numpy(), n_runs=5)
    assert len(display.scatter_.get_offsets()) == len(x)
    assert (display.ax_.get_xlabel(), display.ax_.get_ylabel()) == ("x0", "y")


def test_slice_uses_the_deep_models_own_intervals(dgp):
    display = SliceDisplay.from_estimator(dgp, X, n_points=9)
    assert_allclose(band_ends(display.band_, display.x), dgp.predict_interval(rows(mass=display.x)))
    assert display.scatter_ is None


@pytest.mark.parametrize("kind", ["mean", "std", "error"])
def test_surface_colours_each_cell_by_its_own_prediction(gp, kind):
    display = SurfaceDisplay.from_estimator(
        gp, X, kind=kind, features=("speed", 0), simulator=simulator, n_points=6, show_runs=True
    )
    speed, mass, drawn = mesh_cells(display.mesh_)
    cells = rows(speed=speed, mass=mass)
    mean, std = gp.predict(cells, return_std=True)
    assert_allclose(drawn, {"mean": mean, "std": std, "error": abs(mean - simulator(cells))}[kind])
    assert_allclose(display.scatter_.get_offsets(), X[["speed", "mass"]])
    assert (display.ax_.get_xlabel(), display.ax_.get_ylabel()) == ("speed", "mass")


def test_surface_without_a_simulator_colours_the_runs_by_their_errors(gp):
    display = SurfaceDisplay.from_estimator(gp, X_TEST, Y_TEST, kind="error")
    error = np.abs(gp.predict(X_TEST) - Y_TEST.to_numpy())
    assert_allclose(display.scatter_.get_array(), np.sort(error))
    assert_allclose(display.scatter_.get_offsets(), X_TEST.to_numpy()[error.argsort(), :2])
    assert display.scatter_.colorbar.ax.get_ylabel() == "Absolute error of energy"


def test_emulation_draws_every_interval_and_picks_out_the_misses(gp):
    display = EmulationDisplay.from_estimator(gp, X_TEST, Y_TEST, coverage=0.2)
    mean, std = gp.predict(X_TEST, return_std=True)
    lower, upper = norm.interval(0.2, mean, std)
    inside = ((lower <= Y_TEST) & (upper >= Y_TEST)).to_numpy()
    assert_allclose(display.scatter_.get_offsets(), np.column_stack([Y_TEST, mean]))
    assert_allclose(np.array(display.bars_.get_segments())[:, :, 1].T, [lower, upper])
    colors = display.scatter_.get_facecolors()
    assert_array_equal((colors == colors[inside][0]).all(axis=1), inside)
    assert not inside.all()


def test_emulation_scores_all_runs_however_few_it_draws(gp):
    display = EmulationDisplay.from_estimator(gp, X_TEST, Y_TEST, n_runs=10)
    assert len(display.scatter_.get_offsets()) == 10
    assert f"NSE {100 * gp.score(X_TEST, Y_TEST):.4g}%" in display.ax_.get_title()


@pytest.mark.parametrize("overconfidence", [1, 2])
def test_calibration_recovers_a_known_miscalibration(gp, overconfidence):
    inputs = design(1000, seed=2)
    mean, std = gp.predict(inputs, return_std=True)
    y = mean + overconfidence * std * norm.ppf((np.arange(1000) + 0.5) / 1000)
    nominal, observed = CalibrationDisplay.from_estimator(gp, inputs, y).line_.get_data()
    expected = 2 * norm.cdf(norm.ppf((1 + nominal) / 2) / overconfidence) - 1
    assert_allclose(observed, expected, atol=0.002)


def test_models_can_share_axes_and_displays_can_be_redrawn(gp):
    _, (shared, other) = plt.subplots(2)
    for label in ["first", "second"]:
        display = CalibrationDisplay.from_estimator(gp, X_TEST, Y_TEST, ax=shared, label=label)
    assert [text.get_text() for text in shared.get_legend().get_texts()] == ["first", "second"]
    assert display.plot(other).line_.axes is other
    assert len(plt.get_fignums()) == 1


def test_target_picks_one_of_several_outputs():
    both, alone = stationary().fit(X, TWO_TARGETS), stationary().fit(X, TWO_TARGETS.drag)
    for Display, name in [
        (SliceDisplay, "upper"),
        (SurfaceDisplay, "values"),
        (EmulationDisplay, "lower"),
        (CalibrationDisplay, "observed"),
    ]:
        y = pd.DataFrame({"energy": Y_TEST, "drag": Y_TEST**2})
        picked = Display.from_estimator(both, X_TEST, y, target=1)
        expected = Display.from_estimator(alone, X_TEST, y.drag)
        assert_allclose(getattr(picked, name), getattr(expected, name), atol=1e-9)
        assert picked.ax_.get_ylabel() == expected.ax_.get_ylabel()


@pytest.mark.parametrize("n_layers", [1, 2, 3])
def test_layers_draws_each_function_and_the_length_scale(n_layers):
    model = deep(n_layers=n_layers).fit(X, Y)
    *panels, last = LayersDisplay.from_estimator(model, X, features="speed", n_points=9).axes_
    x, length_scale = last.lines[0].get_data()
    assert_allclose(length_scale, model.predict_length_scale(rows(speed=x))[:, 2])
    for ax, mean, std in zip(panels, *model.predict_layers(rows(speed=x)), strict=True):
        assert_allclose(ax.lines[0].get_ydata(), mean)
        assert_allclose(band_ends(ax.collections[0], x), [mean - 2 * std, mean + 2 * std])
    assert panels[-1].get_ylabel() == "Output"


def test_layers_over_two_inputs_are_maps(dgp):
    *panels, last = LayersDisplay.from_estimator(dgp, X, features=(1, 0), n_points=5).axes_
    angle, mass, length_scale = mesh_cells(last.collections[0])
    cells = rows(angle=angle, mass=mass)
    assert_allclose(length_scale, dgp.predict_length_scale(cells)[:, 1], rtol=1e-5)
    drawn = [mesh_cells(ax.collections[0])[2] for ax in panels]
    assert_allclose(drawn, dgp.predict_layers(cells)[0], atol=1e-5)


def test_constant_length_scale_is_drawn_flat():
    display = LayersDisplay.from_estimator(deep(n_layers=1).fit(X, Y), X, n_points=9)
    low, high = display.axes_[-1].get_ylim()
    assert high > 1.5 * low


def test_length_scale_in_a_pipeline_is_in_the_users_units():
    scaler, model = pipeline = make_pipeline(StandardScaler(), deep()).fit(X, Y)
    display = LayersDisplay.from_estimator(pipeline, X, n_points=9)
    scaled = model.predict_length_scale(scaler.transform(rows(mass=display.grid[0])))
    assert_allclose(display.length_scale, scaled[:, 0] * scaler.scale_[0])


def test_elbo_draws_the_history(dgp):
    steps, elbo = ElboDisplay.from_estimator(make_pipeline(dgp)).line_.get_data()
    assert_array_equal(elbo, dgp.elbo_history_)
    assert_array_equal(steps, np.arange(len(elbo)) + 1)


def test_elbo_of_one_step_is_visible():
    assert ElboDisplay(elbo=np.array([-3.0])).plot().line_.get_marker() == "o"


def test_deep_displays_pick_one_of_several_outputs():
    model = deep().fit(X, TWO_TARGETS)
    assert_array_equal(ElboDisplay.from_estimator(model, target=1).elbo, model.elbo_history_[1])
    display = LayersDisplay.from_estimator(model, X, target=1, n_points=9)
    points = rows(mass=display.grid[0])
    assert_allclose(display.mean, model.predict_layers(points)[0][..., 1])
    assert_allclose(display.length_scale, model.predict_length_scale(points)[:, 0, 1])


def test_deep_displays_need_a_fitted_model():
    with pytest.raises(NotFittedError):
        ElboDisplay.from_estimator(deep())
    with pytest.raises(NotFittedError):
        LayersDisplay.from_estimator(deep(), X)


def test_layers_and_elbo_refuse_a_stationary_gp(gp):
    with pytest.raises(TypeError, match="needs a DeepGPRegressor"):
        LayersDisplay.from_estimator(gp, X)
    with pytest.raises(TypeError, match="needs a fitted DeepGPRegressor"):
        ElboDisplay.from_estimator(gp)


@pytest.mark.parametrize(
    ("Display", "arguments", "message"),
    [
        (SliceDisplay, {"feature": "colour"}, "Unknown feature 'colour'.*'mass'"),
        (SliceDisplay, {"feature": 3}, "Unknown feature 3"),
        (SliceDisplay, {"X": X.assign(mass=1.0)}, "'mass' is constant"),
        (SliceDisplay, {"at": [1, 2]}, "hold 3 values"),
        (SliceDisplay, {"at": {"angle": np.nan}}, "at must be finite"),
        (SliceDisplay, {"feature_names": ["a"]}, "1 names, but X has 3"),
        (SliceDisplay, {"coverage": 95}, "strictly between 0 and 1"),
        (SliceDisplay, {"n_points": 1}, "n_points"),
        (SliceDisplay, {"target": 1}, "target == 1"),
        (SliceDisplay, {"ax": "left"}, "ax must be 1 matplotlib Axes"),
        (SurfaceDisplay, {"kind": "variance"}, "kind must be one of"),
        (SurfaceDisplay, {"kind": "error", "y": None}, "pass y or simulator"),
        (SurfaceDisplay, {"features": "mass"}, "must name 2 inputs"),
        (SurfaceDisplay, {"features": (0, "mass")}, "must differ"),
        (EmulationDisplay, {"y": Y[:5]}, "inconsistent numbers of samples"),
        (EmulationDisplay, {"y": None}, "needs y"),
        (CalibrationDisplay, {"levels": [0.5, 1]}, "levels must be"),
    ],
)
def test_bad_arguments_are_refused_before_a_figure_opens(gp, Display, arguments, message):
    with pytest.raises(ValueError, match=message):
        Display.from_estimator(gp, **{"X": X, "y": Y, **arguments})
    assert not plt.get_fignums()


def test_without_matplotlib_importing_works_and_drawing_says_what_to_install():
    script = (
        "import sys; sys.modules['matplotlib'] = None\n"
        "from skdgp.plotting import ElboDisplay\n"
        "ElboDisplay(elbo=[0.0]).plot()"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "ImportError: skdgp.plotting needs matplotlib: run `pip install" in result.stderr
