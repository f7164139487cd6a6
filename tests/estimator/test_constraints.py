"""Arguments are checked with or without scikit-learn's private module."""

import runpy
import sys

import pytest
import sklearn.utils
from sklearn.utils._param_validation import InvalidParameterError

from skdgp import DeepGPRegressor, sample_prior
from skdgp._estimator import constraints


def test_the_error_is_scikit_learns():
    with pytest.raises(InvalidParameterError, match="'nu' parameter of DeepGPRegressor"):
        DeepGPRegressor(nu=2).fit([[0.0]], [0.0])
    with pytest.raises(InvalidParameterError, match="'nu' parameter of sample_prior"):
        sample_prior([[0.0]], nu=2)


@pytest.mark.parametrize("category", [ValueError, TypeError])
def test_the_checks_outlive_the_private_module(monkeypatch, category):
    monkeypatch.setitem(sys.modules, "sklearn.utils._param_validation", None)
    monkeypatch.delattr(sklearn.utils, "_param_validation")
    module = runpy.run_path(constraints.__file__)
    table, values = module["CONSTRAINTS"], DeepGPRegressor(n_layers=0).get_params()
    assert module["for_scikit_learn"](table) == {}
    with pytest.raises(category, match=r"'n_layers' .* an int in the range \[1, inf\). Got 0"):
        module["check_arguments"]("DeepGPRegressor", table, values)
