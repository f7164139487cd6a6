"""Choose which runs of a simulator to make next."""

from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.utils import _safe_indexing, check_scalar

from skdgp._estimator.description import describe
from skdgp._estimator.held_out import models_failures
from skdgp._predictive import predict_joint, require_fitted, require_option, unwrap
from skdgp._questions.variance_reduction import JITTER, Joint, nonzero, shortlist

__all__ = ["suggest_runs"]

_Array = NDArray[np.float64]

_SHORTLIST = 500  # candidates whose joint covariance is computed
_BLOCK_ROWS = 4096  # for predictions row by row


def suggest_runs(model: Any, candidates: ArrayLike, n_runs: int = 1) -> NDArray[np.intp]:
    """Choose the candidates whose runs would teach the model most.

    Each pick is the one that most reduces the predictive variance, summed over the candidates.
    It is conditioned on the picks before it, so a batch spreads out. Noise is not counted as
    something to learn, and several targets count equally, whatever their units.

    Under ``failed_runs="model"``, a candidate's gain and its term in the sum are weighted by its
    chance of success. One that will more likely fail is chosen only when no other is left.
    With several targets that chance is their mean, since a run that gives some is still of use.
    A candidate with an unknown input, under ``missing_inputs="model"``, comes after all others.

    Parameters
    ----------
    model : fitted regressor, Pipeline, search or FrozenEstimator
        Its ``predict`` must take ``return_std`` and ``return_cov``, as those of
        :class:`~skdgp.DeepGPRegressor` and
        :class:`~sklearn.gaussian_process.GaussianProcessRegressor` do.
    candidates : array-like of shape (n_candidates, n_features)
        Inputs that could be run. They also stand for where the emulator should be accurate, so
        spread them over that region.
    n_runs : int, default=1
        How many to choose.

    Returns
    -------
    indices : ndarray of shape (n_runs,)
        Distinct positions in ``candidates``, in the order chosen. The same call gives the same
        answer.

    Notes
    -----
    Beyond 500 candidates, or twice ``n_runs`` if that is more, the choice is made in a sample
    of that size, drawn in proportion to the predictive variance. So the cost is little more
    than that of predicting every candidate once.

    The model can only ask about what it has seen signs of. Start from a space-filling design,
    and refit between batches.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.gaussian_process import GaussianProcessRegressor
    >>> from skdgp.design import suggest_runs
    >>> model = GaussianProcessRegressor(optimizer=None).fit([[0], [4], [8]], [0.0, 0.8, 0.3])
    >>> candidates = np.arange(9.0)[:, None]
    >>> np.sort(suggest_runs(model, candidates, n_runs=2))
    array([2, 6])
    """
    check_scalar(n_runs, "n_runs", Integral, min_val=1)
    shape = np.shape(candidates)
    if len(shape) != 2:
        raise ValueError(f"candidates must have shape (n_candidates, n_features), got {shape}.")
    if n_runs > shape[0]:
        raise ValueError(f"n_runs={n_runs} is more than the {shape[0]} candidates.")
    require_fitted(model)
    regressor, X = unwrap(model, candidates)
    for option in ("return_cov", "return_std"):
        require_option(regressor, option)

    variance, success = _relative_variance(regressor, X, shape[0]), _success(regressor, X, shape[0])
    success[_unknown(regressor, X, shape[0])] = JITTER**2
    allowed = np.flatnonzero(success >= min(0.5, np.sort(success)[-n_runs]))
    places, weights = shortlist(
        (variance * success)[allowed], max(_SHORTLIST, 2 * n_runs), np.random.default_rng(0)
    )
    rows = allowed[places]
    _, C, noise = (own.T.copy() for own in predict_joint(regressor, _safe_indexing(X, rows)))
    weights, picks = weights * success[rows], np.zeros(0, dtype=np.intp)
    joint = Joint(C, noise, weights)
    for _ in range(n_runs):
        score = joint.gains(weights).sum(axis=0) * success[rows]
        score[picks] = -np.inf
        picks = np.append(picks, score.argmax())
        joint.condition_on(picks[-1])
    return rows[picks]


def _unknown(regressor: Any, X: Any, n_rows: int) -> NDArray[np.bool_]:
    """Return which rows have an unknown input, whose variance no run could remove."""
    own = describe(regressor)
    if own.knowledge.gaps is None or own.coded is None:
        return np.zeros(n_rows, dtype=bool)
    return np.asarray(np.isnan(own.knowledge.gaps.settled(own.coded(X)[:])).any(axis=1))


def _success(regressor: Any, X: Any, n_rows: int) -> _Array:
    """Return each row's chance of an output, averaged over the targets."""
    if not models_failures(regressor):
        return np.ones(n_rows)
    return np.maximum(1 - regressor.predict_failure(X).reshape(n_rows, -1).mean(axis=1), JITTER)


def _relative_variance(regressor: Any, X: Any, n_rows: int) -> _Array:
    """Return each row's predictive variance over the greatest, averaged over the targets."""
    blocks = [
        regressor.predict(_safe_indexing(X, rows), return_std=True)[1]
        for rows in np.split(np.arange(n_rows), range(_BLOCK_ROWS, n_rows, _BLOCK_ROWS))
    ]
    std = np.concatenate(blocks).reshape(n_rows, -1)
    return np.mean((std / nonzero(std.max(axis=0))) ** 2, axis=1) + JITTER
