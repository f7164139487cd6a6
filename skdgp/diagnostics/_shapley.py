"""Which inputs matter, also when they are tied together."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skdgp._engine.backend.notices import each_once
from skdgp._engine.backend.threads import safe_after_fork
from skdgp._estimator.seeds import seed_from
from skdgp._predictive import output_names
from skdgp.diagnostics._sobol import table_of_shares

_Array = NDArray[np.float64]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ShapleyResult:
    """What :func:`shapley_effects` found. Print it for a table.

    Attributes
    ----------
    effects : ndarray of shape (n_inputs,) or (*shape, n_inputs)
        Each input's share of an output's variance. They add up to 1.
    interval : tuple of two ndarrays of the same shape
        The lower and upper ends of 95% intervals.
    names : list of str
        The inputs.
    output_names : ndarray of shape (n_outputs,) or None
        The outputs, if they have names.
    """

    effects: _Array
    interval: tuple[_Array, _Array]
    names: list[str]
    output_names: NDArray[Any] | None = None

    def __repr__(self) -> str:
        return table_of_shares({"Shapley effect": (self.effects, *self.interval)}, self.names)


def shapley_effects(model: Any, prior: Any = None, *, random_state: Any = None) -> ShapleyResult:
    """Share each output's variance fairly among inputs that may depend on each other.

    An input's effect is the variance that knowing it explains beyond the inputs known before, on
    average over all their orders (Owen 2014). So an input shares in the effect of those to which
    it is tied. For independent inputs, the effect lies between the two Sobol indices.

    Parameters
    ----------
    model : fitted DeepGPRegressor or FieldRegressor
        Or a pipeline or search that ends in one.
    prior : dict, table of draws or multivariate distribution, default=None
        How the inputs vary, in any of :ref:`these forms <questions-priors>`. By default they are
        independent, and uniform over the range of the runs or over their levels.
    random_state : int, RandomState or None, default=None
        The same number gives the same result.

    Returns
    -------
    ShapleyResult
        The effects and their intervals.

    Notes
    -----
    The effects are those of the predictive mean, so noise is no part of the variance, and a
    constant output has effects of 0. The intervals hold the Monte Carlo error, the emulator's, and
    that of a short table of draws. The cost is that of predicting up to 16,384 (n_inputs + 1) rows.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.stats import multivariate_normal
    >>> from skdgp import DeepGPRegressor
    >>> from skdgp.diagnostics import shapley_effects
    >>> X = np.random.default_rng(0).uniform(-4, 4, (30, 2))
    >>> model = DeepGPRegressor(random_state=0).fit(X, X[:, 0])
    >>> prior = multivariate_normal([0, 0], [[1, 0.9], [0.9, 1]])
    >>> shapley_effects(model, prior, random_state=0).effects.round(1)
    array([0.6, 0.4])
    """
    from skdgp._questions import priors, sensitivity

    beliefs, rng = priors.Prior.of(model, prior), np.random.default_rng(seed_from(random_state))
    with each_once(), safe_after_fork():
        design = sensitivity.Shapley.of(beliefs, rng)
        estimate, lower, upper = sensitivity.shares(model, beliefs, design, rng)
    # Monte Carlo error may have taken a small effect below 0, from where it was put back.
    total = estimate.sum(-1, keepdims=True)
    effects = (estimate / np.where(total > 0, total, 1.0)).clip(lower, upper)
    return ShapleyResult(
        effects=effects,
        interval=(lower, upper),
        names=beliefs.names,
        output_names=output_names(model),
    )
