"""``FieldRegressor``: the scikit-learn contract for a curve, an image or a table of outputs."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, MetaEstimatorMixin, MultiOutputMixin, RegressorMixin
from sklearn.utils import Tags, _safe_indexing, check_consistent_length, check_scalar
from sklearn.utils.validation import check_is_fitted

from skdgp import _estimator as parts
from skdgp._engine.backend.notices import each_once
from skdgp._engine.backend.threads import safe_after_fork
from skdgp._estimator.bounds import TargetBounds
from skdgp._estimator.categories import Categories
from skdgp._estimator.constraints import (
    FIELD_CONSTRAINTS,
    check_arguments,
    checked_noise,
    for_scikit_learn,
)
from skdgp._estimator.description import ModelDescription
from skdgp._estimator.held_out import as_field, field_r2
from skdgp._estimator.knowledge import NO_KNOWLEDGE, Knowledge, takes_gaps, with_saved_knowledge
from skdgp._estimator.labels import in_order, names_of
from skdgp._estimator.limits import MATRICES_TO_PREDICT, require_memory
from skdgp._estimator.seeds import seed_from
from skdgp._predictive import check_level, final_step, require_option
from skdgp._regressor import DeepGPRegressor

if TYPE_CHECKING:
    from skdgp._field.components import Rows
    from skdgp._field.model import Field

BLOCK_ROWS = 2**10  # that are predicted at once, which keeps the cost linear in the rows


class FieldRegressor(MetaEstimatorMixin, MultiOutputMixin, RegressorMixin, BaseEstimator):
    """An emulator for many outputs at once: a curve, a spectrum, an image or a table.

    It standardises each output, learns a basis, and fits a clone of ``estimator`` to each of the
    leading coefficients. One stationary GP models all that those leave out. Runs left out choose
    the number of components, and calibrate the std and its tails.

    Parameters
    ----------
    estimator : regressor, default=None
        The model of each coefficient. Its ``predict`` must take ``return_std``. None is a
        :class:`DeepGPRegressor`. Its ``categorical_features``, ``periodic_features`` and
        ``missing_inputs`` hold for the whole field.
    n_components : int or "auto", default="auto"
        The coefficients that get a model of their own. There are fewer if the runs span fewer.
    target_bounds : (low, high), array-like of shape (*shape, 2), dict or None, default=None
        Bounds that the outputs cannot pass, as in :class:`DeepGPRegressor`.
    n_jobs : int, default=None
        Workers that fit components at once, and that share the rows of a large prediction, as in
        :class:`DeepGPRegressor`.
    verbose : int, default=0
        1 shows the fit's progress and the time left.
    random_state : int, RandomState or None, default=None
        The same number gives the same model. It also seeds an ``estimator`` that has no seed.

    Attributes
    ----------
    components_ : ndarray of shape (n_components, *shape)
        What a coefficient of 1 adds to the outputs, in their units.
    n_components_ : int
        Their number.
    estimators_ : list of regressors
        The fitted clones. Each one's coefficient has a mean of 0 and a std of 1 over the runs.
    mean_ : ndarray of shape (*shape,)
        The mean of each output.
    output_names_ : ndarray of shape (n_outputs,) or None
        The columns of Y, if it was a frame.
    outliers_ : ndarray of shape (n_outliers,)
        The rows that held a fill value, which was taken as missing.
    n_features_in_ : int
        The number of inputs.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Their names, if X had names.

    Examples
    --------
    >>> import numpy as np
    >>> from skdgp import FieldRegressor
    >>> rate, time = np.linspace(1, 3, 15)[:, None], np.linspace(0, 2, 50)
    >>> model = FieldRegressor(random_state=0).fit(rate, np.exp(-rate * time))
    >>> mean, std = model.predict([[1.7]], return_std=True)
    >>> mean.shape, bool(np.abs(mean - np.exp(-1.7 * time)).max() < 1e-3)
    ((1, 50), True)
    """

    _parameter_constraints = for_scikit_learn(FIELD_CONSTRAINTS)
    _field: Field
    _shape: tuple[int, ...]
    _knowledge = NO_KNOWLEDGE

    def __init__(
        self,
        estimator: Any = None,
        *,
        n_components: int | str = "auto",
        target_bounds: Any = None,
        n_jobs: int | None = None,
        verbose: int = 0,
        random_state: Any = None,
    ) -> None:
        self.estimator = estimator
        self.n_components = n_components
        self.target_bounds = target_bounds
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: ArrayLike, gradients: None = None) -> FieldRegressor:
        """Fit the model to runs of a simulator.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            The inputs, as :class:`DeepGPRegressor` takes them.
        y : array-like of shape (n_rows, *shape)
            The outputs, in any units. NaN or infinity marks one that is missing. A run with none
            has failed.
        gradients : None
            A field cannot use them, so they are refused.

        Returns
        -------
        self : FieldRegressor
        """
        if gradients is not None:
            raise ValueError(
                "FieldRegressor cannot use gradients. Leave them out, or give the outputs that "
                "have them to DeepGPRegressor, as several targets."
            )
        before = dict(vars(self))
        try:
            with each_once(), safe_after_fork():
                self._fit(X, y)
        except BaseException:
            self.__dict__ = before
            raise
        return self

    def _fit(self, X: Any, y: Any) -> None:
        from skdgp._engine.runs import View
        from skdgp._engine.support import outline
        from skdgp._engine.training.team import Team
        from skdgp._estimator.advice import of_design
        from skdgp._field import components, fitting, knowledge, outputs

        check_arguments(type(self).__name__, FIELD_CONSTRAINTS, self.get_params(deep=False))
        estimator = DeepGPRegressor(outliers="keep") if self.estimator is None else self.estimator
        require_option(final_step(estimator), "return_std")
        categories = Categories.of(X, getattr(estimator, "categorical_features", "from_dtype"))
        categories.check_for_fit(X)
        categories = replace(categories, gaps=takes_gaps(estimator))
        knowledge.check_estimator(estimator)
        coded, self._time_units = parts.validation.check_inputs(
            self, X, None, None, categories, reset=True
        )
        self.__dict__.update(parts.validation.input_facts(X, self))
        self._levels, Y = categories.levels, as_field(y, copy=True)
        check_consistent_length(coded, Y)
        self._shape, Y = Y.shape[1:], Y.reshape(len(Y), -1)
        self.output_names_ = names_of(y)
        bounds = TargetBounds.of(self.target_bounds, self._shape, self.output_names_)
        if bounds is not None:
            Y = bounds.checked(Y, partial(outputs.label, self.output_names_, self._shape))
        known = Knowledge.of_inputs(estimator, X, coded, categories, self._time_units)
        self._knowledge = known = replace(known, bounds=bounds)
        keep = getattr(self.estimator, "outliers", None) == "keep"
        self.outliers_ = np.zeros(0, dtype=int) if keep else outputs.blank_sentinels(Y)
        failed = outputs.failed_runs(Y)
        if known.gaps is not None:
            coded = np.asarray(coded, np.float64)
            used = knowledge.usable_runs(known, coded, failed, self._levels)
            X, coded, _ = knowledge.complete_rows(known.filled(coded[used]), self._levels)
            estimator = knowledge.for_complete_rows(estimator, known, self._levels)
            Y, failed = Y[used], failed[used]
        Z, units = outputs.standardised(
            Y[~failed] if failed.any() else Y, self.output_names_, self._shape
        )
        seed = seed_from(self.random_state) // 2
        plan = fitting.Plan(estimator, self.n_components, self.n_jobs, bool(self.verbose), seed)
        given, U = X if hasattr(X, "shape") else categories.decoded(coded), known.encoded(coded)
        self._ends = ends = parts.scaling.column_ends(coded, Team())
        if known.circles is not None:
            self._ends, ends = known.circles.ends(coded, ends), parts.scaling.column_ends(U, Team())
        self._outline = outline(View(U, np.flatnonzero(~failed)), list(self._levels))
        of_design(coded, self._levels)
        rows = components.Rows(given, np.asarray(U), self._levels)
        self._field = replace(
            fitting.fit(plan, rows, ends, Z, units, failed), circles=known.circles
        )
        self.n_components_ = len(self._field.components)

    def _rows(self, X: ArrayLike, copies: int = 0) -> Rows:
        """Checked, for a result of so many copies of the outputs."""
        from skdgp._field.components import Rows

        check_is_fitted(self)
        categories = Categories(self._levels, gaps=self._knowledge.gaps is not None)
        coded = parts.validation.check_inputs(self, X, None, self._time_units, categories)[0]
        n, p = len(coded), len(self._field.outputs.shift)
        require_memory(
            n * (copies * p + 3 * len(self._field.covariance.W)),
            f"A result for {n:,} rows of {p:,} outputs",
            "Ask for fewer rows or samples at a time.",
        )
        return Rows(X, coded, self._levels)

    def _settled_rows(self, X: ArrayLike) -> Rows:
        from skdgp._field.knowledge import settled_rows

        return settled_rows(self._knowledge, self._rows(X))

    def _shaped(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(len(values), *self._shape, *values.shape[2:])

    def predict(self, X: ArrayLike, return_std: bool = False, *, include_noise: bool = True) -> Any:
        """Predict the outputs, given that the run succeeds.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            Where to predict.
        return_std : bool, default=False
            Also return each output's predictive std.
        include_noise : bool, default=True
            True describes a new run. False describes the simulator's mean response, which has the
            same mean. The noise of an ``estimator`` that lacks this argument stays in.

        Returns
        -------
        mean : ndarray of shape (n_rows, *shape)
        std : ndarray of shape (n_rows, *shape)
            Only with ``return_std``.
        """
        found, bounds = self._unbounded(X, return_std, include_noise), self._knowledge.bounds
        found = bounds.moments(*found) if bounds else found
        return tuple(map(self._shaped, found)) if return_std else self._shaped(found[0])

    def _unbounded(self, X: Any, return_std: bool, include_noise: bool) -> list[np.ndarray]:
        with each_once(), safe_after_fork():
            rows = self._rows(X, 1 + bool(return_std))
            n, noise = len(rows.coded), checked_noise(include_noise, "predict")
            if n <= BLOCK_ROWS:
                return self._moments(rows, return_std, noise)
            X = X if hasattr(X, "shape") else np.asarray(X, dtype=object).tolist()

            def take(own: slice) -> Rows:
                given = _safe_indexing(X, np.arange(*own.indices(n)))
                return rows._replace(given=given, coded=rows.coded[own])

            moments = partial(self._moments, with_std=return_std, noise=noise)
            return parts.bulk.in_pieces(moments, take, n, BLOCK_ROWS, self.n_jobs)

    def _moments(self, rows: Rows, with_std: bool, noise: bool) -> list[np.ndarray]:
        from skdgp._field.knowledge import moments

        return moments(self._field, self._knowledge, rows, with_std, noise)

    def predict_interval(
        self, X: ArrayLike, coverage: float = 0.95, *, include_noise: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """Central intervals, each of which holds its own output with this probability.

        They are those of Student's t with the mean and std of ``predict``, clipped to any bounds.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            Where to predict.
        coverage : float, default=0.95
            The probability inside an interval.
        include_noise : bool, default=True
            As in ``predict``.

        Returns
        -------
        lower, upper : ndarray of shape (n_rows, *shape)
        """
        check_level(coverage)
        lower, width = self._unbounded(X, True, include_noise)
        if (bounds := self._knowledge.bounds) is not None:
            lower = bounds.clipped(lower)
        width *= self._field.row_scale.half_width(coverage)
        lower -= width
        width *= 2
        upper = np.add(width, lower, out=width)
        if bounds is not None:
            lower, upper = bounds.clipped(lower), bounds.clipped(upper)
        return self._shaped(lower), self._shaped(upper)

    def sample_y(
        self, X: ArrayLike, n_samples: int = 1, random_state: Any = 0, *, include_noise: bool = True
    ) -> np.ndarray:
        """Draw whole fields, correlated across the outputs and across the rows.

        The errors of one draw are large or small together, as in a multivariate Student's t.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            Where to evaluate them.
        n_samples : int, default=1
            The number of draws.
        random_state : int, RandomState or None, default=0
            The same number gives the same draws.
        include_noise : bool, default=True
            As in ``predict``.

        Returns
        -------
        samples : ndarray of shape (n_rows, *shape, n_samples)
        """
        from skdgp._field.knowledge import samples

        check_scalar(n_samples, "n_samples", Integral, min_val=1)
        noise = checked_noise(include_noise, "sample_y")
        with each_once(), safe_after_fork():
            rows = self._rows(X, 1 + n_samples)
            n, rank = len(rows.coded), len(self._field.covariance.W)
            require_memory(
                MATRICES_TO_PREDICT * n**2 + 4 * n * rank * n_samples,
                f"sample_y on {n:,} rows",
                "Use return_std=True, which works row by row, or ask for less.",
            )
            rng = np.random.default_rng(seed_from(random_state))
            return self._shaped(samples(self._field, self._knowledge, rows, n_samples, rng, noise))

    def predict_failure(self, X: ArrayLike) -> np.ndarray:
        """The probability that a run gives no output at all.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            Where to predict.

        Returns
        -------
        probability : ndarray of shape (n_rows,)
        """
        from skdgp._field.knowledge import failure

        rows = self._rows(X)
        return failure(self._field, self._knowledge, rows)

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """R² on the values that are not missing, averaged over the outputs that vary.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            Inputs of held-out runs.
        y : array-like of shape (n_rows, *shape)
            Their outputs. A frame's columns are matched by name to those in ``fit``.
        sample_weight : array-like of shape (n_rows,), default=None
            Their weights.

        Returns
        -------
        score : float
        """
        mean = self.predict(X)
        return field_r2(as_field(in_order(y, self.output_names_, "y")), mean, sample_weight)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_field")

    def __skdgp_description__(self) -> ModelDescription:
        if not self.__sklearn_is_fitted__():
            return ModelDescription()
        runs = self._field.shared.X * self._field.x_scale + self._field.x_shift
        decoded = partial(self._knowledge.decoded, ends=vars(self).get("_ends"))
        return ModelDescription.of(
            vars(self),
            runs=decoded(runs),
            supporting=lambda: decoded(vars(self).get("_outline", runs)),  # which older files lack
            coded=lambda X: self._rows(X).coded,
            shape=self._shape,
            output_names=self.output_names_,
            heavy_tails=True,
            low_rank=(self._field, self._settled_rows),
        )

    @property
    def components_(self) -> np.ndarray:
        """What a coefficient of 1 adds to the outputs, in their units."""
        check_is_fitted(self)
        return self._shaped(self._field.patterns())

    @property
    def estimators_(self) -> list[Any]:
        """The fitted clones, one for each component."""
        check_is_fitted(self)
        return [component.regressor for component in self._field.components]

    @property
    def mean_(self) -> np.ndarray:
        """The mean of each output."""
        check_is_fitted(self)
        return self._field.outputs.shift.reshape(self._shape).copy()

    def __getstate__(self) -> dict[str, Any]:
        state = with_saved_knowledge(super().__getstate__())
        if "_field" in state:
            state["_field"] = state["_field"].state()
        return state | {parts.persistence.VERSION_KEY: parts.persistence.FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        from skdgp._field.model import Field

        defaults = vars(FieldRegressor())  # for parameters that are newer than the saved model
        state = defaults | parts.persistence.migrated(state)
        if "_field" in state:
            state["_field"] = Field.restore(
                state["_field"], state.get("_knowledge", NO_KNOWLEDGE).circles
            )
        super().__setstate__(state)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = takes_gaps(self.estimator)
        return tags
