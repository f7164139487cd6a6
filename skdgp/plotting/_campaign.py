"""A campaign's progress towards its goal, and where its runs went."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from sklearn.utils import check_scalar

from skdgp._table import Table
from skdgp.plotting._axes import add_colorbar, get_axes, label_axis

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from skdgp.campaign import Campaign

_Array = NDArray[np.float64]

_WIDE = 30.0  # the ratio of positive values beyond which their axis is logarithmic
_STYLES: dict[str, dict[str, Any]] = {
    "Run": {"marker": "o", "s": 18, "color": "C0"},
    "Outside the limits": {"marker": "o", "s": 18, "facecolors": "none", "edgecolors": "0.45"},
    "Failed": {"marker": "x", "s": 24, "color": "C3", "linewidths": 1.2},
    "Best": {"marker": "*", "s": 170, "color": "C1", "edgecolors": "k", "linewidths": 0.6},
}


@dataclass(kw_only=True, eq=False, repr=False)
class CampaignDisplay:
    """A campaign's progress, and each input against the run's number, or two inputs as a map.

    The first panel depends on the goal.

    - An optimum: each run's output, and the best so far that meets the limits.
    - A threshold: each run's distance from it, which falls as the runs find the boundary.
    - A match: the most stds by which each run misses a measured value, which falls with each wave.
    - Accuracy: each run's error as predicted by an emulator of earlier runs alone, over the
      output's std. Runs go where the emulator is least sure, so its usual error is smaller.

    Parameters
    ----------
    inputs : ndarray of shape (n_runs, n_inputs)
        In the order of the runs' ending, with a level as its place in ``levels``.
    names : sequence of str
        The inputs.
    values, trend : ndarray of shape (n_runs,)
        Each run's figure in the first panel, with NaN for none, and the line through them.
    value_name, trend_name : str
        Their labels.
    failed, infeasible : ndarray of bool of shape (n_runs,)
        The runs that failed, and those that broke a limit.
    best : int, default=None
        The best run's place.
    levels : dict, default={}
        The levels of each categorical input, by its name.
    logarithmic : sequence of str, default=()
        The inputs that have log axes.

    Attributes
    ----------
    axes_ : list of matplotlib Axes
        The panels, with the progress first.
    figure_ : matplotlib Figure
        Their figure.

    Examples
    --------
    >>> from skdgp.campaign import Campaign, Minimize
    >>> from skdgp.plotting import CampaignDisplay
    >>> campaign = Campaign({"x": (-1, 2)}, Minimize())
    >>> campaign.tell([-1.0, 2.0, 0.5], [1.0, 4.0, 0.25])
    >>> CampaignDisplay.from_campaign(campaign).trend.tolist()
    [1.0, 1.0, 0.25]
    """

    inputs: _Array
    names: Sequence[str]
    values: _Array
    trend: _Array
    value_name: str
    trend_name: str
    failed: NDArray[np.bool_]
    infeasible: NDArray[np.bool_]
    best: int | None = None
    levels: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    logarithmic: Sequence[str] = ()

    @classmethod
    def from_campaign(
        cls,
        campaign: Campaign,
        *,
        features: Sequence[int | str] | None = None,
        n_fits: int = 8,
        ax: Any = None,
    ) -> CampaignDisplay:
        """Draw the runs that a campaign has recorded.

        Parameters
        ----------
        campaign : Campaign
            With at least one run.
        features : sequence of int or str, default=None
            The inputs to show, by name or place. By default all.
        n_fits : int, default=8
            For the goal of accuracy, the emulators that are fitted to ever more of the first runs.
        ax : sequence of matplotlib Axes, default=None
            One for the progress and one for each input, or one for the map of two inputs. By
            default, those of a new figure.

        Returns
        -------
        CampaignDisplay
            The display, drawn.
        """
        from skdgp.campaign import Campaign
        from skdgp.campaign._progress import progress

        if not isinstance(campaign, Campaign):
            raise TypeError(f"campaign must be a Campaign, got {campaign!r:.80}.")
        check_scalar(n_fits, "n_fits", Integral, min_val=1)
        if not len(runs := campaign._ledger.runs):
            raise ValueError("The campaign has no runs yet, so there is nothing to draw.")
        space, names = runs.space, runs.space.names
        features = [features] if isinstance(features, str) else features
        shown = Table(names, space.levels).indices(features)
        return cls(
            inputs=runs.rows[:, shown],
            names=[names[j] for j in shown],
            levels={names[j]: own for j, own in space.levels.items()},
            logarithmic=[names[j] for j in shown if space.inputs[j].is_logarithmic],
            **progress(campaign._chooser, runs, n_fits)._asdict(),
        ).plot(ax)

    def plot(self, ax: Any = None) -> CampaignDisplay:
        """Draw the panels.

        Parameters
        ----------
        ax : sequence of matplotlib Axes, default=None
            As in :meth:`from_campaign`.

        Returns
        -------
        CampaignDisplay
            The display, drawn.
        """
        count = 2 if len(self.names) == 2 else 1 + len(self.names)
        if ax is None:
            columns = math.ceil(math.sqrt(count))
            rows, width = math.ceil(count / columns), max(10.0, 3.4 * columns)
            size = width, 4.2 if rows == 1 else 2.9 * rows
            ax = get_axes(None, rows, columns, figsize=size)
            while len(ax) > count:
                ax.pop().remove()
        self.axes_ = first, *others = get_axes(ax, count)
        self.figure_, order = first.figure, np.arange(1, len(self.inputs) + 1)
        self._draw_progress(first, order)
        if len(self.names) == 2:
            self._draw_map(others[0], order)
        else:
            for j, panel in enumerate(others):
                self._scatter(panel, order, self.inputs[:, j])
                self._label(panel, "y", j)
                _label_runs(panel, len(order))
        return self

    def _scatter(self, ax: Axes, x: Any, y: Any, **run_style: Any) -> list[Any]:
        """The runs of each kind that there are, after any ordinary ones."""
        best = np.arange(len(x)) == self.best
        kinds = ~(self.failed | self.infeasible), self.infeasible, self.failed, best
        styles = _STYLES | ({"Run": run_style} if run_style else {})
        return [
            ax.scatter(x[own], y[own], label=label, zorder=3, **style)
            for (label, style), own in zip(styles.items(), kinds, strict=True)
            if own.any()
        ]

    def _draw_progress(self, ax: Axes, order: Any) -> None:
        for points in self._scatter(ax, order, self.values):
            if points.get_label() == "Failed":  # which have no values, so they go on the top edge
                points.set_offsets([(number, 1.0) for number in order[self.failed]])
                points.set(offset_transform=ax.get_xaxis_transform(), clip_on=False)
        ax.plot(order, self.trend, color="k", drawstyle="steps-post", label=self.trend_name)
        known = self.values[np.isfinite(self.values)]
        positive = known[known > 0]
        rises = self.best is not None and self.values[self.best] > np.median(known)
        if (
            len(positive)
            and not rises
            and known.min() >= 0
            and known.max() > _WIDE * positive.min()
        ):
            if known.min() > 0:
                ax.set_yscale("log")
            else:
                ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(positive.min())))
        ax.margins(y=0.1)
        _label_runs(ax, len(order))
        label_axis(ax.yaxis, self.value_name)
        above: Any = {"loc": "lower left", "bbox_to_anchor": (0, 1.02), "borderaxespad": 0}
        ax.legend(**above, ncols=3, fontsize="small", frameon=False, columnspacing=0.8)

    def _draw_map(self, ax: Axes, order: Any) -> None:
        points = self.inputs.copy()
        for own, name in zip(points.T, self.names, strict=True):
            if name in self.levels:  # in their order across the level's width
                own += np.linspace(-0.25, 0.25, len(own))
        colors = order[~(self.failed | self.infeasible)]
        drawn = self._scatter(ax, *points.T, c=colors, s=26, vmin=1, vmax=max(len(order), 2))
        if len(colors):
            add_colorbar(ax, drawn[0], "Run")
            drawn[0].colorbar.ax.locator_params("y", integer=True)
        self._label(ax, "x", 0)
        self._label(ax, "y", 1)

    def _label(self, ax: Axes, which: str, j: int) -> None:
        name, values, axis = self.names[j], self.inputs[:, j], getattr(ax, f"{which}axis")
        if name in self.levels:
            ax.set(**{f"{which}lim": (-0.5, len(self.levels[name]) - 0.5)})
        elif name in self.logarithmic and values.min() > 0:
            ax.set(**{f"{which}scale": "log"})
        elif np.all(values % 1 == 0):
            ax.locator_params(which, integer=True)  # type: ignore[arg-type]
        label_axis(axis, name, self.levels.get(name))


def _label_runs(ax: Axes, count: int) -> None:
    ax.set(xlabel="Run", xlim=(0.5 - 0.02 * count, 0.5 + 1.02 * count))
    ax.locator_params("x", integer=True, min_n_ticks=1)
