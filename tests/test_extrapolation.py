"""Rows beyond the runs: the measure, and the warnings of ``fit`` and of the questions."""

import itertools
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import qmc
from sklearn.exceptions import NotFittedError
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.linear_model import BayesianRidge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from small_models import each_conditioning, plain

from skdgp import FieldRegressor
from skdgp._estimator.advice import of_design
from skdgp._questions import advice
from skdgp._questions.priors import Prior
from skdgp.diagnostics import extrapolation, sobol_indices
from skdgp.inverse import infer_inputs

FRACTIONS = np.random.default_rng(0).dirichlet(np.ones(3), 40)
ON, OFF = [[0.3, 0.3, 0.4], [0.5, 0.2, 0.3]], [[0.5, 0.5, 0.5], [0.2, 0.2, 0.2], [2, -0.5, -0.5]]
Y = np.sin(3 * FRACTIONS[:, 0]) + FRACTIONS[:, 1]


def lhs(n, d, seed=0):
    return qmc.LatinHypercube(d, seed=seed).random(n)


def gp():
    return GaussianProcessRegressor(alpha=1e-6, optimizer=None)


def stationary(conditioning="exact", **params):
    return plain(conditioning, n_layers=1, outliers="keep", **params)


def assert_knows_the_plane(model):
    assert extrapolation(model, FRACTIONS).max() <= 1
    assert extrapolation(model, ON).max() <= 1
    assert extrapolation(model, OFF).min() > 2


@each_conditioning
def test_every_conditioning_knows_its_runs_also_when_saved(conditioning):
    model = stationary(conditioning).fit(FRACTIONS, Y)
    assert_knows_the_plane(model)
    saved = pickle.loads(pickle.dumps(model))
    assert_array_equal(extrapolation(saved, OFF), extrapolation(model, OFF), strict=True)


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (gp(), Y),
        (make_pipeline(StandardScaler(), stationary()), np.c_[Y, Y**2]),
        (GridSearchCV(gp(), {"alpha": [1e-6]}, cv=2), Y),
        (FieldRegressor(gp(), n_components=1), np.outer(Y, np.arange(5))),
    ],
    ids=["scikit-learn", "pipeline", "search", "field"],
)
def test_other_models_know_theirs(model, y):
    assert_knows_the_plane(pickle.loads(pickle.dumps(model.fit(FRACTIONS, y))))


def test_a_stream_remembers_all_its_chunks_in_a_bounded_size():
    model, rows, sizes = stationary("inducing"), [[0.5, 0.5], [1.5, 0.5], [2.5, 0.5], [4, 0.5]], []
    for start in range(3):
        X = lhs(300, 2, start) + np.array([start, 0])
        model = pickle.loads(pickle.dumps(model.partial_fit(X, X.sum(1))))
        assert_array_equal(extrapolation(model, rows) > 1, np.arange(4) > start)
        sizes.append(len(model._outline))
    assert max(sizes) < 140


def test_failed_runs_and_unseen_levels_give_no_support():
    X = pd.DataFrame(lhs(45, 2), columns=["a", "b"]).assign(kind=["p", "q", "r"] * 15, fixed=3.0)
    y = np.where((X.a > 0.6) | (X.kind == "r"), np.nan, X.a + X.b)
    with pytest.warns(UserWarning, match="Every run failed where"):
        model = stationary(failed_runs="model").fit(X, y)
    rows = pd.DataFrame(
        {"a": [0.3, 0.95, 0.3, 0.3, 0.3], "b": 0.5, "kind": list("pprsq"), "fixed": [3] * 4 + [4]}
    )
    with pytest.warns(UserWarning, match="which fit did not see"):
        assert_array_equal(extrapolation(model, rows) > 1, [False, True, True, True, True])


