"""Mistakes get an error that says what is wrong, and where it can, what to do."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.exceptions import NotFittedError
from sklearn.gaussian_process.kernels import RBF, CompoundKernel, WhiteKernel
from sklearn.model_selection import cross_validate
from small_models import QUERIES, cliff, fitted, quick

from skdgp import DeepGPRegressor

X, y = cliff()
NEED_A_FIT = ["predict_interval", "predict_layers", "predict_length_scale", "predict_gradient"]


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"n_layers": 0}, "'n_layers' parameter"),
        ({"nu": 2.0}, "'nu' parameter"),
        ({"alpha_mode": "learn"}, "'alpha_mode' parameter"),
        ({"noise_level": -1.0}, "'noise_level' parameter"),
        ({"noise_level": np.inf}, "'noise_level' parameter"),
        ({"alpha_value": np.nan}, "'alpha_value' parameter"),
        ({"kernel": "rbf"}, "'kernel' parameter"),
        ({"alpha_prior": (0.0, 0.0)}, "alpha_prior must be"),
        ({"alpha_prior": (1.0, 2.0, 3.0)}, "alpha_prior must be"),
        ({"alpha_prior": ("a", "b")}, "alpha_prior must be"),
        ({"alpha": np.full(30, -1.0)}, "not negative"),
        ({"alpha": np.full(30, np.nan)}, "finite"),
        ({"alpha": np.ones((30, 1))}, r"one axis. Got shape \(30, 1\)"),
        ({"n_targets": 2}, "1 != 2"),
        ({"n_layers": 1, "hidden_width": 2}, "n_layers=1 has none"),
        ({"layer_type": "warping", "alpha_sharing": "input"}, "Use 'global' or 'layer'"),
        ({"device": "abacus"}, "device='abacus' cannot be used"),
        ({"kernel": RBF([1.0, 1.0, 1.0])}, r"same number of dimensions as data \(3!=2\)"),
        ({"kernel": RBF() + WhiteKernel(), "noise_level": 0.1}, "noise is set twice"),
        ({"kernel": CompoundKernel([RBF(), RBF()])}, "Pass one of kernel.kernels"),
        ({"kernel": CompoundKernel([RBF(), RBF([1.0, 1.0])])}, "all of the same form"),
        ({"kernel": RBF(-1.0)}, "length_scale.*positive"),
        ({"kernel": RBF([1.0, np.nan])}, "length_scale.*positive"),
        ({"kernel": -2.0 * RBF()}, "constant_value.*positive"),
        ({"kernel": RBF(1.0, (10.0, 0.1))}, "length_scale_bounds"),
    ],
    ids=lambda value: "-".join(value) if isinstance(value, dict) else "",
)
def test_bad_parameters_are_refused_by_fit_and_not_by_the_constructor(params, message):
    model = quick(**params)
    with pytest.raises(ValueError, match=message):
        model.fit(X, y)


@pytest.mark.parametrize(
    ("inputs", "targets", "message"),
    [
        (X[:, 0], y, "Expected 2D array"),
        (X[:0], y[:0], "0 sample"),
        (X[:, :0], y, "0 feature"),
        (X, y[:-1], "inconsistent numbers of samples"),
        (X, None, "requires y"),
        (X, y[:, None, None], r"shape \(30, 1, 1\).*FieldRegressor"),
        (X, y + 1j, "Complex data"),
        (X, y.astype(str), "strings"),
        (np.where(X > 0.9, np.nan, X), y, "Input X contains NaN"),
        (np.where(X > 0.9, np.inf, X), y, "Input X contains infinity"),
        ([[0.0], [None]], [1.0, 2.0], "Input X contains NaN"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_data_get_scikit_learns_errors(inputs, targets, message):
    with pytest.raises(ValueError, match=message):
        quick().fit(inputs, targets)


def test_sparse_inputs_are_refused():
    with pytest.raises(TypeError, match="dense data is required"):
        quick().fit(scipy.sparse.csr_matrix(X), y)


@pytest.mark.parametrize(
    "targets",
    [
        [1.0, np.nan, 2.0, np.inf],
        [1.0, None, 2.0, None],
        [[1.0, 1.0], [np.nan, np.nan], [2.0, 2.0], [3.0, np.nan]],
        pd.Series([1, pd.NA, 2, pd.NA], dtype="Int64"),
        np.ma.masked_equal([1.0, -999.0, 2.0, -999.0], -999.0),
    ],
    ids=["nan", "none", "targets", "nullable", "masked"],
)
def test_failed_runs_are_counted_and_a_remedy_is_given(targets):
    with pytest.raises(ValueError, match=r"NaN or infinity in 2 of 4 rows.*drop them"):
        quick().fit(X[:4], targets)


def test_an_alpha_for_each_row_is_explained_inside_cross_validation():
    with pytest.raises(ValueError, match=r"\(30 != 15\) Cross-validation splits X and y"):
        cross_validate(quick(alpha=np.full(30, 0.1)), X, y, cv=2, error_score="raise")


def test_a_kernel_on_objects_is_refused_with_the_reason():
    class OnStrings(RBF):
        requires_vector_input = False

    with pytest.raises(ValueError, match="need X to be a table of numbers"):
        quick(kernel=OnStrings()).fit(["AGC", "GTT"], [1.0, 2.0])


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_y_whose_square_is_out_of_range_needs_normalising(scale):
    with pytest.raises(ValueError, match="Use normalize_y=True"):
        quick(normalize_y=False).fit(X, scale * y)
    prediction = quick().fit(X, scale * y).predict(X)
    assert np.corrcoef(prediction / scale, y)[0, 1] > 0.9


def test_mistaking_alpha_for_the_papers_gets_a_warning():
    with pytest.warns(UserWarning, match="set alpha_value") as caught:
        quick(alpha_mode="fixed", alpha=2.0, normalize_y=False).fit(X, y)
    assert caught[0].filename == __file__
    model = quick(alpha_mode="fixed", alpha=2.0, alpha_value=2.0, normalize_y=False)
    assert model.fit(X, y).alpha_mean_ == 2.0


@pytest.mark.parametrize("method", [*NEED_A_FIT, "log_marginal_likelihood"])
def test_only_the_prior_is_available_before_fit(method):
    with pytest.raises(NotFittedError):
        getattr(DeepGPRegressor(), method)(QUERIES)


@pytest.mark.parametrize("method", ["predict", "sample_y", *NEED_A_FIT])
def test_every_method_checks_its_queries(method):
    call = getattr(fitted("exact"), method)
    with pytest.raises(ValueError, match="X has 1 features"):
        call(QUERIES[:, :1])
    with pytest.raises(ValueError, match="NaN"):
        call([[0.0, np.nan]])


def test_std_and_covariance_cannot_both_be_asked_for():
    with pytest.raises(RuntimeError, match="At most one"):
        fitted("exact").predict(QUERIES, return_std=True, return_cov=True)


@pytest.mark.parametrize("coverage", [0, 1, 95, np.nan, "0.9"])
def test_coverage_is_a_probability(coverage):
    with pytest.raises(ValueError, match="between 0 and 1"):
        fitted("exact").predict_interval(QUERIES, coverage)


def test_sample_y_checks_its_arguments():
    with pytest.raises(ValueError, match="n_samples"):
        fitted("exact").sample_y(QUERIES, 0)
    with pytest.raises(ValueError, match="cannot be used to seed"):
        fitted("exact").sample_y(QUERIES, 1, "seed")


def test_the_likelihood_checks_theta():
    with pytest.raises(ValueError, match="theta!=None"):
        fitted("exact").log_marginal_likelihood(eval_gradient=True)
    with pytest.raises(ValueError, match="4 entries"):
        fitted("exact").log_marginal_likelihood([0.0])


def test_partial_fit_exists_only_for_inducing_points():
    names = ["auto", "exact", "local", "inducing"]
    assert [name for name in names if hasattr(quick(name), "partial_fit")] == ["inducing"]


def test_partial_fit_names_the_setting_that_it_cannot_follow():
    model = quick("inducing").partial_fit(X, y).set_params(nu=1.5)
    with pytest.raises(ValueError, match="different: nu"):
        model.partial_fit(X, y)
