"""Shares of the variance, as bars for one output, lines along a curve, or maps of an image."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from skdgp._table import Table
from skdgp.plotting._axes import add_legend, as_text, get_axes, label_axis
from skdgp.plotting._outputs import chosen_outputs, name_outputs, places_of

if TYPE_CHECKING:
    from skdgp.diagnostics import ShapleyResult, SobolResult

_Array = NDArray[np.float64]

_KINDS = {1: ("Shapley effect",), 2: ("First order", "Total order")}
_SHARE = "Share of the variance"


@dataclass(kw_only=True, eq=False, repr=False)
class SobolDisplay:
    """First- and total-order indices, or Shapley effects, with their intervals.

    One output gets bars, a curve a line for each input, and an image a map for each input.

    Parameters
    ----------
    indices, lower, upper : ndarray of shape (2, *shape, n_inputs) or (1, *shape, n_inputs)
        The first and then the total order, or else Shapley effects, and the ends of their
        intervals. ``shape`` has at most two axes.
    names : sequence of str
        The inputs.
    x : sequence of length n_outputs, default=None
        Where a curve's outputs lie, or their names.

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
    >>> from skdgp.diagnostics import sobol_indices
    >>> from skdgp.plotting import SobolDisplay
    >>> X = np.random.default_rng(0).random((20, 3))
    >>> model = DeepGPRegressor(random_state=0).fit(X, X @ [1, 2, 0])
    >>> SobolDisplay.from_result(sobol_indices(model, random_state=0)).indices.shape
    (2, 3)
    """

    indices: _Array
    lower: _Array
    upper: _Array
    names: Sequence[str]
    x: Any = None

    @classmethod
    def from_result(
        cls,
        result: SobolResult | ShapleyResult,
        *,
        features: Sequence[int | str] | None = None,
        outputs: Any = None,
        x: Any = None,
        ax: Any = None,
    ) -> SobolDisplay:
        """Draw what :func:`~skdgp.diagnostics.sobol_indices` found.

        Parameters
        ----------
        result : SobolResult or ShapleyResult
            The indices, or the effects from :func:`~skdgp.diagnostics.shapley_effects`.
        features : sequence of int or str, default=None
            The inputs to show, by index or name. By default all.
        outputs : index, default=None
            The part of a field to show, such as ``5`` or ``numpy.s_[0, :]``, or the name of an
            output, or a list of names.
        x : sequence, default=None
            Where a curve's outputs lie. By default their names.
        ax : matplotlib Axes or a sequence of them, default=None
            One for bars, two for a curve, or two for each input of an image. Shapley effects take
            one in place of two. By default, those of a new figure.

        Returns
        -------
        SobolDisplay
            The display, drawn.
        """
        shown, names = Table(result.names, {}).indices(features), result.output_names
        if hasattr(result, "effects"):
            orders = [(result.effects, *result.interval)]  # type: ignore[union-attr]
        else:
            orders = [
                (result.first_order, *result.first_order_interval),
                (result.total_order, *result.total_order_interval),
            ]
        arrays = np.array(orders).swapaxes(0, 1)[..., shown]
        if outputs is not None:
            places, names = chosen_outputs(outputs, arrays.shape[2:-1], names)
            arrays = arrays.reshape(3, len(orders), -1, len(shown))[:, :, places]
        return cls(
            indices=arrays[0],
            lower=arrays[1],
            upper=arrays[2],
            names=[result.names[j] for j in shown],
            x=names if x is None else x,
        ).plot(ax)

    def plot(self, ax: Any = None) -> SobolDisplay:
        """Draw the bars, the lines or the maps.

        Parameters
        ----------
        ax : matplotlib Axes or a sequence of them, default=None
            As in :meth:`from_result`.

        Returns
        -------
        SobolDisplay
            The display, drawn.
        """
        k, *shape, d = self.indices.shape
        if not shape:
            self.axes_ = get_axes(ax, figsize=(6, 1.5 + 0.4 * d))
            self._draw_bars()
        elif len(shape) == 1:
            self.axes_ = get_axes(ax, k, 1, figsize=(8, 2 + 2 * k), sharex=True, sharey=True)
            self._draw_lines()
        elif len(shape) == 2:
            size = 1.5 + 2.6 * d, 1 + 2 * k
            self.axes_ = get_axes(ax, k, d, figsize=size, sharex=True, sharey=True)
            self._draw_maps()
        else:
            raise ValueError(
                f"A field of shape {tuple(shape)} is neither a curve nor an image. Choose a part "
                "by outputs, such as outputs=numpy.s_[0]."
            )
        self.figure_ = self.axes_[0].figure
        return self

    @property
    def _kinds(self) -> tuple[str, ...]:
        return _KINDS[len(self.indices)]

    def _draw_bars(self) -> None:
        (ax,), places = self.axes_, np.arange(len(self.names))
        for i, (own, order) in enumerate(zip(self.indices, self._kinds, strict=True)):
            errors = own - self.lower[i], self.upper[i] - own
            k = len(self.indices)
            ax.barh(
                places + 0.4 * i - 0.2 * (k - 1), own, 0.76 / k, xerr=errors, capsize=2, label=order
            )
        label_axis(ax.yaxis, None, list(self.names))
        ax.set(xlabel=f"{_SHARE}, with 95% interval", ylim=(len(places) - 0.5, -0.5))
        ax.set_xlim(left=0)
        ax.legend()

    def _draw_lines(self) -> None:
        x, named = places_of(self.x, self.indices.shape[1])
        lines = []
        for i, (ax, order) in enumerate(zip(self.axes_, self._kinds, strict=True)):
            for j, name in enumerate(self.names):
                at = x + 0.7 * ((j + 0.5) / len(self.names) - 0.5) if named else x
                style = "os^v"[j // 10 % 4] if named else ("-", "--", ":", "-.")[j // 10 % 4]
                lines += ax.plot(
                    at, self.indices[i, :, j], style, color=f"C{j}", markersize=4, label=name
                )
                band: Any = ax.vlines if named else ax.fill_between
                ends = self.lower[i, :, j], self.upper[i, :, j]
                band(at, *ends, color=f"C{j}", alpha=0.25, lw=3 * named)
            ax.set(title=order, ylabel=_SHARE)
        d = len(self.names)
        add_legend(
            self.axes_[0], lines[:d], loc="upper left", bbox_to_anchor=(1, 1), ncols=d // 13 + 1
        )
        if named:
            name_outputs(self.axes_[-1], self.x)

    def _draw_maps(self) -> None:
        for ax, (i, j) in zip(
            self.axes_, np.ndindex(len(self.indices), len(self.names)), strict=True
        ):
            image = ax.imshow(self.indices[i, ..., j], aspect="auto", vmin=0, vmax=1)
            ax.set(title=None if i else self.names[j], ylabel=None if j else self._kinds[i])
            as_text(ax.title)
        ax.figure.colorbar(image, ax=self.axes_, label=_SHARE)
