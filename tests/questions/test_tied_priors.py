"""Tables of draws and multivariate distributions as priors, in posteriors and Shapley effects."""

import itertools
import math
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from question_runs import GAINS, MATRIX, linear, metal_runs, metals, plain, rough, runs
from scipy import stats
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from skdgp._questions.importance import sobol
from skdgp._questions.priors import Prior
from skdgp.diagnostics import shapley_effects, sobol_indices
from skdgp.inverse import infer_inputs

SLOPES = np.array([1.0, 2.0, -1.0])
C = np.array([[1, 0.7, 0], [0.7, 1, -0.4], [0, -0.4, 1]]) * 0.64


@cache
def plane():
    X = runs(30, 3, -4, 4)
    return plain().fit(X, X @ SLOPES)


def shapley(explained, d):
    """From the variance that each set of inputs explains."""
    found = np.zeros(d)
    for order in itertools.permutations(range(d)):
        found[list(order)] += np.diff([0, *(explained(sorted(order[: i + 1])) for i in range(d))])
    return found / math.factorial(d) / explained(list(range(d)))


def of_a_plane(slopes, C):
    """It holds wherever the conditional means are linear."""
    return shapley(
        lambda S: slopes @ C[:, S] @ np.linalg.pinv(C[np.ix_(S, S)]) @ C[S] @ slopes, len(C)
    )


def holds(found, expected, atol):
    assert_allclose(found.effects, expected, atol=atol)
    assert_allclose(found.effects.sum(-1), 1, atol=1e-6)
    assert np.all(
        (found.interval[0] - atol / 3 <= expected) & (expected <= found.interval[1] + atol / 3)
    )


@pytest.mark.parametrize(
    "prior",
    [
        stats.multivariate_normal([1, 0, -1], C),
        stats.multivariate_t([1, 0, -1], C, df=12),
        stats.dirichlet([1, 2, 5]),
        stats.multinomial(4, [0.2, 0.3, 0.5]),
    ],
)
def test_a_distribution_gives_rows_with_its_moments(prior):
    beliefs, expected = Prior.of(plane(), prior), prior.rvs(200_000, random_state=1)
    found = beliefs.values(sobol(2**14, beliefs.width, np.random.default_rng(0)))
    assert_allclose((found.mean(0) - expected.mean(0)) / expected.std(0), 0, atol=0.03)
    assert_allclose(np.cov(found.T), np.cov(expected.T), atol=0.04 * expected.var(0).max())


@pytest.mark.parametrize(
    ("n_draws", "noise", "smoothed"), [(0, 0.3, False), (20_000, 0.5, False), (3000, 0.002, True)]
)
def test_the_posterior_under_a_correlated_normal(n_draws, noise, smoothed):
    normal = stats.multivariate_normal(cov=C)
    found = infer_inputs(
        plane(), 1.0, noise, prior=normal.rvs(n_draws, 0) if n_draws else normal, random_state=0
    )
    gain = C @ SLOPES / (variance := SLOPES @ C @ SLOPES + noise**2)
    assert_allclose(found.samples.mean(0), gain, atol=0.06)
    assert_allclose(np.cov(found.samples.T), C - np.outer(gain, gain) * variance, atol=0.05)
    assert found.log_evidence == pytest.approx(stats.norm.logpdf(1, 0, variance**0.5), abs=0.15)
    assert ("smooth distribution" in str(found)) == smoothed
    assert len(np.unique(found.samples, axis=0)) > 1000


def test_a_few_fractions_are_smoothed_and_keep_their_sum_and_their_range():
    rng = np.random.default_rng(0)
    table, many = rng.dirichlet([2, 2, 2], 300), rng.dirichlet([2, 2, 2], 200_000)
    found = infer_inputs(plane(), 0.8, 0.01, prior=table, random_state=0).samples
    expected = many[np.abs(many @ SLOPES - 0.8) < 0.02]
    assert_allclose(found.sum(1), 1, atol=1e-4)
    assert found.min() >= table.min()
    assert_allclose(found.mean(0), expected.mean(0), atol=0.03)
    assert_allclose(found.std(0), expected.std(0), rtol=0.2)


