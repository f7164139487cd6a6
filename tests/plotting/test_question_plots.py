"""The displays of the questions' answers, from results that are made up."""

from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

from skdgp._questions.discrepancy import Layout, Setting
from skdgp.diagnostics import PropagationResult, ShapleyResult, SobolResult
from skdgp.inverse import InputPosterior
from skdgp.plotting import FieldDisplay, PosteriorDisplay, PropagationDisplay, SobolDisplay

RNG = np.random.default_rng(0)


def rows(*columns):
    return np.array(columns, dtype=object).T


POSTERIOR = InputPosterior(
    samples=rows(RNG.normal(0.5, 0.1, 4000), RNG.normal(3, 0.01, 4000), ["tin"] * 4000),
    names=["load", "speed", "metal"],
    prior_samples=rows(RNG.random(900), RNG.uniform(0, 10, 900), ["brass", "tin"] * 450),
    levels={"metal": ("brass", "tin")},
    converged=True,
    effective_sample_size=4000.0,
    log_evidence=0.0,
    n_evaluations=1,
    misfit=1.0,
)


def sobol(*shape, output_names=None):
    first, total = np.sort(RNG.uniform(0.1, 0.9, (2, *shape, 2)), 0)
    return SobolResult(
        first_order=first,
        total_order=total,
        first_order_interval=(first - 0.1, first + 0.05),
        total_order_interval=(total - 0.1, total + 0.05),
        names=["load", "speed"],
        output_names=output_names,
    )


def test_a_corner_plot_shows_the_prior_and_the_truth():
    display = PosteriorDisplay.from_result(POSTERIOR, truth={"speed": 3.1, "metal": "tin"})
    display.figure_.canvas.draw()
    axes = display.axes_
    assert [ax.get_xlabel() for ax in axes[2]] == POSTERIOR.names
    assert [t.get_text() for t in axes[2, 2].get_xticklabels()] == ["brass", "tin"]
    assert [t.get_text() for t in axes[0, 2].get_legend().texts] == ["Prior", "Posterior", "Truth"]
    assert_allclose([patch.get_data().values for patch in axes[2, 2].patches], [[0.5, 0.5], [0, 1]])
    assert_array_equal(axes[2, 1].lines[0].get_xydata(), [[3.1, 1]])
    assert_allclose(axes[0, 0].get_xlim(), [0, 1], atol=0.02)
    assert 2.8 < axes[1, 1].get_xlim()[0] < 3.1 < axes[1, 1].get_xlim()[1] < 3.3  # it is narrow


def test_the_regions_hold_their_shares():
    display = PosteriorDisplay.from_result(POSTERIOR, features=["load", 1])
    regions = [own.get_paths()[0] for own in display.axes_[1, 0].collections]
    shares = [region.contains_points(display.samples).mean() for region in regions]
    assert_allclose(shares, [0.9, 0.5], atol=0.06)


def test_one_input_or_a_constant_one_on_the_users_axes():
    ax = plt.subplots()[1]
    display = PosteriorDisplay.from_result(POSTERIOR, truth=[0.4, 3, "tin"], features=[0], ax=ax)
    assert display.axes_[0, 0] is ax
    assert display.truth == [0.4]
    same = np.ones((50, 2))
    constant = replace(POSTERIOR, samples=same, prior_samples=same, names=["a", "b"], levels={})
    assert PosteriorDisplay.from_result(constant).axes_[1, 0].get_xlim() == (0, 2)


def test_bars_for_one_output():
    result = sobol()
    (ax,) = SobolDisplay.from_result(result).axes_
    assert_allclose(
        [bar.get_width() for bar in ax.patches], [*result.first_order, *result.total_order]
    )
    assert_allclose(
        np.array(ax.collections[1].get_segments())[..., 0].T, result.total_order_interval
    )


def test_lines_along_a_curve_and_maps_of_an_image():
    result, x = sobol(4, 5), np.linspace(2, 3, 5)
    maps = SobolDisplay.from_result(result).axes_
    assert_array_equal(maps[3].images[0].get_array(), result.total_order[..., 1])
    top, _ = SobolDisplay.from_result(result, outputs=1, features=["speed"], x=x).axes_
    assert_array_equal(top.lines[0].get_xydata().T, [x, result.first_order[1, :, 1]])


def test_named_outputs():
    result = sobol(3, output_names=np.array(["drag", "lift", "heat"], dtype=object))
    ticks = SobolDisplay.from_result(result, outputs=["heat", "drag"]).axes_[1].get_xticklabels()
    assert [tick.get_text() for tick in ticks] == ["heat", "drag"]
    one = SobolDisplay.from_result(result, outputs="lift")
    assert_array_equal(one.indices, [result.first_order[1], result.total_order[1]])


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: PosteriorDisplay.from_result(POSTERIOR, truth=[1, 2]), "truth has 2 values"),
        (lambda: PosteriorDisplay.from_result(POSTERIOR, truth={"x": 1}), "Unknown feature 'x'"),
        (lambda: PosteriorDisplay.from_result(POSTERIOR, features=[]), "features is empty"),
        (lambda: SobolDisplay.from_result(sobol(2, 2, 2)), "neither a curve nor an image"),
        (lambda: SobolDisplay.from_result(sobol(3), outputs=3), "does not suit the shape"),
        (lambda: SobolDisplay.from_result(sobol(3), outputs="drag"), "no output called 'drag'"),
        (lambda: SobolDisplay.from_result(sobol(3), x=[1, 2]), "x has 2 values"),
    ],
)
def test_bad_input_is_named(draw, message):
    with pytest.raises(ValueError, match=message):
        draw()


