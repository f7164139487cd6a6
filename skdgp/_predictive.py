"""Asking any regressor for its uncertainty, through whatever wraps it."""

import inspect
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV, RandomizedSearchCV
from sklearn.pipeline import Pipeline
from sklearn.utils import _safe_indexing, gen_batches
from sklearn.utils.validation import check_is_fitted

from skdgp._estimator.description import describe
from skdgp._estimator.held_out import successes

_Array = NDArray[np.float64]

DOUBLED_ROWS = 100  # that are predicted at once beside their copies


def steps_of(estimator: Any) -> tuple[list[Any], Any]:
    """Return the transformers and the regressor inside any freezing, searches and pipelines."""
    if isinstance(estimator, FrozenEstimator):
        return steps_of(estimator.estimator)
    if hasattr(estimator, "best_estimator_"):
        return steps_of(estimator.best_estimator_)
    if isinstance(estimator, Pipeline):
        own = [step for _, step in estimator.steps[:-1] if step not in (None, "passthrough")]
        later, regressor = steps_of(estimator[-1])
        return own + later, regressor
    if isinstance(estimator, GridSearchCV | RandomizedSearchCV):
        check_is_fitted(estimator)
        raise TypeError(
            f"This {type(estimator).__name__} has refit=False, so it kept no model. Set "
            "refit=True, or fit a model with its best_params_."
        )
    return [], estimator


def unwrap(estimator: Any, X: Any = None) -> tuple[Any, Any]:
    """Return the regressor inside any freezing, searches and pipelines, and X as it sees it."""
    transformers, regressor = steps_of(estimator)
    for step in transformers if X is not None else ():
        X = step.transform(X)
    return regressor, X


def final_step(estimator: Any) -> Any:
    """Return the regressor inside any searches and pipelines, which need not be fitted."""
    if isinstance(estimator, Pipeline):
        return final_step(estimator[-1])
    if isinstance(estimator, GridSearchCV | RandomizedSearchCV):
        return final_step(estimator.estimator)
    return estimator


def output_names(estimator: Any) -> NDArray[Any] | None:
    """Return the columns of the frame that y was, if the regressor has kept them."""
    return describe(unwrap(estimator)[0]).output_names


def judged_runs(estimator: Any, X: Any, y: Any) -> list[Any]:
    """Return X and y with its columns as in fit, without failed runs if the model expects some."""
    return successes(unwrap(estimator)[0], X, y)


def require_fitted(estimator: Any) -> None:
    """Refuse an unfitted GP, which ``check_is_fitted`` passes because it has a prior."""
    regressor, _ = unwrap(estimator)
    if hasattr(regressor, "fit") and not any(name.endswith("_") for name in vars(regressor)):
        raise NotFittedError(
            f"This {type(regressor).__name__} instance is not fitted yet. Call 'fit' first."
        )


def require_option(regressor: Any, option: str) -> None:
    """Refuse a regressor whose ``predict`` lacks ``return_std`` or ``return_cov``."""
    predict = getattr(regressor, "predict", None)
    if predict is None or option not in inspect.signature(predict).parameters:
        raise TypeError(
            f"{type(regressor).__name__} has no predict(X, {option}=True). Use a regressor "
            "that reports its uncertainty, such as DeepGPRegressor or GaussianProcessRegressor."
        )


def predict_mean_std(estimator: Any, X: Any, noise: bool = True) -> tuple[_Array, _Array]:
    regressor, X = unwrap(estimator, X)
    require_option(regressor, "return_std")
    return regressor.predict(X, return_std=True, **noise_option(regressor.predict, noise))


def predict_interval(estimator: Any, X: Any, coverage: float) -> tuple[_Array, _Array]:
    """Return the model's own central intervals if it has them, and Gaussian ones otherwise."""
    check_level(coverage)
    regressor, X = unwrap(estimator, X)
    if hasattr(regressor, "predict_interval"):
        return regressor.predict_interval(X, coverage=coverage)
    mean, std = predict_mean_std(regressor, X)
    half_width = ndtri((1 + coverage) / 2) * std
    lower, upper = mean - half_width, mean + half_width
    if (bounds := describe(regressor).knowledge.bounds) is None:
        return lower, upper
    lower, upper = (bounds.clipped(v.reshape(len(v), -1)).reshape(v.shape) for v in (lower, upper))
    return lower, upper


def check_level(coverage: object) -> None:
    if not isinstance(coverage, Real) or not 0 < float(coverage) < 1:
        raise ValueError(f"coverage must be a number strictly between 0 and 1, got {coverage!r}.")


def noise_option(method: Any, noise: bool) -> dict[str, bool]:
    """Return the argument that leaves out the noise, if that is wanted and the method has one."""
    wanted = not noise and "include_noise" in inspect.signature(method).parameters
    return {"include_noise": False} if wanted else {}


def predict_joint(regressor: Any, X: Any, split_noise: bool = True) -> tuple[_Array, ...]:
    """Return the mean (n, targets), the covariance (n, n, targets) and the noise split off it.

    A regressor without ``include_noise`` is asked for each row twice. Two runs at one input share
    everything but their noise, so their covariance is the noise-free variance.
    """

    def joint(rows: Any, **options: bool) -> tuple[_Array, _Array]:
        mean, C = regressor.predict(rows, return_cov=True, **options)
        return np.reshape(mean, (len(C), -1)), np.atleast_3d(C).astype(np.float64)

    mean, C = joint(X)
    each = np.arange(len(C))
    total = C[each, each]
    if options := noise_option(regressor.predict, not split_noise):
        C = joint(X, **options)[1]
    elif split_noise:
        for rows in (each[block] for block in gen_batches(len(C), DOUBLED_ROWS)):
            C[rows, rows] = joint(_safe_indexing(X, np.tile(rows, 2)))[1].diagonal(len(rows)).T
    return mean, C, np.maximum(total - C[each, each], 0)