@pytest.mark.parametrize("name", ["format_1/exact.pkl", "format_2/field.pickle"])
def test_older_models_are_judged_by_the_runs_that_they_kept(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of another scikit-learn
        model = pickle.loads((Path(__file__).parent / "saved_models" / name).read_bytes())
    runs = model.__skdgp_description__().runs
    assert extrapolation(model, runs).max() <= 1
    assert extrapolation(model, runs + 3 * np.ptp(runs, axis=0)).min() > 2


def test_a_model_that_kept_less_is_judged_by_its_ranges_or_refused():
    X = np.vstack([lhs(20, 2), [[0, 0], [1, 1]]])
    model = pickle.loads(pickle.dumps(stationary("inducing").fit(X, X.sum(1))))
    del model._outline
    assert_allclose(extrapolation(model, [[0.5, 0.75], [1, 0], [-1, 0.5]]), [0.5, 1, 3])
    del model._ends
    for unknown in (model, BayesianRidge().fit(X, X.sum(1))):
        with pytest.raises(TypeError, match="kept neither its runs nor their range"):
            extrapolation(unknown, X)


@pytest.mark.parametrize("make", [gp, stationary])
def test_bad_rows_are_refused_and_far_ones_are_finite(make):
    with pytest.raises(NotFittedError):
        extrapolation(make(), ON)
    model = make().fit(FRACTIONS, Y)
    with pytest.raises(ValueError, match="expecting 3 features"):
        extrapolation(model, [[0.5, 0.5]])
    with pytest.raises(ValueError, match="NaN"):
        extrapolation(model, [[0.5, 0.5, np.nan]])
    assert 1e6 < extrapolation(model, [[1e308, -1e308, 0]])[0] < np.inf


def star(d, steps):
    return np.vstack([step * np.eye(d) for step in steps])


def sweeps(d):
    """Each input in turn, with the earlier ones left at their best."""
    return np.array([[0.8] * j + [v] + [0.1] * (d - 1 - j) for j in range(d) for v in (0, 0.4, 1)])


def grid(levels, d):
    return np.array(list(itertools.product(np.linspace(0, 1, levels), repeat=d)))


BLIND = {
    "star": star(3, [-1, -0.5, 0, 0.5, 1]),
    "no centre": star(2, [-2, -1, 1, 2]),
    "one step": star(6, [0, 1]),
    "many inputs": star(70, [-1, 0, 1]),
    "many replicates": np.tile(star(4, [-1, 0, 1]), (300, 1)),
    "sweeps": sweeps(4),
    "at each time": np.vstack([np.c_[star(4, [-1, 1]), np.full(8, t)] for t in range(3)]),
}
ORDINARY = {
    "three runs": star(2, [0, 1]),
    "one input": grid(9, 1),
    "a constant": np.c_[grid(9, 1), np.ones(9)],
    "one run": np.ones((1, 3)),
    "few runs": lhs(5, 8),
    "factorial": grid(2, 3),
    "grid": grid(3, 2),
    "composite": np.vstack([2 * grid(2, 3) - 1, star(3, [-1.7, 0, 1.7])]),
    "indicators": np.c_[np.eye(8)[np.arange(40) % 8], lhs(40, 1)],
    "rounded": lhs(12, 3).round(1),
    "diagonal": np.outer(np.arange(9), [1, 2]),
}


@pytest.mark.parametrize("name", BLIND | ORDINARY)
def test_only_designs_that_cannot_show_interactions_are_named(name):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        of_design((BLIND | ORDINARY)[name], ())
    assert len(said) == (name in BLIND)


@pytest.mark.parametrize(
    "model", [stationary(), FieldRegressor(stationary(), n_components=2), FieldRegressor(gp())]
)
def test_fit_says_so_once(model):
    X = BLIND["star"]
    with pytest.warns(UserWarning, match="one at a time") as said:
        model.fit(X, np.c_[X.sum(1), X[:, 0] ** 2])
    assert len(said) == 1


@pytest.mark.parametrize(
    "X",
    [
        lhs(6, 1),
        lhs(8, 4),
        lhs(30, 20),
        lhs(400, 3),
        grid(2, 4),
        grid(4, 2),
        1e3 ** lhs(60, 6),
        np.c_[lhs(60, 1), np.arange(60) % 2],
    ],
    ids=lambda X: str(X.shape),
)
def test_the_default_prior_over_an_ordinary_design_raises_no_alarm(X):
    model = gp().fit(X, X.sum(1))
    prior = Prior.of(model, None)
    rows = prior.values(lhs(500, X.shape[1], 1))
    advice.of_reach(model, prior, rows)
    advice.of_answer(model, prior, rows)


def test_questions_notice_tied_inputs():
    model = gp().fit(FRACTIONS, Y)
    with pytest.warns(UserWarning, match="of the prior lies far from the runs"):
        sobol_indices(model, random_state=0)
    with pytest.warns(UserWarning, match="far from the runs") as said:
        infer_inputs(model, 1.0, 0.3, known={0: 0.3}, random_state=0)
    assert ["posterior" in str(own.message) for own in said] == [False, True]


@pytest.mark.parametrize("piped", [False, True])
def test_an_answer_just_beyond_the_runs_is_named(piped):
    X = pd.DataFrame({"depth": np.linspace(1, 2, 40)})
    model = gp()
    if piped:
        model = make_pipeline(FunctionTransformer(np.log, np.exp), model)
    model.fit(X, 3 * X.depth)
    advice.of_answer(model, Prior.of(model, None), np.linspace(1.9, 2.02, 50)[:, None])
    with pytest.warns(UserWarning, match=r"posterior reaches outside .* 'depth'.* \[1, 2\]"):
        advice.of_answer(model, Prior.of(model, None), np.linspace(2.05, 2.12, 50)[:, None])