def test_the_truth_may_be_a_runs_whole_row():
    row = pd.DataFrame([dict(zip(POSTERIOR.names, [0.4, 3, "tin"], strict=True)) | {"set": 1}])
    expected = PosteriorDisplay.from_result(POSTERIOR, truth=[0.4, 3, "tin"]).truth
    for truth in (row, row.iloc[0]):
        assert (
            PosteriorDisplay.from_result(POSTERIOR, truth=truth).truth.tolist() == expected.tolist()
        )


def test_dates_are_places_along_a_curve():
    days = pd.date_range("2020-01-01", periods=5)
    (line,) = FieldDisplay(mean=np.ones((1, 5)), std=np.ones((1, 5)), x=days).plot().axes_[0].lines
    assert line.get_linestyle() == "-"
    assert list(line.get_xdata()) == list(days)


@pytest.mark.parametrize(("shape", "n_panels"), [((), 1), ((5,), 1), ((3, 4), 2)])
def test_shapley_effects_take_half_the_panels(shape, n_panels):
    effects = RNG.dirichlet([1, 1], shape)
    result = ShapleyResult(effects=effects, interval=(effects / 2, effects), names=["a", "b"])
    display = SobolDisplay.from_result(result)
    assert_array_equal(display.indices, [effects])
    assert len(display.axes_) == n_panels
    if not shape:
        assert_allclose([bar.get_width() for bar in display.axes_[0].patches], effects)


def propagation(*shape, names=None):
    """Normal outputs, whose means count up from 0."""
    scores, means = np.linspace(-5.6, 5.6, 1121), np.arange(np.prod(shape)).reshape(shape)
    curves = np.add.outer([0, -0.1, 0.1], np.add.outer(scores, means))
    return PropagationResult(output_names=names, _moments=None, _scores=scores, _curves=curves)


def test_one_outputs_density_and_tails():
    result = propagation(2, names=np.array(["u", "$\\cost$"], dtype=object))
    display = PropagationDisplay.from_result(result, outputs="$\\cost$")
    (top, tails), _ = display.axes_, display.figure_.canvas.draw()
    heights, edges, _ = top.patches[0].get_data()
    assert_allclose(heights, norm.pdf((edges[1:] + edges[:-1]) / 2, 1), atol=0.002)
    (x, below), (y, above) = (line.get_data() for line in tails.lines)
    assert_allclose([*below, *above], [*norm.cdf(x, 1), *norm.sf(y, 1)], rtol=1e-6)
    assert above.min() == pytest.approx(1e-6, rel=0.1)
    assert tails.get_xlabel() == "$\\cost$"


def test_the_quantiles_of_a_curve_and_of_an_image():
    (ax,) = PropagationDisplay.from_result(propagation(4), x=[1, 2, 4, 8]).axes_
    assert_allclose(ax.lines[0].get_data(), [[1, 2, 4, 8], range(4)], atol=1e-9)
    assert_allclose(ax.lines[2].get_ydata(), np.arange(4) + 1.745, atol=0.01)
    maps = [
        own.images[0].get_array() for own in PropagationDisplay.from_result(propagation(2, 3)).axes_
    ]
    assert_allclose(maps, np.add.outer([-1.645, 0, 1.645], np.arange(6).reshape(2, 3)), atol=0.01)
    with pytest.raises(ValueError, match="neither a curve nor an image"):
        PropagationDisplay.from_result(propagation(2, 2, 2))


def test_the_discrepancy_against_a_known_input_along_a_curve_and_over_an_image():
    def drawn(layout):
        result = replace(POSTERIOR, discrepancy=RNG.normal(range(4), 0.1, (500, 4)), _layout=layout)
        (ax,) = PosteriorDisplay.from_result(result, features=[0]).plot_discrepancy()
        ax.figure.canvas.draw()
        return ax

    settings = {
        "$\\t$": Setting(np.array([0.4, 0.2, 0.1, 0.3]), None, None),
        "_kind": Setting(np.array([0, 0, 1, 1]), ("$\\a$", "b"), None),
    }
    ax = drawn(Layout(4, (), settings, None))
    assert_allclose(ax.lines[0].get_data(), [[0.2, 0.4], [1, 0]], atol=0.03)
    assert [own.get_text() for own in ax.get_legend().texts] == ["_kind = $\\a$", "_kind = b"]
    assert_allclose(drawn(Layout(1, (4,), {}, None)).lines[0].get_ydata(), range(4), atol=0.03)
    assert_allclose(
        drawn(Layout(1, (2, 2), {}, None)).images[0].get_array(), [[0, 1], [2, 3]], atol=0.03
    )
    with pytest.raises(ValueError, match="no discrepancy to draw"):
        drawn(None)
