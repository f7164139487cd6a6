"""scikit-learn's own checks, with no exemption."""

import pytest
from sklearn.utils import estimator_checks, get_tags
from small_models import CONDITIONINGS, each_conditioning, quick
from toy_runs import shrink_budget

from skdgp import DeepGPRegressor


@pytest.fixture(autouse=True)
def brief_search(monkeypatch):
    """The checks make hundreds of fits, and none needs the best kernel."""
    shrink_budget(monkeypatch, search_rows=40, search_effort=0.02, trend_nodes=1)


@estimator_checks.parametrize_with_checks(
    [quick(name, max_iter=3, n_inducing=20) for name in CONDITIONINGS]
)
def test_scikit_learn_check_passes(estimator, check):
    check(estimator)


@each_conditioning
def test_column_names_are_checked_as_in_scikit_learn(conditioning):
    model = quick(conditioning, max_iter=1)
    estimator_checks.check_dataframe_column_names_consistency("DeepGPRegressor", model)


def test_every_parameter_has_a_constraint_that_is_enforced():
    estimator_checks.check_param_validation("DeepGPRegressor", DeepGPRegressor())


def test_no_tag_switches_a_check_off():
    tags = get_tags(DeepGPRegressor())
    assert not any([tags._skip_test, tags.non_deterministic, tags.no_validation])
    assert not tags.regressor_tags.poor_score
