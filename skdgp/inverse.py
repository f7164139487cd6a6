"""Ask an emulator which inputs explain a measurement, and which can be ruled out."""

from __future__ import annotations

import inspect
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.utils import check_scalar

from skdgp._engine.backend.notices import each_once
from skdgp._engine.backend.threads import safe_after_fork
from skdgp._estimator.seeds import seed_from
from skdgp._estimator.times import Clock
from skdgp._predictive import check_level, require_fitted, unwrap

__all__ = ["InputPosterior", "implausibility", "infer_inputs", "log_likelihood"]

_Array = NDArray[np.float64]


def _posed(
    model: Any, X: Any, data: tuple[Any, ...], known: Any, kernel: Any
) -> tuple[Any, Any, Any, NDArray[np.intp]]:
    """The regressor, its X with each setting in turn, the measurement, and their settings."""
    from skdgp._questions.discrepancy import Discrepancy
    from skdgp._questions.likelihood import measured
    from skdgp._questions.priors import Prior

    require_fitted(model)
    if len(shape := np.shape(X)) != 2 or not shape[0]:
        raise ValueError(f"X must have the shape (n_rows, n_features), got {shape}.")
    if known is None and kernel is None:
        regressor, X = unwrap(model, X)
        given = measured(regressor, X, *data)
        return regressor, X, given, np.zeros(len(given.values), dtype=np.intp)
    prior, values = Prior.at_rows(model, X, known)
    table = prior.space.table
    regressor, first = unwrap(model, table.rows(prior.numbers(values[:1], prior.first_setting)))
    given = measured(regressor, first, *data)
    settings, places = prior.settings(len(given.values))
    given = given if kernel is None else Discrepancy(kernel, regressor, prior, given).added()
    return *unwrap(model, table.rows(prior.numbers(values, settings))), given, places


def log_likelihood(
    model: Any,
    X: ArrayLike,
    observed: ArrayLike,
    noise_std: ArrayLike,
    *,
    known: Any = None,
    noise_cov: ArrayLike | None = None,
    discrepancy: Any = None,
    discrepancy_std: ArrayLike = 0,
) -> _Array:
    """The log density of a measurement, if each row of X were the true inputs.

    The noise and the discrepancy are normal. The emulator's errors at that row are added to them.
    Those have heavy tails, are large together, and are correlated between the outputs of a field,
    as :ref:`the manual <questions-honesty>` explains. The cost is linear in the number of outputs,
    unless ``noise_cov`` or ``discrepancy`` ties them together.

    Parameters
    ----------
    model : fitted DeepGPRegressor or FieldRegressor
        Or a pipeline or search that ends in one.
    X : array-like of shape (n_rows, n_features)
        Inputs to judge. Many at a time cost least. The columns in ``known`` may be left out, and
        are not used.
    observed : array-like of shape (*shape,) or (n_experiments, *shape)
        The measurement, where ``shape`` is that of one run's outputs. NaN was not measured. Named
        outputs can come as a dict, series or frame, which may leave some out.
    noise_std : float or array-like
        The std of each value's independent measurement error. It broadcasts to ``observed`` as that
        was given, or is matched by name.
    known : dict or frame, default=None
        From each input that the experimenter set to its value, or to one for each experiment.
    noise_cov : array-like of shape (n_values, n_values), default=None
        As in :func:`infer_inputs`.
    discrepancy : scikit-learn kernel, default=None
        As in :func:`infer_inputs`.
    discrepancy_std : float or array-like, default=0
        As in :func:`infer_inputs`.

    Returns
    -------
    log_likelihood : ndarray of shape (n_rows,)

    Examples
    --------
    >>> import numpy as np
    >>> from skdgp import DeepGPRegressor
    >>> from skdgp.inverse import log_likelihood
    >>> X = np.linspace(0, 2, 12)[:, None]
    >>> model = DeepGPRegressor(random_state=0).fit(X, X[:, 0] ** 2)
    >>> log_likelihood(model, [[0.9], [1.0], [1.1]], observed=1.0, noise_std=0.1).round(1)
    array([-0.4,  1.4, -0.8])
    """
    from skdgp._questions.likelihood import Likelihood

    with each_once(), safe_after_fork():
        data = observed, noise_std, discrepancy_std, noise_cov
        regressor, X, given, settings = _posed(model, X, data, known, discrepancy)
        return Likelihood(regressor, given, settings).log_density(X)


