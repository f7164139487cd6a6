"""Whatever takes a model also takes it frozen, in a fitted search or at the end of a pipeline."""

from functools import cache, partial
from itertools import permutations

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from small_models import cliff, fitted, quick

from skdgp import metrics, plotting
from skdgp.design import suggest_runs
from skdgp.diagnostics import leave_one_out

X, y = cliff(12, seed=2)
ONE_SPLIT = [(np.arange(8), np.arange(8, 12))]


def search(model, **params):
    return GridSearchCV(model, {}, cv=ONE_SPLIT, error_score="raise", **params)


def searched(model):
    """A search refits a copy, so put the shared fit in its place."""
    result = search(quick(n_layers=1, optimizer=None)).fit(X, y)
    result.best_estimator_ = model
    return result


def piped(model):
    return make_pipeline(FunctionTransformer(np.negative).fit(X), "passthrough", model)


def drawn(display, attribute, **params):
    return lambda model, X: getattr(display.from_estimator(model, X, **params), attribute)


# Each result is the same if the inputs and the model's view of them both change sign.
TOOLS = {
    **{
        name: partial(getattr(metrics, name), y=y)
        for name in metrics.__all__
        if name.endswith("_scorer")
    },
    "suggest_runs": partial(suggest_runs, n_runs=3),
    "leave_one_out": lambda model, X: leave_one_out(model),
    "ElboDisplay": lambda model, X: plotting.ElboDisplay.from_estimator(model).elbo,
    "EmulationDisplay": drawn(plotting.EmulationDisplay, "upper", y=y),
    "CalibrationDisplay": drawn(plotting.CalibrationDisplay, "observed", y=y, levels=[0.5]),
    "SliceDisplay": drawn(plotting.SliceDisplay, "upper", n_points=3),
    "SurfaceDisplay": drawn(plotting.SurfaceDisplay, "values", kind="std", n_points=3),
    "LayersDisplay": drawn(plotting.LayersDisplay, "length_scale", n_points=3),
}
ON_A_GRID = {"SliceDisplay", "SurfaceDisplay", "LayersDisplay"}


@cache
def bare(tool):
    return TOOLS[tool](fitted("exact"), X)


@pytest.mark.parametrize(
    "wrappers",
    [(FrozenEstimator,), *permutations([FrozenEstimator, searched, piped])],
    ids=lambda wrappers: " then ".join(wrap.__name__ for wrap in wrappers),
)
def test_a_wrapped_model_gives_what_the_bare_one_does(wrappers):
    model, sign = fitted("exact"), -1 if piped in wrappers else 1
    for wrap in wrappers:
        model = wrap(model)
    for name, tool in TOOLS.items():
        expected = np.flip(bare(name)) if sign < 0 and name in ON_A_GRID else bare(name)
        assert_allclose(tool(model, sign * X), expected, rtol=1e-6, err_msg=name)


def test_a_search_scores_a_frozen_model_in_a_pipeline():
    result = search(piped(FrozenEstimator(fitted("exact"))), scoring=metrics.neg_crps_scorer)
    expected = -metrics.crps(y[8:], *fitted("exact").predict(X[8:], return_std=True))
    assert result.fit(-X, y).best_score_ == pytest.approx(expected)
    assert_allclose(leave_one_out(result), bare("leave_one_out"))


@pytest.mark.parametrize("tool", TOOLS)
def test_a_search_that_holds_no_model_says_why(tool):
    empty = search(quick(n_layers=1, optimizer=None), refit=False)
    with pytest.raises(NotFittedError, match="GridSearchCV"):
        TOOLS[tool](empty, X)
    with pytest.raises(TypeError, match="refit=False"):
        TOOLS[tool](empty.fit(X, y), X)


def test_freezing_does_not_pass_an_unfitted_model_off_as_fitted():
    with pytest.raises(NotFittedError, match="DeepGPRegressor"):
        suggest_runs(FrozenEstimator(quick()), X)
