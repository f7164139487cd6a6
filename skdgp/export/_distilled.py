"""``DistilledRegressor``: the scikit-learn contract for a network. Nothing here imports torch."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.exceptions import NotFittedError
from sklearn.utils import check_scalar
from sklearn.utils.metaestimators import available_if

from skdgp._estimator.categories import Categories
from skdgp._estimator.constraints import checked_noise
from skdgp._estimator.description import ModelDescription
from skdgp._estimator.held_out import as_field, field_r2, successes
from skdgp._estimator.knowledge import NO_KNOWLEDGE, with_saved_knowledge
from skdgp._estimator.limits import MATRICES_TO_PREDICT, require_memory
from skdgp._estimator.persistence import FORMAT_VERSION, VERSION_KEY, migrated
from skdgp._estimator.seeds import seed_from
from skdgp._estimator.validation import check_inputs
from skdgp.export._distillation.correlation import Correlation
from skdgp.export._distillation.network import Network

BLOCK_ROWS = 2**11  # whose layers stay in the cache
BLOCK_ELEMENTS = 2**20  # of a field's outputs


def _may_fail(model: DistilledRegressor) -> bool:
    if not (model.__sklearn_is_fitted__() and len(model._network.failure_layer)):
        raise AttributeError("predict_failure needs a teacher that had it.")
    return True


class DistilledRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """A small network that stands in for a fitted model. :func:`distill` makes it.

    It takes the same X as its teacher, and its predictions have the same shape. Opening it and
    predicting with it do not import torch. It keeps neither the teacher nor its runs, apart from
    a few that outline where it was trained.

    Attributes
    ----------
    fidelity_ : float
        The root mean square difference from the teacher's mean, as a share of y's std, at rows
        like those it was trained around but which it never saw. Several outputs are pooled, each
        over its own std.
    n_features_in_ : int
        The number of inputs.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Their names, if the teacher's had names.
    output_names_ : ndarray of shape (n_outputs,) or None
        The columns of y, if the teacher was fitted to a frame.

    Notes
    -----
    It learns a box a little wider than the rows that it was trained around. Beyond that its mean
    is that of the nearest row in the box, and its std grows by y's std for each tenth of the box.

    Its errors are normal. Their correlation between rows is one stationary kernel, and that
    between a field's outputs is the same at every row. Both are fitted to the teacher's draws.
    """

    fidelity_: float
    output_names_: np.ndarray | None
    failed_runs: str  # as in the teacher, so that the tools set failed runs aside
    _network: Network
    _correlation: Correlation
    _shape: tuple[int, ...]
    _levels: dict[int, tuple[Any, ...]]
    _time_units: dict[int, str]
    _outline: np.ndarray
    _series_name: Any
    _heavy_tails: bool
    _knowledge = NO_KNOWLEDGE  # the network itself takes care of periods

    def fit(self, X: ArrayLike, y: ArrayLike) -> DistilledRegressor:
        """Refuse, since it learns from a model and not from runs.

        Parameters
        ----------
        X, y : array-like
            Not used.
        """
        raise TypeError(
            "A DistilledRegressor learns from a model, and cannot be fitted to runs. Fit the "
            "teacher to them, and call skdgp.export.distill on it again."
        )

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_network")

    def _rows(self, X: ArrayLike) -> np.ndarray:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError("This DistilledRegressor is empty. Use skdgp.export.distill.")
        categories = Categories(self._levels, gaps=self._knowledge.gaps is not None)
        return check_inputs(self, X, None, self._time_units, categories)[0]

    def _by_blocks(
        self, rows: np.ndarray, function: Callable[[np.ndarray], Sequence[np.ndarray]]
    ) -> list[np.ndarray]:
        """Each of the function's results for all the rows, with no other array of their size."""
        if (gaps := self._knowledge.gaps) is not None:
            function = partial(gaps.averaged, function)
        n, found = len(rows), []
        size = int(np.clip(BLOCK_ELEMENTS // len(self._network.outputs.shift), 1, BLOCK_ROWS))
        with np.errstate(over="ignore"):  # in a distance, which is then clipped
            for start in range(0, n, size):
                parts = function(np.asarray(rows[start : start + size], dtype=np.float64))
                if not start:
                    require_memory(
                        n * sum(own.shape[1] for own in parts),
                        f"A result for {n:,} rows",
                        "Ask for fewer rows at a time.",
                    )
                    found = [np.empty((n, own.shape[1])) for own in parts]
                for result, part in zip(found, parts, strict=True):
                    result[start : start + size] = part
        return found

    def _moments(self, rows: np.ndarray, noise: bool) -> list[np.ndarray]:
        return self._bounded(self._by_blocks(rows, lambda block: self._network(block, noise)))

    def _bounded(self, moments: list[np.ndarray]) -> list[np.ndarray]:
        return self._knowledge.bounds.moments(*moments) if self._knowledge.bounds else moments

    def _features(self, rows: np.ndarray) -> np.ndarray:
        return self._by_blocks(rows, lambda block: [self._network.box(block)[0].T])[0].T

    def _joint(self, rows: np.ndarray, noise: bool, request: str, size: int) -> list[np.ndarray]:
        """The mean, the stds of the mean response and of the noise, and the features."""
        n, p = len(rows), len(self._network.outputs.shift)
        require_memory(
            MATRICES_TO_PREDICT * n**2 + 4 * n * p * size,
            f"{request} on {n:,} rows",
            "Use return_std=True, which works row by row, or ask for less.",
        )
        mean, quiet = self._moments(rows, False)
        whole = self._moments(rows, True)[1] if noise else quiet
        noises = np.sqrt((whole - quiet).clip(min=0)) * np.sqrt(whole + quiet)
        return [mean, quiet, noises, self._features(rows)]

    def predict(
        self,
        X: ArrayLike,
        return_std: bool = False,
        return_cov: bool = False,
        *,
        include_noise: bool = True,
    ) -> Any:
        """Predict the output, in memory that does not grow with the rows beyond the result's.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            Where to predict.
        return_std : bool, default=False
            Also return the std, which holds the teacher's and the network's own error.
        return_cov : bool, default=False
            Also return each output's covariance between the rows.
        include_noise : bool, default=True
            True describes a new run, and False the simulator's mean response.

        Returns
        -------
        mean : ndarray of shape (n_rows, *shape)
        std : ndarray of shape (n_rows, *shape)
            Only with ``return_std``.
        cov : ndarray of shape (n_rows, n_rows, *shape)
            Only with ``return_cov``.
        """
        if return_std and return_cov:
            raise RuntimeError("At most one of return_std or return_cov can be requested.")
        rows, noise = self._rows(X), checked_noise(include_noise, "predict")
        shape = (n := len(rows), *self._shape)
        if return_cov:
            mean, quiet, noises, features = self._joint(rows, noise, "return_cov", n)
            C = self._correlation.between(features)[..., None] * quiet[:, None] * quiet
            C[range(n), range(n)] += noises**2
            return mean.reshape(shape), C.reshape(n, *shape)
        if return_std:
            return tuple(own.reshape(shape) for own in self._moments(rows, noise))
        found = self._by_blocks(rows, lambda block: [self._network.mean(block)])
        return self._bounded(found)[0].reshape(shape)

    def sample_y(
        self, X: ArrayLike, n_samples: int = 1, random_state: Any = 0, *, include_noise: bool = True
    ) -> np.ndarray:
        """Draw whole functions. For a large population, draw from the mean and std instead.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            Where to evaluate them.
        n_samples : int, default=1
            The number of functions.
        random_state : int, RandomState or None, default=0
            The same number gives the same functions.
        include_noise : bool, default=True
            As in ``predict``.

        Returns
        -------
        samples : ndarray of shape (n_rows, *shape, n_samples)
        """
        rows, noise = self._rows(X), checked_noise(include_noise, "sample_y")
        check_scalar(n_samples, "n_samples", Integral, min_val=1)
        mean, quiet, noises, features = self._joint(rows, noise, "sample_y", n_samples)
        size = len(rows), n_samples, np.random.default_rng(seed_from(random_state))
        found = np.tensordot(self._correlation.root(features), self._correlation.draws(*size), 1)
        found *= quiet[..., None]
        if noise:
            found += noises[..., None] * self._correlation.draws(*size)
        found += mean[..., None]
        found = self._knowledge.bounds.draws(found, mean) if self._knowledge.bounds else found
        return found.reshape(len(rows), *self._shape, n_samples)

    @available_if(_may_fail)
    def predict_failure(self, X: ArrayLike) -> np.ndarray:
        """The probability that a run fails, if the teacher gave one.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            Where to predict.

        Returns
        -------
        probability : ndarray of shape (n_rows,) or (n_rows, n_targets)
        """
        (found,) = self._by_blocks(self._rows(X), lambda block: [self._network.failure(block)])
        return found[:, 0] if found.shape[1] == 1 else found

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """R² of the predictions, as the teacher's ``score`` finds it.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            Inputs of held-out runs.
        y : array-like of shape (n_rows, *shape)
            Their outputs. A frame's columns are matched by name to the teacher's.
        sample_weight : array-like of shape (n_rows,), default=None
            Their weights.

        Returns
        -------
        score : float
        """
        X, y, weights = successes(self, X, y, sample_weight)
        if self._is_field:
            return field_r2(as_field(y), self.predict(X), weights)
        return float(super().score(X, y, weights))

    @property
    def _is_field(self) -> bool:
        return self.__sklearn_is_fitted__() and len(self._correlation.loadings) > 0

    def _factors(self, X: Any) -> list[np.ndarray]:
        """The mean, the std with and without noise, and the features."""
        rows = self._rows(X)
        return [*self._moments(rows, True), self._moments(rows, False)[1], self._features(rows)]

    def __skdgp_description__(self) -> ModelDescription:
        if not self.__sklearn_is_fitted__():
            return ModelDescription()
        return ModelDescription.of(
            vars(self),
            runs=self._outline,
            supporting=lambda: self._outline,
            coded=self._rows,
            shape=self._shape,
            output_names=self.output_names_,
            series_name=self._series_name,
            heavy_tails=self._heavy_tails,
            factors=(self._correlation, self._factors) if self._is_field else None,
        )

    def __getstate__(self) -> dict[str, Any]:
        state = with_saved_knowledge(super().__getstate__())
        if "_network" in state:
            state |= {
                "_network": self._network.state(),
                "_correlation": self._correlation._asdict(),
            }
        return state | {VERSION_KEY: FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = migrated(state)
        if "_network" in state:
            state["_network"] = Network.restore(state["_network"])
            state["_correlation"] = Correlation(**state["_correlation"])
        super().__setstate__(state)