def implausibility(
    model: Any,
    X: ArrayLike,
    observed: ArrayLike,
    noise_std: ArrayLike,
    *,
    known: Any = None,
    noise_cov: ArrayLike | None = None,
    discrepancy: Any = None,
    discrepancy_std: ArrayLike = 0,
) -> _Array:
    """For history matching: by how many stds the worst measured value is off, at each row of X.

    A value's variance is the sum of the emulator's, the noise's and the discrepancy's. The
    emulator's part has heavy tails, so the result is the number of stds with the same tail
    probability under a normal distribution. By custom, a row above 3 is ruled out. With over thirty
    values use 4, as some exceed 3 by chance.

    Parameters
    ----------
    model : fitted DeepGPRegressor or FieldRegressor
        Or a pipeline or search that ends in one.
    X : array-like of shape (n_rows, n_features)
        Inputs to judge, as in :func:`log_likelihood`.
    observed : array-like of shape (*shape,) or (n_experiments, *shape)
        As in :func:`log_likelihood`.
    noise_std : float or array-like
        As in :func:`log_likelihood`.
    known : dict or frame, default=None
        As in :func:`log_likelihood`.
    noise_cov : array-like of shape (n_values, n_values), default=None
        As in :func:`infer_inputs`. Each value is judged alone, so only the diagonal counts.
    discrepancy : scikit-learn kernel, default=None
        Likewise.
    discrepancy_std : float or array-like, default=0
        As in :func:`infer_inputs`.

    Returns
    -------
    implausibility : ndarray of shape (n_rows,)

    Examples
    --------
    >>> import numpy as np
    >>> from skdgp import DeepGPRegressor
    >>> from skdgp.inverse import implausibility
    >>> X = np.linspace(0, 2, 12)[:, None]
    >>> model = DeepGPRegressor(random_state=0).fit(X, X[:, 0] ** 2)
    >>> implausibility(model, [[0.9], [1.5]], observed=1.0, noise_std=0.1).round(1)
    array([ 1.9, 12.5])
    """
    from skdgp._questions.likelihood import largest_z

    with each_once(), safe_after_fork():
        data = observed, noise_std, discrepancy_std, noise_cov
        return largest_z(*_posed(model, X, data, known, discrepancy))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class InputPosterior:
    """What :func:`infer_inputs` found. Print it for a table.

    Attributes
    ----------
    samples : ndarray of shape (n_samples, n_unknown_inputs)
        With equal weights, in random order. They are objects if a level is text. A date or a
        duration is a count of its column's unit, as NumPy keeps it. ``to_pandas`` gives times.
    names : list of str
        The unknown inputs, in the order of X. An array's are ``"x0"``, ``"x1"`` and so on.
    prior_samples : ndarray of shape (n_prior_samples, n_unknown_inputs)
        Draws from the prior, to compare with.
    levels : dict
        The levels of each categorical input, by its name.
    converged : bool
        Whether the sampler finished within its budget.
    effective_sample_size : float
        The independent samples that the sampler's weighted ones are worth.
    log_evidence : float
        The log of the likelihood's mean over the prior, by which simulators can be compared.
    n_evaluations : int
        Of the likelihood.
    misfit : float
        The least χ² among the samples, over the number of measured values. It is about 1 or less
        if they explain the data.
    discrepancy : ndarray of shape (n_samples, ...) or None
        If its kernel was given: reality less the simulator, drawn once for each sample. It is NaN
        at values that were not measured only if there are over 5,000 values in all.
    """

    samples: NDArray[Any]
    names: list[str]
    prior_samples: NDArray[Any]
    levels: dict[str, tuple[Any, ...]]
    converged: bool
    effective_sample_size: float
    log_evidence: float
    n_evaluations: int
    misfit: float
    discrepancy: _Array | None = None
    _layout: Any = None  # of the discrepancy
    _smoothed: bool = False  # whether a table of draws was
    _clocks: dict[int, Clock] = field(default_factory=dict)  # of the inputs that are times
    _periods: dict[int, float] = field(default_factory=dict)  # of those that have one
    _labels: list[Any] = field(default_factory=list)  # of the inputs, if X was a frame

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_clocks": {}, "_periods": {}, "_labels": []} | state)

    def _columns(self) -> dict[str, NDArray[Any]]:
        pairs = zip(self.names, self.samples.T, strict=True)
        return {name: own if name in self.levels else own.astype(float) for name, own in pairs}

    def _unwrapped(self) -> dict[str, NDArray[Any]]:
        """With the samples of an angle in one piece, if they lie across its wrap."""
        columns = self._columns()
        for i, period in self._periods.items():
            own = columns[self.names[i]]
            centre = np.angle(np.exp(2j * np.pi / period * own).mean()) / (2 * np.pi) * period
            centre += period * np.round((np.median(own) - centre) / period)
            joined = own - period * np.round((own - centre) / period)
            if np.ptp(own) <= period and joined.std() < own.std() / 2:
                columns[self.names[i]] = joined
        return columns

    def interval(self, coverage: float = 0.9) -> tuple[NDArray[Any], NDArray[Any]]:
        """Each input's central credible interval.

        Parameters
        ----------
        coverage : float, default=0.9
            The probability inside it.

        Returns
        -------
        lower, upper : ndarray of shape (n_unknown_inputs,)
            NaN for a categorical input, whose levels have no order. If an input is a date or a
            duration they are objects, and its ends are NumPy's times. A periodic input's interval
            may reach across its wrap.
        """
        check_level(coverage)
        tails = (1 - coverage) / 2, (1 + coverage) / 2
        ends: list[Any] = [
            (np.nan, np.nan) if name in self.levels else np.quantile(own, tails)
            for name, own in self._unwrapped().items()
        ]
        for i, clock in self._clocks.items():
            ends[i] = list(clock.times(ends[i]))
        lower, upper = np.array(ends, dtype=object if self._clocks else None).T
        return lower, upper

    def to_pandas(self) -> Any:
        """The samples as a frame.

        Returns
        -------
        pandas.DataFrame
            With a column for each input, and times as times.
        """
        import pandas as pd

        columns = self._columns()
        for i, clock in self._clocks.items():
            columns[self.names[i]] = clock.series(clock.times(columns[self.names[i]]), "pandas")
        return pd.DataFrame(columns)

    def to_arviz(self) -> Any:
        """The samples as one chain, with each level as its place in ``levels``.

        ArviZ computes on numbers, so a time is a count, with CF ``units`` that
        ``xarray.decode_cf`` reads. It keeps ``chain`` and ``draw`` for its axes, so inputs of those
        names gain a ``_``. From version 1 it allows no ``/``, which becomes ``∕``. Each variable's
        ``long_name`` is the input's own.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            As ``arviz.from_dict`` gives it.
        """
        import arviz

        before_1 = "posterior" in inspect.signature(arviz.from_dict).parameters
        chain: dict[str, Any] = {}
        attributes = {}
        for i, (name, own) in enumerate(self._columns().items()):
            key = name if before_1 else name.replace("/", "∕")
            while key in ("chain", "draw", *chain) or (key != name and key in self.names):
                key += "_"
            attributes[key] = {"long_name": name}
            if name in self.levels:
                own = np.array([self.levels[name].index(level) for level in own])
            elif clock := self._clocks.get(i):
                own, attributes[key]["units"] = clock.in_cf_units(own)
            chain[key] = own[None]
        data = (
            arviz.from_dict(posterior=chain) if before_1 else arviz.from_dict({"posterior": chain})
        )
        for key in chain:
            data["posterior"][key].attrs.update(attributes[key])
        return data

    def __repr__(self) -> str:
        headings = "mean", "std", "5%", "50%", "95%"
        rows: list[tuple[str, Any]] = [("", headings)]
        for i, (name, own) in enumerate(self._unwrapped().items()):
            cells: Any
            if name in self.levels:
                shares = {level: np.mean(own == level) for level in self.levels[name]}
                likeliest = sorted(shares, key=lambda level: -shares[level])[:4]
                cells = "  " + ", ".join(f"{level} {shares[level]:.0%}" for level in likeliest)
            else:
                mean, std = own.mean(), own.std()
                digits = int(np.clip(np.log10(abs(mean) / std + 1) + 3, 3, 9)) if std else 6
                figures = mean, float(f"{std:.2g}"), *np.quantile(own, [0.05, 0.5, 0.95])
                cells = [f"{figure:.{digits}g}" for figure in figures]
                if clock := self._clocks.get(i):
                    cells, (unit, counts) = [clock.text(f, std) for f in figures], clock.span(std)
                    cells[1] = f"{std / counts:.3g} {unit}"
            rows.append((name, cells))
        width = max(map(len, self.names))
        size = max(11, *(len(cell) for _, cells in rows for cell in cells))
        lines = [
            name.ljust(width) + (c if isinstance(c, str) else "".join(f" {w:>{size}}" for w in c))
            for name, c in rows
        ]
        lines.append(
            f"{len(self.samples):,} samples, {'' if self.converged else 'NOT '}converged. "
            f"Effective sample size {self.effective_sample_size:,.0f}, log evidence "
            f"{self.log_evidence:.1f}, misfit {self.misfit:.2f}."
        )
        if self.discrepancy is not None:
            mean = self.discrepancy.mean(0)
            lines.append(
                f"The discrepancy's mean runs from {np.nanmin(mean):.3g} to {np.nanmax(mean):.3g}, "
                f"with stds up to {np.nanmax(self.discrepancy.std(0)):.2g}."
            )
        if self._smoothed:
            lines.append("The prior is a smooth distribution that was fitted to its draws.")
        return "\n".join(lines)


