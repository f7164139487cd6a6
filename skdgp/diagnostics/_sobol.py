"""Which inputs matter."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skdgp._engine.backend.notices import each_once
from skdgp._engine.backend.threads import safe_after_fork
from skdgp._estimator.seeds import seed_from
from skdgp._predictive import output_names

_Array = NDArray[np.float64]


def table_of_shares(kinds: Mapping[str, tuple[_Array, ...]], names: list[str]) -> str:
    """From each kind's estimates and the ends of their intervals."""
    table = np.reshape(list(kinds.values()), (len(kinds), 3, -1, len(names)))
    varying, width = table[:, :, table[-1, 0].sum(1) > 0], max(map(len, names))
    lines = [f"{'':{width}}  {''.join(f'{kind:22}' for kind in kinds)}".rstrip()]
    for j, name in enumerate(names):
        means = varying[..., j].sum(2) / max(varying.shape[2], 1)
        cells = ("{:.3f} [{:.3f}, {:.3f}]".format(*own) for own in means)
        lines.append("  ".join([f"{name:{width}}", *cells]))
    if table.shape[2] > 1:
        lines.append(f"These are means over the {varying.shape[2]:,} outputs that vary.")
    return "\n".join(lines)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SobolResult:
    """What :func:`sobol_indices` found. Print it for a table.

    Attributes
    ----------
    first_order : ndarray of shape (n_inputs,) or (*shape, n_inputs)
        The share of an output's variance that each input explains alone.
    total_order : ndarray of the same shape
        The share in which it has any part, with its interactions.
    first_order_interval, total_order_interval : tuple of two ndarrays of the same shape
        The lower and upper ends of 95% intervals.
    names : list of str
        The inputs.
    output_names : ndarray of shape (n_outputs,) or None
        The outputs, if they have names.
    """

    first_order: _Array
    total_order: _Array
    first_order_interval: tuple[_Array, _Array]
    total_order_interval: tuple[_Array, _Array]
    names: list[str]
    output_names: NDArray[Any] | None = None

    def __repr__(self) -> str:
        orders = {
            "first order": (self.first_order, *self.first_order_interval),
            "total order": (self.total_order, *self.total_order_interval),
        }
        return table_of_shares(orders, self.names)


def sobol_indices(model: Any, prior: Any = None, *, random_state: Any = None) -> SobolResult:
    """Split each output's variance among the inputs.

    The indices are those of the predictive mean, by the estimators of Saltelli and Jansen. Their
    intervals hold the Monte Carlo error, and how far the indices of noise-free functions from
    ``sample_y`` stray from the mean's. Only more runs reduce the second.

    Parameters
    ----------
    model : fitted DeepGPRegressor or FieldRegressor
        Or a pipeline or search that ends in one.
    prior : dict, default=None
        How the inputs vary, independently of each other. From an input's name or index to
        ``(low, high)`` or a frozen SciPy distribution. For a categorical input, to a list of
        levels or a dict of their weights. Any other input is uniform over the range of the runs,
        or over its levels. For inputs that are tied together, use :func:`shapley_effects`.
    random_state : int, RandomState or None, default=None
        The same number gives the same result.

    Returns
    -------
    SobolResult
        The indices and their intervals.

    Notes
    -----
    Noise is no part of the variance. An estimate that Monte Carlo error takes beyond 0 or 1 is
    put back there, and a constant output has indices of 0. The cost is that of predicting
    1,024 to 8,192 times n_inputs + 2 rows, and of joint draws at about 500 rows.

    Examples
    --------
    >>> import numpy as np
    >>> from skdgp import DeepGPRegressor
    >>> from skdgp.diagnostics import sobol_indices
    >>> X = np.random.default_rng(0).random((20, 3))
    >>> model = DeepGPRegressor(random_state=0).fit(X, X @ [1, 2, 0])
    >>> sobol_indices(model, {0: (0, 1), 1: (0, 1)}, random_state=0).first_order.round(2)
    array([0.2, 0.8, 0. ])
    """
    from skdgp._questions import priors, sensitivity

    beliefs, rng = priors.Prior.of(model, prior), np.random.default_rng(seed_from(random_state))
    if beliefs.tied:
        raise ValueError(
            "Sobol indices need independent inputs, and a table of draws or a multivariate "
            "distribution ties them together. Use skdgp.diagnostics.shapley_effects, or give a "
            "dict with a prior for each input."
        )
    with each_once(), safe_after_fork():
        found = sensitivity.shares(model, beliefs, sensitivity.Sobol(beliefs), rng)
    estimate, lower, upper = np.stack(np.split(found, 2, -1), 1)
    return SobolResult(
        first_order=estimate[0],
        total_order=estimate[1],
        first_order_interval=(lower[0], upper[0]),
        total_order_interval=(lower[1], upper[1]),
        names=beliefs.names,
        output_names=output_names(model),
    )
