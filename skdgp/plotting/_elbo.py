"""The progress of training."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from skdgp._predictive import require_fitted, unwrap
from skdgp.plotting._axes import add_legend, get_axes
from skdgp.plotting._targets import check_target

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(kw_only=True, eq=False, repr=False)
class ElboDisplay:
    """The evidence lower bound (ELBO) at each step of training.

    A curve that is still climbing at its end calls for a larger ``max_iter``.

    Parameters
    ----------
    elbo : ndarray of shape (n_steps,)
        The ELBO's history.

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
    >>> import numpy as np
    >>> from skdgp import DeepGPRegressor
    >>> from skdgp.datasets import step_function
    >>> from skdgp.plotting import ElboDisplay
    >>> X = np.linspace(0, 1, 30).reshape(-1, 1)
    >>> model = DeepGPRegressor(structure="plain", max_iter=30, tol=None, random_state=0)
    >>> model = model.fit(X, step_function(X))
    >>> ElboDisplay.from_estimator(model).ax_.get_ylabel()
    'ELBO'
    """

    elbo: NDArray[np.float64]

    @classmethod
    def from_estimator(
        cls, estimator: Any, *, target: int = 0, ax: Axes | None = None, **line_kwargs: Any
    ) -> ElboDisplay:
        """Draw a fitted model's ``elbo_history_``.

        Parameters
        ----------
        estimator : fitted DeepGPRegressor, Pipeline, search or FrozenEstimator
            The model, alone or wrapped.
        target : int, default=0
            The output to show, if the model has several.
        ax : matplotlib Axes, default=None
            Where to draw. By default, in a new figure.
        **line_kwargs : dict
            Passed to :meth:`plot`.

        Returns
        -------
        ElboDisplay
            The display, drawn.
        """
        model, _ = unwrap(estimator)
        require_fitted(model)
        if not hasattr(model, "elbo_history_"):
            raise TypeError(
                f"ElboDisplay needs a fitted DeepGPRegressor; this {type(model).__name__} has no "
                "elbo_history_."
            )
        history = model.elbo_history_
        histories = history if isinstance(history, list) else [history]
        check_target(target, len(histories))
        return cls(elbo=np.asarray(histories[target])).plot(ax, **line_kwargs)

    def plot(self, ax: Axes | None = None, **line_kwargs: Any) -> ElboDisplay:
        """Draw the curve.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw. By default, in a new figure.
        **line_kwargs : dict
            Passed to matplotlib's ``plot``. Give each model a ``label`` to compare several.

        Returns
        -------
        ElboDisplay
            The display, drawn.
        """
        (ax,) = get_axes(ax)
        self.ax_, self.figure_ = ax, ax.figure
        steps = np.arange(1, len(self.elbo) + 1)
        marker = "o" if len(steps) == 1 else ""  # a line through one point is invisible
        (self.line_,) = ax.plot(steps, self.elbo, **{"marker": marker, **line_kwargs})
        ax.locator_params(axis="x", integer=True, min_n_ticks=1)
        ax.set(xlabel="Step", ylabel="ELBO")
        add_legend(ax)
        return self
