"""``CampaignDisplay``, on runs that were told."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.text import Text
from numpy.testing import assert_allclose, assert_array_equal
from quick_campaigns import quick, quick_gp
from scipy import stats

from skdgp.campaign import Match, Maximize, Minimize, Threshold
from skdgp.plotting import CampaignDisplay

NAN = np.nan
X = np.random.default_rng(0).random((30, 2))


def drawn(goal, y, inputs=X, space=None, **options):
    campaign = quick(goal=goal, **{"space": space} if space else {})
    campaign.tell(inputs[: len(y)], y)
    return CampaignDisplay.from_campaign(campaign, **options)


def points(ax, label):
    return next(own.get_offsets() for own in ax.collections if own.get_label() == label)


def test_an_optimum_shows_the_best_so_far_within_the_limits():
    y = [None, *({"u": u, "v": v} for u, v in [(1, 0), (9, 2), (3, 0), (2, 0)])]
    display = drawn(Maximize("u", subject_to={"v": (None, 1)}), y)
    progress, where = display.axes_
    assert_array_equal(progress.lines[0].get_ydata(), [NAN, 1, 1, 3, 3])
    assert progress.get_ylabel() == "u"
    for label, places in {"Failed": [0], "Outside the limits": [2], "Best": [3]}.items():
        assert_array_equal(points(progress, label)[:, 0], np.add(places, 1))
        assert_array_equal(points(where, label), X[places])
    assert_array_equal(where.collections[0].get_array(), [2, 4, 5])


def test_a_threshold_and_a_match_show_how_far_off_each_run_is():
    display = drawn(Threshold(2), [102, 0, None, 2])
    assert_array_equal([display.values, display.trend], [[100, 2, NAN, 0], [100, 51, 51, 2]])
    assert display.axes_[0].get_yscale() == "symlog"
    display = drawn(Match([1, 2], [0.1, 1]), [[2, 2], [1, 5], [1.5, 2]])
    assert_allclose([display.values, display.trend], [[10, 3, 5], [10, 6.5, 5]])


def test_accuracy_shows_errors_of_emulators_that_had_not_seen_the_run():
    y = np.sin(3 * X[:, 0]) + X[:, 1]
    expected = abs(quick_gp().fit(X[:4], y[:4]).predict(X[4:]) - y[4:]) / y.std()
    assert_allclose(drawn(None, y, n_fits=1).values, [NAN] * 4 + list(expected))
    named = [{"u": own, "v": 1000 * own} for own in y]
    assert_allclose(drawn(None, named, n_fits=1).values[4:], expected)
    trend = drawn(None, y).trend
    assert trend[-1] < trend[8] / 10


def test_accuracy_of_a_field():
    display = drawn(None, [None, *X[1:12, :1] * np.arange(5)], n_fits=2)
    assert_array_equal(np.isnan(display.values), np.arange(12) < 5)


@pytest.mark.parametrize("features", [None, ["$$", "rate"]])
def test_scales_levels_and_the_users_words(features):
    words = ["_$ per_$", "$$"]
    space = {"rate": stats.loguniform(1e-3, 1), "$$": words, "n": range(3)}
    inputs, y = [[0.01, words[0], 0], [1, words[1], 2]], [{words[0]: 1}, {words[0]: 2}]
    display = drawn(Minimize(), y, inputs, space, features=features)
    display.figure_.draw_without_rendering()
    assert {*words} <= {text.get_text() for text in display.figure_.findobj(Text)}
    assert display.axes_[1].get_yscale() == "log"
    assert len(display.axes_) == (2 if features else 4)


@pytest.mark.parametrize("goal", [None, Minimize(), Threshold(0), Match(0, 1)])
def test_one_input_and_only_a_failure_on_given_axes(goal):
    figure, axes = plt.subplots(2)
    display = drawn(goal, [None], [0.5], {"x": (0, 1)}, ax=axes)
    assert (display.figure_, display.best) == (figure, None)
    assert_array_equal(points(axes[1], "Failed"), [[1, 0.5]])


def test_bad_arguments():
    with pytest.raises(ValueError, match="no runs yet"):
        CampaignDisplay.from_campaign(quick())
    with pytest.raises(TypeError, match="must be a Campaign"):
        CampaignDisplay.from_campaign(quick_gp())
    with pytest.raises(ValueError, match="Unknown feature 'c'"):
        drawn(None, [1], features=["c"])
    with pytest.raises(ValueError, match="ax must be 2"):
        drawn(None, [1], ax=plt.gca())