def test_a_smoothed_table_keeps_a_curved_tie():
    x, z = np.random.default_rng(0).normal(size=(2, 2000))
    table = np.column_stack([x, x * x / 3 + 0.1 * z])
    found = infer_inputs(linear(), {"c": 0.6}, 0.002, prior=table, random_state=0).samples
    assert np.abs(found[:, 0]).mean() == pytest.approx(1.8**0.5, abs=0.1)
    assert np.mean(found[:, 0] > 0) == pytest.approx(0.5, abs=0.15)


def metal_draws(n):
    """Tin is slow, and brass is fast."""
    rng = np.random.default_rng(0)
    metal = rng.choice(["tin", "brass"], n, p=[0.3, 0.7])
    return pd.DataFrame(
        {"speed": rng.normal(np.where(metal == "tin", 0.3, 0.7), 0.05), "metal": metal}
    )


@pytest.mark.parametrize(("frame", "noise"), [(pd.DataFrame, 0.1), (pl.DataFrame, 0.002)])
def test_levels_in_a_table(frame, noise):
    table = frame(metal_draws(2000).to_dict("list"))
    found = infer_inputs(metals(), 0.8, noise, prior=table, known={"load": 0.125}, random_state=0)
    tin, brass = [0.3, 0.7] * stats.norm.pdf(0.8, [0.8, 0.825], np.hypot(0.05, noise))
    samples = found.to_pandas()
    assert found.names == ["metal", "speed"]
    assert set(samples.metal) == {"tin", "brass"}
    assert np.mean(samples.metal == "tin") == pytest.approx(tin / (tin + brass), abs=0.05)


def test_groups_by_tuple_and_single_inputs_and_defaults():
    normal = stats.multivariate_normal([3, -2], 1e-6 * np.eye(2))
    for prior in (
        {("x2", 0): normal},
        {(2, 0): normal.rvs(50, 0)},
        pd.DataFrame(normal.rvs(50, 0), columns=["x2", "x0"]),
    ):
        beliefs = Prior.of(plane(), prior)
        assert_allclose(beliefs.values(np.full((1, beliefs.width), 0.75)), [[-2, 2, 3]], atol=0.01)


def test_a_frame_of_two_rows_still_holds_ranges():
    beliefs = Prior.of(rough(), pd.DataFrame({"x0": [0.2, 0.4], "x1": [0, 1]}))
    assert_allclose(beliefs.values(np.full((1, 2), 0.5)), [[0.3, 0.5]])


def test_a_table_names_the_levels_behind_an_encoder():
    encoder = make_column_transformer((OneHotEncoder(), ["metal"]), remainder="passthrough")
    model, table = (
        make_pipeline(encoder, plain()).fit(*metal_runs()),
        metal_draws(50).assign(load=0.5),
    )
    beliefs = Prior.of(model, table)
    rows = beliefs.space.table.rows(beliefs.table)
    assert_array_equal(rows.sort_values("speed")[list(table)], table.sort_values("speed"))


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (np.ones((50, 2)), r"shape \(50, 2\), but need a column for each of the 3 unknown"),
        ({(0, 2): np.ones((2, 2))}, "has 2 draw.* at least 3"),
        (pd.DataFrame({"mass": np.ones(9)}), "Unknown feature 'mass'"),
        (pd.DataFrame({"load": [0.1] * 8 + [np.nan]}), "finite numbers for 'load', got nan"),
        (pd.DataFrame({"metal": ["gold"] * 9}), "no level 'gold'"),
        (stats.multivariate_normal([0, 0, 0]), "cannot be the prior of the levels of 'metal'"),
        ({(0, 2): stats.dirichlet([1, 1, 1])}, r"shape \(n_draws, 3\), but need .* the 2 unknown"),
        ({(0, 2): stats.dirichlet([1, 1]), "load": (0, 1)}, "'load' twice"),
        (stats.norm(), "a distribution of one number"),
        (stats.dirichlet, "must be a frozen distribution"),
    ],
)
def test_bad_input_is_named(prior, message):
    with pytest.raises(ValueError, match=message):
        Prior.of(metals(), prior)


