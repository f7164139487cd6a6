"""Observed against nominal coverage."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from skdgp._predictive import predict_interval
from skdgp.metrics import coverage
from skdgp.plotting._axes import add_legend, draw_diagonal, get_axes
from skdgp.plotting._targets import pick_target, usable_runs

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(kw_only=True, eq=False, repr=False)
class CalibrationDisplay:
    """The observed coverage of central predictive intervals against their nominal level.

    A curve below the diagonal is overconfident. One above it has needlessly wide intervals.

    Parameters
    ----------
    nominal : ndarray of shape (n_levels,)
        The intervals' nominal levels.
    observed : ndarray of shape (n_levels,)
        The fraction of the runs inside each.

    Attributes
    ----------
    ax_ : matplotlib Axes
        The axes drawn on.
    figure_ : matplotlib Figure
        Their figure.
    line_ : matplotlib Line2D
        The curve.

    Examples
    --------
    >>> from sklearn.gaussian_process import GaussianProcessRegressor
    >>> from skdgp.plotting import CalibrationDisplay
    >>> model = GaussianProcessRegressor(optimizer=None).fit([[0], [2]], [0.0, 0.9])
    >>> X_test, y_test = [[1], [3]], [0.8, -0.5]
    >>> CalibrationDisplay.from_estimator(model, X_test, y_test, levels=[0.5, 0.95]).observed
    array([0.5, 1. ])
    """

    nominal: NDArray[np.float64]
    observed: NDArray[np.float64]

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: ArrayLike,
        y: ArrayLike,
        *,
        levels: ArrayLike = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99),
        target: int = 0,
        ax: Axes | None = None,
        **line_kwargs: Any,
    ) -> CalibrationDisplay:
        """Measure the coverage of held-out runs at several levels and draw it.

        Parameters
        ----------
        estimator : fitted regressor, Pipeline, search or FrozenEstimator
            Its ``predict_interval`` is used if it has one, and Gaussian intervals otherwise.
        X : array-like of shape (n_rows, n_features)
            Inputs of held-out runs.
        y : array-like of shape (n_rows,) or (n_rows, n_targets)
            Their outputs.
        levels : array-like of shape (n_levels,), default=(0.1, 0.2, ..., 0.9, 0.95, 0.99)
            The nominal levels, strictly between 0 and 1. Each costs one prediction of X.
        target : int, default=0
            The output to show, if the model has several.
        ax : matplotlib Axes, default=None
            Where to draw. By default, in a new figure.
        **line_kwargs : dict
            Passed to :meth:`plot`.

        Returns
        -------
        CalibrationDisplay
            The display, drawn.
        """
        nominal = np.unique(np.asarray(levels, dtype=np.float64))
        if nominal.size == 0 or not ((nominal > 0) & (nominal < 1)).all():
            raise ValueError(f"levels must be numbers strictly between 0 and 1, got {levels!r}.")
        X, y_true = usable_runs(estimator, X, y, target)
        observed = []
        for level in nominal:
            lower, upper = predict_interval(estimator, X, float(level))
            observed.append(
                coverage(y_true, pick_target(lower, target), pick_target(upper, target))
            )
        return cls(nominal=nominal, observed=np.array(observed)).plot(ax, **line_kwargs)

    def plot(self, ax: Axes | None = None, **line_kwargs: Any) -> CalibrationDisplay:
        """Draw the curve.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw. By default, in a new figure.
        **line_kwargs : dict
            Passed to matplotlib's ``plot``. Give each model a ``label`` to compare several.

        Returns
        -------
        CalibrationDisplay
            The display, drawn.
        """
        (ax,) = get_axes(ax, figsize=(5, 5))
        self.ax_, self.figure_ = ax, ax.figure
        draw_diagonal(ax, through=0.5)
        (self.line_,) = ax.plot(self.nominal, self.observed, **{"marker": "o", **line_kwargs})
        limits = (-0.02, 1.02)
        ax.set(xlabel="Nominal coverage", ylabel="Observed coverage", xlim=limits, ylim=limits)
        add_legend(ax)
        return self
