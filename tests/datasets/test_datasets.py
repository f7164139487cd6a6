import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skdgp.datasets import load_black_holes, plateau_function, step_function


def test_black_holes_match_their_description():
    runs = load_black_holes()
    m1, m2, log_separation = runs.data.T[:3]
    assert runs.data.shape == (10_000, 11)
    assert runs.target_names == ["chirp_mass"]
    assert runs.frame is None
    assert_allclose([m1.min(), m1.max()], [8, 150], atol=0.1)
    assert (m2 <= m1).all()
    assert_allclose(np.quantile(log_separation, [0, 0.5, 1]), [-2, 0.5, 3], atol=0.01)
    assert f"{np.mean(runs.target > 0):.1%}" in runs.DESCR
    for word in [*runs.feature_names, *runs.target_names, "COSMIC", "COMPAS"]:
        assert word in runs.DESCR


def test_black_holes_are_lighter_than_the_stars_that_made_them():
    X, y = load_black_holes(return_X_y=True)
    m1, m2 = X.T[:2]
    assert (y >= 0).all()
    assert (y < (m1 * m2) ** 0.6 / (m1 + m2) ** 0.2).all()


def test_black_holes_are_the_same_in_every_form():
    runs, framed = load_black_holes(), load_black_holes(as_frame=True)
    assert list(framed.frame) == runs.feature_names + runs.target_names
    assert_array_equal(framed.frame, np.column_stack([runs.data, runs.target]))
    X, y = load_black_holes(return_X_y=True, as_frame=True)
    assert (list(X), y.name) == (runs.feature_names, "chirp_mass")
    assert_array_equal(X, runs.data)
    assert_array_equal(y, runs.target)


def test_only_frames_need_pandas(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    assert len(load_black_holes().target) == 10_000
    with pytest.raises(ImportError, match="pip install pandas"):
        load_black_holes(as_frame=True)


def test_flags_must_be_booleans():
    with pytest.raises(TypeError, match="as_frame must be True or False"):
        load_black_holes(as_frame="no")


def test_step_is_open_at_both_ends():
    x = np.array([-1, 0.3, 0.3001, 0.6999, 0.7, 2])
    assert_array_equal(step_function(x[:, None]), [0, 0, 1, 1, 0, 0])


@pytest.mark.parametrize(
    ("height", "corners"),
    [
        (1.3, [[0.66, 0.4], [0.91, 0.91]]),
        (2.2, [[0.1, 0.6], [0.5, 0.92]]),
        (3.5, [[0.15, 0.1], [0.6, 0.52]]),
    ],
)
def test_plateaus_end_at_their_corners(height, corners):
    assert_array_equal(plateau_function(corners), height)
    for outwards in 1e-9 * np.eye(2):
        assert_array_equal(plateau_function(np.add(corners, [-outwards, outwards])), 0)


@pytest.mark.parametrize(
    ("function", "X", "message"),
    [
        (step_function, [[0.1, 0.2]], r"shape \(n_rows, 1\)"),
        (step_function, [0.1, 0.2], "Expected 2D array"),
        (step_function, [[np.nan]], "NaN"),
        (plateau_function, [[0.1]], r"shape \(n_rows, 2\)"),
        (plateau_function, [[0.1, np.inf]], "infinity"),
    ],
)
def test_functions_refuse_bad_inputs(function, X, message):
    with pytest.raises(ValueError, match=message):
        function(X)
