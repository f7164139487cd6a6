"""The distribution of the outputs under a prior, with its tails."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from skdgp.plotting._axes import add_colorbar, add_legend, get_axes, label_axis
from skdgp.plotting._outputs import chosen_outputs, name_outputs, places_of

if TYPE_CHECKING:
    from skdgp.diagnostics import PropagationResult

_Array = NDArray[np.float64]

_RAREST = 1e-6
_BINS = 40


@dataclass(kw_only=True, eq=False, repr=False)
class PropagationDisplay:
    """The outputs' distribution.

    One output gets a histogram, and the chances in its two tails with their 95% intervals. A curve
    gets bands of quantiles, and an image maps of its 5%, 50% and 95% quantiles.

    Parameters
    ----------
    levels : ndarray of shape (n_levels,)
        Rising probabilities.
    quantiles, lower, upper : ndarray of shape (n_levels, *shape)
        The outputs at those, and the ends of their intervals. ``shape`` has at most two axes.
    x : sequence of length n_outputs, default=None
        Where a curve's outputs lie, or their names.
    name : str, default="Output"
        The label of the output's axis.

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
    >>> from skdgp.diagnostics import propagate
    >>> from skdgp.plotting import PropagationDisplay
    >>> X = np.random.default_rng(0).random((20, 2))
    >>> model = DeepGPRegressor(random_state=0).fit(X, X @ [1, 2])
    >>> len(PropagationDisplay.from_result(propagate(model, random_state=0)).axes_)
    2
    """

    levels: _Array
    quantiles: _Array
    lower: _Array
    upper: _Array
    x: Any = None
    name: str = "Output"

    @classmethod
    def from_result(
        cls, result: PropagationResult, *, outputs: Any = None, x: Any = None, ax: Any = None
    ) -> PropagationDisplay:
        """Draw what :func:`~skdgp.diagnostics.propagate` found.

        Parameters
        ----------
        result : PropagationResult
            The distribution.
        outputs : index, default=None
            The part of a field to show, such as ``5`` or ``numpy.s_[0, :]``, or the name of an
            output, or a list of names.
        x : sequence, default=None
            Where a curve's outputs lie. By default their names.
        ax : matplotlib Axes or a sequence of them, default=None
            Two for one output, one for a curve, or three for an image. By default, those of a new
            figure.

        Returns
        -------
        PropagationDisplay
            The display, drawn.
        """
        shown = np.abs(result._scores) <= -ndtri(max(_RAREST, 0.5 / (result._n_draws or np.inf)))
        curves, shape, names = (
            result._curves[:, shown],
            result._curves.shape[2:],
            result.output_names,
        )
        if outputs is not None or shape == (1,):
            places, names = chosen_outputs(0 if outputs is None else outputs, shape, names)
            curves = curves.reshape(*curves.shape[:2], -1)[:, :, places]
        alone = curves.ndim == 2 and names is not None
        return cls(
            levels=ndtr(result._scores[shown]),
            quantiles=curves[0],
            lower=curves[1],
            upper=curves[2],
            x=names if x is None else x,
            name=str(np.ravel(names)[0]) if alone else "Output",  # type: ignore[arg-type]
        ).plot(ax)

    def plot(self, ax: Any = None) -> PropagationDisplay:
        """Draw the panels.

        Parameters
        ----------
        ax : matplotlib Axes or a sequence of them, default=None
            As in :meth:`from_result`.

        Returns
        -------
        PropagationDisplay
            The display, drawn.
        """
        shape = self.quantiles.shape[1:]
        if np.isnan(self.quantiles).all():
            raise ValueError("No run has a value for this output, so there is nothing to draw.")
        if not shape:
            self.axes_ = get_axes(ax, 2, 1, figsize=(7, 6), sharex=True)
            self._draw_one()
        elif len(shape) == 1:
            self.axes_ = get_axes(ax, figsize=(7, 4))
            self._draw_curve()
        elif len(shape) == 2:
            self.axes_ = get_axes(ax, 1, 3, figsize=(11, 3.5), sharex=True, sharey=True)
            self._draw_maps()
        else:
            raise ValueError(
                f"A field of shape {shape} is neither a curve nor an image. Choose a part by "
                "outputs, such as outputs=numpy.s_[0]."
            )
        self.figure_ = self.axes_[0].figure
        return self

    def _at(self, level: float, curve: _Array | None = None) -> _Array:
        place = np.abs(self.levels - level).argmin()
        return np.asarray((self.quantiles if curve is None else curve)[place])

    def _draw_one(self) -> None:
        (top, tails), y, levels = self.axes_, self.quantiles, self.levels
        margin = 0.1 * (y[-1] - y[0]) or abs(y[0]) or 1.0
        view = y[0] - margin, y[-1] + margin
        first, last = self._at(0.001), self._at(0.999)
        first, last = (first, last) if first < last else view
        edges = np.linspace(first, last, _BINS + 1)
        edges += np.linspace(-1e-3, 1e-3, _BINS + 1) * np.ptp(edges)  # to take in a plateau
        shares = np.diff(np.interp(edges, y, levels, 0, 1))
        top.stairs(shares / np.diff(edges), edges, fill=True, color="C0", alpha=0.6)
        top.set(ylabel="Density")
        for chances, half, color, label in (
            (levels, levels <= 0.5, "C2", "Below"),
            (1 - levels, levels >= 0.5, "C3", "Above"),
        ):
            tails.plot(y[half], chances[half], color=color, label=label)
            low, high = (own[half].clip(*view) for own in (self.lower, self.upper))
            tails.fill_betweenx(chances[half], low, high, color=color, alpha=0.25, linewidth=0)
        tails.set(yscale="log", ylabel="Chance, with 95% interval", xlim=view, ylim=(levels[0], 1))
        tails.grid(alpha=0.3)
        label_axis(tails.xaxis, self.name)
        add_legend(tails)

    def _draw_curve(self) -> None:
        (ax,), (x, named) = self.axes_, places_of(self.x, self.quantiles.shape[1])
        for level, alpha, label in ((0.05, 0.25, "5% to 95%"), (0.25, 0.45, "25% to 75%")):
            band: Any = ax.vlines if named else ax.fill_between
            ends = self._at(level), self._at(1 - level)
            band(x, *ends, color="C0", alpha=alpha, lw=12 * named, label=label)
        ax.plot(x, self._at(0.5), "o" if named else "-", color="C0", label="Median")
        ends = self._at(0.05, self.lower), self._at(0.95, self.upper)
        for end, label in zip(ends, ("5% to 95%, at its widest", ""), strict=True):
            ax.plot(x, end, "_" if named else ":", color="0.3", markersize=12, label=label)
        if named:
            name_outputs(ax, self.x)
            ax.set_xlim(-0.5, len(x) - 0.5)
        label_axis(ax.yaxis, self.name)
        add_legend(ax)

    def _draw_maps(self) -> None:
        maps = {f"{level:.0%} quantile": self._at(level) for level in (0.05, 0.5, 0.95)}
        low, high = (extreme(list(maps.values())) for extreme in (np.nanmin, np.nanmax))
        for ax, (title, values) in zip(self.axes_, maps.items(), strict=True):
            image = ax.imshow(values, aspect="auto", vmin=low, vmax=high)
            ax.set(title=title)
        add_colorbar(ax, image, self.name)
