"""A posterior's discrepancy, along a curve, over an image, or against a known input."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from skdgp.plotting._axes import add_colorbar, add_legend, as_text, get_axes, label_axis, on_axis
from skdgp.plotting._outputs import name_outputs, places_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from skdgp._questions.discrepancy import Layout, Setting

_Array = NDArray[np.float64]

_LABEL = "Reality − simulator"


def _words(settings: dict[str, Setting], e: int) -> str:
    def value(own: Setting) -> Any:
        if own.levels:
            return own.levels[int(own.values[e])]
        return (
            own.clock.text(own.values[e], np.ptp(own.values))
            if own.clock
            else f"{own.values[e]:.4g}"
        )

    return ", ".join(f"{name} = {value(own)}" for name, own in settings.items())


def _band(ax: Axes, x: Any, draws: _Array, joined: bool, **style: Any) -> Any:
    band: Any = ax.fill_between if joined else ax.vlines
    ends = np.quantile(draws, [0.05, 0.95], 0)
    band(x, *ends, color=style["color"], alpha=0.25, lw=0 if joined else 3)
    return ax.plot(x, draws.mean(0), "-" if joined else "o", **style)[0]


def _finish(ax: Axes, lines: list[Any]) -> None:
    ax.axhline(0, color="0.4", linestyle="--", linewidth=1)
    ax.set(ylabel=f"{_LABEL}, with 90% interval")
    add_legend(ax, lines if 1 < len(lines) <= 10 else [])


def _against_inputs(draws: _Array, layout: Layout, ax: Any) -> list[Axes]:
    """Along the one known number that varies, with a line for each level; else by experiment."""
    numbers = {name: own for name, own in layout.settings.items() if not own.levels}
    levels = {name: own for name, own in layout.settings.items() if own.levels}
    name, own = next(iter(numbers.items())) if len(numbers) == 1 else ("Experiment", None)
    x, p = own.values if own else np.arange(layout.n_experiments), draws.shape[2]
    groups = np.array([_words(levels, e) for e in range(len(x))])
    axes = get_axes(ax, p, 1, figsize=(7, 1 + 3 * p), sharex=True)
    for j, panel in enumerate(axes):
        lines = []
        for i, label in enumerate(dict.fromkeys(groups)):
            rows = np.flatnonzero(groups == label)[x[groups == label].argsort()]
            at, joined = on_axis(x[rows], own and own.clock), bool(own and np.ptp(x[rows]))
            lines.append(_band(panel, at, draws[:, rows, j], joined, color=f"C{i}", label=label))
        _finish(panel, lines)
        if p > 1:
            as_text(
                panel.set_title(str(j if layout.output_names is None else layout.output_names[j]))
            )
    label_axis(axes[-1].xaxis, name, None, own and own.clock)
    return axes


def draw_discrepancy(draws: _Array, layout: Layout, ax: Any, x: Any) -> list[Axes]:
    shape, E = layout.shape, layout.n_experiments
    draws = draws.reshape(len(draws), E, *(shape or (-1,)))
    if not shape:
        return _against_inputs(draws, layout, ax)
    shown = {_words(layout.settings, e): e for e in range(E)}  # repeats share their discrepancy
    if len(shape) == 1:
        (panel,) = axes = get_axes(ax, figsize=(7, 4))
        x = layout.output_names if x is None else x
        at, named = places_of(x, shape[0])
        each = enumerate(shown.items())
        _finish(
            panel,
            [
                _band(panel, at, draws[:, e], not named, color=f"C{i}", label=label)
                for i, (label, e) in each
            ],
        )
        if named:
            name_outputs(panel, x)
        return axes
    if len(shape) > 2:
        raise ValueError(f"A field of shape {shape} is neither a curve nor an image.")
    axes, means = get_axes(ax, 1, len(shown), figsize=(1.5 + 3.5 * len(shown), 3.5)), draws.mean(0)
    size = np.nanmax(np.abs(means))
    for panel, (label, e) in zip(axes, shown.items(), strict=True):
        image = panel.imshow(means[e], aspect="auto", cmap="RdBu_r", vmin=-size, vmax=size)
        as_text(panel.set_title(label))
    add_colorbar(panel, image, _LABEL)
    return axes
