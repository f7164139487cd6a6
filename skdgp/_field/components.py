"""The regressors of a field's coefficients: their fits, cross-validation and predictions."""

from __future__ import annotations

import inspect
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray
from sklearn.base import clone
from sklearn.utils import _safe_indexing

from skdgp._engine.backend import notices
from skdgp._engine.calibration import coverage_factor, optimism
from skdgp._engine.fields.policy import FIELDS
from skdgp._engine.fields.shared import correlation_root
from skdgp._engine.posteriors.distributions import Moments
from skdgp._engine.training import budget
from skdgp._predictive import noise_option, predict_mean_std, unwrap
from skdgp._regressor import DeepGPRegressor


class Component(NamedTuple):
    regressor: Any  # of a coefficient over its ``unit``
    unit: float
    inflation: float = 1.0  # of the regressor's std
    weight: float = 1.0  # beside the GP that all outputs share
    shared_std: float = 0.0  # this coefficient's multiple of that GP's

    def averaged(self, own: Moments, shared: Moments, *, disagreement: bool = True) -> Moments:
        """The coefficient's mean and std, from the regressor's and the shared GP's.

        Each is w times the one plus 1 − w times the other. As in a mixture, the variance then gains
        w (1 − w) times the squared ``disagreement`` of the means.
        """
        w, gap = self.weight, own[0] - shared[0]
        std = w * own[1] + (1 - w) * self.shared_std * shared[1]
        variance = std * std + disagreement * w * (1 - w) * gap * gap
        return shared[0] + w * gap, (variance + 1e-200) ** 0.5


class Validated(NamedTuple):
    component: Component
    mean: ndarray  # of some runs, left out
    std: ndarray
    optimism: float = 1.0  # by which those understate squared errors, as the search saw the runs


def _seeded(estimator: Any, seed: int) -> Any:
    """A clone, with a seed wherever it has none."""
    model = clone(estimator)
    params = model.get_params().items()
    unset = [name for name, value in params if name.endswith("random_state") and value is None]
    return model.set_params(**dict.fromkeys(unset, seed))


def _moments(regressor: Any, X: Any, noise: bool = True) -> ndarray:
    return np.array([np.ravel(values) for values in predict_mean_std(regressor, X, noise)])


def _by_folds(estimator: Any, X: Any, y: ndarray, rows: ndarray, seed: int) -> ndarray:
    """K-fold means and stds. If the rows are a small part of all, one fold holds them."""
    found = np.array([np.zeros(len(rows)), np.ones(len(rows))])
    count = min(-(-FIELDS.folds * len(rows) // len(y)), len(rows))
    for places in np.array_split(np.random.default_rng(seed).permutation(len(rows)), count):
        others = np.delete(np.arange(len(y)), rows[places])
        model = _seeded(estimator, seed).fit(_safe_indexing(X, others), y[others])
        found[:, places] = _moments(model, _safe_indexing(X, rows[places]))
    return found


def validated(
    estimator: Any,
    X: Any,
    n_components: int,
    values: ndarray,
    noise: ndarray,
    rows: ndarray,
    seed: int,
) -> Validated:
    """Fit a coefficient, with its imputation variances as known ``noise``, and cross-validate."""
    unit, model = float(values.std()) or 1.0, _seeded(estimator, seed)
    ours, y = isinstance(model, DeepGPRegressor), values / unit
    with budget.shared_by(n_components):
        model.fit(X, y, **({"noise_variance": noise / unit**2} if ours and noise.any() else {}))
    inner, inflation, factor = unwrap(model)[0], 1.0, 1.0
    if isinstance(inner, DeepGPRegressor) and inner.conditioning_ != "inducing":
        mean, std = (own[rows] for own in inner._leave_one_out())
        factor = optimism(len(y), FIELDS.searched_parameters)
    else:
        with notices.held():
            mean, std = _by_folds(estimator, X, y, rows, seed)
        std = np.maximum(std, 1e-12)
        errors, known = y[rows] - mean, noise[rows] / unit**2
        inflation = coverage_factor(errors, std**2, known, np.ones(len(rows))) ** 0.5
    if not (np.isfinite(mean).all() and np.isfinite(std).all()):
        raise ValueError(f"{type(inner).__name__} predicted NaN or infinity for a coefficient.")
    return Validated(Component(model, unit, inflation), unit * mean, unit * inflation * std, factor)


class Rows(NamedTuple):
    """The same inputs, as the user gave them and as numbers with codes for these levels."""

    given: Any
    coded: ndarray
    levels: dict[int, tuple[Any, ...]]


def _target(component: Component, rows: Rows) -> Any:
    """The model behind a regressor of ours, which can skip checks that the rows have passed."""
    regressor = component.regressor
    direct = isinstance(regressor, DeepGPRegressor) and regressor._levels == rows.levels
    return regressor._targets[0] if direct else None


def mean_of(component: Component, rows: Rows) -> ndarray:
    target = _target(component, rows)
    mean = target.mean(rows.coded) if target else component.regressor.predict(rows.given)
    return component.unit * np.ravel(mean)


def moments_of(component: Component, rows: Rows, noise: bool) -> Any:
    """The regressor's own mean and std."""
    if target := _target(component, rows):
        return target.mean_and_std(rows.coded, noise)
    return _moments(component.regressor, rows.given, noise)


def standard_draws(
    component: Component, rows: Rows, count: int, seed: int, noise: bool
) -> ndarray | None:
    """(n, count) whole functions, about their mean and over their std, if it can draw any."""
    regressor, X = unwrap(component.regressor, rows.given)
    if not hasattr(regressor, "sample_y"):
        return None
    mean, std = _moments(regressor, X, noise)[..., None]
    options = noise_option(regressor.sample_y, noise)
    draws = regressor.sample_y(X, count, random_state=seed, **options).reshape(len(mean), count)
    return np.divide(draws - mean, std, out=np.zeros_like(draws), where=std > 0)


def normal_draws(
    component: Component, rows: Rows, count: int, seed: int, noise: bool
) -> ndarray | None:
    """(n, count) standard normals, correlated as its errors are, if it can tell how.

    Its own draws may have heavy tails already, which a row's scale would double.
    """
    regressor, X = unwrap(component.regressor, rows.given)
    if "return_cov" not in inspect.signature(regressor.predict).parameters:
        return standard_draws(component, rows, count, seed, noise)
    C = regressor.predict(X, return_cov=True, **noise_option(regressor.predict, noise))[1]
    root = correlation_root(np.reshape(C, (len(C), -1)))
    return np.asarray(root @ np.random.default_rng(seed).standard_normal((len(C), count)))