@pytest.mark.parametrize("prior", [stats.multivariate_normal(cov=C), np.eye(3)])
def test_sobol_indices_refuse_and_name_shapley_effects(prior):
    with pytest.raises(ValueError, match=r"independent inputs.* skdgp.diagnostics.shapley_effects"):
        sobol_indices(plane(), prior)


@pytest.mark.parametrize("as_table", [False, True])
@pytest.mark.parametrize("prior", [stats.multivariate_normal(cov=C), stats.dirichlet([2, 3, 4])])
def test_shapley_effects_of_a_plane(prior, as_table):
    found = shapley_effects(plane(), prior.rvs(4000, 0) if as_table else prior, random_state=0)
    holds(found, of_a_plane(SLOPES, np.cov(prior.rvs(400_000, 1).T)), 0.025 if as_table else 0.012)


def test_shapley_effects_of_a_field_with_a_group_and_their_table():
    prior = stats.multivariate_normal(cov=C[:2, :2])
    found = shapley_effects(linear(), {("x1", "x0"): prior}, random_state=0)
    holds(found, [of_a_plane(own, C[:2, :2]) for own in MATRIX.T], 0.012)
    assert str(found).splitlines()[0].split() == ["Shapley", "effect"]
    assert str(found).endswith("means over the 5 outputs that vary.")


def test_independent_inputs_share_their_interaction_equally():
    gains = np.array(list(GAINS.values()))
    parts = np.array(
        [gains.mean() ** 2 / 12, gains.var() / 4, 1 / 12]
    ) + gains.var() / 24 * np.array([1, 1, 0])
    holds(shapley_effects(metals(), random_state=0), parts / parts.sum(), 0.02)


def test_shapley_effects_of_a_level_that_is_tied_to_a_number():
    found = shapley_effects(metals(), metal_draws(3000).assign(load=0.15), random_state=0)
    between = 0.21 * (0.3 + 0.6 - 0.7 - 0.15) ** 2  # and the speed tells the metal
    share = between / (between + 0.05**2) / 2
    holds(found, [0, share, 1 - share], 0.025)


def test_shapley_effects_with_a_tie_that_has_no_correlation():
    x, z = np.random.default_rng(0).uniform(-2, 2, (2, 4000))
    table = np.column_stack([x, x * x / 2 + 0.1 * z, np.zeros(4000)])
    variances = 4 / 3, 4 * (16 / 45), 4 * 0.01 * 4 / 3  # of the terms of x + x² + 0.2 z
    first, second = variances[0] + variances[1], variances[1] + variances[2]
    share = (first + sum(variances) - second) / 2 / sum(variances)
    holds(shapley_effects(plane(), table, random_state=0), [share, 1 - share, 0], 0.03)


def test_a_short_table_widens_the_intervals():
    prior = stats.multivariate_normal(cov=C)
    found = shapley_effects(plane(), prior.rvs(40, 0), random_state=0)
    (lower, upper), expected = found.interval, of_a_plane(SLOPES, C)
    assert np.all((lower <= expected) & (expected <= upper) & (upper - lower > 0.06))


def test_with_few_runs_the_intervals_hold_the_emulators_error():
    found, x = shapley_effects(rough(), random_state=0), (np.arange(300) + 0.5) / 300
    y = np.sin(3 * x[:, None]) + np.outer(x, x) + x
    expected = (y.mean(1).var() + y.var() - y.mean(0).var()) / 2 / y.var()
    assert found.interval[0][0] < expected < found.interval[1][0]
    assert 0.05 < np.ptp(found.interval, axis=0)[0] < 0.7
