"""The prediction along one input."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.utils import check_scalar

from skdgp._estimator.times import Clock
from skdgp._predictive import predict_interval
from skdgp.plotting._axes import get_axes, label_axis, on_axis, percent
from skdgp.plotting._inputs import Feature, Point, Section
from skdgp.plotting._targets import check_outputs, discounted, name_target, pick_target

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(kw_only=True, eq=False, repr=False)
class SliceDisplay:
    """The predictive mean and its band along one input, with the runs.

    Parameters
    ----------
    x : ndarray of shape (n_points,)
        The values of the input.
    mean, lower, upper : ndarray of shape (n_points,)
        The predictive mean and the ends of the band.
    coverage : float, default=0.95
        The band's nominal level.
    runs : ndarray of shape (n_runs, 2), default=None
        The input and the output of each run to mark.
    run_distance : ndarray of shape (n_runs,), default=None
        How far each run lies from the slice. The farther ones are drawn fainter.
    failed, outliers : ndarray, default=None
        The input of each failed run and of each outlier, which are marked along the bottom edge.
    levels : sequence of str, default=None
        Those of a categorical input, whose codes are ``x``.
    feature_name, target_name : str, default="x" and "y"
        The labels of the axes.

    Attributes
    ----------
    ax_ : matplotlib Axes
        The axes drawn on.
    figure_ : matplotlib Figure
        Their figure.
    line_, band_, scatter_ : matplotlib Artist
        The mean, the band, and the runs (None without runs).

    Examples
    --------
    >>> from sklearn.gaussian_process import GaussianProcessRegressor
    >>> from skdgp.plotting import SliceDisplay
    >>> X, y = [[0], [1], [2], [3]], [0.0, 0.8, 0.9, 0.1]
    >>> model = GaussianProcessRegressor(optimizer=None).fit(X, y)
    >>> display = SliceDisplay.from_estimator(model, X, y, feature_names=["time"])
    >>> display.ax_.get_xlabel()
    'time'
    """

    x: NDArray[np.float64]
    mean: NDArray[np.float64]
    lower: NDArray[np.float64]
    upper: NDArray[np.float64]
    coverage: float = 0.95
    runs: NDArray[np.float64] | None = None
    run_distance: NDArray[np.float64] | None = None
    failed: NDArray[np.float64] | None = None
    outliers: NDArray[np.float64] | None = None
    levels: Sequence[str] | None = None
    feature_name: str = "x"
    target_name: str = "y"
    _clock: Clock | None = None  # if the input is a time

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: ArrayLike,
        y: ArrayLike | None = None,
        *,
        feature: Feature = 0,
        at: Point = None,
        coverage: float = 0.95,
        n_points: int = 200,
        n_runs: int = 100,
        feature_names: Sequence[str] | None = None,
        target: int = 0,
        ax: Axes | None = None,
        **line_kwargs: Any,
    ) -> SliceDisplay:
        """Predict along one input and draw the result.

        Parameters
        ----------
        estimator : fitted regressor, Pipeline, search or FrozenEstimator
            Its ``predict_interval`` is used if it has one, and Gaussian intervals otherwise.
        X : array-like of shape (n_rows, n_features)
            Inputs of the runs. The slice spans their range.
        y : array-like of shape (n_rows,) or (n_rows, n_targets), default=None
            Their outputs. If given, the runs are marked.
        feature : int or str, default=0
            The input that varies. A categorical one gets a bar for each level.
        at : array-like of shape (n_features,) or dict, default=None
            Where the other inputs are held: a whole row, or values by feature. Those not given
            are held at their medians in X, or their commonest levels.
        coverage : float, default=0.95
            The band's nominal level.
        n_points : int, default=200
            The number of predictions along the slice.
        n_runs : int, default=100
            Mark this many runs, and any that tie with them: the nearest to the slice, with each
            of the other inputs divided by its range. With one input, all runs are marked.
        feature_names : sequence of str, default=None
            By default a DataFrame's columns, or "x0", "x1" and so on.
        target : int, default=0
            The output to show, if the model has several.
        ax : matplotlib Axes, default=None
            Where to draw. By default, in a new figure.
        **line_kwargs : dict
            Passed to :meth:`plot`.

        Returns
        -------
        SliceDisplay
            The display, drawn.
        """
        check_scalar(n_runs, "n_runs", Integral, min_val=1)
        section = Section(estimator, X, [feature], at, n_points, feature_names)
        runs = run_distance = failed = outliers = None
        if y is not None:
            outputs = check_outputs(estimator, X, y, target)
            distance = _distance_to_slice(section)
            near = distance <= np.sort(distance)[:n_runs][-1]
            near &= ~section.unknown[:, section.indices[0]]
            x, wild = section.runs[:, section.indices[0]], discounted(estimator, outputs, target)
            failed, outliers = x[near & ~np.isfinite(outputs)], x[near & wild]
            near &= np.isfinite(outputs) & ~wild
            runs, run_distance = np.column_stack([x, outputs])[near], distance[near]

        points = section.table.rows(section.points)
        lower, upper = predict_interval(estimator, points, coverage)
        return cls(
            x=section.grid[0],
            mean=pick_target(estimator.predict(points), target),
            lower=pick_target(lower, target),
            upper=pick_target(upper, target),
            coverage=coverage,
            runs=runs,
            run_distance=run_distance,
            failed=failed,
            outliers=outliers,
            levels=section.levels[0],
            feature_name=section.names[0],
            target_name=name_target(estimator, y, target),
            _clock=section.clocks[0],
        ).plot(ax, **line_kwargs)

    def plot(self, ax: Axes | None = None, **line_kwargs: Any) -> SliceDisplay:
        """Draw the slice.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw. By default, in a new figure.
        **line_kwargs : dict
            Passed to matplotlib's ``plot`` for the mean, such as ``label`` or ``color``.

        Returns
        -------
        SliceDisplay
            The display, drawn.
        """
        (ax,) = get_axes(ax)
        self.ax_, self.figure_ = ax, ax.figure
        width = min(24, 0.6 * 72 * ax.bbox.width / ax.figure.dpi / len(self.x))  # of a level's mark
        style = {"marker": "_", "markersize": width, "linestyle": ""} if self.levels else {}
        x = on_axis(self.x, self._clock)
        (self.line_,) = ax.plot(x, self.mean, **{"label": "Mean", **style, **line_kwargs})
        self.band_ = (ax.vlines if self.levels else ax.fill_between)(
            x,
            self.lower,
            self.upper,
            color=self.line_.get_color(),
            alpha=0.25,
            linewidth=width * 2 / 3 if self.levels else 0,
            label=f"{percent(self.coverage)} interval",
        )
        self.scatter_ = None
        if self.runs is not None:
            label, colors = "Runs", np.tile([0.0, 0.0, 0.0, 1.0], (len(self.runs), 1))
            if self.run_distance is not None and self.run_distance.any():
                label = "Nearest runs"
                colors[:, 3] -= 0.85 * self.run_distance / self.run_distance.max()
            x, y = on_axis(self.runs[:, 0], self._clock), self.runs[:, 1]
            self.scatter_ = ax.scatter(x, y, s=16, c=colors, linewidths=0, zorder=3, label=label)
        edge: dict[str, Any] = {
            "transform": ax.get_xaxis_transform(),
            "color": "tab:red",
            "linestyle": "",
        }
        for label, places, marker in [
            ("Failed", self.failed, "|"),
            ("Outliers", self.outliers, "x"),
        ]:
            if places is not None and len(places):
                x = on_axis(places, self._clock)
                ax.plot(x, np.full(len(x), 0.02), marker=marker, label=label, **edge)
        if self.levels:
            ax.set_xlim(-0.5, len(self.levels) - 0.5)
        label_axis(ax.xaxis, self.feature_name, self.levels, self._clock)
        label_axis(ax.yaxis, self.target_name)
        ax.legend()
        return self


def _distance_to_slice(section: Section) -> NDArray[np.float64]:
    span = np.ptp(section.runs, axis=0)
    runs = section.table.knowledge.typical(
        section.runs, section.anchor[None]
    )  # the short way round
    offset = (runs - section.anchor) / np.where(span > 0, span, 1)
    offset[section.unknown] = 0.5  # as far as a run can be from the middle
    categorical = list(section.table.levels)
    offset[:, categorical] = offset[:, categorical] != 0
    return np.linalg.norm(np.delete(offset, section.indices, axis=1), axis=1)