def infer_inputs(
    model: Any,
    observed: ArrayLike,
    noise_std: ArrayLike,
    *,
    prior: Any = None,
    known: Any = None,
    noise_cov: ArrayLike | None = None,
    discrepancy: Any = None,
    discrepancy_std: ArrayLike = 0,
    n_samples: int = 2000,
    verbose: int = 0,
    random_state: Any = None,
) -> InputPosterior:
    """Calibrate a simulator: sample the posterior of its inputs, given measurements.

    The likelihood is that of :func:`log_likelihood`. It needs the extra ``inverse``, for the
    posteriors that :ref:`importance sampling <questions-sampler>` cannot follow.

    Parameters
    ----------
    model : fitted DeepGPRegressor or FieldRegressor
        Or a pipeline or search that ends in one.
    observed : array-like of shape (*shape,) or (n_experiments, *shape)
        The measurements, where ``shape`` is that of one run's outputs. NaN was not measured. Named
        outputs can come as a dict, series or frame, which may leave some out.
    noise_std : float or array-like
        The std of each value's independent measurement error. It broadcasts to ``observed`` as that
        was given, or is matched by name.
    prior : dict, table of draws or multivariate distribution, default=None
        A dict goes from an input's name or index to ``(low, high)`` or a frozen SciPy distribution.
        For a categorical input, to a list of levels or a dict of their weights. Any other input is
        uniform over the range of the runs, or over its levels. The :ref:`other forms
        <questions-priors>` tie inputs together.
    known : dict or frame, default=None
        From each input that the experimenter set to its value, or to one for each experiment.
    noise_cov : array-like of shape (n_values, n_values), default=None
        The covariance of a measurement error that values share, which adds to ``noise_std``'s. It
        is over all of ``observed`` in C order, with or without its NaN, or over the outputs of each
        one of independent experiments. A frame is matched by name.
    discrepancy : scikit-learn kernel, default=None
        The covariance, in y's units, of a smooth difference between reality and the simulator at
        its best inputs. It is a kernel of the ``known`` inputs, or of a curve's positions from 0 to
        1, as :ref:`the manual <questions-shared-errors>` explains. Its parameters are not fitted.
    discrepancy_std : float or array-like, default=0
        Such a difference that is independent between values. It broadcasts like ``noise_std``.
    n_samples : int, default=2000
        The samples to return.
    verbose : int, default=0
        1 shows the progress.
    random_state : int, RandomState or None, default=None
        The same number gives the same samples.

    Returns
    -------
    InputPosterior
        The ``samples``, their ``names`` and the sampler's diagnostics.

    Warns
    -----
    ConvergenceWarning
        If the sampler has not converged.
    UserWarning
        If no input can explain the data, if the prior or the answer lies beyond the runs, or if
        runs are likely to fail at the inputs that were inferred.

    Examples
    --------
    >>> import numpy as np
    >>> from skdgp import DeepGPRegressor
    >>> from skdgp.inverse import infer_inputs
    >>> X = np.linspace(0, 2, 12)[:, None]
    >>> model = DeepGPRegressor(random_state=0).fit(X, X[:, 0] ** 2)
    >>> posterior = infer_inputs(model, observed=1.0, noise_std=0.12, random_state=0)
    >>> np.round(posterior.interval(0.9), 1).ravel()
    array([0.9, 1.1])
    """
    from skdgp._questions import inference, nested, priors

    nested.sampler_class()
    check_scalar(n_samples, "n_samples", Integral, min_val=1)
    check_scalar(verbose, "verbose", Integral, min_val=0)
    beliefs, seed = priors.Prior.of(model, prior, known), seed_from(random_state)
    data = observed, noise_std, discrepancy_std, noise_cov
    with safe_after_fork():
        found = inference.inferred(model, data, discrepancy, beliefs, n_samples, verbose > 0, seed)
    return InputPosterior(**found)
