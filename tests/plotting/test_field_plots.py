"""The displays of a field."""

import numpy as np
import pandas as pd
import pytest
from field_runs import NEW, TIME, X, curves, field, fitted
from numpy.testing import assert_allclose, assert_array_equal

from skdgp.plotting import EmulationDisplay, FieldDisplay, SliceDisplay

TRUTH = curves(NEW)


def test_curves_are_drawn_beside_the_truth():
    top, bottom = FieldDisplay.from_estimator(fitted(), NEW, TRUTH, rows=[5, 2], x=TIME).axes_
    mean = fitted().predict(NEW[[5]])[0]
    assert_allclose(top.lines[0].get_xydata(), np.column_stack([TIME, mean]), atol=1e-7)
    assert_allclose(bottom.lines[0].get_ydata(), TRUTH[5] - mean, atol=1e-7)
    assert [text.get_text() for text in top.get_legend().texts] == ["Row 5", "Row 2", "Truth"]
    assert len(FieldDisplay.from_estimator(fitted(), NEW).axes_) == 1


def test_a_frames_columns_label_the_outputs():
    named = field().fit(X, pd.DataFrame(curves(X)).add_prefix("gauge "))
    display = FieldDisplay.from_estimator(named, NEW, TRUTH, outputs=["gauge 7", "gauge 2"])
    assert [t.get_text() for t in display.axes_[1].get_xticklabels()] == ["gauge 7", "gauge 2"]
    assert_array_equal(display.y_true, TRUTH[:3, [7, 2]])
    timed = field().fit(X, pd.DataFrame(curves(X), columns=TIME))
    assert_array_equal(FieldDisplay.from_estimator(timed, NEW).axes_[0].lines[0].get_xdata(), TIME)


def test_images_and_parts_of_larger_fields():
    model, truth = field().fit(X, curves(X).reshape(30, 2, 4, 6)), TRUTH.reshape(100, 2, 4, 6)
    display = FieldDisplay.from_estimator(model, NEW, truth, outputs=np.s_[1])
    mean, std = (own[0, 1] for own in model.predict(NEW[:3], return_std=True))
    for ax, image in zip(display.axes_, (mean, std, truth[0, 1] - mean), strict=True):
        assert_array_equal(ax.images[0].get_array(), image)
    assert_array_equal(
        EmulationDisplay.from_estimator(model, NEW, truth, target=30).y_true, TRUTH[:, 30]
    )
    assert len(SliceDisplay.from_estimator(model, NEW, truth, target=30).mean) == 200
    with pytest.raises(ValueError, match="neither a curve nor an image"):
        FieldDisplay.from_estimator(model, NEW)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rows": 100}, "rows must be positions"),
        ({"x": TIME[:5]}, "x has 5 values"),
        ({"y": TRUTH[:, :5]}, r"shape \(5,\)"),
        ({"outputs": ["speed"]}, "no output called 'speed'"),
    ],
)
def test_bad_requests_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        FieldDisplay.from_estimator(fitted(), NEW, **options)
