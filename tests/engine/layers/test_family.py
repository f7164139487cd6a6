"""The variations of the model: depth, shared or separate α, width and warping."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV, ShuffleSplit
from toy_runs import CONDITIONINGS, QUICK, cliff, runs

from skdgp import DeepGPRegressor

# Options, the shape of α, and the number of functions that predict_layers reports.
FAMILY = {
    "stationary": ({"n_layers": 1}, (), 1),
    "per layer": ({"n_layers": 3, "alpha_sharing": "layer", "alpha_mode": "optimize"}, (2,), 3),
    "per input": ({"alpha_sharing": "input", "alpha_mode": "fixed", "nu": 0.5}, (2,), 2),
    "per layer and input": ({"n_layers": 4, "alpha_sharing": "layer_input"}, (3, 2), 4),
    "wide": ({"hidden_width": 3, "heteroscedastic": True, "nu": np.inf}, (), 4),
    "warping": ({"layer_type": "warping", "alpha_mode": "fixed", "nu": 1.5}, (), 3),
    "narrow warping": ({"layer_type": "warping", "hidden_width": 1, "n_layers": 3}, (), 3),
    "wide warping": ({"layer_type": "warping", "hidden_width": 3}, (), 4),
}
QUERIES = runs(cliff, 7, seed=1)[0]


def predictions(model):
    return [
        *model.predict(QUERIES, return_std=True),
        model.predict(QUERIES, return_cov=True)[1],
        *model.predict_interval(QUERIES),
        *model.predict_layers(QUERIES),
        model.predict_gradient(QUERIES),
        model.predict_length_scale(QUERIES),
        model.sample_y(QUERIES, 3),
    ]


@pytest.mark.parametrize("conditioning", CONDITIONINGS)
@pytest.mark.parametrize(("options", "alpha_shape", "n_functions"), FAMILY.values(), ids=FAMILY)
def test_member_is_searched_predicts_and_pickles(conditioning, options, alpha_shape, n_functions):
    def score(model, X, y):
        searched.append(model)
        return model.score(X, y)

    searched = []
    search = GridSearchCV(
        DeepGPRegressor(conditioning=conditioning, **QUICK | {"max_iter": 10}),
        {name: [value] for name, value in options.items()},
        cv=ShuffleSplit(1, test_size=0.3, random_state=0),
        scoring=score,
        refit=False,
        error_score="raise",
    ).fit(*runs(cliff, 60, noise=0.02))
    (model,) = searched
    assert search.best_score_ > 0.5
    assert np.shape(model.alpha_mean_) == np.shape(model.alpha_std_) == alpha_shape
    assert model.length_scale_.shape == (2,)

    results = predictions(model)
    mean, std, covariance, lower, upper, layers, _, gradient, scales, samples = results
    assert all(np.isfinite(result).all() for result in results)
    assert_allclose(covariance.diagonal(), std**2, 1e-6)
    assert np.linalg.eigvalsh(covariance).min() > 0
    assert ((lower < mean) & (mean < upper)).all()
    assert (layers.shape, scales.shape, samples.shape) == ((n_functions, 7), (7, 2), (7, 3))
    steps = 1e-5 * np.eye(2)
    changes = [(model.predict(QUERIES + e) - model.predict(QUERIES - e)) / 2e-5 for e in steps]
    assert_allclose(gradient, np.transpose(changes), 1e-3, 1e-3)
    for loaded, result in zip(predictions(pickle.loads(pickle.dumps(model))), results, strict=True):
        assert_allclose(loaded, result, 1e-9, 1e-12)


@pytest.mark.parametrize("axis", [0, 1])
def test_alpha_is_larger_for_the_input_with_the_cliff(axis):
    X, y = runs(cliff, 80)
    model = DeepGPRegressor(alpha_sharing="input", n_inducing=30, random_state=0)
    alpha = model.fit(X[:, ::-1] if axis else X, y).alpha_mean_
    assert alpha[axis] > 2 * alpha[1 - axis] >= 0


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"n_layers": 1, "alpha_sharing": "input"}, "alpha_sharing.*n_layers=1 has none"),
        ({"n_layers": 1, "hidden_width": 2}, "hidden_width.*n_layers=1 has none"),
        ({"n_layers": 1, "layer_type": "warping"}, "layer_type.*n_layers=1 has none"),
        ({"layer_type": "warping", "alpha_sharing": "input"}, "moves the inputs"),
        ({"layer_type": "warping", "alpha_sharing": "layer_input"}, "moves the inputs"),
        ({"alpha_prior": (1.0, 0.0)}, "std > 0"),
    ],
)
def test_senseless_combination_is_refused_with_the_reason(options, reason):
    with pytest.raises(ValueError, match=reason):
        DeepGPRegressor(**options).fit(*runs(cliff, 10))
