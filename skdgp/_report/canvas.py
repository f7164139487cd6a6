"""A matplotlib figure as an image inside the page."""

from __future__ import annotations

from base64 import b64encode
from collections.abc import Callable, Sequence
from io import BytesIO
from typing import Any

import numpy as np

from skdgp._report.markup import Html, apology, tag
from skdgp._report.words import shortened

WIDTH, HEIGHT, DPI = 3.7, 3.0, 200  # inches, at which 10-point text can be read on a phone
AXIS_CHARACTERS, MOST_TICKS, IN_TICK = 36, 12, 14
MOST_SHAPES = 400  # of points or bars, beyond which they become pixels
STYLE = {
    "svg.fonttype": "none",  # the browser draws the text, and it has fonts for every script
    "svg.hashsalt": "skdgp",  # for the same file each time
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-3, 5),
    "xtick.labelsize": 9,
    "ytick.labelsize": 9,
    "legend.fontsize": 8,
}


def figure(draw: Callable[[Any], Any], alt: str, caption: str = "", *, panels: int = 1) -> Html:
    """``draw`` takes the axes. The user's own matplotlib settings and figures play no part."""
    try:
        from matplotlib import style
        from matplotlib.figure import Figure

        with style.context(["default", STYLE]):
            canvas = Figure((WIDTH, HEIGHT * panels**0.3), layout="constrained")
            draw(canvas.subplots(panels, sharex=True))
            for ax in canvas.axes:
                for many in ax.collections:  # so that the size does not grow with the runs
                    many.set_rasterized(
                        np.size(many.get_offsets()) + len(many.get_paths()) > MOST_SHAPES
                    )
            canvas.savefig(image := BytesIO(), format="svg", dpi=DPI, metadata={"Date": None})
    except Exception as error:  # whatever it is, the rest of the page is still of use
        return apology("A plot", error)
    source = f"data:image/svg+xml;base64,{b64encode(image.getvalue()).decode()}"
    captions = [tag("figcaption", caption)] if caption else []
    return tag("figure", tag("img", src=source, alt=alt), *captions)


def name_levels(axis: Any, levels: Sequence[str]) -> None:
    """Shortened, thinned and turned until they fit."""
    step = -(-len(levels) // MOST_TICKS)
    names = [shortened(level, IN_TICK) for level in levels[::step]]
    crowded = axis.axis_name == "x" and len(names) * max(map(len, names)) > AXIS_CHARACTERS
    turned = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    axis.set_ticks(range(0, len(levels), step), names, **turned)
