"""A corner plot of the inputs that explain a measurement."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter

from skdgp._estimator.labels import labelled
from skdgp._estimator.times import Clock
from skdgp._table import Table
from skdgp.plotting._axes import get_axes, label_axis
from skdgp.plotting._discrepancy import draw_discrepancy

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from skdgp.inverse import InputPosterior

_Array = NDArray[np.float64]

_BINS, _CELLS = 30, 60  # across a panel of one input, and of two
_SHARES = (0.9, 0.5)  # of the posterior, inside the contours
_ZOOM = 0.3  # of the prior's range, below which the posterior's own is shown


@dataclass(kw_only=True, eq=False, repr=False)
class PosteriorDisplay:
    """A corner plot: each input's posterior over its prior, and each pair's 50% and 90% regions.

    An axis spans the prior, unless the posterior would be too narrow to see there.

    Parameters
    ----------
    samples : ndarray of shape (n_samples, n_inputs)
        Of the posterior, with a level as its place in ``levels``.
    names : sequence of str
        The inputs.
    prior_samples : ndarray of shape (n_prior_samples, n_inputs), default=None
        Of the prior.
    truth : ndarray of shape (n_inputs,), default=None
        Values to mark, with NaN for none.
    levels : dict, default={}
        The levels of each categorical input, by its name.
    discrepancy : ndarray of shape (n_samples, ...), default=None
        Draws of it, for :meth:`plot_discrepancy`.

    Attributes
    ----------
    axes_ : ndarray of matplotlib Axes, of shape (n_inputs, n_inputs)
        The panels. Those above the diagonal are blank.
    figure_ : matplotlib Figure
        Their figure.

    Examples
    --------
    >>> import numpy as np
    >>> from skdgp import DeepGPRegressor
    >>> from skdgp.inverse import infer_inputs
    >>> from skdgp.plotting import PosteriorDisplay
    >>> X = np.random.default_rng(0).random((20, 2))
    >>> model = DeepGPRegressor(random_state=0).fit(X, X.sum(axis=1))
    >>> posterior = infer_inputs(model, 0.8, 0.1, random_state=0)
    >>> PosteriorDisplay.from_result(posterior, truth=[0.3, 0.5]).axes_.shape
    (2, 2)
    """

    samples: _Array
    names: Sequence[str]
    prior_samples: _Array | None = None
    truth: _Array | None = None
    levels: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    discrepancy: _Array | None = None
    _layout: Any = None  # of the discrepancy
    _clocks: Mapping[str, Clock] = field(default_factory=dict)  # of inputs that are times

    @classmethod
    def from_result(
        cls,
        result: InputPosterior,
        *,
        truth: Any = None,
        features: Sequence[int | str] | None = None,
        ax: Any = None,
    ) -> PosteriorDisplay:
        """Draw what :func:`~skdgp.inverse.infer_inputs` found.

        Parameters
        ----------
        result : InputPosterior
            The posterior.
        truth : sequence, dict, series or frame of one row, default=None
            A value to mark for each unknown input, or for some of them by name. A run's whole row
            will do.
        features : sequence of int or str, default=None
            The inputs to show, by name or by place in ``result.names``. By default all.
        ax : array-like of matplotlib Axes, default=None
            A square of them. By default, those of a new figure.

        Returns
        -------
        PosteriorDisplay
            The display, drawn.
        """
        names = result.names
        levels = {names.index(name): own for name, own in result.levels.items()}
        table = Table(names, levels, None, result._labels, result._clocks)
        shown = table.indices(features)
        return cls(
            samples=table.numbers(result.samples)[:, shown],
            names=[names[j] for j in shown],
            prior_samples=table.numbers(result.prior_samples)[:, shown],
            truth=None if truth is None else _marks(table, truth)[shown],
            levels=result.levels,
            discrepancy=result.discrepancy,
            _layout=result._layout,
            _clocks={names[j]: clock for j, clock in result._clocks.items()},
        ).plot(ax)

    def plot(self, ax: Any = None) -> PosteriorDisplay:
        """Draw the panels.

        Parameters
        ----------
        ax : array-like of matplotlib Axes, default=None
            A square of them. By default, those of a new figure.

        Returns
        -------
        PosteriorDisplay
            The display, drawn.
        """
        d = len(self.names)
        side = max(4.0, min(1.5 + 1.6 * d, 18.0))
        self.axes_ = np.reshape(np.array(get_axes(ax, d, d, figsize=(side, side))), (d, d))
        drawn = replace(
            self,
            samples=self._on_axes(self.samples),
            prior_samples=self._on_axes(self.prior_samples),
            truth=self._on_axes(self.truth),
        )
        self.figure_, views = self.axes_[0, 0].figure, [drawn._view(j) for j in range(d)]
        for (i, j), panel in np.ndenumerate(self.axes_):
            if j > i:
                panel.set_axis_off()
                continue
            if i == j:
                drawn._draw_one(panel, j, views[j])
            else:
                drawn._draw_pair(panel, [j, i], [views[j], views[i]])
                panel.set_ylim(views[i])
                self._label(panel.yaxis, i, j == 0)
            panel.set_xlim(views[j])
            self._label(panel.xaxis, j, i == d - 1)
        handles = self.axes_[0, 0].get_legend_handles_labels()
        self.axes_[0, -1].legend(*handles, loc="best" if d == 1 else "upper right", frameon=False)
        return self

    def plot_discrepancy(self, ax: Any = None, *, x: Any = None) -> list[Axes]:
        """Draw the discrepancy's mean and 90% interval, along a curve or a known input.

        Each target has a panel, and each image has a map of the mean.

        Parameters
        ----------
        ax : matplotlib Axes or a sequence of them, default=None
            One for each panel. By default, those of a new figure.
        x : sequence, default=None
            Where a curve's outputs lie. By default their names.

        Returns
        -------
        list of matplotlib Axes
            The panels.
        """
        if self.discrepancy is None or self._layout is None:
            raise ValueError("There is no discrepancy to draw. Give infer_inputs a kernel for it.")
        return draw_discrepancy(self.discrepancy, self._layout, ax, x)

    def _on_axes(self, values: Any) -> Any:
        """With dates as matplotlib's own numbers."""
        from matplotlib.dates import date2num

        values = None if values is None else np.array(values, dtype=np.float64)
        for j, name in enumerate(self.names):
            if values is not None and (clock := self._clocks.get(name)) and clock.is_date:
                values[..., j] = date2num(clock.times(values[..., j]))
        return values

    def _view(self, j: int) -> tuple[float, float]:
        if self.names[j] in self.levels:
            return -0.5, len(self.levels[self.names[j]]) - 0.5
        own = np.quantile(self.samples[:, j], [0.001, 0.999])
        own = own if self.truth is None else np.append(own, self.truth[j])
        low, high = np.nanmin(own), np.nanmax(own)
        if self.prior_samples is not None:
            first, last = np.quantile(self.prior_samples[:, j], [0.002, 0.998])
            reach = np.inf if high - low > _ZOOM * (last - first) else (high - low) / 2
            low, high = min(low, max(first, low - reach)), max(high, min(last, high + reach))
        return (low, high) if low < high else (low - (abs(low) or 1), high + (abs(high) or 1))

    def _label(self, axis: Any, j: int, outer: bool) -> None:
        name = self.names[j]
        if name not in self.levels and name not in self._clocks:
            axis.get_major_locator().set_params(nbins=3)
        label_axis(axis, name if outer else None, self.levels.get(name), self._clocks.get(name))
        if not outer:
            axis.set_major_formatter("")

    def _draw_one(self, ax: Axes, j: int, view: tuple[float, float]) -> None:
        edges = np.linspace(*view, 1 + len(self.levels.get(self.names[j], range(_BINS))))
        style: Any
        for samples, style in (
            (self.prior_samples, {"label": "Prior", "color": "0.85", "fill": True}),
            (self.samples, {"label": "Posterior", "color": "C0", "linewidth": 1.5}),
        ):
            if samples is not None:
                counts = np.histogram(samples[:, j], edges)[0]
                ax.stairs(counts / len(samples) / np.diff(edges), edges, **style)
        if self.truth is not None:
            ax.plot(
                [self.truth[j]] * 2, [0, 1], "C3", transform=ax.get_xaxis_transform(), label="Truth"
            )
        ax.set_yticks([])

    def _draw_pair(self, ax: Axes, pair: list[int], views: list[tuple[float, float]]) -> None:
        points, rng = self.samples[:, pair].copy(), np.random.default_rng(0)
        for own, j in zip(points.T, pair, strict=True):
            if self.names[j] in self.levels:  # spread across the level's width
                own += rng.uniform(-0.3, 0.3, len(own))
        counts, x, y = np.histogram2d(points[:, 0], points[:, 1], bins=_CELLS, range=views)
        density = gaussian_filter(counts, _smoothing(counts))
        ranked = np.sort(density, axis=None)[::-1]
        heights = ranked[np.searchsorted(np.cumsum(ranked), np.multiply(_SHARES, ranked.sum()))]
        for height, alpha in zip(heights, (0.3, 0.6), strict=True):
            centres = np.linspace(x[0], x[-1], _CELLS), np.linspace(y[0], y[-1], _CELLS)
            ax.contourf(*centres, density.T, [height, 2 * ranked[0] + 1], colors="C0", alpha=alpha)
        if self.truth is not None:
            ax.plot(*self.truth[pair], "+", color="C3", markersize=10, markeredgewidth=2)


def _smoothing(counts: _Array) -> float:
    """In cells: enough to take in about a hundred samples, so that a thin ridge stays thin."""
    company = np.sum(counts * (counts - 1)) / max(counts.sum(), 1)
    return float(np.clip(np.sqrt(100 / (4 * np.pi * max(company, 0.1))), 0.5, 4.0))


def _marks(table: Table, truth: Any) -> _Array:
    labels = labelled(truth)[0]
    for own in (table.names, table.columns):
        if own and set(labels) > set(own):  # a run's row, with its known inputs
            truth = (
                {name: truth[name] for name in own} if isinstance(truth, Mapping) else truth[own]
            )
            break
    found = table.row(truth, "truth")
    return np.array([found.get(j, np.nan) for j in range(len(table.names))], dtype=np.float64)
