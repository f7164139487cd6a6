"""The layers of a deep GP, and the length scale that they set."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from skdgp._estimator.times import Clock
from skdgp._predictive import unwrap
from skdgp.plotting._axes import draw_map, get_axes, label_axis, on_axis
from skdgp.plotting._inputs import Feature, Point, Section, as_features
from skdgp.plotting._targets import pick_target

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(kw_only=True, eq=False, repr=False)
class LayersDisplay:
    """The hidden layers, the output and its local length scale, over one or two inputs.

    There is a panel for each hidden function, one for the output and one for the length scale,
    which is short at a bump, and changes quickly across a cliff. Over one input the layers have
    bands of two standard deviations; over two, their means are mapped.

    Parameters
    ----------
    grid : sequence of one or two ndarray of shape (n_points,)
        The values of the inputs.
    mean, std : ndarray of shape (n_functions, n_points) or (n_functions, n_points, n_points)
        The hidden functions, then the output. ``mean[k, i, j]`` belongs to
        ``(grid[0][i], grid[1][j])``.
    length_scale : ndarray of shape (n_points,) or (n_points, n_points)
        The output layer's length scale along the first of the inputs, in that input's units.
    layer_names : sequence of str
        A label for each function.
    feature_names : sequence of str
        A label for each input.

    Attributes
    ----------
    axes_ : list of matplotlib Axes
        The panels.
    figure_ : matplotlib Figure
        Their figure.

    Examples
    --------
    >>> import numpy as np
    >>> from skdgp import DeepGPRegressor
    >>> from skdgp.datasets import step_function
    >>> from skdgp.plotting import LayersDisplay
    >>> X = np.linspace(0, 1, 30).reshape(-1, 1)
    >>> model = DeepGPRegressor(structure="plain", max_iter=30, tol=None, random_state=0)
    >>> model = model.fit(X, step_function(X))
    >>> LayersDisplay.from_estimator(model, X).length_scale.shape
    (200,)
    """

    grid: Sequence[NDArray[np.float64]]
    mean: NDArray[np.float64]
    std: NDArray[np.float64]
    length_scale: NDArray[np.float64]
    layer_names: Sequence[str]
    feature_names: Sequence[str]
    _clocks: Sequence[Clock | None] = (None, None)  # of inputs that are times

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: ArrayLike,
        *,
        features: Feature | Sequence[Feature] = 0,
        at: Point = None,
        n_points: int | None = None,
        feature_names: Sequence[str] | None = None,
        target: int = 0,
        ax: Sequence[Axes] | None = None,
    ) -> LayersDisplay:
        """Predict every layer over one or two inputs and draw them.

        Parameters
        ----------
        estimator : fitted DeepGPRegressor, Pipeline, search or FrozenEstimator
            The model, alone or wrapped.
        X : array-like of shape (n_rows, n_features)
            Inputs of the runs. The panels span their range.
        features : int, str or a pair of them, default=0
            One input for curves, or two for maps.
        at : array-like of shape (n_features,) or dict, default=None
            Where the other inputs are held: a whole row, or values by feature. Those not given
            are held at their medians in X, or their commonest levels.
        n_points : int, default=None
            The number of predictions along each input: by default 200 for curves, 70 for maps.
        feature_names : sequence of str, default=None
            By default a DataFrame's columns, or "x0", "x1" and so on.
        target : int, default=0
            The output to show, if the model has several.
        ax : sequence of matplotlib Axes, default=None
            One for each hidden function, and two more. By default, those of a new figure.

        Returns
        -------
        LayersDisplay
            The display, drawn.
        """
        listed = as_features(features, (1, 2))
        if n_points is None:
            n_points = 200 if len(listed) == 1 else 70
        section = Section(estimator, X, listed, at, n_points, feature_names)
        if any(section.levels):
            raise ValueError(
                f"A categorical input has no length scale. In place of {features!r}, choose "
                "numeric features, and hold a level with at."
            )
        model, points = unwrap(estimator, section.table.rows(section.points))
        if not hasattr(model, "predict_layers"):
            raise TypeError(f"LayersDisplay needs a DeepGPRegressor, got {type(model).__name__}.")
        mean, std = (
            pick_target(moment, target, ndim=2).reshape(-1, *section.shape)
            for moment in model.predict_layers(points)
        )

        # A pipeline may rescale or mix the inputs. Count the model's length scales in a small
        # step along the user's input: the step over that count is a length in the user's units.
        step = 1e-4 * np.ptp(section.grid[0])
        if section.clocks[0] and not section.table.takes_counts:
            step = np.ceil(step)  # a time is a whole count
        shifted = section.points.copy()
        shifted[:, section.indices[0]] += step
        moved = model._rows(unwrap(estimator, section.table.rows(shifted))[1]) - model._rows(points)
        scales = pick_target(model.predict_length_scale(points), target, ndim=2)
        with np.errstate(divide="ignore"):
            length_scale = step / np.linalg.norm(moved / scales, axis=1)

        return cls(
            grid=section.grid,
            mean=mean,
            std=std,
            length_scale=length_scale.reshape(section.shape),
            layer_names=_name_layers(model.n_layers - 1, len(mean) - 1),
            feature_names=section.names,
            _clocks=section.clocks,
        ).plot(ax)

    def plot(self, ax: Sequence[Axes] | None = None) -> LayersDisplay:
        """Draw the panels.

        Parameters
        ----------
        ax : sequence of matplotlib Axes, default=None
            One for each hidden function, and two more. By default, those of a new figure.

        Returns
        -------
        LayersDisplay
            The display, drawn.
        """
        n_panels = len(self.mean) + 1
        scale_label = f"Length scale of {self.feature_names[0]}"
        scale = self.length_scale
        if clock := self._clocks[0]:
            unit, size = clock.span(np.ptp(self.grid[0]))
            scale, scale_label = scale / size, f"{scale_label} ({unit})"
        if len(self.grid) == 1:
            self.axes_ = get_axes(ax, n_panels, 1, figsize=(6.4, 2 * n_panels), sharex=True)
            self._draw_curves(scale, scale_label)
        else:
            self.axes_ = get_axes(ax, 1, n_panels, figsize=(4 * n_panels, 3.3))
            self._draw_maps(scale, scale_label)
        self.figure_ = self.axes_[0].figure
        return self

    def _draw_curves(self, scale: NDArray[np.float64], scale_label: str) -> None:
        x = on_axis(self.grid[0], self._clocks[0])
        *panels, last = self.axes_
        for ax, mean, std, name in zip(panels, self.mean, self.std, self.layer_names, strict=True):
            ax.plot(x, mean)
            ax.fill_between(x, mean - 2 * std, mean + 2 * std, alpha=0.25, linewidth=0)
            label_axis(ax.yaxis, name)
        last.semilogy(x, scale)
        last.set_ylim(_scale_limits(scale))
        label_axis(last.yaxis, scale_label)
        for ax in self.axes_:
            label_axis(
                ax.xaxis, self.feature_names[0] if ax is last else None, None, self._clocks[0]
            )

    def _draw_maps(self, scale: NDArray[np.float64], scale_label: str) -> None:
        *panels, last = self.axes_
        for ax, mean, name in zip(panels, self.mean, self.layer_names, strict=True):
            draw_map(ax, self.grid, mean, self._clocks, name)
        low, high = _scale_limits(scale)
        colors = {"norm": "log", "vmin": low, "vmax": high}
        draw_map(last, self.grid, scale, self._clocks, scale_label, **colors)
        for ax in self.axes_:
            for j, axis in enumerate((ax.xaxis, ax.yaxis)):
                label_axis(axis, self.feature_names[j], None, self._clocks[j])


def _scale_limits(scale: NDArray[np.float64]) -> tuple[float, float]:
    """Leave a margin, so that rounding error in a constant length scale looks flat."""
    finite = scale[np.isfinite(scale)]
    return (finite.min() / 1.25, finite.max() * 1.25) if finite.size else (0.1, 10.0)


def _name_layers(n_hidden_layers: int, n_hidden_functions: int) -> list[str]:
    width = n_hidden_functions // max(n_hidden_layers, 1)
    hidden = [
        f"Hidden layer {layer + 1}" + (f", unit {unit + 1}" if width > 1 else "")
        for layer in range(n_hidden_layers)
        for unit in range(width)
    ]
    return [*hidden, "Output"]
