"""``DeepGPRegressor``: the scikit-learn contract, and no algebra."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.exceptions import NotFittedError
from sklearn.gaussian_process.kernels import Kernel
from sklearn.utils import Tags, check_scalar
from sklearn.utils.metaestimators import available_if

from skdgp import _estimator as parts
from skdgp._estimator.categories import Categories, column_names
from skdgp._estimator.constraints import (
    CONSTRAINTS,
    check_arguments,
    checked_noise,
    for_scikit_learn,
)
from skdgp._estimator.description import ModelDescription
from skdgp._estimator.held_out import successes
from skdgp._estimator.knowledge import NO_KNOWLEDGE, Knowledge, takes_gaps
from skdgp._estimator.labels import names_of
from skdgp._estimator.limits import require_joint
from skdgp._estimator.seeds import seed_from
from skdgp._estimator.stacking import stacked, stacked_pairs

if TYPE_CHECKING:
    from skdgp._engine.training.team import Team
    from skdgp._estimator.data import Data
    from skdgp._estimator.fitting import Earlier
    from skdgp._estimator.identity import Identity
    from skdgp._estimator.settings import Settings
    from skdgp._estimator.structure import Structure
    from skdgp._estimator.target import Target
    from skdgp._estimator.times import TimeUnits


def _streams(model: DeepGPRegressor) -> bool:
    if model.conditioning != "inducing":
        raise AttributeError(
            "partial_fit needs conditioning='inducing'; the others keep every run."
        )
    return True


def _models_failures(model: DeepGPRegressor) -> bool:
    if model.failed_runs != "model":
        raise AttributeError("predict_failure needs failed_runs='model'.")
    return True


class DeepGPRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Deep Gaussian process regression, a drop-in for ``GaussianProcessRegressor``.

    By default it searches for the model that suits the runs: how smooth, with which transforms of
    the inputs and the output, with a :term:`gate` at any jump, and with a :term:`hidden layer` f
    that varies the length scale through exp(αf). It weights the best models by cross-validation,
    and corrects the width of their intervals. X and y are scaled internally, and each target gets a
    model of its own. For many related targets, use :class:`FieldRegressor`.

    Unlike in ``GaussianProcessRegressor``, ``normalize_y`` is True by default, and
    ``optimizer=None`` holds only the kernel: add ``n_layers=1`` to train nothing at all.

    Parameters
    ----------
    kernel : scikit-learn kernel, default=None
        The output layer's kernel before it is made non-stationary, in the units that
        ``GaussianProcessRegressor`` would use. None searches for a kernel, starting from a Matérn
        with one length scale for each input, and learnt noise.
    n_layers : int, default=2
        GP layers, the output layer included. 1 rules out hidden layers and gates.
    alpha_mode : {"estimate", "optimize", "fixed"}, default="estimate"
        Whether α has a normal posterior, is a point estimate, or is held at ``alpha_value``.
        ``"fixed"`` always uses the hidden layers.
    alpha_value : float, default=1.0
        The α of exp(αf): held under ``"fixed"``, else where the search starts.
    alpha_prior : (float, float), default=(0.0, 3.0)
        Mean and std of α's normal prior, under ``"estimate"``.
    alpha_sharing : {"global", "layer", "input", "layer_input"}, default="global"
        One α in all, or one for each hidden layer, each input, or each pair of them.
    hidden_width : int, default=None
        Functions in each hidden layer. None is 1, or the number of inputs under ``"warping"``.
    layer_type : {"covariance", "warping"}, default="covariance"
        Whether a hidden layer sets the next one's length scales, or moves its inputs to x + αf.
    heteroscedastic : bool or "auto", default="auto"
        Whether the output's amplitude and learnt noise also vary with the last hidden layer.
        ``"auto"`` is True except under ``"inducing"``. False is the paper's model.
    nu : "auto" or {0.5, 1.5, 2.5, inf}, default="auto"
        Matérn smoothness. ``"auto"`` tries them, but is 2.5 under ``"inducing"``. An ``RBF`` or
        ``Matern`` in ``kernel`` takes precedence.
    structure : {"auto", "plain"}, default="auto"
        ``"auto"`` tries warpings, sums of terms, rotations, trends and gates. ``"plain"``
        is the paper's model on the inputs as given, as is any fit with a ``kernel`` or under
        ``"inducing"``.
    conditioning : {"auto", "exact", "inducing", "local"}, default="auto"
        What predictions come from: every run, inducing points, or those and the nearest runs.
        ``"auto"`` is ``"exact"`` up to 1,200 rows, and beyond that weighs ``"local"`` against it.
    n_inducing : int, default=None
        Inducing points in each layer. None suits the data's size.
    n_neighbors : int, default=None
        Runs that each prediction conditions on under ``"local"``. None is 48.
    noise_level : float or "auto", default="auto"
        Variance of the noise, in y's units squared: learnt, or held. It is part of the predictive
        std. 0 interpolates under ``"exact"`` and ``"local"``.
    categorical_features : "from_dtype", array-like or None, default="from_dtype"
        The categorical columns of X, by position, by name or as a mask. ``"from_dtype"`` takes a
        frame's text, category and boolean columns. A missing value in one is a level of its own.
    periodic_features : dict, default=None
        The period of each periodic column, by its name or position, such as ``{"angle": 360}``.
        For a column of times it may be a duration.
    missing_inputs : {"raise", "model"}, default="raise"
        ``"model"`` takes NaN in a numeric column, in runs and in queries. A column that is empty
        in all runs of some level is ignored there. Any other gap is unknown, and is averaged over.
    target_bounds : (low, high), sequence of those, dict or None, default=None
        Bounds that y cannot pass, with None for either: one pair, one for each target, or some by
        the targets' names. Means, intervals and samples keep within them, and so must the runs.
    failed_runs : {"raise", "model"}, default="raise"
        ``"model"`` takes a y that is NaN or infinite as a failed run. Predictions are then of the
        output given success, and ``predict_failure`` gives the chance of failure.
    outliers : {"auto", "keep"}, default="auto"
        Whether to discount outliers, and fill values such as -999, with a warning. A fit with a
        ``kernel``, or with ``optimizer=None``, keeps them all.
    max_iter : int, default=None
        The most steps for the deep model. None suits the data's size.
    tol : float or None, default=1e-3
        Training winds down once the ELBO per row stops gaining this much. None never stops early.
    batch_size : int, default=None
        Rows in a step on each rank, under ``"inducing"`` and in the first stage of ``"local"``.
        None is 1,000 over all ranks.
    learning_rate : float, default=None
        Adam's step. None is from 0.02 to 0.06, by the stage.
    warm_start : bool, default=False
        Continue from the last fit, if the model is the same and the data are on a like scale.
    checkpoint : path, default=None
        A file in which ``fit`` keeps its progress, and from which it resumes. A file from another
        fit is refused. Folds and search candidates each keep a file of their own beside it.
    distributed : bool, default=False
        Fit one ``"inducing"`` model over the ranks of ``torch.distributed``, each of which passes
        its own rows to ``fit``.
    n_jobs : int, default=None
        Workers that fit several targets or the members of a large fit at once, and that share the
        rows of a large prediction. None is 1 unless in a ``joblib.parallel_backend`` context, and
        -1 is all cores. Results do not depend on it.
    verbose : int, default=0
        1 shows the fit's progress and the time left, and what the search tries and keeps.
    device : str or torch.device, default="cpu"
        Where torch computes.
    random_state : int, RandomState or None, default=None
        The same number gives the same model. None draws one from NumPy's global generator.
    alpha : float or array-like of shape (n_rows,), default=1e-10
        As in ``GaussianProcessRegressor``: known noise variance, which is left out of the
        predictive std. It is relative to y's variance if ``normalize_y`` is True. It is not the α
        of exp(αf).
    optimizer : "fmin_l_bfgs_b", callable or None, default="fmin_l_bfgs_b"
        Fits the stationary start. None holds the kernel's parameters throughout, but hidden
        layers are still trained unless ``n_layers=1``.
    n_restarts_optimizer : int, default=0
        Random starts for the stationary fit, beyond those that it always tries.
    normalize_y : bool, default=True
        Whether the prior mean is y's mean, and ``kernel`` and ``alpha`` describe standardised y.
    copy_X_train : bool, default=True
        Whether ``X_train_`` is a copy. A ``numpy.memmap`` is never copied.
    n_targets : int, default=None
        The number of targets, for predictions from the prior.

    Attributes
    ----------
    structure_ : Structure
        The models in the mixture, or *members*, and their weights. Print it for a description. A
        list for several targets.
    alpha_mean_, alpha_std_ : float or ndarray
        α's posterior; the std is 0 unless α is estimated. By ``alpha_sharing`` they are numbers or
        of shape (n_layers - 1,), (n_features,) or (n_layers - 1, n_features). Both are 0 if no
        member has hidden layers.
    conditioning_ : str
        The conditioning in use. Under ``"auto"``, a ``"local"`` model may have exact members.
    elbo_ : float
        The final ELBO, for y as in ``y_train_``, summed over targets.
    elbo_history_ : ndarray of shape (n_iter_,)
        Its estimate at each step. A list of such arrays if there are several targets.
    n_iter_ : int
        Steps that the deep model took; 1 if there was none to take.
    noise_level_ : float
        The noise variance in y's units squared, averaged over the runs.
    length_scale_ : ndarray of shape (n_features,)
        The output layer's length scales in X's units, where the hidden layers are 0.
    kernel_ : scikit-learn kernel
        ``kernel`` with the output layer's fitted values; a ``CompoundKernel`` for several targets.
    log_marginal_likelihood_value_ : float
        ``elbo_``: a lower bound, which is exact for a stationary member under ``"exact"``.
    outliers_ : ndarray of shape (n_outliers,)
        The rows that were discounted, in any target. After ``partial_fit``, those of its chunk.
    is_categorical_ : ndarray of shape (n_features,) or None
        A mask of the categorical columns, or None if there are none.
    n_features_in_ : int
        The number of inputs.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Their names, if X had names.

    Notes
    -----
    With several targets, ``alpha_mean_``, ``alpha_std_``, ``noise_level_``, ``length_scale_`` and
    predictions gain a last axis for them; in ``sample_y`` it is the middle one. Under ``"local"``,
    α, the ELBO, the layers and the length scales are those of the inducing stage.

    Predictions and ``noise_level_`` are those of the whole mixture. The other attributes, the
    layers and the length scales describe one member: that of greatest weight among those with
    hidden layers, or else among all. For a gate they describe one of its sides. ``kernel_`` is the
    Matérn kernel nearest to that member.

    References
    ----------
    F. Yazdi, D. Bingham and D. Williamson, "Deep Gaussian process emulation and uncertainty
    quantification for large computer experiments".

    Examples
    --------
    >>> import numpy as np
    >>> from skdgp import DeepGPRegressor
    >>> X = np.linspace(0, 1, 20)[:, None]
    >>> y = np.where(X[:, 0] > 0.5, 3.0, 1.0)
    >>> model = DeepGPRegressor(random_state=0).fit(X, y)
    >>> model.predict([[0.25], [0.75]]).round(1)
    array([1., 3.])
    >>> model.structure_
    100%  a gate between (constant 1) and (constant 3)
    """

    _parameter_constraints = for_scikit_learn(CONSTRAINTS)
    conditioning_: str
    log_marginal_likelihood_value_: float
    _targets: list[Target]
    _runs: tuple[np.ndarray, ...] | None  # X with codes for levels, y, alpha, any noise_variance
    _lineage: Identity
    _seed: int
    _time_units: TimeUnits | None = None  # None before fit, or if they were not saved
    _levels: dict[int, tuple[Any, ...]] = {}  # of each categorical column
    _time_zones: dict[int, Any] = {}  # of each column of dates that has one
    _input_labels: list[Any] | None = None  # of a frame's columns, if they are not text
    _ends: np.ndarray | None = None  # of each column over the runs, unless they were not saved
    _outline: np.ndarray | None = None  # a few runs that span the others, if "inducing"
    _output_names: np.ndarray | None = None  # of targets that came in a frame
    _series_name: Any = None  # of one that came in a series
    _knowledge = NO_KNOWLEDGE
    _screened: bool = False  # whether fit looked for outliers
    __metadata_request__fit = {"noise_variance": True, "gradients": True}
    __metadata_request__partial_fit = __metadata_request__fit

    def __init__(
        self,
        kernel: Kernel | None = None,
        *,
        n_layers: int = 2,
        alpha_mode: str = "estimate",
        alpha_value: float = 1.0,
        alpha_prior: tuple[float, float] = (0.0, 3.0),
        alpha_sharing: str = "global",
        hidden_width: int | None = None,
        layer_type: str = "covariance",
        heteroscedastic: bool | str = "auto",
        nu: float | str = "auto",
        structure: str = "auto",
        conditioning: str = "auto",
        n_inducing: int | None = None,
        n_neighbors: int | None = None,
        noise_level: float | str = "auto",
        categorical_features: Any = "from_dtype",
        periodic_features: Mapping[Any, Any] | None = None,
        missing_inputs: str = "raise",
        target_bounds: Any = None,
        failed_runs: str = "raise",
        outliers: str = "auto",
        max_iter: int | None = None,
        tol: float | None = 1e-3,
        batch_size: int | None = None,
        learning_rate: float | None = None,
        warm_start: bool = False,
        checkpoint: str | os.PathLike[str] | None = None,
        distributed: bool = False,
        n_jobs: int | None = None,
        verbose: int = 0,
        device: Any = "cpu",
        random_state: Any = None,
        alpha: ArrayLike = 1e-10,
        optimizer: str | Callable[..., Any] | None = "fmin_l_bfgs_b",
        n_restarts_optimizer: int = 0,
        normalize_y: bool = True,
        copy_X_train: bool = True,
        n_targets: int | None = None,
    ) -> None:
        self.kernel = kernel
        self.n_layers = n_layers
        self.alpha_mode = alpha_mode
        self.alpha_value = alpha_value
        self.alpha_prior = alpha_prior
        self.alpha_sharing = alpha_sharing
        self.hidden_width = hidden_width
        self.layer_type = layer_type
        self.heteroscedastic = heteroscedastic
        self.nu = nu
        self.structure = structure
        self.conditioning = conditioning
        self.n_inducing = n_inducing
        self.n_neighbors = n_neighbors
        self.noise_level = noise_level
        self.categorical_features = categorical_features
        self.periodic_features = periodic_features
        self.missing_inputs = missing_inputs
        self.target_bounds = target_bounds
        self.failed_runs = failed_runs
        self.outliers = outliers
        self.max_iter = max_iter
        self.tol = tol
        self.batch_size = batch_size
        self.learning_rate = learning_rate
        self.warm_start = warm_start
        self.checkpoint = checkpoint
        self.distributed = distributed
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.device = device
        self.random_state = random_state
        self.alpha = alpha
        self.optimizer = optimizer
        self.n_restarts_optimizer = n_restarts_optimizer
        self.normalize_y = normalize_y
        self.copy_X_train = copy_X_train
        self.n_targets = n_targets

    def _settings(self) -> Settings:
        arguments = {name: getattr(self, name) for name in CONSTRAINTS}
        check_arguments(type(self).__name__, CONSTRAINTS, arguments)
        return parts.settings.Settings.of(self)

    def _first_rows(self, settings: Settings, X: ArrayLike, y: ArrayLike) -> np.ndarray:
        """X. Its columns and y's are recorded."""
        categories = parts.data.categories_of(settings, X)
        rows, self._time_units = parts.validation.check_inputs(
            self, X, self.kernel, None, categories, reset=True
        )
        self._levels = categories.levels
        self._knowledge = Knowledge.of_inputs(settings, X, rows, categories, self._time_units)
        self.__dict__.update(parts.validation.input_facts(X, self))
        self._output_names = names_of(y)
        self._series_name = getattr(y, "name", None) if self._output_names is None else None
        return rows

    def _rows(self, X: ArrayLike, *, known_levels: bool = False) -> np.ndarray:
        categories = Categories(self._levels, known_levels, self._knowledge.gaps is not None)
        return parts.validation.check_inputs(self, X, self.kernel, self._time_units, categories)[0]

    def _names(self) -> list[str] | None:
        return list(self.feature_names_in_) if hasattr(self, "feature_names_in_") else None

    def _earlier(self) -> Earlier | None:
        if not self.__sklearn_is_fitted__():
            return None
        return parts.fitting.Earlier(
            self._targets, self._lineage, self._seed, self._runs, self._screened, vars(self)
        )

    @contextmanager
    def _training(self, *, distributed: bool = False) -> Iterator[tuple[Settings, Team]]:
        """A fit that fails or is interrupted leaves the estimator as it was, on every rank."""
        before = dict(vars(self))
        try:
            with parts.fitting.prepared(distributed) as team:
                settings = self._settings()
                settings.check_for_training()
                yield settings, team
        except BaseException:
            self.__dict__ = before
            raise

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        noise_variance: ArrayLike | None = None,
        gradients: ArrayLike | None = None,
    ) -> DeepGPRegressor:
        """Fit the model to runs of a simulator.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            The inputs, in any units. Dates and durations count in the unit that they have here.
        y : array-like of shape (n_rows,) or (n_rows, n_targets)
            The outputs.
        noise_variance : float or array-like of shape (n_rows,) or (n_rows, n_targets), default=None
            Each run's known noise, such as a Monte Carlo error, in y's units squared. It is left
            out of the predictive std. Under metadata routing it is requested by default.
        gradients : array-like of shape (n_rows, n_features), default=None
            The derivatives of y along each column of X, in their units, with a last axis for
            several targets. NaN is not known. A frame is matched to X by name, and may lack
            columns. Their noise is learnt. They are routed and split as ``noise_variance`` is.

        Returns
        -------
        self : DeepGPRegressor
        """
        with self._training(distributed=self.distributed) as (settings, team):
            earlier, levels = self._earlier(), self._levels
            rows = self._first_rows(settings, X, y)
            data = parts.data.checked_data(settings, rows, y, noise_variance, self._levels)
            earlier = earlier if levels == self._levels else None  # or the codes mean other things
            self.__dict__.update(
                parts.informed.fit(settings, (X, y), data, earlier, team, vars(self), gradients)
            )
        return self

    @available_if(_streams)
    def partial_fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        *,
        n_total: int | None = None,
        noise_variance: ArrayLike | None = None,
        gradients: None = None,
    ) -> DeepGPRegressor:
        """Learn from one more chunk of runs, under ``conditioning="inducing"``.

        The first chunk sets the scaling and places the inducing points, so it should span the
        design and have a few thousand rows. It must hold every level of a categorical column.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            The chunk's inputs.
        y : array-like of shape (n_rows,) or (n_rows, n_targets)
            Its outputs. A frame's columns are matched by name to those of the earlier chunks.
        n_total : int, default=None
            Distinct rows in the whole stream. It scales the ELBO, and spreads the steps of one
            ``fit`` over one pass. None counts the rows so far.
        noise_variance : float or array-like of shape (n_rows,) or (n_rows, n_targets), default=None
            As in ``fit``.
        gradients : None
            Inducing points cannot use them, so they are refused.

        Returns
        -------
        self : DeepGPRegressor
        """
        parts.gradients.refuse_in_stream(gradients)
        if n_total is not None:
            check_scalar(n_total, "n_total", Integral, min_val=1)
        with self._training() as (settings, _):
            earlier = self._earlier()
            if earlier is None:
                rows = self._first_rows(settings, X, y)
            else:
                rows = self._rows(X, known_levels=True)
            if self._output_names is None:
                self._output_names = names_of(y)
            data = parts.data.checked_data(
                settings, rows, y, noise_variance, self._levels, self._output_names
            )
            self.__dict__.update(
                parts.informed.partial_fit(settings, data, earlier, n_total, vars(self))
            )
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_targets")

    def __dir__(self) -> list[str]:
        """Without ``L_`` and ``alpha_``, which ``dir`` and a notebook's display would compute."""
        names = set(object.__dir__(self)) - {"L_", "alpha_"}
        return [name for name in names if hasattr(self, name)]

    def _count_targets(self) -> int:
        fitted = self.__sklearn_is_fitted__()
        return len(self._targets) if fitted else parts.unfitted.n_targets(self._settings())

    def _queries(self, X: ArrayLike) -> np.ndarray:
        self._require_fit()
        return self._rows(X)

    def _of_each(self, method: str, rows: np.ndarray, **options: Any) -> list[Any]:
        methods = (partial(getattr(target, method), **options) for target in self._targets)
        return [parts.bulk.shared(self.n_jobs, own, rows) for own in methods]

    def _require_fit(self) -> None:
        if not self.__sklearn_is_fitted__():  # check_is_fitted passes whatever has a prior
            raise NotFittedError(
                f"This {type(self).__name__} instance is not fitted yet. Call 'fit' first; only "
                "predict and sample_y work without it."
            )

    def predict(
        self,
        X: ArrayLike,
        return_std: bool = False,
        return_cov: bool = False,
        *,
        include_noise: bool = True,
    ) -> Any:
        """Predict the output. Before ``fit``, this is the kernel's prior.

        The result is deterministic, and the same for a row whatever else is in X.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            Where to predict.
        return_std : bool, default=False
            Also return the predictive std, which includes ``noise_level_`` but no known noise.
        return_cov : bool, default=False
            Also return the predictive covariance.
        include_noise : bool, default=True
            True describes a new run. False describes the simulator's mean response, which has the
            same mean and no noise.

        Returns
        -------
        mean : ndarray of shape (n_rows,) or (n_rows, n_targets)
        std : ndarray of shape (n_rows,) or (n_rows, n_targets)
            Only with ``return_std``.
        cov : ndarray of shape (n_rows, n_rows) or (n_rows, n_rows, n_targets)
            Only with ``return_cov``.
        """
        if return_std and return_cov:
            raise RuntimeError("At most one of return_std or return_cov can be requested.")
        rows, noise = self._rows(X), checked_noise(include_noise, "predict")
        if return_cov:
            require_joint(len(rows), "return_cov", 2 * self._count_targets())
        if not self.__sklearn_is_fitted__():
            given = self._settings(), rows, column_names(X)
            return parts.unfitted.predict(*given, return_std, return_cov, noise)
        if return_cov:
            return stacked_pairs([t.mean_and_covariance(rows, noise) for t in self._targets])
        if return_std:
            return stacked_pairs(self._of_each("mean_and_std", rows, noise=noise))
        return stacked(self._of_each("mean", rows))

    def predict_interval(
        self, X: ArrayLike, coverage: float = 0.95, *, include_noise: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """Central intervals of the predictive mixture, which is not normal near a cliff.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            Where to predict.
        coverage : float, default=0.95
            The probability inside the interval.
        include_noise : bool, default=True
            As in ``predict``.

        Returns
        -------
        lower, upper : ndarray of shape (n_rows,) or (n_rows, n_targets)
        """
        rows = self._queries(X)
        if not (isinstance(coverage, Real) and 0 < coverage < 1):
            raise ValueError(f"coverage must lie strictly between 0 and 1. Got {coverage!r}.")
        noise = checked_noise(include_noise, "predict_interval")
        return stacked_pairs(self._of_each("interval", rows, coverage=float(coverage), noise=noise))

    @available_if(_models_failures)
    def predict_failure(self, X: ArrayLike) -> np.ndarray:
        """The probability that a run fails, under ``failed_runs="model"``.

        If none of n runs failed, it is 1 / (2n + 2) everywhere.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            Where to predict.

        Returns
        -------
        probability : ndarray of shape (n_rows,) or (n_rows, n_targets)
        """
        rows = self._queries(X)
        if self._targets[0].failures is None:
            raise NotFittedError("This model was fitted without failed_runs='model'. Fit it again.")
        return stacked(self._of_each("failure", rows))

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """R² of the predictions. Under ``failed_runs="model"``, on the runs that succeeded.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            Inputs of held-out runs.
        y : array-like of shape (n_rows,) or (n_rows, n_targets)
            Their outputs. A frame's columns are matched by name to those in ``fit``.
        sample_weight : array-like of shape (n_rows,), default=None
            Their weights.

        Returns
        -------
        score : float
        """
        return float(super().score(*successes(self, X, y, sample_weight)))

    def sample_y(
        self, X: ArrayLike, n_samples: int = 1, random_state: Any = 0, *, include_noise: bool = True
    ) -> np.ndarray:
        """Draw whole functions. Before ``fit``, from the prior.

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
        samples : ndarray of shape (n_rows, n_samples) or (n_rows, n_targets, n_samples)
        """
        rows = self._rows(X)
        check_scalar(n_samples, "n_samples", Integral, min_val=1)
        noise = checked_noise(include_noise, "sample_y")
        fitted = self.__sklearn_is_fitted__()
        copies = 3 * self._targets[0].hidden_shape[1] if fitted else 1
        require_joint(len(rows), "sample_y", copies, n_samples, self._count_targets())
        if not fitted:
            given = self._settings(), rows, column_names(X)
            return parts.unfitted.sample(*given, n_samples, random_state, noise)
        rng = np.random.default_rng(seed_from(random_state))
        return stacked([t.samples(rows, n_samples, rng, noise) for t in self._targets], axis=1)

    def predict_layers(self, X: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Mean and std of every layer, the output last.

        Hidden layers have a prior std of 1, and the output is as in ``predict``.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            Where to evaluate them.

        Returns
        -------
        mean, std : ndarray of shape (n_layers, n_rows)
            A hidden layer of width k takes k places along the first axis.
        """
        rows = self._queries(X)
        return stacked_pairs([target.layers(rows) for target in self._targets])

    def predict_length_scale(self, X: ArrayLike) -> np.ndarray:
        """The output layer's local length scale along each input, in X's units.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            Where to evaluate it.

        Returns
        -------
        length_scale : ndarray of shape (n_rows, n_features)
        """
        rows = self._queries(X)
        return stacked([target.length_scale(rows) for target in self._targets])

    def predict_gradient(self, X: ArrayLike) -> np.ndarray:
        """The gradient of the predictive mean, in the units of y and X.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            Where to evaluate it.

        Returns
        -------
        gradient : ndarray of shape (n_rows, n_features)
            It is 0 for a categorical column.
        """
        rows = self._queries(X)
        return stacked(self._of_each("gradient", rows))

    def _leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        self._require_fit()
        if self.conditioning_ == "inducing":
            raise ValueError(
                "Leave-one-out predictions need the training runs, which conditioning='inducing' "
                "does not keep. Use conditioning='exact' or 'local', or hold out some runs."
            )
        return stacked_pairs(
            [target.leave_one_out(self._kept_runs()[0]) for target in self._targets]
        )

    def log_marginal_likelihood(
        self, theta: ArrayLike | None = None, eval_gradient: bool = False, clone_kernel: bool = True
    ) -> Any:
        """The fitted model's ELBO, or the stationary GP's log marginal likelihood at ``theta``.

        Parameters
        ----------
        theta : array-like, default=None
            Log parameters as in ``kernel_.theta``. With several targets, those of one kernel
            apply to all. Only the values count there, and no ``gradients``. None returns
            ``log_marginal_likelihood_value_``.
        eval_gradient : bool, default=False
            Also return the gradient for ``theta``.
        clone_kernel : bool, default=True
            Accepted for compatibility. ``kernel_`` is never changed.

        Returns
        -------
        value : float
        gradient : ndarray
            Only with ``eval_gradient``.
        """
        self._require_fit()
        if theta is None:
            if eval_gradient:
                raise ValueError("Gradient can only be evaluated for theta!=None")
            return self.log_marginal_likelihood_value_
        data = self._kept_data()
        return parts.likelihood.stationary_likelihood(self._targets, data, theta, eval_gradient)

    def _kept_data(self) -> Data:
        runs, counts = self._kept_runs(), Categories(self._levels).counts
        return parts.data.data_of(runs, [target.omitted for target in self._targets], counts)

    def _kept_runs(self) -> tuple[np.ndarray, ...]:
        self._require_fit()
        if self._runs is None:
            raise AttributeError(
                "The training runs are not kept by partial_fit, nor saved with an 'inducing' model."
            )
        return self._runs

    @property
    def structure_(self) -> Structure | list[Structure]:
        """The members and their weights, which print in words. A list for several targets."""
        self._require_fit()
        return parts.structure.of_targets(self._targets, self._names(), self._levels, self._ends)

    @property
    def X_train_(self) -> np.ndarray:
        """The training inputs. An ``"inducing"`` model is saved without them."""
        return Categories(self._levels).decoded(self._kept_runs()[0])

    @property
    def is_categorical_(self) -> np.ndarray | None:
        """A mask of the categorical columns, or None if there are none."""
        self._require_fit()
        return np.isin(range(self.n_features_in_), list(self._levels)) if self._levels else None

    @property
    def y_train_(self) -> np.ndarray:
        """The training outputs, standardised if ``normalize_y`` is True."""
        return (self._kept_runs()[1] - self._y_train_mean) / self._y_train_std

    @property
    def _y_train_mean(self) -> np.ndarray:
        """Private in scikit-learn too, but code that uses ``alpha_`` cannot do without it."""
        self._require_fit()
        return stacked([np.float64(target.units.y_shift) for target in self._targets])

    @property
    def _y_train_std(self) -> np.ndarray:
        self._require_fit()
        return stacked([np.float64(target.units.y_unit) for target in self._targets])

    def _factor(self, name: str) -> np.ndarray:
        self._require_fit()
        parts.factors.require_one_gp(self._targets, name)
        return parts.factors.lower_factor(self._targets, self._kept_data(), name)

    @property
    def L_(self) -> np.ndarray:
        """The lower Cholesky factor of ``kernel_(X_train_)`` plus noise, computed at each access.

        It exists only where the model is one exact stationary GP.
        """
        return self._factor("L_")

    @property
    def alpha_(self) -> np.ndarray:
        """The weights K⁻¹ ``y_train_``, wherever ``L_`` exists. It is not the α of exp(αf)."""
        return parts.factors.dual_weights(self._factor("alpha_"), self.y_train_)

    def __getstate__(self) -> dict[str, Any]:
        return parts.persistence.saved(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        defaults = vars(DeepGPRegressor())  # for parameters that are newer than the saved model
        super().__setstate__(defaults | parts.persistence.restored(state))
        if "_time_units" not in state and state.get("_runs") is not None:
            self._time_units = parts.times.units_of(state["_runs"][0])

    def _supporting(self) -> Any:
        if self._outline is not None or self._runs is None:
            return self._knowledge.decoded(self._outline, self._ends)
        return self._knowledge.typical(self._kept_data().supporting(), self._ends)

    def __skdgp_description__(self) -> ModelDescription:
        if not self.__sklearn_is_fitted__():
            return ModelDescription()
        return ModelDescription.of(
            vars(self),
            runs=self._knowledge.typical(self._runs[0], self._ends) if self._runs else None,
            supporting=self._supporting,
            coded=self._rows,
            shape=(len(self._targets),) if len(self._targets) > 1 else (),
            output_names=self._output_names,
            series_name=self._series_name,
            heavy_tails=any(own.has_heavy_tails for own in self._targets),
        )

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.requires_fit = False
        tags.input_tags.allow_nan = takes_gaps(self)
        return tags
