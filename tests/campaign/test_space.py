"""Each kind of input, as the simulator receives it."""

import enum

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skdgp.campaign import Campaign
from skdgp.campaign._space import Space

Scheme = enum.Enum("Scheme", "UPWIND CENTRAL")


def asked(given, n=64):
    return [own["x"] for own in Campaign({"x": given, "z": (0, 1)}, random_state=0).ask(n)]


@pytest.mark.parametrize(
    ("given", "truth"),
    [
        ((2, 5), stats.uniform(2, 3)),
        ([2.0, 5], stats.uniform(2, 3)),
        (np.array([2.0, 5.0]), stats.uniform(2, 3)),
        (stats.loguniform(1e-9, 1e-2),) * 2,
        (stats.norm(10, 2),) * 2,
    ],
)
def test_the_first_runs_fill_every_stratum(given, truth):
    x = asked(given)
    assert {type(value) for value in x} == {float}
    assert sorted((64 * truth.cdf(x)).astype(int)) == list(range(64))


@pytest.mark.parametrize(
    ("given", "values"),
    [
        (stats.randint(3, 7), [3, 4, 5, 6]),
        (range(10, 50, 10), [10, 20, 30, 40]),
        (range(1, -1, -1), [0, 1]),
        ([16, 32], [16, 32]),
        ({0.5, 1.5}, [0.5, 1.5]),
        ([True, False], [True, False]),
        (("a b", "$(c)"), ["a b", "$(c)"]),
        ([None, "x", 2.5, Scheme.UPWIND], [None, "x", 2.5, Scheme.UPWIND]),
        ([min, max], [min, max]),
        (["only"], ["only"]),
        ({"a": 3, "b": 1}, ["a", "a", "a", "b"]),
    ],
)
def test_whole_numbers_and_levels_come_as_given_and_in_their_shares(given, values):
    x = asked(given)
    assert {type(value) for value in x} == {type(value) for value in values}
    assert all(x.count(value) == 64 * values.count(value) / len(values) for value in values)


def test_rows_go_to_the_cube_and_back():
    space = Space(
        {"a": (1, 3), "b": stats.poisson(4), "c": stats.lognorm(2), "d": range(5, 50, 5)}
        | {"e": {"x": 1, "y": 5, "z": 2}}
    )
    rows = space.numbers(np.random.default_rng(0).random((50, 5)))
    assert_allclose(space.numbers(space.cube(rows)), rows, rtol=1e-9)
    assert all(np.array_equal(space.row(space.values(row)), row) for row in rows)


def test_logarithms_and_unbounded_ends_are_recognised():
    given = [stats.loguniform(1, 1e3), stats.lognorm(1), stats.uniform(1, 1e3), stats.norm(5, 1)]
    space = Space(dict(zip("abcdef", [*given, stats.expon(), ["p", "q"]], strict=True)))
    assert [own.is_logarithmic for own in space.inputs[:4]] == [True, True, False, False]
    assert_allclose(space.box(0.01), [[0, 0, 0, 0.01, 0, 0], [1, 0.99, 1, 0.99, 0.99, 1]])


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ((1, 1), "low < high"),
        ((0, np.inf), "two finite numbers"),
        ((0, 1, 2), "got the tuple"),
        ((0, None), "got the tuple"),
        (3.0, "list of one level"),
        ("steel", "list of levels"),
        ([], "at least one level"),
        (range(0), "at least one level"),
        (["a", "a"], "must differ"),
        ({"a": 1, "b": -1}, "above 0"),
        (stats.norm(0, -1), "no finite quantiles"),
        (stats.loguniform, "must be frozen"),
    ],
)
def test_a_bad_input_is_named(given, cause):
    with pytest.raises(ValueError, match=cause) as error:
        Campaign({"depth": given})
    assert "'depth'" in str(error.value)


@pytest.mark.parametrize("space", [{}, [(0, 1)], {0: (0, 1)}, {("a", "b"): (0, 1)}, None])
def test_a_space_is_a_dict_of_names(space):
    with pytest.raises(TypeError, match="dict from each input's name"):
        Campaign(space)
