"""The displays of a posterior and of Sobol indices, from results that are made up."""

from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skdgp.diagnostics import SobolResult
from skdgp.inverse import InputPosterior
from skdgp.plotting import FieldDisplay, PosteriorDisplay, SobolDisplay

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
