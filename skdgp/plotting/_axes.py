"""The one place that loads matplotlib, and the drawing that displays share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import QuadMesh


def get_axes(ax: Any, n_rows: int = 1, n_columns: int = 1, **figure_kwargs: Any) -> list[Axes]:
    """Return the user's axes as a flat list, or those of a new figure if ``ax`` is None."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "skdgp.plotting needs matplotlib: run `pip install matplotlib`, or install skdgp "
            "with its `plot` extra."
        ) from error

    if ax is None:
        _, ax = plt.subplots(n_rows, n_columns, layout="constrained", **figure_kwargs)
    axes = list(np.ravel(ax))
    if len(axes) != n_rows * n_columns or not all(isinstance(one, plt.Axes) for one in axes):
        raise ValueError(f"ax must be {n_rows * n_columns} matplotlib Axes, got {ax!r}.")
    return axes


def draw_map(
    ax: Axes,
    grid: Sequence[NDArray[np.float64]],
    values: NDArray[np.float64],
    feature_names: Sequence[str],
    label: str,
    **mesh_kwargs: Any,
) -> QuadMesh:
    """Colour ``values[i, j]`` at ``(grid[0][i], grid[1][j])``, beside a colour bar."""
    mesh = ax.pcolormesh(*grid, values.T, **{"shading": "nearest", **mesh_kwargs})
    ax.figure.colorbar(mesh, ax=ax, label=label)
    ax.set(xlabel=feature_names[0], ylabel=feature_names[1])
    return mesh


def name_levels(ax: Axes, levels: Sequence[Sequence[str] | None]) -> None:
    """Put the levels of a categorical input on its axis."""
    for axis, own in zip((ax.xaxis, ax.yaxis), levels, strict=False):
        if own:
            axis.set_ticks(range(len(own)), own)


def draw_diagonal(ax: Axes, through: float) -> None:
    """Draw the line y = x, on which a perfect model lies."""
    ax.axline((through, through), slope=1, color="0.4", linestyle="--", linewidth=1, zorder=1)


def add_legend(ax: Axes) -> None:
    """Draw a legend if anything has a label."""
    if ax.get_legend_handles_labels()[0]:
        ax.legend()


def percent(fraction: float) -> str:
    return f"{100 * fraction:.4g}%"
